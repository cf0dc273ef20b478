"""The terms of a prior's form, which turn the network's outputs into the prediction.

Terms build an expression graph and nothing else. So the derivative pass, the generated kernel and the file format
serve a new one as they are.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..core.numerics import significant
from ..prior.calculus import partial, spatial
from ..prior.graph import Node, Symbol, apply, constant, leaf, substitute, symbols, total
from ..problem.equations import Equations, with_unknown
from .corners import Corner
from .level_set import NEARLY_ZERO, ExactDirichlet, largest_on_facets
from .singular_functions import singular_functions

_SMOOTHING = 1e-12  # keeps the derivatives finite at the vertex itself

_LEAST_RESPONSE = 0.02  # of its median: the prior divides by it
_BOTH_VANISH = 1e-6  # for level sets of unit size


class Term(Protocol):
    """One step from the network's outputs to the prior."""

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        """Return a component `u` of the prior so far, with this term. Each `new_output` is one more of the network."""


def compose(terms: Sequence[Term], components: int) -> list[Node]:
    """Return each component of the prior in terms of the network's outputs ``w``. Each starts as one of them."""
    numbers = itertools.count()

    def new_output() -> Node:
        return leaf("w", next(numbers))

    outputs = []
    for component in range(components):
        u = new_output()
        for term in terms:
            u = term(u, component, new_output)
        outputs.append(u)
    return outputs


@dataclass(frozen=True)
class Scale:
    """Multiplies each component by its size, so that the terms before this one are of order 1."""

    sizes: Sequence[Node]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return self.sizes[component] * u


@dataclass(frozen=True)
class Offset:
    """Adds each component's level."""

    levels: Sequence[Node]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return self.levels[component] + u


def output_count(outputs: Sequence[Node]) -> int:
    """Return how many values the network has to give."""
    return max(symbol.entry for symbol in symbols(outputs, "w")) + 1


def vertex_features(corners: Sequence[Corner], size: float) -> list[Node]:
    """Return a root of the distance and the direction from the points inside a solid's bends at which edges meet."""
    ends = [end for corner in corners if corner.cut.span is not None for end in corner.ends]
    pairs = itertools.combinations(ends, 2)
    shared = {tuple(a.round(12)) for a, b in pairs if np.linalg.norm(a - b) < 1e-9 * size}
    features = []
    for vertex in sorted(shared) if len(shared) <= 4 else ():
        offsets = [(leaf("x", i) - float(start)) * (1 / size) for i, start in enumerate(vertex)]
        square = total(offset * offset for offset in offsets)
        root = (square + _SMOOTHING) ** (1 / 4)
        features += [root, *(offset / root for offset in offsets)]
    return features


def nonlinear_features(corners: Sequence[Corner], size: float) -> list[Node]:
    """Return the most singular functions as inputs, since a nonlinear problem needs their powers and products too."""
    features = []
    for corner in corners:
        functions = singular_functions(corner, size)
        if corner.logarithm == 0:
            features += functions[-1:]
        elif corner.record().least_exponent < 1:
            features += functions[:2]
    return features[:8]


class Singular:
    """Adds each function of a corner, scaled to a root mean square of 1, times an output."""

    def __init__(self, equations: Equations, corner: Corner) -> None:
        functions = singular_functions(corner, equations.domain.size)
        values = equations.evaluate(functions, equations.domain.probes(2000))
        sizes = np.sqrt(np.mean(values**2, axis=0))
        self._functions = [function * significant(1 / size, 2) for function, size in zip(functions, sizes)]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return sum((new_output() * function for function in self._functions), u)


@dataclass(frozen=True)
class Layer:
    """Adds an output times the profile exp(-depth) of a boundary layer."""

    depth: Node

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return u + new_output() * apply("exp", -self.depth)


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
