"""Solutions on parts with corners, against published values and closed forms."""

import dataclasses

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe

SMALL = fe.MLP([10, 10])


@pytest.fixture(scope="module")
def duct():
    return train(ell(8), iterations=50, network=SMALL)


@pytest.mark.mpi
def test_the_mean_flow_in_an_l_shaped_duct(duct):
    solution = fe.AdditiveSolver(ell(8), duct).solve()
    assert assemble(fe.expand(solution.ufl * dx(degree=30))) == pytest.approx(0.2140758, abs=5e-6)


@pytest.mark.filterwarnings("ignore:Even degree")
def test_nothing_is_undefined_at_a_corner(duct, tmp_path):
    for solver in (fe.AdditiveSolver, fe.MultiplicativeSolver):
        solution = solver(ell(8), duct).solve()
        assert solution.at([[0, 0], [1, 1], [0, -1]]) == pytest.approx(0, abs=1e-12)
    assert np.isfinite(solution.save(tmp_path / "u.pvd", degree=4).dat.data_ro).all()


def test_the_leading_coefficient_of_motzs_problem():
    mesh = marked(RectangleMesh(8, 4, 1, 1, originX=-1), lambda x, y: (y == 0) & (x < 0), lambda x, y: x == 1)
    V, u, v = arguments(mesh)
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 500, 2)]
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs)
    solution = fe.AdditiveSolver(problem, train(problem, iterations=80, network=SMALL)).solve()
    # The modes r^(k + 1/2) cos((k + 1/2) θ) are orthogonal on a half circle.
    turns = pi * (np.arange(200) + 0.5) / 200
    values = solution.at(0.5 * np.column_stack([np.cos(turns), np.sin(turns)]))
    assert 2 * np.mean(values * np.cos(turns / 2)) / sqrt(0.5) == pytest.approx(401.162453745, rel=2e-6)


def reentrant(n, degree=1):
    V, u, v = arguments(ell(n).mesh, degree)
    x, y = SpatialCoordinate(V.mesh())
    exact = (x**2 + y**2) ** (1 / 3) * sin(2 / 3 * (atan2(-x - y, y - x) + 3 * pi / 4)) + sin(3 * x) * y
    source = 9 * sin(3 * x) * y
    return fe.Problem(inner(grad(u), grad(v)) * dx == source * v * dx, bcs=DirichletBC(V, exact, "on_boundary")), exact


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_prior_that_has_the_singular_part_restores_the_full_order(degree):
    """The prior has the singular function from train's own analysis, and nothing of the smooth part."""
    problem, _ = reentrant(4)
    prior = train(problem, iterations=0, network=fe.MLP([]))
    x = torch.tensor(np.random.default_rng(0).uniform(0.01, 1, (50, 2)) * [-1, 1])
    model, (_, biases) = prior.model, np.divmod(np.arange(len(prior.model.weights)), 3)

    def with_biases(values):
        weights = torch.zeros_like(model.weights)
        weights[biases == 2] = torch.as_tensor(values)
        return dataclasses.replace(model, weights=weights)

    units = np.vstack([np.zeros(model.network.sizes[-1]), np.eye(model.network.sizes[-1])[:3]])
    level, *columns = (with_biases(unit)(x, x[:, :0]).numpy() for unit in units)
    singular = x.norm(dim=1).numpy() ** (2 / 3) * np.sin(2 / 3 * torch.atan2(x[:, 1], x[:, 0]).numpy())
    prior.model = with_biases(np.linalg.lstsq((columns - level).T, singular - level)[0] @ units[1:])
    cases = [reentrant(n, degree) for n in (8, 16)]
    errors = [fe.AdditiveSolver(p, prior, quadrature_degree=10).solve().relative_error(exact) for p, exact in cases]
    assert order(errors) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("degree", [on_two_ranks_too(1), 2])
def test_the_estimate_holds_at_a_corner(degree):
    problem, exact = reentrant(8, degree)
    solution = fe.AdditiveSolver(problem, train(problem, iterations=40, network=SMALL)).solve()
    error = solution.relative_error(exact)
    assert error < 2e-4 and 0.5 < solution.estimate() / error < 2


@pytest.mark.parametrize("order_of_conditions", [1, -1])
def test_data_that_jump(order_of_conditions):
    V, u, v = arguments(box("triangle", 4))
    bcs = [DirichletBC(V, 0, (1, 2, 3)), DirichletBC(V, 1, 4)][::order_of_conditions]
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs)
    solution = fe.AdditiveSolver(problem, train(problem, iterations=40, network=SMALL)).solve()
    k = np.arange(1, 200, 2) * pi
    series = np.sum(4 / k * np.sin(0.1 * k) * np.sinh(0.9 * k) / np.sinh(k))
    assert solution.at([[0.5, 0.5], [0.1, 0.9]]) == pytest.approx([0.25, series], abs=1e-4)
    assert solution.at([0, 1]) == pytest.approx(float(order_of_conditions == 1), abs=1e-12)


@pytest.mark.mpi
def test_a_crack_whose_faces_differ():
    V, u, v = arguments(marked(tiles(lambda x, y: True, 8, lambda x, y: y == 0 and x < 0), lambda x, y: y != 0))
    x, y = SpatialCoordinate(V.mesh())
    side = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(sign(y))
    exact = sqrt((sqrt(x**2 + y**2) - x) / 2) * side
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=DirichletBC(V, exact, 1))
    solution = fe.AdditiveSolver(problem, train(problem, iterations=40, network=SMALL)).solve()
    assert solution.relative_error(exact) < 1e-4


@pytest.mark.long("prior1")
@pytest.mark.parametrize("prior", [on_two_ranks_too(None), fe.Prior(lambda x, mu: 0.1 * torch.cos(x).prod(1))])
def test_local_refinement_meets_a_tolerance_at_a_corner(prior):
    problem, exact = reentrant(4)
    solution = fe.AdaptiveSolver(problem, prior, 1e-5, quadrature_degree=10).solve()
    assert solution.relative_error(exact) < 1e-5 and solution.space.dim() < 10_000


@pytest.mark.mpi(min_size=2)
def test_the_members_of_an_ensemble_exchange_locally_refined_solutions():
    ensemble = Ensemble(COMM_WORLD, 1)
    (V, u, v), mu = arguments(box("triangle", 2, ensemble.comm), 4), fe.Parameters(k=(0, 1))
    x, y = SpatialCoordinate(V.mesh())
    exact = exp(-8 * ((x - mu.k) ** 2 + y**2))
    problem = fe.Problem(u * v * dx == exact * v * dx, parameters=mu)
    solutions = fe.AdaptiveSolver(problem, None, 1e-3, quadrature_degree=12).solve_many([{"k": 0}, {"k": 1}], ensemble)
    assert all(
        solution.relative_error(exact) < 1e-3 and solution.space.mesh() is not V.mesh() for solution in solutions
    )
