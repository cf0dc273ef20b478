"""The unknowns of a space across ranks."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..support.unknowns import set_unknowns, unknowns_of


class Halo:
    """Converts between this rank's flattened unknowns, and those with its halo. All methods are collective."""

    def __init__(self, space: WithGeometry) -> None:
        self._function = fd.Function(space) if space.comm.size > 1 else None

    def filled(self, owned: np.ndarray) -> np.ndarray:
        """Add the neighbours' values."""
        if self._function is None:
            return owned
        set_unknowns(self._function, owned)
        return unknowns_of(self._function, with_halo=True).copy()

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """Add up the ranks' shares of each unknown."""
        if self._function is None:
            return shares
        set_unknowns(self._function, shares, with_halo=True)
        self._function.dat.local_to_global_begin(fd.INC)
        self._function.dat.local_to_global_end(fd.INC)
        return unknowns_of(self._function).copy()


def global_numbers(space: WithGeometry) -> np.ndarray:
    """Return the ``[owned cell, node]`` positions among the nodes of all ranks. Collective."""
    unknowns = Halo(space).filled(np.arange(*space.dof_dset.layout_vec.owner_range, dtype=float))
    nodes = unknowns[:: space.block_size].astype(np.int64) // space.block_size
    return nodes[space.cell_node_map().values]
