"""Quadrature in numpy, over cells or boundary facets, with a graded rule wherever one touches a corner."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.quadrature import make_quadrature

from .domain import Domain, Points
from .grading import distances

# By dimension: the power of the grading, and the points along a direction that is graded and along another.
_GRADED = {1: (4, 16, 8), 2: (3, 12, 5), 3: (3, 7, 4)}
_INSIDE = 1e-3


class Rule(NamedTuple):
    """Points of a domain, and their weights."""

    points: Points
    weights: np.ndarray


@functools.cache
def flags_of(cell: Any) -> np.ndarray:
    """Split a cell into simplices that each run from a vertex, over the middle of an edge, to the cell's middle."""
    reference = as_fiat_cell(cell)
    entities = [list(map(set, of_dimension.values())) for _, of_dimension in sorted(reference.get_topology().items())]
    chains = (chain for chain in itertools.product(*entities) if all(a < b for a, b in itertools.pairwise(chain)))
    return np.array([[np.array(reference.get_vertices())[list(entity)].mean(0) for entity in c] for c in chains])


@functools.cache
def reference_rule(cell: Any, degree: int, singular: bytes = b"") -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights. They close in on those vertices of the cell's flags that are `singular`, if any."""
    if not any(singular):
        rule = make_quadrature(as_fiat_cell(cell), degree)
        weights = functools.reduce(np.outer, (np.array(factor.weights) for factor in getattr(rule, "factors", [rule])))
        return np.reshape(rule.point_set.points, (weights.size, -1)), weights.ravel()
    flags, points, all_weights = flags_of(cell), [], []
    steepness, *counts = _GRADED[dimension := flags.shape[2]]
    for flag, graded in zip(flags, np.frombuffer(singular, bool).reshape(len(flags), -1)):
        x, w = flag[-1:], np.array([abs(np.linalg.det(flag[1:] - flag[0]))])
        for order, (apex, steep) in enumerate(zip(flag[-2::-1], graded[-2::-1])):
            s, ds = np.polynomial.legendre.leggauss(counts[not steep])
            s, power = (s + 1) / 2, steepness if steep else 1
            x = (apex + s[:, None, None] ** power * (x - apex)).reshape(-1, dimension)
            w = np.outer(ds / 2 * power * s ** (power * (order + 1) - 1), w).ravel()
        points.append(x)
        all_weights.append(w)
    return np.concatenate(points), np.concatenate(all_weights)


def singular_flags(cell: Any, count: int, place: Callable[..., np.ndarray], segments: np.ndarray) -> np.ndarray:
    """Say for `count` cells which vertices of their flags lie on a segment. ``place(numbers, reference)`` maps them."""
    flags = flags_of(cell)
    vertices, which = np.unique(flags.reshape(-1, flags.shape[2]), axis=0, return_inverse=True)
    if not len(segments) or not count:
        return np.zeros((count, which.size), dtype=bool)
    x = place(np.arange(count).repeat(len(vertices)), np.tile(vertices, (count, 1))).reshape(count, len(vertices), -1)
    return (distances(x, segments).min(2) < 1e-6 * np.ptp(x, axis=1).max(1, keepdims=True))[:, which.ravel()]


def _composite(cell: Any, degree: int, singular: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the cell, the reference coordinates and the reference weight of each point."""
    parts = [(np.flatnonzero(~singular.any(1)), reference_rule(cell, degree))]
    parts += [(np.array([i]), reference_rule(cell, 0, singular[i].tobytes())) for i in np.flatnonzero(singular.any(1))]
    columns = [(some.repeat(len(w)), np.tile(x, (len(some), 1)), np.tile(w, len(some))) for some, (x, w) in parts]
    return tuple(map(np.concatenate, zip(*columns)))


def cell_rule(domain: Domain, cells: np.ndarray, degree: int, segments: np.ndarray) -> Rule:
    """Return a rule for some cells."""
    cell = domain.mesh.ufl_cell()
    singular = singular_flags(cell, len(cells), lambda i, x: domain.coordinates(cells[i], x), segments)
    numbers, reference, weights = _composite(cell, degree, singular)
    stretch = abs(np.linalg.det(domain.coordinates.gradient(cells[numbers], reference)))
    return Rule(domain.at(cells[numbers], reference), weights * stretch)


def facet_rule(domain: Domain, facets: np.ndarray, degree: int, segments: np.ndarray) -> Rule:
    """Return a rule for some facets."""
    if domain.dimension == 1:
        return Rule(domain.facet_centres(facets), np.ones(len(facets)))
    simplex = domain.mesh.ufl_cell().is_simplex
    cell = ufl.interval if domain.dimension == 2 else ufl.triangle if simplex else ufl.quadrilateral

    def on(numbers: np.ndarray, along: np.ndarray) -> Points:
        shares = [1 - along.sum(1), along, np.zeros((len(along), int(not cell.is_simplex)))]
        return domain.weighted_on_facets(facets[numbers], np.column_stack(shares))

    numbers, along, weights = _composite(cell, degree, singular_flags(cell, len(facets), lambda *a: on(*a).x, segments))
    points = on(numbers, along)
    steps = np.stack([on(numbers, along + step).reference - points.reference for step in np.eye(along.shape[1])], 2)
    sides = domain.coordinates.gradient(points.cells, points.reference) @ steps
    return Rule(points, weights * np.sqrt(np.linalg.det(sides.transpose(0, 2, 1) @ sides)))


def point_rule(domain: Domain, x: np.ndarray) -> Rule | None:
    """Return the point itself on one rank and no point on the others, or None if it is outside the mesh. Collective."""
    vertices = domain.vertices().x.reshape(domain.cell_count, len(domain.reference_vertices), domain.dimension)
    cells = np.flatnonzero(abs(vertices.mean(1) - x).max(1) <= np.ptp(vertices, axis=1).max(1))
    reference = domain.locate(np.tile(x, (len(cells), 1)), np.empty(0), cells).reference
    far = reference.sum(1) if domain.mesh.ufl_cell().is_simplex else reference.max(1)
    depths = np.minimum(reference.min(1), 1 - far)
    depths[~(abs(domain.coordinates(cells, reference) - x).max(1) <= 1e-9 * domain.size)] = -np.inf
    comm = domain.mesh.comm
    if max(everyone := comm.allgather(depths.max(initial=-np.inf))) < -_INSIDE:
        return None
    chosen = np.argsort(-depths)[: int(np.argmax(everyone) == comm.rank)]
    # A hair inside, since a point on a crack or an interface has to be in its cell.
    inward = 1e-11 * (domain.reference_vertices.mean(0) - reference[chosen])
    return Rule(domain.at(cells[chosen], reference[chosen] + inward), np.ones(len(chosen)))
