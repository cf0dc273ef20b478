"""Chooses the quadrature degree by experiment, so that it does not limit the accuracy. All collective."""

import itertools
import warnings

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..bridge.quadrature import stated_degree
from ..bridge.sampling import Sampler
from ..geometry.cells import cell_values, highest_part
from ..geometry.sizes import MOST_POINTS, count_points
from ..problem.parameters import assigned, corners, current
from ..problem.problem import Problem
from ..problem.stand_ins import outer_operators
from ..support.internals import RepeatedAssembly
from ..support.parallel import anywhere
from .discretisation import Discretisation
from .forms import with_quadrature
from .options import Options
from .trial import State, Trial

_EXTRA_DEGREES = {1: (2, 6, 14, 30, 62, 126), 2: (2, 6, 10, 18, 34), 3: (2, 4, 8, 14, 22)}
_SHARE_OF_ERROR = 0.05
_LEAST_UNKNOWNS_TO_SPARE_SOLVES = 10_000  # on fewer, two more kernels cost more than the solves
_SAME_RESIDUAL = 1e-13


def rms(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the root mean square over all ranks."""
    squares, count = comm.allreduce(np.array([np.square(values).sum(), values.size]))
    return float(np.sqrt(squares / max(count, 1)))


def rough_error(trial: Trial, state: State) -> float:
    """Guess the error of the correction, by extrapolating how much its highest degree contributes."""
    trial.load(state)
    mesh = trial.space.mesh()
    degree = trial.space.ufl_element().degree()
    values = cell_values(trial.correction)
    highest = rms(mesh.comm, highest_part(trial.correction))
    mean = mesh.comm.allreduce(values.sum((0, 1))) / mesh.comm.allreduce(values.shape[0] * values.shape[1])
    spread = rms(mesh.comm, values - mean)
    return 0.5 * highest * (highest / spread) ** (1 / degree) if spread else 0.0


def _attempt(discretisation: Discretisation, instance: dict[str, float], lift: float | None = None) -> State | None:
    try:
        with assigned(discretisation.problem.parameters, instance):
            discretisation.problem.follow_changes()
            return discretisation.solve(lift)
    except (ValueError, fd.ConvergenceError, PETSc.Error):
        return None  # the user may never ask for this instance, and gets the error then if they do


def _rounding(trial: Trial, at_nodes: Sampler | None, state: State, tolerance: float) -> float:
    """Return the change in the correction that rounding could explain, or the tolerances of a solver and a prior."""
    comm = trial.space.mesh().comm
    size = 0.0
    share = 1e-12
    if trial.method.prior is not None:  # no coarse correction mends what the mesh of its modes has missed
        share += _SHARE_OF_ERROR * trial.method.prior.settings.get("snapshots", {}).get("error_of_the_mesh", 0.0)
    if at_nodes is not None:
        with assigned(trial.parameters, state.parameters):
            prior = at_nodes()
        size = rms(comm, prior) / (rms(comm, prior + state.lift) if trial.method.weighted else 1)
    return share * size + max(1e-12, 10 * tolerance) * rms(comm, state.values)


def _is_exact(problem: Problem, degrees: tuple[int, int], instances: list[dict[str, float]]) -> bool:
    """Say whether two degrees give a large linear problem the same residuals, which spares the trial solves."""
    if not problem.is_linear or problem.space.dim() < _LEAST_UNKNOWNS_TO_SPARE_SOLVES:
        return False
    comm = problem.mesh.comm
    probe = fd.Function(problem.space)
    residual = ufl.replace(problem.written, {problem.unknown: probe})
    forms = [with_quadrature(residual, degree, keep_stated=True) for degree in degrees]
    if forms[0].equals(forms[1]):
        return True
    low, high = (RepeatedAssembly(form, problem.space) for form in forms)
    rough = np.random.default_rng(0).standard_normal(probe.dat.data_ro.shape)
    for instance, size in itertools.product(instances, (0.0, 1.0)):  # the load alone, and then the matrix
        probe.dat.data_wo[:] = size * rough
        with assigned(problem.parameters, instance):
            problem.follow_changes()
            if not rms(comm, high() - (entries := low())) <= _SAME_RESIDUAL * rms(comm, entries):
                return False
    return True


@PETSc.Log.EventDecorator("EnrichSetUp")
def discretise(problem: Problem, trial: Trial, options: Options) -> Discretisation:
    """Return the discretisation with the lowest degree that a higher one confirms.

    The instances tried are the present one and corners of the box, where layers and sources are sharpest.
    """
    if trial.method.quadrature_degree is not None:
        return Discretisation(problem, trial, options, trial.method.quadrature_degree)
    mesh = problem.mesh
    stated = [stated_degree(integral) or 0 for integral in problem.residual.integrals()]
    floor = max(stated) if trial.prior is not None else 0
    ladder = sorted({max(floor, 2 * problem.degree + extra) for extra in _EXTRA_DEGREES[mesh.topological_dimension]})
    low = Discretisation(problem, trial, options, ladder[0])
    ladder = [degree for degree in ladder[1:] if count_points(mesh, degree) <= MOST_POINTS]
    if not ladder or (trial.prior is None and any(outer_operators(problem.written))):
        return low
    most = min(8, MOST_POINTS // count_points(mesh, ladder[0]) - 1)
    instances = [current(problem.parameters), *corners(problem.parameters, most)]
    if trial.prior is None and _is_exact(problem, (low.degree, ladder[0]), instances):
        return low
    attempts = [_attempt(low, instance) for instance in instances]
    states = [state for state in attempts if state is not None]
    at_nodes = None if trial.prior is None else trial.prior.values_at_nodes(trial.space)
    while states:
        high = Discretisation(problem, trial, options, ladder.pop(0), low)
        unsettled = []
        worst = 0.0
        for state in states:
            # The automatic lift depends on the points, and another lift alone would change the correction.
            if better := _attempt(high, state.parameters, state.lift) or _attempt(high, state.parameters):
                change = rms(mesh.comm, better.values - state.values)
                error = rough_error(trial, better)
                noise = _rounding(trial, at_nodes, better, high.system.tolerance)
                if anywhere(mesh.comm, change > _SHARE_OF_ERROR * error + noise):
                    unsettled.append(better)
                    worst = max(worst, change / (error + noise or change))
        if not unsettled:
            break
        low = high
        states = unsettled
        if not ladder:
            if worst > 10:
                warnings.warn(
                    f"Quadrature of degree {low.degree} may still limit the accuracy. The data or the prior jump "
                    "or vary fast inside cells: align or refine the mesh, or set quadrature_degree.",
                    stacklevel=2,
                )
            break
    return low
