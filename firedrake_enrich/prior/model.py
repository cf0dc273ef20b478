"""A prior made of the library's own parts: an input graph, a network and an output graph."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from .calculus import collapse_laplacians, spatial
from .element_modes import ElementModes
from .graph import Node, Program, Symbol, ordered, symbols
from .networks import ModuleNetwork, Perceptron, closure

_UNKNOWN, _NON_NEGATIVE, _POSITIVE = range(3)


@dataclass(frozen=True, eq=False)
class NetworkModel:
    """The function ``outputs(x, mu, w)`` with ``w = network(inputs(x, mu))``.

    `weights` holds the network's weights, then the trainable ``"theta"`` leaves of the inputs.
    One output makes a scalar prior. If there are `modes`, the outputs are their coefficients, and are free of x.
    """

    dimension: int
    inputs: tuple[Node, ...]
    network: Perceptron | ModuleNetwork
    outputs: tuple[Node, ...]
    weights: torch.Tensor
    modes: ElementModes | None = None

    @property
    def components(self) -> int:
        return len(self.outputs) if self.modes is None else self.modes.components

    def to(self, device: torch.device) -> NetworkModel:
        """Return this model with its weights on `device`."""
        return replace(self, weights=self.weights.to(device))

    @functools.cached_property
    def _values(self) -> Plan:
        return Plan(self, self.outputs)

    def coefficients(self, mu: torch.Tensor) -> torch.Tensor:
        """Return the ``[design, mode]`` coefficients of the modes."""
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

    def __init__(self, model: NetworkModel, roots: Sequence[Node]) -> None:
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

    def evaluate(self, model: NetworkModel, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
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


def is_smooth(model: NetworkModel, lower_bounds: Sequence[float]) -> bool:
    """Say whether `model` is provably smooth in space, given the least value of each parameter."""
    sign: dict[Node, int] = {}
    spatial: set[Node] = set()
    for node in ordered(model.inputs + model.outputs):
        signs = [sign[arg] for arg in node.args]
        if (node.op == "leaf" and node.value.kind in ("x", "w")) or spatial.intersection(node.args):
            spatial.add(node)
            if node.op in ("abs", "sign", "lt", "le", "eq", "atan2", "asin", "acos"):
                return False
            if node.op in ("sqrt", "pow") and signs[0] != _POSITIVE and not _is_whole_power(node):
                return False
        if node.op == "const":
            sign[node] = _POSITIVE * (node.value > 0)
        elif node.op == "leaf":
            sign[node] = _POSITIVE * (node.value.kind == "mu" and lower_bounds[node.value.entry] > 0)
        elif node.op == "add":
            sign[node] = max(signs) if min(signs) else _UNKNOWN
        elif node.op in ("mul", "div", "sqrt"):
            is_square = node.args[0] is node.args[-1]
            sign[node] = max(min(signs), _NON_NEGATIVE * is_square)
        else:
            sign[node] = _POSITIVE * (node.op in ("exp", "cosh"))
    return isinstance(model.network, Perceptron) and model.modes is None


def _is_whole_power(node: Node) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value.is_integer()
