"""The basis of a Lagrange space at given points, as a sparse matrix."""

from collections.abc import Sequence

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from ..geometry.cells import basis_at
from ..geometry.domain import Domain, Points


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
