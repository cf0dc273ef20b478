"""Finer meshes of the same shape: uniform, or by longest-edge bisection (Rivara, 1984 and 1991). All collective.

PETSc has the same bisection, but its time for tetrahedra grows with the square of their number.
"""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import NamedTuple, Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ..core.internals import as_made, count_layers, is_periodic, keeping_level, original_vertices, reference_nodes
from ..core.parallel import anywhere, whole
from ..core.watch import Watch
from .cells import basis_at, cell_values, own_cells, store_cell_values, stored_cell_values
from .fields import is_nodal, is_real
from .simplices import WholeMesh, barycentric
from .spaces import interpolation, space_like

_EDGE_KEY = 2**31  # above any vertex's number
_TIE_BREAK = 1e-8  # of a squared length: far above rounding, and far below any difference that matters
_IRRATIONAL = np.sqrt([2.0, 3.0, 5.0]) * 1e3  # a direction along which no two edges' middles tie
# A cell's error over that of each half: 5 for P2 where the solution is smooth, and 1.6 along a singular edge.
_GAIN = 3.0
_GAIN_AT_A_CORNER = 1.6  # for the half that still has it, at the corner of an L
_GAIN_BESIDE_A_CORNER = 20.0  # for the other half
_MOST_GAIN = 1e4  # so far, those guesses can be trusted
_AT_A_CORNER = 0.9  # of the error in two rings of cells around it, that lies in the first
_CELLS_PER_MARK = 10  # about what one bisection adds, with those of its neighbours
_ALIKE = 0.999  # errors in this ratio are taken as equal


