"""Finds the points of a plane part at which sides or materials meet, and their exponents across the box."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.domain import Domain, Points
from ..prior.calculus import partial
from ..prior.graph import ZERO, Symbol, apply, substitute
from ..prior.records import Singularity
from ..support.numerics import TINY
from ..symbolic.equations import Equations, with_arbitrary
from ..symbolic.materials import differ
from .frozen import HIGHEST_EXPONENT, WHOLE, principal_tensor
from .outline import Outline
from .wedge import DEPENDENT_DIRECTIONS, Sector, WedgeModes, wedge_modes

_MOST_JUNCTIONS = 96
_INSTANCES = 24
_INSIDE = 1e-4  # of a cell, since a curved interface follows a conditional only nearly
_LEAST_JUMP = 1e-4  # of the largest datum: above what the points' distance from the vertex leaves
_LEAST_FOR_A_JUMP = 0.5  # the exponent that a jump of the data counts as, for grading
_TIE = 1e-9  # in radians, so that the first sector stays first whatever the rounding


class _Sides(NamedTuple):
    """What the boundary does at a junction: the directions `held` on each side, their `name`, and if the data jump."""

    held: list[np.ndarray] | None = None
    name: str = ""
    data_jump: bool = False


class Tip(NamedTuple):
    """The part of one region that touches a junction, as a vertex of the region's outline."""

    region: int
    outline: Outline
    vertex: int

    @property
    def x(self) -> np.ndarray:
        """Where it is."""
        return self.outline.x[self.vertex]

    @property
    def angle(self) -> float:
        """How wide it is."""
        return float(self.outline.angles[self.vertex])

    @property
    def heading(self) -> complex:
        """The direction of its first side."""
        return complex(*self.outline.tangents[self.vertex, 0])

    def beside(self, side: int, instances: np.ndarray) -> Points:
        """Return a point on one of its sides for each instance."""
        return replace(self.outline.beside(side, np.full(len(instances), self.vertex)), mu=instances)


@dataclass(frozen=True)
class Junction:
    """`tips` in anticlockwise order, with their `sectors` in the middle of the box and `modes` across it."""

    x: np.ndarray
    tips: list[Tip]
    sectors: list[Sector]
    modes: list[WedgeModes]
    conditions: str
    data_jump: bool

    @property
    def exponents(self) -> np.ndarray:
        return np.concatenate([modes.exponents for modes in self.modes])

    @property
    def least(self) -> float:
        """How singular the solution can be. At a whole exponent it may have a logarithm."""
        return float(self.exponents.real.min(initial=_LEAST_FOR_A_JUMP if self.data_jump else HIGHEST_EXPONENT))

    def record(self) -> Singularity:
        """Describe the junction, with its exponents in the middle of the box."""
        exponents = self.modes[0].exponents
        is_whole = abs(exponents - exponents.real.round()) < WHOLE
        logarithm = round(exponents[is_whole][0].real) if is_whole.any() else None
        widest = max(sector.angle for sector in self.sectors)
        singular = exponents[~is_whole].round(9)
        return Singularity(
            x=self.x.tolist(),
            degrees=round(math.degrees(widest), 6),
            conditions=self.conditions,
            exponents=singular.real.tolist(),
            imaginary=singular.imag.tolist(),
            logarithm=0 if self.data_jump else logarithm,
            least=round(self.least, 9),
        )


