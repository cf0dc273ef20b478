"""Solves a problem and the reference of its estimate, for many parameter values at once."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import torch
from scipy import sparse

from ..bridge.inputs import Inputs
from ..bridge.projection import rough_segments
from ..bridge.quadrature import stated_degree
from ..discrete.outputs import Linear
from ..discrete.pointwise import PriorAt
from ..discrete.trial import State, Trial
from ..geometry.rules import Rule, cell_rule
from ..geometry.tables import tabulate
from ..prior.graph import ONE
from ..prior.separation import Factors, separate
from ..problem import mesh_terms
from ..problem.problem import Problem
from ..problem.stand_ins import outer_operators
from ..problem.strong_form import has_second_derivative, integrate_by_parts
from .algebra import Banded, Combination, as_torch, conjugate_gradients
from .compression import Compression, compress
from .level import Level
from .terms import Unsuited, regions_of

_MOST_UNKNOWNS = 60_000
_LEAST_GLIMPSED = 1000
_VALUES_AT_ONCE = 2**17


class Results(NamedTuple):
    """What a batch found, with the instance first. Pairs hold the solution's and the reference's.

    `estimates` are relative L2 distances between the two, plus what compressing the prior may have lost. They are NaN
    where the ordinary path has to take over. `of_prior` has the prior's part of each linear output.
    """

    values: tuple[np.ndarray, np.ndarray]
    jumps: tuple[np.ndarray, np.ndarray]
    estimates: np.ndarray
    squared_sizes: np.ndarray
    of_prior: list[np.ndarray]


def check_suited(problem: Problem, finer: Problem) -> None:
    """Raise `Unsuited` if a problem needs something that only Firedrake's own assembly has."""
    form, test = problem.residual, fd.TestFunction(problem.space)
    faults = {
        "it is large or distributed": problem.mesh.comm.size > 1 or finer.space.dim() > _MOST_UNKNOWNS,
        "it is nonlinear": not problem.is_linear,
        "it has terms of the mesh": mesh_terms.sizes(form)
        or any(has_second_derivative(form, f) for f in (test, problem.unknown)),
        "it states a quadrature": any(i.metadata() or stated_degree(i) or i.subdomain_data() for i in form.integrals()),
        "it has operators": problem.root.stand_ins.in_use
        or any(True for _ in outer_operators(form))
        or form.base_form_operators(),
        "it has a condition of its own": any(type(bc) is not fd.DirichletBC for bc in problem.root.bcs),
    }
    if reason := next((reason for reason, holds in faults.items() if holds), None):
        raise Unsuited(reason)


