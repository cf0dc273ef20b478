"""Chooses the quadrature degree by experiment, so that it does not limit the accuracy. All collective."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..core.choices import note, warn
from ..core.internals import RepeatedAssembly, set_unknowns, unknowns_of
from ..core.parallel import FAILURES, anywhere, global_rms
from ..enrichment.predictor import traits_of
from ..enrichment.sampling import MixedSampler, NodeSampler
from ..enrichment.trial import State, Trial
from ..mesh.cells import cell_values, highest_part
from ..mesh.fields import fields_of, is_mixed
from ..mesh.quadrature import (
    FOR_SOLVES,
    MOST_POINTS,
    count_points,
    least_degree,
    lowest_confirmed,
    stated_degree,
    with_quadrature,
)
from ..mesh.spaces import as_lagrange, degree_of
from ..problem.parameters import Design, assigned, box_vertices, current
from ..problem.problem import Problem
from ..problem.stand_ins import outer_operators
from .components import judged_by
from .discretisation import Discretisation
from .options import Options

_SHARE_OF_ERROR = 0.05  # of the discretisation's, which the quadrature may add
_ROUNDING = 1e-12  # relative; no rule is asked to agree better
_SOLVER_MARGIN = 10  # an iteration's error may exceed its tolerance by this factor
_WORTH_A_WARNING = 10  # times the discretisation's error
_LEAST_UNKNOWNS_TO_SPARE_SOLVES = 10_000  # on fewer, two more kernels cost more than the solves
_SAME_RESIDUAL = 1e-13  # two rules that agree so well are both exact


def _rough_error(function: fd.Function) -> float:
    function = as_lagrange(function)
    space = function.function_space()
    comm = space.comm
    degree = degree_of(space)
    values = cell_values(function)
    count = comm.allreduce(values.shape[0] * values.shape[1])
    mean = comm.allreduce(values.sum((0, 1))) / count
    spread = global_rms(comm, values - mean)
    if not degree:  # constants err by about a cell's share of their spread
        return 0.5 * spread * count ** (-1 / space.mesh().unique().topological_dimension)
    highest = global_rms(comm, highest_part(function))
    return 0.5 * highest * (highest / spread) ** (1 / degree) if spread else 0.0


def rough_errors(trial: Trial, state: State) -> np.ndarray:
    """Guess the error of each field of the correction, by extrapolating how much its highest degree contributes."""
    trial.load(state)
    return np.array([_rough_error(part) for part in trial.correction.subfunctions])


def rms_by_field(space: fd.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Return the root mean square of each field's unknowns."""
    return np.array([global_rms(space.comm, values[field.owned]) for field in fields_of(space)])


def _attempt(discretisation: Discretisation, design: dict[str, float], lift: float | None = None) -> State | None:
    try:
        with assigned(discretisation.problem.parameters, design):
            discretisation.problem.follow_changes()
            return discretisation.solve(lift)
    except FAILURES:
        return None  # the user may never ask for this design, and gets the error then if they do


def _rounding(trial: Trial, at_nodes: NodeSampler | MixedSampler | None, state: State, tolerance: float) -> np.ndarray:
    """Return the change in each field that rounding could explain, or the tolerances of a solver and a prior."""
    of_correction = max(_ROUNDING, _SOLVER_MARGIN * tolerance) * judged_by(rms_by_field(trial.space, state.values))
    if at_nodes is None:
        return of_correction
    with assigned(trial.parameters, state.parameters):
        prior = at_nodes().ravel()
    size = rms_by_field(trial.space, prior)
    if trial.method.weighted:
        size /= rms_by_field(trial.space, prior + state.lift)
    # No coarse correction mends what the mesh of a prior's modes has missed.
    share = _ROUNDING + _SHARE_OF_ERROR * traits_of(trial.method.prior).error_of_the_mesh
    return share * size + of_correction


