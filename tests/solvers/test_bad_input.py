"""Errors name their cause, and are raised on every rank."""

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def problem():
    return poisson(box("interval", 8))[0]


@pytest.fixture(scope="module")
def trained(problem):
    return train(problem, iterations=12)


@pytest.mark.parametrize("values, word", [({"kk": 1}, "kk"), ({"k": np.nan}, "'k'"), ({"k": np.inf}, "'k'")])
def test_bad_values(problem, values, word):
    with pytest.raises(ValueError, match=word):
        fe.StandardSolver(problem).solve(**values)
    assert np.isfinite(float(problem.parameters.k))


@pytest.mark.parametrize(
    "model, word",
    [
        (lambda x, mu: torch.sqrt(x[:, 0] - 0.2), "finite"),  # on one rank alone
        (lambda x, mu: 1 / x[:, 0], "finite"),
        (lambda x, mu: x[:, 1], "dimension"),
        (lambda x, mu: x, "shape"),
        (lambda x, mu: torch.cat([x, x], 1), "shape"),
        (lambda x, mu: x.sum(), "shape"),
        (lambda x, mu: x[:, 0].float(), "float64"),
        (lambda x, mu: x[:, 0].detach(), "autograd"),
    ],
)
def test_bad_priors(problem, model, word):
    with pytest.raises((ValueError, TypeError), match=word):
        fe.AdditiveSolver(problem, fe.Prior(model)).solve()


def test_a_trained_prior_knows_its_problem(problem, trained):
    with pytest.raises(ValueError, match="dimension"):
        fe.AdditiveSolver(poisson(box("triangle", 2))[0], trained)
    with pytest.raises(ValueError, match=r"parameters \['k'\].*\['c'\]"):
        trained.ufl(problem.mesh, fe.Parameters(c=(2, 4)))


def test_outside_the_box_there_is_a_warning_and_a_valid_solution(trained):
    problem, exact = poisson(box("interval", 256))
    with pytest.warns(UserWarning, match="'k' is outside"):
        solution = fe.AdditiveSolver(problem, trained).solve(k=7)
    assert solution.relative_error(exact) < 1e-3


@pytest.mark.parametrize(
    "model, options, word",
    [
        (lambda x, mu: x[:, 0] - 0.3, {"lift": 0}, "Raise lift"),
        (lambda x, mu: (x[:, 0] - 0.5) ** 2, {"lift": 0}, "Raise lift"),
        (lambda x, mu: x[:, 0] * (1 - x[:, 0]), {"lift": 0}, "does not meet the Dirichlet data"),
        (crude, {"lift": 3, "boundary": "free"}, "free"),
        (crude, {"boundary": "weak"}, "boundary must be"),
    ],
)
def test_bad_weights(problem, model, options, word):
    with pytest.raises(ValueError, match=word):
        fe.MultiplicativeSolver(problem, fe.Prior(model), **options).solve()


def test_a_solve_that_does_not_converge_raises(problem):
    with pytest.raises(ConvergenceError, match="DIVERGED"):
        fe.StandardSolver(problem, {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}).solve()


def test_a_solver_works_on_after_an_error():
    V, u, v = arguments(box("interval", 4))
    mu = fe.Parameters(k=(1, 2))
    solver = fe.StandardSolver(fe.Problem(sqrt(mu.k) * u * v * dx == v * dx, parameters=mu))
    with pytest.raises(ValueError, match="finite"):
        solver.solve(k=-1)
    assert solver.solve(k=4).at(0.3) == pytest.approx(0.5)


@pytest.mark.mpi(min_size=2)
def test_ranks_that_disagree(problem):
    with pytest.raises(ValueError, match="different parameter values"):
        fe.StandardSolver(problem).solve(k=2 + COMM_WORLD.rank)


@pytest.mark.parametrize(
    "arguments, word",
    [
        (lambda x: {"level_set": x}, "whole Dirichlet boundary"),
        (lambda x: {"level_set": x * (1 - x) * (x - 0.4)}, "changes sign"),
        (lambda x: {"level_set": x * (1 - x), "lifting": x}, "lifting does not equal"),
        (lambda x: {"lifting": x}, "without level_set"),
        (lambda x: {"interface": x + 1}, "interface does not vanish"),
        (lambda x: {"features": [ln(x - 0.5)]}, "finite"),
        (lambda x: {"scale": x - 0.5}, "positive"),
        (lambda x: {"weights": {"sobolew": 1}}, "sobolew"),
        (lambda x: {"weights": {"residual": 0}}, "nothing to train"),
        (lambda x: {"seconds": -1}, "seconds"),
        (lambda x: {"optimizer": "sgd"}, "optimizer"),
        (lambda x: {"data": fe.Data([0.5], [1], {"c": 1})}, "parameters"),
        (lambda x: {"network": fe.MLP([500, 500]), "optimizer": "levenberg-marquardt"}, "memory"),
    ],
)
def test_bad_training_arguments(problem, arguments, word):
    with pytest.raises(ValueError, match=word):
        train(problem, iterations=1, **arguments(SpatialCoordinate(problem.mesh)[0]))
