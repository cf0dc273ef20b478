"""The transient analysis on a reduced basis. All collective.

A design is stepped on the basis. The residuals of that whole trajectory give a few further directions, and it is
stepped again with those on trial. If that changes too little to matter, the answer stands. Otherwise the rounds go on
until they have solved it, as in a rational Krylov method (Druskin, Knizhnerman and Zaslavsky, 2009), and its POD joins
the basis, as in POD-greedy (Haasdonk and Ohlberger, 2008). Once such checks have shown the residual's effectivity, a
small enough residual spares most designs theirs.
"""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..core.choices import note
from ..core.internals import set_unknowns
from ..core.numerics import padded
from ..core.parallel import FAILURES, anywhere, summed
from ..enrichment.trial import Method, State
from ..estimates.hierarchical import Comparison, Gap, Hierarchical, Saturation
from ..estimates.residual import Effectivity, Indicator
from ..fem.blocks import Stability
from ..fem.components import Units, lumped_mass
from ..fem.dirichlet import Dirichlet
from ..fem.model import Model
from ..fem.results import Result
from ..fem.states import LEAST_SHARE_OF_A_VECTOR, LEAST_SHARE_OF_THE_PEAK, ErrorBound, Goal, Label, States
from ..mesh.fields import fields_of
from ..problem.parameters import TIME, Design, assigned, current
from ..reduced.basis import Basis
from ..reduced.memory import Memory
from ..reduced.model import Answer, ReducedModel
from .grid import HALVING_SAFETY, Grid, reference_tableau, schedule_of, tableau_of, usual_grid
from .histories import history_of
from .reduced_steps import LinearTimeStepper, NonlinearTimeStepper, ReducedTimeStepper, Semidiscrete, Trajectory
from .start import Start
from .step_control import StepControl, has_a_rate

_MOST_KEPT = 500  # beyond them a reduced step costs as much as one on a small mesh
_MOST_VALUES = 2**28
_PROBES = 8
_UNSEEN = 0.2  # the share of the residuals that the directions may leave out
_LEAST_REST = 1.5  # of a round's change is taken to be left, as if the next would contract by 0.6
_DROPPED = 0.1  # in tolerances: what the POD of a snapshot leaves out, so that its neighbours pass too
_ACCURACY_OF_A_STEP = 3e-3  # in tolerances, since its errors add up
_SHARE_OF_ROUNDING = 0.1  # of the tolerance, since an output may feel it more than the field does
_MOST_UNCHECKED = 16

Errors = dict[Any, np.ndarray]
"""The absolute ``[time, row]`` errors of each output, and under None the ``[time, field]`` errors in L2."""


