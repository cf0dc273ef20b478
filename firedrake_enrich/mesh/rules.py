"""Quadrature in numpy, over cells or boundary facets, with a graded rule wherever one touches a corner.

An ordinary rule can integrate a prior's singular gradient too: in a cell at a corner, the values at its points are
replaced by those of the L2 projection onto polynomials, which a graded rule computes.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.quadrature import make_quadrature
from finat.ufl import FiniteElement

from ..core.numerics import reach
from .cells import CellPolynomials, exponents_on, monomials, simplex_axes
from .domain import Domain, Points
from .fields import cell_nodes
from .simplices import NO_SEGMENTS, distances

_LOCATED = 1e-9  # relative to the domain: Newton's method has found a point in a curved cell
# These three are in reference coordinates.
STILL_INSIDE = 1e-3  # a point so far outside is still accepted, since a mesh only approximates a curved boundary

_HIGHEST_DEGREE = 6


class _GradedRule(NamedTuple):
    """The power by which points crowd, and their number along a direction that is graded and along another."""

    power: int
    graded_points: int
    plain_points: int


_GRADED = {1: _GradedRule(4, 16, 8), 2: _GradedRule(3, 12, 5), 3: _GradedRule(3, 7, 4)}  # by dimension


class Rule(NamedTuple):
    """Points of a domain, and their weights."""

    points: Points
    weights: np.ndarray


@functools.cache
def flags_of(cell: Any) -> np.ndarray:
    """Split a cell into simplices that each run from a vertex, over the middle of an edge, to the cell's middle."""
    reference = as_fiat_cell(cell)
    vertices = np.array(reference.get_vertices())
    entities: list[list[set]] = [[] for _ in range(cell.topological_dimension + 1)]
    for dimensions, own in sorted(reference.get_topology().items()):
        entities[np.sum(dimensions)] += map(set, own.values())
    flags = []
    for chain in itertools.product(*entities):
        if all(part < whole for part, whole in itertools.pairwise(chain)):
            flags.append([vertices[list(entity)].mean(0) for entity in chain])
    return np.array(flags)


def _weights_of(rule: Any) -> np.ndarray:
    if hasattr(rule, "factors"):
        return functools.reduce(np.outer, map(_weights_of, rule.factors))
    return np.array(rule.weights)


@functools.cache
def reference_rule(cell: Any, degree: int, singular: bytes = b"") -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights. They close in on those vertices of the cell's flags that are `singular`, if any."""
    if not any(singular):
        rule = make_quadrature(as_fiat_cell(cell), degree)
        weights = _weights_of(rule)
        return np.reshape(rule.point_set.points, (weights.size, -1)), weights.ravel()
    flags = flags_of(cell)
    points = []
    all_weights = []
    dimension = flags.shape[2]
    grading = _GRADED[dimension]
    for flag, graded in zip(flags, np.frombuffer(singular, bool).reshape(len(flags), -1)):
        x = flag[-1:]
        w = np.array([abs(np.linalg.det(flag[1:] - flag[0]))])
        # Each cone over the last rule is a Duffy transformation (Duffy, 1982), graded towards a singular apex.
        cones = zip(flag[-2::-1], graded[-2::-1])
        for order, (apex, is_singular) in enumerate(cones):
            count = grading.graded_points if is_singular else grading.plain_points
            power = grading.power if is_singular else 1
            s, ds = np.polynomial.legendre.leggauss(count)
            s = (s + 1) / 2
            heights = s[:, None, None] ** power
            x = (apex + heights * (x - apex)).reshape(-1, dimension)
            exponent = power * (order + 1) - 1
            w = np.outer(ds / 2 * power * s**exponent, w).ravel()
        points.append(x)
        all_weights.append(w)
    return np.concatenate(points), np.concatenate(all_weights)


def singular_flags(cell: Any, count: int, place: Callable[..., np.ndarray], segments: np.ndarray) -> np.ndarray:
    """Say for `count` cells which vertices of their flags lie on a segment. ``place(numbers, reference)`` maps them."""
    flags = flags_of(cell)
    vertices, which = np.unique(flags.reshape(-1, flags.shape[2]), axis=0, return_inverse=True)
    if not len(segments) or not count:
        return np.zeros((count, which.size), dtype=bool)
    numbers = np.arange(count).repeat(len(vertices))
    x = place(numbers, np.tile(vertices, (count, 1)))
    x = x.reshape(count, len(vertices), -1)
    sizes = np.ptp(x, axis=1).max(1, keepdims=True)
    on_a_segment = distances(x, segments).min(2) < 1e-6 * sizes
    return on_a_segment[:, which.ravel()]


