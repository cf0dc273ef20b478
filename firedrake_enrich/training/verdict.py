"""Measures what a new prior gains, on instances that training has not seen."""

import contextlib
import math
import warnings
from dataclasses import replace
from typing import Any, cast

import firedrake as fd
import numpy as np
import torch

from ..batch.system import Batch, check_suited
from ..batch.terms import Unsuited
from ..bridge.nesting import element_modes
from ..bridge.prior import Prior
from ..bridge.sampling import cell_regions
from ..discrete.layers import Layers
from ..discrete.trial import Method, State, Trial
from ..geometry.cells import CellPolynomials
from ..prior.graph import constant
from ..prior.model import Model
from ..problem.parameters import assigned
from ..problem.problem import Problem
from ..solvers.base import Solver
from ..solvers.estimate import SHRINK
from ..solvers.methods import additive_method, plain_solver
from .modes.solids import Known

_INSTANCES = 3
_POINTS = 4000
_QUADRATURE = {1: (40, 40), 2: (18, 10), 3: (10, 6)}  # for the weak source, and for the strong one
_QUADRATURE_OF_MOMENTS = 6
_MOST_CELLS = {1: math.inf, 2: 30_000, 3: 12_000}
_SECONDS_PER_CELL_OF_A_FIT = 0.01
_SECONDS_PER_CELL_OF_A_NETWORK = 0.003  # on one core of a Zen 3


Outcome = list[tuple[Trial, State]]
"""One instance by enriched P1, enriched P3, plain P1 and plain P2."""


def _in_batches(spaces: list[Problem], prior: Prior, samples: list[dict[str, float]], degree: int) -> list[Outcome]:
    """Solve with no kernel to compile, or raise `Unsuited`."""
    first, third, _, second = spaces
    sides = []
    check_suited(first, third)
    mu = np.array([list(sample.values()) for sample in samples])
    method = additive_method(prior)
    for pair, own in (((first, third), method), ((first, second), Method())):
        trials = [Trial.of(problem, own) for problem in pair]
        batch = Batch(list(zip(pair, trials)), (degree, degree), own.strong and not Layers(first).possible, [])
        if not np.isfinite((results := batch.solve(mu, 1e-3)).estimates).all():
            raise Unsuited("an instance failed")
        sides.append(
            [[(trials[k], batch.state(results, k, i, sample)) for k in (0, 1)] for i, sample in enumerate(samples)]
        )
    return [enriched + plain for enriched, plain in zip(*sides)]


def _one_by_one(spaces: list[Problem], prior: Prior, samples: list[dict[str, float]], degree: int) -> list[Outcome]:
    """Solve, and leave out the instances that fail. A stated degree spares the trial solves."""
    plain = plain_solver(spaces[0], quadrature_degree=degree)
    outcomes = []
    enriched = replace(additive_method(prior), quadrature_degree=degree)
    solvers = [*(Solver(space, enriched, plain.options, derived=True) for space in spaces[:2]), plain]
    solvers.append(Solver(spaces[3], plain.method, plain.options))
    for sample in samples:
        with contextlib.suppress(fd.ConvergenceError, ValueError), assigned(spaces[0].parameters, sample):
            outcomes.append([(solver.trial, solver.solve_present().state) for solver in solvers])
    return outcomes


def _beside_the_truth(spaces: list[Problem], prior: Prior, known: Known) -> list[Outcome]:
    """Solve as `_one_by_one` does, but for the second entry. That is a prior with the true coefficients."""
    plain = plain_solver(spaces[0])
    model = cast(Model, prior.model)
    method = replace(additive_method(prior), quadrature_degree=_QUADRATURE_OF_MOMENTS)
    solvers = [Solver(spaces[0], method, plain.options, derived=True), plain, plain_solver(spaces[3])]
    outcomes = []
    for design, coefficients in zip(known.designs, known.coefficients):
        truth = Prior(replace(model, outputs=tuple(map(constant, coefficients.tolist()))), prior.device)
        with assigned(spaces[0].parameters, design):
            enriched, *others = ((solver.trial, solver.solve_present().state) for solver in solvers)
        nothing = replace(enriched[1], values=0 * enriched[1].values)
        outcomes.append([enriched, (Trial.of(spaces[0], Method(truth)), nothing), *others])
    return outcomes


def _work(problem: Problem) -> int:
    """Return the size of a problem in scalar simplices, or zero if it is too large to measure. Collective."""
    mesh = problem.mesh
    work = mesh.comm.allreduce(mesh.cell_set.size) * problem.space.value_size * (1 if mesh.ufl_cell().is_simplex else 4)
    return work if work <= _MOST_CELLS[mesh.topological_dimension] else 0