def _region_facets(domain: Domain, labels: np.ndarray, region: int) -> np.ndarray:
    """Return the facets that enclose a region, seen from inside."""
    pairs = domain.interior_facets
    first, second = labels[pairs // domain.facets_per_cell].T
    facets = np.union1d(domain.boundary, pairs[first != second])
    return facets[labels[facets // domain.facets_per_cell] == region]


class Junctions:
    """The analysis of a plane problem whose cells have the region `labels`. Construction is collective.

    Attributes
    ----------
    suspects
        The tips around each vertex at which the solution may be singular.
    """

    def __init__(self, equations: Equations, labels: np.ndarray) -> None:
        self._equations = equations
        self._domain = domain = equations.domain
        components = range(equations.components)
        self._tensor = principal_tensor(equations)
        fixed = [equations.on(equations.dirichlet_facets(k)) * (k == m) for k in components for m in components]
        penalties = [partial(row, Symbol("u", k)) for row in equations.constraints for k in components]
        self._held = with_arbitrary(fixed + penalties, "u")
        self._data = [ZERO for _ in components]
        for facets, k, datum in equations.conditions:
            self._data[k] = apply("where", equations.on(facets), datum, self._data[k])
        # Loads and film coefficients, without the part that turns with the normal.
        loads = substitute(equations.natural, lambda symbol: ZERO if symbol.kind == "u" and symbol.axes else None)
        self._conditions = [*fixed, *self._data, *with_arbitrary(loads + fixed + penalties, "u", "n")]
        rng = np.random.default_rng(0)
        low, high = domain.box.T
        at_vertices = np.where(rng.random((_INSTANCES // 2, len(low))) < 0.5, low, high)
        self._instances = np.vstack([(low + high) / 2, at_vertices, domain.parameters(rng, _INSTANCES // 2)])
        self.suspects = self._suspects(labels)

    def _are_suspect(self, outline: Outline) -> np.ndarray:
        """Say at which vertices an outline turns, leaves the boundary, or changes its condition."""
        sides = [outline.beside(side, np.arange(len(outline.x))) for side in (0, 1)]
        conditions = [np.nan_to_num(self._equations.evaluate(self._conditions, side)) for side in sides]
        first, second = np.isin(outline.facets, self._domain.boundary).T
        leaves_the_boundary = first != second
        changes_condition = first & second & differ(*conditions)
        return outline.is_corner | leaves_the_boundary | changes_condition

    def _suspects(self, labels: np.ndarray) -> list[list[Tip]]:
        around = defaultdict(list)
        suspected = set()
        for region in range(labels.max() + 1):
            outline = Outline(self._domain, _region_facets(self._domain, labels, region))
            suspected |= set(outline.numbers[self._are_suspect(outline)])
            for vertex, number in enumerate(outline.numbers):
                around[number].append(Tip(region, outline, vertex))
        found = [self._ordered(tips) for number, tips in around.items() if number in suspected or len(tips) > 2]
        return sorted(filter(None, found), key=lambda tips: tips[0].x.tolist())

    def _starts_on_boundary(self, tip: Tip) -> bool:
        return tip.outline.facets[tip.vertex, 0] in self._domain.boundary

    def _ordered(self, tips: list[Tip]) -> list[Tip]:
        """Return the tips anticlockwise from the boundary, or none if the part merely touches itself there."""
        firsts = [tip for tip in tips if self._starts_on_boundary(tip)]
        if len(firsts) > 1:
            return []
        zero = (firsts or tips)[0].heading
        return sorted(tips, key=lambda tip: (np.angle(tip.heading / zero) + _TIE) % math.tau)

    def _tensors(self, tips: list[Tip]) -> np.ndarray | None:
        """Return the distinct ``[instance, tip, k, i, l, j]`` tensors of size 1, unless they are 0 or not finite."""
        width = self._equations.components
        columns = []
        for tip in tips:
            inside = self._domain.moved_inward(tip.beside(0, self._instances), _INSIDE)
            columns.append(self._equations.evaluate(self._tensor, replace(inside, mu=self._instances)))
        table = np.hstack(columns)
        sizes = abs(table).max(1, keepdims=True)
        if not (np.isfinite(sizes).all() and sizes.all()):
            return None
        table = table / sizes
        _, distinct = np.unique(table.round(9), axis=0, return_index=True)
        return table[np.sort(distinct)].reshape(-1, len(tips), width, 2, width, 2)

    def _sides(self, tips: list[Tip]) -> _Sides:
        if not self._starts_on_boundary(tips[0]):
            return _Sides()
        evaluate = self._equations.evaluate
        width = self._equations.components
        sides = tips[0].beside(0, self._instances), tips[-1].beside(1, self._instances)
        held = [evaluate(self._held, side)[0].reshape(-1, width) for side in sides]
        on_both = np.prod([rows[:width].diagonal() for rows in held], axis=0)
        first, last = (evaluate(self._data, side) * on_both for side in sides)
        largest = np.nanmax(abs(evaluate(self._data, self._domain.facet_centres(self._domain.boundary))))
        held = [rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=TINY) for rows in held]
        names = {0: "natural", width: "Dirichlet"}
        name = "-".join(names.get(np.linalg.matrix_rank(rows, DEPENDENT_DIRECTIONS), "sliding") for rows in held)
        data_jump = (abs(first - last) > _LEAST_JUMP * largest).any()
        return _Sides(held, name, bool(data_jump))

    def _junction(self, tips: list[Tip]) -> Junction | None:
        if (tensors := self._tensors(tips)) is None:
            return None
        sides = self._sides(tips)
        starts = [float(np.angle(tip.heading)) for tip in tips]
        angles = [tip.angle for tip in tips]
        wedges = [list(map(Sector, starts, angles, of_instance)) for of_instance in tensors]
        try:
            modes = [wedge_modes(sectors, sides.held) for sectors in wedges]
        except np.linalg.LinAlgError:  # the coefficient degenerates
            return None
        materials = f"{len(tips)} materials" if len(tips) > 1 else ""
        conditions = ", ".join(filter(None, [sides.name, materials]))
        return Junction(tips[0].x, tips, wedges[0], modes, conditions, sides.data_jump)

    def cells_near(self) -> np.ndarray:
        """Return the cells that touch a suspect."""
        cells = [tips[0].outline.around(tips[0].vertex).cells for tips in self.suspects]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *cells]))

    def solved(self) -> list[Junction]:
        """Return the junctions, the most singular first."""
        widest = sorted(self.suspects, key=lambda tips: -round(sum(tip.angle for tip in tips), 6))
        found = filter(None, map(self._junction, widest[:_MOST_JUNCTIONS]))
        return sorted(found, key=lambda junction: round(junction.least, 6))
