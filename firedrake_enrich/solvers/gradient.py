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
from .outputs import Outputs

_SMALL_STEP, _LARGE_STEP = 2e-7, 1e-4


def differences(
    mu: Parameters, at: dict[str, float], function: Callable[[], np.ndarray], cheap: bool
) -> list[np.ndarray]:
    """Return a function's derivative by each parameter, to second order if it is `cheap`. No step leaves the box."""
    with assigned(mu, at):
        here, slopes = function(), []
        for name, (low, high) in bounds(mu).items():
            value = at[name]
            scale = min(high - low, abs(value)) if low * high > 0 and value else high - low
            step = max(_LARGE_STEP * scale if cheap else _SMALL_STEP * scale, 1e-10 * abs(value))
            step = (value + (step if value + 2 * step <= high else -step)) - value
            stencil = (
                {1: 1.0} if not cheap else {1: 0.5, -1: -0.5} if low <= value - step <= high else {1: 2.0, 2: -0.5}
            )
            slopes.append(0 * here)
            for count, weight in stencil.items():
                mu.assign(**{name: value + count * step})
                slopes[-1] += weight / step * (function() - here)
            mu.assign(**{name: value})
    return slopes


def by_adjoint(discretisation: Discretisation, outputs: Outputs, name: str, state: State) -> list[np.ndarray]:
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
