"""Networks that several test files use."""

import numpy as np
import torch

from firedrake_enrich.prior.calculus import LAPLACIAN
from firedrake_enrich.prior.graph import apply, leaf
from firedrake_enrich.prior.model import NetworkModel
from firedrake_enrich.prior.networks import Perceptron

REQUESTS = {
    "laplacian": [(0, ()), (0, (0,)), (0, (1,)), (0, LAPLACIAN)],
    "high": [(0, (0, 1)), (0, (1, 1)), (0, (0, 0, 1)), (0, (0, 1, 1, 1))],
}


def model_and_formula(activation, spread=1.0):
    x, y, mu = leaf("x", 0), leaf("x", 1), leaf("mu", 0)
    network = Perceptron((4, 7, 5, 2), activation)
    weights = torch.tensor(np.random.default_rng(0).normal(size=network.weight_count + 1)) * spread
    inputs = (x, 2 * y - 1, mu, apply("sin", leaf("theta") * x * y))
    model = NetworkModel(
        2, inputs, network, (x * (1 - y) * leaf("w", 0) + mu * apply("exp", y) * leaf("w", 1),), weights
    )

    def formula(points, mu):
        (x, y), (mu,) = points.T, mu.T
        state = torch.stack([x, 2 * y - 1, mu, torch.sin(weights[-1] * x * y)], 1)
        for depth, layer in enumerate(network.layers(weights)):
            state = (getattr(torch, activation)(state) if depth else state) @ layer[:, :-1].T + layer[:, -1]
        return x * (1 - y) * state[:, 0] + mu * torch.exp(y) * state[:, 1]

    return model, formula


class Tiny(torch.nn.Module):
    def __init__(self, inputs=3):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.first = torch.nn.Parameter(torch.randn(inputs, 8, generator=generator))
        self.bias = torch.nn.Parameter(torch.randn(8, generator=generator))
        self.last = torch.nn.Parameter(torch.randn(8, generator=generator) / 4)

    def forward(self, x, mu):
        return torch.sin(torch.cat([x, mu / 4], 1) @ self.first + self.bias) @ self.last
