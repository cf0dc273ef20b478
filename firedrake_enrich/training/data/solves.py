"""The plain solves that training learns from."""

import contextlib
import functools

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...batch.plain import AffineSystem
from ...batch.system import check_suited
from ...batch.terms import Unsuited
from ...discrete.linear import floats
from ...problem.parameters import assigned
from ...problem.problem import Problem
from ...problem.time_span import irksome
from ...solvers.methods import StandardSolver, plain_solver
from ...stepping.grid import Grid

_MOST_UNKNOWNS_IN_A_SOLID = 10_000  # beyond them, compiling takes less time than tabulating
_STEPS = 8


class PlainSolves:
    """Solves on a mesh and degree of training's choice. All methods are collective.

    Compiling the kernels of a high degree would take much of a minute's budget, so that is left for when it is needed.
    """

    def __init__(self, original: Problem, mesh: fd.MeshGeometry, degree: int) -> None:
        self.problem = problem = original.restated(mesh, degree, min(1, original.degree / degree) ** 2)
        self._quadrature_degree = 2 * degree + 2
        self._affine = None
        is_small = mesh.geometric_dimension < 3 or problem.space.dim() <= _MOST_UNKNOWNS_IN_A_SOLID
        if not floats(problem) and is_small and problem.time is None:
            with contextlib.suppress(Unsuited, ValueError), np.errstate(all="ignore"):
                check_suited(problem, problem)
                self._affine = AffineSystem(problem, self._quadrature_degree)

    @functools.cached_property
    def _solver(self) -> StandardSolver:
        tableau = None if self.problem.time is None else irksome().BackwardEuler()
        return plain_solver(self.problem, quadrature_degree=self._quadrature_degree, tableau=tableau)

    def _at_a_time(self, time: float) -> fd.Function:
        """Return it roughly, which is enough for its scales."""
        run = self._solver.run(Grid(np.linspace(self.problem.span.start, time, _STEPS + 1)))
        return self._solver.solution_of_run(run).correction

    def __call__(self, values: np.ndarray) -> fd.Function | None:
        """Return the solution for some parameter values, unless it fails."""
        if self._affine is not None:
            with contextlib.suppress(PETSc.Error), np.errstate(all="ignore"):
                if (u := self._affine.solve(values)) is not None:
                    return u
            self._affine = None  # a failed factorisation breaks later ones
        try:
            with assigned(mu := self.problem.parameters, dict(zip(mu, values))):
                return self._solver.solve().correction if self.problem.time is None else self._at_a_time(values[-1])
        except (fd.ConvergenceError, ValueError):
            return None
