"""Interval arithmetic on expression graphs (Moore, Kearfott and Cloud, 2009), for many boxes at once.

Bounds are not rounded outwards. What is unknown, such as a quotient by an interval that holds zero, is unbounded.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import OPERATIONS, Node, Symbol


class Interval(NamedTuple):
    """Bounds, as numbers or as arrays with an entry for each box."""

    low: Any
    high: Any

    @property
    def width(self) -> Any:
        return self.high - self.low

    @property
    def largest(self) -> Any:
        """The greatest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def least(self) -> Any:
        """The least absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0)


def hull(*values: Any) -> Interval:
    """Return the interval of some values. NaN is left out, since it stands for zero times an infinite bound."""
    return Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _at_corners(function: Callable, a: Interval, b: Interval) -> Interval:
    return hull(*(function(first, second) for first in a for second in b))


def _unless(is_open: Any, bounds: Interval, limit: float = np.inf) -> Interval:
    return Interval(np.where(is_open, -limit, bounds.low), np.where(is_open, limit, bounds.high))


def _size(a: Interval) -> Interval:
    return Interval(a.least, a.largest)


def _has_a_pole(a: Interval) -> Any:
    return (a.low < 0) & (a.high >= 0)


def _power(a: Interval, b: Interval) -> Interval:
    is_whole = np.ndim(b.low) == 0 and b.low == b.high and b.low % 1 == 0
    if not is_whole:
        return _at_corners(np.power, Interval(np.maximum(a.low, 0), np.maximum(a.high, 0)), b)
    base = a if b.low % 2 else _size(a)
    return _unless((b.low < 0) & _has_a_pole(base), _at_corners(np.power, base, b))


def _passes(a: Interval, phase: float, period: float) -> Any:
    """Say whether an interval holds phase + n period for some whole n."""
    first = np.ceil((a.low - phase) / period)
    last = np.floor((a.high - phase) / period)
    return first <= last


def _wave(function: Callable, crest: float, a: Interval) -> Interval:
    ends = hull(function(a.low), function(a.high))
    has_a_trough = _passes(a, crest + np.pi, 2 * np.pi)
    has_a_crest = _passes(a, crest, 2 * np.pi)
    return Interval(np.where(has_a_trough, -1, ends.low), np.where(has_a_crest, 1, ends.high))


def _choice(test: Interval, a: Interval, b: Interval) -> Interval:
    is_true = test.low > 0
    is_false = (test.low == 0) & (test.high == 0)
    ends = zip(a, b, hull(*a, *b))
    return Interval(*(np.where(is_true, first, np.where(is_false, second, both)) for first, second, both in ends))


def _monotonic(op: str, low: float = -np.inf, high: float = np.inf) -> Callable[[Interval], Interval]:
    return lambda a: hull(*(OPERATIONS[op].numpy(np.minimum(np.maximum(end, low), high)) for end in a))


def _product(a: Interval, b: Interval) -> Interval:
    if a is b:  # a square is not negative
        a = b = _size(a)
    return _at_corners(np.multiply, a, b)


def _quotient(a: Interval, b: Interval) -> Interval:
    divisor = Interval(b.low + 0.0, b.high)  # with no negative zero
    return _unless(_has_a_pole(b), _at_corners(np.divide, a, divisor))


def _angle(y: Interval, x: Interval) -> Interval:
    meets_the_cut = (x.low <= 0) & (y.least == 0)
    return _unless(meets_the_cut, _at_corners(np.arctan2, y, x), np.pi)


def _truth(is_certain: Any, is_possible: Any) -> Interval:
    return Interval(1.0 * is_certain, 1.0 * is_possible)


def _equality(a: Interval, b: Interval) -> Interval:
    overlap = (a.low <= b.high) & (b.low <= a.high)
    return _truth(hull(*a, *b).width == 0, overlap)


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "abs": _size,
    "cosh": lambda a: Interval(np.cosh(a.least), np.cosh(a.largest)),
    "sin": functools.partial(_wave, np.sin, np.pi / 2),
    "cos": functools.partial(_wave, np.cos, 0.0),
    "tan": lambda a: _unless(_passes(a, np.pi / 2, np.pi), Interval(np.tan(a.low), np.tan(a.high))),
    "atan2": _angle,
    "lt": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "le": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    "eq": _equality,
    "where": _choice,
    **{op: _monotonic(op) for op in ("exp", "sinh", "tanh", "atan", "erf", "sign")},
    **{op: _monotonic(op, 0) for op in ("log", "sqrt")},
    **{op: _monotonic(op, -1, 1) for op in ("asin", "acos")},
}


def is_extremum(node: Node) -> bool:
    """Say whether a node is a minimum or a maximum."""
    if node.op != "where":
        return False
    test, *sides = node.args
    return test.op == "lt" and set(test.args) == set(sides)


def bounds_of(nodes: Sequence[Node], inputs: Mapping[Symbol, Interval]) -> dict[Node, Interval]:
    """Return the natural enclosure of each of some `ordered` nodes."""
    bounds: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            operands = [bounds[arg] for arg in node.args]
            if not operands:
                bounds[node] = inputs[node.value] if node.op == "leaf" else Interval(*[np.float64(node.value)] * 2)
            elif is_extremum(node):
                is_minimum = node.args[0].args[0] is node.args[1]
                bounds[node] = Interval(*map(np.minimum if is_minimum else np.maximum, *operands[1:]))
            else:
                low, high = _RULES[node.op](*operands)
                bounds[node] = Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))
    return bounds
