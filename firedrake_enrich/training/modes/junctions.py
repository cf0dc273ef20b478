"""Finds the points of a plane part at which sides or materials meet, and their exponents across the box."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...bridge.equations import Equations, with_arbitrary
from ...bridge.materials import differ
from ...geometry.domain import Domain, Points
from ...geometry.outline import Outline
from ...prior.calculus import partial
from ...prior.graph import ZERO, Symbol, apply, substitute
from .wedge import Sector, WedgeModes, wedge_modes

WHOLE = 1e-5
"""An exponent this near a whole number is one."""

_MOST_JUNCTIONS = 96
_INSTANCES = 24


class Piece(NamedTuple):
    """The part of one region that touches a junction, as a vertex of the region's outline."""

    region: int
    outline: Outline
    vertex: int

    def beside(self, side: int, instances: np.ndarray) -> Points:
        return replace(self.outline.beside(side, np.full(len(instances), self.vertex)), mu=instances)


@dataclass(frozen=True)
class Junction:
    """`pieces` in anticlockwise order, with their `sectors` in the middle of the box and `modes` across it."""

    x: np.ndarray
    pieces: list[Piece]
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
        return float(self.exponents.real.min(initial=0.5 if self.data_jump else 3.0))

    def record(self) -> dict[str, Any]:
        """Describe the junction, with its exponents in the middle of the box."""
        middle = self.modes[0].exponents
        whole = abs(middle - middle.real.round()) < WHOLE
        return {
            "x": self.x.tolist(),
            "degrees": round(math.degrees(max(sector.angle for sector in self.sectors)), 6),
            "conditions": self.conditions,
            "exponents": middle[~whole].real.round(9).tolist(),
            "imaginary": middle[~whole].imag.round(9).tolist(),
            "logarithm": 0 if self.data_jump else round(middle[whole][0].real) if whole.any() else None,
            "least": round(self.least, 9),
        }


