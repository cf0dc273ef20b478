"""`train`: from a problem to a prior."""

import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from ufl.core.expr import Expr

from ..bridge.devices import choose_device, share_of_cores
from ..bridge.equations import Equations
from ..bridge.prior import Prior
from ..geometry.domain import Points
from ..prior.graph import to_json
from ..prior.model import Model
from ..prior.smoothness import is_smooth
from ..problem.boundary import lies_on_boundary, owned_nodes
from ..problem.mesh_terms import check_second_derivatives
from ..problem.parameters import bounds
from ..problem.problem import Problem
from ..support.parallel import agreed
from .ansatz.corners import find_corners
from .ansatz.hints import Hints, with_exact_data
from .ansatz.network import MLP
from .ansatz.pilot import Snapshot, as_points, take_snapshots
from .ansatz.scales import Scales, away_from, fit_scales
from .ansatz.start_point import INHERITED, continued_model, inherited_hints, new_model
from .data.known import Data, within_mesh
from .losses.objective import Objective
from .losses.rows import Losses
from .optimizers.checkpoint import Checkpoint, identify
from .optimizers.first_order import Adam, FirstOrder
from .optimizers.gauss_newton import LevenbergMarquardt, unsuited
from .optimizers.loop import Budget, Optimizer, Run
from .settings import Settings

_OF_CORNERS = ("corners", "smooth_elsewhere")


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
    """Train a prior on the strong form of a problem, over its parameter box. Collective.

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
        Whether to find the corners of a scalar plane problem, and give the prior their singular functions. They are
        listed in ``prior.settings["corners"]``, and above the progress bar. A level set or your own module rules
        them out.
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
        A prior to train further. It keeps its own form and network, and is not changed.
    checkpoint
        A file that the run is saved to every 20 seconds and at its end. If it exists, the run resumes from it, and
        `seconds` and `iterations` count from the first start.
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
    settings = Settings(seconds, iterations, seed, form, network, optimizer, weights, data, points, start, corners)
    settings.check(problem)
    comm, device = problem.mesh.comm, choose_device(device)

    equations = _strong_form(problem)
    hints = Hints.translate(equations, **form) if start is None else inherited_hints(start, problem)
    known = data.points(problem) if data else None
    identity = _identity(equations, hints, known, settings)
    saved = Checkpoint.of_run(checkpoint, identity, comm, device, settings.module)
    known = known and within_mesh(known, problem, equations.domain)

    snapshots = [] if saved else take_snapshots(problem, equations.domain)
    model, scales, found = _ansatz(equations, hints, snapshots, settings, saved, device)

    exact_dirichlet = bool(hints.level_set or (start and start.settings.get("exact_dirichlet")))
    losses = Losses(equations, model.outputs, scales, found.get("corners", []))
    objective = Objective(equations, losses.all(settings.weights, exact_dirichlet, hints, known), model, settings.seed)

    with share_of_cores(comm):
        recipe = _adam_recipe(objective, model, settings, saved)
        if snapshots and start is None and not problem.is_linear:
            misfit = Objective(equations, losses.data(1.0, as_points(snapshots)), model, settings.seed)
            model = _on_the_branch(model, misfit)
        stepper = _optimizer(objective, model, settings, recipe)

        first = Prior(model, device)
        first.box = bounds(problem.parameters)
        first.settings = _record(settings, recipe, hints, scales, exact_dirichlet) | found
        run = Run(first, objective, stepper, identity)
        if saved:
            run.resume(saved)
        return run.go(Budget(began, settings.seconds, settings.iterations), checkpoint, progress)


def _strong_form(problem: Problem) -> Equations:
    problem.follow_changes()
    _warn_of_what_is_not_learnt(problem)
    return Equations(problem, problem.domain())


def _identity(equations: Equations, hints: Hints, known: Points | None, settings: Settings) -> dict[str, Any]:
    choices = {name: getattr(settings, name) for name in ("seed", "weights", "points")} | {
        "corners": bool(settings.corners)
    }
    return identify(equations, hints, known, settings.network, settings.optimizer, **choices)


def _ansatz(
    equations: Equations,
    hints: Hints,
    snapshots: list[Snapshot],
    settings: Settings,
    saved: Checkpoint | None,
    device: torch.device,
) -> tuple[Model, Scales, dict[str, Any]]:
    """Return the first model, the same on every rank, with the solution's scales and the settings on corners."""
    earlier = saved.best if saved else settings.start
    found = {key: earlier.settings[key] for key in _OF_CORNERS if key in earlier.settings} if earlier else {}
    if saved:
        return cast(Model, saved.best.model), Scales(**saved.best.settings["scales"]), found
    comm, corners, scales = equations.problem.mesh.comm, [], fit_scales(snapshots, equations)
    # Only the residual and the boundary rows can hold a singular function to its size.
    held = settings.weights["residual"] and settings.weights["boundary"]
    if settings.corners and held and not (earlier or settings.module or hints.level_set or hints.robin_level_set):
        corners = find_corners(equations, scales, snapshots)
        found = {"corners": [corner.record() for corner in corners]} if corners else {}
    if found and snapshots:
        places = np.array([record["x"] for record in found["corners"]])
        scales = fit_scales(away_from(places, snapshots, equations.domain), equations)
    scales = comm.bcast(with_exact_data(equations, hints, scales, snapshots))
    with agreed(comm):
        if settings.start is None:
            build = functools.partial(
                new_model,
                equations,
                hints,
                scales,
                network=settings.network,
                seed=settings.seed,
                seconds=settings.planned_seconds,
            )
            model = build(corners)
            if corners:
                found["smooth_elsewhere"] = is_smooth(build([]), equations.domain.box[:, 0].tolist())
        else:
            model = continued_model(equations, settings.start, scales)
    return dataclasses.replace(model, weights=comm.bcast(model.weights.cpu()).to(device)), scales, found


