"""Lets an ordinary quadrature rule integrate a prior's singular gradient.

In a cell at a corner, the prior's values at the rule's points are replaced by those of its projection onto
polynomials, which a rule graded at the corner computes. A test function then sees the right integral.
"""

import functools
from typing import Any

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElement

from ..geometry.cells import CellPolynomials, exponents, monomials
from .rules import reference_rule, singular_flags

_HIGHEST_DEGREE = 6


@functools.cache
def _projector(cell: Any, degree: int, singular: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return a graded rule's points, and the matrix from values there to values at the ordinary rule's."""
    points, weights = reference_rule(cell, 0, singular)
    ordinary, _ = reference_rule(cell, degree)
    powers = exponents(points.shape[1], min(degree // 2, _HIGHEST_DEGREE), cell.is_simplex)
    roots = np.sqrt(weights)
    least_squares = np.linalg.pinv(monomials(points, powers) * roots[:, None])
    return points, monomials(ordinary, powers) @ least_squares * roots


class Projection:
    """The graded points of this rank's cells at some `segments`, for a quadrature element. Construction is collective.

    Attributes
    ----------
    x, cells
        The points, and the cell of each.
    """

    def __init__(self, mesh: fd.MeshGeometry, element: FiniteElement, segments: np.ndarray) -> None:
        coordinates = CellPolynomials(mesh.coordinates, whole=False)
        nodes = fd.FunctionSpace(mesh, element).cell_node_map().values
        singular = singular_flags(mesh.ufl_cell(), len(nodes), coordinates, segments)
        self._blocks = []
        cells = [np.empty(0, dtype=int)]
        points = [np.empty((0, mesh.topological_dimension))]
        for cell in np.flatnonzero(singular.any(1)):
            reference, matrix = _projector(mesh.ufl_cell(), element.degree(), singular[cell].tobytes())
            self._blocks.append((nodes[cell], matrix))
            cells.append(np.full(len(reference), cell))
            points.append(reference)
        self.cells = np.concatenate(cells)
        self.x = coordinates(self.cells, np.concatenate(points))

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, element: FiniteElement, segments: np.ndarray) -> "Projection | None":
        """Return the projection that some segments need at the nodes of an element, if any."""
        usable = element.family() == "Quadrature" and element.quadrature_scheme() == "default"
        return cls(mesh, element, segments) if len(segments) and usable else None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Take ``[instance, node, request]`` values with those at `x` after them, and return the nodes' new ones."""
        count = values.shape[1] - len(self.x)
        start = count
        for nodes, matrix in self._blocks:
            stop = start + matrix.shape[1]
            values[:, nodes] = np.tensordot(matrix, values[:, start:stop], (1, 1)).swapaxes(0, 1)
            start = stop
        return values[:, :count]
