"""A prior of finite element modes, seen from a coarser mesh.

Its kinks lie inside the coarse cells, where no ordinary rule integrates them. So those cells are bisected until each
part lies in one cell of the modes. Rules on the parts are exact, and give the modes' moments once and for all.
"""

from __future__ import annotations

import functools
import weakref
from typing import Any

import firedrake as fd
import numpy as np

from ..geometry.bisection import Bisection
from ..geometry.cells import CellPolynomials, own_cells
from ..geometry.refinement import bisected, can_refine_locally
from ..geometry.simplices import Simplices, barycentric, volumes_of
from ..prior.element_modes import ElementModes
from ..quadrature.rules import Entities, Rule, reference_rule
from ..support.parallel import anywhere
from .predictor import Predictor

_LARGER = 1.4  # between 1 and the 2 of one bisection
_TOWARDS_A_VERTEX = 0.5  # from a part's middle: near enough to see a grading, and well inside
_ROUNDING = 1e-7  # of barycentric coordinates in a cell that was halved many times
_MOST_PARTS_PER_CELL_OF_THE_MODES = 8

_KNOWN: weakref.WeakKeyDictionary[fd.MeshGeometry, list[tuple[Any, bytes, Nesting]]] = weakref.WeakKeyDictionary()
_KNOWN_PER_MESH = 2
_JUST_INSIDE = 1e-3  # of the way to a part's middle, so that a point is found in that part


