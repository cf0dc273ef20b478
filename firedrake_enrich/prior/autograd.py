"""Spatial derivatives of any pointwise torch function, by nested autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch

from .calculus import LAPLACIAN
from .graph import Axes

Request = tuple[int, Axes]
"""A component of a function, and the axes to differentiate it along."""


def nested_autograd(
    function: Callable[[torch.Tensor], torch.Tensor],
    x: torch.Tensor,
    requests: Sequence[Request],
    keep_graph: bool = False,
) -> torch.Tensor:
    """Return ``[point, request]`` derivatives of a function whose row i depends on ``x[i]`` alone."""
    highest = max(len(axes) for _, axes in requests)
    gradients: dict[Request, torch.Tensor] = {}

    def derivative(component: int, axes: Axes) -> torch.Tensor:
        if axes == LAPLACIAN:
            diagonal = [derivative(component, (i, i)) for i in range(x.shape[1])]
            return torch.stack(diagonal).sum(0)
        if not axes:
            return values[:, component]
        key = component, axes[:-1]
        if key not in gradients:
            lower = derivative(*key)
            gradient = None
            if lower.requires_grad:
                more = keep_graph or len(axes) < highest
                (gradient,) = torch.autograd.grad(
                    lower.sum(), x, retain_graph=True, create_graph=more, allow_unused=True
                )
            gradients[key] = torch.zeros_like(x) if gradient is None else gradient
        return gradients[key][:, axes[-1]]

    with torch.inference_mode(False), torch.set_grad_enabled(highest > 0 or keep_graph):
        if not (keep_graph and x.requires_grad):
            x = x.detach().clone().requires_grad_(highest > 0)
        values = function(x).reshape(len(x), -1)
        columns = torch.stack([derivative(*request) for request in requests], 1)
    if highest and not x.is_meta:
        varies = (values != values[0]).any(0) & values.isfinite().all(0)
        if not values.requires_grad and varies.any():
            raise ValueError(
                "The prior varies in space, but autograd cannot differentiate it. "
                "Compute it with torch operations alone, without detach(), no_grad() or numpy."
            )
    return columns if keep_graph else columns.detach()


def value_requests(components: int) -> list[Request]:
    """Return the requests for a function's own values."""
    return [(k, ()) for k in range(components)]
