"""Translates UFL into scalar expression graphs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..prior.graph import ONE, ZERO, Axes, Node, apply, constant, total

Index = tuple[int, ...]
Terminals = Callable[[Expr, Index, Axes], Node]
"""Gives the node for a component of a terminal, differentiated along some axes."""


def _named(op: str) -> Callable[..., Node]:
    return lambda *operands: apply(op, *operands)


_SCALAR_RULES: dict[type, Callable[..., Node]] = {
    **{getattr(classes, op.capitalize()): _named(op) for op in "sin cos tan asin acos atan atan2".split()},
    **{getattr(classes, op.capitalize()): _named(op) for op in "sinh cosh tanh exp sqrt erf".split()},
    classes.Ln: _named("log"),
    classes.Product: _named("mul"),
    classes.Division: _named("div"),
    classes.Power: _named("pow"),
    classes.LT: _named("lt"),
    classes.LE: _named("le"),
    classes.EQ: _named("eq"),
    classes.GT: lambda a, b: apply("lt", b, a),
    classes.GE: lambda a, b: apply("le", b, a),
    classes.NE: lambda a, b: 1 - apply("eq", a, b),
    classes.AndCondition: _named("mul"),
    classes.OrCondition: lambda a, b: a + b - a * b,
    classes.NotCondition: lambda a: 1 - a,
    classes.MinValue: lambda a, b: apply("where", apply("lt", a, b), a, b),
    classes.MaxValue: lambda a, b: apply("where", apply("lt", b, a), a, b),
}
_COMPONENTWISE_RULES: dict[type, Callable[..., Node]] = {
    classes.Sum: _named("add"),
    classes.Abs: _named("abs"),
    classes.Conj: lambda a: a,
    classes.Real: lambda a: a,
    classes.Imag: lambda a: ZERO,
}


class Untranslatable(ValueError):
    """Raised for UFL that has no counterpart in a graph."""

    def __init__(self, expression: Expr) -> None:
        name = type(expression).__name__
        if isinstance(expression, classes.BesselFunction):
            name += f" (bessel_{name[-1]})"
        super().__init__(
            f"The UFL operator {name} cannot be translated to torch. "
            "Rewrite the term with elementary functions, or interpolate it into a Function."
        )


def flat_index(terminal: Expr, component: Index) -> int:
    """Return the position of a component among all those of a terminal."""
    return int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0


def translate(
    expression: Expr | float, terminals: Terminals, restricted: Callable[[Node, str], Node] | None = None
) -> np.ndarray:
    """Return an object array of nodes, of the expression's shape. `restricted` takes a node to one side of a facet."""
    expression = expand_derivatives(ufl.as_ufl(expression))
    known: dict[tuple, Node] = {}

    def node(e: Expr, component: Index, indices: dict[int, int]) -> Node:
        free = () if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = id(e), component, tuple(indices[i] for i in free)
        if key not in known:
            known[key] = build(e, component, indices)
        return known[key]

    def build(e: Expr, component: Index, indices: dict[int, int]) -> Node:
        operands = e.ufl_operands
        if type(e) in _SCALAR_RULES:
            return _SCALAR_RULES[type(e)](*[node(operand, (), indices) for operand in operands])
        if type(e) in _COMPONENTWISE_RULES:
            return _COMPONENTWISE_RULES[type(e)](*[node(operand, component, indices) for operand in operands])
        match e:
            case classes.Zero():
                return ZERO
            case classes.RealValue():
                return constant(float(e))
            case classes.Identity():
                return ONE if component[0] == component[1] else ZERO
            case classes.PermutationSymbol():
                return constant(float(e[component]))
            case classes.Variable():
                return node(operands[0], component, indices)
            case classes.Restricted() if restricted is not None:
                return restricted(node(operands[0], component, indices), e.side())
            case classes.Indexed():
                fixed = tuple(int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1])
                return node(operands[0], fixed, indices)
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(operands[1], component)}
                return node(operands[0], (), indices | bound)
            case classes.IndexSum():
                summed = operands[1][0].count()
                bindings = (indices | {summed: i} for i in range(e.dimension()))
                return total(node(operands[0], component, bound) for bound in bindings)
            case classes.ListTensor():
                return node(operands[component[0]], component[1:], indices)
            case classes.Conditional():
                branches = (node(operand, component, indices) for operand in operands[1:])
                return apply("where", node(operands[0], (), indices), *branches)
        rank = len(component)
        while isinstance(e, classes.Grad):
            e = e.ufl_operands[0]
            rank = rank - 1
        if not isinstance(e, classes.Terminal | classes.BaseFormOperator):
            raise Untranslatable(e)
        return terminals(e, component[:rank], tuple(sorted(component[rank:])))

    nodes = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(*expression.ufl_shape):
        nodes[index] = node(expression, index, {})
    return nodes
