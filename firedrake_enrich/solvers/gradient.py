"""Derivatives of outputs by the parameters. All collective.

With the adjoint z, the derivative is that of ``output - z . residual`` while the free unknowns stay as they are. That
needs no further solve. It is taken by differences, so that it sees whatever follows the parameters: coefficients,
boundary data, the shape, and the prior itself.
"""

from collections.abc import Callable

import numpy as np

from ..discrete.discretisation import Discretisation
from ..discrete.trial import State
from ..problem.parameters import Parameters, assigned, bounds
from .batching import Batching
from .outputs import Outputs

_SMALL_STEP, _LARGE_STEP = 2e-7, 1e-4
_AGREEMENT = 1e-6


def stencil(mu: Parameters, at: dict[str, float], cheap: bool) -> tuple[list[dict[str, float]], np.ndarray]:
    """Return instances, `at` first, and the matrix from the changes at the others to the derivatives.

    They are of second order if the function is `cheap`. No step leaves the box.
    """
    instances, columns = [at], []
    for unit, (name, (low, high)) in zip(np.eye(len(mu)), bounds(mu).items()):
        value = at[name]
        scale = min(high - low, abs(value)) if low * high > 0 and value else high - low
        step = max(_LARGE_STEP * scale if cheap else _SMALL_STEP * scale, 1e-10 * abs(value))
        step = (value + (step if value + 2 * step <= high else -step)) - value
        weights = {1: 1.0} if not cheap else {1: 0.5, -1: -0.5} if low <= value - step <= high else {1: 2.0, 2: -0.5}
        for count, weight in weights.items():
            instances.append(at | {name: value + count * step})
            columns.append(unit * weight / step)
    return instances, np.reshape(columns, (len(columns), len(mu))).T


def differences(mu: Parameters, at: dict[str, float], function: Callable[[], np.ndarray], cheap: bool) -> np.ndarray:
    """Return a function's derivative by each parameter."""
    (instances, weights), values = stencil(mu, at, cheap), []
    with assigned(mu, {}):
        for instance in instances:
            mu.assign(**instance)
            values.append(function())
    return weights @ (np.array(values)[1:] - values[0])


def in_batch(
    batching: Batching, mu: Parameters, name: str, state: State, rows: np.ndarray, alone: bool
) -> np.ndarray | None:
    """Return the derivatives of an output's `rows` from all the steps at once, if a batch repays and agrees.

    It always repays if it is `alone`, so that the ordinary path would have to compile.
    """
    if not batching.expect(1 + len(mu)) or not (batching.is_cheap or alone):
        return None
    instances, weights = stencil(mu, state.parameters, batching.is_cheap)
    values = batching.lagrangian(name, state, instances)
    # The batch has a quadrature of its own.
    if values is None or not np.linalg.norm(values[0] - rows) <= _AGREEMENT * np.linalg.norm(rows):
        return None
    return weights @ (values[1:] - values[0]) if np.isfinite(values).all() else None


def by_adjoint(discretisation: Discretisation, outputs: Outputs, name: str, state: State) -> np.ndarray:
    """Return the derivatives of an output's rows, for each parameter."""
    problem, adjoints = discretisation.problem, list[np.ndarray]()
    outputs(name, state)  # so that all the steps take the same route

    def lagrangian() -> np.ndarray:
        problem.follow_changes()
        moved = discretisation.restate(state)
        if not adjoints:
            adjoints.extend(map(discretisation.adjoint, outputs.functionals[name].slopes(moved)))
        return outputs(name, moved) - problem.mesh.comm.allreduce(adjoints @ discretisation.residual())

    # With a prior the correction is small, and so is the rounding in its residual. One small step will do.
    return differences(problem.parameters, state.parameters, lagrangian, discretisation.trial.prior is None)
