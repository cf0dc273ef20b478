"""Decides when a solver's work is done in batches, and turns their results into states and estimates."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, cast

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
_LOOSE, _TIGHT = 0.2, 0.03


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
    reference, shared
        The solver of side 1, and the errors that both sides would share.
    held
        That solver's snapshot and outputs, as they were.
    """

    def __init__(self, batching: Batching, instances: list[dict[str, float]], mu: np.ndarray, results: Results) -> None:
        self.instances, self._batch, self._results = instances, cast(Batch, batching.batch), results
        self.reference, self.shared = batching.reference, batching.shared
        self.held = self.reference.seen, self.reference.outputs
        self.rows: tuple[dict[str, np.ndarray], ...] = {}, {}
        self.errors: dict[str, np.ndarray] = {}
        fit, width = np.isfinite(results.estimates), self.reference.problem.space.value_size
        for number, (side, name, linear) in enumerate(batching.linear):
            if side < len(results.values):
                nodes = self._batch.levels[side].jump_nodes
                of_prior = results.of_prior[number] if results.of_prior else 0.0
                jumps = None if nodes is None else (nodes, results.jumps[side].reshape(len(mu), len(nodes), width))
                self.rows[side][name] = linear.many(mu, results.values[side], of_prior, jumps)
                fit &= np.isfinite(self.rows[side][name]).all(1)
        self.estimates, self.squared_sizes = np.where(fit, results.estimates, np.nan), results.squared_sizes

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
    reference, shared
        The solver of the finer states, and the errors that both would share.
    linear
        The side, the name and the terms of each linear output.
    """

    def __init__(self, solver: Any, eager: bool, tolerance: float) -> None:
        self._solver, self._eager, self._tolerance = solver, eager, tolerance
        self._uses, self._next_compression, self._estimates = 0, _USES_THAT_REPAY, list[float]()
        method, options = solver.method, solver.options
        self._possible = not (
            method.weighted or method.rescale or options.nullspace or solver.problem.mesh.comm.size > 1
        )
        self.batch: Batch | None = None

    @property
    def possible(self) -> bool:
        """Whether it is set up, or may yet be. That is the same on every rank."""
        return self._possible or self.batch is not None

    def _set_up(self) -> Batch:
        solver, problem = self._solver, self._solver.problem
        self.reference = reference = solver.reference()
        reference.follow_changes()
        check_suited(problem, reference.problem)
        spaces, strong = [(s.problem, s.trial) for s in (solver, reference)], reference.method.strong
        self.linear = [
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
            batch = Batch(spaces, degree, strong, [linear for *_, linear in self.linear])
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
        if self.batch is None and self._possible:
            problem = self._solver.problem
            small = (
                problem.space.dim() * (1 + 2 / problem.degree) ** problem.mesh.topological_dimension < _QUICK_UNKNOWNS
            )
            if self._uses >= _USES_THAT_REPAY or (self._eager and small):
                self._possible = False
                # The ordinary path explains whatever is wrong with the problem or the prior.
                with contextlib.suppress(Unsuited, ValueError), np.errstate(all="ignore"):
                    self.batch = self._set_up()
        if self.batch is not None and (prior := self.batch.prior) and self._uses >= self._next_compression:
            self._next_compression = 4 * self._uses
            # Well within the solutions' own error if that is cheap, and else well within the tolerance.
            wanted, needed = max(0.01 * np.nanmedian([*self._estimates, 0.0]), 1e-12), 2e-3 * self._tolerance
            for accuracy in sorted({min(wanted, needed or wanted), needed or wanted}):
                if accuracy < prior.accuracy / 10:
                    with contextlib.suppress(ValueError):  # the prior is not finite somewhere in the box
                        prior.compress(accuracy, self._uses)
        return self.batch is not None

    @property
    def is_cheap(self) -> bool:
        """Whether a further instance needs no full pass of the network."""
        return self.batch is not None and (self.batch.prior is None or self.batch.prior.accuracy < np.inf)

    def solve(
        self, instances: list[dict[str, float]], given: State | None = None
    ) -> Iterator[tuple[Found | None, int]]:
        """Solve instances that were expected, or estimate a `given` state.

        Yield for each what was found and its number there. None is left to the ordinary path.
        """
        assert self.batch is not None
        for start in range(0, len(instances), self.batch.count):
            some, found, fit = instances[start : start + self.batch.count], None, [False] * self.batch.count
            mu, tolerance = _table(some), _LOOSE if len(some) > 1 else _TIGHT
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # the prior is not finite for one of them
                found = Found(self, some, mu, self.batch.solve(mu, tolerance, given.values[None] if given else None))
                fit, self._estimates = (
                    np.isfinite(found.estimates).tolist(),
                    [*self._estimates[-31:], found.estimates[0]],
                )
            for number in range(len(some)):
                yield found if fit[number] else None, number

    def lagrangian(self, name: str, state: State, instances: list[dict[str, float]]) -> np.ndarray | None:
        """Return an output less the adjoint times the residual, at the free unknowns of `state`, for each instance."""
        outputs, mu = self._solver.outputs, _table(instances)
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            slopes = np.array(outputs.functionals[name].slopes(state))
            results, products = cast(Batch, self.batch).restated(mu, state.values, slopes)
            if name in (found := Found(self, instances, mu, results)).rows[0]:
                return found.rows[0][name] - products
            return np.array([outputs(name, found.state(0, number)) for number in range(len(mu))]) - products
        return None


def _table(instances: list[dict[str, float]]) -> np.ndarray:
    return np.array([list(instance.values()) for instance in instances])
