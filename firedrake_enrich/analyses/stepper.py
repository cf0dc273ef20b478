"""Steps the correction with Irksome (Farrell, Kirby and Marchena-Menéndez, 2021). All methods are collective.

Enrichment is substitution here too: the unknown is the trial function, and its rate is that one's time derivative.
Irksome makes a stage's form by substituting its time, which a prior's values cannot follow. So each such Function has a
copy for each stage, and the form holds their Lagrange polynomial in time, which is the right copy at each stage.

A stored quantity G(u, t) that the chain rule would not conserve is stepped by its values: its rate at the stages is
A⁻¹ (G - G₀) / h, with G₀ from the end of the last step.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from dataclasses import replace
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..core.choices import note
from ..core.internals import after_each_residual, keep_boundary_kernels, keep_kernels, set_unknowns, unknowns_of
from ..core.parallel import anywhere, interruptible, value_range
from ..core.watch import Watch, subexpressions
from ..enrichment.binding import PriorField
from ..enrichment.forms import enriched_forms
from ..enrichment.predictor import traits_of
from ..enrichment.sampling import MixedSampler, NodeSampler
from ..enrichment.trial import State, Trial, choose_lift, divide_by_weight
from ..fem.components import Components
from ..fem.dirichlet import Dirichlet
from ..fem.model import Model
from ..fem.multigrid import PointValueTransfer
from ..fem.nullspace import by_fields
from ..fem.states import States
from ..mesh.fields import count_unknowns
from ..problem.boundary import held_by, with_value
from ..problem.equation import linearisation
from ..problem.parameters import TIME, Design, Parameters, assigned, bounds, current
from ..problem.rewriting import varied
from ..problem.time_span import has_lag, irksome
from .grid import SAME_SIZE, Grid, hair, lagrange_weights, tableau_of
from .start import Start
from .step_control import StepControl, has_a_rate

_SAME_PLACE = 1e-8  # a polynomial through nearer ones would lose more digits than this does

_SETTLED = 1e-9  # of the solution: the change over a step after which Newton's next would be rounding
_MOST_HALVINGS = 12  # of a step on which Newton fails
_TIMES_FOR_A_LIFT = 33
_VANISHING = 1e-6
_SLOW = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT, PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH


class Abscissae:
    """The places in a step, from 0 to 1, at which a tableau needs data. Lagged terms need them `with_start`.

    Attributes
    ----------
    solves_stages
        Whether its matrix has an inverse. If not, Irksome needs the Dirichlet data's slope, and so the step's ends too.
    differences
        The matrix that gives the stages' rates from their changes since the step began, if the last is the step's end.
    """

    def __init__(self, tableau: Any, with_start: bool = False) -> None:
        matrix = np.array(tableau.A, dtype=float)
        c = np.array(tableau.c, dtype=float)
        self.solves_stages = bool(np.linalg.matrix_rank(matrix) == len(c))
        places = np.sort([*c, *[0] * with_start] if self.solves_stages else [0, *c, 1])
        self.nodes = places[np.diff(places, prepend=-np.inf) > _SAME_PLACE]
        self.differences = None
        if self.solves_stages and len(self.nodes) == len(c) and not with_start and tableau.is_stiffly_accurate:
            order = np.argsort(c)
            self.differences = np.linalg.inv(matrix)[np.ix_(order, order)]


class StageCopies:
    """The `copies` of one Function, and their polynomial in the `share` of a step that has passed."""

    def __init__(self, like: fd.Function, abscissae: Abscissae, share: Expr) -> None:
        self.copies = [fd.Function(like.function_space()) for _ in abscissae.nodes]
        self._weights = lagrange_weights(abscissae.nodes, share)

    def polynomial(self, field: int | None = None) -> Expr:
        """Return that of one field, or of the only one."""
        first, *others = (weight * copy.subfunctions[field or 0] for weight, copy in zip(self._weights, self.copies))
        return sum(others, first)


def sampled(
    sampler: NodeSampler | MixedSampler, mu: Parameters, design: Design, times: np.ndarray, rate: bool = False
) -> np.ndarray:
    """Return a prior's ``[time, node, request]`` values, or their time derivatives. Collective."""
    designs = [{mu[name]: value for name, value in (design | {TIME: t}).items()} for t in times.tolist()]
    return sampler.many(designs, [{mu[TIME]: 1.0}] * len(times) if rate else ())


