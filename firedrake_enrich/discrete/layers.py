"""Decides from the numbers whether the strong source may be used.

The strong source holds the divergence of the flux. Where a coefficient steps between two quadrature points, that is a
spike which no point meets, and the step is lost. The divergence theorem then fails for any function, so a linear one
shows it with no call of the network.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..geometry.sizes import MOST_POINTS, count_points
from ..problem.parameters import assigned, corners, current
from ..problem.problem import Problem
from ..problem.rewriting import expanded
from ..problem.strong_form import is_gentle, movable_flux
from ..support.parallel import anywhere
from .forms import with_quadrature
from .functionals import Integrals

_DEGREES = {1: (40, 10), 2: (18, 10, 6), 3: (12, 8, 6)}
_TOLERANCE = 1e-9


def _is_field(e: Expr) -> bool:
    return isinstance(e, fd.Function | ufl.SpatialCoordinate | ufl.classes.BaseFormOperator)


class Layers:
    """The test for one problem. All methods are collective.

    Attributes
    ----------
    possible
        Whether the form leaves any doubt.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        unknown = problem.unknown
        fluxes = (movable_flux(integral, unknown) for integral in problem.residual.integrals())
        self._fluxes = [flux for flux in fluxes if flux is not None and not is_gentle(flux, _is_field)]
        self.possible = bool(self._fluxes)
        # Such a layer lies wherever the solution passes some value, so no test can rule it out.
        self._in_the_unknown = not all(is_gentle(flux, lambda e: e is unknown) for flux in self._fluxes)
        self._assemblies: list[Integrals] = []

    def _assemble(self) -> list[np.ndarray]:
        if not self._assemblies:
            mesh = self._problem.mesh
            unknown = self._problem.unknown
            shape = ufl.grad(unknown).ufl_shape
            dimension = mesh.geometric_dimension
            slope = np.cos(1.0 + np.arange(np.prod(shape)) ** 2).reshape(shape)
            extent = max(mesh.comm.allgather(abs(mesh.coordinates.dat.data_ro).max(initial=0)))
            slope = fd.Constant(slope / extent)
            linear = {unknown: ufl.dot(slope, fd.SpatialCoordinate(mesh)), ufl.grad(unknown): slope}
            flux = ufl.replace(sum(self._fluxes), linear)
            space = (
                fd.VectorFunctionSpace(mesh, "CG", 1, dim=shape[0])
                if unknown.ufl_shape
                else fd.FunctionSpace(mesh, "CG", 1)
            )
            v = fd.TestFunction(space)
            size = abs(fd.JacobianDeterminant(mesh)) ** (1 / dimension)
            defect = (ufl.inner(flux, ufl.grad(v)) + ufl.inner(ufl.div(flux), v)) * fd.dx
            defect -= ufl.inner(ufl.dot(flux, fd.FacetNormal(mesh)), v) * fd.ds
            scale = ufl.sqrt(ufl.inner(flux, flux)) / size * (sum(v) if v.ufl_shape else v) * fd.dx
            *generous, least = _DEGREES[dimension]
            degree = next((q for q in generous if count_points(mesh, q) <= MOST_POINTS), least)
            forms = with_quadrature(expanded(defect), degree), with_quadrature(scale, 2)
            self._assemblies = [Integrals([form]) for form in forms]
        return [assembly()[0].dat.data_ro for assembly in self._assemblies]

    def found(self, in_box: bool) -> bool:
        """Say whether a layer could be lost at the present parameter values or, if `in_box`, across their box."""
        if not self.possible or self._in_the_unknown:
            return self.possible
        mu = self._problem.parameters
        others = [*corners(mu, 16), *mu.sample(8)] if in_box and len(mu) else []
        for instance in [current(mu), *others]:
            with assigned(mu, instance):
                self._problem.follow_changes()
                defect, scale = self._assemble()
            if anywhere(self._problem.mesh.comm, not (abs(defect) <= _TOLERANCE * scale).all()):
                return True
        return False
