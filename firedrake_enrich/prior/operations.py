"""The arithmetic that expression graphs are made of."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import torch


class Operation(NamedTuple):
    """One operation, for torch and as C text. Truth values are the numbers 0 and 1."""

    arity: int
    torch: Callable[..., torch.Tensor]
    c: str


def _comparison(compare: Callable[..., torch.Tensor], symbol: str) -> Operation:
    return Operation(2, lambda a, b: compare(a, b).to(torch.float64), f"(double)({{0}} {symbol} {{1}})")


_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt erf".split()

OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, operator.add, "{0} + {1}"),
    "mul": Operation(2, operator.mul, "{0} * {1}"),
    "div": Operation(2, operator.truediv, "{0} / {1}"),
    "pow": Operation(2, torch.pow, "pow({0}, {1})"),
    "atan2": Operation(2, torch.atan2, "atan2({0}, {1})"),
    "abs": Operation(1, torch.abs, "fabs({0})"),
    "sign": Operation(1, torch.sign, "(double)(({0} > 0) - ({0} < 0))"),
    "lt": _comparison(torch.lt, "<"),
    "le": _comparison(torch.le, "<="),
    "eq": _comparison(torch.eq, "=="),
    "where": Operation(3, lambda test, a, b: torch.where(test != 0, a, b), "{0} != 0 ? {1} : {2}"),
    **{name: Operation(1, getattr(torch, name), name + "({0})") for name in _ELEMENTARY},
}
