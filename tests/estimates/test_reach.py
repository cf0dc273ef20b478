"""Estimates where two degrees say little: strong singularities, rounding, poles, and the mesh of learned solutions."""

import numpy as np
import pytest
from cases import *
from firedrake import *
from irksome import Dt

import firedrake_enrich as fe
from firedrake_enrich.solvers import probes


def unknowns(mesh, degree=1, **vector):
    V = (VectorFunctionSpace if vector else FunctionSpace)(mesh, "CG", degree, **vector)
    return V, Function(V), TestFunction(V), SpatialCoordinate(mesh)


def checkerboard(degree):
    """It passes the heat sqrt(k) (Keller, 1964)."""
    V, T, v, (x, y) = unknowns(box("triangle", 8), degree)
    mu = fe.Parameters(k=(1, 10000))
    k = conditional((x - 0.5) * (y - 0.5) > 0, mu.k, 1)
    bcs = [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    return fe.Problem(k * inner(grad(T), grad(v)) * dx == 0, T, bcs, mu, outputs={"heat": lambda T: -k * T.dx(0) * dx})


@pytest.mark.parametrize("degree", [on_two_ranks_too(1), 2])
def test_the_rate_at_a_junction_of_materials_is_measured(degree):
    solver = fe.StandardSolver(checkerboard(degree))
    for k in (3, 30, 10000):
        solution = solver.solve(k=k)
        assert 0.6 < solution.output_error("heat") / abs(solution.output("heat") - np.sqrt(k)) < 1.3


def test_the_area_under_a_threshold_states_the_error_of_its_chords():
    V, u, v, (x, _) = unknowns(box("triangle", 4), 2)
    mu = fe.Parameters(level=(0.05, 0.9))
    outputs = {"area": lambda u: conditional(u < mu.level, 1, 0) * dx}
    solver = fe.StandardSolver(fe.Problem((u - x**2) * v * dx == 0, u, parameters=mu, outputs=outputs))
    for solution in solver.solve_many({"level": [0.07, 0.21, 0.33, 0.6, 0.83]}):
        error = abs(solution.output("area") - np.sqrt(solution.parameters["level"]))
        assert error < 2 * solution.output_error("area") < 1e-4


def test_a_first_mesh_with_a_junction_is_not_trusted():
    solution = fe.AdaptiveSolver(checkerboard(1), None, 0.5).solve(k=10000)
    assert solution.output_error("heat") > 0.6 * abs(solution.output("heat") - 100)


@pytest.mark.parametrize("length", [400, on_two_ranks_too(500), 700])
def test_rounding_in_a_slender_beam_is_stated(length):
    V, u, v, _ = unknowns(RectangleMesh(20, 1, length, 1), 3, dim=2)
    F = inner(sym(grad(u)), grad(v)) * dx + v[1] * ds(2)
    solution = fe.StandardSolver(
        fe.Problem(F == 0, u, DirichletBC(V, 0, 1), outputs={"tip": lambda u: -u[1] * ds(2)})
    ).solve()
    right = 4 * length**3 + 2.4 * length
    assert abs(solution.output("tip") - right) < solution.output_error("tip") < 0.01 * right


@pytest.mark.filterwarnings("ignore:A Minimum is infinite")
@pytest.mark.mpi
def test_a_pole_inside_an_expression_or_at_a_point_has_an_infinite_error():
    V, u, v, _ = unknowns(RectangleMesh(8, 4, 2, 1), 2, dim=2)

    def stress(u):
        return 2 * sym(grad(u)) + 1.5 * div(u) * Identity(2)

    def size(u):
        return sqrt(inner(stress(u), stress(u)))

    outputs = {
        "margin": fe.Minimum(lambda u: 1 - size(u) / 250),
        "safety": fe.Minimum(lambda u: 250 / size(u)),
        "corner": fe.PointValue(size, (0, 1)),
        "inside": fe.PointValue(size, (1, 0.5)),
    }
    F = inner(stress(u), grad(v)) * dx + v[1] * ds(2)
    solution = fe.StandardSolver(fe.Problem(F == 0, u, DirichletBC(V, 0, 1), outputs=outputs)).solve()
    assert [solution.output_error(name) == np.inf for name in outputs] == [True, True, True, False]


@pytest.mark.mpi
def test_a_gradient_gets_a_space_that_resolves_it():
    V, T, v, _ = unknowns(UnitIntervalMesh(2))
    mu = fe.Parameters(q=(0, 1))
    problem = fe.Problem(
        (T.dx(0) * v.dx(0) - mu.q * v) * dx == 0, T, DirichletBC(V, 20, (1, 2)), mu, outputs={"mean": lambda T: T * dx}
    )
    assert fe.AdaptiveSolver(problem, None, 1e-8, output="mean").solve(q=0).gradient("mean")["q"] == pytest.approx(
        1 / 12
    )


def fin(mesh, degree, **outputs):
    V, T, v, _ = unknowns(mesh, degree)
    mu = fe.Parameters(m=(1.35, 20))
    F = (inner(grad(T), grad(v)) + mu.m**2 * T * v) * dx
    return fe.Problem(F == 0, T, DirichletBC(V, 1, 1), mu, outputs=outputs)


@pytest.mark.long("tetrahedron-2-True")
@pytest.mark.parametrize(
    "cell, degree, is_large",
    [on_two_ranks_too("interval", 1, False), on_two_ranks_too("triangle", 1, True), ("tetrahedron", 2, True)],
)
def test_a_learned_solution_states_the_error_of_its_mesh(cell, degree, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(probes, "_AFFORDABLE", {2: 0, 3: 0})
    m = np.linspace(1.35, 20, 20)
    solver = fe.LearningSolver(fin(box(cell, 10 // degree), degree, mean=lambda T: T * dx), 1e-4, "mean")
    table = fe.studies.sweep(solver, {"m": m})
    errors = abs(np.array(table["mean"]) - np.tanh(m) / m)
    ratios = np.array(table["mean error"]) / errors
    assert errors[-1] > 1e-3 and ratios.min() > 0.7 and ratios[-1] < (20 if cell == "tetrahedron" else 3)


@pytest.mark.mpi
def test_a_learned_threshold_meets_its_tolerance():
    problem = fin(UnitIntervalMesh(100), 2, hot=lambda T: conditional(T > 0.5, 1, 0) * dx)
    designs = problem.parameters.sample(40)
    solver = fe.LearningSolver(problem, 1e-4, "hot")
    learned, plain = (
        fe.studies.sweep(own, designs, errors=False)["hot"] for own in (solver, fe.StandardSolver(problem))
    )
    assert learned == pytest.approx(plain, rel=1e-4) and solver.mesh_solves < 20


@pytest.mark.parametrize("offset, is_reduced", [on_two_ranks_too(0, True), (1e5, False)])
def test_a_quadratic_output_needs_no_mesh_unless_an_offset_cancels_its_digits(offset, is_reduced):
    V, T, v, (x,) = unknowns(UnitIntervalMesh(100), 2)
    mu = fe.Parameters(k=(0.1, 1), m=(1, 5))
    rise = T - Constant(offset)
    F = (mu.k * T.dx(0) * v.dx(0) + mu.m * rise * v - x * v) * dx
    outputs = {"cost": lambda T: (mu.k * T.dx(0) ** 2 + (T - Constant(offset) - mu.m * x / 10) ** 2) * dx}
    problem = fe.Problem(F == 0, T, DirichletBC(V, offset + mu.k, 1), mu, outputs=outputs)
    designs = mu.sample(60)
    solver = fe.LearningSolver(problem, 1e-5, "cost")
    learned, plain = (
        fe.studies.sweep(own, designs, errors=False)["cost"] for own in (solver, fe.StandardSolver(problem))
    )
    assert learned == pytest.approx(plain, rel=1e-5)
    assert ("each design assembles it" not in solver.explain()) == is_reduced
    assert solver.mesh_solves < 20 or not is_reduced


@pytest.mark.long
def test_a_penalty_does_not_round_a_learned_trajectory_beyond_its_tolerance():
    _, T, v, _ = unknowns(UnitIntervalMesh(12))
    t, mu = Constant(0), fe.Parameters(k=(0.5, 2))
    F = (Dt(T) * v + mu.k * T.dx(0) * v.dx(0)) * dx + 1e14 * (T - 5 - sin(2 * t)) * v * ds(1)
    problem = fe.Problem(F == 0, T, parameters=mu, time=(t, 0, 1), initial=5, outputs={"rise": lambda T: (T - 5) * dx})
    solvers = fe.LearningSolver(problem, 1e-5, "rise", steps=20), fe.StandardSolver(problem, steps=20)
    learned, plain = (fe.studies.sweep(own, mu.sample(8), errors=False)["rise"] for own in solvers)
    assert learned == pytest.approx(plain, rel=1e-5)


@pytest.mark.mpi
def test_a_learned_maximum_finds_the_hotter_of_two_spots():
    _, T, v, (x,) = unknowns(UnitIntervalMesh(200))
    mu = fe.Parameters(place=(0.3, 0.9), power=(0.2, 1.1))
    heaters = exp(-(((x - 0.1) / 0.02) ** 2)) + mu.power * exp(-(((x - mu.place) / 0.02) ** 2))
    F = (1e-4 * T.dx(0) * v.dx(0) + T * v - heaters * v) * dx(degree=6)
    problem = fe.Problem(F == 0, T, parameters=mu, outputs={"hottest": fe.Maximum(lambda T: T)})
    designs = mu.sample(100)
    solvers = fe.LearningSolver(problem, 1e-4, "hottest"), fe.StandardSolver(problem)
    learned, plain = (fe.studies.sweep(own, designs, errors=False)["hottest"] for own in solvers)
    assert learned == pytest.approx(plain, rel=1e-4) and max(plain) > 1.05 * min(plain)


def test_each_component_of_a_learned_vector_meets_the_tolerance():
    V, u, v, (x, y) = unknowns(RectangleMesh(12, 4, 3, 1), 2, dim=2)
    mu = fe.Parameters(a=(0.3, 3), b=(0.3, 3), c=(0.3, 3))
    stiffness = conditional(x < 1, mu.a, conditional(x < 2, mu.b, mu.c))
    F = stiffness * (inner(sym(grad(u)), grad(v)) + div(u) * div(v)) * dx - (v[0] + 1e-5 * v[1]) * ds(2)
    problem = fe.Problem(F == 0, u, DirichletBC(V, 0, 1), mu, outputs={"tip": (3, 0.5)})
    designs = mu.sample(60)
    solvers = fe.LearningSolver(problem, 1e-3, "tip"), fe.StandardSolver(problem)
    learned, plain = (np.array([own.output("tip") for own in solver.solve_many(designs)]) for solver in solvers)
    assert learned == pytest.approx(plain, rel=1e-3, abs=0) and solvers[0].mesh_solves < 40