class StageField:
    """A `field` of the prior or of its `rate` at each stage. `mu` holds the Constants that its operator was given."""

    def __init__(self, field: PriorField, mu: Parameters, rate: bool, abscissae: Abscissae, share: Expr) -> None:
        self.field = field
        self.copies = StageCopies(field.function, abscissae, share)
        self._mu = mu
        self._rate = rate
        self._abscissae = abscissae

    def fill(self, design: Design, begin: float, reach: float, by_differences: bool) -> None:
        """Evaluate it for one step. Collective."""
        sampler = self.field.sampler
        times = begin + reach * self._abscissae.nodes
        differences = self._abscissae.differences
        if self._rate and by_differences and differences is not None:
            values = sampled(sampler, self._mu, design, np.append(begin, times))
            values = np.tensordot(differences / reach, values[1:] - values[0], 1)
        else:
            values = sampled(sampler, self._mu, design, times, self._rate)
        for copy, own in zip(self.copies.copies, values):
            copy.dat.data_wo.reshape(-1, own.shape[1])[slice(None) if sampler.nodes is None else sampler.nodes] = own


def conserves(model: Model) -> bool:
    """Say whether a model steps a stored quantity by its values."""
    problem = model.problem
    tableau = tableau_of(model.options)
    is_suited = Abscissae(tableau).solves_stages and tableau.is_stiffly_accurate and not model.method.weighted
    return problem.span.stored is not None and is_suited and problem.written is problem.residual