def seconds_to_measure(problem: Problem, on_snapshots: bool) -> float:
    """Guess how long `measure_gain` takes on a solid. In the plane it is next to nothing. Collective."""
    if problem.mesh.topological_dimension < 3:
        return 0.0
    per_cell = _SECONDS_PER_CELL_OF_A_FIT if on_snapshots else _SECONDS_PER_CELL_OF_A_NETWORK
    return per_cell * _work(problem) / problem.mesh.comm.size


def measure_gain(problem: Problem, prior: Prior, seed: int, known: Known | None = None) -> dict[str, Any] | None:
    """Return the mean and the least P1 gain, and plain P2's, or None if that fails or is dear. Collective.

    Errors are measured against enriched P3. That cannot check finite element modes, whose truth has to be `known`.
    """
    mesh = problem.mesh
    mu = problem.parameters
    domain = problem.domain(whole=False)
    comm = mesh.comm
    cells = comm.allreduce(domain.cell_count)
    if not _work(problem) or (known is None and element_modes(prior) is not None):
        return None
    points = domain.in_cells(np.random.default_rng(0), np.arange(domain.cell_count).repeat(2 + _POINTS // cells))
    x = (
        points.x
        if prior.regions is None
        else np.column_stack([points.x, cell_regions(mesh, prior.regions)[points.cells]])
    )
    places = torch.tensor(x, device=prior.device)
    requests = [(k, ()) for k in range(problem.space.value_size)]

    def values(trial: Trial, state: State) -> np.ndarray:
        trial.load(state)
        found = CellPolynomials(trial.correction, whole=False)(points.cells, points.reference)
        if trial.jump is not None:
            found = found - CellPolynomials(trial.jump.function, whole=False)(points.cells, points.reference)
        if trial.prior is None:
            return found
        row = np.array([[state.parameters[name] for name in prior.order(mu)]])
        return found + prior.evaluator(domain.dimension, requests)(places, row)[0]

    samples = mu.sample(_INSTANCES if len(mu) else 1, seed=seed % 2**31 + 1009)
    errors = []
    # The user's own solver will give the warnings and the errors.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(fd.ConvergenceError, ValueError):
        first = problem.on(degree=1)
        degree = _QUADRATURE[domain.dimension][prior.is_smooth()]
        spaces = [first, problem.restated(mesh, 3, SHRINK), first, problem.on(degree=2)]
        try:
            outcomes = _beside_the_truth(spaces, prior, known) if known else _in_batches(spaces, prior, samples, degree)
        except (Unsuited, ValueError):
            outcomes = [] if known else _one_by_one(spaces, prior, samples, degree)
        for outcome in outcomes:
            enriched, truth, plain, second = (values(*pair) for pair in outcome)
            fields = truth, plain - truth, enriched - truth, second - truth
            squares = [domain.volumes[points.cells] @ np.sum(u**2, axis=1) for u in fields]
            size, *own = np.sqrt(comm.allreduce(np.array(squares)))
            errors += [np.hypot(own, size * (known.error if known else 1e-14))] if own[0] > 1e-11 * size else []
    if not errors:
        return None
    gains = np.array([(row[0] / row[1], row[0] / row[2]) for row in errors])
    mean, of_second = np.exp(np.log(gains).mean(0)).tolist()
    return {"mean": mean, "least": float(gains[:, 0].min()), "plain_p2": of_second, "instances": len(gains)}


def describe_gain(settings: dict[str, Any]) -> str:
    """Say what a prior with these settings was fitted to, and what it gains."""
    gain = settings["gain"]
    fit = settings.get("snapshots")
    mean, least, second = (f"{float(f'{gain[key]:.3g}'):,.12g}" for key in ("mean", "least", "plain_p2"))
    text = f"On {gain['instances']} new instance(s), enriched P1 gains {mean} (least {least}), and plain P2 {second}."
    solves = "Fitted to {count} solves of {unknowns:,} unknowns, which took {seconds:.0f} s. "
    return solves.format(**fit) + text if fit else text


def warn_if_beaten(settings: dict[str, Any]) -> None:
    """Warn if the user would do better with no prior."""
    if (gain := settings.get("gain")) and (gain["mean"] < gain["plain_p2"] or gain["least"] < 1):
        warnings.warn(
            f"{describe_gain(settings)} Plain P2 would do better, in the mean or on some instance. Train for longer, "
            "or narrow the parameter ranges.",
            stacklevel=4,
        )
