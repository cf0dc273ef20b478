"""Priors of format version 2, whose modes are sums of Gaussians. They hold no mesh, and load as plain callables."""

from __future__ import annotations

from typing import Any

import torch

from .element_modes import Regions
from .graph import Program, from_json, symbols
from .model import NetworkModel

_REACH = 8.0  # in widths; beyond it a Gaussian is rounding


class GaussianPrior:
    """The sum over modes of ``coefficients(mu)`` times a linear layer over features of x, region by region.

    The features are some graphs in x, and then Gaussians exp(-|x - c|² / 2w²). The file's `header` and `tensors` are
    kept, so that it can be saved again.
    """

    def __init__(self, coefficients: NetworkModel, header: dict[str, Any], tensors: dict[str, torch.Tensor]) -> None:
        self.header = header
        self.tensors = {name: own for name, own in tensors.items() if name.startswith(("regions", "modes", "weights"))}
        self._coefficients = coefficients
        self._regions = Regions(tensors["regions.simplices"].numpy(), tensors["regions.labels"].numpy())
        self._graphs = [Program(from_json(graph)) for graph in header["modes"]]
        graphs = [node for graph in header["modes"] for node in from_json(graph)]
        if any(own.kind != "x" or own.entry >= coefficients.dimension or own.axes for own in symbols(graphs)):
            raise ValueError("its modes have an invalid input")
        if set(self._regions.labels.tolist()) != set(range(len(self._graphs))):
            raise ValueError("its modes do not fit its regions")
        middles = torch.from_numpy(self._regions.simplices.mean(1))
        for region in range(len(self._graphs)):
            if self._modes(middles[:1], region).shape[2] != len(coefficients.outputs):
                raise ValueError("its modes do not fit its network")

    def _modes(self, x: torch.Tensor, region: int) -> torch.Tensor:
        """Return the ``[point, component, mode]`` values in one region."""
        names = "centres", "widths", "weights"
        centres, widths, weights = (self.tensors[f"modes.{region}.{name}"].to(x.device) for name in names)
        graphs = torch.stack(self._graphs[region](lambda symbol: x[:, symbol.entry], x[:, 0]), 1)
        box = x.detach().aminmax(dim=0)
        is_near = (centres - centres.clamp(*box)).norm(dim=1) < _REACH * widths
        gaussians = torch.exp(-0.5 * (x[:, None] - centres[is_near]).square().sum(2) / widths[is_near] ** 2)
        of_graphs, of_gaussians = weights.split([graphs.shape[1], len(widths)])
        return torch.tensordot(graphs, of_graphs, 1) + torch.tensordot(gaussians, of_gaussians[is_near], 1)

    def __call__(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        coefficients = self._coefficients.coefficients(mu)[:, None]
        labels = torch.from_numpy(self._regions(x.detach().cpu().numpy())).to(x.device)
        values = x.new_zeros(len(x), self.tensors["modes.0.weights"].shape[1])
        for region in labels.unique().tolist():
            inside = labels == region
            values[inside] = (self._modes(x[inside], region) * coefficients[inside]).sum(2)
        return values.squeeze(1)
