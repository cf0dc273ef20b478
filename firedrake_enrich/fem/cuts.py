"""One integral whose integrand may jump or peak inside cells: its proper rule, and which parameters move its jumps."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import firedrake as fd
import numpy as np
import torch
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..core.numerics import TINY
from ..core.watch import contains, subexpressions
from ..enrichment.points import Pointwise
from ..enrichment.trial import State, Trial
from ..mesh.cut_cells import Cutter, Finding, Fragments, LevelFunction, bezier_lattice
from ..mesh.domain import Points
from ..mesh.rules import Entities, Rule, reference_rule
from ..prior.calculus import partial
from ..prior.graph import Node, Program, Symbol, leaf, symbols
from ..prior.intervals import Interval
from ..prior.level_sets import SHARP, Enclosure, LevelSet, level_sets, on_both_sides
from ..problem.inputs import Inputs

SEEN = 24
"""The usual rules meet a smooth feature that one of this degree resolves. They differ on it, so trial solves see it."""

_MOST_PARTS_OF_THE_BOX = 256
_CPU = torch.device("cpu")
_LEAST_JUMP = 1e-6  # of the values nearby; anything less is a continuous conditional, seen slightly off its edge
_LEAST_MOTION = 1e-7  # in cells, across a parameter's range
_LOCAL = "x", "u", "field", "n"
_DEGREE_OF_A_FIELD = 3  # for its enclosure, which is exact up to that degree
_DEGREE_OF_A_PART = 3  # far below that of its rule, so that a peak is integrated to about 1e-6
_OF_COORDINATES = 1e-11  # of the domain's size: meshers place vertices no more exactly than this
_OF_VALUES = 1e-13
_ON_THE_EDGE = 1e-9  # of a level function's variation over a simplex
_ROUGH_OPERATORS = (
    classes.Sin,
    classes.Cos,
    classes.Sinh,
    classes.Condition,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Exp,
    classes.Tanh,
    classes.Erf,
    classes.Atan,
    classes.Cosh,
    classes.Division,
    classes.Power,
)


def rough_operators(item: Expr | ufl.Form) -> Iterator[Expr]:
    """Yield those that could hide a feature in space. Most forms have none, which spares them a translation."""
    for e in subexpressions(item):
        if isinstance(e, _ROUGH_OPERATORS):
            last = e.ufl_operands[-1]
            is_low_power = isinstance(e, classes.Power) and isinstance(last, classes.RealValue) and 0 <= float(last) < 8
            argument = last if isinstance(e, classes.Division) else e
            if not is_low_power and contains(argument, fd.Function | classes.GeometricQuantity):
                yield e


def may_be_rough(item: Expr | ufl.Form) -> bool:
    """Say whether there are any `rough_operators`."""
    return any(True for _ in rough_operators(item))


def entities_of(inputs: Inputs, integral: ufl.Integral) -> tuple[Entities, Node]:
    """Return this rank's cells or facets of an integral, and their indicator. Collective."""
    domain = inputs.domain
    region = inputs.region(integral)
    inputs.load([region])
    if integral.integral_type() == "cell":
        cells = np.arange(domain.cell_count)
        is_inside = inputs.evaluate([region], domain.cell_centres(cells))[:, 0] != 0
        return Entities(domain, cells[is_inside]), region
    chosen = inputs.evaluate([region], domain.facet_centres(domain.boundary))[:, 0] != 0
    return Entities(domain, domain.boundary[chosen], on_facets=True), region


def features_in_space(inputs: Inputs, rows: Sequence[Node]) -> list[LevelSet]:
    """List the level sets of some graphs that vary in space."""
    # A deformation's changes of volume and of area divide, but are far from zero since nothing folds.
    shape = inputs.problem.deformation
    found = [own for own in level_sets(rows) if own.follows(*_LOCAL)]
    stretches = {inputs.translate(own).item() for own in (shape.volume, shape.area)} if shape and found else set()
    return [own for own in found if own.feature != "pole" or own.function not in stretches]


