"""The strong form of a weak residual.

Every integrand is ``source * v + flux . grad(v)``. In the cells the residual is ``source - div(flux)``. Where there is
no Dirichlet condition, ``flux . n`` plus the sources of the ``ds`` integrals must vanish.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .watch import subexpressions


class Term(NamedTuple):
    """An integral as the factors of the test function and of its gradient."""

    integral: ufl.Integral
    source: Expr
    flux: Expr


def _has_second_derivative(expression: Expr, of: Expr) -> bool:
    return ufl.grad(ufl.grad(of)) in set(subexpressions(expression))


def split(integral: ufl.Integral, test: fd.Argument) -> Term:
    """Split an integral whose derivatives are expanded, by setting the test function to unit tensors."""
    integrand, gradient = integral.integrand(), ufl.grad(test)
    if _has_second_derivative(integrand, test):
        raise ValueError("Second derivatives of the test function are unsupported. State a second-order PDE.")

    def factor(of: Expr) -> Expr:
        entries: np.ndarray = np.empty(of.ufl_shape, dtype=object)
        for index in np.ndindex(*of.ufl_shape):
            unit = np.zeros(of.ufl_shape)
            unit[index] = 1
            mapping = {test: ufl.zero(*test.ufl_shape), gradient: ufl.zero(*gradient.ufl_shape)}
            mapping[of] = ufl.as_tensor(unit.tolist()) if index else ufl.as_ufl(1.0)
            entries[index] = ufl.replace(integrand, mapping)
        return ufl.as_tensor(entries.tolist()) if of.ufl_shape else entries.item()

    return Term(integral, factor(test), factor(gradient))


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


def integrate_by_parts(residual: ufl.Form, unknown: fd.Function, with_boundary: bool) -> ufl.Form:
    """Move derivatives off the test function, leaving the form's value the same for any smooth `unknown`.

    An integral whose flux may jump between cells stays as it is. `with_boundary` may be False if the test
    functions vanish on the whole boundary.
    """
    (test,) = residual.arguments()
    integrals = []
    for integral in residual.integrals():
        whole_mesh = integral.subdomain_id() == "everywhere" and integral.subdomain_data() is None
        if integral.integral_type() != "cell" or not whole_mesh or _has_second_derivative(integral.integrand(), test):
            integrals.append(integral)
            continue
        _, source, flux = split(integral, test)
        if isinstance(flux, classes.Zero) or not _is_continuous(flux, unknown):
            integrals.append(integral)
            continue
        varies = any(isinstance(e, fd.Function | classes.SpatialCoordinate) for e in subexpressions(flux))
        integrals.append(integral.reconstruct(ufl.inner(source - ufl.div(flux) if varies else source, test)))
        if with_boundary:
            outflow = ufl.inner(ufl.dot(flux, ufl.FacetNormal(integral.ufl_domain())), test)
            integrals.append(integral.reconstruct(outflow, integral_type="exterior_facet"))
    return expand_derivatives(ufl.Form(integrals))
