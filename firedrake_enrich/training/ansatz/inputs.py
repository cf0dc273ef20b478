"""The network's inputs."""

from collections.abc import Sequence

import numpy as np

from ...geometry.domain import Domain
from ...geometry.holes import round_holes
from ...prior.calculus import spatial
from ...prior.graph import ONE, ZERO, Node, apply, leaf, ordered, substitute, symbols
from ...symbolic.equations import Equations, is_closed
from ...symbolic.inputs import normalised_parameters

_MOST_HOLES = 6
_MOST_BELLS = 4


def hole_features(domain: Domain, inside_others: Sequence[np.ndarray] = ()) -> list[Node]:
    """Return ``log r``, ``x / r**2`` and ``y / r**2`` about each round hole and some more points, if those are few.

    Near a hole, solutions behave like a source and a dipole.
    """
    centres = round_holes(domain) if domain.dimension == 2 else []
    features = []
    for point in inside_others:
        walls = np.linalg.norm(domain.facet_vertices(domain.boundary).x - point, axis=1)
        if all(np.linalg.norm(point - centre) > walls.min() for centre in centres):
            centres.append((float(point[0]), float(point[1])))
    for x0, y0 in centres if len(centres) <= _MOST_HOLES else ():
        x = leaf("x", 0) - x0
        y = leaf("x", 1) - y0
        square = x * x + y * y
        features += [apply("log", square), x / square, y / square]
    return features


def bell_exponents(equations: Equations) -> list[Node]:
    """Return q for each factor ``exp(-q)`` of a source, as a Gaussian has, unless there are many."""
    points = equations.domain.probes()
    found = []
    for node in ordered(equations.source):
        if node.op == "exp" and is_closed([node]) and symbols([node], "x"):
            exponent = equations.evaluate(node.args, points)
            if exponent.max() <= 0 and exponent.min() < -2:
                found.append(-node.args[0])
    return found if len(found) <= _MOST_BELLS else []


def bell_features(equations: Equations) -> list[Node]:
    """Return ``log(1 + q)``: a bell's potential is a gentle function of it, wherever and however narrow it is."""
    return [apply("log", 1 + q) for q in bell_exponents(equations)]


def source_wave_numbers(equations: Equations) -> np.ndarray:
    """Return how fast the sources that are given by a formula vary along each axis."""
    domain = equations.domain
    at_rest = substitute(list(equations.source), lambda symbol: ZERO if symbol.kind == "u" else None)
    sources = [source for source in at_rest if not symbols([source], "field")]
    derivatives = [(), *((i,) for i in range(domain.dimension))]
    jets = [spatial(source, axes) for source in sources or [ONE] for axes in derivatives]
    values = np.nan_to_num(equations.evaluate(jets, domain.probes(2000)))
    squares = values.reshape(-1, len(derivatives)) ** 2
    size, *slopes = np.sqrt(squares.mean(0))
    return np.array(slopes) / (size or 1)


def network_inputs(equations: Equations, features: Sequence[Node], fourier_features: int) -> list[Node]:
    """Return coordinates, parameters, the user's features and Fourier features, all of about unit size."""
    domain = equations.domain
    centre = (domain.high + domain.low) / 2
    half = (domain.high - domain.low) / 2
    x = []
    for axis, (middle, reach) in enumerate(zip(centre.tolist(), half.tolist())):
        x.append((leaf("x", axis) - middle) * (1 / reach))
    inputs = x + normalised_parameters(domain)
    points = domain.probes()
    for number, feature in enumerate(features):
        values = equations.evaluate([feature], points)
        if not np.isfinite(values).all() or np.ptp(values) == 0:
            raise ValueError(
                f"features[{number}] must be finite, and not constant, over the mesh and the parameter box."
            )
        middle = float(values.max() + values.min()) / 2
        inputs.append((feature - middle) * float(2 / np.ptp(values)))
    waves = [(op, coordinate) for _ in range(fourier_features) for op in ("sin", "cos") for coordinate in x]
    return inputs + [apply(op, leaf("theta", k) * coordinate) for k, (op, coordinate) in enumerate(waves)]
