"""The matrices, loads and boundary values of one space, for any parameter values."""

from typing import NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from ..discrete.dirichlet import Dirichlet
from ..discrete.jump import JumpValues
from ..discrete.trial import Trial
from ..geometry.domain import Domain, Points
from ..prior.graph import Node, symbols
from ..prior.separation import Factors
from ..problem.boundary import owned_nodes
from ..problem.parameters import constants_of
from ..problem.problem import Problem
from ..problem.rewriting import unmixed
from ..quadrature.rules import Rule
from ..quadrature.tables import tabulate
from ..support.internals import boundary_datum, reference_nodes
from ..support.watch import subexpressions
from ..symbolic.inputs import Inputs
from .terms import Region, Rest, Unsuited


class PriorOnLevel(NamedTuple):
    """The prior's ``[instance, ...]`` loads, its values at the fixed unknowns, and its flattened jumps."""

    loads: np.ndarray
    at_fixed: np.ndarray
    jumps: np.ndarray


class _MovingDatum(NamedTuple):
    """A condition that follows the parameters: its `values`, those that no later one overrides, and `where` they go."""

    values: Rest
    holds: np.ndarray
    where: np.ndarray


def _test_matrix(space: WithGeometry, domain: Domain, region: Region) -> sparse.csr_array:
    return tabulate(space, domain, region.rule.points, region.tests).T.tocsr()


class Level:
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
        numbers = space.cell_node_map().values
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
        self._across = None
        if trial.prior is not None:
            nodes, self._where_fixed = dirichlet.nodes_and_positions()
            self._at_fixed = trial.prior.values_at_nodes(space, nodes)
        if trial.jump is not None:
            self._across = trial.jump.across()
            self._jump_loads = []
            for tests, region in zip(self._tests, load):
                values = self.of_jump(inputs, region.rule.points, region.requests)
                self._jump_loads.append({factor: tests @ (own @ values) for factor, own in region.operators.items()})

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

    @property
    def jump_nodes(self) -> np.ndarray | None:
        """The nodes of the broken space at which the prior jumps."""
        return None if self._across is None else self._across.nodes

    def as_jump(self, flattened: np.ndarray) -> JumpValues | None:
        """Return the jump with some values, if the prior has one."""
        if (nodes := self.jump_nodes) is None:
            return None
        shape = *flattened.shape[:-1], len(nodes), self.problem.space.value_size
        return JumpValues(nodes, flattened.reshape(shape))

    def of_jump(self, inputs: Inputs, points: Points, requests: list) -> sparse.csr_array:
        """Return the matrix from the flattened jumps to values at some points."""
        assert self.trial.jump is not None and self.jump_nodes is not None
        width = self.problem.space.value_size
        table = tabulate(self.trial.jump.function.function_space(), inputs.domain, points, requests)
        return table[:, (self.jump_nodes[:, None] * width + np.arange(width)).ravel()]

    def of_prior(self, mu: np.ndarray, values: list[np.ndarray], directions: np.ndarray | None) -> PriorOnLevel:
        """Return the prior's parts, with a load for each factor.

        `values` are its flattened values in each load region, with a column for each instance. With `directions`,
        all are derivatives along those.
        """
        constants = constants_of(self.problem.parameters)
        instances = [dict(zip(constants, row)) for row in mu]
        along = [] if directions is None else [dict(zip(constants, row)) for row in directions]
        jumps = np.empty((len(mu), 0))
        if self._across is not None:
            sampled = self._across.sampler.many(instances, along)
            jumps = self._across.jump(sampled).values.reshape(len(mu), -1)
        loads = np.zeros((len(self._factors), self.size, len(mu)))
        for number, region in enumerate(self.load):
            for factor, operator in region.operators.items():
                load = self._tests[number] @ (operator @ values[number])
                if self._across is not None:
                    load -= self._jump_loads[number][factor] @ jumps.T
                loads[self._factors.index(factor)] += load
        at_nodes = self._at_fixed.many(instances, along).reshape(len(mu), -1)
        return PriorOnLevel(loads.transpose(2, 0, 1), at_nodes[:, self._where_fixed], jumps)

    def sources(self, mu: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Return the ``[instance, unknown]`` residual at zero, or one instance's `slopes` by each parameter."""
        total = (self._source_factors.slopes if slopes else self._source_factors)(mu) @ self._sources
        for tests, region in zip(self._tests, self.load):
            if region.rest is not None:
                total += (tests @ (region.rest.slopes if slopes else region.rest)(mu)).T
        return total

    def data(self, mu: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Return the ``[instance, fixed unknown]`` boundary values, or one instance's `slopes` by each parameter."""
        if slopes:
            values = np.zeros((mu.shape[1], len(self.fixed)))
        else:
            values = np.tile(self._data, (len(mu), 1))
        for rest, holds, where in self._moving:
            values[:, where] = (rest.slopes if slopes else rest)(mu)[holds].T
        return values
