"""Finds the places in an expression graph where it may jump, kink or peak."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .graph import ONE, ZERO, Node, constant, ordered, replaced, symbols

FEATURES = "jump", "kink", "layer", "pole"
_LOCAL_KINDS = "x", "u", "field", "n"


class LevelSet(NamedTuple):
    """Where `function` is zero, the `node` has a `feature`, which is one of `FEATURES`."""

    feature: str
    function: Node
    node: Node


def _is_extremum(node: Node) -> bool:
    """Say whether a node is a minimum or a maximum."""
    if node.op != "where":
        return False
    test, *sides = node.args
    return test.op == "lt" and set(test.args) == set(sides)


def _unclipped(node: Node) -> Node:
    """Take off the bounds that keep a function from overflowing."""
    while _is_extremum(node) and any(arg.op == "const" for arg in node.args[1:]):
        node = node.args[2] if node.args[1].op == "const" else node.args[1]
    return node


def _level_set(node: Node, jumps: set[Node]) -> LevelSet | None:
    if node.op in ("lt", "le"):
        return LevelSet("jump" if node in jumps else "kink", node.args[0] - node.args[1], node)
    if node.op in ("sign", "abs"):
        return LevelSet("jump" if node.op == "sign" else "kink", node.args[0], node)
    if node.op in ("exp", "tanh", "erf", "atan", "cosh"):
        return LevelSet("layer", _unclipped(node.args[0]), node)
    if node.op == "div":
        return LevelSet("pole", node.args[1], node)
    if node.op == "pow" and node.args[1].op == "const" and node.args[1].value < 0:
        return LevelSet("pole", node.args[0], node)
    return None


def level_sets(roots: Sequence[Node]) -> list[LevelSet]:
    """List those that vary in space, inner ones first. Of those that follow the unknown, only jumps are listed."""
    nodes = ordered(roots)
    jumps = {arg for node in nodes if not _is_extremum(node) for arg in node.args} | set(roots)
    found = [own for node in nodes if (own := _level_set(node, jumps)) and symbols([own.function], *_LOCAL_KINDS)]
    bounds = set(ordered(own.node.args[0] for own in found if own.feature == "layer"))
    unique: dict[tuple, LevelSet] = {}
    for own in found:
        if own.feature == "jump":
            unique[own.node,] = own
        elif not symbols([own.function], "u") and not (
            own.feature == "kink" and own.node.op == "lt" and own.node in bounds
        ):
            unique.setdefault((own.feature, own.function), own)
    return list(unique.values())


def on_both_sides(roots: Sequence[Node], jump: LevelSet) -> list[Node]:
    """Return the roots as they are on one side of a jump, and then as on the other."""
    other = constant(-1) if jump.node.op == "sign" else ZERO
    return replaced(roots, {jump.node: ONE}) + replaced(roots, {jump.node: other})
