"""The smoother of p-multigrid: one forward and one backward sweep of Gauss and Seidel. All collective.

A sweep takes as long as it takes to read the matrix. So these read a copy of one triangle in single precision, scaled
to a unit diagonal, and the forward one gives its residual on the way. That is a fifth of what PETSc's SOR reads.

Each rank sweeps its own block. Half of what a row has outside it is added to its diagonal, which keeps the smoother
convergent (Baker, Falgout, Kolev and Yang, 2011).
"""

from __future__ import annotations

import ctypes
from importlib import resources
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ..core.internals import compiled_with_petsc


def _address(own: np.ndarray | PETSc.Mat) -> ctypes.c_void_p:
    return ctypes.c_void_p(own.ctypes.data if isinstance(own, np.ndarray) else own.handle)


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(counts)).astype(PETSc.IntType)


class GaussSeidel:
    """Smooths with matrices that have the pattern of a first one, which has to be a symmetric pattern.

    The part L left of the diagonal is stored by rows, and the part U right of it by columns, at the same places.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        source = (resources.files(__package__) / "gauss_seidel.c").read_text()
        self._kernels = compiled_with_petsc(source, matrix.comm.tompi4py())
        self._size = np.ctypeslib.as_ctypes_type(PETSc.IntType)(matrix.getLocalSize()[0])
        left, outside = np.zeros((2, self._size.value), dtype=PETSc.IntType)
        self._call("count", matrix, left, outside)
        self._starts = _starts(left)
        self._outer_starts = _starts(outside)
        self._columns = np.empty(self._starts[-1], dtype=PETSc.IntType)
        self._lower = np.empty(self._starts[-1], dtype=np.float32)
        self._own = matrix.createVecRight()
        self._scatter: Any = None

    def _call(self, name: str, *arguments: Any) -> None:
        if code := getattr(self._kernels, name)(*map(_address, arguments)):
            raise PETSc.Error(code)

    def take(self, matrix: PETSc.Mat, is_symmetric: bool) -> None:
        """Read a matrix."""
        diagonal = matrix.getDiagonal().array_r.copy()
        self._scales = 1 / np.sqrt(abs(diagonal))
        self._upper = self._lower if is_symmetric else np.zeros_like(self._lower)
        columns = np.empty(self._outer_starts[-1], dtype=PETSc.IntType)
        values = np.empty(len(columns))
        ends = np.append(self._starts[:-1], self._starts[1:])
        self._call("split", matrix, self._scales, ends, self._columns, self._lower, self._upper, columns, values)
        ghosts, positions = np.unique(columns, return_inverse=True)
        self._outer = sparse.csr_array((values, positions, self._outer_starts), (len(diagonal), len(ghosts)))
        self._added = abs(self._outer).sum(1) / (2 * diagonal)
        self._inverse = 1 / (np.sign(diagonal) + self._added)
        if self._scatter is None:
            self._ghosts = PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF)
            wanted = PETSc.IS().createGeneral(ghosts, comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._own, wanted, self._ghosts, None)

    def _from_other_ranks(self, values: np.ndarray) -> np.ndarray:
        self._own.array_w[:] = values
        self._scatter.scatter(self._own, self._ghosts)
        return self._outer @ self._ghosts.array_r

    def _sweep(self, name: str, *vectors: np.ndarray) -> None:
        arrays = self._starts, self._columns, self._lower, self._upper, self._inverse, *vectors
        getattr(self._kernels, name)(self._size, *map(_address, arrays))

    def forward(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values after a sweep from zero, and their residual."""
        scaled, rest = np.zeros((2, len(load)))
        self._sweep("forward", self._scales * load, scaled, rest)
        values = self._scales * scaled
        return values, (rest + self._added * scaled) / self._scales - self._from_other_ranks(values)

    def backward(self, load: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return some values after a sweep."""
        scaled = values / self._scales
        self._sweep("backward", self._scales * (load - self._from_other_ranks(values)) + self._added * scaled, scaled)
        return self._scales * scaled
