"""The unknowns of a space across ranks."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry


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
