"""Pulls what is written for a deformed body back to the fixed mesh."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.optimize
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..core.internals import with_operands
from ..core.parallel import anywhere, value_range
from ..core.watch import Watch, contains, functions_in, subexpressions
from ..mesh.domain import Domain
from ..mesh.quadrature import kind_of
from ..mesh.spaces import broken_space, degree_of, lagrange_space
from .equation import is_gentle
from .parameters import Parameters, assigned, bounds, box_vertices, current, in_box
from .rewriting import expanded, size_power, unmixed

_SHAPE_DEGREE = 6
# The search for a design that folds the mesh takes so many steps, or ends within this share of the ranges.
_TRIALS_PER_PARAMETER = 40
_SEARCHED_TO = 1e-6
_TORN = 0.01  # a gap between two cells, relative to the distance of their middles


def as_mapping(given: Any, mesh: fd.MeshGeometry) -> Expr:
    """Check a user's deformation, and join the pieces of one that is given by cell markers. Collective."""
    x = fd.SpatialCoordinate(mesh)
    if isinstance(given, Mapping):
        joined = x
        cells = broken_space(mesh, 0)
        for marker, piece in given.items():
            inside = fd.Function(cells)
            volumes = fd.assemble(fd.TestFunction(cells) * fd.dx(marker))
            inside.dat.data_wo[:] = volumes.dat.data_ro > 0
            if not mesh.comm.allreduce(inside.dat.data_ro.sum()):
                raise ValueError(f"deformation names the subdomain {marker!r}, but no cell has that marker.")
            joined = ufl.conditional(inside > 0.5, as_mapping(piece, mesh), joined)
        return joined
    if isinstance(given, list | tuple):
        given = ufl.as_vector(given)
    if isinstance(given, Expr) and not given.ufl_shape and len(x) == 1:
        given = ufl.as_vector([given])
    is_point = isinstance(given, Expr) and given.ufl_shape == x.ufl_shape
    if not is_point or list(extract_domains(given)) != [mesh]:
        raise ValueError(
            f"deformation must be a UFL vector of length {len(x)}, written in this mesh's coordinates, that says where "
            "each point goes. For example: as_vector([mu.width * x, y])."
        )
    return given


