"""Grades the mesh of a solid by what two degrees say of its error at a few designs. All collective."""

import numpy as np

from ..discrete.defect import Defect
from ..discrete.linear import floats
from ..discrete.nullspace import free_levels
from ..discrete.trial import Method, Trial
from ..geometry.fields import is_mixed, takes_a_prior
from ..geometry.refinement import can_refine_locally, equidistributed
from ..geometry.spaces import lowest_degree, space_of_degree
from ..problem import mesh_terms
from ..problem.parameters import Instance, as_rows, bounds
from ..problem.problem import Problem
from ..quadrature.degrees import least_degree
from ..solutions.blind_spots import BlindSpots
from ..support.choices import note
from .learning import can_learn
from .survey import Degrees, Survey

FIRST_DEGREE = 3
"""The higher of the two: P2 and P3 are the lowest pair whose gap says much of the error."""
SHARE_OF_A_PROBE = 1 / 30
"""Of the tolerance, for the algebraic error of a probe and for data that the quadrature misses."""
GROWTH_WORTH_A_STEP = 1.1  # a smaller one would not repay the set-up of a mesh
ROOM_FOR_CONFORMITY = 0.95
"""Of the cap, since the neighbours of marked cells are bisected too."""
_HIGHEST_DEGREE = {2: 6, 3: 4}
_SMOOTH = 0.03  # the saturation under which a higher degree pays
_TIE_BREAK = 1e-9  # so that a single design, which is its own middle, is chosen


def _obstacle(problem: Problem, tolerance: float, max_unknowns: float) -> str | None:
    mesh = problem.mesh
    if not can_refine_locally(mesh):
        return "only triangles and tetrahedra with no periodic side are bisected"
    if not takes_a_prior(problem.space) or problem.residual.integrals_by_type("interior_facet"):
        return "the elements are not continuous Lagrange ones, or the equation has dS"
    if lowest_degree(problem.space) >= FIRST_DEGREE:
        return "the fields' degrees are too far apart"
    if not can_learn(problem, free_levels(problem)) or floats(problem):
        return "the problem has an external operator or a null space"
    if space_of_degree(problem.space, mesh, FIRST_DEGREE).dim() > max_unknowns:
        return f"degree {FIRST_DEGREE} would pass max_unknowns"
    if mesh_terms.sizes(problem.jacobian):
        return "the equation has a cell size in it"
    defect = Defect(problem, Trial.of(problem, Method()), problem.residual, least_degree(FIRST_DEGREE))
    designs = problem.parameters.sample(2)
    if defect.moves("jump") or defect.has(designs[0], "jump"):
        return "a conditional may jump inside cells"
    scan = BlindSpots(problem, None, 2 * FIRST_DEGREE)
    if any(scan(design, "L2", 0.0, lambda: problem.unknown).size > SHARE_OF_A_PROBE * tolerance for design in designs):
        return "the data have features between the quadrature points"
    return None


def can_grade(problem: Problem, tolerance: float, max_unknowns: float) -> bool:
    """Say whether a problem is one of a solid, or a mixed one, whose error two learned degrees can show."""
    if problem.mesh.topological_dimension < 3 and not is_mixed(problem.space):
        return False
    if reason := _obstacle(problem, tolerance, max_unknowns):
        note(f"The solid is not learned on a graded mesh, since {reason}.")
    return reason is None


def spread_out(problem: Problem, instances: list[Instance], count: int) -> list[Instance]:
    """Return some designs that lie far from each other and from the middle: farthest points (Gonzalez, 1985)."""
    low, high = np.reshape(list(bounds(problem.parameters).values()), (-1, 2)).T
    places = (as_rows(instances) - low) / (high - low)
    distances = np.linalg.norm(places - places.mean(0), axis=1) + _TIE_BREAK
    chosen: list[Instance] = []
    while len(chosen) < count and distances.any():
        farthest = distances.argmax()
        chosen.append(instances[farthest])
        distances = np.minimum(distances, np.linalg.norm(places - places[farthest], axis=1))
    return chosen


def next_degrees(
    problem: Problem, survey: Survey, designs: list[Instance], growth: float, most_unknowns: float
) -> Degrees | None:
    """Return a higher degree, or `growth` times the cells where some probed designs need them. None passes the cap."""
    mesh = survey.degrees.mesh
    degree = survey.degrees.degree
    size = survey.degrees.size
    dimension = mesh.topological_dimension
    size_of_next_degree = size * (1 + 1 / degree) ** dimension
    if survey.saturation < _SMOOTH and degree < _HIGHEST_DEGREE[dimension] and size_of_next_degree <= most_unknowns:
        return Degrees(problem, mesh, degree + 1)
    growth = min(growth, ROOM_FOR_CONFORMITY * most_unknowns / size)
    errors = survey.by_cell(designs)
    while growth > GROWTH_WORTH_A_STEP:
        finer = Degrees(problem, equidistributed(mesh, errors, growth), degree)
        if finer.size <= most_unknowns:
            return finer if finer.size > size else None
        growth = (1 + growth) / 2
    return None
