"""Scalar expression graphs: their arithmetic, substitution, evaluation and JSON.

Equal expressions are one object, so ``a is b`` compares them and shared work is done once.
"""

from __future__ import annotations

import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch

from ..core.arguments import MOST_GRAPH_DEPTH, MOST_GRAPH_NODES, check_limit

Axes = tuple[int, ...]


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


class Symbol(NamedTuple):
    """An input of a graph: entry `entry` of `kind`, differentiated along the sorted `axes`."""

    kind: str
    entry: int = 0
    axes: Axes = ()


class Node:
    """A ``"const"``, a ``"leaf"`` whose value is a `Symbol`, or an operation on other nodes."""

    __slots__ = ("op", "args", "value", "__weakref__")
    op: str
    args: tuple[Node, ...]
    value: Any
    _known: weakref.WeakValueDictionary[tuple, Node] = weakref.WeakValueDictionary()

    def __new__(cls, op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        key = op, tuple(map(id, args)), value
        node = cls._known.get(key)
        if node is None:
            node = cls._known[key] = super().__new__(cls)
            node.op = op
            node.args = args
            node.value = value
        return node

    def __deepcopy__(self, memo: dict) -> Node:
        return self

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Node:
        return self * -1

    def __sub__(self, other: Node | float) -> Node:
        return self + -other

    def __rsub__(self, other: float) -> Node:
        return -self + other

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Node | float) -> Node:
        return apply("pow", self, other)


def constant(value: Node | float) -> Node:
    """Wrap a number; pass a node through."""
    return value if isinstance(value, Node) else Node("const", value=float(value))


def leaf(kind: str, entry: int = 0, axes: Axes = ()) -> Node:
    """Return the node for an input."""
    return Node("leaf", value=Symbol(kind, entry, tuple(sorted(axes))))


ZERO = constant(0)
ONE = constant(1)


def apply(op: str, *operands: Node | float) -> Node:
    """Apply an operation, folding constants and neutral elements."""
    args = tuple(map(constant, operands))
    a = args[0]
    b = args[-1]
    if all(arg.op == "const" for arg in args):
        numbers = [_scalar(arg.value) for arg in args]
        return constant(float(OPERATIONS[op].torch(*numbers)))
    if op == "add" and ZERO in args:
        return a if b is ZERO else b
    if op == "mul":
        if ZERO in args:
            return ZERO
        if ONE in args:
            return a if b is ONE else b
    if op == "div" and (a is ZERO or b is ONE):
        return a
    if op == "pow" and b.op == "const" and b.value in (0, 1, 2, 3, 4):
        return math.prod([a] * int(b.value), start=ONE)
    if op == "where" and (a.op == "const" or args[1] is b):
        return b if a is ZERO else args[1]
    return Node(op, args)


