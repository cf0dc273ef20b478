"""Finds where the data at a vertex admit no smooth solution, so that ``z**n log z`` is needed.

A smooth solution has a Taylor series. Its terms of order n have to meet n + 1 equations: the two conditions and the
PDE, each differentiated to that order. Where n is an exponent of the corner these are singular, and may contradict
each other. A datum that jumps does so at order 0, and a constant source in a square at order 2. At the edge of a
solid, the conditions are differentiated along the edge too.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..mesh.cells import CellPolynomials
from ..mesh.domain import Points
from ..prior.calculus import partial, spatial
from ..prior.graph import ZERO, Axes, Node, Symbol, apply, leaf, substitute, symbols, total
from ..problem.equations import Equations
from .edges import Edges
from .outline import Outline

if TYPE_CHECKING:
    from .scales import Scales


_HIGHEST_ORDER = 2
_CONTRADICTION = 1e-4  # of a derivative's typical size: well above what the points' distance from the vertex leaves
_DEPENDENT = 1e-5  # the singular value under which the equations of an order count as singular
_STRAIGHT = 1e-9  # in radians; a boundary that turns by more stands for a curve
_DESIGNS = 3


class PlainSolution(NamedTuple):
    """A finite element solution `u` for the parameter values `mu`."""

    mu: np.ndarray
    u: CellPolynomials


def _with_constant_fields(node: Node) -> Node:
    # A Function's derivatives jump at every vertex, and say nothing of the data that it stands for.
    return substitute([node], lambda symbol: ZERO if symbol.kind == "field" and symbol.axes else None)[0]


def _along_side(node: Node, steps: Axes, dimension: int) -> Node:
    """Differentiate away from the corner for each step 0, and along the edge for each step 1."""
    normal = [leaf("n", i) for i in range(3)]
    edge = [leaf("n", 3 + i) for i in range(3)]
    away = [-normal[1], normal[0]]
    if dimension == 3:
        # The cross product of the edge and the normal.
        away = []
        for j, k in ((1, 2), (2, 0), (0, 1)):
            away.append(edge[j] * normal[k] - edge[k] * normal[j])
    for step in steps:
        direction = edge if step else away
        node = total(share * spatial(node, (i,)) for i, share in enumerate(direction))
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
    """Return the ``[point, column]`` derivatives of a row by the derivatives of one order, and last its value."""
    dimension = equations.domain.dimension
    columns = _derivatives(dimension, *range(order + 1))

    def from_the_series(symbol: Symbol) -> Node | None:
        if symbol.kind != "u":
            return None
        return leaf("value", columns.index(symbol.axes)) if symbol.axes in columns else ZERO

    partials = [partial(row, Symbol("u", 0, axes)) for axes in _derivatives(dimension, order)]
    return equations.evaluate(substitute([*partials, row], from_the_series), points)


def _newton_step(equations: Equations, order: int, sides: list[Points]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares step in the derivatives of one order at each point, and what it leaves of the rows."""
    on_side, inside = _rows(equations, order)
    rows = [_linearised(equations, row, order, side) for side in sides for row in on_side]
    rows += [_linearised(equations, row, order, sides[0]) for row in inside]
    system = np.stack(rows, 1)
    system[~np.isfinite(system).all(2)] = 0
    lengths = np.linalg.norm(system[..., :-1], axis=2, keepdims=True)
    system = np.divide(system, lengths, out=np.zeros_like(system), where=lengths > 0)
    partials = system[..., :-1]
    values = system[..., -1:]
    step = -np.linalg.pinv(partials, rcond=_DEPENDENT) @ values
    return step[..., 0], abs(partials @ step + values).max((1, 2))


def _sides(outline: Outline | Edges, vertices: np.ndarray, mu: np.ndarray, taylor: np.ndarray) -> list[Points]:
    """Return the points beside some vertices, with the direction of the edge after each normal."""
    sides = [replace(outline.beside(side, vertices), mu=mu, values=taylor) for side in (0, 1)]
    is_smooth = ~outline.is_corner[vertices]
    mean = (sides[0].normals + sides[1].normals)[is_smooth]
    for side in sides:
        side.normals[is_smooth] = mean / np.linalg.norm(mean, axis=1, keepdims=True)
        side.normals = np.hstack([side.normals, outline.axes[vertices, -1]])
    return sides


def logarithm_orders(
    equations: Equations, outline: Outline | Edges, scales: Scales, solutions: list[PlainSolution]
) -> list[int | None]:
    """Return for each vertex the lowest order at which its data contradict each other, if they do."""
    domain = equations.domain
    rng = np.random.default_rng(0)
    vertices = np.arange(len(outline.x)).repeat(_DESIGNS)
    known = list(itertools.islice(itertools.cycle(solutions), _DESIGNS))
    designs = np.array([solution.mu for solution in known]) if known else domain.parameters(rng, _DESIGNS)
    derivatives = _derivatives(domain.dimension, *range(_HIGHEST_ORDER + 1))
    orders_of_columns = np.array([len(axes) for axes in derivatives])
    taylor = np.zeros((len(vertices), len(orders_of_columns)))
    sides = _sides(outline, vertices, np.tile(designs, (len(outline.x), 1)), taylor)
    # Along a curve, derivatives beyond the first would need its curvature.
    turns = abs(outline.angles[vertices] - np.pi)
    is_curved = ~outline.is_corner[vertices] & (turns >= _STRAIGHT)
    trusted = np.where(is_curved, 1, _HIGHEST_ORDER)
    typical = [scales.size(domain), scales.frequency(domain), *scales.offsets()]
    size, frequency, taylor[:, 0] = equations.evaluate(typical, sides[0]).T
    lowest = np.full(len(vertices), np.inf)
    for order in range(_HIGHEST_ORDER + 1):
        columns = orders_of_columns == order
        unit = size * frequency**order
        # What the equations leave free is whatever the rest of the domain makes it.
        taylor[:, columns] += unit[:, None] * rng.uniform(0.5, 1, (len(vertices), columns.sum()))
        for number, solution in enumerate(known if order == 0 else []):
            own = slice(number, None, _DESIGNS)
            taylor[own, :1] = solution.u(sides[0].cells, sides[0].reference)[own]
        step, miss = _newton_step(equations, order, sides)
        taylor[:, columns] += step
        of_the_series = unit + abs(step).max(1)
        contradicts = (miss > _CONTRADICTION * of_the_series) & (order <= trusted)
        lowest[contradicts] = np.minimum(lowest[contradicts], order)
    by_vertex = lowest.reshape(-1, _DESIGNS).min(1)
    return [None if order == np.inf else int(order) for order in by_vertex]
