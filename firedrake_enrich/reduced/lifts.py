"""Meets the Dirichlet data with the modes that live on the boundary."""

import numpy as np

from .affine import Decomposition, Interpolation
from .basis import Basis
from .teacher import Teacher

_SHARE_OF_TOLERANCE = 1e-3  # for what the lifts miss of the data
_ROUNDING = 1e-10  # no lift is added for a smaller miss


class Lifts:
    """The data have affine `weights`, or else are read from the mesh for each design. All methods are collective."""

    def __init__(
        self, teacher: Teacher, decomposition: Decomposition, weights: Interpolation | None, basis: Basis
    ) -> None:
        self._dirichlet = teacher.dirichlet
        self._weights = weights
        self._basis = basis
        self._allowed = max(_SHARE_OF_TOLERANCE * teacher.goal.tolerance, _ROUNDING)
        self.are_affine = weights is not None
        if weights is not None:
            self._data = decomposition.at_designs(weights, self._dirichlet.values, len(self._dirichlet.fixed))
        self.extend()

    def extend(self) -> None:
        """Take the basis's newest lift in."""
        if self.are_affine:
            self._fit = self._basis.fit_boundary(self._data)

    def weights(self, mu: np.ndarray) -> np.ndarray:
        """Return the ``[design, term]`` weights. Not collective."""
        return np.empty((len(mu), 0)) if self._weights is None else self._weights(mu)

    def coordinates(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Return ``[design, mode]`` coordinates that meet the data and are zero otherwise.

        They are NaN where the first `size` modes cannot. Data that are not affine are those of the present design.
        """
        if self.are_affine:
            lifts, missed = (weights @ part for part in self._fit)
        else:
            lifts, missed = self._basis.fit_boundary(self._dirichlet.values()[None])
        positions = np.flatnonzero(self._basis.is_lift[:size])
        lost = np.linalg.norm(np.hstack([missed, lifts[:, len(positions) :]]), axis=1)
        coordinates = np.zeros((len(weights), size))
        coordinates[:, positions] = lifts[:, : len(positions)]
        coordinates[~(lost <= self._allowed * np.linalg.norm(lifts, axis=1))] = np.nan
        return coordinates
