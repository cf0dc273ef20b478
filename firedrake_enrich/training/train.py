"""`train`: chooses between the residual and snapshots, and keeps the prior that gains most."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..core.choices import note, warn
from ..core.numerics import TINY
from ..core.parallel import is_shown, on_first_rank
from ..enrichment.devices import choose_device, share_of_cores
from ..enrichment.predictor import traits_of
from ..enrichment.prior import Prior
from ..mesh.fields import is_real
from ..prior.records import Gain
from ..problem.equation import check_second_derivatives
from ..problem.equations import Equations, jumping_facets
from ..problem.problem import Problem
from ..problem.rough_data import rough_data
from ..reduced.splitting import split_residual
from .ansatz import MLP, inherited_hints
from .checkpoint import Checkpoint, identify
from .first_order import Adam
from .gain import measure_gain, needs_kernels, report_gain, seconds_to_measure
from .hints import Hints
from .kink import stated_interfaces
from .known import Data, within_mesh
from .loop import Budget, Store, deferred_interrupt
from .losses import hidden_from_the_residual
from .pilot import Pilot, solve_pilots
from .residual import network_trainer
from .settings import Settings
from .snapshots import FineSolutions, SnapshotTrainer

# Measuring the gain gets a share of the seconds up to a cap, or what it needs up to another share.
_SHARE_OF_MEASURING = 0.03
_MOST_SECONDS_OF_MEASURING = 6.0
_SHARE_OF_MEASURING_MODES = 0.1
_MOST_SHARE_OF_MEASURING = 0.5

# What a network has to gain in its trial. Modes seldom do much better than it then will.
_GAIN_TO_KEEP_A_NETWORK = 300.0
_GAIN_IN_TWO_COORDINATES = 1e4
_GAIN_OF_CHEAP_SNAPSHOTS = 1e5  # the usual one in the plane, where the form is affine in its parameters
_LEAST_SECONDS_FOR_BOTH = 30  # in less, modes are worth their kernels only where the network loses to plain P2
_GROWTH_AFTER_THE_TRIAL = 30  # of a network's gain, at best


def _gain_of(prior: Prior | None) -> float:
    gain = traits_of(prior).gain
    return gain.mean if gain else 0.0


def _expected_gain(network: Prior) -> float:
    """Return the measured gain or, failing that, the inverse of the scaled residual."""
    return _gain_of(network) or max(network.traits.held_out_loss, TINY) ** -0.5


class Training:
    """One call of `train`, whose clock began with `budget`. All methods are collective."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        budget: Budget,
        checkpoint: str | os.PathLike | None,
        device: torch.device,
        progress: bool | None,
    ) -> None:
        self._problem = problem
        self._comm = problem.comm
        self._settings = settings
        self._began = budget.began
        self._path = checkpoint
        self._device = device
        self._progress = progress
        self._equations = Equations(problem, problem.domain(whole=True))
        if settings.start is None:
            self._hints = Hints.translate(self._equations, **settings.form)
        else:
            self._hints = inherited_hints(settings.start, problem)
        self._data = settings.data.points(problem) if settings.data else None
        self._identity = {} if checkpoint is None else identify(self._equations, self._hints, self._data, settings)
        self._saved = Checkpoint.of_run(checkpoint, self._identity, self._comm, device, settings.module)
        self._network: Prior | None = None
        self._modes: Prior | None = None
        self._interrupted = False

    def _store(self, **more: Any) -> Store | None:
        """Return what writes a checkpoint with `more` in its state, if there is a file."""
        if (path := self._path) is None:
            return None

        def store(stage: Checkpoint) -> None:
            complete = Checkpoint(stage.best, stage.state | {"run": self._identity} | more)
            on_first_rank(self._comm, lambda: complete.write(path))

        return store

    def _store_of_snapshots(self) -> Store | None:
        return self._store(budget=[self._settings.seconds, self._settings.iterations])

    def _budget(self, measuring: float) -> Budget:
        """Return what is left for training, if the gain then takes `measuring` seconds."""
        seconds = self._settings.seconds
        if seconds and self._settings.measure:
            usual = min(_SHARE_OF_MEASURING * seconds, _MOST_SECONDS_OF_MEASURING)
            seconds -= min(max(usual, measuring), _MOST_SHARE_OF_MEASURING * seconds)
        return Budget(seconds, self._settings.iterations, self._began)

    @functools.cached_property
    def _pilots(self) -> list[Pilot]:
        return solve_pilots(self._problem, self._equations.domain)

    def _may_use_snapshots(self) -> bool:
        settings = self._settings
        if (self._saved and not self._saved.is_of_snapshots) or not self._pilots:
            return False
        if settings.snapshots is not None:
            return bool(settings.snapshots)
        return not settings.own_choices and settings.start is None

    def _jumps(self) -> str | None:
        """Name coefficients that jump where a network has no kink, or where its kinks may meet."""
        equations = self._equations
        has_its_kinks = self._problem.axes == 1 and self._hints.interface
        if has_its_kinks or not jumping_facets(equations).any() or stated_interfaces(equations):
            return None
        return "the coefficients jump between cells"

    def _measured(self, prior: Prior, truth: FineSolutions | None = None) -> Gain | None:
        """Return a prior's gain, and record it there."""
        with deferred_interrupt():  # measuring is short, and the prior is not to be lost over it
            gain = measure_gain(self._problem.without_time, prior, self._settings.seed, truth)
        if gain:
            prior.settings["gain"] = gain.as_dict()
        return gain

    def _on_snapshots(self, reason: str) -> None:
        """Fit modes, unless their solves fail."""
        note("The prior is fitted to snapshots, since %s.", reason)
        settings = self._settings
        resumed = self._saved if self._saved and self._saved.has_solves else None
        measuring = seconds_to_measure(self._problem, is_compiled=self._network is not None)
        budget = self._budget(max(_SHARE_OF_MEASURING_MODES * (settings.seconds or 0), measuring))
        planned = settings.seconds or settings.planned_seconds
        trainer = SnapshotTrainer(self._problem.without_time, budget, planned, settings.seed, self._device, resumed)
        self._modes = trainer.run(self._store_of_snapshots(), self._progress)
        self._interrupted = trainer.interrupted
        if self._modes is None:
            note("There are no snapshots, since their solves fail.")
        elif settings.measure or self._network:
            with deferred_interrupt():
                self._measured(self._modes, trainer.truth())

    def _passes_its_trial(self, network: Prior) -> bool:
        """Say whether a network gains enough to keep the rest of the budget."""
        settings = self._settings
        is_long = settings.iterations is None and (settings.seconds or 0) >= _LEAST_SECONDS_FOR_BOTH
        if is_long and needs_kernels(self._problem):  # compiling for a network that fails would leave modes no time
            return _expected_gain(network) > _GAIN_TO_KEEP_A_NETWORK and self._rehearsed(network)
        needed = _GAIN_IN_TWO_COORDINATES if self._problem.axes == 2 else _GAIN_TO_KEEP_A_NETWORK
        if (gain := self._measured(network)) is None:
            return _expected_gain(network) > needed
        note("In its trial the network gains %.3g, and plain P2 %.3g.", gain.mean, gain.plain_p2)
        if is_long and needed < gain.mean < _GAIN_OF_CHEAP_SNAPSHOTS:
            return not self._has_cheap_snapshots()
        return gain.mean > (needed if is_long else gain.plain_p2)

    def _has_cheap_snapshots(self) -> bool:
        """Say whether the solution is a function on the plane, of a form that is affine in its parameters."""
        problem = self._problem
        is_plane = problem.axes == problem.mesh.geometric_dimension == 2
        return is_plane and split_residual(problem, problem.residual, problem.unknown).remainder.empty()

    def _rehearsed(self, network: Prior) -> bool:
        """Measure early, so that compiling for it counts in the budget. Any network passes."""
        if self._settings.measure:
            self._measured(network)
        return True

    def _may_overtake(self) -> bool:
        """Say whether the time that modes have left is worth giving back to the network."""
        seconds = self._settings.seconds or 0
        has_time = self._settings.iterations is None and self._budget(0).elapsed() < seconds / 2
        is_near = _GROWTH_AFTER_THE_TRIAL * _expected_gain(cast(Prior, self._network)) > _gain_of(self._modes)
        return self._comm.bcast(has_time) and is_near and not self._interrupted

    def _on_the_residual(self, is_on_trial: bool) -> None:
        """Train a network. If it fails its trial, modes get the rest of the budget, or as much as they need."""
        saved = None if self._saved is None or self._saved.is_of_snapshots else self._saved
        pilots = [] if saved else self._pilots
        budget = self._budget(seconds_to_measure(self._problem, is_compiled=True))
        trainer = network_trainer(
            self._equations, self._hints, self._data, pilots, self._settings, saved, budget, self._device
        )
        if is_on_trial:
            trainer.trial = self._passes_its_trial
        elif self._settings.iterations is None:
            trainer.trial = self._rehearsed
        self._network = cast(Prior, trainer.run(self._store(), self._progress))
        if trainer.has_failed:
            try:
                self._on_snapshots("the network has gained too little in its trial")
            except KeyboardInterrupt:
                if self._comm.size > 1:
                    raise  # the other ranks are in the middle of a solve
                warn("Training was interrupted; the best prior is kept.")
                self._interrupted = True
            if self._may_overtake():
                self._network = cast(Prior, trainer.run(self._store(), self._progress))
        may_win = _expected_gain(self._network) > _gain_of(self._modes)
        if (self._settings.measure or self._modes) and may_win and not self._network.traits.gain:
            self._measured(self._network)

    def run(self) -> Prior:
        """Return the prior."""
        settings = self._settings
        if self._saved and self._saved.is_of_snapshots:
            if self._saved.has_used(settings.seconds, settings.iterations):
                return self._saved.best
            settings.snapshots = True
        self._data = self._data and within_mesh(self._data, self._problem, self._equations.domain)
        may_use_snapshots = self._may_use_snapshots()
        hidden = hidden_from_the_residual(self._problem)
        unstated = hidden or (may_use_snapshots and self._jumps())
        with share_of_cores(self._comm):
            if may_use_snapshots and (reason := "that was asked for" if settings.snapshots else unstated):
                self._on_snapshots(reason)
            if self._modes is None:
                if any(map(is_real, self._problem.space)):
                    raise ValueError("A network cannot predict a field in the real space. Pass snapshots=True alone.")
                if hidden:
                    warn(f"A network will gain little, since {hidden}. Leave the prior's form to train.")
                self._on_the_residual(may_use_snapshots and not unstated and self._problem.axes > 1)
        prior = max(filter(None, (self._modes, self._network)), key=_gain_of)
        if self._modes and not self._interrupted and (store := self._store_of_snapshots()):
            store(Checkpoint(prior, {}))
        report_gain(prior.traits, is_shown(self._comm, self._progress))
        return prior