class Stepper:
    """Steps one full-order `model`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._problem = problem = model.problem.instant
        self._trial = trial = model.trial
        self._options = options = model.options
        degree = model.quadrature_degree
        self._comm = problem.comm
        self._tableau = tableau_of(options)
        self._conserves = conserves(model)
        needs_the_start = self._conserves and trial.prior is not None
        self._abscissae = Abscissae(self._tableau, with_start=has_lag(problem.residual) or needs_the_start)
        self._dirichlet = Dirichlet(problem)
        self._start = Start(problem, trial, degree)
        self._at_nodes = None if trial.prior is None else trial.prior.values_in(problem.space)
        # A prior that was fitted to states knows their differences better than their derivatives.
        self._by_differences = traits_of(trial.method.prior).is_fitted
        # Irksome's time is that since the step began, so that the problem's own keeps all its digits.
        self._clock = fd.Constant(0)
        self._size = fd.Constant(1)
        self._reach = fd.Constant(1)
        self._gap = fd.Constant(0)  # between the data of the last step and of this one, on two sides of a switch
        self._further_load: np.ndarray | None = None
        self._boundary = StageCopies(trial.correction, self._abscissae, self._clock / self._size)
        self._fields: list[StageField] = []
        self._form = self._semidiscrete_form(degree)
        matrices = problem.jacobian + linearisation(problem.residual, problem.span.rate)
        varies = problem.span.constant in set(subexpressions(matrices)) or trial.method.weighted
        self._keeps_its_matrix = problem.is_linear and not varies
        self._matrix_data = Watch([matrices, self._size], [problem.unknown])
        self._solution = np.zeros(count_unknowns(problem.space))

    def _semidiscrete_form(self, degree: int) -> ufl.Form:
        problem = self._problem
        trial = self._trial
        span = problem.span
        share = self._clock / self._size
        rate = trial.weight * span.rate
        # The prior's rate is an operator of its own. Other Constants tell it from the prior.
        twin = Parameters(**bounds(problem.parameters))
        if (prior_rate := Trial(problem.space, twin, trial.method).prior) is not None:
            rate = rate + prior_rate * (1 + trial.correction if trial.method.weighted else 1)
        rates = {span.rate: rate, ufl.grad(span.rate): ufl.grad(rate)}
        now = span.constant + share * self._reach
        substitutes = {span.rate: irksome().Dt(trial.correction), span.constant: now}
        stored = []
        if self._conserves:
            rates = {part: ufl.zero(*part.ufl_shape) for part in rates}
            stored = [cast(ufl.Form, span.stored)]
            by_time = (own.reconstruct(varied(own.integrand(), {span.constant: 1})) for own in stored[0].integrals())
            stored.append(ufl.Form(list(by_time)))
        with_boundary = not self._dirichlet.everywhere
        (form, _, *stored), fields = enriched_forms(problem, trial, degree, with_boundary, True, rates, stored)
        if stored:
            earlier = ufl.replace(stored[0], {span.constant: now - (1 - share) * self._gap})
            changes = [own.reconstruct(irksome().Dt(own.integrand())) for own in earlier.integrals()]
            form = ufl.replace(form - stored[1], {span.constant: now}) + ufl.Form(changes)
            substitutes = {}
        for field in fields:
            if field.function in form.coefficients():
                is_rate = any(own is twin[TIME] for own in field.sampler.constants)
                mu = twin if is_rate else problem.parameters
                self._fields.append(StageField(field, mu, is_rate, self._abscissae, share))
                substitutes[field.function] = self._fields[-1].copies.polynomial()
        return ufl.replace(form, substitutes)

    def _has_converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """PETSc's own test is relative to the stages' rates, which vanish as a solution settles."""
        *_, residual = norms
        reasons = PETSc.SNES.ConvergedReason
        if not np.isfinite(residual):
            return reasons.DIVERGED_FUNCTION_NANORINF
        if not residual or (iteration and self._is_settled(snes)):
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.ITERATING

    def _is_settled(self, snes: PETSc.SNES) -> bool:
        """Say whether Newton's last step was small in each component of each stage."""
        components = self._stage_components
        size = 1.0 if self._conserves else float(self._size)  # the stages are values or rates
        states = np.tile(self._solution, len(self._tableau.c))
        sizes = np.maximum(components.sizes(states), size * components.sizes(snes.getSolution().array_r))
        steps = size * components.sizes(snes.getSolutionUpdate().array_r)
        return components.are_within(steps, _SETTLED, sizes, snes.getJacobian()[0])

    @functools.cached_property
    def _irksome(self) -> Any:
        problem = self._problem
        options = self._options
        conditions = []
        for bc in problem.bcs:
            _, field, component = held_by(bc)
            polynomial = self._boundary.polynomial(field)
            conditions.append(with_value(bc, polynomial if component is None else polynomial[component]))
        parameters = options.for_stages(problem.space, len(self._tableau.c), problem.is_linear)
        bc_type = "DAE" if self._abscissae.solves_stages else "ODE"
        has_one_stage = len(self._tableau.c) == 1
        stepper = irksome().TimeStepper(
            self._form,
            self._tableau,
            self._clock,
            self._size,
            self._trial.correction,
            bcs=conditions,
            solver_parameters=parameters,
            nullspace=by_fields(options.nullspace),
            near_nullspace=None if has_one_stage else options.near_nullspace,
            options_prefix=options.options_prefix,
            constant_jacobian=self._keeps_its_matrix,
            **({"stage_type": "value"} if self._conserves else {"bc_type": bc_type}),
        )
        after_each_residual(stepper.solver, self._complete)
        keep_boundary_kernels(stepper.solver)
        if has_one_stage and options.near_nullspace is not None:  # Irksome would give it to the first component alone
            stepper.solver.snes.getJacobian()[1].setNearNullSpace(options.near_nullspace.nullspace())
        stepper.solver.set_transfer_manager(PointValueTransfer())
        has_own_test = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test"} & set(options.given)
        if stepper.solver.snes.getType() == "newtonls" and not has_own_test:
            self._stage_components = Components(stepper.stages.function_space())
            stepper.solver.snes.setConvergenceTest(self._has_converged)
        self._matrix_data.forget()
        return stepper

    def _complete(self, stages: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._further_load is not None:
            residual.array[:] += self._further_load

    def _missed_loads(self, times: np.ndarray, size: float) -> np.ndarray | None:
        """Return what the rules miss of the loads at the stages' times, as Irksome's equations have them."""
        missed = []
        for time in times.tolist():
            self._problem.parameters.assign(**{TIME: time})
            missed.append(self._model.missed_loads())
        if not any(map(np.ndim, missed)):
            return None
        loads = np.array([own + np.zeros_like(self._solution) for own in missed])
        loads[:, self._dirichlet.fixed] = 0
        return (size * np.array(self._tableau.A, dtype=float) @ loads if self._conserves else loads).ravel()

    def _lift(self, design: Design) -> float:
        method = self._trial.method
        if not method.weighted or self._at_nodes is None:
            return 0.0
        if method.lift is not None:
            return method.lift
        times = np.linspace(self._problem.span.start, self._problem.span.end, _TIMES_FOR_A_LIFT)
        return choose_lift(*value_range(self._comm, sampled(self._at_nodes, self._problem.parameters, design, times)))

    def _fill_boundary(self, design: Design, times: np.ndarray) -> np.ndarray:
        """Give the fixed unknowns their values at each stage, and return those at the step's beginning."""
        mu = self._problem.parameters
        fixed = self._dirichlet.fixed
        values = np.zeros((len(times), len(self._solution)))
        priors = values
        needs_nodes = self._problem.bcs or self._trial.method.weighted or not self._problem.is_linear
        if self._at_nodes is not None and needs_nodes:
            priors = sampled(self._at_nodes, mu, design, times).reshape(values.shape)
        if not self._problem.is_linear:
            self._solution = priors[0] + unknowns_of(self._trial.correction)
        for row, prior, time in zip(values, priors, times.tolist()):
            mu.assign(**{TIME: time})
            data = self._dirichlet.values() - prior[fixed]
            if self._trial.method.is_reference:
                data += self._model.missed_boundary_data(data)
            if self._trial.method.weighted:
                weight = prior + float(self._trial.lift)
                data = divide_by_weight(self._comm, data, weight, np.empty(0), fixed, free=False)
            row[fixed] = data
        for copy, row in zip(self._boundary.copies, values):
            set_unknowns(copy, row)
        return values[abs(self._abscissae.nodes).argmin(), fixed]

    def _solve(self, stepper: Any) -> None:
        """Full Newton steps leap to and fro over a narrow melting range, and backtracking creeps up to its edge."""
        snes = stepper.solver.snes
        has_a_choice = self._conserves and snes.getType() == "newtonls"
        has_a_choice &= "snes_linesearch_type" not in self._options.given
        for _ in range(has_a_choice):
            stepper.set_initial_guess()
            with contextlib.suppress(fd.ConvergenceError), interruptible():
                return stepper.advance()
            if snes.getConvergedReason() not in _SLOW:
                raise fd.ConvergenceError("Newton did not converge.")
            snes.getLineSearch().setType("none" if snes.getLineSearch().getType() == "bt" else "bt")
        if self._conserves:
            stepper.set_initial_guess()
        with interruptible():
            stepper.advance()

    def _attempt(self, design: Design, begin: float, reach: float, size: float) -> int:
        correction = self._trial.correction
        stepper = self._irksome
        for field in self._fields:
            field.fill(design, begin, reach, self._by_differences)
        at_the_beginning = self._fill_boundary(design, begin + reach * self._abscissae.nodes)
        if not self._abscissae.solves_stages:  # Irksome then only adds up the data's derivatives
            values = unknowns_of(correction).copy()
            values[self._dirichlet.fixed] = at_the_beginning
            set_unknowns(correction, values)
        self._further_load = self._missed_loads(begin + reach * np.array(self._tableau.c, dtype=float), size)
        self._problem.parameters.assign(**{TIME: begin})
        self._size.assign(size)
        self._reach.assign(reach)
        if self._keeps_its_matrix and self._matrix_data.changed(self._comm):
            stepper.invalidate_jacobian()
        self._solve(stepper)
        keep_kernels(stepper.solver)
        if anywhere(self._comm, not np.isfinite(unknowns_of(correction)).all()):
            raise fd.ConvergenceError("The step's result is not finite.")
        snes = stepper.solver.snes
        self._gap.assign(0)
        return snes.getLinearSolveIterations() if self._problem.is_linear else snes.getIterationNumber()

    def _advance(self, design: Design, begin: float, reach: float, size: float, halvings: int = 0) -> int:
        """Take one step, and return its iterations."""
        before = unknowns_of(self._trial.correction).copy()
        try:
            return self._attempt(design, begin, reach, size)
        except BaseException as error:
            if "_irksome" in vars(self):
                self._irksome.stages.zero()
                if self._irksome.solver.snes.getConvergedReason() not in _SLOW:
                    del self._irksome  # a failed factorisation would break every later solve
            if not isinstance(error, fd.ConvergenceError):
                raise
            if self._problem.is_linear or halvings == _MOST_HALVINGS:
                error.add_note(
                    f"The step from the time {begin:g} failed. Check that the data are finite there, and that the "
                    "solution does not blow up. Then try more steps, or other solver_parameters."
                )
                raise
        note("Newton failed on the step from the time %g, so that is split in two.", begin)
        set_unknowns(self._trial.correction, before)
        halves = (begin, begin + reach / 2)
        return sum(self._advance(design, own, reach / 2, size / 2, halvings + 1) for own in halves)

    def _stepped(self, design: Design, switches: np.ndarray, begin: float, end: float, row: np.ndarray) -> np.ndarray:
        """Return the unknowns after one step from a `row`."""
        before, after = (hair(time, end - begin) if time in switches else 0.0 for time in (begin, end))
        if abs(float(self._size) - (end - begin)) > SAME_SIZE * (end - begin):  # or else the matrix is kept
            self._size.assign(end - begin)
        size = float(self._size)
        self._gap.assign(2 * before)
        set_unknowns(self._trial.correction, row)
        self._iterations += self._advance(design, begin + before, end - begin - before - after, size)
        return unknowns_of(self._trial.correction).copy()

    def _control(self, states: States, is_a_comparison: bool) -> StepControl:
        components = Components(self._problem.space)
        some = np.linspace(0, len(states.labels), 9).astype(int)
        weight: Any = 1.0
        solutions = states.rows
        if self._at_nodes is not None:
            priors = sampled(self._at_nodes, self._problem.parameters, states.mu, states.labels.times[some])
            priors = priors.reshape(len(some), -1)
            weight = priors[0] + states.lift if self._trial.method.weighted else 1.0
            solutions = priors + weight * states.rows[some]
        peaks = np.max(list(map(components.sizes, solutions)), axis=0)
        # A component may be zero but for rounding, and a prior does not show how much the solution varies.
        if peaks.min() < _VANISHING * peaks.max():
            stages = Components(self._irksome.stages.function_space())
            peaks = stages.scales(np.tile(peaks, len(self._tableau.c)), self._irksome.solver.snes.getJacobian()[0])
        peaks = peaks[: components.count] * (1 if self._at_nodes is None else 30)
        counted = has_a_rate(self._model)

        def sizes(rows: np.ndarray) -> np.ndarray:
            return np.array([components.sizes(weight * row)[counted] for row in rows])

        return StepControl(self._model, states, sizes, peaks[counted], is_a_comparison)

    @PETSc.Log.EventDecorator("EnrichTrajectory")
    def trajectory(self, grid: Grid) -> States:
        """Step through a grid at the present parameter values. If it is open, steps are halved as they need.

        Plain finite elements with the user's steps start from the initial state's interpolant, as Irksome alone would.
        All others start from its projection.
        """
        mu = self._problem.parameters
        trial = self._trial
        design = {name: value for name, value in current(mu).items() if name != TIME}
        projected = trial.prior is not None or self._options.steps is None
        lift = self._lift(design)
        values = np.empty((len(grid.times), len(self._solution)))
        advance = functools.partial(self._stepped, design, grid.switches)
        self._iterations = 0
        with assigned(mu, {TIME: grid.times[0]}):
            interpolant = self._start.interpolated()
            values[0] = self._start.projected(lift) if projected else interpolant
            trial.lift.assign(lift)
            self._irksome.stages.zero()
            for step, ends in enumerate(itertools.pairwise(grid.times.tolist())):
                values[step + 1] = advance(*ends, values[step])
            first = States(design, values, None, grid, 0, lift, order=self._tableau.order)
            if grid.is_open and not (control := self._control(first, grid.seeks_peaks)).accepts():
                grid, values = control.march(advance)
                note("The steps' own errors ask for %d of them.", len(grid))
            grid = replace(grid, is_open=False)
            for row, time in zip(values, grid.times.tolist()) if self._options.nullspace is not None else ():
                mu.assign(**{TIME: time})
                row[:] = self._model.gauged(State(current(mu), row, 0)).values
        # The projection of a jump overshoots, and a fitted prior has not seen the very start.
        starts_apart = projected and (trial.prior is None or self._by_differences) and not trial.method.weighted
        if starts_apart:
            values[0] = interpolant
        return States(
            design, values, None, grid, self._iterations, lift, order=self._tableau.order, starts_apart=starts_apart
        )
