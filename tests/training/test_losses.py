"""Each loss and each form of the prior, against autograd and against the mathematics."""

import dataclasses

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *
from models import Tiny

import firedrake_enrich as fe
from firedrake_enrich.training.residual import NetworkTrainer

SMALL = fe.MLP([6, 5])


@pytest.fixture
def objective_of(monkeypatch):
    """Return train's objective and untrained model."""

    def build(problem, **arguments):
        seen, start = [], NetworkTrainer.__init__
        monkeypatch.setattr(NetworkTrainer, "__init__", lambda run, *given: seen.append(given[1]) or start(run, *given))
        model = train(problem, iterations=0, **{"network": SMALL} | arguments).model
        return seen[0], model

    return build


def value_and_gradient(model, x, mu):
    x = torch.tensor(np.array(x, dtype=float), requires_grad=True)
    value = model(x, torch.tensor(np.array(mu, dtype=float)).expand(len(x), -1))
    return value.detach().numpy(), torch.autograd.grad(value.sum(), x)[0].numpy()


def wave_data(n=20):
    x, mu = np.random.default_rng(0).random((n, 2)), np.linspace(2, 4, n)[:, None]
    values, gradients = value_and_gradient(torch_wave, x, mu)
    return fe.Data(x, values, mu, gradients)


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": {"sobolev": 0.3}, "data": wave_data()},
        {"network": fe.MLP([5, 4], "tanh", fourier_features=2)},
        {"network": Tiny(), "weights": {"sobolev": 0.3}},
    ],
    ids=["all losses", "tanh and Fourier", "own module"],
)
def test_jacobian_and_gradient_match_autograd(objective_of, arguments):
    objective, model = objective_of(poisson(box("triangle", 4))[0], **arguments)
    batch = objective.draw(0, 12, model)

    def residual(weights):
        rows = []
        for part in batch.parts:
            term = part.term
            jet = model.network.forward(
                weights, term._jet(part, weights[model.network.weight_count :]), term.plan.channels
            )
            rows.append(term.rows(part, jet))
        return torch.cat([row.flatten() for row in rows])

    expected = torch.autograd.functional.jacobian(residual, model.weights)
    ours = torch.empty_like(expected)
    values = batch.jacobian(model, ours)
    assert torch.allclose(ours, expected, atol=1e-11) and torch.allclose(values, batch.residual(model), atol=1e-12)
    loss, gradient = batch.gradient(model)
    assert loss == pytest.approx(batch.loss(values)) and torch.allclose(gradient, 2 * values @ expected, atol=1e-10)


class Known(torch.nn.Module):
    """A given function, as a module that train can start from."""

    def __init__(self, function):
        super().__init__()
        self.function, self.affine = function, torch.nn.Parameter(torch.tensor([0.0, 1.0]))

    def forward(self, x, mu):
        return self.affine[0] + self.affine[1] * self.function(x, mu)


def losses_by_term(objective, model):
    return {p.term.source.name: float(p.term.residual(p, model).square().sum()) for p in objective.held_out(200).parts}


def test_every_loss_vanishes_for_the_solution_alone_and_has_its_weight(objective_of):
    problem = every_term(box("triangle", 4))[0]

    def losses(function, **weights):
        start = fe.Prior(Known(function))
        return losses_by_term(*objective_of(problem, start=start, network=None, data=wave_data(), weights=weights))

    assert max(losses(torch_wave, sobolev=1).values()) < 1e-26
    base, heavier = losses(crude), losses(crude, residual=2, boundary=3, data=4)
    assert min(base.values()) > 1e-5
    assert [heavier[name] / base[name] for name in ("residual", "boundary", "data")] == pytest.approx([2, 3, 4])


def test_the_sobolev_loss_sees_the_residuals_gradient_alone(objective_of):
    def loss(function):
        weights = {"residual": 0, "sobolev": 1}
        problem = poisson(box("triangle", 4))[0]
        return losses_by_term(*objective_of(problem, start=fe.Prior(Known(function)), network=None, weights=weights))

    assert loss(lambda x, mu: torch_wave(x, mu) + x[:, 1] ** 2)["residual"] < 1e-26
    assert loss(lambda x, mu: torch_wave(x, mu) + x[:, 1] ** 3)["residual"] > 1e-4


def test_the_interface_loss_is_the_jump_of_the_flux(objective_of):
    objective, model = objective_of(two_materials(4)[0])
    term = objective._terms[-1]
    points = term.source.sample(np.random.default_rng(0), 7)
    points.mu[:] = 3  # the row's scale depends on it
    assert term.source.name == "interface" and np.allclose(points.x[:, 0], 0.5)
    left, right = (value_and_gradient(model, points.x + [step, 0], points.mu)[1][:, 0] for step in (-1e-9, 1e-9))
    ratio = term.residual(objective._part(term, points), model)[0].numpy() / (right - 3 * left)
    assert ratio == pytest.approx(np.full(7, ratio[0]), rel=1e-6) and abs(ratio[0]) > 0.01


def test_a_level_set_makes_different_data_on_each_side_exact():
    V, u, v = arguments(box("triangle", 4))
    (x, y), mu = SpatialCoordinate(V.mesh()), fe.Parameters(k=(2, 4))
    bcs = [DirichletBC(V, 1, 1), DirichletBC(V, mu.k + y, 2), DirichletBC(V, 1 + (mu.k - 1) * x**2, 3)]
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, parameters=mu)
    model = train(problem, x * (1 - x) * y, iterations=1, network=SMALL).model
    values, _ = value_and_gradient(model, [[0, 0.3], [1, 0.7], [0.4, 0]], [2.5])
    assert values == pytest.approx([1, 3.2, 1.24], abs=1e-14)
    with pytest.raises(ValueError, match="no Dirichlet condition"):
        train(problem, x * (1 - x) * y * (1 - y))


def test_dirichlet_and_robin_conditions_hold_together():
    problem, _ = every_term(box("interval", 8))
    (x,) = SpatialCoordinate(problem.mesh)
    model = train(problem, x, lifting=sin(0.5), robin_level_set=1 - x, iterations=1, network=SMALL).model
    (ours, our_slope), (exact, slope) = (value_and_gradient(f, [[0], [1], [0.5]], [2.5]) for f in (model, torch_wave))
    assert ours[0] == pytest.approx(exact[0], abs=1e-14) and abs(ours[2] - exact[2]) > 1e-5
    assert 2.2 * our_slope[1, 0] + 2 * ours[1] == pytest.approx(2.2 * slope[1, 0] + 2 * exact[1], abs=1e-13)


def test_favouring_large_residuals_keeps_the_loss_unbiased(objective_of):
    objective, model = objective_of(poisson(box("triangle", 4))[0])
    model = dataclasses.replace(model, weights=3 * model.weights)
    uniform, favoured = (objective.draw(0, 20000, model, candidates) for candidates in (1, 3))
    assert favoured.loss(favoured.residual(model)) == pytest.approx(uniform.loss(uniform.residual(model)), rel=0.05)
    raw = [
        float((p.term.residual(p, model) / p.weights).square().mean()) for p in (uniform.parts[0], favoured.parts[0])
    ]
    assert raw[1] > 1.2 * raw[0]
