"""Generates C for the forward derivative pass of a perceptron. `Plan.evaluate` is its reference."""

from __future__ import annotations

import ctypes
import functools
import math
import string
import zlib
from collections.abc import Callable, Sequence
from importlib import resources

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial

from .compiler import load_library, warn_of_fallback
from .graph import OPERATIONS, ZERO, Node, Program, Symbol, constant, leaf, ordered, symbols
from .networks import Channels, Perceptron, chain_rule, tanh_derivative

_MOST_STACK_DOUBLES = 4096  # per lane: wider jets would overflow a thread's stack
_CHECKED: set[ctypes.CDLL] = set()
_TILES = {1: 8, 2: 4, 3: 4, 4: 3, 5: 2, 6: 2}  # by the number of channels, as many neurons at once as fit in registers
# A new kernel is checked against torch on constants and inputs from these ranges, where every function is tame.
_TAME_NUMBERS = 0.1, 0.5
_TAME_INPUTS = 0.1, 0.9
_HUGE_INPUT = 1e4
_AGREEMENT = 1e-9  # the two may round differently, and no more


def _economised(first_power: int, terms: int) -> str:
    """Shorten the series of cos(r) or sin(r)/r, in r², to the terms that rounding leaves for |r| <= π/2."""
    factorials = [math.factorial(2 * i + first_power) for i in range(12)]
    series = Polynomial([(-1) ** i / factorial for i, factorial in enumerate(factorials)])
    for degree in range(series.degree(), terms - 1, -1):
        flattest = Chebyshev.basis(degree, [0, math.pi**2 / 4]).convert(kind=Polynomial)
        amount = series.coef[degree] / flattest.coef[degree]
        series = (series - flattest * amount).cutdeg(degree - 1)
    return ", ".join(map(repr, series.coef[::-1].tolist()))


_POLYNOMIALS = {
    "sine": _economised(1, 8),
    "cosine": _economised(0, 9),
    "exponential": ", ".join(repr(1 / math.factorial(i)) for i in range(13, -1, -1)),
}


def _chain_rule_code(activation: str, channels: Channels) -> str:
    orders = range(len(channels[-1]) + 1)
    if activation == "sin":
        partials = [("s", "c", "-s", "-c")[order % 4] for order in orders]
    else:
        partials = [functools.reduce("({} * s + {})".format, map(repr, tanh_derivative(order))) for order in orders]
    lines = [f"vec d{order} = {slope};" for order, slope in enumerate(partials)]
    for channel, by_order in enumerate(chain_rule(channels)):
        terms = []
        for order, products in by_order.items():
            summands = []
            for multiplicity, factors in products:
                names = [f"z[{i}]" for i in factors]
                summands.append("*".join([f"{multiplicity}.0", *names]))
            terms.append(f"d{order} * ({' + '.join(summands)})")
        lines.append(f"out[{channel}] = {' + '.join(terms)};")
    return "\n".join(lines)


def _graph_code(roots: Sequence[Node], targets: list[str], read: Callable[[Symbol], str], numbers: list[float]) -> str:
    """Constants go into `numbers`, not the text, so that priors of one shape share a compiled kernel."""
    name: dict[Node, str] = {}
    lines = []
    for node in ordered(roots):
        if node.op == "const":
            code = f"k[{len(numbers)}]"
            numbers.append(node.value)
        elif node.args:
            code = OPERATIONS[node.op].c.format(*map(name.get, node.args))
        else:
            code = read(node.value)
        name[node] = f"t{len(name)}"
        lines.append(f"double {name[node]} = {code};")
    lines += [f"{target}[l] = {name[root]};" for target, root in zip(targets, roots)]
    return "\n".join(lines)


def _tame(number: float) -> float:
    low, high = _TAME_NUMBERS
    share = zlib.crc32(repr(number).encode()) / 2**32
    return low + (high - low) * share


def _tamed(roots: Sequence[Node]) -> list[Node]:
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        args = tuple(new[arg] for arg in node.args)
        if node.op == "const":
            new[node] = constant(_tame(node.value))
        else:
            new[node] = Node(node.op, args, node.value)
    return [new[root] for root in roots]