class _Sizes:
    """The sizes of some `states` on a `basis`, and of their outputs, at each time. A field has at least its `floor`."""

    def __init__(self, model: Model, basis: Basis, states: States, floors: np.ndarray) -> None:
        self._basis = basis
        self._result = Result(model, states)
        self._names = list(model.problem.outputs)
        self.of_fields = np.maximum(basis.sizes(states.rows), floors)

    def __getitem__(self, name: str | None) -> np.ndarray:
        return self.of_fields if name is None else np.nan_to_num(abs(history_of(self._result, name).on_the_grid))

    def errors(self, *changes: np.ndarray, goal: Goal | None = None) -> Errors:
        """Return the errors that some changes of the coordinates add up to: in all outputs, or in that of a `goal`."""
        peaks = self.of_fields.max(0)
        errors: Errors = {None: sum(map(self._basis.sizes, changes)) + 1e-12 * peaks}
        in_the_field = np.linalg.norm(errors[None] / np.where(peaks > 0, peaks, 1), axis=1, keepdims=True)
        for name in self._names:
            if goal is None or name == goal.output:
                sizes = self[name]
                peaks = sizes.max(0)
                moved = np.sum([history_of(self._result, name).change(change) for change in changes], axis=0)
                # A change passes through zero in time, and an output may stay as it was by cancellation.
                at_any_time = 0.3 * moved.max(0) * sizes / np.where(peaks > 0, peaks, 1)
                errors[name] = np.maximum(moved, at_any_time) + 3e-3 * in_the_field * peaks
        return errors

    def scales(self, name: str | None) -> np.ndarray:
        """Return what the errors at each time are relative to: the peak, and at the end that one's own size."""
        sizes = self[name]
        if name is not None:
            sizes = np.maximum(sizes, LEAST_SHARE_OF_A_VECTOR * sizes.max(1, keepdims=True))
        scales = sizes.max(0) + 0 * sizes
        scales[-1] = np.maximum(sizes[-1], LEAST_SHARE_OF_THE_PEAK * scales[-1])
        return scales

    def error_ratio(self, errors: Errors, goal: Goal) -> float:
        """Return how many tolerances some errors are worth. For an output, the field may err by about the root."""

        def worst(name: str | None) -> float:
            return float(np.linalg.norm(_relative(errors[name], self.scales(name)), axis=1).max())

        if goal.output is None:
            return worst(None) / goal.tolerance
        # A threshold or another peak shows in no derivative.
        in_the_field = 2 * goal.tolerance**0.5 if self._result.outputs[goal.output].is_smooth else goal.tolerance
        return max(worst(None) / in_the_field, worst(goal.output) / goal.tolerance)

    def bound(self, errors: Errors) -> ErrorBound:
        """Return some errors as a result states them."""
        of_fields = errors[None] / np.where(self.of_fields > 0, self.of_fields, 1)
        return ErrorBound({name: errors[name] for name in self._names}, np.linalg.norm(of_fields, axis=1), of_fields)


