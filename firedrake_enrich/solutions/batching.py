"""Decides when a scheme's work is done in batches, and turns their results into states and estimates."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..batch.prior_parts import PriorParts
from ..batch.system import Batch, Results, check_suited
from ..batch.terms import Unsuited
from ..discrete.defect import Defect
from ..discrete.sensitivity import directions
from ..discrete.trial import State
from ..outputs.collection import Outputs
from ..outputs.sums import LinearTerms
from ..problem.parameters import Instance, as_rows, box_vertices, current
from ..quadrature.degrees import FOR_STRONG_BATCHES, FOR_WEAK_BATCHES, STEP, lowest_confirmed
from ..support.choices import note
from ..support.numerics import slices
from .approximation import Approximation
from .reference import SharedErrors, reference_of
from .ripples import Ripples, ripples_of
from .scheme import Scheme

_QUICK_UNKNOWNS = 12_000  # of the reference: on so few, a batch is set up sooner than a kernel is compiled
_USES_THAT_REPAY = 16
_VERTICES_OF_THE_BOX = 4
# The relative accuracy of an estimate: in a sweep, and for a single design.
_LOOSE = 0.15
_TIGHT = 0.04
# The shares of an estimate that the rules of the solution and of the reference may cost.
_SETTLED = 0.2, 0.05
_NEGLIGIBLE_ESTIMATE = 0.1  # of the tolerance
_ROUNDING = 1e-13
# A basis of the prior is to be well within the solutions' own error if that is cheap, and else within the tolerance.
_BASIS_SHARE_OF_ERROR = 0.01
_BASIS_SHARE_OF_TOLERANCE = 2e-3
_BEST_BASIS = 1e-12
_WORTH_A_NEW_BASIS = 10  # times as accurate
_COMPRESSION_GROWTH = 4  # of the uses, so that all attempts cost a few times the last
_ESTIMATES_KEPT = 32


class _Linear(NamedTuple):
    """The `terms` of a linear output. `side` 0 is the scheme's space, and side 1 its reference's."""

    side: int
    name: str
    terms: LinearTerms


class _Attempt(NamedTuple):
    batch: Batch
    results: Results


@dataclass(frozen=True)
class Prepared:
    """A `batch` with its `linear` outputs, the `reference` that it solves too, and the errors that both would share."""

    batch: Batch
    linear: list[_Linear]
    reference: Scheme
    shared: SharedErrors
    ripples: Ripples | None

    def terms(self, results: Results, number: int) -> np.ndarray:
        """Return the ``[instance, term]`` parts of one of the linear outputs."""
        side, _, terms = self.linear[number]
        of_prior = results.of_prior[number] if results.of_prior else 0.0
        return terms.terms(results.values[side], of_prior, self.batch.levels[side].as_jump(results.jumps[side]))


class Found:
    """What a batch has found for some instances.

    Attributes
    ----------
    rows
        For each side, the ``[instance, row]`` values of the linear outputs.
    estimates, squared_sizes
        One for each instance. An estimate is NaN where the ordinary path has to take over.
    errors
        Room for the outputs' errors.
    stamp, outputs
        Those of the reference, as they were.
    """

    def __init__(self, prepared: Prepared, instances: list[Instance], mu: np.ndarray, results: Results) -> None:
        self.prepared = prepared
        self.instances = instances
        self.results = results
        self.stamp = prepared.reference.seen
        self.outputs = cast(Outputs, prepared.reference.outputs)
        self.rows: tuple[dict[str, np.ndarray], ...] = {}, {}
        self.errors: dict[str, np.ndarray] = {}
        is_finite = np.isfinite(results.estimates)
        for number, (side, name, terms) in enumerate(prepared.linear):
            rows = terms.values(mu, prepared.terms(results, number))
            is_finite &= np.isfinite(rows).all(1)
            self.rows[side][name] = rows
        self.estimates = np.where(is_finite, results.estimates, np.nan)
        self.squared_sizes = results.squared_sizes


class InBatch(NamedTuple):
    """The instance with some `number` among those `found`."""

    found: Found
    number: int

    def state(self, side: int) -> State:
        """Return its state in one of the two spaces."""
        found, number = self
        return found.prepared.batch.state(found.results, side, number, found.instances[number])

    def rows(self, side: int) -> dict[str, np.ndarray]:
        """Return its linear outputs there."""
        return {name: rows[self.number] for name, rows in self.found.rows[side].items()}

    def finer(self) -> Approximation:
        """Return the reference's solution."""
        finer = Approximation(self.found.prepared.reference, self.state(1))
        finer.stamp = self.found.stamp
        finer.outputs = self.found.outputs
        finer.known_rows = self.rows(1)
        return finer


