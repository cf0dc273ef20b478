"""Reads what makes a problem one in time. Irksome's ``Dt(u)`` becomes an ordinary Function, the rate."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..core.internals import with_operands
from ..core.watch import contains, subexpressions
from ..mesh.fields import is_conforming
from ..mesh.spaces import is_uniform
from .equation import is_linear, linearisation
from .rewriting import expanded, has_time_derivative, is_time_derivative, unmixed, varied, without_overflow
from .stand_ins import outer_operators, with_formulas


def irksome() -> ModuleType:
    """Return Irksome. The user has to import it, since it refuses to load once UFL has been at work."""
    if (module := sys.modules.get("irksome")) is None:
        raise ImportError(
            "A problem in time needs Irksome. Install it with 'pip install irksome', and write "
            "'from irksome import Dt' after Firedrake's import, and before any mesh or form is made."
        )
    return module


@dataclass(frozen=True, eq=False)
class TimeSpan:
    """The time of a problem, from `start` to `end`.

    Attributes
    ----------
    constant
        The time in the problem's forms.
    given
        The user's own `t`: the same, or a Function of the real space, as Irksome's ``MeshConstant`` makes.
    rate
        What stands for the unknown's time derivative in those forms. It is never written to.
    initial
        The state at the start.
    stored
        The form G of an equation Dt(G) + ... = 0, if the chain rule would not conserve it.
    """

    constant: fd.Constant
    given: fd.Constant | fd.Function
    start: float
    end: float
    rate: fd.Function
    initial: Expr
    stored: ufl.Form | None = None

    @property
    def length(self) -> float:
        return self.end - self.start

    def in_own_time(self, item: Any) -> Any:
        """Return a user's form or expression with `constant` as its time."""
        return item if self.given is self.constant else ufl.replace(item, {self.given: self.constant})


def _ends(time: Any) -> tuple[Any, float, float]:
    try:
        t, start, end = time
        start = float(start)
        end = float(end)
    except (TypeError, ValueError):
        raise TypeError("time must be (t, start, end): the Constant of the forms, and two numbers.") from None
    if not is_uniform(t) or t.ufl_shape:
        raise TypeError(f"The t of time=(t, start, end) must be the Constant of the forms, not a {type(t).__name__}.")
    if not -math.inf < start < end < math.inf:
        raise ValueError(f"time needs a finite start before its end, not {start} and {end}.")
    return t, start, end


