"""The reduced basis: finite element modes, distributed like any Function."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..core.numerics import slices
from ..fem.blocks import Stability
from ..mesh.fields import fields_of

_VECTORS_AT_ONCE = 256  # since their Gram matrix grows as the square of that
_SPARSE = 0.1  # up to this share of the unknowns, picking them out is quicker than reading all
_ROUNDING_OF_AN_ENTRY = 5e-16  # of a matrix: about two units in the last place


def rounding_of_loads(matrices: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return the ``[..., mode]`` size of the loads that rounding adds to some matrices times some coordinates.

    Each mode touches the stiffest rows. A penalty there leaves the reduced matrix few digits of all the others.
    """
    roots = np.sqrt(abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    sizes = np.linalg.norm(roots * coordinates, axis=-1, keepdims=True)
    return _ROUNDING_OF_AN_ENTRY * roots * sizes


class Basis:
    """Up to `capacity` modes, orthonormal in a lumped `mass`. Methods are collective unless they say not.

    Each mode lies in one field. It is either zero at the `fixed` unknowns, and is tested with, or a lift: zero at all
    others.

    Attributes
    ----------
    is_lift, field_of
        For each mode.
    kept
        How many of the first modes are there for good. Any later ones are on trial, until `keep` or `drop`.
    """

    def __init__(self, space: WithGeometry, fixed: np.ndarray, mass: np.ndarray, capacity: int) -> None:
        self.comm = space.comm
        self._fixed = fixed
        self._mass = mass
        self._fields = [field.owned for field in fields_of(space)]
        self._rows = np.empty((capacity, len(mass)))  # rows that are never written take no memory
        self.is_lift = np.zeros(0, dtype=bool)
        self.field_of = np.zeros(0, dtype=int)
        self.kept = 0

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

    def tested_sparsely(self, loads: np.ndarray) -> np.ndarray:
        """Return `tested` for ``[row, unknown]`` loads that may be zero at most unknowns."""
        (used,) = np.nonzero(loads.any(0))
        if len(used) > _SPARSE * loads.shape[1]:
            return self.tested(loads)
        return self.comm.allreduce(loads[:, used] @ self.modes[:, used].T)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of the nearest combinations."""
        return self.tested(self._mass * values)

    def combined(self, coordinates: np.ndarray) -> np.ndarray:
        """Return this rank's values of one or several combinations of the first modes. Not collective."""
        return coordinates @ self._rows[: coordinates.shape[-1]]

    def sizes(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the ``[..., field]`` norms of some combinations of the first modes. Not collective."""
        return np.sqrt(coordinates**2 @ np.eye(len(self._fields))[self.field_of[: coordinates.shape[-1]]])

    def _norms(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(self.comm.allreduce(rows**2 @ self._mass))

    def _beyond(self, rows: np.ndarray) -> np.ndarray:
        return rows - self.coordinates(rows) @ self.modes

    def _orthonormal(self, rows: np.ndarray) -> np.ndarray:
        """Return orthonormal combinations, the largest first, by their Gram matrix (Stathopoulos and Wu, 2002)."""
        squares, vectors = self.comm.bcast(np.linalg.eigh(self.comm.allreduce((self._mass * rows) @ rows.T)))
        resolved = np.flatnonzero(squares > 1e-10 * squares[-1])[::-1]  # a Gram matrix has lost half the digits
        return (vectors[:, resolved] / np.sqrt(squares[resolved])).T @ rows

    def _add(self, rows: np.ndarray, noise: np.ndarray, lift: bool, field: int, passes: int) -> None:
        """Gram-Schmidt twice over, since once loses digits (Giraud, Langou and Rozložník, 2005)."""
        if not self.comm.allreduce(rows.any()):
            return
        for _ in range(min(passes, len(rows))):
            rows = self._beyond(rows)
            sizes = self._norms(rows)
            is_new = sizes > noise
            if not is_new.any() or not self.room:
                return
            rows = rows[is_new]
            noise = noise[is_new]
            new = self._orthonormal(rows / sizes[is_new, None])
            new = self._orthonormal(self._beyond(new))[: self.room]
            self._rows[len(self) : len(self) + len(new)] = new
            self.is_lift = np.append(self.is_lift, np.full(len(new), lift))
            self.field_of = np.append(self.field_of, np.full(len(new), field))

    def extend(
        self,
        vectors: np.ndarray,
        stability: Stability | None = None,
        lifts: Sequence[bool] = (True, False),
        passes: int = 3,
    ) -> None:
        """Add what is new in some ``[vector, unknown]`` values, field by field, with the supremizers of a `stability`.

        `lifts` says whether to take their boundary values, their others, or both. One pass takes most of what is new.
        """
        first = len(self)
        noise = 1e-11 * self._norms(vectors)  # the share of a vector under which what is new in it is noise
        is_fixed = np.zeros(len(self._mass), dtype=bool)
        is_fixed[self._fixed] = True
        for lift, (field, own) in itertools.product(lifts, enumerate(self._fields)):
            is_taken = np.zeros_like(is_fixed)
            is_taken[own] = is_fixed[own] == lift
            for some in slices(len(vectors), _VECTORS_AT_ONCE):
                self._add(np.where(is_taken, vectors[some], 0.0), noise[some], lift, field, passes)
        if stability is not None:
            self.stabilise(stability, first)

    def stabilise(self, stability: Stability, first: int = 0) -> None:
        """Add the supremizers of the modes from the `first` on."""
        for field in range(len(self._fields)):
            (new,) = np.nonzero((self.field_of[first:] == field) & ~self.is_lift[first:])
            if supremizers := stability.supremizers(self._rows[first + new], field):
                self.extend(np.array(supremizers), lifts=[False])

    def keep(self, mixing: np.ndarray, stability: Stability | None = None) -> None:
        """End the trial, and keep some orthonormal ``[mode, mode on trial]`` combinations of one kind each."""
        kept = self.kept
        kinds = np.append(np.arange(kept), [kept + abs(row).argmax() for row in mixing]).astype(int)
        self._rows[kept : len(kinds)] = mixing @ self.modes[kept:]
        self.is_lift = self.is_lift[kinds]
        self.field_of = self.field_of[kinds]
        if stability is not None:
            self.stabilise(stability, kept)
        self.kept = len(self)

    def drop(self) -> None:
        """End the trial, and keep none. Not collective."""
        self.is_lift = self.is_lift[: self.kept]
        self.field_of = self.field_of[: self.kept]

    def fit_boundary(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lifts' coordinates for ``[row, fixed unknown]`` data, and a factor of the Gram matrix of the rest.

        The norm of what the lifts miss of ``weights @ data`` is that of ``weights @ factor``.
        """
        mass = self._mass[self._fixed]
        traces = self._rows[np.ix_(np.flatnonzero(self.is_lift), self._fixed)]
        coordinates = self.comm.allreduce(data * mass @ traces.T)
        missed = (data - coordinates @ traces) * np.sqrt(mass)
        own = np.linalg.qr(missed.T, mode="r") if missed.size else np.zeros((1, len(data)))
        return coordinates, np.vstack(self.comm.allgather(own)).T
