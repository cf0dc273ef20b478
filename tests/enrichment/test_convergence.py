"""Orders of convergence, and the cases in which the answer is known."""

from functools import partial

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe

AMG = {"ksp_type": "cg", "pc_type": "hypre", "pc_hypre_type": "boomeramg"}
METHODS = {"additive": fe.AdditiveSolver, "multiplicative": fe.MultiplicativeSolver}


def errors(case, cell, sizes, degree, make, norm="L2"):
    problems = (case(box(cell, n), degree) for n in sizes)
    return [make(problem).solve(k=3.3).relative_error(exact, norm) for problem, exact in problems]


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_orders_in_both_norms(degree):
    cases = [poisson(box("triangle", n), degree) for n in (4, 8)]
    solved = [(fe.AdditiveSolver(problem, fe.Prior(crude)).solve(), exact) for problem, exact in cases]
    assert order([s.relative_error(exact) for s, exact in solved]) == pytest.approx(degree + 1, abs=0.15)
    assert order([s.relative_error(exact, "H10") for s, exact in solved]) == pytest.approx(degree, abs=0.15)


@pytest.mark.long("hexahedron-multiplicative", "tetrahedron-multiplicative")
@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_every_cell_with_cg_and_boomeramg(cell, method):
    make = partial(METHODS[method], prior=fe.Prior(crude), solver_parameters=AMG, quadrature_degree=6)
    found = errors(poisson, cell, (3, 6), 1, make)
    assert order(found) == pytest.approx(2, abs=0.2) and found[-1] < 2e-3


@pytest.mark.long("hexahedron", "quadrilateral")
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_every_cell_with_a_trained_prior_and_no_options(cell):
    problem, exact = poisson(box(cell, 2))
    prior = train(problem, iterations=15, network=fe.MLP([10, 10]))
    plain, enriched = fe.StandardSolver(problem).solve(), fe.AdditiveSolver(problem, prior).solve()
    assert enriched.relative_error(exact) < plain.relative_error(exact) / 30


@pytest.mark.long("MultiplicativeSolver-1", "make2-2")
@pytest.mark.parametrize(
    "make, degree",
    [
        on_two_ranks_too(fe.AdditiveSolver, 1),
        (fe.MultiplicativeSolver, 1),
        (partial(fe.AdditiveSolver, source="strong", quadrature_degree=6), 2),
        on_two_ranks_too(partial(fe.MultiplicativeSolver, lift=2, quadrature_degree=8), 2),
        (partial(fe.AdditiveSolver, evaluation="interpolation", quadrature_degree=6), 1),
        on_two_ranks_too(
            partial(fe.AdditiveSolver, evaluation="interpolation", source="strong", quadrature_degree=6), 1
        ),
    ],
)
def test_every_term_and_condition(make, degree):
    found = errors(every_term, "triangle", (8, 16), degree, partial(make, prior=fe.Prior(crude)))
    assert order(found) == pytest.approx(degree + 1, abs=0.15) and found[-1] < 3e-4


@pytest.mark.mpi
@pytest.mark.parametrize("source", ["weak", "strong"])
def test_a_coefficient_that_jumps_between_subdomains(source):
    solved = []
    for problem, exact in map(two_materials, (4, 8)):
        solver = fe.AdditiveSolver(problem, fe.Prior(crude), source=source, quadrature_degree=6)
        solved.append(solver.solve().relative_error(exact))
    assert order(solved) == pytest.approx(2, abs=0.15)


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_an_exact_prior_needs_no_correction(method):
    problem, exact = poisson(box("triangle", 4))
    solution = METHODS[method](problem, fe.Prior(torch_wave)).solve(k=3.9)
    assert abs(solution.correction.dat.data_ro - (method == "multiplicative")).max() < 1e-11
    assert solution.relative_error(exact) < 1e-11