class Cuts:
    """The features of some `rows`, which are graphs in a trial function, on some `entities`.

    They are those that an ordinary rule of a `degree` could miss. If it is `narrow_only`, a smooth feature counts
    only once it is too narrow for any usual rule. `flatness` is as for a `Cutter`, and by default falls
    with the degree, so that two rules differ in it. Construction alone is collective. Methods take a state, and its
    correction with the halo.

    Attributes
    ----------
    level_sets
        Where the features may be.
    """

    def __init__(
        self,
        inputs: Inputs,
        trial: Trial,
        entities: Entities,
        rows: Sequence[Node],
        degree: int,
        flatness: float = 0.0,
        narrow_only: bool = False,
    ) -> None:
        self.inputs = inputs
        self._trial = trial
        self.entities = entities
        self.rows = rows
        self.degree = degree
        self._resolved_by = max(degree, SEEN if narrow_only else 4)
        self._clear: dict[tuple, bool] = {}
        self._flatness = flatness or 0.03 / max(degree, 4)
        self.level_sets = [] if entities.are_points else features_in_space(inputs, rows)
        is_affine = inputs.problem.mesh.is_piecewise_linear_simplex_domain()
        has_fields = any(own.follows("u", "field") for own in self.level_sets)
        self._degree_of_inputs = 1 if is_affine and not has_fields else _DEGREE_OF_A_FIELD
        self._on_the_whole: dict[Symbol, Enclosure] = {}
        self._programs: dict[tuple[Node, ...], Program] = {}
        inputs.load(rows)

    @functools.cached_property
    def cutter(self) -> Cutter:
        """What splits the entities. Its rules vary with the space, so that two degrees share no error of a rule."""
        own = self.inputs.problem.degree
        degree = max(self.degree, 4) + 4
        small = min(degree, 8 + 2 * own)
        if self.entities.cell.topological_dimension == 3:
            degree, small = max(8, 6 + own), 6 + own
        # Beside a jump, a part of width s errs by s^(degree + 1). A smooth feature is as wide as its parts.
        are_sharp = all(level.feature in SHARP for level in self.level_sets)
        smaller = [max(small // divisor, 2 + own) if are_sharp else small for divisor in (2, 3)]
        return Cutter(self.entities, [degree, small, *smaller], self._flatness)

    def moving(self, *features: str) -> list[LevelSet]:
        """List the level sets of some features that may differ between designs."""
        return [own for own in self.level_sets if own.feature in features and own.follows("mu", "u")]

    def pointwise(self, roots: Sequence[Node], points: Points) -> Pointwise:
        """Return the trial function as some graphs need it."""
        return Pointwise(self._trial, self.inputs.domain, points, [(s.entry, s.axes) for s in symbols(roots, "u")])

    def evaluate(
        self, roots: Sequence[Node], state: State, correction: np.ndarray, points: Points, at: Pointwise | None = None
    ) -> np.ndarray:
        """Return ``[point, root]`` values. `at` spares tabulating the trial function again."""
        program = self._programs.get(tuple(roots)) or self._programs.setdefault(tuple(roots), Program(roots))
        fixed = self.inputs.reader(points, _CPU)
        mu = torch.from_numpy(state.mu[0])

        @functools.cache
        def unknown() -> tuple[list, torch.Tensor]:
            own = at or self.pointwise(roots, points)
            return own.requests, torch.from_numpy(own(state, own.of_prior(state), correction))

        def read(symbol: Symbol) -> torch.Tensor:
            if symbol.kind == "u":
                requests, columns = unknown()
                return columns[:, requests.index((symbol.entry, symbol.axes))]
            return mu[symbol.entry] if symbol.kind == "mu" else fixed(symbol)

        return torch.stack(program(read, torch.from_numpy(points.x)), 1).numpy()

    @functools.cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray]:
        return bezier_lattice(self.entities.cell.topological_dimension, self._degree_of_inputs)

    @functools.cached_property
    def _whole_lattice(self) -> tuple[Points, Pointwise | None]:
        points = self.cutter.points(self.cutter.whole, self._lattice[0])
        functions = [own.function for own in self.level_sets if own.follows("u")]
        return points, self.pointwise(functions, points) if functions else None

    def enclosures(
        self, wanted: Sequence[Symbol], state: State, correction: np.ndarray, simplices: Fragments | None = None
    ) -> dict[Symbol, Enclosure]:
        """Enclose some of the level sets' inputs by their Bézier coefficients, on some simplices or on all."""
        is_whole = simplices is None or simplices is self.cutter.whole
        found = {own: Enclosure.of_number(state.mu[0, own.entry]) for own in wanted if own.kind == "mu"}
        found |= self._on_the_whole if is_whole else {}
        if not (others := [own for own in wanted if own not in found]):
            return found
        weights, to_bezier = self._lattice
        points, at = (
            self._whole_lattice if is_whole else (self.cutter.points(cast(Fragments, simplices), weights), None)
        )
        for symbol, column in zip(
            others, self.evaluate([leaf(*own) for own in others], state, correction, points, at).T
        ):
            coefficients = column.reshape(-1, len(weights)) @ to_bezier.T
            at_vertices = coefficients[:, : weights.shape[1]]
            bounds = Interval(coefficients.min(1), coefficients.max(1))
            deviation = abs(coefficients - at_vertices @ weights.T).max(1)
            rounding = _OF_VALUES * bounds.largest + (symbol.kind == "x") * _OF_COORDINATES * self.inputs.domain.size
            found[symbol] = Enclosure(at_vertices, bounds, deviation, rounding)
            if is_whole and symbol.kind != "u":
                self._on_the_whole[symbol] = found[symbol]
        return found

    def _examine(self, level: LevelSet, state: State, correction: np.ndarray, simplices: Fragments) -> Finding:
        found = level.enclosure(self.enclosures(level.inputs, state, correction, simplices))
        bounds = found.bounds
        rounding = found.rounding + _ON_THE_EDGE * np.ptp(found.at_vertices, axis=1)
        at_vertices = np.where(abs(found.at_vertices) <= rounding[:, None], 0.0, found.at_vertices)
        touches = ~at_vertices.all(1)
        if level.feature in SHARP:
            is_open = np.minimum(-bounds.low, bounds.high) > touches * rounding
        else:
            degree = self._resolved_by if simplices is self.cutter.whole else _DEGREE_OF_A_PART
            is_open = level.is_steep(bounds, bounds.width, degree)
        if level.feature == "pole":  # one that is reached, as on an axis of symmetry, has no width to resolve
            is_open &= (at_vertices > 0).all(1) | (at_vertices < 0).all(1)
        # The mean value form is about twice as wide as the function is bent.
        with np.errstate(invalid="ignore"):
            return Finding(at_vertices, is_open, np.fmin(found.deviation / (2 * bounds.width + TINY), 1))

    def _levels(self, some: Sequence[LevelSet], state: State, correction: np.ndarray) -> list[LevelFunction]:
        def values(level: LevelSet, points: Points) -> np.ndarray:
            return self.evaluate([level.function], state, correction, points)[:, 0]

        def examine(level: LevelSet) -> Callable[[Fragments], Finding]:
            return functools.partial(self._examine, level, state, correction)

        return [LevelFunction(own.feature, examine(own), functools.partial(values, own)) for own in some]

    def _is_clear(self, level: LevelSet, state: State) -> bool:
        """Say whether a smooth feature that moves is absent in a whole part of the box around a design."""
        moving = [own for own in level.inputs if own.kind == "mu"]
        if level.feature in SHARP or level.follows("u") or not moving:
            return False
        low, high = self.inputs.domain.box[[own.entry for own in moving]].T
        shares = (state.mu[0, [own.entry for own in moving]] - low) / (high - low)
        count = 1
        while count ** len(moving) <= _MOST_PARTS_OF_THE_BOX and (abs(shares - 0.5) <= 0.5).all():
            part = np.minimum(np.floor(shares * count), count - 1)
            if (key := (level, count, *part)) not in self._clear:
                ranges = {
                    own: found.bounds for own, found in self.enclosures(level.inputs, state, state.values).items()
                }
                ranges |= zip(moving, map(Interval, *(low + (high - low) * (part + end) / count for end in (0, 1))))
                self._clear[key] = not level.may_be_steep(ranges, self._resolved_by).any()
            if self._clear[key]:
                return True
            count *= 2
        return False

    def split(self, state: State, correction: np.ndarray, only: Sequence[LevelSet] | None = None) -> Fragments | None:
        """Return the parts of the entities that hold a feature, if there are any."""
        some = self.level_sets if only is None else only
        if not len(self.entities) or all(self._is_clear(own, state) for own in some):
            return None
        simplices = self.cutter.split(self._levels(some, state, correction))
        return simplices if len(simplices.owners) else None

    def rules(self, simplices: Fragments) -> tuple[Rule, Rule]:
        """Return the proper rule on some parts, and the ordinary one on their entities with its weights negated."""
        owners = np.unique(simplices.owners)
        points, weights = reference_rule(self.entities.cell, self.degree)
        places = np.tile(points, (len(owners), 1))
        ordinary = self.entities.rule(owners.repeat(len(weights)), places, -np.tile(weights, len(owners)))
        return self.cutter.rule(simplices)[0], ordinary

    def movers(self, state: State, correction: np.ndarray) -> set[int]:
        """Return the positions of the parameters that move an edge across which the rows jump."""
        found: set[int] = set()
        if not (moving := self.moving("jump")) or not len(self.entities):
            return found
        sharp = [own for own in self.level_sets if own.feature in SHARP]
        widths = np.ptp(self.inputs.domain.box, axis=1)
        for jump, places in zip(sharp, self.cutter.on_edges(self._levels(sharp, state, correction))):
            if places is None or jump not in moving:
                continue
            sides = on_both_sides(self.rows, jump)
            on_edge, beside = (np.nan_to_num(self.evaluate(sides, state, correction, points)) for points in places)
            largest = abs(np.vstack([on_edge, beside])).max(0)
            sizes = np.maximum(*np.split(largest, 2))
            one_side, other_side = np.hsplit(on_edge, 2)
            jumps = (abs(one_side - other_side) > _LEAST_JUMP * sizes).any(1)
            if not jumps.any():
                continue
            if jump.follows("u"):
                return set(range(len(widths)))
            partials = [partial(jump.function, Symbol("mu", j)) for j in range(len(widths))]
            motion = abs(self.evaluate(partials, state, correction, places[0])) * widths
            across_a_cell = abs(self.evaluate([jump.function], state, correction, places[1]))
            moves = motion[jumps] > _LEAST_MOTION * across_a_cell[jumps]
            found.update(np.flatnonzero(moves.any(0)).tolist())
        return found
