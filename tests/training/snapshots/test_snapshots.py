"""Priors that are fitted to snapshots, and their use by the solvers."""

import dataclasses
import itertools
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.prior.autograd import nested_autograd
from firedrake_enrich.prior.graph import apply, leaf
from firedrake_enrich.training.snapshots import regions
from firedrake_enrich.training.snapshots.solves import Snapshots


@pytest.fixture(scope="module")
def layered():
    return fe.train(two_materials(4)[0], iterations=10)


@pytest.mark.mpi
def test_two_materials_gain_as_much_as_train_reports(layered):
    problem, exact = two_materials(4)
    solution = fe.AdditiveSolver(problem, layered).solve(k=2.7)
    gain = fe.StandardSolver(problem).solve(k=2.7).relative_error(exact) / solution.relative_error(exact)
    assert gain > 1e4 and layered.settings["gain"]["mean"] / gain == pytest.approx(1, abs=0.9)
    assert 0.5 < solution.estimate() / solution.relative_error(exact) < 2
    assert solution.at([[0.5, 0.3], [0.2, 0.9]]) == pytest.approx([0, sin(-0.6) * cos(0.9) / 2.7], abs=1e-5)


@pytest.mark.long("1-MultiplicativeSolver")
@pytest.mark.parametrize(
    "degree, solver", [on_two_ranks_too(1, fe.AdditiveSolver), (2, fe.AdditiveSolver), (1, fe.MultiplicativeSolver)]
)
def test_a_jump_in_the_prior_never_reaches_the_solution(layered, degree, solver):
    modes = layered.model.modes
    weights = modes.weights[0].clone()
    weights[:10] += 0.03  # a cubic polynomial, on one side alone
    modes = dataclasses.replace(modes, weights=(weights, modes.weights[1]))
    torn = fe.Prior(dataclasses.replace(layered.model, modes=modes))
    torn.box = layered.box
    # The modes' signs are arbitrary, so the tear may nearly close at one point.
    across = [[[0.5 - 1e-9, y], [0.5 + 1e-9, y]] for y in (0.1, 0.5, 0.9)]
    assert max(torn(pair, [3.0]).diff().abs() for pair in across) > 1e-3
    cases = [two_materials(n, degree) for n in (8, 16)]
    solutions = [solver(problem, torn, quadrature_degree=8).solve() for problem, _ in cases]
    assert order([s.relative_error(exact) for s, (_, exact) in zip(solutions, cases)]) > degree + 0.85


def test_a_tolerance_below_the_misfit_gets_a_warning(layered):
    with pytest.warns(UserWarning, match="fits its snapshots"):
        fe.AdaptiveSolver(two_materials(4)[0], layered, layered.settings["snapshots"]["error_in_space"])


def test_derivatives_of_modes_agree_with_autograd(layered):
    x, mu = torch.tensor(np.random.default_rng(0).random((40, 2))), np.array([[2.5]])
    requests = [(0, axes) for axes in [(), (0,), (1,), (0, 0), (0, 1)]]
    expected = nested_autograd(lambda x: layered(x, mu[0]), x, requests)
    assert layered.evaluator(2, requests)(x, mu)[0] == pytest.approx(expected.numpy(), abs=1e-7)


def test_a_version_2_prior_opens_and_is_saved_again(tmp_path):
    prior = fe.Prior.load(Path(__file__).parents[2] / "files" / "prior_v2.safetensors")
    x, expected = [[0.2, 0.9], [0.8, 0.1]], [sin(-0.6) * cos(0.9) / 2.7, sin(0.6) * cos(0.1)]
    assert prior(x, [2.7]).numpy() == pytest.approx(expected, abs=1e-3)
    prior.save(tmp_path / "again")
    again = fe.Prior.load(tmp_path / "again")
    assert again(x, [2.7]).equal(prior(x, [2.7])) and again.settings == prior.settings


def test_a_checkpoint_gives_the_finished_prior_and_start_makes_a_new_one(tmp_path):
    problem, _ = two_materials(4)
    first, again = (train(problem, iterations=2, checkpoint=tmp_path / "run") for _ in range(2))
    assert again.history["seconds"].tolist() == first.history["seconds"].tolist()
    assert train(problem, iterations=3, checkpoint=tmp_path / "run").settings["snapshots"]["count"] == 3
    assert train(problem, iterations=5, start=first).settings["held_out_loss"] < first.settings["held_out_loss"]
    with pytest.warns(UserWarning, match="new network"):
        assert "snapshots" not in train(problem, iterations=1, start=first, optimizer="adam").settings
    with pytest.raises(ValueError, match=r"Leave out \['network'\]"):
        train(problem, snapshots=True, network=fe.MLP())