def total(nodes: Iterable[Node]) -> Node:
    """Add nodes up."""
    return sum(nodes, ZERO)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """List every node under `roots` once, operands first."""
    done: dict[Node, None] = {}
    stack = list(roots)[::-1]
    while stack:
        top = stack[-1]
        waiting = [arg for arg in top.args if arg not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def symbols(roots: Iterable[Node], *kinds: str) -> list[Symbol]:
    """List the inputs that `roots` use, of the given kinds or of all."""
    used = [node.value for node in ordered(roots) if node.op == "leaf"]
    return sorted(symbol for symbol in used if not kinds or symbol.kind in kinds)


def substitute(roots: Sequence[Node], rule: Callable[[Symbol], Node | None]) -> list[Node]:
    """Replace each input for which `rule` returns a node."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        if node.args:
            new[node] = apply(node.op, *(new[arg] for arg in node.args))
        else:
            new[node] = (rule(node.value) if node.op == "leaf" else None) or node
    return [new[root] for root in roots]


def without(roots: Sequence[Node], kind: str) -> list[Node]:
    """Put zero in place of the inputs of one kind."""
    return substitute(roots, lambda symbol: ZERO if symbol.kind == kind else None)


def _scalar(value: float) -> torch.Tensor:
    # torch combines a 0-dimensional CPU tensor with tensors on any device.
    return torch.tensor(value, dtype=torch.float64, device="cpu")


class Program:
    """Evaluates nodes with torch.

    Parameters
    ----------
    roots
        The nodes to evaluate.
    varying
        Kinds of input that change while the others stay. `prepare` computes all that does not depend on them.
    """

    def __init__(self, roots: Sequence[Node], varying: tuple[str, ...] = ()) -> None:
        self.roots = list(roots)
        nodes = ordered(roots)
        late: dict[Node, None] = {}
        for node in nodes:
            is_varying_input = node.op == "leaf" and node.value.kind in varying
            if is_varying_input or any(arg in late for arg in node.args):
                late[node] = None
        self._constants = {node: _scalar(node.value) for node in nodes if node.op == "const"}
        self._early = [node for node in nodes if node not in late and node.op != "const"]
        self._late = list(late)
        self._kept = {*self.roots, *(arg for node in late for arg in node.args)} - set(late)

        # Values are dropped after their last use, so that a large graph stays in the cache.
        last_user = {arg: node for node in self._early + self._late for arg in node.args}
        self._spent: dict[Node, list[Node]] = {}
        for arg in last_user.keys() - self._kept - set(self.roots):
            self._spent.setdefault(last_user[arg], []).append(arg)

    def _run(
        self, nodes: list[Node], values: dict[Node, torch.Tensor], inputs: Callable[[Symbol], torch.Tensor]
    ) -> None:
        for node in nodes:
            if node.args:
                operands = map(values.get, node.args)
                values[node] = OPERATIONS[node.op].torch(*operands)
            else:
                values[node] = inputs(node.value)
            for arg in self._spent.get(node, ()):
                del values[arg]

    def prepare(self, inputs: Callable[[Symbol], torch.Tensor]) -> dict[Node, torch.Tensor]:
        """Compute the part that does not vary."""
        values = dict(self._constants)
        self._run(self._early, values, inputs)
        return {node: values[node] for node in self._kept}

    def finish(
        self, prepared: Mapping[Node, torch.Tensor], inputs: Callable[[Symbol], torch.Tensor], like: torch.Tensor
    ) -> list[torch.Tensor]:
        """Compute the rest, and return one vector per root, of the length and on the device of `like`."""
        values = dict(prepared)
        self._run(self._late, values, inputs)
        return [values[root].to(like.device).expand(len(like)) for root in self.roots]

    def __call__(self, inputs: Callable[[Symbol], torch.Tensor], like: torch.Tensor) -> list[torch.Tensor]:
        return self.finish(self.prepare(inputs), inputs, like)


def _check_size(nodes: Sequence[Node]) -> None:
    """Check that a graph, with operands before their users, is within the limits of a file."""
    check_limit("The number of its graph's nodes", len(nodes), MOST_GRAPH_NODES)
    depths: dict[Node, int] = {}
    for node in nodes:
        depths[node] = 1 + max(map(depths.__getitem__, node.args), default=0)
    check_limit("The depth of its graph", max(depths.values(), default=0), MOST_GRAPH_DEPTH)


def to_json(roots: Sequence[Node]) -> dict[str, list]:
    """Describe a graph as a flat list in which operands are earlier positions."""
    position = {node: i for i, node in enumerate(ordered(roots))}
    _check_size(list(position))

    def describe(node: Node) -> list:
        if node.op == "leaf":
            return ["leaf", node.value.kind, node.value.entry, *node.value.axes]
        # repr keeps every bit, and lets infinities through strict JSON.
        if node.op == "const":
            return ["const", repr(node.value)]
        return [node.op, *(position[arg] for arg in node.args)]

    return {"nodes": [describe(node) for node in position], "roots": [position[root] for root in roots]}


def from_json(description: Mapping[str, list]) -> list[Node]:
    """Rebuild the roots that `to_json` described."""
    nodes: list[Node] = []

    def earlier(position: Any) -> Node:
        if type(position) is not int or not 0 <= position < len(nodes):
            raise ValueError(f"the graph refers to a node {position!r} that it does not have")
        return nodes[position]

    for op, *rest in description["nodes"]:
        if op == "const":
            (text,) = rest
            nodes.append(constant(float(text)))
        elif op == "leaf" and isinstance(rest[0], str) and all(type(i) is int and i >= 0 for i in rest[1:]):
            nodes.append(leaf(rest[0], rest[1], tuple(rest[2:])))
        elif op in OPERATIONS and len(rest) == OPERATIONS[op].arity:
            nodes.append(Node(op, tuple(map(earlier, rest))))
        else:
            raise ValueError(f"the graph has an invalid node {op!r}")
    _check_size(nodes)
    return [earlier(position) for position in description["roots"]]


def inputs_by_node(roots: list[Node]) -> dict[Node, frozenset[Symbol]]:
    """Return the symbols that each node of some graphs depends on, with operands before their users."""
    inputs: dict[Node, frozenset[Symbol]] = {}
    for node in ordered(roots):
        own = [node.value] if node.op == "leaf" else []
        inputs[node] = frozenset(own).union(*(inputs[operand] for operand in node.args))
    return inputs


def replaced(roots: Sequence[Node], substitutes: Mapping[Node, Node]) -> list[Node]:
    """Put other nodes in place of some, which may be inner ones."""
    new = dict(substitutes)
    for node in ordered(roots):
        if node not in new:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return [new[root] for root in roots]
