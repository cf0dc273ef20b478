"""A mesh and a parameter box in numpy, as something to draw points from."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..core.internals import count_layers, exterior_facets, in_all_layers
from .cells import CellPolynomials, own_cells, simplex_axes
from .fields import count_cells

_DECADES = 4.0  # the ratio of a range's ends from which it is treated logarithmically
_BY_COUNT = 0.2  # the share of random points that goes to all cells alike, whatever their volume
_AT_AN_END = 0.7  # the chance of each parameter, in a design on the box's boundary, to be at an end of its range
_SAME_PLACE = 1e-10  # relative to the domain: above the rounding of coordinates, and below any cell

_ROUND = 0.4  # the least ratio of a hole's inner radius to its outer one


@dataclass
class Points:
    """Points with parameter values. `facets` index `Domain.facets`; `sides` are the limits at an interface."""

    x: np.ndarray
    mu: np.ndarray
    cells: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    reference: np.ndarray = field(default_factory=lambda: np.empty(0))
    facets: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    normals: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    sides: tuple[Points, ...] = ()


def pick(rng: np.random.Generator, cumulative: np.ndarray, n: int) -> np.ndarray:
    """Draw indices by their cumulative weights, stratified so that no region is missed by chance."""
    shares = (np.arange(n) + rng.random(n)) / max(n, 1)
    return np.searchsorted(cumulative, shares * cumulative[-1])


class Domain:
    """A mesh and a parameter box. Construction is collective; only methods that say so communicate.

    Every rank holds the `whole` mesh, or else its own cells alone.
    Facet ``cell * facets_per_cell + i`` is the i-th facet of a cell, seen from that cell. In an extruded mesh the
    last two are the bottom and the top. A prism's triangles count as quadrilaterals whose last two vertices are one.
    """

    def __init__(self, mesh: fd.MeshGeometry, ranges: Iterable[tuple[float, float]] = (), whole: bool = True) -> None:
        self.mesh = mesh
        self._whole = whole
        self.dimension = dimension = mesh.geometric_dimension
        self.box = np.array(list(ranges)).reshape(-1, 2)
        low, high = self.box.T
        self.logarithmic = (low > 0) & (high >= _DECADES * low)
        self.coordinates = self.polynomials(mesh.coordinates)
        self.cell_count = len(self.coordinates.coefficients)
        self._first_cell = own_cells(mesh).start if whole else 0
        self.simplex_axes = simplex_axes(mesh.ufl_cell())
        self.cells_per_box = math.factorial(self.simplex_axes)
        cell = as_fiat_cell(mesh.ufl_cell())
        self.reference_vertices = np.array(cell.get_vertices())
        kinds = [own for key, own in sorted(cell.get_topology().items()) if np.sum(key) == dimension - 1]
        facets = [own[number] for own in kinds for number in sorted(own)]
        numbers = np.array([np.pad(own, (0, len(facets[0]) - len(own)), "edge") for own in facets])
        self._facet_vertices = self.reference_vertices[numbers]
        self.facets_per_cell, self.vertices_per_facet, _ = self._facet_vertices.shape
        self._reference_normals = np.array([self._outward(vertices) for vertices in self._facet_vertices])

        vertices = self.coordinates(*self._vertices())
        own_ends = [vertices.min(0, initial=np.inf), vertices.max(0, initial=-np.inf)]
        ends = np.array(mesh.comm.allgather(own_ends))
        self.low = ends[:, 0].min(0)
        self.high = ends[:, 1].max(0)
        self.size = float(np.linalg.norm(self.high - self.low))
        self.boundary = self._gather_facets(None)
        self.marked: dict[int | str, np.ndarray] = {
            int(marker): self._gather_facets(marker) for marker in mesh.exterior_facets.unique_markers
        }
        if mesh.extruded:
            layers = count_layers(mesh)
            bottom = np.arange(1, self.cell_count + 1, layers) * self.facets_per_cell - 2
            top = bottom + (layers - 1) * self.facets_per_cell + 1
            self.marked |= {"on_boundary": self.boundary, "bottom": bottom, "top": top}
            self.boundary = np.sort(np.concatenate([self.boundary, bottom, top]))

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """Those of the cells, from their middles."""
        centres = self.cell_centres(np.arange(self.cell_count))
        determinants = abs(np.linalg.det(self.coordinates.gradient(centres.cells, centres.reference)))
        return determinants / self.cells_per_box

    @functools.cached_property
    def _cell_weights(self) -> np.ndarray:
        # Small cells show where the user expects detail, so they get more than their share.
        by_volume = (1 - _BY_COUNT) * self.volumes / self.volumes.sum()
        by_count = _BY_COUNT / max(self.cell_count, 1)
        return np.cumsum(by_volume + by_count)

    def _vertices(self) -> tuple[np.ndarray, np.ndarray]:
        cells = np.arange(self.cell_count)
        return cells.repeat(len(self.reference_vertices)), np.tile(self.reference_vertices, (len(cells), 1))

    def _outward(self, vertices: np.ndarray) -> np.ndarray:
        normal = np.linalg.svd(vertices - vertices[0])[2][-1]
        return normal * np.sign(normal @ (vertices[0] - self.reference_vertices.mean(0)))

    def _gather_facets(self, marker: int | None) -> np.ndarray:
        cells, local = exterior_facets(self.mesh, marker).T
        return np.sort(self._gather((cells + self._first_cell) * self.facets_per_cell + local))

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.mesh.comm.allgather(values)) if self._whole else values

    def polynomials(self, function: fd.Function) -> CellPolynomials:
        """Return a Lagrange function on this domain's cells. Collective."""
        return CellPolynomials(function, self._whole)

    def cells_marked(self, marker: int) -> np.ndarray:
        """Return a mask of the cells with a marker. Collective."""
        inside = in_all_layers(self.mesh, self.mesh.cell_subset(marker).indices)
        return self._gather(np.isin(np.arange(count_cells(self.mesh)), inside))

    def facets_of(self, markers: tuple) -> np.ndarray:
        """Return the boundary facets that the ``sub_domain`` of a condition names."""
        found = list(map(({"on_boundary": self.boundary} | self.marked).get, markers))
        if any(facets is None for facets in found):
            raise ValueError(f"The mesh has no boundary {markers}. Its markers are {list(self.marked)}.")
        return functools.reduce(np.union1d, found)  # type: ignore[arg-type]

    def parameters(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw ``[n, p]`` parameter values. The faces of the box, where a fit is weakest, get extra points."""
        t = rng.uniform(-1, 1, (n, len(self.box)))
        t = (t + np.sin(np.pi / 2 * t)) / 2
        t = (1 + t) / 2
        low, high = self.box.T
        ratio = np.divide(high, low, out=np.ones_like(low), where=self.logarithmic)
        # In a range of decades, half the values spread evenly over the decades.
        by_decades = self.logarithmic & (rng.random(t.shape) < 0.5)
        return np.where(by_decades, low * ratio**t, low + (high - low) * t)

    @property
    def middle(self) -> np.ndarray:
        """The middle of the box, geometric in a range of decades."""
        low, high = self.box.T
        return np.where(self.logarithmic, np.sqrt(abs(low * high)), (low + high) / 2)

    def with_faces(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw parameter values, of which a quarter are moved onto faces, edges and vertices of the box."""
        mu = self.parameters(rng, n)
        low, high = self.box.T
        some = mu[::4]
        nearest_end = np.where(some < (low + high) / 2, low, high)
        is_moved = rng.random(some.shape) < _AT_AN_END
        mu[::4] = np.where(is_moved, nearest_end, some)
        return mu

    @functools.cached_property
    def _some_designs(self) -> np.ndarray:
        return self.parameters(np.random.default_rng(0), 4093)  # a prime, so that no point of a rule keeps its design

    def at(self, cells: np.ndarray, reference: np.ndarray, rng: np.random.Generator | None = None) -> Points:
        """Return the points with given reference coordinates, and random parameter values."""
        mu = self.parameters(rng, len(cells)) if rng else np.resize(self._some_designs, (len(cells), len(self.box)))
        return Points(self.coordinates(cells, reference), mu, cells, reference)

    def cell_centres(self, cells: np.ndarray) -> Points:
        """Return the middle of the given cells."""
        return self.at(cells, np.tile(self.reference_vertices.mean(0), (len(cells), 1)))

    def moved_inward(self, points: Points, share: float) -> Points:
        """Return some points, a `share` of the way to the middles of their cells."""
        inward = self.reference_vertices.mean(0) - points.reference
        return self.at(points.cells, points.reference + share * inward)

    def vertices(self) -> Points:
        """Return the vertices of every cell, cell by cell."""
        return self.at(*self._vertices())

    @property
    def cell_vertices(self) -> np.ndarray:
        """Their ``[cell, vertex, axis]`` coordinates."""
        return self.vertices().x.reshape(self.cell_count, len(self.reference_vertices), self.dimension)

    @staticmethod
    def _combinations(rng: np.random.Generator, n: int, simplex_axes: int, count: int) -> np.ndarray:
        """Draw weights of a reference cell's `count` vertices that give a uniform point in it."""
        weights = rng.dirichlet(np.ones(simplex_axes + 1), n)
        while weights.shape[1] < count:
            t = rng.random((n, 1))
            weights = np.stack([weights * (1 - t), weights * t], axis=2).reshape(n, 2 * weights.shape[1])
        return weights

    def in_cells(self, rng: np.random.Generator, cells: np.ndarray) -> Points:
        """Draw one point in each of the given cells."""
        weights = self._combinations(rng, len(cells), self.simplex_axes, len(self.reference_vertices))
        return self.at(cells, weights @ self.reference_vertices, rng)

    def interior(self, rng: np.random.Generator, n: int) -> Points:
        """Draw points from the whole mesh."""
        return self.in_cells(rng, pick(rng, self._cell_weights, n))

    def probes(self, n: int = 4000) -> Points:
        """Return the same interior points each time, for sizes and checks that must not depend on a seed."""
        return self.interior(np.random.default_rng(0), n)

    def weighted_on_facets(
        self, facets: np.ndarray, weights: np.ndarray, rng: np.random.Generator | None = None
    ) -> Points:
        """Return the points of some facets that ``[point, vertex]`` weights of their vertices give."""
        cells, local = np.divmod(facets, self.facets_per_cell)
        points = self.at(cells, np.einsum("pc,pca->pa", weights, self._facet_vertices[local]), rng)
        inverse = np.linalg.inv(self.coordinates.gradient(cells, points.reference))
        normals = np.einsum("pa,pab->pb", self._reference_normals[local], inverse)
        points.facets = facets
        points.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        return points

    def on_facets(self, rng: np.random.Generator, facets: np.ndarray) -> Points:
        """Draw one point on each of the given facets."""
        axes = self.dimension - 1 if self.vertices_per_facet == self.dimension else 1
        return self.weighted_on_facets(facets, self._combinations(rng, len(facets), axes, self.vertices_per_facet), rng)

    def along_facets(self, facets: np.ndarray, t: np.ndarray, rng: np.random.Generator | None = None) -> Points:
        """Return the points a share `t` of the way along the given facets of a plane mesh."""
        return self.weighted_on_facets(facets, np.column_stack([1 - t, t]), rng)

    def facet_vertices(self, facets: np.ndarray) -> Points:
        """Return the vertices of the given facets, facet by facet."""
        count = self.vertices_per_facet
        weights = np.tile(np.eye(count), (len(facets), 1))
        return self.weighted_on_facets(facets.repeat(count), weights, None)

    def facet_centres(self, facets: np.ndarray) -> Points:
        """Return the middle of the given facets."""
        count = self.vertices_per_facet
        return self.weighted_on_facets(facets, np.full((len(facets), count), 1 / count), None)

    def facet_weights(self, facets: np.ndarray) -> np.ndarray:
        """Return cumulative weights: half by size and half by count, so that small holes get points."""
        vertices = self.facet_vertices(facets).x.reshape(len(facets), -1, self.dimension)
        edges = vertices[:, 1 : self.dimension] - vertices[:, :1]
        sizes = np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
        return np.cumsum(sizes / sizes.sum() + 1 / len(facets))

    def coincident(self, x: np.ndarray) -> np.ndarray:
        """Return ``[pair, 2]`` indices of points that are in the same place."""
        # Not scipy's KDTree, which crashes once one of Firedrake's kernels has switched subnormal numbers off.
        skew_direction = np.sqrt([2, 3, 5])[: self.dimension]
        order = np.argsort((x - self.low) @ skew_direction, kind="stable")
        gaps = np.linalg.norm(np.diff(x[order], axis=0), axis=1)
        same = gaps <= _SAME_PLACE * self.size
        return np.column_stack([order[:-1][same], order[1:][same]])

    @functools.cached_property
    def interior_facets(self) -> np.ndarray:
        """``[facet, 2]``: each interior facet as seen from its two cells."""
        facets = np.setdiff1d(np.arange(self.cell_count * self.facets_per_cell), self.boundary)
        if not len(facets):
            return np.empty((0, 2), dtype=int)
        return facets[self.coincident(self.facet_centres(facets).x)]

    @functools.cached_property
    def periodic_axes(self) -> list[int]:
        """Those along which the two ends of the bounding box are one, in a `whole` domain."""
        facets = np.arange(self.cell_count * self.facets_per_cell)
        seams = np.setdiff1d(facets, np.append(self.boundary, self.interior_facets))
        x = self.facet_centres(seams).x
        at_an_end = np.minimum(x - self.low, self.high - x) < _SAME_PLACE * self.size
        return np.flatnonzero(at_an_end.any(0)).tolist() if at_an_end.any(1).all() else []

    def locate(self, x: np.ndarray, mu: np.ndarray, cells: np.ndarray) -> Points:
        """Return points with their reference coordinates in the given cells, which they are in or near."""
        reference = np.tile(self.reference_vertices.mean(0), (len(cells), 1))
        for _ in range(4):
            miss = x - self.coordinates(cells, reference)
            jacobians = self.coordinates.gradient(cells, reference)
            reference += np.linalg.solve(jacobians, miss[..., None])[..., 0]
        return Points(x, mu, cells, reference)

    def gradient(self, function: CellPolynomials, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the ``[point, component, axis]`` spatial gradient of a function on this mesh."""
        return function.gradient(cells, reference) @ np.linalg.inv(self.coordinates.gradient(cells, reference))


def round_holes(domain: Domain) -> list[tuple[float, float]]:
    """Return the centres of the holes that are about as wide as they are long."""
    ends = domain.facet_vertices(domain.boundary)
    edges = domain.coincident(ends.x) // 2
    touching = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(domain.boundary),) * 2)
    count, loops = connected_components(touching, directed=False)
    centres = []
    for loop in range(count):
        x = ends.x[loops.repeat(2) == loop]
        normals = ends.normals[loops.repeat(2) == loop]
        centre = (x.min(0) + x.max(0)) / 2
        distances = np.linalg.norm(centre - x, axis=1)
        # The outward normals of a hole point at its centre.
        towards_centre = ((centre - x) * normals).sum(1)
        if (towards_centre > _ROUND * distances.max()).all():
            centres.append((float(centre[0]), float(centre[1])))
    return sorted(centres)