def region_facets(domain: Domain, labels: np.ndarray, region: int) -> np.ndarray:
    """Return the facets that enclose a region, seen from inside."""
    pairs = domain.interior_facets
    between = pairs[np.not_equal(*labels[pairs // domain.facets_per_cell].T)]
    facets = np.union1d(domain.boundary, between)
    return facets[labels[facets // domain.facets_per_cell] == region]


class Junctions:
    """The analysis of a plane problem whose cells have the region `labels`. Construction is collective.

    Attributes
    ----------
    suspects
        The pieces around each vertex at which the solution may be singular.
    """

    def __init__(self, equations: Equations, labels: np.ndarray) -> None:
        self._equations = equations
        self._domain = (domain := equations.domain)
        count, low, high = range(equations.components), *domain.box.T
        gradient = [Symbol("u", k, (j,)) for k in count for j in range(2)]
        self._tensor = with_arbitrary([partial(flux, s) for flux in equations.flux.flat for s in gradient], "u")
        rows = [equations.on(equations.dirichlet_facets(k)) * (k == m) for k in count for m in count]
        rows += [partial(row, Symbol("u", k)) for row in equations.constraints for k in count]
        self._held = with_arbitrary(rows, "u")
        self._data = [ZERO for _ in count]
        for facets, k, datum in equations.conditions:
            self._data[k] = apply("where", equations.on(facets), datum, self._data[k])
        # Loads and film coefficients, without the part that turns with the normal.
        loads = substitute(equations.natural, lambda s: ZERO if s.kind == "u" and s.axes else None)
        self._conditions = [*rows[: len(count) ** 2], *self._data, *with_arbitrary([*loads, *rows], "u", "n")]
        rng = np.random.default_rng(0)
        extremes = np.where(rng.random((_INSTANCES // 2, len(low))) < 0.5, low, high)
        self._instances = np.vstack([(low + high) / 2, extremes, domain.parameters(rng, _INSTANCES // 2)])

        around = defaultdict(list)
        suspected = set()
        for region in range(labels.max() + 1):
            outline = Outline(domain, region_facets(domain, labels, region))
            vertices = np.arange(len(outline.x))
            sides = [outline.beside(side, vertices) for side in (0, 1)]
            outer = np.isin(outline.facets, domain.boundary)
            changes = differ(*(np.nan_to_num(equations.evaluate(self._conditions, side)) for side in sides))
            suspected |= set(outline.numbers[outline.is_corner | np.not_equal(*outer.T) | (outer.all(1) & changes)])
            for vertex, number in enumerate(outline.numbers):
                around[number].append(Piece(region, outline, vertex))
        chains = [self._ordered(around[n]) for n in around if n in suspected or len(around[n]) > 2]
        self.suspects = sorted(filter(None, chains), key=lambda pieces: self._place(pieces).tolist())

    @staticmethod
    def _place(pieces: list[Piece]) -> np.ndarray:
        return pieces[0].outline.x[pieces[0].vertex]

    def _on_boundary(self, piece: Piece, side: int) -> bool:
        return piece.outline.facets[piece.vertex, side] in self._domain.boundary

    def _ordered(self, pieces: list[Piece]) -> list[Piece]:
        """Return the pieces anticlockwise from the boundary, or none if the part merely touches itself there."""
        first = [piece for piece in pieces if self._on_boundary(piece, 0)]
        heading = {piece: complex(*piece.outline.tangents[piece.vertex, 0]) for piece in pieces}
        zero = heading[(first or pieces)[0]]
        return sorted(pieces, key=lambda p: (np.angle(heading[p] / zero) + 1e-9) % math.tau) * (len(first) < 2)

    def _junction(self, pieces: list[Piece]) -> Junction | None:
        evaluate = self._equations.evaluate
        width = self._equations.components
        instances = self._instances
        tensors = []
        for piece in pieces:
            side = piece.beside(0, instances)
            inside = side.reference + 1e-4 * (self._domain.reference_vertices.mean(0) - side.reference)
            tensors.append(evaluate(self._tensor, replace(self._domain.at(side.cells, inside), mu=instances)))
        stacked = np.stack(tensors, 1).reshape(len(instances), len(pieces), width, 2, width, 2)
        sizes = abs(stacked).max((1, 2, 3, 4, 5), keepdims=True)
        if not (np.isfinite(sizes).all() and sizes.all()):
            return None
        stacked = stacked / sizes
        held = None
        data_jump = False
        names = []
        if self._on_boundary(pieces[0], 0):
            sides = pieces[0].beside(0, instances), pieces[-1].beside(1, instances)
            held = [evaluate(self._held, side)[0].reshape(-1, width) for side in sides]
            both = held[0][:width].diagonal() * held[1][:width].diagonal()
            first, last = (evaluate(self._data, side) * both for side in sides)
            elsewhere = evaluate(self._data, self._domain.facet_centres(self._domain.boundary))
            data_jump = bool((abs(first - last) > 1e-4 * np.nanmax(abs(elsewhere))).any())
            held = [rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300) for rows in held]
            ranks = [np.linalg.matrix_rank(rows, 1e-6) for rows in held]
            names = ["-".join({0: "natural", width: "Dirichlet"}.get(rank, "sliding") for rank in ranks)]
        names += [f"{len(pieces)} materials"] * (len(pieces) > 1)
        starts = [float(np.angle(complex(*p.outline.tangents[p.vertex, 0]))) for p in pieces]
        angles = [float(p.outline.angles[p.vertex]) for p in pieces]
        distinct = np.sort(np.unique(stacked.round(9).reshape(len(stacked), -1), axis=0, return_index=True)[1])
        wedges = [list(map(Sector, starts, angles, instance)) for instance in stacked[distinct]]
        try:
            modes = [wedge_modes(sectors, held) for sectors in wedges]
        except np.linalg.LinAlgError:  # the coefficient degenerates
            return None
        return Junction(self._place(pieces), pieces, wedges[0], modes, ", ".join(names), data_jump)

    def cells_near(self) -> np.ndarray:
        """Return the cells that touch a suspect."""
        cells = [pieces[0].outline.around(pieces[0].vertex).cells for pieces in self.suspects]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *cells]))

    def solved(self) -> list[Junction]:
        """Return the junctions, the most singular first."""
        widest = sorted(self.suspects, key=lambda ps: -round(sum(p.outline.angles[p.vertex] for p in ps), 6))
        found = filter(None, map(self._junction, widest[:_MOST_JUNCTIONS]))
        return sorted(found, key=lambda junction: round(junction.least, 6))
