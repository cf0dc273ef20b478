"""Training on the residual (Raissi, Perdikaris and Karniadakis, 2019). The best held-out loss wins."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

import torch
from tqdm import tqdm

from ..core.choices import warn
from ..core.parallel import agreed, anywhere
from ..enrichment.predictor import traits_of
from ..enrichment.prior import Prior
from ..mesh.domain import Points
from ..prior.graph import to_json
from ..prior.model import NetworkModel, is_smooth
from ..prior.networks import Perceptron
from ..prior.records import Singularity, segments_of
from ..problem.equations import Equations, jumping_facets
from ..problem.parameters import bounds
from .ansatz import INHERITED, continued_model, new_model
from .checkpoint import Checkpoint
from .corners import Corner
from .first_order import Adam, FirstOrder, Optimizer
from .gauss_newton import LevenbergMarquardt, most_weights, unsuited
from .hints import Hints, with_exact_data
from .kink import stated_interfaces
from .loop import Budget, Iteration, Progress, Steps, Trainer, as_columns, iterations_of
from .losses import Losses
from .objective import Objective
from .pilot import Pilot, as_points, corners_of
from .scales import Scales, away_from, fit_scales
from .settings import Settings

_SHARE_OF_THE_TRIAL = 0.2  # of the time, by when a run that will converge shows it
_LEAST_ITERATIONS_OF_A_TRIAL = 10
_SETTLING_SHARE = 0.08  # of the time is spent on more points, which takes the draws' noise out of the result
_ROUNDING = 1e-28  # a loss below this is as good as zero

_STEPS_TO_THE_BRANCH: dict[type, int] = {FirstOrder: 300, LevenbergMarquardt: 8}
_ON_THE_BRANCH = 1e-3  # a loss that leaves no doubt which solution is meant


class NetworkTrainer(Trainer):
    """One run from the prior `first`.

    Attributes
    ----------
    trial
        What judges the prior once, early in the run.
    has_failed
        Whether the run has ended at its trial. It can be run again.
    """

    def __init__(self, first: Prior, objective: Objective, optimizer: Optimizer, budget: Budget) -> None:
        super().__init__(objective.comm, budget, first.traits.corners)
        self.trial: Callable[[Prior], bool] | None = None
        self.has_failed = False
        self._earlier_seconds = 0.0
        self._prior: Prior | None = None
        self._first = first
        self._optimizer = optimizer
        self._held_out = objective.held_out(4000)
        self._model = self._best = cast(NetworkModel, first.model)
        self._best_loss = self._held_out_loss(self._model)
        if not math.isfinite(self._best_loss):
            raise ValueError(
                "The loss is not finite before training. Check that the coefficients, the data and the level set are "
                "finite over the whole mesh and parameter box."
            )
        self.history = [Iteration(0, 0, self._best_loss, self._best_loss)]

    def _held_out_loss(self, model: NetworkModel) -> float:
        return self._held_out.loss(self._held_out.residual(model))

    @property
    def _iteration(self) -> int:
        return len(self.history) - 1

    def resume(self, checkpoint: Checkpoint) -> None:
        """Continue from a checkpoint of the same run."""
        weights = checkpoint.state["weights"]
        if weights.shape != self._model.weights.shape or weights.dtype != self._model.weights.dtype:
            raise ValueError("The checkpoint's weights do not fit this network. Choose another file.")
        self._model = replace(self._model, weights=weights.to(self._first.device))
        self._best = cast(NetworkModel, checkpoint.best.model)
        self._best_loss = checkpoint.best.traits.held_out_loss
        self.history = iterations_of(checkpoint.best)
        self._earlier_seconds = self.history[-1].seconds
        self._optimizer.restore(checkpoint.state["optimizer"])

    def _step(self) -> None:
        model, loss = self._optimizer.step(self._iteration, self._model)
        held_out = self._held_out_loss(model)
        self._model = model
        self._prior = None
        if held_out < self._best_loss:
            self._best = model
            self._best_loss = held_out
        self.history.append(Iteration(self._iteration + 1, self._budget.elapsed(), loss, held_out))

    def _done(self, by_the_clock: float) -> float:
        most = self._budget.iterations
        if self._best_loss < _ROUNDING or (most is not None and self._iteration >= most):
            return 1.0
        return max(by_the_clock, self._iteration / (most or math.inf))

    def _should_settle(self, done: float) -> bool:
        # A counted run does not settle, since it has to equal the start of a longer one.
        is_late = self._budget.iterations is None and done > 1 - _SETTLING_SHARE
        return is_late and (1 - done) * self._iteration > 16

    def _fails_its_trial(self, done: float) -> bool:
        """Hold the trial, once it is due. That of a counted run is at its end."""
        if (trial := self.trial) is None or self._iteration < _LEAST_ITERATIONS_OF_A_TRIAL:
            return False
        if not anywhere(self._comm, done >= (_SHARE_OF_THE_TRIAL if self._budget.iterations is None else 1)):
            return False
        self.trial = None
        self.has_failed = not trial(self._finish())
        return self.has_failed

    def _iterations(self) -> Steps:
        set_up = self._budget.elapsed()
        seconds = set_up + self._budget.left_after(set_up)
        self._budget = self._budget.after(self._earlier_seconds)
        last_step = 0.0
        while True:
            elapsed = self._budget.elapsed()
            done = self._done((elapsed + last_step) / seconds)
            if self._fails_its_trial(done) or anywhere(self._comm, done >= 1):
                return
            left = tqdm.format_interval(elapsed * (1 / done - 1)) if self._iteration and done else "?"
            yield Progress(done, f"loss {self._best_loss:.1e}, {left} left")
            if anywhere(self._comm, self._should_settle(done)):
                self._optimizer.settle()
            began = self._budget.elapsed()
            try:
                self._step()
            except KeyboardInterrupt:  # a second one
                if self._comm.size > 1:
                    raise  # the other ranks are in the middle of the iteration
                self.interrupted = True
                return
            last_step = self._budget.elapsed() - began

    def _work_so_far(self) -> str:
        return f"{self._iteration} iterations"

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(self._finish(), {"weights": self._model.weights, "optimizer": self._optimizer.state()})

    def _finish(self) -> Prior:
        self._prior = self._prior or self._new_prior()
        return self._prior

    def _new_prior(self) -> Prior:
        prior = Prior(self._best, self._first.device)
        prior.box = self._first.box
        prior.history = as_columns(self.history)
        prior.settings = self._first.settings | {"iterations": self._iteration, "held_out_loss": self._best_loss}
        if isinstance(self._best.network, Perceptron):
            prior.settings["layers"] = list(self._best.network.sizes[1:-1])
        return prior


class _Ansatz(NamedTuple):
    """The first model, the solution's scales, its corners, and whether it would be smooth without their terms."""

    model: NetworkModel
    scales: Scales
    corners: list[Singularity]
    smooth_elsewhere: bool | None


