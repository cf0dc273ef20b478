"""Decides when a solver's work is done in batches, and turns their results into states and estimates."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ..batch.system import Batch, Results, check_suited
from ..batch.terms import Unsuited
from ..discrete.trial import State
from ..geometry.sizes import count_points
from ..problem.parameters import corners, current
from .estimate import SharedErrors

# Quadrature degrees above 2k, by dimension, for the weak source and for the strong one.
_LADDERS = {1: ((20, 40, 80, 160),) * 2, 2: ((8, 14, 22, 34), (4, 8, 14, 22, 34)), 3: ((6, 10, 14), (4, 6, 10))}
_MOST_POINTS = 400_000
_QUICK_UNKNOWNS, _USES_THAT_REPAY = 12_000, 16
_LOOSE, _TIGHT = 0.2, 0.01


class Found(NamedTuple):
    """One instance's states, in the solver's space and in its reference's, and what is known of them."""

    states: tuple[State, State]
    outputs: tuple[dict[str, np.ndarray], dict[str, np.ndarray]]
    estimate: float
    squared_size: float


class Batching:
    """The batched path of one solver, for the data as they are now. It does nothing on more than one rank.

    Setting it up has to repay: `eager` does that at the first use if the problem is small, and otherwise it waits
    for more. `tolerance` is the error below which no accuracy is needed.

    Attributes
    ----------
    reference, shared
        The solver of the finer states, and the errors that both would share.
    """

    def __init__(self, solver: Any, eager: bool, tolerance: float) -> None:
        self._solver, self._eager, self._tolerance = solver, eager, tolerance
        self._uses, self._next_compression, self._estimates = 0, _USES_THAT_REPAY, list[float]()
        method, options = solver.method, solver.options
        self._possible = not (
            method.weighted or method.rescale or options.nullspace or solver.problem.mesh.comm.size > 1
        )
        self._batch: Batch | None = None

    @property
    def possible(self) -> bool:
        """Whether it is set up, or may yet be. That is the same on every rank."""
        return self._possible or self._batch is not None

    def _set_up(self) -> Batch:
        solver, problem = self._solver, self._solver.problem
        self.reference = reference = solver.reference()
        reference.follow_changes()
        check_suited(problem, reference.problem)
        spaces, strong = [(s.problem, s.trial) for s in (solver, reference)], reference.method.strong
        self._linear = [
            (side, name, functional.linear)
            for side, s in enumerate((solver, reference))
            for name, functional in (s.outputs.functionals if s.outputs else {}).items()
            if functional.linear is not None
        ]
        probes = np.array([list(i.values()) for i in [current(problem.parameters), *corners(problem.parameters, 4)]])
        ladder, last = _LADDERS[problem.mesh.topological_dimension][strong or solver.trial.prior is None], None
        for degree in (2 * problem.degree + extra for extra in ladder):
            if count_points(problem.mesh, degree) > _MOST_POINTS:
                break
            batch = Batch(spaces, degree, strong, [linear for *_, linear in self._linear])
            results = batch.solve(probes, _TIGHT)
            if last is not None:
                change = batch.distance(probes, results, last[1])
                if not (change > 0.05 * np.maximum(results.estimates, 0.1 * self._tolerance) + 1e-13).any():
                    self.shared = SharedErrors(problem, solver.method, last[0].degree, solver.seen)
                    self._estimates = results.estimates.tolist()
                    return last[0]
            last = batch, results
        raise Unsuited("no affordable quadrature settles")

    def expect(self, count: int) -> bool:
        """Prepare for so many further instances, and say whether they can be batched."""
        self._uses += count
        if self._batch is None and self._possible:
            problem = self._solver.problem
            small = (
                problem.space.dim() * (1 + 2 / problem.degree) ** problem.mesh.topological_dimension < _QUICK_UNKNOWNS
            )
            if self._uses >= _USES_THAT_REPAY or (self._eager and small):
                self._possible = False
                # The ordinary path explains whatever is wrong with the problem or the prior.
                with contextlib.suppress(Unsuited, ValueError), np.errstate(all="ignore"):
                    self._batch = self._set_up()
        if self._batch is not None and self._uses >= self._next_compression:
            self._next_compression = 4 * self._uses
            # Well within the solutions' own error if that is cheap, and else well within the tolerance.
            wanted, needed = max(0.01 * np.nanmedian([*self._estimates, 0.0]), 1e-12), 2e-3 * self._tolerance
            for accuracy in sorted({min(wanted, needed or wanted), needed or wanted}):
                if accuracy < self._batch.accuracy / 10:
                    with contextlib.suppress(ValueError):  # the prior is not finite somewhere in the box
                        self._batch.compress(accuracy, self._uses)
        return self._batch is not None

    def solve(self, instances: list[dict[str, float]], given: State | None = None) -> list[Found | None]:
        """Solve instances that were expected, or estimate a `given` state. None is left to the ordinary path."""
        assert self._batch is not None
        found: list[Found | None] = []
        for start in range(0, len(instances), self._batch.count):
            some = instances[start : start + self._batch.count]
            mu = np.array([list(instance.values()) for instance in some])
            try:
                with np.errstate(all="ignore"):
                    results = self._batch.solve(
                        mu, _LOOSE if len(some) > 1 else _TIGHT, given.values[None] if given else None
                    )
                    found += self._unpacked(some, mu, results)
            except ValueError:  # the prior is not finite for one of them
                found += [None] * len(some)
        self._estimates = self._estimates[-31:] + [item.estimate for item in found[:1] if item]
        return found

    def _unpacked(self, instances: list[dict[str, float]], mu: np.ndarray, results: Results) -> list[Found | None]:
        assert self._batch is not None
        nodes, width = [level.jump_nodes for level in self._batch.levels], self._solver.problem.space.value_size
        outputs, fit = [], np.isfinite(results.estimates)
        for number, (side, name, linear) in enumerate(self._linear):
            of_prior = results.of_prior[number] if results.of_prior else 0.0
            jumps = None if nodes[side] is None else (nodes[side], results.jumps[side].reshape(len(mu), -1, width))
            outputs.append((side, name, rows := linear.many(mu, results.values[side], of_prior, jumps)))
            fit &= np.isfinite(rows).all(1)
        found: list[Found | None] = []
        numbers = results.estimates.tolist(), results.squared_sizes.tolist()
        for i, (states, estimate, size) in enumerate(zip(self._batch.states(instances, results), *numbers)):
            known: tuple[dict, dict] = {}, {}
            for side, name, rows in outputs:
                known[side][name] = rows[i]
            found.append(Found(states, known, estimate, size) if fit[i] else None)
        return found
