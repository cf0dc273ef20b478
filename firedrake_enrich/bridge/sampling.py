"""Evaluates a prior at the nodes of a function space."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, cast

import firedrake as fd
import numpy as np
import torch
from finat.element_factory import as_fiat_cell
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..geometry.cells import CellPolynomials
from ..prior.autograd import Request
from ..prior.element_modes import ElementModes
from ..prior.evaluator import Evaluator
from ..prior.regions import Regions
from ..prior.tangents import Tangents
from ..support.parallel import agreed, anywhere
from .moments import Moments
from .nesting import Nesting, element_modes
from .projection import Projection
from .quadrature import is_default_rule

_POINTS: weakref.WeakKeyDictionary[fd.MeshGeometry, dict] = weakref.WeakKeyDictionary()
_POINT_SETS_PER_MESH = 8


class Evaluable(Protocol):
    """What the bridge needs of a prior."""

    device: torch.device
    settings: dict[str, Any]

    @property
    def regions(self) -> Regions | None: ...

    def evaluator(self, dimension: int, requests: Sequence[Request]) -> Evaluator: ...

    def tangents(self, dimension: int, requests: Sequence[Request], count: int) -> Tangents: ...


def check_nodal(space: WithGeometry, shape: tuple[int, ...]) -> None:
    """Check that the unknowns of a space are point values of the given shape."""
    element = space.ufl_element()
    nodal = len(space) == 1 and element.family() in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    if not nodal or "integral" in (element.variant() or "") or space.value_shape != shape:
        raise ValueError(f"W must be a Lagrange space with values of shape {shape}, not one of {element}.")


def _nudge(x: fd.Function) -> None:
    mesh = x.function_space().mesh()
    vertices = mesh.coordinates.dat.data_ro_with_halos
    nodes = x.cell_node_map().values_with_halo
    centres = vertices[mesh.coordinates.cell_node_map().values_with_halo].mean(1, keepdims=True)
    extent = max(mesh.comm.allgather(abs(vertices - centres[:1, 0].sum(0)).max(initial=0)))
    data = x.dat.data_with_halos
    inward = centres - data[nodes]
    data[nodes] += 1e-12 * extent * inward / (np.linalg.norm(inward, axis=2, keepdims=True) + 1e-12 * extent)


def node_points(
    mesh: fd.MeshGeometry, element: FiniteElement, device: torch.device, nudged: bool = False
) -> torch.Tensor:
    """Return this rank's nodes of `element` as ``[node, axis]`` on `device`, sent there only once. Collective.

    `nudged` nodes are moved a hair into one of their cells, which tells the two faces of a crack apart.
    """
    known = _POINTS.setdefault(mesh, {})
    key = (element, device, nudged)
    coordinates = mesh.coordinates.dat.data_ro.tobytes()
    if anywhere(mesh.comm, key not in known or known[key][0] != coordinates):
        x = fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(fd.SpatialCoordinate(mesh))
        if nudged:
            _nudge(x)
        known[key] = coordinates, torch.tensor(x.dat.data_ro.reshape(-1, mesh.geometric_dimension), device=device)
        if len(known) > _POINT_SETS_PER_MESH:
            del known[next(iter(known))]
    return known[key][1]


def cell_regions(mesh: fd.MeshGeometry, regions: Regions) -> np.ndarray:
    """Return the region of each of this rank's cells, which is that of its middle. Collective."""
    count = mesh.cell_set.size
    vertices = as_fiat_cell(mesh.ufl_cell()).get_vertices()
    middle = np.tile(np.mean(vertices, axis=0), (count, 1))
    return regions(CellPolynomials(mesh.coordinates, whole=False)(np.arange(count), middle))


def node_regions(mesh: fd.MeshGeometry, element: FiniteElement, regions: Regions) -> np.ndarray:
    """Return for each node, halo included, the region of one of its cells. Collective."""
    cells = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    nodes = fd.Function(fd.FunctionSpace(mesh, element))
    cells.dat.data_wo[:] = cell_regions(mesh, regions)
    of_cells = cells.dat.data_ro_with_halos
    labels = np.zeros(nodes.node_set.total_size)
    np.maximum.at(labels, nodes.cell_node_map().values_with_halo, of_cells[:, None])
    nodes.dat.data_wo[:] = labels[: nodes.node_set.size]
    return nodes.dat.data_ro_with_halos.copy()


