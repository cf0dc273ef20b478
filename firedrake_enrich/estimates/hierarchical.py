"""The hierarchical estimate: a factor times the distance to another answer, plus that answer's own error.

If u' is better than u by a known factor, then |u - u_exact| ≤ C |u - u'| (Bank and Smith, 1993). The other answer may
have a higher degree, finer steps, a finer mesh, or a lower degree. What both would miss is added. All collective.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..core.choices import warn
from ..core.parallel import anywhere, whole
from ..enrichment.predictor import traits_of
from ..fem.layers import Layers
from ..fem.model import Model
from ..fem.results import Approximation, Result
from ..fem.states import PEAK, Label
from ..mesh.cells import own_cells
from ..mesh.quadrature import reference_degree
from ..mesh.refinement import descent_of
from ..mesh.spaces import broken_space
from ..prior.level_sets import SMOOTH
from ..problem.equation import check_second_derivatives
from ..problem.parameters import assigned, current
from ..problem.rough_data import DataLimit
from .fine_scales import FineScales

SHRINK = 1 / 9
"""Each step towards more accuracy scales stabilisation and penalties as for cells this much smaller.

That suits degree 3 in place of 1, and exposes most of the error of a term that is not consistent.
"""

ENERGY = "the energy norm"
"""A target of an estimate, beside the outputs' names and None for L2."""

_ROUNDING = 1e-11  # a relative error that is not worth a warning
_NOTABLE = 3  # a cause is named if it makes up one part in so many of an estimate, or is so many times as large
_ROUNDED = (
    "Rounding limits the accuracy, since the part is very slender or its materials differ widely. A finer mesh makes "
    "that worse: use fewer cells, or a model of a beam or a plate."
)
_CUTS = (
    "A conditional or a narrow peak of the equation lies inside cells, where quadrature converges slowly. "
    "Let the mesh follow it."
)


def reference_of(model: Model, more: int = 2) -> Model:
    """Return the model of degree k + 2, or so many `more`. It shares none of the other's uncertain choices."""

    def make() -> Model:
        problem = model.problem
        method = model.method
        prior = method.prior
        check_second_derivatives(problem.jacobian, problem.unknown)
        # With a Function for its prior, a solution has that one's degree, and a lower one could not check it.
        finer = problem.restated(problem.mesh, max(problem.degree, prior.degree if prior else 0) + more, SHRINK)
        strong = method.strong and prior is not None and prior.is_smooth()
        # No ordinary rule integrates the weak source at a corner, so there the finer model's own test has to decide.
        strong = strong and (bool(traits_of(prior).corners) or not Layers(problem.instant).possible)
        if strong and not model.has_settled:  # only the weak form's defect shows what a rule misses of a narrow load
            strong = not model.defect().has(current(problem.instant.parameters), *SMOOTH)
        degree = reference_degree(problem.mesh, finer.degree, model.quadrature_degree, method.strong and not strong)
        method = replace(method, strong=strong, source_stated=False, quadrature_degree=degree)
        method = replace(method, interpolated=False, interpolation_degree=None, is_reference=True)
        return Model(finer, method, model.analysis.reference_options(model.options), model.analysis)

    return model.cached(("reference", more, model.quadrature_degree), make)


@dataclass(frozen=True)
class Saturation:
    """How a gap between two answers becomes an error: it is raised to a relative floor, and multiplied by a factor."""

    default: float = 1.0
    factors: dict[str | None, float] = field(default_factory=dict)
    floors: dict[str | None, float] = field(default_factory=dict)

    def factor(self, target: str | None) -> float:
        """Return that of an output, of `ENERGY`, or of L2."""
        return self.factors.get(target, self.default)


class Gap(NamedTuple):
    """The relative distances `of_fields`, with the fields' `squared_sizes`, and perhaps its squares `by_cell`."""

    of_fields: np.ndarray
    squared_sizes: Any = 1.0
    by_cell: Any = None


class Hidden(NamedTuple):
    """A relative error that both answers share, the `cause` of most of it, and any part of its square `by_cell`.

    `at_points` gives the absolute one of an output that is a value at a point.
    """

    size: float = 0.0
    cause: str = ""
    by_cell: Any = 0.0
    at_points: Callable[[str], np.ndarray | float] | None = None


class Comparison(NamedTuple):
    """The `other` answer to a design, and what to make of the gap.

    Attributes
    ----------
    in_l2
        Gives the gap in L2 at a label, if that needs no assembly.
    hidden
        Gives the shared error of a state, for a norm and the gap in that.
    rounding
        The relative error that both have from rounding.
    """

    other: Result
    saturation: Saturation = Saturation()
    data_limit: DataLimit = DataLimit()
    in_l2: Callable[[Label], Gap] | None = None
    hidden: Callable[[Approximation, str, Gap], Hidden] | None = None
    rounding: float = 0.0