class Bisection:
    """A mesh of ``[vertex, axis]`` points and ``[cell, vertex]`` numbers of them, which `split` refines in place.

    Attributes
    ----------
    points, cells
        As they are now.
    ancestors
        For each cell, the first mesh's cell that it lies in.
    depths
        For each cell, how often that ancestor was bisected to give it.
    supports
        For each vertex of each cell, a bit for each vertex of the ancestor that it is a mean of.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points = points
        self.cells = cells.astype(np.int64)
        count, width = cells.shape
        self.ancestors = np.arange(count)
        self.depths = np.zeros(count, dtype=int)
        self._gains = np.ones(count)  # by which each cell's error is expected to be less than its ancestor's
        self._singular = np.empty(0, dtype=int)
        self.supports = np.tile(1 << np.arange(width), (count, 1))
        self._edges = np.array(list(itertools.combinations(range(width), 2)))
        self._extent = np.ptp(points, axis=0).max()
        # The edges that have been split, as sorted keys, and the vertex in the middle of each.
        self._keys = np.array([np.iinfo(np.int64).max])
        self._middles = np.array([-1])

    def _keys_of(self, ends: np.ndarray) -> np.ndarray:
        return ends.min(-1) * _EDGE_KEY + ends.max(-1)

    def _is_split(self, keys: np.ndarray) -> np.ndarray:
        return self._keys[np.searchsorted(self._keys, keys)] == keys

    def _longest(self, cells: np.ndarray) -> np.ndarray:
        """Return the ``[cell, 2]`` vertices of each cell's longest edge."""
        first, second = (self.points[cells[:, local]] for local in self._edges.T)
        # Ties are broken by place, so that neighbours agree, and no numbering or partition changes the mesh.
        place = ((first + second) / self._extent * _IRRATIONAL[: first.shape[2]]).sum(2)
        tie_break = 1 + _TIE_BREAK * np.sin(place)
        lengths = np.square(first - second).sum(2) * tie_break
        return self._edges[lengths.argmax(1)]

    def _middles_of(self, ends: np.ndarray) -> np.ndarray:
        """Return the vertex in the middle of each edge, and make it if there is none."""
        keys = self._keys_of(ends)
        new = np.unique(keys[~self._is_split(keys)])
        first, second = np.divmod(new, _EDGE_KEY)
        places = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, places, new)
        self._middles = np.insert(self._middles, places, len(self.points) + np.arange(len(new)))
        self.points = np.vstack([self.points, (self.points[first] + self.points[second]) / 2])
        return self._middles[np.searchsorted(self._keys, keys)]

    def _halve(self, chosen: np.ndarray) -> np.ndarray:
        """Put one half of each chosen cell in its place, and the other at the end. Return the split edges' ends."""
        local = self._longest(self.cells[chosen])
        rows = np.arange(len(chosen))
        ends = self.cells[chosen[:, None], local]
        middles = self._middles_of(ends)
        support = np.bitwise_or.reduce(self.supports[chosen[:, None], local], axis=1)
        other_cells = self.cells[chosen]
        other_supports = self.supports[chosen]
        had_a_corner = np.isin(other_cells, self._singular).any(1)
        first, second = local.T
        self.cells[chosen, first] = middles
        self.supports[chosen, first] = support
        other_cells[rows, second] = middles
        other_supports[rows, second] = support
        self.cells = np.vstack([self.cells, other_cells])
        self.supports = np.vstack([self.supports, other_supports])
        self.ancestors = np.append(self.ancestors, self.ancestors[chosen])
        self.depths[chosen] += 1
        self.depths = np.append(self.depths, self.depths[chosen])
        have_a_corner = np.isin([self.cells[chosen], other_cells], self._singular).any(2)
        gains = np.where(have_a_corner, _GAIN_AT_A_CORNER, np.where(had_a_corner, _GAIN_BESIDE_A_CORNER, _GAIN))
        self._gains[chosen], of_the_others = gains * self._gains[chosen]
        self._gains = np.append(self._gains, of_the_others)
        return ends

    def _hanging(self, ends: np.ndarray) -> np.ndarray:
        """Return the cells that still have a split edge, among those that touch some vertices."""
        is_end = np.zeros(len(self.points), dtype=bool)
        is_end[ends] = True
        near = np.flatnonzero(is_end[self.cells].any(1))
        edges = self.cells[near][:, self._edges]
        return near[self._is_split(self._keys_of(edges)).any(1)]

    def split(self, counts: np.ndarray) -> Self:
        """Bisect each cell as often as `counts` say, and then its neighbours until no vertex hangs."""
        counts = counts.astype(int)
        chosen = np.flatnonzero(counts > 0)
        while len(chosen):
            ends = self._halve(chosen)
            counts[chosen] -= 1
            counts = np.append(counts, counts[chosen])
            chosen = np.union1d(self._hanging(ends), np.flatnonzero(counts > 0))
        return self

    def _corners(self, errors: np.ndarray) -> np.ndarray:
        """Say at which vertices some errors of the cells are singular."""
        count, width = self.cells.shape
        patches = sparse.csc_array((np.ones(count * width), self.cells.ravel(), width * np.arange(count + 1)))
        neighbours = (patches @ patches.T).sign()
        in_one_ring = patches @ errors
        in_two_rings = (neighbours @ patches).sign() @ errors
        is_highest = in_one_ring >= _ALIKE * neighbours.multiply(in_one_ring).max(1).toarray().ravel()
        return is_highest & (in_one_ring > _AT_A_CORNER * in_two_rings)

    def equidistribute(self, errors: np.ndarray, count: float) -> Self:
        """Bisect where the error is expected to be largest, until there are `count` cells.

        `errors` are the shares of the first mesh's cells in an energy. At a corner the cells are graded towards it.
        """
        self._singular = np.flatnonzero(self._corners(errors))
        while len(self.cells) < count:
            expected = np.where(self._gains < _MOST_GAIN, errors[self.ancestors] / self._gains, 0)
            at_once = 1 + int((count - len(self.cells)) / _CELLS_PER_MARK)
            least = np.sort(expected)[-min(at_once, len(expected))]
            # Cells that only rounding tells apart are treated alike, so that a symmetric part stays so.
            threshold = _ALIKE * max(least, expected.max() / _GAIN)
            marks = (expected >= threshold) & (expected > 0)
            if not marks.any():
                break
            self.split(marks)
        return self

    def facets_on(self, marked: np.ndarray) -> np.ndarray:
        """Say which ``[cell, facet]`` lie in the first mesh's `marked` ones. Facet i is opposite vertex i."""
        width = self.cells.shape[1]
        found = np.zeros(self.cells.shape, dtype=bool)
        near = np.flatnonzero(marked[self.ancestors].any(1))
        for facet in range(width):
            support = np.bitwise_or.reduce(np.delete(self.supports[near], facet, axis=1), axis=1)
            is_opposite = support[:, None] >> np.arange(width) & 1 == 0
            found[near, facet] = (is_opposite & marked[self.ancestors[near]]).any(1)
        return found


