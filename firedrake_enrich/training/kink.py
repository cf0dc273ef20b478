"""The term for an interface, along which coefficients jump and the solution has a kink."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.numerics import rms
from ..mesh.domain import Points, pick
from ..mesh.simplices import planes
from ..prior.calculus import spatial
from ..prior.graph import Node, apply, leaf, ordered, substitute, symbols, total
from ..problem.equations import Equations, coefficients_of, differ, is_closed, jumping_facets
from .level_set import distance_to

_MOST_PLANES = 4
_NUDGE = 1e-11  # relative to the domain: just enough to be on one side
_ROUNDING = 1e-14  # of coordinates, which a step from a part far from the origin must exceed
_ZERO = 1e-7  # of a level set's largest value: mesh files often hold only single precision


class Kink:
    """Adds an output times the distance to the zero set of `phi`."""

    def __init__(self, equations: Equations, phi: Node) -> None:
        points = equations.domain.probes()
        self._distance = apply("abs", phi) * (0.5 / rms(equations.evaluate([phi], points)))

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return u + new_output() * self._distance


def on_side(roots: list[Node], side: str) -> list[Node]:
    """Read everything that may jump from one side of an interface."""
    jumping = ("x", "field", "in")
    on_the_side = {own: leaf(side + own.kind, own.entry, own.axes) for own in symbols(roots, *jumping)}
    return substitute(roots, on_the_side.get)


def _with_sides(equations: Equations, x: np.ndarray, mu: np.ndarray, normals: np.ndarray, cells: np.ndarray) -> Points:
    domain = equations.domain
    rounding = _ROUNDING * abs(x).max(initial=0)
    step = normals * max(_NUDGE * domain.size, rounding)
    behind = domain.locate(x - step, mu, cells[:, 0])
    ahead = domain.locate(x + step, mu, cells[:, 1])
    sides = behind, ahead
    return Points(x, mu, normals=normals, sides=sides)


def _vanishing_facets(equations: Equations, phi: Node) -> tuple[np.ndarray, np.ndarray]:
    """Return the interior facets on the zero set of `phi`, and the cells that it cuts."""
    domain = equations.domain
    vertices = domain.vertices()
    vertices.mu[:] = domain.box.mean(1)
    values = equations.evaluate([phi], vertices).reshape(domain.cell_count, -1)
    zero = _ZERO * abs(values).max()
    pairs = domain.interior_facets
    on = abs(equations.evaluate([phi], domain.facet_vertices(pairs[:, 0]))) <= zero
    # The middles of the facets show where a chord cuts a curve short.
    middles = domain.facet_centres(np.arange(domain.cell_count * domain.facets_per_cell))
    middles.mu[:] = domain.box.mean(1)
    between = equations.evaluate([phi], middles).reshape(domain.cell_count, -1)
    cut = (values.min(1) < -zero) & (values.max(1) > zero)
    # A level set may also bulge into a cell between its vertices. There, a curved facet is no cut.
    everywhere = np.hstack([values, between])
    cut |= (everywhere.min(1) < -100 * zero) & (everywhere.max(1) > 100 * zero)
    if len(pairs):
        pairs = pairs[on.reshape(len(pairs), -1).all(1)]
    return pairs, np.flatnonzero(cut)


def flat_interfaces(equations: Equations) -> list[Node]:
    """Return level sets of the mesh planes along which the coefficients jump, if those are few."""
    if not (jumps := jumping_facets(equations)).any():
        return []
    domain = equations.domain
    found = [distance_to(*plane) for plane in planes(domain, domain.interior_facets[jumps, 0], _MOST_PLANES)]
    return [] if any(len(_vanishing_facets(equations, phi)[1]) for phi in found) else found


def stated_interfaces(equations: Equations) -> list[Node]:
    """Return the level sets of those conditionals that cut through cells, and make a coefficient jump there."""
    coefficients = coefficients_of(equations)
    found = list[Node]()
    tests = [node for node in ordered(coefficients) if node.op in ("lt", "le", "sign") and is_closed([node])]
    level_sets = [test.args[0] - total(test.args[1:]) for test in tests if symbols([test], "x")]
    for phi in dict.fromkeys(level_sets):
        _, cut = _vanishing_facets(equations, phi)
        if len(cut) and len(found) < _MOST_PLANES:
            points = interface_sampler(equations, phi)(np.random.default_rng(0), 2 * len(cut))
            sides = (np.nan_to_num(equations.evaluate(on_side(coefficients, side), points)) for side in "-+")
            found += [phi] if differ(*sides).any() else []
    return found


def interface_sampler(equations: Equations, phi: Node) -> Callable[[np.random.Generator, int], Points]:
    """Return a function that draws points on the zero set of `phi`, with the limits from both sides."""
    domain = equations.domain
    pairs, cut = _vanishing_facets(equations, phi)
    if not len(pairs) and not len(cut):
        raise ValueError("interface does not vanish inside the domain. It must change sign where the kink is.")
    if len(pairs):
        cumulative = domain.facet_weights(pairs[:, 0])
    else:
        cumulative = np.arange(1.0, len(cut) + 1)
    jet = [phi, *(spatial(phi, (i,)) for i in range(domain.dimension))]

    def sample(rng: np.random.Generator, n: int) -> Points:
        chosen = pick(rng, cumulative, n)
        if len(pairs):
            points = domain.on_facets(rng, pairs[chosen, 0])
        else:
            points = domain.in_cells(rng, cut[chosen])
        for _ in range(6):  # Newton's method, from the mesh onto the true surface
            value, gradient = np.hsplit(equations.evaluate(jet, points), [1])
            length = np.linalg.norm(gradient, axis=1, keepdims=True)
            points.x = points.x - value * gradient / length**2
        cells = np.column_stack([points.cells] * 2)
        if len(pairs):
            cells = pairs[chosen] // domain.facets_per_cell
            is_in_order = (gradient * points.normals).sum(1) > 0
            cells = np.where(is_in_order[:, None], cells, cells[:, ::-1])
        return _with_sides(equations, points.x, points.mu, gradient / length, cells)

    return sample
