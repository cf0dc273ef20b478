"""The modes of whole runs. They come in blocks, and most of them are on trial. All collective."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .basis import ROUNDING, OrthonormalModes

_RESOLVED = 1e-10  # of the largest eigenvalue of a Gram matrix, which has lost half the digits
_MOST_PASSES = 3


class RunBasis(OrthonormalModes):
    """Modes that are added in blocks, on trial.

    Attributes
    ----------
    kept
        How many of the first modes are there for good. The others may be dropped or combined.
    """

    def __init__(self, comm: MPI.Comm, fixed: np.ndarray, mass: np.ndarray, capacity: int) -> None:
        super().__init__(comm, fixed, mass, capacity)
        self._has_lifts = bool(comm.allreduce(len(fixed)))
        self.kept = 0

    def boundary_coordinates(self, data: np.ndarray) -> np.ndarray:
        """Return the same for values at the fixed unknowns alone."""
        return self.comm.allreduce((self._mass[self._fixed] * data) @ self.modes[:, self._fixed].T)

    def _norms(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(self.comm.allreduce(rows**2 @ self._mass))

    def _beyond(self, rows: np.ndarray) -> np.ndarray:
        return rows - self.coordinates(rows) @ self.modes

    def _orthonormal(self, rows: np.ndarray) -> np.ndarray:
        """Return orthonormal combinations, the largest first (Stathopoulos and Wu, 2002)."""
        squares, vectors = self.comm.bcast(np.linalg.eigh(self.comm.allreduce((self._mass * rows) @ rows.T)))
        resolved = np.flatnonzero(squares > _RESOLVED * squares[-1])[::-1]
        return (vectors[:, resolved] / np.sqrt(squares[resolved])).T @ rows

    def _add(self, rows: np.ndarray, noise: np.ndarray, lift: bool, passes: int) -> None:
        for _ in range(passes):
            rows = self._beyond(rows)
            sizes = self._norms(rows)
            is_new = sizes > noise
            if not is_new.any() or not self.room:
                return
            rows = rows[is_new]
            noise = noise[is_new]
            new = self._orthonormal(rows / sizes[is_new, None])
            new = self._orthonormal(self._beyond(new))[: self.room]  # twice, since once loses digits
            self._rows[len(self) : len(self) + len(new)] = new
            self.is_lift = np.append(self.is_lift, np.full(len(new), lift))

    def hold(self, vectors: np.ndarray) -> None:
        """Add on trial what is needed to hold some vectors."""
        noise = ROUNDING * self._norms(vectors)
        free = vectors.copy()
        free[:, self._fixed] = 0
        if self._has_lifts and self.comm.allreduce(vectors[:, self._fixed].any()):
            self._add(vectors - free, noise, True, _MOST_PASSES)
        if self.comm.allreduce(free.any()):
            self._add(free, noise, False, _MOST_PASSES)

    def widen(self, directions: np.ndarray) -> None:
        """Add on trial most of what is new in some vectors that are zero at the fixed unknowns."""
        self._add(directions, ROUNDING * self._norms(directions), False, 1)

    def keep(self, mixing: np.ndarray) -> None:
        """End the trial, and keep some orthonormal ``[mode, mode on trial]`` combinations of one kind each."""
        kept = self.kept
        is_lift = abs(mixing) @ self.is_lift[kept:] > 0
        self._rows[kept : kept + len(mixing)] = mixing @ self.modes[kept:]
        self.is_lift = np.append(self.is_lift[:kept], is_lift)
        self.kept = len(self)

    def drop(self) -> None:
        """End the trial, and keep none. Not collective."""
        self.is_lift = self.is_lift[: self.kept]


def products(matrix: PETSc.Mat, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Multiply each of some vectors by a matrix."""
    images = np.empty_like(rows)
    source, target = matrix.createVecs()
    for row, image in zip(rows, images):
        source.array_w[:] = row
        (matrix.multTranspose if transposed else matrix.mult)(source, target)
        image[:] = target.array_r
    source.destroy()
    target.destroy()
    return images


class ProjectedMatrix:
    """A `matrix`, and its `table` between as many of a basis's first modes as it has seen."""

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, table: np.ndarray | None = None) -> None:
        self.matrix = matrix
        self.symmetric = symmetric
        self.table = np.empty((0, 0)) if table is None else table

    def on(self, basis: RunBasis, count: int) -> np.ndarray:
        """Return the table for the first `count` modes, of which those that it has seen must not have changed."""
        seen = len(self.table)
        if count > seen:
            new = basis.modes[seen:count]
            columns = basis.tested(products(self.matrix, new))[:, :count]
            rows = columns if self.symmetric else basis.tested(products(self.matrix, new, True))[:, :count]
            self.table = np.pad(self.table, (0, count - seen))
            self.table[:, seen:] = columns.T
            self.table[seen:] = rows
        return self.table[:count, :count]
