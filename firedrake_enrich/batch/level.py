"""The matrices, loads and boundary values of one space for any design, and the prior's part in them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from ..core.internals import boundary_datum, reference_nodes
from ..core.watch import subexpressions
from ..enrichment.points import PriorAt, PriorBasis, in_passes
from ..enrichment.prior import Prior
from ..enrichment.trial import Trial
from ..fem.dirichlet import Dirichlet
from ..fem.sums import LinearTerms
from ..mesh.domain import Domain, Points
from ..mesh.fields import cell_nodes
from ..mesh.rules import Rule
from ..mesh.tables import tabulate
from ..prior.autograd import value_requests
from ..prior.graph import Node, symbols
from ..prior.separation import Factors
from ..problem.boundary import owned_nodes
from ..problem.inputs import Inputs
from ..problem.parameters import constants_of
from ..problem.problem import Problem
from ..problem.rewriting import unmixed
from .terms import Region, Rest, Unsuited


class PriorOnLevel(NamedTuple):
    """The prior's ``[design, ...]`` loads, and its values at the fixed unknowns."""

    loads: np.ndarray
    at_fixed: np.ndarray


class _MovingDatum(NamedTuple):
    """A condition that follows the parameters: its `values`, those that no later one overrides, and `where` they go."""

    values: Rest
    holds: np.ndarray
    where: np.ndarray


def _test_matrix(space: WithGeometry, domain: Domain, region: Region) -> sparse.csr_array:
    return tabulate(space, domain, region.rule.points, region.tests).T.tocsr()


