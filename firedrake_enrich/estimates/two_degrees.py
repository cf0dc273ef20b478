"""What two degrees on one mesh say of that mesh's error, at a few designs. All collective.

The higher degree's error is taken as a multiple of the gap between the two. A coarser mesh's estimate measures that
multiple, so no solve of a still higher degree is needed.
"""

from __future__ import annotations

import functools
import math
import time
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np
import ufl

from ..core.choices import note
from ..core.internals import set_unknowns, unknowns_of
from ..core.numerics import TINY, matvec, ratio
from ..core.parallel import FAILURES, summed, whole
from ..enrichment.trial import Method, Trial
from ..fem.blocks import Stability
from ..fem.full_order import FullOrderSolver, MeshSolves
from ..fem.multigrid import embedding
from ..fem.nullspace import null_space_of
from ..fem.options import Options
from ..fem.states import Goal
from ..fem.trial_solves import discretise
from ..mesh.cells import stored_cell_values
from ..mesh.fields import fields_of
from ..mesh.refinement import carry
from ..problem.parameters import Design, assigned, key_of
from ..problem.problem import Problem
from ..problem.sharp_edges import has_junctions
from .fine_scales import FineScales
from .hierarchical import ENERGY, SHRINK, Saturation

_FACTOR_ELSEWHERE = 0.3
_LARGEST_FACTOR = 10.0  # so that one gap that hardly shrank cannot ask for an endless mesh
_MARGIN = 1.3  # over the measured factor, which other designs need not share
_MARGIN_WHERE_SMOOTH = 3
_LEAST_PROGRESS = 0.15  # the share of a squared gap that refinement must remove, to say anything of the rest
_DUAL_RTOL = 1e-3  # the dual only weights the indicators
# The two degrees may agree on an output by cancellation. Its error is then still these shares of what the probes had:
# of their gaps in that output, of its bound with no cancellation, and of their gaps in L2. At a point the dual
# solution is singular, which makes the bound far too large.
_OF_THE_GAPS = 0.5
_OF_AN_INTEGRAL = (0.1, 0.01)
_AT_A_POINT = (0.04, 0.3)
_WEIGHTS = 1e-100, 1e100  # so that a design with no error still has cells, and one with a pole a finite weight


class Degrees:
    """A problem on a mesh of its part, in a `high` degree and in the `low` one below it."""

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh = mesh
        self.degree = degree
        self.low = problem.restated(mesh, degree - 1, SHRINK)
        self.high = problem.restated(mesh, degree, SHRINK**2)
        self.size = self.high.space.dim()

    @functools.cached_property
    def _embedding(self) -> fd.PETSc.Mat:
        return embedding(self.low.space, self.high.space)

    def raised(self, values: np.ndarray) -> np.ndarray:
        """Return the high degree's unknowns of a function of the low one."""
        return matvec(self._embedding, values)

    def restricted(self, load: np.ndarray) -> np.ndarray:
        """Return a load of the high degree, tested with the low one."""
        return matvec(self._embedding, load, transposed=True)


class DesignError(NamedTuple):
    """A probed design, with its relative error in the target."""

    design: Design
    error: float


class _Probe(NamedTuple):
    """One design's solution of the high degree, and how far the low degree's is from it.

    Attributes
    ----------
    squared_gap
        In the energy norm.
    rows
        Its outputs.
    gaps
        Relative ones, by target.
    unresolved
        The relative errors of its outputs from data that are far finer than the mesh.
    changes
        How far the solution has moved since an earlier probe, in the gaps of that one.
    bound
        What the target's would be with no cancellation between cells.
    shares
        Each owned cell's share of that.
    squared_ratio
        The squared error of the high degree over `squared_gap`, or NaN if it is not known.
    seconds
        The time of its solve.
    """

    solution: fd.Function
    squared_gap: float
    rows: dict[str, np.ndarray]
    gaps: dict[str | None, float]
    unresolved: dict[str, float]
    changes: dict[str | None, float]
    bound: float
    shares: np.ndarray
    squared_ratio: float
    seconds: float