@no_annotations
def train(
    problem: Problem,
    level_set: Expr | None = None,
    *,
    seconds: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    lifting: Expr | float | None = None,
    robin_level_set: Expr | None = None,
    interface: Expr | Sequence[Expr] | None = None,
    features: Sequence[Expr] = (),
    corners: bool = True,
    snapshots: bool | None = None,
    measure: bool = True,
    scale: Expr | float | None = None,
    network: MLP | torch.nn.Module | None = None,
    optimizer: str | Adam | None = None,
    weights: Mapping[str, float] | None = None,
    data: Data | None = None,
    points: int | None = None,
    start: Prior | None = None,
    checkpoint: str | os.PathLike | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Prior:
    """Train a prior for a problem, over its parameter box. Collective.

    Parameters
    ----------
    problem
        The problem. Its mesh gives the domain, and may be as coarse as the geometry allows. For one in time, the
        prior has ``"time"`` as its last parameter.
    level_set
        A smooth expression that vanishes on the Dirichlet boundary and nowhere else; for a vector problem, one for
        all components or one each. The prior ``lifting + level_set * w`` then has exact Dirichlet data. Without it,
        they enter the loss.
    seconds
        The time to spend, set-up included. The default is 60 unless `iterations` is given.
    iterations
        How many iterations to run. With the same seed, machine and number of ranks, the prior is the same.
    seed
        Seeds the weights and the points. torch's own generator is left alone.
    lifting
        An expression that equals the Dirichlet data on the boundary. By default it is derived from them.
    robin_level_set
        The distance to a Robin or Neumann boundary that does not touch the Dirichlet one. That condition then holds
        exactly too.
    interface
        Level sets along which the solution has a kink. Each adds ``w * abs(level set) / 2`` to the prior, and the
        jump of the flux to the loss. By default flat interfaces are found from the mesh; ``()`` means none.
    features
        Further inputs for the network, as expressions of the coordinates and the parameters. By default those for
        narrow sources and boundary layers are derived from the form.
    corners
        Whether to find the corners and straight edges, and give a network their singular functions. They
        are listed in ``prior.settings["corners"]``, and above the progress bar. A level set or your own module rules
        them out.
    snapshots
        Whether to fit the prior to finite element solves on a graded mesh, in place of the residual. By default that
        is done where coefficients jump between cells or the problem has terms on inner facets, and where a network
        gains too little in a trial; but never if you choose the prior's form, network, optimizer, losses or points.
        An iteration is then one solve. The prior keeps the graded mesh, with modes on it.
    measure
        Whether to measure the P1 gain, or that of a mixed space's lowest degrees, on new designs and at corners of
        the box. It is kept in ``prior.settings["gain"]``, and a warning says if plain P2 would do better.
    scale
        The expected size of the solution's variation. By default a few coarse finite element solves estimate it.
    network
        An `MLP`, or your own ``module(x, mu)`` of which a copy is trained.
    optimizer
        ``"levenberg-marquardt"``, ``"adam"`` or an `Adam`. The default is the first, unless the network is too large.
    weights
        Factors for the automatically scaled losses ``"residual"``, ``"boundary"``, ``"interface"`` and ``"data"``
        (1 by default) and ``"sobolev"`` (0 by default).
    data
        Known values, for the data loss.
    points
        Interior points per iteration. The default grows with the network.
    start
        A prior to train further. It keeps its own form and network, and is not changed. One that was fitted to
        snapshots is made anew.
    checkpoint
        A file that the run is saved to every 20 seconds and at its end. If it exists, the run resumes from it, and
        `seconds` and `iterations` count from the first start. A fit to snapshots that has finished is made anew
        for a larger budget.
    device
        As for `Prior`.
    progress
        Whether to show a progress bar. By default it shows in a terminal alone.

    Returns
    -------
    Prior
        The one with the lowest loss on held-out points, also after Ctrl-C.
    """
    budget = Budget(seconds, iterations)
    form = {
        "level_set": level_set,
        "lifting": lifting,
        "robin_level_set": robin_level_set,
        "scale": scale,
        "interface": interface,
        "features": features or None,
    }
    settings = Settings(
        seconds, iterations, seed, form, network, optimizer, weights, data, points, start, corners, snapshots, measure
    )
    settings.check(problem)
    problem.check_takes_a_prior()
    problem = problem.without_outputs().instant
    problem.follow_changes()
    _warn_of_what_is_not_learnt(problem)
    return Training(problem, settings, budget, checkpoint, choose_device(device), progress).run()


def _warn_of_what_is_not_learnt(problem: Problem) -> None:
    check_second_derivatives(problem.jacobian, problem.unknown)
    if (limit := rough_data(problem)).size and "The initial state" in limit.warning:
        warn(f"The gain will be small. {limit.warning}")
