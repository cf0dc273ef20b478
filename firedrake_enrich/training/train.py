"""`train`: from a problem to a prior."""

import dataclasses
import math
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from ufl.core.expr import Expr

from ..bridge.devices import choose_device, share_of_cores
from ..bridge.equations import Equations
from ..bridge.prior import Prior
from ..prior.graph import to_json
from ..prior.model import Model
from ..problem.boundary import lies_on_boundary, owned_nodes
from ..problem.mesh_terms import check_second_derivatives
from ..problem.parameters import bounds
from ..problem.problem import Problem
from ..support.parallel import agreed
from .ansatz import start_point
from .ansatz.form import Hints, with_exact_data
from .ansatz.pilot import Scales, as_points, fit_scales, take_snapshots
from .data.known import Data, within_mesh
from .losses.objective import Objective
from .losses.rows import Losses
from .optimizers.checkpoint import Checkpoint, identify
from .optimizers.first_order import FirstOrder
from .optimizers.gauss_newton import LevenbergMarquardt, unsuited
from .optimizers.loop import Budget, Run
from .settings import MLP, Adam, check_count, loss_weights

_DEFAULT_SECONDS = 60.0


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
    _check_arguments(problem, seconds, network, optimizer, data, start)
    for name, value, least in (("iterations", iterations, 0), ("seed", seed, 0), ("points", points, 1)):
        check_count(name, value, least)
    comm, device, weights = problem.mesh.comm, choose_device(device), loss_weights(weights)
    seed, points = comm.bcast(int(seed)), points and int(points)
    form = {"level_set": level_set, "lifting": lifting, "robin_level_set": robin_level_set, "scale": scale}
    form |= {"interface": interface, "features": features or None}
    if start is not None and any(value is not None for value in (network, *form.values())):
        raise ValueError("A prior given as start keeps its own form. Leave out level_set, network and the like.")
    network, optimizer = MLP() if network is None else network, Adam() if optimizer == "adam" else optimizer

    problem._follow_changes()
    _warn_of_what_is_not_learnt(problem)
    equations = Equations(problem, problem._domain())
    known = data._points(problem) if data else None
    hints = Hints.translate(equations, **form) if start is None else start_point.inherited_hints(start, problem)
    identity = identify(equations, hints, known, network, optimizer, seed=seed, weights=weights, points=points)
    module = network if isinstance(network, torch.nn.Module) else start_point.module_of(start) if start else None
    saved = Checkpoint.of_run(checkpoint, identity, comm, device, module)
    known, snapshots = known and within_mesh(known, problem, equations.domain), []

    if saved:
        model, scales = cast(Model, saved.best.model), Scales(**saved.best.settings["scales"])
    else:
        snapshots = take_snapshots(problem, equations.domain)
        scales = comm.bcast(with_exact_data(equations, hints, fit_scales(snapshots, equations), snapshots))
        # A counted run must not depend on the clock, nor on a count that a resumed run may raise.
        planned = seconds if seconds and iterations is None else _DEFAULT_SECONDS
        with agreed(comm):
            if start is None:
                model = start_point.new_model(equations, hints, scales, network, seed, planned).to(device)
            else:
                model = start_point.continued_model(equations, start, scales).to(device)
    exact_dirichlet = bool(hints.level_set or (start and start.settings.get("exact_dirichlet")))
    model = dataclasses.replace(model, weights=comm.bcast(model.weights.cpu()).to(device))
    losses = Losses(equations, model.outputs, scales)
    terms = losses.all(weights, exact_dirichlet, hints, known)
    objective = Objective(equations, terms, model, seed)

    with share_of_cores(comm):
        if saved and isinstance(recipe := saved.best.settings["optimizer"], dict):
            optimizer = Adam(**recipe)
        elif optimizer is None and not saved and (reason := unsuited(objective, model, points)):
            warnings.warn(
                f"{reason} Adam is used instead; a smaller network usually gives a better prior.", stacklevel=2
            )
            optimizer = Adam()
        if snapshots and start is None and not problem._is_linear:
            model = _on_the_branch(model, Objective(equations, losses.data(1.0, as_points(snapshots)), model, seed))
        first = Prior(model, device)
        first.box = bounds(problem.parameters)
        first.settings = {
            "seed": seed,
            "optimizer": dataclasses.asdict(optimizer) if isinstance(optimizer, Adam) else "levenberg-marquardt",
            "weights": weights,
            "points": points,
            "scales": dataclasses.asdict(scales),
            "exact_dirichlet": exact_dirichlet,
            **{name: to_json(nodes) for name in start_point.INHERITED if (nodes := getattr(hints, name))},
        }
        if isinstance(optimizer, Adam):
            run = Run(first, objective, FirstOrder(objective, optimizer, points, model), identity)
        else:
            run = Run(first, objective, LevenbergMarquardt(objective, points, model, start is not None), identity)
        if saved:
            run.resume(saved)
        budget = Budget(began, _DEFAULT_SECONDS if seconds is None and iterations is None else seconds, iterations)
        return run.go(budget, checkpoint, progress)


def _on_the_branch(model: Model, misfit: Objective) -> Model:
    """Fit the plain solutions roughly, so that the residual leads to the same one of several solutions."""
    steps, optimizer = 300, cast(FirstOrder | LevenbergMarquardt, FirstOrder(misfit, Adam(), 500, model))
    if not unsuited(misfit, model, None):
        steps, optimizer = 8, LevenbergMarquardt(misfit, None, model, False)
    for step in range(steps):
        model, loss = optimizer.step(step, model)
        if loss < 1e-3:
            break
    return model


def _warn_of_what_is_not_learnt(problem: Problem) -> None:
    check_second_derivatives(problem._jacobian, problem._unknown)
    for bc in problem.bcs:
        if not lies_on_boundary(bc) and problem.mesh.comm.allreduce(len(owned_nodes(bc))) > 1:
            warnings.warn(
                f"A {type(bc).__name__} fixes nodes inside the domain, which the prior does not learn. The solution is "
                "valid, but the gain will be small. Cut that part out of the mesh, so that it is a boundary.",
                stacklevel=3,
            )


def _check_arguments(problem: Any, seconds: Any, network: Any, optimizer: Any, data: Any, start: Any) -> None:
    expected = {
        "problem": (problem, Problem, "a Problem"),
        "network": (network, MLP | torch.nn.Module | None, "an MLP or a torch.nn.Module"),
        "data": (data, Data | None, "a Data, for example Data.from_csv(path, problem)"),
        "start": (start, Prior | None, "a Prior, for example Prior.load(path)"),
    }
    for name, (value, kind, description) in expected.items():
        if not isinstance(value, kind):  # type: ignore[arg-type]
            raise TypeError(f"{name} must be {description}, not a {type(value).__name__}.")
    if not isinstance(optimizer, Adam | None) and optimizer not in ("levenberg-marquardt", "adam"):
        raise ValueError(f'optimizer must be "levenberg-marquardt", "adam" or an Adam, not {optimizer!r}.')
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be positive and finite, not {seconds!r}.")
