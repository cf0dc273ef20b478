"""The external operator against the same function written in UFL."""

import pytest
import torch
from cases import arguments, box, bump, crude, torch_bump, torch_wave, wave
from firedrake import *

import firedrake_enrich as fe


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_value_gradient_and_hessian_in_cells_and_on_facets(cell):
    mesh, mu = box(cell, 2), fe.Parameters(k=(2, 4))
    exact = wave(SpatialCoordinate(mesh), mu.k)
    error = fe.Prior(torch_wave).ufl(mesh, mu) - exact
    squares = error**2 + inner(grad(error), grad(error)) + inner(grad(grad(error)), grad(grad(error)))
    form = fe.expand(squares * dx(degree=3) + squares * ds(degree=4))
    for k in (2.0, 3.7):
        mu.assign(k=k)
        assert assemble(form) < 1e-25


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_facet_rules_are_exact_for_polynomials(cell):
    mesh = box(cell, 2)
    u_theta, d = fe.Prior(lambda x, mu: x[:, 1:].square().prod(1)).ufl(mesh), mesh.geometric_dimension
    form = u_theta * SpatialCoordinate(mesh)[1] * ds(2, degree=5)
    assert assemble(fe.expand(form)) == pytest.approx(1 / 4 / 3 ** (d - 2), rel=1e-12)


@pytest.mark.mpi
def test_linear_and_bilinear_forms_and_interpolation():
    mesh, mu = box("triangle", 3), fe.Parameters(k=(2, 4))
    V, u, v = arguments(mesh)
    ours, theirs = fe.Prior(torch_wave).ufl(mesh, mu), wave(SpatialCoordinate(mesh), mu.k)

    def linear(w):
        return div(grad(w)) * v * dx(degree=3) + dot(grad(w), FacetNormal(mesh)) * v * ds(2, degree=5)

    def bilinear(w):
        return inner(grad(w * u), grad(v)) * dx(degree=3) + w * u * v * ds(degree=2)

    assert assemble(fe.expand(linear(ours))).dat.data_ro == pytest.approx(assemble(linear(theirs)).dat.data_ro)
    assert (assemble(fe.expand(bilinear(ours))).petscmat - assemble(bilinear(theirs)).petscmat).norm() < 1e-13
    assert fe.Prior(torch_wave).interpolate(V, mu).dat.data_ro == pytest.approx(
        Function(V).interpolate(theirs).dat.data_ro
    )


def test_two_priors_in_one_form_stay_apart():
    mesh = box("interval", 2)
    first, second = (fe.Prior(lambda x, mu, n=n: x[:, 0] ** n).ufl(mesh) for n in (2, 3))
    assert assemble(fe.expand((first.dx(0) * second + first) * dx)) == pytest.approx(2 / 5 + 1 / 3)


@pytest.mark.mpi
def test_the_methods_by_hand_equal_the_solvers():
    problem, exact = bump(box("triangle", 4))
    V, mu, M = problem.space, problem.parameters, Constant(3)
    u, v, p, f = TrialFunction(V), TestFunction(V), Function(V), -div(grad(exact))
    prior = fe.Prior(lambda x, mu: torch_bump(x, mu) * (1 + 0.1 * x[:, 1]))
    u_theta = prior.ufl(V.mesh(), mu)

    solve(fe.expand(inner(grad(u), grad(v)) * dx == (f + div(grad(u_theta))) * v * dx), p, bcs=problem.bcs)
    assert errornorm(p, fe.AdditiveSolver(problem, prior).solve().correction) < 1e-3 * norm(p)

    w = u_theta + M
    solve(fe.expand(inner(grad(w * u), grad(w * v)) * dx == f * w * v * dx), p, bcs=DirichletBC(V, 1, "on_boundary"))
    assert errornorm(p, fe.MultiplicativeSolver(problem, prior, lift=3).solve().correction) < 1e-3 * norm(p - 1)


def test_a_float32_module_is_copied_and_evaluated_in_float64():
    class Plane(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = torch.nn.Parameter(torch.tensor([0.5]))

        def forward(self, x, mu):
            return x @ self.slope

    module = Plane()
    u_theta = fe.Prior(module).ufl(box("interval", 3))
    assert assemble(fe.expand((u_theta**2 + u_theta.dx(0, 0)) * dx)) == pytest.approx(1 / 12, rel=1e-14)
    assert module.slope.dtype == torch.float32


def test_a_solve_calls_the_network_once_per_set_of_points():
    problem, _ = bump(box("triangle", 4))
    calls = []
    solver = fe.MultiplicativeSolver(problem, fe.Prior(lambda x, mu: calls.append(len(x)) or crude(x, mu)))

    def passes(solve):
        """Those of 256 points look for a change of the closure."""
        calls.clear()
        solve()
        return [count for count in calls if count != 256]

    alone = passes(lambda: solver.solve(k=2.5))
    assert len(alone) == 2  # the quadrature points, and the nodes
    assert passes(lambda: solver.solve_many(problem.parameters.sample(3))) == [3 * n for n in alone]


@pytest.mark.mpi
def test_a_derivative_that_would_miss_a_kink_or_a_jump_is_refused():
    V, u, v = arguments(box("interval", 8))
    kinked = fe.Prior(lambda x, mu: torch.relu(x[:, 0] - 0.5)).ufl(V.mesh())
    stepped = fe.Prior(lambda x, mu: torch.sign(x[:, 0] - 0.3)).ufl(V.mesh())
    assert assemble(fe.expand(kinked.dx(0) * dx)) == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"kink near x = \[0.5\].*Integrate by parts"):
        fe.expand(div(grad(kinked)) * v * dx)
    with pytest.raises(ValueError, match="kink"):
        fe.StandardSolver(fe.Problem(u * v * dx == div(grad(kinked)) * v * dx))
    with pytest.raises(ValueError, match=r"jumps near x = \[0.3\]"):
        fe.expand(stepped.dx(0) * dx)