class Kernel:
    """Compiled evaluation of `roots` from ``"x"``, ``"mu"`` and ``"theta"``, through a perceptron.

    Check `available` first: there may be no compiler, or one whose code gives wrong results.
    """

    def __init__(
        self, network: Perceptron, channels: Channels, columns: int, input_jets: Sequence[Node], roots: Sequence[Node]
    ) -> None:
        def read(symbol: Symbol) -> str:
            if symbol.kind == "w":
                return f"w[{symbol.entry:d}][{channels.index(symbol.axes)}][l]"
            if symbol.kind == "theta":
                return f"theta[{symbol.entry:d}]"
            return f"column[{symbol.entry + columns * (symbol.kind == 'mu'):d}][l]"

        numbers: list[float] = []
        inputs = [f"in[{j}][{c}]" for c in range(len(channels)) for j in range(network.sizes[0])]
        outputs = [f"root[{i}]" for i in range(len(roots))]
        nonzero = [str(int(node is not ZERO)) for node in input_jets]
        template = (resources.files(__package__) / "kernel.c").read_text()
        source = string.Template(template).substitute(
            channels=len(channels),
            columns=columns,
            roots=len(roots),
            tile=_TILES.get(len(channels), 1),
            input_count=network.sizes[0],
            nonzero=", ".join(nonzero),
            activation=network.activation,
            chain_rule=_chain_rule_code(network.activation, channels),
            inputs=_graph_code(input_jets, inputs, read, numbers),
            outputs=_graph_code(roots, outputs, read, numbers),
            **_POLYNOMIALS,
        )
        library = load_library(source) if max(network.sizes) * len(channels) <= _MOST_STACK_DOUBLES else None
        self.available = library is not None
        if library is not None:
            self._function = library.evaluate
            self._function.argtypes = [ctypes.c_void_p if kind == "p" else ctypes.c_long for kind in "lplllplpplppl"]
            self._function.restype = ctypes.c_long
        self._sizes = (ctypes.c_long * len(network.sizes))(*network.sizes)
        if library is not None and library not in _CHECKED:
            self._numbers = (ctypes.c_double * len(numbers))(*map(_tame, numbers))
            self.available = self._agrees_with_torch(network, channels, columns, input_jets, roots)
            if self.available:
                _CHECKED.add(library)
            else:
                warn_of_fallback("its results differ from torch's, as they do when a compiler forces fast math.")
        self._numbers = (ctypes.c_double * len(numbers))(*numbers)

    def _agrees_with_torch(
        self, network: Perceptron, channels: Channels, columns: int, input_jets: Sequence[Node], roots: Sequence[Node]
    ) -> bool:
        """Compare the two on numbers of order 1, where neither units nor cancellation can blur the answer."""
        rng = np.random.default_rng(0)
        count = 1 + max((s.entry for s in symbols([*input_jets, *roots])), default=0)
        x = torch.from_numpy(rng.uniform(*_TAME_INPUTS, (11, columns)))
        mu = rng.uniform(*_TAME_INPUTS, (1, count))
        weights = torch.from_numpy(rng.uniform(-1, 1, network.weight_count + count))
        for layer in network.layers(weights):
            layer *= 2 / math.sqrt(layer.shape[1])
        given = {"x": x.T, "mu": torch.from_numpy(mu[0]), "theta": weights[network.weight_count :]}

        def read(symbol: Symbol) -> torch.Tensor:
            if symbol.kind == "w":
                return w[channels.index(symbol.axes), :, symbol.entry]
            return given[symbol.kind][symbol.entry]

        jet = torch.stack(Program(_tamed(input_jets))(read, x))
        jet = jet.unflatten(0, (len(channels), -1)).transpose(1, 2)
        nonzero = torch.tensor([node is not ZERO for node in input_jets], device="cpu")
        jet = jet * nonzero.reshape(len(channels), 1, -1)
        w = network.forward(weights, jet, channels)
        expected = torch.stack(Program(_tamed(roots))(read, x), 1).numpy()
        found = np.empty((len(x), len(roots)))
        self(weights, x, mu, found)
        # A sine of a huge input has no digits to compare.
        is_moderate = jet.abs().amax((0, 2)) < _HUGE_INPUT
        usable = np.isfinite(expected) & is_moderate.numpy()[:, None]
        misses = abs(found[usable] - expected[usable])
        size = abs(expected[usable]).max(initial=0)
        return bool((misses <= _AGREEMENT * size).all())

    def __call__(self, weights: torch.Tensor, x: torch.Tensor, mu: np.ndarray, result: np.ndarray) -> int:
        """Fill the contiguous ``result[design, point, root]``, and count the entries that are not finite."""
        return self._function(
            x.shape[0], x.data_ptr(), *x.stride(), len(mu), mu.ctypes.data, mu.shape[1], weights.data_ptr(),
            self._sizes, len(self._sizes) - 1, self._numbers, result.ctypes.data, torch.get_num_threads(),
        )  # fmt: skip


@functools.lru_cache(maxsize=32)
def _network_kernel(network: Perceptron, channels: Channels) -> Kernel:
    columns = [leaf("x", i) for i in range(len(channels) * network.sizes[0])]
    roots = [leaf("w", k, axes) for axes in channels for k in range(network.sizes[-1])]
    return Kernel(network, channels, len(columns), columns, roots)


def fast_forward(network: Perceptron, weights: torch.Tensor, jet: torch.Tensor, channels: Channels) -> torch.Tensor:
    """Compute `Perceptron.forward` without autograd, compiled where that is possible."""
    if not jet.is_cpu or not (kernel := _network_kernel(network, channels)).available:
        return network.forward(weights, jet, channels)
    result = np.empty((jet.shape[1], len(channels), network.sizes[-1]))
    kernel(weights.contiguous(), jet.transpose(0, 1).flatten(1), np.empty((1, 0)), result)
    return torch.from_numpy(result).transpose(0, 1)
