"""Rewrites users' UFL, so that it is safe to differentiate and take apart, and scales its terms with a cell size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr

from ..core.internals import with_operands
from ..core.watch import contains, subexpressions
from ..mesh.fields import entries_of, is_mixed

_SATURATED = 30.0  # tanh is ±1 to the last bit from here on

_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
    classes.Jacobian,
)


def is_time_derivative(e: object) -> bool:
    """Say whether a node is Irksome's ``Dt``, which needs no import of Irksome."""
    return type(e).__name__ == "TimeDerivative"


def has_time_derivative(item: ufl.Form | Expr) -> bool:
    """Say whether a form or an expression has one."""
    return any(map(is_time_derivative, subexpressions(item)))


def _varies(e: Expr) -> bool:
    return contains(e, fd.Function | classes.SpatialCoordinate)


def _without_overflow(e: Expr) -> Expr:
    """The derivatives of steep steps would otherwise be inf / inf away from the step."""
    if isinstance(e, classes.Tanh) and _varies(y := e.ufl_operands[0]) and not isinstance(y, classes.MaxValue):
        return ufl.tanh(ufl.max_value(ufl.min_value(y, _SATURATED), -_SATURATED))
    if isinstance(e, classes.Division) and isinstance(e.ufl_operands[1], classes.Sum):
        top, bottom = e.ufl_operands
        for power, rest in (bottom.ufl_operands, bottom.ufl_operands[::-1]):
            if isinstance(power, classes.Exp) and _varies(y := power.ufl_operands[0]):
                shift = ufl.max_value(y, 0)
                fade = ufl.exp(y - shift)
                damping = ufl.exp(-shift)
                numerator = fade if top == power else top * damping
                return numerator / (rest * damping + fade)
    return e


def without_overflow(form: ufl.Form) -> ufl.Form:
    """Write the steep steps of a form so that their derivatives stay finite."""
    return map_integrand_dags(lambda e, *operands: _without_overflow(with_operands(e, operands)), form)


def unmixed(item: Any, *apart_from: fd.Function) -> Any:
    """Write each mixed Function in a form or an expression through its parts, which share its values."""

    def split(e: Expr) -> Expr:
        is_split = (
            isinstance(e, fd.Function) and all(e is not own for own in apart_from) and is_mixed(e.function_space())
        )
        return ufl.as_vector(entries_of(e)) if is_split else e

    if not isinstance(item, ufl.Form) and not item.ufl_operands:
        return split(item)
    return map_integrand_dags(lambda e, *operands: split(with_operands(e, operands)), item)


def expanded(item: Any) -> Any:
    """Expand the derivatives in a form or an expression, with no needless overflow."""

    def rewritten(e: Expr, *operands: Expr) -> Expr:
        if is_time_derivative(e):
            raise ValueError(
                "Dt may stand only in the equation of a problem in time, and not in its outputs or its data. "
                "Give Problem time=(t, start, end), where t is the Constant of the forms."
            )
        return _without_overflow(with_operands(e, operands))

    return expand_derivatives(map_integrand_dags(rewritten, item))


def varied(expression: Expr, steps: Mapping[Any, Any]) -> Expr:
    """Return the Gateaux derivative as each Function or Constant in `steps` moves along its value there."""
    used = [e for e in subexpressions(expression) if isinstance(e, fd.Function | fd.Constant) and e in steps]
    # UFL differentiates by no Constant, so those move along a variable.
    origin = fd.Constant(0)
    t = ufl.variable(origin)
    constants = [c for c in used if isinstance(c, fd.Constant)]
    moving = ufl.replace(expression, {c: c + t * steps[c] for c in constants})
    terms = [ufl.replace(expand_derivatives(ufl.diff(moving, t)), {t: ufl.zero()})]
    terms += [ufl.derivative(expression, f, steps[f]) for f in used if isinstance(f, fd.Function)]
    return expand_derivatives(sum(terms[1:], terms[0]))


def size_power(e: Expr) -> int:
    """Return p if `e` is a geometric quantity that scales as h**p, and otherwise 0."""
    if isinstance(e, classes.CellVolume | classes.JacobianDeterminant | classes.FacetArea):
        return e.ufl_domains()[0].topological_dimension - isinstance(e, classes.FacetArea)
    return int(isinstance(e, _LENGTHS)) - isinstance(e, classes.JacobianInverse)


def cell_sizes(form: ufl.Form) -> list[Expr]:
    """List the measures of cell size that a form uses."""
    return list(dict.fromkeys(filter(size_power, subexpressions(form))))


def shrunk(form: ufl.Form, factor: float) -> ufl.Form:
    """Return the form as if its cells were smaller by `factor`."""
    smaller = {size: fd.Constant(factor ** size_power(size)) * size for size in cell_sizes(form)}
    return ufl.replace(form, smaller)
