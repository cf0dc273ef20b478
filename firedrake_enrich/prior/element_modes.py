"""Modes that are finite element functions, and the search for the cell of a point in their mesh."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree

from ..core.numerics import reach, simplices_of, slices
from .autograd import Request
from .calculus import LAPLACIAN
from .graph import Axes

_CANDIDATES = (4, 32)
_STRIDE = 10
_ROUNDING = 1e-9  # of barycentric coordinates

_NEWTON_STEPS = 5  # to invert the map of a cell that is not affine
_NEIGHBOURS = (8, 48)
_POINTS_AT_ONCE = 2**12


class _Search(NamedTuple):
    """A tree of the simplices' middles, and the affine map of each to its barycentric coordinates."""

    tree: KDTree
    origins: np.ndarray
    inverses: np.ndarray


@dataclass(frozen=True, eq=False)
class Regions:
    """``[simplex, vertex, axis]`` coordinates, and the region of each simplex. A point outside gets a near one's."""

    simplices: np.ndarray
    labels: np.ndarray

    def _placed(self, x: np.ndarray) -> np.ndarray:
        # Away from zero: the tree crashes there once one of Firedrake's kernels has switched subnormal numbers off.
        low = self.simplices.min((0, 1))
        high = self.simplices.max((0, 1))
        in_unit_box = (x - low) / (high - low).max()
        return 2 + np.clip(in_unit_box, -1, 2)

    @functools.cached_property
    def _search(self) -> _Search:
        vertices = self._placed(self.simplices)
        origins = vertices[:, 0]
        sides = vertices[:, 1:] - vertices[:, :1]
        return _Search(KDTree(vertices.mean(1)), origins, np.linalg.pinv(sides))

    def _nearest_simplices(self, placed: np.ndarray, count: int) -> np.ndarray:
        _, near = self._search.tree.query(placed, min(count, len(self.labels)))
        return near.reshape(len(placed), -1)

    def _depths(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return the least barycentric coordinate of each point in its ``[point, candidate]`` simplices."""
        _, origins, inverses = self._search
        shares = np.einsum("pka,pkab->pkb", x[:, None] - origins[near], inverses[near])
        return np.minimum(shares.min(2), 1 - shares.sum(2))

    def _searched(self, placed: np.ndarray) -> np.ndarray:
        """Return, of the nearest simplices, the one that each point is deepest in."""
        found = np.zeros(len(placed), dtype=int)
        lost = np.arange(len(placed))
        for count in (*_CANDIDATES, 1024):
            deepest = np.zeros(len(placed))
            groups = 1 + len(lost) * count // 2**20
            for some in np.array_split(lost, groups) if len(lost) else ():
                near = self._nearest_simplices(placed[some], count)
                depths = self._depths(placed[some], near)
                found[some] = near[np.arange(len(some)), depths.argmax(1)]
                deepest[some] = depths.max(1)
            lost = np.flatnonzero(deepest < -_ROUNDING)
        return found

    def nearest(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return the ``[point, candidate]`` regions of the simplices whose middles are nearest."""
        return self.labels[self._nearest_simplices(self._placed(x), count)]

    def simplices_at(self, x: np.ndarray) -> np.ndarray:
        """Return the simplex of each point."""
        placed = self._placed(np.nan_to_num(x))
        if len(x) < 1000:
            return self._searched(placed)
        # The points of a rule come cell by cell, so most share the simplex of one that is near them in the list.
        anchors = self._searched(placed[::_STRIDE])
        found = np.zeros(len(x), dtype=int)
        lost = np.arange(len(x))
        for offset in (0, 1):
            anchor = np.minimum(lost // _STRIDE + offset, len(anchors) - 1)
            found[lost] = anchors[anchor]
            depths = self._depths(placed[lost], found[lost, None])[:, 0]
            lost = lost[depths < _ROUNDING]
        found[lost] = self._searched(placed[lost])
        return found

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.labels[self.simplices_at(x) if self.labels.any() else np.zeros(len(x), dtype=int)]


@dataclass(frozen=True, eq=False)
class Element:
    """A Lagrange element: its ``[node, axis]`` reference points, and the ``[monomial, axis]`` powers that span it."""

    nodes: torch.Tensor
    powers: torch.Tensor

    @property
    def simplex_axes(self) -> int:
        """As for `reach`."""
        return int((self.powers.cumsum(1).amax(0) == self.powers.max()).sum())

    def _monomials(self, points: torch.Tensor, axis: int | None = None) -> torch.Tensor:
        powers = self.powers.to(points.device)
        factor = points.new_ones(1)
        if axis is not None:
            factor = 2.0 * powers[:, axis]
            powers = (powers - (torch.arange(powers.shape[1], device=points.device) == axis).long()).clamp(min=0)
        ladder = [torch.ones_like(points)]
        for _ in range(int(self.powers.max())):
            ladder.append(ladder[-1] * (2 * points - 1))
        table = torch.stack(ladder, 2)
        by_axis = (table[:, i, column] for i, column in enumerate(powers.T))
        return functools.reduce(torch.mul, by_axis) * factor

    @functools.cached_property
    def _to_nodal(self) -> torch.Tensor:
        return torch.linalg.inv(self._monomials(self.nodes))

    def __call__(self, points: torch.Tensor, axis: int | None = None) -> torch.Tensor:
        """Return the ``[point, node]`` basis functions, or their derivatives along a reference `axis`."""
        return self._monomials(points, axis) @ self._to_nodal.to(points.device)


@dataclass(frozen=True, eq=False)
class ElementModes:
    """Lagrange functions on a mesh. Outside it, those of a near cell are continued.

    Attributes
    ----------
    element, cells, values
        Their element, its ``[cell, node]`` numbers, and the ``[number, component, mode]`` values.
    geometry, coordinates
        The element of the mesh's coordinates, and their ``[cell, node, axis]`` values.
    """

    element: Element
    cells: torch.Tensor
    values: torch.Tensor
    geometry: Element
    coordinates: torch.Tensor

    @property
    def components(self) -> int:
        return self.values.shape[1]

    @property
    def degree(self) -> int:
        return int(self.element.powers.max())

    def combined(self, coefficients: torch.Tensor) -> ElementModes:
        """Return one mode for each row of `coefficients`."""
        modes = replace(self, values=self.values.to(coefficients.device) @ coefficients.T)
        vars(modes).update(cell_of=self.cell_of, _is_bent=self._is_bent)  # so that the search is set up once
        return modes

    @functools.cached_property
    def cell_of(self) -> Regions:
        """Each cell as a region of straight simplices."""
        simplices = torch.from_numpy(simplices_of(self.coordinates.shape[2], self.geometry.simplex_axes))
        vertices = self.geometry(simplices.flatten(0, 1)) @ self.coordinates
        labels = np.arange(len(self.cells)).repeat(len(simplices))
        return Regions(vertices.reshape(-1, *simplices.shape[1:]).numpy(), labels)

    def _jacobians(self, reference: torch.Tensor, coordinates: torch.Tensor) -> torch.Tensor:
        """Return the ``[point, reference axis, axis]`` derivatives of the cells' maps."""
        if len(self.geometry.nodes) == reference.shape[1] + 1:
            reference = reference[:1].detach()
        return torch.stack([self.geometry(reference, axis) for axis in range(reference.shape[1])], 1) @ coordinates

    def _located(self, x: torch.Tensor, coordinates: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return reference points in cells with these `coordinates`, and their ``[point, axis, ...]`` derivatives."""
        dimension = x.shape[1]
        reference = torch.full_like(x, 1 / (dimension + 1))
        for _ in range(1 if len(self.geometry.nodes) == dimension + 1 else _NEWTON_STEPS):
            place = (self.geometry(reference)[:, None] @ coordinates)[:, 0]
            inverse = torch.linalg.inv_ex(self._jacobians(reference, coordinates)).inverse
            step = (x - place)[:, None] @ inverse
            reference = (reference + step[:, 0]).clamp(-1, 2)
        return reference, inverse

    @functools.cached_property
    def _is_bent(self) -> np.ndarray:
        """Say which cells are no affine images of the reference cell."""
        nodes = np.column_stack([np.ones(len(self.geometry.nodes)), self.geometry.nodes.numpy()])
        coordinates = self.coordinates.numpy() - self.coordinates.numpy()[:, :1]
        left = coordinates - nodes @ np.linalg.pinv(nodes) @ coordinates
        return abs(left).max((1, 2)) > _ROUNDING * abs(coordinates).max((1, 2))

    def _depths(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return how far each point is inside a cell, in reference coordinates."""
        depths = np.empty(len(x))
        for some in slices(len(x), _POINTS_AT_ONCE):
            points = torch.from_numpy(x[some])
            coordinates = self.coordinates[cells[some]]
            reference, inverse = self._located(points, coordinates)
            place = (self.geometry(reference)[:, None] @ coordinates)[:, 0]
            miss = (points - place)[:, None] @ inverse
            far = reach(reference.numpy(), self.geometry.simplex_axes)
            depths[some] = np.minimum(reference.numpy().min(1), 1 - far) - miss.abs().amax((1, 2)).numpy()
        return np.nan_to_num(depths, nan=-np.inf)

    def cells_at(self, x: np.ndarray) -> np.ndarray:
        """Return the cell of each point, or a near one."""
        cells = self.cell_of(x)
        lost = np.flatnonzero(self._is_bent[cells])
        deepest = self._depths(x[lost], cells[lost])
        for count in _NEIGHBOURS:  # the straight cell may hold a point that the curved one does not
            lost = lost[deepest < -_ROUNDING]
            deepest = deepest[deepest < -_ROUNDING]
            for near in self.cell_of.nearest(x[lost], count).T if len(lost) else ():
                (open_,) = np.nonzero(deepest < -_ROUNDING)
                depths = self._depths(x[lost[open_]], near[open_])
                better = open_[depths > deepest[open_]]
                cells[lost[better]] = near[better]
                deepest[open_] = np.maximum(depths, deepest[open_])
        return cells

    def stretches_at(self, x: np.ndarray) -> np.ndarray:
        """Return the volume of each point's cell over that of the reference cell, as it is at that point."""
        cells = self.cells_at(x)
        stretches = np.empty(len(x))
        for some in slices(len(x), _POINTS_AT_ONCE):
            _, inverse = self._located(torch.from_numpy(x[some]), self.coordinates[cells[some]])
            stretches[some] = 1 / torch.linalg.det(inverse).abs().numpy()
        return stretches

    def _tables(self, x: torch.Tensor, cells: torch.Tensor, wanted: Collection[Axes]) -> dict[Axes, torch.Tensor]:
        """Return some derivatives of the ``[point, node]`` basis functions, in given cells."""
        coordinates = self.coordinates[cells].to(x.device)
        reference, inverse = self._located(x, coordinates)
        tables = {(): self.element(reference)} if () in wanted else {}
        if any(len(axes) == 1 and axes != LAPLACIAN for axes in wanted):
            by_axis = [self.element(reference, axis) for axis in range(x.shape[1])]
            partials = inverse @ torch.stack(by_axis, 1)
            tables |= {(axis,): partials[:, axis] for axis in range(x.shape[1])}  # type: ignore[misc]

        def basis(points: torch.Tensor) -> torch.Tensor:
            return self.element(self._located(points, coordinates)[0])

        return {axes: tables[axes] if axes in tables else _derivative(basis, x, axes) for axes in wanted}

    def matrices(
        self, x: torch.Tensor, wanted: Collection[Axes], inside: np.ndarray | None = None
    ) -> dict[Axes, sparse.csr_array]:
        """Return the ``[point, number]`` matrices that give some derivatives of a component from its `values`.

        Each point takes the cell of its partner `inside`, or its own.
        """
        x = x.detach().cpu()
        width = self.cells.shape[1]
        cells = torch.from_numpy(self.cells_at(x.numpy() if inside is None else inside))
        entries = {axes: np.empty((len(x), width)) for axes in wanted}
        for some in slices(len(x), _POINTS_AT_ONCE):
            for axes, table in self._tables(x[some], cells[some], wanted).items():
                entries[axes][some] = table.numpy()
        columns = self.cells.numpy().astype(np.int32)[cells.numpy()].ravel()
        starts = np.arange(len(x) + 1) * width
        starts = starts.astype(np.int32 if len(columns) < 2**31 else np.int64)
        shape = len(x), len(self.values)
        return {axes: sparse.csr_array((own.ravel(), columns, starts), shape) for axes, own in entries.items()}

    def __call__(self, x: torch.Tensor, requests: Sequence[Request]) -> torch.Tensor:
        """Return ``[point, request, mode]`` values, on the device of `x` and so that autograd can follow."""
        cell = torch.from_numpy(self.cells_at(x.detach().cpu().numpy()))
        values = self.values.to(x.device)
        parts = [x.new_zeros(0, len(requests), self.values.shape[2])]
        per_node = max(values[0].numel(), 16)
        per_point = self.cells.shape[1] * per_node
        count = max(1, 2**22 // per_point)
        for start in range(0, len(x), count):
            some = cell[start : start + count]
            tables = self._tables(x[start : start + count], some, {axes for _, axes in requests})
            nodal = values[self.cells[some].to(x.device)]
            by_request = [tables[axes][:, None] @ nodal[:, :, k] for k, axes in requests]
            parts.append(torch.cat(by_request, 1))
        return torch.cat(parts)


def _derivative(function: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor, axes: Axes) -> torch.Tensor:
    """Differentiate a pointwise function in forward mode, which takes all its columns at once."""
    if axes == LAPLACIAN:
        diagonal = [_derivative(function, x, (i, i)) for i in range(x.shape[1])]
        return torch.stack(diagonal).sum(0)
    if not axes:
        return function(x)
    direction = torch.zeros_like(x)
    direction[:, axes[-1]] = 1
    lower = functools.partial(_derivative, function, axes=axes[:-1])
    _, slope, *_ = torch.func.jvp(lower, (x.clone(),), (direction,))
    return slope