@pytest.mark.mpi
def test_a_zero_prior_and_the_plain_solver_equal_firedrake():
    problem, exact = poisson(box("triangle", 4))
    V, u, v = arguments(problem.mesh)
    stock = Function(V)
    solve(inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx(degree=12), stock, bcs=problem.bcs)
    plain, nothing = fe.StandardSolver(problem).solve().correction, fe.Prior(lambda x, mu: x.new_zeros(len(x)))
    assert errornorm(stock, plain) < 1e-5
    assert errornorm(plain, fe.AdditiveSolver(problem, nothing).solve().correction) < 1e-13


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("cell, n", [("triangle", 4), ("interval", 1)], ids=["shared", "a rank with no cells"])
@pytest.mark.parametrize("method", METHODS)
def test_two_ranks_equal_one(method, cell, n):
    cases = [poisson(box(cell, n, comm), 1 + (n == 1)) for comm in (COMM_SELF, COMM_WORLD)]
    solutions = [METHODS[method](problem, fe.Prior(crude)).solve() for problem, _ in cases]
    alone, together = (s.relative_error(exact) for s, (_, exact) in zip(solutions, cases))
    assert together == pytest.approx(alone, rel=1e-8)
    assert solutions[0].at([0.3] * (1 + (n > 1))) == pytest.approx(solutions[1].at([0.3] * (1 + (n > 1))))


@pytest.mark.mpi
@pytest.mark.parametrize("boundary, expected", [("strong", 1), ("free", 2)])
def test_no_lift(boundary, expected):
    prior = fe.Prior(lambda x, mu: (x * (1 - x)).prod(1) * (3 + x[:, 0]))
    make = partial(fe.MultiplicativeSolver, prior=prior, lift=0, boundary=boundary)
    assert order(errors(bump, "interval", (32, 64), 1, make)) == pytest.approx(expected, abs=0.15)


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_pure_neumann(method):
    found = []
    for n in (16, 32):
        V, u, v = arguments(box("interval", n))
        exact = cos(pi * SpatialCoordinate(V.mesh())[0])
        problem = fe.Problem(inner(grad(u), grad(v)) * dx == pi**2 * exact * v * dx)
        prior = fe.Prior(lambda x, mu: 5 + torch.cos(pi * x[:, 0]) + 0.01 * x[:, 0] ** 3)
        solver = METHODS[method](problem, prior, nullspace=VectorSpaceBasis(constant=True, comm=COMM_WORLD))
        found.append(solver.solve().relative_error(exact))
    assert order(found) == pytest.approx(2, abs=0.1) and found[-1] < 1e-5
    with pytest.raises(ValueError, match="nullspace"):
        METHODS[method](problem, prior)


def test_quadrature_follows_a_layer_that_only_some_parameters_have():
    V, u, v = arguments(box("interval", 8))
    (x,), mu = SpatialCoordinate(V.mesh()), fe.Parameters(sharpness=(1, 300))
    exact = exp(-mu.sharpness * x) + x**2
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, exact, "on_boundary"), parameters=mu)
    prior = fe.Prior(lambda x, mu: torch.exp(-mu[:, 0] * x[:, 0]) + 1.0001 * x[:, 0] ** 2)
    mu.assign(sharpness=1)
    chosen, low, high = (
        fe.AdditiveSolver(problem, prior, quadrature_degree=q).solve_many([{"sharpness": 290}])[0].relative_error(exact)
        for q in (None, 4, 64)
    )
    assert chosen == pytest.approx(high, rel=0.05) and low > 1000 * high


def test_the_automatic_lift_does_not_inflate_the_quadrature():
    # This prior peaks between the nodes, so each rule sees another range of values.
    problem, _ = poisson(box("interval", 16), 3)
    solver = fe.MultiplicativeSolver(problem, fe.Prior(crude))
    assert solver.quadrature_degree == fe.MultiplicativeSolver(problem, fe.Prior(crude), lift=10).quadrature_degree


def test_multiplicative_constants_tend_to_the_additive_one():
    problem, exact = poisson(box("interval", 8))
    prior, x = fe.Prior(crude), np.linspace(0, 1, 20001)
    near, far = (fe.gain_constants(problem, prior, exact, lift) for lift in (2, 1e5))
    by_hand = np.linalg.norm(0.2 * np.cos(2 * x + 0.3)) / np.linalg.norm(9 * np.sin(3 * x + 0.5))
    assert far == pytest.approx([by_hand] * 3, rel=1e-3)
    assert near.multiplicative_l2 > near.multiplicative_h1 > 1.2 * near.additive
