"""What the trainings on snapshots share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...bridge.prior import Prior
from ...prior.records import Singularity, SnapshotFit
from ...problem.parameters import Instance, Parameters, bounds
from ...problem.problem import Problem
from ..loop.budget import Budget, as_columns
from ..loop.checkpoint import Checkpoint
from ..loop.loop import Trainer

OVERTIME = 0.1
"""The share of its budget that a training may add for the solves that a prior cannot do without."""
_UNSEEN_DESIGNS = 3
_ANOTHER_SEED = 1009


class Known(NamedTuple):
    """Designs that a network has not seen with the modes' true coefficients, and the modes' relative error in L2."""

    designs: list[Instance]
    coefficients: np.ndarray
    error: float


class SnapshotTrainer(Trainer):
    """An iteration is one solve. `planned` seconds size the mesh, and `resumed` is an unfinished run to go on from.

    Attributes
    ----------
    known
        What the prior's gain is to be measured against, if no higher degree could check it.
    """

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        planned: float,
        seed: int,
        device: torch.device,
        resumed: Checkpoint | None = None,
        corners: Sequence[Singularity] = (),
    ) -> None:
        super().__init__(problem.mesh.comm, budget, corners)
        self._problem = problem
        self._planned = planned
        self._seed = seed
        self._device = device
        self._resumed = resumed
        self._started = budget.elapsed()
        self.known: Known | None = None

    def _recorded(self, prior: Prior, fit: SnapshotFit, loss: float) -> Prior:
        """Give a prior the history and the settings of this run."""
        prior.box = bounds(self._problem.parameters)
        *earlier, last = self.history
        last = last._replace(seconds=self._budget.elapsed(), held_out=loss)
        prior.history |= as_columns([*earlier, last])
        prior.settings |= {"seed": self._seed, "optimizer": "least squares", "iterations": fit.count}
        prior.settings |= {"held_out_loss": loss, "snapshots": fit.as_dict()}
        return prior


def unseen_designs(mu: Parameters, seed: int) -> list[Instance]:
    """Return the designs at which a training with this seed is measured."""
    return mu.sample(_UNSEEN_DESIGNS if len(mu) else 1, seed=seed % 2**31 + _ANOTHER_SEED)
