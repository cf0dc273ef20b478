"""Decides from its graphs whether a model is sure to have no kink."""

from collections.abc import Sequence

from .graph import Node, ordered
from .model import Model
from .networks import Perceptron

_UNKNOWN, _NON_NEGATIVE, _POSITIVE = range(3)


def is_smooth(model: Model, lower_bounds: Sequence[float]) -> bool:
    """Say whether `model` is provably smooth in space, given the least value of each parameter."""
    sign: dict[Node, int] = {}
    spatial: set[Node] = set()
    for node in ordered(model.inputs + model.outputs):
        signs = [sign[arg] for arg in node.args]
        if (node.op == "leaf" and node.value.kind in ("x", "w")) or spatial.intersection(node.args):
            spatial.add(node)
            if node.op in ("abs", "sign", "lt", "le", "eq", "atan2", "asin", "acos"):
                return False
            if node.op in ("sqrt", "pow") and signs[0] != _POSITIVE and not _is_whole_power(node):
                return False
        if node.op == "const":
            sign[node] = _POSITIVE * (node.value > 0)
        elif node.op == "leaf":
            sign[node] = _POSITIVE * (node.value.kind == "mu" and lower_bounds[node.value.entry] > 0)
        elif node.op == "add":
            sign[node] = max(signs) if min(signs) else _UNKNOWN
        elif node.op in ("mul", "div", "sqrt"):
            is_square = node.args[0] is node.args[-1]
            sign[node] = max(min(signs), _NON_NEGATIVE * is_square)
        else:
            sign[node] = _POSITIVE * (node.op in ("exp", "cosh"))
    return isinstance(model.network, Perceptron) and model.modes is None


def _is_whole_power(node: Node) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value.is_integer()
