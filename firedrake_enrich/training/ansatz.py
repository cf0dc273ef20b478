"""The model that training starts from: its network, the terms of its form and its first weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..core.arguments import MOST_FOURIER_FEATURES, check_count
from ..enrichment.prior import Prior
from ..prior.graph import ONE, Node, apply, leaf, substitute
from ..prior.model import NetworkModel
from ..prior.networks import ModuleNetwork, Perceptron
from ..problem.equations import Equations
from ..problem.problem import Problem
from .corners import Corner
from .hints import Hints, hole_features, layer_depths, network_inputs, source_features, source_wave_numbers
from .kink import Kink
from .level_set import ExactDirichlet, meets_data
from .scales import Scales
from .terms import (
    ExactRobin,
    Layer,
    Offset,
    Scale,
    Singular,
    Term,
    compose,
    nonlinear_features,
    output_count,
    vertex_features,
)

# A rule of thumb: more inputs and outputs need a wider network, but far less than in proportion.
_WIDTH_FOR_A_MINUTE = 18
_WIDTH_WITH_INPUTS = 0.2
_WIDTH_WITH_OUTPUTS = 0.15
# Below LeCun's gain of 1, so that the layers start nearly linear and the output near the lifting.
_GAINS = {"sin": 0.25, "tanh": 0.5}
_GAIN_OF_THE_LAST_LAYER = 0.1
_LARGEST_BIAS = 0.8  # which keeps the activations from all being odd functions


INHERITED = ("interface", "robin_level_set")
_SLOW_START = 0.12  # the least share of the solution's wave numbers that a network beside corners starts with
_EXPLAINED_WAVES = 9  # across half the domain; more than that comes from layers, not from corners
# The first layer's largest frequencies, in inputs of unit size. Higher ones start rough, and lower ones train slowly.
_BEYOND_THE_WAVES = 1.3  # in space, relative to those of the pilot solves
_FREQUENCY_IN_PARAMETERS = 0.6
_FREQUENCY_IN_HOLES = 0.3
_FREQUENCY_BESIDE_FEATURES = 1.5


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
        check_count("fourier_features", self.fourier_features, 0, MOST_FOURIER_FEATURES)
        Perceptron((1, *map(int, () if self.layers is None else self.layers), 1), self.activation)


def _for_time(seconds: float) -> float:
    """Return the factor of the width. An iteration costs its sixth power, and a wider network needs more of them."""
    return (seconds / 60) ** (1 / 7)


def default_layers(inputs: int, outputs: int, seconds: float) -> list[int]:
    """Choose the network that the time allows to converge: an iteration costs about the cube of its weights."""
    for_inputs = (max(inputs, 2) / 4) ** _WIDTH_WITH_INPUTS
    for_outputs = outputs**_WIDTH_WITH_OUTPUTS
    width = _WIDTH_FOR_A_MINUTE * _for_time(seconds) * for_inputs * for_outputs
    even = 2 * round(width / 2)
    return [int(np.clip(even, 10, 32))] * 3


def layers_beside_corners(inputs: int, outputs: int, seconds: float) -> list[int]:
    """Choose the network of a prior with singular terms. More inputs need depth, and many outputs cost width."""
    depth = 3 if inputs < 4 else 4
    width = (21 - depth - outputs // 15) * _for_time(seconds)
    return [int(np.clip(round(width), 12, 30))] * depth


def narrowed(layers: list[int], inputs: int, outputs: int, most_weights: int) -> list[int]:
    """Return hidden layers that are just narrow enough for a number of weights."""
    while min(layers) > 1 and Perceptron((inputs, *layers, outputs), "sin").weight_count > most_weights:
        layers = [width - 1 for width in layers]
    return layers


def initial_weights(network: Perceptron, input_scales: np.ndarray, rng: np.random.Generator) -> torch.Tensor:
    """Give the first layer the solution's frequencies, and keep the later ones nearly linear."""
    weights = torch.zeros(network.weight_count, dtype=torch.float64, device="cpu")
    first, *later = (layer.numpy() for layer in network.layers(weights))
    sine = network.activation == "sin"

    def uniform(shape: int | tuple[int, ...]) -> np.ndarray:
        return rng.uniform(-1, 1, shape)

    weights_of_first = first[:, :-1]
    weights_of_first[:] = uniform(weights_of_first.shape) * input_scales
    first[:, -1] = uniform(len(first)) * (math.pi if sine else input_scales.max())
    for layer in later:
        last = layer is later[-1]
        gain = _GAIN_OF_THE_LAST_LAYER if last else _GAINS[network.activation]
        fan_in = layer.shape[1] - 1
        layer[:, :-1] = uniform((len(layer), fan_in)) * gain * math.sqrt(3 / fan_in)
        layer[:, -1] = 0 if last else uniform(len(layer)) * _LARGEST_BIAS
    return weights


