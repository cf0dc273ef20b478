"""Small pieces of arithmetic that many layers need. No Firedrake."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

TINY = 1e-300
"""A floor under a divisor. It is far below any quantity in any units, and its inverse is still finite."""


def ratio(part: float, size: float) -> float:
    """Return ``part / size``. Nothing of nothing is zero, and anything else of nothing is infinite."""
    if size:
        return float(part / size)
    return math.inf if part else 0.0


def rms(values: np.ndarray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def significant(value: float, digits: int) -> float:
    """Round to some significant digits."""
    return float(f"{value:.{digits}g}")


def patternless(positions: np.ndarray) -> np.ndarray:
    """Return a test vector that no symmetry of a mesh can hide from, and that is the same on any number of ranks."""
    return 0.5 + np.cos(np.square(positions, dtype=float))


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """Cut an array to a shape, or fill it up with zeros."""
    result = np.zeros(shape)
    common = tuple(slice(min(sizes)) for sizes in zip(shape, array.shape))
    result[common] = array[common]
    return result


def as_table(rows: Sequence[np.ndarray], width: int) -> np.ndarray:
    """Stack coordinates from times when a basis had different sizes."""
    return np.reshape([padded(row, width) for row in rows], (len(rows), width))


def slices(count: int, at_once: int) -> list[slice]:
    """Cut so many items into runs, to bound the memory that they take."""
    at_once = max(at_once, 1)
    return [slice(start, start + at_once) for start in range(0, count, at_once)]


def reach(points: np.ndarray, simplex_axes: int) -> np.ndarray:
    """Return the least scale of a reference cell that holds each of some ``[..., axis]`` points.

    A reference cell is a simplex in its first `simplex_axes`, times the unit interval in each other axis. So a box has
    one such axis, and a prism two. The reach of a monomial's powers is its degree as a Lagrange element counts it.
    """
    return np.maximum(points[..., :simplex_axes].sum(-1), points[..., simplex_axes:].max(-1, initial=0))


def simplices_of(dimension: int, simplex_axes: int, count: int = 1) -> np.ndarray:
    """Split a reference cell into ``[simplex, vertex, axis]``, with `count` along each edge (Freudenthal, 1942)."""
    axes = np.eye(dimension)
    walks = np.array([np.vstack([0 * axes[0], *order]).cumsum(0) for order in itertools.permutations(axes)])
    origins = np.array(list(np.ndindex(*[count] * dimension)))
    simplices = (walks[:, None] + origins[:, None]).reshape(-1, dimension + 1, dimension) / count
    # This shear takes the part of the box in which x₁ ≥ x₂ ≥ ... to the reference simplex.
    simplices[..., : simplex_axes - 1] -= simplices[..., 1:simplex_axes].copy()
    return simplices[simplices.min((1, 2)) >= 0]


def components_of(links: np.ndarray, count: int) -> np.ndarray:
    """Return the connected component of each of `count` items, given ``[link, 2]`` pairs of them."""
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    _, labels = connected_components(graph, directed=False)
    return labels


def products(matrix: Any, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Multiply each row, which holds this rank's part of a vector, by a PETSc matrix. Collective."""
    source, target = matrix.createVecs()
    if transposed:
        source, target = target, source
    images = np.empty((len(rows), target.getLocalSize()))
    for row, image in zip(rows, images):
        source.array_w[:] = row
        (matrix.multTranspose if transposed else matrix.mult)(source, target)
        image[:] = target.array_r
    source.destroy()
    target.destroy()
    return images


def matvec(matrix: Any, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return the `products` for one vector."""
    return products(matrix, values[None], transposed)[0]
