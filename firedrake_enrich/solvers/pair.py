"""Estimates that have a mesh's own error in them, from two degrees that learn on it. All collective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import firedrake as fd
import numpy as np

from ..analyses.transient import analysis_of
from ..core.choices import note
from ..core.numerics import slices
from ..enrichment.nesting import Nesting
from ..enrichment.prior import Prior
from ..enrichment.trial import Method, Trial
from ..estimates.blind_spots import BlindSpots
from ..estimates.hierarchical import SHRINK, Comparison, Gap, Hierarchical, Saturation
from ..estimates.two_degrees import Degrees, MeshEstimate
from ..fem.components import FieldSizes
from ..fem.defect import Defect
from ..fem.model import Model
from ..fem.nullspace import null_space_of
from ..fem.options import Options
from ..fem.results import Result
from ..fem.states import Goal, Label
from ..mesh.fields import takes_a_prior
from ..mesh.quadrature import least_degree, usual_degree
from ..mesh.refinement import can_refine_locally, refine
from ..mesh.spaces import lowest_degree, space_of_degree
from ..prior.element_modes import ElementModes
from ..problem.parameters import Design
from ..problem.problem import Problem
from ..problem.rewriting import cell_sizes
from .fixed import by_a_higher_degree
from .learning import LearningSolver, can_learn
from .solution import Solution
from .solver import Outcome, in_order

FIRST_DEGREE = 3
"""The higher of the two: P2 and P3 are the lowest pair whose gap says much of the error."""

SHARE_OF_A_PROBE = 1 / 30
"""Of the tolerance, for the algebraic error of a probe and for data that the quadrature misses."""

_ONE_DEGREE_MORE = Saturation(1.5)  # at a singular corner, that degree keeps over half of the error
_TOLERANCES = 1e-9, 3e-3  # between these, learning follows the error of the mesh
_DESIGNS_AT_ONCE = 1024  # the low degree's solutions wait for the high one's


def has_two_degrees(problem: Problem) -> bool:
    """Say whether two degrees can be solved and compared by a `MeshEstimate`."""
    options = Options(nullspace=null_space_of(problem))
    is_lagrange = takes_a_prior(problem.space) and lowest_degree(problem.space) < FIRST_DEGREE
    return analysis_of(problem).has_energy_norm and is_lagrange and can_learn(problem, options)


def _obstacle(problem: Problem, tolerance: float, max_unknowns: float) -> str | None:
    if not can_refine_locally(problem.mesh):
        return "only triangles and tetrahedra with no periodic side are bisected"
    if problem.residual.integrals_by_type("interior_facet") or cell_sizes(problem.jacobian):
        return "the equation has dS or a cell size in it"
    if not has_two_degrees(problem):
        return "that needs a steady problem that can be learned, in Lagrange elements of like degrees"
    if space_of_degree(problem.space, problem.mesh, FIRST_DEGREE).dim() > max_unknowns:
        return f"degree {FIRST_DEGREE} would pass max_unknowns"
    defect = Defect(problem, Trial.of(problem, Method()), problem.residual, least_degree(FIRST_DEGREE))
    designs = problem.parameters.sample(2)
    if defect.moves("jump") or defect.has(designs[0], "jump"):
        return "a conditional may jump inside cells"
    scan = BlindSpots(problem, None, 2 * FIRST_DEGREE)
    if any(scan(design, "L2", 0.0, lambda: problem.unknown).size > SHARE_OF_A_PROBE * tolerance for design in designs):
        return "the data have features between the quadrature points"
    return None


def suits_a_pair(problem: Problem, tolerance: float, max_unknowns: float = math.inf) -> bool:
    """Say whether the gap between two learned degrees shows all of a problem's error."""
    if reason := _obstacle(problem, tolerance, max_unknowns):
        note(f"The designs are not learned on a graded mesh, since {reason}.")
    return reason is None


