"""Collocation points that crowd towards corners, edges and narrow Gaussian sources.

Even points would seldom meet those, and the few that did would make up nearly all of the loss.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..mesh.domain import Domain, Points, pick
from ..mesh.simplices import REACH, distances
from ..prior.calculus import spatial
from ..prior.graph import ONE, Node
from ..problem.equations import Equations
from .hints import bell_exponents, squared_reach

_SHARE = 0.4  # of the points go to the sources
_SITES = 100_000
_NEAR_A_SITE = 1.5  # spacings, within which a place counts as in the mesh

_SHARE_NEAR_CORNERS = 0.25  # of the points go near the corners
_POWER = 2
# Beside a solid's edges, points crowd as a power of the distance, down to this share of the reach.
_CORE = 0.02
_POWER_INSIDE = 1.2
_POWER_ON_FACETS = 0.6
_AT_A_CORNER = 1e-9  # relative to the domain
# Points keep this share of a cell away from a corner, where the singular terms cancel to rounding.
_NEAREST_INSIDE = 1e-5
_NEAREST_ON_FACETS = 1e-6


class Bells:
    """The factors ``exp(-q)`` of the sources whose q is quadratic, and steep somewhere in the parameter box.

    Attributes
    ----------
    fade
        The weight that keeps the residual at their centres as large as elsewhere.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        domain = equations.domain
        self._jets = list[list[Node]]()
        self.fade = ONE
        axes = range(domain.dimension)
        for q in bell_exponents(equations):
            if (reach := squared_reach(equations, q)) is not None:
                hessian = [spatial(q, tuple(sorted(pair))) for pair in itertools.product(axes, axes)]
                self._jets.append([reach, *(spatial(q, (i,)) for i in axes), *hessian])
                self.fade = self.fade * (1 + q) / (1 + q + reach)
        if self._jets:
            self._sites = domain.probes(_SITES)
            self._tree = KDTree(self._sites.x)
            self._spacing = (domain.volumes.sum() / _SITES) ** (1 / len(axes))

    def gathered(self, rng: np.random.Generator, points: Points) -> Points:
        """Move a share of some interior points to the sources, evenly over the decades of their distance."""
        count, dimension = points.x.shape
        chosen = rng.permutation(count)[: int(_SHARE * count)] if self._jets else np.empty(0, int)
        for number, jet in enumerate(self._jets):
            some = chosen[number :: len(self._jets)]
            values = self._equations.evaluate(jet, points)[some]
            reach, partials, hessians = np.hsplit(values, [1, 1 + dimension])
            bends, axes = np.linalg.eigh(hessians.reshape(-1, dimension, dimension))
            bends = np.where(bends > 1e-6 * bends[:, -1:], bends, np.inf)  # along a ridge, points stay where they are
            offsets = rng.normal(size=partials.shape)
            squared_radii = (1 + 9 * reach) ** rng.random(reach.shape) - 1
            offsets *= np.sqrt(squared_radii / (offsets**2).sum(1, keepdims=True))
            to_the_top = -(partials[:, None] @ axes)[:, 0] / bends
            steps = to_the_top + offsets * np.sqrt(2 / bends)
            # The nearest site tells the cell, and whether the place is in the mesh at all.
            places = points.x[some] + (axes @ steps[..., None])[..., 0]
            gaps, sites = self._tree.query(places)
            inside = gaps < _NEAR_A_SITE * self._spacing
            for name in ("x", "cells", "reference"):
                getattr(points, name)[some[inside]] = getattr(self._sites, name)[sites[inside]]
        return points


