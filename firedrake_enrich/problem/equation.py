"""Reads the user's equation, and refuses what is unsupported."""

from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives

from ..support.watch import subexpressions
from .rewriting import expanded, has_time_derivative
from .stand_ins import outer_operators


def _check_space(space: WithGeometry) -> None:
    if any(field.ufl_element().family() == "Real" for field in space):
        raise ValueError("Unsupported element: the unknown is in the real space. For a free constant, pass nullspace=.")
    if space.boundary_set:
        raise ValueError("Unsupported space: it is restricted. Use the whole one, with its DirichletBC.")
    if len({field.mesh() for field in space}) > 1:
        raise ValueError("Unsupported space: its fields are on different meshes. Put them on one.")
    mesh = space.mesh().unique()
    if mesh.extruded:
        raise ValueError("Unsupported mesh: it is extruded. Use triangles, quadrilaterals, tetrahedra or hexahedra.")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise ValueError("Unsupported mesh: it is a manifold, whose cells have a lower dimension than its points.")


def _check_form(form: object, arguments: int, name: str) -> None:
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form made of dx, ds and dS integrals, not a {type(form).__name__}.")
    if len(form.arguments()) != arguments:
        wanted = "a trial and a test function" if arguments == 2 else "a test function and no trial function"
        raise ValueError(f"{name} must contain {wanted}. Write a == L, or F == 0 with the unknown as a Function.")
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in ("cell", "exterior_facet", "interior_facet"):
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
        if any(isinstance(e, ufl.Argument) for e in subexpressions(operator)):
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
