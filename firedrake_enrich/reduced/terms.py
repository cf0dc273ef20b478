"""Matrices and loads on the mesh, kept projected onto a basis as it grows. All collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from .basis import Basis
from .sketch import Sketch


class Projected(NamedTuple):
    """What the reduced problem needs of loads: their ``[..., mode]`` products with the modes, and their sketches."""

    tested: np.ndarray
    sketch: np.ndarray


class Loads:
    """This rank's ``[term, ..., unknown]`` entries of some loads."""

    def __init__(self, entries: np.ndarray, basis: Basis, sketch: Sketch) -> None:
        self._entries, self._basis = entries, basis
        shape = entries.shape[:-1]
        self._sketches = sketch(entries.reshape(int(np.prod(shape)), entries.shape[-1])).reshape(*shape, sketch.size)
        self._tested = basis.tested(entries)

    def extend(self) -> None:
        """Take the basis's newest mode in."""
        products = self._basis.comm.allreduce(self._entries @ self._basis.modes[-1])
        self._tested = np.concatenate([self._tested, products[..., None]], axis=-1)

    def combined(self, weights: np.ndarray, size: int) -> Projected:
        """Return a combination of the terms, for the first `size` modes. Not collective."""
        return Projected((self._tested.T @ weights).T[..., :size], (self._sketches.T @ weights).T)


class Operator(NamedTuple):
    """A matrix between the modes, and the ``[mode, size]`` sketches of its products with them, and its transpose's."""

    matrix: np.ndarray
    sketch: np.ndarray
    transposed_sketch: np.ndarray


class Matrices:
    """Some matrices, for a basis that is still empty."""

    def __init__(self, matrices: Sequence[PETSc.Mat], symmetric: bool, basis: Basis, sketch: Sketch) -> None:
        self._matrices, self._symmetric, self._basis, self._sketch = matrices, symmetric, basis, sketch
        self._projected = np.empty((0, 0, len(matrices)))
        self._sketches = self._transposed_sketches = np.empty((0, sketch.size, len(matrices)))

    def _images(self, transposed: bool) -> Projected:
        mode = self._basis.modes[-1]
        images = np.empty((len(self._matrices), len(mode)))
        for matrix, image in zip(self._matrices, images):
            source, target = matrix.createVecs()
            source.array_w[:] = mode
            (matrix.multTranspose if transposed else matrix.mult)(source, target)
            image[:] = target.array_r
            source.destroy()
            target.destroy()
        return Projected(self._basis.tested(images).T, self._sketch(images).T)

    def extend(self) -> None:
        """Take the basis's newest mode in."""
        column = self._images(transposed=False)
        row = column if self._symmetric else self._images(transposed=True)
        self._projected = np.pad(self._projected, ((0, 1), (0, 1), (0, 0)))
        self._projected[:, -1] = column.tested
        self._projected[-1] = row.tested
        self._sketches = np.concatenate([self._sketches, column.sketch[None]])
        if not self._symmetric:
            self._transposed_sketches = np.concatenate([self._transposed_sketches, row.sketch[None]])

    def combined(self, weights: np.ndarray, size: int) -> Operator:
        """Return a combination of the matrices, for the first `size` modes. Not collective."""

        def total(terms: np.ndarray) -> np.ndarray:
            rows, columns, count = terms.shape
            return (terms.reshape(rows * columns, count) @ weights).reshape(rows, columns)

        sketch = total(self._sketches[:size])
        transposed = sketch if self._symmetric else total(self._transposed_sketches[:size])
        return Operator(total(self._projected)[:size, :size], sketch, transposed)
