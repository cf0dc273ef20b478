"""Narrow Gaussian sources, which are treated as corners are: more points near them, and a faded residual.

Even points would seldom meet such a source, and the few that did would make up nearly all of the loss.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from ...geometry.domain import Points
from ...geometry.segments import REACH
from ...prior.calculus import spatial
from ...prior.graph import ONE, Node, symbols, total
from ...symbolic.equations import Equations
from ..ansatz.inputs import bell_exponents

_SHARE = 0.4  # of the points go to the sources
_NARROW = 4  # the squared reach, in squared widths
_SITES = 100_000
_FLAT = 1e-6  # of a bell's largest curvature
_NEAR_A_SITE = 1.5  # spacings, within which a place counts as in the mesh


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
            hessian = [spatial(q, tuple(sorted(pair))) for pair in itertools.product(axes, axes)]
            laplacian = total(hessian[:: len(axes) + 1])
            reach = laplacian * ((REACH * domain.size) ** 2 / (2 * len(axes)))
            if not symbols(hessian, "x"):
                values = equations.evaluate([reach], domain.probes(500))
                if values.min() > 0 and values.max() > _NARROW:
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
            reach, slopes, hessians = np.hsplit(values, [1, 1 + dimension])
            bends, axes = np.linalg.eigh(hessians.reshape(-1, dimension, dimension))
            bends = np.where(bends > _FLAT * bends[:, -1:], bends, np.inf)  # along a ridge, points stay where they are
            offsets = rng.normal(size=slopes.shape)
            squared_radii = (1 + 9 * reach) ** rng.random(reach.shape) - 1
            offsets *= np.sqrt(squared_radii / (offsets**2).sum(1, keepdims=True))
            to_the_top = -(slopes[:, None] @ axes)[:, 0] / bends
            steps = to_the_top + offsets * np.sqrt(2 / bends)
            # The nearest site tells the cell, and whether the place is in the mesh at all.
            places = points.x[some] + (axes @ steps[..., None])[..., 0]
            gaps, sites = self._tree.query(places)
            inside = gaps < _NEAR_A_SITE * self._spacing
            for name in ("x", "cells", "reference"):
                getattr(points, name)[some[inside]] = getattr(self._sites, name)[sites[inside]]
        return points
