"""The transient analysis: R(u, u′; μ, t) = 0, with a state at each time of a grid. All collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, cast

import firedrake as fd
import numpy as np
import ufl

from ..core.choices import note
from ..core.internals import unknowns_of
from ..enrichment.trial import Method, State
from ..estimates.hierarchical import ENERGY, Comparison, Saturation
from ..fem.defect import Defect
from ..fem.linear import SLIDES
from ..fem.model import Model
from ..fem.nullspace import null_space_of
from ..fem.options import Options
from ..fem.results import Approximation, Result
from ..fem.states import PEAK, Goal, Label, States, relative_to_peak
from ..fem.trial_solves import rms_by_field
from ..mesh.quadrature import FOR_STEPS
from ..prior.graph import Node, apply, leaf
from ..prior.separation import Factors
from ..problem.parameters import TIME, Design, assigned
from ..problem.problem import Problem
from ..problem.time_span import has_lag, irksome
from ..reduced.memory import Memory
from ..reduced.model import ReducedModel
from .analysis import Analysis
from .defect_in_time import corrected
from .gradient import gradient
from .grid import HALVING_SAFETY, Grid, given_times, reference_tableau, schedule_of, tableau_of, usual_grid
from .histories import history_of
from .steady import Steady
from .stepper import Abscissae, Stepper
from .transient_basis import TransientReducedModel

_FIRST_STEPS = 16
_MOST_STEPS = 2**14
_SHARE_OF_TIME = 0.1  # of the tolerance, of which the estimate's safety factors leave under a third
_EARLIEST = 0.15  # of the span: a solution that starts from rest shows no scale before
_INSTANT = 1 / 200  # of the span: the clocks of a network run evenly for so long, and then logarithmically
_MOST_CLOCKS = 4


def _clock(share: Node) -> Node:
    """Map the share of the span that has passed since an event to [-1, 1]. Diffusion is smooth in its logarithm."""
    passed = apply("where", apply("lt", 0, share), share, 0)
    return apply("log", 1 + passed * (1 / _INSTANT)) * (2 / math.log(1 + 1 / _INSTANT)) - 1


def _positions(grid: Grid, count: int, generator: np.random.Generator) -> np.ndarray:
    """Return some of a grid's times and its end. Half lie evenly, and half evenly on the clock since the last event."""
    times = grid.times[1:-1]
    if not len(times):
        return np.array([len(grid)])
    events = np.append(grid.times[0], grid.switches)
    since = times - events[np.searchsorted(events, times) - 1]
    evenly = grid.sizes[:-1]
    on_the_clock = evenly / (since + _INSTANT * grid.length)
    chances = evenly / evenly.sum() + on_the_clock / on_the_clock.sum()
    chosen = generator.choice(len(times), min(count, len(times)), replace=False, p=chances / 2)
    return np.append(1 + chosen, len(grid))


def _distance(coarse: Result, fine: Result, goal: Goal) -> float:
    """Return how far two trajectories of one model are apart, in what a goal is for."""
    if (name := goal.output) is not None:
        peak = math.hypot(*fine.rows(name, PEAK))
        rows = ((coarse.rows(name, label), fine.rows(name, label)) for label in (None, PEAK))
        return max(relative_to_peak(math.dist(own, finer), math.hypot(*finer), peak) for own, finer in rows)
    space = coarse.model.problem.space
    own, finer = (unknowns_of(Approximation(result).interpolate(space)) for result in (coarse, fine))
    peaks = np.max([rms_by_field(space, row) for row in coarse.states.rows], axis=0)
    return max(map(relative_to_peak, rms_by_field(space, own - finer), rms_by_field(space, finer), peaks))


