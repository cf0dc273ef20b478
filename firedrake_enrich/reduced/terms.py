"""Matrices and loads on the mesh, kept projected onto a basis as it grows. All collective."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from .basis import Basis
from .run_basis import products
from .sketch import Sketch


class Projected(NamedTuple):
    """What the reduced problem needs of loads: their ``[..., mode]`` products with the modes, and their sketches."""

    tested: np.ndarray
    sketch: np.ndarray


class Loads:
    """This rank's ``[term, ..., unknown]`` entries of some loads."""

    def __init__(self, entries: np.ndarray, basis: Basis, sketch: Sketch) -> None:
        self._entries = entries
        self._basis = basis
        shape = entries.shape[:-1]
        vectors = entries.reshape(math.prod(shape), entries.shape[-1])
        self._sketches = sketch(vectors).reshape(*shape, sketch.size)
        self._tested = basis.tested(entries)

    def extend(self) -> None:
        """Take the basis's newest mode in."""
        products = self._basis.comm.allreduce(self._entries @ self._basis.modes[-1])
        self._tested = np.concatenate([self._tested, products[..., None]], axis=-1)

    def combined(self, weights: np.ndarray, size: int) -> Projected:
        """Return the combination of the terms for each row of weights, and the first `size` modes. Not collective."""

        def total(terms: np.ndarray) -> np.ndarray:
            rows = terms.reshape(len(terms), math.prod(terms.shape[1:]))
            return (weights @ rows).reshape(len(weights), *terms.shape[1:])

        return Projected(total(self._tested)[..., :size], total(self._sketches))


class Matrices:
    """Some matrices, for a basis that is still empty. Weights are ``[design, term]``.

    With no `sketch` they are only projected, and more can join later.
    """

    def __init__(
        self, matrices: Sequence[PETSc.Mat], symmetric: bool, basis: Basis, sketch: Sketch | None = None
    ) -> None:
        self._matrices = list(matrices)
        self._symmetric = symmetric
        self._basis = basis
        self._sketch = sketch
        self._projected = np.empty((len(matrices), 0, 0))
        self._sketches = self._transposed_sketches = np.empty((0, len(matrices), sketch.size if sketch else 0))

    def __len__(self) -> int:
        return len(self._matrices)

    def _images(self, transposed: bool) -> Projected:
        mode = self._basis.modes[-1]
        images = np.empty((len(self._matrices), len(mode)))
        for matrix, image in zip(self._matrices, images):
            (image[:],) = products(matrix, mode[None], transposed)
        return Projected(self._basis.tested(images), self._sketch(images) if self._sketch else np.empty(0))

    def append(self, matrix: PETSc.Mat) -> None:
        """Take one more matrix in."""
        self._matrices.append(matrix)
        table = self._basis.tested(products(matrix, self._basis.modes)).T
        self._projected = np.concatenate([self._projected, table[None]])

    def extend(self) -> None:
        """Take the basis's newest mode in."""
        column = self._images(transposed=False)
        row = column if self._symmetric else self._images(transposed=True)
        self._projected = np.pad(self._projected, ((0, 0), (0, 1), (0, 1)))
        self._projected[:, :, -1] = column.tested
        self._projected[:, -1] = row.tested
        if self._sketch is None:
            return
        self._sketches = np.concatenate([self._sketches, column.sketch[None]])
        if not self._symmetric:
            self._transposed_sketches = np.concatenate([self._transposed_sketches, row.sketch[None]])

    def projected(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Return each design's matrix between the first `size` modes. Not collective."""
        count, modes, _ = self._projected.shape
        totals = weights @ self._projected.reshape(count, modes * modes)
        return totals.reshape(len(weights), modes, modes)[:, :size, :size]

    def sketched(self, weights: np.ndarray, coordinates: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the sketches of each design's matrix times its ``[design, row, mode]`` vectors. Not collective."""
        designs, rows, size = coordinates.shape
        terms = self._transposed_sketches if transposed and not self._symmetric else self._sketches
        pairs = size * len(self._matrices)
        factors = (coordinates[..., None] * weights[:, None, None]).reshape(designs * rows, pairs)
        length = terms.shape[2]
        return (factors @ terms[:size].reshape(pairs, length)).reshape(designs, rows, length)
