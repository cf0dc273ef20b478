"""The route that raises the degree and then refines, until each design's own estimate is content. All collective."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..geometry.refinement import can_refine_locally, refine
from ..geometry.spaces import broken_space
from ..problem.parameters import Instance, assigned, current
from ..reduced.goal import Goal
from ..solutions.reference import SHRINK
from ..solutions.solution import Solution
from ..support.choices import note
from ..support.numerics import slices
from ..support.parallel import FAILURES, agreed, anywhere, whole
from ..support.watch import DataStamp
from .base import Solver
from .route import Route, Verdict
from .sweeps import check_same, check_same_prior, in_order, shared_out

_MOST_STAGES = 24
_HIGHEST_DEGREE = {1: 4, 2: 4, 3: 3}  # the estimate's is two higher, whose kernels are then still quick to compile
_LEAST_SHRINK = 1e-7  # smaller cells would make a penalty cost digits
_DESIGNS_AT_ONCE = 256
_MOSTLY = 0.8  # if this share of a batch needs the next stage, later designs start there
_EASY = 30  # a design so far within the tolerance lets the next one start a stage lower
# Dörfler's marking leaves this share of the squared error, over the squared excess and within some bounds.
_UNMARKED = 0.3
_UNMARKED_RANGE = 0.01, 0.1
# A cell is singular if it has this many times the share of the ninth decile, and this part of the largest one.
_ABOVE_THE_REST = 100
_NEAR_THE_LARGEST = 1 / 30
_GAIN_OF_A_HALVING = 2.5  # at a re-entrant corner
_MOST_HALVINGS = 3


@dataclass(eq=False)
class _Stage:
    """A solver, and the `steps` that led to its space: None for a uniform one, or the bytes of this rank's marks.

    `made_for` is the design, with its data, whose errors gave the last marks.
    """

    solver: Solver
    steps: tuple[bytes | None, ...]
    made_for: tuple[dict[str, float], DataStamp] | None = None
    children: list["_Stage"] = field(default_factory=list)


class _Best(NamedTuple):
    stage: _Stage
    solution: Solution
    estimate: float


def _dorfler_marks(solution: Solution, excess: float) -> np.ndarray:
    """Return how often to halve each cell, for an error that is too large by the factor `excess` (Dörfler, 1996)."""
    mesh = solution.space.mesh().unique()
    volumes = fd.assemble(fd.TestFunction(broken_space(mesh, 0)) * fd.dx).dat.data_ro
    # The error of the values spreads from a corner over the part, while that of the gradient stays where it arises.
    # The first follows the second by a factor of h where the solution is smooth, and of about its root at a corner.
    shares = solution.errors.by_cell("H10") * volumes ** (1 / mesh.topological_dimension)
    ordered = np.sort(whole(mesh.comm, shares))
    left = ordered.sum() * np.clip(_UNMARKED / excess**2, *_UNMARKED_RANGE)
    unmarked = (np.cumsum(ordered) <= left).sum()
    is_marked = shares >= ordered[min(unmarked, len(ordered) - 1)]
    # A few cells far above the rest hold a singularity, whose error falls slowly.
    ninth_decile = ordered[9 * len(ordered) // 10]
    is_singular = shares > max(_ABOVE_THE_REST * ninth_decile, _NEAR_THE_LARGEST * ordered[-1])
    halvings = np.clip(np.ceil(np.log(excess) / np.log(_GAIN_OF_A_HALVING)), 1, _MOST_HALVINGS)
    return np.where(is_singular, halvings, is_marked).astype(np.int8)


class SpaceRoute(Route):
    """Stages that start from the solver `first`, and that all designs share. They use batches if they are `batched`."""

    safety = 2.5

    def __init__(self, first: Solver, goal: Goal, max_unknowns: int, batched: bool) -> None:
        super().__init__(first.problem, goal, max_unknowns)
        self._first = first
        self._batched = batched
        self._path = [_Stage(first, ())]
        self._start = 0

    def _finer(self, stage: _Stage, marks: np.ndarray | None) -> _Stage | None:
        """Return the stage after another, unless it would pass the cap."""
        step = None if marks is None else marks.tobytes()
        last = stage.solver.problem
        mesh = last.mesh
        for child in stage.children:
            if not anywhere(mesh.comm, child.steps[-1] != step):
                return child
        degree = last.degree
        dimension = mesh.topological_dimension
        if degree < _HIGHEST_DEGREE[dimension]:
            degree += 1
        elif len(stage.steps) >= _MOST_STAGES:
            return None
        elif marks is None and last.space.dim() * 2 ** (dimension - 1) > self._cap:
            return None
        else:
            mesh = refine(mesh, marks)
        shrink = max(SHRINK ** (len(stage.steps) + 1), _LEAST_SHRINK)
        problem = self._problem.restated(mesh, degree, shrink)
        if problem.space.dim() > self._cap:
            return None
        note("The tolerance needs a finer space: degree %d, with %d unknowns.", degree, problem.space.dim())
        first = self._first
        solver = Solver(problem, first.method, first.options, self._batched, first.estimates_down_to, derived=True)
        solver.step_choice = first.step_choice
        stage.children.append(_Stage(solver, (*stage.steps, step)))
        return stage.children[-1]

    @property
    def _steps_fall_short(self) -> bool:
        """Whether the last run's error in time alone misses the tolerance, which no finer space would mend."""
        choice = self._first.step_choice
        return choice is not None and self.safety * choice.excess > 1

    def _grow(self, path: list[_Stage], solution: Solution, estimate: float) -> bool:
        """Add a stage after a path's last, which gave `solution`, unless it would pass the cap."""
        if estimate == math.inf or self._steps_fall_short:
            return False
        last = path[-1].solver.problem
        is_local = can_refine_locally(last.mesh) and last.degree >= _HIGHEST_DEGREE[last.mesh.topological_dimension]
        with assigned(self._problem.parameters, solution.parameters):
            marks = _dorfler_marks(solution, self.safety * estimate / self._goal.tolerance) if is_local else None
            if stage := self._finer(path[-1], marks):
                stage.made_for = (solution.parameters, self._problem.stamp()) if is_local else None
                path.append(stage)
        return stage is not None

    def _in_batches(self, stage: _Stage, instances: list[Instance], coming: int) -> list[Solution | None]:
        return stage.solver.solve_in_batches(instances, coming) if self._batched else [None] * len(instances)

    def _at_once(self, instances: list[Instance], coming: int) -> dict[int, _Best]:
        """Return by position what batches find within the tolerance, for the next of `coming` new designs."""
        accepted: dict[int, _Best] = {}
        pending = list(range(len(instances)))
        for number in itertools.count(self._start):
            stage = self._path[number]
            designs = [instances[position] for position in pending]
            solutions = self._in_batches(stage, designs, coming * len(pending) // len(instances))
            missed: dict[int, _Best] = {}
            for position, solution in zip(pending, solutions):
                if solution is not None:
                    best = _Best(stage, solution, self._estimate(solution))
                    (accepted if self.accepts(best.estimate) else missed)[position] = best
            if not missed:
                break
            worst = max(reversed(missed.values()), key=lambda own: own.estimate)
            if stage is self._path[-1] and not self._grow(self._path, worst.solution, worst.estimate):
                break
            if number == self._start and len(missed) > _MOSTLY * len(instances):
                self._start += 1
            pending = list(missed)
        return accepted

    def _climb(self, path: list[_Stage], start: int) -> _Best:
        """Return the first stage from `start` on that meets the tolerance, or else the best, with its results."""
        tried = []
        for number in itertools.count(start):
            stage = path[number]
            (solution,) = self._in_batches(stage, [current(self._problem.parameters)], 1)
            solution = solution or stage.solver.solve_present()
            estimate = self._problem.mesh.comm.bcast(self._estimate(solution))
            tried.append(_Best(stage, solution, estimate))
            if self.accepts(estimate) or estimate == math.inf:
                return tried[-1]
            if stage is path[-1] and not self._grow(path, solution, estimate):
                break
        return min(tried, key=lambda own: own.estimate)

    def _search(self) -> _Best:
        """Climb the stages that all designs share. One that fails there gets the stages that it would have alone."""
        found = self._climb(self._path, self._start)
        if self.accepts(found.estimate):
            # So that one hard design does not slow a whole sweep.
            was_easy = self.accepts(_EASY * found.estimate)
            self._start = max(0, self._path.index(found.stage) - was_easy)
            return found
        instance = current(self._problem.parameters)
        design = instance, self._problem.stamp()

        def suits(stage: _Stage) -> bool:
            return not anywhere(self._problem.mesh.comm, stage.made_for not in (None, design))

        own = list(itertools.takewhile(suits, self._path))
        if len(own) == len(self._path) and not self._start:
            return found
        note("The meshes of earlier designs do not suit %s, so it gets its own.", instance)
        fork = own[-1]
        kept = list(fork.children)
        again = self._climb(own, 0)
        fork.children = kept  # so that those meshes go with the solution
        return min(again, found, key=lambda best: best.estimate)

    def _verdict(self, best: _Best) -> Verdict:
        errors = best.solution.errors
        cause = "" if self.accepts(best.estimate) else errors.cause_of_slowness()
        if self._steps_fall_short and not self.accepts(best.estimate):
            cause = "The steps in time are too long for it. Leave steps out, or give more, or a higher tableau."
        return Verdict(best.solution, best.estimate, errors.data_limit, cause)

    def solve_present(self) -> Verdict:
        return self._verdict(self._search())

    def _best(self, instances: list[Instance]) -> Iterator[tuple[int, _Best | Exception]]:
        for some in slices(len(instances), _DESIGNS_AT_ONCE):
            designs = instances[some]
            accepted = {}
            try:
                accepted = self._at_once(designs, len(designs) if some.start else len(instances))
            except FAILURES as failure:
                note("A batch failed, so its designs are solved one by one: %s", failure)
            for position, design in enumerate(designs):
                yield some.start + position, accepted.get(position) or self._alone(design)

    def _alone(self, design: Instance) -> _Best | Exception:
        try:
            with assigned(self._problem.parameters, design):
                return self._search()
        except FAILURES as failure:
            return failure

    def study(
        self, instances: list[Instance], ensemble: fd.Ensemble | None = None
    ) -> Iterator[tuple[int, Verdict | Exception]]:
        if ensemble is not None:
            yield from enumerate(self._shared_out(instances, ensemble))
            return
        for position, best in self._best(instances):
            yield position, best if isinstance(best, Exception) else self._verdict(best)

    def _shared_out(self, instances: list[Instance], ensemble: fd.Ensemble) -> Iterator[Verdict]:
        """The members send each other the steps to a stage with its state, in place of a verdict's solution."""

        def share(mine: list[Instance]) -> list[tuple]:
            messages = []
            for best in in_order(self._best(mine)):
                solution, *rest = self._verdict(best)
                messages.append((best.stage.steps, solution.state, *rest))
            return messages

        check_same_prior(ensemble, self._problem, self._first.method.prior)
        for steps, state, *rest in shared_out(ensemble, instances, share):
            yield Verdict(self._solver_after(steps, ensemble).solution_of(state), *rest)

    def _solver_after(self, steps: tuple[bytes | None, ...], ensemble: fd.Ensemble) -> Solver:
        """Return the solver on the space that another member has reached."""
        stage = self._path[0]
        with agreed(ensemble.global_comm):
            for step in steps:
                if not (finer := self._finer(stage, None if step is None else np.frombuffer(step, np.int8))):
                    raise ValueError("Each member needs the same max_unknowns.")
                stage = finer
            stage.solver.follow_changes()
        check_same(ensemble, stage.solver.problem)
        return stage.solver
