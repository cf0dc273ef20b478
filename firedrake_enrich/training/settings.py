"""The settings of one training, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..core.arguments import MOST_POINTS_IN_TRAINING, check_count
from ..core.choices import warn
from ..enrichment.prior import Prior
from ..problem.problem import Problem
from .ansatz import MLP, module_of
from .first_order import Adam
from .known import Data
from .losses import check_takes_a_module, loss_weights

DEFAULT_SECONDS = 60.0


@dataclass
class Settings:
    """The arguments of `train`. `form` holds those that describe the prior's form in UFL."""

    seconds: float | None
    iterations: int | None
    seed: int
    form: dict[str, Any]
    network: Any
    optimizer: str | Adam | None
    weights: Any
    data: Data | None
    points: int | None
    start: Prior | None
    corners: bool
    snapshots: bool | None
    measure: bool

    def check(self, problem: Problem) -> None:
        """Raise on a bad setting, and fill in the defaults. Collective."""
        self._check_types(problem)
        if self.seconds is not None and not 0 < self.seconds < math.inf:
            raise ValueError(f"seconds must be positive and finite, not {self.seconds!r}.")
        check_count("iterations", self.iterations, 0)
        check_count("seed", self.seed, 0)
        check_count("points", self.points, most=MOST_POINTS_IN_TRAINING)
        has_form = any(value is not None for value in (self.network, *self.form.values()))
        if self.start is not None and has_form:
            raise ValueError("A prior given as start keeps its own form. Leave out level_set, network and the like.")
        chosen = {name: getattr(self, name) for name in ("network", "optimizer", "weights", "data", "points")}
        self.own_choices = [name for name, value in (chosen | self.form).items() if value is not None]
        if self.module is not None:
            check_takes_a_module(problem)
        if self.snapshots and self.own_choices:
            raise ValueError(f"snapshots=True fits a form of its own. Leave out {self.own_choices}.")
        if self.start is not None and self.start.traits.fit is not None:
            # Least squares leave nothing to go on from.
            self.start = None
            self.snapshots = not self.own_choices and self.snapshots is not False
            if not self.snapshots:
                warn("start was fitted to snapshots, so a new network is trained in its place.")
        self.weights = loss_weights(self.weights)
        self.seed = problem.comm.bcast(int(self.seed))
        self.points = self.points and int(self.points)
        self.network = MLP() if self.network is None else self.network
        self.optimizer = Adam() if self.optimizer == "adam" else self.optimizer
        if self.seconds is None and self.iterations is None:
            self.seconds = DEFAULT_SECONDS

    def _check_types(self, problem: Any) -> None:
        expected = {
            "problem": (problem, Problem, "a Problem"),
            "network": (self.network, MLP | torch.nn.Module | None, "an MLP or a torch.nn.Module"),
            "data": (self.data, Data | None, "a Data, for example Data.from_csv(path, problem)"),
            "corners": (self.corners, bool | np.bool_, "True or False"),
            "snapshots": (self.snapshots, bool | np.bool_ | None, "True, False or None"),
            "measure": (self.measure, bool | np.bool_, "True or False"),
            "start": (self.start, Prior | None, "a Prior, for example Prior.load(path)"),
        }
        for name, (value, kind, description) in expected.items():
            if not isinstance(value, kind):  # type: ignore[arg-type]
                raise TypeError(f"{name} must be {description}, not a {type(value).__name__}.")
        if not isinstance(self.optimizer, Adam | None) and self.optimizer not in ("levenberg-marquardt", "adam"):
            raise ValueError(f'optimizer must be "levenberg-marquardt", "adam" or an Adam, not {self.optimizer!r}.')

    @property
    def planned_seconds(self) -> float:
        """What the network is sized for. A counted run must not depend on the clock, nor on a count that may rise."""
        return self.seconds if self.seconds and self.iterations is None else DEFAULT_SECONDS

    @property
    def module(self) -> torch.nn.Module | None:
        """The user's own network, if there is one."""
        if isinstance(self.network, torch.nn.Module):
            return self.network
        return module_of(self.start) if self.start else None
