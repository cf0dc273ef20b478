"""The route that adapts the mesh of a solid on a few designs, and learns all others on it. All collective."""

import math
from collections.abc import Generator, Iterator
from typing import Any, cast

import firedrake as fd
import numpy as np
from tqdm import tqdm

from ..problem.parameters import Instance, current
from ..problem.problem import Problem
from ..reduced.goal import Goal
from ..support.choices import note
from ..support.parallel import anywhere, is_shown
from .grading import FIRST_DEGREE, GROWTH_WORTH_A_STEP, ROOM_FOR_CONFORMITY, SHARE_OF_A_PROBE, next_degrees, spread_out
from .pair import Pair
from .route import Route, Verdict
from .survey import Degrees, Survey
from .sweeps import in_order

_SHARE_OF_LEARNING = 1 / 16  # of the tolerance, since the gap between two learned degrees has the errors of both
_AIM = 0.9  # of what is accepted, so that designs a little harder than the probes pass too
_SCREENED = 10
_PROBES = 3
_LEAST_GROWTH = 1.25  # of the cells in one step, which has to repay a new mesh
_MOST_GROWTH = 2.0  # beyond which the old mesh's indicators no longer hold
_USUAL_RATE = 1.0  # the error falls as this power of the unknowns
_FAR_OUT_OF_REACH = 4  # times the cap; a rate is a rough guess
_STEPS_TO_KNOW_THE_RATE = 3
_MOST_STEPS = 40
_LOOSEST_FOR_PROBES = 0.01  # a looser tolerance would hide the gaps between the degrees
_LOOSEST_FOR_LEARNING = 0.1  # a reduced model's estimate holds only for small errors
_OVERSHOOT = 1.1  # so that a step that should just suffice does
_FASTEST_RATE = 4
_LARGEST_EXCESS = 1e30  # whose power is still finite


def _hardest(survey: Survey) -> list[Instance]:
    """Return the few designs of a survey that are worth adapting to."""
    by_error = sorted(survey.errors, key=lambda own: -own.error)
    return [own.design for own in by_error[:_PROBES]]


