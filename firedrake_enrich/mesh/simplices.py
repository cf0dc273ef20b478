"""The geometry of straight simplices in numpy: whole meshes, the planes of facets, and distances from edges."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL as CELL_LABEL
from firedrake.cython.dmcommon import FACE_SETS_LABEL as FACET_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..core.internals import label_values, marked_facets, original_vertices
from ..core.numerics import TINY
from ..core.parallel import whole
from .cells import cell_values
from .domain import Domain
from .fields import global_numbers

REACH = 0.07
"""The share of the domain's size within which a corner governs the solution."""

NO_SEGMENTS = np.empty(0)


# In Gmsh's order of a box's vertices: around one face, and then around the opposite one.
_FACETS_OF_BOXES = {
    2: [(0, 1), (1, 2), (2, 3), (3, 0)],
    3: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_HEXAHEDRON_OF_PETSC = [0, 3, 2, 1, 4, 5, 6, 7]


def local_facets(dimension: int, vertices: int) -> np.ndarray:
    """Return the ``[facet, vertex]`` positions in a cell with so many vertices. A simplex's i is opposite vertex i."""
    if vertices > dimension + 1:
        return np.array(_FACETS_OF_BOXES[dimension])
    return np.array([np.delete(np.arange(vertices), facet) for facet in range(vertices)])


@dataclass(frozen=True)
class WholeMesh:
    """``[vertex, axis]`` points, ``[cell, vertex]`` numbers of them, and a mask for each marker.

    The facets' masks are ``[cell, facet]``, and facet i is opposite vertex i. On a periodic mesh `joined` has each
    vertex's number once opposite sides are one.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_markers: dict[int, np.ndarray]
    facet_markers: dict[int, np.ndarray]
    joined: np.ndarray | None = None

    @classmethod
    def of(cls, mesh: fd.MeshGeometry) -> WholeMesh:
        """Gather a mesh as it was made, before any move or curving. Cells are in the order of ranks. Collective."""
        comm = mesh.comm
        vertices = original_vertices(mesh)
        cells = global_numbers(vertices.function_space())
        cell_markers = {}
        facet_markers = {}
        for marker in label_values(mesh, CELL_LABEL):
            is_marked = np.isin(np.arange(len(cells)), mesh.cell_subset(marker).indices)
            cell_markers[marker] = whole(comm, is_marked)
        for marker in label_values(mesh, FACET_LABEL):
            mask = np.zeros(cells.shape, dtype=bool)
            mask[tuple(marked_facets(mesh, marker).T)] = True
            facet_markers[marker] = whole(comm, mask)
        points = whole(comm, vertices.dat.data_ro.reshape(-1, mesh.geometric_dimension))
        return cls(points, whole(comm, cells), cell_markers, facet_markers)

    def _topological(self, vertices: np.ndarray) -> np.ndarray:
        return vertices if self.joined is None else self.joined[vertices]

    def _facets(self, plex: PETSc.DMPlex, mask: np.ndarray) -> list[int]:
        """Return PETSc's numbers of some facets."""
        width = self.cells.shape[1]
        others = local_facets(self.points.shape[1], width)
        cells, facets = np.nonzero(mask)
        first_vertex, _ = plex.getDepthStratum(0)
        vertices = first_vertex + self._topological(self.cells[cells[:, None], others[facets]])
        if width == 2:
            return np.unique(vertices).tolist()
        return sorted({int(plex.getFullJoin(own)[0]) for own in vertices.astype(PETSc.IntType)})

    def _oriented(self) -> np.ndarray:
        """Return the cells with their vertices in the order that PETSc expects."""
        vertices = self.points[self.cells]
        cells = self.cells.copy()
        if vertices.shape[1] == len(_HEXAHEDRON_OF_PETSC):
            return cells[:, _HEXAHEDRON_OF_PETSC]
        if vertices.shape[2] == vertices.shape[1] - 1:
            handedness = -1 if vertices.shape[2] == 3 else 1
            sides = vertices[:, 1:] - vertices[:, :1]
            flipped = handedness * np.linalg.det(sides) < 0
            cells[flipped, :2] = cells[flipped, 1::-1]
        return cells

    def as_mesh(self, comm: MPI.Comm, name: str) -> fd.MeshGeometry:
        """Distribute the first rank's cells. Collective."""
        cells = self._oriented()
        _, distinct = np.unique(self._topological(np.arange(len(self.points))), return_index=True)
        plex = plex_from_cell_list(self.points.shape[1], self._topological(cells), self.points[distinct], comm)
        if self.joined is not None:
            _set_cell_coordinates(plex, self.points[cells[: None if comm.rank == 0 else 0]])
        for label, markers in ((CELL_LABEL, self.cell_markers), (FACET_LABEL, self.facet_markers)):
            plex.createLabel(label)
            for marker, mask in markers.items() if comm.rank == 0 else ():
                members = np.flatnonzero(mask) if label == CELL_LABEL else self._facets(plex, mask)
                numbers = PETSc.IS().createGeneral(np.asarray(members, PETSc.IntType), comm=PETSc.COMM_SELF)
                plex.getLabel(label).setStratumIS(marker, numbers)
        return fd.Mesh(plex, comm=comm, name=name)

    def positions_in(self, mesh: fd.MeshGeometry) -> np.ndarray:
        """Return which of these cells each owned cell of their `as_mesh` is. Collective."""
        vertices = np.concatenate([self.points[self.cells], cell_values(mesh.coordinates)])
        sums = np.sort(vertices, axis=1).sum(1)  # sorted, so that the order of vertices changes no digit
        _, first, same = np.unique(sums, axis=0, return_index=True, return_inverse=True)
        return first[same.ravel()[len(self.cells) :]]


def _set_cell_coordinates(plex: PETSc.DMPlex, vertices: np.ndarray) -> None:
    """Give each cell ``[cell, vertex, axis]`` coordinates of its own, as PETSc keeps a periodic mesh. Collective."""
    count, corners, dimension = vertices.shape
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(0, count)
    for cell in range(count):
        section.setDof(cell, corners * dimension)
        section.setFieldDof(cell, 0, corners * dimension)
    section.setUp()
    values = PETSc.Vec().createSeq(vertices.size, bsize=dimension)
    values.array_w[:] = vertices.ravel()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(dimension, section)
    plex.setCellCoordinatesLocal(values)


def barycentric(vertices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the ``[cell, point, vertex]`` weights of ``[cell, vertex, axis]`` simplices that give the points `x`."""
    edges = vertices[:, 1:] - vertices[:, :1]
    is_square = edges.shape[1] == edges.shape[2]
    inverse = np.linalg.inv(edges) if is_square else np.linalg.pinv(edges)
    rest = (x - vertices[:, :1]) @ inverse
    return np.concatenate([1 - rest.sum(2, keepdims=True), rest], axis=2)


def volumes_of(vertices: np.ndarray) -> np.ndarray:
    """Return the volumes of ``[cell, vertex, axis]`` simplices, relative to that of the reference cell."""
    edges = vertices[:, 1:] - vertices[:, :1]
    return np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))


def planes(domain: Domain, facets: np.ndarray, most: int) -> list[tuple[np.ndarray, float]]:
    """Return ``(normal, distance)`` of the planes that hold the facets, or nothing if more than `most` are needed."""
    found = []
    while len(facets):
        first = domain.facet_centres(facets[:1])
        normal = first.normals[0]
        normal = np.where(abs(normal) < 1e-12, 0.0, normal)
        found.append((normal, float(normal @ first.x[0])))
        heights = domain.facet_vertices(facets).x @ normal - found[-1][1]
        by_facet = abs(heights).reshape(len(facets), -1)
        off = by_facet.max(1) > 1e-9 * domain.size
        if len(found) > most or off[0]:
            return []
        facets = facets[off]
    return found


def distances(x: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Return the ``[..., segment]`` distances of ``[..., axis]`` points."""
    offsets = x[..., None, :] - segments[:, 0]
    spans = segments[:, 1] - segments[:, 0]
    squared_lengths = np.maximum((spans * spans).sum(1), TINY)
    shares = (offsets * spans).sum(-1) / squared_lengths
    return np.linalg.norm(offsets - shares.clip(0, 1)[..., None] * spans, axis=-1)