def network_trainer(
    equations: Equations,
    hints: Hints,
    known: Points | None,
    pilots: list[Pilot],
    settings: Settings,
    saved: Checkpoint | None,
    budget: Budget,
    device: torch.device,
) -> NetworkTrainer:
    """Return the trainer, new or resumed. Collective."""
    problem = equations.problem
    start = settings.start
    if settings.form["interface"] is None and start is None:
        _complete_interfaces(equations, hints, settings, saved)
    ansatz = _resumed_ansatz(saved.best) if saved else _new_ansatz(equations, hints, pilots, settings, device)
    model = ansatz.model
    exact_dirichlet = bool(hints.level_set) or traits_of(start).exact_dirichlet
    losses = Losses(equations, model.outputs, ansatz.scales, ansatz.corners)
    objective = Objective(equations, losses.all(settings.weights, exact_dirichlet, hints, known), model, settings.seed)
    recipe = _adam_recipe(objective, model, settings, saved)
    if pilots and start is None and not problem.is_linear:
        misfit = Objective(equations, losses.data(1.0, as_points(pilots)), model, settings.seed)
        model = _on_the_branch(model, misfit)
    first = Prior(model, device)
    first.box = bounds(problem.parameters)
    first.settings = _record(settings, recipe, hints, ansatz, exact_dirichlet)
    trainer = NetworkTrainer(first, objective, _optimizer(objective, model, settings, recipe), budget)
    if saved:
        trainer.resume(saved)
    return trainer


def _complete_interfaces(equations: Equations, hints: Hints, settings: Settings, saved: Checkpoint | None) -> None:
    if saved:
        hints.interface = saved.best.traits.level_sets("interface")
        return
    # A user's module has as many outputs as the flat interfaces ask for.
    hints.interface += [] if settings.module else stated_interfaces(equations)
    if not hints.interface and jumping_facets(equations).any():
        warn(
            "The coefficients jump along a surface that is not a few mesh planes, so this prior gets no kink and the "
            "gain will be small. Leave the prior's form to train, or give interface=, a level set that vanishes there."
        )