def _is_exact(problem: Problem, degrees: tuple[int, int], designs: list[dict[str, float]]) -> bool:
    """Say whether two degrees give a large linear problem the same residuals, which spares the trial solves."""
    if not problem.is_linear or problem.space.dim() < _LEAST_UNKNOWNS_TO_SPARE_SOLVES:
        return False
    comm = problem.comm
    probe = fd.Function(problem.space)
    residual = ufl.replace(problem.written, {problem.unknown: probe})
    forms = [with_quadrature(residual, degree, keep_stated=True) for degree in degrees]
    if forms[0].equals(forms[1]):
        return True
    low, high = (RepeatedAssembly(form, problem.space) for form in forms)
    rough = np.random.default_rng(0).standard_normal(len(unknowns_of(probe)))
    for design, size in itertools.product(designs, (0.0, 1.0)):  # the load alone, and then the matrix
        set_unknowns(probe, size * rough)
        with assigned(problem.parameters, design):
            problem.follow_changes()
            entries = low()
            difference = global_rms(comm, high() - entries)
            if not difference <= _SAME_RESIDUAL * global_rms(comm, entries):
                return False
    return True


class _TrialSolves:
    """The solutions that no higher degree has confirmed yet, and by how many errors the `worst` has changed."""

    def __init__(self, first: Discretisation, designs: list[Design]) -> None:
        trial = first.trial
        self.states = [state for design in designs if (state := _attempt(first, design))]
        self._at_nodes = None if trial.prior is None else trial.prior.values_in(trial.space)
        self.worst = 0.0

    def confirm(self, high: Discretisation, low: Discretisation) -> bool:
        """Solve again with a higher degree, and say whether nothing changes that matters."""
        comm = low.problem.comm
        unsettled = []
        self.worst = 0.0
        for state in self.states:
            # The automatic lift depends on the points, and another lift alone would change the correction.
            better = _attempt(high, state.parameters, state.lift) or _attempt(high, state.parameters)
            if better is None:
                continue
            changes = rms_by_field(high.trial.space, better.values - state.values)
            errors = rough_errors(high.trial, better)
            noise = _rounding(high.trial, self._at_nodes, better, high.system.tolerance)
            if anywhere(comm, (changes > _SHARE_OF_ERROR * errors + noise).any()):
                unsettled.append(better)
                for change, known in zip(changes, errors + noise):
                    self.worst = max(self.worst, change / (known or change or 1))
        self.states = unsettled
        return not unsettled


@PETSc.Log.EventDecorator("EnrichSetUp")
def discretise(problem: Problem, trial: Trial, options: Options) -> Discretisation:
    """Return the discretisation with the lowest degree that a higher one confirms.

    The designs tried are the present one and vertices of the box, where layers and sources are sharpest.
    """
    if trial.method.quadrature_degree is not None:
        return Discretisation(problem, trial, options, trial.method.quadrature_degree)
    is_plain = trial.prior is None
    stated = max(stated_degree(integral) or 0 for integral in problem.residual.integrals())
    if trial.method.prior is not None and (modes := trial.method.prior.modes) and is_mixed(problem.space):
        # A force feels the quadrature's error far more than the fields do, which are all that trial solves compare.
        stated = max(stated, least_degree(modes.degree))
    lowest, *higher = FOR_SOLVES.rungs(problem.mesh, problem.degree, 0 if is_plain else stated)
    first = Discretisation(problem, trial, options, lowest)
    if not higher or (is_plain and any(outer_operators(problem.written))):
        return first
    affordable = MOST_POINTS // count_points(problem.mesh, higher[0]) - 1
    vertices = box_vertices(problem.parameters, min(8, affordable))
    designs = [current(problem.parameters), *vertices]
    if is_plain and _is_exact(problem, (lowest, higher[0]), designs):
        return first
    solves = _TrialSolves(first, designs)
    if not solves.states:
        return first

    def after(neighbour: Discretisation, degree: int) -> Discretisation:
        return Discretisation(problem, trial, options, degree, neighbour)

    attempts = itertools.accumulate(higher, after, initial=first)
    found, is_confirmed = lowest_confirmed(attempts, solves.confirm)
    assert found is not None
    note("Trial solves chose quadrature of degree %d.", found.degree)
    found.has_settled = is_confirmed or solves.worst <= _WORTH_A_WARNING
    if not found.has_settled:
        warn(
            f"Quadrature of degree {found.degree} may still limit the accuracy. The data or the prior jump "
            "or vary fast inside cells: align or refine the mesh, or set quadrature_degree."
        )
    return found