class EdgeGrading:
    """Puts a share of the points near the `segments` of a solid."""

    def __init__(self, domain: Domain, segments: np.ndarray) -> None:
        self._domain = domain
        self._segments = segments

    def _density(self, x: np.ndarray, power: float, least: float) -> np.ndarray:
        gaps = distances(x, self._segments).min(1) / (REACH * self._domain.size)
        return (gaps + least) ** -power / (1 + gaps**2)

    def _thinned(self, rng: np.random.Generator, many: Points, n: int, usual: Points, power: float) -> Points:
        """Add to the `usual` points those of `many` that chance and their nearness choose."""
        cumulative = np.cumsum(self._density(many.x, power, _CORE))
        chosen = pick(rng, cumulative, n - len(usual.x))
        names = "x", "mu", "cells", "reference", *["facets", "normals"] * bool(len(many.facets))
        joined: dict[str, Any] = {n: np.concatenate([getattr(usual, n), getattr(many, n)[chosen]]) for n in names}
        return Points(**joined)

    def interior(self, rng: np.random.Generator, n: int) -> Points:
        """Draw points from the whole mesh."""
        domain = self._domain
        near = round(_SHARE_NEAR_CORNERS * n)
        weights = domain.volumes * self._density(domain.cell_centres(np.arange(domain.cell_count)).x, 0, 1)
        many = domain.in_cells(rng, pick(rng, np.cumsum(weights), 8 * near + 1))
        return self._thinned(rng, many, n, domain.interior(rng, n - near), _POWER_INSIDE)

    def on(self, facets: np.ndarray) -> Callable[[np.random.Generator, int], Points]:
        """Return a function that draws points from some boundary facets."""
        domain = self._domain
        cumulative = self._domain.facet_weights(facets)

        def sample(rng: np.random.Generator, n: int) -> Points:
            usual = domain.on_facets(rng, facets[pick(rng, cumulative, n - round(_SHARE_NEAR_CORNERS * n))])
            many = domain.on_facets(rng, facets[pick(rng, cumulative, 3 * n + 1)])
            return self._thinned(rng, many, n, usual, _POWER_ON_FACETS)

        return sample


class Grading:
    """Puts a share of the points near the `corners` of a plane, each according to its entry of `emphasis`."""

    def __init__(self, domain: Domain, corners: np.ndarray, emphasis: np.ndarray) -> None:
        self._domain = domain
        self._corners = corners
        self._emphasis = emphasis
        vertices = domain.vertices().x.reshape(domain.cell_count, -1, domain.dimension)
        self._cells = self._weights(vertices, domain.volumes)

    def _weights(self, vertices: np.ndarray, measures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cumulative weights of cells or facets, and which vertex of each is at a corner, or -1."""
        reach = REACH * self._domain.size
        dimension = self._domain.dimension - (vertices.shape[1] == 2)
        distances = np.linalg.norm(vertices[:, :, None] - self._corners, axis=3)
        middle = distances.mean(1)
        # Evenly over the scales, out to the reach.
        fade = 1 + (middle / reach) ** 2
        density = measures[:, None] / middle ** (dimension - 0.5) / fade
        weights = density / density.sum(0) @ self._emphasis
        nearest = distances.min(2)
        at_a_corner = nearest.min(1) < _AT_A_CORNER * self._domain.size
        return np.cumsum(weights), np.where(at_a_corner, nearest.argmin(1), -1)

    def interior(self, rng: np.random.Generator, n: int) -> Points:
        """Draw points from the whole mesh."""
        domain = self._domain
        cumulative, tips = self._cells
        near = round(_SHARE_NEAR_CORNERS * n)
        usual = domain.interior(rng, n - near)
        drawn = domain.in_cells(rng, pick(rng, cumulative, near))
        tip = domain.reference_vertices[tips[drawn.cells]]
        shrink = np.minimum(rng.random(near) ** _POWER + _NEAREST_INSIDE, 1)
        shrink = np.where(tips[drawn.cells] < 0, 1, shrink)[:, None]
        reference = np.vstack([usual.reference, tip + shrink * (drawn.reference - tip)])
        return domain.at(np.append(usual.cells, drawn.cells), reference, rng)

    def on(self, facets: np.ndarray) -> Callable[[np.random.Generator, int], Points]:
        """Return a function that draws points from some boundary facets."""
        domain = self._domain
        ends = domain.facet_vertices(facets).x.reshape(len(facets), 2, -1)
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        cumulative, tips = self._weights(ends, lengths)
        usual = domain.facet_weights(facets)

        def sample(rng: np.random.Generator, n: int) -> Points:
            near = round(_SHARE_NEAR_CORNERS * n)
            chosen = np.append(pick(rng, cumulative, near), pick(rng, usual, n - near))
            t = rng.random(n)
            graded = (np.arange(n) < near) & (tips[chosen] >= 0)
            distance = (t ** (_POWER + 1)).clip(min=_NEAREST_ON_FACETS)
            return domain.along_facets(facets[chosen], np.where(graded, abs(tips[chosen] - distance), t), rng)

        return sample
