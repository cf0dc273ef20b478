"""A prior in time from whole runs: finite element modes on an adapted mesh, under a network for their coefficients."""

import contextlib
import itertools
import math
import warnings
from typing import Any, cast

import firedrake as fd
import numpy as np

from ...bridge.prior import Prior
from ...discrete.options import Options
from ...geometry.cells import cell_values, highest_part
from ...geometry.domain import Domain
from ...geometry.refinement import can_refine_locally, equidistributed, refine
from ...prior.records import Learned, SnapshotFit
from ...problem.parameters import TIME, Instance, assigned, bounds
from ...reduced.goal import Goal
from ...solutions.reference import SHRINK
from ...solvers.run_learning import LearningRuns
from ...stepping.run import Run
from ...stepping.schedule import DEFAULT_STEPS
from ...support.choices import note
from ...support.numerics import padded
from ...support.parallel import FAILURES, anywhere, summed, whole
from ...support.unknowns import set_unknowns
from ..loop.budget import Iteration, history_of
from ..loop.checkpoint import Checkpoint
from ..loop.loop import Progress, Steps
from .solves import instances
from .trainer import OVERTIME, Known, SnapshotTrainer, unseen_designs

_DEGREE = {1: 4, 2: 3, 3: 2}
_UNKNOWNS_PER_SECOND = {1: 10, 2: 150, 3: 400}
_GROWTH = 3  # of the cells, in one round of adapting
_PROBES = 3
_SHARES_OF_THE_SPAN = 0.03, 0.1, 0.3, 1.0  # at which the mesh is judged; an earlier error soon diffuses away
_SHARES_AFTER_A_SWITCH = 0.03, 0.1
_GOOD_ENOUGH = 1e-6  # about the error of the default steps
_TOLERANCES = 1e-6, 1e-4  # of the modes, which follows the mesh's error between these
_TOLERANCE_OF_A_PROBE = 1e-4
_END_OF_ADAPTING = 0.25
_END_OF_RUNS = 0.7  # of the time; the rest is for the network
_STEPS_OF_THE_ONLY_RUN = 512
_UNKNOWNS_FOR_NOTHING = 1000  # up to these, a round costs less than the first one's compiling
_LEAST_RUNS = 3
_RUNS_PER_PARAMETER = 12
_MOST_RUNS = 400
_FAILURES_ALLOWED = 8
_EXAMPLES_PER_SECOND = 30
_EXAMPLES = 500, 2500
_EXAMPLES_OF_A_CHECKPOINT = 200


