"""Evaluates chosen derivatives of any prior, in chunks, by the fastest route that it allows."""

import weakref
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from torch.utils.weak import WeakTensorKeyDictionary

from .autograd import Request, nested_autograd
from .calculus import spatial
from .element_modes import ElementModes
from .kernel import Kernel
from .model import Model, Plan
from .modes import Modes
from .networks import Perceptron
from .separation import Factors

TorchFunction = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
_MOST_KEPT_VALUES = 2**25
_LAST_COEFFICIENTS: weakref.WeakKeyDictionary[Model, tuple[tuple, torch.Tensor]] = weakref.WeakKeyDictionary()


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
        self._modes = model.modes if isinstance(model, Model) else None
        if isinstance(model, Model) and model.modes is not None:
            self._tables = WeakTensorKeyDictionary()
            self._graphs = (Factors(model.inputs), Factors(model.outputs))
        elif isinstance(model, Model):
            self._plan = plan = Plan(model, [spatial(model.outputs[k], axes, dimension) for k, axes in requests])
            if isinstance(model.network, Perceptron) and model.weights.is_cpu:
                kernel = Kernel(model.network, plan.channels, dimension, plan.input_jets, plan.roots)
                self._kernel = kernel if kernel.available else None

    def on_device(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        """Return ``[instance * point, request]`` values with torch, never leaving the device of `x`."""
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
        """Return the ``[instance, mode]`` coefficients of a model with modes."""
        model = cast(Model, self.model)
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

    def combined(self, modes: Modes | ElementModes, x: torch.Tensor, coefficients: torch.Tensor) -> torch.Tensor:
        """Keep the modes' values for as long as `x` lives, so that each further instance is one product."""
        if len(x) * len(self.requests) * coefficients.shape[1] > _MOST_KEPT_VALUES:
            if isinstance(modes, ElementModes) and x.is_cpu and not coefficients.requires_grad:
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
        if isinstance(self.model, Model):
            return self._plan.evaluate(self.model, x, mu).detach()
        return nested_autograd(lambda x: call_checked(self.model, x, mu), x, self.requests)

    def __call__(self, x: torch.Tensor, mu: np.ndarray, result: np.ndarray | None = None) -> np.ndarray:
        """Return ``[instance, point, request]`` values for the rows of `mu`, in `result` if it is given."""
        if result is None:
            result = np.empty((len(mu), x.shape[0], len(self.requests)))
        if self._kernel is not None and isinstance(self.model, Model):
            failures = self._kernel(self.model.weights, x, np.ascontiguousarray(mu, dtype=float), result)
        else:
            values = self.on_device(x, torch.tensor(mu, dtype=torch.float64, device=x.device))
            result[...] = values.cpu().numpy().reshape(result.shape)
            failures = not np.isfinite(result).all()
        if failures:
            is_finite = np.isfinite(result.reshape(len(mu), len(x), -1))
            instance, point, request = np.argwhere(~is_finite)[0]
            what = "A derivative of the prior" if self.requests[request][1] else "The prior"
            raise ValueError(
                f"{what} is not finite at x = {x[point].tolist()} for the parameter values {mu[instance].tolist()}. "
                "Use a prior that is finite on the whole mesh, or other parameter values."
            )
        return result
