"""The checks on a matrix and on a solve, the same on every route. All collective.

Each row is judged against its own size, since a penalty makes some rows larger than the others by many decades.
"""

import contextlib

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..geometry.fields import components_at_unknowns, is_mixed
from ..support.numerics import patternless
from ..support.parallel import anywhere
from .blocks import Blocks
from .nullspace import rows_of

SINGULAR = (
    "The problem is singular: with no Dirichlet, Robin or reaction term, any constant can be added to the solution. "
    "Pass nullspace=VectorSpaceBasis(constant=True, comm=mesh.comm)."
)
_SLIDES = (
    "The problem is singular: nothing holds component {} of the solution, so any constant can be added to it. "
    "Add a boundary condition, or pass nullspace=: for a pressure, "
    "MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])."
)
_REMEDY = (
    "The matrix may be singular, which needs nullspace= or more boundary conditions, "
    "or solver_parameters may not suit it."
)
# These three are relative to a row's entries.
_SYMMETRIC = 1e-13  # the rounding of assembly
_SINGULAR = 1e-14  # lower, since a weak Robin term rightly makes a matrix nearly singular
_IN_THE_NULL_SPACE = 1e-8  # higher, since a user's vectors are interpolated and orthogonalised
_GROSS_MISS = 1e-3  # no solve that converged leaves this much, however badly the matrix is conditioned
_BETWEEN_NORMS = 1e4  # how far the true residual may exceed the preconditioned one


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Say whether a matrix and its transpose do the same to a vector with no pattern."""
    probe, image = matrix.createVecs()
    probe.array_w[:] = patternless(np.arange(*probe.owner_range))
    transposed = image.duplicate()
    matrix.mult(probe, image)
    matrix.multTranspose(probe, transposed)
    sizes = abs(matrix.getDiagonal().array_r) + abs(image.array_r)
    differs = abs(transposed.array_r - image.array_r) > _SYMMETRIC * sizes
    return not anywhere(matrix.comm.tompi4py(), differs.any())


class Checks:
    """Inspects the matrices of one space, whose rows and columns at the `fixed` unknowns are those of the identity.

    Attributes
    ----------
    symmetric
        Whether the last matrix is.
    conserves
        Whether the null space is that of its transpose too, so that a load has to be orthogonal to it.
    """

    def __init__(self, space: fd.FunctionSpace, fixed: np.ndarray, nullspace: fd.VectorSpaceBasis | None) -> None:
        self._comm = space.comm
        self._nullspace = nullspace
        self._in, self._out = (space.dof_dset.layout_vec.duplicate() for _ in range(2))
        positions = np.arange(*self._in.owner_range, dtype=float)
        self._probe = patternless(positions)
        width = space.value_size
        components = components_at_unknowns(space)
        counts = [np.bincount(own[own >= 0], minlength=width) for own in (components, components[fixed])]
        present, held = self._comm.allreduce(np.array(counts))
        free = [k for k in range(width) if present[k] and not held[k] and nullspace is None]
        self._shifts = {k: 1.0 * (components == k) for k in free}
        self._width = width
        self._units: np.ndarray | float = 1.0
        self._to_balance = (space, fixed) if is_mixed(space) else None
        self.symmetric = self.conserves = False

    def _largest(self, values: np.ndarray) -> float:
        """NaN counts as infinite."""
        largest = float(abs(values).max(initial=0))
        largest = largest if largest == largest else np.inf
        return largest if self._comm.size == 1 else self._comm.allreduce(largest, MPI.MAX)

    def _times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        self._in.array_w[:] = values
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._in, self._out)
        return self._out.array_r.copy()

    def _annihilates(self, vector: np.ndarray, tolerance: float, transposed: bool = False) -> bool:
        image = self._times(vector, transposed) / self._sizes
        return self._largest(image) <= tolerance * self._largest(vector / self._units)

    def _balance(self, matrix: PETSc.Mat) -> None:
        """Give each field of the probe the size that the first matrix implies, since their units differ."""
        if self._to_balance is not None and matrix.getType().endswith("aij"):
            with contextlib.suppress(ValueError):
                self._units = 1 / np.sqrt(Blocks(matrix, *self._to_balance).typical_diagonal())
                self._probe = self._probe * self._units
        self._to_balance = None

    def inspect(self, matrix: PETSc.Mat, may_degenerate: bool = False) -> None:
        """Take a newly assembled matrix, and raise if it is unfit. A Jacobian `may_degenerate` on Newton's way."""
        self._matrix = matrix
        self._balance(matrix)
        self._image = self._times(self._probe)
        matrix.getDiagonal(self._out)
        sizes = abs(self._out.array_r) * self._units + abs(self._image)
        self._sizes = np.where(sizes == 0, 1.0, sizes)
        if self._largest(sizes) == np.inf:
            raise ValueError("The matrix is not finite. Check the coefficients at these parameter values.")
        for component, shift in () if may_degenerate else self._shifts.items():
            if self._annihilates(shift, _SINGULAR):
                raise ValueError(SINGULAR if self._width == 1 else _SLIDES.format(component))
        asymmetry = self._times(self._probe, True) - self._image
        self.symmetric = self._largest(asymmetry / self._sizes) <= _SYMMETRIC
        if self._nullspace is not None:
            rows = rows_of(self._nullspace)
            if not all(self._annihilates(row, _IN_THE_NULL_SPACE) for row in rows):
                raise ValueError(
                    "nullspace is not a null space of this problem: adding it to a solution changes the equations. "
                    "Leave out what a boundary condition or another term already fixes."
                )
            self.conserves = self.symmetric or all(self._annihilates(row, _IN_THE_NULL_SPACE, True) for row in rows)
            matrix.setTransposeNullSpace(self._nullspace.nullspace() if self.conserves else PETSc.NullSpace())

    def check_factors(self, ksp: PETSc.KSP) -> None:
        """Make a direct solver find a known solution, since it reports success even on a singular matrix."""
        # Factors that a Krylov method had to improve on were never meant to be exact.
        exact = ksp.getType() == "preonly" or ksp.getIterationNumber() == 1
        if exact and self._nullspace is None and ksp.pc.getType() in ("lu", "cholesky"):
            self._in.array_w[:] = self._image
            ksp.pc.apply(self._in, self._out)
            if self._largest((self._out.array_r - self._probe) / self._units) > _GROSS_MISS:
                raise fd.ConvergenceError(f"The direct solve did not converge: it misses a known solution. {_REMEDY}")

    def check_load(self, load: np.ndarray) -> None:
        """Raise if a right-hand side is not finite."""
        if self._largest(load) == np.inf:
            raise ValueError("The source or the boundary data are not finite. Check them at these parameter values.")

    def check_solution(self, ksp: PETSc.KSP, values: np.ndarray, load: np.ndarray, transposed: bool = False) -> None:
        """Raise if the solver failed, or if its claim of success is false."""
        reasons = PETSc.KSP.ConvergedReason
        code = ksp.getConvergedReason()
        if code < 0:
            self.check_load(load)
            reason = next(name for name, value in vars(reasons).items() if value == code)
            raise fd.ConvergenceError(
                f"The linear solve did not converge: {reason} after {ksp.getIterationNumber()} iterations. "
                "Change solver_parameters, or check that the problem is well posed."
            )
        allowed = _GROSS_MISS
        if ksp.getType() != "preonly":  # a loose solve was asked for, and is in another norm
            allowed = max(allowed, _BETWEEN_NORMS * ksp.rtol) if code == reasons.CONVERGED_RTOL else np.inf
        residual = self._times(values, transposed) - load
        if self.conserves:
            rows = rows_of(self._nullspace)
            residual -= self._comm.allreduce(rows @ residual) @ rows
        missed = self._largest(residual / self._sizes)
        if missed == np.inf or (missed > 0 and missed > allowed * self._largest(load / self._sizes)):
            self.check_load(load)
            raise fd.ConvergenceError(f"The linear solve did not converge: its residual is large. {_REMEDY}")
