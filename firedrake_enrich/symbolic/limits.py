"""The limit of an expression graph as the cells shrink."""

from collections.abc import Callable, Sequence

import numpy as np

from ..prior.graph import ZERO, Node, apply, constant, leaf, ordered, substitute

SHRINKAGE = leaf("shrinkage")
"""The factor on every length of a cell."""

_STEPS = (1.0, 1e-3, 1e-6, 1e-9, 1e-12)  # the factors by which the cells shrink
_CLEAR_TREND = 1e5  # a term that changes by less over all those steps has a finite limit


def _at(node: Node, shrinkage: float) -> Node:
    return substitute([node], lambda symbol: constant(shrinkage) if symbol == SHRINKAGE.value else None)[0]


class FineMeshLimit:
    """Splits a node into its limit, and the part that grows without bound, as it is on the present mesh.

    Sums and products are taken apart. What is left, such as ``h * (coth(h) - 1 / h)``, is judged by its values, which
    `typical_values` gives for a list of nodes.
    """

    def __init__(self, typical_values: Callable[[Sequence[Node]], np.ndarray]) -> None:
        self._typical_values = typical_values
        self._parts: dict[Node, tuple[Node, Node]] = {SHRINKAGE: (ZERO, ZERO)}

    def __call__(self, root: Node) -> tuple[Node, Node]:
        for node in ordered([root]):
            if node not in self._parts and any(arg in self._parts for arg in node.args):
                self._parts[node] = self._split(node)
        return self._parts.get(root, (root, ZERO))

    def _split(self, node: Node) -> tuple[Node, Node]:
        limits, growing = zip(*(self._parts.get(arg, (arg, ZERO)) for arg in node.args))
        fixed = [arg not in self._parts for arg in node.args]
        if node.op == "add":
            return limits[0] + limits[1], growing[0] + growing[1]
        if _is_linear_in_the_rest(node.op, fixed):
            # A fixed factor stays as it is, while a fixed branch has no part that grows.
            stays = [True, False, False] if node.op == "where" else fixed
            scaled = [limit if own else part for limit, part, own in zip(limits, growing, stays)]
            return apply(node.op, *limits), apply(node.op, *scaled)
        negative_power = node.op == "pow" and not (limits[1].op == "const" and limits[1].value > 0)
        has_pole = limits[node.op == "div"] is ZERO and (node.op in ("div", "log") or negative_power)
        if not has_pole and all(part is ZERO for part in growing):
            return apply(node.op, *limits), ZERO
        first, *later = self._typical_values([_at(node, step) for step in _STEPS])
        if min(later) * _CLEAR_TREND <= first:
            return ZERO, ZERO
        if later[-1] >= _CLEAR_TREND * first:
            return ZERO, _at(node, 1)
        return _at(node, _STEPS[2]), ZERO


def _is_linear_in_the_rest(op: str, fixed: list[bool]) -> bool:
    """Say whether an operation is linear in its other operands, once some are `fixed`."""
    if op == "mul":
        return any(fixed)
    if op == "div":
        return fixed[1]
    return op == "where" and fixed[0]
