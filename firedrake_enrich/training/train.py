"""`train`: from a problem to a prior."""

import dataclasses
import functools
import math
import os
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..bridge.devices import choose_device, share_of_cores
from ..bridge.equations import Equations
from ..bridge.materials import find_regions
from ..bridge.prior import Prior
from ..bridge.projection import least_exponent
from ..geometry.domain import Points
from ..geometry.grading import segments_of
from ..problem.boundary import lies_on_boundary, owned_nodes
from ..problem.mesh_terms import check_second_derivatives
from ..problem.problem import Problem
from ..solvers.ladder import can_climb
from ..support.parallel import is_shown, on_first_rank
from .ansatz.corners import find_corners
from .ansatz.hints import Hints
from .ansatz.kink import stated_interfaces
from .ansatz.network import MLP
from .ansatz.pilot import Snapshot, stand_out, take_snapshots
from .ansatz.scales import fit_scales
from .ansatz.start_point import inherited_hints
from .data.known import Data, within_mesh
from .modes.junctions import Junctions
from .modes.learning import Learner
from .modes.solids import Known, SolidRun
from .optimizers.checkpoint import Checkpoint, identify
from .optimizers.first_order import Adam
from .optimizers.loop import Budget, deferred_interrupt
from .residual import prepare_run
from .settings import Settings
from .verdict import describe_gain, measure_gain, seconds_to_measure, warn_if_beaten

_SHARE_OF_MEASURING = 0.03
_MOST_SECONDS_OF_MEASURING = 6.0
_SHARE_OF_MEASURING_MODES = 0.1
_MOST_SHARE_OF_MEASURING = 0.5
_TOLERANCE_FOR_HIDDEN_DATA = 1e-2
_LEAST_SECONDS_FOR_BOTH = 30
_UNRIVALLED_GAIN = 1e4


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
        The problem. Its mesh gives the domain, and may be as coarse as the geometry allows.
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
        Whether to find the corners, junctions and straight edges, and give the prior their singular functions. They
        are listed in ``prior.settings["corners"]``, and above the progress bar. A level set or your own module rules
        them out.
    snapshots
        Whether to fit the prior to finite element solves on a graded mesh, in place of the residual. By default that
        is done for several materials, for vector problems with corners, for solids whose singular edges meet, and
        where the residual stalls; but never if you choose the prior's form, network, optimizer, losses or points. An
        iteration is then one solve. The prior of a solid keeps the graded mesh, with modes on it.
    measure
        Whether to measure the P1 gain on new instances at the end. It is kept in ``prior.settings["gain"]``, and a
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
    began = time.perf_counter()
    form = {"level_set": level_set, "lifting": lifting, "robin_level_set": robin_level_set, "scale": scale}
    form |= {"interface": interface, "features": features or None}
    settings = Settings(
        seconds, iterations, seed, form, network, optimizer, weights, data, points, start, corners, snapshots, measure
    )
    settings.check(problem)
    problem, comm, device = problem.without_outputs(), problem.mesh.comm, choose_device(device)

    equations = _strong_form(problem)
    hints = Hints.translate(equations, **form) if settings.start is None else inherited_hints(settings.start, problem)
    known = data.points(problem) if data else None
    identity = _identity(equations, hints, known, settings)
    saved = Checkpoint.of_run(checkpoint, identity, comm, device, settings.module)
    spent = [settings.seconds, settings.iterations]
    unfinished = saved if saved and "solves" in saved.state else None
    if saved and "budget" in saved.state:  # the run has gone on to snapshots
        if not unfinished and all(
            (now or math.inf) <= (then or math.inf) for now, then in zip(spent, saved.state["budget"])
        ):
            return saved.best
        saved = None
        settings.snapshots = True
    known = known and within_mesh(known, problem, equations.domain)
    pilots = [] if saved else take_snapshots(problem, equations.domain)

    free = bool(pilots) and _may_use_snapshots(equations, settings)
    labels = find_regions(equations) if free else np.empty(0)
    priors: list[Prior] = []
    truths: dict[Prior, Known | None] = {}
    measuring_a_network = seconds_to_measure(problem, on_snapshots=False)

    def store(stage: Checkpoint) -> None:
        whole = Checkpoint(stage.best, stage.state | {"run": identity, "budget": spent})
        on_first_rank(comm, lambda: whole.write(cast(str, checkpoint)))

    @functools.cache
    def suits_element_modes() -> bool:
        return can_climb(problem, _TOLERANCE_FOR_HIDDEN_DATA, math.inf)

    def on_snapshots() -> bool:
        """Add a prior that is fitted to snapshots, unless their solves fail. Say whether Ctrl-C cut that short."""
        keep = None if checkpoint is None else store
        if suits_element_modes():
            measuring = _SHARE_OF_MEASURING_MODES * (settings.seconds or 0) + len(priors) * measuring_a_network
            budget = _budget(began, settings, measuring)
            run = SolidRun(
                problem, budget, settings.seconds or settings.planned_seconds, settings.seed, keep, unfinished
            )
            for prior in filter(None, [run.go(device, progress)]):
                priors.append(prior)
                truths[prior] = run.known
            return run.interrupted
        measuring = seconds_to_measure(problem, on_snapshots=True) + len(priors) * measuring_a_network
        budget = _budget(began, settings, measuring)
        scales = comm.bcast(fit_scales(pilots, equations))
        learner = Learner(equations, labels, scales, budget, settings.planned_seconds, settings.seed, keep, unfinished)
        if settings.corners:
            learner.find_singularities()
        priors.extend(filter(None, [learner.go(device, progress)]))
        return learner.interrupted

    interrupted = False
    with share_of_cores(comm):
        if free and (
            settings.snapshots
            or _residual_would_stall(equations, labels)
            or (suits_element_modes() and _has_hard_edges(equations, pilots))
        ):
            interrupted = on_snapshots()
        if not priors:
            run = prepare_run(equations, hints, known, pilots, settings, saved, identity, device)
            stall = _stall(problem, settings, run.prior()) if free else math.inf
            budget = dataclasses.replace(_budget(began, settings, measuring_a_network), stall=stall)
            priors.append(run.go(budget, checkpoint, progress))
            try:
                interrupted = run.stalled and on_snapshots()
            except KeyboardInterrupt:
                if comm.size > 1:
                    raise  # the other ranks are in the middle of a solve
                warnings.warn("Training was interrupted; the best prior is kept.", stacklevel=3)
                return priors[0]

    with deferred_interrupt():  # measuring is short, and the prior is not to be lost over it
        prior = _best_measured(problem, priors, truths, settings)
        if checkpoint is not None and not interrupted and any("snapshots" in own.settings for own in priors):
            store(Checkpoint(prior, {}))
    if "gain" in prior.settings and is_shown(comm, progress):
        print(describe_gain(prior.settings), file=sys.stderr)
    warn_if_beaten(prior.settings)
    return prior


