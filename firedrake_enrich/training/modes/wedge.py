"""The solutions ``r**λ φ(θ)`` in a wedge of several materials, from one small eigenproblem.

With the test functions ``r**-λ ψ(θ)``, the principal part of the weak form is ``K + λ B - λ**2 M``. That holds for
scalars and vectors alike, and for any anisotropy. φ is continuous, and a polynomial in each sector.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

HIGHEST_EXPONENT = 3.0
_LEAST_EXPONENT = 2e-3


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
    values = np.column_stack([(1 - t) / 2, (table[:, 2:] - table[:, :-2]) / np.sqrt(4 * n - 2), (1 + t) / 2])
    slopes = np.column_stack([np.full_like(t, -0.5), table[:, 1:-1] * np.sqrt(n - 0.5), np.full_like(t, 0.5)])
    return t, weights, values, slopes


def wedge_modes(sectors: Sequence[Sector], held: Sequence[np.ndarray] | None) -> WedgeModes:
    """Solve for sectors in anticlockwise order.

    `held` has, for the first and the last side, a matrix whose rows are the directions in which the solution is
    fixed. None closes the sectors into a ring.
    """
    width = len(sectors[0].tensor)
    degrees = [10 + math.ceil(3 * sector.angle) for sector in sectors]
    starts = width * np.cumsum([0, *degrees])
    K, B, M = np.zeros((3, starts[-1] + width, starts[-1] + width))
    angles = []
    for sector, degree, start in zip(sectors, degrees, starts):
        t, weights, values, slopes = _basis(degree)
        angles.append(theta := sector.start + sector.angle * (t + 1) / 2)
        radial = np.column_stack([np.cos(theta), np.sin(theta)])
        parts = (radial, values), (radial[:, ::-1] * [-1, 1], slopes * 2 / sector.angle)
        weighted = weights * sector.angle / 2
        block = slice(start, start + width * (degree + 1))
        (rr, rt), (tr, tt) = (
            [
                np.einsum(
                    "qkl,qa,qb->akbl", np.einsum("q,qi,kilj,qj->qkl", weighted, e, sector.tensor, f), v, u
                ).reshape(width * (degree + 1), -1)
                for f, u in parts
            ]
            for e, v in parts
        )
        K[block, block] += tt
        B[block, block] += tr - rt
        M[block, block] += rr
    unknowns = np.eye(len(K))
    if held is None:
        free = unknowns[:, :-width].copy()
        free[-width:, :width] = np.eye(width)
    else:
        first, last = (scipy.linalg.null_space(rows, 1e-6) for rows in held)
        free = np.hstack([unknowns[:, :width] @ first, unknowns[:, width:-width], unknowns[:, -width:] @ last])
    K, B, M = (free.T @ matrix @ free for matrix in (K, B, M))
    companion = np.vstack([np.eye(len(K), 2 * len(K), len(K)), np.linalg.solve(M, np.hstack([K, B]))])
    exponents, vectors = np.linalg.eig(companion)
    exponents = np.where(abs(exponents.imag) < 1e-5, exponents.real, exponents).astype(complex)
    wanted = (exponents.real > _LEAST_EXPONENT) & (exponents.real < HIGHEST_EXPONENT) & (exponents.imag >= 0)
    order = np.flatnonzero(wanted)[np.argsort(exponents.real[wanted])]
    amplitudes = (free @ vectors[: len(K), order]).reshape(len(free) // width, width, len(order))
    shapes = [
        np.tensordot(_basis(degree)[2], amplitudes[start // width :][: degree + 1], 1)
        for degree, start in zip(degrees, starts)
    ]
    return WedgeModes(exponents[order], angles, shapes)