class SolidRoute(Route):
    """A `Pair` of learning solvers answers, on the mesh that a `Survey` of the hardest designs has graded."""

    safety = 1.5

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        max_unknowns: int,
        solver_parameters: dict[str, Any] | None,
        progress: bool | None,
    ) -> None:
        super().__init__(problem, goal, max_unknowns)
        self._options = solver_parameters
        self._shown = is_shown(problem.mesh.comm, progress)
        self._allowed = goal.tolerance / self.safety
        self._seen = problem.stamp()
        self._first = Degrees(problem, problem.mesh, max(FIRST_DEGREE, problem.degree))
        self._restart()

    def _restart(self) -> None:
        self._degrees = self._first
        self._rate = _USUAL_RATE
        self._survey: Survey | None = None
        self._pair: Pair | None = None
        self._made_for: list[Instance] = []

    def _surveyed(self, degrees: Degrees, designs: list[Instance], below: Survey | None) -> Survey:
        tolerance = SHARE_OF_A_PROBE * min(self._goal.tolerance, _LOOSEST_FOR_PROBES)
        return Survey(degrees, designs, self._goal.output, tolerance, below, self._options)

    def _needed(self, error: float, allowed: float) -> float:
        """Guess the unknowns that bring an error of the present mesh down."""
        return self._degrees.size * min(error / allowed, _LARGEST_EXCESS) ** (1 / self._rate)

    def _finer(self, survey: Survey, designs: list[Instance], error: float) -> Degrees | None:
        wanted = _OVERSHOOT * self._needed(error, _AIM * self._allowed) / self._degrees.size
        growth = float(np.clip(wanted, _LEAST_GROWTH, _MOST_GROWTH))
        return next_degrees(self._problem, survey, designs, growth, self._cap)

    def _within_reach(self, error: float) -> bool:
        return self._needed(error, self._allowed) <= _FAR_OUT_OF_REACH * self._cap

    def _step_up(self, survey: Survey, finer: Degrees, probes: list[Instance]) -> Survey:
        """Move to a finer space, and measure how fast the error has fallen."""
        gap = max(own.error for own in survey.errors if own.design in probes) / survey.factor
        survey = self._surveyed(finer, probes, survey)
        gained = gap * survey.factor / survey.error if 0 < survey.error < math.inf else 1.0
        rate = math.log(max(gained, 1.0)) / math.log(finer.size / self._degrees.size)
        self._rate = max((self._rate + min(rate, _FASTEST_RATE)) / 2, _USUAL_RATE / 2)
        self._degrees = finer
        self._made_for += probes
        return survey

    def _adapt(self, candidates: list[Instance], must_grow: bool) -> None:
        """Refine until the hardest of some designs are well within the tolerance."""
        with tqdm(disable=not self._shown, bar_format="Adapting the mesh: {desc} [{elapsed}]", leave=False) as bar:
            survey = self._surveyed(self._degrees, spread_out(self._problem, candidates, _SCREENED), self._survey)
            probes = _hardest(survey)
            for step in range(_MOST_STEPS):
                status = f"{self._degrees.size:,} unknowns, error {survey.error:.1e}"
                bar.set_description_str(status)
                note("Adapting the mesh: %s, degree %d.", status, self._degrees.degree)
                hopeful = [own for own in survey.errors if own.design in probes and own.error < math.inf]
                if step >= _STEPS_TO_KNOW_THE_RATE:
                    hopeful = [own for own in hopeful if self._within_reach(own.error)]
                worst = max((own.error for own in hopeful), default=0.0)
                has_grown_enough = step > 0 or not must_grow
                if not hopeful or (worst <= _AIM * self._allowed and has_grown_enough):
                    break
                if (finer := self._finer(survey, [own.design for own in hopeful], worst)) is None:
                    break
                survey = self._step_up(survey, finer, probes)
        self._survey = survey
        if self._pair is None or self._pair.degrees is not self._degrees:
            tolerance = _SHARE_OF_LEARNING * min(self._goal.tolerance, _LOOSEST_FOR_LEARNING)
            goal = self._goal._replace(tolerance=tolerance)
            self._pair = Pair(self._degrees, survey.trust, goal, solver_parameters=self._options)
        self._pair.trust = survey.trust

    def _follow_changes(self, ensemble: fd.Ensemble | None) -> None:
        self._problem.follow_changes()
        if anywhere(self._problem.mesh.comm, (now := self._problem.stamp()) != self._seen):
            self._seen = now
            self._survey = None  # the mesh stays, but what was measured on it does not
        if ensemble is not None:
            mine = self._degrees.size, self._made_for, self._survey and self._survey.trust
            if anywhere(ensemble.global_comm, ensemble.ensemble_comm.bcast(mine) != mine):
                self._restart()

    def _answered(
        self, designs: dict[int, Instance], ensemble: fd.Ensemble | None
    ) -> Generator[tuple[int, Verdict | Exception], None, dict[int, Verdict]]:
        """Yield by position what the present mesh settles, and return its misses."""
        positions = list(designs)
        missed = {}
        for number, outcome in cast(Pair, self._pair).study(list(designs.values()), ensemble):
            if isinstance(outcome, Exception):
                yield positions[number], outcome
                continue
            verdict = Verdict(outcome, self._estimate(outcome), outcome.errors.data_limit)
            if self.accepts(verdict.estimate):
                yield positions[number], verdict
            else:
                cause = f"It would take about {self._needed(verdict.estimate, self._allowed):.0e} unknowns."
                missed[positions[number]] = verdict._replace(cause=cause)
        return missed

    def _hopeful(self, missed: dict[int, Verdict]) -> list[int]:
        """Return the positions of the misses that a finer mesh may mend, the worst first."""
        # After a success, the rate says nothing of a design whose error lies elsewhere.
        has_succeeded = self._survey is not None and self._survey.error <= self._allowed
        finite = {position: own.estimate for position, own in missed.items() if own.estimate < math.inf}
        hopeful = [position for position, estimate in finite.items() if has_succeeded or self._within_reach(estimate)]
        return sorted(hopeful, key=lambda position: -finite[position])

    def _crowded_out(self, pending: dict[int, Instance], hopeful: list[int]) -> dict[int, Instance]:
        """Return the hopeful designs whose unknowns other designs may have used up."""
        if all(design in pending.values() for design in self._made_for):
            return {}
        others = {position: design for position, design in pending.items() if position in hopeful}
        return {position: own for position, own in others.items() if len(others) == 1 or own not in self._made_for}

    def solve_present(self) -> Verdict:
        (verdict,) = in_order(self.study([current(self._problem.parameters)]))
        return verdict

    def study(
        self, instances: list[Instance], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Verdict | Exception]]:
        self._follow_changes(ensemble)
        if instances and self._survey is None:
            self._adapt(instances, must_grow=False)
        pending = dict(enumerate(instances))
        may_restart = True
        while pending:
            missed = yield from self._answered(pending, ensemble)
            pending = {position: pending[position] for position in missed}
            hopeful = self._hopeful(missed)
            degrees = self._degrees
            if hopeful and GROWTH_WORTH_A_STEP * degrees.size < ROOM_FOR_CONFORMITY * self._cap:
                self._adapt([pending[position] for position in hopeful[:_PROBES]], must_grow=True)
            if self._degrees is not degrees:
                continue
            pending = self._crowded_out(pending, hopeful) if may_restart else {}
            may_restart = False
            yield from ((position, verdict) for position, verdict in missed.items() if position not in pending)
            if pending:
                note("The mesh of earlier designs does not suit %d others, so they get their own.", len(pending))
                self._restart()
                self._adapt(list(pending.values()), must_grow=False)
