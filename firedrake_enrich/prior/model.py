"""A prior made of the library's own parts: input graph, network and output graph."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from .calculus import collapse_laplacians, spatial
from .element_modes import ElementModes
from .graph import Node, Program, Symbol, symbols
from .jets import closure
from .modes import Modes
from .networks import ModuleNetwork, Perceptron


@dataclass(frozen=True, eq=False)
class Model:
    """The function ``outputs(x, mu, w)`` with ``w = network(inputs(x, mu))``.

    `weights` holds the network's weights, then the trainable ``"theta"`` leaves of the inputs.
    One output makes a scalar prior. If there are `modes`, the outputs are their coefficients, and are free of x.
    """

    dimension: int
    inputs: tuple[Node, ...]
    network: Perceptron | ModuleNetwork
    outputs: tuple[Node, ...]
    weights: torch.Tensor
    modes: Modes | ElementModes | None = None

    @property
    def components(self) -> int:
        return len(self.outputs) if self.modes is None else self.modes.components

    def to(self, device: torch.device) -> Model:
        """Return this model with its weights on `device`."""
        return replace(self, weights=self.weights.to(device))

    @functools.cached_property
    def _values(self) -> Plan:
        return Plan(self, self.outputs)

    def coefficients(self, mu: torch.Tensor) -> torch.Tensor:
        """Return the ``[instance, mode]`` coefficients of the modes."""
        return self._values.evaluate(self.to(mu.device), mu, mu)

    def __call__(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        if self.modes is None:
            values = self._values.evaluate(self.to(x.device), x, mu)
        else:
            modes = self.modes(x, [(k, ()) for k in range(self.components)])
            values = (modes * self.coefficients(mu)[:, None]).sum(2)
        return values[:, 0] if self.components == 1 else values


class Plan:
    """The least work that evaluates `roots`, which are expressions in the network's outputs ``"w"``."""

    def __init__(self, model: Model, roots: Sequence[Node]) -> None:
        dimension = model.dimension
        self.roots = collapse_laplacians(roots, "w", dimension)
        self.channels = closure((symbol.axes for symbol in symbols(self.roots, "w")), dimension)
        self.input_jets = [spatial(node, axes, dimension) for axes in self.channels for node in model.inputs]
        self._inputs = Program(self.input_jets)
        self._roots = Program(self.roots)

    def as_jet(self, columns: Sequence[torch.Tensor]) -> torch.Tensor:
        """Arrange the values of `input_jets` as ``[channel, point, input]``."""
        return torch.stack(list(columns)).unflatten(0, (len(self.channels), -1)).transpose(1, 2)

    def reader(self, jet: torch.Tensor) -> Callable[[Symbol], torch.Tensor]:
        """Look ``"w"`` symbols up in the network's output jet."""
        return lambda symbol: jet[self.channels.index(symbol.axes), :, symbol.entry]

    def evaluate(self, model: Model, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        """Return ``[point, root]`` values, with plain torch operations that autograd can follow."""

        def read(symbol: Symbol) -> torch.Tensor:
            if symbol.kind == "theta":
                return model.weights[model.network.weight_count + symbol.entry]
            if symbol.kind == "w":
                return from_network(symbol)
            given = x if symbol.kind == "x" else mu
            return given[:, symbol.entry]

        jet = self.as_jet(self._inputs(read, x))
        from_network = self.reader(model.network.forward(model.weights, jet, self.channels))
        return torch.stack(self._roots(read, x), 1)
