"""The steady analysis: R(u; μ) = 0, with one state for each design. All collective."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..batch.model import BatchedModel
from ..batch.plain import AffineSystem
from ..batch.system import check_suited
from ..batch.terms import Unsuited
from ..core.choices import note
from ..enrichment.trial import Method, State
from ..estimates.blind_spots import SharedErrors
from ..estimates.hierarchical import ENERGY, Comparison, Hierarchical, Saturation, reference_of
from ..estimates.slow_convergence import may_converge_slowly, tail_factor
from ..estimates.two_degrees import mesh_solves
from ..fem.linear import SINGULAR
from ..fem.model import Model
from ..fem.options import Options
from ..fem.outputs import check_finite
from ..fem.results import Result
from ..fem.states import Goal, Label, States
from ..problem.parameters import Design, assigned, current
from ..problem.problem import Problem
from ..reduced.memory import Memory
from ..reduced.model import ReducedModel
from .analysis import Analysis
from .gradient import gradient
from .steady_basis import SteadyReducedModel

_MOST_UNKNOWNS_TO_TABULATE = 10_000  # in a solid; beyond them, compiling takes less time


def _batched(model: Model) -> BatchedModel:
    return model.for_present_data("batches", lambda: BatchedModel(model))


def _tabulated(model: Model) -> AffineSystem | None:
    """Compiling the kernels of a high degree would take much of a training's minute, so tables stand in for them."""
    problem = model.problem
    is_small = problem.mesh.geometric_dimension < 3 or problem.space.dim() <= _MOST_UNKNOWNS_TO_TABULATE
    if is_small and not problem.floats():
        with contextlib.suppress(Unsuited, ValueError), np.errstate(all="ignore"):
            check_suited(problem, problem, model.method)
            return AffineSystem(problem, model.quadrature_degree)
    return None


def _corrected(reference: Model) -> Result:
    """Solve, and add what the quadrature has missed of jumps and peaks."""
    state = reference.solve().state()
    discretisation = reference.discretisation

    def solve(load: np.ndarray) -> np.ndarray:
        discretisation.restate(state)
        return discretisation.solve_linearised(load)

    if correction := reference.defect().correction(state, solve):
        state = reference.gauged(replace(state, values=state.values + correction.step))
    result = Result(reference, States.of(state))
    result.kink_errors = correction.kink_errors if correction else None
    return result


class Steady(Analysis):
    """Solves by PETSc, or in batches. Gradients are by adjoints."""

    has_energy_norm = True

    def check(self, problem: Problem, method: Method, options: Options) -> None:
        if options.steps is not None or options.tableau is not None:
            raise ValueError("steps and tableau are for a problem in time. Give Problem time=(t, start, end).")
        if options.nullspace is None and problem.floats():
            raise ValueError(SINGULAR)

    def prepare(self, model: Model) -> None:
        _ = model.discretisation, model.method.rescale and model.rescaling

    def on_mesh(self, model: Model, labels: Any) -> States:
        state = model.discretisation.solve()
        if model.method.rescale:
            state = model.rescaling(state)
        if model.options.nullspace is not None and model.discretisation.conserves:
            model.check_balance()
        return States.of(model.gauged(state))

    def in_batches(self, model: Model, designs: list[Design]) -> Iterable[Result | None]:
        batched = _batched(model)
        return batched.solve(designs) if batched.expect(len(designs)) else super().in_batches(model, designs)

    def on_basis(self, model: Model, goal: Goal, memory: Memory | None) -> ReducedModel:
        return SteadyReducedModel(model, goal, memory)

    def rough_solution(self, model: Model, values: np.ndarray) -> State:
        mu = model.problem.parameters
        design = dict(zip(mu, values.tolist()))
        systems = model.for_present_data("tabulated", lambda: [_tabulated(model)])
        if (system := systems[0]) is not None:
            with contextlib.suppress(PETSc.Error), np.errstate(all="ignore"):
                if (unknowns := system.solve(values)) is not None:
                    return State(design, unknowns, 1)
            systems[0] = None  # a failed factorisation breaks later ones
        with assigned(mu, design):
            return model.solve().state()

    def rough_solver(self, model: Model, tolerance: float) -> Callable[[Any, np.ndarray], Result]:
        solves = mesh_solves(model.problem, tolerance, None)

        def solve(labels: Any, guess: np.ndarray) -> Result:
            design = current(model.problem.parameters)
            solved = solves.solve(design, guess)
            return Result(model, States(design, solved.values[None]), None, solved.rows, solves.full_order.outputs)

        return solve

    def output(self, result: Result, name: str, label: Label) -> np.ndarray:
        rows = result.outputs[name](result.state())
        check_finite(name, rows, result.states.mu)
        return rows

    def gradient(self, result: Result, name: str, label: Label) -> np.ndarray:
        model = result.model
        mu = model.problem.parameters
        state = result.state()

        def solved(design: Design) -> np.ndarray:
            with assigned(mu, design):
                nearby = model.solve().state()
                return result.outputs[name](nearby)

        model.problem.follow_changes()
        in_equation = model.defect(inlined=True).movers(state) | model.missed_boundary_data.movers()
        followed = result.outputs[name].movers(state) | model.missed_loads.movers()
        exact = functools.partial(result.source.derivatives, result, name)
        return gradient(mu, name, result.rows(name), exact, solved, in_equation, followed)

    def refined(self, result: Result, reference: Model) -> Comparison:
        model = result.model
        batched = _batched(model)
        is_same = reference.problem.mesh is model.problem.mesh and reference.method.prior is model.method.prior
        if is_same and batched.expect(1) and (found := next(batched.solve([result.states.mu], result.state()))):
            return found.errors.comparison
        finer = _corrected(reference)
        discretisation = reference.discretisation
        if is_same and may_converge_slowly(model):
            between = _corrected(reference_of(model, 1))
            factor = tail_factor([result, between, finer], discretisation.energy)
            note("The error beyond the reference is taken as %.2g times its step from the degree below.", factor)
            # An output that converges slowly may agree with the reference by luck, so it keeps the whole step.
            saturation = Saturation(max(factor, 1.0), {None: factor, ENERGY: factor**0.5})
            finer.errors = Hierarchical(finer, Comparison(between, saturation))
        shared = model.for_present_data("shared", lambda: SharedErrors(model))
        rounding = discretisation.rounding(finer.state().values) if model.method.prior is None else 0.0
        return Comparison(finer, Saturation(), model.data_limit, hidden=shared, rounding=rounding)
