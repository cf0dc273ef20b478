"""A user's own model may change at any time. This module copies one, and tells whether it has changed."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

_ALIKE = 1e-11  # processors, and numbers of threads, differ in the last digits


def _attributes(item: Any, seen: set[int]) -> Iterator[Any]:
    """Visit all that a module holds, through its submodules and containers."""
    if not isinstance(item, torch.nn.Module | dict | list | tuple):
        yield item
    elif id(item) not in seen:
        seen.add(id(item))
        holder = vars(item) if isinstance(item, torch.nn.Module) else item
        for part in holder.values() if isinstance(holder, dict) else holder:
            yield from _attributes(part, seen)


def copy_of(module: torch.nn.Module) -> torch.nn.Module:
    """Return a user's module anew, in float64 and in evaluation mode. It shares objects of other libraries."""
    given = {}
    for item in _attributes(module, set()):
        if isinstance(item, torch.Tensor):
            if not item.is_leaf:  # deepcopy refuses a result of autograd, which hooks such as weight_norm's keep
                given[id(item)] = item.detach().clone()
        elif type(item).__module__.partition(".")[0] not in ("builtins", "functools", "numpy", "torch"):
            given[id(item)] = item
    return copy.deepcopy(module, given).to(torch.float64).eval()


def _frozen(item: Any) -> Any:
    if isinstance(item, torch.Tensor):
        return item.detach().to_dense().clone()
    return item.tobytes() if isinstance(item, np.ndarray) else item


def _is_same(before: Any, now: Any) -> bool:
    if type(before) is not type(now):
        return False
    if isinstance(now, torch.Tensor):
        return (before.dtype, before.device) == (now.dtype, now.device) and torch.equal(before, now)
    return before is now or (isinstance(now, bytes | str | int | float) and before == now)


class ModuleState:
    """A module's weights, buffers and other attributes, as they are now."""

    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module
        self._values = self._present()

    def _present(self) -> list[Any]:
        return list(map(_frozen, _attributes(self._module, set())))

    def has_changed(self) -> bool:
        """Say whether the module has other values by now."""
        now = self._present()
        return len(now) != len(self._values) or not all(map(_is_same, self._values, now))


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two tables of values are those of one function, up to rounding."""
    size = np.nan_to_num(abs(first), posinf=0).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_ALIKE * size, equal_nan=True)


class ModelValues:
    """A model's values at rows of `x` and `mu`, as they are now. They show a change of the state in a closure."""

    def __init__(self, model: Callable, x: torch.Tensor, mu: torch.Tensor) -> None:
        self._model = model
        self._inputs = x, mu
        self._values = self._present()

    def _present(self) -> np.ndarray:
        x, mu = self._inputs
        with torch.no_grad(), contextlib.suppress(Exception):  # a solve explains what is wrong with a model
            return self._model(x.clone(), mu.clone()).detach().cpu().numpy().copy()
        return np.empty(0)

    def has_changed(self) -> bool:
        """Say whether the model gives other values by now."""
        return not are_alike(self._values, self._present())