def test_cooks_membrane_deflects_as_published():
    mesh = UnitSquareMesh(6, 4)
    x, y = mesh.coordinates.dat.data_ro.T.copy()
    mesh.coordinates.dat.data[:] = np.column_stack([48 * x, 44 * x + y * (44 - 28 * x)])
    V = VectorFunctionSpace(mesh, "CG", 1)
    problem = fe.Problem(plane_stress(V, 1 / 3) == TestFunction(V)[1] / 16 * ds(2), bcs=DirichletBC(V, 0, 1))
    solver = fe.AdditiveSolver(problem, train(problem, seconds=600), quadrature_degree=14)
    assert solver.solve().at([48, 52])[1] == pytest.approx(23.96, abs=0.01)


@pytest.mark.mpi
def test_train_warns_when_plain_p2_would_do_better():
    with pytest.warns(UserWarning, match="Plain P2 would do better"):
        prior = fe.train(two_materials(4)[0], iterations=0, snapshots=False)
    assert prior.settings["gain"]["mean"] < 3 < prior.settings["gain"]["plain_p2"]


def test_a_conditional_that_cuts_cells_gives_a_kink():
    V, u, v = arguments(UnitSquareMesh(5, 5))
    x, y = SpatialCoordinate(V.mesh())
    for k, kinks in ((conditional(x**2 + y**2 < 0.5, 5, 1), True), (1 + max_value(x, 0.5), False)):
        prior = train(fe.Problem(k * inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, 1)), iterations=0)
        assert ("interface" in prior.settings) == kinks


def press_ctrl_c_in(monkeypatch, owner, name, call):
    function, calls = getattr(owner, name), itertools.count(1)

    def pressing(*arguments):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    monkeypatch.setattr(owner, name, pressing)


@pytest.mark.parametrize(
    "owner, name, call, count", [on_two_ranks_too(Snapshots, "absorb", 3, 3), (regions, "fit_region", 1, 6)]
)
def test_ctrl_c_gives_a_prior_and_the_same_call_goes_on(monkeypatch, folder, owner, name, call, count):
    problem, exact = two_materials(4)
    press_ctrl_c_in(monkeypatch, owner, name, call)
    with pytest.warns(UserWarning, match=f"interrupted after {count} snapshots"):
        early = train(problem, iterations=6, checkpoint=folder / "run")
    x, expected = [[0.2, 0.9]], sin(-0.6) * cos(0.9) / 2.7
    for prior in (early, fe.Prior.load(folder / "run")):  # the second is what a kill would have left
        assert prior(x, [2.7]).item() == pytest.approx(expected, rel=0.2)
    resumed = train(problem, iterations=6, checkpoint=folder / "run")
    assert resumed.settings["iterations"] == 6 and resumed(x, [2.7]).item() == pytest.approx(expected, rel=1e-3)
    on_the_first_rank = COMM_WORLD.bcast(early.history["seconds"][:count].tolist())
    assert resumed.history["seconds"][:count].tolist() == on_the_first_rank


@pytest.mark.mpi
def test_the_stated_errors_hold_the_ripples_of_a_fit(layered):
    modes = layered.model.modes
    x, y = leaf("x", 0), leaf("x", 1)
    ripple = apply("sin", 4 * np.pi * x) * apply("sin", 18 * np.pi * y)  # zero on the sides and where the regions meet
    features = tuple(dataclasses.replace(own, functions=(ripple, *own.functions)) for own in modes.features)
    weights = tuple(torch.cat([torch.zeros_like(own[:1]), own]) for own in modes.weights)
    for own in weights:
        own[0, 0, 0] = 1e-3
    modes = dataclasses.replace(modes, features=features, weights=weights)
    rippled = fe.Prior(dataclasses.replace(layered.model, modes=modes))
    rippled.box, rippled.settings = layered.box, {"snapshots": {"error_in_space": 1e-3}}
    plain, exact = two_materials(4)
    outputs = {"energy": lambda u: inner(grad(u), grad(u)) * dx}
    problem = fe.Problem(plain.residual == 0, plain.unknown, plain.bcs, plain.parameters, outputs=outputs)
    solution = fe.AdditiveSolver(problem, rippled, quadrature_degree=26).solve(k=2.7)
    error = abs(solution.output("energy") - assemble(inner(grad(exact), grad(exact)) * dx(degree=12)))
    assert 1 / 3 < solution.output_error("energy") / error < 3
    assert abs(solution.errors.finer.rows("energy")[0] - solution.output("energy")) < error / 2
    assert 1 / 3 < solution.estimate() / solution.relative_error(exact, quadrature_degree=26) < 3
