"""The form of the prior around its network: which inputs it gets, and how its outputs make the solution."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...bridge.equations import Equations
from ...prior.graph import ONE, Node, apply, leaf, symbols, total
from . import level_set as conditions
from .kink import find_interfaces
from .pilot import Scales, Snapshot, fit_logarithm, normalised_parameters, rms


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
    def translate(cls, equations: Equations, **given: Any) -> "Hints":
        """Translate and check `train`'s UFL arguments."""
        hints, components = cls(), equations.components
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
            hints.level_set[k] = conditions.unit_level_set(equations, phi, "level_set")
            conditions.check_level_set(equations, hints.level_set[k], k)
        hints.robin_level_set = [
            conditions.unit_level_set(equations, p, "robin_level_set") for p in hints.robin_level_set
        ]
        if given["interface"] is None:
            hints.interface = find_interfaces(equations)
        return hints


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


def with_exact_data(equations: Equations, hints: Hints, scales: Scales, snapshots: list[Snapshot]) -> Scales:
    """Complete the liftings in `hints`, and return the scales of what they leave to the network."""
    if not hints.level_set:
        return scales
    domain = equations.domain
    reference = scales.size(domain)
    given: list[Any] = hints.lifting or [None] * equations.components
    hints.lifting = [conditions.find_lifting(equations, k, reference, lifting) for k, lifting in enumerate(given)]
    if not snapshots or hints.robin_level_set:
        return scales
    rests = [s.values - equations.evaluate(hints.lifting, s.points) for s in snapshots]
    sizes = [max(rms(rest), 0.1 * equations.evaluate([reference], s.points)[0, 0]) for rest, s in zip(rests, snapshots)]
    return replace(scales, log_size=fit_logarithm(np.array(sizes), snapshots, equations))


def solution_form(equations: Equations, hints: Hints, scales: Scales) -> list[Node]:
    """Return each component of the prior in terms of the network's outputs ``w``."""
    domain, outputs = equations.domain, []
    points = domain.interior(np.random.default_rng(0), 4000)
    if hints.scale and not (equations.evaluate(hints.scale, points) > 0).all():
        raise ValueError("scale must be positive over the mesh and the parameter box.")
    kinks = [ONE] + [apply("abs", p) * (0.5 / rms(equations.evaluate([p], points))) for p in hints.interface]
    for k, offset in enumerate(scales.offsets()):
        size = hints.scale[k] if hints.scale else scales.size(domain)
        w = size * total(leaf("w", k * len(kinks) + j) * kink for j, kink in enumerate(kinks))
        if hints.robin_level_set:
            psi = hints.robin_level_set[0]
            u = conditions.meet_robin(equations, offset + w, psi, conditions.robin_facets(equations, psi))
            if hints.level_set:
                # The blend of Sukumar and Srivastava (2022), as Barucq et al. use it.
                phi, square = hints.level_set[0], psi * psi
                if equations.evaluate([phi + square], domain.vertices()).min() < 1e-6:
                    raise ValueError("level_set and robin_level_set vanish together somewhere. Leave the second out.")
                u = (phi * u + square * hints.lifting[0]) / (phi + square) + phi * square * w
        else:
            u = hints.lifting[k] + hints.level_set[k] * w if hints.level_set else offset + w
        outputs.append(u)
    return outputs


def output_count(outputs: Sequence[Node]) -> int:
    """Return how many values the network has to give."""
    return max(symbol.entry for symbol in symbols(outputs, "w")) + 1
