"""Solving to a requested tolerance."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd

from ..bridge.prior import Prior
from ..geometry.refinement import refine
from ..problem.parameters import assigned
from ..problem.problem import Problem
from ..support.parallel import agreed
from .base import Solver
from .estimate import SHRINK
from .methods import AdditiveSolver
from .solution import Solution
from .sweeps import check_same, check_samples, check_values, shared_out

_SAFETY = 2.5
_HIGHEST_DEGREE = {1: 4, 2: 4, 3: 3}
_LEAST_SHRINK = 1e-7  # smaller cells would make a penalty cost digits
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
        self._start = 0

    def _grow(self) -> bool:
        """Add a level, unless it would pass the cap."""
        first, last = self._levels[0], self._levels[-1].problem
        dimension, degree = last.mesh.topological_dimension, last.degree
        mesh: fd.MeshGeometry = last.mesh
        if degree < _HIGHEST_DEGREE[dimension]:
            degree += 1
        elif last.space.dim() * 2 ** (dimension - 1) > self.max_unknowns:
            return False
        else:
            mesh = refine(mesh)
        problem = self.problem.restated(mesh, degree, max(SHRINK ** len(self._levels), _LEAST_SHRINK))
        if problem.space.dim() > self.max_unknowns:
            return False
        self._levels.append(Solver(problem, first.method, first.options))
        return True

    def _search(self) -> tuple[int, Solution, float]:
        """Return the first level that meets the tolerance, or else the best, with its solution and estimate."""
        level, best, comm = self._start, None, self.problem.mesh.comm
        while level < len(self._levels) or self._grow():
            solution = self._levels[level].solve_present()
            _, estimate = solution.squared_errors("L2")
            estimate = comm.bcast(estimate)
            if _SAFETY * estimate <= self.tolerance:
                # Start lower next time if this was easy, so that one hard instance does not slow a whole sweep.
                self._start = max(0, level - (30 * _SAFETY * estimate <= self.tolerance))
                return level, solution, estimate
            if best is None or estimate < best[2]:
                best = level, solution, estimate
            level += 1
        assert best is not None
        return best

    def _accepted(self, solution: Solution, estimate: float, cause: str, data_limit: tuple[float, str]) -> Solution:
        if data_limit[0] > self.tolerance / _SAFETY:
            warnings.warn(f"The tolerance holds only for the data as given. {data_limit[1]}", stacklevel=3)
        if _SAFETY * estimate <= self.tolerance:
            return solution
        near_zero = estimate > 1 and self.problem.is_linear
        raise ToleranceError(
            f"The best estimated error, {estimate:.2e}, does not meet the tolerance {self.tolerance:.2e} with "
            f"its safety factor {_SAFETY}, within max_unknowns = {self.max_unknowns}. Raise max_unknowns or "
            f"the tolerance, or use this error's .solution.{_NEAR_ZERO * near_zero} {cause}".strip(),
            solution,
            estimate,
        )

    def _solve(self) -> Solution:
        _, solution, estimate = self._search()
        return self._accepted(solution, estimate, solution.hidden_cause("L2", estimate), solution.data_limit)

    def _solve_share(self, instances: list[dict[str, float]]) -> list[tuple]:
        """Return what another member needs to rebuild each result."""
        results = []
        for instance in instances:
            with assigned(self.problem.parameters, instance):
                level, solution, estimate = self._search()
            results.append(
                (level, solution.state, estimate, solution.hidden_cause("L2", estimate), solution.data_limit)
            )
        return results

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

    def solve_many(self, samples: Iterable[Mapping[str, float]], ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            One ``{name: value}`` per instance. The parameters are left as they were.
        ensemble
            Spreads the instances over its members. Each must have built the same problem on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        instances, solutions = check_samples(self.problem, self._prior, samples, ensemble), []
        if ensemble is None:
            for instance in instances:
                with assigned(self.problem.parameters, instance):
                    solutions.append(self._solve())
            return solutions
        results = shared_out(ensemble, instances, self._solve_share)
        for level in sorted({level for level, *_ in results}):
            with agreed(ensemble.global_comm):
                while len(self._levels) <= level:
                    if not self._grow():
                        raise ValueError("Each member needs the same max_unknowns.")
                self._levels[level].follow_changes()
            check_same(ensemble, self._levels[level].problem)
        return [self._accepted(Solution(self._levels[level], state), *verdict) for level, state, *verdict in results]