class Descent(NamedTuple):
    """For each cell of a mesh, its ancestor in a coarser one, and its vertices' reference coordinates there.

    Both meshes have their cells in the order of the ranks.
    """

    ancestors: np.ndarray
    vertices: np.ndarray

    def places(self, reference: np.ndarray) -> np.ndarray:
        """Return where some ``[..., point, axis]`` reference points of each cell lie in its ancestor."""
        origins = self.vertices[:, :1]
        return origins + reference @ (self.vertices[:, 1:] - origins)


class _Parentage(NamedTuple):
    """The parent of a refined mesh. `shape` gives the mesh's coordinates, for the parent's present ones."""

    parent: fd.MeshGeometry
    descent: Descent | None
    shape: Callable[[], fd.Function]
    watch: Watch


_ORIGINS: weakref.WeakKeyDictionary[fd.MeshGeometry, _Parentage] = weakref.WeakKeyDictionary()


def can_refine_locally(mesh: fd.MeshGeometry) -> bool:
    """Say whether a mesh can be bisected. Not collective."""
    return mesh.ufl_cell().is_simplex and mesh.topological_dimension > 1 and not is_periodic(mesh)


def _adopted(parent: fd.MeshGeometry, descent: Descent | None, shape: Callable[[], fd.Function]) -> fd.MeshGeometry:
    mesh = fd.Mesh(shape())
    _ORIGINS[mesh] = _Parentage(parent, descent, shape, watch := Watch([parent]))
    watch.values()
    return mesh


def _evaluate(source: fd.Function, target: fd.Function, descent: Descent) -> None:
    """Interpolate between Lagrange functions, given the descent of the target's mesh."""
    space = target.function_space()
    mesh = target.function_space().mesh().unique()
    rows = own_cells(mesh)
    own = Descent(descent.ancestors[rows], descent.vertices[rows])
    places = own.places(reference_nodes(space))
    table = basis_at(source.function_space(), places.reshape(-1, places.shape[2]))
    nodal = whole(mesh.comm, stored_cell_values(source))[own.ancestors]
    store_cell_values(target, table.reshape(*places.shape[:2], table.shape[1]) @ nodal)


def _shape_of_bisection(parent: fd.MeshGeometry, straight: fd.MeshGeometry, descent: Descent) -> fd.Function:
    shape = fd.Function(space_like(parent.coordinates.function_space(), straight))
    is_as_made = np.array_equal(parent.coordinates.dat.data_ro, original_vertices(parent).dat.data_ro)
    if anywhere(parent.comm, not is_as_made):
        _evaluate(parent.coordinates, shape, descent)
    else:  # exactly, so that plane sides stay plane to the last digit
        shape.dat.data_wo[:] = straight.coordinates.dat.data_ro
    return shape


