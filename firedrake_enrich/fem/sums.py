"""An output as a `Functional`, and the sums that one is made of: graphs in a trial function, each over one rule."""

from __future__ import annotations

import abc
import copy
import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..enrichment.points import LinearMap, Pointwise
from ..enrichment.trial import State, Trial
from ..mesh.rules import Rule
from ..prior.autograd import Request
from ..prior.calculus import partial
from ..prior.graph import Node, Program, Symbol, ordered, symbols, without
from ..prior.separation import Factors, affine_decomposition
from ..problem.inputs import Inputs

_CPU = torch.device("cpu")


class Functional(abc.ABC):
    """One output, for the data as they are now. All methods are collective, and give one value for each row.

    Attributes
    ----------
    may_have_a_pole
        Whether it is the extreme of a gradient, on a part with sharp edges, or a gradient's value at one.
    is_smooth
        Whether its derivatives at a state show how it depends on the solution nearby.
    """

    may_have_a_pole = False
    is_smooth = True
    has_quadrature_error: Any = False
    hessian: Any = None

    @abc.abstractmethod
    def __call__(self, state: State) -> np.ndarray:
        """Return the output of a state."""

    @abc.abstractmethod
    def jacobian(self, state: State) -> np.ndarray:
        """Return the ``[row, unknown]`` derivatives by this rank's unknowns."""

    @abc.abstractmethod
    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives, given the state's change with each parameter."""

    def remainder(self, state: State, change: np.ndarray) -> np.ndarray:
        """Return how far it may leave its linearisation, if the unknowns are off by some `change` in either sense."""
        before, after = (self(replace(state, values=state.values + sense * change)) for sense in (-1, 1))
        return abs(before + after - 2 * self(state))

    def movers(self, state: State) -> set[int]:
        """Return the positions of the parameters that move a jump of the integrand."""
        return set()

    def pole(self, state: State) -> list[float] | None:
        """Return a place where the output grows without bound, if there is one."""
        return None


@functools.lru_cache(maxsize=64)  # the search for an extreme makes many sums of the same rows
def _partials(rows: tuple[Node, ...], requests: tuple[Request, ...]) -> list[Node]:
    return [partial(row, Symbol("u", *request)) for row in rows for request in requests]


@functools.lru_cache(maxsize=64)
def _program(roots: tuple[Node, ...]) -> Program:
    return Program(roots, ("u", "mu"))


class AffineTerm(NamedTuple):
    """A `factor` in the parameters times a `constant` and the `weights` of a rule's points, in a `row`."""

    row: int
    factor: Node
    constant: float
    weights: np.ndarray