class RunTrainer(SnapshotTrainer):
    """An iteration is the run of one design, by a solver that learns. The problem is one at an instant."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._names = [name for name in self._problem.parameters if name != TIME]
        ranges = [bounds(self._problem.parameters)[name] for name in self._names]
        self._box = Domain(self._problem.mesh, ranges, whole=False)
        self._degree = max(_DEGREE[self._box.dimension], self._problem.degree + 1)
        self._solver: LearningRuns | None = None
        self._error_of_the_mesh = 0.0
        self._count = 0

    def _spent(self) -> float:
        return (self._budget.elapsed() - self._started) / self._budget.left_after(self._started)

    def _designs(self, first: int, count: int) -> list[Instance]:
        chosen = itertools.islice(instances(self._box, self._seed), first, count)
        return [dict(zip(self._names, values.tolist())) for _, values in chosen]

    def _solver_on(self, mesh: fd.MeshGeometry, tolerance: float, prior: Prior | None = None) -> LearningRuns:
        problem = self._problem.restated(mesh, self._degree, SHRINK)
        return LearningRuns(problem, Options(), Goal(tolerance, None), prior)

    def _run(self, solver: LearningRuns, design: Instance) -> Run | None:
        with contextlib.suppress(*FAILURES), assigned(self._problem.parameters, design):
            return solver.run(solver.schedule.own(DEFAULT_STEPS if self._names else _STEPS_OF_THE_ONLY_RUN))
        return None

    def _errors(self, solver: LearningRuns, runs: list[Run]) -> tuple[np.ndarray, float]:
        """Return the shares of this rank's cells in the error's energy, and about the relative error in L2."""
        span = self._problem.span
        field = fd.Function(solver.problem.space)
        volumes = solver.problem.domain(whole=False).volumes
        squares = []
        for run in runs:
            after = run.grid.switches[:, None] + span.length * np.array(_SHARES_AFTER_A_SWITCH)
            times = [span.start + share * span.length for share in _SHARES_OF_THE_SPAN]
            tops, spreads = [], []
            for time in [*times, *after[after < span.end][: len(times)]]:
                set_unknowns(field, run.state_at(time).values)
                values = cell_values(field)
                total, volume = summed(self._comm, volumes @ values.mean((1, 2)), volumes.sum())
                spreads.append(self._comm.allreduce(volumes @ ((values - total / volume) ** 2).mean((1, 2))))
                tops.append(volumes * (highest_part(field) ** 2).mean((1, 2)))
            squares.append(np.mean(tops, axis=0) / (max(spreads) or 1))
        shares = np.mean(squares, axis=0)
        # What the highest degree adds is the error of the degree below, and the next would add a like share of that.
        error = self._comm.allreduce(shares.sum()) ** ((1 + 1 / self._degree) / 2)
        return shares / volumes ** (2 / self._box.dimension), float(error)

    def _adapted(self) -> fd.MeshGeometry | None:
        """Return a mesh that is as fine as the budget affords, where some designs need it."""
        dimension = self._box.dimension
        most = _UNKNOWNS_PER_SECOND[dimension] * self._planned
        mesh = self._problem.mesh
        while True:
            solver = self._solver_on(mesh, _TOLERANCE_OF_A_PROBE)
            runs = [run for design in self._designs(0, _PROBES) if (run := self._run(solver, design))]
            if not runs:
                return None
            shares, self._error_of_the_mesh = self._errors(solver, runs)
            room = most / solver.problem.space.dim()
            is_local = can_refine_locally(mesh)
            is_late = self._budget.iterations is None and anywhere(self._comm, self._spent() > _END_OF_ADAPTING)
            is_late = is_late and solver.problem.space.dim() > _UNKNOWNS_FOR_NOTHING
            if self._error_of_the_mesh < _GOOD_ENOUGH or room < (2**0.5 if is_local else 2**dimension) or is_late:
                return mesh
            mesh = equidistributed(mesh, whole(self._comm, shares), min(room, _GROWTH)) if is_local else refine(mesh)

    def _set_up(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # the user's own solver will give them
            if (mesh := self._adapted()) is not None:
                tolerance = float(np.clip(self._error_of_the_mesh, *_TOLERANCES))
                self._solver = self._solver_on(mesh, tolerance, self._resumed.best if self._resumed else None)
        if self._resumed is not None:
            note("The checkpoint's modes are kept, and the runs are taken again on them.")
            self.history = history_of(self._resumed.best)[:1]

    def _iterations(self) -> Steps:
        if (solver := self._solver) is None:
            return
        most = min(self._budget.iterations or _MOST_RUNS, _MOST_RUNS)
        wanted = _RUNS_PER_PARAMETER * len(self._names)
        ends = []
        for attempts, design in enumerate(self._designs(0, most)):
            ends.append(self._spent())
            # Compiling may have taken the runs' time, and a prior with too few of them is worthless.
            are_cheap = np.diff(ends).min(initial=1) * wanted < OVERTIME
            is_late = ends[-1] > _END_OF_RUNS and self._count >= max(_LEAST_RUNS, wanted if are_cheap else 0)
            if anywhere(self._comm, is_late) or attempts > _FAILURES_ALLOWED + 2 * self._count:
                return
            with warnings.catch_warnings(action="ignore"):
                self._count += self._run(solver, design) is not None
            done = max(self._spent(), _END_OF_RUNS * attempts / most)
            yield Progress(done, f"{self._count} runs of {solver.problem.space.dim():,} unknowns")

    def _work_so_far(self) -> str | None:
        return f"{self._count} runs" if self._count else None

    def _prior(self, solver: LearningRuns, examples: int) -> Prior:
        seconds = self._budget.elapsed() - self._started
        prior = solver.prior(examples, self._seed)
        learned = cast(Learned, prior.traits.learned)
        error = learned.error_in_parameters
        self.history[1:] = [Iteration(self._count, seconds, error**2, error**2)]
        record = SnapshotFit(
            count=self._count,
            unknowns=solver.problem.space.dim(),
            degree=self._degree,
            seconds=seconds,
            modes=learned.modes,
            error_in_parameters=error,
            error_of_the_mesh=self._error_of_the_mesh,
        )
        return self._recorded(prior, record, error**2)

    def _checkpoint(self) -> Checkpoint | None:
        if self._solver is None:
            return None
        return Checkpoint(self._prior(self._solver, _EXAMPLES_OF_A_CHECKPOINT), {"solves": {"attempts": self._count}})

    def _keep_apart(self, solver: LearningRuns, modes: int) -> None:
        """Note the end of some other designs' runs, to measure the gain at."""
        designs, rows, lost = [], [], []
        for instance in unseen_designs(self._problem.parameters, self._seed)[: None if self._names else 1]:
            design = instance | {TIME: self._problem.span.end}
            if (run := self._run(solver, design)) is not None and run.modes is not None:
                designs.append(design)
                rows.append(padded(run.values[-1], modes))
                lost.append(math.hypot(*run.values[-1, modes:]) / (math.hypot(*run.values[-1]) or 1))
        if designs:
            self.known = Known(designs, np.array(rows), math.hypot(self._error_of_the_mesh, max(lost)))

    def _finish(self) -> Prior | None:
        if (solver := self._solver) is None or not solver.learner.runs:
            return None
        with warnings.catch_warnings(action="ignore"):
            prior = self._prior(solver, int(np.clip(_EXAMPLES_PER_SECOND * self._planned, *_EXAMPLES)))
            self._keep_apart(solver, cast(SnapshotFit, prior.traits.fit).modes)
        return Prior(prior, self._device)
