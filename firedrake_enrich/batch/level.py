"""The matrices, loads and boundary values of one space, for any parameter values."""

import numpy as np
from scipy import sparse

from ..bridge.inputs import Inputs
from ..discrete.dirichlet import Dirichlet
from ..discrete.trial import Trial
from ..geometry.domain import Points
from ..geometry.rules import Rule
from ..geometry.tables import tabulate
from ..prior.graph import Node, symbols
from ..prior.separation import Factors
from ..problem.boundary import owned_nodes
from ..problem.problem import Problem
from ..problem.rewriting import unmixed
from ..support.internals import boundary_datum, reference_nodes
from ..support.watch import subexpressions
from .terms import Region, Rest, Unsuited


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
        self._tests = [tabulate(space, domain, r.rule.points, r.tests).T.tocsr() for r in load]
        matrices = dict.fromkeys(factors, sparse.csr_array((self.size, self.size)))
        for number, region in enumerate(weak):
            if region.operators:
                tests = (
                    self._tests[number]
                    if weak is load
                    else tabulate(space, domain, region.rule.points, region.tests).T.tocsr()
                )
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
        self._set_up_boundary(inputs)
        self._at_fixed = self._across = None
        if trial.prior is not None:
            nodes, position = np.unique(self.fixed // space.value_size, return_inverse=True)
            self._at_fixed = (
                trial.prior.values_at_nodes(space, nodes),
                position * space.value_size + self.fixed % space.value_size,
            )
        if trial.jump is not None:
            self._across = trial.jump.sampler()
            self._jump_loads = [
                tests @ (op @ self.of_jump(inputs, r.rule.points, r.requests))
                for tests, r in zip(self._tests, load)
                for op in r.operators.values()
            ]

    def _set_up_boundary(self, inputs: Inputs) -> None:
        """Evaluate the data once, and keep graphs of those that follow the parameters."""
        problem = self.problem
        dirichlet = Dirichlet(self.problem)
        self.fixed = dirichlet.fixed
        self._data = dirichlet.values()
        width = problem.space.value_size
        self.free = np.setdiff1d(np.arange(self.size), self.fixed)
        self._moving = []
        constants = {problem.parameters[name] for name in problem.parameters}
        later = np.empty(0, dtype=int)
        for bc in problem.bcs[::-1]:
            nodes = owned_nodes(bc)
            component = bc.function_space().component
            datum = boundary_datum(bc)
            components = range(width) if component is None else [component]
            unknowns = (nodes[:, None] * width + components).ravel()
            if constants & set(subexpressions(datum)):
                roots = list(np.resize(inputs.translate(unmixed(datum)).reshape(-1), len(components)))
                if symbols(roots, "n") or bc.function_space().mesh() is not inputs.domain.mesh:
                    raise Unsuited("a boundary datum needs the normal")
                inputs.load(roots)
                points = inputs.domain.at(self.nodes.cells[nodes], self.nodes.reference[nodes])
                holds = ~np.isin(unknowns, later)
                rest = Rest(inputs, Rule(points, np.ones(len(nodes))), roots)
                self._moving.append((rest, holds, np.searchsorted(self.fixed, unknowns[holds])))
            later = np.append(later, unknowns)

    @property
    def jump_nodes(self) -> np.ndarray | None:
        """The nodes of the broken space at which the prior jumps."""
        return self._across and self._across[1]

    def of_jump(self, inputs: Inputs, points: Points, requests: list) -> sparse.csr_array:
        """Return the matrix from the flattened jumps to values at some points."""
        assert self.trial.jump is not None and self.jump_nodes is not None
        width = self.problem.space.value_size
        table = tabulate(self.trial.jump.function.function_space(), inputs.domain, points, requests)
        return table[:, (self.jump_nodes[:, None] * width + np.arange(width)).ravel()]

    def of_prior(self, mu: np.ndarray, values: list[np.ndarray], directions: np.ndarray | None) -> list[np.ndarray]:
        """Return the prior's ``[instance, ...]`` loads for each factor, its values at the fixed unknowns and its jumps.

        `values` are its flattened values in each load region, with a column for each instance. With `directions`,
        all are derivatives along those.
        """
        assert self._at_fixed is not None
        parameters = self.problem.parameters
        constants = [parameters[name] for name in parameters]
        instances = [dict(zip(constants, row)) for row in mu]
        along = [] if directions is None else [dict(zip(constants, row)) for row in directions]
        sampler, where = self._at_fixed
        jumps = np.empty((len(mu), 0))
        loads = np.zeros((len(self._factors), self.size, len(mu)))
        terms = [
            (tests, own, *term) for tests, own, r in zip(self._tests, values, self.load) for term in r.operators.items()
        ]
        if self._across is not None:
            jumps = np.subtract(*np.split(self._across[0].many(instances, along), 2, axis=1)).reshape(len(mu), -1)
        for number, (tests, own, factor, operator) in enumerate(terms):
            loads[self._factors.index(factor)] += tests @ (operator @ own) - (
                self._jump_loads[number] @ jumps.T if self._across else 0
            )
        return [loads.transpose(2, 0, 1), sampler.many(instances, along).reshape(len(mu), -1)[:, where], jumps]

    def sources(self, mu: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Return the ``[instance, unknown]`` residual at zero, or one instance's `slopes` by each parameter."""
        total = (self._source_factors.slopes if slopes else self._source_factors)(mu) @ self._sources
        for tests, region in zip(self._tests, self.load):
            if region.rest is not None:
                total += (tests @ (region.rest.slopes if slopes else region.rest)(mu)).T
        return total

    def data(self, mu: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Return the ``[instance, fixed unknown]`` boundary values, or one instance's `slopes` by each parameter."""
        values = np.zeros((mu.shape[1], len(self.fixed))) if slopes else self._data[None].repeat(len(mu), 0)
        for rest, holds, where in self._moving:
            values[:, where] = (rest.slopes if slopes else rest)(mu)[holds].T
        return values
