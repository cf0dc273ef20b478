"""What finite elements miss in a cell that holds two materials.

The solution has a kink there, which polynomials cannot follow, and at a high contrast no higher degree shows that.
Seen from close by, the cell is a laminate: the flux across its layers is constant, so it conducts with their harmonic
mean (Backus, 1962). What the polynomials lack of that compliance is an eigenstrain, which loads the rest of the part.
"""

from typing import NamedTuple

import numpy as np

from ..support.numerics import TINY

_SOFT = 2.0  # within this factor, two stiffnesses are those of one material


class Materials(NamedTuple):
    """The ``[point]`` stiffness and the ``[point, component, axis]`` flux on a rule. `cells` count from zero."""

    cells: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    stiffness: np.ndarray
    flux: np.ndarray


def nearest_normals(cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return for each cell the normal of the edge that comes closest to one of its points.

    `edges` holds ``[point, edge]`` values of level functions, each followed by its gradient.
    """
    lengths = np.linalg.norm(edges[..., 1:], axis=2)
    distances = np.full(lengths.shape, np.inf)
    np.divide(abs(edges[..., 0]), lengths, out=distances, where=lengths > 0)
    order = np.lexsort([distances.min(1), cells])
    points = order[np.unique(cells[order], return_index=True)[1]]
    which = distances[points].argmin(1)
    return edges[points, which, 1:] / lengths[points, which, None].clip(min=TINY)


def largest_soft_flux(least: np.ndarray, stiffness: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return the largest flux in whole cells that are as soft as each of the `least` stiffnesses, or else infinity."""
    order = np.argsort(stiffness)
    largest = np.append(np.inf, np.maximum.accumulate(fluxes[order]))
    return largest[np.searchsorted(stiffness[order], _SOFT * least)]


def missing_flux(
    proper: Materials, ordinary: Materials, normals: np.ndarray, degree: int, limits: np.ndarray
) -> np.ndarray:
    """Return the flux of that eigenstrain at the points of the `ordinary` rule, which are in the order of the cells.

    `normals` are the layers' in each cell, and `degree` is the element's. No flux across them exceeds its `limits`.
    """
    count = len(normals)
    weights = ordinary.weights.reshape(count, -1)
    weights = weights / weights.sum(1, keepdims=True)
    stiffness = ordinary.stiffness.reshape(count, -1)

    # The best that a polynomial slope across the layers can do, on the rule that the matrix has.
    depths = np.einsum("cpa,ca->cp", ordinary.x.reshape(count, weights.shape[1], -1), normals)
    depths = depths - depths.mean(1, keepdims=True)
    deepest = abs(depths).max(1, keepdims=True).clip(min=TINY)
    slopes = np.polynomial.legendre.legvander(depths / deepest, degree - 1)
    means = np.einsum("cp,cpi->ci", weights, slopes)
    energies = np.einsum("cp,cpi,cpj->cij", weights * stiffness, slopes, slopes)
    compliance = np.einsum("ci,cij,cj->c", means, np.linalg.pinv(energies, hermitian=True), means)
    harmonic = np.bincount(proper.cells, proper.weights / proper.stiffness) / np.bincount(proper.cells, proper.weights)

    flux = ordinary.flux.reshape(count, weights.shape[1], *ordinary.flux.shape[1:])
    across = np.einsum("cp,cpka,ca->ck", weights, flux, normals)
    # A stiff layer carries a large flux along itself, whose error would pass for a flux into its soft neighbour.
    sizes = np.linalg.norm(across, axis=1).clip(min=TINY)
    across *= np.minimum(1, limits / sizes)[:, None]
    missing = (harmonic - compliance)[:, None, None]
    strains = missing * across[:, :, None] * normals[:, None, :]
    return (stiffness[:, :, None, None] * strains[:, None]).reshape(ordinary.flux.shape)
