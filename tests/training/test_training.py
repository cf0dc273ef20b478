import numpy as np
import pytest
import torch
from cases import *
from firedrake import *
from models import Tiny
from problems import l_shape

import firedrake_enrich as fe

SMALL = fe.MLP([10, 10])


def gain(problem, prior, exact, **options):
    solvers = fe.StandardSolver(problem, **options), fe.AdditiveSolver(problem, prior, **options)
    plain, enriched = (solver.solve().relative_error(exact) for solver in solvers)
    return plain / enriched


@pytest.mark.mpi
def test_defaults_give_a_large_gain_and_the_same_prior_on_all_ranks():
    problem, exact = poisson(box("triangle", 4))
    prior = train(problem, iterations=25)
    assert gain(problem, prior, exact) > 1000
    assert all(torch.equal(weights, prior.model.weights) for weights in COMM_WORLD.allgather(prior.model.weights))
    assert prior.settings["held_out_loss"] == prior.history["held_out"].min() and len(prior.history["loss"]) == 26


def test_training_is_reproducible_quiet_and_leaves_torch_alone(capsys):
    problem, _ = poisson(box("interval", 8))
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    first, again, other = (train(problem, iterations=4, seed=seed).model.weights for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(before[0], torch.get_rng_state()) and float(problem.parameters.k) == 3
    assert before[1:] == (torch.get_default_dtype(), torch.get_num_threads()) and capsys.readouterr() == ("", "")
    train(problem, iterations=2, progress=True)
    assert "left" in (bar := capsys.readouterr().err) and "loss" in bar


def test_the_time_budget_ends_training(monkeypatch):
    ticks = iter(range(1000))
    clock = type("Clock", (), {"perf_counter": ticks.__next__})
    monkeypatch.setattr("firedrake_enrich.training.loop.time", clock)
    assert 24 <= train(poisson(box("interval", 8))[0], seconds=30, network=SMALL).history["seconds"][-1] <= 30


def test_units_do_not_matter():
    def error(length, level, swing, conductivity):
        V, u, v = arguments(IntervalMesh(8, length))
        (x,), mu = SpatialCoordinate(V.mesh()), fe.Parameters(k=(conductivity / 100, conductivity * 100))
        size, unit = Constant(swing * conductivity), Constant(length)
        exact = Constant(level) + size / mu.k * sin(3 * x / unit)
        L = -mu.k * exact.dx(0, 0) * v * dx + mu.k * exact.dx(0) * v * ds(2)
        problem = fe.Problem(mu.k * u.dx(0) * v.dx(0) * dx == L, bcs=DirichletBC(V, Constant(level), 1), parameters=mu)
        prior, t = train(problem, iterations=25, network=SMALL), np.linspace(0, 1, 30)
        values = [(prior(length * t[:, None], [conductivity * f]).numpy() - level) * f / swing for f in (0.01, 1, 100)]
        return abs(values - np.sin(3 * t)).max()

    assert error(1, 0, 1, 1) < 1e-4 and error(2e-3, 300, 0.01, 4e5) < 1e-4


@pytest.mark.mpi
def test_a_flat_interface_is_found_and_learnt():
    problem, exact = two_materials(4)
    assert gain(problem, train(problem, iterations=40, network=SMALL), exact, quadrature_degree=10) > 100


def test_function_coefficients_and_no_parameters():
    V, u, v = arguments(box("interval", 8))
    (x,) = SpatialCoordinate(V.mesh())
    k = Function(FunctionSpace(V.mesh(), "CG", 2)).interpolate(1 + x**2)
    problem = fe.Problem(k * u.dx(0) * v.dx(0) * dx == v * ds(2), bcs=DirichletBC(V, Function(V), 1))
    assert gain(problem, train(problem, iterations=20, network=SMALL), atan(x)) > 1000


def test_data_from_finite_element_solutions():
    problem, _ = poisson(box("interval", 8), 4)
    data = fe.Data.from_solutions(problem, samples=30, points=20, gradient=True)
    prior = train(problem, iterations=20, network=SMALL, data=data, weights={"residual": 0, "boundary": 0})
    assert error_at_points(prior, torch_wave, 1) < 1e-3


# Long enough to leave the plateau on which rounding decides the error.
@pytest.mark.parametrize("optimizer, steps, bound", [(None, 100, 0.01), (fe.Adam(0.03, lbfgs_from=10), 60, 0.1)])
def test_a_users_module_trains_and_is_not_changed(optimizer, steps, bound):
    module = Tiny(2)
    prior = train(poisson(box("interval", 8))[0], iterations=steps, network=module, optimizer=optimizer, points=200)
    assert error_at_points(prior, torch_wave, 1) < bound and torch.equal(module.first, Tiny(2).first)


@pytest.mark.mpi
def test_adam_then_lbfgs():
    problem, exact = poisson(box("interval", 8))
    recipe = fe.Adam(0.02, decay=0.9, decay_every=10, batch_size=150, lbfgs_from=40)
    prior = train(problem, iterations=70, network=SMALL, optimizer=recipe, points=300)
    assert prior.history["held_out"][-1] < 0.1 * prior.history["held_out"][40] < 0.02 * prior.history["held_out"][0]
    assert gain(problem, prior, exact) > 20


def test_a_large_network_gets_adam():
    with pytest.warns(UserWarning, match="Adam is used"):
        prior = train(poisson(box("interval", 8))[0], iterations=1, network=fe.MLP([300, 300]), points=50)
    assert prior.settings["optimizer"]["decay"] == 0.99


@pytest.mark.parametrize(("count", "memory"), [(60, 1e12), (2, 2e7)], ids=["many parameters", "little memory"])
def test_a_default_network_fits_its_optimizer(count, memory, monkeypatch):
    monkeypatch.setattr("firedrake_enrich.training.gauss_newton.share_of_memory", lambda *_: memory)
    V, u, v = arguments(box("interval", 8))
    mu = fe.Parameters(**{f"a{i}": (1, 2) for i in range(count)})
    source = sum(mu[name] for name in mu) * v * dx
    problem = fe.Problem(u.dx(0) * v.dx(0) * dx == source, bcs=DirichletBC(V, 0, (1, 2)), parameters=mu)
    prior = fe.train(problem, iterations=1, measure=False)
    assert prior.traits.adam is None and 400 < len(prior.model.weights) <= 4000


def test_a_corner_singularity_still_converges():
    mesh = l_shape()[0].mesh
    V, u, v = arguments(mesh)
    x, y = SpatialCoordinate(mesh)
    exact = (x**2 + y**2) ** (1 / 3) * sin(2 / 3 * (atan2(x - y, -x - y) + 3 * pi / 4))
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=DirichletBC(V, exact, "on_boundary"))
    prior = train(problem, iterations=15, network=SMALL)
    problems = problem, problem.refined()
    errors = [fe.AdditiveSolver(p, prior, quadrature_degree=6).solve().relative_error(exact) for p in problems]
    assert order(errors) > 1.1 and errors[-1] < 5e-3


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_free_body_gets_its_scales():
    V = VectorFunctionSpace(box("triangle", 4), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    problem = fe.Problem(inner(sym(grad(u)), sym(grad(v))) * dx == 1e-6 * (v[0] * ds(2) - v[0] * ds(1)))
    ends = train(problem, iterations=10, network=SMALL)([[0, 0.5], [1, 0.5]], [])
    assert (ends[1, 0] - ends[0, 0]).item() == pytest.approx(1e-6, rel=1e-2)
