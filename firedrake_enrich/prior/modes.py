"""Functions of space alone, which a prior combines with coefficients that depend on the parameters alone.

In each region they are one linear layer over Gaussians of many widths, and over the singular functions of its corners.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from .autograd import Request
from .calculus import LAPLACIAN, spatial
from .graph import Axes, Node, Program
from .regions import Regions

_REACH = 8.0  # in widths; beyond it a Gaussian is rounding
_POINTS_PER_TILE = 192
_POINTS_PER_PROGRAM = 6144


def _halves(x: np.ndarray, rows: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Split rows into groups of points that lie close together."""
    if len(rows) > most:
        longest_axis = np.ptp(x[rows], axis=0).argmax()
        order = rows[np.argsort(x[rows, longest_axis], kind="stable")]
        for half in np.array_split(order, 2):
            yield from _halves(x, half, most)
    elif len(rows):
        yield rows


@functools.lru_cache(maxsize=128)
def _program(functions: tuple[Node, ...], channels: tuple[Axes, ...], dimension: int) -> Program:
    return Program([spatial(function, axes, dimension) for axes in channels for function in functions])


def _gaussians(x: torch.Tensor, centres: torch.Tensor, widths: torch.Tensor, channels: Sequence[Axes]) -> torch.Tensor:
    """Return ``[channel, point, centre]`` derivatives."""
    t = [(centre - column[:, None]) / widths for column, centre in zip(x.T, centres.T)]
    values = torch.exp(-0.5 * functools.reduce(torch.add, (offset * offset for offset in t)))

    def derivative(axes: Axes) -> torch.Tensor:
        if axes == LAPLACIAN:
            return functools.reduce(torch.add, (derivative((i, i)) for i in range(len(t))))
        if not axes:
            return values
        *rest, last = axes
        result = t[last] * derivative(tuple(rest))
        if repeats := rest.count(last):  # Hermite's recurrence; the axes are sorted
            two_lower = derivative(tuple(rest[:-1]))
            result = result - repeats * two_lower / widths
        return result / widths

    return torch.stack([derivative(axes) for axes in channels])


@dataclass(frozen=True, eq=False)
class Features:
    """The functions of one region: graphs in ``x``, and then Gaussians with ``[centre, axis]`` centres."""

    functions: tuple[Node, ...]
    centres: torch.Tensor
    widths: torch.Tensor

    def __len__(self) -> int:
        return len(self.functions) + len(self.widths)

    def tiles(self, x: torch.Tensor, channels: tuple[Axes, ...]) -> Iterator[tuple[torch.Tensor, ...]]:
        """Yield rows of `x`, the features that do not vanish there, and their ``[channel, row, feature]`` values."""
        places = x.detach().cpu().numpy()
        own = torch.arange(len(self.functions), device=x.device)
        centres = self.centres.to(x.device)
        widths = self.widths.to(x.device)
        for block in _halves(places, np.arange(len(x)), _POINTS_PER_PROGRAM):
            rows = torch.tensor(block, device=x.device)
            columns = x[rows].T.contiguous()
            program = _program(self.functions, channels, x.shape[1])
            graphs = program(lambda symbol, at=columns: at[symbol.entry], columns[0])  # type: ignore[misc]
            table = torch.stack(graphs, 1) if graphs else x.new_empty(len(rows), 0)
            table = table.reshape(len(rows), len(channels), -1)
            for tile in _halves(places[block], np.arange(len(block)), _POINTS_PER_TILE):
                some = torch.tensor(tile, device=x.device)
                here = x[rows[some]]
                gaps = centres - centres.clamp(here.detach().amin(0), here.detach().amax(0))
                (near,) = torch.nonzero(gaps.norm(dim=1) < _REACH * widths, as_tuple=True)
                values = [table[some].transpose(0, 1), _gaussians(here, centres[near], widths[near], channels)]
                yield rows[some], torch.cat([own, len(own) + near]), torch.cat(values, 2)


@dataclass(frozen=True, eq=False)
class Modes:
    """For each region its `features`, and their ``[feature, component, mode]`` `weights`."""

    regions: Regions
    features: tuple[Features, ...]
    weights: tuple[torch.Tensor, ...]

    @property
    def components(self) -> int:
        return self.weights[0].shape[1]

    def combined(self, coefficients: torch.Tensor) -> Modes:
        """Return one mode for each row of `coefficients`."""
        return replace(self, weights=tuple(w.to(coefficients.device) @ coefficients.T for w in self.weights))

    def __call__(self, x: torch.Tensor, requests: Sequence[Request]) -> torch.Tensor:
        """Return ``[point, request, mode]`` values. A further column of `x` says whose region's modes to take."""
        dimension = self.regions.simplices.shape[2]
        channels = tuple(dict.fromkeys(axes for _, axes in requests))
        places = x.detach().cpu().numpy()
        labels = places[:, dimension] if x.shape[1] > dimension else self.regions(places)
        result = x.new_zeros(len(x), len(requests), self.weights[0].shape[2])
        for region, (features, weights) in enumerate(zip(self.features, self.weights)):
            inside = torch.tensor(np.flatnonzero(labels == region), device=x.device)
            weights = weights.to(x.device)
            for rows, columns, values in features.tiles(x[inside, :dimension], channels):
                own = weights[columns]
                by_request = [values[channels.index(axes)] @ own[:, k] for k, axes in requests]
                result[inside[rows]] = torch.stack(by_request, 1)
        return result
