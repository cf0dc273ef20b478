"""How far a Function may be from the smooth data that it was interpolated from, and a mesh from a smooth shape."""

from __future__ import annotations

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..core.internals import boundary_datum
from ..core.parallel import summed
from ..core.watch import functions_in
from ..mesh.domain import Domain, Points
from ..mesh.fields import is_lagrange, is_real
from ..mesh.spaces import degree_of
from .boundary import facets_under
from .problem import Problem
from .rewriting import unmixed

_NO_CORNER = 0.85  # the cosine between the normals of two facets: they turn by less than 32 degrees
_MAGNIFICATION_OF_P1 = 5.5  # a neighbour's miss over the interpolation error, on a uniform line
_MAGNIFICATION_PER_DEGREE = 4.2  # the factor by which that grows


def _smooth_joints(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``[pair, 2]`` boundary facets that meet with no corner, and the cosines between their normals."""
    ends = domain.facet_vertices(domain.boundary)
    pairs = domain.coincident(ends.x)
    cosines = ends.normals[pairs].prod(1).sum(1)
    is_smooth = cosines > _NO_CORNER
    return ends.facets[pairs[is_smooth]], cosines[is_smooth]


def faceting(mesh: fd.MeshGeometry) -> float:
    """Return the largest angle by which a mesh's boundary turns where it stands for a curve. Collective."""
    _, cosines = _smooth_joints(Domain(mesh))
    return float(np.arccos(cosines.min(initial=1)))


def _neighbours(domain: Domain, on_boundary: bool) -> tuple[Points, Points]:
    """Return the middles of pairs of adjacent cells, or of boundary facets with no corner between them."""
    if not on_boundary:
        first, second = (domain.interior_facets // domain.facets_per_cell).T
        return domain.cell_centres(first), domain.cell_centres(second)
    first, second = _smooth_joints(domain)[0].T
    return domain.facet_centres(first), domain.facet_centres(second)


def roughness(function: fd.Function, domain: Domain, within: np.ndarray | None = None) -> float:
    """Guess a Lagrange function's relative error, in the cells or on the boundary facets `within`. Collective.

    Each cell's polynomial is continued into the next cell. Where the two differ, interpolation has lost something.
    """
    g = domain.polynomials(function)
    here, there = _neighbours(domain, within is not None)
    keep = slice(None) if within is None else np.isin(here.facets, within) & np.isin(there.facets, within)
    beyond = domain.locate(there.x[keep], there.mu[keep], here.cells[keep])
    values = g(there.cells[keep], there.reference[keep])
    misses = abs(g(beyond.cells, beyond.reference) - values)
    if within is not None:  # on a bent boundary the values inside leak in, though the data may be constant
        misses = np.minimum(misses, abs(g(here.cells[keep], here.reference[keep]) - values))
    error, size = summed(domain.mesh.comm, np.square(misses).sum(), np.square(values).sum())
    # On a uniform line, the miss is this many times the interpolation error.
    degree = degree_of(function.function_space())
    magnification = _MAGNIFICATION_OF_P1 * _MAGNIFICATION_PER_DEGREE ** (degree - 1)
    return float(np.sqrt(error / size) / magnification) if size else 0.0


class DataLimit(NamedTuple):
    """The `size` of the relative error that Functions among a user's data may carry, and what to tell that user."""

    size: float = 0.0
    warning: str = ""


def rough_data(problem: Problem) -> DataLimit:
    """Return the limit of the roughest Function. Collective."""
    root = problem.root
    found = [DataLimit()]
    candidates = [("The coefficient", f, None) for f in root.residual.coefficients() if f not in root.unknowns]
    for initial in root.initial_data[2:]:
        candidates += [("The initial state", function, None) for function in functions_in(initial)]
    for bc in root.bcs:
        candidates += [("The Dirichlet datum", function, bc) for function in functions_in(unmixed(boundary_datum(bc)))]
    domain = None
    for role, function, bc in candidates:
        space = function.function_space()
        if (
            not is_lagrange(space)
            or is_real(space)
            or space.ufl_element() not in ufl.H1
            or space.mesh() is not root.mesh
        ):
            continue
        domain = domain or root.domain()
        size = roughness(function, domain, bc and facets_under(bc, domain))
        if load := root.stand_ins.loads.get(function):
            size *= not load.point_loads
            message = "A Cofunction says nothing of its load between the nodes. Write the load as an integral"
        else:
            message = (
                f"{role} '{function.name()}' is a Function of degree {degree_of(space)}, and may be that far from the "
                "data it stands for. Give its expression, or interpolate into a higher degree"
            )
        found.append(DataLimit(size, f"The data limit the accuracy to about {size:.0e}. {message}."))
    return max(found)
