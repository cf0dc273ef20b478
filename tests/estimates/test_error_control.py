"""Error estimates, the adaptive solver, and the guard against bad priors."""

from functools import partial

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe

PRIOR = fe.Prior(crude)


@pytest.mark.parametrize(
    "make, cell, degree",
    [
        (fe.StandardSolver, "interval", 2),
        (partial(fe.MultiplicativeSolver, prior=PRIOR), "interval", 3),
        (partial(fe.AdditiveSolver, prior=PRIOR), "triangle", 1),
    ],
)
@pytest.mark.mpi
def test_estimates_match_the_error(make, cell, degree):
    problem, exact = poisson(box(cell, 4), degree)
    solver = make(problem)
    solution = solver.solve(k=3.6)
    solver.solve(k=2)
    for norm in ("L2", "H1"):
        assert solution.estimate(norm) == pytest.approx(solution.relative_error(exact, norm), rel=0.05)
    squares = COMM_WORLD.allreduce(np.square(solution.indicators().dat.data_ro).sum())
    assert np.sqrt(squares) == pytest.approx(solution.estimate())


@pytest.mark.mpi
def test_no_estimate_after_the_data_have_changed():
    V, u, v = arguments(box("interval", 4))
    source = Constant(1)
    solution = fe.StandardSolver(fe.Problem(u * v * dx == source * v * dx)).solve()
    source.assign(2)
    with pytest.raises(ValueError, match="has changed"):
        solution.estimate()


@pytest.mark.mpi
def test_the_adaptive_solver_meets_its_tolerance_and_reuses_its_spaces():
    problem, exact = poisson(box("interval", 4))
    solver = fe.AdaptiveSolver(problem, PRIOR, tolerance=1e-9)
    solutions = solver.solve_many(problem.parameters.sample(4))
    assert all(1e-12 < solution.relative_error(exact) < 1e-9 for solution in solutions)
    assert solutions[0].space.mesh() is not problem.mesh and solutions[0].space is solutions[-1].space


@pytest.mark.mpi
def test_at_the_cap_the_error_carries_the_best_solution():
    problem, exact = poisson(box("interval", 4))
    with pytest.raises(fe.ToleranceError, match="max_unknowns") as caught:
        fe.AdaptiveSolver(problem, PRIOR, tolerance=1e-9, max_unknowns=10).solve()
    assert caught.value.solution.space.dim() == 9
    assert caught.value.estimate == pytest.approx(caught.value.solution.relative_error(exact), rel=0.05)


def test_a_zero_solution_needs_rescaling_and_the_error_says_so():
    V, u, v = arguments(box("interval", 4))
    mu = fe.Parameters(k=(-1, 1))
    problem = fe.Problem(u.dx(0) * v.dx(0) * dx == mu.k * v * dx, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)
    prior = fe.Prior(lambda x, mu: 1e-3 * torch.sin(pi * x[:, 0]))
    with pytest.raises(fe.ToleranceError, match="rescale=True"):
        fe.AdaptiveSolver(problem, prior, 1e-3, max_unknowns=5).solve(k=0)
    assert fe.AdaptiveSolver(problem, prior, 1e-3, rescale=True).solve(k=0).at(0.4) == 0


BAD_PRIORS = {
    "zero": lambda x, mu: 0 * x[:, 0],
    "constant": lambda x, mu: 7 + 0 * x[:, 0],
    "junk": lambda x, mu: 1e3 * torch.sin(9 * x[:, 0] * x[:, 1] + 5 * x[:, 1]),
    "unresolved junk": lambda x, mu: torch.sin(801 * x + 1).prod(1) * (x * (1 - x)).prod(1),
    "junk that meets the conditions": lambda x, mu: torch.sin(3 * pi * x).prod(1) * x[:, 0],
    "far extrapolation": lambda x, mu: torch_bump(x, 8 * mu),
}


@pytest.mark.filterwarnings("ignore:Quadrature")
@pytest.mark.parametrize("name", [on_two_ranks_too(name) if name == "junk" else name for name in BAD_PRIORS])
@pytest.mark.parametrize("case", [bump, poisson])
def test_with_rescaling_no_prior_does_harm(case, name):
    problem, exact = case(box("triangle", 4))
    plain = fe.StandardSolver(problem, quadrature_degree=8).solve().relative_error(exact, "H10")
    solver = fe.AdditiveSolver(problem, fe.Prior(BAD_PRIORS[name]), rescale=True, quadrature_degree=8)
    assert solver.solve().relative_error(exact, "H10") <= plain * (1 + 1e-9)


@pytest.mark.mpi
def test_rescaling_keeps_the_order():
    cases = [poisson(box("triangle", n)) for n in (4, 8)]
    prior = fe.Prior(lambda x, mu: torch_wave(x, mu) / 2 + 1e-3 * torch.sin(pi * x).prod(1))
    errors = [
        fe.AdditiveSolver(p, prior, rescale=True, quadrature_degree=8).solve().relative_error(e) for p, e in cases
    ]
    assert order(errors) == pytest.approx(2, abs=0.15) and errors[-1] < 1e-4


@pytest.mark.mpi
def test_rescaling_across_two_materials():
    problem, exact = two_materials(4)

    def half(x, mu):
        return torch.sin(2 * x[:, 0] - 1) * torch.cos(x[:, 1]) / torch.where(x[:, 0] < 0.5, mu[:, 0], 1) / 2

    solution = fe.AdditiveSolver(problem, fe.Prior(half), rescale=True, quadrature_degree=8).solve()
    assert solution.coefficient == pytest.approx(2) and solution.relative_error(exact) < 1e-8


def every_term_on_curved_cells(mesh):
    x, y = SpatialCoordinate(mesh)
    return every_term(Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x + y**2 / 5, y]))))


@pytest.mark.long("every_term_on_curved_cells-torch_wave")
@pytest.mark.parametrize(
    "case, model",
    [
        on_two_ranks_too(bump, torch_bump),
        on_two_ranks_too(poisson, torch_wave),
        (every_term_on_curved_cells, torch_wave),
    ],
)
def test_rescaling_finds_the_coefficient_and_keeps_the_gain(case, model):
    problem, exact = case(box("triangle", 4))

    def good(x, mu):
        return model(x, mu) + 1e-4 * torch.sin(3 * x).prod(1)

    additive = fe.AdditiveSolver(problem, fe.Prior(good), quadrature_degree=8).solve()
    quarter = fe.Prior(lambda x, mu: good(x, mu) / 4)
    rescaled = fe.AdditiveSolver(problem, quarter, rescale=True, quadrature_degree=8).solve()
    assert rescaled.coefficient == pytest.approx(4, rel=1e-3) and additive.coefficient == 1
    assert rescaled.relative_error(exact, "H10") < 1.05 * additive.relative_error(exact, "H10")


def test_a_mesh_of_two_triangles_meets_a_tolerance():
    problem, exact = poisson(box("triangle", 1), 2)
    assert fe.AdaptiveSolver(problem, None, 1e-2).solve().relative_error(exact) < 1e-2


def test_a_periodic_mesh_is_refined_to_a_tolerance():
    V, u, v = arguments(PeriodicUnitIntervalMesh(4))
    exact = 1 + cos(16 * pi * SpatialCoordinate(V.mesh())[0] + 1)
    problem = fe.Problem((u.dx(0) * v.dx(0) + u * v) * dx == (exact - exact.dx(0, 0)) * v * dx)
    solution = fe.AdaptiveSolver(problem, None, 1e-4).solve()
    assert solution.relative_error(exact) < 1e-4 and solution.space.mesh() is not V.mesh()
