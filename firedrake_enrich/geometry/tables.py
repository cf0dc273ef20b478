"""The basis of a Lagrange space at given points, as a sparse matrix."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from .cells import basis_at
from .domain import Domain, Points


def tabulate(
    space: WithGeometry, domain: Domain, points: Points, requests: Sequence[tuple[int, tuple]]
) -> sparse.csr_array:
    """Return the matrix from this rank's unknowns, halo included, to flattened ``[point, request]`` values.

    A request is a component, and no axis or one to differentiate along. `domain` holds this rank's cells alone.
    """
    tables = {(): basis_at(space, points.reference)}
    count = tables[()].shape[1]
    if any(axes for _, axes in requests):
        slopes = np.stack([basis_at(space, points.reference, axis) for axis in range(domain.dimension)], 2)
        slopes = slopes @ np.linalg.inv(domain.coordinates.gradient(points.cells, points.reference))
        tables |= {(axis,): slopes[..., axis] for axis in range(domain.dimension)}  # type: ignore[misc]
    width = space.value_size
    shape = (len(points.cells), len(requests), count)
    nodes = width * space.cell_node_map().values[points.cells]
    values = np.empty(shape)
    columns = np.empty(shape, dtype=int)
    for number, (component, axes) in enumerate(requests):
        values[:, number] = tables[axes]
        columns[:, number] = nodes + component
    starts = np.arange(0, values.size + 1, count)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (len(starts) - 1, width * space.node_set.total_size)
    )


class Halo:
    """Converts between this rank's flattened unknowns, and those with its halo. All methods are collective."""

    def __init__(self, space: WithGeometry) -> None:
        self._dat = fd.Function(space).dat if space.mesh().comm.size > 1 else None

    def filled(self, owned: np.ndarray) -> np.ndarray:
        """Add the neighbours' values."""
        if self._dat is None:
            return owned
        self._dat.data_wo.reshape(-1)[:] = owned
        return self._dat.data_ro_with_halos.flatten()

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """Add up the ranks' shares of each unknown."""
        if self._dat is None:
            return shares
        self._dat.data_wo_with_halos.reshape(-1)[:] = shares
        self._dat.local_to_global_begin(fd.INC)
        self._dat.local_to_global_end(fd.INC)
        return self._dat.data_ro.flatten()


def global_numbers(space: WithGeometry) -> np.ndarray:
    """Return the ``[owned cell, node]`` positions among the nodes of all ranks. Collective."""
    unknowns = Halo(space).filled(np.arange(*space.dof_dset.layout_vec.owner_range, dtype=float))
    nodes = unknowns[:: space.block_size].astype(np.int64) // space.block_size
    return nodes[space.cell_node_map().values]
