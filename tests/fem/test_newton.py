"""Hidden nonlinearities, and problems with several solutions."""

import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe


@pytest.mark.long("<lambda>2", "<lambda>3")
@pytest.mark.parametrize(
    "source",
    [
        lambda u: conditional(u > 0.5, 16, 8),
        lambda u: 12 + 4 * sign(u - 0.5),
        lambda u: 8 + 3 * max_value(u, 0.5),
        lambda u: conditional(And(u.dx(0) > 0, u > 0.2), 9, 8),
    ],
)
def test_a_switch_on_the_unknown_is_nonlinear(source):
    V, _, v = arguments(box("interval", 200))
    u, bc = Function(V), DirichletBC(V, 0, (1, 2))
    F = (u.dx(0) * v.dx(0) - source(u) * v) * dx
    expected = stock(F == 0, V, bc, u)
    problem = fe.Problem(F == 0, u, bc)
    assert differ(fe.StandardSolver(problem).solve(), expected) < 2e-3
    prior = fe.Prior(lambda x, mu: torch.sin(pi * x[:, 0]))
    assert differ(fe.AdditiveSolver(problem, prior).solve(), expected) < 2e-3


@pytest.mark.parametrize("sign", [on_two_ranks_too(1), -1])
def test_training_and_every_solver_follow_the_guess(sign):
    V, _, v = arguments(box("interval", 20))
    mu = fe.Parameters(c=(15, 17))
    u = Function(V).interpolate(sign * sin(pi * SpatialCoordinate(V.mesh())[0]))
    problem = fe.Problem((u.dx(0) * v.dx(0) - mu.c * (u - u**3) * v) * dx == 0, u, DirichletBC(V, 0, (1, 2)), mu)
    prior, expected = briefly_trained(problem), pytest.approx(sign * 0.706, abs=2e-3)
    assert prior([[0.5]], [16]).item() == expected
    assert fe.AdditiveSolver(problem, prior).solve().iterations <= 2
    wrong = fe.Prior(lambda x, mu: -sign * 0.7 * torch.sin(pi * x[:, 0]))
    for solver in (fe.AdditiveSolver(problem, wrong), fe.MultiplicativeSolver(problem, wrong)):
        assert solver.solve().at(0.5) == expected
    assert fe.AdaptiveSolver(problem, wrong, 1e-6).solve().at(0.5) == expected


@pytest.mark.parametrize("guess, peak", [(0, 0.32895), (3, 2.89553)])
def test_both_solutions_of_bratus_problem(guess, peak):
    V, _, v = arguments(box("interval", 16))
    u = Function(V).interpolate(guess * sin(pi * SpatialCoordinate(V.mesh())[0]))
    problem = fe.Problem((u.dx(0) * v.dx(0) - 2 * exp(u) * v) * dx == 0, u, DirichletBC(V, 0, (1, 2)))
    assert briefly_trained(problem, 25)([[0.5]], []).item() == pytest.approx(peak, abs=2e-3)


@pytest.mark.parametrize("options", [{}, {"snes_rtol": 1e-8, "ksp_type": "gmres", "pc_type": "lu"}])
def test_large_rows_do_not_end_the_iteration(options):
    """With the conductivity 1 + 5u, u + 2.5u² is linear."""
    V, _, v = arguments(box("interval", 16), 2)
    u, (x,), middle = Function(V), SpatialCoordinate(V.mesh()), pytest.approx((18.5**0.5 - 1) / 5, rel=1e-5)
    F = (1 + 5 * u) * u.dx(0) * v.dx(0) * dx + 1e12 * (u - x) * v * ds
    assert fe.StandardSolver(fe.Problem(F == 0, u), options).solve().at(0.5) == middle
    F = conditional(x < 0.5, 1e10, 1 + 5 * u) * u.dx(0) * v.dx(0) * dx
    assert fe.StandardSolver(fe.Problem(F == 0, u, DirichletBC(V, 1 - x, (1, 2))), options).solve().at(0.75) == middle