class Nesting:
    """The parts of a mesh's cells that are as small as the cells of some modes. Construction is collective.

    Attributes
    ----------
    is_split
        Whether any cell has several parts.
    is_exact
        Whether each part lies in one cell of the modes.
    moments
        A place to keep what has been integrated on the parts.
    """

    def __init__(self, modes: ElementModes, mesh: fd.MeshGeometry) -> None:
        self.moments: dict[tuple, np.ndarray] = {}
        self._degree = modes.degree
        self._coarse = Simplices.of(mesh)
        self._shape = CellPolynomials(mesh.coordinates)
        self._bisection = bisection = Bisection(self._coarse.points, self._coarse.cells)
        most = len(bisection.cells) + _MOST_PARTS_PER_CELL_OF_THE_MODES * len(modes.cell_of.labels)
        is_large = self._are_larger(np.arange(len(bisection.cells)), modes)
        while is_large.any() and len(bisection.cells) < most:
            depths = bisection.depths.copy()
            bisection.split(is_large)
            were_split = bisection.depths[: len(depths)] > depths
            are_new = np.ones(self.count - len(depths), bool)
            is_large = np.append(were_split, are_new)
            is_large[is_large] = self._are_larger(np.flatnonzero(is_large), modes)
        self.is_exact = modes.geometry.is_simplex and self._lie_inside(modes)
        self.is_split = self.count > len(self._coarse.cells)
        first = own_cells(mesh).start
        own = np.flatnonzero((bisection.ancestors >= first) & (bisection.ancestors < first + mesh.cell_set.size))
        own = own[np.argsort(bisection.ancestors[own], kind="stable")]
        self._cells = bisection.ancestors[own] - first
        self._vertices = self._weights(own)

    @staticmethod
    def of(prior: Predictor | None, mesh: fd.MeshGeometry) -> Nesting | None:
        """Return that of a prior, if it has such modes and the mesh can be bisected. Collective."""
        if prior is None or (modes := prior.element_modes) is None or not can_refine_locally(mesh):
            return None
        known = _KNOWN.setdefault(mesh, [])
        shape = mesh.coordinates.dat.data_ro.tobytes()
        found = [nesting for cells, seen, nesting in known if cells is modes.coordinates and seen == shape]
        if anywhere(mesh.comm, not found):
            found = [Nesting(modes, mesh)]
            known[:] = [(modes.coordinates, shape, found[0]), *known][:_KNOWN_PER_MESH]
        return found[0]

    def _weights(self, parts: np.ndarray) -> np.ndarray:
        """Return the ``[part, vertex, vertex of its cell]`` barycentric coordinates of some parts."""
        bisection = self._bisection
        coarse = self._coarse
        cells = coarse.points[coarse.cells[bisection.ancestors[parts]]]
        return barycentric(cells, bisection.points[bisection.cells[parts]])

    def _points(self, parts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells and the reference coordinates of some barycentric points of each part."""
        reference = (weights @ self._weights(parts))[..., 1:]
        cells = self._bisection.ancestors[parts].repeat(len(weights))
        return cells, reference.reshape(-1, reference.shape[2])

    def _are_larger(self, parts: np.ndarray, modes: ElementModes) -> np.ndarray:
        """Say which parts are larger than the modes' cells near their vertices. Both are measured there."""
        count = self._coarse.cells.shape[1]
        points = self._points(parts, (1 - _TOWARDS_A_VERTEX) / count + _TOWARDS_A_VERTEX * np.eye(count))
        stretches = abs(np.linalg.det(self._shape.gradient(*points)))
        ratios = stretches / modes.stretches_at(self._shape(*points))
        parts_per_cell = 2.0 ** self._bisection.depths[parts]
        return ratios.reshape(-1, count).max(1) / parts_per_cell > _LARGER

    def _lie_inside(self, modes: ElementModes) -> bool:
        parts = np.arange(self.count)
        count = self._coarse.cells.shape[1]
        middles = self._points(parts, np.full((1, count), 1 / count))
        homes = modes.cells_at(self._shape(*middles))
        vertices = self._shape(*self._points(parts, np.eye(count)))
        vertices = vertices.reshape(self.count, count, -1)
        return bool(barycentric(modes.cell_of.simplices[homes], vertices).min() > -_ROUNDING)

    @property
    def count(self) -> int:
        """How many parts the whole mesh has."""
        return len(self._bisection.cells)

    def refined(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        """Return the parts as the cells of a new mesh, given the one that they split. Collective."""
        return bisected(mesh, lambda fresh: self._bisection) if self.is_split else mesh

    @functools.cached_property
    def _facets(self) -> tuple[np.ndarray, np.ndarray]:
        """The facet of the mesh that each face of a part lies in, if it does, and the face's vertices there."""
        count = self._vertices.shape[1]
        numbers = []
        vertices = []
        for facet in range(count):
            heights = self._vertices[..., facet]
            lies_in = abs(heights) < _ROUNDING * np.ptp(heights, axis=1)[:, None]
            (parts,) = np.nonzero(lies_in.sum(1) == count - 1)
            faces = self._vertices[parts][lies_in[parts]].reshape(len(parts), count - 1, count)
            numbers.append(self._cells[parts] * count + facet)
            vertices.append(np.delete(faces, facet, axis=2))
        order = np.argsort(np.concatenate(numbers), kind="stable")
        return np.concatenate(numbers)[order], np.concatenate(vertices)[order]

    def _parts_of(self, entities: Entities) -> tuple[np.ndarray, np.ndarray]:
        """Return each part's position among some of this rank's entities, and its vertices' places there."""
        numbers, vertices = self._facets if entities.on_facets else (self._cells, self._vertices)
        chosen = np.isin(numbers, entities.numbers)
        return np.searchsorted(entities.numbers, numbers[chosen]), vertices[chosen][..., 1:]

    def vertices(self, entities: Entities) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and places of points just inside the vertices of each part."""
        positions, vertices = self._parts_of(entities)
        inside = vertices + _JUST_INSIDE * (vertices.mean(1, keepdims=True) - vertices)
        return positions.repeat(vertices.shape[1]), inside.reshape(-1, vertices.shape[2])

    def reference_rule(self, entities: Entities, extra_degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return positions, places and weights that integrate the modes times polynomials over this rank's entities."""
        positions, vertices = self._parts_of(entities)
        points, weights = reference_rule(entities.cell, self._degree + extra_degree)
        origins = vertices[:, :1]
        places = origins + points @ (vertices[:, 1:] - origins)
        weights = np.outer(volumes_of(vertices), weights)
        return positions.repeat(len(points)), places.reshape(-1, points.shape[1]), weights.ravel()

    def rule(self, entities: Entities, degree: int) -> Rule:
        """Return a rule of some degree on whole entities, and on the parts of split ones one for a mode's square."""
        positions, places, weights = self.reference_rule(entities, self._degree)
        per_part = len(reference_rule(entities.cell, 2 * self._degree)[1])
        points, ordinary = reference_rule(entities.cell, max(degree, 2 * self._degree))
        is_whole = np.bincount(positions, minlength=len(entities)) == per_part
        kept = ~is_whole[positions]
        (whole,) = np.nonzero(is_whole)
        positions = np.append(positions[kept], whole.repeat(len(points)))
        places = np.vstack([places[kept], np.tile(points, (len(whole), 1))])
        weights = np.append(weights[kept], np.tile(ordinary, len(whole)))
        return entities.rule(positions, places, weights)
