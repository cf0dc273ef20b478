"""`train`: from a problem to a prior."""

import os
from collections.abc import Mapping, Sequence

import torch
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..bridge.devices import choose_device
from ..bridge.prior import Prior
from ..problem.boundary import lies_on_boundary, owned_nodes
from ..problem.mesh_terms import check_second_derivatives
from ..problem.problem import Problem
from ..problem.rough_data import rough_data
from ..support.choices import warn
from .ansatz.network import MLP
from .data.known import Data
from .loop.budget import Budget
from .plan import Training
from .residual.first_order import Adam
from .settings import Settings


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
        Whether to find the corners, junctions and straight edges, and give the prior their singular functions. They
        are listed in ``prior.settings["corners"]``, and above the progress bar. A level set or your own module rules
        them out.
    snapshots
        Whether to fit the prior to finite element solves on a graded mesh, in place of the residual. By default that
        is done for several materials, for vector problems with corners, for solids whose singular edges meet, in time
        where the start is rough or the data switch, and where the residual stalls; but never if you choose the prior's
        form, network, optimizer, losses or points. An iteration is then one solve. The prior of a solid, or one in
        time, keeps the graded mesh, with modes on it.
    measure
        Whether to measure the P1 gain, or that of a mixed space's lowest degrees, on new instances at the end.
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
    if problem.time is not None and (limit := rough_data(problem)).size and "initial" in limit.warning:
        warn(f"The gain will be small. {limit.warning}")
    for bc in problem.bcs:
        if not lies_on_boundary(bc) and problem.mesh.comm.allreduce(len(owned_nodes(bc))) > 1:
            warn(
                f"A {type(bc).__name__} fixes nodes inside the domain, which the prior does not learn. The solution is "
                "valid, but the gain will be small. Cut that part out of the mesh, so that it is a boundary."
            )
