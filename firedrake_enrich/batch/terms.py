"""A linear form at fixed points, as factors in the parameters times operators that never change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import torch
import ufl
from scipy import sparse

from ..mesh.quadrature import STEP, kind_of
from ..mesh.rules import Rule, cell_rule, facet_rule
from ..mesh.simplices import NO_SEGMENTS
from ..prior.autograd import Request
from ..prior.calculus import collapse_laplacians, partial
from ..prior.graph import ZERO, Node, Program, Symbol, symbols, without
from ..prior.separation import affine_decomposition
from ..problem.equation import factor_of
from ..problem.inputs import Inputs


class Unsuited(Exception):
    """The problem needs the ordinary path."""


class Region(NamedTuple):
    """One region of integration. Its vectors hold flattened ``[point, test]`` values, with the rule's weights in them.

    `operators` act on the unknown's ``[point, request]`` values. `sources` are free of the unknown, and so is `rest`,
    which holds those that do not separate.
    """

    rule: Rule
    tests: list[Request]
    requests: list[Request]
    operators: dict[Node, sparse.csr_array]
    sources: dict[Node, np.ndarray]
    rest: Rest | None


class Rest:
    """Evaluates graphs in the coordinates and the parameters, for many designs at once."""

    def __init__(self, inputs: Inputs, rule: Rule, roots: list[Node]) -> None:
        self._inputs = inputs
        self._rule = rule
        self._roots = roots
        self._program = Program(roots, ("mu",))
        self._weights = torch.from_numpy(rule.weights)
        self._prepared = self._program.prepare(inputs.reader(rule.points, torch.device("cpu")))
        self._derivatives: Rest | None = None

    def jacobian(self, mu: np.ndarray) -> np.ndarray:
        """Return the derivatives at one design, with a column for each parameter."""
        count = mu.shape[1]
        if self._derivatives is None:
            roots = [partial(root, Symbol("mu", j)) for root in self._roots for j in range(count)]
            self._derivatives = Rest(self._inputs, self._rule, roots)
        return self._derivatives(mu).reshape(-1, count)

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """Return weighted values: flattened ``[point, root]`` ones in a column for each design."""
        columns = []
        for row in torch.from_numpy(mu):  # one by one, so that the values stay in the cache
            values = self._program.finish(self._prepared, lambda s, row=row: row[s.entry], self._weights)  # type: ignore[misc]
            columns.append((torch.stack(values, 1) * self._weights[:, None]).ravel())
        return torch.stack(columns, 1).numpy()


def _region(inputs: Inputs, rule: Rule, integrand: ufl.core.expr.Expr) -> Region:
    test = fd.TestFunction(inputs.problem.space)
    dimension = inputs.domain.dimension
    count = len(rule.weights)
    rows: dict[Request, Node] = {}
    for order in (0, 1):
        factors = inputs.translate(factor_of(integrand, test, order)).reshape(test.function_space().value_size, -1)
        rows |= {(k, (i,) * order): node for (k, i), node in np.ndenumerate(factors) if node is not ZERO}
    roots = collapse_laplacians(list(rows.values()), "u", dimension)
    inputs.load(roots)
    unknowns = symbols(roots, "u")
    shape = (count, len(rows))

    def evaluate(nodes: Sequence[Node]) -> np.ndarray:
        return inputs.evaluate(nodes, rule.points)

    entries: dict[Node, list] = {}
    for (row, root), (column, unknown) in ((a, b) for a in enumerate(roots) for b in enumerate(unknowns)):
        if (terms := affine_decomposition(partial(root, unknown), evaluate)) is None:
            raise Unsuited("a coefficient is no short sum of products")
        for factor, values in terms.items():
            at = np.flatnonzero(values)
            weighted = values[at] * rule.weights[at]
            tests = at * len(rows) + row
            trials = at * len(unknowns) + column
            entries.setdefault(factor, []).append((weighted, tests, trials))
    operators = {}
    for factor, parts in entries.items():
        values, *places = map(np.concatenate, zip(*parts))
        sizes = count * len(rows), count * len(unknowns)
        operators[factor] = sparse.csr_array((values, tuple(places)), sizes)
    sources = dict[Node, np.ndarray]()
    rest = []
    for row, root in enumerate(without(roots, "u")):
        terms = affine_decomposition(root, evaluate)
        rest.append(root if terms is None else ZERO)
        for factor, values in (terms or {}).items():
            sources.setdefault(factor, np.zeros(shape))[:, row] = values * rule.weights
    others = Rest(inputs, rule, rest) if any(root is not ZERO for root in rest) else None
    flat = {factor: values.ravel() for factor, values in sources.items()}
    return Region(rule, list(rows), [(s.entry, s.axes) for s in unknowns], operators, flat, others)


def regions_of(
    inputs: Inputs, form: ufl.Form, degree: int, in_cells: np.ndarray = NO_SEGMENTS, on_facets: np.ndarray = NO_SEGMENTS
) -> list[Region]:
    """Take a residual apart. The rules are graded at the segments `in_cells` and `on_facets`."""
    domain = inputs.domain
    integrands = dict[tuple[str, bytes], Any]()
    found = []
    everything = {"cell": np.arange(domain.cell_count), "exterior_facet": domain.boundary}
    middles = {"cell": domain.cell_centres, "exterior_facet": domain.facet_centres}
    for integral in form.integrals():
        kind = kind_of(integral)
        region = inputs.region(integral)
        inputs.load([region])
        chosen = inputs.evaluate([region], middles[kind](everything[kind]))[:, 0]
        key = kind, (chosen != 0).tobytes()
        integrands[key] = integrands.get(key, 0) + integral.integrand()
        if chosen.max(initial=0) > 1:
            raise Unsuited("a measure names a marker twice")
    for (kind, mask), integrand in integrands.items():
        if len(chosen := everything[kind][np.frombuffer(mask, bool)]):
            if kind == "cell":
                rule = cell_rule(domain, chosen, degree, in_cells)
            else:
                rule = facet_rule(domain, chosen, degree + 2 * STEP, on_facets)  # those points cost little
            found.append(_region(inputs, rule, integrand))
    return [region for region in found if region.tests]
