"""Trains a network on the residual of the strong form."""

import dataclasses
import functools
import warnings
from typing import Any, cast

import torch

from ..bridge.equations import Equations
from ..bridge.materials import jumping_facets
from ..bridge.prior import Prior
from ..geometry.domain import Points
from ..geometry.grading import segments_of
from ..prior.graph import from_json, to_json
from ..prior.model import Model
from ..prior.smoothness import is_smooth
from ..problem.parameters import bounds
from ..support.parallel import agreed
from .ansatz.corners import find_corners
from .ansatz.hints import Hints, with_exact_data
from .ansatz.kink import stated_interfaces
from .ansatz.pilot import Snapshot, as_points
from .ansatz.scales import Scales, away_from, fit_scales
from .ansatz.start_point import INHERITED, continued_model, new_model
from .losses.objective import Objective
from .losses.rows import Losses
from .optimizers.checkpoint import Checkpoint
from .optimizers.first_order import Adam, FirstOrder
from .optimizers.gauss_newton import LevenbergMarquardt, unsuited
from .optimizers.loop import Optimizer, Run
from .settings import Settings

_OF_CORNERS = ("corners", "smooth_elsewhere")


def prepare_run(
    equations: Equations,
    hints: Hints,
    known: Points | None,
    snapshots: list[Snapshot],
    settings: Settings,
    saved: Checkpoint | None,
    identity: dict[str, Any],
    device: torch.device,
) -> Run:
    """Return the run, new or resumed. Collective."""
    problem = equations.problem
    start = settings.start
    if settings.form["interface"] is None and start is None:
        _complete_interfaces(equations, hints, settings, saved)
    model, scales, found = _ansatz(equations, hints, snapshots, settings, saved, device)
    exact_dirichlet = bool(hints.level_set or (start and start.settings.get("exact_dirichlet")))
    losses = Losses(equations, model.outputs, scales, found.get("corners", []))
    objective = Objective(equations, losses.all(settings.weights, exact_dirichlet, hints, known), model, settings.seed)
    recipe = _adam_recipe(objective, model, settings, saved)
    if snapshots and start is None and not problem.is_linear:
        misfit = Objective(equations, losses.data(1.0, as_points(snapshots)), model, settings.seed)
        model = _on_the_branch(model, misfit)
    first = Prior(model, device)
    first.box = bounds(problem.parameters)
    first.settings = _record(settings, recipe, hints, scales, exact_dirichlet) | found
    run = Run(first, objective, _optimizer(objective, model, settings, recipe), identity)
    if saved:
        run.resume(saved)
    return run


def _complete_interfaces(equations: Equations, hints: Hints, settings: Settings, saved: Checkpoint | None) -> None:
    if saved:
        hints.interface = from_json(saved.best.settings["interface"]) if "interface" in saved.best.settings else []
        return
    # A user's module has as many outputs as the flat interfaces ask for.
    hints.interface += [] if settings.module else stated_interfaces(equations)
    if not hints.interface and jumping_facets(equations).any():
        warnings.warn(
            "The coefficients jump along a surface that is not a few mesh planes, so this prior gets no kink and the "
            "gain will be small. Leave the prior's form to train, or give interface=, a level set that vanishes there.",
            stacklevel=5,
        )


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
    comm = equations.problem.mesh.comm
    corners = []
    scales = fit_scales(snapshots, equations)
    # Only the residual and the boundary rows can hold a singular function to its size.
    held = settings.weights["residual"] and settings.weights["boundary"]
    if settings.corners and held and not (earlier or settings.module or hints.level_set or hints.robin_level_set):
        corners = find_corners(equations, scales, snapshots)
        found = {"corners": [corner.record() for corner in corners]} if corners else {}
    if found and snapshots:
        scales = fit_scales(away_from(segments_of(found["corners"]), snapshots, equations.domain), equations)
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
        warnings.warn(f"{reason} Adam is used instead; a smaller network usually gives a better prior.", stacklevel=5)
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
    steps = 300
    optimizer = cast(Optimizer, FirstOrder(misfit, Adam(), 500, model))
    if not unsuited(misfit, model, None):
        steps = 8
        optimizer = LevenbergMarquardt(misfit, None, model, False)
    for step in range(steps):
        model, loss = optimizer.step(step, model)
        if loss < 1e-3:
            break
    return model