def terms_for(
    equations: Equations, hints: Hints, scales: Scales, corners: Sequence[Corner], layers: Sequence[Node] = ()
) -> list[Term]:
    """Return the terms in the order that they apply: those that add, the scale, and the boundary conditions."""
    domain = equations.domain
    points = domain.probes()
    if hints.scale and not (equations.evaluate(hints.scale, points) > 0).all():
        raise ValueError("scale must be positive over the mesh and the parameter box.")
    terms: list[Term] = [Kink(equations, phi) for phi in hints.interface]
    terms += [Singular(equations, corner) for corner in corners]
    terms += map(Layer, layers)
    terms.append(Scale(hints.scale or [scales.size(domain, k) for k in range(equations.components)]))
    dirichlet = ExactDirichlet(hints.level_set, hints.lifting) if hints.level_set else None
    if hints.robin_level_set:
        return [*terms, ExactRobin(equations, hints.robin_level_set[0], scales.offsets()[0], dirichlet)]
    return [*terms, dirichlet or Offset(scales.offsets())]


def _module_model(equations: Equations, module: torch.nn.Module, outputs: Sequence[Node]) -> NetworkModel:
    domain = equations.domain
    network = ModuleNetwork(module, domain.dimension)
    network.module.cpu()
    if not network.weight_count:
        raise ValueError("The module has no trainable parameters. Use Prior(module) to use it as it is.")
    weights = network.own_weights()
    points = domain.probes(5)
    try:
        given = network.call(weights, torch.from_numpy(points.x), torch.from_numpy(points.mu)).shape[1]
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"The module failed as module(x, mu), with x of dimension {domain.dimension} and {len(domain.box)} "
            f"parameter(s): {error}"
        ) from error
    if given != output_count(outputs):
        raise ValueError(f"The module's output has the shape [n, {given}], but [n, {output_count(outputs)}] is needed.")
    inputs = [leaf("x", i) for i in range(domain.dimension)]
    inputs += [leaf("mu", j) for j in range(len(domain.box))]
    return NetworkModel(domain.dimension, tuple(inputs), network, tuple(outputs), weights)