class SpaceTerms:
    """`weak` regions give the matrix, and `load` regions the residual at the prior, each with a term for each factor.

    Attributes
    ----------
    nodes
        A point in one of its cells for each node.
    matrices
        One for each of the `factors`.
    """

    def __init__(
        self,
        problem: Problem,
        trial: Trial,
        inputs: Inputs,
        weak: list[Region],
        load: list[Region],
        factors: list[Node],
    ) -> None:
        self.problem = problem
        self.trial = trial
        self.load = load
        self._factors = factors
        space = problem.space
        domain = inputs.domain
        self.size = space.dim()
        numbers = cell_nodes(space)
        cells, local = np.divmod(np.unique(numbers, return_index=True)[1], numbers.shape[1])
        self.nodes = domain.at(cells, reference_nodes(space)[local])
        self._tests = [_test_matrix(space, domain, region) for region in load]
        matrices = dict.fromkeys(factors, sparse.csr_array((self.size, self.size)))
        for number, region in enumerate(weak):
            if not region.operators:
                continue
            tests = self._tests[number] if weak is load else _test_matrix(space, domain, region)
            basis = tabulate(space, domain, region.rule.points, region.requests)
            for factor, operator in region.operators.items():
                matrices[factor] = matrices[factor] + tests @ (operator @ basis)
        self.matrices = list(matrices.values())
        sources = dict[Node, np.ndarray]()
        for tests, region in zip(self._tests, load):
            for factor, values in region.sources.items():
                sources[factor] = sources.get(factor, 0) + tests @ values
        self._source_factors = Factors(list(sources))
        self._sources = np.reshape(list(sources.values()), (-1, self.size))
        dirichlet = Dirichlet(problem)
        self._set_up_boundary(inputs, dirichlet)
        if trial.prior is not None:
            nodes, self._where_fixed = dirichlet.nodes_and_positions()
            self._at_fixed = trial.prior.values_at_nodes(space, nodes)

    def _set_up_boundary(self, inputs: Inputs, dirichlet: Dirichlet) -> None:
        """Evaluate the data once, and keep graphs of those that follow the parameters."""
        problem = self.problem
        width = problem.space.value_size
        self.fixed = dirichlet.fixed
        self.free = np.setdiff1d(np.arange(self.size), self.fixed)
        self._data = dirichlet.values()
        self._moving: list[_MovingDatum] = []
        constants = set(constants_of(problem.parameters))
        later = np.empty(0, dtype=int)
        for bc in reversed(problem.bcs):
            nodes = owned_nodes(bc)
            component = bc.function_space().component
            datum = boundary_datum(bc)
            components = range(width) if component is None else [component]
            unknowns = (nodes[:, None] * width + components).ravel()
            if constants & set(subexpressions(datum)):
                roots = list(np.resize(inputs.translate(unmixed(datum)), len(components)))
                if symbols(roots, "n") or bc.function_space().mesh() is not inputs.domain.mesh:
                    raise Unsuited("a boundary datum needs the normal")
                inputs.load(roots)
                points = inputs.domain.at(self.nodes.cells[nodes], self.nodes.reference[nodes])
                values = Rest(inputs, Rule(points, np.ones(len(nodes))), roots)
                holds = ~np.isin(unknowns, later)
                self._moving.append(_MovingDatum(values, holds, np.searchsorted(self.fixed, unknowns[holds])))
            later = np.append(later, unknowns)

    def of_prior(self, mu: np.ndarray, values: list[np.ndarray], directions: np.ndarray | None) -> PriorOnLevel:
        """Return the prior's parts, with a load for each factor.

        `values` are its flattened values in each load region, with a column for each design. With `directions`,
        all are derivatives along those.
        """
        constants = constants_of(self.problem.parameters)
        designs = [dict(zip(constants, row)) for row in mu]
        along = [] if directions is None else [dict(zip(constants, row)) for row in directions]
        loads = np.zeros((len(self._factors), self.size, len(mu)))
        for number, region in enumerate(self.load):
            for factor, operator in region.operators.items():
                load = self._tests[number] @ (operator @ values[number])
                loads[self._factors.index(factor)] += load
        at_nodes = self._at_fixed.many(designs, along).reshape(len(mu), -1)
        return PriorOnLevel(loads.transpose(2, 0, 1), at_nodes[:, self._where_fixed])

    def sources(self, mu: np.ndarray, differentiated: bool = False) -> np.ndarray:
        """Return the ``[design, unknown]`` residual at zero, or one design's derivatives by each parameter."""
        total = (self._source_factors.jacobian if differentiated else self._source_factors)(mu) @ self._sources
        for tests, region in zip(self._tests, self.load):
            if region.rest is not None:
                total += (tests @ (region.rest.jacobian if differentiated else region.rest)(mu)).T
        return total

    def data(self, mu: np.ndarray, differentiated: bool = False) -> np.ndarray:
        """Return the ``[design, fixed unknown]`` boundary values, or one design's derivatives by each parameter."""
        if differentiated:
            values = np.zeros((mu.shape[1], len(self.fixed)))
        else:
            values = np.tile(self._data, (len(mu), 1))
        for rest, holds, where in self._moving:
            values[:, where] = (rest.jacobian if differentiated else rest)(mu)[holds].T
        return values


class Parts(NamedTuple):
    """The prior's parts, with the design first.

    Attributes
    ----------
    levels
        Those of the solution's space, and of the reference's.
    at_few_points
        Its values, for the solution's size.
    of_outputs
        Its part of each linear output's terms.
    losses
        What the basis may have lost, relative to its size.
    """

    levels: Sequence[PriorOnLevel]
    at_few_points: np.ndarray | float
    of_outputs: list[np.ndarray]
    losses: np.ndarray | float

    @classmethod
    def of(cls, arrays: list[np.ndarray], losses: np.ndarray | float = 0.0) -> Self:
        """Name the arrays of a list that has them in the order of the fields."""
        rest = iter(arrays)
        levels = [PriorOnLevel(*itertools.islice(rest, len(PriorOnLevel._fields))) for _ in range(2)]
        return cls(levels, next(rest), list(rest), losses)


