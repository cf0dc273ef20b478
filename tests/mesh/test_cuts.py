"""Jumps and peaks inside cells: outputs integrate them, and estimates know what they cost the equation."""

import warnings

import numpy as np
import pytest
from cases import *
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.mesh.cut_cells import Cutter, Kind, LevelFunction
from firedrake_enrich.mesh.domain import Domain
from firedrake_enrich.mesh.rules import Entities


@pytest.fixture(scope="module")
def cutters():
    domains = [
        Domain(box(cell, 2, COMM_SELF))
        for cell in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
    ]
    return [(domain, Cutter(Entities(domain, np.arange(domain.cell_count)), 2, 1e-3)) for domain in domains]


@given(st.integers(0, 4), st.integers(0, 999))
def test_a_plane_cuts_the_volume_that_the_formula_gives(cutters, number, seed):
    (domain, cutter), rng = cutters[number], np.random.default_rng(seed)
    normal = rng.uniform(0.2, 1, domain.dimension)
    height = rng.uniform(0, normal.sum())
    parts = cutter.split([LevelFunction(Kind.JUMP, lambda points: points.x @ normal - height)])
    (points, weights), uncertainty = cutter.rule(parts)
    whole = np.setdiff1d(np.arange(domain.cell_count), parts.owners)
    found = weights @ (points.x @ normal < height) + domain.volumes[whole] @ (
        domain.cell_centres(whole).x @ normal < height
    )
    corners = np.array(list(np.ndindex(*[2] * domain.dimension)))
    terms = (-1.0) ** corners.sum(1) * np.maximum(height - corners @ normal, 0) ** domain.dimension
    assert found == pytest.approx(terms.sum() / normal.prod() / np.arange(1, domain.dimension + 1).prod(), abs=1e-8)
    assert not uncertainty.any()


def ramp(outputs, cell="triangle", **ranges):
    """u = x, which every space holds."""
    V, u, v = arguments(box(cell, 4))
    mu, x = fe.Parameters(**ranges), SpatialCoordinate(V.mesh())
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    return fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, parameters=mu, outputs=outputs(mu, *x))


@pytest.mark.parametrize("cell", [on_two_ranks_too("triangle"), "quadrilateral"])
def test_outputs_find_what_lies_between_their_points(cell):
    def outputs(mu, x, y):
        squared = (x - 0.3) ** 2 + (y - 0.6) ** 2
        return {
            "square": lambda u: conditional(And(abs(x - 0.3) < 4e-3, abs(y - 0.6) < 4e-3), u / 8e-3**2, 0) * dx,
            "disc": lambda u: conditional(sqrt(squared) < 1e-3, u / (pi * 1e-6), 0) * dx,
            "bell": lambda u: exp(-squared / 1e-7) * u / (pi * 1e-7) * dx,
            "hat": lambda u: max_value(1 - abs(x - 0.3) / 1e-4, 0) * u / 1e-4 * ds(3),
            "warm": lambda u: conditional(u > 0.7, 1, 0) * dx,
        }

    solution = fe.StandardSolver(ramp(outputs, cell)).solve()
    for name in ("square", "disc", "bell", "hat", "warm"):
        error, stated = abs(solution.output(name) - 0.3), solution.output_error(name)
        assert error < (1e-4 if name in ("disc", "bell") else 1e-8) and error < 3 * stated + 1e-9 and stated < 1e-4, (
            name
        )


@pytest.mark.mpi
def test_a_window_that_a_shape_moves_has_its_value_and_its_derivative():
    V, u, v = arguments(box("triangle", 4))
    mu, (x, y) = fe.Parameters(length=(1, 2)), SpatialCoordinate(V.mesh())
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == 0,
        bcs=[DirichletBC(V, 1, 1), DirichletBC(V, 2, 2)],
        parameters=mu,
        outputs={"window": lambda u: conditional(x < 0.5, u, 0) * dx},
        deformation=as_vector([mu.length * x, y]),
    )
    for solver in (fe.AdaptiveSolver(problem, None, 1e-4, output="window"), fe.LearningSolver(problem, 1e-6)):
        for length in (1.4, 2.0):  # the second puts the edge on facets
            solution = solver.solve(length=length)
            assert solution.output("window") == pytest.approx(0.5 + 0.125 / length)
            assert solution.gradient("window")["length"] == pytest.approx(-0.125 / length**2)


