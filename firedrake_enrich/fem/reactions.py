"""Makes a flux through a Dirichlet side converge as fast as other outputs.

For any ψ, the weak residual tested with ψ, less the flux through the Dirichlet sides times ψ, is zero for the exact
solution. Adding that to an output changes nothing in the limit. With the right ψ it cancels the output's normal
derivative, which finite elements give poorly, and leaves an integral over the cells along the side.

A constraint, such as div(u) = 0, is zero there too. So a force may be written with the symmetric stress, whichever
viscous term the equation has.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..core.parallel import anywhere
from ..mesh.domain import Points
from ..mesh.fields import Halo, cell_nodes
from ..mesh.rules import Entities, Rule, facet_rule
from ..mesh.spaces import lagrange_space
from ..mesh.tables import tabulate
from ..prior.calculus import partial
from ..prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, substitute, symbols, total
from ..problem.equations import Equations, with_arbitrary

_SAME_WEIGHTS = 1e-6  # at several designs and states, or the output is no multiple of the flux


class _Weights(NamedTuple):
    """ψ is a `factor` in the parameters times some `values` at the vertices, halo included."""

    values: np.ndarray
    factor: Node


def _by_the_normal(equations: Equations, row: Node) -> list[Node]:
    """Return a row's derivatives by the normal derivative of each component."""
    axes = range(equations.domain.dimension)
    partials = []
    for component in range(equations.components):
        partials.append(total(partial(row, Symbol("u", component, (i,))) * leaf("n", i) for i in axes))
    return partials


def _constrained(equations: Equations) -> list[int]:
    """Return the components whose equation has no flux."""
    return [k for k, row in enumerate(equations.flux) if all(entry is ZERO for entry in row)]


def _less_constraints(equations: Equations, row: Node) -> Node:
    """Subtract the multiple of each constraint that leaves a row the least of the normal derivatives."""
    for k in _constrained(equations):
        constraint = equations.source[k]
        direction = _by_the_normal(equations, constraint)
        square = total(entry * entry for entry in direction)
        if square is not ZERO:
            product = total(a * b for a, b in zip(_by_the_normal(equations, row), direction))
            row = row - apply("where", square, product / square, 0) * constraint
    return row


def _sensitivities(equations: Equations, row: Node) -> list[Node]:
    """Return a row's derivatives by all that finite elements give poorly on a side."""
    by_multipliers = [partial(row, Symbol("u", k)) for k in _constrained(equations)]
    return _by_the_normal(equations, row) + by_multipliers


def _at_one_place(equations: Equations, roots: list[Node], points: Points, scores: np.ndarray) -> list[Node]:
    """Return graphs as functions of the parameters, at the point of the highest score on any rank."""
    local = [symbol for symbol in symbols(roots) if symbol.kind != "mu"]
    values = equations.evaluate([ZERO, *(leaf(*symbol) for symbol in local)], points)[:, 1:]
    own = (scores.max(), values[scores.argmax()].tolist()) if len(scores) else (-np.inf, [])
    _, best = max(equations.domain.mesh.comm.allgather(own))
    return substitute(roots, dict(zip(local, map(constant, best))).get)


def _weights(equations: Equations, integrand: Node, outflows: list[Node]) -> _Weights | None:
    """Return ψ, if it is the same for all solutions and, but for a factor, for all parameter values."""
    domain = equations.domain
    comm = domain.mesh.comm
    linear = lagrange_space(domain.mesh, 1)
    fixed = [equations.on(equations.dirichlet_facets(k)) for k in range(equations.components)]
    rows = [integrand * apply("sign", total(fixed)), *(on * outflow for on, outflow in zip(fixed, outflows))]
    partials = [slope for row in rows for slope in _sensitivities(equations, row)]
    points, weights = facet_rule(domain, domain.boundary, 4, np.empty(0))
    halo = Halo(linear)
    hats = tabulate(linear, domain, points, [(0, ())])

    def table_at(trial: int, mu: np.ndarray, factor: Node) -> np.ndarray:
        points.mu[:] = mu
        scaled = {symbol: leaf(*symbol) * (1 + trial) for symbol in symbols(partials, "u")}
        count = len(partials) // len(rows)
        varied = substitute([*(slope / factor for slope in partials[:count]), *partials[count:]], scaled.get)
        values = np.nan_to_num(equations.evaluate(with_arbitrary(varied, "u"), points))
        return values.reshape(len(values), len(rows), count)

    def fitted(table: np.ndarray) -> np.ndarray:
        # Where sides meet there are more derivatives than weights, and their units must not decide the fit.
        units = comm.allreduce(weights @ abs(table[:, 1:]).sum(1))
        table = table / np.where(units > 0, units, 1.0)
        moments = hats.T @ (table.reshape(len(table), len(partials)) * weights[:, None])
        moments = np.column_stack([halo.filled(halo.summed(column)) for column in moments.T])
        of_output, of_fluxes = np.split(moments.reshape(len(moments), *table.shape[1:]), [1], axis=1)
        return (of_output @ np.linalg.pinv(of_fluxes))[:, 0]

    def steady(factor: Node) -> _Weights | None:
        designs = domain.parameters(np.random.default_rng(0), 3)
        found = [fitted(table_at(trial, mu, factor)) for trial, mu in enumerate(designs)]
        size = max(comm.allgather(abs(found[0]).max(initial=0)))
        varies = np.ptp(found, axis=0) > _SAME_WEIGHTS * size
        return None if not size or anywhere(comm, varies.any()) else _Weights(found[0], factor)

    if (found := steady(ONE)) is not None or not len(domain.box):
        return found
    # A coefficient of drag, say, is a force over a power of the speed.
    scores = abs(table_at(0, domain.middle, ONE)[:, 0]).sum(1)
    squares = [slope * slope for slope in _at_one_place(equations, with_arbitrary(partials, "u"), points, scores)]
    count = len(partials) // len(rows)
    return steady(apply("sqrt", total(squares[:count]) / total(squares[count:])))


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
    outflows = [_less_constraints(equations, outflow) for outflow in outflows]
    reduced = _less_constraints(equations, integrand)
    if (weights := _weights(equations, reduced, outflows)) is None:
        return []
    psi = weights.values
    space = fd.VectorFunctionSpace(domain.mesh, "CG", 1, dim=len(count))
    cells = np.flatnonzero(psi[cell_nodes(space)].any((1, 2)))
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
    on_boundary = weights.factor * total(loads) + (ZERO if reduced is integrand else reduced - integrand)
    return list(zip(rules, (weights.factor * inside, on_boundary)))
