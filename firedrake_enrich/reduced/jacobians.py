"""The Jacobian of the integrals that are not affine, as a fit to those at a few designs. All collective."""

import numpy as np
from firedrake.petsc import PETSc

from ..geometry.domain import Domain
from .basis import Basis
from .terms import Matrices

_FLAT = 0.1  # designs that spread this little in a direction say nothing of the slope along it


class Jacobians:
    """Up to `capacity` whole matrices, for a basis that is still empty. The first is that of the box's middle."""

    def __init__(self, first: PETSc.Mat, basis: Basis, domain: Domain, capacity: int) -> None:
        self.matrices = Matrices([first.copy()], False, basis)
        self.designs = domain.middle[None]
        self._widths = np.ptp(domain.box, axis=1)
        self._capacity = capacity

    @property
    def has_room(self) -> bool:
        """Whether it takes another. Not collective."""
        return len(self.matrices) < self._capacity

    def add(self, mu: np.ndarray, matrix: PETSc.Mat) -> None:
        """Keep that at a design's own solution."""
        self.matrices.append(matrix.copy())
        self.designs = np.vstack([self.designs, mu])

    def weights(self, mu: np.ndarray) -> np.ndarray:
        """Return those of the matrices in a linear fit at a design. Not collective."""
        count = len(self.designs)
        if count == 1:
            return np.ones(1)
        # The first was taken at another design's solution.
        offsets = (self.designs[1:] - mu) / self._widths
        centre = offsets.mean(0)
        table = np.column_stack([np.ones(count - 1), offsets - centre])
        return np.append(0, np.append(1, -centre) @ np.linalg.pinv(table, rcond=_FLAT))
