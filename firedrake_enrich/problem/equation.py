"""The user's equation: its checks, its linearisation and its integration by parts.

Every integrand is s v + f · ∇v, with a source s and a flux f. In the cells the residual is s - div f. Where there is no
Dirichlet condition, f · n plus the sources of the ``ds`` integrals must vanish.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..core.choices import warn
from ..core.watch import contains, subexpressions
from ..mesh.fields import is_conforming, is_real
from ..mesh.quadrature import boundary_measures, kind_of
from .rewriting import cell_sizes, expanded, has_time_derivative
from .stand_ins import outer_operators

_GENTLE_DEGREE = 6
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Variable,
    classes.Conj,
    classes.Real,
    classes.Grad,
)


def _check_space(space: WithGeometry) -> None:
    if all(map(is_real, space)):
        raise ValueError("Unsupported space: it has real numbers alone. Mix them with a field on the mesh.")
    if space.boundary_set:
        raise ValueError("Unsupported space: it is restricted. Use the whole one, with its DirichletBC.")
    if len({field.mesh() for field in space}) > 1:
        raise ValueError("Unsupported space: its fields are on different meshes. Put them on one.")
    mesh = space.mesh().unique()
    if mesh.extruded and (mesh.variable_layers or mesh.extruded_periodic):
        raise ValueError("Unsupported mesh: its layers are periodic, or differ in number. Give each column the same.")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise ValueError("Unsupported mesh: it is a manifold, whose cells have a lower dimension than its points.")


def _check_form(form: object, arguments: int, name: str) -> None:
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form made of dx, ds and dS integrals, not a {type(form).__name__}.")
    if len(form.arguments()) != arguments:
        wanted = "a trial and a test function" if arguments == 2 else "a test function and no trial function"
        raise ValueError(f"{name} must contain {wanted}. Write a == L, or F == 0 with the unknown as a Function.")
    for integral in form.integrals():
        if (kind := kind_of(integral)) not in ("cell", "exterior_facet", "interior_facet"):
            raise ValueError(f"Unsupported integral type '{kind}'. Use dx, ds and dS integrals alone.")


def is_zero(side: object) -> bool:
    """Say whether one side of an equation is zero."""
    if isinstance(side, ufl.Form):
        return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in side.integrals())
    return bool(side == 0)


def take_apart(side: Any, sign: Any = 1) -> tuple[Any, list[tuple[Any, ufl.BaseForm]]]:
    """Split one side of an equation into its integrals, and its assembled loads with their factors."""
    if isinstance(side, ufl.FormSum):
        parts = [take_apart(part, sign * weight) for part, weight in zip(side.components(), side.weights())]
        return sum(form for form, _ in parts), [load for _, loads in parts for load in loads]
    if isinstance(side, ufl.ZeroBaseForm):
        return 0, []
    is_assembled = isinstance(side, ufl.BaseForm) and not isinstance(side, ufl.Form)
    if is_assembled and len(side.arguments()) == 1:
        return 0, [(sign, side)]
    return sign * side if isinstance(side, ufl.Form) and sign != 1 else side, []


def _check_operators(form: ufl.Form) -> None:
    for operator in outer_operators(form):
        if contains(operator, ufl.Argument):
            raise ValueError(
                f"{type(operator).__name__} of a trial or test function is unsupported. Write the expression itself "
                "in the form; for reduced integration, give its measure a low degree."
            )


def linearisation(form: ufl.Form, unknown: fd.Function) -> ufl.Form:
    """Return the derivative of a form by its unknown, which is empty if it has none."""
    if unknown not in form.coefficients():
        return ufl.Form([])
    return expand_derivatives(fd.derivative(form, unknown))


def is_linear(residual: ufl.Form, jacobian: ufl.Form, unknown: fd.Function) -> bool:
    """Say whether a residual is linear in the unknown."""
    # A switch has no derivative, so it does not show in the Jacobian.
    switches = (e for e in subexpressions(residual) if isinstance(e, ufl.classes.Condition))
    is_switched = any(unknown in set(subexpressions(switch)) for switch in switches)
    return unknown not in jacobian.coefficients() and not is_switched


def as_residual(left: Any, right: Any, u: fd.Function | None, loaded: bool) -> tuple[fd.Function, ufl.Form]:
    """Check the two sides of an equation, and return its unknown and its residual."""
    for side in (left, right):
        if isinstance(side, ufl.Form):
            _check_operators(side)
    bilinear = isinstance(left, ufl.Form) and len(left.arguments()) == 2
    has_source = loaded or not is_zero(right)
    _check_form(left, 2 if bilinear or (u is None and has_source) else 1, "The left-hand side")
    test, *trial = left.arguments()
    space = test.function_space()
    _check_space(space)
    unknowns = trial if bilinear or u is None else [u]
    if any(other.function_space() != space for other in unknowns):
        raise ValueError("The unknown and the test function must be in the same function space.")
    if bilinear:
        u = fd.Function(space)
        left = ufl.replace(left if has_time_derivative(left) else expanded(left), {trial[0]: u})
    elif u is None:
        raise ValueError("F == 0 needs the unknown Function too: Problem(F == 0, u, ...).")
    if is_zero(right):
        return u, left
    _check_form(right, 1, "The right-hand side")
    if right.arguments() != (test,):
        raise ValueError("Both sides of the equation must use the same test function.")
    return u, left - right


class SourceAndFlux(NamedTuple):
    """An integral as the factors of the test function and of its gradient."""

    integral: ufl.Integral
    source: Expr
    flux: Expr


def has_second_derivative(expression: Expr | ufl.Form, of: Expr) -> bool:
    """Say whether a function is differentiated twice."""
    return ufl.grad(ufl.grad(of)) in set(subexpressions(expression))


def factor_of(integrand: Expr, test: fd.Argument, order: int) -> Expr:
    """Return what multiplies the test function's derivatives of one order, by setting them to unit tensors."""
    derivatives = [test, ufl.grad(test), ufl.grad(ufl.grad(test))]
    of = derivatives[order]
    entries: np.ndarray = np.empty(of.ufl_shape, dtype=object)
    for index in np.ndindex(*of.ufl_shape):
        unit = np.zeros(of.ufl_shape)
        unit[index] = 1
        mapping = {derivative: ufl.zero(*derivative.ufl_shape) for derivative in derivatives}
        mapping[of] = ufl.as_tensor(unit.tolist()) if index else ufl.as_ufl(1.0)
        entries[index] = ufl.replace(integrand, mapping)
    return ufl.as_tensor(entries.tolist()) if of.ufl_shape else entries.item()


