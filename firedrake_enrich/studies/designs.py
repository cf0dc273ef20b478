"""A table of outputs over many designs."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator

import firedrake as fd
from tqdm import tqdm

from ..core.choices import warn
from ..core.parallel import FAILURES, agreed, is_shown
from ..fem.fingerprint import VERSION, digest, fingerprint
from ..problem.parameters import Design, Samples, assigned
from ..problem.problem import Problem
from ..solvers.learning import LearningSolver
from ..solvers.solution import Solution
from ..solvers.solver import Solver, ToleranceError, check_samples, shared_out
from .checkpoint import STUDY, PriorFile, Row, RowFile
from .report import Table


def _titles(solver: Solver, name: str) -> list[str]:
    shape = solver.problem.output_shape(name)
    return [f"{name}[{k}]" for k in range(shape[0])] if shape else [name]


def _fill(row: Row, solution: Solution, titles: dict[str, list[str]], errors: bool, gradients: bool) -> None:
    """Put a solution's numbers into its row, as far as they can be computed."""
    result = solution.result
    row["unknowns"] = solution.space.dim()
    readings = result.model.analysis.readings.items()
    entries = [(name, [title + end for title in own], label) for name, own in titles.items() for end, label in readings]
    for name, own, label in entries:
        row.update(zip(own, result.rows(name, label).tolist()))
    if errors and titles:
        for name, own, label in entries:
            for title, error in zip(own, result.errors.of_output(name, label).tolist()):
                row[f"{title} error"] = error
        result.errors.warn_of_limits()
    for name, own, label in entries if gradients else ():
        for parameter, partials in zip(solution.parameters, result.gradient(name, label).tolist()):
            for title, slope in zip(own, partials):
                row[f"d {title} / d {parameter}"] = slope


def _row(design: Design, outcome: Solution | Exception, fill: Callable[[Row, Solution], None]) -> Row:
    """Return what is known of one design, and why the rest is not."""
    row: Row = dict(design, failure="")
    if isinstance(outcome, ToleranceError):
        row["failure"] = str(outcome)
        outcome = outcome.solution
    try:
        if isinstance(outcome, Exception):
            raise outcome
        fill(row, outcome)
    except FAILURES as failure:
        row["failure"] = " ".join(f"{type(failure).__name__}: {failure}".split())
    return row


def _columns(problem: Problem, titles: list[str], errors: bool, gradients: bool, reserved: list[str]) -> list[str]:
    columns = [*problem.parameters, *titles]
    if errors:
        columns += [f"{title} error" for title in titles]
    if gradients:
        columns += [f"d {title} / d {name}" for title in titles for name in problem.parameters]
    columns += ["unknowns", "failure"]
    if twice := [name for name, count in Counter(columns + reserved).items() if count > 1]:
        raise ValueError(f"The table would have two columns named {sorted(twice)}. Rename that output or parameter.")
    return columns


