"""Lets an ordinary quadrature rule integrate a prior's singular gradient.

In a cell at a corner, the prior's values at the rule's points are replaced by those of its projection onto
polynomials, which a rule graded at the corner computes. A test function then sees the right integral.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell
from finat.quadrature import make_quadrature
from finat.ufl import FiniteElement

from ..geometry.cells import CellPolynomials, exponents, monomials
from ..geometry.grading import distances, segments_of

_HIGHEST_DEGREE = 6
ROUGH = 1.9  # exponents from here on need no more than the ordinary rule
_POWER = 3
_POINTS = {2: (12, 5), 3: (7, 4)}  # along a direction that is graded, and along another


def least_exponent(record: Mapping[str, Any]) -> float:
    """Return how singular a recorded corner is."""
    logarithm = np.inf if record["logarithm"] is None else record["logarithm"]
    return record.get("least", min([*record["exponents"], logarithm]))


@functools.cache
def _flags(cell: Any) -> np.ndarray:
    """Split a cell into simplices that each run from a vertex, over the middle of an edge, to the cell's middle."""
    reference = as_fiat_cell(cell)
    entities = [list(map(set, of_dimension.values())) for _, of_dimension in sorted(reference.get_topology().items())]
    chains = (chain for chain in itertools.product(*entities) if all(a < b for a, b in itertools.pairwise(chain)))
    return np.array([[np.array(reference.get_vertices())[list(entity)].mean(0) for entity in c] for c in chains])


def _graded_rule(flags: np.ndarray, singular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights that close in on those vertices of each simplex that are `singular`."""
    points, weights, dimension = [], [], flags.shape[2]
    for flag, graded in zip(flags, singular):
        x, w = flag[-1:], np.array([abs(np.linalg.det(flag[1:] - flag[0]))])
        for order, (apex, steep) in enumerate(zip(flag[-2::-1], graded[-2::-1])):
            s, ds = np.polynomial.legendre.leggauss(_POINTS[dimension][not steep])
            s, power = (s + 1) / 2, _POWER if steep else 1
            x = (apex + s[:, None, None] ** power * (x - apex)).reshape(-1, dimension)
            w = np.outer(ds / 2 * power * s ** (power * (order + 1) - 1), w).ravel()
        points.append(x)
        weights.append(w)
    return np.concatenate(points), np.concatenate(weights)


@functools.cache
def _projector(cell: Any, degree: int, singular: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return a graded rule's points, and the matrix from values there to values at the ordinary rule's."""
    flags = _flags(cell)
    points, weights = _graded_rule(flags, np.frombuffer(singular, bool).reshape(len(flags), -1))
    powers, roots = exponents(flags.shape[2], min(degree // 2, _HIGHEST_DEGREE), cell.is_simplex), np.sqrt(weights)
    ordinary = np.array(make_quadrature(as_fiat_cell(cell), degree).point_set.points)
    return points, monomials(ordinary, powers) @ np.linalg.pinv(monomials(points, powers) * roots[:, None]) * roots


class Projection:
    """The graded points of this rank's cells at `corners`, for a quadrature element. Construction is collective.

    Attributes
    ----------
    x, cells
        The points, and the cell of each.
    """

    def __init__(self, mesh: fd.MeshGeometry, element: FiniteElement, corners: Sequence[Mapping[str, Any]]) -> None:
        coordinates, flags = CellPolynomials(mesh.coordinates, whole=False), _flags(mesh.ufl_cell())
        segments, nodes = segments_of(corners), fd.FunctionSpace(mesh, element).cell_node_map().values
        vertices, which = np.unique(flags.reshape(-1, flags.shape[2]), axis=0, return_inverse=True)
        x = coordinates(np.arange(len(nodes)).repeat(len(vertices)), np.tile(vertices, (len(nodes), 1)))
        sizes = np.ptp(x.reshape(len(nodes), *vertices.shape), axis=1).max(1, keepdims=True)
        singular = distances(x, segments).min(1).reshape(len(nodes), len(vertices)) < 1e-6 * sizes
        self._blocks, cells, points = [], [np.empty(0, dtype=int)], [vertices[:0]]
        for cell in np.flatnonzero(singular.any(1)):
            reference, matrix = _projector(mesh.ufl_cell(), element.degree(), singular[cell, which].tobytes())
            self._blocks.append((nodes[cell], matrix))
            cells.append(np.full(len(reference), cell))
            points.append(reference)
        self.cells = np.concatenate(cells)
        self.x = coordinates(self.cells, np.concatenate(points))

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, element: FiniteElement, settings: Mapping[str, Any]) -> "Projection | None":
        """Return the projection that a prior with these settings needs at the nodes of an element, if any."""
        rough = [corner for corner in settings.get("corners", ()) if least_exponent(corner) < ROUGH]
        usable = element.family() == "Quadrature" and element.quadrature_scheme() == "default"
        return cls(mesh, element, rough) if rough and usable else None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Take ``[node, ...]`` values with those at `x` after them, and return the nodes' new ones."""
        start = count = len(values) - len(self.x)
        for nodes, matrix in self._blocks:
            values[nodes] = np.tensordot(matrix, values[start : (start := start + matrix.shape[1])], 1)
        return values[:count]
