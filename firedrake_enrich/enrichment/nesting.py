"""A prior of finite element modes, seen from a coarser mesh.

Its kinks lie inside the coarse cells, where no ordinary rule integrates them. So those cells are split until each
part lies in one cell of the modes. Exact rules on the parts give the modes' L2 projections onto polynomials once, and
a design then costs nothing that depends on the modes' mesh.
"""

from __future__ import annotations

import abc
import functools
import itertools
import math
import weakref
from collections.abc import Sequence
from typing import Any, Self, cast

import firedrake as fd
import numpy as np
import torch
from finat.ufl import FiniteElement
from scipy import sparse

from ..core.internals import reference_nodes, unbroken
from ..core.numerics import reach, simplices_of, slices
from ..core.parallel import anywhere
from ..mesh.cells import CellPolynomials, exponents_on, monomials, own_cells, simplex_axes
from ..mesh.domain import Domain
from ..mesh.fields import cell_nodes
from ..mesh.quadrature import gauss_degree
from ..mesh.refinement import Bisection, bisected, can_refine_locally, refine
from ..mesh.rules import Entities, Rule, reference_rule
from ..mesh.simplices import WholeMesh, barycentric, volumes_of
from ..prior.autograd import Request
from ..prior.element_modes import ElementModes
from .nodes import ONE_SIDED
from .predictor import Predictor

_LARGER = 1.4  # between 1 and the 2 of one bisection
_TOWARDS_A_VERTEX = 0.5  # from a part's middle: near enough to see a grading, and well inside
_ROUNDING = 1e-7  # of barycentric coordinates in a cell that was halved many times

_KNOWN: weakref.WeakKeyDictionary[fd.MeshGeometry, list[tuple[Any, bytes, Nesting]]] = weakref.WeakKeyDictionary()
_JUST_INSIDE = 1e-3  # of the way to a part's middle, so that a point is found in that part

_HIGHEST_DEGREE = 3
_LEAST_DEGREE_TO_KEEP = 2  # the trial solves that choose a rule will ask for it


