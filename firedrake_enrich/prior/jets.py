"""Derivatives carried forward through an activation function.

A *jet* holds a quantity and some of its spatial derivatives, one *channel* each.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator

import torch
from numpy.polynomial import Polynomial

from .calculus import LAPLACIAN, PARAMETER_AXES
from .graph import Axes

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
        slopes = [torch.sin(z), torch.cos(z)] if highest else [torch.sin(z)]
        while len(slopes) <= highest:
            slopes.append(-slopes[-2])
        return slopes
    slopes = [t := torch.tanh(z)]
    for order in range(1, highest + 1):
        first, *rest = tanh_derivative(order)
        slope = t * first
        for coefficient in rest[:-1]:
            slope = (slope + coefficient if coefficient else slope) * t
        slopes.append(slope + rest[-1])
    return slopes


def activate(activation: str, jet: torch.Tensor, channels: Channels) -> torch.Tensor:
    """Apply an activation to a jet of shape ``[channel, point, neuron]``."""
    z = jet.unbind()
    slopes = _activation_derivatives(activation, z[0], len(channels[-1]))

    def product(count: int, factors: tuple[int, ...]) -> torch.Tensor:
        value = functools.reduce(torch.mul, (z[i] for i in factors))
        return value if count == 1 else count * value

    def add(terms: Iterable[torch.Tensor]) -> torch.Tensor:
        return functools.reduce(torch.add, terms)

    derivatives = []
    for by_order in chain_rule(channels)[1:]:
        factors = {order: add(itertools.starmap(product, terms)) for order, terms in by_order.items()}
        derivatives.append(add(slopes[order] * factor for order, factor in factors.items()))
    return torch.stack([slopes[0], *derivatives])