def _relative(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(errors == 0, 0.0, errors / sizes)


class _Start(NamedTuple):
    """A design's `stepper`, its `initial` state, and its first `states` with their `residuals`."""

    stepper: ReducedTimeStepper
    initial: np.ndarray
    states: States
    residuals: np.ndarray


class _Settled(NamedTuple):
    """The `best` states, the `rest` of their error as a change of coordinates, and whether the basis `sufficed`."""

    best: States
    rest: np.ndarray
    sufficed: bool = False


class TransientReducedModel(ReducedModel):
    """Answers by dense Runge-Kutta steps. The modes of a memory are a guess.

    Attributes
    ----------
    noise
        The relative accuracy of `solve`.
    """

    next_check = 1

    def __init__(self, model: Model, goal: Goal, memory: Memory | None) -> None:
        super().__init__(model, goal, memory)
        problem = self.problem
        self.noise = max(1e-3 * goal.tolerance, 1e-11)  # a difference loses three digits
        self._instant = problem.instant.parameters
        self._tableau = tableau_of(model.options)
        self._initial = Start(problem.instant, model.trial, model.quadrature_degree)
        self._dirichlet = Dirichlet(problem)
        self._units = Units.as_given(problem.space)
        self._most_kept = min(_MOST_KEPT, _MOST_VALUES * problem.comm.size // problem.space.dim() // 2)
        self._pause = self._failures = 0
        self._controlled: Grid | None = None
        self._begin(memory)

    def _begin(self, memory: Memory | None) -> None:
        self._mass = self._units.at_unknowns * lumped_mass(self.problem.space)
        capacity = self._most_kept + min(600, 2 * self._most_kept)
        self.basis = Basis(self.problem.space, self._dirichlet.fixed, self._mass, capacity)
        self._forms = Semidiscrete(self.model, self.basis, self._dirichlet, self._units)
        self._effectivity = Effectivity(least=6)  # Jacobi's residual is a far rougher indicator than a dual norm
        self._stability: Stability | None = None
        self._solved: deque[States] = deque(maxlen=400)
        self._last: tuple[Answer, _Start] | None = None
        if memory is not None and len(memory.modes):
            self._hold(memory.modes[: self._most_kept])
            self.basis.keep(np.eye(len(self.basis)))

    def checks_after(self, accepted: int) -> float:
        return accepted + min(accepted, _MOST_UNCHECKED)

    def memory(self, examples: int = 0, is_late: Callable[[], bool] | None = None) -> Memory | None:
        if not self._solved:
            return self._memory
        found = self.model.analysis.examples(self._solved, examples) if examples else []
        return Memory(self.basis.modes[: self.basis.kept], [], len(self._solved), found)

    def _hold(self, vectors: np.ndarray, passes: int = 3) -> None:
        """Add on trial what is needed to hold some vectors, less their part in any null space."""
        design = current(self._instant)
        gauged = [self.model.gauged(State(design, values, 0)).values for values in vectors]
        self.basis.extend(np.array(gauged), self._stability, passes=passes)

    def _sizes(self, states: States) -> _Sizes:
        floors = self._units.vanishing[self._units.components.labels] ** 2 * self._mass
        by_field = [floors[field.owned].sum() for field in fields_of(self.problem.space)]
        return _Sizes(self.model, self.basis, states, np.sqrt(summed(self.basis.comm, *by_field)))

    def _units_after(self, states: States) -> Units:
        """Return those that also suit a trajectory, by its states at a few times."""
        components = self._units.components
        if components.count == 1:
            return self._units
        some = states.unknowns(states.rows[np.linspace(0, len(states.labels), 9).astype(int)])

        def matrix() -> PETSc.Mat:
            set_unknowns(self._forms.state, some[-1])
            system = self._forms.shifted(0, 1 / states.labels.length)
            system.shortcut = None
            return system.matrix()

        return self._units.after(np.max(list(map(components.sizes, some)), axis=0), matrix, self._dirichlet.fixed)

    def _stabilise(self) -> None:
        self.basis.stabilise(cast(Stability, self._stability))
        self.basis.keep(np.eye(len(self.basis) - self.basis.kept))

    def _stepper(self, grid: Grid, tableau: Any, tolerance: float) -> tuple[ReducedTimeStepper, np.ndarray]:
        """Return that of the present design with its initial state, once the basis holds its data."""
        forms = self._forms
        self.basis.drop()
        self._instant.assign(**{TIME: grid.times[0]})
        initial = self._initial.projected() if self.model.options.steps is None else self._initial.interpolated()
        initial = self.model.gauged(State(current(self._instant), initial, 0)).values
        stepper: ReducedTimeStepper
        if forms.is_separable:
            stepper = LinearTimeStepper(forms, grid, tableau)
        else:
            stepper = NonlinearTimeStepper(forms, grid, tableau, _ACCURACY_OF_A_STEP * tolerance)
        if self._stability is None:
            self._stability = Stability(stepper.matrix(), self.problem.space, self._dirichlet.fixed)
            self._stabilise()  # Irksome or a prior may have given modes already
        self._hold(np.vstack([initial, stepper.boundary_terms]))
        if not len(self.basis):
            self._hold(np.ones_like(initial)[None])
        return stepper, initial

    def _on_the_basis(self, grid: Grid, rows: np.ndarray) -> States:
        modes = self.basis.modes[: rows.shape[1]]
        return States(current(self.problem.parameters), rows, modes, grid, order=self._tableau.order)

    def _stepped(self, stepper: ReducedTimeStepper, initial: np.ndarray, probes: np.ndarray) -> Trajectory:
        is_zero = not anywhere(self.basis.comm, initial.any())
        trajectory = stepper.step(np.zeros(len(self.basis)) if is_zero else self.basis.coordinates(initial), probes)
        if not (abs(trajectory.states) < 1e100).all():  # so that squares of residuals are finite too
            raise fd.ConvergenceError("The steps on the modes grow without bound.")
        if stepper.rounding(trajectory.states) > _SHARE_OF_ROUNDING * self.goal.tolerance:
            raise fd.ConvergenceError("A penalty or a contrast leaves the modes' matrix too few digits.")
        return trajectory

    def _probes(self, grid: Grid, seed: int) -> np.ndarray:
        """Return random weights of the stages (Halko, Martinsson and Tropp, 2011), and those of the last alone."""
        probes = np.random.default_rng(seed).standard_normal((_PROBES + 1, len(grid), len(self._tableau.c)))
        probes *= np.sqrt(np.minimum(1, grid.sizes / np.median(grid.sizes)))[:, None]
        probes[-1] = 0
        probes[-1, -1] = 1
        return probes

    def _diagonal(self, stepper: ReducedTimeStepper) -> np.ndarray:
        own = stepper.diagonal()
        own = np.where(own > 0, own, cast(Stability, self._stability).diagonal)
        return np.where(own > 0, own, np.inf)

    def _grid(self) -> Grid:
        """Return the steps of the present design: the last that their own errors have asked for, or the usual ones."""
        schedule = schedule_of(self.model)
        earlier = self._controlled
        if earlier is None or len(earlier.switches) != len(switches := schedule.switches()):
            return usual_grid(self.model)
        return schedule.following_the_data(replace(earlier.moved(switches), is_open=True))

    def _has_good_steps(self, states: States) -> bool:
        """Say whether the steps of some states on the basis will do, if the library chooses them."""
        if not states.labels.is_open:
            return True
        counted = [has_a_rate(self.model)[field.components].any() for field in fields_of(self.problem.space)]

        def sizes(rows: np.ndarray) -> np.ndarray:
            return self.basis.sizes(rows)[:, counted]

        peaks = self._sizes(states).of_fields.max(0)[counted]
        return StepControl(self.model, states, sizes, peaks, states.labels.seeks_peaks).accepts()

    def _started(self, grid: Grid, tolerance: float) -> _Start | None:
        """Step the present design on the basis as it is, unless that fails or is not worth a try."""
        if self._pause or not (self._forms.is_separable or self.basis.kept):
            return None
        with contextlib.suppress(fd.ConvergenceError, PETSc.Error):
            stepper, initial = self._stepper(grid, self._tableau, tolerance)
            trajectory = self._stepped(stepper, initial, self._probes(grid, 0))
            return _Start(stepper, initial, self._on_the_basis(grid, trajectory.states), trajectory.residuals())
        return None

    def _answer(self, design: Design) -> Answer:
        answer = Answer(design, np.zeros(0))
        self._last = None
        if self.basis.kept > self._most_kept:
            note("The modes have grown to %d, so learning begins anew.", self.basis.kept)
            self._begin(None)
        with contextlib.suppress(*FAILURES), assigned(self._instant, design):  # `enrich` meets the failure again
            self.model.check_design()
            start = self._started(self._grid(), self.goal.tolerance)
            self._last = start and (answer, start)
            if start and self._has_good_steps(start.states):
                sizes = answer.sizes = self._sizes(start.states)
                # The relative change that a step of Jacobi's method would make, field by field.
                squares = (start.residuals**2).sum(0) * self._mass / self._diagonal(start.stepper) ** 2
                by_field = summed(self.basis.comm, *(squares[own.owned].sum() for own in fields_of(self.problem.space)))
                answer.residual = math.hypot(*_relative(np.sqrt(by_field), sizes.of_fields.max(0)))
                for key in (None, *self.problem.outputs) if answer.residual < math.inf else ():
                    answer.indicators[key] = Indicator(answer.residual * sizes.scales(key))
        return answer if len(self.basis) > self.basis.kept else self._judged(answer)

    def answers(self, designs: list[Design]) -> list[Answer]:
        return list(map(self._answer, designs))

    def _error_ratio(self, answer: Answer, errors: Errors) -> float:
        answer.bound = answer.sizes.bound(errors)
        return answer.sizes.error_ratio(errors, self.goal)

    def accept(self, answer: Answer) -> Result:
        _, start = cast(tuple, self._last)
        self._solved.append(start.states)
        return self.result(start.states, answer.bound)

    def _dominant(self, residuals: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Return the few combinations that hold most of the random probes, and the last step's residual."""
        comm = self.basis.comm
        random = residuals[:-1]
        squares, vectors = comm.bcast(np.linalg.eigh(comm.allreduce((random / diagonal) @ random.T)))
        is_needed = np.cumsum(squares) > _UNSEEN**2 * squares.sum()
        return np.vstack([vectors[:, is_needed].T @ random, residuals[-1:]])

    def _by_corrections(self, start: _Start, goal: Goal) -> _Settled:
        stepper, initial, best, residuals = start
        grid = best.labels
        diagonal = self._diagonal(stepper)
        previous = math.inf
        for rounds in range(1, 1 + (40 if self._forms.is_separable else 4)):
            if self.basis.room <= _PROBES:
                break
            self._hold(stepper.directions(self._dominant(residuals, diagonal)), passes=1)
            trajectory = self._stepped(stepper, initial, self._probes(grid, rounds))
            change = trajectory.states - padded(best.rows, *trajectory.states.shape)
            best = self._on_the_basis(grid, trajectory.states)
            sizes = self._sizes(best)
            size = float(np.linalg.norm(_relative(self.basis.sizes(change), sizes.of_fields.max(0))))
            contraction = min(size / previous if previous else 0, 0.9)
            rest = max(_LEAST_REST, contraction / (1 - contraction)) * change  # the sum of a geometric series
            previous = size
            if sizes.error_ratio(sizes.errors(rest, goal=goal), goal) <= 1 - _DROPPED:
                return _Settled(best, rest, sufficed=rounds == 1)
            residuals = trajectory.residuals()
        raise fd.ConvergenceError("The corrections have not settled.")

    def _by_irksome(self, states: States) -> _Settled:
        """Return a full-order trajectory: in coordinates, if the basis has room for it."""
        self.basis.drop()
        self._hold(states.rows)
        if self.basis.room and len(self.basis):
            states = self._on_the_basis(states.labels, self.basis.coordinates(states.rows))
        return _Settled(states, np.zeros_like(states.rows))

    def _settled(self, start: _Start | None, grid: Grid, goal: Goal) -> _Settled:
        """Solve the present design. If its components are of unlike size, the basis saw the largest alone."""
        settled = None
        self._pause -= bool(self._pause)
        if start is not None:
            try:
                settled = self._by_corrections(start, goal)
                self._failures = 0
            except (fd.ConvergenceError, PETSc.Error) as cause:
                note("Irksome steps a design on the mesh, since the modes fail on it: %s", cause)
                if self._stability is not None and not self._stability.shares_modes:
                    self._stability.shares_modes = True
                    self.basis.drop()
                    self._stabilise()
                # Tries that keep failing become rare, so that a study is never much slower than a loop.
                self._failures += 1
                self._pause = 2 ** (self._failures // 2) - 1
        if settled and not self._has_good_steps(settled.best):
            note("Irksome steps a design on the mesh, since it needs shorter steps.")
            settled = None
        states = settled.best if settled else self.model.solve(grid)
        if len(states.labels) > len(grid) and not grid.seeks_peaks:
            self._controlled = states.labels
        if (units := self._units_after(states)).equals(self._units):
            self._units = units
            return settled or self._by_irksome(states)
        note("The components differ widely in size, so each is weighted by its own.")
        states = self.model.solve(grid) if settled else states
        self._units = self._units_after(states)
        self._begin(self._memory)
        return self._by_irksome(states)

    def _pod(self, rows: np.ndarray, sizes: _Sizes) -> np.ndarray:
        """Return the fewest orthonormal combinations of the modes on trial that a trajectory needs (Sirovich, 1987)."""
        basis = self.basis
        kept = basis.kept
        on_trial = rows[:, kept:]
        weighted = _relative(on_trial, sizes.scales(None)[:, basis.field_of[kept:]])
        kinds = 2 * basis.field_of[kept:] + basis.is_lift[kept:]
        singular = [np.empty(0)]
        vectors = [np.empty((0, len(kinds)))]
        for kind in np.unique(kinds):
            _, own, right = np.linalg.svd(weighted[:, kinds == kind], full_matrices=False)
            singular.append(own)
            vectors.append(right @ np.eye(len(kinds))[kinds == kind])
        mixing = np.vstack(vectors)[np.argsort(-np.concatenate(singular))]
        dropped = np.zeros_like(rows)
        for count in range(len(mixing)):
            dropped[:, kept:] = on_trial - on_trial @ mixing[:count].T @ mixing[:count]
            if sizes.error_ratio(sizes.errors(dropped, goal=self.goal), self.goal) <= _DROPPED:
                return basis.comm.bcast(mixing[:count])
        return basis.comm.bcast(mixing)

    def _compressed(self, best: States, rest: np.ndarray, sizes: _Sizes) -> Result:
        """End the trial, and return the result on the modes that are kept."""
        kept = self.basis.kept
        mixing = self._pod(best.rows, sizes)
        rows = np.hstack([best.rows[:, :kept], best.rows[:, kept:] @ mixing.T])
        dropped = best.rows - np.hstack([rows[:, :kept], rows[:, kept:] @ mixing])
        bound = sizes.bound(sizes.errors(dropped, rest))
        self.basis.keep(mixing, self._stability)
        self._solved.append(self._on_the_basis(best.labels, rows))
        return self.result(self._solved[-1], bound)

    @PETSc.Log.EventDecorator("EnrichSnapshot")
    def enrich(self, answer: Answer, is_a_check: bool) -> tuple[Result, list]:
        start = self._last and self._last[1]
        basis = self.basis
        with assigned(self._instant, answer.parameters):
            self.model.check_design()
            best, rest, sufficed = self._settled(start, self._grid(), self.goal)
            self.mesh_solves += not sufficed
            if best.basis is None:
                return self.result(best, None), []
            sizes = self._sizes(best)
            if start and basis is self.basis and rest.any():
                errors = sizes.errors(best.rows - padded(start.states.rows, *rest.shape), rest)
                self._effectivity.observe(answer.indicators, errors)
                self._note_snapshot(answer.parameters)
            return self._compressed(best, rest, sizes), []

    def solve(self, grid: Grid) -> States:
        """Return the present design's states to within the `noise`. The basis keeps only what the goal needs."""
        self.model.check_design()
        with assigned(self._instant, {}):
            best = self._settled(self._started(grid, self.noise), grid, Goal(self.noise)).best
        if best.basis is None:
            return best
        states = replace(best, basis=best.basis.copy())
        self.basis.keep(self._pod(best.rows, self._sizes(best)), self._stability)
        return states

    def result(self, states: States, bound: ErrorBound | None, rows: dict[str, np.ndarray] | None = None) -> Result:
        """The estimate adds the error of the steps. The mesh is trusted."""
        result = super().result(states, bound, rows)
        result.errors = Hierarchical(result, self._with_finer_steps, result.errors)
        return result

    def _holds(self, states: States) -> bool:
        return states.basis is not None and states.basis.base is self.basis.modes.base

    def _with_finer_steps(self, result: Result) -> Comparison:
        """Compare with finer steps: on the same modes if those are still there and have seen all the data."""
        model = self.model
        states = result.states
        schedule = schedule_of(model)
        grid = schedule.finer(states.labels)
        saturation = Saturation(HALVING_SAFETY)
        tableau = reference_tableau(model.options)
        if self._holds(states) and not schedule.hides_data(states.labels):
            with contextlib.suppress(*FAILURES), assigned(self._instant, {}):
                stepper, initial = self._stepper(grid, tableau, self.goal.tolerance)
                rows = self._stepped(stepper, initial, np.empty((0, len(grid), len(tableau.c)))).states
                self.basis.drop()
                finer = self._on_the_basis(grid, rows[:, : self.basis.kept])
                sizes = self.basis.sizes
                floors = self._sizes(finer).of_fields.min(0)
                # Modes that long steps keep stable may blow up in short ones.
                is_stable = (sizes(finer.rows).max(0) <= 2 * sizes(states.rows).max(0) + floors).all()

                def in_l2(label: Label) -> Gap:
                    better = finer.row_at(label)
                    scales = np.maximum(sizes(better), floors)
                    return Gap(sizes(better - padded(states.row_at(label), len(better))) / np.where(scales, scales, 1))

                if is_stable and self._has_good_steps(finer):
                    return Comparison(Result(model, finer), saturation, model.data_limit, in_l2)
        options = replace(model.analysis.reference_options(model.options), steps=model.options.steps)
        reference = model.cached("finer steps", lambda: Model(self.problem, Method(), options, model.analysis))
        source = self if self._holds(states) else reference
        return Comparison(Result(model, source.solve(grid)), saturation, model.data_limit)
