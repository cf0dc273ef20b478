"""Writes an expression as a short sum of functions of the parameters times values at fixed points."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.numerics import TINY
from .calculus import partial
from .graph import ONE, OPERATIONS, Node, Symbol, apply, constant, ordered

Terms = dict[Node, np.ndarray]
_MOST_TERMS = 48
_FEW_TERMS = 4  # up to which no shorter decomposition is looked for


def _gathered(pairs: list[tuple[Node, np.ndarray]]) -> Terms | None:
    terms: Terms = {}
    for factor, values in pairs:
        if values.any():
            terms[factor] = terms.get(factor, 0) + values
    return terms if len(terms) <= _MOST_TERMS else None


def affine_decomposition(root: Node, evaluate: Callable[[Sequence[Node]], np.ndarray]) -> Terms | None:
    """Map graphs in ``mu`` alone to their factors at some points, or return None if there is no such sum.

    `evaluate` gives the ``[point, node]`` values of nodes that are free of ``mu``.
    """
    kinds: dict[Node, set[bool]] = {}
    for node in ordered([root]):
        if node.op == "leaf":
            kinds[node] = {node.value.kind == "mu"}
        else:
            kinds[node] = {kind for arg in node.args for kind in kinds[arg]}
    ones = evaluate([ONE])[:, 0]
    known = dict[Node, Terms | None]()

    def by_classes(node: Node) -> Terms | None:
        """Any function will do where its local inputs take few values, as materials and flat sides make them."""
        mixed = [part for part in ordered([node]) if True in kinds[part]]
        local = list(dict.fromkeys(arg for part in mixed for arg in part.args if kinds[arg] == {False}))
        values = evaluate(local)
        rounded = (values / abs(values).max(0, initial=TINY)).round(12)
        _, first, which = np.unique(rounded + 0.0, axis=0, return_index=True, return_inverse=True)
        if len(first) > _MOST_TERMS:
            return None
        pairs = []
        for number, row in enumerate(values[first]):
            new = dict(zip(local, map(constant, row)))
            for part in mixed:
                operands = [new.get(arg, arg) for arg in part.args]
                new[part] = apply(part.op, *operands) if operands else part
            pairs.append((new[node], 1.0 * (which.ravel() == number)))
        return _gathered(pairs)

    def by_parts(node: Node) -> Terms | None:
        first, *rest = node.args
        if node.op == "where" and True not in kinds[first]:
            test = evaluate([first])[:, 0] != 0
            a, b = map(terms, rest)
            if a is None or b is None:
                return None
            return _gathered(
                [(f, np.where(mask, v, 0)) for mask, side in ((test, a), (~test, b)) for f, v in side.items()]
            )
        if node.op not in ("add", "mul", "div"):
            return None
        a = terms(first)
        b = None if a is None else terms(rest[0])
        if a is None or b is None:
            return None
        if node.op == "add":
            return _gathered([*a.items(), *b.items()])
        is_invertible = len(b) == 1 and all(values.all() for values in b.values())
        if node.op == "div" and not is_invertible:
            return None
        combine = np.multiply if node.op == "mul" else np.divide
        pairs = itertools.product(a.items(), b.items())
        return _gathered([(apply(node.op, f, g), combine(v, w)) for (f, v), (g, w) in pairs])

    def terms(node: Node) -> Terms | None:
        if node not in known:
            if True not in kinds[node]:
                known[node] = _gathered([(ONE, evaluate([node])[:, 0])])
            elif False not in kinds[node]:
                known[node] = {node: ones}
            else:
                found = by_parts(node)
                other = by_classes(node) if found is None or len(found) > _FEW_TERMS else None
                known[node] = other
                if found is not None and (other is None or len(found) <= len(other)):
                    known[node] = found
        return known[node]

    return terms(root)


class Factors:
    """Evaluates graphs in ``mu`` and in a network's outputs. For so few values, numpy is far quicker than torch."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._roots = list(nodes)
        self._nodes = ordered(nodes)
        self._derivatives: Factors | None = None

    def jacobian(self, mu: np.ndarray) -> np.ndarray:
        """Return the ``[parameter, node]`` derivatives at one row of parameter values."""
        count = mu.shape[1]
        if self._derivatives is None:
            self._derivatives = Factors([partial(root, Symbol("mu", j)) for j in range(count) for root in self._roots])
        return self._derivatives(mu).reshape(count, len(self._roots))

    def __call__(self, mu: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
        """Return ``[design, node]`` values for ``[design, parameter]`` ones."""
        values = dict[Node, Any]()
        inputs = {"mu": mu} if w is None else {"mu": mu, "w": w}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node.args:
                    values[node] = OPERATIONS[node.op].numpy(*map(values.get, node.args))
                elif node.op == "const":
                    values[node] = node.value
                else:
                    values[node] = inputs[node.value.kind][:, node.value.entry]
        result = np.empty((len(mu), len(self._roots)))
        for column, root in zip(result.T, self._roots):
            column[:] = values[root]
        return result
