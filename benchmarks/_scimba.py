"""Train ScimBa until a residual or a time limit is reached. training_speed.py runs this in ScimBa's environment."""

import json
import math
import sys
import time

import torch
from _residual import relative_residual, source
from scimba_torch.approximation_space.nn_space import NNxSpace
from scimba_torch.domain.meshless_domain.domain_2d import Square2D
from scimba_torch.integration import monte_carlo, monte_carlo_parameters
from scimba_torch.neural_nets.coordinates_based_nets.mlp import GenericMLP
from scimba_torch.numerical_solvers.elliptic_pde.pinns import NaturalGradientPinnsElliptic
from scimba_torch.physical_models.elliptic_pde.laplacians import Laplacian2DDirichletStrongForm
from scimba_torch.utils.scimba_tensors import LabelTensor


def level_set(x):
    return (1 - (2 * x[..., :1] / math.pi) ** 2) * (1 - (2 * x[..., 1:] / math.pi) ** 2)


class MinusLaplacian(Laplacian2DDirichletStrongForm):
    """States the operator outright, since the stock one takes its first parameter as a coefficient."""

    def operator(self, w, x, mu):
        slopes = list(self.grad(w.get_components(), x))
        return -sum(list(self.grad(slope, x))[axis] for axis, slope in enumerate(slopes))

    def functional_operator(self, func, x, mu, theta):
        hessian = torch.func.jacrev(torch.func.jacrev(func))(x, mu, theta)
        return -hessian.diagonal(dim1=-2, dim2=-1).sum(-1)


def make_trainer():
    domain = Square2D([(-math.pi / 2, math.pi / 2)] * 2, is_main_domain=True)
    samplers = [monte_carlo.DomainSampler(domain), monte_carlo_parameters.UniformParametricSampler([(-0.5, 0.5)] * 2)]
    network = {
        "layer_sizes": [24] * 3,
        "activation_type": "sine",
        "post_processing": lambda w, x, _: level_set(x.x) * w,
    }
    space = NNxSpace(1, 2, GenericMLP, domain, monte_carlo.TensorizedSampler(samplers), **network)
    equation = MinusLaplacian(space, f=lambda x, mu: source(x.x, mu.x).unsqueeze(1))

    def with_level_set(network, x, mu, theta):
        return level_set(x) * network(x, mu, theta)

    return space, NaturalGradientPinnsElliptic(
        equation, "strong", silent=True, functional_post_processing=with_level_set
    )


if __name__ == "__main__":
    target, limit = map(float, sys.argv[1:])
    torch.manual_seed(0)
    (space, trainer), spent, residual = make_trainer(), 0.0, math.inf
    while residual > target and spent < limit:
        began = time.perf_counter()
        trainer.solve(epochs=10, n_collocation=3000)
        spent += time.perf_counter() - began
        residual = relative_residual(lambda x, mu: space.evaluate(LabelTensor(x), LabelTensor(mu)).get_components())
    print(json.dumps([spent, residual]))
