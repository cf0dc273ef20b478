"""Steps the correction with Irksome (Farrell, Kirby and Marchena-Menéndez, 2021). All methods are collective.

Enrichment is substitution here too: the unknown is the trial function, and its rate is that one's time derivative.
Irksome makes a stage's form by substituting its time, which a prior's values cannot follow. So each such Function has a
copy for each stage, and the form holds their Lagrange polynomial in time, which is the right copy at each stage.
"""

from __future__ import annotations

import functools
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..core.choices import note
from ..core.internals import set_unknowns, unknowns_of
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
from ..problem.time_span import has_lag, irksome
from .grid import Grid, lagrange_weights, tableau_of
from .start import Start

_SAME_PLACE = 1e-8  # a polynomial through nearer ones would lose more digits than this does

_SETTLED = 1e-9  # of the solution: the change over a step after which Newton's next would be rounding
_MOST_HALVINGS = 6  # of a step on which Newton fails
_TIMES_FOR_A_LIFT = 33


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
        self._abscissae = Abscissae(self._tableau, with_start=has_lag(problem.residual))
        self._dirichlet = Dirichlet(problem)
        self._start = Start(problem, trial, degree)
        self._at_nodes = None if trial.prior is None else trial.prior.values_in(problem.space)
        # A prior that was fitted to states knows their differences better than their derivatives.
        self._by_differences = traits_of(trial.method.prior).is_fitted
        # Irksome's time is that since the step began, so that the problem's own keeps all its digits.
        self._clock = fd.Constant(0)
        self._size = fd.Constant(1)
        self._reach = fd.Constant(1)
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
        (form, *_), fields = enriched_forms(problem, trial, degree, not self._dirichlet.everywhere, True, rates)
        substitutes = {span.rate: irksome().Dt(trial.correction), span.constant: span.constant + share * self._reach}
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
        size = float(self._size)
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
        has_one_stage = len(self._tableau.c) == 1
        stepper = irksome().TimeStepper(
            self._form,
            self._tableau,
            self._clock,
            self._size,
            self._trial.correction,
            bcs=conditions,
            bc_type="DAE" if self._abscissae.solves_stages else "ODE",
            solver_parameters=parameters,
            nullspace=by_fields(options.nullspace),
            near_nullspace=None if has_one_stage else options.near_nullspace,
            options_prefix=options.options_prefix,
            constant_jacobian=self._keeps_its_matrix,
        )
        if has_one_stage and options.near_nullspace is not None:  # Irksome would give it to the first component alone
            stepper.solver.snes.getJacobian()[1].setNearNullSpace(options.near_nullspace.nullspace())
        stepper.solver.set_transfer_manager(PointValueTransfer())
        has_own_test = {"snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test"} & set(options.given)
        if stepper.solver.snes.getType() == "newtonls" and not has_own_test:
            self._stage_components = Components(stepper.stages.function_space())
            stepper.solver.snes.setConvergenceTest(self._has_converged)
        self._matrix_data.forget()
        return stepper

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
            if self._trial.method.weighted:
                weight = prior + float(self._trial.lift)
                data = divide_by_weight(self._comm, data, weight, np.empty(0), fixed, free=False)
            row[fixed] = data
        for copy, row in zip(self._boundary.copies, values):
            set_unknowns(copy, row)
        return values[abs(self._abscissae.nodes).argmin(), fixed]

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
        self._problem.parameters.assign(**{TIME: begin})
        self._size.assign(size)
        self._reach.assign(reach)
        if self._keeps_its_matrix and self._matrix_data.changed(self._comm):
            stepper.invalidate_jacobian()
        with interruptible():
            stepper.advance()
        if anywhere(self._comm, not np.isfinite(unknowns_of(correction)).all()):
            raise fd.ConvergenceError("The step's result is not finite.")
        snes = stepper.solver.snes
        return snes.getLinearSolveIterations() if self._problem.is_linear else snes.getIterationNumber()

    def _advance(self, design: Design, begin: float, reach: float, size: float, halvings: int = 0) -> int:
        """Take one step, and return its iterations."""
        before = unknowns_of(self._trial.correction).copy()
        try:
            return self._attempt(design, begin, reach, size)
        except BaseException as error:
            vars(self).pop("_irksome", None)  # a failed factorisation would break every later solve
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

    @PETSc.Log.EventDecorator("EnrichTrajectory")
    def trajectory(self, grid: Grid) -> States:
        """Step through a grid at the present parameter values.

        Plain finite elements with the user's steps start from the initial state's interpolant, as Irksome alone would.
        All others start from its projection.
        """
        mu = self._problem.parameters
        trial = self._trial
        design = {name: value for name, value in current(mu).items() if name != TIME}
        projected = trial.prior is not None or self._options.steps is None
        lift = self._lift(design)
        values = np.empty((len(grid.times), len(self._solution)))
        iterations = 0
        with assigned(mu, {TIME: grid.times[0]}):
            interpolant = self._start.interpolated()
            values[0] = self._start.projected(lift) if projected else interpolant
            trial.lift.assign(lift)
            set_unknowns(trial.correction, values[0])
            self._irksome.stages.zero()
            for row, begin, reach, size in zip(values[1:], *grid.windows(), grid.sizes):
                iterations += self._advance(design, begin, reach, size)
                row[:] = unknowns_of(trial.correction)
            for row, time in zip(values, grid.times.tolist()) if self._options.nullspace is not None else ():
                mu.assign(**{TIME: time})
                row[:] = self._model.gauged(State(current(mu), row, 0)).values
        # The projection of a jump overshoots, and a fitted prior has not seen the very start.
        starts_apart = projected and (trial.prior is None or self._by_differences) and not trial.method.weighted
        if starts_apart:
            values[0] = interpolant
        return States(
            design, values, None, grid, iterations, lift, order=self._tableau.order, starts_apart=starts_apart
        )
