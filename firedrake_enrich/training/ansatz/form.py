"""Chooses the terms of the prior's form."""

from collections.abc import Sequence

from ...singularities.corners import Corner
from ...symbolic.equations import Equations
from ...symbolic.scales import Scales
from .hints import Hints
from .kink import Kink
from .level_set import ExactDirichlet
from .robin import ExactRobin
from .singular import Singular
from .terms import Offset, Scale, Term


def terms_for(equations: Equations, hints: Hints, scales: Scales, corners: Sequence[Corner]) -> list[Term]:
    """Return the terms in the order that they apply: those that add, the scale, and the boundary conditions."""
    domain = equations.domain
    points = domain.probes()
    if hints.scale and not (equations.evaluate(hints.scale, points) > 0).all():
        raise ValueError("scale must be positive over the mesh and the parameter box.")
    terms: list[Term] = [Kink(equations, phi) for phi in hints.interface]
    terms += [Singular(equations, corner) for corner in corners]
    terms.append(Scale(hints.scale or [scales.size(domain, k) for k in range(equations.components)]))
    dirichlet = ExactDirichlet(hints.level_set, hints.lifting) if hints.level_set else None
    if hints.robin_level_set:
        return [*terms, ExactRobin(equations, hints.robin_level_set[0], scales.offsets()[0], dirichlet)]
    return [*terms, dirichlet or Offset(scales.offsets())]
