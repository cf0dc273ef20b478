"""Networks as functions of one flat weight vector, which carry derivatives forward (Taylor mode).

A *jet* holds a quantity and some of its spatial derivatives, one *channel* each, as ``[channel, point, neuron]``.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from numpy.polynomial import Polynomial

from ..core.arguments import MOST_LAYERS, MOST_WEIGHTS, check_limit
from .autograd import nested_autograd
from .calculus import LAPLACIAN, PARAMETER_AXES
from .graph import Axes
from .live import copy_of

Channels = tuple[Axes, ...]
ACTIVATIONS = ("sin", "tanh")


def closure(wanted: Iterable[Axes], dimension: int) -> Channels:
    """Return `wanted` with every lower derivative that the chain rule needs, the value first."""
    found: set[Axes] = {()}
    for axes in wanted:
        if axes == LAPLACIAN:
            found |= {axes, *((i,) for i in range(dimension))}
        else:
            found |= {part for size in range(len(axes) + 1) for part in itertools.combinations(axes, size)}
    return tuple(sorted(found, key=lambda axes: (len(axes), axes)))


def _partitions(axes: Axes) -> Iterator[list[Axes]]:
    if not axes:
        yield []
        return
    for rest in _partitions(axes[1:]):
        yield [axes[:1], *rest]
        for i, block in enumerate(rest):
            joined = axes[:1] + block
            yield [*rest[:i], joined, *rest[i + 1 :]]


@functools.cache
def chain_rule(channels: Channels) -> list[dict[int, list[tuple[int, tuple[int, ...]]]]]:
    """Tabulate Faà di Bruno's formula for ``activation(z)``.

    For each channel, and each order of the activation's derivative, list ``(count, channels of z to multiply)``.
    """
    table = []
    for axes in channels:
        if axes == LAPLACIAN:
            partitions: list[list[Axes]] = [[axes]]
            partitions += [[first, first] for first in channels if len(first) == 1 and first[0] < PARAMETER_AXES]
        else:
            partitions = list(_partitions(axes))
        by_order: dict[int, list[tuple[int, tuple[int, ...]]]] = {}
        for factors, count in Counter(tuple(sorted(map(channels.index, p))) for p in partitions).items():
            by_order.setdefault(len(factors), []).append((count, factors))
        table.append(by_order)
    return table


@functools.cache
def tanh_derivative(order: int) -> tuple[float, ...]:
    """Return a derivative of tanh as coefficients of a polynomial in tanh, highest power first."""
    polynomial = Polynomial([0, 1])
    for _ in range(order):
        polynomial = polynomial.deriv() * Polynomial([1, 0, -1])
    return tuple(map(float, polynomial.coef[::-1]))


def _activation_derivatives(activation: str, z: torch.Tensor, highest: int) -> list[torch.Tensor]:
    if activation == "sin":
        partials = [torch.sin(z), torch.cos(z)] if highest else [torch.sin(z)]
        while len(partials) <= highest:
            partials.append(-partials[-2])
        return partials
    partials = [t := torch.tanh(z)]
    for order in range(1, highest + 1):
        first, *rest = tanh_derivative(order)
        slope = t * first
        for coefficient in rest[:-1]:
            slope = (slope + coefficient if coefficient else slope) * t
        partials.append(slope + rest[-1])
    return partials


def activate(activation: str, jet: torch.Tensor, channels: Channels) -> torch.Tensor:
    """Apply an activation to a jet of shape ``[channel, point, neuron]``."""
    z = jet.unbind()
    partials = _activation_derivatives(activation, z[0], len(channels[-1]))

    def product(count: int, factors: tuple[int, ...]) -> torch.Tensor:
        value = functools.reduce(torch.mul, (z[i] for i in factors))
        return value if count == 1 else count * value

    def add(terms: Iterable[torch.Tensor]) -> torch.Tensor:
        return functools.reduce(torch.add, terms)

    derivatives = []
    for by_order in chain_rule(channels)[1:]:
        factors = {order: add(itertools.starmap(product, terms)) for order, terms in by_order.items()}
        derivatives.append(add(partials[order] * factor for order, factor in factors.items()))
    return torch.stack([partials[0], *derivatives])


@dataclass(frozen=True)
class Perceptron:
    """A multilayer perceptron whose last layer is linear. Each neuron stores its weights, then its bias."""

    sizes: tuple[int, ...]
    activation: str = "sin"

    def __post_init__(self) -> None:
        if self.activation not in ACTIVATIONS:
            raise ValueError(f"activation must be one of {ACTIVATIONS}, not {self.activation!r}.")
        are_counts = all(type(size) is int and size >= 1 for size in self.sizes)
        if len(self.sizes) < 2 or not are_counts:
            raise ValueError(f"Layer sizes must be positive integers, not {self.sizes[1:-1]}.")
        check_limit("The number of the network's layers", len(self.sizes) - 2, MOST_LAYERS)
        check_limit("The number of the network's weights", self.weight_count, MOST_WEIGHTS)

    @property
    def weight_count(self) -> int:
        return sum((before + 1) * after for before, after in itertools.pairwise(self.sizes))

    def layers(self, weights: torch.Tensor) -> list[torch.Tensor]:
        """View the last axis of `weights` as one ``[neuron, input + 1]`` matrix per layer."""
        views = []
        start = 0
        for before, after in itertools.pairwise(self.sizes):
            stop = start + (before + 1) * after
            views.append(weights[..., start:stop].unflatten(-1, (after, before + 1)))
            start = stop
        return views

    def forward(
        self, weights: torch.Tensor, jet: torch.Tensor, channels: Channels, tape: list | None = None
    ) -> torch.Tensor:
        """Carry a jet through the layers. `tape` collects each layer's input and output."""
        for depth, layer in enumerate(self.layers(weights)):
            before = activate(self.activation, jet, channels) if depth else jet
            jet = before @ layer[:, :-1].T
            jet[0] += layer[:, -1]
            if tape is not None:
                tape.append((before.detach(), jet))
        return jet

    def linearise(
        self, weights: torch.Tensor, jet: torch.Tensor, channels: Channels
    ) -> tuple[torch.Tensor, Callable[[torch.Tensor, torch.Tensor], torch.Tensor]]:
        """Return the output jet, and ``pull_back(seed, rows)``.

        That writes into ``rows[i]`` the weight gradient of ``(seed * output)[:, i].sum()``, and returns the gradient
        for the input jet. Points are independent, so one backward pass serves them all.
        """
        tape: list[tuple[torch.Tensor, torch.Tensor]] = []
        with torch.enable_grad():
            jet = jet.detach().requires_grad_()
            output = self.forward(weights, jet, channels, tape)

        def pull_back(seed: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            sums = [z for _, z in tape]
            *adjoints, to_input = torch.autograd.grad(output, [*sums, jet], seed, retain_graph=True)
            for block, (before, _), adjoint in zip(self.layers(rows), tape, adjoints):
                block[..., :-1] = torch.bmm(adjoint.permute(1, 2, 0).contiguous(), before.transpose(0, 1))
                block[..., -1] = adjoint[0]
            return to_input

        return output.detach(), pull_back


class ModuleNetwork:
    """A float64 copy of a user's ``module(x, mu)``. Its input jet is that of ``(x, mu)`` itself."""

    def __init__(self, module: torch.nn.Module, dimension: int) -> None:
        self.module = copy_of(module)
        self.dimension = dimension
        self._shapes = {name: p.shape for name, p in self.module.named_parameters() if p.requires_grad}
        self.weight_count = sum(shape.numel() for shape in self._shapes.values())

    def own_weights(self) -> torch.Tensor:
        """Return the module's trainable weights as one vector."""
        pieces = [self.module.get_parameter(name).detach().cpu().flatten() for name in self._shapes]
        return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *pieces])

    def named(self, weights: torch.Tensor) -> dict[str, torch.Tensor]:
        """Split a weight vector into the module's parameters."""
        pieces = weights[: self.weight_count].split([shape.numel() for shape in self._shapes.values()])
        return {name: piece.view(shape) for (name, shape), piece in zip(self._shapes.items(), pieces)}

    def call(self, weights: torch.Tensor, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        """Return the module's output as ``[point, output]``."""
        return torch.func.functional_call(self.module, self.named(weights), (x, mu)).reshape(len(x), -1)

    def forward(self, weights: torch.Tensor, jet: torch.Tensor, channels: Channels) -> torch.Tensor:
        """Differentiate the module with autograd."""
        self.module.to(weights.device)
        x = jet[0, :, : self.dimension]
        mu = jet[0, :, self.dimension :]
        if len(channels) == 1:
            return self.call(weights, x, mu)[None]
        with torch.no_grad():
            outputs = self.call(weights, x[:1], mu[:1]).shape[1]
        requests = [(k, axes) for axes in channels for k in range(outputs)]
        keep_graph = weights.requires_grad or x.requires_grad
        columns = nested_autograd(lambda x: self.call(weights, x, mu), x, requests, keep_graph)
        return columns.unflatten(1, (len(channels), outputs)).transpose(0, 1)

    def linearise(
        self, weights: torch.Tensor, jet: torch.Tensor, channels: Channels
    ) -> tuple[torch.Tensor, Callable[[torch.Tensor, torch.Tensor], torch.Tensor]]:
        """As `Perceptron.linearise`, by mapping autograd over the points."""

        def paired(weights: torch.Tensor, point: torch.Tensor, seed: torch.Tensor) -> torch.Tensor:
            x = point[: self.dimension]
            mu = point[self.dimension :]
            function = lambda x: self.call(weights, x[None], mu[None])[0]  # noqa: E731
            return (torch.stack(_derivatives_at(function, x, channels)) * seed).sum()

        def pull_back(seed: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            gradients = torch.func.vmap(torch.func.grad(paired), in_dims=(None, 0, 1), chunk_size=1024)
            rows[:] = gradients(weights, jet[0], seed)
            return torch.zeros_like(jet)

        return self.forward(weights, jet, channels), pull_back


def _derivatives_at(function: Callable, x: torch.Tensor, channels: Sequence[Axes]) -> list[torch.Tensor]:
    tensors = [function(x)]
    for _ in channels[-1]:
        function = torch.func.jacrev(function)
        tensors.append(function(x))
    found = []
    for axes in channels:
        if axes == LAPLACIAN:
            found.append(tensors[2].diagonal(dim1=1, dim2=2).sum(1))
        else:
            found.append(tensors[len(axes)][:, *axes])
    return found
