"""The basis of a Lagrange space at given points, as a sparse matrix."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from ..support.internals import reference_nodes
from .cells import exponents, monomials
from .domain import Domain, Points


def tabulate(
    space: WithGeometry, domain: Domain, points: Points, requests: Sequence[tuple[int, tuple]]
) -> sparse.csr_array:
    """Return the matrix from this rank's unknowns, halo included, to flattened ``[point, request]`` values.

    A request is a component, and no axis or one to differentiate along. `domain` holds this rank's cells alone.
    """
    powers = exponents(domain.dimension, space.ufl_element().degree(), space.mesh().ufl_cell().is_simplex)
    nodal = np.linalg.inv(monomials(reference_nodes(space), powers))
    tables = {(): monomials(points.reference, powers) @ nodal}
    if any(axes for _, axes in requests):
        slopes = np.stack([monomials(points.reference, powers, axis) @ nodal for axis in range(domain.dimension)], 2)
        slopes = slopes @ np.linalg.inv(domain.coordinates.gradient(points.cells, points.reference))
        tables |= {(axis,): slopes[..., axis] for axis in range(domain.dimension)}  # type: ignore[misc]
    width, shape = space.value_size, (len(points.cells), len(requests), len(powers))
    nodes = width * space.cell_node_map().values[points.cells]
    values, columns = np.empty(shape), np.empty(shape, dtype=int)
    for number, (component, axes) in enumerate(requests):
        values[:, number], columns[:, number] = tables[axes], nodes + component
    starts = np.arange(0, values.size + 1, len(powers))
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
