"""Solutions under Firedrake's own tape."""

import firedrake.adjoint  # noqa: F401  # it teaches the tape Firedrake's types
import pyadjoint
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe

PRIOR = fe.Prior(lambda x, mu: 0.12 * torch.sin(pi * x[:, 0]))
SOLVERS = {
    "plain": fe.StandardSolver,
    "additive": lambda problem: fe.AdditiveSolver(problem, PRIOR),
    "adaptive": lambda problem: fe.AdaptiveSolver(problem, None, 1e-4),
    "learning": lambda problem: fe.LearningSolver(problem, 1e-6),
}


@pytest.fixture
def tape():
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


def slope(value, control):
    return control.comm.allreduce(pyadjoint.compute_derivative(value, pyadjoint.Control(control)).dat.data_ro.sum())


@pytest.mark.parametrize("kind", [on_two_ranks_too(kind) if kind == "additive" else kind for kind in SOLVERS])
def test_derivatives_by_a_source_a_coefficient_and_a_datum(kind, tape):
    """-(k c u')' = g between ends at b has the mean b + g / (12 k c)."""
    V, u, v = arguments(box("interval", 16))
    mu = fe.Parameters(k=(1, 3))
    g, c, b = (Function(V).assign(1) for _ in range(3))
    equation = mu.k * c * u.dx(0) * v.dx(0) * dx == g * v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, b, (1, 2)), parameters=mu, outputs={"mean": lambda u: u * dx})
    solver = SOLVERS[kind](problem)
    solution = solver.solve(k=2)
    solver.solve(k=3)
    for mean in (assemble(solution.ufl * dx), solution.output("mean")):
        assert [slope(mean, own) for own in (g, c, b)] == pytest.approx([1 / 24, -1 / 24, 1], rel=1e-2)
    again = pyadjoint.ReducedFunctional(mean, pyadjoint.Control(g))
    assert again(Function(V).assign(3)) == pytest.approx(1 + 3 / 24, rel=1e-3)


def test_a_nonlinear_problem_passes_a_taylor_test(tape):
    V, _, v = arguments(box("interval", 8))
    u, g = Function(V), Function(V).assign(5)
    F = ((1 + u**2) * u.dx(0) * v.dx(0) - g * v) * dx
    solution = fe.StandardSolver(fe.Problem(F == 0, u, DirichletBC(V, 0, (1, 2)))).solve()
    functional = pyadjoint.ReducedFunctional(assemble(solution.ufl**2 * dx), pyadjoint.Control(g))
    assert pyadjoint.taylor_test(functional, g, Function(V).assign(1)) > 1.9


def test_what_the_tape_cannot_differentiate_says_so(tape):
    solution = fe.StandardSolver(warming(), steps=2).solve(q=2)
    with pytest.raises(ValueError, match="tape.*one in time.*stop_annotating"):
        assemble(solution.ufl * dx)
    with pyadjoint.stop_annotating():
        assert assemble(solution.ufl * dx) == pytest.approx(2)


@pytest.mark.parametrize("cells", [on_two_ranks_too(4), 6])
def test_a_replay_with_another_prediction_is_the_solve_with_that_one(cells, tape):
    V, u, v = arguments(mesh := box("interval", 4))
    problem = fe.Problem(u.dx(0) * v.dx(0) * dx == v * dx, bcs=DirichletBC(V, 0, 1), outputs={"J": lambda u: u**2 * dx})
    W = FunctionSpace(mesh if cells == 4 else box("interval", cells), "CG", 3)
    (x,) = SpatialCoordinate(W.mesh())
    prediction, other = (Function(W).interpolate(cos(waves * x)) for waves in (2, 9))
    solver = fe.AdditiveSolver(problem, fe.Prior(prediction))
    square = pyadjoint.ReducedFunctional(solver.solve().output("J"), pyadjoint.Control(prediction))
    with pyadjoint.stop_annotating():
        assert pyadjoint.taylor_test(square, prediction, other) > 1.9
        replayed = square(other)
        prediction.assign(other)
        assert replayed == pytest.approx(solver.solve().output("J"), rel=1e-9)
