"""The one loop that adapts: solve a few designs, estimate, mark, and refine or raise the degree. All collective."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..analyses.analysis import relative_error
from ..core.choices import note
from ..core.parallel import FAILURES, whole
from ..estimates.hierarchical import SHRINK
from ..estimates.two_degrees import Degrees, DesignError, MeshEstimate
from ..fem.states import Goal
from ..mesh.refinement import can_refine_locally, equidistributed, refine
from ..mesh.spaces import space_of_degree
from ..problem.parameters import Design, as_rows, box_of, key_of
from ..problem.problem import Problem
from .fixed import FixedSolver
from .solution import Solution
from .solver import in_order

GROWTH_WORTH_A_STEP = 1.1  # a smaller one would not repay the set-up of a mesh
ROOM_FOR_CONFORMITY = 0.95
"""Of the cap, since the neighbours of marked cells are bisected too."""

_FASTEST_RATE = 4
_SHARE_OF_CHOICES = 0.2  # of a probe's error, that its steps may make


class Level(abc.ABC):
    """A `problem` on a `mesh` of its part and in a `degree`, with what solves and estimates there.

    Attributes
    ----------
    size
        Its unknowns.
    steps
        How many levels came before.
    """

    size: int
    _below: tuple[int, dict[tuple, float], float] | None = None

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry, degree: int) -> None:
        self.problem = problem
        self.mesh = mesh
        self.degree = degree
        self.steps = 0
        self.probe([])

    @abc.abstractmethod
    def _estimate(self, known: list[Solution]) -> list[DesignError]:
        """Solve the probes that are not `known`, and return the errors of those that do not fail."""

    @abc.abstractmethod
    def by_cell(self, designs: list[Design]) -> np.ndarray:
        """Return where some probed designs have their errors, in the cells of the whole mesh."""

    @abc.abstractmethod
    def _on(self, mesh: fd.MeshGeometry, degree: int) -> Self:
        """Return one of the same kind."""

    @property
    def wants_a_higher_degree(self) -> bool:
        """Whether that is better than more cells."""
        return False

    @property
    def factor(self) -> float:
        """The part of the `errors` that is a guess, and may differ between levels."""
        return 1.0

    def probe(self, designs: list[Design], known: Sequence[Solution] = (), members: MPI.Comm = MPI.COMM_SELF) -> None:
        """Choose the designs to solve. Some solutions may be `known`. The `members` of an ensemble agree on all."""
        self.designs = designs
        self._known = list(known)
        self._members = members
        self._errors: list[DesignError] | None = None

    @property
    def errors(self) -> list[DesignError]:
        """Those of the probes, which are solved when this is first read."""
        if self._errors is None:
            self._errors = self._members.bcast(self._estimate(self._known))
        return self._errors

    @property
    def error(self) -> float:
        """The largest of the `errors`."""
        return max((error for _, error in self.errors), default=0.0)

    @property
    def error_in_l2(self) -> float:
        """The same in L2, if the errors are in another norm."""
        return self.error

    @functools.cached_property
    def rate(self) -> float:
        """The r in error ~ unknowns⁻ʳ: the mean of what the last step has shown, and of the rate before."""
        if self._below is None:
            return 1.0
        size, errors, rate = self._below
        before = max((errors.get(key_of(design), 0.0) for design in self.designs), default=0.0)
        if not before:  # the designs are new
            return rate
        gained = before * self.factor / self.error if 0 < self.error < math.inf else 1.0
        measured = math.log(max(gained, 1.0)) / math.log(self.size / size)
        return max((rate + min(measured, _FASTEST_RATE)) / 2, 0.5)

    def finer(self, designs: list[Design], growth: float, cap: float) -> Self | None:
        """Return a higher degree, or `growth` times the cells where some probes need them. None would pass the cap."""
        dimension = self.mesh.topological_dimension
        finer = None
        if self.wants_a_higher_degree and self.size * (1 + 1 / self.degree) ** dimension <= 2**dimension * cap:
            finer = self._on(self.mesh, self.degree + 1)
        if finer is None or finer.size > cap:
            finer = self._refined(designs, growth, cap)
        if finer is None or not self.size < finer.size <= cap:
            return None
        finer.steps = self.steps + 1
        finer._below = self.size, {key_of(own): error / self.factor for own, error in self.errors}, self.rate
        finer.probe(designs, members=self._members)
        return finer

    def _refined(self, designs: list[Design], growth: float, cap: float) -> Self | None:
        if not can_refine_locally(self.mesh):
            is_affordable = self.size * 2 ** (self.mesh.topological_dimension - 1) <= cap
            return self._on(refine(self.mesh), self.degree) if is_affordable else None
        growth = min(growth, ROOM_FOR_CONFORMITY * cap / self.size)
        errors = self._members.bcast(self.by_cell(designs))
        while growth > GROWTH_WORTH_A_STEP:
            finer = self._on(equidistributed(self.mesh, errors, growth), self.degree)
            if finer.size <= cap:
                return finer
            growth = (1 + growth) / 2
        return None


class Refinement(NamedTuple):
    """The next step: the `designs` to adapt to, the `growth` of the cells, and the `cap` on the unknowns."""

    designs: list[Design]
    growth: float
    cap: float


AnyLevel = TypeVar("AnyLevel", bound=Level)


def adapt(level: AnyLevel | None, plan: Callable[[AnyLevel], Refinement | None]) -> Iterator[AnyLevel]:
    """Yield a level and then finer ones, for as long as `plan` asks for a step that stays under its cap."""
    while level is not None:
        yield level
        step = plan(level)
        level = level.finer(*step) if step else None


def spread_out(problem: Problem, designs: list[Design], count: int) -> list[Design]:
    """Return some designs that lie far from each other and from the middle: farthest points (Gonzalez, 1985)."""
    low, high = box_of(problem.parameters).T
    places = (as_rows(designs) - low) / (high - low)
    distances = np.linalg.norm(places - places.mean(0), axis=1) + 1e-9  # so that a single design is chosen
    chosen: list[Design] = []
    while len(chosen) < count and distances.any():
        farthest = distances.argmax()
        chosen.append(designs[farthest])
        distances = np.minimum(distances, np.linalg.norm(places - places[farthest], axis=1))
    return chosen


class PairLevel(Level):
    """Two degrees, with a `mesh_estimate` of a `target`. Probes are good to `tolerance`, with some PETSc `options`."""

    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        degree: int,
        target: str | None,
        tolerance: float,
        options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(problem, mesh, degree)
        self.degrees = Degrees(problem, mesh, degree)
        self.size = self.degrees.size
        self.mesh_estimate: Any = None
        self._settings = target, tolerance, options

    def _estimate(self, known: list[Solution]) -> list[DesignError]:
        target, tolerance, options = self._settings
        self.mesh_estimate = MeshEstimate(self.degrees, self.designs, target, tolerance, self.mesh_estimate, options)
        return self.mesh_estimate.errors

    def by_cell(self, designs: list[Design]) -> np.ndarray:
        return self.mesh_estimate.by_cell(designs)

    def _on(self, mesh: fd.MeshGeometry, degree: int) -> PairLevel:
        level = PairLevel(self.problem, mesh, degree, *self._settings)
        level.mesh_estimate = self.mesh_estimate
        return level

    @property
    def wants_a_higher_degree(self) -> bool:
        """It does once the high degree's error is a small share of the gap, as for a smooth solution."""
        return self.mesh_estimate.squared_ratio < 0.03 and self.degree < (
            4 if self.mesh.topological_dimension == 3 else 6
        )

    @property
    def factor(self) -> float:
        return self.mesh_estimate.factor

    @property
    def error_in_l2(self) -> float:
        return self.mesh_estimate.error_in_l2

    @property
    def seconds(self) -> float:
        """How long the quickest probe took."""
        return self.mesh_estimate.seconds