class _FieldError(NamedTuple):
    gap: Gap
    hidden: Hidden
    total: float
    of_fields: np.ndarray


def _on_coarse_cells(squares: np.ndarray, fine: fd.MeshGeometry, coarse: fd.MeshGeometry) -> np.ndarray:
    if fine is coarse:
        return squares
    if (descent := descent_of(fine, coarse)) is not None:
        return np.bincount(descent.ancestors, whole(coarse.comm, squares))[own_cells(coarse)]
    shares = fd.Cofunction(broken_space(fine, 0).dual())
    shares.dat.data_wo[:] = squares
    return fd.assemble(fd.interpolate(fd.TestFunction(broken_space(coarse, 0)), shares)).dat.data_ro.copy()


def scaled_to(total: float, squares: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Scale the squared errors in the cells, so that they add up to a known square."""
    return squares * (total / (comm.allreduce(squares.sum()) or 1.0))


class Hierarchical:
    """The errors of a `result`, by a comparison or by what makes one. An `inner` estimate is added.

    Each is computed once. Errors of the field are relative, and those of outputs absolute.
    """

    def __init__(self, result: Result, compare: Comparison | Callable[[Result], Comparison], inner: Any = None) -> None:
        self._result: Result = weakref.proxy(result)  # a cycle would delay freeing
        self._compare = compare
        self._inner = inner
        self._has_stale_outputs = False
        self._fine_scales: dict[Label, Callable] = {}
        self._gaps: dict[tuple[str, Label], Gap] = {}
        self._errors: dict[tuple[str, Label], _FieldError] = {}

    @property
    def comparison(self) -> Comparison:
        """The other answer, which is solved for when it is first needed."""
        if callable(self._compare):
            result = self._result
            result.check_current("Estimate the error")
            self._has_stale_outputs = result.has_stale_outputs()
            with assigned(result.model.problem.parameters, result.states.mu):
                self._compare = result.model.journal.run(self._compare, result)
        return self._compare

    def _parts(self, target: str | None) -> list[tuple[float, Any]]:
        """Return the estimates that are added, each with its weight."""
        other, saturation, *_ = self.comparison
        parts = (1.0, self._inner), (min(saturation.factor(target), 1.0), other.errors)
        return [(weight, estimate) for weight, estimate in parts if estimate is not None]

    def _assembled_gap(self, norm: str, label: Label) -> Gap:
        if (norm, label) not in self._gaps:
            own = Approximation(self._result, label)
            other: Any = Approximation(self.comparison.other, label)
            if other.model.problem.mesh is not own.model.problem.mesh:  # the gap is integrated on the finer one
                here = other.model.cached("coarse solution", lambda: fd.Function(other.space))
                own, other = other, here.assign(own.interpolate(other.space))
            with own.trial.holding(own.state):
                distance = own.distance(other, norm)
                squares = abs(distance.by_cell())
            self._gaps[norm, label] = Gap(np.sqrt(distance.of_fields), distance.squared_sizes, squares)
        return self._gaps[norm, label]

    def _measure(self, norm: str, label: Label) -> _FieldError:
        comparison = self.comparison
        gap = comparison.in_l2(label) if comparison.in_l2 and norm == "L2" else self._assembled_gap(norm, label)
        hidden = Hidden()
        if self._errors and self._result.is_stale():
            hidden = next(iter(self._errors.values())).hidden
        elif comparison.hidden is not None:
            hidden = comparison.hidden(Approximation(self._result, label), norm, gap)
        if comparison.rounding > hidden.size:
            hidden = Hidden(comparison.rounding, _ROUNDED)
        target = None if norm == "L2" else ENERGY
        of_fields = comparison.saturation.factor(target) * gap.of_fields
        total = math.hypot(*of_fields)
        for weight, estimate in self._parts(target):
            total += weight * estimate.total(norm, label)
            of_fields = of_fields + weight * estimate.of_fields(norm, label)
        return _FieldError(gap, hidden, math.hypot(total, hidden.size), np.hypot(of_fields, hidden.size))

    def _error(self, norm: str, label: Label) -> _FieldError:
        key = norm, None if label == PEAK else label
        if key not in self._errors:
            self._errors[key] = self._result.model.journal.run(self._measure, *key)
        return self._errors[key]

    def total(self, norm: str = "L2", label: Label = None) -> float:
        """Return the error of the whole solution."""
        return self._error(norm, label).total

    def of_fields(self, norm: str, label: Label = None) -> np.ndarray:
        """Return that of each field. What was not measured field by field is counted in each."""
        error = self._error(norm, label)
        return np.minimum(error.of_fields, error.total)

    def by_cell(self, norm: str, label: Label = None) -> np.ndarray:
        """Return its square in each of this rank's cells."""
        error = self._error(norm, label)
        other = self.comparison.other
        model = self._result.model
        mesh = model.problem.mesh
        squares = model.journal.run(self._assembled_gap, norm, label).by_cell
        if self._inner is None and other.errors is not None:
            squares = squares + other.errors.by_cell(norm, label)
        squares = model.journal.run(_on_coarse_cells, squares, other.model.problem.mesh, mesh)
        placed = error.hidden.by_cell + 0 * squares
        return placed + scaled_to(max(error.total**2 - mesh.comm.allreduce(placed.sum()), 0), squares, mesh.comm)

    def pole(self, name: str, label: Label = None) -> list[float] | None:
        """Return the place that makes the error of an output infinite."""
        return self._result.pole(name, label) or self.comparison.other.pole(name, label)

    def _in_case_of_cancellation(self, name: str, label: Label, rows: np.ndarray) -> np.ndarray:
        """Return the share of the field's error that an output's keeps, even if the two answers agree on it."""
        result = self._result
        problem = result.model.problem
        output = problem.outputs[name]
        gap, hidden, *_ = self._error("L2", label)
        share = 0.1
        if isinstance(output, ufl.Form):  # from degree 2 on, an integral converges faster than the solution
            share = 0.03 if problem.degree == 1 else 0.003
        size = abs(rows)
        if isinstance(output, np.ndarray):  # each component at a point is judged by its own field
            widths = [own.value_size for own in problem.space]
            size = np.sqrt(gap.squared_sizes / result.outputs.volume * np.ones(len(widths))).repeat(widths)
        at_its_point = hidden.at_points(name) if hidden.at_points else 0.0
        return (share * min(math.hypot(*gap.of_fields), 1) + hidden.size + 1e-14) * size + at_its_point

    def _in_fine_scales(self, name: str, label: Label) -> Any:
        """Return what the better of two answers in different spaces still lacks of an output."""
        answers = self._result, self.comparison.other
        coarse, fine = sorted(answers, key=lambda own: own.model.problem.space.dim())
        model = fine.model
        if self._inner is not None or coarse.model.method.is_reference or coarse.model is model:
            return 0.0
        if label not in self._fine_scales:
            scales = model.for_present_data("fine scales", lambda: FineScales(model.problem, model.trial))
            self._fine_scales[label] = scales(fine.state(label))
        return self._fine_scales[label](name, fine.rows(name, label))

    def of_output(self, name: str, label: Label = None) -> np.ndarray:
        """Return the error in each of an output's rows."""
        result = self._result
        rows = result.rows(name, label)
        other, saturation, *_ = self.comparison
        if self._has_stale_outputs:
            raise ValueError(
                "The data of an output have changed since this solution was computed. Estimate the error before the "
                "change, or solve again."
            )
        if self.pole(name, label):
            return np.full(len(rows), np.inf)
        gap = np.maximum(abs(rows - other.rows(name, label)), saturation.floors.get(name, 0.0) * math.hypot(*rows))
        parts = [weight * estimate.of_output(name, label) for weight, estimate in self._parts(name)]
        errors = saturation.factor(name) * gap + sum(parts)
        if self._inner is None:
            errors += self._in_case_of_cancellation(name, label, rows)
        comm = result.model.problem.comm
        if other.kink_errors is not None and anywhere(comm, other.kink_errors.any()):
            functional = other.outputs[name]
            errors += comm.allreduce(abs(np.nan_to_num(functional.jacobian(other.state()))) @ other.kink_errors)
            if isinstance(result.model.problem.outputs[name], ufl.Form) and not functional.is_smooth:
                errors += functional.remainder(other.state(), other.kink_errors)
        errors += self._in_fine_scales(name, label)
        if (functional := result.outputs[name]).has_quadrature_error:
            errors += functional.quadrature_error(result.state(label))
        return errors

    def _hidden_cause(self, norm: str, label: Label) -> str:
        _, hidden, total, _ = self._error(norm, label)
        return hidden.cause if hidden.size > max(total / _NOTABLE, _ROUNDING) else ""

    def cause_of_slowness(self) -> str:
        """Return what to tell a user whose tolerance is out of reach, if anything is known."""
        return self._hidden_cause("L2", None) or _CUTS * (self.comparison.other.kink_errors is not None)

    def warn_of_limits(self, norm: str = "L2", label: Label = None) -> None:
        """Warn of what a finer space would not mend."""
        comparison = self.comparison
        if comparison.hidden is not None and (cause := self._hidden_cause(norm, label)) not in ("", _ROUNDED):
            warn(cause)
        limit = comparison.data_limit
        if limit.size > _ROUNDING and limit.size > _NOTABLE * self.total(norm, label):
            warn(f"The estimate is for the data as given. {limit.warning}")
