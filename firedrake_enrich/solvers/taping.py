"""Puts a solution on pyadjoint's tape, so that Firedrake differentiates it by the problem's data. All collective.

The solvers work off the tape. For a solution u, Firedrake's own ``solve`` finds the δ in the solver's space with
R(u + δ; v) = 0. That is the additive method with u as its prior, so δ is nearly zero, and its derivative is that of u.
A Function that is the prior adds its own change to u.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import pyadjoint
import ufl

from ..core.internals import boundary_datum
from ..core.parallel import anywhere
from ..core.watch import contains, functions_in
from ..enrichment.predictor import Prediction
from ..fem.results import Approximation
from ..mesh.quadrature import usual_degree, with_quadrature
from ..mesh.spaces import degree_of, space_of_degree
from ..problem.boundary import held_by, with_value
from ..problem.outputs import ufl_of
from ..problem.problem import Problem

_REMEDY = (
    "For derivatives by parameters, use fe.reduced_functional. To read the solution with no derivative, do so inside "
    "`with firedrake.adjoint.stop_annotating():`."
)


def _data(problem: Problem) -> list[fd.Function]:
    """Return the Functions that could be controls."""
    root = problem.root
    items = [root.residual, *map(boundary_datum, root.bcs), *(e for own in root.outputs.values() for e in ufl_of(own))]
    data = [own for own in functions_in(*items) if all(own is not other for other in root.unknowns)]
    return data + functions_in(*root.initial_data[2:])


def _prediction(solution: Approximation) -> Prediction | None:
    prior = solution.trial.method.prior
    return None if prior is None else prior.origin.prediction


def is_taped(solution: Approximation) -> bool:
    """Say whether a tape is recording that could ask for the derivatives of a solution."""
    return pyadjoint.annotate_tape() and bool(_prediction(solution) or _data(solution.model.problem))


def _obstacle(solution: Approximation) -> str | None:
    problem = solution.model.problem
    if len(solution.result.states.rows) > 1:
        return "it has several states, as one in time does"
    if problem.mesh is not problem.root.mesh:
        return "it is on another mesh than the problem's data"
    if solution.model.options.nullspace is not None:
        return "its problem has a null space"
    if problem.root.stand_ins.in_use or any(own.function_space().index is not None for own in _data(problem)):
        return "its data hold a Cofunction, an operator, a quadrature space or a mixed Function"
    if contains(problem.residual, ufl.classes.BaseFormOperator):
        return "its equation holds a prior"
    method = solution.trial.method
    if method.prior is not None and (prediction := _prediction(solution)):
        if method.weighted or method.rescale or not prediction.is_differentiable_in(problem.space):
            return "a Function that is its prior needs the plain additive method, in one continuous Lagrange space"
        if anywhere(problem.comm, method.prior.is_outdated()):
            return "its prior has changed since it was computed"
    return "its data have changed since it was computed" if solution.result.is_stale() else None


def _at_its_design(solution: Approximation, item: Any) -> Any:
    """A tape would read the parameters as later solves have left them."""
    mu = solution.model.problem.parameters
    return ufl.replace(item, {mu[name]: fd.Constant(value) for name, value in solution.parameters.items()})


def _change_of(function: fd.Function) -> fd.Function:
    """Return a Function that is zero, and that changes on the tape as another does."""
    with pyadjoint.stop_annotating():
        as_now = function.copy(deepcopy=True)
    return fd.Function(function.function_space()).assign(function - as_now)


def _change_of_prior(solution: Approximation) -> ufl.core.expr.Expr:
    problem = solution.model.problem
    if (prediction := _prediction(solution)) is None:
        return ufl.zero(*problem.space.value_shape)
    change = _change_of(prediction.function)
    if prediction.mesh is problem.mesh:
        return change
    return fd.assemble(fd.interpolate(change, prediction.space_on(problem.mesh)))


def _condition(
    solution: Approximation, bc: fd.DirichletBC, nodal: fd.Function, of_prior: ufl.core.expr.Expr
) -> fd.DirichletBC:
    """Return one with the solution's `nodal` values, plus the datum's change, less that `of_prior`."""
    datum = _at_its_design(solution, ufl.as_ufl(boundary_datum(bc)))
    if _prediction(solution):
        datum -= of_prior if (component := held_by(bc).component) is None else of_prior[component]
    with pyadjoint.stop_annotating():
        present = fd.Function(bc.function_space().collapse()).interpolate(held_by(bc).part_of(nodal))
        as_now = {own: own.copy(deepcopy=True) for own in functions_in(datum)}
    change = datum - ufl.replace(datum, as_now) if as_now else ufl.zero(*present.ufl_shape)
    return with_value(bc, fd.Function(present.function_space()).interpolate(present + change))


def _untaped_copy(solution: Approximation) -> fd.Function:
    space = solution.space
    if (prior := solution.trial.method.prior) is not None:
        space = space_of_degree(space, space.mesh().unique(), max(degree_of(space) + 2, prior.degree))
    with pyadjoint.stop_annotating():
        return solution.interpolate(space)


def _changes(solution: Approximation) -> tuple[ufl.core.expr.Expr, fd.Function]:
    """Return two terms that are zero, and that change on the tape as the prior and the correction do."""
    if cause := _obstacle(solution):
        raise ValueError(f"Firedrake's tape cannot differentiate this solution, since {cause}. {_REMEDY}")
    problem = solution.model.problem
    of_prior = _change_of_prior(solution)
    with pyadjoint.stop_annotating():
        nodal = solution.interpolate(problem.space)
        unknown = nodal.copy(deepcopy=True)  # nodal + δ, so that Newton's steps are small beside something
    change = unknown - nodal
    residual = ufl.replace(problem.residual, {problem.unknown: _untaped_copy(solution) + of_prior + change})
    residual = with_quadrature(_at_its_design(solution, residual), solution.model.quadrature_degree, keep_stated=True)
    bcs = [_condition(solution, bc, nodal, of_prior) for bc in problem.bcs]
    # The residual starts at rounding, so no relative drop of it can be asked for.
    options = {"snes_type": "ksponly"} if problem.is_linear else {"snes_linesearch_type": "basic"}
    options |= {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}
    fd.solve(residual == 0, unknown, bcs, solver_parameters=options)
    return of_prior, _change_of(unknown)


def on_tape(solution: Approximation, function: fd.Function, with_prior: bool = True) -> fd.Function:
    """Return the copy of a solution's interpolant, or of its correction, that the tape can differentiate."""
    space = function.function_space()
    of_prior, zero = _changes(solution)
    zero = zero + of_prior if with_prior else zero
    if not isinstance(zero, fd.Function) or space != zero.function_space():
        zero = fd.assemble(fd.interpolate(zero, space))
    return fd.Function(space, name=function.name()).assign(function + zero)


def output_on_tape(solution: Approximation, name: str, value: float) -> pyadjoint.AdjFloat:
    """Return an output's `value` as a number that the tape can differentiate."""
    problem = solution.model.problem
    if not isinstance(form := problem.outputs[name], ufl.Form):
        raise ValueError(f"Firedrake's tape cannot differentiate the output '{name}', which is no integral. {_REMEDY}")
    copy = _untaped_copy(solution)
    form = ufl.replace(form, {problem.unknown: sum(_changes(solution), copy)})
    degree = max(solution.model.quadrature_degree, usual_degree(degree_of(copy.function_space())))
    integral = fd.assemble(with_quadrature(_at_its_design(solution, form), degree))
    return integral - float(integral) + value
