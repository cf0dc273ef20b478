"""The energy norm between the modes."""

import functools
from typing import Any

import numpy as np


class Energy:
    """The inner product that a definite reference matrix gives the modes that are not lifts.

    An indefinite one comes with a `norm` matrix, and its stability is the least singular value (Babuška, 1971).

    Construction raises ``numpy.linalg.LinAlgError`` if the matrix is not definite.

    Attributes
    ----------
    free, block
        The positions of those modes, and the index of their block in a matrix.
    matrix
        That block of the reference matrix.
    gram
        The norm's, or else its symmetric part with the `sign` that makes that positive.
    """

    def __init__(self, matrix: np.ndarray, is_lift: np.ndarray, norm: np.ndarray | None = None) -> None:
        self.free = np.flatnonzero(~is_lift)
        self.block: Any = (..., *np.ix_(self.free, self.free))
        self.matrix = matrix[self.block]
        self.is_definite = norm is None
        definite = self.matrix if norm is None else norm[self.block]
        self.sign = -1.0 if np.trace(definite) < 0 else 1.0
        self.gram = self.sign * (definite + definite.T) / 2
        self._inverse_root = np.linalg.inv(np.linalg.cholesky(self.gram))

    def dual_norm(self, tested: np.ndarray) -> float:
        """Return the norm of a load, from its products with all the modes."""
        return float(np.linalg.norm(self._inverse_root @ tested[self.free]))

    def norms(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the norms of ``[..., free mode]`` coordinates."""
        return np.sqrt(abs((coordinates @ self.gram * coordinates).sum(-1)))

    def coercivity(self, blocks: np.ndarray) -> np.ndarray:
        """Return the least ratio of the energy of each of some matrices to this one."""
        if not self.is_definite:
            relative = self._inverse_root @ blocks @ self._inverse_root.T
            squares = np.linalg.eigvalsh(relative.swapaxes(1, 2) @ relative)
            return np.sqrt(squares.min(1, initial=1).clip(min=0))  # the norm has the matrix's own scale
        doubled = blocks + blocks.swapaxes(1, 2)
        relative = self._inverse_root @ doubled @ self._inverse_root.T * (self.sign / 2)
        return np.linalg.eigvalsh(relative).min(1, initial=np.inf)

    def stiffness(self, step: np.ndarray, image: np.ndarray) -> float:
        """Return the same ratio along one `step`, given a matrix's `image` of it."""
        length = float(self.norms(step))
        if not length:
            return 0.0
        if self.is_definite:
            return float(self.sign * (step @ image)) / length**2
        return float(np.linalg.norm(self._inverse_root @ image)) / length

    @functools.cached_property
    def poincare(self) -> float:
        """The largest L2 norm of a combination of unit energy."""
        return float(np.linalg.norm(self._inverse_root, 2)) if len(self.free) else 0.0
