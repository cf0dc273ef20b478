"""Levenberg-Marquardt that follows the curved valleys of the loss.

Each iteration draws fresh points and factors ``J^T J + damping`` once, which is most of its cost. It then solves the
damped *nonlinear* least-squares problem with that factor and Jacobian (the chord method, with Anderson mixing). These
cheap corrections keep a long step in the valley, so the damping can fall by orders of magnitude more than usual.
"""

from __future__ import annotations

import contextlib
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import torch
from mpi4py import MPI

from ..core.parallel import anywhere
from ..enrichment.devices import blas_on_openmp, share_of_memory
from ..prior.model import NetworkModel
from .objective import Collocation, Objective

_MOST_WEIGHTS_BY_DEFAULT = 4000
_ROWS_PER_WEIGHT = 1.5  # more equations than unknowns, so that a step does not just fit its points
_CANDIDATES = 3  # drawn for each point that is kept
_SETTLING = 8, 4, 2  # times as many points at the end, as the memory allows
_MOMENTUM = 0.6  # the share of the last step that the damping pulls towards
_SINGLE_PRECISION_DAMPING = 3e-5  # above this, float32's rounding in the Gram matrix does not matter
_WITH_OTHER_LOSSES = 1.5  # the boundary, the interface and data add rows to the PDE's
_SHARE_OF_MEMORY = 0.7  # the rest is for the network's passes
# Dampings are relative to the mean of the Gram matrix's diagonal.
_FIRST_DAMPING = 0.1
_DAMPING_WHEN_TRAINED = 1e-7
_HIGH_DAMPING = 1e-6  # above it, a perfect step lets the damping fall fast
_LEAST_DAMPING = 1e-14  # less would be lost in the Gram matrix's rounding
_MOST_DAMPING = 1e6
# Points change with each step, so the damping moves more gently than Marquardt's factors of 10.
_GENTLY = 1.15
_AFTER_A_POOR_STEP = 1.5
# Shares of the predicted decrease.
_PERFECT = 0.98
_NEARLY_ALL = 0.95  # a correction of the step could add little
_GOOD = 0.8
_RIDGE = 1e-10  # keeps Anderson's weights finite once the errors depend on each other


def _points(objective: Objective, model: NetworkModel, points: int | None) -> int:
    enough = _ROWS_PER_WEIGHT * len(model.weights) / math.sqrt(objective.rows_per_point)
    return points or max(300, round(enough))


def _square_matrices(device: torch.device) -> int:
    """Return how many of the Gram matrix's size there are at once. On a CPU each thread sums one of its own."""
    return 3 + (torch.get_num_threads() if device.type == "cpu" else 1)


def most_weights(comm: MPI.Comm, device: torch.device, rows_per_point: int) -> int:
    """Return how many weights this optimizer takes with its default points, in time and in memory. Collective."""
    rows_per_weight = _WITH_OTHER_LOSSES * _ROWS_PER_WEIGHT * math.sqrt(rows_per_point) / comm.size
    numbers = _SHARE_OF_MEMORY * min(comm.allgather(share_of_memory(comm, device))) / 8
    fitting = math.sqrt(numbers / (_square_matrices(device) + rows_per_weight))
    return min(_MOST_WEIGHTS_BY_DEFAULT, int(fitting))


def _memory_shortfall(objective: Objective, model: NetworkModel, points: int | None) -> str | None:
    """Say why the matrices would not fit, if they would not on some rank. Collective."""
    comm = objective.comm
    count = len(model.weights)
    squares = _square_matrices(model.weights.device)
    rows = _WITH_OTHER_LOSSES * _points(objective, model, points) * objective.rows_per_point / comm.size
    needed = 8 * count * (squares * count + rows)
    if anywhere(comm, needed > _SHARE_OF_MEMORY * share_of_memory(comm, model.weights.device)):
        return f"Levenberg-Marquardt needs {needed / 10**9:.1f} GB of memory for {count} weights: too much."
    return None


def unsuited(objective: Objective, model: NetworkModel, points: int | None) -> str | None:
    """Say why this optimizer is a poor default, if it is. Collective."""
    reason = _memory_shortfall(objective, model, points)
    if reason is None and len(model.weights) > _MOST_WEIGHTS_BY_DEFAULT:
        return f"Levenberg-Marquardt is slow for {len(model.weights)} weights."
    return reason


def _gram(jacobian: torch.Tensor) -> torch.Tensor:
    """Return ``J^T J``."""
    if not jacobian.is_cpu:
        return (jacobian.T @ jacobian).double()
    # numpy knows that the product is symmetric, which halves torch's work. Unless its BLAS shares
    # torch's threads, that has one, and the rows are shared out here.
    first, *others = np.array_split(jacobian.numpy(), 1 if blas_on_openmp() else torch.get_num_threads())
    with ThreadPoolExecutor(len(others) + 1) as pool:
        products = pool.map(lambda rows: rows.T @ rows, others)
        gram = first.T @ first
        for product in products:
            gram += product
    return torch.from_numpy(gram).double()


def _cholesky(gram: torch.Tensor, damping: float) -> torch.Tensor | None:
    """Return U with ``U^T U = gram + damping`` in its upper triangle, or None if that is not positive definite."""
    matrix = gram.clone()
    matrix.diagonal().add_(damping)
    if matrix.is_cpu:
        failed = scipy.linalg.lapack.dpotrf(matrix.numpy().T, lower=True, clean=False, overwrite_a=True)[1]
    else:
        matrix, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    return None if failed else matrix


