"""What it costs to reach an error, and when training pays off."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

from ..problem.parameters import Samples, read_or_draw
from ..problem.problem import Problem
from ..solvers.solver import Solver
from .accuracy import PLAIN, Methods, Truth, progress, solver_makers, spaces
from .report import Study, Table, as_label


class _Cost(NamedTuple):
    degree: int
    unknowns: int
    error: float
    training: float
    set_up: float
    online: float


def break_even(offline: float, online: float, rival_offline: float, rival_online: float) -> float:
    """Return the number of designs from which a method stays cheaper in all than its rival."""
    if online >= rival_online:
        return math.inf
    return max(1, math.ceil((offline - rival_offline) / (rival_online - online)))


def _measure(level: Problem, make: Callable[[Problem], Solver], truth: Truth, designs: list, norm: str) -> _Cost:
    def clock() -> float:
        level.mesh.comm.barrier()
        return time.perf_counter()

    began = clock()
    solver = make(level)
    solver.solve_many(designs[:1])
    ready = clock()
    solutions = solver.solve_many(designs)
    per_instance = (clock() - ready) / len(designs)
    set_up, online = level.mesh.comm.bcast((ready - began, per_instance))
    prior = solver.trained_prior
    training = 0.0
    if prior is not None:
        training = float(prior.history["seconds"][-1]) if prior.history else math.nan
    error = float(np.mean([truth.error(solution, norm) for solution in solutions]))
    return _Cost(level.degree, level.space.dim(), error, training, set_up, online)


def costs(
    problem: Problem,
    methods: Methods,
    exact: Any,
    meshes: Sequence[fd.MeshGeometry],
    errors: Sequence[float],
    degrees: Sequence[int] | None = None,
    samples: int | Samples = 5,
    norm: str = "L2",
) -> Study:
    """Find each method's fastest space for some target errors, and compare the costs. Collective.

    Parameters
    ----------
    problem, methods, exact, meshes, degrees, norm
        As for `convergence`.
    errors
        The relative errors to reach, as a mean over the samples.
    samples
        Parameter values, or how many to draw with seed 0.

    Returns
    -------
    Study
        Per target and method: the space, its error, and the seconds for training (from the prior's history), for
        set-up and per design. The break-even is the number of designs from which the method beats plain FEM in
        total time. A row is empty where no space reached the target; nothing is extrapolated.
    """
    makers = solver_makers(methods)
    truth = Truth(exact)
    designs = read_or_draw(problem.parameters, samples)
    if not designs:
        raise ValueError("costs needs at least one sample.")
    measured: dict[str, list[_Cost]] = {label: [] for label in makers}
    with progress(problem, "Costs", makers, meshes, degrees) as bar:
        for level in spaces(problem, meshes, degrees):
            for label, make in makers.items():
                measured[label].append(_measure(level, make, truth, designs, norm))
                bar.update()
    rows = []
    for target in errors:
        best = {
            label: min((cost for cost in found if cost.error <= target), key=lambda cost: cost.online, default=None)
            for label, found in measured.items()
        }
        for label, cost in best.items():
            rival = best[PLAIN]
            pays = None
            if cost and rival and label != PLAIN and not math.isnan(cost.training):
                pays = break_even(cost.training + cost.set_up, cost.online, rival.set_up, rival.online)
            rows.append([float(target), label, *(cost or [None] * len(_Cost._fields)), pays])
    figure = Figure(figsize=(9, 4), layout="constrained")
    by_size, by_time = figure.subplots(1, 2, sharey=True)
    for number, (label, found) in enumerate(measured.items()):
        for degree in sorted({cost.degree for cost in found}):
            _, unknowns, reached, _, _, online = zip(*(cost for cost in found if cost.degree == degree))
            style = {"color": f"C{number}", "marker": "os^vD<>"[(degree - 1) % 7]}
            by_size.loglog(unknowns, reached, label=as_label(f"{label}, P{degree}"), **style)
            by_time.loglog(online, reached, **style)
    by_size.set(xlabel="unknowns", ylabel=f"relative {norm} error")
    by_time.set(xlabel="seconds per instance")
    figure.legend(loc="outside right upper", fontsize="small")
    columns = ["target", "method", "degree", "unknowns", "error", "training", "set-up", "per instance", "break-even"]
    return Study(Table(columns, rows), figure)
