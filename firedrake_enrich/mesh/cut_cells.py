"""Splits cells or facets into simplices on which an integrand has no jump, no kink and no narrow peak.

Each such feature lies where a smooth *level function* is near zero. That function is known from a few points in each
simplex, however small the feature is. A simplex is halved until the function is nearly linear on it, and then clipped
along its zero, as in the tessellations of cut-cell methods (Min and Gibou, 2007).
"""

from __future__ import annotations

import enum
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..core.numerics import TINY, simplices_of
from .cells import simplex_axes
from .domain import Points
from .rules import Entities, Rule, reference_rule

_INWARD = 1e-11  # keeps samples off the sides of a simplex, where a level function may jump itself
_ON_THE_EDGE = 1e-9  # of the variation over a cell: meshers place vertices no more exactly than this
_BULGE = 4  # bounds how far a function leaves its samples, in deviations from the linear one
_SATURATED = 30  # beyond this, exp and tanh are constant to rounding
_NEAR_AN_EDGE = 0.05  # wider where a simplex was clipped, since its facet only approximates a curved edge
_SIMPLICES = {1: ufl.interval, 2: ufl.triangle, 3: ufl.tetrahedron}


class Kind(enum.Enum):
    """What an integrand does where a level function is zero. A `LAYER` has the width 1 in that function."""

    JUMP = enum.auto()
    KINK = enum.auto()
    LAYER = enum.auto()
    POLE = enum.auto()


class LevelFunction(NamedTuple):
    """A level function."""

    kind: Kind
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
def _sample_weights(vertex_count: int) -> np.ndarray:
    """Return barycentric coordinates: the vertices, the middles of the edges, and two points with no pattern."""
    vertices = np.eye(vertex_count)
    middles = [(a + b) / 2 for a, b in itertools.combinations(vertices, 2)]
    inside = np.sqrt([[2, 3, 5, 7], [53, 2, 19, 11]])[:, :vertex_count]
    weights = np.vstack([vertices, middles, inside / inside.sum(1, keepdims=True)])
    return weights + _INWARD * (1 / vertex_count - weights)


class _LevelValues:
    """A level function on some simplices. Values within `rounding` of zero count as zero."""

    def __init__(self, values: np.ndarray, vertex_count: int, rounding: np.ndarray) -> None:
        self.values = np.where(abs(values) <= rounding[:, None], 0.0, values)
        self.at_vertices = self.values[:, :vertex_count]
        self._deviations = self.values - self.at_vertices @ _sample_weights(vertex_count).T
        self.curvature = np.maximum(abs(self._deviations).max(1) - 2 * rounding, 0)
        self.low = self.values.min(1)
        self.high = self.values.max(1)
        self.touches = (self.at_vertices == 0).any(1) & (self.high > self.low)
        self._rounding = rounding

    def may_cross(self) -> np.ndarray:
        """Say for each simplex whether the function may change its sign inside."""
        apart = np.maximum(self.low, -self.high) >= _BULGE * self.curvature
        # A quadratic lies between its Bézier coefficients, which settles a simplex that only borders on the zero.
        bezier = (self.values + self._deviations)[:, :-2]
        margin = 4 * self._rounding
        stays_above = (self.low == 0) & (bezier.min(1) >= -margin)
        stays_below = (self.high == 0) & (bezier.max(1) <= margin)
        return ~(apart | stays_above | stays_below)

    def is_steep(self, kind: Kind, degree: int) -> np.ndarray:
        """Say for each simplex whether a rule of this degree could miss the layer or the pole."""
        low = self.low - self.curvature * _BULGE / 2
        high = self.high + self.curvature * _BULGE / 2
        distance = np.maximum(np.maximum(low, -high), 0)
        if kind is Kind.POLE:  # one that the mesh meets, as on an axis of symmetry, has no width to resolve
            is_apart = ~self.touches & (self.low * self.high > 0)
            return is_apart & (high - low > degree / 2 * distance)
        varies = high - low > degree / 2 * (1 + distance)
        return varies & (distance < _SATURATED)


