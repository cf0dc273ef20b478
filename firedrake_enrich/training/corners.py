"""Finds the corners of a scalar problem, or in a solid its straight edges, and derives their exponents.

With the principal coefficient A frozen at a corner, the coordinate ``z = X + tau Y`` with
``A_XX + 2 A_XY tau + A_YY tau**2 = 0`` turns the PDE into Laplace's. If the corner then has the angle ω, its singular
functions are parts of ``z**λ``, with λω a multiple of π between like conditions and an odd one of π / 2 otherwise
(Grisvard, 1985).

The exponents are graphs in the parameters, which a network's terms need. Vectors and several materials have none in
closed form, and get a prior from snapshots.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..mesh.domain import Points
from ..mesh.simplices import distances
from ..prior.calculus import partial
from ..prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, substitute, symbols, total
from ..prior.records import Singularity
from ..problem.equations import Equations, with_arbitrary
from .edges import Edges
from .logarithms import PlainSolution, logarithm_orders
from .outline import HIGHEST_EXPONENT, WHOLE, Cut, Outline, principal_tensor

if TYPE_CHECKING:
    from .scales import Scales


_MOST_FAMILIES = 24  # of singular functions, which a small network can carry
_SAMPLES = 200
_TIE = 1e-9  # within which distances and exponents count as equal, so that rounding picks none
# The coefficient is frozen if it varies by less than this around a vertex, and has this share of its typical size.
_CONTINUOUS = 1e-4
_DEGENERATE = 1e-5
_LEAST_DETERMINANT = 1e-9  # with the trace 1


class Exponent(NamedTuple):
    """A `graph` in the parameters, and its `values` across their box, the first in its middle."""

    graph: Node
    values: np.ndarray


@dataclass(frozen=True)
class Corner:
    """A point at which the solution is not smooth, or an edge through that point.

    Attributes
    ----------
    axes, ends
        As in `Edges`.
    tau
        Its real and imaginary part, in the frame whose X axis points away from the cut.
    exponents
        Those that differ by no whole number.
    logarithm
        The lowest n for which ``z**n log z`` is needed, if any.
    own_angle
        If the Dirichlet data jump: the argument of z along which they have the corner's own value.
    carries_source
        Whether the end of its cut gets a logarithm. One corner of each hole does, for the net flux through the hole.
    """

    x: np.ndarray
    axes: np.ndarray
    ends: np.ndarray
    angle: float
    conditions: str
    cut: Cut
    tau: tuple[Node, Node]
    exponents: list[Exponent]
    logarithm: int | None
    own_angle: Node = ZERO
    carries_source: bool = False

    @property
    def is_fixed(self) -> bool:
        """Whether its functions are the same for all parameter values."""
        return not symbols([*self.tau, self.own_angle, *(exponent.graph for exponent in self.exponents)])

    def record(self) -> Singularity:
        """Describe the corner, with its exponents in the middle of the box."""
        start, end = self.ends.tolist()
        exponents = [round(exponent.values.item(0), 9) for exponent in self.exponents]
        return Singularity(
            x=start,
            to=end if len(start) == 3 else None,
            degrees=round(math.degrees(self.angle), 6),
            conditions=self.conditions,
            exponents=exponents,
            logarithm=self.logarithm,
        )


class _Analysis:
    """The `outline` of a scalar problem, and whether each ``[vertex, side]`` of it is `dirichlet`."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._domain = domain = equations.domain
        self._tensor = principal_tensor(equations)
        samples = domain.parameters(np.random.default_rng(0), _SAMPLES)
        self._designs = np.vstack([domain.box.mean(1), samples])
        trace = total(self._tensor[:: domain.dimension + 1])
        self._typical = np.median(abs(equations.evaluate([trace], domain.probes(_SAMPLES))))
        penalties = [apply("abs", partial(row, Symbol("u"))) for row in equations.constraints]
        is_held = total([*with_arbitrary(penalties, "u"), equations.on(equations.dirichlet_facets(0))])
        self.outline: Outline | Edges = Outline(domain) if domain.dimension == 2 else self._edges(is_held)
        vertices = np.arange(len(self.outline.x))
        sides = [self.outline.beside(side, vertices) for side in (0, 1)]
        self.dirichlet = np.hstack([equations.evaluate([is_held], points) > 0 for points in sides])

    def _edges(self, is_held: Node) -> Edges:
        domain = self._domain
        columns = [self._equations.evaluate([is_held], domain.facet_centres(domain.boundary)) > 0]
        columns += [np.isin(domain.boundary, facets) for facets in domain.marked.values()]
        _, kinds = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        return Edges(domain, kinds.ravel())

    def _across_box(self, node: Node) -> np.ndarray:
        anywhere = np.zeros((len(self._designs), 3))
        return self._equations.evaluate([node], Points(anywhere, self._designs))[:, 0]

    def _simplified(self, node: Node) -> Node:
        values = self._across_box(node)
        return constant(values[0]) if np.ptp(values) < 1e-12 else node  # an exponent that varies by less is a constant

    def _frozen_tensor(self, vertex: int) -> np.ndarray | None:
        """Return A at a vertex, with the trace 1, unless it degenerates or jumps there."""
        around = self.outline.around(vertex)
        around.mu[:] = self._designs[1]
        values = self._equations.evaluate(self._tensor, around)
        size = abs(values).max()
        is_continuous = np.ptp(values, axis=0).max() <= _CONTINUOUS * size
        if not is_continuous or size < _DEGENERATE * self._typical:
            return None
        local = [symbol for symbol in symbols(self._tensor) if symbol.kind != "mu"]
        leaves = [leaf(*symbol) for symbol in local]
        _, *there = self._equations.evaluate([ONE, *leaves], around)[0]
        tensor = np.array(substitute(self._tensor, dict(zip(local, map(constant, there))).get))
        if self._domain.dimension == 3:
            section = self.outline.axes[vertex, :2].round(14).astype(object)
            tensor = (section @ tensor.reshape(3, 3) @ section.T).ravel()
        trace = tensor[0] + tensor[3]
        xx, xy, yx, yy = (self._simplified(entry / trace) for entry in tensor)
        determinant = xx * yy - (xy + yx) ** 2 / 4
        if not self._across_box(determinant).min() > _LEAST_DETERMINANT:
            return None
        return np.array([[xx, xy], [yx, yy]])

    def _exponents(self, opening: Node, tilt: Node | None) -> list[Exponent]:
        """Return those of a corner with this angle in z. Between unlike conditions, the natural one has a `tilt`."""
        exponents: list[Exponent] = []
        for k in range(12):  # enough for all exponents of a crack, at any anisotropy
            if tilt is None:
                phase = constant((k + 1) * math.pi)
            else:
                phase = (k + 0.5) * math.pi + tilt
            graph = self._simplified(phase / opening)
            values = self._across_box(graph)
            # A smooth factor supplies the exponents that are higher by a whole number.
            gaps = [values, *(values - earlier.values for earlier in exponents)]
            is_new = all(abs(gap - round(gap[0])).max() > WHOLE for gap in gaps)
            if is_new and values.min() < HIGHEST_EXPONENT:
                exponents.append(Exponent(graph, values))
        return exponents

    def corner(self, vertex: int, logarithm: int | None) -> Corner | None:
        """Return the corner at a vertex, unless the solution is smooth there or has no such expansion."""
        outline = self.outline
        tensor = self._frozen_tensor(vertex)
        cut = None if tensor is None else outline.cut(vertex)
        if tensor is None or cut is None:
            return None
        angle = float(outline.angles[vertex])
        frame = cut.axes.astype(object)
        (xx, xy), (yx, yy) = frame @ tensor @ frame.T
        root = apply("sqrt", xx * yy - (xy + yx) ** 2 / 4)
        real = self._simplified(-0.5 * (xy + yx) / yy)
        imaginary = self._simplified(root / yy)
        sides = (outline.tangents[vertex] @ cut.axes.T).tolist()
        start, end = (apply("atan2", imaginary * Y, X + real * Y) for X, Y in sides)
        if angle == math.tau:
            start = constant(-math.pi)
            end = constant(math.pi)
        opening = end - start if outline.is_corner[vertex] else constant(math.pi)
        first, second = self.dirichlet[vertex]
        # The skew part of A tilts the natural condition.
        skew = 0.5 * (xy - yx)
        tilt = apply("atan", skew / root) * (-1 if first else 1)
        exponents = self._exponents(opening, None if first == second else tilt)
        if not exponents and logarithm is None:
            return None
        conditions = ["Dirichlet" if is_held else "natural" for is_held in (first, second)]
        own_angle = start + opening * self._own_share(vertex) if logarithm == 0 else ZERO
        corner = Corner(
            x=outline.x[vertex],
            axes=outline.axes[vertex],
            ends=outline.ends[vertex],
            angle=angle,
            conditions="-".join(conditions),
            cut=cut,
            tau=(real, imaginary),
            exponents=exponents,
            logarithm=logarithm,
            own_angle=own_angle,
        )
        if cut.span is not None and not corner.record().is_rough:
            return None  # so mild a term is not worth its long formula
        return corner

    def _own_share(self, vertex: int) -> float:
        """Return where the datum at a vertex lies between its limits along the two sides, from 0 to 1."""
        evaluate = self._equations.evaluate
        sides = [self.outline.beside(side, np.array([vertex])) for side in (0, 1)]
        sides = [replace(side, mu=self._designs[1:2]) for side in sides]
        limits = [0.0, 0.0]
        own = 0.0
        for condition in self._equations.conditions:  # as in Firedrake, a later one overrides
            for side, points in enumerate(sides):
                if points.facets[0] in condition.facets:
                    limits[side] = evaluate([condition.datum], points).item()
                    own = evaluate([condition.datum], replace(points, x=self.outline.x[vertex, None])).item()
        first, second = limits
        share = (own - first) / (second - first) if first != second else 0.5
        return float(np.nan_to_num(np.round(share, 5), nan=0.5))

    def cells_near(self, vertices: list[int]) -> np.ndarray:
        """Return the cells that touch some vertices."""
        gaps = distances(self._domain.cell_vertices, self.outline.ends[vertices]).min((1, 2))
        return np.flatnonzero(gaps < _TIE * self._domain.size)


