"""Solving to a requested tolerance."""

import contextlib
import itertools
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..bridge.prior import Prior
from ..discrete.extremes import unbounded
from ..discrete.options import Options
from ..discrete.trial import Method
from ..geometry.refinement import can_refine_locally, refine
from ..geometry.spaces import broken_space
from ..problem.outputs import check_name
from ..problem.parameters import assigned, current
from ..problem.problem import Problem
from ..problem.samples import Samples
from ..reduced.goal import Goal
from ..reduced.learner import FAILURES
from ..reduced.priors import check_fits
from ..support.parallel import agreed, anywhere
from ..support.watch import Snapshot
from .base import Solver
from .estimate import SHRINK
from .ladder import SAFETY, Ladder, Miss, can_climb
from .methods import AdditiveSolver, StandardSolver, additive_method
from .nested import outdoes_the_space
from .ripples import misfit_of
from .solution import Solution
from .sweeps import check_same, check_same_prior, check_samples, check_values, in_order, shared_out
from .trust import checked_prior

logger = logging.getLogger(__name__)

_SAFETY = 2.5
_MOST_LEVELS = 24
_HIGHEST_DEGREE = {1: 4, 2: 4, 3: 3}
_LEAST_SHRINK = 1e-7  # smaller cells would make a penalty cost digits
_MOST_HALVINGS = 3
_DESIGNS_AT_ONCE = 256
_NEAR_ZERO = " An estimate above 1 suggests a solution near zero, or a bad prior. rescale=True copes with both."


class ToleranceError(RuntimeError):
    """The tolerance was not met within the cap on size.

    Attributes
    ----------
    solution : Solution
        The best solution found.
    estimate : float
        Its estimated relative error, in L2 or in the output.
    """

    def __init__(self, message: str, solution: Solution, estimate: float) -> None:
        super().__init__(message)
        self.solution = solution
        self.estimate = estimate


@dataclass(eq=False)
class _Level:
    """A solver, and the `steps` that led to its space: None for a uniform one, or the bytes of this rank's marks.

    `made_for` is the design, with its data, whose errors gave the last marks.
    """

    solver: Solver
    steps: tuple[bytes | None, ...]
    made_for: tuple[dict[str, float], Snapshot] | None = None
    children: list["_Level"] = field(default_factory=list)


