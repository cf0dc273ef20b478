"""Splits cells or facets into simplices on which an integrand has no jump, no kink and no narrow peak.

A simplex that may hold such a feature is halved. Once the level function of a jump or a kink is nearly linear on it, it
is clipped along that one's zero, as in the tessellations of cut-cell methods (Min and Gibou, 2007).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..core.numerics import simplices_of
from .cells import exponents, simplex_axes
from .domain import Points
from .rules import Entities, Rule, reference_rule

_INWARD = 1e-11  # keeps points off the sides of a simplex, where a level function may jump itself
_ON_THE_EDGE = 1e-7  # of the way across a simplex
_MOST_POINTS = 300_000
_MOST_POINTS_OF_A_SMOOTH_FEATURE = 1_000_000  # whose parts cannot be long and thin
_MOST_HALVINGS = 30
_SMALL = 0.25 ** np.arange(1, 4)  # of an entity's width: there, all that is smooth in it needs ever lower degrees
_MISPLACED_PER_BEND = 4  # a chord misses a root by up to 2 bends of a simplex, half of which has any integrand
_NEAR_AN_EDGE = 0.05  # wider where a simplex was clipped, since its facet only approximates a curved edge
_SIMPLICES = {1: ufl.interval, 2: ufl.triangle, 3: ufl.tetrahedron}


class Finding(NamedTuple):
    """What a level function does on some simplices.

    Attributes
    ----------
    at_vertices
        Its ``[simplex, vertex]`` values, which are exactly zero on the feature's edge.
    is_open
        Whether the feature may lie inside.
    bend
        How far it is from linear, as a share of its range.
    """

    at_vertices: np.ndarray
    is_open: np.ndarray
    bend: np.ndarray


class LevelFunction(NamedTuple):
    """What places a `feature`: a ``"jump"``, a ``"kink"``, or any other, which is smooth."""

    feature: str
    examine: Callable[[Fragments], Finding]
    evaluate: Callable[[Points], np.ndarray]


class Fragments(NamedTuple):
    """Parts of the entities `owners`, with ``[simplex, vertex, axis]`` reference coordinates.

    `uncertainty` is the share of each that may lie beyond a curved jump, and `changed` says whether it comes
    from a feature, as opposed to a search that found none.
    """

    owners: np.ndarray
    vertices: np.ndarray
    uncertainty: np.ndarray
    changed: np.ndarray

    def some(self, chosen: np.ndarray) -> Fragments:
        """Return a selection."""
        return Fragments(*(array[chosen] for array in self))


def _joined(parts: Sequence[Fragments]) -> Fragments:
    return Fragments(*map(np.concatenate, zip(*parts)))


def _split(simplices: Fragments, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> Fragments:
    """Cut each simplex in two, at a `share` of the way along the edge between two of its vertices."""
    rows = np.arange(len(share))
    vertices = simplices.vertices
    start = vertices[rows, first]
    end = vertices[rows, second]
    point = start + share[:, None] * (end - start)
    halves = vertices.copy(), vertices.copy()
    halves[0][rows, first] = point
    halves[1][rows, second] = point
    return _joined([simplices._replace(vertices=half) for half in halves])


def _halved(simplices: Fragments) -> Fragments:
    """Bisect the longest edge once for each dimension."""
    vertex_count = simplices.vertices.shape[1]
    first, second = np.triu_indices(vertex_count, 1)
    for _ in range(vertex_count - 1):
        vertices = simplices.vertices
        edges = vertices[:, first] - vertices[:, second]
        longest = np.square(edges).sum(2).argmax(1)
        simplices = _split(simplices, first[longest], second[longest], np.full(len(longest), 0.5))
    return simplices


def _clipped(simplices: Fragments, values: np.ndarray) -> Fragments:
    """Cut along the zero of the linear function with these ``[simplex, vertex]`` values."""
    for i, j in itertools.combinations(range(values.shape[1]), 2):
        crossed = np.sign(values[:, i]) * np.sign(values[:, j]) < 0
        ends = values[crossed]
        count = len(ends)
        zero_at = ends[:, i] / (ends[:, i] - ends[:, j])
        halves = _split(simplices.some(crossed), np.full(count, i), np.full(count, j), zero_at)
        new = np.vstack([ends, ends])
        new[:count, i] = new[count:, j] = 0
        simplices = _joined([simplices.some(~crossed), halves._replace(changed=np.ones(2 * count, bool))])
        values = np.vstack([values[~crossed], new])
    return simplices


@functools.cache
def bezier_lattice(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric coordinates of a simplex's lattice, vertices first, and the matrix from a polynomial's
    values there to its Bézier coefficients. The polynomial lies between those (Farin, 1986)."""
    powers = exponents(dimension, degree, dimension)
    powers = np.column_stack([degree - powers.sum(1), powers])
    powers = powers[np.lexsort([powers.argmax(1), -powers.max(1)])]
    weights = powers / degree
    multinomials = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in powers]
    return weights, np.linalg.inv(multinomials * (weights[:, None] ** powers).prod(2))