class RuleSum:
    """The sum of one graph for each row over one rule. Construction is collective, unless the rows' inputs are loaded.

    `uncertainty` is the share of each point's weight that may belong to the other side of a jump.
    """

    def __init__(
        self, inputs: Inputs, trial: Trial, rule: Rule, rows: Sequence[Node], uncertainty: np.ndarray | None = None
    ) -> None:
        inputs.load(rows)
        self._inputs = inputs
        self.rule = rule
        self.rows = rows
        self.uncertainty = uncertainty
        requests = [(symbol.entry, symbol.axes) for symbol in symbols(rows, "u")]
        self.at = Pointwise(trial, inputs.domain, rule.points, requests)
        self._programs: dict[tuple[Node, ...], tuple] = {}

    @property
    def _by_unknowns(self) -> list[Node]:
        return _partials(tuple(self.rows), tuple(self.at.requests))

    def without(self, left_out: np.ndarray) -> RuleSum:
        """Return this piece with no weight at some points."""
        piece = copy.copy(self)
        piece.rule = self.rule._replace(weights=np.where(left_out, 0.0, self.rule.weights))
        return piece

    def with_rows(self, rows: Sequence[Node]) -> RuleSum:
        """Return the sum of other graphs in the same inputs."""
        piece = copy.copy(self)
        piece.rows = rows
        return piece

    def _evaluate(self, roots: Sequence[Node], state: State, u: np.ndarray) -> np.ndarray:
        if (key := tuple(roots)) not in self._programs:
            program = _program(key)
            self._programs[key] = program, program.prepare(self._inputs.reader(self.rule.points, _CPU))
        program, prepared = self._programs[key]
        columns = torch.from_numpy(u)
        mu = torch.from_numpy(state.mu[0])

        def read(s: Symbol) -> torch.Tensor:
            if s.kind == "mu":
                return mu[s.entry]
            return columns[:, self.at.requests.index((s.entry, s.axes))]

        values = torch.stack(program.finish(prepared, read, columns), 1)
        return values.numpy() * self.rule.weights[:, None]

    def shares(self, state: State, correction: np.ndarray, changes: dict[Request, Any] | None = None) -> np.ndarray:
        """Return what each point adds to each row, with any `changes` of the solution there."""
        u = self.at(state, self.at.of_prior(state), correction)
        if changes:
            u += np.column_stack([changes.get(request, 0 * u[:, 0]) for request in self.at.requests])
        return self._evaluate(self.rows, state, u)

    def partials(self, state: State, correction: np.ndarray) -> np.ndarray:
        """Return the ``[point, row, request]`` derivatives of the `shares`."""
        u = self.at(state, self.at.of_prior(state), correction)
        return self._evaluate(self._by_unknowns, state, u).reshape(len(u), len(self.rows), len(self.at.requests))

    def jacobian(self, state: State, correction: np.ndarray) -> np.ndarray:
        """Return each row's derivative by the correction."""
        prior = self.at.of_prior(state)
        table = self._evaluate(self._by_unknowns, state, self.at(state, prior, correction))
        by_row = np.hsplit(table, len(self.rows))
        return np.array([self.at.transposed(state, prior, part) for part in by_row])

    @functools.cached_property
    def _by_parameters(self) -> list[Node]:
        parameters = [Symbol("mu", j) for j in range(len(self._inputs.domain.box))]
        return [partial(row, parameter) for parameter in parameters for row in self.rows]

    def derivatives(
        self, state: State, correction: np.ndarray, changes: Sequence[State], steps: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return ``[parameter, row]`` derivatives, given each parameter's change and its correction with the halo."""
        prior = self.at.of_prior(state)
        u = self.at(state, prior, correction)
        partials = self._evaluate(self._by_unknowns, state, u)
        partials = partials.reshape(len(u), len(self.rows), len(self.at.requests))
        found = self._evaluate(self._by_parameters, state, u).sum(0)
        found = found.reshape(len(changes), len(self.rows))
        for row, change, step in zip(found, changes, steps):
            row += np.einsum("prq,pq->r", partials, self.at.tangent(state, prior, correction, change, step))
        return found

    def linear_terms(self) -> list[AffineTerm] | None:
        """Return the rows' terms, if those are linear in the solution and affine in the parameters."""
        if symbols(self._by_unknowns, "u") or any(map(_switches_on_unknown, self.rows)):
            return None
        evaluate = functools.partial(self._inputs.evaluate, points=self.rule.points)
        width = len(self.at.requests)
        terms = []
        for row, at_zero in enumerate(without(self.rows, "u")):
            partials = self._by_unknowns[row * width : (row + 1) * width]
            parts = [affine_decomposition(node, evaluate) for node in (at_zero, *partials)]
            found = [part for part in parts if part is not None]
            if len(found) < len(parts):
                return None
            for factor in dict.fromkeys(itertools.chain(*found)):
                constant, *weights = (part.get(factor, 0) * self.rule.weights for part in found)
                terms.append(AffineTerm(row, factor, constant.sum(), np.column_stack(weights).ravel()))
        return terms


def _switches_on_unknown(node: Node) -> bool:
    tests = [part for part in ordered([node]) if part.op in ("lt", "le", "eq", "sign")]
    return any(symbols([test], "u") for test in tests)


class LinearTerms:
    """An output that is a sum of factors in the parameters times fixed linear functionals.

    Attributes
    ----------
    factors, rows
        Each term's factor, and the matrix that adds the terms up to rows.
    constants, of_correction
        The terms, less the prior's part.
    """

    def __init__(self, pieces: list[RuleSum], terms: list[list[AffineTerm]]) -> None:
        flat = list(itertools.chain(*terms))
        self.factors = Factors([term.factor for term in flat])
        self.rows = np.eye(len(pieces[0].rows))[[term.row for term in flat]]
        self.constants = np.array([term.constant for term in flat])
        tables = [(piece.at, np.array([term.weights for term in own])) for piece, own in zip(pieces, terms) if own]
        self._weights = [(at.prior, weights) for at, weights in tables if at.prior is not None]
        first = pieces[0].at
        self.of_correction = np.vstack([first.basis[:0].toarray(), *(weights @ at.basis for at, weights in tables)])

    @functools.cached_property
    def _sums(self) -> list[LinearMap]:
        return [prior.tested(weights) for prior, weights in self._weights]

    def of_prior(self, mu: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return the prior's ``[design, term]`` parts, or their derivatives along `directions`."""
        parts = [sums(mu, directions) for sums in self._sums]
        return np.hstack([np.empty((len(mu), 0)), *parts])

    def values(self, mu: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the ``[design, row]`` values that some `terms` give."""
        return ((self.constants + terms) * self.factors(mu)) @ self.rows

    def derivatives(self, mu: np.ndarray, terms: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return ``[parameter, row]`` derivatives, given one design's `terms` and their derivatives."""
        by_factors = (self.constants + terms) * self.factors.jacobian(mu)
        by_terms = changes * self.factors(mu)
        return (by_factors + by_terms) @ self.rows
