"""Makes a flux through a Dirichlet side converge as fast as other outputs.

For any ψ, the weak residual tested with ψ, less the flux through the Dirichlet sides times ψ, is zero for the exact
solution. Adding that to an output changes nothing in the limit. With the right ψ it cancels the output's normal
derivative, which finite elements give poorly, and leaves an integral over the cells along the side.
"""

import itertools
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

_SAME_WEIGHTS = 1e-6  # at several designs and states, or the output is no multiple of the flux


def _weights(equations: Equations, integrand: Node, outflows: list[Node]) -> np.ndarray | None:
    """Return ψ at the vertices, halo included, if it is the same for all parameter values and solutions."""
    domain = equations.domain
    count = range(equations.components)
    axes = range(equations.domain.dimension)
    linear = lagrange_space(domain.mesh, 1)
    fixed = [equations.on(equations.dirichlet_facets(k)) for k in count]
    on_dirichlet_sides = integrand * apply("sign", total(fixed))
    rows = [on_dirichlet_sides, *(on * outflow for on, outflow in zip(fixed, outflows))]
    slopes = []
    for row, m in itertools.product(rows, count):
        by_gradient = [partial(row, Symbol("u", m, (i,))) for i in axes]
        slopes.append(total(slope * leaf("n", i) for i, slope in enumerate(by_gradient)))
    points, weights = facet_rule(domain, domain.boundary, 4, np.empty(0))
    halo = Halo(linear)
    found = []
    hats = tabulate(linear, domain, points, [(0, ())])
    for trial, mu in enumerate(domain.parameters(np.random.default_rng(0), 3)):
        points.mu[:] = mu
        scaled = {symbol: leaf(*symbol) * (1 + trial) for symbol in symbols(slopes, "u")}
        varied = substitute(slopes, scaled.get)
        moments = hats.T @ (equations.evaluate(with_arbitrary(varied, "u"), points) * weights[:, None])
        moments = np.column_stack([halo.filled(halo.summed(column)) for column in np.nan_to_num(moments).T])
        moments = moments.reshape(len(moments), len(rows), len(count))
        of_output, of_fluxes = np.split(moments, [1], axis=1)
        found.append((of_output @ np.linalg.pinv(of_fluxes))[:, 0])
    size = max(domain.mesh.comm.allgather(abs(found[0]).max(initial=0)))
    varies = np.ptp(found, axis=0) > _SAME_WEIGHTS * size
    if not size or anywhere(domain.mesh.comm, varies.any()):
        return None
    return found[0]


def reaction_terms(
    equations: Equations, integrand: Node, rule_on: Callable[[Entities], Rule]
) -> list[tuple[Rule, Node]]:
    """Return what to add to the integral of `integrand` over the boundary. Collective."""
    domain = equations.domain
    count = range(equations.components)
    axes = range(equations.domain.dimension)
    used = symbols([*equations.source, *equations.flux.flat], "u")
    if any(len(symbol.axes) > 1 for symbol in used):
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
    loads = []
    for k in count:
        is_fixed = equations.on(equations.dirichlet_facets(k))
        load = apply("where", is_fixed, 0, equations.natural[k]) - outflows[k]
        loads.append(load * leaf("value", requests.index((k, ()))))
    on_boundary = total(loads)
    return list(zip(rules, (inside, on_boundary)))
