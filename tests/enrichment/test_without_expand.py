"""A prior's operator in Firedrake's own conditions, interpolations and forms."""

import numpy as np
import pytest
import torch
from firedrake import *

import firedrake_enrich as fe

pytestmark = pytest.mark.mpi


@pytest.fixture
def case():
    mesh = UnitSquareMesh(6, 6)
    x, y = SpatialCoordinate(mesh)
    mu = fe.Parameters(k=(1, 3))
    prior = fe.Prior(lambda x, mu: torch.sin(mu[:, 0] * x[:, 0]) * torch.exp(x[:, 1]))
    return FunctionSpace(mesh, "CG", 2), mu, prior.ufl(mesh, mu), sin(mu.k * x) * exp(y)


def are_equal(first, second):
    return np.allclose(first.dat.data_ro, second.dat.data_ro, rtol=0, atol=1e-10)


@pytest.mark.parametrize("datum", [lambda u: u, lambda u: 1 - u, lambda u: u.dx(0)], ids=["bare", "sum", "slope"])
def test_a_condition_has_the_nodal_values_and_follows_the_parameters(case, datum):
    V, mu, u_theta, exact = case
    conditions = [DirichletBC(V, datum(u), "on_boundary") for u in (u_theta, exact)]
    for k in 1.5, 2.5:
        mu.assign(k=k)
        functions = [Function(V), Function(V)]
        for condition, function in zip(conditions, functions):
            condition.apply(function)
        assert are_equal(*functions)


def test_interpolation_projection_and_assembly(case):
    V, _, u_theta, exact = case
    for expression in lambda u: u, lambda u: u**2 + div(grad(u)):
        assert are_equal(*(Function(V).interpolate(expression(u)) for u in (u_theta, exact)))
    rule = {"form_compiler_parameters": {"quadrature_degree": 12}, "solver_parameters": {"ksp_rtol": 1e-14}}
    assert are_equal(*(project(u, V, **rule) for u in (u_theta, exact)))
    ours, theirs = (assemble(u.dx(0) * dx(degree=4) + u * ds(degree=5)) for u in (u_theta, exact))
    assert ours == pytest.approx(theirs, rel=1e-10)


def test_what_would_be_inexact_names_the_remedy(case):
    V, _, u_theta, _ = case
    mesh = V.mesh()
    kinked = fe.Prior(lambda x, mu: torch.relu(x[:, 0] - 0.4)).ufl(mesh)
    with pytest.raises(ValueError, match=r"fe\.expand"):
        assemble(kinked * dx)
    with pytest.raises(ValueError, match="kink"):
        assemble(div(grad(kinked)) * dx)
    with pytest.raises(ValueError, match=r"prior\.interpolate"):
        Function(FunctionSpace(mesh, "RT", 1)).interpolate(2 * grad(u_theta))