class Pair:
    """A `LearningSolver` for each of two `degrees`, with a `goal` and further `arguments`. The high one answers.

    Attributes
    ----------
    saturation
        What the solutions from now on make of their gaps.
    """

    def __init__(
        self, degrees: Degrees, saturation: Saturation, goal: Goal, prior: Prior | None = None, **arguments: Any
    ) -> None:
        self.degrees = degrees
        self.saturation = saturation
        self.low = LearningSolver(degrees.low, *goal, **arguments)
        self.high = LearningSolver(degrees.high, *goal, prior, **arguments)
        self._sizes = FieldSizes(degrees.high.space)

    def _paired(self, solution: Solution | Exception, lower: Solution | Exception) -> Solution | Exception:
        if isinstance(solution, Exception) or isinstance(lower, Exception):
            return solution if isinstance(solution, Exception) else lower
        result = solution.result
        states = result.states

        def in_l2(label: Label) -> Gap:
            values = states.state().values
            gap = values - self.degrees.raised(lower.result.states.state().values)
            return Gap(np.nan_to_num(self._sizes.relative(gap, values)))

        comparison = Comparison(lower.result, self.saturation, result.model.data_limit, in_l2)
        result.errors = Hierarchical(result, comparison, result.errors)
        return solution

    def study(self, designs: list[Design], ensemble: fd.Ensemble | None = None) -> Iterator[Outcome]:
        """As for a `Solver`."""
        for some in [slice(0, None)] if ensemble else slices(len(designs), _DESIGNS_AT_ONCE):
            lower = dict(self.low.study(designs[some], ensemble))
            for position, outcome in self.high.study(designs[some], ensemble):
                yield some.start + position, self._paired(outcome, lower.pop(position))

    def pack(self, solution: Solution) -> Any:
        """As for a `FixedSolver`."""
        return self.high.pack(solution), self.low.pack(Solution(solution.errors.comparison.other))

    def unpack(self, packed: Any) -> Any:
        """As for a `FixedSolver`."""
        return self._paired(self.high.unpack(packed[0]), self.low.unpack(packed[1]))


def outdoes_the_space(problem: Problem, prior: Prior | None) -> bool:
    """Say whether a prior has finite element modes that a problem's space cannot hold."""
    if prior is None or (modes := prior.modes) is None:
        return False
    nesting = Nesting.of(prior, problem.mesh)
    return nesting is None or nesting.is_split or modes.degree > problem.degree


def mesh_of_modes(problem: Problem, prior: Prior) -> fd.MeshGeometry:
    """Return the refinement of a problem's mesh that is as fine as a prior's modes."""
    if (nesting := Nesting.of(prior, problem.mesh)) is not None:
        return nesting.refined(problem.mesh)
    mesh = problem.mesh
    while mesh.comm.allreduce(mesh.cell_set.size) < len(cast(ElementModes, prior.modes).cells):
        mesh = refine(mesh)
    return mesh


def _beyond_the_modes(model: Model) -> Any:
    """Return what solves on the mesh of a prior's modes, in the next degree. A solid could not afford that."""
    problem = model.problem
    analysis = model.analysis
    prior = cast(Prior, model.method.prior)
    nullspace = model.options.nullspace
    degree = max(cast(ElementModes, prior.modes).degree, problem.degree + 1)
    note("Errors are estimated on the mesh of the prior's modes, since no coarser space could check those.")
    mesh = mesh_of_modes(problem, prior)
    is_learned = suits_a_pair(problem, 1e-2)
    if is_learned and mesh.topological_dimension == 3:
        degrees = Degrees(problem, mesh, max(FIRST_DEGREE, degree))
        mesh_estimate = MeshEstimate(
            degrees, problem.parameters.sample(2), None, 1e-6
        )  # well below the gap that it measures
        return Pair(
            degrees,
            mesh_estimate.saturation,
            Goal(np.clip(mesh_estimate.error / 2, *_TOLERANCES)),
            prior,
            nullspace=nullspace,
        )
    finer = problem.restated(mesh, degree + 1, SHRINK)
    if is_learned:
        return LearningSolver(finer, np.clip(prior.traits.error_of_the_mesh / 100, *_TOLERANCES), nullspace=nullspace)
    options = replace(analysis.reference_options(model.options), near_nullspace=None)
    method = Method(quadrature_degree=analysis.quadrature_degree(finer) or usual_degree(finer.degree))
    reference = Model(finer, method, options, analysis)
    if analysis.has_energy_norm or not can_learn(finer, options):
        return reference
    return analysis.on_basis(reference, Goal(1e-4), None)  # whose solves are good to 1e-7


def compared(result: Result) -> Comparison:
    """Compare a result with degree k + 2 or, if its prior knows details that this could not check, on their mesh."""
    model = result.model
    if not model.cached("is outdone", lambda: outdoes_the_space(model.problem, model.method.prior)):
        return by_a_higher_degree(result)
    reference = model.for_present_data("beyond the modes", lambda: _beyond_the_modes(model))
    if not isinstance(reference, Pair | LearningSolver):
        comparison = model.analysis.refined(result, reference)
        return comparison._replace(saturation=_ONE_DEGREE_MORE) if model.analysis.has_energy_norm else comparison
    (finer,) = in_order(reference.study([result.states.mu]))
    return Comparison(finer.result, Saturation() if isinstance(reference, Pair) else _ONE_DEGREE_MORE, model.data_limit)