def _marks(solution: Solution, excess: float) -> np.ndarray:
    """Return how often to halve each cell, for an error that is too large by the factor `excess`."""
    mesh = solution.space.mesh()
    volumes = fd.assemble(fd.TestFunction(broken_space(mesh, 0)) * fd.dx).dat.data_ro
    # The error of the values spreads from a corner over the part, while that of the gradient stays where it arises.
    # The first follows the second by a factor of h where the solution is smooth, and of about its root at a corner.
    shares = solution.errors.by_cell("H10") * volumes ** (1 / mesh.topological_dimension)
    ordered = np.sort(np.concatenate(mesh.comm.allgather(shares)))
    left = np.cumsum(ordered) <= ordered.sum() * np.clip(0.3 / excess**2, 0.01, 0.1)
    threshold = ordered[min(left.sum(), len(ordered) - 1)]
    # A few cells far above the rest hold a singularity, whose error falls slowly.
    singular = shares > max(100 * ordered[9 * len(ordered) // 10], ordered[-1] / 30)
    halvings = np.clip(np.ceil(np.log(excess) / np.log(2.5)), 1, _MOST_HALVINGS)
    return np.where(singular, halvings, shares >= threshold).astype(np.int8)


def _warn_if_finer_than_the_fit(prior: Prior | None, tolerance: float) -> None:
    if tolerance < _SAFETY * (misfit := misfit_of(prior)):
        warnings.warn(
            f"The prior fits its snapshots to {misfit:.1e}, and estimates can miss an error of that size, so the "
            f"tolerance {tolerance:.1e} may not be met. Train for longer, or pass None for the prior.",
            stacklevel=3,
        )


def _suits_a_ladder(problem: Problem, prior: Prior | None, tolerance: float, max_unknowns: int) -> bool:
    if prior is not None and not {"snapshots", "learned"} & set(checked_prior(prior).settings):
        return False
    if not can_climb(problem, tolerance, max_unknowns):
        return False
    if prior is not None:
        check_fits(problem, prior)
        prior.order(problem.parameters)
        logger.info("The solid is learned on a mesh of its own, which is quicker than to correct its prior.")
    return True


class AdaptiveSolver:
    """The additive method on spaces that grow until the estimated error is under a tolerance.

    It raises the degree up to 4 (3 in 3D), and then refines: triangles and tetrahedra where the error is, and other
    cells everywhere. It accepts a solution once 2.5 times its estimate is within the tolerance. Spaces, matrices and
    factors are kept for later instances. All methods are collective.

    A solid of tetrahedra takes a faster route, unless its prior is a network or there are `options`. The mesh is
    adapted on a few designs, and P2 and P3 each learn the others on it, as `LearningSolver` does. P3 answers, once 1.5
    times its estimate is within the tolerance. That route needs no prior, and leaves one from snapshots aside.

    Parameters
    ----------
    problem
        The problem, on the first space to try.
    prior
        The prior, or None for plain finite elements.
    tolerance
        The relative error to reach: in L2, or in `output`.
    output
        The name of the output that the tolerance is for.
    max_unknowns
        The cap on the size of the spaces added. But for such a solid, the estimate solves one 2 to 5 times as large.
    solver_parameters
        PETSc options for every space. With neither these nor `options`, small symmetric linear problems on one rank
        are solved in batches, which is many times faster.
    progress
        Whether to show how a solid's mesh is adapted. By default that shows in a terminal alone.
    **options
        Further arguments for `AdditiveSolver`, such as ``nullspace`` or ``rescale``.
    """

    def __init__(
        self,
        problem: Problem,
        prior: Prior | None,
        tolerance: float,
        *,
        output: str | None = None,
        max_unknowns: int = 200_000,
        solver_parameters: dict[str, Any] | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        if not 0 < tolerance < float("inf"):
            raise ValueError(f"tolerance must be a positive, finite relative error, not {tolerance!r}.")
        self.problem = problem
        self.tolerance = tolerance
        self.max_unknowns = max_unknowns
        self.prior = prior
        self.output = output
        self._batched = not solver_parameters and not options
        if output is not None and isinstance(problem, Problem):
            check_name(problem.outputs, output)
        self._ladder: Ladder | None = None
        if isinstance(problem, Problem) and not options and _suits_a_ladder(problem, prior, tolerance, max_unknowns):
            goal = Goal(tolerance, output)
            self._ladder = Ladder(problem, goal, max_unknowns, self._estimate, solver_parameters, progress)
            return
        if isinstance(problem, Problem) and outdoes_the_space(problem, prior):
            logger.info("The prior's modes are left aside, since no estimate on a coarser space could check them.")
            prior = None
        if self._batched and isinstance(problem, Problem):
            method = Method() if prior is None else additive_method(prior)
            first = Solver(problem, method, Options(), lazy=True, tolerance=tolerance)
        elif prior is None:
            first = StandardSolver(problem, solver_parameters, **options)
        else:
            first = AdditiveSolver(problem, prior, solver_parameters=solver_parameters, **options)
        self._first = first
        self._path = [_Level(first, ())]
        self._start = 0
        _warn_if_finer_than_the_fit(prior, tolerance)

    def _finer(self, level: _Level, marks: np.ndarray | None) -> _Level | None:
        """Return the level after another, unless it would pass the cap."""
        step = None if marks is None else marks.tobytes()
        last = level.solver.problem
        for child in level.children:
            if not anywhere(last.mesh.comm, child.steps[-1] != step):
                return child
        mesh = last.mesh
        dimension = last.mesh.topological_dimension
        degree = last.degree
        if degree < _HIGHEST_DEGREE[dimension]:
            degree += 1
        elif len(level.steps) >= _MOST_LEVELS or (
            marks is None and last.space.dim() * 2 ** (dimension - 1) > self.max_unknowns
        ):
            return None
        else:
            mesh = refine(mesh, marks)
        problem = self.problem.restated(mesh, degree, max(SHRINK ** (len(level.steps) + 1), _LEAST_SHRINK))
        if problem.space.dim() > self.max_unknowns:
            return None
        first = self._first
        solver = Solver(
            problem, first.method, first.options, self._batched, self.tolerance * self._batched, derived=True
        )
        level.children.append(_Level(solver, (*level.steps, step)))
        return level.children[-1]

    def _grow(self, path: list[_Level], solution: Solution, estimate: float) -> bool:
        """Add a level after a path's last, which gave `solution`, unless it would pass the cap."""
        if estimate == math.inf:
            return False
        last = path[-1].solver.problem
        local = can_refine_locally(last.mesh) and last.degree >= _HIGHEST_DEGREE[last.mesh.topological_dimension]
        with assigned(self.problem.parameters, solution.parameters):
            marks = _marks(solution, _SAFETY * estimate / self.tolerance) if local else None
            if level := self._finer(path[-1], marks):
                level.made_for = (solution.parameters, self.problem.snapshot()) if local else None
                path.append(level)
        return level is not None

    def _estimate(self, solution: Solution) -> float:
        if self.output is None:
            return solution.errors.total()
        error, size = (
            float(np.linalg.norm(a)) for a in (solution.errors.of_output(self.output), solution.output(self.output))
        )
        return error if error in (0, math.inf) else min(error / (size or 1e-300), 1e300)

    def _in_batch(self, solver: Solver, instances: list[dict[str, float]], coming: int) -> list[Solution | None]:
        if self._batched:
            solver.follow_changes()
            if solver.batching.expect(coming):
                return solver.solve_batched(instances)
        return [None] * len(instances)

    @no_annotations
    def at_once(self, instances: list[dict[str, float]], coming: int) -> list[Solution | None]:
        """Return the solutions that batches find within the tolerance, of the next of `coming` new instances."""
        solutions: list[Solution | None] = [None] * len(instances)
        pending = list(range(len(instances)))
        number = self._start
        while pending:
            found = self._in_batch(
                self._path[number].solver, [instances[i] for i in pending], coming * len(pending) // len(instances)
            )
            missed = []
            for i, solution in zip(pending, found):
                if solution is not None and _SAFETY * (estimate := self._estimate(solution)) <= self.tolerance:
                    solutions[i] = self._accepted(solution, estimate, "", solution.errors.data_limit)
                elif solution is not None:
                    missed.append((estimate, i, solution))
            pending = [i for _, i, _ in missed]
            number = number + 1
            if missed and number == len(self._path) and not self._grow(self._path, max(missed)[2], max(missed)[0]):
                break
            if number == self._start + 1 and len(missed) > 0.8 * len(instances):
                self._start = number
        return solutions

    def _climb(self, path: list[_Level], number: int) -> tuple[_Level, Solution, float]:
        """Return the first level from `number` on that meets the tolerance, or else the best, with its results."""
        best = None
        comm = self.problem.mesh.comm
        while True:
            solver = path[number].solver
            solution = self._in_batch(solver, [current(self.problem.parameters)], 1)[0] or solver.solve_present()
            estimate = comm.bcast(self._estimate(solution))
            if best is None or estimate < best[2] or estimate == math.inf:
                best = path[number], solution, estimate
            number += 1
            is_settled = _SAFETY * estimate <= self.tolerance or estimate == math.inf
            if is_settled or (number == len(path) and not self._grow(path, solution, estimate)):
                return best

    @no_annotations
    def _search(self) -> tuple[_Level, Solution, float]:
        """Climb the levels that all designs share. One that fails there gets the levels that it would have alone."""
        level, _, estimate = found = self._climb(self._path, self._start)
        if _SAFETY * estimate <= self.tolerance:
            # Start lower next time if this was easy, so that one hard instance does not slow a whole sweep.
            self._start = max(0, self._path.index(level) - (30 * _SAFETY * estimate <= self.tolerance))
            return found
        comm = self.problem.mesh.comm
        design = (current(self.problem.parameters), self.problem.snapshot())
        own = list(itertools.takewhile(lambda one: not anywhere(comm, one.made_for not in (None, design)), self._path))
        if len(own) == len(self._path) and not self._start:
            return found
        logger.info("The meshes of earlier designs do not suit %s, so it gets its own.", design[0])
        fork = own[-1]
        kept = list(fork.children)
        again = self._climb(own, 0)
        fork.children = kept  # so that those meshes go with the solution
        return min(again, found, key=lambda result: result[2])

    def _warn_of_data(self, data_limit: tuple[float, str]) -> None:
        if data_limit[0] > self.tolerance / _SAFETY:
            warnings.warn(f"The tolerance holds only for the data as given. {data_limit[1]}", stacklevel=4)

    def _missed(self, solution: Solution, estimate: float, safety: float, cause: str) -> ToleranceError:
        if estimate == math.inf and self.output is not None:
            place = solution.pole(self.output) or solution.errors.finer.pole(self.output)
            return ToleranceError(unbounded(f"The output '{self.output}'", place), solution, estimate)
        near_zero = estimate > 1 and self.problem.is_linear and self.output is None and self._ladder is None
        if self.output is not None and estimate > 0.1:
            cause += (
                f"If the output '{self.output}' is nearly zero, no relative tolerance can be met: add a constant to it."
            )
        return ToleranceError(
            f"The best estimated error, {estimate:.2e}, does not meet the tolerance {self.tolerance:.2e} with "
            f"its safety factor {safety}, within max_unknowns = {self.max_unknowns}. Raise max_unknowns or "
            f"the tolerance, or use this error's .solution.{_NEAR_ZERO * near_zero} {cause}".strip(),
            solution,
            estimate,
        )

    def _accepted(self, solution: Solution, estimate: float, cause: str, data_limit: tuple[float, str]) -> Solution:
        self._warn_of_data(data_limit)
        if _SAFETY * estimate <= self.tolerance:
            return solution
        raise self._missed(solution, estimate, _SAFETY, cause)

    def _on_the_ladder(
        self, ladder: Ladder, instances: list[dict[str, float]], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Solution | Exception]]:
        study = ladder.study(instances, ensemble)
        while found := no_annotations(next)(study, None):
            position, outcome = found
            if isinstance(outcome, Miss):
                cause = f"It would take about {outcome.needed:.0e} unknowns. "
                outcome = self._missed(outcome.solution, outcome.estimate, SAFETY, cause)
            elif isinstance(outcome, Solution):
                self._warn_of_data(outcome.errors.data_limit)
            yield position, outcome

    def study(self, instances: list[dict[str, float]]) -> Iterator[tuple[int, Solution | Exception | None]]:
        """Yield each design's position with its solution or its failure, or with None if it has yet to be solved."""
        if self._ladder is not None:
            yield from self._on_the_ladder(self._ladder, instances)
            return
        for start in range(0, len(instances), _DESIGNS_AT_ONCE):
            some = instances[start : start + _DESIGNS_AT_ONCE]
            solutions: list[Solution | None] = [None] * len(some)
            with contextlib.suppress(*FAILURES):  # each design then meets its own
                solutions = self.at_once(some, len(some) if start else len(instances))
            yield from enumerate(solutions, start)

    def _solve(self) -> Solution:
        if self._ladder is not None:
            return in_order(self._on_the_ladder(self._ladder, [current(self.problem.parameters)]))[0]
        _, solution, estimate = self._search()
        return self._accepted(solution, estimate, solution.errors.cause_of_slowness(), solution.errors.data_limit)

    def _solve_share(self, instances: list[dict[str, float]]) -> list[tuple]:
        """Return what another member needs to rebuild each result."""
        results = []
        for instance, solution in zip(instances, self.at_once(instances, len(instances))):
            if solution is None:
                with assigned(self.problem.parameters, instance):
                    level, solution, estimate = self._search()
            else:
                level = next(own for own in self._path if own.solver is solution.solver)
                estimate = self._estimate(solution)
            results.append(
                (level.steps, solution.state, estimate, solution.errors.cause_of_slowness(), solution.errors.data_limit)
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
        self.problem.parameters.assign(**check_values(self.problem, self.prior, values))
        return self._solve()

    def solve_many(self, samples: Samples, ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            The designs, as for `studies.sweep`. The parameters are left as they were.
        ensemble
            Spreads the instances over its members. Each must have built the same problem on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        instances = check_samples(self.problem, self.prior, samples, ensemble)
        solutions = []
        if self._ladder is not None:
            return in_order(self._on_the_ladder(self._ladder, instances, ensemble))
        if ensemble is None:
            for instance, solution in zip(instances, self.at_once(instances, len(instances))):
                if solution is None:
                    with assigned(self.problem.parameters, instance):
                        solution = self._solve()
                solutions.append(solution)
            return solutions
        check_same_prior(ensemble, self.problem, self._first.method.prior)
        for steps, state, *verdict in shared_out(ensemble, instances, self._solve_share):
            solutions.append(self._accepted(Solution(self._solver_after(steps, ensemble), state), *verdict))
        return solutions

    def _solver_after(self, steps: tuple[bytes | None, ...], ensemble: fd.Ensemble) -> Solver:
        """Return the solver on the space that another member has reached."""
        level = self._path[0]
        with agreed(ensemble.global_comm):
            for step in steps:
                if not (finer := self._finer(level, None if step is None else np.frombuffer(step, np.int8))):
                    raise ValueError("Each member needs the same max_unknowns.")
                level = finer
            level.solver.follow_changes()
        check_same(ensemble, level.solver.problem)
        return level.solver
