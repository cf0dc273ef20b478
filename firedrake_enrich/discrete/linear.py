"""A linear system that is assembled and factored again only when its coefficients change."""

import contextlib
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..problem.problem import Problem
from ..support.choices import note
from ..support.internals import get_assembler
from ..support.parallel import anywhere, interruptible
from ..support.watch import Watch
from .checks import Checks
from .options import Options


def floats(problem: Problem) -> bool:
    """Say whether the problem sees only the gradient of its solution."""
    slope = ufl.grad(problem.unknown)
    level = ufl.replace(problem.residual, {slope: fd.Constant(np.ones(slope.ufl_shape))})
    return not problem.bcs and not problem.time and problem.unknown not in level.coefficients()


class LinearSystem:
    """Solves for a correction whose values at this rank's `fixed` unknowns are given. All methods are collective.

    In a `homogeneous` one those values are always zero.

    Attributes
    ----------
    shortcut
        If set, it is asked to fill the matrix in before any assembly, and says whether it did.
    """

    def __init__(self, form: ufl.Form, fixed: np.ndarray, options: Options, homogeneous: bool = False) -> None:
        self.form = form
        self._fixed = fixed
        self._options = options
        self._homogeneous = homogeneous
        self._space = form.arguments()[0].function_space()
        self._comm = self._space.comm
        self._assembler = get_assembler(form, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._watch = Watch([form])
        self.checks = Checks(self._space, fixed, options.nullspace)
        self._x, self._b = self._matrix.petscmat.createVecs()
        first, last = self._x.owner_range
        self._rows = PETSc.IS().createStride(last - first, first, 1, comm=self._x.comm)
        self._columns = PETSc.IS().createGeneral((fixed + first).astype(PETSc.IntType), comm=self._x.comm)
        self._any_fixed = self._columns.getSize() > 0
        self._coupling: PETSc.Mat | None = None
        self._symmetric: bool | None = None
        self._pivoted = self._fresh = self._lacks_transpose = False
        self._transposed: tuple[PETSc.KSP, OptionsManager] | None = None
        self.shortcut: Callable[[PETSc.Mat], bool] | None = None

    @property
    def pattern(self) -> PETSc.Mat:
        """A matrix with this system's nonzeros, whatever their values."""
        return self._matrix.petscmat

    def scratch(self, assembler: Any) -> PETSc.Mat:
        """Assemble some of the form's integrals into this system's storage, which is valid until its next use."""
        self._watch.forget()
        return assembler.assemble(tensor=self._matrix).petscmat

    @PETSc.Log.EventDecorator("EnrichMatrix")
    def _assemble(self) -> None:
        PETSc.garbage_cleanup(self._comm)  # in parallel, the work vectors of the last assembly wait for this
        matrix = self._matrix.petscmat
        if self.shortcut is None or not self.shortcut(matrix):
            self._assembler.assemble(tensor=self._matrix)
        if self._any_fixed:
            if not self._homogeneous:  # these columns carry boundary values to the right-hand side
                self._coupling = matrix.createSubMatrix(self._rows, self._columns, submat=self._coupling)
                self._lifting = self._coupling.createVecRight()
            matrix.zeroRowsColumns(self._columns, diag=matrix.norm(PETSc.NormType.INFINITY))
        self.checks.inspect(matrix)
        self._transposed = None
        if self._symmetric is not False and self.checks.symmetric != self._symmetric:
            self._symmetric = self.checks.symmetric
            self._configure(matrix, self._symmetric)

    def _configure(self, matrix: PETSc.Mat, symmetric: bool) -> None:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        if self._options.nullspace is not None:
            matrix.setNullSpace(self._options.nullspace.nullspace())
        self.ksp, self._manager = self._new_solver(matrix, symmetric)

    def _new_solver(self, matrix: PETSc.Mat, symmetric: bool) -> tuple[PETSc.KSP, OptionsManager]:
        options = self._options
        parameters = options.for_petsc(self._space, symmetric, self._pivoted)
        if (modes := options.near_modes(self._space, parameters)) is not None:
            matrix.setNearNullSpace(modes.nullspace())
        ksp = PETSc.KSP().create(comm=matrix.comm)
        ksp.setOperators(matrix)
        matrix.setAttr("space", self._space)  # for a preconditioner, which has no DM to ask here
        manager = OptionsManager(parameters, options.options_prefix, default_prefix="enrich")
        manager.set_from_options(ksp)
        return ksp, manager

    @property
    def tolerance(self) -> float:
        """The relative accuracy that the solver aims for."""
        return 0.0 if self.ksp.getType() == "preonly" else self.ksp.rtol

    def matrix(self) -> PETSc.Mat:
        """Return the matrix for the present coefficients, with no coupling to the fixed unknowns."""
        if self._watch.changed(self._comm):
            try:
                self._assemble()
            except BaseException:
                self._watch.forget()
                raise
            self._fresh = True
        return self._matrix.petscmat

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply this rank's unknowns by the `matrix`."""
        matrix = self.matrix()
        self._x.array_w[:] = values
        (matrix.multTranspose if transposed else matrix.mult)(self._x, self._b)
        return self._b.array_r.copy()

    def solve(
        self, load: np.ndarray, boundary_values: np.ndarray, transposed: bool = False, rtol: float | None = None
    ) -> tuple[np.ndarray, int]:
        """Return this rank's unknowns, and the number of iterations.

        The `transposed` system needs zero data. `rtol` takes the place of the options' from now on.
        """
        try:
            iterations = self._solve(load, boundary_values, transposed, rtol)
        except BaseException as error:
            self._watch.forget()
            self._x, self._b = self._matrix.petscmat.createVecs()  # a solve that breaks off leaves them locked
            self._symmetric = None  # a new solver too: a failed factorisation breaks later ones
            failed = isinstance(error, fd.ConvergenceError | PETSc.Error)
            if failed and transposed and not (self._lacks_transpose or self.checks.symmetric):
                note("The solver failed on its matrix's transpose, so that gets a solver of its own.")
                self._lacks_transpose = True
            elif failed and not self._pivoted and self._options.leave_the_choice:
                note("The default linear solver failed, so the matrix is factored with pivoting.")
                self._pivoted = True
            else:
                self._pivoted = False
                raise
        else:
            values = self._x.array_r.copy()
            values[self._fixed] = boundary_values
            return values, iterations
        return self.solve(load, boundary_values, transposed, rtol)

    def _solve(self, load: np.ndarray, boundary_values: np.ndarray, transposed: bool, rtol: float | None) -> int:
        matrix = self.matrix()
        if rtol is not None:
            self.ksp.rtol = rtol
        self._b.array_w[:] = load
        if self._coupling is not None and anywhere(self._comm, boundary_values.any()):
            self._lifting.array_w[:] = -boundary_values
            self._coupling.multAdd(self._lifting, self._b, self._b)
        self._b.array_w[self._fixed] = 0
        # PETSc's multigrid fails on a transpose with these smoothers, and cannot even be destroyed after that.
        is_multigrid = not self._symmetric and self.ksp.pc.getType() == "python"
        if transposed and (self._lacks_transpose or is_multigrid):
            self._transposed = self._transposed or self._new_solver(matrix.transpose(PETSc.Mat()), symmetric=False)
            ksp, manager = self._transposed
            ksp.rtol = self.ksp.rtol
            with interruptible(), manager.inserted_options():
                ksp.solve(self._b, self._x)
            self.checks.check_solution(ksp, self._x.array_r, self._b.array_r, transposed)
            return ksp.getIterationNumber()
        fresh = self._fresh
        self._fresh = False
        with interruptible(), self._manager.inserted_options() if fresh else contextlib.nullcontext():
            (self.ksp.solveTranspose if transposed and not self._symmetric else self.ksp.solve)(self._b, self._x)
        self.checks.check_solution(self.ksp, self._x.array_r, self._b.array_r, transposed)
        if fresh:
            self.checks.check_factors(self.ksp)
            pc = self.ksp.pc
            unpivoted = pc.getType() == "cholesky" and pc.getFactorSolverType() == "petsc"
            if unpivoted and self._options.leave_the_choice and all(pc.getFactorMatrix().getInertia()[::2]):
                raise fd.ConvergenceError("The matrix is indefinite, so Cholesky's method needs pivoting.")
        return self.ksp.getIterationNumber()
