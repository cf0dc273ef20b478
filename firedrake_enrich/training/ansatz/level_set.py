"""Forms of the prior that meet boundary conditions exactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...bridge.equations import Equations, is_closed
from ...prior.calculus import partial, spatial
from ...prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, substitute, symbols, total

_ZERO = 1e-7  # relative; meshes are often written with fewer digits than a float has


def with_unknown(roots: Sequence[Node], u: Sequence[Node]) -> list[Node]:
    """Put expressions, with their derivatives, in place of the unknown."""
    return substitute(roots, lambda symbol: spatial(u[symbol.entry], symbol.axes) if symbol.kind == "u" else None)


def _largest_on_facets(equations: Equations, node: Node, facets: np.ndarray) -> np.ndarray:
    # At the vertices alone: between them a mesh may only approximate a curved boundary.
    if not len(facets):
        return np.empty(0)
    return abs(equations.evaluate([node], equations.domain.facet_vertices(facets))).reshape(len(facets), -1).max(1)


def unit_level_set(equations: Equations, phi: Node, name: str) -> Node:
    """Scale a level set to be positive inside, with a root mean square of 1."""
    domain = equations.domain
    values = equations.evaluate([phi], domain.interior(np.random.default_rng(0), 4000))[:, 0]
    if not np.isfinite(values).all() or not values.any():
        raise ValueError(f"{name} must be finite and non-zero inside the domain.")
    phi = phi * float(f"{np.sign(values.sum()) / np.sqrt(np.mean(values**2)):.2e}")
    if equations.evaluate([phi], domain.vertices()).min() < -_ZERO:
        raise ValueError(f"{name} changes sign inside the domain. It may vanish only on the boundary.")
    return phi


def check_level_set(equations: Equations, phi: Node, component: int) -> None:
    """Check that a level set vanishes on a component's Dirichlet boundary, and nowhere else."""
    fixed = equations.dirichlet_facets(component)
    if not len(fixed):
        raise ValueError("level_set makes Dirichlet data exact, but the problem has none. Leave it out.")
    if not (_largest_on_facets(equations, phi, fixed) <= _ZERO).all():
        raise ValueError("level_set does not vanish on the whole Dirichlet boundary. Correct it, or leave it out.")
    others = np.setdiff1d(equations.domain.boundary, fixed)
    if len(others):
        middle = abs(equations.evaluate([phi], equations.domain.facet_centres(others))[:, 0])
        if (np.maximum(_largest_on_facets(equations, phi, others), middle) <= 1e-12).any():
            raise ValueError(
                "level_set vanishes on a boundary with no Dirichlet condition, and would fix the prior there. "
                "It must vanish on the Dirichlet boundary alone."
            )


def meets_data(equations: Equations, lifting: Node, component: int, size: Node) -> bool:
    """Say whether `lifting` equals a component's Dirichlet data."""
    return all(
        (_largest_on_facets(equations, (lifting - datum) / size, facets) <= 10 * _ZERO).all()
        for facets, k, datum in equations.conditions
        if k == component
    )


def planes(equations: Equations, facets: np.ndarray, most: int) -> list[tuple[np.ndarray, float]]:
    """Return ``(normal, distance)`` of the planes that hold the facets, or nothing if more than `most` are needed."""
    domain, found = equations.domain, []
    while len(facets):
        first = domain.facet_centres(facets[:1])
        normal = np.where(abs(first.normals[0]) < 1e-12, 0.0, first.normals[0])
        found.append((normal, float(normal @ first.x[0])))
        off = _largest_on_facets(equations, distance_to(*found[-1]), facets) > 1e-9 * domain.size
        if len(found) > most or off[0]:
            return []
        facets = facets[off]
    return found


def distance_to(normal: np.ndarray, distance: float) -> Node:
    """Return the signed distance to a plane."""
    return total(leaf("x", i) * float(n) for i, n in enumerate(normal)) - distance


def _blend(equations: Equations, component: int) -> Node:
    """Interpolate the data between flat sides that are parallel or at right angles (transfinite interpolation)."""
    lifting = ZERO
    done: list[tuple[np.ndarray, float]] = []
    for facets, k, datum in equations.conditions:
        for normal, distance in planes(equations, facets, 6) if k == component else ():
            height, fade = distance_to(normal, distance), ONE
            for other, other_distance in done:
                gap = distance * float(normal @ other) - other_distance
                if abs(normal @ other) > 1 - 1e-9 and abs(gap) > 1e-9 * equations.domain.size:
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
    inside = equations.domain.interior(np.random.default_rng(0), 1000)
    for candidate in [*(datum for _, k, datum in equations.conditions if k == component), None]:
        candidate = candidate or _blend(equations, component)
        usable = is_closed([candidate]) and np.isfinite(equations.evaluate([candidate], inside)).all()
        if usable and meets_data(equations, candidate, component, size):
            return candidate
    raise ValueError(
        "The Dirichlet data could not be extended into the domain. Give lifting=, an expression of the coordinates "
        "that equals them on the boundary, or leave level_set out."
    )


def robin_facets(equations: Equations, psi: Node) -> np.ndarray:
    """Return the facets without Dirichlet data on which a level set vanishes."""
    free = np.setdiff1d(equations.domain.boundary, equations.dirichlet_facets(0))
    facets = free[_largest_on_facets(equations, psi, free) <= _ZERO]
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
    values = equations.evaluate([response], equations.domain.interior(np.random.default_rng(0), 4000))
    if not abs(values).min() > 0.02 * np.median(abs(values)) * (np.ptp(np.sign(values)) == 0):
        raise ValueError("The gradient of robin_level_set nearly vanishes inside. Use a distance to the boundary.")
    return u - psi * with_unknown([condition], [u])[0] / response