class Nesting(abc.ABC):
    """The parts of a mesh's cells that are as small as the cells of some modes. Construction is collective.

    Attributes
    ----------
    count
        How many parts the whole mesh has.
    is_split
        Whether any cell has several.
    is_exact
        Whether each part lies in one cell of the modes.
    moments
        A place to keep what has been integrated on the parts.
    """

    count: int
    is_split: bool
    is_exact: bool

    def __init__(self, modes: ElementModes, mesh: fd.MeshGeometry) -> None:
        self.moments: dict[tuple, np.ndarray] = {}
        self._degree = modes.degree
        self._shape = CellPolynomials(mesh.coordinates)

    @abc.abstractmethod
    def refined(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        """Return the parts as the cells of a new mesh, given the one that they split. Collective."""

    @abc.abstractmethod
    def _parts_of(self, entities: Entities) -> tuple[np.ndarray, np.ndarray]:
        """Return each part's position among some of this rank's entities, and its vertices' places there.

        A box is given by its first vertex and the neighbours of that.
        """

    @staticmethod
    def of(prior: Predictor | None, mesh: fd.MeshGeometry) -> Nesting | None:
        """Return that of a prior, if it has such modes. On an interval, points are cheap enough without. Collective."""
        if prior is None or (modes := prior.modes) is None or mesh.topological_dimension == 1:
            return None
        known = _KNOWN.setdefault(mesh, [])
        shape = mesh.coordinates.dat.data_ro.tobytes()
        found = [nesting for cells, seen, nesting in known if cells is modes.coordinates and seen == shape]
        if anywhere(mesh.comm, not found):
            found = [(_Bisected if can_refine_locally(mesh) else _Uniform)(modes, mesh)]
            known[:] = [(modes.coordinates, shape, found[0]), *known][:2]
        return found[0]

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

    def sample(self, entities: Entities, count: int) -> Rule:
        """Return about `count` random points with their weights: half by the parts' volumes, half by their number."""
        positions, vertices = self._parts_of(entities)
        rng = np.random.default_rng(0)
        volumes = volumes_of(vertices) / entities.domain.cells_per_box
        on_the_mesh = volumes * entities.domain.volumes[positions]
        expected = count / 2 * (on_the_mesh / on_the_mesh.sum() + 1 / max(len(volumes), 1))
        running = np.floor(np.cumsum(np.append(0, expected)))
        chosen = np.arange(len(volumes)).repeat(np.diff(running).astype(int))
        reference = entities.domain.in_cells(rng, positions[chosen]).reference
        origins = vertices[chosen, 0]
        places = origins + np.einsum("pa,pab->pb", reference, vertices[chosen, 1:] - origins[:, None])
        return entities.rule(positions[chosen], places, (volumes / expected)[chosen])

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


class _Bisected(Nesting):
    """The parts of a mesh that can be graded."""

    def __init__(self, modes: ElementModes, mesh: fd.MeshGeometry) -> None:
        super().__init__(modes, mesh)
        self._coarse = WholeMesh.of(mesh)
        self._bisection = bisection = Bisection(self._coarse.points, self._coarse.cells)
        most = len(bisection.cells) + 8 * len(modes.cell_of.labels)
        is_large = self._are_larger(np.arange(len(bisection.cells)), modes)
        while is_large.any() and len(bisection.cells) < most:
            depths = bisection.depths.copy()
            bisection.split(is_large)
            were_split = bisection.depths[: len(depths)] > depths
            are_new = np.ones(len(bisection.cells) - len(depths), bool)
            is_large = np.append(were_split, are_new)
            is_large[is_large] = self._are_larger(np.flatnonzero(is_large), modes)
        self.count = len(bisection.cells)
        self.is_exact = modes.geometry.simplex_axes == mesh.topological_dimension and self._lie_inside(modes)
        self.is_split = self.count > len(self._coarse.cells)
        first = own_cells(mesh).start
        own = np.flatnonzero((bisection.ancestors >= first) & (bisection.ancestors < first + mesh.cell_set.size))
        own = own[np.argsort(bisection.ancestors[own], kind="stable")]
        self._cells = bisection.ancestors[own] - first
        self._vertices = self._weights(own)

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

    def refined(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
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
        numbers, vertices = self._facets if entities.on_facets else (self._cells, self._vertices)
        chosen = np.isin(numbers, entities.numbers)
        return np.searchsorted(entities.numbers, numbers[chosen]), vertices[chosen][..., 1:]


def _uniform_parts(cell: Any, count: int) -> np.ndarray:
    """Split a reference cell into affine images of itself, with `count` along each edge."""
    dimension = cell.topological_dimension
    axes = simplex_axes(cell)
    parts = []
    for simplex, origin in itertools.product(
        simplices_of(axes, axes, count), np.ndindex(*[count] * (dimension - axes))
    ):
        base = np.column_stack([simplex, np.tile(origin, (axes + 1, 1)) / count])
        parts.append(np.vstack([base, base[0] + np.eye(dimension)[axes:] / count]))
    return np.array(parts)


class _Uniform(Nesting):
    """The parts of boxes, of prisms or of a periodic mesh, whose edges are all halved equally often."""

    def __init__(self, modes: ElementModes, mesh: fd.MeshGeometry) -> None:
        super().__init__(modes, mesh)
        cells = len(self._shape.coefficients)
        dimension = mesh.topological_dimension
        self._levels = max(0, round(math.log(len(modes.cells) / cells, 2**dimension)))
        parts = _uniform_parts(mesh.ufl_cell(), 2**self._levels)
        self.count = cells * len(parts)
        self.is_split = self._levels > 0
        corners = exponents_on(mesh.ufl_cell(), 1)
        corners = corners + _JUST_INSIDE * (corners.mean(0) - corners)
        reference = (parts[:, :1] + corners @ (parts[:, 1:] - parts[:, :1])).reshape(-1, dimension)
        x = self._shape(np.arange(cells).repeat(len(reference)), np.tile(reference, (cells, 1)))
        self.is_exact = not np.ptp(modes.cells_at(x).reshape(self.count, -1), axis=1).any()

    def refined(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        for _ in range(self._levels):
            mesh = refine(mesh)
        return mesh

    def _parts_of(self, entities: Entities) -> tuple[np.ndarray, np.ndarray]:
        parts = _uniform_parts(entities.cell, 2**self._levels)
        return np.arange(len(entities)).repeat(len(parts)), np.tile(parts, (len(entities), 1, 1))


def _orthonormal(cell: Any, degree: int, places: np.ndarray) -> np.ndarray:
    """Tabulate an orthonormal basis of the polynomials on a reference cell, the lowest degrees first."""
    points, weights = reference_rule(cell, 2 * degree)
    powers = exponents_on(cell, degree)
    powers = powers[np.argsort(reach(powers, simplex_axes(cell)), kind="stable")]
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * monomials(points, powers), "r")
    signs = np.sign(np.diag(triangle))
    return monomials(places, powers) @ np.linalg.inv(triangle * signs[:, None])


def _lost_degrees(entities: Entities, requests: Sequence[Request]) -> int:
    """Return 1 for gradients on simplices, which are a degree lower than their functions."""
    return int(entities.cell.is_simplex and all(axes for _, axes in requests))


def _integrated(
    modes: ElementModes, nesting: Nesting, entities: Entities, degree: int, requests: Sequence[Request]
) -> np.ndarray:
    """Return the ``[mode, entity, polynomial, request]`` moments."""
    rule = nesting.reference_rule(entities, degree - _lost_degrees(entities, requests))
    values = modes.values.cpu().numpy()
    count = len(exponents_on(entities.cell, degree))
    by_component = [np.ascontiguousarray(values[:, k]) for k in range(modes.components)]
    table = np.zeros((values.shape[2], len(entities), count, len(requests)))
    for some in slices(len(rule[0]), 2**17):
        positions, places, weights = (column[some] for column in rule)
        first = positions[0]
        stop = positions[-1] + 1
        rows = (positions - first)[:, None] * count + np.arange(count)
        entries = weights[:, None] * _orthonormal(entities.cell, degree, places)
        starts = np.arange(0, rows.size + 1, count)
        tests = sparse.csc_array((entries.ravel(), rows.ravel(), starts)).tocsr()
        points = entities.points(positions, places)
        inside = entities.domain.moved_inward(points, ONE_SIDED).x if entities.on_facets else None
        matrices = modes.matrices(torch.from_numpy(points.x), {axes for _, axes in requests}, inside)
        tested = {axes: tests @ matrix for axes, matrix in matrices.items()}
        for number, (component, axes) in enumerate(requests):
            moments = tested[axes] @ by_component[component]
            table[:, first:stop, :, number] += moments.T.reshape(len(table), stop - first, count)
    return table


class Moments:
    """Some `requests` of the modes, at this rank's nodes `x` of a quadrature element. Construction is collective."""

    def __init__(
        self,
        modes: ElementModes,
        nesting: Nesting,
        mesh: fd.MeshGeometry,
        element: FiniteElement,
        x: np.ndarray,
        requests: Sequence[Request],
    ) -> None:
        domain = Domain(mesh, whole=False)
        on_facets = unbroken(element).family() == "Boundary Quadrature"
        numbers = domain.boundary if on_facets else np.arange(domain.cell_count)
        if isinstance(element, fd.BrokenElement):
            numbers = np.arange(domain.cell_count * domain.facets_per_cell)
        entities = Entities(domain, numbers, on_facets)
        rule_degree = cast(int, gauss_degree(element))
        # The lowest rule for test functions of degree k has the degree 2k + 2, and so gets moments up to k.
        # In a cell, gradients meet those of the test functions.
        order = 0 if on_facets else _lost_degrees(entities, requests)
        tested = min(rule_degree // 2 - 1, max(modes.degree, _HIGHEST_DEGREE))
        degree = max(tested - order, 0)
        space = fd.FunctionSpace(mesh, element)
        places = reference_nodes(space) if element.family() == "DQ" else reference_rule(entities.cell, rule_degree)[0]
        self._count = len(x)
        self._nodes = cell_nodes(space)
        self._at_nodes = _orthonormal(entities.cell, degree, places)
        if on_facets:  # whose nodes are ordered by their orientation
            self._nodes = self._nodes.reshape(-1, len(places))[entities.numbers]
            cells, facets = np.divmod(entities.numbers.repeat(len(places)), domain.facets_per_cell)
            reference = domain.locate(x[self._nodes.ravel()], np.empty(0), cells).reference
            shares = np.column_stack([1 - reference.sum(1), reference])
            is_on_the_facet = np.arange(shares.shape[1]) != facets[:, None]
            shares = shares[is_on_the_facet].reshape(len(cells), domain.dimension)
            shape = *self._nodes.shape, self._at_nodes.shape[1]
            self._at_nodes = _orthonormal(entities.cell, degree, shares[:, 1:]).reshape(shape)
        count = self._at_nodes.shape[-1]
        key = (modes, on_facets, isinstance(element, fd.BrokenElement), tuple(requests))
        if key not in nesting.moments or nesting.moments[key].shape[2] < count:
            kept = max(degree, _LEAST_DEGREE_TO_KEEP - order)
            nesting.moments[key] = _integrated(modes, nesting, entities, kept, requests)
        self._table = np.ascontiguousarray(nesting.moments[key][:, :, :count])

    @classmethod
    def of(
        cls,
        prior: Predictor,
        mesh: fd.MeshGeometry,
        element: FiniteElement,
        x: torch.Tensor,
        requests: Sequence[Request],
    ) -> Self | None:
        """Return those that a prior needs at the nodes of an element, if it has modes from a finer mesh."""
        if (modes := prior.modes) is None or gauss_degree(element) is None:
            return None
        nesting = Nesting.of(prior, mesh)
        if nesting is None or not nesting.is_split:
            return None
        return cls(modes, nesting, mesh, element, x.cpu().numpy(), requests)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the ``[design, node, request]`` values for ``[design, mode]`` coefficients. Not collective."""
        values = np.zeros((len(coefficients), self._count, self._table.shape[3]))
        values[:, self._nodes] = self._at_nodes @ np.tensordot(coefficients, self._table, 1)
        return values