class Cutter:
    """Finds the features in some `entities`, for rules of a `degree`. Nothing here communicates.

    A curved jump is followed until it leaves a straight one by the share `flatness` of a simplex, or until the rule
    would be too large.
    """

    def __init__(self, entities: Entities, degree: int, flatness: float) -> None:
        self._entities = entities
        self._degree = degree
        self._flatness = flatness
        self._dimension = dimension = entities.cell.topological_dimension
        shapes = simplices_of(dimension, simplex_axes(entities.cell))
        owners = np.arange(len(entities)).repeat(len(shapes))
        vertices = np.tile(shapes, (len(entities), 1, 1))
        self._whole = Fragments(owners, vertices, np.zeros(len(owners)), np.zeros(len(owners), bool))
        self._points = self._sample_points(self._whole)
        self._reference = reference_rule(_SIMPLICES[dimension], degree)

    def _sample_points(self, simplices: Fragments) -> Points:
        weights = _sample_weights(self._dimension + 1)
        places = (weights @ simplices.vertices).reshape(-1, self._dimension)
        return self._entities.points(simplices.owners.repeat(len(weights)), places)

    def _values(self, level: LevelFunction, points: Points) -> np.ndarray:
        values = np.nan_to_num(level.evaluate(points), posinf=0, neginf=0)
        return values.reshape(-1, len(_sample_weights(self._dimension + 1)))

    def _lattice_sum(self, level: LevelFunction) -> tuple[_LevelValues, np.ndarray]:
        """Return a level function on the whole entities, and for each entity what counts as zero there."""
        values = self._values(level, self._points)
        rounding = _ON_THE_EDGE * np.ptp(values, axis=1) + 1e-13 * abs(values).max(1)
        if self._entities.on_facets:  # a facet may lie in the zero, so that only its cell shows the function's size
            inside = level.evaluate(self._entities.centres_of_cells(self._whole.owners))
            rounding += _ON_THE_EDGE * abs(np.nan_to_num(inside, posinf=0, neginf=0))
        by_entity = np.zeros(len(self._entities))
        np.maximum.at(by_entity, self._whole.owners, rounding)
        return _LevelValues(values, self._dimension + 1, by_entity[self._whole.owners]), by_entity

    def _is_open(self, level: LevelFunction, samples: _LevelValues) -> np.ndarray:
        if level.kind in (Kind.JUMP, Kind.KINK):
            return samples.may_cross()
        return samples.is_steep(level.kind, self._degree)

    def _resolved(self, simplices: Fragments, level: LevelFunction, rounding: np.ndarray) -> Fragments:
        """Halve and clip simplices until none has this level's feature inside."""
        most = 300_000 // len(self._reference[1])
        # A misplaced kink errs by the square of what a misplaced jump does.
        flatness = self._flatness if level.kind is Kind.JUMP else self._flatness**0.5
        finished: list[Fragments] = []
        for halvings in itertools.count():
            values = self._values(level, self._sample_points(simplices))
            samples = _LevelValues(values, self._dimension + 1, rounding[simplices.owners])
            is_open = self._is_open(level, samples)
            count = sum(len(part.owners) for part in finished)
            count += len(is_open) + is_open.sum() * 2**self._dimension
            go_on = is_open & (count <= most) & (halvings < 30)
            if level.kind in (Kind.JUMP, Kind.KINK):
                bend = samples.curvature / np.maximum(samples.high - samples.low, TINY)
                go_on &= bend > flatness
                if level.kind is Kind.JUMP:
                    simplices = simplices._replace(
                        uncertainty=simplices.uncertainty + np.minimum(bend, 1) * (is_open & ~go_on)
                    )
                levels = samples.at_vertices * is_open[:, None]
                finished.append(_clipped(simplices.some(~go_on), levels[~go_on]))
            else:
                simplices = simplices._replace(changed=simplices.changed | go_on)
                finished.append(simplices.some(~go_on))
            if not go_on.any():
                break
            simplices = _halved(simplices.some(go_on))
        return _joined(finished)

    def _searched(self, levels: Sequence[LevelFunction], with_borders: bool) -> Fragments:
        scans = [self._lattice_sum(level) for level in levels]
        suspect = np.zeros(len(self._entities), bool)
        for level, (samples, _) in zip(levels, scans):
            borders = samples.touches & (with_borders and level.kind is Kind.JUMP)
            suspect[self._whole.owners[self._is_open(level, samples) | borders]] = True
        simplices = self._whole.some(suspect[self._whole.owners])
        for level, (_, rounding) in zip(levels, scans) if suspect.any() else ():
            simplices = self._resolved(simplices, level, rounding)
        return simplices

    def split(self, levels: Sequence[LevelFunction]) -> Fragments:
        """Return the parts of the entities that hold a feature. A level must come after those that it depends on."""
        simplices = self._searched(levels, with_borders=False)
        return simplices.some(np.isin(simplices.owners, simplices.owners[simplices.changed]))

    def rule(self, simplices: Fragments) -> tuple[Rule, np.ndarray]:
        """Return a rule for some parts, and the uncertainty at each of its points."""
        points, weights = self._reference
        origins = simplices.vertices[:, :1]
        spans = simplices.vertices[:, 1:] - simplices.vertices[:, :1]
        places = (origins + points @ spans).reshape(-1, self._dimension)
        scaled = np.outer(abs(np.linalg.det(spans)), weights).ravel()
        rule = self._entities.rule(simplices.owners.repeat(len(weights)), places, scaled)
        return rule, simplices.uncertainty.repeat(len(weights))

    def on_edges(self, levels: Sequence[LevelFunction]) -> list[tuple[Points, Points] | None]:
        """Return for each jump some points on it, also where it follows the facets, and a point beside each."""
        simplices = self._searched(levels, with_borders=True)
        vertex_count = self._dimension + 1
        owners = simplices.owners.repeat(vertex_count)
        inside = _sample_weights(vertex_count)[:vertex_count] @ simplices.vertices
        apexes = inside.reshape(-1, self._dimension)
        bases = ((inside.sum(1, keepdims=True) - inside) / self._dimension).reshape(-1, self._dimension)
        reach = np.where(simplices.changed.repeat(vertex_count), _NEAR_AN_EDGE, 100 * _ON_THE_EDGE)
        return [
            self._roots(level, owners, bases, apexes, reach) if level.kind is Kind.JUMP and len(owners) else None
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
