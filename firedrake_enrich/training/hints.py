"""The network's inputs, and what the user said about the solution, as graphs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.numerics import rms
from ..mesh.domain import Domain, round_holes
from ..mesh.fields import is_mixed
from ..prior.calculus import spatial
from ..prior.graph import ONE, ZERO, Node, apply, leaf, ordered, substitute, symbols
from ..problem.equations import Equations, is_closed
from ..problem.inputs import normalised_parameters
from .kink import flat_interfaces
from .level_set import check_level_set, find_lifting, unit_level_set
from .pilot import Pilot
from .scales import Scales, fit_logarithm

_LEAST_REST = 0.1  # of the solution's size is left to the network, even where the lifting happens to be exact


@dataclass
class Hints:
    """What the user said about the solution, as graphs. Per-component lists are empty if nothing was said."""

    level_set: list[Node] = field(default_factory=list)
    lifting: list[Node] = field(default_factory=list)
    robin_level_set: list[Node] = field(default_factory=list)
    scale: list[Node] = field(default_factory=list)
    features: list[Node] = field(default_factory=list)
    interface: list[Node] = field(default_factory=list)

    @classmethod
    def translate(cls, equations: Equations, **given: Any) -> Hints:
        """Translate and check `train`'s UFL arguments."""
        hints = cls()
        components = equations.components
        for name, value in given.items():
            items = value if isinstance(value, list | tuple) else () if value is None else [value]
            nodes = [node for item in items for node in equations.closed_form(item, name)]
            if name not in ("features", "interface") and nodes:
                if len(nodes) not in (1, components):
                    raise ValueError(f"{name} has {len(nodes)} components, but the solution has {components}.")
                nodes *= components // len(nodes)
            setattr(hints, name, nodes)
        if hints.lifting and not hints.level_set:
            raise ValueError("lifting has no effect without level_set. Give both.")
        if hints.robin_level_set and (components > 1 or (equations.conditions and not hints.level_set)):
            raise ValueError("robin_level_set needs a scalar problem, and level_set too if it has Dirichlet data.")
        for k, phi in enumerate(hints.level_set):
            if is_mixed(equations.problem.space) and equations.conditions and not len(equations.dirichlet_facets(k)):
                hints.level_set[k] = ONE  # such as a pressure
                continue
            hints.level_set[k] = unit_level_set(equations, phi, "level_set")
            check_level_set(equations, hints.level_set[k], k)
        hints.robin_level_set = [unit_level_set(equations, p, "robin_level_set") for p in hints.robin_level_set]
        if given["interface"] is None:
            hints.interface = flat_interfaces(equations)
        return hints


def with_exact_data(equations: Equations, hints: Hints, scales: Scales, pilots: list[Pilot]) -> Scales:
    """Complete the liftings in `hints`, and return the scales of what they leave to the network."""
    if not hints.level_set:
        return scales
    domain = equations.domain
    reference = scales.size(domain)
    given: list[Any] = hints.lifting or [None] * equations.components
    hints.lifting = [find_lifting(equations, k, scales.size(domain, k), lifting) for k, lifting in enumerate(given)]
    if not pilots or hints.robin_level_set or scales.log_ratios:
        return scales
    rests = [s.values - equations.evaluate(hints.lifting, s.points) for s in pilots]
    sizes = []
    for rest, pilot in zip(rests, pilots):
        whole = equations.evaluate([reference], pilot.points)[0, 0]
        sizes.append(max(rms(rest), _LEAST_REST * whole))
    return replace(scales, log_size=fit_logarithm(np.array(sizes), pilots, equations))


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
    for x0, y0 in centres if len(centres) <= 6 else ():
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
    return found if len(found) <= 4 else []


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
