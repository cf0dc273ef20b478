"""Solving to a requested tolerance."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd

from ..bridge.prior import Prior
from ..problem.parameters import assigned
from ..problem.problem import Problem
from ..problem.transfer import refine
from .base import Solver, check_values
from .methods import AdditiveSolver
from .solution import Solution

_SAFETY = 2.5
_HIGHEST_DEGREE = {1: 4, 2: 4, 3: 3}
_NEAR_ZERO = " An estimate above 1 suggests a solution near zero, or a bad prior. rescale=True copes with both."


class ToleranceError(RuntimeError):
    """The tolerance was not met within the cap on size.

    Attributes
    ----------
    solution : Solution
        The best solution found.
    estimate : float
        Its estimated relative L2 error.
    """

    def __init__(self, message: str, solution: Solution, estimate: float) -> None:
        super().__init__(message)
        self.solution, self.estimate = solution, estimate


class AdaptiveSolver:
    """The additive method on spaces that grow until the estimated error is under a tolerance.

    It raises the degree up to 4 (3 in 3D), and then halves the edges. It accepts a solution once 2.5 times its
    estimate is within the tolerance. Spaces, matrices and factors are kept for later instances. All methods are
    collective.

    Parameters
    ----------
    problem
        The problem, on the first space to try.
    prior
        The prior.
    tolerance
        The relative L2 error to reach.
    max_unknowns
        The cap on the size of the spaces added. The estimate solves a system 2 to 5 times as large.
    solver_parameters
        PETSc options for every space.
    **options
        Further arguments for `AdditiveSolver`, such as ``nullspace`` or ``rescale``.
    """

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        tolerance: float,
        *,
        max_unknowns: int = 200_000,
        solver_parameters: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if not 0 < tolerance < float("inf"):
            raise ValueError(f"tolerance must be a positive, finite relative error, not {tolerance!r}.")
        self.problem, self.tolerance, self.max_unknowns = problem, tolerance, max_unknowns
        self._prior = prior
        self._levels: list[Solver] = [AdditiveSolver(problem, prior, solver_parameters=solver_parameters, **options)]
        self._geometry = self._levels[0]._geometry.seen
        self._start = 0

    def _grow(self) -> bool:
        """Add a level, unless it would pass the cap."""
        first, last = self._levels[0], self._levels[-1].problem
        dimension, degree = last.mesh.topological_dimension, last._degree
        mesh: fd.MeshGeometry = last.mesh
        if degree < _HIGHEST_DEGREE[dimension]:
            degree += 1
        elif last.space.dim() * 2 ** (dimension - 1) > self.max_unknowns:
            return False
        else:
            mesh = refine(mesh)
        problem = self.problem.on(mesh, degree)
        if problem.space.dim() > self.max_unknowns:
            return False
        self._levels.append(Solver(problem, first._method, first._options.on(problem.space)))
        return True

    def _solve(self) -> Solution:
        first = self._levels[0]
        first._follow_mesh()
        if first._geometry.seen is not self._geometry:
            self._levels, self._geometry, self._start = [first], first._geometry.seen, 0
        level, best = self._start, None
        while True:
            solution = self._levels[level]._solve()
            estimate = solution.estimate()
            if _SAFETY * estimate <= self.tolerance:
                # Start lower next time if this was easy, so that one hard instance does not slow a whole sweep.
                self._start = max(0, level - (30 * _SAFETY * estimate <= self.tolerance))
                return solution
            if best is None or estimate < best[1]:
                best = solution, estimate
            level += 1
            if level == len(self._levels) and not self._grow():
                raise ToleranceError(
                    f"The best estimated error, {best[1]:.2e}, does not meet the tolerance {self.tolerance:.2e} with "
                    f"its safety factor {_SAFETY}, within max_unknowns = {self.max_unknowns}. Raise max_unknowns or "
                    "the tolerance, or use this error's .solution." + _NEAR_ZERO * (best[1] > 1),
                    *best,
                )

    def solve(self, /, **values: float) -> Solution:
        """Solve for one set of parameter values.

        Parameters
        ----------
        **values
            New values, which the parameters keep afterwards. Those left out keep their present value.

        Returns
        -------
        Solution
            Its ``space`` tells which space was needed.

        Raises
        ------
        ToleranceError
            At the cap on size. It carries the best solution and its estimate.
        """
        self.problem.parameters.assign(**check_values(self.problem, self._prior, values))
        return self._solve()

    def solve_many(self, samples: Iterable[Mapping[str, float]]) -> list[Solution]:
        """Solve a sweep.

        Parameters
        ----------
        samples
            One ``{name: value}`` per instance. The parameters are left as they were.

        Returns
        -------
        list of Solution
        """
        solutions = []
        for instance in [check_values(self.problem, self._prior, sample) for sample in samples]:
            with assigned(self.problem.parameters, instance):
                solutions.append(self._solve())
        return solutions