class Transient(Analysis):
    """Solves by Irksome. Gradients are checked differences of whole trajectories."""

    readings: ClassVar[dict[str, Label]] = {"": None, " peak": PEAK}
    rough_steps = 32
    _halvings = 0

    def check(self, problem: Problem, method: Method, options: Options) -> None:
        given_times(problem, options.steps)
        if not all(hasattr(tableau_of(options), name) for name in ("A", "b", "c", "order")):
            raise TypeError(
                f"tableau must be one of Irksome's Butcher tableaux, as RadauIIA(2), not {options.tableau!r}."
            )
        if method.rescale or method.interpolated or method.free_boundary:
            raise ValueError('rescale, evaluation="interpolation" and boundary="free" are for steady problems alone.')
        is_singular = null_space_of(problem) is not None
        if options.nullspace is not None and not is_singular:
            raise ValueError("This problem in time takes no nullspace, since its initial state fixes the constants.")
        if options.nullspace is None and is_singular:
            raise ValueError(SLIDES.format("a field"))

    def signature(self, problem: Problem, options: Options) -> tuple:
        times = given_times(problem, options.steps)
        return None if times is None else times.tolist(), np.round(tableau_of(options).A, 9).tolist()

    def quadrature_degree(self, problem: Problem) -> int:
        """Trial solves would each be a whole trajectory, so the rule is a generous one."""
        return FOR_STEPS.highest(problem.mesh, problem.degree)

    def on_mesh(self, model: Model, labels: Grid | None) -> States:
        if labels is None and self.goal is not None:
            return self._within(model, self.goal)
        return model.cached("stepper", lambda: Stepper(model)).trajectory(labels or usual_grid(model))

    def _within(self, model: Model, goal: Goal) -> States:
        """Halve all steps until their error is a small share of a goal. The user's own are only measured."""
        schedule = schedule_of(model)
        are_given = model.options.steps is not None
        coarse = Result(model, model.solve(usual_grid(model) if are_given else schedule.own(_FIRST_STEPS)))
        tolerance = goal.tolerance if are_given else max(goal.tolerance, self.error_of_the_space)
        halvings = 0 if are_given or tolerance == math.inf else self._halvings
        self._halvings = 0
        previous = math.inf
        while True:
            grid = coarse.states.labels
            for _ in range(min(halvings, int(np.log2(_MOST_STEPS / len(grid))))):
                grid = grid.halved()
                self._halvings += 1
            coarse = coarse if grid is coarse.states.labels else Result(model, model.solve(grid))
            distance = _distance(coarse, Result(model, model.solve(schedule.finer(grid))), goal)
            error_ratio = distance / tolerance
            self.error_of_choices = 0.0 if are_given else distance
            self.shortfall = ""
            if error_ratio > 0.4:
                self.shortfall = (
                    "The steps in time are too long for it. Leave steps out, or give more, or a higher tableau."
                )
            has_stalled = len(grid) > 256 and 1.3 * error_ratio > previous  # at rounding
            if are_given or error_ratio <= _SHARE_OF_TIME or 2 * len(grid) > _MOST_STEPS or has_stalled:
                return coarse.states
            previous = error_ratio
            halvings = int(np.clip(np.round(np.log2(error_ratio / _SHARE_OF_TIME) / coarse.states.order), 1, 3))
            note("The tolerance needs more than %d steps.", len(grid))

    def on_basis(self, model: Model, goal: Goal, memory: Memory | None) -> ReducedModel:
        return TransientReducedModel(model, goal, memory)

    def obstacle_to_learning(self, problem: Problem, options: Options) -> str | None:
        if not Abscissae(tableau_of(options)).solves_stages:
            return "an explicit stage"
        if problem.span.stored is not None:
            return "a quantity under Dt that is not linear or varies in time"
        return "a lagged term" if has_lag(problem.written) else None

    def rough_solution(self, model: Model, values: np.ndarray) -> State:
        span = model.problem.span
        *design, time = values.tolist()
        options = replace(model.options, tableau=irksome().BackwardEuler())
        rough = model.cached("rough", lambda: Model(model.problem, model.method, options, self))
        with assigned(mu := model.problem.parameters, dict(zip(mu, design))):
            return rough.solve(Grid(np.linspace(span.start, time + _EARLIEST * (span.end - time), 9))).state()

    def rough_solver(self, model: Model, tolerance: float) -> Callable[[Any, np.ndarray], Result]:
        reduced = self.on_basis(model, Goal(min(1e3 * tolerance, 0.1)), None)  # whose solves are 1,000 times as good
        return lambda grid, _: Result(model, cast(Any, reduced).solve(replace(grid, is_open=False)))

    def output(self, result: Result, name: str, label: Label) -> np.ndarray:
        history = history_of(result, name)
        return history.peaks() if label == PEAK else history.at(result.states.labels.time_of(label))

    def gradient(self, result: Result, name: str, label: Label) -> np.ndarray:
        model = result.model
        mu = model.problem.parameters
        schedule = schedule_of(model)
        grid = replace(result.states.labels, is_open=False)
        if schedule.signals.switches_move:  # fixed steps would see that only when a switch passes a stage
            grid = Grid(grid.times).stopping_at(schedule.switches())

        def solved(design: Design) -> np.ndarray:
            key = "nearby", label, *design.values()
            if key not in result.memo:  # with every output, since a sweep will ask for them all
                with assigned(mu, design):
                    nearby = Result(
                        model, result.source.solve(grid.moved(schedule.switches()) if len(grid.switches) else grid)
                    )
                result.memo[key] = {own: nearby.rows(own, label) for own in model.problem.outputs}
            return result.memo[key][name]

        problem = model.problem.instant
        with assigned(problem.parameters, result.state().parameters):
            movers = model.defect(inlined=True).movers(result.state()) | model.missed_boundary_data.movers()
        if model.options.steps is not None and model.method.prior is None:  # the start is interpolated
            start = ufl.inner(problem.span.initial, fd.TestFunction(problem.space)) * fd.dx(problem.mesh)
            movers |= Defect(problem, model.trial, start, problem.degree, with_loads=True).movers(result.state())
        movers -= {len(mu)}
        peak = float(abs(result.rows(name, PEAK)).max())
        return gradient(mu, name, result.rows(name, label), None, solved, movers, (), result.source.noise, peak)

    def reference_options(self, options: Options) -> Options:
        return replace(super().reference_options(options), steps=None, tableau=reference_tableau(options))

    def refined(self, result: Result, reference: Any) -> Comparison:
        """The reference has half the steps' size, and further steps wherever the start or the data need them."""
        states = reference.solve(schedule_of(result.model).finer(result.states.labels))
        finer = corrected(Result(getattr(reference, "model", reference), states))
        return Comparison(finer, Saturation(HALVING_SAFETY, {None: 1.0, ENERGY: 1.0}), result.model.data_limit)

    def examples(self, solved: Sequence[States], count: int, seed: int = 0) -> list[tuple[Design, np.ndarray]]:
        generator = np.random.default_rng(seed)
        return [
            (states.mu | {TIME: float(states.labels.times[position])}, states.rows[position])
            for states in solved
            for position in _positions(states.labels, count // len(solved), generator)
        ]

    def network_inputs(self, model: Model) -> list[Node]:
        """In place of the time, there is a clock since the start and one since each switch."""
        span = model.problem.span
        *parameters, _ = super().network_inputs(model)
        levels = schedule_of(model).signals.levels
        rows = np.tile(model.problem.domain().middle, (257, 1))
        rows[:, -1] = np.linspace(span.start, span.end, len(rows))
        clocks = [_clock((leaf("mu", len(parameters)) - span.start) * (1 / span.length))]
        for level, values in zip(levels, Factors(levels)(rows).T):
            changes = np.diff(np.sign(values))
            clocks += [_clock(level * float(sign / np.ptp(values))) for sign in (1, -1) if (sign * changes > 0).any()]
        return parameters + clocks[: 1 + _MOST_CLOCKS]

    def times(self, result: Result) -> np.ndarray:
        return result.states.labels.shown.copy()


def analysis_of(problem: Problem, goal: Goal | None = None) -> Analysis:
    """Return that of a problem's kind."""
    return (Steady if problem.time is None else Transient)(goal)
