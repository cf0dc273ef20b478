"""The solutions ``r**λ φ(θ)`` in a wedge of several materials, from one small eigenproblem.

With the test functions ``r**-λ ψ(θ)``, the principal part of the weak form is ``K + λ B - λ**2 M``. That holds for
scalars and vectors alike, and for any anisotropy. φ is continuous, and a polynomial in each sector
(Leguillon and Sanchez-Palencia, 1987).
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from .frozen import HIGHEST_EXPONENT, turned

DEPENDENT_DIRECTIONS = 1e-6
"""The singular value under which unit directions that a side holds count as dependent."""
_LEAST_EXPONENT = 2e-3  # rounding splits the double exponent 0 of a rigid motion by nearly as much
_REAL = 1e-5  # and gives a double real one an imaginary part up to this


class Sector(NamedTuple):
    """One material. ``tensor[k, i, l, j]`` is the slope of the flux ``[k, i]`` by the gradient ``[l, j]``."""

    start: float
    angle: float
    tensor: np.ndarray


class WedgeModes(NamedTuple):
    """`exponents` by rising real part, and for each sector `angles` and ``[angle, component, mode]`` `shapes`."""

    exponents: np.ndarray
    angles: list[np.ndarray]
    shapes: list[np.ndarray]


@functools.cache
def _basis(degree: int) -> tuple[np.ndarray, ...]:
    """Return Gauss points and weights, and values and slopes of a first hat, the bubbles and a last hat."""
    t, weights = legendre.leggauss(degree + 6)
    table = legendre.legvander(t, degree)
    n = np.arange(2, degree + 1)
    bubbles = (table[:, 2:] - table[:, :-2]) / np.sqrt(4 * n - 2)  # Lobatto's, whose slopes are orthonormal
    values = np.column_stack([(1 - t) / 2, bubbles, (1 + t) / 2])
    half = np.full_like(t, 0.5)
    slopes = np.column_stack([-half, table[:, 1:-1] * np.sqrt(n - 0.5), half])
    return t, weights, values, slopes


def _degree(sector: Sector) -> int:
    """Return one that gives the exponents to about ten digits."""
    return 10 + math.ceil(3 * sector.angle)


def _angles(sector: Sector) -> np.ndarray:
    t, *_ = _basis(_degree(sector))
    return sector.start + sector.angle * (t + 1) / 2


def _pencil(sector: Sector) -> np.ndarray:
    """Return K, B and M of one sector."""
    _, weights, values, slopes = _basis(_degree(sector))
    theta = _angles(sector)
    outward = np.column_stack([np.cos(theta), np.sin(theta)])
    # The gradient has the values along the radius, and their slopes along the circle.
    radial = outward, values
    angular = turned(outward), slopes * 2 / sector.angle

    def block(test: tuple[np.ndarray, np.ndarray], trial: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        test_direction, v = test
        trial_direction, u = trial
        along = np.einsum(
            "q,qi,kilj,qj->qkl", weights * sector.angle / 2, test_direction, sector.tensor, trial_direction
        )
        products = np.einsum("qkl,qa,qb->akbl", along, v, u)
        return products.reshape(len(sector.tensor) * v.shape[1], -1)

    mixed = block(angular, radial) - block(radial, angular)
    return np.array([block(angular, angular), mixed, block(radial, radial)])


def _free_shapes(size: int, width: int, held: Sequence[np.ndarray] | None) -> np.ndarray:
    """Return columns that span the unknowns which meet the conditions on the sides."""
    unknowns = np.eye(size)
    if held is None:
        ring = unknowns[:, :-width].copy()
        ring[-width:, :width] = np.eye(width)
        return ring
    first, last = (scipy.linalg.null_space(rows, DEPENDENT_DIRECTIONS) for rows in held)
    on_first_side = unknowns[:, :width] @ first
    inside = unknowns[:, width:-width]
    on_last_side = unknowns[:, -width:] @ last
    return np.hstack([on_first_side, inside, on_last_side])


def wedge_modes(sectors: Sequence[Sector], held: Sequence[np.ndarray] | None) -> WedgeModes:
    """Solve for sectors in anticlockwise order.

    `held` has, for the first and the last side, a matrix whose rows are the directions in which the solution is
    fixed. None closes the sectors into a ring.
    """
    width = len(sectors[0].tensor)
    nodes = np.cumsum([0, *map(_degree, sectors)])  # two sectors share the node between them
    size = width * (nodes[-1] + 1)
    pencil = np.zeros((3, size, size))
    for sector, (first, last) in zip(sectors, itertools.pairwise(nodes)):
        own = slice(width * first, width * (last + 1))
        pencil[:, own, own] += _pencil(sector)
    free = _free_shapes(size, width, held)
    K, B, M = (free.T @ matrix @ free for matrix in pencil)
    count = len(K)
    shift = np.eye(count, 2 * count, count)
    companion = np.vstack([shift, np.linalg.solve(M, np.hstack([K, B]))])
    exponents, vectors = np.linalg.eig(companion)
    exponents = np.where(abs(exponents.imag) < _REAL, exponents.real, exponents).astype(complex)
    wanted = (_LEAST_EXPONENT < exponents.real) & (exponents.real < HIGHEST_EXPONENT) & (exponents.imag >= 0)
    order = np.flatnonzero(wanted)[np.argsort(exponents.real[wanted])]
    amplitudes = (free @ vectors[:count, order]).reshape(size // width, width, len(order))
    shapes = []
    for first, last in itertools.pairwise(nodes):
        _, _, values, _ = _basis(last - first)
        shapes.append(np.tensordot(values, amplitudes[first : last + 1], 1))
    return WedgeModes(exponents[order], [_angles(sector) for sector in sectors], shapes)
