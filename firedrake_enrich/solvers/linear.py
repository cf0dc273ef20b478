"""A linear system that is assembled and factored again only when its coefficients change."""

import contextlib

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..problem.internals import get_assembler
from ..problem.parallel import anywhere
from ..problem.problem import Problem
from ..problem.watch import Watch
from .options import Options

SINGULAR = (
    "The problem is singular: with no Dirichlet, Robin or reaction term, any constant can be added to the solution. "
    "Pass nullspace=VectorSpaceBasis(constant=True, comm=mesh.comm)."
)


def floats(problem: Problem) -> bool:
    """Say whether the problem sees only the gradient of its solution."""
    slope = ufl.grad(problem._unknown)
    level = ufl.replace(problem._residual, {slope: fd.Constant(np.ones(slope.ufl_shape))})
    return not problem.bcs and problem._unknown not in level.coefficients()


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    probe, product = matrix.createVecs()
    transposed = probe.duplicate()
    probe.array_w[:] = np.cos(np.arange(*probe.owner_range, dtype=float) ** 2)
    matrix.mult(probe, product)
    matrix.multTranspose(probe, transposed)
    transposed.axpy(-1, product)
    return transposed.norm() <= 1e-13 * product.norm()


class LinearSystem:
    """Solves for a correction whose values at this rank's `fixed` unknowns are given. All methods are collective."""

    def __init__(self, form: ufl.Form, fixed: np.ndarray, options: Options) -> None:
        self.form, self._fixed, self._options = form, fixed, options
        self._space = form.arguments()[0].function_space()
        self._comm = self._space.mesh().comm
        self._assembler = get_assembler(form, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._watch = Watch([form])
        self._x, self._b = self._matrix.petscmat.createVecs()
        rows = self._x.owner_range
        self._rows = PETSc.IS().createStride(rows[1] - rows[0], rows[0], 1, comm=self._x.comm)
        self._columns = PETSc.IS().createGeneral((fixed + rows[0]).astype(PETSc.IntType), comm=self._x.comm)
        self._any_fixed = self._columns.getSize() > 0
        self._coupling: PETSc.Mat | None = None
        self._symmetric: bool | None = None

    @PETSc.Log.EventDecorator("EnrichMatrix")
    def _assemble(self) -> None:
        PETSc.garbage_cleanup(self._comm)  # in parallel, the work vectors of the last assembly wait for this
        matrix = self._assembler.assemble(tensor=self._matrix).petscmat
        size = matrix.norm(PETSc.NormType.INFINITY)
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):  # a maximum would skip NaN
            raise ValueError("The matrix is not finite. Check the coefficients at these parameter values.")
        if self._any_fixed:
            # These columns carry boundary values to the right-hand side.
            self._coupling = matrix.createSubMatrix(self._rows, self._columns, submat=self._coupling)
            self._lifting = self._coupling.createVecRight()
            matrix.zeroRowsColumns(self._columns, diag=size)
        elif self._options.nullspace is None and matrix.getRowSum().norm(PETSc.NormType.INFINITY) <= 1e-14 * size:
            raise ValueError(SINGULAR)
        if self._symmetric is not False and (symmetric := _is_symmetric(matrix)) != self._symmetric:
            self._symmetric = symmetric
            self._configure(matrix, symmetric)

    def _configure(self, matrix: PETSc.Mat, symmetric: bool) -> None:
        options = self._options
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        if options.nullspace is not None:
            matrix.setNullSpace(options.nullspace.nullspace())
            matrix.setTransposeNullSpace(options.nullspace.nullspace() if symmetric else PETSc.NullSpace())
        if options.near_nullspace is not None:
            matrix.setNearNullSpace(options.near_nullspace.nullspace())
        self.ksp = PETSc.KSP().create(comm=matrix.comm)
        self.ksp.setOperators(matrix)
        parameters = options.for_petsc(self._space, symmetric)
        self._manager = OptionsManager(parameters, options.options_prefix, default_prefix="enrich")
        self._manager.set_from_options(self.ksp)

    @property
    def tolerance(self) -> float:
        """The relative accuracy that the solver aims for."""
        return 0.0 if self.ksp.getType() == "preonly" else self.ksp.rtol

    def solve(self, load: np.ndarray, boundary_values: np.ndarray) -> tuple[np.ndarray, int]:
        """Return this rank's unknowns, and the number of iterations."""
        fresh = anywhere(self._comm, self._watch.changed())
        try:
            if fresh:
                self._assemble()
            self._b.array_w[:] = load
            if self._coupling is not None and anywhere(self._comm, boundary_values.any()):
                self._lifting.array_w[:] = -boundary_values
                self._coupling.multAdd(self._lifting, self._b, self._b)
            self._b.array_w[self._fixed] = 0
            with self._manager.inserted_options() if fresh else contextlib.nullcontext():
                self.ksp.solve(self._b, self._x)
            self._check(fresh)
        except BaseException:
            self._watch.seen = self._symmetric = None  # a new solver too: a failed factorisation breaks later ones
            raise
        values = self._x.array_r.copy()
        values[self._fixed] = boundary_values
        return values, self.ksp.getIterationNumber()

    def _check(self, fresh: bool) -> None:
        if not np.isfinite(size := self._b.norm()):
            raise ValueError("The source or the boundary data are not finite. Check them at these parameter values.")
        if (code := self.ksp.getConvergedReason()) < 0:
            reason = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
            raise fd.ConvergenceError(
                f"The linear solve did not converge: {reason} after {self.ksp.getIterationNumber()} iterations. "
                "Change solver_parameters, or check that the problem is well posed."
            )
        if fresh and self.ksp.getType() == "preonly":
            # A direct solver reports success even on a singular matrix.
            residual = self._b.duplicate()
            self._matrix.petscmat.mult(self._x, residual)
            residual.axpy(-1, self._b)
            if not residual.norm() <= 1e-3 * size:
                raise fd.ConvergenceError(
                    "The direct solve did not converge: its residual is large. The matrix may be singular, which "
                    "needs nullspace= or more boundary conditions, or solver_parameters may not suit it."
                )
