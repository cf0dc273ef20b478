"""Says which region of a part each point is in."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_CANDIDATES = (4, 32)
_PAIRS_AT_ONCE = 2**20
_STRIDE = 10
_LEAST_POINTS_TO_STRIDE = 1000
_ROUNDING = 1e-9  # of barycentric coordinates


class _Search(NamedTuple):
    """A tree of the simplices' middles, and the affine map of each to its barycentric coordinates."""

    tree: KDTree
    origins: np.ndarray
    inverses: np.ndarray


@dataclass(frozen=True, eq=False)
class Regions:
    """``[simplex, vertex, axis]`` coordinates, and the region of each simplex. A point outside gets a near one's."""

    simplices: np.ndarray
    labels: np.ndarray

    def _placed(self, x: np.ndarray) -> np.ndarray:
        # Away from zero: the tree crashes there once one of Firedrake's kernels has switched subnormal numbers off.
        low = self.simplices.min((0, 1))
        high = self.simplices.max((0, 1))
        in_unit_box = (x - low) / (high - low).max()
        return 2 + np.clip(in_unit_box, -1, 2)

    @functools.cached_property
    def _search(self) -> _Search:
        vertices = self._placed(self.simplices)
        origins = vertices[:, 0]
        sides = vertices[:, 1:] - vertices[:, :1]
        return _Search(KDTree(vertices.mean(1)), origins, np.linalg.pinv(sides))

    def _nearest_simplices(self, placed: np.ndarray, count: int) -> np.ndarray:
        _, near = self._search.tree.query(placed, min(count, len(self.labels)))
        return near.reshape(len(placed), -1)

    def _depths(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return the least barycentric coordinate of each point in its ``[point, candidate]`` simplices."""
        _, origins, inverses = self._search
        shares = np.einsum("pka,pkab->pkb", x[:, None] - origins[near], inverses[near])
        return np.minimum(shares.min(2), 1 - shares.sum(2))

    def _searched(self, placed: np.ndarray) -> np.ndarray:
        """Return, of the nearest simplices, the one that each point is deepest in."""
        found = np.zeros(len(placed), dtype=int)
        lost = np.arange(len(placed))
        for count in (*_CANDIDATES, 1024):
            deepest = np.zeros(len(placed))
            groups = 1 + len(lost) * count // _PAIRS_AT_ONCE
            for some in np.array_split(lost, groups) if len(lost) else ():
                near = self._nearest_simplices(placed[some], count)
                depths = self._depths(placed[some], near)
                found[some] = near[np.arange(len(some)), depths.argmax(1)]
                deepest[some] = depths.max(1)
            lost = np.flatnonzero(deepest < -_ROUNDING)
        return found

    def nearest(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return the ``[point, candidate]`` regions of the simplices whose middles are nearest."""
        return self.labels[self._nearest_simplices(self._placed(x), count)]

    def simplices_at(self, x: np.ndarray) -> np.ndarray:
        """Return the simplex of each point."""
        placed = self._placed(np.nan_to_num(x))
        if len(x) < _LEAST_POINTS_TO_STRIDE:
            return self._searched(placed)
        # The points of a rule come cell by cell, so most share the simplex of one that is near them in the list.
        anchors = self._searched(placed[::_STRIDE])
        found = np.zeros(len(x), dtype=int)
        lost = np.arange(len(x))
        for offset in (0, 1):
            anchor = np.minimum(lost // _STRIDE + offset, len(anchors) - 1)
            found[lost] = anchors[anchor]
            depths = self._depths(placed[lost], found[lost, None])[:, 0]
            lost = lost[depths < _ROUNDING]
        found[lost] = self._searched(placed[lost])
        return found

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.labels[self.simplices_at(x) if self.labels.any() else np.zeros(len(x), dtype=int)]
