"""What every solver offers, the checks of its designs, and how an ensemble shares them. All collective."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import firedrake as fd

from ..analyses.transient import analysis_of
from ..core.choices import Journal, note, warn
from ..core.parallel import agreed, anywhere
from ..core.watch import Watch
from ..enrichment.operator import check_derivatives
from ..enrichment.prior import Prior
from ..enrichment.seams import signature
from ..fem.options import Options
from ..fem.states import Goal
from ..prior.live import are_alike
from ..problem.outputs import check_name
from ..problem.parameters import Design, Samples, bounds, checked, current, read_samples
from ..problem.problem import Problem
from .solution import Solution

T = TypeVar("T")

Outcome = tuple[int, Solution | Exception]
"""The position of a design in a study, with its solution or its failure."""


class ToleranceError(RuntimeError):
    """The tolerance was not met within the cap on size.

    Attributes
    ----------
    solution : Solution
        The best solution found.
    estimate : float
        Its estimated relative error, in L2 or in the output.
    """

    def __init__(self, message: str, solution: Solution, estimate: float) -> None:
        super().__init__(message)
        self.solution = solution
        self.estimate = estimate


class Solver(abc.ABC):
    """Solves a `problem` for many parameter values, perhaps with a `prior` and to a `goal`.

    Attributes
    ----------
    journal
        Its choices, and those of the solvers that work for it.
    """

    def __init__(self, problem: Problem, prior: Prior | None, options: Options, goal: Goal | None = None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"A solver needs a Problem, not a {type(problem).__name__}. Use Problem(a == L, ...).")
        if problem.root is problem:
            check_derivatives(problem.residual)
        if goal is not None and goal.output is not None:
            check_name(problem.outputs, goal.output)
        self.problem = problem
        self.trained_prior = prior
        self.options = options
        self.goal = goal
        self.analysis = analysis_of(problem)
        self.journal = Journal()
        self._pinned: Prior | None = None
        self._geometry = Watch([problem.mesh])

    @abc.abstractmethod
    def _set_up(self, prior: Prior | None) -> None:
        """Make all that depends on the prior, which will not change."""

    @abc.abstractmethod
    def _study(self, designs: list[Design], ensemble: fd.Ensemble | None) -> Iterator[Outcome]:
        """Do the work of `study`."""

    def _pin_prior(self) -> None:
        """Set the solver up with the prior as it is now, which its solutions then keep."""
        prior = self.trained_prior
        pinned = None if prior is None else checked_prior(prior).pinned(self.problem.domain())
        self._set_up(pinned)
        self._pinned = pinned
        self._seen = self._geometry.values()

    def _follow_prior(self) -> None:
        pinned = self._pinned
        if pinned and anywhere(self.problem.comm, pinned.is_outdated() or self._geometry.values() is not self._seen):
            note("The prior has changed or the mesh has moved, so the solver is set up again.")
            self._pin_prior()

    def study(self, designs: list[Design], ensemble: fd.Ensemble | None = None) -> Iterator[Outcome]:
        """Yield the outcomes of checked designs as they are finished.

        The members of an `ensemble` each pass designs of their own. A solver that learns shares its snapshots.
        """
        self.journal.run(self._follow_prior)
        return self.journal.steps(self._study(designs, ensemble))

    @abc.abstractmethod
    def _shared(self, designs: list[Design], ensemble: fd.Ensemble) -> list[Solution]:
        """Spread designs over the members of an ensemble, and give each all the solutions."""

    def solve(self, /, **values: float) -> Solution:
        """Solve for one set of parameter values. Collective.

        Parameters
        ----------
        **values
            New values, which the parameters keep afterwards. Those left out keep their present value.

        Returns
        -------
        Solution

        Raises
        ------
        firedrake.ConvergenceError
            If PETSc does not converge.
        ToleranceError
            If an `AdaptiveSolver` reaches its cap on size. It carries the best solution and its estimate.
        """
        with agreed(self.problem.comm):
            given = checked(self.problem.parameters, values)
        designs = _completed_designs(self.problem, self.trained_prior, [given])
        self.problem.parameters.assign(**designs[0])
        return in_order(self.study(designs))[0]

    def solve_many(self, samples: Samples, ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            The designs, as for `studies.sweep`. The parameters are left as they were.
        ensemble
            Spreads the designs over its members. Each must have built the same problem on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        designs = check_samples(self.problem, self.trained_prior, samples, ensemble)
        if ensemble is None:
            return in_order(self.study(designs))
        self.journal.run(self._follow_prior)
        return self.journal.run(self._shared, designs, ensemble)

    def explain(self) -> str:
        """Say which paths the solver has taken so far, and why. Not collective.

        The logger ``firedrake_enrich`` gets the same lines as they arise, at the level INFO.

        Returns
        -------
        str
            One line for each kind of choice, such as why designs were not solved in batches.
        """
        return "\n".join(self.journal.lines()) or "Each design is solved on the problem's own space, with no fall-back."


def checked_prior(prior: Prior) -> Prior:
    """Return `prior` if it is one."""
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a Prior, not a {type(prior).__name__}. Use Prior(model) or Prior.load(path).")
    return prior


def _completed_designs(problem: Problem, prior: Prior | None, samples: Sequence[Design]) -> list[Design]:
    comm = problem.comm
    present = current(problem.parameters)
    designs = [present | sample for sample in samples]
    with agreed(comm):
        # The samples are checked already, but a value that they leave out may have been spoilt.
        spoilt = [name for name, value in present.items() if not math.isfinite(value)]
        for design in designs if spoilt else ():
            checked(problem.parameters, design)
    counts = set(comm.allgather(len(designs)))
    if len(counts) > 1:
        raise ValueError("The ranks were given different numbers of samples. Pass the same ones on each.")
    if comm.size > 1 and anywhere(comm, comm.bcast(designs) != designs):
        raise ValueError("The ranks were given different parameter values. Seed their samples alike.")
    whole_range = bounds(problem.instant.parameters)
    for name, (low, high) in (prior and prior.box or {}).items():
        values = [design[name] for design in designs] if name in present else whole_range.get(name, ())
        if not all(low <= value <= high for value in values):
            warn(
                f"Parameter '{name}' is outside the range [{low:g}, {high:g}] that the prior was trained on. "
                "The solution is valid, but the gain may be small."
            )
    return designs


def check_samples(
    problem: Problem, prior: Prior | None, samples: Samples, ensemble: fd.Ensemble | None
) -> list[Design]:
    """Return the designs of a sweep, the same on all ranks and members."""
    comm = problem.comm
    with agreed(comm if ensemble is None else ensemble.global_comm):
        given = read_samples(problem.parameters, samples)
    if ensemble is not None and anywhere(ensemble.global_comm, comm.size != ensemble.comm.size):
        raise ValueError("Each member needs the same samples, and the same mesh built with comm=ensemble.comm.")
    if ensemble is None:
        return _completed_designs(problem, prior, given)
    with agreed(ensemble.global_comm):
        designs = _completed_designs(problem, prior, given)
    check_same(ensemble, problem, designs)
    return designs


def check_same(ensemble: fd.Ensemble, problem: Problem, more: object = None) -> None:
    """Check that the members' unknowns mean the same, so that they can exchange them."""
    mine = more, problem.mesh.coordinates.dat.data_ro.tobytes(), problem.space.dim()
    if anywhere(ensemble.global_comm, ensemble.ensemble_comm.bcast(mine) != mine):
        raise ValueError("Each member needs the same samples, and the same mesh built with comm=ensemble.comm.")


def check_same_prior(ensemble: fd.Ensemble, problem: Problem, prior: Prior | None) -> None:
    """Check that the members' corrections belong to one prior, so that they can exchange them."""
    own = signature(problem, prior)
    if anywhere(ensemble.global_comm, not are_alike(ensemble.ensemble_comm.bcast(own), own)):
        raise ValueError(
            "The members hold different priors, as they do after each has trained its own, so they cannot exchange "
            "solutions. Take one for all: prior = ensemble.ensemble_comm.bcast(prior)."
        )


def shared_out(ensemble: fd.Ensemble, designs: list[Any], solve: Callable[[list[Any]], list[T]]) -> list[T]:
    """Let each member solve its share, and return all results in order."""
    across = ensemble.ensemble_comm
    members = ensemble.ensemble_size
    with agreed(across):
        mine = solve(designs[across.rank :: members])
    shares = across.allgather(mine)
    return [shares[i % members][i // members] for i in range(len(designs))]


def in_order(outcomes: Iterable[tuple[int, T | Exception]]) -> list[T]:
    """Return a study's results by the positions of their designs, or raise its first failure."""
    results = {}
    for position, outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
        results[position] = outcome
    return [results[position] for position in range(len(results))]
