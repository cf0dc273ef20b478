"""Adapts the mesh of a solid on a few designs, and learns all others on it. All collective."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from tqdm import tqdm

from ..discrete.defect import Defect
from ..discrete.linear import floats
from ..discrete.trial import Method, Trial
from ..geometry.refinement import can_refine_locally, equidistributed
from ..geometry.spaces import lagrange_space
from ..problem import mesh_terms
from ..problem.parameters import bounds
from ..problem.problem import Problem
from ..reduced.goal import Goal
from ..reduced.memory import Instance
from ..support.parallel import anywhere, is_shown
from .blind_spots import BlindSpots
from .learning import can_learn
from .pair import Pair
from .solution import Solution
from .survey import Degrees, Survey

logger = logging.getLogger(__name__)

SAFETY = 1.5
"""A design is accepted once this many times its estimate is within the tolerance."""

FIRST_DEGREE = 3
_HIGHEST_DEGREE = 4
_SMOOTH = 0.03  # the saturation under which a higher degree pays
_SHARE_OF_LEARNING = 1 / 16
_SHARE_OF_A_PROBE = 1 / 30  # of the tolerance
_AIM = 0.9  # of what is accepted, so that designs a little harder than the probes pass too
_SCREENED = 10
_PROBES = 3
_GROWTH_WORTH_A_STEP = 1.1
_LEAST_GROWTH = 1.25
_MOST_GROWTH = 2.0
_ROOM_FOR_CONFORMITY = 0.95
_USUAL_RATE = 1.0  # the error falls as this power of the unknowns
_FAR_OUT_OF_REACH = 4  # times the cap; a rate is a rough guess
_STEPS_TO_KNOW_THE_RATE = 3
_MOST_STEPS = 40


def can_climb(problem: Problem, tolerance: float, max_unknowns: float) -> bool:
    """Say whether a problem is one of a solid whose error two learned degrees can show."""
    mesh = problem.mesh
    if mesh.topological_dimension < 3 or not can_refine_locally(mesh) or not can_learn(problem, None):
        return False
    if floats(problem) or lagrange_space(mesh, FIRST_DEGREE, problem.space.value_shape).dim() > max_unknowns:
        return False
    if mesh_terms.sizes(problem.jacobian):
        logger.info("Each design is estimated by a solve of its own, since the equation has a cell size in it.")
        return False
    defect = Defect(problem, Trial.of(problem, Method()), problem.residual, 2 * FIRST_DEGREE + 2)
    designs = problem.parameters.sample(2)
    if defect.moves("jump") or defect.has(designs[0], "jump"):
        logger.info("Each design is estimated by a solve of its own, since a conditional may jump inside cells.")
        return False
    scan = BlindSpots(problem, None, 2 * FIRST_DEGREE)
    if any(scan(design, "L2", 0.0, lambda: problem.unknown).size > _SHARE_OF_A_PROBE * tolerance for design in designs):
        logger.info("Each design is estimated by a solve of its own, since the data have features between the points.")
        return False
    return True


def spread_out(problem: Problem, instances: list[Instance], count: int) -> list[Instance]:
    """Return some designs that lie far from each other and from the middle, by farthest-point sampling."""
    low, high = np.reshape(list(bounds(problem.parameters).values()), (-1, 2)).T
    places = (np.reshape([list(own.values()) for own in instances], (len(instances), len(low))) - low) / (high - low)
    distances = np.linalg.norm(places - places.mean(0), axis=1) + 1e-9
    chosen = list[int]()
    while len(chosen) < count and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return [instances[position] for position in chosen]


def hardest(survey: Survey) -> list[Instance]:
    """Return the few designs of a survey that are worth adapting to."""
    return [design for design, _ in sorted(survey.errors, key=lambda pair: -pair[1])[:_PROBES]]


def next_degrees(
    problem: Problem, survey: Survey, designs: list[Instance], growth: float, most_unknowns: float
) -> Degrees | None:
    """Return a higher degree, or `growth` times the cells where some probed designs need them. None passes the cap."""
    mesh = survey.degrees.mesh
    degree = survey.degrees.degree
    size = survey.degrees.high.space.dim()
    if survey.saturation < _SMOOTH and degree < _HIGHEST_DEGREE and size * (1 + 1 / degree) ** 3 <= most_unknowns:
        return Degrees(problem, mesh, degree + 1)
    growth = min(growth, _ROOM_FOR_CONFORMITY * most_unknowns / size)
    errors = survey.by_cell(designs)
    while growth > _GROWTH_WORTH_A_STEP:
        finer = Degrees(problem, equidistributed(mesh, errors, growth), degree)
        if finer.high.space.dim() <= most_unknowns:
            return finer if finer.high.space.dim() > size else None
        growth = (1 + growth) / 2
    return None


class Miss(NamedTuple):
    """A solution that does not meet the tolerance, with about how many unknowns would."""

    solution: Solution
    estimate: float
    needed: float


class Ladder:
    """The meshes of a problem for a `goal`, of at most `max_unknowns`. `estimate` gives a solution's error in that."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        max_unknowns: int,
        estimate: Callable[[Solution], float],
        solver_parameters: dict[str, Any] | None,
        progress: bool | None,
    ) -> None:
        self._problem = problem
        self._goal = goal
        self._cap = max_unknowns
        self._estimate = estimate
        self._options = solver_parameters
        self._shown = is_shown(problem.mesh.comm, progress)
        self._allowed = goal.tolerance / SAFETY
        self._seen = problem.snapshot()
        self.first = Degrees(problem, problem.mesh, max(FIRST_DEGREE, problem.degree))
        self._restart()

    def _restart(self) -> None:
        self._degrees = self.first
        self._rate = _USUAL_RATE
        self._survey: Survey | None = None
        self._pair: Pair | None = None
        self._made_for: list[Instance] = []

    def _surveyed(self, degrees: Degrees, designs: list[Instance], below: Survey | None) -> Survey:
        tolerance = _SHARE_OF_A_PROBE * min(self._goal.tolerance, 0.01)
        return Survey(degrees, designs, self._goal.output, tolerance, below, self._options)

    def _needed(self, error: float, allowed: float) -> float:
        """Guess the unknowns that bring an error of the present mesh down."""
        return self._degrees.high.space.dim() * min(error / allowed, 1e30) ** (1 / self._rate)

    def _finer(self, survey: Survey, designs: list[Instance], error: float) -> Degrees | None:
        wanted = 1.1 * self._needed(error, _AIM * self._allowed) / self._degrees.high.space.dim()
        growth = float(np.clip(wanted, _LEAST_GROWTH, _MOST_GROWTH))
        return next_degrees(self._problem, survey, designs, growth, self._cap)

    def _within_reach(self, error: float) -> bool:
        return self._needed(error, self._allowed) <= _FAR_OUT_OF_REACH * self._cap

    def _adapt(self, candidates: list[Instance], must_grow: bool) -> None:
        """Refine until the hardest of some designs are well within the tolerance."""
        with tqdm(disable=not self._shown, bar_format="Adapting the mesh: {desc} [{elapsed}]", leave=False) as bar:
            survey = self._surveyed(self._degrees, spread_out(self._problem, candidates, _SCREENED), self._survey)
            probes = hardest(survey)
            for step in range(_MOST_STEPS):
                size = self._degrees.high.space.dim()
                bar.set_description_str(status := f"{size:,} unknowns, error {survey.error:.1e}")
                logger.info("Adapting the mesh: %s, degree %d.", status, self._degrees.degree)
                errors = [(design, error) for design, error in survey.errors if design in probes and error < math.inf]
                if step >= _STEPS_TO_KNOW_THE_RATE:
                    errors = [(design, error) for design, error in errors if self._within_reach(error)]
                worst = max((error for _, error in errors), default=0.0)
                if not errors or (worst <= _AIM * self._allowed and (step or not must_grow)):
                    break
                if (finer := self._finer(survey, [design for design, _ in errors], worst)) is None:
                    break
                before = max(error for design, error in survey.errors if design in probes) / survey.factor
                survey = self._surveyed(finer, probes, survey)
                gained = before * survey.factor / survey.error if 0 < survey.error < math.inf else 1.0
                measured = math.log(max(gained, 1.0)) / math.log(finer.high.space.dim() / size)
                self._degrees = finer
                self._rate = max((self._rate + min(measured, 4)) / 2, _USUAL_RATE / 2)
                self._made_for += probes
        self._survey = survey
        if self._pair is None or self._pair.degrees is not self._degrees:
            goal = self._goal._replace(tolerance=_SHARE_OF_LEARNING * min(self._goal.tolerance, 0.1))
            self._pair = Pair(self._degrees, survey.trust, goal, solver_parameters=self._options)
        self._pair.trust = survey.trust

    def _follow_changes(self, ensemble: fd.Ensemble | None) -> None:
        self._problem.follow_changes()
        if anywhere(self._problem.mesh.comm, (now := self._problem.snapshot()) != self._seen):
            self._seen = now
            self._survey = None  # the mesh stays, but what was measured on it does not
        if ensemble is not None:
            mine = self._degrees.high.space.dim(), self._made_for, self._survey and self._survey.trust
            if anywhere(ensemble.global_comm, ensemble.ensemble_comm.bcast(mine) != mine):
                self._restart()

    def study(
        self, instances: list[Instance], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Solution | Miss | Exception]]:
        """Yield each design's position with its result. All members of an `ensemble` adapt alike, and get all."""
        self._follow_changes(ensemble)
        pending = dict(enumerate(instances))
        may_restart = True
        if instances and self._survey is None:
            self._adapt(instances, must_grow=False)
        while pending:
            assert self._pair is not None
            positions = list(pending)
            missed = dict[int, Miss]()
            for number, outcome in self._pair.study(list(pending.values()), ensemble):
                if isinstance(outcome, Solution) and not (estimate := self._estimate(outcome)) <= self._allowed:
                    missed[positions[number]] = Miss(outcome, estimate, self._needed(estimate, self._allowed))
                else:
                    yield positions[number], outcome
            pending = {position: pending[position] for position in missed}
            degrees = self._degrees
            by_error = sorted((i for i in missed if missed[i].estimate < math.inf), key=lambda i: -missed[i].estimate)
            # After a success, the rate says nothing of a design whose error lies elsewhere.
            has_succeeded = self._survey is not None and self._survey.error <= self._allowed
            hopeful = [pending[i] for i in by_error if has_succeeded or self._within_reach(missed[i].estimate)]
            if hopeful and _GROWTH_WORTH_A_STEP * degrees.high.space.dim() < _ROOM_FOR_CONFORMITY * self._cap:
                self._adapt(hopeful[:_PROBES], must_grow=True)
            if self._degrees is not degrees:
                continue
            # Other designs may have used the unknowns up.
            others = {i: own for i, own in pending.items() if own in hopeful}
            if not may_restart or all(design in pending.values() for design in self._made_for):
                others = {}
            others = {i: own for i, own in others.items() if len(others) == 1 or own not in self._made_for}
            yield from ((position, miss) for position, miss in missed.items() if position not in others)
            pending = others
            may_restart = False
            if pending:
                logger.info("The mesh of earlier designs does not suit %d others, so they get their own.", len(pending))
                self._restart()
                self._adapt(list(pending.values()), must_grow=False)
