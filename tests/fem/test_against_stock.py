"""Drawn coefficients, conditions and sources: the solvers against Firedrake's own solve."""

import warnings

import pytest
import torch
from cases import *
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_enrich as fe

MESH = box("triangle", 4, COMM_SELF)
FINE = FunctionSpace(box("triangle", 8, COMM_SELF), "CG", 4)
PRIOR = fe.Prior(lambda x, mu: torch.sin(x[:, 0] + 2 * x[:, 1]))

# Each takes the coordinates and a Constant of order 1, so that few kernels are compiled.
DIFFUSIONS = [
    lambda x, y, c: c,
    lambda x, y, c: conditional(x < 0.5, c, 1),
    lambda x, y, c: 2 + c * tanh((y - 0.5) / 1e-6) / 2,
    lambda x, y, c: as_matrix([[2 + x, c / 4], [c / 4, 1]]),
]
LOWER_ORDER = [
    lambda u, c: c * u,
    lambda u, c: -25 * c * u,
    lambda u, c: 3 * c * u.dx(0) + u,
    lambda u, c: u + c * u**3,
]
SOURCES = [lambda x, y, c: c, lambda x, y, c: c * sin(3 * x) * y, lambda x, y, c: conditional(y > 0.5, c, -1)]


def written_in(V, diffusion, lower_order, source, condition, numbers):
    u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    a, b, c, d = (Constant(number / 8) for number in numbers)
    F = inner(diffusion(x, y, a) * grad(u), grad(v)) * dx(degree=10)
    F += lower_order(u, b) * v * dx(degree=12) - source(x, y, c) * v * dx(degree=14)
    if condition in ("Robin", "penalty"):
        F += Constant(1e14 if condition == "penalty" else 2) * (u - d * x) * v * ds((1, 2))
    markers = {"Dirichlet": "on_boundary", "mixed": (1, 2)}.get(condition)
    return F == 0, u, [DirichletBC(V, d * x, markers)] if markers else []


@pytest.mark.parametrize(
    "terms",
    [
        pytest.param((DIFFUSIONS[1], LOWER_ORDER[1], SOURCES[2], "mixed"), id="indefinite, with jumps"),
        pytest.param((DIFFUSIONS[2], LOWER_ORDER[3], SOURCES[0], "penalty"), id="nonlinear, with a penalty"),
    ],
)
def test_the_solvers_agree_with_stock_firedrake(terms):
    check_agreement(*terms, numbers=(5, 9, 12, 16))


@pytest.mark.long
@settings(max_examples=24)
@given(
    st.sampled_from(DIFFUSIONS),
    st.sampled_from(LOWER_ORDER),
    st.sampled_from(SOURCES),
    st.sampled_from(["Dirichlet", "mixed", "Neumann", "Robin", "penalty"]),
    st.tuples(*[st.integers(4, 16)] * 4),
)
def test_they_agree_on_drawn_problems(diffusion, lower_order, source, condition, numbers):
    check_agreement(diffusion, lower_order, source, condition, numbers)


def check_agreement(diffusion, lower_order, source, condition, numbers):
    def solved(V):
        equation, u, bcs = written_in(V, diffusion, lower_order, source, condition, numbers)
        options = {"snes_rtol": 1e-30, "snes_stol": 1e-11}
        return fe.Problem(equation, u, bcs), stock(equation, V, bcs, u, solver_parameters=options)

    (problem, same), (_, fine) = solved(FunctionSpace(MESH, "CG", 1)), solved(FINE)
    assert differ(fe.StandardSolver(problem).solve(), same) < 1e-8
    with warnings.catch_warnings(action="error", category=UserWarning):
        solver = fe.AdditiveSolver(problem.on(FINE.mesh(), 4), PRIOR, quadrature_degree=14)
        assert differ(solver.solve(), fine) < 1e-5
