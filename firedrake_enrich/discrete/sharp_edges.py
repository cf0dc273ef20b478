"""Finds the corners and edges at which a solution's gradient may be infinite. All collective.

Those are where the boundary is re-entrant, where its condition changes at a wide angle, and where an interface between
materials turns or meets the boundary (Grisvard, 1985).
"""

import contextlib
from typing import NamedTuple

import numpy as np
import ufl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..bridge.equations import Equations
from ..bridge.materials import coefficients_of, jumping_facets
from ..geometry.domain import Domain
from ..prior.graph import leaf, symbols
from ..problem.boundary import facets_under
from ..problem.problem import Problem
from ..problem.rewriting import expanded

_SHALLOW = 26  # degrees: a smaller turn stands for a curved face
_WIDE = 100
_WIDE_FOR_A_CLAMP = 60  # the angles of material from which a change of condition is singular
_SLANTED = 10


class _Ridges(NamedTuple):
    """The edges of some facets, or in the plane their ends: each one's facet, middle, normal there, and end points."""

    facets: np.ndarray
    x: np.ndarray
    normals: np.ndarray
    ends: np.ndarray


def _ridges(domain: Domain, facets: np.ndarray) -> _Ridges:
    corners = 2 if domain.dimension == 2 else 3 if domain.mesh.ufl_cell().is_simplex else 4
    local = np.array({2: [(0, 0), (1, 1)], 3: [(0, 1), (0, 2), (1, 2)], 4: [(0, 1), (0, 2), (1, 3), (2, 3)]}[corners])
    own = facets.repeat(len(local))
    ends = np.tile(np.eye(corners)[local], (len(facets), 1, 1))
    middles = domain.weighted_on_facets(own, ends.mean(1))
    places = np.stack([domain.weighted_on_facets(own, ends[:, end]).x for end in (0, 1)], axis=1)
    return _Ridges(own, middles.x, middles.normals, places)


def _turns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.clip((first * second).sum(1), -1, 1)))


def _held(problem: Problem, domain: Domain) -> np.ndarray:
    """Say which ``[facet, component]`` has a Dirichlet condition."""
    held = np.zeros((domain.cell_count * domain.facets_per_cell, problem.space.value_size), dtype=bool)
    for bc in problem.bcs:
        component = bc.function_space().component
        held[facets_under(bc, domain), slice(None) if component is None else component] = True
    return held


def _on_the_boundary(problem: Problem, domain: Domain, ridges: _Ridges) -> np.ndarray:
    first, second = domain.coincident(ridges.x).T
    towards = domain.facet_centres(ridges.facets[second]).x - ridges.x[second]
    is_convex = (ridges.normals[first] * towards).sum(1) < -1e-9 * np.linalg.norm(towards, axis=1)
    angles = 180 + np.where(is_convex, -1, 1) * _turns(ridges.normals[first], ridges.normals[second])
    held = _held(problem, domain)
    one = held[ridges.facets[first]]
    other = held[ridges.facets[second]]
    is_clamp = (one != other).all(1) & (one.all(1) | other.all(1)) & (held.shape[1] > 1)
    changes = (one != other).any(1) & (angles > np.where(is_clamp, _WIDE_FOR_A_CLAMP, _WIDE))
    return ridges.ends[first[(angles > 180 + _SHALLOW) | changes]]


def _interfaces(problem: Problem, domain: Domain) -> np.ndarray:
    """Say which interior facets lie between materials."""
    equations = Equations(problem, domain)
    equations.load(flux := list(equations.flux.flat))
    jumps = jumping_facets(equations, coefficients_of(equations, with_source=False))
    if problem.deformation is not None and jumps.any():  # the kinks of which are none of the body's
        equations.load(stretches := list(equations.translate(expanded(ufl.grad(problem.deformation.points))).flat))
        markers = [leaf(*symbol) for symbol in symbols(flux, "in")]
        jumps &= ~jumping_facets(equations, stretches) | jumping_facets(equations, markers)
    return jumps


def _between_materials(problem: Problem, domain: Domain, outer: _Ridges) -> list[np.ndarray]:
    facets = np.empty(0, dtype=int)
    with contextlib.suppress(ValueError):  # a form that has no flux to read
        facets = domain.interior_facets[_interfaces(problem, domain), 0]
    if not len(facets):
        return []
    inner = _ridges(domain, facets)
    first, second = domain.coincident(inner.x).T
    kinked = abs(_turns(inner.normals[first], inner.normals[second]) - 90) < 90 - _SHALLOW
    pairs = np.sort(domain.coincident(np.vstack([inner.x, outer.x])), axis=1) - [0, len(inner.x)]
    inside, outside = pairs[(pairs[:, 0] < len(inner.x)) & (pairs[:, 1] >= 0)].T
    # Elastic materials are singular even where they meet the boundary at a right angle.
    slanted = abs(_turns(inner.normals[inside], outer.normals[outside]) - 90) > _SLANTED
    return [inner.ends[first[kinked]], inner.ends[inside[slanted | (problem.space.value_size > 1)]]]


class SharpEdges:
    """Those of a problem, for its data as they are now. Cells are those of the whole mesh.

    Attributes
    ----------
    touching
        The cells with a vertex on one.
    """

    def __init__(self, problem: Problem) -> None:
        domain = problem.domain()
        sharp = np.empty((0, domain.dimension))
        if domain.dimension > 1 and len(domain.boundary):
            outer = _ridges(domain, domain.boundary)
            found = [_on_the_boundary(problem, domain, outer), *_between_materials(problem, domain, outer)]
            sharp = np.concatenate(found).reshape(-1, domain.dimension)
        corners = domain.vertices().x
        pairs = domain.coincident(np.vstack([corners, sharp]))
        count = len(corners) + len(sharp)
        numbers = connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count)))[1]
        self._vertices = numbers[: len(corners)].reshape(domain.cell_count, -1)
        is_sharp = np.isin(self._vertices, numbers[len(corners) :])
        self.touching = np.flatnonzero(is_sharp.any(1))
        self._places = corners.reshape(*is_sharp.shape, -1)[self.touching, is_sharp[self.touching].argmax(1)]

    def growing_at(self, largest: np.ndarray, least_rise: float) -> list[float] | None:
        """Return a place on one towards which a field rises, given its `largest` value in each cell. Not collective."""
        away = largest.copy()
        away[self.touching] = -np.inf
        at_vertices = np.full(self._vertices.max(initial=0) + 1, -np.inf)
        np.maximum.at(at_vertices, self._vertices, away[:, None])
        own = largest[self.touching]
        around = at_vertices[self._vertices[self.touching]].max(1)
        # On a mesh so coarse that all cells around touch one too, any positive value may be the start of a pole.
        rises = own - np.maximum(around, 0) > least_rise
        if not rises.any():
            return None
        return [float(f"{x:.3g}") for x in self._places[np.where(rises, own, -np.inf).argmax()]]
