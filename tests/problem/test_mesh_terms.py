"""Stabilisation, penalties and Nitsche's method."""

import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe

EPSILON = 0.05


def optimal(h):
    return h / 2 * (1 / tanh(h / 2 / EPSILON) - 2 * EPSILON / h)


def strong(u):
    return u.dx(0) - EPSILON * u.dx(0).dx(0)


STABILISATIONS = {
    "SUPG": lambda u, v, h: h / 2 * strong(u) * v.dx(0),
    "optimal SUPG": lambda u, v, h: optimal(h) * strong(u) * v.dx(0),
    "least squares": lambda u, v, h: (4 / h**2 + 144 * EPSILON**2 / h**4) ** -0.5 * strong(u) * strong(v),
    "artificial diffusion": lambda u, v, h: (max_value(EPSILON, h) - EPSILON + h / 2) * u.dx(0) * v.dx(0),
}


def convection(stabilisation):
    V, u, v = arguments(box("interval", 10))
    (x,) = SpatialCoordinate(V.mesh())
    exact = (exp((x - 1) / EPSILON) - exp(-1 / EPSILON)) / (1 - exp(-1 / EPSILON))
    a = (EPSILON * u.dx(0) * v.dx(0) + u.dx(0) * v + stabilisation(u, v, CellDiameter(V.mesh()))) * dx
    equation, bc = a == Constant(0) * v * dx, DirichletBC(V, exact, (1, 2))
    return fe.Problem(equation, bcs=bc), exact, stock(equation, V, bc)


@pytest.mark.long("optimal SUPG", "least squares", "artificial diffusion")
@pytest.mark.parametrize("name", [on_two_ranks_too("SUPG"), *list(STABILISATIONS)[1:]])
def test_the_prior_learns_the_pde_alone_and_a_tolerance_is_met(name):
    problem, exact, expected = convection(STABILISATIONS[name])
    plain = fe.StandardSolver(problem).solve()
    assert differ(plain, expected) < 1e-12 and 0.5 < plain.estimate() / plain.relative_error(exact) < 2
    prior = briefly_trained(problem, 40)
    x = torch.linspace(0, 1, 30, dtype=torch.float64)
    assert (prior(x[:, None], []) - torch.exp((x - 1) / EPSILON)).abs().max() < 1e-3
    assert fe.AdaptiveSolver(problem, prior, 1e-4).solve().relative_error(exact) < 1e-4


def test_a_stabilisation_with_a_fixed_size_gets_a_warning():
    problem, _, _ = convection(lambda u, v, h: 0.05 * strong(u) * v.dx(0))
    with pytest.warns(UserWarning, match="CellDiameter"):
        fe.StandardSolver(problem).solve().estimate()


@pytest.mark.long("without penalty", "penalty alone")
@pytest.mark.parametrize("kind", [on_two_ranks_too("symmetric"), "without penalty", "penalty alone"])
def test_dirichlet_data_imposed_weakly(kind):
    V, u, v = arguments(mesh := box("triangle", 4))
    exact, n = wave(SpatialCoordinate(mesh), 3), FacetNormal(mesh)
    size = CellVolume(mesh) / FacetArea(mesh) if kind == "symmetric" else CellDiameter(mesh)
    F = (inner(grad(u), grad(v)) + div(grad(exact)) * v) * dx - dot(grad(exact), n) * v * ds(4)
    if kind != "without penalty":
        F += 20 / size * (u - exact) * v * ds((1, 2, 3))
    if kind != "penalty alone":
        F -= (dot(grad(u), n) * v + (1 if kind == "symmetric" else -1) * (u - exact) * dot(grad(v), n)) * ds((1, 2, 3))
    problem = fe.Problem(lhs(F) == rhs(F))
    prior = briefly_trained(problem, 25)
    assert prior([[0.3, 0], [0.6, 0.5]], []).tolist() == pytest.approx([sin(1.4), sin(3.05)], abs=1e-3)
    solution = fe.AdditiveSolver(problem, prior).solve()
    assert 0.5 < solution.estimate() / solution.relative_error(exact) < 2
    assert fe.AdaptiveSolver(problem, prior, 1e-4).solve().relative_error(exact) < 1e-4


def test_a_penalty_on_the_normal_displacement_leaves_the_tangent_free():
    V = VectorFunctionSpace(mesh := box("triangle", 4), "CG", 1)
    u, v, n = TrialFunction(V), TestFunction(V), FacetNormal(mesh)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * dx
    a += 100 / CellDiameter(mesh) * dot(u, n) * dot(v, n) * ds((1, 3))
    prior = briefly_trained(fe.Problem(a == 8 * v[0] * ds(2)))
    assert prior([[0.5, 0], [1, 1]], []).flatten().tolist() == pytest.approx([1.5, 0, 3, -1], abs=1e-3)
