"""Values of any prior, and its derivatives in space and by the parameters, by the fastest route that it allows."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch.utils.weak import WeakTensorKeyDictionary

from .autograd import Request, nested_autograd
from .calculus import LAPLACIAN, directional, spatial
from .element_modes import ElementModes
from .graph import Node, Symbol, leaf, substitute
from .kernel import Kernel
from .model import NetworkModel, Plan
from .networks import Perceptron
from .separation import Factors

TorchFunction = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
_LAST_COEFFICIENTS: weakref.WeakKeyDictionary[NetworkModel, tuple[tuple, torch.Tensor]] = weakref.WeakKeyDictionary()
_STEP_OF_THE_CHECK = 1e-6  # relative; near the best for central differences in double precision
_AGREEMENT = 1e-3  # that check looks for a missing term, and not for digits
_ROUNDING = 1e-13  # of a difference, relative to the values


def call_checked(model: TorchFunction, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
    """Call a user's model, and explain what is wrong with it or with its result."""
    try:
        values = model(x, mu)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(
            f"The prior failed on float64 points of dimension {x.shape[1]} with {mu.shape[1]} parameter(s): {error}\n"
            "Check that it was made for this mesh's dimension and this problem's parameters."
        ) from error
    if not isinstance(values, torch.Tensor):
        raise TypeError(f"The prior must return a torch tensor, not {type(values).__name__}.")
    has_a_row_per_point = values.ndim in (1, 2) and len(values) == len(x)
    if not has_a_row_per_point or values.shape[1:] == (1,):
        raise ValueError(
            f"The prior returned the shape {list(values.shape)} for {len(x)} points. Return the shape [n] for a "
            "scalar solution, with squeeze(-1) if need be, or [n, components] for a vector."
        )
    if values.dtype != torch.float64 and (values != values[:1]).any():  # a constant loses nothing
        raise TypeError(f"The prior returned {values.dtype}, which would limit the accuracy. Compute it in float64.")
    return values.to(x.device, torch.float64)


