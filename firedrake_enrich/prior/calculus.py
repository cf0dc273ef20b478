"""Symbolic derivatives of expression graphs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

from .graph import ONE, ZERO, Axes, Node, Symbol, apply, leaf, ordered, substitute, symbols, total

LAPLACIAN: Axes = (-1, -1)
"""Stands where axes are expected, for the sum of the pure second derivatives."""

PARAMETER_AXES = 8
"""From this axis on, a derivative is one by a parameter, in their order. That is how a residual holds the rate."""

_SPATIAL_KINDS = ("w", "u", "field")

# The derivative of y = op(a), given a and y.
_DERIVATIVES: dict[str, Callable[[Node, Node], Node]] = {
    "sin": lambda a, y: apply("cos", a),
    "cos": lambda a, y: -apply("sin", a),
    "tan": lambda a, y: 1 + y * y,
    "asin": lambda a, y: 1 / apply("sqrt", 1 - a * a),
    "acos": lambda a, y: -1 / apply("sqrt", 1 - a * a),
    "atan": lambda a, y: 1 / (1 + a * a),
    "sinh": lambda a, y: apply("cosh", a),
    "cosh": lambda a, y: apply("sinh", a),
    "tanh": lambda a, y: 1 - y * y,
    "exp": lambda a, y: y,
    "log": lambda a, y: 1 / a,
    "sqrt": lambda a, y: 0.5 / y,
    "erf": lambda a, y: 2 / math.sqrt(math.pi) * apply("exp", -a * a),
    "abs": lambda a, y: apply("sign", a),
}


def _chain_rule(node: Node, partials: list[Node]) -> Node:
    a = node.args[0]
    b = node.args[-1]
    da = partials[0]
    db = partials[-1]
    match node.op:
        case "add":
            return da + db
        case "mul":
            return da * b + a * db
        case "div":
            return (da - node * db) / b
        case "pow":
            by_base = b * a ** (b - 1) * da
            by_exponent = node * apply("log", a) * db
            return by_base + by_exponent
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "where":
            return apply("where", a, partials[1], db)
        case "sign" | "lt" | "le" | "eq":
            return ZERO
    return _DERIVATIVES[node.op](a, node) * da


def _differentiate(root: Node, rule: Callable[[Symbol], Node]) -> Node:
    slope: dict[Node, Node] = {}
    for node in ordered([root]):
        partials = [slope[arg] for arg in node.args]
        if node.op == "leaf":
            slope[node] = rule(node.value)
        else:
            slope[node] = _chain_rule(node, partials) if any(s is not ZERO for s in partials) else ZERO
    return slope[root]


def partial(root: Node, symbol: Symbol) -> Node:
    """Differentiate with respect to one input, holding the others."""
    return _differentiate(root, lambda other: ONE if other == symbol else ZERO)


def directional(root: Node, counts: Mapping[str, int]) -> Node:
    """Differentiate along a direction. Of each kind in `counts`, so many inputs are followed by their derivatives."""

    def slope(symbol: Symbol) -> Node:
        if symbol.kind not in counts:
            return ZERO
        return leaf(symbol.kind, counts[symbol.kind] + symbol.entry)

    return _differentiate(root, slope)


def affine_parts(root: Node, kind: str) -> dict[Symbol | None, Node] | None:
    """Return the factor of each input of a kind, and under None the rest, or None if `root` is not affine in them."""
    parts: dict[Node, dict[Symbol | None, Node]] = {}
    for node in ordered([root]):
        varies = [arg in parts for arg in node.args]
        if node.op == "leaf" and node.value.kind == kind:
            parts[node] = {node.value: ONE}
        elif any(varies):
            operands = [parts.get(arg, {None: arg}) for arg in node.args]
            if len(operands) == 1:
                operands *= 2
            *test, a, b = operands
            if node.op == "add" or (node.op == "where" and not varies[0]):
                fixed = [condition[None] for condition in test]
                parts[node] = {key: apply(node.op, *fixed, a.get(key, ZERO), b.get(key, ZERO)) for key in a | b}
            elif node.op in ("mul", "div") and not varies[1]:
                parts[node] = {key: apply(node.op, part, b[None]) for key, part in a.items()}
            elif node.op == "mul" and not varies[0]:
                parts[node] = {key: a[None] * part for key, part in b.items()}
            else:
                return None
    return parts.get(root, {None: root})


def _partials(root: Node, kind: str, wanted: Sequence[Symbol]) -> list[Node]:
    parts = affine_parts(root, kind)
    return [partial(root, symbol) if parts is None else parts.get(symbol, ZERO) for symbol in wanted]


def _along(root: Node, axis: int) -> Node:
    variable = Symbol("x", axis) if axis < PARAMETER_AXES else Symbol("mu", axis - PARAMETER_AXES)

    def rule(symbol: Symbol) -> Node:
        is_fixed_in_time = symbol.kind == "field" and variable.kind == "mu"
        if symbol.kind in _SPATIAL_KINDS and not is_fixed_in_time:
            return leaf(symbol.kind, symbol.entry, (*symbol.axes, axis))
        return ONE if symbol == variable else ZERO

    return _differentiate(root, rule)


def spatial(root: Node, axes: Axes, dimension: int = 0) -> Node:
    """Differentiate in space along `axes`. Only `LAPLACIAN` needs the dimension."""
    if axes == LAPLACIAN:
        return total(spatial(root, (i, i)) for i in range(dimension))
    for axis in axes:
        root = _along(root, axis)
    return root


def is_rate(symbol: Symbol) -> bool:
    """Say whether an input is differentiated in time."""
    return any(axis >= PARAMETER_AXES for axis in symbol.axes)


def collapse_laplacians(roots: Sequence[Node], kind: str, dimension: int) -> list[Node]:
    """Where second derivatives of an input enter only through their trace, ask for that one number instead."""
    used = [symbol for symbol in symbols(roots, kind) if len(symbol.axes) > 1]
    diagonal = [(i, i) for i in range(dimension)]
    if dimension == 1 or any(symbol.axes not in diagonal for symbol in used):
        return list(roots)
    wanted = [Symbol(kind, entry, axes) for entry in sorted({symbol.entry for symbol in used}) for axes in diagonal]
    for partials in (_partials(root, kind, wanted) for root in roots):
        by_entry = [partials[i : i + dimension] for i in range(0, len(partials), dimension)]
        if any(len(set(along_axes)) > 1 for along_axes in by_entry):
            return list(roots)
    trace = {symbol: leaf(kind, symbol.entry, LAPLACIAN) if symbol.axes == (0, 0) else ZERO for symbol in used}
    return substitute(roots, trace.get)
