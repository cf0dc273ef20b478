"""A solver's state at points and at the nodes of other spaces. All collective."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar, cast

import firedrake as fd
import numpy as np
import torch
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike

from ..bridge.prior import Prior
from ..bridge.sampling import check_nodal, node_points
from ..discrete.trial import State, Trial
from ..geometry.spaces import scalar_element
from ..prior.autograd import Request
from ..support.parallel import agreed, anywhere

T = TypeVar("T")


class Owner(Protocol):
    """What evaluation needs of a solver."""

    trial: Trial

    def cached(self, key: Any, make: Callable[[], T], meshes: Iterable[fd.MeshGeometry] = ()) -> T: ...


def interpolate(solver: Owner, state: State, W: WithGeometry) -> fd.Function:
    """Interpolate a state into a Lagrange space."""
    trial = solver.trial
    check_nodal(W, solver.trial.space.value_shape)
    result = fd.Function(W, name="solution")
    with trial.holding(state):
        transfer = solver.cached(W, lambda: fd.get_interpolator(fd.interpolate(trial.correction, W)), [W.mesh()])
        transfer.assemble(result)
        if trial.prior is not None:
            if trial.jump is None:
                prior = trial.prior.values_at_nodes(W)()
            else:
                x = node_points(W.mesh(), scalar_element(W), torch.device("cpu")).numpy()
                prior = _joined_at(solver, state, x, lambda broken: fd.Function(W).interpolate(broken).dat.data_ro)
            correction = result.dat.data_ro
            result.dat.data_wo[...] = state.combine(prior.reshape(correction.shape), correction, trial.method.weighted)
    return result


def prior_at(solver: Owner, state: State, x: np.ndarray, requests: list[Request]) -> np.ndarray:
    """Return ``[point, request]`` derivatives of the prior alone."""
    prior = cast(Prior, solver.trial.method.prior)
    dimension = solver.trial.space.mesh().geometric_dimension
    mu = np.array([[state.parameters[name] for name in prior.order(solver.trial.parameters)]])
    # A prior with modes keeps their values for as long as the points live.
    last: dict = solver.cached("last points", dict)
    if last.get("key") != (key := x.tobytes()):
        last.update(key=key, tensor=torch.tensor(x, device=prior.device))
    with agreed(solver.trial.space.mesh().comm):
        (values,) = prior.evaluator(dimension, requests)(last["tensor"], mu)
    return values


def _joined_at(solver: Owner, state: State, x: np.ndarray, read: Callable[[fd.Function], np.ndarray]) -> np.ndarray:
    """Return the prior less its jump. `read` gives a broken Function at the points, each from the same cell."""
    width = solver.trial.space.value_size
    jump = solver.trial.jump
    requests: list[Request] = [(k, ()) for k in range(width)]
    if jump is None:
        return prior_at(solver, state, x, requests)
    labels = read(jump.regions).reshape(-1, width)[:, 0].round()
    return prior_at(solver, state, np.column_stack([x, labels]), requests) - read(jump.function).reshape(-1, width)


def at(solver: Owner, state: State, points: ArrayLike) -> np.ndarray:
    """Evaluate a state at points of the mesh."""
    mesh = solver.trial.space.mesh()
    prior = solver.trial.method.prior
    given = np.array(points, dtype=float)
    dimension = mesh.geometric_dimension
    if dimension == 1 and given.shape[1:] != (1,):
        given = given[..., None]
    with agreed(mesh.comm):
        if given.shape[-1:] != (dimension,) or not np.isfinite(given).all():
            raise ValueError(f"points must be finite, with dimension {dimension}; their shape is {given.shape}.")
    shape = given.shape[:-1] + solver.trial.space.value_shape
    x = mesh.comm.bcast(given.reshape(-1, dimension))
    if anywhere(mesh.comm, x.tobytes() != given.tobytes()):
        raise ValueError("The ranks were given different points. Pass the same ones on each.")
    if not len(x):
        return np.empty(shape)
    solver.trial.load(state)
    try:
        read = solver.cached(x.tobytes(), lambda: fd.PointEvaluator(mesh, x)).evaluate
        values = read(solver.trial.correction)
    except fd.VertexOnlyMeshMissingPointsError as error:
        raise ValueError(f"Some points lie outside the mesh: {error}") from error
    if prior is not None:
        predicted = _joined_at(solver, state, x, read)
        values = state.combine(predicted.reshape(values.shape), values, solver.trial.method.weighted)
    return values.reshape(shape)[()]