class Evaluator:
    """Computes the `requests` for a model on points of the given dimension."""

    def __init__(self, model: TorchFunction, dimension: int, requests: Sequence[Request]) -> None:
        self.model = model
        self.dimension = dimension
        self.requests = requests
        self._kernel = None
        self._modes = model.modes if isinstance(model, NetworkModel) else None
        if isinstance(model, NetworkModel) and model.modes is not None:
            self._tables = WeakTensorKeyDictionary()
            self._graphs = (Factors(model.inputs), Factors(model.outputs))
        elif isinstance(model, NetworkModel):
            self._plan = plan = Plan(model, [spatial(model.outputs[k], axes, dimension) for k, axes in requests])
            if isinstance(model.network, Perceptron) and model.weights.is_cpu:
                kernel = Kernel(model.network, plan.channels, dimension, plan.input_jets, plan.roots)
                self._kernel = kernel if kernel.available else None

    def on_device(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        """Return ``[design * point, request]`` values with torch, never leaving the device of `x`."""
        if self._modes is not None:
            return self.combined(self._modes, x, self.coefficients(mu))
        chunk = 2048 if x.is_cpu else 65536  # the CPU's cache against the GPU's launch cost
        result = x.new_empty(len(mu) * len(x), len(self.requests))
        for start in range(0, len(result), chunk):
            rows = torch.arange(start, min(start + chunk, len(result)), device=x.device)
            points = x[rows % len(x)]
            designs = mu[rows // len(x)]
            result[start : start + chunk] = self._chunk(points, designs)
        return result

    def coefficients(self, mu: torch.Tensor) -> torch.Tensor:
        """Return the ``[design, mode]`` coefficients of a model with modes."""
        model = cast(NetworkModel, self.model)
        if not (mu.is_cpu and model.weights.is_cpu) or mu.requires_grad:
            return model.coefficients(mu)
        inputs, outputs = self._graphs
        rows = mu.numpy()
        # One solve asks in its cells, on its boundary and for each output.
        key = (rows.shape, rows.tobytes())
        last = _LAST_COEFFICIENTS.get(model)
        if last is None or last[0] != key:
            (w,) = model.network.forward(model.weights, torch.from_numpy(inputs(rows))[None], ((),))
            last = _LAST_COEFFICIENTS[model] = key, torch.from_numpy(outputs(rows, w.detach().numpy()))
        return last[1]

    def combined(self, modes: ElementModes, x: torch.Tensor, coefficients: torch.Tensor) -> torch.Tensor:
        """Keep the modes' values for as long as `x` lives, so that each further design is one product."""
        if len(x) * len(self.requests) * coefficients.shape[1] > 2**25:
            if x.is_cpu and not coefficients.requires_grad:
                return self._by_matrices(modes, x, coefficients)
            return modes.combined(coefficients)(x, self.requests).permute(2, 0, 1).flatten(0, 1)
        if x not in self._tables:
            self._tables[x] = modes(x, self.requests).flatten(0, 1).T.contiguous()
        return (coefficients @ self._tables[x]).reshape(-1, len(self.requests))

    def _by_matrices(self, modes: ElementModes, x: torch.Tensor, coefficients: torch.Tensor) -> torch.Tensor:
        """Keep the basis functions' values, which are fewer than those of many modes."""
        if x not in self._tables:
            self._tables[x] = modes.matrices(x, {axes for _, axes in self.requests})
        nodal = modes.combined(coefficients).values.numpy()
        matrices = self._tables[x]
        by_request = [(matrices[axes] @ nodal[:, k]).T for k, axes in self.requests]
        values = np.stack(by_request, axis=2)
        return torch.from_numpy(values).flatten(0, 1)

    def _chunk(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        if isinstance(self.model, NetworkModel):
            return self._plan.evaluate(self.model, x, mu).detach()
        return nested_autograd(lambda x: call_checked(self.model, x, mu), x, self.requests)

    def __call__(self, x: torch.Tensor, mu: np.ndarray, result: np.ndarray | None = None) -> np.ndarray:
        """Return ``[design, point, request]`` values for the rows of `mu`, in `result` if it is given."""
        if result is None:
            result = np.empty((len(mu), x.shape[0], len(self.requests)))
        if self._kernel is not None and isinstance(self.model, NetworkModel):
            failures = self._kernel(self.model.weights, x, np.ascontiguousarray(mu, dtype=float), result)
        else:
            values = self.on_device(x, torch.tensor(mu, dtype=torch.float64, device=x.device))
            result[...] = values.cpu().numpy().reshape(result.shape)
            failures = not np.isfinite(result).all()
        if failures:
            is_finite = np.isfinite(result.reshape(len(mu), len(x), -1))
            design, point, request = np.argwhere(~is_finite)[0]
            what = "A derivative of the prior" if self.requests[request][1] else "The prior"
            raise ValueError(
                f"{what} is not finite at x = {x[point].tolist()} for the parameter values {mu[design].tolist()}. "
                "Use a prior that is finite on the whole mesh, or other parameter values."
            )
        return result


class Tangents:
    """Differentiates what an `Evaluator` computes, for a prior with `count` parameters."""

    def __init__(self, values: Evaluator, count: int) -> None:
        self._values = values
        self._count = count
        self._model: TorchFunction = values.model

    def __call__(self, x: torch.Tensor, mu: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return ``[design, point, request]`` derivatives, each at a row of `mu` along that row of `directions`.

        Raises
        ------
        ValueError
            If one is not finite, or if autograd cannot follow the parameters through a user's model.
        """
        model = self._model
        shape = (len(mu), len(x), len(self._values.requests))
        if not directions.any() or not len(x):
            return np.zeros(shape)
        if isinstance(model, NetworkModel) and model.modes is not None:
            coefficients = self.of_coefficients(mu, directions).to(x.device)
            found = self._values.combined(model.modes, x, coefficients).cpu().numpy().reshape(shape)
        elif isinstance(model, NetworkModel) and isinstance(model.network, Perceptron):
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
        assert isinstance(model, NetworkModel)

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
        assert isinstance(model, NetworkModel) and isinstance(model.network, Perceptron)
        counts = {"mu": self._count, "w": model.network.sizes[-1]}
        inputs = [*model.inputs, *(directional(node, counts) for node in model.inputs)]
        return Factors(inputs), Factors([directional(node, counts) for node in model.outputs])

    def of_coefficients(self, mu: np.ndarray, directions: np.ndarray) -> torch.Tensor:
        """Return the ``[design, mode]`` derivatives of the coefficients of a model with modes."""
        model = cast(NetworkModel, self._model)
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
            _check_followed(on_the_line, points[:: 1 + len(x) // 16], step)
        requests: Sequence[Request] = [request for some in terms for request in some]
        table = torch.cat([nested_autograd(on_the_line, some, requests) for some in points.split(2048)])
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
    partials = nested_autograd(function, points, [(k, (last,)) for k in range(after.shape[1])])
    change = (after - before) / 2
    miss = (step * partials - change).abs().max()
    allowed = _AGREEMENT * change.abs().max() + _ROUNDING * after.abs().max()
    if not miss <= allowed:
        raise ValueError("Autograd cannot follow the parameters through the prior.")
