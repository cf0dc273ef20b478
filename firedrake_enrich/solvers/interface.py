"""What every solver offers, whichever path its designs take: the ordinary, the batched or the learned one."""

import abc
import functools
from collections.abc import Iterator

import firedrake as fd

from ..bridge.prior import Prior
from ..problem.parameters import Instance, assigned
from ..problem.problem import Problem
from ..problem.samples import Samples
from ..solutions.solution import Solution
from ..support.choices import Journal
from ..support.parallel import FAILURES
from .sweeps import check_samples, check_values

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


class AnySolver(abc.ABC):
    """Solves a `problem` for many parameter values. All methods are collective."""

    problem: Problem
    stepping: tuple = ()  # the steps and the tableau of a problem in time, as they print in every run

    @functools.cached_property
    def journal(self) -> Journal:
        """Its choices, and those of the solvers that work for it."""
        return Journal()

    @property
    @abc.abstractmethod
    def trained_prior(self) -> Prior | None:
        """The prior whose box the designs should lie in."""

    @abc.abstractmethod
    def solve_present(self) -> Solution:
        """Solve at the values that the parameters have now."""

    @abc.abstractmethod
    def _solve_all(self, instances: list[Instance], ensemble: fd.Ensemble | None) -> list[Solution]:
        """Solve checked designs, or raise the first failure. All members of an `ensemble` get all."""

    def study(self, instances: list[Instance], ensemble: fd.Ensemble | None = None) -> Iterator[Outcome]:
        """Yield the outcomes of checked designs as they are finished.

        The members of an `ensemble` each pass designs of their own. A solver that learns shares its lessons.
        """
        for position, instance in enumerate(instances):
            yield position, self._outcome(instance)

    def _outcome(self, instance: Instance) -> Solution | Exception:
        try:
            with assigned(self.problem.parameters, instance):
                return self.solve_present()
        except FAILURES as failure:
            return failure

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
        self.problem.parameters.assign(**check_values(self.problem, self.trained_prior, values))
        return self.solve_present()

    def solve_many(self, samples: Samples, ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            The designs, as for `studies.sweep`. The parameters are left as they were.
        ensemble
            Spreads the instances over its members. Each must have built the same problem on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        instances = check_samples(self.problem, self.trained_prior, samples, ensemble)
        return self.journal.run(self._solve_all, instances, ensemble)

    def explain(self) -> str:
        """Say which paths the solver has taken so far, and why. Not collective.

        The logger ``firedrake_enrich`` gets the same lines as they arise, at the level INFO.

        Returns
        -------
        str
            One line for each kind of choice, such as why designs were not solved in batches.
        """
        return "\n".join(self.journal.lines()) or "Each design is solved on the problem's own space, with no fall-back."
