"""Finds where the data at a vertex admit no smooth solution, so that ``z**n log z`` is needed.

A smooth solution has a Taylor series. Its terms of order n have to meet n + 1 equations: the two conditions and the
PDE, each differentiated to that order. Where n is an exponent of the corner these are singular, and may contradict
each other. A datum that jumps does so at order 0, and a constant source in a square at order 2. At the edge of a
solid, the conditions are differentiated along the edge too.
"""

import itertools
from dataclasses import replace

import numpy as np

from ...bridge.equations import Equations
from ...geometry.domain import Points
from ...geometry.edges import Edges
from ...geometry.outline import Outline
from ...prior.calculus import partial, spatial
from ...prior.graph import ZERO, Axes, Node, Symbol, apply, leaf, substitute, symbols, total
from .pilot import Snapshot
from .scales import Scales

HIGHEST_ORDER = 2
_CONTRADICTION = 1e-4
_INSTANCES = 3


def _with_constant_fields(node: Node) -> Node:
    # A Function's derivatives jump at every vertex, and say nothing of the data that it stands for.
    return substitute([node], lambda symbol: ZERO if symbol.kind == "field" and symbol.axes else None)[0]


def _along_side(node: Node, steps: Axes, dimension: int) -> Node:
    """Differentiate away from the corner for each step 0, and along the edge for each step 1."""
    n, edge = ([leaf("n", start + i) for i in range(3)] for start in (0, 3))
    away = [-n[1], n[0]] if dimension == 2 else [edge[i - 2] * n[i - 1] - edge[i - 1] * n[i - 2] for i in range(3)]
    for step in steps:
        node = total(share * spatial(node, (i,)) for i, share in enumerate((away, edge)[step]))
    return node


def _derivatives(dimension: int, *orders: int) -> list[Axes]:
    return [axes for n in orders if n >= 0 for axes in itertools.combinations_with_replacement(range(dimension), n)]


def _rows(equations: Equations, order: int) -> tuple[list[Node], list[Node]]:
    """Return the conditions on a side, and the PDE's rows, in which the highest derivatives have that order."""
    dimension = equations.domain.dimension
    on_side = []
    for steps in _derivatives(dimension - 1, order):
        natural = _along_side(equations.natural[0], steps[1:], dimension) if order else ZERO
        for row in equations.constraints:
            natural = apply("where", partial(row, Symbol("u")), _along_side(row, steps, dimension), natural)
        for facets, _, datum in equations.conditions:
            known = order == 0 or not symbols([datum], "field")
            row = _along_side(leaf("u") - datum, steps, dimension) if known else ZERO
            natural = apply("where", equations.on(facets), row, natural)
        on_side.append(_with_constant_fields(natural))
    inside = [spatial(equations.residual[0], axes) for axes in _derivatives(dimension, order - 2)]
    return on_side, [_with_constant_fields(row) for row in inside]


def _linearised(equations: Equations, row: Node, order: int, points: Points) -> np.ndarray:
    """Return the ``[point, column]`` slopes of a row by the derivatives of one order, and last its value."""
    dimension = equations.domain.dimension
    columns = _derivatives(dimension, *range(order + 1))
    roots = substitute(
        [*(partial(row, Symbol("u", 0, axes)) for axes in _derivatives(dimension, order)), row],
        lambda s: None if s.kind != "u" else leaf("value", columns.index(s.axes)) if s.axes in columns else ZERO,
    )
    return equations.evaluate(roots, points)


def logarithm_orders(
    equations: Equations, outline: Outline | Edges, scales: Scales, snapshots: list[Snapshot]
) -> np.ndarray:
    """Return for each vertex the lowest order at which its data contradict each other, or -1."""
    domain = equations.domain
    rng = np.random.default_rng(0)
    vertices = np.arange(len(outline.x)).repeat(_INSTANCES)
    known = [snapshots[i % len(snapshots)] for i in range(_INSTANCES)] if snapshots else []
    instances = np.array([s.points.mu[0] for s in known]) if known else domain.parameters(rng, _INSTANCES)
    mu = np.tile(instances, (len(outline.x), 1))
    orders_of_columns = np.array(list(map(len, _derivatives(domain.dimension, *range(HIGHEST_ORDER + 1)))))
    taylor = np.zeros((len(vertices), len(orders_of_columns)))
    sides = [replace(outline.beside(side, vertices), mu=mu, values=taylor) for side in (0, 1)]
    on_line = ~outline.is_corner[vertices]
    mean = (sides[0].normals + sides[1].normals)[on_line]
    for side in sides:
        side.normals[on_line] = mean / np.linalg.norm(mean, axis=1, keepdims=True)
        side.normals = np.hstack([side.normals, outline.axes[vertices, -1]])
    # Along a curve, derivatives beyond the first would need its curvature.
    straight = abs(outline.angles[vertices] - np.pi) < 1e-9
    trusted = np.where(on_line & ~straight, 1, HIGHEST_ORDER)
    size, frequency, level = equations.evaluate(
        [scales.size(domain), scales.frequency(domain), *scales.offsets()], sides[0]
    ).T
    taylor[:, 0] = level
    orders = np.full(len(vertices), HIGHEST_ORDER + 1)
    for order in range(HIGHEST_ORDER + 1):
        columns = orders_of_columns == order
        unit = size * frequency**order
        # What the equations leave free is whatever the rest of the domain makes it.
        taylor[:, columns] += unit[:, None] * rng.uniform(0.5, 1, (len(vertices), columns.sum()))
        for i, snapshot in enumerate(known if order == 0 else []):
            taylor[i::_INSTANCES, :1] = snapshot.solution(sides[0].cells, sides[0].reference)[i::_INSTANCES]
        on_side, inside = _rows(equations, order)
        pairs = [*((row, side) for side in sides for row in on_side), *((row, sides[0]) for row in inside)]
        system = np.stack([_linearised(equations, row, order, points) for row, points in pairs], 1)
        system[~np.isfinite(system).all(2)] = 0
        lengths = np.linalg.norm(system[..., :-1], axis=2, keepdims=True)
        system = np.divide(system, lengths, out=np.zeros_like(system), where=lengths > 0)
        step = -np.linalg.pinv(system[..., :-1], rcond=1e-5) @ system[..., -1:]
        taylor[:, columns] += step[..., 0]
        miss = abs(system[..., :-1] @ step + system[..., -1:]).max((1, 2))
        contradicts = miss > _CONTRADICTION * (unit + abs(step).max((1, 2)))
        orders = np.where(contradicts & (order <= trusted), np.minimum(orders, order), orders)
    orders = orders.reshape(-1, _INSTANCES).min(1)
    return np.where(orders > HIGHEST_ORDER, -1, orders)
