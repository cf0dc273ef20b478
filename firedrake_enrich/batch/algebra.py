"""Solves many symmetric positive definite systems whose matrices are combinations of the same few."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .terms import Unsuited

_MOST_BAND_WORK = 1e9
_LEAST_PIVOT = 1e-9
_MOST_ITERATIONS = 60


def as_torch(matrix: sparse.sparray) -> torch.Tensor:
    """Return a sparse matrix for torch, whose products with many columns are faster than scipy's."""
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    starts, columns, values = (
        torch.from_numpy(a) for a in (matrix.indptr.astype("i4"), matrix.indices.astype("i4"), matrix.data)
    )
    with warnings.catch_warnings(action="ignore"):  # that the layout is new
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape, device="cpu")


class Combination:
    """Multiplies each column by its own combination of some matrices."""

    def __init__(self, matrices: list[sparse.csr_array]) -> None:
        self._used = [number for number, matrix in enumerate(matrices) if matrix.nnz]
        self._matrices, self._rows = [as_torch(matrices[number]) for number in self._used], matrices[0].shape[0]

    def __call__(self, factors: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        result = x.new_zeros(self._rows, x.shape[1])
        for number, matrix in zip(self._used, self._matrices):
            result.addcmul_(matrix @ x, factors[number])
        return result


class Banded:
    """Cholesky's method in a band, whose entries are one product away from the factors."""

    def __init__(self, matrices: list[sparse.csr_array]) -> None:
        pattern = sparse.csr_array(sum(map(abs, matrices)))
        self._order = (
            reverse_cuthill_mckee(pattern, symmetric_mode=True) if pattern.shape[0] else np.empty(0, dtype=int)
        )
        lower = [sparse.tril(matrix[self._order][:, self._order]).tocoo() for matrix in matrices]
        width = 1 + max((part.row - part.col).max(initial=0) for part in lower)
        if len(self._order) * width**2 > _MOST_BAND_WORK:
            raise Unsuited("the system is large")
        self._bands = np.zeros((len(matrices), len(self._order), width))
        for band, part in zip(self._bands, lower):
            band[part.col, part.row - part.col] = part.data
        self.entries, self._back = self._bands[0].size, np.argsort(self._order)

    def factored(self, factors: np.ndarray) -> tuple[Callable[[torch.Tensor], torch.Tensor], np.ndarray]:
        """Take ``[term, instance]`` factors. Return the solve for a column each, and which matrices are fit for it."""
        distinct, which = np.unique(factors.T, axis=0, return_inverse=True)
        bands = np.tensordot(distinct, self._bands, 1)
        diagonals, fit = bands[..., 0].copy(), np.ones(len(bands), dtype=bool)
        for number, band in enumerate(bands if self.entries else ()):
            fit[number] = not lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)[1]
        fit &= (bands[..., 0] ** 2 > _LEAST_PIVOT * diagonals).all(1)

        def solve(loads: torch.Tensor) -> torch.Tensor:
            rows = loads.numpy()[self._order].T.copy()
            for number, row in zip(which.ravel(), rows if self.entries else ()):
                lapack.dpbtrs(bands[number].T, row[:, None], lower=1, overwrite_b=1)
            return torch.from_numpy(np.ascontiguousarray(rows.T[self._back]))

        return solve, fit[which.ravel()]


def conjugate_gradients(
    multiply: Callable[[torch.Tensor], torch.Tensor],
    precondition: Callable[[torch.Tensor], torch.Tensor],
    residual: torch.Tensor,
    tolerance: float,
) -> tuple[torch.Tensor, np.ndarray]:
    """Solve for all columns together, using `residual` up. Return the solutions, and which have converged.

    An iteration ends them all once it adds less than `tolerance` times the energy norm found so far to each.
    """
    x, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    before, energy = residual.new_ones(residual.shape[1]), residual.new_zeros(residual.shape[1])
    for _ in range(_MOST_ITERATIONS):
        smoothed = precondition(residual)
        product = (residual * smoothed).sum(0)
        direction = smoothed.addcmul_(direction, product / before.clamp(min=1e-300))
        image = multiply(direction)
        step, before = torch.where(product == 0, 0, product / (direction * image).sum(0)), product
        x.addcmul_(direction, step)
        energy += step * product
        converged = (step * product <= tolerance**2 * energy) & (step >= 0)
        if (converged | ~energy.isfinite()).all():
            break
        residual.addcmul_(image, -step)
    return x, converged.numpy()