@PETSc.Log.EventDecorator("EnrichRefine")
def bisected(mesh: fd.MeshGeometry, refine_whole: Callable[[Bisection], Bisection]) -> fd.MeshGeometry:
    """Return the mesh that `refine_whole` makes of this one, with its markers and its shape, and partitioned anew.

    Every rank holds all the cells meanwhile.
    """
    coarse = WholeMesh.of(mesh)
    bisection = refine_whole(Bisection(coarse.points, coarse.cells))
    cell_markers = {marker: mask[bisection.ancestors] for marker, mask in coarse.cell_markers.items()}
    facet_markers = {marker: bisection.facets_on(mask) for marker, mask in coarse.facet_markers.items()}
    fine = WholeMesh(bisection.points, bisection.cells, cell_markers, facet_markers)
    straight = fine.as_mesh(mesh.comm, mesh.name)
    ancestors = bisection.ancestors[fine.positions_in(straight)]
    weights = barycentric(coarse.points[coarse.cells[ancestors]], cell_values(straight.coordinates))
    descent = Descent(whole(mesh.comm, ancestors), whole(mesh.comm, weights[..., 1:]))
    return _adopted(mesh, descent, functools.partial(_shape_of_bisection, mesh, straight, descent))


def equidistributed(mesh: fd.MeshGeometry, errors: np.ndarray, growth: float) -> fd.MeshGeometry:
    """Multiply the number of cells by `growth`, where the `errors` of the whole mesh's cells are largest."""
    return bisected(mesh, lambda bisection: bisection.equidistribute(errors, growth * len(errors)))


def refine(mesh: fd.MeshGeometry, marks: np.ndarray | None = None) -> fd.MeshGeometry:
    """Halve every edge, or the size of each owned cell as often as `marks` say.

    The markers are kept, and so is the shape of a moved or curved mesh.
    """
    if marks is not None:
        counts = mesh.topological_dimension * whole(mesh.comm, marks.astype(int))
        return bisected(mesh, lambda bisection: bisection.split(counts))
    straight = as_made(mesh)
    with keeping_level(straight):
        fine = fd.MeshHierarchy(straight, 1)[1]
    if mesh.extruded:
        straight = fd.ExtrudedMesh(straight, count_layers(mesh))
        fine = fd.ExtrudedMesh(fine, 2 * count_layers(mesh))
    on_straight_cells = fd.Function(space_like(mesh.coordinates.function_space(), straight))

    def shape() -> fd.Function:
        on_straight_cells.dat.data_wo[:] = mesh.coordinates.dat.data_ro
        return fd.Function(space_like(on_straight_cells.function_space(), fine)).interpolate(on_straight_cells)

    return _adopted(mesh, None, shape)


def descent_of(mesh: fd.MeshGeometry, ancestor: fd.MeshGeometry) -> Descent | None:
    """Return that of a mesh which bisections have made of another, or else None."""
    origin = _ORIGINS.get(mesh)
    if origin is None or origin.descent is None:
        return None
    if origin.parent is ancestor:
        return origin.descent
    if (earlier := descent_of(origin.parent, ancestor)) is None:
        return None
    of_parents = Descent(*(column[origin.descent.ancestors] for column in earlier))
    return Descent(of_parents.ancestors, of_parents.places(origin.descent.vertices))


def carry(source: fd.Function, target: fd.Function) -> None:
    """Interpolate a Function onto another mesh. One that was bisected from its own needs no search for points."""
    descent = descent_of(target.function_space().mesh().unique(), source.function_space().mesh().unique())
    for given, wanted in zip(source.subfunctions, target.subfunctions):
        if is_real(given.function_space()) and is_real(wanted.function_space()):
            wanted.dat.data[:] = given.dat.data_ro
        elif descent is not None and is_nodal(given.function_space()) and is_nodal(wanted.function_space()):
            _evaluate(given, wanted, descent)
        else:
            interpolation(given, wanted.function_space())(wanted)


def follow_parent(mesh: fd.MeshGeometry) -> None:
    """Move a refined mesh as the mesh that it came from has moved."""
    if (origin := _ORIGINS.get(mesh)) is not None:
        follow_parent(origin.parent)
        if origin.watch.changed(mesh.comm):
            mesh.coordinates.dat.data_wo[:] = origin.shape().dat.data_ro
