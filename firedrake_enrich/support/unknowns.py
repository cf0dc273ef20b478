"""A Function's unknowns as one flat array. A mixed one's go field by field on each rank, as in PETSc's vectors."""

from typing import Any

import numpy as np


def _joined(data: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    return np.concatenate([own.reshape(-1) for own in data]) if isinstance(data, tuple) else data.reshape(-1)


def unknowns_of(function: Any, with_halo: bool = False) -> np.ndarray:
    """Return this rank's, to read before the function is written again. Collective `with_halo`."""
    return _joined(function.dat.data_ro_with_halos if with_halo else function.dat.data_ro)


def set_unknowns(function: Any, values: np.ndarray, with_halo: bool = False) -> None:
    """Write this rank's."""
    data = function.dat.data_wo_with_halos if with_halo else function.dat.data_wo
    first = 0
    for own in data if isinstance(data, tuple) else (data,):
        own.reshape(-1)[:] = values[first : first + own.size]
        first += own.size
