"""A table of outputs over many designs."""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from tqdm import tqdm

from ..problem.parameters import assigned
from ..solvers.adaptive import AdaptiveSolver, ToleranceError
from ..solvers.base import Solver
from ..solvers.solution import Solution
from ..solvers.sweeps import check_samples, shared_out
from .report import Table

_FAILURES = fd.ConvergenceError, PETSc.Error, ValueError, ArithmeticError
_DESIGNS_AT_ONCE = 256


def _titles(solver: Solver | AdaptiveSolver, name: str) -> list[str]:
    problem = solver.problem
    is_vector = isinstance(problem.outputs[name], np.ndarray) and problem.space.value_shape
    return [f"{name}[{k}]" for k in range(problem.space.value_size)] if is_vector else [name]


def _row(
    solver: Solver | AdaptiveSolver,
    titles: dict[str, list[str]],
    instance: dict[str, float],
    solution: Solution | None,
    errors: bool,
    gradients: bool,
) -> dict[str, Any]:
    """Return what is known of one design, and why the rest is not."""
    row: dict[str, Any] = dict(instance, failure="")
    try:
        try:
            solution = solution or solver.solve(**instance)
        except ToleranceError as miss:
            solution, row["failure"] = miss.solution, str(miss)
        row["unknowns"] = solution.space.dim()
        for name, own in titles.items():
            row.update(zip(own, solution.rows(name).tolist()))
        for name, own in titles.items() if errors else ():
            for title, error in zip(own, solution.errors.of_output(name).tolist()):
                row[title + " error"] = error
        if errors and titles:
            solution.errors.warn_of_limits()
        for name, own in titles.items() if gradients else ():
            for key, slopes in solution.gradient(name).items():
                row.update(zip((f"d {title} / d {key}" for title in own), np.ravel(slopes).tolist()))
    except _FAILURES as failure:
        row["failure"] = " ".join(f"{type(failure).__name__}: {failure}".split())
    return row


def sweep(
    solver: Solver | AdaptiveSolver,
    samples: Iterable[Mapping[str, float]],
    ensemble: fd.Ensemble | None = None,
    *,
    errors: bool = True,
    gradients: bool = False,
    progress: bool | None = None,
) -> Table:
    """Solve many designs, and tabulate the problem's outputs. Collective, also over `ensemble`.

    Parameters
    ----------
    solver
        Any of the library's solvers. The parameters are left as they were.
    samples
        One ``{name: value}`` per design, or a pandas ``DataFrame`` with a column per parameter.
    ensemble
        Spreads the designs over its members. Each must have built the same problem on ``ensemble.comm``.
    errors
        Whether to add each output's estimated error, in the column ``"NAME error"``.
    gradients
        Whether to add its derivatives, in the columns ``"d NAME / d PARAMETER"``.
    progress
        Whether to show a progress bar. By default it shows in a terminal alone.

    Returns
    -------
    Table
        One row per design, in order: parameters, outputs, errors, ``"unknowns"`` and ``"failure"``. That is empty, or
        says what went wrong; what is then unknown is NaN, and a warning counts such rows. A design that misses a
        tolerance keeps its best values. ``pandas.DataFrame(table)`` reads the table.
    """
    if not isinstance(solver, Solver | AdaptiveSolver):
        raise TypeError(f"sweep needs a solver, not a {type(solver).__name__}.")
    problem, samples = solver.problem, samples.to_dict("records") if hasattr(samples, "to_dict") else samples
    by_output = {name: _titles(solver, name) for name in problem.outputs}
    titles = [title for own in by_output.values() for title in own]
    columns = [*problem.parameters, *titles, *(f"{title} error" for title in titles if errors)]
    columns += [f"d {title} / d {name}" for title in titles for name in problem.parameters if gradients]
    columns += ["unknowns", "failure"]
    if twice := {column for column in columns if columns.count(column) > 1}:
        raise ValueError(f"The table would have two columns named {sorted(twice)}. Rename that output or parameter.")
    instances = check_samples(
        problem, solver.prior if isinstance(solver, AdaptiveSolver) else solver.method.prior, samples, ensemble
    )
    first = (problem.mesh.comm if ensemble is None else ensemble.global_comm).rank == 0
    shown = first and (sys.stderr.isatty() if progress is None else progress)

    def rows_of(mine: list[dict[str, float]]) -> list[dict[str, Any]]:
        rows = []
        with assigned(problem.parameters, {}), tqdm(None, "Designs", len(mine), disable=not shown, unit="") as bar:
            for start in range(0, len(mine), _DESIGNS_AT_ONCE):
                some = mine[start : start + _DESIGNS_AT_ONCE]
                solutions: list[Solution | None] = [None] * len(some)
                if isinstance(solver, AdaptiveSolver):
                    with contextlib.suppress(*_FAILURES):  # each design then meets its own
                        solutions = solver.at_once(some, len(some) if start else len(mine))
                for instance, solution in zip(some, solutions):
                    rows.append(_row(solver, by_output, instance, solution, errors, gradients))
                    bar.update()
        return rows

    rows = rows_of(instances) if ensemble is None else shared_out(ensemble, instances, rows_of)
    if failures := [row["failure"] for row in rows if row["failure"]]:
        warnings.warn(
            f'{len(failures)} of {len(rows)} designs failed; see the column "failure". The first: {failures[0]}',
            stacklevel=2,
        )
    return Table(columns, ([row.get(column, math.nan) for column in columns] for row in rows))
