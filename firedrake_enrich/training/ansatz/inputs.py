"""The network's inputs."""

from collections.abc import Sequence

import numpy as np

from ...bridge.equations import Equations
from ...geometry.domain import Domain
from ...geometry.holes import round_holes
from ...prior.graph import Node, apply, leaf
from .scales import normalised_parameters

_MOST_HOLES = 6


def hole_features(domain: Domain) -> list[Node]:
    """Return ``log r``, ``x / r**2`` and ``y / r**2`` about each hole, unless there are many.

    Near a hole, solutions behave like a source and a dipole.
    """
    centres, features = round_holes(domain) if domain.dimension == 2 else [], []
    for x0, y0 in centres if len(centres) <= _MOST_HOLES else ():
        x, y = leaf("x", 0) - x0, leaf("x", 1) - y0
        square = x * x + y * y
        features += [apply("log", square), x / square, y / square]
    return features


def network_inputs(equations: Equations, features: Sequence[Node], fourier_features: int) -> list[Node]:
    """Return coordinates, parameters, the user's features and Fourier features, all of about unit size."""
    domain = equations.domain
    centre, half = (domain.high + domain.low) / 2, (domain.high - domain.low) / 2
    x = [(leaf("x", i) - float(centre[i])) * float(1 / half[i]) for i in range(domain.dimension)]
    inputs = x + normalised_parameters(domain)
    points = domain.interior(np.random.default_rng(0), 4000)
    for number, feature in enumerate(features):
        values = equations.evaluate([feature], points)
        if not np.isfinite(values).all() or np.ptp(values) == 0:
            raise ValueError(
                f"features[{number}] must be finite, and not constant, over the mesh and the parameter box."
            )
        inputs.append((feature - float(values.max() + values.min()) / 2) * float(2 / np.ptp(values)))
    waves = [(op, coordinate) for _ in range(fourier_features) for op in ("sin", "cos") for coordinate in x]
    return inputs + [apply(op, leaf("theta", k) * coordinate) for k, (op, coordinate) in enumerate(waves)]
