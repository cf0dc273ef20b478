"""Says which region of a part each point is in."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

_CANDIDATES = (4, 32)
_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Regions:
    """``[simplex, vertex, axis]`` coordinates, and the region of each simplex. A point outside gets a near one's."""

    simplices: np.ndarray
    labels: np.ndarray

    def _placed(self, x: np.ndarray) -> np.ndarray:
        # Away from zero: the tree crashes there once one of Firedrake's kernels has switched subnormal numbers off.
        low, high = self.simplices.min((0, 1)), self.simplices.max((0, 1))
        return 2 + np.clip((x - low) / (high - low).max(), -1, 2)

    @functools.cached_property
    def _search(self) -> tuple[KDTree, np.ndarray, np.ndarray]:
        vertices = self._placed(self.simplices)
        return KDTree(vertices.mean(1)), vertices[:, 0], np.linalg.pinv(vertices[:, 1:] - vertices[:, :1])

    def _deepest(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return, of the nearest simplices, the one with the largest least barycentric coordinate, and that."""
        tree, origins, inverses = self._search
        near = tree.query(x, min(count, len(origins)))[1].reshape(len(x), -1)
        shares = np.einsum("pka,pkab->pkb", x[:, None] - origins[near], inverses[near])
        depths = np.minimum(shares.min(2), 1 - shares.sum(2))
        return near[np.arange(len(x)), depths.argmax(1)], depths.max(1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        found, lost = np.zeros(len(x), dtype=int), np.arange(len(x) if self.labels.any() else 0)
        placed = self._placed(np.nan_to_num(x))
        for count in (*_CANDIDATES, 1024):
            depths = np.zeros(len(x))
            for some in np.array_split(lost, 1 + len(lost) * count // _PAIRS_AT_ONCE) if len(lost) else ():
                found[some], depths[some] = self._deepest(placed[some], count)
            lost = np.flatnonzero(depths < -1e-9)
        return self.labels[found]
