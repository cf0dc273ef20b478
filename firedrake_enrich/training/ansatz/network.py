"""The library's own network: its size and its first weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ...prior.networks import Perceptron
from ...support.arguments import check_count


@dataclass(frozen=True)
class MLP:
    """A multilayer perceptron for `train`.

    Parameters
    ----------
    layers
        The widths of the hidden layers. By default there are three, as wide as the problem and the time suggest.
    activation
        ``"sin"`` or ``"tanh"``.
    fourier_features
        How many pairs of inputs ``sin(a x)``, ``cos(b x)`` to add for each axis, with ``a`` and ``b`` trained.
    """

    layers: Sequence[int] | None = None
    activation: str = "sin"
    fourier_features: int = 0

    def __post_init__(self) -> None:
        for width in () if self.layers is None else self.layers:
            check_count("A layer's width", width)
        check_count("fourier_features", self.fourier_features, 0)
        Perceptron((1, 1), self.activation)


def default_layers(inputs: int, outputs: int, seconds: float) -> list[int]:
    """Choose the network that the time allows to converge: an iteration costs about the cube of its weights."""
    width = 18 * (seconds / 60) ** (1 / 7) * (max(inputs, 2) / 4) ** 0.2 * outputs**0.15
    return [int(np.clip(2 * round(width / 2), 10, 32))] * 3


def layers_beside_corners(inputs: int, outputs: int, seconds: float) -> list[int]:
    """Choose the network of a prior with singular terms. More inputs need depth, and many outputs cost width."""
    depth = 3 if inputs < 4 else 4
    return [int(np.clip(round((21 - depth - outputs // 15) * (seconds / 60) ** (1 / 7)), 12, 30))] * depth


def initial_weights(network: Perceptron, input_scales: np.ndarray, rng: np.random.Generator) -> torch.Tensor:
    """Give the first layer the solution's frequencies, and keep the later ones nearly linear."""
    weights = torch.zeros(network.weight_count, dtype=torch.float64, device="cpu")
    first, *later = (layer.numpy() for layer in network.layers(weights))
    sine = network.activation == "sin"
    first[:, :-1] = rng.uniform(-1, 1, first[:, :-1].shape) * input_scales
    first[:, -1] = rng.uniform(-1, 1, len(first)) * (math.pi if sine else input_scales.max())
    for layer in later:
        last = layer is later[-1]
        gain = 0.1 if last else 0.25 if sine else 0.5
        layer[:, :-1] = rng.uniform(-1, 1, layer[:, :-1].shape) * gain * math.sqrt(3 / (layer.shape[1] - 1))
        layer[:, -1] = 0 if last else rng.uniform(-1, 1, len(layer)) * 0.8
    return weights
