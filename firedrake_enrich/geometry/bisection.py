"""Longest-edge bisection of triangles and tetrahedra (Rivara, 1984 and 1991), in numpy and on all cells at once.

PETSc has the same method, but its time for tetrahedra grows with the square of their number.
"""

import itertools
from typing import Self

import numpy as np

_EDGE_KEY = 2**31  # above any vertex's number
_TIE_BREAK = 1e-8  # of a squared length: far above rounding, and far below any difference that matters
_IRRATIONAL = np.sqrt([2.0, 3.0, 5.0]) * 1e3  # a direction along which no two edges' middles tie
# A cell's error over that of each half: 5 for P2 where the solution is smooth, and 1.6 along a singular edge.
_GAIN = 3.0
_DEEPEST = 9  # so far, that guess can be trusted
_CELLS_PER_MARK = 10  # about what one bisection adds, with those of its neighbours
_ALIKE = 0.999  # errors in this ratio are taken as equal


class Bisection:
    """A mesh of ``[vertex, axis]`` points and ``[cell, vertex]`` numbers of them, which `split` refines in place.

    Attributes
    ----------
    points, cells
        As they are now.
    ancestors
        For each cell, the first mesh's cell that it lies in.
    depths
        For each cell, how often that ancestor was bisected to give it.
    supports
        For each vertex of each cell, a bit for each vertex of the ancestor that it is a mean of.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points = points
        self.cells = cells.astype(np.int64)
        count, width = cells.shape
        self.ancestors = np.arange(count)
        self.depths = np.zeros(count, dtype=int)
        self.supports = np.tile(1 << np.arange(width), (count, 1))
        self._edges = np.array(list(itertools.combinations(range(width), 2)))
        self._extent = np.ptp(points, axis=0).max()
        # The edges that have been split, as sorted keys, and the vertex in the middle of each.
        self._keys = np.array([np.iinfo(np.int64).max])
        self._middles = np.array([-1])

    def _keys_of(self, ends: np.ndarray) -> np.ndarray:
        return ends.min(-1) * _EDGE_KEY + ends.max(-1)

    def _is_split(self, keys: np.ndarray) -> np.ndarray:
        return self._keys[np.searchsorted(self._keys, keys)] == keys

    def _longest(self, cells: np.ndarray) -> np.ndarray:
        """Return the ``[cell, 2]`` vertices of each cell's longest edge."""
        first, second = (self.points[cells[:, local]] for local in self._edges.T)
        # Ties are broken by place, so that neighbours agree, and no numbering or partition changes the mesh.
        place = ((first + second) / self._extent * _IRRATIONAL[: first.shape[2]]).sum(2)
        tie_break = 1 + _TIE_BREAK * np.sin(place)
        lengths = np.square(first - second).sum(2) * tie_break
        return self._edges[lengths.argmax(1)]

    def _middles_of(self, ends: np.ndarray) -> np.ndarray:
        """Return the vertex in the middle of each edge, and make it if there is none."""
        keys = self._keys_of(ends)
        new = np.unique(keys[~self._is_split(keys)])
        first, second = np.divmod(new, _EDGE_KEY)
        places = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, places, new)
        self._middles = np.insert(self._middles, places, len(self.points) + np.arange(len(new)))
        self.points = np.vstack([self.points, (self.points[first] + self.points[second]) / 2])
        return self._middles[np.searchsorted(self._keys, keys)]

    def _halve(self, chosen: np.ndarray) -> np.ndarray:
        """Put one half of each chosen cell in its place, and the other at the end. Return the split edges' ends."""
        local = self._longest(self.cells[chosen])
        rows = np.arange(len(chosen))
        ends = self.cells[chosen[:, None], local]
        middles = self._middles_of(ends)
        support = np.bitwise_or.reduce(self.supports[chosen[:, None], local], axis=1)
        other_cells = self.cells[chosen]
        other_supports = self.supports[chosen]
        first, second = local.T
        self.cells[chosen, first] = middles
        self.supports[chosen, first] = support
        other_cells[rows, second] = middles
        other_supports[rows, second] = support
        self.cells = np.vstack([self.cells, other_cells])
        self.supports = np.vstack([self.supports, other_supports])
        self.ancestors = np.append(self.ancestors, self.ancestors[chosen])
        self.depths[chosen] += 1
        self.depths = np.append(self.depths, self.depths[chosen])
        return ends

    def _hanging(self, ends: np.ndarray) -> np.ndarray:
        """Return the cells that still have a split edge, among those that touch some vertices."""
        is_end = np.zeros(len(self.points), dtype=bool)
        is_end[ends] = True
        near = np.flatnonzero(is_end[self.cells].any(1))
        edges = self.cells[near][:, self._edges]
        return near[self._is_split(self._keys_of(edges)).any(1)]

    def split(self, counts: np.ndarray) -> Self:
        """Bisect each cell as often as `counts` say, and then its neighbours until no vertex hangs."""
        counts = counts.astype(int)
        chosen = np.flatnonzero(counts > 0)
        while len(chosen):
            ends = self._halve(chosen)
            counts[chosen] -= 1
            counts = np.append(counts, counts[chosen])
            chosen = np.union1d(self._hanging(ends), np.flatnonzero(counts > 0))
        return self

    def equidistribute(self, errors: np.ndarray, count: float) -> Self:
        """Bisect where the error is expected to be largest, until there are `count` cells.

        `errors` are the shares of the first mesh's cells in an energy.
        """
        while len(self.cells) < count:
            expected = np.where(self.depths < _DEEPEST, errors[self.ancestors] / _GAIN**self.depths, 0)
            at_once = 1 + int((count - len(self.cells)) / _CELLS_PER_MARK)
            least = np.sort(expected)[-min(at_once, len(expected))]
            # Cells that only rounding tells apart are treated alike, so that a symmetric part stays so.
            threshold = _ALIKE * max(least, expected.max() / _GAIN)
            marks = (expected >= threshold) & (expected > 0)
            if not marks.any():
                break
            self.split(marks)
        return self

    def facets_on(self, marked: np.ndarray) -> np.ndarray:
        """Say which ``[cell, facet]`` lie in the first mesh's `marked` ones. Facet i is opposite vertex i."""
        width = self.cells.shape[1]
        found = np.zeros(self.cells.shape, dtype=bool)
        near = np.flatnonzero(marked[self.ancestors].any(1))
        for facet in range(width):
            support = np.bitwise_or.reduce(np.delete(self.supports[near], facet, axis=1), axis=1)
            is_opposite = support[:, None] >> np.arange(width) & 1 == 0
            found[near, facet] = (is_opposite & marked[self.ancestors[near]]).any(1)
        return found
