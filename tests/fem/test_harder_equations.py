"""Nonlinear and vector problems, and curved boundaries."""

import pytest
import torch
from _geometry import holed_mesh
from cases import *
from firedrake import *

import firedrake_enrich as fe

pytestmark = pytest.mark.mpi


def quasilinear(n):
    V, _, v = arguments(box("interval", n))
    u, mu = Function(V), fe.Parameters(k=(2, 4))
    exact = wave(SpatialCoordinate(V.mesh()), mu.k)
    flux = (1 + exact**2) * exact.dx(0)
    F = ((1 + u**2) * u.dx(0) * v.dx(0) + (u**3 - exact**3 + flux.dx(0)) * v) * dx
    F += (u**3 - exact**3 - flux) * v * ds(2)
    return fe.Problem(F == 0, u, bcs=DirichletBC(V, exact, 1), parameters=mu), exact


def semilinear(n):
    V, _, v = arguments(box("triangle", n))
    u, mu = Function(V), fe.Parameters(k=(2, 4))
    exact = wave(SpatialCoordinate(V.mesh()), mu.k)
    F = (inner(grad(u), grad(v)) + (exp(u) - exp(exact) + div(grad(exact))) * v) * dx
    return fe.Problem(F == 0, u, bcs=DirichletBC(V, exact, "on_boundary"), parameters=mu), exact


@pytest.mark.parametrize("solver_class", [fe.AdditiveSolver, fe.MultiplicativeSolver])
@pytest.mark.parametrize("case", [quasilinear, semilinear])
def test_nonlinear_convergence(case, solver_class):
    cases = map(case, (16, 32))
    errors = [solver_class(p, fe.Prior(crude), quadrature_degree=8).solve().relative_error(exact) for p, exact in cases]
    assert order(errors) == pytest.approx(2, abs=0.1) and errors[-1] < 1e-4


def test_a_trained_prior_saves_newton_iterations():
    problem, exact = quasilinear(16)
    prior = train(problem, iterations=50, network=fe.MLP([10, 10]))
    plain, enriched = fe.StandardSolver(problem).solve(), fe.AdditiveSolver(problem, prior).solve()
    assert enriched.iterations <= 2 < 4 <= plain.iterations and not problem.unknown.dat.data_ro.any()
    assert enriched.relative_error(exact) < plain.relative_error(exact) / 300


def test_an_equation_that_has_no_meaning_at_zero():
    V, _, v = arguments(box("interval", 16))
    u, (x,) = Function(V).assign(1), SpatialCoordinate(V.mesh())
    exact = 1 + sin(2 * x) / 2
    F = (u.dx(0) / u * v.dx(0) + (ln(u) - ln(exact) + ln(exact).dx(0).dx(0)) * v) * dx
    problem = fe.Problem(F == 0, u, bcs=DirichletBC(V, exact, "on_boundary"))
    prior = train(problem, iterations=15, network=fe.MLP([8, 8]))
    plain, enriched = fe.StandardSolver(problem).solve(), fe.AdditiveSolver(problem, prior).solve()
    assert 300 * enriched.relative_error(exact) < plain.relative_error(exact) < 1e-3


def test_a_start_with_a_singular_jacobian_stops_neither_training_nor_later_solves():
    V, _, v = arguments(box("interval", 16))
    u, (x,) = Function(V), SpatialCoordinate(V.mesh())
    exact = 40 + 20 * sin(2 * x)
    F = (u**2 * u.dx(0) * v.dx(0) + (exact**3 / 3).dx(0).dx(0) * v) * dx
    problem = fe.Problem(F == 0, u, bcs=DirichletBC(V, exact, "on_boundary"))
    prior = train(problem, iterations=15, network=fe.MLP([8, 8]))
    assert fe.AdditiveSolver(problem, prior, quadrature_degree=8).solve().relative_error(exact) < 1e-6
    plain = fe.StandardSolver(problem, quadrature_degree=8)
    for _ in range(2):
        with pytest.raises(ConvergenceError):
            plain.solve()
    u.assign(40)
    assert plain.solve().relative_error(exact) < 1e-3


def elasticity(n):
    """Clamped on the left, sliding on the base, and loaded elsewhere."""
    V, mu = VectorFunctionSpace(box("triangle", n), "CG", 1), fe.Parameters(k=(2, 4))
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    exact = as_vector([sin(x) * cos(y), x * sin(y)])

    def stress(u):
        return 2 * sym(grad(u)) + mu.k * div(u) * Identity(2)

    L = -dot(div(stress(exact)), v) * dx + dot(stress(exact) * FacetNormal(V.mesh()), v) * ds((2, 4))
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V.sub(1), 0, 3)]
    return fe.Problem(inner(stress(u), grad(v)) * dx == L, bcs=bcs, parameters=mu), exact


def test_vector_convergence():
    def model(points, mu):
        x, y = points.T
        return torch.stack([torch.sin(x) * torch.cos(y), x * torch.sin(y)], 1) + 0.02 * torch.cos(2 * points + 1)

    cases = map(elasticity, (16, 32))
    errors = [fe.AdditiveSolver(p, fe.Prior(model), quadrature_degree=6).solve().relative_error(e) for p, e in cases]
    assert order(errors) == pytest.approx(2, abs=0.15) and errors[-1] < 1e-4
    with pytest.raises(ValueError, match="scalar problem"):
        fe.MultiplicativeSolver(elasticity(2)[0], fe.Prior(model))


def test_a_vector_prior_trains():
    problem, exact = elasticity(16)
    prior = train(problem, iterations=30, network=fe.MLP([10, 10]))
    solution = fe.AdditiveSolver(problem, prior, quadrature_degree=6).solve()
    assert solution.relative_error(exact) < 1e-5 and solution.at([[0.5, 0.5]]).shape == (1, 2)
    assert fe.studies.pictures(solution, component=1).table["max"][0] == pytest.approx(sin(1), abs=0.01)


def test_a_displacement_in_one_dimension():
    V = VectorFunctionSpace(box("interval", 4), "CG", 1)
    u, v, (x,) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == sin(x) * v[0] * dx, bcs=DirichletBC(V, 0, 1))
    solution = fe.AdditiveSolver(problem, train(problem, iterations=30, network=fe.MLP([8]))).solve()
    exact = as_vector([sin(x) - x * cos(1)])
    assert solution.relative_error(exact) < 1e-4
    assert errornorm(exact, solution.interpolate(VectorFunctionSpace(V.mesh(), "CG", 4))) < 1e-4


def test_curved_gmsh_meshes_keep_the_order():
    """The data on the hole are those of the true circle, so a polygon would limit the order to 2."""

    def error(size, geometry):
        mesh = holed_mesh(lambda shapes: shapes.addRectangle(-1, -1, 0, 2, 2), [(0, 0, 0.5)], size, geometry)
        V, u, v = arguments(mesh, 2)
        x = SpatialCoordinate(mesh)
        exact = ln(4 * dot(x, x))
        problem = fe.Problem(inner(grad(u), grad(v)) * dx == -4 * v * ds(2), bcs=DirichletBC(V, exact, 1))
        prior = fe.Prior(lambda x, mu: 0.9 * torch.log(4 * x.square().sum(1)))
        solver = fe.AdditiveSolver(problem, prior, source="strong", quadrature_degree=6)
        return solver.solve().relative_error(exact, quadrature_degree=8)

    errors = [error(size, 2) for size in (0.2, 0.1)]
    assert order(errors) > 2.7 and errors[-1] < error(0.1, 1) / 30
