"""The basis of a space at given points, as a sparse matrix."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from .cells import basis_at
from .domain import Domain, Points
from .fields import Halo, cell_nodes, count_with_halo, fields_of, has_point_values, is_mixed
from .spaces import enclosing_space, flattened

Requests = Sequence[tuple[int, tuple]]

_INCLUSIONS: weakref.WeakKeyDictionary[fd.MeshGeometry, dict] = weakref.WeakKeyDictionary()


class _Inclusion(NamedTuple):
    """The `matrix` from a field's unknowns to those of a Lagrange `element` that holds it, both with their halos."""

    element: fd.FiniteElement
    matrix: sparse.csr_array


def _inclusion(field: WithGeometry) -> _Inclusion:
    own = field.collapse()
    lagrange = enclosing_space(own)
    interpolation = fd.assemble(fd.interpolate(flattened(fd.TrialFunction(own)), lagrange), mat_type="aij")
    starts, columns, values = interpolation.petscmat.getValuesCSR()
    numbers = Halo(own).filled(np.arange(*own.dof_dset.layout_vec.owner_range, dtype=float))
    order = np.argsort(numbers)
    local = order[np.searchsorted(numbers, columns, sorter=order)]
    matrix = sparse.csr_array((values, local, starts), (len(starts) - 1, len(numbers)))
    matrix.resize(lagrange.block_size * lagrange.node_set.total_size, len(numbers))
    return _Inclusion(lagrange.ufl_element(), matrix)


def prepare_tables(space: WithGeometry) -> None:
    """Do all that `tabulate` would have to communicate for, with the mesh as it is now. Collective."""
    for field in space:
        if not has_point_values(field):
            _INCLUSIONS.setdefault(field.mesh(), {})[field.ufl_element()] = _inclusion(field)


def _nodal_table(space: WithGeometry, domain: Domain, points: Points, requests: Requests) -> sparse.csr_array:
    tables = {(): basis_at(space, points.reference)}
    count = tables[()].shape[1]
    if any(axes for _, axes in requests):
        partials = np.stack([basis_at(space, points.reference, axis) for axis in range(domain.dimension)], 2)
        partials = partials @ np.linalg.inv(domain.coordinates.gradient(points.cells, points.reference))
        tables |= {(axis,): partials[..., axis] for axis in range(domain.dimension)}  # type: ignore[misc]
    width = space.value_size
    shape = (len(points.cells), len(requests), count)
    nodes = width * cell_nodes(space)[points.cells]
    values = np.empty(shape)
    columns = np.empty(shape, dtype=int)
    for number, (component, axes) in enumerate(requests):
        values[:, number] = tables[axes]
        columns[:, number] = nodes + component
    starts = np.arange(0, values.size + 1, count)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (len(starts) - 1, width * count_with_halo(space))
    )


def _field_table(space: WithGeometry, domain: Domain, points: Points, requests: Requests) -> sparse.csr_array:
    if has_point_values(space):
        return _nodal_table(space, domain, points, requests)
    element, matrix = _INCLUSIONS[space.mesh()][space.ufl_element()]
    return _nodal_table(fd.FunctionSpace(space.mesh(), element), domain, points, requests) @ matrix


def tabulate(space: WithGeometry, domain: Domain, points: Points, requests: Requests) -> sparse.csr_array:
    """Return the matrix from this rank's unknowns, halo included, to flattened ``[point, request]`` values.

    A request is a component, and no axis or one to differentiate along. `domain` holds this rank's cells alone. A space
    that is not one of Lagrange needs `prepare_tables` first.
    """
    if not is_mixed(space):
        return _field_table(space, domain, points, requests)
    rows = np.arange(len(points.cells) * len(requests)).reshape(len(points.cells), len(requests))
    blocks = []
    positions = []
    for field in fields_of(space):
        chosen = [number for number, (component, _) in enumerate(requests) if component in field.components]
        own = [
            (component - field.components.start, axes) for component, axes in requests if component in field.components
        ]
        blocks.append(_field_table(field.space, domain, points, own))
        positions.append(rows[:, chosen].ravel())
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))[np.argsort(np.concatenate(positions))]
