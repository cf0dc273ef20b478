"""Makes the prior's coefficient an unknown.

The plain and the additive solution both satisfy the plain equations. So the Galerkin solution in the span of the prior
and the plain space lies on the line through them, and one more equation, tested with their difference, finds it.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..core.internals import boundary_datum
from ..enrichment.trial import Method, State, Trial
from ..mesh.quadrature import FOR_ERRORS, with_quadrature
from ..problem.boundary import covers_markers, lies_on_boundary
from ..problem.equation import source_and_flux
from ..problem.problem import Problem
from .integrals import Derivatives, Integrals
from .options import Options
from .sensitivity import Sensitivity
from .trial_solves import discretise

_ROUNDING = 1e-12  # a prior that leaves the plain space by no more than this share adds nothing to it
_CLEAR = 4  # the prior's residual counts if it is so many times what quadrature may have missed
_SMALL_ON_THE_BOUNDARY = 1e-4  # of a step's energy: a miss of Dirichlet data by 1% of the step


class Rescaling:
    """Finds the best coefficient for additive solutions. All methods are collective."""

    def __init__(self, problem: Problem, trial: Trial, options: Options, degree: int) -> None:
        mesh = problem.mesh
        method = trial.method
        self._trial = trial
        self._comm = mesh.comm
        self._parameters = problem.parameters
        self._dirichlet = self._dirichlet_parts(problem)
        self._plain = discretise(
            problem, Trial.of(problem, Method(quadrature_degree=method.quadrature_degree)), options
        )
        plain = self._plain.trial.correction
        step = trial.expression - plain
        cell = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
        v = fd.TestFunction(problem.space)
        direction = fd.TrialFunction(problem.space)
        residual = self._without_reactions(problem, ufl.replace(problem.residual, {problem.unknown: plain}))
        stiffness = self._without_reactions(problem, ufl.replace(problem.jacobian, {direction: problem.unknown}))

        def by_cell(form: ufl.Form) -> ufl.Form:
            tested = ufl.replace(form, {v: step, problem.unknown: step})
            return ufl.Form([integral.reconstruct(integral.integrand() * cell) for integral in tested.integrals()])

        forms = [
            by_cell(residual),
            by_cell(stiffness),
            _squared_gradient(step) * cell * fd.dx,
            _squared_gradient(trial.expression) * cell * fd.dx,
            self._on_dirichlet(problem, step, False, cell),
        ]
        degree = FOR_ERRORS.highest(mesh, problem.degree, max(degree, self._plain.degree) + 2)
        rougher = with_quadrature(forms[0], degree - 2)
        self._integrals = Integrals([*(with_quadrature(form, degree) for form in forms), rougher])
        self._line = [with_quadrature(form, degree) for form in forms[:2]]
        self._mismatch = Integrals([with_quadrature(self._on_dirichlet(problem, trial.expression, True, cell), degree)])

    @staticmethod
    def _dirichlet_parts(problem: Problem) -> dict[tuple, Expr]:
        """Map each (marker, component) with a Dirichlet condition to its datum."""
        parts: dict[tuple, Expr] = {}
        shape = problem.space.value_shape
        for bc in problem.bcs:
            component = bc.function_space().component
            datum = boundary_datum(bc)
            if not covers_markers(bc) or not lies_on_boundary(bc):
                raise ValueError(
                    f"rescale=True needs conditions on marked boundary facets, but a {type(bc).__name__} fixes other "
                    "nodes. Leave rescale out."
                )
            for index in np.ndindex(*shape) if component is None else [(component,)]:
                for marker in bc.sub_domain:
                    parts["everywhere" if marker == "on_boundary" else marker, index] = (
                        datum[index] if datum.ufl_shape else datum
                    )
        everywhere = {index for marker, index in parts if marker == "everywhere"}
        return {
            (marker, index): datum
            for (marker, index), datum in parts.items()
            if marker == "everywhere" or index not in everywhere
        }

    def _without_reactions(self, problem: Problem, form: ufl.Form) -> ufl.Form:
        """Make a residual valid for test functions that vanish on the Dirichlet boundary only at the nodes."""
        (v,) = form.arguments()
        normal = fd.FacetNormal(problem.mesh)
        reactions = []

        def on(marker: int | str | tuple, index: tuple, load: Expr) -> ufl.Form:
            work = load[index] * v[index] if index else load * v
            return work * fd.ds(marker, domain=problem.mesh)

        for integral in form.integrals_by_type("cell"):
            flux = ufl.dot(source_and_flux(integral, v).flux, normal)
            region = integral.subdomain_id()
            if region != "everywhere":
                inside = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 0))
                volumes = fd.assemble(fd.TestFunction(inside.function_space()) * fd.dx(region))
                inside.dat.data_wo[:] = volumes.dat.data_ro > 0
                flux = inside * flux
            for marker, index in self._dirichlet:
                reactions.append(on(marker, index, flux))
        # A ds integral may cover Dirichlet facets too, where it has no part in the problem.
        for integral in form.integrals_by_type("exterior_facet"):
            source = source_and_flux(integral, v).source
            region = integral.subdomain_id()
            for marker, index in self._dirichlet:
                if "everywhere" in (marker, region) or marker in np.ravel(region):
                    reactions.append(on(region if marker == "everywhere" else marker, index, source))
        return form - sum(reactions) if reactions else form

    def _on_dirichlet(self, problem: Problem, u: Expr, less_datum: bool, cell: fd.Argument) -> ufl.Form:
        # CellDiameter does not exist on curved cells.
        size = abs(fd.JacobianDeterminant(problem.mesh)) ** (1 / problem.mesh.geometric_dimension)
        form = ufl.Form([])
        for (marker, index), datum in self._dirichlet.items():
            miss = (u[index] if index else u) - less_datum * datum
            form += miss**2 / size * cell * fd.ds(marker)
        return form

    def __call__(self, additive: State) -> State:
        """Return the best state on the line, or the plain one if the integrals cannot be trusted to improve on it."""
        plain = self._plain.solve()
        self._plain.trial.load(plain)
        self._trial.load(additive)
        cells = [result.dat.data_ro if result else np.zeros(1) for result in self._integrals()]
        sums = [values.sum() for values in cells]
        sums.append(np.square(cells[0] - cells[-1]).sum())
        residual, stiffness, energy, whole, trace, coarser, scatter = self._comm.allreduce(np.array(sums))
        adds_something = energy > _ROUNDING**2 * whole
        quadrature_error = abs(residual - coarser) + np.sqrt(scatter)
        trusted = adds_something and stiffness != 0 and abs(residual) > _CLEAR * quadrature_error
        coefficient = -residual / stiffness if trusted else 0.0
        if trusted and trace > _SMALL_ON_THE_BOUNDARY * energy:
            # The prior changes boundary values between the nodes, which is safe only if it makes them right.
            self._trial.load(self._blend(plain, additive, coefficient))
            mismatch = self._comm.allreduce(self._mismatch()[0].dat.data_ro.sum())
            coefficient *= mismatch <= _SMALL_ON_THE_BOUNDARY * coefficient**2 * energy
        return self._blend(plain, additive, float(coefficient))

    @functools.cached_property
    def _derivatives(self) -> tuple[Sensitivity, Integrals, Derivatives]:
        line = Integrals(self._line)
        return Sensitivity(self._plain), line, Derivatives(line, self._parameters, [self._plain.trial, self._trial])

    def changes(self, coefficient: float, additive: State, changes: list[State]) -> list[State]:
        """Turn the changes of an additive solution into those of the best state, which has this `coefficient`."""
        sensitivity, line, derivatives = self._derivatives
        plain_changes = sensitivity.totals(plain := self._plain.solve())
        self._trial.load(additive)

        def sums(results: list) -> np.ndarray:
            return self._comm.allreduce(np.array([own.dat.data_ro.sum() if own else 0.0 for own in results]))

        stiffness = sums(line())[1]
        blended = []
        for of_plain, change in zip(plain_changes, changes):
            # The coefficient is -residual / stiffness, unless it is not trusted.
            slope = -sums(derivatives(of_plain, change)) @ [1, coefficient] / stiffness if coefficient else 0.0
            values = self._blend(of_plain, change, coefficient).values + slope * (additive.values - plain.values)
            blended.append(replace(change, values=values, coefficient=slope))
        return blended

    @staticmethod
    def _blend(plain: State, additive: State, coefficient: float) -> State:
        values = (1 - coefficient) * plain.values + coefficient * additive.values
        return replace(additive, values=values, coefficient=coefficient)


def _squared_gradient(u: Expr) -> Expr:
    return ufl.inner(ufl.grad(u), ufl.grad(u))