def _composite(cell: Any, degree: int, singular: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the cell, the reference coordinates and the reference weight of each point."""
    is_graded = singular.any(1)
    groups = [(np.flatnonzero(~is_graded), reference_rule(cell, degree))]
    for number in np.flatnonzero(is_graded):
        rule = reference_rule(cell, 0, singular[number].tobytes())
        groups.append((np.array([number]), rule))
    cells = []
    points = []
    weights = []
    for numbers, (x, w) in groups:
        cells.append(numbers.repeat(len(w)))
        points.append(np.tile(x, (len(numbers), 1)))
        weights.append(np.tile(w, len(numbers)))
    return np.concatenate(cells), np.concatenate(points), np.concatenate(weights)


class Entities:
    """Some of a domain's cells or boundary facets, by their `numbers`.

    Attributes
    ----------
    cell
        Their shape. Methods take positions among the `numbers`, and reference coordinates in this shape.
    are_points
        Whether they are the facets of intervals, which have no shape.
    """

    def __init__(self, domain: Domain, numbers: np.ndarray, on_facets: bool = False) -> None:
        self.domain = domain
        self.numbers = numbers
        self.on_facets = on_facets
        self.cell = domain.mesh.ufl_cell()
        self.are_points = on_facets and domain.dimension == 1
        if on_facets:
            self.cell = (
                ufl.interval if domain.dimension < 3 else ufl.triangle if self.cell.is_simplex else ufl.quadrilateral
            )

    def __len__(self) -> int:
        return len(self.numbers)

    def hold(self, positions: np.ndarray, points: Points) -> np.ndarray:
        """Say which points lie in some of these entities."""
        if self.on_facets and not len(points.facets):
            return np.zeros(len(points.cells), dtype=bool)
        return np.isin(points.facets if self.on_facets else points.cells, self.numbers[positions])

    def points(self, positions: np.ndarray, places: np.ndarray) -> Points:
        """Return one point for each position."""
        if not self.on_facets:
            return self.domain.at(self.numbers[positions], places)
        shares = [1 - places.sum(1), places]
        if not self.cell.is_simplex:
            s, t = places.T
            shares = [(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t]
        return self.domain.weighted_on_facets(self.numbers[positions], np.column_stack(shares))

    def centres_of_cells(self, positions: np.ndarray) -> Points:
        """Return the middle of the cell behind each of some facets, with that facet's normal."""
        facets = self.domain.facet_centres(self.numbers[positions])
        return replace(self.domain.cell_centres(facets.cells), facets=facets.facets, normals=facets.normals)

    def rule(self, positions: np.ndarray, places: np.ndarray, weights: np.ndarray) -> Rule:
        """Map a rule from the reference shape."""
        points = self.points(positions, places)
        stretch = self.domain.coordinates.gradient(points.cells, points.reference)
        if not self.on_facets:
            return Rule(points, weights * abs(np.linalg.det(stretch)))
        shifted = [self.points(positions, places + step) for step in np.eye(places.shape[1])]
        steps = [other.reference - points.reference for other in shifted]
        sides = stretch @ np.stack(steps, 2)
        metric = sides.transpose(0, 2, 1) @ sides
        return Rule(points, weights * np.sqrt(np.linalg.det(metric)))

    def graded_rule(self, degree: int, segments: np.ndarray) -> Rule:
        """Return a rule of some degree that closes in on the `segments`."""
        if self.are_points:
            return Rule(self.domain.facet_centres(self.numbers), np.ones(len(self)))
        singular = singular_flags(self.cell, len(self), lambda *where: self.points(*where).x, segments)
        return self.rule(*_composite(self.cell, degree, singular))


def cell_rule(domain: Domain, cells: np.ndarray, degree: int, segments: np.ndarray = NO_SEGMENTS) -> Rule:
    """Return a rule for some cells."""
    return Entities(domain, cells).graded_rule(degree, segments)


def facet_rule(domain: Domain, facets: np.ndarray, degree: int, segments: np.ndarray = NO_SEGMENTS) -> Rule:
    """Return a rule for some facets."""
    return Entities(domain, facets, on_facets=True).graded_rule(degree, segments)


def depths_in_cell(mesh: fd.MeshGeometry, reference: np.ndarray) -> np.ndarray:
    """Return how far ``[point, axis]`` reference points are inside their cell. That is negative outside."""
    return np.minimum(reference.min(1), 1 - reach(reference, simplex_axes(mesh.ufl_cell())))


def point_rule(domain: Domain, x: np.ndarray, in_all_cells: bool = False) -> Rule | None:
    """Return a point in one of its cells, or its mean `in_all_cells`. None is outside the mesh. Collective."""
    vertices = domain.cell_vertices
    sizes = np.ptp(vertices, axis=1).max(1)
    from_middles = abs(vertices.mean(1) - x).max(1)
    cells = np.flatnonzero(from_middles <= sizes)
    reference = domain.locate(np.tile(x, (len(cells), 1)), np.empty(0), cells).reference
    depths = depths_in_cell(domain.mesh, reference)
    misses = abs(domain.coordinates(cells, reference) - x).max(1)
    is_found = misses <= _LOCATED * domain.size
    depths[~is_found] = -np.inf
    comm = domain.mesh.comm
    everyone = comm.allgather(depths.max(initial=-np.inf))
    if max(everyone) < -STILL_INSIDE:
        return None
    chosen = np.argsort(-depths)[: int(np.argmax(everyone) == comm.rank)]
    if in_all_cells:
        chosen = np.flatnonzero(depths >= min(max(everyone), 0) - 1e-7)
    # A hair inside, since a point on a crack or an interface has to be in its cell.
    inward = 1e-11 * (domain.reference_vertices.mean(0) - reference[chosen])
    points = domain.at(cells[chosen], reference[chosen] + inward)
    weights = np.ones(len(chosen)) / comm.allreduce(len(chosen))
    return Rule(points, weights)


@functools.cache
def _projector(cell: Any, degree: int, singular: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return a graded rule's points, and the matrix from values there to values at the ordinary rule's."""
    points, weights = reference_rule(cell, 0, singular)
    ordinary, _ = reference_rule(cell, degree)
    powers = exponents_on(cell, min(degree // 2, _HIGHEST_DEGREE))
    roots = np.sqrt(weights)
    least_squares = np.linalg.pinv(monomials(points, powers) * roots[:, None])
    return points, monomials(ordinary, powers) @ least_squares * roots


class Projection:
    """The graded points of this rank's cells at some `segments`, for a quadrature element. Construction is collective.

    Attributes
    ----------
    x, cells
        The points, and the cell of each.
    """

    def __init__(self, mesh: fd.MeshGeometry, element: FiniteElement, segments: np.ndarray) -> None:
        coordinates = CellPolynomials(mesh.coordinates, whole=False)
        nodes = cell_nodes(fd.FunctionSpace(mesh, element))
        singular = singular_flags(mesh.ufl_cell(), len(nodes), coordinates, segments)
        self._blocks = []
        cells = [np.empty(0, dtype=int)]
        points = [np.empty((0, mesh.topological_dimension))]
        for cell in np.flatnonzero(singular.any(1)):
            reference, matrix = _projector(mesh.ufl_cell(), element.degree(), singular[cell].tobytes())
            self._blocks.append((nodes[cell], matrix))
            cells.append(np.full(len(reference), cell))
            points.append(reference)
        self.cells = np.concatenate(cells)
        self.x = coordinates(self.cells, np.concatenate(points))

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, element: FiniteElement, segments: np.ndarray) -> Projection | None:
        """Return the projection that some segments need at the nodes of an element, if any."""
        usable = element.family() == "Quadrature" and element.quadrature_scheme() == "default"
        return cls(mesh, element, segments) if len(segments) and usable else None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Take ``[design, node, request]`` values with those at `x` after them, and return the nodes' new ones."""
        count = values.shape[1] - len(self.x)
        start = count
        for nodes, matrix in self._blocks:
            stop = start + matrix.shape[1]
            values[:, nodes] = np.tensordot(matrix, values[:, start:stop], (1, 1)).swapaxes(0, 1)
            start = stop
        return values[:, :count]