class Deformation:
    """The map `points` from a mesh to the body. `sign` is -1 if it mirrors the mesh."""

    def __init__(self, points: Expr, mesh: fd.MeshGeometry, sign: int = 1) -> None:
        self.points = expanded(unmixed(points))
        self.mesh = mesh
        self.sign = sign
        self._gradient = gradient = expanded(ufl.grad(self.points))
        count = range(len(points))
        entries = ufl.as_matrix([[_entry(gradient, i, j) for j in count] for i in count])
        self.volume = expanded(sign * ufl.det(entries))
        cofactors = expanded(sign * ufl.cofac(entries)) if len(count) > 1 else ufl.as_matrix([[sign]])
        self.inverse = cofactors.T / self.volume
        self._normal = ufl.dot(cofactors, fd.FacetNormal(mesh))
        self.area = ufl.sqrt(ufl.dot(self._normal, self._normal))
        self._searched: tuple[Watch, list[bytes]] | None = None

    def _rewritten(self, e: Expr, *operands: Expr) -> Expr:
        if isinstance(e, classes.SpatialCoordinate):
            return self.points
        if isinstance(e, classes.FacetNormal):
            return self._normal / self.area
        if isinstance(e, classes.Grad):
            return ufl.dot(ufl.grad(operands[0]), self.inverse)
        if isinstance(e, classes.FacetArea):
            return e * self.area
        if power := size_power(e):  # exact for a volume, and a mean for a length
            return e * self.volume ** (power / len(self.points))
        if isinstance(e, classes.BaseFormOperator):
            raise ValueError(
                f"{type(e).__name__} is unsupported in a problem with a deformation. Write the expression itself."
            )
        return with_operands(e, operands)

    def __call__(self, item: Any) -> Any:
        """Pull a form or an expression back."""
        pulled = map_integrand_dags(self._rewritten, expanded(item))
        if not isinstance(pulled, ufl.Form):
            return expanded(pulled)
        factors = {"cell": self.volume, "exterior_facet": self.area, "interior_facet": self.area("+")}
        integrals = []
        for integral in pulled.integrals():
            factor = factors[kind_of(integral)]
            integrals.append(integral.reconstruct(integral.integrand() * factor))
        return expanded(ufl.Form(integrals))

    @functools.cached_property
    def _probe(self) -> tuple[Any, fd.Function]:
        # Its nodes lie inside the cells, so each sees its own piece.
        space = broken_space(self.mesh, {1: 8, 2: 4, 3: 2}[len(self.points)])
        return fd.get_interpolator(fd.interpolate(self.volume + fd.Constant(0), space)), fd.Function(space)

    def _stretches(self) -> tuple[float, float]:
        """Return the least and the greatest change of volume at the present parameter values. Collective."""
        interpolator, function = self._probe
        interpolator.assemble(tensor=function)
        return value_range(self.mesh.comm, np.nan_to_num(function.dat.data_ro, nan=-np.inf))

    def is_searched(self) -> bool:
        """Say whether the box was searched for a fold with the mesh and the data as they are now. Collective."""
        if self._searched is None:
            return False
        watch, seen = self._searched
        return not anywhere(self.mesh.comm, watch.values() != seen)

    def check_design(self, mu: Parameters, values: Mapping[str, float]) -> None:
        """Raise if a design that the search has not covered folds or tears the mesh. Collective."""
        searched = self.is_searched()
        if not (searched and in_box(mu, values)):
            self._least_stretch(mu, values)
        if searched:
            return
        is_continuous = all(f.ufl_element() in ufl.H1 for f in extract_coefficients(self.points))
        if not is_continuous:
            with assigned(mu, values):
                self._check_whole(values)

    def _least_stretch(self, mu: Parameters, values: Mapping[str, float]) -> float:
        """Raise if some parameter values fold a cell, and else return the least change of volume. Collective."""
        with assigned(mu, values):
            low, high = self._stretches()
        if not low > 1e-9 * abs(high):  # a cell squeezed to this share of the largest stretch counts as folded
            raise ValueError(
                f"The deformation folds or flattens a cell at { ({n: float(f'{v:.6g}') for n, v in values.items()}) }. "
                "Narrow the parameter ranges, or spread the motion over more of the mesh."
            )
        return low

    def checked(self, mu: Parameters) -> Deformation:
        """Search the box for a fold or a tear, and return this deformation with its right sign. Collective."""
        ranges = bounds(mu)
        with assigned(mu, {name: (low + high) / 2 for name, (low, high) in ranges.items()}):
            if self.sign > 0 and self._stretches()[1] < 0:
                return Deformation(self.points, self.mesh, -1).checked(mu)
        used = set(subexpressions(self.points))
        names = [name for name in mu if mu[name] in used]
        designs = [current(mu)] * (not len(mu))
        designs += [*box_vertices(mu, 256), *mu.sample(64 if names else 1)]
        by_values = {tuple(design[name] for name in names): None for design in designs}
        designs = [dict(zip(names, values)) for values in by_values]
        worst = min(designs, key=functools.partial(self._least_stretch, mu))
        if names:
            low, high = np.array([ranges[name] for name in names]).T

            def least_stretch(t: np.ndarray) -> float:
                values = low + t * (high - low)
                return self._least_stretch(mu, dict(zip(names, values)))

            start = np.array(list(worst.values()))
            scipy.optimize.minimize(
                least_stretch,
                (start - low) / (high - low),
                method="Nelder-Mead",
                bounds=[(0, 1)] * len(names),
                options={"maxfev": _TRIALS_PER_PARAMETER * len(names), "xatol": _SEARCHED_TO, "fatol": 0},
            )
        for design in designs[:2] + designs[-1:]:
            with assigned(mu, design):
                self._check_whole(design)
        watch = Watch([self.points, self.mesh], [mu[name] for name in mu])
        self._searched = watch, watch.values()
        return self

    def _check_whole(self, design: Mapping[str, float]) -> None:
        has_functions = contains(self.points, fd.Function)
        if not has_functions and is_gentle(self.points, lambda e: isinstance(e, classes.SpatialCoordinate)):
            return
        pieces = fd.Function(broken_space(self.mesh, 3, self.points.ufl_shape)).interpolate(self.points)
        domain = Domain(self.mesh)
        shape = domain.polynomials(pieces)
        sides = [domain.facet_centres(side) for side in domain.interior_facets.T]
        first, second = (shape(side.cells, side.reference) for side in sides)
        middles = [domain.cell_centres(side.cells) for side in sides]
        spans = np.linalg.norm(np.subtract(*(shape(m.cells, m.reference) for m in middles)), axis=1)
        gaps = np.linalg.norm(first - second, axis=1)
        torn = np.flatnonzero(gaps > _TORN * spans)
        if len(torn):
            place = sides[0].x[torn[0]].round(6).tolist()
            raise ValueError(
                f"The deformation tears the mesh near x = {place} at {dict(design)}. "
                "Its pieces must agree where they meet, and meet along facets."
            )

    def body(self) -> fd.MeshGeometry:
        """Return the mesh in the shape that the present parameter values give it. Collective."""
        bends = any(isinstance(e, classes.SpatialCoordinate) for e in _outside_conditions(self._gradient))
        functions = functions_in(self.points)
        straight = not bends and all(degree_of(f.function_space()) <= 1 for f in functions)
        degree = max(degree_of(self.mesh.coordinates.function_space()), 1 if straight else _SHAPE_DEGREE)
        return fd.Mesh(fd.Function(lagrange_space(self.mesh, degree, self.points.ufl_shape)).interpolate(self.points))


def _entry(gradient: Expr, i: int, j: int) -> Expr:
    return ufl.zero() if isinstance(gradient, classes.Zero) else gradient[i, j]


def _outside_conditions(e: Expr) -> list[Expr]:
    if isinstance(e, classes.Condition):
        return []
    return [e, *(part for operand in e.ufl_operands for part in _outside_conditions(operand))]
