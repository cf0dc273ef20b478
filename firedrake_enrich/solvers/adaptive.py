"""Solving to a requested tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from tqdm import tqdm

from ..analyses.analysis import relative_error
from ..analyses.transient import analysis_of
from ..core.arguments import check_tolerance
from ..core.choices import note, warn
from ..core.parallel import FAILURES, anywhere, is_shown
from ..enrichment.prior import Prior
from ..enrichment.trial import Method
from ..fem.extremes import unbounded
from ..fem.nullspace import null_space_of
from ..fem.options import Options
from ..fem.results import Result
from ..fem.states import Goal
from ..problem.parameters import Design, bounds, key_of
from ..problem.problem import Problem
from ..reduced.memory import check_fits
from .fixed import FixedSolver, suited_method
from .levels import Level, PairLevel, Refinement, SolverLevel, adapt, spread_out
from .methods import AdditiveSolver, StandardSolver, additive_method
from .pair import FIRST_DEGREE, SHARE_OF_A_PROBE, Pair, compared, outdoes_the_space, suits_a_pair
from .solution import Solution
from .solver import Outcome, Solver, ToleranceError, check_same, check_same_prior, in_order, shared_out

_SHARE_OF_LEARNING = 1 / 16  # of the tolerance, since the gap between two learned degrees has the errors of both
_AIM = 0.9  # of what is accepted, so that designs a little harder than the probes pass too
_SCREENED = 10
_TO_A_NEIGHBOUR = 0.03  # of each parameter's range
_PROBES = 3
_GROWTH = 1.25, 2.0  # of the cells in one step: it has to repay a new mesh, and the old indicators have to hold
_FAR_OUT_OF_REACH = 4  # times the cap; a rate is a rough guess
_STEPS_TO_KNOW_THE_RATE = 3


class _Verdict(NamedTuple):
    """A `solution`, its relative `error`, and any `shortfall` that no finer space would mend."""

    solution: Any
    error: float
    shortfall: str


class AdaptiveSolver(Solver):
    """Solves on spaces that grow until the estimated error is under a tolerance. All methods are collective.

    On triangles and tetrahedra the mesh is adapted to a few designs, and two degrees each learn the others on it, as
    `LearningSolver` does. The higher one answers, once 1.5 times its estimate is within the tolerance. That needs no
    prior, and leaves one from snapshots aside.

    With a network for its prior, with `options`, in time, and on other cells, each design is solved by the additive
    method. The degree rises up to 4 (3 in 3D), and then the mesh is refined, until 2.5 times the estimate is within
    the tolerance. Spaces, matrices and factors are kept for later designs.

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
        The cap on the size of the spaces added. For the additive method, the estimate solves one 2 to 5 times as large.
    solver_parameters
        PETSc options for every space. With neither these nor `options`, small symmetric linear problems on one rank
        are solved in batches, which is many times faster.
    progress
        Whether to show how the mesh is adapted. By default that shows in a terminal alone.
    steps, tableau
        As for `StandardSolver`, but by default the steps are chosen too. The tolerance holds at the end, and for an
        output at its peak too.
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
        steps: int | ArrayLike | None = None,
        tableau: Any = None,
        **options: Any,
    ) -> None:
        check_tolerance(tolerance, below=math.inf)
        self._goal = Goal(tolerance, output)
        super().__init__(problem, prior, Options(steps=steps, tableau=tableau), self._goal)
        self.tolerance = tolerance
        self.max_unknowns = max_unknowns
        self.prior = prior
        self.output = output
        self.analysis = analysis_of(problem, self._goal)
        self._solver_parameters = solver_parameters
        self._arguments: dict[str, Any] = options | {
            name: own for name, own in (("steps", steps), ("tableau", tableau)) if own is not None
        }
        self._is_shown = is_shown(problem.comm, progress)
        self.journal.run(self._pin_prior)

    def _learns(self, prior: Prior | None) -> bool:
        if self._arguments:
            note(
                "The designs are not learned on a graded mesh, since the options %s were given.", list(self._arguments)
            )
        elif prior is not None and not prior.traits.is_fitted:
            note("The designs are not learned on a graded mesh, since the prior is a network, which is corrected.")
        else:
            return suits_a_pair(self.problem, self.max_unknowns) and not null_space_of(self.problem)
        return False

    def _set_up(self, prior: Prior | None) -> None:
        problem = self.problem
        self._is_learning = self._learns(prior)
        self._safety = 1.5 if self._is_learning else 2.5
        self._allowed = self.tolerance / self._safety
        self._data = problem.stamp()
        if prior is not None and (self._is_learning or prior.traits.misfit or outdoes_the_space(problem, prior)):
            check_fits(problem.instant, prior)
            prior.order(problem.instant.parameters)
            note("The prior's modes are left aside, since to solve anew is quicker than to check them.")
            prior = None
        self._first: Any
        if self._is_learning:
            of_a_probe = SHARE_OF_A_PROBE * min(self.tolerance, 0.01)  # a looser one would hide the gaps
            degree = max(FIRST_DEGREE, problem.degree)
            self._first = PairLevel(problem, problem.mesh, degree, self.output, of_a_probe, self._solver_parameters)
        else:
            self._first = SolverLevel(problem, problem.mesh, problem.degree, self._goal, self._maker(prior))
            _ = self._first.solver
        self._restart()

    def _maker(self, prior: Prior | None) -> Callable[[Problem], FixedSolver]:
        """Return what makes a level's solver. Later levels take the first one's method."""
        method = Method() if prior is None else additive_method(prior)
        options = Options()
        is_batched = not self._solver_parameters and not self._arguments
        if not is_batched:
            note("Designs are solved one by one, since batches know no solver_parameters and no further options.")
            arguments: dict[str, Any] = self._arguments | {"solver_parameters": self._solver_parameters}
            first = (
                StandardSolver(self.problem, **arguments)
                if prior is None
                else AdditiveSolver(self.problem, prior, **arguments)
            )
            options = first.options
        method = suited_method(self.problem.instant, method) if is_batched else first.model.method
        return lambda problem: FixedSolver(
            problem, method, options, compared, self.analysis, is_batched * self.tolerance
        )

    def _restart(self) -> None:
        self._level = self._first
        self._pair: Pair | None = None
        self._made_for: list[Design] = []
        self._needs_probes = True
        if self._is_learning:
            self._first.mesh_estimate = None

    def _needed(self, error: float, allowed: float) -> float:
        """Guess the unknowns that bring an error of the present level down."""
        return self._level.size * min(error / allowed, 1e30) ** (1 / self._level.rate)

    def _within_reach(self, error: float) -> bool:
        """In a solid, to climb to the cap in vain would take minutes."""
        is_cheap = self.problem.mesh.topological_dimension < 3
        return error < math.inf and (
            is_cheap or self._needed(error, self._allowed) <= _FAR_OUT_OF_REACH * self.max_unknowns
        )

    def _adapt(self, designs: list[Design], misses: list[Solution], members: MPI.Comm) -> None:
        """Refine until the hardest of some designs are well within the tolerance, and at least once for `misses`."""
        start = self._level
        start.probe(spread_out(self.problem, designs, _SCREENED), misses, members)

        def plan(level: Level) -> Refinement | None:
            steps = level.steps - start.steps
            hardest = sorted(level.errors, key=lambda own: -own.error)[:_PROBES]
            knows_the_rate = steps >= _STEPS_TO_KNOW_THE_RATE + (not self._is_learning) * 2
            hopeful = [
                own for own in hardest if (self._within_reach(own.error) if knows_the_rate else own.error < math.inf)
            ]
            worst = max((own.error for own in hopeful), default=0.0)
            suffices = worst <= _AIM * self._allowed and (steps > 0 or not misses)
            if not hopeful or suffices or level.steps >= 40:
                return None
            wanted = 1.1 * self._needed(worst, _AIM * self._allowed) / level.size  # so that it does suffice
            if level is start and start.steps:  # errors fall far faster where no step has yet looked
                wanted **= 0.5
            return Refinement([own.design for own in hopeful], float(np.clip(wanted, *_GROWTH)), self.max_unknowns)

        with tqdm(disable=not self._is_shown, bar_format="Adapting the mesh: {desc} [{elapsed}]", leave=False) as bar:
            for self._level in adapt(start, plan):  # noqa: B020
                level = self._level
                self._made_for += level.designs if level is not start else []
                status = f"{level.size:,} unknowns, error {level.error:.1e}"
                bar.set_description_str(status)
                note("Adapting the mesh: %s, degree %d.", status, level.degree)
        self._needs_probes = False

    def _answering(self) -> Pair | FixedSolver:
        level = self._level
        if not self._is_learning:
            return level.solver
        if self._pair is None or self._pair.degrees is not level.degrees:
            goal = Goal(_SHARE_OF_LEARNING * min(self.tolerance, 0.1), self.output)  # its estimate is for small errors
            self._pair = Pair(
                level.degrees, level.mesh_estimate.saturation, goal, solver_parameters=self._solver_parameters
            )
        self._pair.saturation = level.mesh_estimate.saturation
        return self._pair

    def _verdict(self, outcome: Solution | Exception) -> _Verdict | Exception:
        if isinstance(outcome, Exception):
            return outcome
        try:
            return _Verdict(outcome, relative_error(outcome.result, self._goal), self.analysis.shortfall)
        except FAILURES as failure:
            return failure

    def _verdicts(
        self, designs: list[Design], ensemble: fd.Ensemble | None
    ) -> Iterator[tuple[int, _Verdict | Exception]]:
        """Solve on the present level. All members of an `ensemble` pass all designs, and get all."""
        solver = self._answering()
        if ensemble is None:
            probed = {} if self._is_learning else self._level.solutions
            known = probed.pop(key_of(designs[0]), None) if len(designs) == 1 else None
            probed.clear()
            for position, outcome in [(0, known)] if known else solver.study(designs):
                yield position, self._verdict(outcome)
            return

        def share(mine: list[Design]) -> list[_Verdict]:
            verdicts = in_order([(position, self._verdict(own)) for position, own in solver.study(mine, ensemble)])
            return [own._replace(solution=solver.pack(own.solution)) for own in verdicts]

        check_same(ensemble, solver.high.problem if isinstance(solver, Pair) else solver.problem)
        for position, verdict in enumerate(shared_out(ensemble, designs, share)):
            yield position, verdict._replace(solution=solver.unpack(verdict.solution))

    def _miss(self, verdict: _Verdict) -> ToleranceError:
        solution, error, shortfall = verdict
        if error == math.inf and self.output is not None and (place := solution.errors.pole(self.output)):
            return ToleranceError(unbounded(f"The output '{self.output}'", place), solution, error)
        hints = [
            f"The best estimated error, {error:.2e}, does not meet the tolerance {self.tolerance:.2e} with "
            f"its safety factor {self._safety}, within max_unknowns = {self.max_unknowns}. Raise max_unknowns or "
            "the tolerance, or use this error's .solution.",
            shortfall
            or solution.errors.cause_of_slowness()
            or f"It would take about {self._needed(error, self._allowed):.0e} unknowns.",
        ]
        if self.output is None and error > 1 and self.problem.is_linear and self.prior is not None:
            hints.append(
                "An estimate above 1 suggests a solution near zero, or a bad prior. rescale=True copes with both."
            )
        if self.output is not None and error > 0.1:
            hints.append(
                f"If the output '{self.output}' is nearly zero, no relative tolerance can be met: add a constant to it."
            )
        return ToleranceError(" ".join(hints), solution, error)

    def _outcome(self, verdict: _Verdict | Exception) -> Solution | Exception:
        if isinstance(verdict, Exception):
            return verdict
        if (limit := verdict.solution.model.data_limit).size > self.tolerance / 2.5:
            warn(f"The tolerance holds only for the data as given. {limit.warning}")
        if verdict.error > self._allowed:
            return self._miss(verdict)
        verdict.solution.result.for_gradients = self._for_gradients
        return verdict.solution

    def _for_gradients(self, result: Result) -> Result | None:
        """A space may hold a solution but not its derivatives, as where a load is zero. A neighbour shows that."""
        design = result.states.mu
        neighbour = {}
        for number, (name, (low, high)) in enumerate(bounds(self.problem.parameters).items()):
            step = _TO_A_NEIGHBOUR * (1 + 0.3 * math.cos(number)) * (high - low)
            neighbour[name] = design[name] + math.copysign(step, (low + high) / 2 - design[name])
        ((_, nearby),) = self.study([neighbour])
        if isinstance(nearby, Exception) or nearby.space == result.model.problem.space:
            return None
        ((_, again),) = self.study([design])
        return None if isinstance(again, Exception) else again.result

    def _follow_changes(self, members: MPI.Comm) -> None:
        self.problem.follow_changes()
        comm = self.problem.comm
        if not self._is_learning:
            self._level.solutions.clear()
        elif anywhere(comm, (now := self.problem.stamp()) != self._data):
            self._data = now
            self._needs_probes = True
            self._level.mesh_estimate = None  # the mesh stays, but what was measured on it does not
        mine = self._level.size, self._made_for, self._needs_probes
        if members.size > 1 and anywhere(comm, anywhere(members, members.bcast(mine) != mine)):
            self._restart()

    def _study(self, designs: list[Design], ensemble: fd.Ensemble | None, shares: bool = False) -> Iterator[Outcome]:
        """Answer on the present level, adapt to the worst misses, and answer those again."""
        ensemble = ensemble if shares else None
        members = ensemble.ensemble_comm if ensemble else MPI.COMM_SELF
        self._follow_changes(members)
        pending = dict(enumerate(designs))
        missed: dict[int, _Verdict] = {}
        at_the_last_restart = math.inf
        while pending:
            # A probe takes the fewest steps in time that show its error, and is the answer to a single design.
            if self._needs_probes and (self._is_learning or len(pending) == 1):
                self._adapt(list(pending.values()), [], members)
            positions = list(pending)
            latest = {}
            for number, verdict in self._verdicts(list(pending.values()), ensemble):
                position = positions[number]
                if isinstance(verdict, Exception) or verdict.error <= self._allowed:
                    del pending[position]
                    yield position, self._outcome(verdict)
                else:
                    latest[position] = verdict
                    missed[position] = min(verdict, missed.get(position, verdict), key=lambda own: own.error)
            level = self._level
            # After a success, the rate says nothing of a design whose error lies elsewhere.
            has_failed = level.designs and level.error > self._allowed
            errors = {
                position: own.error for position, own in latest.items() if own.error < math.inf and not own.shortfall
            }
            hopeful = sorted(
                (own for own in errors if not has_failed or self._within_reach(errors[own])), key=errors.__getitem__
            )
            if worst := hopeful[-_PROBES:]:
                self._adapt([pending[own] for own in worst], [latest[own].solution for own in worst], members)
            if self._level is not level:
                continue
            # Other designs may have used the unknowns up.
            has_helped = len(pending) < at_the_last_restart
            is_crowded = has_helped and any(design not in pending.values() for design in self._made_for)
            again = hopeful if is_crowded else []
            yield from ((position, self._outcome(missed[position])) for position in pending if position not in again)
            pending = {position: pending[position] for position in again}
            at_the_last_restart = len(pending)
            if pending:
                note("The mesh of earlier designs does not suit %d others, so they get their own.", len(pending))
                self._restart()

    def _shared(self, designs: list[Design], ensemble: fd.Ensemble) -> list[Solution]:
        check_same_prior(ensemble, self.problem.instant, None if self._is_learning else self._pinned)
        return in_order(self._study(designs, ensemble, shares=True))