def _initial_state(given: Any, unknown: fd.Function) -> Expr:
    try:
        initial = ufl.as_vector(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    except ValueError:
        raise TypeError(f"initial must be a UFL expression or a number, not a {type(given).__name__}.") from None
    if not isinstance(initial, Expr) or contains(initial, ufl.Argument):
        raise TypeError("initial must be an expression of the coordinates and the parameters, with no dx.")
    if isinstance(initial, ufl.classes.Zero):
        return ufl.zero(*unknown.ufl_shape)
    if initial.ufl_shape != unknown.ufl_shape:
        raise ValueError(f"initial has the shape {initial.ufl_shape}, but the solution {unknown.ufl_shape}.")
    if set(extract_domains(initial)) - {unknown.function_space().mesh().unique()}:
        raise ValueError("initial has data on another mesh. Interpolate them onto the problem's.")
    return expanded(unmixed(initial))


def read_time(time: Any, initial: Any, unknown: fd.Function, u: fd.Function | None) -> TimeSpan | None:
    """Check the arguments of a `Problem`, whose equation is now in `unknown`."""
    if time is None:
        if initial is not None:
            raise ValueError("initial has no effect without time=(t, start, end). Give both.")
        return None
    irksome()
    if not is_conforming(unknown.function_space()):
        raise ValueError("A problem in time needs continuous Lagrange elements for each of its fields.")
    t, start, end = _ends(time)
    constant = t if isinstance(t, fd.Constant) else fd.Constant(start)
    if initial is None:
        initial = 0 if u is None else u
    state = ufl.replace(_initial_state(initial, unknown), {t: constant})
    return TimeSpan(constant, t, start, end, fd.Function(unknown.function_space(), name="rate"), state)


def is_lag(e: Expr) -> bool:
    """Say whether a node is Irksome's ``lag``."""
    is_possible = isinstance(e, ufl.classes.Variable) and "irksome" in sys.modules
    return is_possible and e.label() == irksome().lag(ufl.as_ufl(1)).label()


def has_lag(form: ufl.Form) -> bool:
    """Say whether a form in time holds a term at the start of each step, by Irksome's ``lag``."""
    return any(map(is_lag, subexpressions(form)))


def _lagging_terminals(form: ufl.Form, unknown: fd.Function, time: TimeSpan) -> ufl.Form:
    """Move each ``lag`` to the unknown, its derivatives and the time. UFL drops one that it differentiates through."""
    earlier = {unknown: fd.Function(unknown.function_space()), time.constant: fd.Constant(0)}
    present = {stand_in: own for own, stand_in in earlier.items()}

    def marked(e: Expr, *operands: Expr) -> Expr:
        return ufl.replace(operands[0], earlier) if is_lag(e) else with_operands(e, operands)

    def lagged(e: Expr, *operands: Expr) -> Expr:
        if isinstance(e, ufl.classes.Grad) and is_lag(operands[0]):
            return irksome().lag(ufl.grad(operands[0].ufl_operands[0]))
        return irksome().lag(present[e]) if e in present else with_operands(e, operands)

    return map_integrand_dags(lagged, expanded(map_integrand_dags(marked, form)))


def stored_quantity(residual: ufl.Form, unknown: fd.Function, time: TimeSpan) -> ufl.Form | None:
    """Return the form under the time derivatives, if it is not linear in the unknown or varies in time."""
    try:
        terms = irksome().ufl.manipulation.split_time_derivative_terms(residual, time.given, (unknown,)).time
    except ValueError:  # some rate has a factor that varies, as c(T) * Dt(T) has
        return None

    marker = fd.Constant(0)

    def marked(e: Expr, *operands: Expr) -> Expr:
        return marker * operands[0] if is_time_derivative(e) else with_operands(e, operands)

    integrals = unmixed(map_integrand_dags(marked, terms), unknown).integrals()
    stored = time.in_own_time(
        expanded(ufl.Form([own.reconstruct(varied(own.integrand(), {marker: 1})) for own in integrals]))
    )
    is_steady = time.constant not in set(subexpressions(stored))
    return None if is_steady and is_linear(stored, linearisation(stored, unknown), unknown) else stored


def with_rate(residual: ufl.Form, unknown: fd.Function, time: TimeSpan) -> ufl.Form:
    """Expand the time derivatives of a residual by the chain rule, and put the rate in place of the unknown's."""

    def with_its_rate(e: Expr, *operands: Expr) -> Expr:
        if not is_time_derivative(e):
            return with_operands(e, operands)
        if operands[0] is not unknown:
            raise ValueError(
                "A second time derivative is unsupported. State the problem as one of first order in a vector space, "
                "with Dt(u) as a further component of the unknown."
            )
        return time.rate

    if not has_time_derivative(residual):
        raise ValueError("time= needs an equation with Dt(u). If it has none, make the time one of the parameters.")
    chained = irksome().expand_time_derivatives(without_overflow(residual), t=time.given, timedep_coeffs=(unknown,))
    form = time.in_own_time(map_integrand_dags(with_its_rate, chained))
    if time.rate not in form.coefficients():
        raise ValueError("Dt is not applied to the unknown. Pass the Function that the equation is written in as u.")
    form = with_formulas(form, {time.constant, time.rate}, unknown.function_space().mesh().unique())
    if has_lag(form):
        form = _lagging_terminals(form, unknown, time)
    for operator in outer_operators(form):
        if {time.constant, time.rate} & set(subexpressions(operator)):
            raise ValueError(f"The operator {type(operator).__name__} varies in time. Write its law in UFL.")
    return form