def _with_sources(outline: Outline, found: dict[int, Corner]) -> list[Corner]:
    """Let the most singular corner of each hole carry the net flux through it."""
    in_holes = [vertex for vertex, own in found.items() if own.cut.length < math.inf and not own.cut.ends_on_boundary]
    by_exponent = sorted(in_holes, key=lambda vertex: round(found[vertex].record().least_exponent, 6))
    carriers = {outline.loops[vertex]: vertex for vertex in reversed(by_exponent)}
    return [replace(corner, carries_source=vertex in carriers.values()) for vertex, corner in found.items()]


def find_corners(
    equations: Equations, scales: Scales, solutions: list[PlainSolution], stand_out: Callable[[np.ndarray], bool]
) -> list[Corner]:
    """Return the corners or edges of a scalar problem, the most singular first. Collective.

    `stand_out` says whether the solution's high derivatives may be far larger in some cells than elsewhere.
    """
    if equations.domain.dimension == 1 or equations.components > 1:
        return []
    analysis = _Analysis(equations)
    outline = analysis.outline
    if not len(outline.x):
        return []
    logarithms = logarithm_orders(equations, outline, scales, solutions)
    first, second = analysis.dirichlet.T
    is_suspect = outline.is_corner | (first != second) | [order is not None for order in logarithms]
    widest_first = np.argsort(-outline.angles.round(6), kind="stable")
    found = {}
    for vertex in widest_first[is_suspect[widest_first]][:64].tolist():
        if corner := analysis.corner(vertex, logarithms[vertex]):
            found[vertex] = corner
    # Data may be made to fit a smooth solution, whatever the angles.
    data_fit = all(corner.logarithm is None for corner in found.values())
    if not found or (data_fit and not stand_out(analysis.cells_near(list(found)))):
        return []
    return _most_singular(_with_sources(outline, found) if isinstance(outline, Outline) else list(found.values()))


def _most_singular(corners: list[Corner]) -> list[Corner]:
    """Keep as many terms as a small network can carry."""
    orders = [exponent.values.min() for corner in corners for exponent in corner.exponents]
    orders += [corner.logarithm for corner in corners if corner.logarithm is not None]
    orders.sort()
    bound = math.inf
    if len(orders) > _MOST_FAMILIES:
        bound = max(orders[_MOST_FAMILIES] - _TIE, orders[0] + _TIE)
    kept = []
    for corner in corners:
        exponents = [exponent for exponent in corner.exponents if exponent.values.min() < bound]
        logarithm = corner.logarithm if corner.logarithm is not None and corner.logarithm < bound else None
        if exponents or logarithm is not None:
            kept.append(replace(corner, exponents=exponents, logarithm=logarithm))
    return sorted(kept, key=lambda corner: corner.record().least_exponent)[:_MOST_FAMILIES]