class PriorParts:
    """Evaluates a prior in the load regions of two levels, at a `few` points, and in linear `outputs`."""

    def __init__(
        self, prior: Prior, levels: Sequence[SpaceTerms], domain: Domain, few: Points, outputs: Sequence[LinearTerms]
    ) -> None:
        self._levels = levels
        self._domain = domain
        self._outputs = outputs
        self._device = prior.device
        problem = levels[0].problem
        at = functools.partial(PriorAt.in_cells, prior, domain, parameters=problem.parameters)
        regions = {id(region): region for level in levels for region in level.load}
        self._in_regions = {key: at(region.rule.points, region.requests) for key, region in regions.items()}
        self._at_few_points = at(few, value_requests(problem.space.value_size))
        self._basis: PriorBasis | None = None

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the basis, which is infinite until there is one."""
        return math.inf if self._basis is None else self._basis.accuracy

    def _from_network(self, mu: np.ndarray, directions: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the arrays of `Parts`, or their derivatives. The loads have a further axis, for the factors."""
        values = {key: np.ascontiguousarray(at.flattened(mu, directions).T) for key, at in self._in_regions.items()}
        arrays: list[np.ndarray] = []
        for level in self._levels:
            arrays += level.of_prior(mu, [values[id(region)] for region in level.load], directions)
        arrays.append(self._at_few_points.flattened(mu, directions))
        return arrays + [output.of_prior(mu, directions) for output in self._outputs]

    def with_derivatives(self, mu: np.ndarray) -> Parts:
        """Return one design's parts, followed by their derivatives by each parameter. Loads are by factor."""
        rows = mu.repeat(mu.shape[1], 0)
        directions = np.eye(mu.shape[1])
        if self._basis is not None:
            coefficients, misfits = self._basis.coefficients(mu)
            if self._basis.fits(misfits[0]):
                partials, _ = self._basis.coefficients(rows, directions)
                weights = torch.from_numpy(np.vstack([coefficients, partials])).to(self._device)
                return Parts.of([torch.tensordot(weights, table, 1).cpu().numpy() for table in self._tables])
        pairs = zip(self._from_network(mu), self._from_network(rows, directions))
        return Parts.of([np.concatenate(pair) for pair in pairs])

    def compress(self, accuracy: float, most_passes: int) -> None:
        """Try to span the prior to a relative `accuracy`, with at most so many passes of the network."""
        if (basis := PriorBasis.of(self._at_few_points, self._domain, accuracy, most_passes)) is not None:
            self._tables = [torch.tensor(table, device=self._device) for table in basis.tabulated(self._from_network)]
            self._basis = basis

    def _from_basis(self, coefficients: np.ndarray, factors: np.ndarray) -> list[np.ndarray]:
        plain = torch.from_numpy(coefficients).to(self._device)
        by_factor = coefficients[..., None] * factors[:, None]
        by_factor = torch.from_numpy(by_factor).flatten(1).to(self._device)
        products = (by_factor @ table.flatten(0, 1) if table.ndim == 3 else plain @ table for table in self._tables)
        return [product.cpu().numpy() for product in products]

    def __call__(self, mu: np.ndarray, factors: np.ndarray) -> Parts:
        """Use the basis where it fits, and the network elsewhere."""
        arrays = []
        missed = np.arange(len(mu))
        losses = np.zeros(len(mu))
        if self._basis is not None:
            coefficients, losses = self._basis.coefficients(mu)
            arrays = self._from_basis(coefficients, factors)
            missed = np.flatnonzero(~self._basis.fits(losses))
            losses[missed] = 0
        for some in in_passes(missed):
            direct = self._from_network(mu[some])
            direct = [(factors[some, None] @ own)[:, 0] if own.ndim == 3 else own for own in direct]
            arrays = arrays or [np.empty((len(mu), own.shape[1])) for own in direct]
            for array, own in zip(arrays, direct):
                array[some] = own
        return Parts.of(arrays, losses)
