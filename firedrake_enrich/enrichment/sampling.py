"""Evaluates a prior at the nodes of a function space."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import torch
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..core.parallel import agreed
from ..mesh.fields import is_lagrange
from ..mesh.rules import Projection
from ..prior.autograd import Request
from .nesting import Moments
from .nodes import node_points
from .points import PriorAt
from .predictor import Predictor


def check_nodal(space: WithGeometry, shape: tuple[int, ...]) -> None:
    """Check that the unknowns of a space are point values of the given shape."""
    element = space.ufl_element()
    has_moments = any("integral" in (field.ufl_element().variant() or "") for field in space if is_lagrange(field))
    if not all(map(is_lagrange, space)) or has_moments or space.value_shape != shape:
        raise ValueError(f"W must be a Lagrange space with values of shape {shape}, not one of {element}.")


class NodeSampler:
    """Chosen derivatives of a prior at the nodes of an element. Construction is collective.

    `constants` hold the parameters, in the prior's order. `nodes` picks some of this rank's nodes. With
    `to_integrate`, cells at corners get the values of a `Projection`, and modes from a finer mesh those
    of their `Moments`.
    """

    def __init__(
        self,
        prior: Predictor,
        constants: Sequence[fd.Constant],
        mesh: fd.MeshGeometry,
        element: FiniteElement,
        requests: Sequence[Request],
        nodes: np.ndarray | None = None,
        to_integrate: bool = False,
    ) -> None:
        self.constants = list(constants)
        self.requests = list(requests)
        self.nodes = nodes
        self._comm = mesh.comm
        self._ahead: dict[tuple[float, ...], np.ndarray] = {}
        may_have_a_crack = bool(prior.degree) or any(corner.is_crack for corner in prior.traits.corners)
        has_two_sides = isinstance(element, fd.BrokenElement) and not prior.is_smooth()
        x = node_points(mesh, element, prior.device, nudged=may_have_a_crack or has_two_sides)
        self._moments = Moments.of(prior, mesh, element, x, requests) if to_integrate else None
        if nodes is not None:
            x = x[torch.tensor(nodes, dtype=torch.long, device=prior.device)]
        self.size = len(x) * len(requests)
        self._projection = None
        if to_integrate and nodes is None:
            self._projection = Projection.of(mesh, element, prior.traits.rough_segments)
        if self._projection is not None:
            x = torch.cat([x, torch.tensor(self._projection.x, device=prior.device)])
        self.at = PriorAt(prior, x, requests)

    def _present(self) -> tuple[float, ...]:
        return tuple(constant.dat.data_ro.item() for constant in self.constants)

    def look_ahead(self, designs: Sequence[dict[fd.Constant, float]]) -> None:
        """Evaluate coming designs in one call, and forget earlier ones. Collective."""
        self._ahead = {}
        if designs:
            present = self._present()
            rows = [tuple(map(design.get, self.constants, present)) for design in designs]
            self._ahead = dict(zip(rows, self._compute(np.array(rows))))

    def many(
        self, designs: Sequence[dict[fd.Constant, float]], directions: Sequence[dict[fd.Constant, float]] = ()
    ) -> np.ndarray:
        """Return ``[design, node, request]`` values, or their derivatives along `directions`. Collective."""
        rows = np.array([[design[own] for own in self.constants] for design in designs])
        if not directions:
            return self._compute(rows)
        along = np.array([[direction.get(own, 0.0) for own in self.constants] for direction in directions])
        return self._compute(rows, along)

    def tangent(self, direction: dict[fd.Constant, float]) -> np.ndarray:
        """Return the ``[node, request]`` derivatives along a direction, at the present values. Collective."""
        return self.many([dict(zip(self.constants, self._present()))], [direction])[0]

    @PETSc.Log.EventDecorator("EnrichPrior")
    def _compute(
        self, mu: np.ndarray, directions: np.ndarray | None = None, room: np.ndarray | None = None
    ) -> np.ndarray:
        """Return ``[design, node, request]`` values. They are in `room` if they can be written straight there."""
        self.at.prior.follow_changes()
        if self._moments is not None:
            values = self._moments(self.at.coefficients(mu, directions))
            return values if self.nodes is None else values[:, self.nodes]
        with agreed(self._comm):
            if self._projection is None:
                return self.at(mu, directions, room)
            return self._projection(self.at(mu, directions))

    def __call__(self, result: np.ndarray | None = None) -> np.ndarray:
        """Return ``[node, request]`` values at the present parameter values, in `result` if given. Collective."""
        row = self._present()
        room = None if result is None else result[None]
        if row in self._ahead:
            values = self._ahead[row][None]
        else:
            values = self._compute(np.array([row]), room=room)
        if room is not None and values is not room:
            room[:] = values
        return values[0]


class MixedSampler:
    """The `samplers` of a mixed space's fields. Their values come as this rank's flat unknowns. All collective."""

    def __init__(self, samplers: Sequence[NodeSampler]) -> None:
        self._samplers = samplers
        self.size = sum(sampler.size for sampler in samplers)

    def look_ahead(self, designs: Sequence[dict[fd.Constant, float]]) -> None:
        """As for `NodeSampler`."""
        for sampler in self._samplers:
            sampler.look_ahead(designs)

    def many(
        self, designs: Sequence[dict[fd.Constant, float]], directions: Sequence[dict[fd.Constant, float]] = ()
    ) -> np.ndarray:
        """As for `NodeSampler`, with one row for each design."""
        return np.hstack([own.many(designs, directions).reshape(len(designs), -1) for own in self._samplers])

    def tangent(self, direction: dict[fd.Constant, float]) -> np.ndarray:
        """As for `NodeSampler`."""
        return np.concatenate([sampler.tangent(direction).ravel() for sampler in self._samplers])

    def __call__(self) -> np.ndarray:
        return np.concatenate([sampler().ravel() for sampler in self._samplers])
