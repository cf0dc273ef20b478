"""Derivatives of a prior along directions in its parameters."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from .autograd import Request, nested_autograd
from .calculus import LAPLACIAN, directional, spatial
from .evaluator import Evaluator, TorchFunction, call_checked
from .graph import Node, Symbol, leaf, substitute
from .model import Model
from .networks import Perceptron
from .separation import Factors

_POINTS_AT_ONCE = 2048
_POINTS_TO_CHECK = 16
_STEP_OF_THE_CHECK = 1e-6  # relative; near the best for central differences in double precision
_AGREEMENT = 1e-3  # that check looks for a missing term, and not for digits
_ROUNDING = 1e-13  # of a difference, relative to the values


class Tangents:
    """Differentiates what an `Evaluator` computes, for a prior with `count` parameters."""

    def __init__(self, values: Evaluator, count: int) -> None:
        self._values = values
        self._count = count
        self._model: TorchFunction = values.model

    def __call__(self, x: torch.Tensor, mu: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return ``[instance, point, request]`` derivatives, each at a row of `mu` along that row of `directions`.

        Raises
        ------
        ValueError
            If one is not finite, or if autograd cannot follow the parameters through a user's model.
        """
        model = self._model
        shape = (len(mu), len(x), len(self._values.requests))
        if not directions.any() or not len(x):
            return np.zeros(shape)
        if isinstance(model, Model) and model.modes is not None:
            coefficients = self.of_coefficients(mu, directions).to(x.device)
            found = self._values.combined(model.modes, x, coefficients).cpu().numpy().reshape(shape)
        elif isinstance(model, Model) and isinstance(model.network, Perceptron):
            at_the_start = torch.column_stack([x, x.new_zeros(len(x))])
            found = self._along_a_line(at_the_start, np.hstack([mu, directions]))
        else:
            lines = zip(x.new_tensor(mu), x.new_tensor(directions))
            found = np.array([self._by_autograd(x, start, direction) for start, direction in lines])
        if not np.isfinite(found).all():
            raise ValueError("The prior's derivative by the parameters is not finite.")
        return found

    @functools.cached_property
    def _along_a_line(self) -> Evaluator:
        """The parameters become ``mu + t * direction``, with t as one more axis, so the jets carry the derivative."""
        model = self._model
        dimension = self._values.dimension
        assert isinstance(model, Model)

        def on_the_line(symbol: Symbol) -> Node | None:
            if symbol.kind != "mu":
                return None
            distance = leaf("x", dimension)
            direction = leaf("mu", self._count + symbol.entry)
            return leaf(*symbol) + distance * direction

        wanted = [spatial(model.outputs[k], axes, dimension) for k, axes in self._values.requests]
        inputs, outputs = (tuple(substitute(roots, on_the_line)) for roots in (model.inputs, wanted))
        extended = replace(model, dimension=dimension + 1, inputs=inputs, outputs=outputs)
        return Evaluator(extended, dimension + 1, [(number, (dimension,)) for number in range(len(wanted))])

    @functools.cached_property
    def _coefficient_graphs(self) -> tuple[Factors, Factors]:
        model = self._model
        assert isinstance(model, Model) and isinstance(model.network, Perceptron)
        counts = {"mu": self._count, "w": model.network.sizes[-1]}
        inputs = [*model.inputs, *(directional(node, counts) for node in model.inputs)]
        return Factors(inputs), Factors([directional(node, counts) for node in model.outputs])

    def of_coefficients(self, mu: np.ndarray, directions: np.ndarray) -> torch.Tensor:
        """Return the ``[instance, mode]`` derivatives of the coefficients of a model with modes."""
        model = cast(Model, self._model)
        inputs, outputs = self._coefficient_graphs
        rows = np.hstack([mu, directions])
        jet = torch.from_numpy(np.stack(np.hsplit(inputs(rows), 2)))
        w = model.network.forward(model.weights.detach().cpu(), jet, ((), (0,)))
        return torch.from_numpy(outputs(rows, np.hstack(list(w.numpy()))))

    def _by_autograd(self, x: torch.Tensor, mu: torch.Tensor, direction: torch.Tensor) -> np.ndarray:
        dimension = self._values.dimension

        def on_the_line(points: torch.Tensor) -> torch.Tensor:
            distance = points[:, dimension:]
            return call_checked(self._model, points[:, :dimension], mu + distance * direction)

        terms = [
            [(k, (i, i, dimension)) for i in range(dimension)] if axes == LAPLACIAN else [(k, (*axes, dimension))]
            for k, axes in self._values.requests
        ]
        points = torch.column_stack([x, x.new_zeros(len(x))])
        # Relative to the parameters that move, whatever their units.
        size = float((mu * direction).norm() / direction.norm() ** 2)
        step = _STEP_OF_THE_CHECK * (size or 1.0)
        if direction.any():
            _check_followed(on_the_line, points[:: 1 + len(x) // _POINTS_TO_CHECK], step)
        requests: Sequence[Request] = [request for some in terms for request in some]
        table = torch.cat([nested_autograd(on_the_line, some, requests) for some in points.split(_POINTS_AT_ONCE)])
        columns = table.split([len(some) for some in terms], dim=1)
        return torch.stack([some.sum(1) for some in columns], 1).cpu().numpy()


def _check_followed(function: Callable[[torch.Tensor], torch.Tensor], points: torch.Tensor, step: float) -> None:
    """Raise if autograd misses part of the derivative along the last axis, as it does after ``float`` or ``item``."""
    shift = torch.zeros_like(points[0])
    shift[-1] = step
    with torch.no_grad():
        after = function(points + shift).reshape(len(points), -1)
        before = function(points - shift).reshape(len(points), -1)
    last = points.shape[1] - 1
    slopes = nested_autograd(function, points, [(k, (last,)) for k in range(after.shape[1])])
    change = (after - before) / 2
    miss = (step * slopes - change).abs().max()
    allowed = _AGREEMENT * change.abs().max() + _ROUNDING * after.abs().max()
    if not miss <= allowed:
        raise ValueError("Autograd cannot follow the parameters through the prior.")
