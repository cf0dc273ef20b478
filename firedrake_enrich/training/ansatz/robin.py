"""The term that makes a Robin or Neumann condition exact."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...prior.calculus import partial, spatial
from ...prior.graph import Node, Symbol, apply, constant, leaf, substitute, symbols, total
from ...symbolic.equations import Equations, with_unknown
from .level_set import NEARLY_ZERO, ExactDirichlet, largest_on_facets

_LEAST_RESPONSE = 0.02  # of its median: the prior divides by it
_BOTH_VANISH = 1e-6  # for level sets of unit size


def robin_facets(equations: Equations, psi: Node) -> np.ndarray:
    """Return the facets without Dirichlet data on which a level set vanishes."""
    free = np.setdiff1d(equations.domain.boundary, equations.dirichlet_facets(0))
    facets = free[largest_on_facets(equations, psi, free) <= NEARLY_ZERO]
    if not len(facets):
        raise ValueError("robin_level_set vanishes on no Robin or Neumann boundary. Correct it, or leave it out.")
    return facets


def meet_robin(equations: Equations, u: Node, psi: Node, facets: np.ndarray) -> Node:
    """Add a multiple of `psi` to `u`, so that the natural condition holds where `psi` vanishes."""
    axes = range(equations.domain.dimension)
    slope = [spatial(psi, (i,)) for i in axes]
    length = apply("sqrt", total(s * s for s in slope))
    centres = equations.domain.facet_centres(facets)

    def there(symbol: Symbol) -> Any:
        if symbol.kind == "n":
            return -slope[symbol.entry] / length
        if symbol.kind in ("on", "in") and np.ptp(marks := equations.evaluate([leaf(*symbol)], centres)) == 0:
            return constant(marks[0, 0])
        return None

    (condition,) = substitute(equations.natural, there)
    response = total(partial(condition, Symbol("u", 0, (i,))) * slope[i] for i in axes)
    if {symbol.kind for symbol in symbols([condition])} - {"x", "mu", "u"} or symbols([response], "u"):
        raise ValueError(
            "robin_level_set needs one condition on its boundary, linear in grad(u) and with no Function in it. "
            "Leave it out, and the condition enters the loss."
        )
    values = equations.evaluate([response], equations.domain.probes())
    keeps_its_sign = np.ptp(np.sign(values)) == 0
    if not abs(values).min() > _LEAST_RESPONSE * np.median(abs(values)) * keeps_its_sign:
        raise ValueError("The gradient of robin_level_set nearly vanishes inside. Use a distance to the boundary.")
    return u - psi * with_unknown([condition], [u])[0] / response


@dataclass(frozen=True)
class ExactRobin:
    """Adds the solution's `level`, and meets the condition where `psi` vanishes, and that of `dirichlet` too."""

    equations: Equations
    psi: Node
    level: Node
    dirichlet: ExactDirichlet | None

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        equations = self.equations
        psi = self.psi
        robin = meet_robin(equations, self.level + u, psi, robin_facets(equations, psi))
        if self.dirichlet is None:
            return robin
        # The blend of Sukumar and Srivastava (2022), as Barucq et al. use it.
        phi = self.dirichlet.phi[0]
        square = psi * psi
        if equations.evaluate([phi + square], equations.domain.vertices()).min() < _BOTH_VANISH:
            raise ValueError("level_set and robin_level_set vanish together somewhere. Leave the second out.")
        blend = (phi * robin + square * self.dirichlet.lifting[0]) / (phi + square)
        return blend + phi * square * u
