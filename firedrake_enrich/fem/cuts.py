"""One integral whose integrand may jump or peak inside cells: its proper rule, and which parameters move its jumps."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import cast

import firedrake as fd
import numpy as np
import torch
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..core.watch import contains, subexpressions
from ..enrichment.points import Pointwise
from ..enrichment.trial import State, Trial
from ..mesh.cut_cells import Cutter, Fragments, Kind, LevelFunction
from ..mesh.domain import Points
from ..mesh.rules import Entities
from ..prior.calculus import partial
from ..prior.graph import Node, Program, Symbol, symbols
from ..prior.level_sets import LevelSet, level_sets, on_both_sides
from ..problem.deformation import Deformation
from ..problem.inputs import Inputs

_CPU = torch.device("cpu")
_LEAST_JUMP = 1e-6  # of the values nearby; anything less is a continuous conditional, seen slightly off its edge
_LEAST_MOTION = 1e-7  # in cells, across a parameter's range
_ROUGH_OPERATORS = (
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


def _has_negative_exponent(power: classes.Power) -> bool:
    _, exponent = power.ufl_operands
    return isinstance(exponent, classes.RealValue) and float(exponent) < 0


def may_be_rough(integrand: Expr) -> bool:
    """Say whether an integrand has an operator that could hide a feature, which spares most forms a translation."""
    for e in subexpressions(integrand):
        if isinstance(e, _ROUGH_OPERATORS):
            if isinstance(e, classes.Power) and not _has_negative_exponent(e):
                continue
            argument = e.ufl_operands[1] if isinstance(e, classes.Division) else e
            if contains(argument, fd.Function | classes.GeometricQuantity):
                return True
    return False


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


def _stretches(inputs: Inputs) -> set[Node]:
    """Return a deformation's changes of volume and of area. They divide, but are far from zero since nothing folds."""
    shape = cast(Deformation, inputs.problem.deformation)
    return {inputs.translate(stretch).item() for stretch in (shape.volume, shape.area)}


class Cuts:
    """The features of some `rows`, which are graphs in a trial function, on some `entities`.

    `degree` and `flatness` are as for a `Cutter`. Construction alone is collective. Methods take a state, and its
    correction with the halo.

    Attributes
    ----------
    level_sets
        Where the features may be.
    """

    def __init__(
        self, inputs: Inputs, trial: Trial, entities: Entities, rows: Sequence[Node], degree: int, flatness: float
    ) -> None:
        self._inputs = inputs
        self._trial = trial
        self.entities = entities
        self.rows = rows
        self.degree = degree
        self._flatness = flatness
        self.level_sets = [] if entities.are_points else level_sets(rows)
        if self.level_sets and inputs.problem.deformation is not None:
            harmless = _stretches(inputs)
            self.level_sets = [own for own in self.level_sets if own.feature != "pole" or own.function not in harmless]
        self._programs: dict[tuple[Node, ...], Program] = {}
        inputs.load(rows)

    @functools.cached_property
    def cutter(self) -> Cutter:
        """What splits the entities."""
        return Cutter(self.entities, self.degree, self._flatness)

    def moving(self, *features: str) -> list[LevelSet]:
        """List the level sets of some features that may differ between designs."""
        return [own for own in self.level_sets if own.feature in features and symbols([own.function], "mu", "u")]

    def pointwise(self, roots: Sequence[Node], points: Points) -> Pointwise:
        """Return the trial function as some graphs need it."""
        return Pointwise(self._trial, self._inputs.domain, points, [(s.entry, s.axes) for s in symbols(roots, "u")])

    def evaluate(
        self, roots: Sequence[Node], state: State, correction: np.ndarray, points: Points, at: Pointwise | None = None
    ) -> np.ndarray:
        """Return ``[point, root]`` values. `at` spares tabulating the trial function again."""
        program = self._programs.get(tuple(roots)) or self._programs.setdefault(tuple(roots), Program(roots))
        fixed = self._inputs.reader(points, _CPU)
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

    def _levels(self, some: Sequence[LevelSet], state: State, correction: np.ndarray) -> list[LevelFunction]:
        def values(function: Node, points: Points) -> np.ndarray:
            return self.evaluate([function], state, correction, points)[:, 0]

        return [LevelFunction(Kind[own.feature.upper()], functools.partial(values, own.function)) for own in some]

    def split(self, state: State, correction: np.ndarray, only: Sequence[LevelSet] | None = None) -> Fragments | None:
        """Return the parts of the entities that hold a feature, if there are any."""
        some = self.level_sets if only is None else only
        if not some or not len(self.entities):
            return None
        simplices = self.cutter.split(self._levels(some, state, correction))
        return simplices if len(simplices.owners) else None

    def movers(self, state: State, correction: np.ndarray) -> set[int]:
        """Return the positions of the parameters that move an edge across which the rows jump."""
        found: set[int] = set()
        if not (moving := self.moving("jump")) or not len(self.entities):
            return found
        sharp = [own for own in self.level_sets if own.feature in ("jump", "kink")]
        widths = np.ptp(self._inputs.domain.box, axis=1)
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
            if symbols([jump.function], "u"):
                return set(range(len(widths)))
            partials = [partial(jump.function, Symbol("mu", j)) for j in range(len(widths))]
            motion = abs(self.evaluate(partials, state, correction, places[0])) * widths
            across_a_cell = abs(self.evaluate([jump.function], state, correction, places[1]))
            moves = motion[jumps] > _LEAST_MOTION * across_a_cell[jumps]
            found.update(np.flatnonzero(moves.any(0)).tolist())
        return found
