"""Lets geometric multigrid coarsen forms that hold a prior's values at quadrature points."""

import firedrake as fd
import numpy as np

from ..bridge.quadrature import QUADRATURE_FAMILIES
from ..geometry.cells import cell_values


class PointValueTransfer(fd.TransferManager):
    """Injects values at quadrature points as their cell means, which is enough for a preconditioner. Collective."""

    def inject(self, fine: fd.Function, coarse: fd.Function) -> None:
        if fine.ufl_element().family() not in QUADRATURE_FAMILIES:
            return super().inject(fine, coarse)
        width = fine.function_space().value_size
        means = [
            fd.Function(fd.VectorFunctionSpace(f.function_space().mesh(), "DG", 0, dim=width)) for f in (fine, coarse)
        ]
        values = cell_values(fine)  # on facets, only those of the boundary are filled
        means[0].dat.data_wo.reshape(-1, width)[:] = values.sum(1) / np.maximum((values != 0).sum(1), 1)
        super().inject(*means)
        coarse.dat.data_wo_with_halos.reshape(-1, width)[coarse.cell_node_map().values] = cell_values(means[1])
