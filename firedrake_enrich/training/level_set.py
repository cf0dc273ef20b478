"""The term that makes Dirichlet data exact, and the checks of its level set and lifting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.numerics import rms, significant
from ..mesh.simplices import planes
from ..prior.graph import ONE, ZERO, Node, Symbol, leaf, substitute, total
from ..problem.equations import Equations, is_closed

NEARLY_ZERO = 1e-7  # relative; meshes are often written with fewer digits than a float has
_EXACTLY_ZERO = 1e-12  # of a level set of unit size
_SAME_PLANE = 1e-9  # in direction, and in distance relative to the domain


@dataclass(frozen=True)
class ExactDirichlet:
    """Gives each component the values of `lifting` where `phi` vanishes."""

    phi: Sequence[Node]
    lifting: Sequence[Node]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return self.lifting[component] + self.phi[component] * u


def largest_on_facets(equations: Equations, node: Node, facets: np.ndarray) -> np.ndarray:
    """Return the largest size of a node on each facet."""
    # At the vertices alone: between them a mesh may only approximate a curved boundary.
    if not len(facets):
        return np.empty(0)
    values = equations.evaluate([node], equations.domain.facet_vertices(facets))
    return abs(values).reshape(len(facets), -1).max(1)


def unit_level_set(equations: Equations, phi: Node, name: str) -> Node:
    """Scale a level set to be positive inside, with a root mean square of 1."""
    domain = equations.domain
    values = equations.evaluate([phi], domain.probes())[:, 0]
    if not np.isfinite(values).all() or not values.any():
        raise ValueError(f"{name} must be finite and non-zero inside the domain.")
    phi = phi * significant(np.sign(values.sum()) / rms(values), 3)
    if equations.evaluate([phi], domain.vertices()).min() < -NEARLY_ZERO:
        raise ValueError(f"{name} changes sign inside the domain. It may vanish only on the boundary.")
    return phi


def check_level_set(equations: Equations, phi: Node, component: int) -> None:
    """Check that a level set vanishes on a component's Dirichlet boundary, and nowhere else."""
    fixed = equations.dirichlet_facets(component)
    if not len(fixed):
        raise ValueError("level_set makes Dirichlet data exact, but the problem has none. Leave it out.")
    if not (largest_on_facets(equations, phi, fixed) <= NEARLY_ZERO).all():
        raise ValueError("level_set does not vanish on the whole Dirichlet boundary. Correct it, or leave it out.")
    others = np.setdiff1d(equations.domain.boundary, fixed)
    if len(others):
        middle = abs(equations.evaluate([phi], equations.domain.facet_centres(others))[:, 0])
        largest = np.maximum(largest_on_facets(equations, phi, others), middle)
        if (largest <= _EXACTLY_ZERO).any():
            raise ValueError(
                "level_set vanishes on a boundary with no Dirichlet condition, and would fix the prior there. "
                "It must vanish on the Dirichlet boundary alone."
            )


def meets_data(equations: Equations, lifting: Node, component: int, size: Node) -> bool:
    """Say whether `lifting` equals a component's Dirichlet data."""
    for facets, k, datum in equations.conditions:
        if k != component:
            continue
        misses = largest_on_facets(equations, (lifting - datum) / size, facets)
        if not (misses <= 10 * NEARLY_ZERO).all():
            return False
    return True


def distance_to(normal: np.ndarray, distance: float) -> Node:
    """Return the signed distance to a plane."""
    return total(leaf("x", i) * float(n) for i, n in enumerate(normal)) - distance


def _blend(equations: Equations, component: int) -> Node:
    """Interpolate the data between flat sides that are parallel or at right angles (transfinite interpolation)."""
    lifting = ZERO
    done: list[tuple[np.ndarray, float]] = []
    for facets, k, datum in equations.conditions:
        for normal, distance in planes(equations.domain, facets, 6) if k == component else ():
            height = distance_to(normal, distance)
            fade = ONE
            for other, other_distance in done:
                gap = distance * float(normal @ other) - other_distance
                is_parallel = abs(normal @ other) > 1 - _SAME_PLANE
                if is_parallel and abs(gap) > _SAME_PLANE * equations.domain.size:
                    fade = fade * distance_to(other, other_distance) / gap
            foot = {Symbol("x", i): leaf("x", i) - height * float(n) for i, n in enumerate(normal)}
            lifting = lifting + fade * substitute([datum - lifting], foot.get)[0]
            done.append((normal, distance))
    return lifting


def find_lifting(equations: Equations, component: int, size: Node, given: Node | None) -> Node:
    """Return a function on the whole domain that has a component's Dirichlet data."""
    if given is not None:
        if not meets_data(equations, given, component, size):
            raise ValueError("lifting does not equal the Dirichlet data on the boundary. Correct it, or leave it out.")
        return given
    inside = equations.domain.probes(1000)
    for candidate in [*(datum for _, k, datum in equations.conditions if k == component), None]:
        candidate = candidate or _blend(equations, component)
        usable = is_closed([candidate]) and np.isfinite(equations.evaluate([candidate], inside)).all()
        if usable and meets_data(equations, candidate, component, size):
            return candidate
    raise ValueError(
        "The Dirichlet data could not be extended into the domain. Give lifting=, an expression of the coordinates "
        "that equals them on the boundary, or leave level_set out."
    )
