"""Firedrake's own variational solver, for nonlinear problems and for options that need its context."""

import functools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .options import Options

_BAD_START = (
    "Newton starts from the prior or, in plain FEM, from the values in u. "
    "Give it a better start, and check that a solution exists at these parameter values."
)


class NewtonSystem:
    """Solves ``residual(correction) = 0``. All methods are collective.

    PETSc sees the correction plus the solution's size. Its step test is then relative to the solution, and not to a
    correction that a good prior makes as small as the rounding errors.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        correction: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        fixed: np.ndarray,
        options: Options,
        linear: bool,
    ) -> None:
        space = correction.function_space()
        self._fixed, self._linear = fixed, linear
        self._shifted, self._boundary, self._shift = fd.Function(space), fd.Function(space), fd.Constant(0)
        shift = ufl.as_vector([self._shift] * space.value_size) if space.value_shape else self._shift
        mapping = {correction: self._shifted - shift, ufl.grad(correction): ufl.grad(self._shifted)}
        residual, jacobian = (ufl.replace(form, mapping) for form in forms)
        conditions = []
        for bc in bcs:
            component = bc.function_space().component
            values = self._boundary if component is None else self._boundary.sub(component)
            conditions.append(fd.DirichletBC(bc.function_space(), values, bc.sub_domain))
        defaults = {"snes_type": "ksponly"} if linear else {"snes_rtol": 1e-11, "snes_linesearch_type": "bt"}
        self._new_solver = functools.partial(
            fd.NonlinearVariationalSolver,
            fd.NonlinearVariationalProblem(residual, self._shifted, conditions, J=jacobian),
            solver_parameters=defaults | options.for_petsc(space, symmetric=False),
            nullspace=options.nullspace,
            near_nullspace=options.near_nullspace,
            options_prefix=options.options_prefix,
        )
        self._solver = self._new_solver()

    @property
    def tolerance(self) -> float:
        """The relative accuracy that the solver aims for."""
        return self._solver.snes.ksp.rtol if self._linear else self._solver.snes.rtol

    def solve(self, start: np.ndarray | float, boundary_values: np.ndarray, size: float) -> tuple[np.ndarray, int]:
        """Return this rank's unknowns, and the number of Newton (or, if linear, Krylov) iterations."""
        shift = 0.0 if self._linear else size
        self._shift.assign(shift)
        self._shifted.dat.data_wo.reshape(-1)[:] = start + shift
        self._boundary.dat.data_wo.reshape(-1)[self._fixed] = boundary_values + shift
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            self._solver = self._new_solver()  # a failed factorisation would break every later solve
            if not self._linear:
                error.add_note(_BAD_START)
            raise
        snes = self._solver.snes
        iterations = snes.getLinearSolveIterations() if self._linear else snes.getIterationNumber()
        return self._shifted.dat.data_ro.reshape(-1) - shift, iterations
