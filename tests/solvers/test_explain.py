"""A solver says which paths it took, and why."""

import logging

import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe


def test_batches_are_named_and_so_is_the_reason_against_them(caplog):
    problem, _ = poisson(box("triangle", 6))
    batched = fe.AdaptiveSolver(problem, fe.Prior(zero_prior), 0.9)
    batched.solve_many(problem.parameters.sample(5))

    problem, _ = every_term(box("triangle", 6))
    ordinary = fe.AdaptiveSolver(problem, fe.Prior(zero_prior), 0.9)
    with caplog.at_level(logging.INFO, "firedrake_enrich"):
        ordinary.solve_many(problem.parameters.sample(2))

    assert "Batches are used" in batched.explain() and "not in batches" not in batched.explain()
    assert "Batches are used" not in ordinary.explain()
    reason = "Designs are solved one by one, and not in batches: the matrix is not symmetric"
    assert reason in ordinary.explain() and reason in caplog.messages


def test_options_rule_batches_out():
    problem, _ = poisson(box("triangle", 6))
    solver = fe.AdaptiveSolver(problem, fe.Prior(zero_prior), 0.9, solver_parameters={"ksp_rtol": 1e-12})
    solver.solve()
    assert "batches know no solver_parameters" in solver.explain()


@pytest.mark.mpi
def test_a_learning_solver_says_why_a_design_needed_the_mesh_and_does_not_repeat_itself():
    problem = wall()
    solver = fe.LearningSolver(problem, 1e-3)
    solver.solve_many(problem.parameters.sample(30))
    assert "outside the box" not in solver.explain()
    for k in (20, 30, 40):
        solver.solve(k=k)
    (line,) = (line for line in solver.explain().splitlines() if "since it is outside the box" in line)
    assert "40" in line and "the last of 3" in line