def _resumed_ansatz(prior: Prior) -> _Ansatz:
    traits = prior.traits
    return _Ansatz(cast(NetworkModel, prior.model), Scales(**traits.scales), traits.corners, traits.smooth_elsewhere)


def _may_have_corners(hints: Hints, settings: Settings) -> bool:
    # Only the residual and the boundary rows can hold a singular function to its size.
    is_held = settings.weights["residual"] and settings.weights["boundary"]
    has_a_form = settings.start or settings.module or hints.level_set or hints.robin_level_set
    return bool(settings.corners and is_held and not has_a_form)


def _new_ansatz(
    equations: Equations, hints: Hints, pilots: list[Pilot], settings: Settings, device: torch.device
) -> _Ansatz:
    """Return the same one on every rank."""
    comm = equations.problem.comm
    scales = fit_scales(pilots, equations)
    may_have_corners = _may_have_corners(hints, settings) and not equations.domain.periodic_axes
    corners = corners_of(equations, scales, pilots) if may_have_corners else []
    inherited = traits_of(settings.start)
    records = [corner.record() for corner in corners] or inherited.corners
    smooth_elsewhere = inherited.smooth_elsewhere
    if records and pilots:
        scales = fit_scales(away_from(segments_of(records), pilots, equations.domain), equations)
    scales = comm.bcast(with_exact_data(equations, hints, scales, pilots))

    # At most, the residual and each of its derivatives are rows.
    limit = most_weights(comm, device, equations.components * (1 + equations.domain.dimension))

    def model_with(corners: list[Corner]) -> NetworkModel:
        seconds = settings.planned_seconds
        return new_model(equations, hints, scales, corners, settings.network, settings.seed, seconds, limit)

    with agreed(comm):
        model = model_with(corners) if settings.start is None else continued_model(equations, settings.start, scales)
        if corners:
            smooth_elsewhere = is_smooth(model_with([]), equations.domain.box[:, 0].tolist())
    model = replace(model, weights=comm.bcast(model.weights.cpu()).to(device))
    return _Ansatz(model, scales, records, smooth_elsewhere)


def _adam_recipe(
    objective: Objective, model: NetworkModel, settings: Settings, saved: Checkpoint | None
) -> Adam | None:
    """Return Adam's settings, or None for Levenberg-Marquardt."""
    if saved and (recipe := saved.best.traits.adam):
        return Adam(**recipe)
    if settings.optimizer is None and not saved and (reason := unsuited(objective, model, settings.points)):
        warn(f"{reason} Adam is used instead; a smaller network usually gives a better prior.")
        return Adam()
    return settings.optimizer if isinstance(settings.optimizer, Adam) else None


def _optimizer(objective: Objective, model: NetworkModel, settings: Settings, recipe: Adam | None) -> Optimizer:
    if recipe is not None:
        return FirstOrder(objective, recipe, settings.points, model)
    return LevenbergMarquardt(objective, settings.points, model, settings.start is not None)


def _record(
    settings: Settings, recipe: Adam | None, hints: Hints, ansatz: _Ansatz, exact_dirichlet: bool
) -> dict[str, Any]:
    """Return what training was given or chose, for the prior to keep."""
    record = {
        "seed": settings.seed,
        "optimizer": asdict(recipe) if recipe else "levenberg-marquardt",
        "weights": settings.weights,
        "points": settings.points,
        "scales": {name: own for name, own in asdict(ansatz.scales).items() if own},
        "exact_dirichlet": exact_dirichlet,
    }
    record |= {name: to_json(nodes) for name in INHERITED if (nodes := getattr(hints, name))}
    if ansatz.corners:
        record["corners"] = [corner.as_dict() for corner in ansatz.corners]
    if ansatz.smooth_elsewhere is not None:
        record["smooth_elsewhere"] = ansatz.smooth_elsewhere
    return record


def _on_the_branch(model: NetworkModel, misfit: Objective) -> NetworkModel:
    """Fit the plain solutions roughly, so that the residual leads to the same one of several solutions."""
    optimizer: Optimizer
    if unsuited(misfit, model, None):
        optimizer = FirstOrder(misfit, Adam(), 500, model)
    else:
        optimizer = LevenbergMarquardt(misfit, None, model, trained=False)
    for step in range(_STEPS_TO_THE_BRANCH[type(optimizer)]):
        model, loss = optimizer.step(step, model)
        if loss < _ON_THE_BRANCH:
            break
    return model
