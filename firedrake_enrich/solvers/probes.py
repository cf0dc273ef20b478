"""Chooses the degree with which a learned solution's mesh is measured. All collective."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ..enrichment.nodes import moved_modes
from ..enrichment.trial import Method
from ..estimates.hidden_data import hidden_feature
from ..estimates.hierarchical import SHRINK, Comparison, Gap, Saturation
from ..estimates.mesh_error import MeshError
from ..fem.components import FieldSizes
from ..fem.model import Model
from ..fem.results import Result
from ..fem.states import Label
from ..mesh.fields import is_conforming
from ..mesh.spaces import degree_of, lowest_degree
from .fixed import by_a_higher_degree

# By dimension. Up to so many unknowns, the degree k + 2 takes a second or two.
_AFFORDABLE = {1: np.inf, 2: 40_000, 3: 15_000}
_ONE_DEGREE_LESS = Saturation(1.0)  # at a crack, P2 errs by a third of its distance from P1


def one_degree_more(degree: int) -> Saturation:
    """Return error over gap, 1 / (1 - p² / (p + 1)²). At a crack the error falls as 1 / p² (Babuška and Suri, 1987)."""
    return Saturation((degree + 1) ** 2 / (2 * degree + 1))


class NextDegree:
    """Compares the results of a plain `model` with the next degree, or in a solid the one below, to a `tolerance`."""

    def __init__(self, model: Model, tolerance: float) -> None:
        problem = model.problem
        degree = problem.degree
        self.goes_lower = goes_lower = problem.mesh.topological_dimension == 3 and degree > lowest_degree(problem.space)
        self._saturation = _ONE_DEGREE_LESS if goes_lower else one_degree_more(degree)
        other = problem.restated(problem.mesh, degree - 1 if goes_lower else degree + 1, None if goes_lower else SHRINK)
        options = replace(model.options, solver_parameters={}, options_prefix=None, near_nullspace=None)
        self._solve = model.analysis.rough_solver(Model(other, Method(), options, model.analysis), tolerance)
        self._spaces = problem.space, other.space
        self._higher = max(self._spaces, key=degree_of)
        self._sizes = FieldSizes(self._higher)

    def _raised(self, result: Result, label: Label) -> np.ndarray:
        values = result.state(label).values
        space = result.model.problem.space
        return values if space is self._higher else moved_modes(values[None], space, self._higher)[0]

    def _in_l2(self, result: Result, other: Result, label: Label) -> Gap:
        ours, theirs = self._raised(result, label), self._raised(other, label)
        return Gap(np.nan_to_num(self._sizes.relative(theirs - ours, ours)), self._sizes.of_fields(ours) ** 2)

    def __call__(self, result: Result) -> Comparison:
        other = self._solve(result.states.labels, moved_modes(result.state().values[None], *self._spaces)[0])
        in_l2 = functools.partial(self._in_l2, result, other)
        return Comparison(other, self._saturation, result.model.data_limit, in_l2)


def mesh_error_of(model: Model, tolerance: float) -> MeshError:
    """Return that of a plain model. Only the degree k + 2 shows what its rules miss, or takes any element."""
    problem = model.problem
    dimension = problem.mesh.topological_dimension
    is_small = problem.space.dim() * (1 + 2 / max(problem.degree, 1)) ** dimension <= _AFFORDABLE[dimension]
    if hidden_feature(problem):  # whose error is erratic from design to design
        return MeshError(problem, by_a_higher_degree, 10)
    if is_small or not is_conforming(problem.space):
        return MeshError(problem, by_a_higher_degree, 6 if model.analysis.has_energy_norm else 3)
    compare = NextDegree(model, min(tolerance, 1e-4))
    is_dear = problem.space.dim() > _AFFORDABLE[dimension]
    return MeshError(problem, compare, 1 if compare.goes_lower or is_dear else 2)  # both degrees have a wide margin