def _check_method(scheme: Scheme) -> None:
    if scheme.method.weighted:
        raise Unsuited("the multiplicative method has the prior in its matrix")
    if scheme.method.rescale:
        raise Unsuited("rescale=True takes two solves")
    if scheme.options.nullspace is not None:
        raise Unsuited("the problem has a null space")
    if scheme.problem.mesh.comm.size > 1:
        raise Unsuited("the mesh is distributed")


class Batching:
    """The batched path of one scheme, for the data as they are now.

    Setting it up has to repay. For a new scheme that is done at the first use if the problem is small, and otherwise
    it waits for more.

    Attributes
    ----------
    is_possible
        Whether it is set up, or may yet be. That is the same on every rank.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._generation = scheme.generation
        self._tolerance = scheme.estimates_down_to
        self._uses = 0
        self._next_compression = _USES_THAT_REPAY
        self._estimates: deque[float] = deque(maxlen=_ESTIMATES_KEPT)
        self._prepared: Prepared | None = None
        self._moving_jumps: Defect | None = None
        self._outputs = cast(Outputs, scheme.outputs)
        self.is_possible = True

    @property
    def is_current(self) -> bool:
        """Whether the scheme has seen no change of the data since."""
        return self._generation == self._scheme.generation

    def _degrees(self, strong: bool, instances: list[Instance]) -> list[int]:
        """Return the affordable quadrature degrees, from the first one that follows all layers and peaks."""
        scheme = self._scheme
        problem = scheme.problem
        ladder = FOR_STRONG_BATCHES if strong or scheme.trial.prior is None else FOR_WEAK_BATCHES
        degrees = [
            degree for degree in ladder.rungs(problem.mesh, problem.degree) if ladder.affords(problem.mesh, degree)
        ]
        for position, degree in enumerate(degrees):
            defect = Defect(problem, scheme.trial, problem.residual, degree)
            if any(defect.has(instance, "jump") for instance in instances):
                raise Unsuited("a conditional cuts cells")
            if not any(defect.has(instance, "layer", "pole") for instance in instances):
                self._moving_jumps = defect if defect.moves("jump") else None
                return degrees[position:]
        return []

    def _set_up(self) -> Prepared:
        scheme = self._scheme
        problem = scheme.problem
        reference = reference_of(scheme)
        reference.follow_changes()
        check_suited(problem, reference.problem)
        linear = []
        for side, own in enumerate((scheme, reference)):
            functionals = own.outputs.functionals if own.outputs else {}
            linear += [_Linear(side, name, one.linear) for name, one in functionals.items() if one.linear is not None]
        spaces = [(problem, scheme.trial), (reference.problem, reference.trial)]
        strong = reference.method.strong
        instances = [current(problem.parameters), *box_vertices(problem.parameters, _VERTICES_OF_THE_BOX)]
        probes = as_rows(instances)

        def attempts() -> Iterator[_Attempt]:
            batch = None
            for degree in self._degrees(strong, instances):
                batch = Batch(spaces, (degree - STEP, degree), strong, [own.terms for own in linear], batch)
                results = batch.solve(probes, _TIGHT)
                self._estimates = deque(results.estimates.tolist(), _ESTIMATES_KEPT)
                yield _Attempt(batch, results)

        def confirms(high: _Attempt, low: _Attempt) -> bool:
            allowed = np.maximum(high.results.estimates, _NEGLIGIBLE_ESTIMATE * self._tolerance)
            changes = high.batch.distances(probes, high.results, low.results)
            exceeds = (change > share * allowed + _ROUNDING for change, share in zip(changes, _SETTLED))
            return not any(own.any() for own in exceeds)

        found, is_confirmed = lowest_confirmed(attempts(), confirms)
        if found is None or not is_confirmed:
            raise Unsuited("no affordable quadrature settles")
        batch = found.batch
        note("Batches are used on %d unknowns, with quadrature of degree %d.", problem.space.dim(), batch.degree)
        shared = SharedErrors(problem, scheme.method, batch.degree)
        return Prepared(batch, linear, reference, shared, ripples_of(scheme))

    def _repays(self) -> bool:
        problem = self._scheme.problem
        finer = problem.space.dim() * (1 + 2 / problem.degree) ** problem.mesh.topological_dimension
        return self._uses >= _USES_THAT_REPAY or (self._generation == 1 and finer < _QUICK_UNKNOWNS)

    def _try_to_set_up(self) -> None:
        try:
            _check_method(self._scheme)
            if not self._repays():
                note(
                    "Batches wait for %d designs with the same data, since fewer would not repay them.",
                    _USES_THAT_REPAY,
                )
                return
            self.is_possible = False  # unless the set-up comes to its end
            with np.errstate(all="ignore"):
                self._prepared = self._set_up()
            self.is_possible = True
        except (Unsuited, ValueError) as cause:  # the ordinary path explains what is wrong with a problem or a prior
            self.is_possible = False
            note(f"Designs are solved one by one, and not in batches: {cause}")

    def _compress(self, prior: PriorParts) -> None:
        self._next_compression = _COMPRESSION_GROWTH * self._uses
        wanted = max(_BASIS_SHARE_OF_ERROR * np.nanmedian([*self._estimates, 0.0]), _BEST_BASIS)
        needed = _BASIS_SHARE_OF_TOLERANCE * self._tolerance or wanted
        for accuracy in sorted({min(wanted, needed), needed}):
            if accuracy < prior.accuracy / _WORTH_A_NEW_BASIS:
                with contextlib.suppress(ValueError):  # the prior is not finite somewhere in the box
                    prior.compress(accuracy, self._uses)
        if prior.accuracy == math.inf:
            note("No small basis spans the prior after %d designs, so each takes a pass of the network.", self._uses)

    def expect(self, count: int) -> bool:
        """Prepare for so many further instances, and say whether they can be batched."""
        self._uses += count
        if self._prepared is None and self.is_possible:
            self._try_to_set_up()
        if self._prepared is None:
            return False
        if (prior := self._prepared.batch.prior) and self._uses >= self._next_compression:
            self._compress(prior)
        return True

    def _fault(self, instance: Instance, estimate: float) -> str | None:
        if not math.isfinite(estimate):
            return "its matrix is not definite, its iteration stalls, or its prior or an output is not finite"
        if self._moving_jumps is not None and self._moving_jumps.has(instance, "jump"):
            return "a conditional cuts cells there"
        if not self._scheme.problem.keeps_shape(instance):
            return "its deformation folds or tears the mesh"
        return None

    def solve(self, instances: list[Instance], given: State | None = None) -> Iterator[InBatch | None]:
        """Solve instances that were expected, or estimate a `given` state. None is left to the ordinary path."""
        prepared = cast(Prepared, self._prepared)
        for some in slices(len(instances), prepared.batch.count):
            designs = instances[some]
            mu = as_rows(designs)
            estimates = [math.nan] * len(designs)
            tolerance = _LOOSE if len(designs) > 1 else _TIGHT
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # the prior is not finite for one of them
                results = prepared.batch.solve(mu, tolerance, given.values[None] if given else None)
                found = Found(prepared, designs, mu, results)
                estimates = found.estimates.tolist()
                self._estimates.append(estimates[0])
            for number, design in enumerate(designs):
                if fault := self._fault(design, estimates[number]):
                    note(f"The design %s leaves its batch: {fault}.", design)
                yield None if fault else InBatch(found, number)

    def slopes(self, name: str, state: State) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output, for a state that a batch has found."""
        prepared = cast(Prepared, self._prepared)
        results = prepared.batch.changes(state.mu, state.values)
        for number, linear in enumerate(prepared.linear):
            if linear.side == 0 and linear.name == name:
                terms = prepared.terms(results, number)
                return linear.terms.derivatives(state.mu, terms[:1], terms[1:])
        changes = []
        for number, direction in enumerate(directions(self._scheme.problem), 1):
            changes.append(replace(prepared.batch.state(results, 0, number, direction), coefficient=0.0))
        return self._outputs.functionals[name].derivatives(state, changes)
