"""The error that a prior from snapshots leaves in a solution and in its reference alike. All collective.

Such a fit has ripples far smaller than a cell, and a misfit at the corners, which no higher degree on the same mesh
shows. So a few designs are solved once more, on a refined mesh that is graded at those corners.
"""

import contextlib
import logging
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np

from ..bridge.prior import Prior
from ..geometry.cells import cell_values
from ..geometry.grading import segments_of
from ..geometry.refinement import graded, refine
from ..problem.outputs import Output
from ..problem.parameters import assigned, bounds, corners
from ..problem.problem import Problem

logger = logging.getLogger(__name__)

_NEGLIGIBLE = 0.1  # of the tolerance or of the visible error; a smaller misfit is added whole, and not measured
_MOST_OVER_VISIBLE = 2  # once the mesh resolves the ripples, the misfit must not keep the estimate up
_MOST_UNKNOWNS = 60_000
_GRADING = 32  # the largest cell, over those at the corners
_CORNERS_OF_THE_BOX = 6
_POINTS = 2000


def misfit_of(prior: Prior | None) -> float:
    """Return the relative misfit of a fit to snapshots, or zero for any other prior."""
    return prior.settings.get("snapshots", {}).get("error_in_space", 0.0) if prior else 0.0


class _Probe(NamedTuple):
    """One design's solutions by the reference and on the finer mesh, their relative distance, and their mean square."""

    rough: Any
    fine: Any
    distance: float
    mean_square: float


class Ripples:
    """What a `reference` solver misses, for the data as they are now.

    `moved_to` gives the same solver on another mesh. `tolerance` is the error below which no accuracy is needed.
    """

    def __init__(self, reference: Any, moved_to: Callable[[fd.MeshGeometry], Any], tolerance: float) -> None:
        self._reference = reference
        self._moved_to = moved_to
        self._tolerance = tolerance
        self._misfit = misfit_of(reference.method.prior)
        self._probes: list[_Probe] = []
        self._shares: dict[str, np.ndarray] = {}
        self._is_due = True

    def _matters(self, visible: Any) -> Any:
        return (self._misfit > _NEGLIGIBLE * self._tolerance) & (self._misfit > _NEGLIGIBLE * visible)

    def in_field(self, visible: float, may_solve: bool = True) -> float:
        """Return the relative error in L2 that lies beyond a `visible` one."""
        if self._matters(visible):
            if self._is_due and may_solve:
                self._probes = self._solve_probes()
                self._is_due = False
            if self._probes:
                return statistics.fmean(probe.distance**2 for probe in self._probes) ** 0.5
        return min(self._misfit, _MOST_OVER_VISIBLE * visible)

    def in_output(self, name: str, visible: Any) -> np.ndarray:
        """Return what to add to an output's relative error, for designs that `in_field` has seen."""
        unmeasured = np.minimum(self._misfit, _MOST_OVER_VISIBLE * visible)
        if not self._probes:
            return unmeasured
        if name not in self._shares:
            self._shares[name] = self._largest_share(name)
        return np.where(self._matters(visible), self._shares[name], unmeasured)

    def _largest_share(self, name: str) -> np.ndarray:
        output = self._reference.problem.outputs[name]
        gaps = []
        sizes = []
        for probe in self._probes:
            with contextlib.suppress(ValueError):  # it is not finite there
                rows = probe.rough.rows(name)
                gaps.append(abs(probe.fine.rows(name) - rows))
                sizes.append(size_of_output(output, rows, probe.mean_square) + 0 * rows)
        if not np.any(sizes):
            return np.array(self._misfit)
        # An output may happen to vanish at one probe.
        return np.max(gaps / np.maximum(sizes, np.median(sizes, axis=0) + np.finfo(float).tiny), axis=0)

    def _finer_mesh(self) -> fd.MeshGeometry | None:
        problem: Problem = self._reference.problem
        mesh = problem.mesh
        dimension = problem.mesh.topological_dimension
        if problem.space.dim() * 2**dimension > _MOST_UNKNOWNS:
            return None
        records = cast(Prior, self._reference.method.prior).settings.get("corners", [])
        segments = segments_of(records).reshape(-1, 2, dimension)
        largest = max(mesh.comm.allgather(np.ptp(cell_values(mesh.coordinates), axis=1).max(initial=0)))
        most_cells = mesh.comm.allreduce(mesh.cell_set.size) * _MOST_UNKNOWNS // problem.space.dim()
        return graded(refine(mesh), segments, np.full(len(segments), largest / _GRADING), most_cells)

    def _solve_probes(self) -> list[_Probe]:
        if (mesh := self._finer_mesh()) is None:
            logger.info("A finer mesh would be too large, so the prior's misfit stands for its ripples.")
            return []
        finest = self._moved_to(mesh)
        problem = self._reference.problem
        probes = []
        centre = {name: (low + high) / 2 for name, (low, high) in bounds(problem.parameters).items()}
        x = problem.domain().interior(np.random.default_rng(0), _POINTS).x
        for design in [centre, *corners(problem.parameters, _CORNERS_OF_THE_BOX)]:
            try:
                with assigned(problem.parameters, design):
                    rough = self._reference.solve_properly()
                    fine = finest.solve_properly()
                values = fine.at(x)
                distance = np.linalg.norm(rough.at(x) - values) / (np.linalg.norm(values) or 1.0)
                probes.append(_Probe(rough, fine, float(distance), float(np.square(values).sum()) / len(x)))
            except (ValueError, fd.ConvergenceError) as cause:  # the user may never ask for this design
                logger.info("The prior's ripples are not measured at %s: %s", design, cause)
        return probes


def size_of_output(output: Output, values: np.ndarray, mean_square: Any) -> Any:
    """Return what an output's error is relative to: an integral's own values, or the solution's root mean square."""
    return mean_square**0.5 if isinstance(output, np.ndarray) else abs(values)