def heater(cell="triangle", degree=1):
    """A heater covers x < a, between cold ends. The mean is q (a²/4 - a³/6)."""
    V, u, v = arguments(box(cell, 8), degree)
    mu = fe.Parameters(a=(0.25, 0.75), q=(1, 2))
    equation = inner(grad(u), grad(v)) * dx == conditional(SpatialCoordinate(V.mesh())[0] < mu.a, mu.q, 0) * v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, 0, (1, 2)), parameters=mu, outputs={"mean": lambda u: u * dx})


@pytest.mark.parametrize("cell", ["interval", on_two_ranks_too("triangle")])
def test_the_stated_error_holds_what_a_heaters_edge_costs(cell):
    solver = fe.StandardSolver(heater(cell, 2))
    for a in (0.37, 0.6, 0.502):
        solution = solver.solve(a=a, q=1)
        assert 0.8 < solution.output_error("mean") / abs(solution.output("mean") - a**2 / 4 + a**3 / 6) < 1.5


def test_a_sweep_meets_its_tolerance_at_an_edge_or_says_why_not():
    solver = fe.AdaptiveSolver(heater("interval"), None, 1e-7, output="mean", max_unknowns=100)
    with pytest.warns(UserWarning, match="1 of 2 designs failed.*conditional"):
        aligned, cut = fe.studies.sweep(solver, {"a": [0.5, 0.37], "q": 1})
    assert aligned["mean"] == pytest.approx(1 / 24, rel=1e-7) and cut["failure"]


@pytest.mark.mpi
def test_a_moving_edge_has_no_derivative_and_the_other_parameters_keep_theirs():
    problem = heater("triangle", 2)
    solver = fe.StandardSolver(problem)
    for a in (0.37, 0.5):
        solution = solver.solve(a=a, q=2)
        with pytest.warns(UserWarning, match=r"\['a'\].*conditional"):
            gradient = solution.gradient("mean")
        assert np.isnan(gradient["a"]) and gradient["q"] == pytest.approx(solution.output("mean") / 2)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="conditional"):
        fe.reduced_functional(solver, "mean").derivative()
    with pytest.warns(UserWarning, match="conditional.*inside cells"):
        fe.LearningSolver(problem, 1e-4).solve(a=0.37)


def test_a_continuous_conditional_is_differentiated():
    V, u, v = arguments(box("interval", 8), 2)
    mu, (x,) = fe.Parameters(a=(0.25, 0.75)), SpatialCoordinate(V.mesh())
    equation = u.dx(0) * v.dx(0) * dx == conditional(x < mu.a, (mu.a - x) ** 3, 0) * v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"end": (1,)})
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert fe.StandardSolver(problem).solve(a=0.6).gradient("end")["a"] == pytest.approx(0.6**4 / 4, rel=1e-3)


@pytest.mark.parametrize("cell", ["interval", on_two_ranks_too("triangle")])
def test_materials_that_meet_inside_cells_are_estimated_at_any_contrast(cell):
    V, u, v = arguments(box(cell, 8), 2)
    mu, x = fe.Parameters(k=(1e-6, 1e6), a=(0.2, 0.4)), SpatialCoordinate(V.mesh())[0]
    equation = conditional(x < mu.a, mu.k, 1) * inner(grad(u), grad(v)) * dx == v * ds(2)
    solver = fe.StandardSolver(
        fe.Problem(equation, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"end": lambda u: u * ds(2)})
    )
    for k in (1e-6, 0.3, 20, 1e6):
        for a in (0.27, 0.33):
            solution = solver.solve(k=k, a=a)
            assert 0.4 < solution.output_error("end") / abs(solution.output("end") - (a / k + 1 - a)) < 3, (k, a)


def test_a_functions_gradient_is_exact_on_skewed_quadrilaterals():
    mesh = box("quadrilateral", 4)
    X = mesh.coordinates.dat.data
    X += 0.06 * np.cos(31 * X[:, ::-1] + 17 * X) * (X * (1 - X) > 0)
    V, u, v = arguments(mesh)
    g = Function(V).interpolate(np.prod([sin(pi * xi) for xi in SpatialCoordinate(mesh)]))
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == inner(grad(g), grad(v)) * dx, bcs=DirichletBC(V, 0, "on_boundary")
    )
    with warnings.catch_warnings(action="ignore"):  # of data that are a Function
        assert fe.AdaptiveSolver(problem, None, 1e-4).solve().relative_error(g) < 1e-10
