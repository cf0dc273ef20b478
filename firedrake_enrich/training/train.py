"""`train`: chooses between the residual and snapshots, and keeps the prior that gains most."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..analyses.transient import analysis_of
from ..core.choices import note, warn
from ..core.parallel import is_shown, on_first_rank
from ..enrichment.devices import choose_device, share_of_cores
from ..enrichment.prior import Prior
from ..mesh.fields import is_mixed
from ..mesh.refinement import can_refine_locally
from ..prior.records import segments_of
from ..problem.boundary import lies_on_boundary, owned_nodes
from ..problem.equation import check_second_derivatives
from ..problem.equations import Equations, has_several_materials
from ..problem.problem import Problem
from ..problem.rough_data import rough_data
from ..problem.sharp_edges import SharpEdges
from .ansatz import MLP, inherited_hints
from .checkpoint import Checkpoint, identify
from .first_order import Adam
from .gain import measure_gain, report_gain, seconds_to_measure
from .hints import Hints
from .kink import stated_interfaces
from .known import Data, within_mesh
from .loop import Budget, Store, deferred_interrupt
from .losses import cause_of_roughness
from .pilot import Pilot, corners_of, solve_pilots, stand_out
from .residual import network_trainer
from .scales import Scales, fit_scales
from .settings import Settings
from .snapshots import SnapshotTrainer

# Measuring the gain gets a share of the seconds up to a cap, or what it needs up to another share.
_SHARE_OF_MEASURING = 0.03
_MOST_SECONDS_OF_MEASURING = 6.0
_SHARE_OF_MEASURING_MODES = 0.1
_MOST_SHARE_OF_MEASURING = 0.5
_LEAST_SECONDS_FOR_BOTH = 30
_UNRIVALLED_GAIN = 1e4  # a stalled network never reaches it, so it need not be measured
# Snapshots are likely to beat a network that is above such a loss early in its run.
_STALL_IN_A_SOLID = 1e-3  # where no affordable mesh is graded well
_STALL_WITH_MANY_PARAMETERS = 1e-5  # which take many snapshots
_STALL_WITH_CORNERS = 1e-10
_STALL = 1e-8
_MANY_PARAMETERS = 4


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
        self._candidates: list[tuple[Prior, SnapshotTrainer | None]] = []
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

    @functools.cached_property
    def _scales(self) -> Scales:
        return self._comm.bcast(fit_scales(self._pilots, self._equations))

    def _may_use_snapshots(self) -> bool:
        settings = self._settings
        if (self._saved and not self._saved.is_of_snapshots) or not self._pilots:
            return False
        if settings.snapshots is not None:
            return bool(settings.snapshots)
        return self._problem.axes > 1 and not settings.own_choices and settings.start is None

    def _has_hard_edges(self) -> bool:
        """Say whether a solid may be singular where no known function says how: if it is elastic, or edges meet."""
        if self._equations.components > 1:
            return True
        records = [corner.record() for corner in corners_of(self._equations, self._scales, [])]
        ends = segments_of(record for record in records if record.least_exponent < 1).reshape(-1, 3)
        return len(self._equations.domain.coincident(ends)) > 0

    def _reason_for_snapshots(self) -> str | None:
        """Say why the residual is not worth a try, if it is not."""
        equations = self._equations
        if self._settings.snapshots:
            return "that was asked for"
        problem = self._problem
        if cause := cause_of_roughness(equations, self._scales):
            return cause
        if has_several_materials(equations):
            if not stated_interfaces(equations):
                return "the part has several materials"
        elif is_mixed(problem.space):
            if len(SharpEdges(problem).touching):
                return "a mixed problem has sharp corners or edges"
        elif equations.components > 1 and equations.domain.dimension == 2:
            near = SharpEdges(problem).touching
            if len(near) and stand_out(problem, equations.domain, near):
                return "a vector problem has singular corners"
        is_solid = equations.domain.dimension == 3 and not is_mixed(problem.space)
        if (
            is_solid
            and analysis_of(problem).has_energy_norm
            and can_refine_locally(problem.mesh)
            and self._has_hard_edges()
        ):
            return "the solid is elastic, or its singular edges meet"
        return None

    def _on_snapshots(self, reason: str) -> None:
        """Add a prior that is fitted to snapshots, unless their solves fail."""
        note("The prior is fitted to snapshots, since %s.", reason)
        settings = self._settings
        resumed = self._saved if self._saved and self._saved.has_solves else None
        of_networks = len(self._candidates) * seconds_to_measure(self._problem)
        budget = self._budget(
            max(_SHARE_OF_MEASURING_MODES * (settings.seconds or 0), seconds_to_measure(self._problem)) + of_networks
        )
        planned = settings.seconds or settings.planned_seconds
        trainer = SnapshotTrainer(self._problem.without_time, budget, planned, settings.seed, self._device, resumed)
        if (prior := trainer.run(self._store_of_snapshots(), self._progress)) is None:
            note("There are no snapshots, since their solves fail.")
        else:
            self._candidates.append((prior, trainer))
        self._interrupted = trainer.interrupted

    def _stall(self, has_corners: bool) -> float:
        settings = self._settings
        if settings.iterations is not None or (settings.seconds or 0) < _LEAST_SECONDS_FOR_BOTH:
            return math.inf
        if self._problem.mesh.geometric_dimension == 3:
            return _STALL_IN_A_SOLID
        if len(self._problem.parameters) >= _MANY_PARAMETERS:
            return _STALL_WITH_MANY_PARAMETERS
        return _STALL_WITH_CORNERS if has_corners else _STALL

    def _on_the_residual(self, may_stall: bool) -> bool:
        """Add a network that is trained on the residual, and say whether it has stalled."""
        saved = None if self._saved is None or self._saved.is_of_snapshots else self._saved
        pilots = [] if saved else self._pilots
        budget = self._budget(seconds_to_measure(self._problem))
        trainer = network_trainer(
            self._equations, self._hints, self._data, pilots, self._settings, saved, budget, self._device
        )
        if may_stall:
            trainer.stall = self._stall(trainer.has_corners)
        self._candidates.append((cast(Prior, trainer.run(self._store(), self._progress)), None))
        return trainer.stalled

    def _best(self) -> Prior:
        """Record each prior's gain, and return the one with the highest, or else the last."""
        best, _ = self._candidates[-1]
        highest = 0.0
        is_wanted = self._settings.measure or len(self._candidates) > 1
        for prior, trainer in reversed(self._candidates) if is_wanted else ():
            if gain := measure_gain(
                self._problem.without_time, prior, self._settings.seed, trainer.truth() if trainer else None
            ):
                prior.settings["gain"] = gain.as_dict()
                if gain.mean > highest:
                    best = prior
                    highest = gain.mean
            if highest > _UNRIVALLED_GAIN:
                break
        return best

    def run(self) -> Prior:
        """Return the prior."""
        settings = self._settings
        if self._saved and self._saved.is_of_snapshots:
            if self._saved.has_used(settings.seconds, settings.iterations):
                return self._saved.best
            settings.snapshots = True
        self._data = self._data and within_mesh(self._data, self._problem, self._equations.domain)
        may_use_snapshots = self._may_use_snapshots()
        with share_of_cores(self._comm):
            if may_use_snapshots and (reason := self._reason_for_snapshots()):
                self._on_snapshots(reason)
            if not self._candidates and self._on_the_residual(may_use_snapshots):
                try:
                    self._on_snapshots("the residual has stalled")
                except KeyboardInterrupt:
                    if self._comm.size > 1:
                        raise  # the other ranks are in the middle of a solve
                    warn("Training was interrupted; the best prior is kept.")
                    return self._candidates[0][0]
        with deferred_interrupt():  # measuring is short, and the prior is not to be lost over it
            prior = self._best()
            store = self._store_of_snapshots()
            if store and not self._interrupted and any(trainer for _, trainer in self._candidates):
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
        Further inputs for the network, as expressions of the coordinates and the parameters.
    corners
        Whether to find the corners and straight edges, and give a network their singular functions. They
        are listed in ``prior.settings["corners"]``, and above the progress bar. A level set or your own module rules
        them out.
    snapshots
        Whether to fit the prior to finite element solves on a graded mesh, in place of the residual. By default that
        is done for several materials, for vector problems with corners, for solids whose singular edges meet, in time
        where the start is rough or the data switch, and where the residual stalls; but never if you choose the prior's
        form, network, optimizer, losses or points. An iteration is then one solve. The prior keeps the graded
        mesh, with modes on it.
    measure
        Whether to measure the P1 gain, or that of a mixed space's lowest degrees, on new designs at the end.
        It is kept in ``prior.settings["gain"]``, and a
        warning says if plain P2 would do better.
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
    for bc in problem.bcs:
        if not lies_on_boundary(bc) and problem.comm.allreduce(len(owned_nodes(bc))) > 1:
            warn(
                f"A {type(bc).__name__} fixes nodes inside the domain, which the prior does not learn. The solution is "
                "valid, but the gain will be small. Cut that part out of the mesh, so that it is a boundary."
            )