def _next_damping(damping: float, quality: float) -> float:
    """Follow the share of the predicted decrease that the last step achieved (Marquardt, 1963)."""
    if quality > _PERFECT and damping > _HIGH_DAMPING:
        return damping / 5
    if quality > _GOOD:
        damping /= 2
    elif quality >= 0.5:
        damping /= _GENTLY
    else:
        damping *= _AFTER_A_POOR_STEP
    return max(_LEAST_DAMPING, damping)


class LevenbergMarquardt:
    """Takes one iteration per `step`. All methods are collective."""

    def __init__(self, objective: Objective, points: int | None, model: NetworkModel, trained: bool) -> None:
        if reason := _memory_shortfall(objective, model, points):
            raise ValueError(f'{reason} Use a smaller network, fewer points or optimizer="adam".')
        self._objective = objective
        self._points = _points(objective, model, points)
        more = (self._points * factor for factor in _SETTLING if points is None)
        self._last_points = next((n for n in more if not _memory_shortfall(objective, model, n)), self._points)
        self._damping = _DAMPING_WHEN_TRAINED if trained else _FIRST_DAMPING
        self._last_step = torch.zeros_like(model.weights)
        self._storage = model.weights.new_empty(0, len(model.weights))

    def step(self, iteration: int, model: NetworkModel) -> tuple[NetworkModel, float]:
        """Return the next model, and the loss of this one on the iteration's points."""
        batch = self._objective.draw(iteration, self._points, model, _CANDIDATES)
        if len(self._storage) < batch.row_count:
            self._storage = model.weights.new_empty(batch.row_count + 16, len(model.weights))
        jacobian = self._storage[: batch.row_count]
        residual = batch.jacobian(model, jacobian)
        loss = batch.loss(residual)
        gram = batch.total(_gram(jacobian.float() if self._damping > _SINGLE_PRECISION_DAMPING else jacobian))
        unit = float(gram.diagonal().mean())
        if not (math.isfinite(loss) and 0 < unit < math.inf):
            return model, loss  # a point hit a singularity; the next ones will differ
        for _ in range(8):
            factor = _cholesky(gram, self._damping * unit)
            if not anywhere(batch.comm, factor is None) and factor is not None:
                step, quality = self._descend(batch, model, jacobian, residual, factor, self._damping * unit)
                if quality > 0:
                    self._damping = _next_damping(self._damping, quality)
                    self._last_step = step
                    return replace(model, weights=model.weights + step), loss
            self._damping = min(3 * self._damping, _MOST_DAMPING)
            self._last_step = self._last_step / 2
        return model, loss

    def _descend(
        self,
        batch: Collocation,
        model: NetworkModel,
        jacobian: torch.Tensor,
        residual: torch.Tensor,
        factor: torch.Tensor,
        damping: float,
    ) -> tuple[torch.Tensor, float]:
        """Return a step, and the share of the predicted decrease that it achieves."""
        # Damping pulls towards part of the last step, not towards zero: momentum.
        centre = _MOMENTUM * self._last_step

        def corrected(step: torch.Tensor, residual: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            gradient = batch.total(residual @ jacobian) + damping * (step - centre)
            whitened = torch.linalg.solve_triangular(factor.T, gradient[:, None], upper=False)
            return step - torch.linalg.solve_triangular(factor, whitened, upper=True)[:, 0], whitened[:, 0]

        step, _ = corrected(torch.zeros_like(centre), residual)
        loss = batch.loss(residual)
        predicted = loss - batch.loss(residual + jacobian @ step)
        best = step
        best_loss = math.inf
        targets = []
        errors = []
        for attempt in range(12):
            if batch.comm.size > 1:  # ranks may round differently, but must keep the same weights
                step = batch.comm.bcast(step.cpu()).to(step.device)
            residual = batch.residual(replace(model, weights=model.weights + step))
            if (new_loss := batch.loss(residual)) < best_loss:
                best = step
                best_loss = new_loss
            elif attempt > 1 or new_loss == math.inf:
                break
            if loss - new_loss > _NEARLY_ALL * predicted:
                break
            target, error = corrected(step, residual)
            targets.append(target)
            errors.append(error)
            step = _anderson_weights(torch.stack(errors)) @ torch.stack(targets)
        return best, (loss - best_loss) / predicted if predicted > 0 else 0.0

    def settle(self) -> None:
        """Take more points. With few, each step also fits their chance, which leaves errors of a long wavelength."""
        self._points = self._last_points

    def state(self) -> dict[str, Any]:
        """Return what a resumed run needs."""
        return {"damping": self._damping, "last_step": self._last_step}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from `state`."""
        self._damping = state["damping"]
        self._last_step = state["last_step"].to(self._last_step.device)


def _anderson_weights(errors: torch.Tensor) -> torch.Tensor:
    """Return the weights, adding up to 1, that combine the rows of `errors` into the smallest."""
    products = (errors @ errors.T).cpu().numpy()
    weights = np.zeros(len(products))
    weights[-1] = 1
    with contextlib.suppress(np.linalg.LinAlgError):
        regular = products + _RIDGE * np.diag(products.diagonal())
        weights = np.linalg.solve(regular, np.ones(len(products)))
    return torch.tensor(weights / weights.sum(), device=errors.device)
