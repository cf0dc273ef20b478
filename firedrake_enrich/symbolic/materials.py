"""Finds where the coefficients jump, and the regions between."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..prior.graph import Node, ordered, symbols
from .equations import Equations, with_arbitrary

_STEP = 1e-4  # of the way into a cell: clear of the facet, and near enough to extrapolate
_MOST_REGIONS = 64
_SAME = 1e-6  # coefficients that agree to this share are one material's
_LEAST_SIZE = 1e-3  # of the largest value, so that two zeros do not differ by their rounding
_EXTRAPOLATION_ERROR = 0.1  # of the change between the two points that a limit is taken from


def coefficients_of(equations: Equations, with_source: bool = True) -> list[Node]:
    """Return the source and the flux for an arbitrary solution, or nothing if they cannot jump."""
    nodes = [*(equations.source if with_source else ()), *equations.flux.flat]
    has_switches = any(node.op in ("where", "sign") for node in ordered(nodes))
    may_jump = has_switches or symbols(nodes, "field", "in")
    return with_arbitrary(nodes, "u") if may_jump else []


def differ(first: np.ndarray, second: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
    """Say for each row whether two tables of coefficients differ by more than rounding and `slack`."""
    size = abs(first) + abs(second) + _LEAST_SIZE * abs(first).max(0, initial=0)
    is_different = abs(first - second) > _SAME * size + slack
    return is_different.any(1)


def jumping_facets(equations: Equations, coefficients: list[Node] | None = None) -> np.ndarray:
    """Say for each interior facet whether one of some `coefficients` jumps across it, or else one of the equation's."""
    domain = equations.domain
    coefficients = coefficients_of(equations) if coefficients is None else coefficients
    if not coefficients or not len(pairs := domain.interior_facets):
        return np.zeros(len(domain.interior_facets), dtype=bool)
    mu = domain.parameters(np.random.default_rng(0), len(pairs))
    limits = []
    slack = 0.0
    for facets in pairs.T:
        # From a little way inside each cell, since a curved facet follows a conditional only nearly.
        middle = domain.facet_centres(facets)
        inward = _STEP * (domain.reference_vertices.mean(0) - middle.reference)
        near, far = (
            equations.evaluate(coefficients, replace(domain.at(middle.cells, middle.reference + k * inward), mu=mu))
            for k in (1, 2)
        )
        limits.append(2 * near - far)
        slack = slack + _EXTRAPOLATION_ERROR * abs(far - near)
    return differ(limits[0], limits[1], slack)


def find_regions(equations: Equations) -> np.ndarray:
    """Return the region of each cell. A coefficient that varies from cell to cell makes none."""
    domain = equations.domain
    jumps = jumping_facets(equations)
    if jumps.any():
        links = domain.interior_facets[~jumps] // domain.facets_per_cell
        graph = coo_array((np.ones(len(links)), tuple(links.T)), (domain.cell_count,) * 2)
        count, labels = connected_components(graph)
        if count <= _MOST_REGIONS and 3 * count < domain.cell_count:
            return labels.astype(np.int64)
    return np.zeros(domain.cell_count, dtype=np.int64)
