"""Finds the corners of a scalar problem, or in a solid its straight edges, and derives their exponents.

With the principal coefficient A frozen at a corner, the coordinate ``z = X + tau Y`` with
``A_XX + 2 A_XY tau + A_YY tau**2 = 0`` turns the PDE into Laplace's. If the corner then has the angle ω, its singular
functions are parts of ``z**λ``, with λω a multiple of π between like conditions and an odd one of π / 2 otherwise.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...bridge.equations import Equations, with_arbitrary
from ...bridge.projection import ROUGH, least_exponent
from ...geometry.domain import Points
from ...geometry.edges import Edges
from ...geometry.grading import distances
from ...geometry.outline import Cut, Outline
from ...prior.calculus import partial
from ...prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, substitute, symbols, total
from .logarithms import logarithm_orders
from .pilot import Snapshot, stand_out
from .scales import Scales

_HIGHEST_EXPONENT = 3
_WHOLE = 1e-5
_MOST_FAMILIES = 24
_MOST_SUSPECTS = 64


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
        Those that differ by no whole number, as graphs in the parameters, each with values across their box.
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
    exponents: list[tuple[Node, np.ndarray]]
    logarithm: int | None
    own_angle: Node = ZERO
    carries_source: bool = False

    @property
    def is_fixed(self) -> bool:
        """Whether its functions are the same for all parameter values."""
        return not symbols([*self.tau, self.own_angle, *(node for node, _ in self.exponents)])

    def record(self) -> dict[str, Any]:
        """Describe the corner, with its exponents in the middle of the box."""
        return {
            "x": self.ends[0].tolist(),
            **({"to": self.ends[1].tolist()} if len(self.x) == 3 else {}),
            "degrees": round(math.degrees(self.angle), 6),
            "conditions": self.conditions,
            "exponents": [round(float(values[0]), 9) for _, values in self.exponents],
            "logarithm": self.logarithm,
        }


def describe(records: list[dict[str, Any]]) -> str:
    """Return a line for each corner."""
    lines = []
    for record in records:
        pairs = zip(record["exponents"], record.get("imaginary", [0] * len(record["exponents"])))
        terms = [f"r^({real:.4g} ± {other:.3g}i)" if other else f"r^{real:.4g}" for real, other in pairs]
        terms += {None: [], 0: ["a jump"]}.get(record["logarithm"], [f"r^{record['logarithm']} log r"])
        places = [", ".join(f"{x:.4g}" for x in np.round(record[key], 13)) for key in ("x", "to") if key in record]
        where = ("Edge from ({}) to ({})" if "to" in record else "Corner at ({})").format(*places)
        lines.append(f"{where}, {record['degrees']:.4g}°, {record['conditions']}: {', '.join(terms) or 'mild'}")
    return "\n".join(lines)


class _Analysis:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.domain = equations.domain
        dimension = self.domain.dimension
        slopes = [partial(flux, Symbol("u", 0, (j,))) for flux in equations.flux[0] for j in range(dimension)]
        self.tensor = with_arbitrary(slopes, "u")
        box = self.domain.box
        self.instances = np.vstack([box.mean(1), self.domain.parameters(np.random.default_rng(0), 200)])
        inside = self.domain.interior(np.random.default_rng(0), 200)
        self.typical = np.median(abs(equations.evaluate([total(self.tensor[:: dimension + 1])], inside)))
        held = [apply("abs", partial(row, Symbol("u"))) for row in equations.constraints]
        fixed = total([*with_arbitrary(held, "u"), equations.on(equations.dirichlet_facets(0))])
        self.outline: Outline | Edges = Outline(self.domain) if dimension == 2 else self._edges(fixed)
        sides = (self.outline.beside(side, np.arange(len(self.outline.x))) for side in (0, 1))
        self.dirichlet = np.hstack([equations.evaluate([fixed], points) > 0 for points in sides])

    def _edges(self, fixed: Node) -> Edges:
        domain = self.domain
        columns = [self.equations.evaluate([fixed], domain.facet_centres(domain.boundary)) > 0]
        columns += [np.isin(domain.boundary, facets) for facets in domain.marked.values()]
        return Edges(domain, np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel())

    def across_box(self, nodes: list[Node]) -> np.ndarray:
        return self.equations.evaluate(nodes, Points(np.zeros((len(self.instances), 3)), self.instances))

    def simplified(self, node: Node) -> Node:
        values = self.across_box([node])
        return constant(values[0, 0]) if np.ptp(values) < 1e-12 else node

    def frozen_tensor(self, vertex: int) -> np.ndarray | None:
        """Return A at a vertex, with the trace 1, unless it degenerates or jumps there."""
        around = self.outline.around(vertex)
        around.mu[:] = self.instances[1]
        values = self.equations.evaluate(self.tensor, around)
        if not np.ptp(values, axis=0).max() <= 1e-4 * abs(values).max() or abs(values).max() < 1e-5 * self.typical:
            return None
        local = [leaf(*symbol) for symbol in symbols(self.tensor) if symbol.kind != "mu"]
        there = dict(zip(local, self.equations.evaluate([ONE, *local], around)[0, 1:]))
        entries = substitute(self.tensor, lambda s: None if s.kind == "mu" else constant(there[leaf(*s)]))
        if (axes := self.outline.axes[vertex, :2].round(14).astype(object)).shape[1] == 3:
            entries = list((axes @ np.reshape(np.array(entries), (3, 3)) @ axes.T).flat)
        a, b, c, d = (self.simplified(entry / (entries[0] + entries[3])) for entry in entries)
        return np.array([[a, b], [c, d]]) if self.across_box([a * d - (b + c) ** 2 / 4]).min() > 1e-9 else None

    def corner(self, vertex: int, logarithm: int) -> Corner | None:
        outline = self.outline
        first, second = self.dirichlet[vertex]
        if (tensor := self.frozen_tensor(vertex)) is None or (cut := outline.cut(vertex)) is None:
            return None
        angle = float(outline.angles[vertex])
        frame = -np.array([cut.direction, cut.direction[::-1] * [-1, 1]])
        (xx, xy), (yx, yy) = frame.astype(object) @ tensor @ frame.T.astype(object)
        root = apply("sqrt", xx * yy - (xy + yx) ** 2 / 4)
        tau = self.simplified(-0.5 * (xy + yx) / yy), self.simplified(root / yy)
        rays = [apply("atan2", tau[1] * Y, X + tau[0] * Y) for X, Y in (outline.tangents[vertex] @ frame.T).tolist()]
        if angle == 2 * math.pi:
            rays = [constant(-math.pi), constant(math.pi)]
        opening = rays[1] - rays[0] if outline.is_corner[vertex] else constant(math.pi)
        # The skew part of A tilts the natural condition.
        tilt = apply("atan", 0.5 * (xy - yx) / root) * (-1 if first else 1)
        exponents: list[tuple[Node, np.ndarray]] = []
        for k in range(12):
            phase = (k + 1) * math.pi if first == second else (k + 0.5) * math.pi + tilt
            values = self.across_box([node := self.simplified(phase / opening)])[:, 0]
            # A smooth factor supplies the exponents that are higher by a whole number.
            gaps = [values, *(values - earlier for _, earlier in exponents)]
            if values.min() < _HIGHEST_EXPONENT and all(abs(gap - round(gap[0])).max() > _WHOLE for gap in gaps):
                exponents.append((node, values))
        if not exponents and logarithm < 0:
            return None
        conditions = "-".join("Dirichlet" if fixed else "natural" for fixed in (first, second))
        place = outline.x[vertex], outline.axes[vertex], outline.ends[vertex]
        found = Corner(*place, angle, conditions, cut, tau, exponents, None if logarithm < 0 else logarithm)
        if cut.span is not None and least_exponent(found.record()) >= ROUGH:
            return None  # so mild a term is not worth its long formula
        return replace(found, own_angle=rays[0] + opening * self.own_share(vertex)) if logarithm == 0 else found

    def own_share(self, vertex: int) -> float:
        """Return where the datum at a vertex lies between its limits along the two sides, from 0 to 1."""
        sides = [replace(self.outline.beside(side, np.array([vertex])), mu=self.instances[1:2]) for side in (0, 1)]
        limits = [0.0, 0.0]
        own = 0.0
        for facets, _, datum in self.equations.conditions:  # as in Firedrake, a later condition overrides
            for side, points in enumerate(sides):
                if points.facets[0] in facets:
                    limits[side] = self.equations.evaluate([datum], points).item()
                    own = self.equations.evaluate([datum], replace(points, x=self.outline.x[vertex, None])).item()
        share = (own - limits[0]) / (limits[1] - limits[0]) if limits[0] != limits[1] else 0.5
        return float(np.nan_to_num(np.round(share, 5), nan=0.5))

    def stand_out(self, vertices: list[int]) -> bool:
        """Say whether high derivatives of the solution may be far larger at some vertex than elsewhere. Collective."""
        domain = self.domain
        gaps = distances(domain.vertices().x, self.outline.ends[vertices]).reshape(domain.cell_count, -1).min(1)
        return stand_out(self.equations.problem, domain, np.flatnonzero(gaps < 1e-9 * domain.size))


def find_corners(equations: Equations, scales: Scales, snapshots: list[Snapshot]) -> list[Corner]:
    """Return the corners or edges of a scalar problem, the most singular first. Collective."""
    if equations.domain.dimension == 1 or equations.components > 1:
        return []
    if not len((analysis := _Analysis(equations)).outline.x):
        return []
    outline = analysis.outline
    orders = logarithm_orders(equations, analysis.outline, scales, snapshots)
    suspects = np.flatnonzero(outline.is_corner | (orders >= 0) | np.not_equal(*analysis.dirichlet.T))
    suspects = suspects[np.argsort(-outline.angles[suspects].round(6), kind="stable")][:_MOST_SUSPECTS]
    found = {
        int(vertex): corner for vertex in suspects if (corner := analysis.corner(int(vertex), int(orders[vertex])))
    }
    # Data may be made to fit a smooth solution, whatever the angles.
    if found and all(c.logarithm is None for c in found.values()) and not analysis.stand_out(list(found)):
        return []
    if isinstance(outline, Edges):
        return _most_singular(list(found.values()))
    for loop in np.unique(outline.loops[list(found)]):
        if ending := [
            v
            for v, c in found.items()
            if outline.loops[v] == loop and c.cut.length < math.inf and not c.cut.ends_on_boundary
        ]:
            vertex = min(ending, key=lambda v: round(least_exponent(found[v].record()), 6))
            found[vertex] = replace(found[vertex], carries_source=True)
    return _most_singular(list(found.values()))


def _most_singular(corners: list[Corner]) -> list[Corner]:
    """Keep as many terms as a small network can carry."""
    orders = sorted(
        [v.min() for c in corners for _, v in c.exponents] + [c.logarithm for c in corners if c.logarithm is not None]
    )
    bound = orders[_MOST_FAMILIES] - 1e-9 if len(orders) > _MOST_FAMILIES else math.inf
    bound = max(bound, min(orders, default=0) + 1e-9)
    kept = []
    for corner in corners:
        exponents = [(node, values) for node, values in corner.exponents if values.min() < bound]
        logarithm = corner.logarithm if corner.logarithm is not None and corner.logarithm < bound else None
        if exponents or logarithm is not None:
            kept.append(replace(corner, exponents=exponents, logarithm=logarithm))
    return sorted(kept, key=lambda corner: least_exponent(corner.record()))[:_MOST_FAMILIES]
