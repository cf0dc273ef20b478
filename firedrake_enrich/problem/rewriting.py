"""Rewrites users' UFL into equal UFL that is safe to differentiate and to take apart."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr

from ..geometry.fields import entries_of, is_mixed
from ..support.internals import with_operands
from ..support.watch import subexpressions

_SATURATED = 30.0  # tanh is ±1 to the last bit from here on


def is_time_derivative(e: object) -> bool:
    """Say whether a node is Irksome's ``Dt``, which needs no import of Irksome."""
    return type(e).__name__ == "TimeDerivative"


def has_time_derivative(item: ufl.Form | Expr) -> bool:
    """Say whether a form or an expression has one."""
    return any(map(is_time_derivative, subexpressions(item)))


def _varies(e: Expr) -> bool:
    return any(isinstance(part, fd.Function | classes.SpatialCoordinate) for part in subexpressions(e))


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


def unmixed(item: Any, apart_from: fd.Function | None = None) -> Any:
    """Write each mixed Function in a form or an expression through its parts, which share its values."""

    def split(e: Expr) -> Expr:
        is_split = isinstance(e, fd.Function) and e is not apart_from and is_mixed(e.function_space())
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