def mesh_solves(problem: Problem, tolerance: float, solver_parameters: dict | None) -> MeshSolves:
    """The quadrature is not checked: the rules of the two degrees differ, so their gap has that error."""
    problem.follow_changes()
    options = Options(dict(solver_parameters or {}), null_space_of(problem)).on(problem.space)
    plain = functools.cache(lambda: discretise(problem, Trial.of(problem, Method()), options))
    return MeshSolves(problem, options, Goal(tolerance, None), plain, is_trusted=True)


def _solved(solves: MeshSolves, design: Design, start: np.ndarray | None) -> np.ndarray:
    """Return a design's unknowns, and leave the full-order solver's system at them."""
    values = solves.solve(design, start).values
    solves.full_order.linearise(values)
    return values


class _Prober:
    """Solves in both degrees to a `tolerance` in L2, with PETSc `options`, and compares the results in a `target`."""

    def __init__(self, degrees: Degrees, target: str | None, tolerance: float, options: dict | None) -> None:
        self._degrees = degrees
        self._target = target
        self._comm = degrees.mesh.comm
        self._low = mesh_solves(degrees.low, tolerance, options)
        self._high = mesh_solves(degrees.high, tolerance, options)
        self._fine_scales = FineScales(degrees.high, Trial.of(degrees.high, Method()))

    def _free(self, values: np.ndarray) -> np.ndarray:
        free = values.copy()
        free[self._high.full_order.dirichlet.fixed] = 0
        return free

    def _energy(self, values: np.ndarray) -> float:
        free = self._free(values)
        return abs(self._comm.allreduce(free @ matvec(self._norm, free)))

    def _by_cell(self, residual: np.ndarray) -> np.ndarray:
        """Return a residual's squared norm in each cell, by Jacobi's scaling (Bank and Smith, 1993)."""
        space = self._degrees.high.space
        squares = fd.Function(space)
        diagonal = abs(self._norm.getDiagonal().array_r)
        scaled = self._free(residual) ** 2 / np.maximum(diagonal, TINY)
        set_unknowns(squares, scaled)
        return np.sum([stored_cell_values(part).sum((1, 2)) for part in squares.subfunctions], axis=0)

    def _dual_by_cell(self, loads: np.ndarray) -> np.ndarray:
        """Return the same for the low degree's adjoints of some ``[row, unknown]`` loads."""
        low = self._low.full_order
        high = self._high.full_order
        squares = 0.0
        for load in loads:
            adjoint, _ = low.correction(self._degrees.restricted(self._free(load)), _DUAL_RTOL, transposed=True)
            squares += self._by_cell(load - high.system.times(self._degrees.raised(adjoint), transposed=True))
        return cast(np.ndarray, squares)

    def _variation(self, full_order: FullOrderSolver, values: np.ndarray) -> float:
        """Return the energy of a solution less its mean, which a Robin term would let an offset dominate."""
        if self._comm.allreduce(len(full_order.dirichlet.fixed)):
            return self._energy(values)
        varying = values.copy()
        for part in fields_of(full_order.problem.space):
            by_node = varying[part.owned].reshape(-1, part.space.value_size)
            by_node -= self._comm.allreduce(by_node.sum(0)) / self._comm.allreduce(len(by_node))
        return self._energy(varying)

    def probe(self, design: Design, earlier: _Probe | None, is_nested: bool) -> _Probe:
        """Compare the degrees at a design, whose `earlier` probe is of a space that may be nested in this one."""
        degrees = self._degrees
        start = None
        carried = fd.Function(self._degrees.high.space)
        if earlier is not None:
            carry(earlier.solution, guess := fd.Function(degrees.low.space))
            carry(earlier.solution, carried)
            start = unknowns_of(guess).copy()
        low = _solved(self._low, design, start)
        raised = degrees.raised(low)
        began = time.perf_counter()
        high = _solved(self._high, design, raised)
        seconds = time.perf_counter() - began
        full_order = self._high.full_order
        gap = high - raised
        self._norm = Stability(full_order.system.matrix(), degrees.high.space, full_order.dirichlet.fixed).norm

        squared_gap = self._energy(gap)
        rows = full_order.outputs(high)
        lower_rows = self._low.full_order.outputs(low)
        sizes: dict[str | None, float] = {name: math.hypot(*own) for name, own in rows.items()}
        gaps: dict[str | None, float] = {name: math.dist(own, lower_rows[name]) for name, own in rows.items()}
        excess = self._fine_scales(full_order.outputs.state(high))
        unresolved = {name: ratio(float(np.linalg.norm(excess(name, own))), sizes[name]) for name, own in rows.items()}
        sizes |= {None: full_order.sizes.norm(high), ENERGY: math.sqrt(self._variation(full_order, high))}
        gaps |= {None: full_order.sizes.norm(gap), ENERGY: math.sqrt(squared_gap)}

        # Dual weighted residuals (Becker and Rannacher, 2001), scaled so that the primal ones add up to the gap.
        primal = dual = self._by_cell(full_order.system.times(self._free(gap)))
        if self._target is None:
            dual = self._dual_by_cell((full_order.sizes.mass * gap / (gaps[None] or 1.0))[None])
        elif self._target != ENERGY:
            dual = self._dual_by_cell(full_order.outputs.jacobian(self._target, high))
        shares = np.sqrt(primal * dual)
        total, of_primal = summed(self._comm, shares.sum(), primal.sum())
        bound = ratio(total * squared_gap, of_primal * sizes[self._target])
        if not total:  # an output of the data alone
            shares = primal
            total = of_primal

        squared_ratio = math.nan
        changes = dict[str | None, float]()
        if earlier is not None and is_nested:
            step = high - unknowns_of(carried)
            moves: dict[str | None, float] = {name: math.dist(rows[name], earlier.rows[name]) for name in rows}
            moves[None] = full_order.sizes.norm(step)
            changes = {name: ratio(own, earlier.gaps[name] * sizes[name]) for name, own in moves.items()}
            if squared_gap < (1 - _LEAST_PROGRESS) * earlier.squared_gap:
                # By Galerkin's orthogonality, the step's energy is what the high degree's squared error has lost.
                squared_ratio = self._energy(step) / (earlier.squared_gap - squared_gap)
        set_unknowns(carried, high)
        relative = {name: ratio(own, sizes[name]) for name, own in gaps.items()}
        if self._target in rows and full_order.outputs[self._target].pole(full_order.outputs.state(high)):
            relative[self._target] = math.inf
        return _Probe(
            carried,
            squared_gap,
            rows,
            relative,
            unresolved,
            changes,
            bound,
            shares / (total or 1.0),
            squared_ratio,
            seconds,
        )


