"""Priors that are fitted to snapshots, and their use by the solvers."""

import itertools
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.analyses.steady_basis import SteadyReducedModel
from firedrake_enrich.prior.autograd import nested_autograd
from firedrake_enrich.problem.equations import Equations, jumping_facets
from firedrake_enrich.training.snapshots import SnapshotTrainer
from firedrake_enrich.training.train import Training


@pytest.fixture(scope="module")
def layered():
    return fe.train(two_materials(4)[0], iterations=10)


@pytest.mark.mpi
def test_two_materials_gain_as_much_as_train_reports(layered):
    problem, exact = two_materials(4)
    solution = fe.AdditiveSolver(problem, layered).solve(k=2.7)
    gain = fe.StandardSolver(problem).solve(k=2.7).relative_error(exact) / solution.relative_error(exact)
    assert gain > 1e4 and layered.settings["gain"]["mean"] / gain == pytest.approx(1, abs=0.9)
    assert 0.5 < solution.estimate() / solution.relative_error(exact) < 10
    assert solution.at([[0.5, 0.3], [0.2, 0.9]]) == pytest.approx([0, sin(-0.6) * cos(0.9) / 2.7], abs=1e-5)


def test_derivatives_of_modes_agree_with_autograd(layered):
    x, mu = torch.tensor(np.random.default_rng(0).random((40, 2))), np.array([[2.5]])
    requests = [(0, axes) for axes in [(), (0,), (1,), (0, 0), (0, 1)]]
    expected = nested_autograd(lambda x: layered(x, mu[0]), x, requests)
    assert layered.evaluator(2, requests)(x, mu)[0] == pytest.approx(expected.numpy(), abs=1e-7)


def test_a_checkpoint_gives_the_finished_prior_and_start_makes_a_new_one(tmp_path):
    problem, _ = two_materials(4)
    first, again = (train(problem, iterations=2, checkpoint=tmp_path / "run") for _ in range(2))
    assert again.history["seconds"].tolist() == first.history["seconds"].tolist()
    assert train(problem, iterations=3, checkpoint=tmp_path / "run").settings["snapshots"]["count"] == 3
    assert train(problem, iterations=3, start=first).settings["snapshots"]["count"] == 3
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


@pytest.mark.parametrize(
    ("is_affine", "gain", "is_kept"), [(True, 3e4, False), (True, 3e5, True), (False, 3e4, True), (False, 3e3, False)]
)
def test_a_network_has_to_gain_more_where_snapshots_are_cheap(monkeypatch, is_affine, gain, is_kept):
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    u, v, (x, _) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    mu = fe.Parameters(k=(1, 2))
    conductivity = 1 + mu.k * x if is_affine else exp(mu.k * x)
    equation = conductivity * inner(grad(u), grad(v)) * dx == v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)
    monkeypatch.setattr(Training, "_measured", lambda *_: SimpleNamespace(mean=gain, plain_p2=20))
    monkeypatch.setattr(Training, "run", lambda training: training._passes_its_trial(None))
    assert fe.train(problem) == is_kept


@pytest.mark.parametrize(("loss", "is_kept"), [(1e-2, False), (1e-8, True)])
def test_a_network_that_fails_on_a_mixed_problem_costs_no_kernels(monkeypatch, loss, is_kept):
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    w, z = Function(V * V), TestFunction(V * V)
    problem = fe.Problem((inner(grad(w), grad(z)) + inner(w, z) - z[0]) * dx == 0, w)
    network, measured = SimpleNamespace(traits=SimpleNamespace(held_out_loss=loss, gain=None)), []
    monkeypatch.setattr(Training, "_measured", lambda _, prior: measured.append(prior))
    monkeypatch.setattr(Training, "run", lambda training: training._passes_its_trial(network))
    assert fe.train(problem) == is_kept == bool(measured)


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


@pytest.mark.mpi
def test_ctrl_c_gives_a_prior_and_the_same_call_goes_on(monkeypatch, folder):
    problem, exact = two_materials(4)
    monkeypatch.setattr(SnapshotTrainer, "_count_snapshots", lambda *_: None)  # its solves are not the prior's
    press_ctrl_c_in(monkeypatch, SteadyReducedModel, "enrich", 2)
    with pytest.warns(UserWarning, match="interrupted after 2 solves"):
        early = train(problem, iterations=6, checkpoint=folder / "run")
    x, expected = [[0.2, 0.9]], sin(-0.6) * cos(0.9) / 2.7
    for prior in (early, fe.Prior.load(folder / "run")):  # the second is what a kill would have left
        assert prior(x, [2.7]).item() == pytest.approx(expected, rel=0.2)
    resumed = train(problem, iterations=6, checkpoint=folder / "run")
    assert resumed.settings["iterations"] >= 2 and resumed(x, [2.7]).item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", ["markers", "function", "conditional"])
def test_materials_are_found_however_they_are_stated(kind):
    problem = checkerboard(4, kind)
    assert jumping_facets(Equations(problem, problem.domain(whole=True))).any()


def insulated():
    V, u, v = arguments(box("triangle", 4))
    (x, y), mu = SpatialCoordinate(V.mesh()), fe.Parameters(k=(1, 3))
    a = (mu.k * u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1)) * dx
    wave = cos(pi * x) * cos(pi * y)
    return fe.Problem(a == wave * v * dx, parameters=mu), wave / (pi**2 * (1 + mu.k))


def lagging():
    from irksome import Dt, lag

    V, _, v = arguments(box("interval", 4))
    u, t, (x,), mu = Function(V), Constant(0), SpatialCoordinate(V.mesh()), fe.Parameters(k=(1, 3))
    F = (Dt(u) * v + mu.k * u.dx(0) * v.dx(0) + 1e-9 * lag(u) * v) * dx
    problem = fe.Problem(F == 0, u, parameters=mu, time=(t, 0, 0.05), initial=cos(pi * x))
    return problem, exp(-mu.k * pi**2 * t) * cos(pi * x)


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [lambda: poisson(box("quadrilateral", 4)), insulated, lagging],
    ids=["no bisection", "null space", "no learning"],
)
def test_snapshots_serve_where_a_mesh_is_not_graded_or_nothing_is_learned(case):
    problem, exact = case()
    options = {"nullspace": VectorSpaceBasis(constant=True, comm=COMM_WORLD)} if case is insulated else {}
    solution = fe.AdditiveSolver(problem, train(problem, iterations=12, snapshots=True), **options).solve(k=2.7)
    error = solution.relative_error(exact)
    assert fe.StandardSolver(problem, **options).solve(k=2.7).relative_error(exact) > 100 * error
    assert 0.5 < solution.estimate() / error < 10


def test_the_stated_error_of_gaussians_holds_their_misfit():
    prior = fe.Prior.load(Path(__file__).parents[1] / "files" / "prior_v2.safetensors")
    prior.settings["snapshots"]["error_in_space"] = 1e-4
    problem, exact = two_materials(4)
    assert 1e-4 < fe.AdditiveSolver(problem, prior).solve(k=2.7).estimate() < 1.2e-4
    assert fe.AdaptiveSolver(problem, prior, 1e-5).solve(k=2.7).relative_error(exact) < 1e-5
