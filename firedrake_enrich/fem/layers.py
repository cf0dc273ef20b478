"""Decides from the numbers whether the strong source may be used.

The strong source holds the divergence of the flux. Where a coefficient steps between two quadrature points, that is a
spike which no point meets, and the step is lost. The divergence theorem then fails for any function, so a linear one
shows it with no call of the network.
"""

from __future__ import annotations

import functools

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..core.parallel import anywhere, largest_size
from ..mesh.quadrature import FOR_LAYERS, boundary_measures, least_degree, with_quadrature
from ..mesh.spaces import lagrange_space
from ..problem.equation import is_gentle, movable_flux
from ..problem.parameters import assigned, box_vertices, current
from ..problem.problem import Problem
from ..problem.rewriting import expanded
from .integrals import Integrals

_TOLERANCE = 1e-9  # of the flux: above the rounding of a fine rule, and below any layer that matters


def _is_field(e: Expr) -> bool:
    return isinstance(e, fd.Function | ufl.SpatialCoordinate | ufl.classes.BaseFormOperator)


class Layers:
    """The test for one problem. All methods are collective.

    Attributes
    ----------
    possible
        Whether the form allows a layer at all.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        unknown = problem.unknown
        fluxes = (movable_flux(integral, unknown) for integral in problem.residual.integrals())
        self._fluxes = [flux for flux in fluxes if flux is not None and not is_gentle(flux, _is_field)]
        self.possible = bool(self._fluxes)
        # Such a layer lies wherever the solution passes some value, so no test can rule it out.
        self._in_the_unknown = not all(is_gentle(flux, lambda e: e is unknown) for flux in self._fluxes)

    @functools.cached_property
    def _integrals(self) -> tuple[Integrals, Integrals]:
        """By how much the divergence theorem fails for a linear function, and the size of its flux, at each vertex."""
        mesh = self._problem.mesh
        unknown = self._problem.unknown
        shape = ufl.grad(unknown).ufl_shape
        any_slope = np.cos(1.0 + np.arange(np.prod(shape)) ** 2).reshape(shape)
        slope = fd.Constant(any_slope / largest_size(mesh.comm, mesh.coordinates.dat.data_ro))
        linear = {unknown: ufl.dot(slope, fd.SpatialCoordinate(mesh)), ufl.grad(unknown): slope}
        flux = ufl.replace(sum(self._fluxes), linear)
        v = fd.TestFunction(lagrange_space(mesh, 1, unknown.ufl_shape))
        defect = (ufl.inner(flux, ufl.grad(v)) + ufl.inner(ufl.div(flux), v)) * fd.dx
        defect -= sum(ufl.inner(ufl.dot(flux, fd.FacetNormal(mesh)), v) * ds for ds in boundary_measures(mesh))
        h = abs(fd.JacobianDeterminant(mesh)) ** (1 / mesh.geometric_dimension)
        all_components = sum(v) if v.ufl_shape else v
        scale = ufl.sqrt(ufl.inner(flux, flux)) / h * all_components * fd.dx
        defect = with_quadrature(expanded(defect), FOR_LAYERS.highest(mesh, 0))
        return Integrals([defect]), Integrals([with_quadrature(scale, least_degree(0))])

    def found(self, in_box: bool) -> bool:
        """Say whether a layer could be lost at the present parameter values or, if `in_box`, across their box."""
        if not self.possible or self._in_the_unknown:
            return self.possible
        mu = self._problem.parameters
        others = [*box_vertices(mu, 16), *mu.sample(8)] if in_box and len(mu) else []
        for design in [current(mu), *others]:
            with assigned(mu, design):
                self._problem.follow_changes()
                defect, scale = (integrals()[0].dat.data_ro for integrals in self._integrals)
            if anywhere(self._problem.comm, not (abs(defect) <= _TOLERANCE * scale).all()):
                return True
        return False
