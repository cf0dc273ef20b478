"""Lagrange functions as plain numpy polynomials on each cell."""

from __future__ import annotations

import functools
import itertools
import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..core.internals import reference_nodes, set_unknowns
from ..core.numerics import reach
from ..core.parallel import largest_size
from .fields import cell_nodes, count_cells, count_with_halo
from .spaces import as_lagrange, degree_of


def simplex_axes(cell: ufl.AbstractCell) -> int:
    """Return that of a cell, as `reach` takes it."""
    base = cell.sub_cells[0] if isinstance(cell, ufl.TensorProductCell) else cell
    return base.topological_dimension if base.is_simplex else 1


def exponents(dimension: int, degree: int, simplex_axes: int) -> np.ndarray:
    """Return the powers of the monomials that span a Lagrange element."""
    powers = np.array(list(itertools.product(range(degree + 1), repeat=dimension)), dtype=int)
    return powers[reach(powers, simplex_axes) <= degree]


def exponents_on(cell: ufl.AbstractCell, degree: int) -> np.ndarray:
    """Return those on a cell."""
    return exponents(cell.topological_dimension, degree, simplex_axes(cell))


def monomials(points: np.ndarray, powers: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Tabulate monomials centred in the reference cell, or their derivatives along `axis`."""
    factor = 1
    if axis is not None:
        factor = 2 * powers[:, axis]
        powers = np.maximum(powers - np.eye(powers.shape[1], dtype=int)[axis], 0)
    table = np.ones((powers.max() + 1, *points.T.shape))  # [power, axis, point]: rows of points are quick to gather
    for power in range(1, len(table)):
        table[power] = table[power - 1] * (2 * points.T - 1)
    by_axis = (table[power, axis] for axis, power in enumerate(powers.T))
    return functools.reduce(np.multiply, by_axis).T * factor


def basis_at(space: WithGeometry, points: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Tabulate a nodal space's basis at reference points, or its derivatives along a reference `axis`."""
    powers = exponents_on(space.mesh().ufl_cell(), degree_of(space))
    return monomials(points, powers, axis) @ np.linalg.inv(monomials(reference_nodes(space), powers))


def own_cells(mesh: fd.MeshGeometry) -> slice:
    """Return where this rank's cells are among those of the `whole` mesh. Collective."""
    first = mesh.comm.exscan(count_cells(mesh)) or 0
    return slice(first, first + count_cells(mesh))


def store_cell_values(function: fd.Function, values: np.ndarray) -> None:
    """Fill a function from its ``[owned cell, node, stored number]`` values. Each owned node lies in such a cell."""
    space = function.function_space()
    with_halo = np.zeros((count_with_halo(space), space.block_size))
    with_halo[cell_nodes(space)] = values
    set_unknowns(function, with_halo[: space.node_set.size].ravel())


def stored_cell_values(function: fd.Function) -> np.ndarray:
    """Return a function's ``[owned cell, node, stored number]`` values. Collective."""
    space = function.function_space()
    return function.dat.data_ro_with_halos.reshape(-1, space.block_size)[cell_nodes(space)]


def cell_values(function: fd.Function) -> np.ndarray:
    """Return the ``[owned cell, node, component]`` values of a function. Collective."""
    values = stored_cell_values(function)
    shape = function.ufl_shape
    if values.shape[2] == math.prod(shape):
        return values
    # A symmetric tensor stores each pair of entries once.
    same = function.ufl_element().symmetry()
    stored = [index for index in np.ndindex(*shape) if index not in same]
    return values[..., [stored.index(same.get(index, index)) for index in np.ndindex(*shape)]]


class CellPolynomials:
    """A function on the cells of all ranks in rank order, or on this rank's. Construction is collective."""

    def __init__(self, function: fd.Function, whole: bool = True) -> None:
        function = as_lagrange(function)
        space = function.function_space()
        mesh = space.mesh()
        self._powers = exponents_on(mesh.ufl_cell(), degree_of(space))
        values = cell_values(function)
        if whole:
            values = np.concatenate(mesh.comm.allgather(values))
        self.coefficients = np.linalg.inv(monomials(reference_nodes(space), self._powers)) @ values

    def __call__(self, cells: np.ndarray, points: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Return ``[point, component]`` values, or derivatives along a reference `axis`, at reference `points`."""
        return np.einsum("pm,pmc->pc", monomials(points, self._powers, axis), self.coefficients[cells])

    def gradient(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return ``[point, component, reference axis]`` derivatives."""
        return np.stack([self(cells, points, axis) for axis in range(points.shape[1])], axis=2)


def highest_part(function: fd.Function) -> np.ndarray:
    """Return the `cell_values` that a polynomial of one degree less leaves unexplained. Collective."""
    space = function.function_space()
    powers = exponents_on(space.mesh().ufl_cell(), max(degree_of(space) - 1, 0))
    lower, _ = np.linalg.qr(monomials(reference_nodes(space), powers))
    values = cell_values(function)
    return values - lower @ (lower.T @ values)


def longest_edge(mesh: fd.MeshGeometry) -> float:
    """Return h, the greatest distance between two vertices of a cell. Collective."""
    linear = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
    vertices = cell_values(linear)
    distances = np.linalg.norm(vertices[:, :, None] - vertices[:, None], axis=-1)
    return largest_size(mesh.comm, distances)