def _strong_form(problem: Problem) -> Equations:
    problem.follow_changes()
    _warn_of_what_is_not_learnt(problem)
    return Equations(problem, problem.domain())


def _identity(equations: Equations, hints: Hints, known: Points | None, settings: Settings) -> dict[str, Any]:
    choices = {name: getattr(settings, name) for name in ("seed", "weights", "points")} | {
        "corners": bool(settings.corners)
    }
    return identify(equations, hints, known, settings.network, settings.optimizer, **choices)


def _may_use_snapshots(equations: Equations, settings: Settings) -> bool:
    if settings.snapshots is not None:
        return bool(settings.snapshots)
    return equations.domain.dimension > 1 and not settings.own_choices and settings.start is None


def _residual_would_stall(equations: Equations, labels: np.ndarray) -> bool:
    """Say whether there are several materials that the mesh follows, or corners in a plane vector problem."""
    if labels.any():
        return not stated_interfaces(equations)
    if equations.components == 1 or equations.domain.dimension != 2:
        return False
    near = Junctions(equations, labels).cells_near()
    return len(near) > 0 and stand_out(equations.problem, equations.domain, near)


def _has_hard_edges(equations: Equations, pilots: list[Snapshot]) -> bool:
    """Say whether a solid may be singular where no known function says how: if it is elastic, or where edges meet."""
    if equations.components > 1:
        return True
    scales = equations.problem.mesh.comm.bcast(fit_scales(pilots, equations))
    records = [corner.record() for corner in find_corners(equations, scales, [])]
    ends = segments_of([record for record in records if least_exponent(record) < 1]).reshape(-1, 3)
    return len(equations.domain.coincident(ends)) > 0


def _stall(problem: Problem, settings: Settings, first: Prior) -> float:
    """Return the loss that snapshots are likely to beat, if the network is still above it early in its run."""
    if settings.iterations is not None or (settings.seconds or 0) < _LEAST_SECONDS_FOR_BOTH:
        return math.inf
    if problem.mesh.geometric_dimension == 3:  # where no affordable mesh is graded well
        return 1e-3
    if len(problem.parameters) > 3:  # which take many snapshots
        return 1e-5
    return 1e-10 if "corners" in first.settings else 1e-8


def _budget(began: float, settings: Settings, measuring: float) -> Budget:
    """Return what is left for training, if the gain then takes `measuring` seconds."""
    seconds = settings.seconds
    if seconds and settings.measure:
        usual = min(_SHARE_OF_MEASURING * seconds, _MOST_SECONDS_OF_MEASURING)
        seconds -= min(max(usual, measuring), _MOST_SHARE_OF_MEASURING * seconds)
    return Budget(began, seconds, settings.iterations)


def _best_measured(
    problem: Problem, priors: list[Prior], truths: dict[Prior, Known | None], settings: Settings
) -> Prior:
    """Record each prior's gain, and return the one with the highest, or else the last."""
    for prior in priors[::-1] if settings.measure or len(priors) > 1 else ():
        if gain := measure_gain(problem, prior, settings.seed, truths.get(prior)):
            prior.settings["gain"] = gain
            if gain["mean"] > _UNRIVALLED_GAIN:
                break
    return max(priors[::-1], key=lambda prior: prior.settings.get("gain", {}).get("mean", 0))


def _warn_of_what_is_not_learnt(problem: Problem) -> None:
    check_second_derivatives(problem.jacobian, problem.unknown)
    for bc in problem.bcs:
        if not lies_on_boundary(bc) and problem.mesh.comm.allreduce(len(owned_nodes(bc))) > 1:
            warnings.warn(
                f"A {type(bc).__name__} fixes nodes inside the domain, which the prior does not learn. The solution is "
                "valid, but the gain will be small. Cut that part out of the mesh, so that it is a boundary.",
                stacklevel=4,
            )
