"""Decides when a solver's work is done in batches, and turns their results into states and estimates."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..batch.system import Batch, Results, check_suited
from ..batch.terms import Unsuited
from ..discrete.defect import Defect
from ..discrete.pieces import Linear
from ..discrete.sensitivity import directions
from ..discrete.trial import State
from ..geometry.sizes import count_points
from ..problem.parameters import corners, current
from .estimate import SharedErrors

logger = logging.getLogger(__name__)

# Quadrature degrees above 2k, by dimension, for the weak source and for the strong one.
_LADDERS = {1: ((20, 40, 80, 160),) * 2, 2: ((8, 14, 22, 34), (4, 8, 14, 22, 34)), 3: ((6, 10, 14), (4, 6, 10))}
_MOST_POINTS = 400_000
_QUICK_UNKNOWNS = 12_000
_USES_THAT_REPAY = 16
_LOOSE = 0.15
_TIGHT = 0.04
_DEGREES_APART = 2  # between the rules of a solution and of its reference
_SETTLED = 0.2, 0.05  # the shares of the estimate that the two rules may cost


def _terms(batch: Batch, results: Results, side: int, number: int, linear: Linear) -> np.ndarray:
    """Return the ``[instance, term]`` parts of one of a batch's linear outputs."""
    level = batch.levels[side]
    values = results.values[side]
    jumps = None
    if (nodes := level.jump_nodes) is not None:
        jumps = nodes, results.jumps[side].reshape(len(values), len(nodes), level.problem.space.value_size)
    return linear.terms(values, results.of_prior[number] if results.of_prior else 0.0, jumps)


class Found:
    """What a batch has found for some instances. Side 0 is the solver's space, and side 1 its reference's.

    Attributes
    ----------
    rows
        For each side, the ``[instance, row]`` values of the linear outputs.
    estimates, squared_sizes
        One for each instance. An estimate is NaN where the ordinary path has to take over.
    errors
        Room for the outputs' errors.
    reference, shared, ripples
        The solver of side 1, and the errors that both sides would share.
    held
        That solver's snapshot and outputs, as they were.
    """

    def __init__(self, batching: Batching, instances: list[dict[str, float]], mu: np.ndarray, results: Results) -> None:
        self.instances = instances
        self._batch = cast(Batch, batching.batch)
        self._results = results
        self.reference = batching.reference
        self.shared = batching.shared
        self.ripples = batching.ripples
        self.held = self.reference.seen, self.reference.outputs
        self.rows: tuple[dict[str, np.ndarray], ...] = {}, {}
        self.errors: dict[str, np.ndarray] = {}
        fit = np.isfinite(results.estimates)
        for number, (side, name, linear) in enumerate(batching.linear):
            self.rows[side][name] = linear.values(mu, _terms(self._batch, results, side, number, linear))
            fit &= np.isfinite(self.rows[side][name]).all(1)
        self.estimates = np.where(fit, results.estimates, np.nan)
        self.squared_sizes = results.squared_sizes

    def state(self, side: int, number: int) -> State:
        """Return one instance's state."""
        return self._batch.state(self._results, side, number, self.instances[number])

    def rows_of(self, side: int, number: int) -> dict[str, np.ndarray]:
        """Return one instance's linear outputs."""
        return {name: rows[number] for name, rows in self.rows[side].items()}


