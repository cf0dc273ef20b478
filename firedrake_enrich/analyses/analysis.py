"""All that differs between kinds of problem.

Every problem is one residual R(u, w; μ, t) = 0, with K = ∂R/∂u and M = ∂R/∂w. A steady one has w = 0, and one in time
has w = u′. Models, estimates and solvers ask an `Analysis` for whatever depends on that.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..enrichment.trial import Method, State
from ..estimates.hierarchical import Comparison
from ..fem.model import Model
from ..fem.options import Options
from ..fem.results import Result
from ..fem.states import Goal, Label, States, relative_to_peak
from ..prior.graph import Node
from ..problem.inputs import normalised_parameters
from ..problem.parameters import Design
from ..problem.problem import Problem
from ..reduced.memory import Memory
from ..reduced.model import ReducedModel


class Analysis(abc.ABC):
    """One kind of problem. With a `goal` it chooses what it can, such as steps, to meet that. All collective.

    Attributes
    ----------
    readings
        The labels at which a tolerance holds and a sweep reports, by the suffix of their columns.
    has_energy_norm
        Whether a solve is a projection in one, which a `MeshEstimate` needs.
    rough_steps
        The ``steps`` of a solve that only measures a gain.
    resolution
        The factor on the number of steps that it takes by default.
    shortfall
        Why the last solve misses the goal on any space, if it does.
    error_of_the_space
        A relative error that the next solve has in any case. It takes the place of a smaller tolerance.
    error_of_choices
        The relative error that the last solve has from what was chosen for the goal.
    """

    readings: ClassVar[dict[str, Label]] = {"": None}
    has_energy_norm = False
    rough_steps: int | None = None
    resolution = 1
    shortfall = ""
    error_of_the_space = 0.0
    error_of_choices = 0.0

    def __init__(self, goal: Goal | None = None) -> None:
        self.goal = goal

    @abc.abstractmethod
    def check(self, problem: Problem, method: Method, options: Options) -> None:
        """Raise if a method or some options do not suit this kind."""

    def signature(self, problem: Problem, options: Options) -> tuple:
        """Return the options that change a sweep's results, as plain numbers."""
        return ()

    def quadrature_degree(self, problem: Problem) -> int | None:
        """Return the degree to use, or None for trial solves to choose one."""
        return None

    def prepare(self, model: Model) -> None:  # noqa: B027
        """Compile what every solve will need."""

    @abc.abstractmethod
    def on_mesh(self, model: Model, labels: Any) -> States:
        """Solve at the present parameter values, by PETSc or Irksome."""

    def in_batches(self, model: Model, designs: list[Design]) -> Iterable[Result | None]:
        """Solve and estimate designs together. None is left to `on_mesh`."""
        return [None] * len(designs)

    @abc.abstractmethod
    def on_basis(self, model: Model, goal: Goal, memory: Memory | None) -> ReducedModel:
        """Return the reduced model, whose solves are dense."""

    def obstacle_to_learning(self, problem: Problem, options: Options) -> str | None:
        """Return what rules a reduced model out, if anything does."""
        return None

    @abc.abstractmethod
    def rough_solution(self, model: Model, values: np.ndarray) -> State:
        """Return a state that is good enough for its scales, near some values of ``problem.instant``'s parameters."""

    @abc.abstractmethod
    def rough_solver(self, model: Model, tolerance: float) -> Callable[[Any, np.ndarray], Result]:
        """Return what solves the present design to a tolerance, given its labels and a guess of its last state."""

    @abc.abstractmethod
    def output(self, result: Result, name: str, label: Label) -> np.ndarray:
        """Return an output's rows."""

    @abc.abstractmethod
    def gradient(self, result: Result, name: str, label: Label) -> np.ndarray:
        """Return their ``[parameter, row]`` derivatives, at the present parameter values."""

    def reference_options(self, options: Options) -> Options:
        """Return those of a model that estimates compare with."""
        return replace(options, solver_parameters={}, options_prefix=None)

    @abc.abstractmethod
    def refined(self, result: Result, reference: Any) -> Comparison:
        """Compare a result with a better one, which a `reference` model solves for at the present parameter values."""

    def examples(self, solved: Sequence[States], count: int, seed: int = 0) -> list[tuple[Design, np.ndarray]]:
        """Return up to about `count` rows for a network to learn from, each with the parameters of an instant."""
        return [(states.mu, states.rows[0]) for states in solved[-count:]]

    def network_inputs(self, model: Model) -> list[Node]:
        """Return those of that network, which lie in [-1, 1]."""
        return normalised_parameters(model.problem.domain())

    def times(self, result: Result) -> np.ndarray:
        """Return the times that a solution reports."""
        raise ValueError(
            "This solution is steady, so it has no times. Write Dt(u) in the equation, and give Problem time=."
        )


def relative_error(solution: Result, goal: Goal) -> float:
    """Return a result's estimated relative error in what a goal is for, at the worst of its readings. Collective."""
    if (name := goal.output) is None:
        return solution.errors.total()
    labels = solution.model.analysis.readings.values()
    errors = [math.hypot(*solution.errors.of_output(name, label)) for label in labels]
    sizes = [math.hypot(*solution.rows(name, label)) for label in labels]
    if math.inf in errors:  # only a pole has an infinite error, and an output that is zero gets a large one
        return math.inf
    return min(max(relative_to_peak(error, size, max(sizes)) for error, size in zip(errors, sizes)), 1e300)
