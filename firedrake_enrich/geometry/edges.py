"""The straight edges of a solid. In the plane across it, each is a vertex of an `Outline`."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from .domain import Domain, Points
from .outline import Cut

_SHALLOW = np.radians(26)  # a smaller turn stands for a curved face
_SHORT = 0.2  # of the domain's size: a single mesh edge below this is the chord of a curved one
_NUDGE = 1e-7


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
        centres = domain.facet_centres(domain.boundary)
        vertices = domain.facet_vertices(domain.boundary).x.reshape(len(kinds), -1, 3)
        local = np.array([(0, 1), (0, 2), (1, 2)] if vertices.shape[1] == 3 else [(0, 1), (0, 2), (1, 3), (2, 3)])
        ends = vertices[:, local].reshape(-1, 2, 3)
        pairs = domain.coincident(ends.mean(1))
        lines: dict[tuple, list[Any]] = defaultdict(list)
        for pair in pairs[(np.bincount(pairs.ravel())[pairs] == 1).all(1)]:
            pair = sorted(pair, key=lambda i: (*centres.normals[i // len(local)].round(6), kinds[i // len(local)]))
            sides = np.array(pair) // len(local)
            a, b = ends[pair[0]]
            normals = centres.normals[sides]
            if normals[0] @ normals[1] > np.cos(_SHALLOW) and kinds[sides[0]] == kinds[sides[1]]:
                continue
            along = (b - a) / np.linalg.norm(b - a)
            across = centres.x[sides] - a - np.outer((centres.x[sides] - a) @ along, along)
            across /= np.linalg.norm(across, axis=1, keepdims=True)
            along *= np.sign(np.cross(normals[0], across[0]) @ along)
            axes = np.array([across[0], np.cross(along, across[0]), along])
            key = *(np.append(across, axes[:2] @ a / domain.size) + np.pi * 1e-7).round(5), *kinds[sides]
            lines[key].append((*sorted([a @ along, b @ along]), pair, axes, axes[:2] @ across[1]))
        found = []
        for key in sorted(lines):
            pieces = sorted(lines[key], key=lambda piece: piece[0])
            gaps = [i for i in range(1, len(pieces)) if pieces[i][0] - pieces[i - 1][1] > 1e-9 * domain.size]
            for first, stop in itertools.pairwise([0, *gaps, len(pieces)]):
                low = pieces[first][0]
                high = pieces[stop - 1][1]
                if stop - first > 1 or high - low > _SHORT * domain.size:
                    found.append((*pieces[(first + stop) // 2][2:], (low, high)))
        chosen, axes, second, spans = (np.array([edge[i] for edge in found]) for i in range(4))
        chosen = chosen.reshape(-1, 2).astype(int)
        self.axes = axes.reshape(-1, 3, 3)
        second = second.reshape(-1, 2)
        self.x = ends[chosen[:, 0]].mean(1)
        self.facets = domain.boundary[chosen // len(local)]
        self._spans = spans.reshape(-1, 2) - (self.x * self.axes[:, 2]).sum(1, keepdims=True)
        self.ends = self.x[:, None] + self._spans[..., None] * self.axes[:, 2:]
        self.tangents = np.stack([np.broadcast_to([1.0, 0.0], second.shape), second], 1)
        self.angles = np.arctan2(second[:, 1], second[:, 0]) % (2 * np.pi)
        self.is_corner = abs(self.angles - np.pi) > _SHALLOW
        shares = np.eye(vertices.shape[1])[local[chosen % len(local)]].mean(2)
        self._weights = (1 - _NUDGE) * shares + _NUDGE / vertices.shape[1]

    def beside(self, side: int, edges: np.ndarray) -> Points:
        """Return points on one side of some edges, so near that their data are the limits from that side."""
        return self.domain.weighted_on_facets(self.facets[edges, side], self._weights[edges, side])

    def around(self, edge: int) -> Points:
        """Return a point next to an edge in the cell of each side."""
        points = self.domain.weighted_on_facets(self.facets[edge], self._weights[edge])
        inward = self.domain.reference_vertices.mean(0) - points.reference
        return self.domain.at(points.cells, points.reference + _NUDGE * inward)

    def cut(self, edge: int) -> Cut | None:
        """Return the half-plane that bisects the outside, or else a triangle in it that misses the material."""
        half = self.angles[edge] / 2
        size = self.domain.size
        direction = -np.array([np.cos(half), np.sin(half)])
        low, high = self._spans[edge]
        tiny = 1e-8 * size
        frame = np.vstack([np.array([direction, direction[::-1] * [-1, 1]]) @ self.axes[edge, :2], self.axes[edge, 2]])
        cells = ((self.domain.vertices().x - self.x[edge]) @ frame.T).reshape(self.domain.cell_count, -1, 3)
        a, b = (cells[:, list(i)].reshape(-1, 3) for i in zip(*itertools.combinations(range(cells.shape[1]), 2)))
        crossing = a[:, 1] * b[:, 1] < 0
        share = (a[crossing, 1] / (a[crossing, 1] - b[crossing, 1]))[:, None]
        vertices = cells.reshape(-1, 3)
        met = np.vstack([a[crossing] + share * (b - a)[crossing], vertices[abs(vertices[:, 1]) < tiny]])
        own = (abs(met[:, 0]) < tiny) & (met[:, 2] > low - tiny) & (met[:, 2] < high + tiny)
        out, _, along = met[(met[:, 0] > -tiny) & ~own].T
        if not len(out):
            return Cut(direction, np.inf)
        length = high - low
        for depth, before, after in itertools.product(length / 2.0 ** np.arange(6), (length, 0), (length, 0)):
            start = low - before
            stop = high + after
            # Twice as deep, so that the triangle keeps its distance.
            if not (out <= 2 * depth * (1 - abs(2 * along - start - stop) / (stop - start)) + tiny).any():
                return Cut(direction, float(depth), span=(float(start), float(stop)))
        return None
