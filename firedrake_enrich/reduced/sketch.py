"""The dual norm of a residual, as the length of a short vector that is linear in the residual.

The norm is that of an additive multilevel preconditioner (Bramble, Pasciak and Xu, 1990): a sum of diagonally weighted
squares over the levels. A CountSketch (Clarkson and Woodruff, 2013) shortens the sum, and keeps it to about 10%. So a
new term of the residual costs two sparse products, where the exact norm would cost a solve.

No such levels suit other elements than continuous Lagrange ones. Their residuals are solved for, and then weighted.
"""

import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..discrete.blocks import definite_solver
from ..discrete.multigrid import coarsenings
from ..geometry.fields import takes_a_prior

_BUCKETS = 256
_MOST_UNKNOWNS_TO_INVERT = 400
_NOISE = 1e-13  # of the largest eigenvalue


class Sketch:
    """Sketches residuals in the dual norm of a definite matrix's symmetric part. All methods are collective.

    The matrix has the rows and columns of the identity at the `fixed` unknowns, which do not count.

    Attributes
    ----------
    size
        The length of a sketch.
    diagonal
        This rank's part of the size of the matrix's diagonal.
    """

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, space: WithGeometry, fixed: np.ndarray) -> None:
        self._comm = space.comm
        self._fixed = fixed
        if not symmetric:
            transposed = matrix.transpose(PETSc.Mat())
            transposed.axpy(1, matrix)
            transposed.scale(0.5)
            matrix = transposed
        self._solve = None if takes_a_prior(space) else definite_solver(matrix.copy(), space)
        self._interpolations, matrices = coarsenings(matrix, space) if self._solve is None else ([], [matrix])
        self._vectors = [level.createVecLeft() for level in matrices]
        diagonals = [abs(level.getDiagonal().array_r) for level in matrices]
        self.diagonal = np.where(diagonals[0] > 0, diagonals[0], 1.0)
        self._bottom = np.empty((0, len(diagonals[-1])))
        if self._solve is None and matrices[-1].getSize()[0] <= _MOST_UNKNOWNS_TO_INVERT:
            self._bottom = self._inverse_root(matrices[-1])
            diagonals.pop()
        generator = np.random.default_rng(self._comm.rank)
        self._counts = []
        for diagonal in diagonals:
            count = len(diagonal)
            signs = generator.choice([-1.0, 1.0], count)
            weights = signs / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
            entries = weights, generator.integers(_BUCKETS, size=count), np.arange(count + 1)
            self._counts.append(scipy.sparse.csc_array(entries, shape=(_BUCKETS, count)))
        self.size = _BUCKETS + len(self._bottom)

    def _inverse_root(self, matrix: PETSc.Mat) -> np.ndarray:
        """Return this rank's columns of a factor of the inverse."""
        first, last = matrix.getOwnershipRange()
        starts, columns, values = matrix.getValuesCSR()
        shape = last - first, matrix.getSize()[1]
        own = scipy.sparse.csr_array((values, columns, starts), shape).toarray()
        dense = np.vstack(self._comm.allgather(own))
        diagonal = abs(dense.diagonal())
        scale = 1 / np.sqrt(np.where(diagonal != 0, diagonal, 1.0))
        eigenvalues, vectors = np.linalg.eigh(dense * scale * scale[:, None])
        # Aggregates can depend on each other, which makes some eigenvalues noise.
        kept = abs(eigenvalues) > _NOISE * abs(eigenvalues).max()
        root = (vectors[:, kept] / np.sqrt(abs(eigenvalues[kept]))).T * scale
        return np.hstack(self._comm.allgather(root[:, first:last]))[:, first:last]

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """Return the ``[row, size]`` sketches of this rank's ``[row, unknown]`` entries."""
        sketches = np.zeros((len(residuals), self.size))
        vectors = self._vectors
        for sketch, residual in zip(sketches, residuals):
            vectors[0].array_w[:] = residual
            vectors[0].array_w[self._fixed] = 0
            if self._solve is not None:
                vectors[0].array_w[:] = self.diagonal * self._solve(vectors[0].array_r)
            for interpolation, fine, coarse in zip(self._interpolations, vectors, vectors[1:]):
                interpolation.multTranspose(fine, coarse)
            for count, vector in zip(self._counts, vectors):
                sketch[:_BUCKETS] += count @ vector.array_r
            sketch[_BUCKETS:] = self._bottom @ vectors[-1].array_r
        return self._comm.allreduce(sketches)