def _adam_recipe(objective: Objective, model: Model, settings: Settings, saved: Checkpoint | None) -> Adam | None:
    """Return Adam's settings, or None for Levenberg-Marquardt."""
    if saved and isinstance(recipe := saved.best.settings["optimizer"], dict):
        return Adam(**recipe)
    if settings.optimizer is None and not saved and (reason := unsuited(objective, model, settings.points)):
        warnings.warn(f"{reason} Adam is used instead; a smaller network usually gives a better prior.", stacklevel=3)
        return Adam()
    return settings.optimizer if isinstance(settings.optimizer, Adam) else None


def _optimizer(objective: Objective, model: Model, settings: Settings, recipe: Adam | None) -> Optimizer:
    if recipe is not None:
        return FirstOrder(objective, recipe, settings.points, model)
    return LevenbergMarquardt(objective, settings.points, model, settings.start is not None)


def _record(
    settings: Settings, recipe: Adam | None, hints: Hints, scales: Scales, exact_dirichlet: bool
) -> dict[str, Any]:
    """Return what training was given or chose, for the prior to keep."""
    return {
        "seed": settings.seed,
        "optimizer": dataclasses.asdict(recipe) if recipe else "levenberg-marquardt",
        "weights": settings.weights,
        "points": settings.points,
        "scales": dataclasses.asdict(scales),
        "exact_dirichlet": exact_dirichlet,
        **{name: to_json(nodes) for name in INHERITED if (nodes := getattr(hints, name))},
    }


def _on_the_branch(model: Model, misfit: Objective) -> Model:
    """Fit the plain solutions roughly, so that the residual leads to the same one of several solutions."""
    steps, optimizer = 300, cast(Optimizer, FirstOrder(misfit, Adam(), 500, model))
    if not unsuited(misfit, model, None):
        steps, optimizer = 8, LevenbergMarquardt(misfit, None, model, False)
    for step in range(steps):
        model, loss = optimizer.step(step, model)
        if loss < 1e-3:
            break
    return model


def _warn_of_what_is_not_learnt(problem: Problem) -> None:
    check_second_derivatives(problem.jacobian, problem.unknown)
    for bc in problem.bcs:
        if not lies_on_boundary(bc) and problem.mesh.comm.allreduce(len(owned_nodes(bc))) > 1:
            warnings.warn(
                f"A {type(bc).__name__} fixes nodes inside the domain, which the prior does not learn. The solution is "
                "valid, but the gain will be small. Cut that part out of the mesh, so that it is a boundary.",
                stacklevel=4,
            )