def new_model(
    equations: Equations,
    hints: Hints,
    scales: Scales,
    corners: Sequence[Corner],
    network: MLP | torch.nn.Module,
    seed: int,
    seconds: float,
    most_weights: int,
) -> NetworkModel:
    """Return an untrained model. Layers that the user has left open get at most `most_weights`."""
    domain = equations.domain
    derives_features = not hints.features and not isinstance(network, torch.nn.Module)
    depths = layer_depths(equations) if derives_features else []
    outputs = compose(terms_for(equations, hints, scales, corners, depths), equations.components)
    if isinstance(network, torch.nn.Module):
        if hints.features:
            raise ValueError("features are inputs of the library's own MLP. Compute them inside your module.")
        return _module_model(equations, network, outputs)
    sources = [corner.x + corner.cut.length * corner.cut.direction for corner in corners if corner.carries_source]
    holes = hole_features(domain, sources)
    if not equations.problem.is_linear:
        holes += nonlinear_features(corners, domain.size)
    holes += vertex_features(corners, domain.size)
    bells = source_features(equations, bool(corners)) if derives_features else []
    if domain.periodic_axes:  # they would jump across the seam
        holes = bells = []
    derived = bells + [apply("log", 1 + depth) for depth in depths]
    points = domain.probes()
    derived = [feature for feature in derived if np.ptp(equations.evaluate([feature], points)) > 0]
    inputs = network_inputs(equations, hints.features + holes + derived, network.fourier_features)
    plain_inputs = domain.dimension + len(domain.box)
    count = output_count(outputs)
    layers = (
        layers_beside_corners(plain_inputs + len(bells), count, seconds)
        if corners
        else default_layers(plain_inputs, count, seconds)
    )
    room = most_weights - 2 * network.fourier_features * domain.dimension
    layers = narrowed(layers, len(inputs), count, room) if network.layers is None else list(network.layers)
    perceptron = Perceptron((len(inputs), *map(int, layers), count), network.activation)
    rng = np.random.default_rng(seed)
    waves = np.array(scales.axis_frequency) * (domain.high - domain.low) / 2
    if corners:
        # The singular functions bring the solution's shape, and their factors vary far more slowly.
        driven = 0 if bells else source_wave_numbers(equations) / np.array(scales.axis_frequency)
        waves = np.maximum(waves * np.clip(driven, _SLOW_START, 1), waves - _EXPLAINED_WAVES)
    input_scales = np.ones(len(inputs))
    input_scales[domain.dimension : plain_inputs] = _FREQUENCY_IN_PARAMETERS
    input_scales[: domain.dimension] = _BEYOND_THE_WAVES * waves
    input_scales[domain.periodic_axes] /= math.pi
    if equations.pace:
        input_scales[plain_inputs - 1] = _BEYOND_THE_WAVES * equations.pace * np.ptp(domain.box[-1]) / 2
    first_hole = plain_inputs + len(hints.features)
    input_scales[first_hole : first_hole + len(holes)] = _FREQUENCY_IN_HOLES
    if hints.features or network.fourier_features or depths or (bells and not corners):
        # Those inputs bring the fine detail, so the coordinates need not.
        input_scales[: domain.dimension] = np.minimum(input_scales[: domain.dimension], _FREQUENCY_BESIDE_FEATURES)
    frequencies = np.outer(np.linspace(1, 0, network.fourier_features, endpoint=False).repeat(2), waves).ravel()
    weights = torch.cat([initial_weights(perceptron, input_scales, rng), torch.from_numpy(frequencies)])
    return NetworkModel(domain.dimension, tuple(inputs), perceptron, tuple(outputs), weights)


def module_of(prior: Prior) -> torch.nn.Module | None:
    """Return the user's module inside a prior, if it has one."""
    if isinstance(prior.model, NetworkModel):
        return prior.model.network.module if isinstance(prior.model.network, ModuleNetwork) else None
    return prior.model if isinstance(prior.model, torch.nn.Module) else None


def _in_our_order(roots: Sequence[Node], prior: Prior, problem: Problem) -> list[Node]:
    """Renumber the parameters in a prior's graph as the problem declares them."""
    position = [list(problem.parameters).index(name) for name in prior.order(problem.parameters)]
    return substitute(roots, lambda symbol: leaf("mu", position[symbol.entry]) if symbol.kind == "mu" else None)


def inherited_hints(prior: Prior, problem: Problem) -> Hints:
    """Return the parts of a prior's form that the losses need to know."""
    prior.check_dimension(problem.mesh.geometric_dimension)
    return Hints(**{name: _in_our_order(prior.traits.level_sets(name), prior, problem) for name in INHERITED})


def continued_model(equations: Equations, prior: Prior, scales: Scales) -> NetworkModel:
    """Return a prior's model, checked against the problem."""
    problem = equations.problem
    model = prior.model
    if isinstance(model, torch.nn.Module):
        return _module_model(equations, model, [leaf("w", k) for k in range(equations.components)])
    if not isinstance(model, NetworkModel):
        raise ValueError("start wraps a plain function, which has no weights to train. Use a torch.nn.Module.")
    if len(model.outputs) != equations.components:
        raise ValueError(f"start has {len(model.outputs)} component(s), but the solution has {equations.components}.")
    if module_of(prior) and prior.order(problem.parameters) != list(problem.parameters):
        raise ValueError(f"A module needs the parameters in the order it was trained with: {list(prior.box or ())}.")
    inputs, outputs = (tuple(_in_our_order(roots, prior, problem)) for roots in (model.inputs, model.outputs))
    for k, output in enumerate(outputs) if prior.traits.exact_dirichlet else ():
        (anything,) = substitute([output], lambda symbol: ONE if symbol.kind == "w" else None)
        if not meets_data(equations, anything, k, scales.size(equations.domain, k)):
            raise ValueError("start has exact Dirichlet data that differ from this problem's. Train a new prior.")
    return replace(model, inputs=inputs, outputs=outputs)
