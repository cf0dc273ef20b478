"""The solver on one fixed space, which solves each design as it comes. All collective."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd

from ..analyses.analysis import Analysis
from ..core.arguments import HIGHEST_DEGREE, HIGHEST_QUADRATURE_DEGREE, check_count
from ..core.choices import note, warn
from ..core.numerics import slices
from ..core.parallel import FAILURES, anywhere
from ..enrichment.prior import Prior
from ..enrichment.seams import find_seam, signature
from ..enrichment.trial import Method, Trial
from ..estimates.hierarchical import Comparison, Hierarchical, reference_of
from ..fem.model import Model
from ..fem.options import Options
from ..fem.results import Result
from ..mesh.fields import fields_of, is_real
from ..prior.live import are_alike
from ..problem.parameters import Design, assigned
from ..problem.problem import Problem
from ..problem.time_span import has_lag
from ..reduced.memory import nested_prior
from .solution import Solution
from .solver import Outcome, Solver, check_same_prior, in_order, shared_out

_VALUES_PER_PASS = 2**21  # of the network, for designs that are evaluated together
_JUMPS = "The prior jumps near x = {}, which no correction can mend. It may have been made for another part."


def suited_method(problem: Problem, method: Method) -> Method:
    """Return a method itself if its prior suits a problem's mesh, and else the nearest one that is right there."""
    prior = method.prior
    comm = problem.comm
    if prior is None:
        return method
    Trial.of(problem, method)  # which explains a prior of another shape
    if comm.size > 1:
        own = signature(problem, prior)
        if anywhere(comm, not are_alike(comm.bcast(own), own)):
            raise ValueError("The ranks hold different priors. Load one file on all, or seed their networks alike.")
    for field in (field for field in fields_of(problem.space) if is_real(field.space)):
        component = field.components.start
        values = signature(problem, prior)
        uniform = values.copy()
        if values.size:
            uniform[..., component] = values[:, :1, component]
        if not are_alike(values, uniform):
            raise ValueError(f"The prior's component {component} is a real number, but varies in space. Let it be 0.")
    if has_lag(problem.residual):  # integrating by parts would drop the lag
        method = replace(method, strong=False)
    if (nested := nested_prior(problem, prior)) is not prior:
        return replace(method, prior=nested)
    if place := find_seam(problem, prior, order=0):
        warn(f"{_JUMPS.format(place)} Plain finite elements take over. Train a prior on this part.")
        return Method(quadrature_degree=method.quadrature_degree)
    if method.strong and (place := find_seam(problem, prior, order=1)):
        note("The prior has a kink near x = %s, which the strong source would lose. The weak one is taken.", place)
        return replace(method, strong=False)
    return method


class FixedSolver(Solver):
    """One full-order `model`. `compare` says what its estimates compare with.

    One that works for another solver shares that one's `analysis`, and takes its word for the prior. With a `tolerance`
    it solves in batches where it can, and compiles nothing that it does not need.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        options: Options,
        compare: Callable[[Result], Comparison],
        analysis: Analysis | None = None,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(problem, method.prior, options)
        check_count("quadrature_degree", method.quadrature_degree, most=HIGHEST_QUADRATURE_DEGREE)
        check_count("interpolation_degree", method.interpolation_degree, most=HIGHEST_DEGREE)
        method.check(problem)
        self.analysis = analysis or self.analysis
        self.analysis.check(problem, method, options)
        self._method = method
        self._compare = compare
        self._tolerance = tolerance
        self.journal.run(self._pin_prior)

    def _set_up(self, prior: Prior | None) -> None:
        method = replace(self._method, prior=prior)
        if self.analysis.goal is None:
            method = suited_method(self.problem.instant, method)
        self.model = model = Model(self.problem, method, self.options, self.analysis, self._tolerance)
        if not self._tolerance:
            self.analysis.prepare(model)
        _ = model.outputs

    @property
    def quadrature_degree(self) -> int:
        """The quadrature degree in use."""
        return self.model.quadrature_degree

    def pack(self, solution: Solution) -> Any:
        """Return what another member of an ensemble needs to `unpack` a solution."""
        return solution.result.states

    def unpack(self, states: Any) -> Solution:
        """Return the solution that some states are."""
        result = Result(self.model, states)
        result.errors = Hierarchical(result, self._compare)
        return Solution(result)

    def _outcome(self, design: Design) -> Solution | Exception:
        try:
            with assigned(self.problem.parameters, design):
                return self.unpack(self.model.solve())
        except FAILURES as failure:
            return failure

    def _study(self, designs: list[Design], ensemble: fd.Ensemble | None) -> Iterator[Outcome]:
        model = self.model
        model.follow_changes()
        if self._tolerance:
            for position, result in enumerate(self.analysis.in_batches(model, designs)):
                yield position, Solution(result) if result else self._outcome(designs[position])
            return
        samplers = model.samplers if len(designs) > 1 else []
        size = max(self.problem.comm.allgather(sum(sampler.size for sampler in samplers)))
        mu = self.problem.parameters
        try:
            for some in slices(len(designs), _VALUES_PER_PASS // max(size, 1)):
                with contextlib.suppress(*FAILURES):  # the design at fault meets it again
                    for sampler in samplers:
                        sampler.look_ahead([{mu[name]: value for name, value in own.items()} for own in designs[some]])
                yield from enumerate(map(self._outcome, designs[some]), some.start)
        finally:
            for sampler in samplers:
                sampler.look_ahead([])

    def _shared(self, designs: list[Design], ensemble: fd.Ensemble) -> list[Solution]:
        check_same_prior(ensemble, self.problem.instant, self.model.method.prior)

        def share(mine: list[Design]) -> list:
            outcomes = list(self._study(mine, ensemble))  # to the end, since the others may wait for snapshots
            return list(map(self.pack, in_order(outcomes)))

        return list(map(self.unpack, shared_out(ensemble, designs, share)))


def by_a_higher_degree(result: Result) -> Comparison:
    """Compare a result with that of degree k + 2."""
    return result.model.analysis.refined(result, reference_of(result.model))
