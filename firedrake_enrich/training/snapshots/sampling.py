"""The regions of a mesh as simplices, and the points at which modes are fitted."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from ...geometry.domain import Domain, Points
from ...geometry.segments import distances
from ...geometry.simplices import volumes_of
from ...prior.regions import Regions

_MOST_POINTS = 60_000
_PIECES_OF_A_CURVE = {2: 8, 3: 3}
_WEIGHT_OF_A_CORNER = 20
_ROUNDING = 1e-9  # keeps the points on a simplex's far facet
_AT_A_CORNER = 1e-10  # of the domain's size
_INSIDE = 1e-6  # a hair, so that the two faces of a crack differ
# By a snapshot's fade: deep in a corner the singular functions rule, and few points tell them apart.
_DEEP = 0.3
_LEAST_FADE = 1e-3
# In the cells that touch a corner, the snapshots are wrong at points with less than this fade, which so count little.
_INACCURATE = 0.1
_WEIGHT_WHERE_INACCURATE = 1e-3
_FLAT = 1e-6  # Delaunay's method leaves simplices of no volume in a lattice


class FittingPoints(NamedTuple):
    """`points` with their `weights`, the `spacing` of points there, and which are `held_out`."""

    points: Points
    weights: np.ndarray
    spacing: np.ndarray
    held_out: np.ndarray


def _lattice(domain: Domain, divisions: int) -> np.ndarray:
    points = np.array(list(itertools.product(range(divisions + 1), repeat=domain.dimension))) / divisions
    return points[points.sum(1) < 1 + _ROUNDING] if domain.mesh.ufl_cell().is_simplex else points


def _in_each(domain: Domain, cells: np.ndarray, reference: np.ndarray) -> Points:
    return domain.at(cells.repeat(len(reference)), np.tile(reference, (len(cells), 1)))


def as_regions(domain: Domain, labels: np.ndarray) -> Regions:
    """Split the cells into simplices; those on a curved interface into many. One region needs only one."""
    curved = np.empty(0, dtype=int)
    if domain.mesh.coordinates.ufl_element().degree() > 1:
        neighbours = domain.interior_facets // domain.facets_per_cell
        first, second = labels[neighbours].T
        curved = np.unique(neighbours[first != second])
    straight = np.setdiff1d(np.arange(domain.cell_count if labels.any() else 1), curved)
    simplices = []
    owners = []
    for cells, divisions in ((straight, 1), (curved, _PIECES_OF_A_CURVE[domain.dimension])):
        lattice = _lattice(domain, divisions)
        pieces = lattice[Delaunay(lattice).simplices]
        pieces = pieces[volumes_of(pieces) > _FLAT]
        x = _in_each(domain, cells, pieces.reshape(-1, domain.dimension)).x
        simplices.append(x.reshape(-1, *pieces.shape[1:]))
        owners.append(labels[cells].repeat(len(pieces)))
    return Regions(np.concatenate(simplices), np.concatenate(owners))


def _divisions(domain: Domain, cell_count: int, degree: int) -> int:
    """Return those of the finest lattice that so many cells afford."""
    for divisions in range(degree + 1, 2, -1):
        if cell_count * len(_lattice(domain, divisions)) <= _MOST_POINTS:
            return divisions
    return 2


def fitting_points(
    domain: Domain,
    cells: np.ndarray,
    degree: int,
    segments: np.ndarray,
    tied: np.ndarray,
    fade: Callable[[np.ndarray], np.ndarray],
) -> FittingPoints:
    """Return points in some cells of a graded mesh.

    The solvers read the prior at the `tied` ones of the `segments`, so those get a point of great weight.
    """
    dimension = domain.dimension
    middle = domain.reference_vertices.mean(0)
    sizes = (domain.volumes * domain.cells_per_box) ** (1 / dimension)
    is_deep = fade(domain.cell_centres(cells).x) < _DEEP
    shallow = cells[~is_deep]
    groups = []
    for some, divisions in ((shallow, _divisions(domain, len(shallow), degree)), (cells[is_deep], 2)):
        lattice = middle + (1 - _INSIDE) * (_lattice(domain, divisions) - middle)
        regular = _in_each(domain, some, lattice)
        random = domain.in_cells(np.random.default_rng(0), some.repeat(divisions // 2))
        for points in (regular, random):
            spacing = sizes[points.cells] / divisions
            groups.append((points.cells, points.reference, spacing, np.full(len(spacing), points is random)))
    owners, reference, spacing, held_out = map(np.concatenate, zip(*groups))
    fades = fade(domain.at(owners, reference).x)
    weights = spacing ** (dimension / 2) / np.maximum(fades, _LEAST_FADE)
    gaps = distances(domain.cell_vertices, segments) / domain.size
    is_on = gaps < _AT_A_CORNER  # [cell, vertex, segment]
    weights[is_on.any((1, 2))[owners] & (fades < _INACCURATE)] *= _WEIGHT_WHERE_INACCURATE
    positions, vertices = np.nonzero(is_on[cells][..., tied].any(2))
    at_corners = cells[positions]
    of_a_corner = _WEIGHT_OF_A_CORNER * np.percentile(weights, 90)
    cells = np.append(owners, at_corners)
    reference = np.vstack([reference, domain.reference_vertices[vertices]])
    return FittingPoints(
        domain.at(cells, reference),
        np.append(weights, np.full(len(at_corners), of_a_corner)),
        np.append(spacing, sizes[at_corners]),
        np.append(held_out, np.zeros(len(at_corners), dtype=bool)),
    )
