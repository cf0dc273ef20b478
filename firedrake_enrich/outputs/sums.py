"""The sums that an output is made of: graphs in a trial function, each over one rule."""

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..bridge.points import LinearMap
from ..discrete.jump import JumpValues
from ..discrete.pointwise import Pointwise
from ..discrete.trial import State, Trial
from ..prior.autograd import Request
from ..prior.calculus import partial
from ..prior.graph import Node, Program, Symbol, ordered, symbols, without
from ..prior.separation import Factors, affine_decomposition
from ..quadrature.rules import Rule
from ..symbolic.inputs import Inputs

_CPU = torch.device("cpu")


# The search for an extreme makes many pieces of the same rows.
@functools.lru_cache(maxsize=64)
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

    `doubt` is the share of each point's weight that may belong to the other side of a jump.
    """

    def __init__(
        self, inputs: Inputs, trial: Trial, rule: Rule, rows: Sequence[Node], doubt: np.ndarray | None = None
    ) -> None:
        inputs.load(rows)
        self._inputs = inputs
        self.rule = rule
        self.rows = rows
        self.doubt = doubt
        requests = [(symbol.entry, symbol.axes) for symbol in symbols(rows, "u")]
        self.at = Pointwise(trial, inputs.domain, rule.points, requests)
        self._programs: dict[tuple[Node, ...], tuple] = {}

    @property
    def _slopes(self) -> list[Node]:
        return _partials(tuple(self.rows), tuple(self.at.requests))

    def without(self, left_out: np.ndarray) -> "RuleSum":
        """Return this piece with no weight at some points."""
        piece = copy.copy(self)
        piece.rule = self.rule._replace(weights=np.where(left_out, 0.0, self.rule.weights))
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

    def shares(self, state: State, correction: np.ndarray) -> np.ndarray:
        """Return what each point adds to each row."""
        return self._evaluate(self.rows, state, self.at(state, self.at.joined(state), correction))

    def slopes(self, state: State, correction: np.ndarray) -> np.ndarray:
        """Return each row's derivative by the correction."""
        joined = self.at.joined(state)
        table = self._evaluate(self._slopes, state, self.at(state, joined, correction))
        by_row = np.hsplit(table, len(self.rows))
        return np.array([self.at.transposed(state, joined, part) for part in by_row])

    @functools.cached_property
    def _by_parameters(self) -> list[Node]:
        parameters = [Symbol("mu", j) for j in range(len(self._inputs.domain.box))]
        return [partial(row, parameter) for parameter in parameters for row in self.rows]

    def derivatives(
        self, state: State, correction: np.ndarray, changes: Sequence[State], steps: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return ``[parameter, row]`` derivatives, given each parameter's change and its correction with the halo."""
        joined = self.at.joined(state)
        u = self.at(state, joined, correction)
        slopes = self._evaluate(self._slopes, state, u)
        slopes = slopes.reshape(len(u), len(self.rows), len(self.at.requests))
        found = self._evaluate(self._by_parameters, state, u).sum(0)
        found = found.reshape(len(changes), len(self.rows))
        for row, change, step in zip(found, changes, steps):
            row += np.einsum("prq,pq->r", slopes, self.at.tangent(state, joined, correction, change, step))
        return found

    def linear_terms(self) -> list[AffineTerm] | None:
        """Return the rows' terms, if those are linear in the solution and affine in the parameters."""
        if symbols(self._slopes, "u") or any(map(_switches_on_unknown, self.rows)):
            return None
        evaluate = functools.partial(self._inputs.evaluate, points=self.rule.points)
        width = len(self.at.requests)
        terms = []
        for row, at_zero in enumerate(without(self.rows, "u")):
            slopes = self._slopes[row * width : (row + 1) * width]
            parts = [affine_decomposition(node, evaluate) for node in (at_zero, *slopes)]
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
    constants, of_correction, of_jump
        The terms, less the prior's part.
    """

    def __init__(self, pieces: list[RuleSum], terms: list[list[AffineTerm]]) -> None:
        flat = list(itertools.chain(*terms))
        self.factors = Factors([term.factor for term in flat])
        self.rows = np.eye(len(pieces[0].rows))[[term.row for term in flat]]
        self.constants = np.array([term.constant for term in flat])
        self.point_count = sum(len(piece.rule.weights) for piece in pieces)
        tables = [(piece.at, np.array([term.weights for term in own])) for piece, own in zip(pieces, terms) if own]
        self._weights = [(at.prior, weights) for at, weights in tables if at.prior is not None]
        first = pieces[0].at
        self.of_correction = np.vstack([first.basis[:0].toarray(), *(weights @ at.basis for at, weights in tables)])
        self.of_jump = None
        if first.jumps is not None:
            self.of_jump = np.vstack([first.jumps[:0].toarray(), *(weights @ at.jumps for at, weights in tables)])

    @functools.cached_property
    def _sums(self) -> list[LinearMap]:
        return [prior.tested(weights) for prior, weights in self._weights]

    def of_prior(self, mu: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return the prior's ``[instance, term]`` parts, or their derivatives along `directions`."""
        parts = [sums(mu, directions) for sums in self._sums]
        return np.hstack([np.empty((len(mu), 0)), *parts])

    def size_of_prior(self, mu: np.ndarray) -> np.ndarray:
        """Return what those parts would be with no cancellation."""
        parts = [abs(prior.flattened(mu)) @ abs(weights.T) for prior, weights in self._weights]
        return np.hstack([np.empty((len(mu), 0)), *parts])

    def terms(self, corrections: np.ndarray, of_prior: Any, jumps: JumpValues | None) -> np.ndarray:
        """Return the ``[instance, term]`` parts that are linear in the solution. `jumps` have the instance first."""
        terms = of_prior + corrections @ self.of_correction.T
        if self.of_jump is not None and jumps is not None:
            nodes, values = jumps
            weights = self.of_jump.reshape(len(self.of_jump), -1, values.shape[2])[:, nodes]
            terms -= np.tensordot(values, weights, ((1, 2), (1, 2)))
        return terms

    def values(self, mu: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the ``[instance, row]`` values that some `terms` give."""
        return ((self.constants + terms) * self.factors(mu)) @ self.rows

    def derivatives(self, mu: np.ndarray, terms: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return ``[parameter, row]`` derivatives, given one instance's `terms` and their derivatives."""
        by_factors = (self.constants + terms) * self.factors.slopes(mu)
        by_terms = changes * self.factors(mu)
        return (by_factors + by_terms) @ self.rows
