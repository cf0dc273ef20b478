"""Gradients where differences fail, against closed forms."""

import logging

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.prior.calculus import LAPLACIAN


def solvers(problem):
    return fe.StandardSolver(problem), fe.AdaptiveSolver(problem, None, 1e-3), fe.LearningSolver(problem, 1e-8)


def test_a_confined_layer_that_is_nearly_incompressible():
    V = VectorFunctionSpace(box("triangle", 2), "CG", 1)
    u, v, mu = TrialFunction(V), TestFunction(V), fe.Parameters(nu=(0, 0.49999))
    stress = (sym(grad(u)) + mu.nu / (1 - 2 * mu.nu) * div(u) * Identity(2)) / (1 + mu.nu)
    bcs = [DirichletBC(V.sub(0), 0, (1, 2)), DirichletBC(V.sub(1), 0, 3)]
    outputs = {"top": lambda u: u[1] * ds(4)}
    problem = fe.Problem(inner(stress, grad(v)) * dx == v[1] * ds(4), bcs=bcs, parameters=mu, outputs=outputs)
    for solver in solvers(problem):
        solver.solve_many(mu.sample(8))
        for nu in (0.499, 0.4999, 0.49999):
            assert solver.solve(nu=nu).gradient("top")["nu"] == pytest.approx(
                2 * nu * (nu - 2) / (1 - nu) ** 2, rel=1e-7
            )


@pytest.mark.mpi
def test_a_range_from_zero_and_dirichlet_data():
    V, u, v = arguments(box("interval", 4))
    mu = fe.Parameters(Re=(0, 1e6), hot=(0, 2))
    equation = u.dx(0) * v.dx(0) * dx + sqrt(mu.Re) * u * v * ds(2) == 0
    problem = fe.Problem(equation, bcs=DirichletBC(V, mu.hot**2, 1), parameters=mu, outputs={"end": (1,)})
    for solver in solvers(problem):  # the end has hot² / (1 + √Re)
        assert solver.solve(Re=9, hot=2).gradient("end") == pytest.approx({"Re": -1 / 24, "hot": 1}, rel=1e-7)
        with pytest.warns(UserWarning, match=r"'end' by \['Re'\]"):
            assert solver.solve(Re=0, hot=2).gradient("end") == pytest.approx({"Re": np.nan, "hot": 4}, nan_ok=True)


def test_a_power_of_a_norm_at_no_load():
    V, u, v = arguments(box("interval", 4))
    mu = fe.Parameters(load=(0, 1))
    outputs = {"peak": lambda u: sqrt(u.dx(0) ** 2) ** 4 * dx}
    problem = fe.Problem(
        u.dx(0) * v.dx(0) * dx == mu.load * v * ds(2), bcs=DirichletBC(V, 0, 1), parameters=mu, outputs=outputs
    )
    assert fe.StandardSolver(problem).solve(load=0).gradient("peak")["load"] == pytest.approx(0, abs=1e-12)


@pytest.mark.mpi
def test_a_preconditioner_with_no_transpose():
    problem = plume()
    expected = fe.StandardSolver(problem).solve().gradient("mean")
    for solver in (
        fe.StandardSolver(problem, {"pc_type": "sor"}),
        fe.LearningSolver(problem, 1e-7, solver_parameters={"pc_type": "sor"}),
    ):
        assert solver.solve().gradient("mean") == pytest.approx(expected, rel=1e-5)


def check_against_differences(solver, name, **at):
    for parameter, slope in solver.solve(**at).gradient(name).items():
        values = [solver.solve(**at | {parameter: at[parameter] + 1e-3 * n}).output(name) for n in (-2, -1, 1, 2)]
        assert slope == pytest.approx(np.dot([1, -8, 8, -1], values) / 12e-3, rel=1e-7), parameter


@pytest.mark.parametrize("method", [fe.AdditiveSolver, fe.MultiplicativeSolver])
def test_a_null_space_on_a_changing_shape(method):
    V, u, v = arguments(box("interval", 4))
    mu, (x,) = fe.Parameters(k=(2, 4)), SpatialCoordinate(V.mesh())
    length = 1 + mu.k / 4
    equation = mu.k * u.dx(0) * v.dx(0) * dx == (x - length / 2) * v * dx
    problem = fe.Problem(equation, parameters=mu, outputs={"end": (1,)}, deformation=x + mu.k * x * x / 4)
    check_against_differences(
        method(problem, fe.Prior(crude), nullspace=VectorSpaceBasis(constant=True, comm=V.comm)), "end", k=3
    )


@pytest.mark.parametrize(
    "model", [crude, lambda x, mu: crude(x, mu.detach()), lambda x, mu: crude(x, mu) * np.exp(mu[0, 0].item())]
)
def test_a_prior_that_autograd_cannot_follow_gets_differences(model, caplog):
    base, _ = poisson(box("interval", 3))
    problem = fe.Problem(
        base.residual == 0, base.unknown, base.bcs, base.parameters, outputs={"j": lambda u: u * u * dx}
    )
    with caplog.at_level(logging.INFO, "firedrake_enrich"):
        check_against_differences(fe.AdditiveSolver(problem, fe.Prior(model), quadrature_degree=8), "j", k=3)
    assert ("by differences" in caplog.text) == (model is not crude)


def test_a_trained_prior_has_the_tangents_that_autograd_gives():
    prior = briefly_trained(poisson(box("triangle", 3))[0], 1)
    x, requests = torch.tensor(np.random.default_rng(0).random((20, 2))), [(0, ()), (0, (1,)), (0, LAPLACIAN)]
    mu, directions = np.array([[2.5], [3.5]]), np.array([[1.0], [-2.0]])
    own, wrapped = (p.tangents(2, requests, 1)(x, mu, directions) for p in (prior, fe.Prior(lambda *a: prior(*a))))
    assert own == pytest.approx(wrapped, rel=1e-9, abs=1e-11)
