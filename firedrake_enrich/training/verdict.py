"""Measures what a new prior gains, on instances that training has not seen."""

import math
import warnings
from typing import Any

import firedrake as fd
import numpy as np
import torch

from ..bridge.prior import Prior
from ..bridge.sampling import cell_regions
from ..geometry.cells import CellPolynomials
from ..problem.parameters import assigned
from ..problem.problem import Problem
from ..solvers.base import Solver
from ..solvers.estimate import SHRINK
from ..solvers.methods import AdditiveSolver, plain_solver
from ..solvers.solution import Solution

_INSTANCES = 3
_POINTS = 4000
_QUADRATURE = {1: (40, 40), 2: (18, 10), 3: (10, 6)}  # for the weak source, and for the strong one
_MOST_CELLS = {1: math.inf, 2: 30_000, 3: 12_000}


def measure_gain(problem: Problem, prior: Prior, seed: int) -> dict[str, Any] | None:
    """Return the mean and least P1 gain and plain P2's, against enriched P3. None if that fails or is dear. Collective."""
    mesh, mu = problem.mesh, problem.parameters
    domain, comm = problem.domain(whole=False), mesh.comm
    cells = comm.allreduce(domain.cell_count)
    if cells * problem.space.value_size * (1 if mesh.ufl_cell().is_simplex else 4) > _MOST_CELLS[domain.dimension]:
        return None
    points = domain.in_cells(np.random.default_rng(0), np.arange(domain.cell_count).repeat(2 + _POINTS // cells))
    x = (
        points.x
        if prior.regions is None
        else np.column_stack([points.x, cell_regions(mesh, prior.regions)[points.cells]])
    )
    places, requests = torch.tensor(x, device=prior.device), [(k, ()) for k in range(problem.space.value_size)]

    def values(solution: Solution) -> np.ndarray:
        found = CellPolynomials(solution.correction, whole=False)(points.cells, points.reference)
        if (jump := solution.trial.jump) is not None:
            found = found - CellPolynomials(jump.function, whole=False)(points.cells, points.reference)
        if solution.trial.prior is None:
            return found
        row = np.array([[solution.parameters[name] for name in prior.order(mu)]])
        return found + prior.evaluator(domain.dimension, requests)(places, row)[0]

    errors = []
    with warnings.catch_warnings(action="ignore"):  # the user's own solver will give them
        try:
            # Stated degrees spare the trial solves, and so most of the compiling.
            first, degree = problem.on(degree=1), _QUADRATURE[domain.dimension][prior.is_smooth()]
            plain = plain_solver(first, quadrature_degree=degree)
            enriched = AdditiveSolver(first, prior, nullspace=plain.options.nullspace, quadrature_degree=degree)
            second = Solver(problem.on(degree=2), plain.method, plain.options)
            third = Solver(problem.restated(mesh, 3, SHRINK), enriched.method, plain.options)
            solvers = [third, plain, enriched, second]
        except (fd.ConvergenceError, ValueError):
            return None
        for sample in mu.sample(_INSTANCES if len(mu) else 1, seed=seed % 2**31 + 1009):
            try:
                with assigned(mu, sample):
                    truth, *others = (values(solver.solve_present()) for solver in solvers)
            except (fd.ConvergenceError, ValueError):
                continue
            squares = [
                domain.volumes[points.cells] @ np.sum(u**2, axis=1) for u in (truth, *(u - truth for u in others))
            ]
            size, *own = np.sqrt(comm.allreduce(np.array(squares)))
            errors += [np.maximum(own, 1e-14 * size)] if own[0] > 1e-11 * size else []
    if not errors:
        return None
    gains = np.array([(row[0] / row[1], row[0] / row[2]) for row in errors])
    mean, of_second = np.exp(np.log(gains).mean(0)).tolist()
    return {"mean": mean, "least": float(gains[:, 0].min()), "plain_p2": of_second, "instances": len(gains)}


def describe_gain(settings: dict[str, Any]) -> str:
    """Say what a prior with these settings was fitted to, and what it gains."""
    gain, fit = settings["gain"], settings.get("snapshots")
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
            stacklevel=3,
        )