def source_and_flux(integral: ufl.Integral, test: fd.Argument) -> SourceAndFlux:
    """Split an integral whose derivatives are expanded. Second derivatives of the test function are left out."""
    return SourceAndFlux(integral, *(factor_of(integral.integrand(), test, order) for order in (0, 1)))


def _is_continuous(flux: Expr, unknown: fd.Function) -> bool:
    """Say whether the flux of a smooth unknown is sure to have no jump."""
    for e in subexpressions(flux):
        if isinstance(e, classes.Conditional | classes.Abs | classes.Atan2 | classes.BaseFormOperator):
            return False
        if isinstance(e, classes.GeometricQuantity) and not isinstance(e, classes.SpatialCoordinate):
            return False
        if isinstance(e, classes.Grad) and e.ufl_operands[0] != unknown:
            return False
        if isinstance(e, fd.Function) and e.ufl_element() not in ufl.H1:
            return False
        # sqrt(x**2) hides an abs, which a division can turn into a jump.
        if isinstance(e, classes.Division) and any(map(_is_root, subexpressions(e.ufl_operands[1]))):
            return False
    return True


def _is_root(e: Expr) -> bool:
    whole = isinstance(e, classes.Power) and isinstance(e.ufl_operands[1], classes.IntValue)
    return isinstance(e, classes.Sqrt | classes.Power) and not whole


def movable_flux(integral: ufl.Integral, unknown: fd.Function) -> Expr | None:
    """Return an integral's flux, if `integrate_by_parts` would take its divergence."""
    test = fd.TestFunction(unknown.function_space())
    whole_mesh = integral.subdomain_id() == "everywhere" and integral.subdomain_data() is None
    if integral.integral_type() != "cell" or not whole_mesh or has_second_derivative(integral.integrand(), test):
        return None
    if not is_conforming(unknown.function_space()):  # a test function that jumps would leave terms on inner facets
        return None
    flux = factor_of(integral.integrand(), test, 1)
    return None if isinstance(flux, classes.Zero) or not _is_continuous(flux, unknown) else flux


def is_gentle(expression: Expr, variables: Callable[[Expr], bool]) -> bool:
    """Say whether an expression is plainly a polynomial of low degree in the `variables`, and so has no layer."""
    degrees: dict[Expr, float] = {}
    for e in unique_post_traversal(expression):
        parts = [degrees[operand] for operand in e.ufl_operands]
        if not any(parts) or isinstance(e, classes.BaseFormOperator):
            degrees[e] = int(variables(e))
        elif isinstance(e, classes.Product):
            degrees[e] = sum(parts)
        elif isinstance(e, classes.Power) and not _is_root(e) and int(e.ufl_operands[1]) >= 0:
            degrees[e] = parts[0] * int(e.ufl_operands[1])
        else:
            keeps = isinstance(e, _LINEAR) or (isinstance(e, classes.Division) and not parts[1])
            degrees[e] = max(parts) if keeps else math.inf
    return degrees[expression] <= _GENTLE_DEGREE


def integrate_by_parts(residual: ufl.Form, unknown: fd.Function, with_boundary: bool) -> ufl.Form:
    """Move derivatives off the test function, leaving the form's value the same for any smooth `unknown`.

    An integral whose flux may jump between cells stays as it is. `with_boundary` may be False if the test
    functions vanish on the whole boundary.
    """
    (test,) = residual.arguments()
    integrals = []
    for integral in residual.integrals():
        if (flux := movable_flux(integral, unknown)) is None:
            integrals.append(integral)
            continue
        source = factor_of(integral.integrand(), test, 0)
        varies = contains(flux, fd.Function | classes.SpatialCoordinate)
        integrals.append(integral.reconstruct(ufl.inner(source - ufl.div(flux) if varies else source, test)))
        if with_boundary:
            outflow = ufl.inner(ufl.dot(flux, ufl.FacetNormal(integral.ufl_domain())), test)
            for ds in boundary_measures(integral.ufl_domain()):
                integrals.append(integral.reconstruct(outflow, integral_type=ds.integral_type()))
    return expand_derivatives(ufl.Form(integrals))


def check_second_derivatives(jacobian: ufl.Form, unknown: fd.Function) -> None:
    """Warn of a stabilisation whose size is a plain number."""
    if has_second_derivative(jacobian, fd.TrialFunction(unknown.function_space())) and not cell_sizes(jacobian):
        warn(
            "The form has second derivatives of the unknown that do not fade with the cells' size, so a prior or a "
            "higher degree need not lead to its solution. Integrate them by parts, or write a stabilisation's size "
            "with CellDiameter."
        )