def _by_turns(
    ensemble: fd.Ensemble, numbers: list[int], rows_of: Callable[[list[int]], Iterator[tuple[int, Row]]], often: bool
) -> Iterator[tuple[int, Row]]:
    """Yield the rows of all members, who exchange them at the end, or `often`: every few seconds."""
    count = ensemble.ensemble_size if often else len(numbers)
    while numbers:
        some = numbers[:count]
        numbers = numbers[count:]
        began = time.perf_counter()
        yield from shared_out(ensemble, some, lambda mine: list(rows_of(mine)))
        quick = ensemble.global_comm.bcast(time.perf_counter() - began < 1.0)
        count = 2 * count if quick else max(ensemble.ensemble_size, count // 2)


def _studies(solver: Solver, designs: list[dict[str, float]]) -> list[str]:
    """Return a study's name in each version of the checkpoint, the latest first. None reads as a number."""
    goal = getattr(solver, "tolerance", None), getattr(solver, "output", None)
    problems = [fingerprint(solver.problem, version=version) for version in range(VERSION, 0, -1)]
    steps = solver.analysis.signature(solver.problem, solver.options)
    return ["s" + digest(type(solver).__name__, goal, own, designs, *steps) for own in problems]


def sweep(
    solver: Solver,
    samples: Samples,
    ensemble: fd.Ensemble | None = None,
    *,
    errors: bool = True,
    gradients: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Table:
    """Solve many designs, and tabulate the problem's outputs. Collective, also over `ensemble`.

    Parameters
    ----------
    solver
        Any of the library's solvers. The parameters are left as they were.
    samples
        One ``{name: value}`` per design; columns by name, as in a pandas ``DataFrame`` or a dict; or a matrix with a
        column for each parameter in declared order, as SALib and ``scipy.stats.qmc`` give.
    ensemble
        Spreads the designs over its members. Each must have built the same problem on ``ensemble.comm``.
    errors
        Whether to add each output's estimated error, in the column ``"NAME error"``.
    gradients
        Whether to add its derivatives, in the columns ``"d NAME / d PARAMETER"``.
    progress
        Whether to show a progress bar. By default it shows in a terminal alone.
    checkpoint
        A CSV file that gets each row as it is finished, and from which the same call resumes. A file from other
        designs, another problem or another kind of solver is refused, and a row whose numbers were changed is solved
        again. A `LearningSolver` keeps its prior beside it, with the ending ``.prior.safetensors``; if another file has
        that name, with ``.2.prior.safetensors`` and so on.

    Returns
    -------
    Table
        One row per design, in order: parameters, outputs, errors, ``"unknowns"`` and ``"failure"``. That is empty, or
        says what went wrong; what is then unknown is NaN, and a warning counts such rows. A design that misses a
        tolerance keeps its best values. ``pandas.DataFrame(table)`` reads the table.

        In time an output's column has its final value, and ``"NAME peak"`` its peak over the steps: the highest value
        of a `Maximum`, the lowest of a `Minimum`, and the farthest from zero of any other.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C. Its attribute ``table`` holds the finished rows.
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"sweep needs a solver, not a {type(solver).__name__}.")
    problem = solver.problem
    by_output = {name: _titles(solver, name) for name in problem.outputs}
    titles = [title + suffix for own in by_output.values() for suffix in solver.analysis.readings for title in own]
    columns = _columns(problem, titles, errors, gradients, [] if checkpoint is None else [STUDY])
    fill = functools.partial(_fill, titles=by_output, errors=errors, gradients=gradients)
    designs = check_samples(problem, solver.trained_prior, samples, ensemble)
    everyone = problem.comm if ensemble is None else ensemble.global_comm
    shown = is_shown(everyone, progress)
    row_file = prior_file = None
    if checkpoint is not None:
        studies = _studies(solver, designs)
        row_file = RowFile(checkpoint, columns, designs, studies, everyone)
    finished = dict(row_file.rows) if row_file else {}
    waiting = [number for number in range(len(designs)) if number not in finished]
    if row_file and isinstance(solver, LearningSolver):
        prior_file = PriorFile(row_file.path, studies[0], solver, ensemble is None or ensemble.ensemble_rank == 0)
        if finished:
            prior_file.restore()
    own_share = len(waiting[:: 1 if ensemble is None else ensemble.ensemble_size])
    bar = tqdm(None, "Designs", len(finished) + own_share, initial=len(finished), disable=not shown, unit="")
    earlier_solves = getattr(solver, "mesh_solves", 0)

    def rows_of(numbers: list[int]) -> Iterator[tuple[int, Row]]:
        mine = [designs[number] for number in numbers]
        for position, outcome in solver.study(mine, ensemble):
            yield numbers[position], _row(mine[position], outcome, fill)
            if isinstance(solver, LearningSolver):
                bar.set_postfix_str(f"{solver.mesh_solves - earlier_solves} needed the mesh", refresh=False)
            bar.update()

    def save_prior(at_once: bool) -> None:
        if prior_file:
            with agreed(everyone):  # one member writes, and all have to hear of its failure
                prior_file.save(at_once)

    def table() -> Table:
        rows = (finished[number] for number in sorted(finished))
        return Table(columns, ([row.get(column, math.nan) for column in columns] for row in rows))

    try:
        with assigned(problem.parameters, {}), bar, prior_file or contextlib.nullcontext():
            for number, row in _by_turns(ensemble, waiting, rows_of, bool(row_file)) if ensemble else rows_of(waiting):
                finished[number] = row
                if row_file:
                    row_file.append(number, row)
                save_prior(at_once=False)
            save_prior(at_once=True)
    except KeyboardInterrupt as stop:
        stop.table = table()  # type: ignore[attr-defined]
        stop.add_note(f"The {len(finished)} finished designs are in the attribute 'table' of this exception.")
        raise
    if row_file:
        row_file.rewrite()
    rows = [finished[number] for number in range(len(designs))]
    if failures := [row["failure"] for row in rows if row["failure"]]:
        warn(f'{len(failures)} of {len(rows)} designs failed; see the column "failure". The first: {failures[0]}')
    return table()
