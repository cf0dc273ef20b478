"""The regions of a mesh as simplices, and the points at which modes are fitted."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import Delaunay

from ...geometry.domain import Domain, Points
from ...geometry.grading import distances
from ...prior.regions import Regions

_MOST_POINTS = 60_000
_PIECES_OF_A_CURVE = {2: 8, 3: 3}
_WEIGHT_OF_A_CORNER = 20


def _lattice(domain: Domain, divisions: int) -> np.ndarray:
    points = np.array(list(itertools.product(range(divisions + 1), repeat=domain.dimension))) / divisions
    return points[points.sum(1) < 1 + 1e-9] if domain.mesh.ufl_cell().is_simplex else points


def _in_each(domain: Domain, cells: np.ndarray, reference: np.ndarray) -> Points:
    return domain.at(cells.repeat(len(reference)), np.tile(reference, (len(cells), 1)))


def regions_of(domain: Domain, labels: np.ndarray) -> Regions:
    """Split the cells into simplices; those on a curved interface into many. One region needs only one."""
    pairs = domain.interior_facets // domain.facets_per_cell
    curved = np.unique(pairs[np.not_equal(*labels[pairs].T)])
    curved = curved if domain.mesh.coordinates.ufl_element().degree() > 1 else curved[:0]
    straight = np.setdiff1d(np.arange(domain.cell_count if labels.any() else 1), curved)
    simplices = []
    owners = []
    for cells, divisions in ((straight, 1), (curved, _PIECES_OF_A_CURVE[domain.dimension])):
        lattice = _lattice(domain, divisions)
        pieces = lattice[Delaunay(lattice).simplices]
        pieces = pieces[abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1])) > 1e-9]
        simplices.append(_in_each(domain, cells, pieces.reshape(-1, domain.dimension)).x.reshape(-1, *pieces.shape[1:]))
        owners.append(labels[cells].repeat(len(pieces)))
    return Regions(np.concatenate(simplices), np.concatenate(owners))


def fitting_points(
    domain: Domain,
    cells: np.ndarray,
    degree: int,
    segments: np.ndarray,
    tied: np.ndarray,
    fade: Callable[[np.ndarray], np.ndarray],
) -> tuple[Points, np.ndarray, np.ndarray, np.ndarray]:
    """Return points in some cells of a graded mesh, with their weights, their spacing, and which are held out.

    The solvers read the prior at the `tied` ones of the `segments`, so those get a point of great weight.
    """
    dimension = domain.dimension
    middle = domain.reference_vertices.mean(0)
    simplex = domain.mesh.ufl_cell().is_simplex
    sizes = (domain.volumes * (math.factorial(dimension) if simplex else 1)) ** (1 / dimension)
    # Deep in a corner the singular functions rule, and few points tell them apart.
    deep = fade(domain.cell_centres(cells).x) < 0.3
    divisions = next(
        (n for n in range(degree + 1, 2, -1) if (~deep).sum() * len(_lattice(domain, n)) <= _MOST_POINTS), 2
    )
    groups = []
    for some, n in ((cells[~deep], divisions), (cells[deep], 2)):
        # A hair inside, so that the two faces of a crack differ.
        regular = _in_each(domain, some, middle + (1 - 1e-6) * (_lattice(domain, n) - middle))
        random = domain.in_cells(np.random.default_rng(0), some.repeat(n // 2))
        for points, spare in ((regular, False), (random, True)):
            spacing = sizes[points.cells] / n
            groups.append((points.cells, points.reference, spacing, np.full(len(spacing), spare)))
    owners, reference, spacing, held_out = map(np.concatenate, zip(*groups))
    weights = spacing ** (dimension / 2) / np.maximum(faded := fade(domain.at(owners, reference).x), 1e-3)
    gaps = (
        distances(domain.vertices().x, segments).reshape(len(sizes), len(domain.reference_vertices), len(segments))
        / domain.size
    )
    weights *= np.where((gaps < 1e-10).any((1, 2))[owners] & (faded < 0.1), 1e-3, 1)
    at, local = np.nonzero((gaps[cells][..., tied] < 1e-10).any(2))
    owners = np.append(owners, cells[at])
    reference = np.vstack([reference, domain.reference_vertices[local]])
    weights = np.append(weights, np.full(len(at), _WEIGHT_OF_A_CORNER * np.percentile(weights, 90)))
    spacing = np.append(spacing, sizes[cells[at]])
    held_out = np.append(held_out, np.zeros(len(at), dtype=bool))
    return domain.at(owners, reference), weights, spacing, held_out
