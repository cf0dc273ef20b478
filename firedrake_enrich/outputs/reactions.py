"""Makes a flux through a Dirichlet side converge as fast as other outputs.

For any ψ, the weak residual tested with ψ, less the flux through the Dirichlet sides times ψ, is zero for the exact
solution. Adding that to an output changes nothing in the limit. With the right ψ it cancels the output's normal
derivative, which finite elements give poorly, and leaves an integral over the cells along the side.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..geometry.halo import Halo
from ..geometry.spaces import lagrange_space
from ..prior.calculus import partial
from ..prior.graph import Node, Symbol, apply, leaf, substitute, symbols, total
from ..quadrature.rules import Entities, Rule, facet_rule
from ..quadrature.tables import tabulate
from ..support.parallel import anywhere
from ..symbolic.equations import Equations, with_arbitrary


def _weights(equations: Equations, integrand: Node, outflows: list[Node]) -> np.ndarray | None:
    """Return ψ at the vertices, halo included, if it is the same for all parameter values and solutions."""
    domain = equations.domain
    count = range(equations.components)
    axes = range(equations.domain.dimension)
    linear = lagrange_space(domain.mesh, 1)
    fixed = [equations.on(equations.dirichlet_facets(k)) for k in count]
    rows = [integrand * apply("sign", total(fixed)), *(on * outflow for on, outflow in zip(fixed, outflows))]
    slopes = [total(partial(row, Symbol("u", m, (i,))) * leaf("n", i) for i in axes) for row in rows for m in count]
    points, weights = facet_rule(domain, domain.boundary, 4, np.empty(0))
    halo = Halo(linear)
    found = []
    hats = tabulate(linear, domain, points, [(0, ())])
    for trial, mu in enumerate(domain.parameters(np.random.default_rng(0), 3)):
        points.mu[:] = mu
        varied = substitute(slopes, lambda s, by=1 + trial: leaf(*s) * by if s.kind == "u" else None)  # type: ignore[misc]
        moments = hats.T @ (equations.evaluate(with_arbitrary(varied, "u"), points) * weights[:, None])
        moments = np.column_stack([halo.filled(halo.summed(column)) for column in np.nan_to_num(moments).T])
        moments = moments.reshape(len(moments), len(rows), len(count))
        found.append((moments[:, :1] @ np.linalg.pinv(moments[:, 1:]))[:, 0])
    size = max(domain.mesh.comm.allgather(abs(found[0]).max(initial=0)))
    return None if not size or anywhere(domain.mesh.comm, (np.ptp(found, axis=0) > 1e-6 * size).any()) else found[0]


def reaction_terms(
    equations: Equations, integrand: Node, rule_on: Callable[[Entities], Rule]
) -> list[tuple[Rule, Node]]:
    """Return what to add to the integral of `integrand` over the boundary. Collective."""
    domain = equations.domain
    count = range(equations.components)
    axes = range(equations.domain.dimension)
    if any(len(s.axes) > 1 for s in symbols([*equations.source, *equations.flux.flat], "u")):
        return []
    outflows = [total(row[i] * leaf("n", i) for i in axes) for row in equations.flux]
    if (psi := _weights(equations, integrand, outflows)) is None:
        return []
    space = fd.VectorFunctionSpace(domain.mesh, "CG", 1, dim=len(count))
    cells = np.flatnonzero(psi[space.cell_node_map().values].any((1, 2)))
    facets = domain.boundary[np.isin(domain.boundary // domain.facets_per_cell, cells)]
    rules = rule_on(Entities(domain, cells)), rule_on(Entities(domain, facets, on_facets=True))
    requests = [(k, along) for k in count for along in [(), *((i,) for i in axes)]]
    for points, _ in rules:
        points.values = (tabulate(space, domain, points, requests) @ psi.ravel()).reshape(-1, len(requests))
    factors = np.column_stack([equations.source, equations.flux])
    inside = total(factor * leaf("value", j) for j, factor in enumerate(factors.flat))
    on_boundary = total(
        (apply("where", equations.on(equations.dirichlet_facets(k)), 0, equations.natural[k]) - outflows[k])
        * leaf("value", requests.index((k, ())))
        for k in count
    )
    return list(zip(rules, (inside, on_boundary)))
