"""The straight edges of a solid. In the plane across it, each is a vertex of an `Outline`."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..mesh.domain import Domain, Points
from ..problem.sharp_edges import SHALLOW, Ridges
from .outline import NUDGE, Cut, turned

_SHORT = 0.2  # of the domain's size: a single mesh edge below this is the chord of a curved one
_GAP = 1e-9  # of that size, between two ridges of one edge
_TOUCHING = 1e-8  # of that size, between a cut and the material
_OFF_THE_GRID = math.pi * 1e-7  # so that no round coordinate lies where rounding could go either way


class _Crease(NamedTuple):
    """A stretch of an edge, from `low` to `high` along it, with two `ridges` that meet there.

    `axes` are as for `Edges`, and `second_side` is the direction of the other face in the first two.
    """

    low: float
    high: float
    ridges: tuple[int, int]
    axes: np.ndarray
    second_side: np.ndarray


def _creases(domain: Domain, ridges: Ridges, kinds: np.ndarray) -> list[list[_Crease]]:
    """Return the ridges at which the boundary turns or its `kinds` differ, listed by line and pair of kinds."""
    centres = domain.facet_centres(ridges.facets)
    kinds = kinds[np.searchsorted(domain.boundary, ridges.facets)]
    pairs = domain.coincident(ridges.ends.mean(1))
    are_just_two = (np.bincount(pairs.ravel())[pairs] == 1).all(1)
    lines = defaultdict(list)
    for pair in pairs[are_just_two]:
        sides = sorted(pair, key=lambda ridge: (*centres.normals[ridge].round(6), kinds[ridge]))
        first, second = sides
        is_smooth = centres.normals[first] @ centres.normals[second] > math.cos(math.radians(SHALLOW))
        if is_smooth and kinds[first] == kinds[second]:
            continue
        start, end = ridges.ends[first]
        along = (end - start) / np.linalg.norm(end - start)
        offsets = centres.x[sides] - start
        across = offsets - np.outer(offsets @ along, along)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        along *= np.sign(np.cross(centres.normals[first], across[0]) @ along)
        axes = np.array([across[0], np.cross(along, across[0]), along])
        line = np.append(across, axes[:2] @ start / domain.size)
        key = *(line + _OFF_THE_GRID).round(5), kinds[first], kinds[second]
        low, high = sorted([start @ along, end @ along])
        lines[key].append(_Crease(low, high, (first, second), axes, axes[:2] @ across[1]))
    return [lines[key] for key in sorted(lines)]


def _joined(line: list[_Crease], size: float) -> Iterator[_Crease]:
    """Yield each unbroken run of the creases of a line as one, with the ridges in its middle."""
    line = sorted(line, key=lambda crease: crease.low)
    gaps = [after.low - before.high for before, after in itertools.pairwise(line)]
    breaks = [i + 1 for i, gap in enumerate(gaps) if gap > _GAP * size]
    for start, stop in itertools.pairwise([0, *breaks, len(line)]):
        middle = line[(start + stop) // 2]
        edge = middle._replace(low=line[start].low, high=line[stop - 1].high)
        if stop - start > 1 or edge.high - edge.low > _SHORT * size:
            yield edge


class Edges:
    """The edges at which the boundary turns, or the `kinds` of two boundary facets differ.

    Attributes
    ----------
    x, angles, facets, tangents, is_corner
        As for `Outline`, at a point near the middle of each edge. The tangents are in its first two `axes`.
    axes
        ``[edge, axis, component]``: along the first side, into the material, and along the edge.
    ends
        ``[edge, end, component]``.
    """

    def __init__(self, domain: Domain, kinds: np.ndarray) -> None:
        self.domain = domain
        ridges = Ridges.of(domain, domain.boundary)
        edges = [edge for line in _creases(domain, ridges, kinds) for edge in _joined(line, domain.size)]
        chosen = np.reshape([edge.ridges for edge in edges], (-1, 2)).astype(int)
        spans = np.reshape([(edge.low, edge.high) for edge in edges], (-1, 2))
        second = np.reshape([edge.second_side for edge in edges], (-1, 2))
        self.axes = np.reshape([edge.axes for edge in edges], (-1, 3, 3))
        self.x = ridges.ends[chosen[:, 0]].mean(1)
        self.facets = ridges.facets[chosen]
        along = self.axes[:, 2]
        self._spans = spans - (self.x * along).sum(1, keepdims=True)
        self.ends = self.x[:, None] + self._spans[..., None] * along[:, None]
        first = np.broadcast_to([1.0, 0.0], second.shape)
        self.tangents = np.stack([first, second], 1)
        self.angles = np.arctan2(second[:, 1], second[:, 0]) % math.tau
        self.is_corner = abs(self.angles - math.pi) > math.radians(SHALLOW)
        self._weights = (1 - NUDGE) * ridges.weights[chosen] + NUDGE / domain.vertices_per_facet

    def beside(self, side: int, edges: np.ndarray) -> Points:
        """Return points on one side of some edges, so near that their data are the limits from that side."""
        return self.domain.weighted_on_facets(self.facets[edges, side], self._weights[edges, side])

    def around(self, edge: int) -> Points:
        """Return a point next to an edge in the cell of each side."""
        points = self.domain.weighted_on_facets(self.facets[edge], self._weights[edge])
        return self.domain.moved_inward(points, NUDGE)

    def _material_in_the_plane(self, edge: int, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far out and how far along the mesh's edges meet the half-plane of a cut, but for its own."""
        tiny = _TOUCHING * self.domain.size
        low, high = self._spans[edge]
        in_section = np.array([direction, turned(direction)]) @ self.axes[edge, :2]
        frame = np.vstack([in_section, self.axes[edge, 2]])
        cells = (self.domain.cell_vertices - self.x[edge]) @ frame.T
        first, second = np.triu_indices(cells.shape[1], 1)
        starts = cells[:, first].reshape(-1, 3)
        ends = cells[:, second].reshape(-1, 3)
        crosses = starts[:, 1] * ends[:, 1] < 0
        starts = starts[crosses]
        ends = ends[crosses]
        shares = starts[:, 1] / (starts[:, 1] - ends[:, 1])
        crossings = starts + shares[:, None] * (ends - starts)
        in_the_plane = cells[abs(cells[..., 1]) < tiny]
        out, _, along = np.vstack([crossings, in_the_plane]).T
        is_within_its_span = (low - tiny < along) & (along < high + tiny)
        is_the_edge = (abs(out) < tiny) & is_within_its_span
        is_met = (out > -tiny) & ~is_the_edge
        return out[is_met], along[is_met]

    def cut(self, edge: int) -> Cut | None:
        """Return the half-plane that bisects the outside, or else a triangle in it that misses the material."""
        half = self.angles[edge] / 2
        direction = -np.array([np.cos(half), np.sin(half)])
        out, along = self._material_in_the_plane(edge, direction)
        if not len(out):
            return Cut(direction, np.inf)
        low, high = self._spans[edge]
        length = high - low
        depths = length / 2 ** np.arange(6)
        for depth, start, stop in itertools.product(depths, (low - length, low), (high + length, high)):
            from_middle = abs(2 * along - start - stop)
            profile = 1 - from_middle / (stop - start)
            # Twice as deep, so that the triangle keeps its distance.
            if (out > 2 * depth * profile + _TOUCHING * self.domain.size).all():
                return Cut(direction, float(depth), span=(float(start), float(stop)))
        return None
