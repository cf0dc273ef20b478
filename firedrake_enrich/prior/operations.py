"""The arithmetic that expression graphs are made of."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
import torch


class Operation(NamedTuple):
    """One operation, for torch, for numpy and as C text. Truth values are the numbers 0 and 1."""

    arity: int
    torch: Callable[..., torch.Tensor]
    numpy: Callable[..., np.ndarray]
    c: str


def _comparison(compare: Callable, symbol: str) -> Operation:
    text = f"(double)({{0}} {symbol} {{1}})"
    return Operation(2, lambda a, b: compare(a, b).to(torch.float64), lambda a, b: 1.0 * compare(a, b), text)


_ELEMENTARY = {name: getattr(np, name) for name in "sin cos tan sinh cosh tanh exp log sqrt".split()}
_ELEMENTARY |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "erf": scipy.special.erf}

OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, operator.add, operator.add, "{0} + {1}"),
    "mul": Operation(2, operator.mul, operator.mul, "{0} * {1}"),
    "div": Operation(2, operator.truediv, np.divide, "{0} / {1}"),
    "pow": Operation(2, torch.pow, np.power, "pow({0}, {1})"),
    "atan2": Operation(2, torch.atan2, np.arctan2, "atan2({0}, {1})"),
    "abs": Operation(1, torch.abs, np.abs, "fabs({0})"),
    "sign": Operation(1, torch.sign, np.sign, "(double)(({0} > 0) - ({0} < 0))"),
    "lt": _comparison(operator.lt, "<"),
    "le": _comparison(operator.le, "<="),
    "eq": _comparison(operator.eq, "=="),
    "where": Operation(3, lambda test, a, b: torch.where(test != 0, a, b), np.where, "{0} != 0 ? {1} : {2}"),
    **{name: Operation(1, getattr(torch, name), own, name + "({0})") for name, own in _ELEMENTARY.items()},
}
