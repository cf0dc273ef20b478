"""The error that a prior from snapshots leaves in a solution and in its reference alike. All collective.

Such a fit has ripples far smaller than a cell, and a misfit at the corners, which no higher degree on the same mesh
shows. So a few designs are solved once more, on a refined mesh that is graded at those corners.
"""

import contextlib
import statistics
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..bridge.predictor import traits_of
from ..geometry.cells import cell_values
from ..geometry.refinement import graded, refine
from ..prior.records import segments_of
from ..problem.outputs import Output
from ..problem.parameters import assigned, bounds, box_vertices
from ..quadrature.degrees import usual_degree
from ..support.choices import note
from ..support.numerics import TINY
from ..support.parallel import largest_size
from .approximation import Approximation
from .reference import SHRINK, reference_of
from .scheme import Scheme

_NEGLIGIBLE = 0.1  # of the tolerance or of the visible error; a smaller misfit is added whole, and not measured
_MOST_OVER_VISIBLE = 2  # once the mesh resolves the ripples, the misfit must not keep the estimate up
_MOST_UNKNOWNS = 60_000
_GRADING = 32  # the largest cell, over those at the corners
_VERTICES_OF_THE_BOX = 6
_POINTS = 2000


class _Comparison(NamedTuple):
    """One design's solutions by the reference and on the finer mesh, their relative distance, and their mean square."""

    rough: Approximation
    fine: Approximation
    distance: float
    mean_square: float


class Ripples:
    """What the reference of a `scheme` misses, for the data as they are now."""

    def __init__(self, scheme: Scheme) -> None:
        self._problem = scheme.problem
        self._reference = reference_of(scheme)
        self._tolerance = scheme.estimates_down_to
        self._traits = traits_of(scheme.method.prior)
        self._misfit = self._traits.misfit
        self._probes: list[_Comparison] = []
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
        return np.max(gaps / np.maximum(sizes, np.median(sizes, axis=0) + TINY), axis=0)

    def _finer_mesh(self) -> fd.MeshGeometry | None:
        problem = self._reference.problem
        mesh = problem.mesh
        dimension = problem.mesh.topological_dimension
        if problem.space.dim() * 2**dimension > _MOST_UNKNOWNS:
            return None
        segments = segments_of(self._traits.corners).reshape(-1, 2, dimension)
        largest = largest_size(mesh.comm, np.ptp(cell_values(mesh.coordinates), axis=1))
        most_cells = mesh.comm.allreduce(mesh.cell_set.size) * _MOST_UNKNOWNS // problem.space.dim()
        return graded(refine(mesh), segments, np.full(len(segments), largest / _GRADING), most_cells)

    def _moved_to(self, mesh: fd.MeshGeometry) -> Scheme:
        reference = self._reference
        problem = self._problem.restated(mesh, reference.problem.degree, SHRINK)
        method = replace(reference.method, quadrature_degree=usual_degree(problem.degree))
        return Scheme(problem, method, reference.options)

    def _solve_probes(self) -> list[_Comparison]:
        if (mesh := self._finer_mesh()) is None:
            note("A finer mesh would be too large, so the prior's misfit stands for its ripples.")
            return []
        finest = self._moved_to(mesh)
        problem = self._reference.problem
        probes = []
        centre = {name: (low + high) / 2 for name, (low, high) in bounds(problem.parameters).items()}
        x = problem.domain().probes(_POINTS).x
        for design in [centre, *box_vertices(problem.parameters, _VERTICES_OF_THE_BOX)]:
            try:
                with assigned(problem.parameters, design):
                    rough = Approximation.with_cut_cells(self._reference)
                    fine = Approximation.with_cut_cells(finest)
                values = fine.at(x)
                distance = np.linalg.norm(rough.at(x) - values) / (np.linalg.norm(values) or 1.0)
                mean_square = float(np.square(values).sum()) / len(x)
                probes.append(_Comparison(rough, fine, float(distance), mean_square))
            except (ValueError, fd.ConvergenceError) as cause:  # the user may never ask for this design
                note("The prior's ripples are not measured at %s: %s", design, cause)
        return probes


def ripples_of(scheme: Scheme) -> Ripples | None:
    """Return those of a scheme's prior for the present data, if it was fitted to snapshots."""
    if not traits_of(scheme.method.prior).misfit:
        return None
    return scheme.for_present_data(("ripples", scheme.outputs), lambda: Ripples(scheme))


def size_of_output(output: Output, values: np.ndarray, mean_square: Any) -> Any:
    """Return what an output's error is relative to: an integral's own values, or the solution's root mean square."""
    return mean_square**0.5 if isinstance(output, np.ndarray) else abs(values)
