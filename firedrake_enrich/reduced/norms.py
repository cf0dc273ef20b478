"""The energy norm between the modes, and the dual norm of a residual as the length of a short vector.

The dual norm is that of an additive multilevel preconditioner (Bramble, Pasciak and Xu, 1990):
|r|² = Σ_l |D_l^(-1/2) P_lᵀ r|², with the diagonal D_l and the interpolation P_l of each level. A CountSketch (Clarkson
and Woodruff, 2013) shortens the sum, and keeps it to about 10%. So a new term of the residual costs two sparse
products, where the exact norm would cost a solve.

No such levels suit other elements than continuous Lagrange ones. Their residuals are solved for, and then weighted.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..core.parallel import whole
from ..fem.blocks import definite_solver
from ..fem.multigrid import coarsenings
from ..mesh.fields import is_conforming

_BUCKETS = 256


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
        self._solve = None if is_conforming(space) else definite_solver(matrix.copy(), space)
        self._interpolations, matrices = coarsenings(matrix, space) if self._solve is None else ([], [matrix])
        self._vectors = [level.createVecLeft() for level in matrices]
        diagonals = [abs(level.getDiagonal().array_r) for level in matrices]
        self.diagonal = np.where(diagonals[0] > 0, diagonals[0], 1.0)
        self._bottom = np.empty((0, len(diagonals[-1])))
        if self._solve is None and matrices[-1].getSize()[0] <= 400:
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
        dense = whole(self._comm, own)
        diagonal = abs(dense.diagonal())
        scale = 1 / np.sqrt(np.where(diagonal != 0, diagonal, 1.0))
        eigenvalues, vectors = np.linalg.eigh(dense * scale * scale[:, None])
        # Aggregates can depend on each other, which makes some eigenvalues noise.
        kept = abs(eigenvalues) > 1e-13 * abs(eigenvalues).max()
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