def _inward(weights: np.ndarray) -> np.ndarray:
    return weights + _INWARD * (1 / weights.shape[1] - weights)


class Cutter:
    """Finds the features in some `entities`, and gives rules for their parts. Not collective.

    The four `degrees` are for parts of more than 1/4, 1/16 and 1/64 of an entity's width, and for smaller ones.
    A curved jump is followed until it leaves a straight one by the share `flatness` of a simplex, or until the rule
    would be too large.

    Attributes
    ----------
    whole
        The simplices that make up the entities.
    """

    def __init__(self, entities: Entities, degrees: Sequence[int], flatness: float) -> None:
        self._entities = entities
        self._flatness = flatness
        self._dimension = dimension = entities.cell.topological_dimension
        shapes = simplices_of(dimension, simplex_axes(entities.cell))
        owners = np.arange(len(entities)).repeat(len(shapes))
        vertices = np.tile(shapes, (len(entities), 1, 1))
        self.whole = Fragments(owners, vertices, np.zeros(len(owners)), np.zeros(len(owners), bool))
        self._rules = [reference_rule(_SIMPLICES[dimension], own) for own in degrees]

    def points(self, simplices: Fragments, weights: np.ndarray) -> Points:
        """Return those with some barycentric coordinates, simplex by simplex."""
        places = (_inward(weights) @ simplices.vertices).reshape(-1, self._dimension)
        return self._entities.points(simplices.owners.repeat(len(weights)), places)

    def _resolved(self, simplices: Fragments, level: LevelFunction) -> Fragments:
        """Halve and clip simplices until none has this level's feature inside."""
        is_sharp = level.feature in ("jump", "kink")
        most = (_MOST_POINTS if is_sharp else _MOST_POINTS_OF_A_SMOOTH_FEATURE) // len(self._rules[1][1])
        # A misplaced kink errs by the square of what a misplaced jump does.
        flatness = {"jump": self._flatness, "kink": self._flatness**0.5}.get(level.feature)
        finished: list[Fragments] = []
        for halvings in itertools.count():
            at_vertices, is_open, bend = level.examine(simplices)
            go_on = is_open & (halvings < _MOST_HALVINGS) & (flatness is None or bend > flatness)
            count = sum(len(part.owners) for part in finished) + len(go_on) + go_on.sum() * 2**self._dimension
            go_on &= count <= most
            if flatness is None:
                simplices = simplices._replace(changed=simplices.changed | is_open)
                finished.append(simplices.some(~go_on))
            else:
                unsure = _MISPLACED_PER_BEND * bend * (is_open & ~go_on & (level.feature == "jump"))
                simplices = simplices._replace(uncertainty=simplices.uncertainty + unsure)
                finished.append(_clipped(simplices.some(~go_on), (at_vertices * is_open[:, None])[~go_on]))
            if not go_on.any():
                break
            simplices = _halved(simplices.some(go_on))
        return _joined(finished)

    def _searched(self, levels: Sequence[LevelFunction], with_borders: bool) -> Fragments:
        suspect = np.zeros(len(self._entities), bool)
        for level in levels:
            at_vertices, is_open, _ = level.examine(self.whole)
            if with_borders and level.feature == "jump":
                is_open = is_open | (at_vertices.any(1) & ~at_vertices.all(1))
            suspect[self.whole.owners[is_open]] = True
        simplices = self.whole.some(suspect[self.whole.owners])
        for level in levels if suspect.any() else ():
            simplices = self._resolved(simplices, level)
        return simplices

    def split(self, levels: Sequence[LevelFunction]) -> Fragments:
        """Return the parts of the entities that hold a feature. A level must come after those that it depends on."""
        simplices = self._searched(levels, with_borders=False)
        return simplices.some(np.isin(simplices.owners, simplices.owners[simplices.changed]))

    def rule(self, simplices: Fragments) -> tuple[Rule, np.ndarray]:
        """Return a rule for some parts, and the number of the part that each of its points is in."""
        origins = simplices.vertices[:, :1]
        spans = simplices.vertices[:, 1:] - origins
        smallness = (abs(spans).max((1, 2))[:, None] <= _SMALL).sum(1)
        parts = []
        for number, (points, weights) in enumerate(self._rules):
            chosen = smallness == number
            places = (origins[chosen] + points @ spans[chosen]).reshape(-1, self._dimension)
            scaled = np.outer(abs(np.linalg.det(spans[chosen])), weights).ravel()
            parts.append((np.flatnonzero(chosen).repeat(len(weights)), places, scaled))
        numbers, places, scaled = map(np.concatenate, zip(*parts))
        return self._entities.rule(simplices.owners[numbers], places, scaled), numbers

    def widths(self, simplices: Fragments) -> tuple[np.ndarray, np.ndarray]:
        """Return the least extent of each of some parts: as a share of its entity's, and as a length."""
        reference = simplices.vertices
        x = self.points(simplices, np.eye(self._dimension + 1)).x.reshape(*reference.shape[:2], -1)
        shares, lengths = (np.linalg.svd(own[:, 1:] - own[:, :1], compute_uv=False)[:, -1] for own in (reference, x))
        return shares, lengths

    def on_edges(self, levels: Sequence[LevelFunction]) -> list[tuple[Points, Points] | None]:
        """Return for each jump some points on it, also where it follows the facets, and a point beside each."""
        simplices = self._searched(levels, with_borders=True)
        vertex_count = self._dimension + 1
        owners = simplices.owners.repeat(vertex_count)
        inside = _inward(np.eye(vertex_count)) @ simplices.vertices
        apexes = inside.reshape(-1, self._dimension)
        bases = ((inside.sum(1, keepdims=True) - inside) / self._dimension).reshape(-1, self._dimension)
        reach = np.where(simplices.changed.repeat(vertex_count), _NEAR_AN_EDGE, _ON_THE_EDGE)
        return [
            self._roots(level, owners, bases, apexes, reach) if level.feature == "jump" and len(owners) else None
            for level in levels
        ]

    def _roots(
        self, level: LevelFunction, owners: np.ndarray, bases: np.ndarray, apexes: np.ndarray, reach: np.ndarray
    ) -> tuple[Points, Points] | None:
        """Find the zeros within a share `reach` of the bases, on the lines to the apexes, by the chord method."""
        at_bases, at_apexes = (level.evaluate(self._entities.points(owners, places)) for places in (bases, apexes))
        near = abs(at_bases) < reach * abs(at_apexes)
        if not near.any():
            return None
        owners = owners[near]
        places = bases[near]
        values = at_bases[near]
        steps = (apexes - bases)[near] / (at_apexes - at_bases)[near, None]
        for _ in range(5):
            places = places - values[:, None] * steps
            values = level.evaluate(points := self._entities.points(owners, places))
        return points, self._entities.points(owners, (bases + apexes)[near] / 2)
