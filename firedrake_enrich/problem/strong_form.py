"""The strong form of a weak residual.

Every integrand is ``source * v + flux . grad(v)``. In the cells the residual is ``source - div(flux)``. Where there is
no Dirichlet condition, ``flux . n`` plus the sources of the ``ds`` integrals must vanish.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..support.watch import subexpressions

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
        varies = any(isinstance(e, fd.Function | classes.SpatialCoordinate) for e in subexpressions(flux))
        integrals.append(integral.reconstruct(ufl.inner(source - ufl.div(flux) if varies else source, test)))
        if with_boundary:
            outflow = ufl.inner(ufl.dot(flux, ufl.FacetNormal(integral.ufl_domain())), test)
            integrals.append(integral.reconstruct(outflow, integral_type="exterior_facet"))
    return expand_derivatives(ufl.Form(integrals))
