"""Finite element modes, distributed like any Function."""

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..geometry.fields import fields_of
from ..prior.low_rank import orthogonalised

ROUNDING = 1e-11  # the share of a vector under which what is new in it is noise
_SPARSE = 0.1  # up to this share of the unknowns, picking them out is quicker than reading all


class OrthonormalModes:
    """Modes that are orthonormal in the product of a lumped `mass`. Methods are collective unless they say not.

    A mode is either zero at the `fixed` unknowns, and is tested with, or a lift: zero at all others.

    Attributes
    ----------
    is_lift
        For each mode.
    """

    def __init__(self, comm: MPI.Comm, fixed: np.ndarray, mass: np.ndarray, capacity: int) -> None:
        self.comm = comm
        self._fixed = fixed
        self._mass = mass
        self._rows = np.empty((capacity, len(mass)))  # rows that are never written take no memory
        self.is_lift = np.zeros(0, dtype=bool)

    def __len__(self) -> int:
        return len(self.is_lift)

    @property
    def room(self) -> int:
        """How many more modes fit. Not collective."""
        return len(self._rows) - len(self)

    @property
    def modes(self) -> np.ndarray:
        """This rank's ``[mode, unknown]`` values. Not collective."""
        return self._rows[: len(self)]

    def tested(self, loads: np.ndarray, first: int = 0) -> np.ndarray:
        """Return the ``[..., mode]`` products of loads with the modes from the `first` on."""
        return self.comm.allreduce(loads @ self.modes[first:].T)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of the nearest combinations."""
        return self.tested(self._mass * values)


class Basis(OrthonormalModes):
    """The modes of a steady problem. It only grows, and each mode lies in one field of a mixed space.

    Attributes
    ----------
    field_of
        For each mode.
    """

    def __init__(self, space: WithGeometry, fixed: np.ndarray, mass: np.ndarray, capacity: int) -> None:
        super().__init__(space.comm, fixed, mass, capacity)
        self._traces = np.empty((0, len(fixed)))
        self._fields = [field.owned for field in fields_of(space)]
        self.field_of = np.zeros(0, dtype=int)

    def combined(self, coordinates: np.ndarray) -> np.ndarray:
        """Return this rank's values of one or several combinations of the first modes. Not collective."""
        return coordinates @ self._rows[: coordinates.shape[-1]]

    def tested_sparsely(self, loads: np.ndarray) -> np.ndarray:
        """Return `tested` for ``[row, unknown]`` loads that may be zero at most unknowns."""
        (used,) = np.nonzero(loads.any(0))
        if len(used) > _SPARSE * loads.shape[1]:
            return self.tested(loads)
        return self.comm.allreduce(loads[:, used] @ self.modes[:, used].T)

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(values @ (self._mass * values))))

    def add(self, values: np.ndarray, lift: bool, field: int) -> bool:
        """Add what is new in a field's boundary values, or else in its other values. Say whether there was any."""
        on_boundary = np.zeros(len(values), dtype=bool)
        on_boundary[self._fixed] = True
        own = self._fields[field]
        new = np.zeros_like(values)
        new[own] = np.where(on_boundary == lift, values, 0.0)[own]
        noise = ROUNDING * self._norm(values)
        if not self.room or not self._norm(new) > noise:
            return False
        new, _ = orthogonalised(new, self.modes, self.coordinates)
        if not (size := self._norm(new)) > noise:
            return False
        self._rows[len(self)] = new / size
        if lift:
            self._traces = np.vstack([self._traces, new[self._fixed] / size])
        self.is_lift = np.append(self.is_lift, lift)
        self.field_of = np.append(self.field_of, field)
        return True

    def sizes(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the ``[design, field]`` norms of some combinations of the first modes. Not collective."""
        return np.sqrt(coordinates**2 @ np.eye(len(self._fields))[self.field_of[: coordinates.shape[1]]])

    def fit_boundary(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lifts' coordinates for ``[row, fixed unknown]`` data, and a factor of the Gram matrix of the rest.

        The norm of what the lifts miss of ``weights @ data`` is that of ``weights @ factor``.
        """
        mass = self._mass[self._fixed]
        coordinates = self.comm.allreduce(data * mass @ self._traces.T)
        missed = (data - coordinates @ self._traces) * np.sqrt(mass)
        own = np.linalg.qr(missed.T, mode="r") if missed.size else np.zeros((1, len(data)))
        return coordinates, np.vstack(self.comm.allgather(own)).T