class Sampler:
    """Chosen derivatives of a prior at the nodes of an element. Construction is collective.

    `constants` hold the parameters, in the prior's order. `nodes` picks some of this rank's nodes, and `labels` the
    region to take at each. With `to_integrate`, cells at corners get the values of a `Projection`, and modes from a
    finer mesh those of their `Moments`.
    """

    def __init__(
        self,
        prior: Evaluable,
        constants: Sequence[fd.Constant],
        mesh: fd.MeshGeometry,
        element: FiniteElement,
        requests: Sequence[Request],
        nodes: np.ndarray | None = None,
        labels: np.ndarray | None = None,
        to_integrate: bool = False,
    ) -> None:
        self.constants = list(constants)
        self.requests = list(requests)
        self.nodes = nodes
        self._comm = mesh.comm
        self._points = node_points(mesh, element, prior.device, has_crack(prior.settings.get("corners", ())))
        self._moments: Moments | None = None
        if to_integrate and is_default_rule(element) and (nesting := Nesting.of(prior, mesh)) and nesting.is_split:
            modes = cast(ElementModes, element_modes(prior))
            self._moments = Moments(modes, nesting, mesh, element, self._points.cpu().numpy(), requests)
        if nodes is not None:
            self._points = self._points[torch.tensor(nodes, dtype=torch.long, device=prior.device)]
        self.size = len(self._points) * len(requests)
        if prior.regions is not None and labels is None:
            labels = node_regions(mesh, element, prior.regions)[slice(len(self._points)) if nodes is None else nodes]
        projection = Projection.of(mesh, element, prior.settings) if to_integrate and nodes is None else None
        self._projection = projection
        if projection is not None:
            self._points = torch.cat([self._points, torch.tensor(projection.x, device=prior.device)])
            if prior.regions is not None and labels is not None:
                labels = np.append(labels, cell_regions(mesh, prior.regions)[projection.cells])
        if labels is not None:
            self._points = torch.column_stack([self._points, torch.tensor(labels, device=prior.device).double()])
        with agreed(self._comm):
            self._evaluate = prior.evaluator(mesh.geometric_dimension, requests)
        self._tangents = prior.tangents(mesh.geometric_dimension, requests, len(self.constants))
        self._ahead: dict[tuple[float, ...], np.ndarray] = {}

    def look_ahead(self, instances: Sequence[dict[fd.Constant, float]]) -> None:
        """Evaluate coming instances in one call, and forget earlier ones. Collective."""
        self._ahead = {}
        if instances:
            present = [(c, float(c.dat.data_ro.item())) for c in self.constants]
            rows = [tuple([instance.get(c, value) for c, value in present]) for instance in instances]
            self._ahead = dict(zip(rows, self._compute(rows, None)))

    def many(
        self, instances: Sequence[dict[fd.Constant, float]], directions: Sequence[dict[fd.Constant, float]] = ()
    ) -> np.ndarray:
        """Return ``[instance, node, request]`` values, or their derivatives along `directions`. Collective."""
        rows = [tuple(instance[c] for c in self.constants) for instance in instances]
        if not directions:
            return self._compute(rows, None)
        table = np.array([[direction.get(c, 0.0) for c in self.constants] for direction in directions])
        if self._moments is not None:
            return self._by_moments(self._moments, self._tangents.of_coefficients(np.array(rows), table))
        with agreed(self._comm):
            values = self._tangents(self._points, np.array(rows), table)
        return values if self._projection is None else self._projection(values.transpose(1, 0, 2)).transpose(1, 0, 2)

    def tangent(self, direction: dict[fd.Constant, float]) -> np.ndarray:
        """Return the ``[node, request]`` derivatives along a direction, at the present values. Collective."""
        return self.many([{c: c.dat.data_ro.item() for c in self.constants}], [direction])[0]

    def _by_moments(self, moments: Moments, coefficients: torch.Tensor) -> np.ndarray:
        values = moments(coefficients.cpu().numpy())
        return values if self.nodes is None else values[:, self.nodes]

    @PETSc.Log.EventDecorator("EnrichPrior")
    def _compute(self, rows: list[tuple[float, ...]], result: np.ndarray | None) -> np.ndarray:
        if self._moments is not None:
            values = self._by_moments(self._moments, self._evaluate.coefficients(torch.from_numpy(np.array(rows))))
        else:
            with agreed(self._comm):
                values = self._evaluate(self._points, np.array(rows), None if self._projection else result)
            if self._projection is None:
                return values
            values = self._projection(values.transpose(1, 0, 2)).transpose(1, 0, 2)
        if result is not None:
            result[:] = values
        return values

    def __call__(self, result: np.ndarray | None = None) -> np.ndarray:
        """Return ``[node, request]`` values at the present parameter values, in `result` if given. Collective."""
        row = tuple(constant.dat.data_ro.item() for constant in self.constants)
        if row not in self._ahead:
            return self._compute([row], None if result is None else result[None])[0]
        if result is not None:
            result[:] = self._ahead[row]
        return self._ahead[row]


def has_crack(corners: Sequence[Mapping[str, Any]]) -> bool:
    """Say whether a prior with these corners jumps across a crack."""
    return any(corner["degrees"] > 359.999 for corner in corners)