class SolverLevel(Level):
    """The `solver` that `make` gives for the problem there, judged by its own estimates in what a `goal` is for.

    Each step scales stabilisation as for smaller cells, down to where a penalty would cost digits.
    """

    def __init__(
        self, problem: Problem, mesh: fd.MeshGeometry, degree: int, goal: Goal, make: Callable[[Problem], FixedSolver]
    ) -> None:
        super().__init__(problem, mesh, degree)
        self.size = space_of_degree(problem.space, mesh, degree).dim()
        self._goal = goal
        self._make = make
        self.solutions: dict[tuple, Solution] = {}

    @functools.cached_property
    def solver(self) -> FixedSolver:
        if not self.steps:
            return self._make(self.problem)
        return self._make(self.problem.restated(self.mesh, self.degree, max(SHRINK**self.steps, 1e-7)))

    def _probed(self, design: Design) -> Solution:
        """Solve with steps that are only as fine as it takes to see the error of the space."""
        analysis = self.solver.analysis
        analysis.error_of_the_space = math.inf
        try:
            while True:
                (solution,) = in_order(self.solver.study([design]))
                error = relative_error(solution.result, self._goal)
                steps_matter = analysis.error_of_choices > _SHARE_OF_CHOICES * max(error, self._goal.tolerance / 2)
                if not steps_matter or analysis.error_of_the_space <= self._goal.tolerance:
                    return solution
                analysis.error_of_the_space = min(error, analysis.error_of_the_space) / 3
        finally:
            analysis.error_of_the_space = 0.0

    def _estimate(self, known: list[Solution]) -> list[DesignError]:
        self.solutions = {key_of(own.parameters): own for own in known}
        errors = []
        for design in self.designs:
            key = key_of(design)
            try:
                if key not in self.solutions:
                    self.solutions[key] = self._probed(design)
                errors.append(DesignError(design, relative_error(self.solutions[key].result, self._goal)))
            except FAILURES as failure:
                note("The mesh is not adapted to %s, which fails: %s", design, failure)
        return errors

    def by_cell(self, designs: list[Design]) -> np.ndarray:
        # The error of the values spreads from a corner over the part, while that of the gradient stays where it arises.
        # The first follows the second by a factor of h where the solution is smooth, and of about its root at a corner.
        sizes = self.solver.problem.domain().volumes ** (1 / self.mesh.topological_dimension)
        shares = [self.solutions[key_of(design)].errors.by_cell("H10") for design in designs]
        return whole(self.mesh.comm, sizes * np.sum(shares, axis=0))

    def _on(self, mesh: fd.MeshGeometry, degree: int) -> SolverLevel:
        return SolverLevel(self.problem, mesh, degree, self._goal, self._make)

    @property
    def wants_a_higher_degree(self) -> bool:
        """The estimate's degree is two higher, whose kernels must still be quick to compile."""
        return self.degree < (3 if self.mesh.topological_dimension == 3 else 4)
