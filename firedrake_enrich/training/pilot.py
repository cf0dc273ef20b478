"""Pilot solves: a few cheap finite element solutions, which show the scales of a problem and where it is rough."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from ..analyses.transient import analysis_of
from ..core.internals import set_unknowns
from ..core.parallel import value_range, whole
from ..enrichment.trial import Method
from ..fem.model import Model
from ..fem.nullspace import null_space_of
from ..fem.options import Options
from ..mesh.cells import CellPolynomials, highest_part
from ..mesh.domain import Domain, Points
from ..mesh.fields import is_mixed
from ..mesh.spaces import lowest_degree
from ..problem.equations import Equations
from ..problem.problem import Problem
from .corners import Corner, find_corners
from .logarithms import PlainSolution

if TYPE_CHECKING:
    from .scales import Scales


_UNKNOWNS = {1: 200, 2: 1500, 3: 3000}
_TOO_MANY = 20  # times the wanted unknowns, from which even degree 2 is too dear for a pilot
_UNKNOWNS_IN_ALL = 1e5  # of all pilots together, so that they stay a small part of a training
_STANDS_OUT = 6  # times the upper quartile of the other cells' highest derivatives
_STEP = 1e-4  # in reference coordinates, for second derivatives by differences


@dataclass(frozen=True)
class Pilot:
    """A finite element solution at sample points: ``[point, component, ...]`` values and derivatives."""

    points: Points
    values: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    solution: CellPolynomials


def solve_pilots(problem: Problem, domain: Domain) -> list[Pilot]:
    """Solve at a few parameter values, skipping any at which the solve fails. Collective."""
    pilots = _pilots(problem, domain)
    if pilots or problem.is_linear or is_mixed(problem.space):
        return pilots
    # Many equations degenerate where u or its gradient is zero, as both are in a new Function.
    restarted = problem.restated(problem.mesh, problem.degree)
    start = fd.Function(problem.space)
    x = fd.SpatialCoordinate(problem.mesh)
    for bc in problem.bcs:
        bc.apply(start)
    level = max(value_range(problem.comm, start.dat.data_ro), key=abs) or 1.0
    distance = sum(x[i] - low for i, low in enumerate(domain.low.tolist()))
    ramp = level * (1 + distance / domain.size)
    start.interpolate(fd.as_vector([ramp] * len(start)) if start.ufl_shape else ramp)
    restarted.unknown.assign(start)
    return _pilots(restarted, domain)


def _size(domain: Domain) -> tuple[float, int]:
    """Return about how many vertices the mesh has, and the degree that makes a solve cheap but accurate."""
    dimension = domain.dimension
    vertices = domain.cell_count / domain.cells_per_box
    wanted = _UNKNOWNS[dimension]
    if vertices * 2**dimension > _TOO_MANY * wanted:
        return vertices, 1
    degree = round((wanted / vertices) ** (1 / dimension))
    highest = 4 if dimension == 3 else 6
    return vertices, int(np.clip(degree, 2, highest))


def _solutions(problem: Problem, degree: int, designs: np.ndarray) -> Iterator[tuple[np.ndarray, fd.Function]]:
    """Yield parameter values with their plain solution, skipping any at which the solve fails."""
    if is_mixed(problem.space):  # whose solves are dearer, and whose kernels take long to compile
        degree = lowest_degree(problem.space) + (degree > 2)
    try:
        restated = problem.without_time.restated(problem.mesh, degree, min(1, problem.degree / degree) ** 2)
        options = Options(nullspace=null_space_of(restated))
        model = Model(restated, Method(quadrature_degree=2 * degree + 2), options, analysis_of(restated))
    except ValueError:
        return
    for values in designs:
        try:
            state = model.analysis.rough_solution(model, values)
        except (fd.ConvergenceError, ValueError):
            continue
        set_unknowns(solution := fd.Function(restated.space), state.values)
        yield state.mu[0], solution


def stand_out(problem: Problem, domain: Domain, near: np.ndarray) -> bool:
    """Say whether high derivatives of the solution may be far larger in some cells than elsewhere. Collective."""
    vertices, degree = _size(domain)
    if 2 * len(near) > domain.cell_count or vertices > _UNKNOWNS[domain.dimension]:
        return True
    degree = max(degree, 4)
    verdicts = []
    designs = domain.parameters(np.random.default_rng(0), 3 if len(domain.box) else 1)
    for _, u in _solutions(problem, degree, designs):
        own = abs(highest_part(u)).max((1, 2), initial=0)
        highest = whole(problem.comm, own)
        sizes = highest / domain.volumes ** (degree / domain.dimension)
        usual = np.percentile(np.delete(sizes, near), 75)
        verdicts.append(sizes[near].max() > _STANDS_OUT * usual)
    return any(verdicts) or not verdicts


def corners_of(equations: Equations, scales: Scales, pilots: list[Pilot]) -> list[Corner]:
    """Return the corners or edges at which the solution is not smooth, the most singular first. Collective."""
    solutions = [PlainSolution(pilot.points.mu[0], pilot.solution) for pilot in pilots]
    return find_corners(equations, scales, solutions, functools.partial(stand_out, equations.problem, equations.domain))


def _pilots(problem: Problem, domain: Domain) -> list[Pilot]:
    dimension = domain.dimension
    rng = np.random.default_rng(0)
    vertices, degree = _size(domain)
    affordable = _UNKNOWNS_IN_ALL // (vertices * degree**dimension)
    most = 8 + 6 * len(domain.box) if len(domain.box) else 1
    count = int(np.clip(affordable, 1, most))
    points = domain.interior(rng, 3000)
    pilots = []
    inverse = np.linalg.inv(domain.coordinates.gradient(points.cells, points.reference))
    for values, solution in _solutions(problem, degree, domain.parameters(rng, count)):
        u = CellPolynomials(solution)
        gradients = u.gradient(points.cells, points.reference) @ inverse
        beside = [points.reference + _STEP * axis for axis in np.eye(dimension)]
        steps = [u.gradient(points.cells, reference) @ inverse - gradients for reference in beside]
        hessians = np.stack(steps, 3) / _STEP @ inverse[:, None]
        here = Points(points.x, np.tile(values, (len(points.x), 1)))
        pilots.append(Pilot(here, u(points.cells, points.reference), gradients, hessians, u))
    return pilots


def as_points(pilots: list[Pilot]) -> Points:
    """Return the pilots' values as data."""
    x = np.concatenate([pilot.points.x for pilot in pilots])
    mu = np.concatenate([pilot.points.mu for pilot in pilots])
    values = np.concatenate([pilot.values for pilot in pilots])
    return Points(x, mu, values=values)