def _unmeasured_factor(problem: Problem) -> float:
    """Return error over gap, until two meshes have shown it. Where materials meet, no rate is too slow to occur."""
    return _LARGEST_FACTOR if has_junctions(problem) else 2.0


class MeshEstimate:
    """Probes some designs. Those that fail are left out. `below` is the estimate on a coarser mesh or a lower degree.

    The solves are good to `tolerance` in L2.

    Attributes
    ----------
    squared_ratio
        The high degree's squared error in the energy norm, over the squared gap. It is NaN until it is measured.
    saturation
        What turns a gap between the degrees into the error of the high one.
    errors
        Each probed design, with its relative error in the target.
    """

    def __init__(
        self,
        degrees: Degrees,
        designs: list[Design],
        target: str | None,
        tolerance: float,
        below: MeshEstimate | None = None,
        solver_parameters: dict | None = None,
    ) -> None:
        self.degrees = degrees
        self._target = target
        self._probes: dict[tuple[float, ...], _Probe] = {}
        prober = _Prober(degrees, target, tolerance, solver_parameters)
        probed = []
        is_nested = below is not None and below.degrees.degree == degrees.degree
        with assigned(degrees.high.parameters, {}):
            for design in designs:
                try:
                    earlier = below._probes.get(key_of(design)) if below else None
                    self._probes[key_of(design)] = prober.probe(design, earlier, is_nested)
                    probed.append(design)
                except FAILURES as failure:
                    note("The mesh is not adapted to %s, which fails: %s", design, failure)
        known = [probe.squared_ratio for probe in self._probes.values() if not math.isnan(probe.squared_ratio)]
        self.squared_ratio: float = float(max(known, default=below.squared_ratio if below else math.nan))
        names = list(degrees.high.outputs) if probed else []
        factors = {name: self._factor(name) for name in (None, ENERGY, *names) if not math.isnan(self.squared_ratio)}
        self._unmeasured: float = below._unmeasured if below else _unmeasured_factor(degrees.high)
        self.saturation = Saturation(self._unmeasured, factors, {name: self._floor(name) for name in names})
        self.errors = [DesignError(design, self._error(self._probes[key_of(design)])) for design in probed]

    def _factor(self, target: str | None) -> float:
        if target == ENERGY:
            return min(math.sqrt(self.squared_ratio), _LARGEST_FACTOR)
        # An output converges as the energy does, or only as its root, or is seen to do worse.
        change = max((probe.changes.get(target, 1.0) for probe in self._probes.values()), default=1.0)
        where_smooth = min(1.0, _MARGIN_WHERE_SMOOTH * max(math.sqrt(self.squared_ratio), change))
        # The steps have refined only what the mesh's own output feels, so they say little of the rate elsewhere.
        least = _FACTOR_ELSEWHERE if self._target not in (None, target) else 0.0
        return min(max(where_smooth, _MARGIN * self.squared_ratio, least), _LARGEST_FACTOR)

    def _floor(self, name: str) -> float:
        is_integral = isinstance(self.degrees.high.outputs[name], ufl.Form)
        of_the_bound, of_l2 = _OF_AN_INTEGRAL if is_integral else _AT_A_POINT
        floors = []
        for probe in self._probes.values():
            own = max(_OF_THE_GAPS * probe.gaps[name], of_the_bound * probe.bound * (name == self._target))
            # The output may vanish at a probe, which says nothing of other designs.
            floors.append(max(min(own, probe.gaps[ENERGY]), of_l2 * probe.gaps[None]))
        factor = self._unmeasured if math.isnan(self.squared_ratio) else self._factor(name)
        unresolved = np.median([min(probe.unresolved[name], 1.0) for probe in self._probes.values()])
        return float(np.median(floors) + unresolved / (factor or 1.0))

    def _error(self, probe: _Probe) -> float:
        least_gap = self.saturation.floors.get(self._target, 0.0)
        return self.saturation.factor(self._target) * max(probe.gaps[self._target], least_gap)

    @property
    def error(self) -> float:
        """The largest of the `errors`."""
        return max((error for _, error in self.errors), default=0.0)

    @property
    def factor(self) -> float:
        """The target's error over its gap."""
        return self.saturation.factor(self._target)

    @property
    def error_in_l2(self) -> float:
        """The probes' mean relative error in L2."""
        gaps = [probe.gaps[None] for probe in self._probes.values()]
        return self.saturation.factor(None) * float(np.mean(gaps))

    @property
    def seconds(self) -> float:
        """How long the quickest solve of the high degree took."""
        return self.degrees.mesh.comm.bcast(min((probe.seconds for probe in self._probes.values()), default=0.0))

    def by_cell(self, designs: list[Design]) -> np.ndarray:
        """Return where some probed designs have their errors, in the cells of the whole mesh."""
        probes = [self._probes[key_of(design)] for design in designs]
        weights = np.clip([self._error(probe) for probe in probes], *_WEIGHTS)
        return whole(self.degrees.mesh.comm, weights @ np.array([probe.shares for probe in probes]))
