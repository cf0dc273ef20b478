"""The batched model: it decides when batches repay, and turns what they find into results with their estimates."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from ..core.choices import note
from ..core.numerics import slices
from ..core.parallel import FAILURES
from ..enrichment.trial import State
from ..estimates.blind_spots import SharedErrors
from ..estimates.hierarchical import Comparison, Gap, Hierarchical, Saturation, reference_of
from ..estimates.slow_convergence import may_converge_slowly
from ..fem.defect import Defect
from ..fem.model import Model
from ..fem.results import Result
from ..fem.sensitivity import directions
from ..fem.states import States
from ..fem.sums import LinearTerms
from ..mesh.quadrature import FOR_STRONG_BATCHES, FOR_WEAK_BATCHES, STEP, lowest_confirmed
from ..prior.level_sets import SMOOTH
from ..problem.parameters import Design, as_rows, box_vertices, current
from .level import PriorParts
from .system import Batch, Results, check_suited
from .terms import Unsuited

_QUICK_UNKNOWNS = 12_000  # of the reference: on so few, a batch is set up sooner than a kernel is compiled
_USES_THAT_REPAY = 16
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
    """The `terms` of a linear output. `side` 0 is the model's space, and side 1 its reference's."""

    side: int
    name: str
    terms: LinearTerms


class _Attempt(NamedTuple):
    batch: Batch
    results: Results


class _Prepared(NamedTuple):
    """A `batch` with its `linear` outputs, the `reference` that it solves too, and the errors that both would share."""

    batch: Batch
    linear: list[_Linear]
    reference: Model
    shared: SharedErrors

    def terms(self, results: Results, number: int) -> np.ndarray:
        """Return the ``[design, term]`` parts of one of the linear outputs."""
        side, _, terms = self.linear[number]
        return (results.of_prior[number] if results.of_prior else 0.0) + results.values[side] @ terms.of_correction.T


def _check_method(model: Model) -> None:
    if model.method.weighted:
        raise Unsuited("the multiplicative method has the prior in its matrix")
    if model.method.rescale:
        raise Unsuited("rescale=True takes two solves")
    if model.options.nullspace is not None:
        raise Unsuited("the problem has a null space")
    if model.problem.comm.size > 1:
        raise Unsuited("the mesh is distributed")
    if may_converge_slowly(model):
        raise Unsuited("a singularity may be so strong that the estimate needs a third solve")


class BatchedModel:
    """Stands in for a full-order `model`, with the data as they are now.

    Setting it up has to repay. For a new model that is done at the first use if the problem is small, and otherwise
    it waits for more.

    Attributes
    ----------
    is_possible
        Whether it is set up, or may yet be. That is the same on every rank.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._tolerance = model.tolerance
        self._uses = 0
        self._next_compression = _USES_THAT_REPAY
        self._estimates: deque[float] = deque(maxlen=_ESTIMATES_KEPT)
        self._prepared: _Prepared | None = None
        self._moving: Defect | None = None
        self.is_possible = True

    def _degrees(self, strong: bool, designs: list[Design]) -> list[int]:
        """Return the affordable quadrature degrees, from the first one that follows all layers and peaks."""
        model = self._model
        problem = model.problem
        ladder = FOR_STRONG_BATCHES if strong or model.trial.prior is None else FOR_WEAK_BATCHES
        degrees = [
            degree for degree in ladder.rungs(problem.mesh, problem.degree) if ladder.affords(problem.mesh, degree)
        ]
        for position, degree in enumerate(degrees):
            defect = Defect(problem, model.trial, problem.residual, degree, with_loads=True)
            if any(defect.has(design, "jump") for design in designs):
                raise Unsuited("a conditional cuts cells")
            if not any(defect.has(design, *SMOOTH) for design in designs):
                self._moving = defect if defect.moves("jump", "layer", "wave") else None
                return degrees[position:]
        return []

    def _set_up(self) -> _Prepared:
        model = self._model
        problem = model.problem
        reference = reference_of(model)
        reference.follow_changes()
        check_suited(problem, reference.problem, model.method)
        self._boundary = model.missed_boundary_data
        linear = []
        for side, own in enumerate((model, reference)):
            functionals = own.outputs.functionals
            linear += [_Linear(side, name, one.linear) for name, one in functionals.items() if one.linear is not None]
        spaces = [(problem, model.trial), (reference.problem, reference.trial)]
        strong = reference.method.strong
        designs = [current(problem.parameters), *box_vertices(problem.parameters, 4)]
        probes = as_rows(designs)

        def attempts() -> Iterator[_Attempt]:
            batch = None
            for degree in self._degrees(strong, designs):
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
        return _Prepared(batch, linear, reference, SharedErrors(model))

    def _repays(self) -> bool:
        problem = self._model.problem
        finer = problem.space.dim() * (1 + 2 / problem.degree) ** problem.mesh.topological_dimension
        return self._uses >= _USES_THAT_REPAY or (self._model.generation == 1 and finer < _QUICK_UNKNOWNS)

    def _try_to_set_up(self) -> None:
        try:
            _check_method(self._model)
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
        """Prepare for so many further designs, and say whether they can be batched."""
        self._uses += count
        if self._prepared is None and self.is_possible:
            self._try_to_set_up()
        if self._prepared is None:
            return False
        if (prior := self._prepared.batch.prior) and self._uses >= self._next_compression:
            self._compress(prior)
        return True

    def _fault(self, design: Design, estimate: float) -> str | None:
        if not math.isfinite(estimate):
            return "its matrix is not definite, its iteration stalls, or its prior or an output is not finite"
        if self._moving is not None and self._moving.has(design, "jump", "layer", "wave"):
            return "a conditional or a narrow peak lies inside cells there"
        if self._boundary.is_rough(design):
            return "its Dirichlet data jump or peak inside facets"
        if not self._model.problem.keeps_shape(design):
            return "its deformation folds or tears the mesh"
        return None

    def _results(self, designs: list[Design], given: State | None) -> list[Result | None]:
        prepared = cast(_Prepared, self._prepared)
        mu = as_rows(designs)
        found = prepared.batch.solve(mu, _LOOSE if len(designs) > 1 else _TIGHT, given.values[None] if given else None)
        estimates = found.estimates
        self._estimates.append(estimates[0])
        is_plain = self._model.method.prior is None
        roundings = prepared.batch.rounding(mu, found.values[0]) if is_plain else np.zeros(len(mu))
        rows: list[dict[str, np.ndarray]] = [{}, {}]
        for number, (side, name, terms) in enumerate(prepared.linear):
            rows[side][name] = terms.values(mu, prepared.terms(found, number))
            estimates = np.where(np.isfinite(rows[side][name]).all(1), estimates, np.nan)

        def on_side(side: int, number: int, model: Model) -> Result:
            states = States(designs[number], found.values[side][number : number + 1], iterations=1)
            return Result(model, states, self, {name: table[number] for name, table in rows[side].items()})

        def result(number: int) -> Result | None:
            if fault := self._fault(designs[number], estimates[number]):
                note(f"The design %s leaves its batch: {fault}.", designs[number])
                return None
            own = on_side(0, number, self._model)
            gap = Gap(estimates[number : number + 1], found.squared_sizes[number])
            finer = on_side(1, number, prepared.reference)
            comparison = Comparison(
                finer, Saturation(), self._model.data_limit, lambda _: gap, prepared.shared, roundings[number]
            )
            own.errors = Hierarchical(own, comparison)
            return own

        return list(map(result, range(len(designs))))

    def solve(self, designs: list[Design], given: State | None = None) -> Iterator[Result | None]:
        """Solve designs that were expected, or estimate a `given` state. None is left to the full-order model."""
        for some in slices(len(designs), cast(_Prepared, self._prepared).batch.count):
            results: list[Result | None] = [None] * len(designs[some])
            try:
                with np.errstate(all="ignore"):
                    results = self._results(designs[some], given)
            except FAILURES as failure:
                note("A batch failed, so its designs are solved one by one: %s", failure)
            yield from results

    def derivatives(self, result: Result, name: str) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output, with the batch's own quadrature."""
        prepared = cast(_Prepared, self._prepared)
        state = result.state()
        found = prepared.batch.changes(state.mu, state.values)
        for number, linear in enumerate(prepared.linear):
            if linear.side == 0 and linear.name == name:
                terms = prepared.terms(found, number)
                return linear.terms.derivatives(state.mu, terms[:1], terms[1:])
        steps = zip(directions(self._model.problem), found.values[0][1:])
        return result.outputs[name].derivatives(state, [State(*step, 1, coefficient=0.0) for step in steps])
