"""A prior from snapshots: adapt the mesh, learn a reduced basis on it, and fit a network to the coefficients.

That is POD-NN (Hesthaven and Ubbiali, 2018), with finite element modes. All collective.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np
import torch

from ..analyses.transient import analysis_of
from ..core.choices import note
from ..core.internals import set_unknowns
from ..core.parallel import anywhere, whole
from ..enrichment.devices import share_of_memory
from ..enrichment.nodes import gathered_modes, moved_modes
from ..enrichment.prior import Prior
from ..estimates.hierarchical import SHRINK
from ..estimates.two_degrees import DesignError
from ..fem.components import lumped_mass
from ..fem.nullspace import null_space_of
from ..fem.states import States
from ..mesh.cells import cell_values, highest_part
from ..mesh.fields import is_conforming, is_mixed
from ..mesh.spaces import degree_of, enclosing_space, lagrange_space
from ..prior.element_modes import ElementModes
from ..prior.records import Learned, SnapshotFit
from ..problem.parameters import Design, box_vertices
from ..problem.problem import Problem
from ..reduced.basis import Basis
from ..reduced.memory import Memory, as_prior
from ..solvers.learning import LearningSolver
from ..solvers.levels import Level, PairLevel, Refinement, adapt, spread_out
from ..solvers.pair import FIRST_DEGREE, has_two_degrees, mesh_of_modes
from ..solvers.solution import Solution
from .checkpoint import Checkpoint
from .loop import Budget, Iteration, Progress, Steps, Trainer, as_columns

MOST_VERTICES = 8
"""Of the box, at which a gain is measured."""

_PROBES = 4
_TOLERANCE_OF_A_PROBE = 1e-5  # well below the error of the mesh that it measures
_GOOD_ENOUGH = 1e-7  # an error of the mesh that neither the modes nor their network would keep
_LARGEST_GROWTH = 2.2  # of the cells in one step, beyond which the old indicators no longer hold
_TOLERANCES = 1e-7, 3e-3  # of the modes, which follow the mesh's error between these
# The latest ends of the stages, as shares of the budget. The rest is for the network.
_END_OF_ADAPTING = 0.5
_END_OF_SNAPSHOTS = 0.75
_END_OF_EXAMPLES = 0.88
_OVERTIME = 0.1  # of the budget, for the solves that a prior cannot do without
_SECONDS_PER_UNKNOWN = 2e-5  # of a solve, for a training that must not depend on the clock
_TOLERANCE_OF_A_COUNT = 1e-4
_SHARE_OF_COUNTING = 0.06  # of the budget
_DESIGNS = 300
_ERROR_OF_FEW_EXAMPLES = 1e-4  # about what the network leaves after a few dozen designs, so that a finer mesh is wasted
_MOST_VALUES = 2**27  # of full solves that wait for their POD


class FineSolutions(NamedTuple):
    """Solutions at `designs` that a prior has not seen, one of the `modes` each, and their relative `error` in L2."""

    designs: list[Design]
    modes: ElementModes
    error: float


def designs_to_measure(problem: Problem, seed: int) -> list[Design]:
    """Return some that a training with this seed has not seen, and vertices of the box: two, where solves are dear."""
    mu = problem.parameters
    unseen = mu.sample(3 if len(mu) else 1, seed=seed % 2**31 + 1009)
    return unseen + box_vertices(mu, MOST_VERTICES if problem.axes < 3 else 2)


def _learning_solver(problem: Problem, tolerance: float, prior: Prior | None = None) -> LearningSolver:
    solver = LearningSolver(problem, tolerance, prior=prior, nullspace=null_space_of(problem))
    if reduced := solver.reduced_model():
        reduced.may_give_up = False  # each mode helps a prior, whatever the tolerance
    return solver


class _DecayLevel(Level):
    """Judges a mesh by what its highest degree p adds, where no `MeshEstimate` can.

    That is the error of degree p - 1, and the next degree would add a like share of it (Mavriplis, 1994).

    Attributes
    ----------
    seconds
        How long the quickest probe took.
    """

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry, degree: int) -> None:
        super().__init__(problem, mesh, degree)
        self.restated = problem.restated(mesh, degree, SHRINK)
        self.size = self.restated.space.dim()

    def _estimate(self, known: list[Solution]) -> list[DesignError]:
        solver = _learning_solver(self.restated, 10 * _TOLERANCE_OF_A_PROBE)
        comm = self.mesh.comm
        volumes = self.restated.domain().volumes
        function = fd.Function(self.restated.space)
        self._shares = np.zeros(len(volumes))
        errors = []
        times = [time.perf_counter()]
        for position, solution in solver.study(self.designs):
            times.append(time.perf_counter())
            if isinstance(solution, Exception):
                continue
            states = solution.result.states
            tops = []
            spreads = []
            for label in states.labels.telling():
                set_unknowns(function, states.state(label).values)
                values = list(map(cell_values, function.subfunctions))
                means = [comm.allreduce(volumes @ own.mean(1)) / comm.allreduce(volumes.sum()) for own in values]
                spreads.append([volumes @ ((own - mean) ** 2).mean((1, 2)) for own, mean in zip(values, means)])
                tops.append([volumes * (highest_part(part) ** 2).mean((1, 2)) for part in function.subfunctions])
            largest = comm.allreduce(np.array(spreads)).max(0)
            shares = 1 / np.where(largest > 0, largest, np.inf) @ np.mean(tops, axis=0)
            self._shares += shares / volumes ** (2 / self.mesh.topological_dimension)
            errors.append(
                DesignError(self.designs[position], comm.allreduce(shares.sum()) ** ((1 + 1 / self.degree) / 2))
            )
        self.seconds = comm.bcast(min(np.diff(times)))
        return errors

    def by_cell(self, designs: list[Design]) -> np.ndarray:
        return whole(self.mesh.comm, self._shares)

    def _on(self, mesh: fd.MeshGeometry, degree: int) -> _DecayLevel:
        return _DecayLevel(self.problem, mesh, degree)


class SnapshotTrainer(Trainer):
    """An iteration is one solve. `planned` seconds size the mesh. `resumed` is an unfinished run."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        planned: float,
        seed: int,
        device: torch.device,
        resumed: Checkpoint | None,
    ) -> None:
        super().__init__(problem.comm, budget)
        self._problem = problem
        self._planned = planned
        self._seed = seed
        self._device = device
        self._resumed = resumed
        self._started = budget.elapsed()
        self._rng = np.random.default_rng(seed)
        self._solves = self._counted = 0
        self._error_of_the_mesh = math.nan
        self._solver: LearningSolver | None = None
        self._full_solves: list[States] = []
        # From five parts with four to eight parameters.
        self._solves_to_learn = min(3 + 5 * len(problem.parameters), 60)

    def _spent(self) -> float:
        """Return the share of the budget that is gone."""
        return self._comm.bcast(self._budget.elapsed() / (self._budget.seconds or math.inf))

    def _designs(self) -> list[Design]:
        mu = self._problem.parameters
        rows = self._problem.domain().with_faces(self._rng, _DESIGNS if len(mu) else 1)
        return [dict(zip(mu, row)) for row in rows.tolist()]

    @property
    def _tolerance(self) -> float:
        """That of the modes. The last mesh's estimate is a cautious one, and unseen designs miss it by a little."""
        return float(np.clip(self._error_of_the_mesh / 5, *_TOLERANCES))

    def _seconds_per_unknown(self, level: Any) -> float:
        if self._budget.iterations is None and self._budget.seconds:
            return level.seconds / level.size
        return _SECONDS_PER_UNKNOWN * (analysis_of(self._problem).rough_steps or 1) ** 0.75

    def _count_snapshots(self, level: Any) -> None:
        """Learn the box on the first mesh, if that is quick. How many snapshots it takes hardly depends on the mesh."""
        most = _SHARE_OF_COUNTING * self._planned / (self._seconds_per_unknown(level) * level.size)
        if most > self._solves_to_learn and isinstance(level, PairLevel):
            solver = _learning_solver(level.degrees.high, _TOLERANCE_OF_A_COUNT)
            for _ in solver.study(self._designs()[:100]):
                if solver.mesh_solves > most:
                    break
            self._counted = solver.mesh_solves
            note("On the first mesh the box takes %d snapshots.", self._counted)

    def _affordable(self, level: Any) -> float:
        """Return on how many unknowns the box can be learned, in the time and in a quarter of the memory."""
        problem = self._problem
        seconds = _END_OF_SNAPSHOTS * self._planned
        if self._budget.iterations is None and self._budget.seconds:
            seconds = (_END_OF_SNAPSHOTS - self._spent()) * self._budget.seconds
        # A reduced basis gains digits about in step with its snapshots, and each of those costs more than a probe.
        digits = math.log(self._tolerance) / math.log(_TOLERANCE_OF_A_COUNT)
        solves = max(self._solves_to_learn, 1.5 * digits * self._counted) + len(level.errors)
        if isinstance(level, _DecayLevel) and level.error < _ERROR_OF_FEW_EXAMPLES and len(problem.parameters):
            solves = _DESIGNS  # each example for the network then takes a solve
        if is_mixed(problem.space) and not problem.is_linear:  # a flow's solves start farther off, and more are needed
            solves *= 3
        memory = self._comm.size * min(self._comm.allgather(share_of_memory(self._comm, torch.device("cpu"))))
        bytes_per_unknown = 3000 + 6000 * problem.space.value_size  # the modes, and some ten matrices
        return min(seconds / solves / self._seconds_per_unknown(level), memory / 4 / bytes_per_unknown)

    def _adapted(self) -> Generator[Progress, None, Level | None]:
        """Refine where the error is, for as long as that leaves the time to learn. None says that all solves fail."""
        problem = self._problem
        dimension = problem.mesh.topological_dimension
        first: Level
        if has_two_degrees(problem):
            degree = max(FIRST_DEGREE if dimension == 3 else 5, problem.degree)  # in the plane, a high degree is cheap
            first = PairLevel(problem, problem.mesh, degree, None, _TOLERANCE_OF_A_PROBE)
        else:
            first = _DecayLevel(problem, problem.mesh, max(5 - dimension, problem.degree + 1))
        first.probe(spread_out(problem, self._designs(), _PROBES))
        last_size = None

        def plan(level: Any) -> Refinement | None:
            nonlocal last_size
            if self._spent() > _END_OF_ADAPTING or self.interrupted or self._error_of_the_mesh < _GOOD_ENOUGH:
                return None
            if level is first:
                self._count_snapshots(level)
            most = self._affordable(level)
            note("With %d unknowns the error is %.1e, and %d are affordable.", level.size, level.error, most)
            steps = max(1, math.ceil(math.log(max(most / level.size, 1), _LARGEST_GROWTH)))
            last_size = level.size if steps == 1 else None
            # The neighbours of marked cells are bisected too.
            return Refinement([own.design for own in level.errors], (most / level.size) ** (1 / steps), 1.1 * most)

        level: Any = first
        for level in adapt(first, plan):
            if last_size:  # the last mesh needs no probes, and its error falls at least in step with its size
                self._error_of_the_mesh *= last_size / level.size
                break
            if not level.errors:
                return None
            self._error_of_the_mesh = level.error_in_l2
            yield Progress(self._spent(), f"adapting, {level.size:,} unknowns")
        return level

    def _resume(self, checkpoint: Checkpoint) -> tuple[fd.MeshGeometry, int] | None:
        """Return the mesh and the degree of an unfinished run, and count the time that it has had."""
        earlier = checkpoint.best
        fit = cast(SnapshotFit, earlier.traits.fit)
        if fit.error_of_the_mesh is None:
            note("The checkpoint does not know its mesh's error, so its modes are a guess on a new mesh.")
            return None
        self._error_of_the_mesh = fit.error_of_the_mesh
        self._solves = fit.count
        self._budget = self._budget.after(fit.seconds)
        return mesh_of_modes(self._problem, earlier), fit.degree

    def _iterations(self) -> Steps:
        with warnings.catch_warnings(action="ignore"):  # the user's own solver will give them
            if not (space := self._resumed and self._resume(self._resumed)):
                if (level := (yield from self._adapted())) is None:
                    return
                space = level.mesh, level.degree
            problem = self._problem.restated(*space, SHRINK**2)
            self._solver = _learning_solver(problem, self._tolerance, self._resumed.best if self._resumed else None)
            if not len(problem.parameters):  # the one trajectory has to give all the examples
                self._solver.analysis.resolution = 8
            yield from self._snapshots(self._solver)

    def _snapshots(self, solver: LearningSolver) -> Steps:
        """Solve the worst answered designs first, until all meet the tolerance or the budget ends."""
        most = self._budget.iterations or math.inf
        size = solver.problem.space.dim()
        earlier = self._solves
        is_learning = solver.reduced_model() is not None
        ends = [self._spent()]
        for _, solution in solver.study(self._designs()) if earlier < most else ():
            if not is_learning and not isinstance(solution, Exception):
                self._full_solves.append(solution.result.states)
            solves = earlier + (solver.mesh_solves if is_learning else len(self._full_solves))
            spent = self._spent()
            if solves > self._solves:
                self._solves = solves
                ends.append(spent)
            yield Progress(min(max(spent, solves / most), _END_OF_SNAPSHOTS), f"{solves} solves of {size:,} unknowns")
            # Compiling may have taken the snapshots' time, and a prior with too few of them is worthless.
            are_cheap = np.diff(ends).min(initial=1) * self._solves_to_learn < _OVERTIME
            are_too_few = solves < self._solves_to_learn and (are_cheap or solves < 2) and spent < 1 + _OVERTIME
            is_full = sum(len(states.rows) for states in self._full_solves) * size > _MOST_VALUES
            if (spent > _END_OF_SNAPSHOTS and not are_too_few) or solves >= most or is_full:
                return

    def _work_so_far(self) -> str | None:
        return f"{self._solves} solves" if self._solves else None

    def _memory(self, solver: LearningSolver, examples: int, is_late: Callable[[], bool] | None) -> Memory | None:
        """Return the reduced basis or, where nothing is learned, a POD of the full solves."""
        if reduced := solver.reduced_model():
            return reduced.memory(examples, is_late)
        if not self._full_solves:
            return None
        designs, rows = zip(*solver.analysis.examples(self._full_solves, examples))
        space = solver.problem.space
        basis = Basis(space, np.empty(0, dtype=int), lumped_mass(space), min(len(rows) * len(space), 160))
        basis.extend(np.array(rows))
        return Memory(basis.modes, examples=list(zip(designs, basis.coordinates(np.array(rows)))))

    def _prior(self, examples: int, is_late: Callable[[], bool] | None = None) -> Prior | None:
        if (solver := self._solver) is None or (memory := self._memory(solver, examples, is_late)) is None:
            return None
        seconds = self._budget.elapsed() - self._started
        space = solver.problem.space
        if not is_conforming(space):  # no correction could mend jumps inside the user's cells
            continuous = lagrange_space(solver.problem.mesh, degree_of(space), enclosing_space(space).value_shape)
            memory = replace(memory, modes=moved_modes(memory.modes, space, continuous))
            space = continuous
        prior = as_prior(solver.model, memory, self._seed, space)
        error = cast(Learned, prior.traits.learned).error_in_parameters
        fit = SnapshotFit(
            count=self._solves,
            unknowns=solver.problem.space.dim(),
            degree=solver.problem.degree,
            seconds=seconds,
            modes=len(memory.modes),
            error_in_parameters=error,
            error_of_the_mesh=float(self._error_of_the_mesh),
        )
        prior.history |= as_columns(
            [self.history[0], Iteration(self._solves, self._budget.elapsed(), error**2, error**2)]
        )
        prior.settings |= {"seed": self._seed, "optimizer": "least squares", "iterations": self._solves}
        prior.settings |= {"held_out_loss": error**2, "snapshots": fit.as_dict()}
        return prior

    def _checkpoint(self) -> Checkpoint | None:
        prior = self._prior(200)
        return Checkpoint(prior, {"solves": {}}) if prior else None

    def truth(self) -> FineSolutions | None:
        """Solve further designs on the modes' own mesh, since no higher degree on the user's could check the prior."""
        solver = cast(LearningSolver, self._solver)
        with warnings.catch_warnings(action="ignore"):
            outcomes = solver.study(designs_to_measure(self._problem, self._seed))
            results = [own.result for _, own in outcomes if not isinstance(own, Exception)]
        if results:
            of_the_modes = max(np.ravel(own.bound.relative)[-1] if own.bound else 0.0 for own in results)
            modes = gathered_modes(solver.problem.space, np.array([own.state().values for own in results]))
            designs = [own.states.mu for own in results]
            return FineSolutions(designs, modes, math.hypot(self._error_of_the_mesh, of_the_modes))
        return None

    def _finish(self) -> Prior | None:
        def is_late() -> bool:
            return anywhere(self._comm, self._spent() > _END_OF_EXAMPLES or self._stop.is_set())

        with warnings.catch_warnings(action="ignore"):
            prior = self._prior(int(np.clip(25 * self._planned, 200, 3000)), is_late)
        return prior and Prior(prior, self._device)