class Batch:
    """A linear, symmetric problem in a space and in a finer one, on one rank, for the data as they are now.

    Both take the prior from one pass, on a rule of the given `degree`. The first is solved exactly, and the second by
    conjugate gradients that it preconditions.
    """

    def __init__(
        self, spaces: Sequence[tuple[Problem, Trial]], degree: int, strong: bool, outputs: Sequence[Linear]
    ) -> None:
        (problem, trial), (finer, _) = spaces
        self.degree, self._prior, self._outputs = degree, trial.method.prior, outputs
        self._domain = domain = problem.domain(whole=False)
        inputs = Inputs(problem, domain)
        rough, none = rough_segments(self._prior.settings if self._prior else {}), np.empty(0)
        load = weak = regions_of(inputs, problem.residual, degree, none if strong else rough, rough)
        if strong:
            load = regions_of(inputs, integrate_by_parts(problem.residual, problem.unknown, True), degree, none, rough)
        factors = list(dict.fromkeys(factor for region in (*weak, *load) for factor in region.operators))
        self._factors, self._load = Factors(factors), load
        self.levels = first, second = [Level(*pair, inputs, weak, load, factors) for pair in spaces]
        for matrix in first.matrices:
            if matrix.nnz and abs(matrix - matrix.T).max() > 1e-13 * abs(matrix).max():
                raise Unsuited("it is not symmetric")
        self._banded = Banded([matrix[first.free][:, first.free] for matrix in first.matrices])
        self._couplings = Combination([matrix[first.free][:, first.fixed] for matrix in first.matrices])
        self._whole = Combination([matrix[second.free] for matrix in second.matrices])
        self._inner = Combination([matrix[second.free][:, second.free] for matrix in second.matrices])
        self._diagonals = np.array([matrix.diagonal()[second.free] for matrix in second.matrices]).T
        values = [(k, ()) for k in range(problem.space.value_size)]
        raising = tabulate(problem.space, domain, second.nodes, values)
        raising.data[abs(raising.data) < 1e-12] = 0
        raising.eliminate_zeros()
        inner = raising[second.free][:, first.free]
        self._raise, self._up, self._down = as_torch(raising), as_torch(inner), as_torch(inner.T)
        self._at = [PriorAt(trial, domain, region.rule.points, region.requests) for region in load]

        cells = np.arange(domain.cell_count)
        rules = (cell_rule(domain, cells, q, none) for q in range(2, 40, 2))
        few = next((rule for rule in rules if len(rule.weights) >= _LEAST_GLIMPSED), None) or cell_rule(
            domain, cells, 40, none
        )
        self._few, self._glimpse = few, PriorAt(trial, domain, few.points, values)
        self._set_up_norms(inputs, cell_rule(domain, cells, 2 * finer.degree, none), values)
        self._compression: Compression | None = None
        self.accuracy = np.inf
        self.count = int(np.clip(min(_VALUES_AT_ONCE // second.size, 2**22 // (1 + self._banded.entries)), 4, 128))

    def _set_up_norms(self, inputs: Inputs, rule: Rule, values: list) -> None:
        """Prepare the distance between the two solutions, and the size of the second."""
        shape, domain, (first, second) = inputs.problem.deformation, inputs.domain, self.levels
        volume = inputs.translate(shape.volume).item() if shape else ONE
        inputs.load([volume])
        self._measures = []
        for points, weights in (rule, self._few):
            if (terms := separate(volume, functools.partial(inputs.evaluate, points=points))) is None:
                raise Unsuited("the change of volume is no short sum of products")
            table = np.array([(own * weights).repeat(len(values)) for own in terms.values()])
            self._measures.append((Factors(list(terms)), torch.from_numpy(table)))
        parts = [tabulate(second.problem.space, domain, rule.points, values)]
        if first.jump_nodes is not None:
            parts += [first.of_jump(inputs, rule.points, values), -second.of_jump(inputs, rule.points, values)]
        self._gap = as_torch(sparse.hstack(parts))
        self._own = as_torch(tabulate(second.problem.space, domain, self._few.points, values))

    def _squared_norms(self, which: int, mu: np.ndarray, values: torch.Tensor) -> np.ndarray:
        factors, weights = self._measures[which]
        return ((weights @ values.square_()).numpy() * factors(mu).T).sum(0)

    def states(self, instances: list[dict[str, float]], results: Results) -> list[tuple[State, State]]:
        """Return each instance's state in the two spaces."""
        sides = []
        for level, values, jumps in zip(self.levels, results.values, results.jumps):
            nodes, width = level.jump_nodes, level.problem.space.value_size
            across = [
                None if nodes is None else (nodes, row)
                for row in jumps.reshape(len(jumps), jumps.shape[1] // width, width)
            ]
            sides.append(
                [State(i, row, 1, jump=jump) for i, row, jump in zip(instances, np.ascontiguousarray(values), across)]
            )
        return list(zip(*sides))

    def distance(self, mu: np.ndarray, first: Results, second: Results) -> np.ndarray:
        """Return the relative L2 distance between the references of two results."""
        change = np.zeros((self._gap.shape[1], len(mu)))
        change[: self.levels[1].size] = (first.values[1] - second.values[1]).T
        return np.sqrt(self._squared_norms(0, mu, self._gap @ torch.from_numpy(change)) / first.squared_sizes)

    def _of_prior(self, mu: np.ndarray) -> list[np.ndarray]:
        """Return, with the instance first, all that is needed of the prior."""
        values = [np.ascontiguousarray(at(mu).reshape(len(mu), -1).T) for at in self._at]
        parts = [part for level in self.levels for part in level.of_prior(mu, values)]
        return [*parts, self._glimpse(mu).reshape(len(mu), -1), *(output.of_prior(mu) for output in self._outputs)]

    def compress(self, accuracy: float, most: int) -> None:
        """Try to span the prior to a relative `accuracy`, with at most so many passes of the network."""
        if self._prior is None or not len(self._domain.box):
            return
        rng, (low, high) = np.random.default_rng(0), self._domain.box.T

        def draw(count: int) -> np.ndarray:
            mu = self._domain.parameters(rng, count)
            mu[::4] = np.where(
                rng.random(mu[::4].shape) < 0.7, np.where(mu[::4] < (low + high) / 2, low, high), mu[::4]
            )
            return mu

        if (found := compress(draw, self._glimpse, accuracy / 4, most)) is not None:
            chunks = np.array_split(found.instances, -(-len(found.instances) // 8))
            parts = map(np.concatenate, zip(*map(self._of_prior, chunks)))
            self._basis = [
                torch.tensor(np.tensordot(found.mixing, part, 1), device=self._prior.device) for part in parts
            ]
            self._compression, self.accuracy = found, accuracy
            self._reading = self._glimpse.at_some(found.points)

    def _prior_parts(self, mu: np.ndarray, factors: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return `_of_prior` with the loads summed over the factors, and the relative loss by compression."""
        if self._compression is None:
            parts, direct, losses = [], np.arange(len(mu)), np.zeros(len(mu))
        else:
            coefficients, losses = self._compression(self._reading(mu).reshape(len(mu), -1))
            plain = self._basis[0].new_tensor(coefficients)
            scaled = (plain[..., None] * plain.new_tensor(factors)[:, None]).flatten(1)
            parts = [(scaled @ b.flatten(0, 1) if b.ndim == 3 else plain @ b).cpu().numpy() for b in self._basis]
            losses[direct := np.flatnonzero(~(losses <= 4 * self.accuracy))] = 0
        for some in np.array_split(direct, -(-len(direct) // 8)) if len(direct) else ():
            own = [(factors[some, None] @ p)[:, 0] if p.ndim == 3 else p for p in self._of_prior(mu[some])]
            parts = parts or [np.empty((len(mu), part.shape[1])) for part in own]
            for part, new in zip(parts, own):
                part[some] = new
        return parts, losses

    def solve(self, mu: np.ndarray, tolerance: float, given: np.ndarray | None = None) -> Results:
        """Solve for up to `count` rows of parameter values, or take the solutions as `given`.

        `tolerance` is the relative accuracy that the reference's difference from the solution needs.
        """
        (first, second), factors = self.levels, self._factors(mu)
        rests = [region.rest(mu) if region.rest else None for region in self._load]
        loads, data = [level.sources(mu, rests) for level in self.levels], [level.data(mu) for level in self.levels]
        jumps, rough, of_prior, losses = (np.empty((len(mu), 0)),) * 2, torch.from_numpy(np.zeros(1)), [], np.zeros(1)
        if self._prior is not None:
            parts, losses = self._prior_parts(mu, factors)
            jumps, rough, of_prior = (parts[2], parts[5]), torch.from_numpy(parts[6].T), parts[7:]
            for number in (0, 1):
                loads[number] += parts[3 * number].T
                data[number] -= parts[3 * number + 1].T
        weights, (solve, fit) = torch.from_numpy(factors.T.copy()), self._banded.factored(factors.T)
        if given is None:
            coarse = np.empty((first.size, len(mu)))
            coarse[first.fixed] = data[0]
            coarse[first.free] = -solve(
                self._couplings(weights, torch.from_numpy(data[0])) + torch.from_numpy(loads[0][first.free])
            )
        else:
            coarse = given.T.copy()
        raised = self._raise @ torch.from_numpy(coarse)
        fine = raised.clone()
        fine.numpy()[second.fixed] = data[1]
        inverse = torch.from_numpy(self._diagonals @ factors.T).reciprocal_()
        change, converged = conjugate_gradients(
            functools.partial(self._inner, weights),
            lambda residual: (self._up @ solve(self._down @ residual)).addcmul_(residual, inverse),
            self._whole(weights, fine).add_(torch.from_numpy(loads[1][second.free])),
            tolerance,
        )
        fine.numpy()[second.free] -= change.numpy()
        gap = self._gap @ torch.cat([fine - raised, *(torch.from_numpy(jump.T) for jump in jumps)])
        errors = self._squared_norms(0, mu, gap)
        sizes = self._squared_norms(1, mu, self._own @ fine + rough)
        estimates = np.where(fit & converged, np.sqrt(errors / sizes.clip(min=1e-300)) + losses, np.nan)
        return Results((coarse.T, fine.numpy().T), jumps, estimates, sizes, of_prior)
