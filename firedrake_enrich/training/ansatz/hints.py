"""What the user said about the solution, as graphs."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...geometry.fields import is_mixed
from ...prior.graph import ONE, Node
from ...support.numerics import rms
from ...symbolic.equations import Equations
from ...symbolic.scales import Scales
from ..data.pilot import Pilot
from ..data.scales import fit_logarithm
from .kink import flat_interfaces
from .level_set import check_level_set, find_lifting, unit_level_set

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
    def translate(cls, equations: Equations, **given: Any) -> "Hints":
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