class Batching:
    """The batched path of one solver, for the data as they are now. It does nothing on more than one rank.

    Setting it up has to repay: `eager` does that at the first use if the problem is small, and otherwise it waits
    for more. `tolerance` is the error below which no accuracy is needed.

    Attributes
    ----------
    reference, shared, ripples
        The solver of the finer states, and the errors that both would share.
    linear
        The side, the name and the terms of each linear output.
    """

    def __init__(self, solver: Any, eager: bool, tolerance: float) -> None:
        self._solver = solver
        self._eager = eager
        self._tolerance = tolerance
        self._uses = 0
        self._next_compression = _USES_THAT_REPAY
        self._estimates = list[float]()
        method = solver.method
        options = solver.options
        self._possible = not (
            method.weighted or method.rescale or options.nullspace or solver.problem.mesh.comm.size > 1
        )
        self.batch: Batch | None = None
        self.outputs = solver.outputs

    @property
    def possible(self) -> bool:
        """Whether it is set up, or may yet be. That is the same on every rank."""
        return self._possible or self.batch is not None

    def _set_up(self) -> Batch:
        solver = self._solver
        problem = self._solver.problem
        self.reference = reference = solver.reference()
        reference.follow_changes()
        check_suited(problem, reference.problem)
        spaces = [(s.problem, s.trial) for s in (solver, reference)]
        strong = reference.method.strong
        self.linear = [
            (side, name, functional.linear)
            for side, s in enumerate((solver, reference))
            for name, functional in (s.outputs.functionals if s.outputs else {}).items()
            if functional.linear is not None
        ]
        instances = [current(problem.parameters), *corners(problem.parameters, 4)]
        probes = _table(instances)
        outputs = [linear for *_, linear in self.linear]
        ladder = _LADDERS[problem.mesh.topological_dimension][strong or solver.trial.prior is None]
        last = None
        for degree in (2 * problem.degree + extra for extra in ladder):
            if count_points(problem.mesh, degree) > _MOST_POINTS:
                break
            if last is None:
                self._defect = defect = Defect(problem, solver.trial, problem.residual, degree)
                if any(defect.has(instance, "jump") for instance in instances):
                    raise Unsuited("a conditional cuts cells")
                if any(defect.has(instance, "layer", "pole") for instance in instances):
                    continue
            batch = Batch(spaces, (degree - _DEGREES_APART, degree), strong, outputs, last and last[0])
            results = batch.solve(probes, _TIGHT)
            if last is not None:
                allowed = np.maximum(results.estimates, 0.1 * self._tolerance)
                changes = batch.distances(probes, results, last[1])
                if not any((change > share * allowed + 1e-13).any() for change, share in zip(changes, _SETTLED)):
                    self.shared = SharedErrors(problem, solver.method, last[0].degree)
                    self.ripples = solver.ripples()
                    self._estimates = results.estimates.tolist()
                    self._may_cut = self._defect.moves("jump")
                    return last[0]
            last = batch, results
        raise Unsuited("no affordable quadrature settles")

    def expect(self, count: int) -> bool:
        """Prepare for so many further instances, and say whether they can be batched."""
        self._uses += count
        if self.batch is None and self._possible:
            problem = self._solver.problem
            small = (
                problem.space.dim() * (1 + 2 / problem.degree) ** problem.mesh.topological_dimension < _QUICK_UNKNOWNS
            )
            if self._uses >= _USES_THAT_REPAY or (self._eager and small):
                self._possible = False
                # The ordinary path explains whatever is wrong with the problem or the prior.
                try:
                    with np.errstate(all="ignore"):
                        self.batch = self._set_up()
                except (Unsuited, ValueError) as cause:
                    logger.info("Designs are solved one by one, and not in batches: %s", cause)
        if self.batch is not None and (prior := self.batch.prior) and self._uses >= self._next_compression:
            self._next_compression = 4 * self._uses
            # Well within the solutions' own error if that is cheap, and else well within the tolerance.
            wanted = max(0.01 * np.nanmedian([*self._estimates, 0.0]), 1e-12)
            needed = 2e-3 * self._tolerance
            for accuracy in sorted({min(wanted, needed or wanted), needed or wanted}):
                if accuracy < prior.accuracy / 10:
                    with contextlib.suppress(ValueError):  # the prior is not finite somewhere in the box
                        prior.compress(accuracy, self._uses)
        return self.batch is not None

    def solve(
        self, instances: list[dict[str, float]], given: State | None = None
    ) -> Iterator[tuple[Found | None, int]]:
        """Solve instances that were expected, or estimate a `given` state.

        Yield for each what was found and its number there. None is left to the ordinary path.
        """
        assert self.batch is not None
        for start in range(0, len(instances), self.batch.count):
            some = instances[start : start + self.batch.count]
            found = None
            fit = [False] * self.batch.count
            mu = _table(some)
            tolerance = _LOOSE if len(some) > 1 else _TIGHT
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # the prior is not finite for one of them
                found = Found(self, some, mu, self.batch.solve(mu, tolerance, given.values[None] if given else None))
                fit = np.isfinite(found.estimates).tolist()
                self._estimates = [*self._estimates[-31:], found.estimates[0]]
            for number in range(len(some)):
                is_cut = self._may_cut and self._defect.has(some[number], "jump")
                yield found if fit[number] and not is_cut else None, number

    def slopes(self, name: str, state: State) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output, for a state that a batch has found."""
        batch = cast(Batch, self.batch)
        mu = state.mu
        results = batch.changes(mu, state.values)
        for number, (side, own, linear) in enumerate(self.linear):
            if (side, own) == (0, name):
                terms = _terms(batch, results, side, number, linear)
                return linear.derivatives(mu, terms[:1], terms[1:])
        along = directions(self._solver.problem)
        changes = [replace(batch.state(results, 0, 1 + j, one), coefficient=0.0) for j, one in enumerate(along)]
        return self.outputs.functionals[name].derivatives(state, changes)


def _table(instances: list[dict[str, float]]) -> np.ndarray:
    return np.array([list(instance.values()) for instance in instances])
