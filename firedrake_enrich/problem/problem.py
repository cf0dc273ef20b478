"""A parametric PDE in weak form."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .internals import boundary_datum
from .parameters import Parameters
from .transfer import Transfer, refine


def _check_space(space: WithGeometry) -> None:
    element = space.ufl_element()
    nodal = len(space) == 1 and element.family() in ("Lagrange", "Q") and len(space.value_shape) <= 1
    if not nodal or element.variant() not in (None, "spectral", "equispaced") or space.boundary_set:
        raise ValueError(
            f"Unsupported element {element} (family {element.family()}). "
            'Use a scalar or vector continuous Lagrange space, such as FunctionSpace(mesh, "CG", 1).'
        )
    mesh = space.mesh()
    if mesh.extruded:
        raise ValueError("Unsupported mesh: it is extruded. Use triangles, quadrilaterals, tetrahedra or hexahedra.")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise ValueError("Unsupported mesh: it is a manifold, whose cells have a lower dimension than its points.")


def _check_form(form: object, arguments: int, name: str) -> None:
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form made of dx and ds integrals, not a {type(form).__name__}.")
    if len(form.arguments()) != arguments:
        wanted = "a trial and a test function" if arguments == 2 else "a test function and no trial function"
        raise ValueError(f"{name} must contain {wanted}. Write a == L, or F == 0 with the unknown as a Function.")
    for integral in form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            measure = "dS" if integral.integral_type() == "interior_facet" else "this measure"
            raise ValueError(
                f"Unsupported integral type '{integral.integral_type()}' ({measure}). Use dx and ds integrals alone."
            )


def _is_zero(side: object) -> bool:
    if isinstance(side, ufl.Form):
        return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in side.integrals())
    return bool(side == 0)


class Problem:
    """A second-order PDE with parameters, stated as for Firedrake's ``solve``.

    Parameters
    ----------
    equation
        ``a == L``, or ``F == 0``. Neumann and Robin conditions are ``ds`` integrals.
    u
        The unknown ``Function`` of ``F == 0``. It is never written to. Plain Newton starts from its values.
    bcs
        A ``DirichletBC``, or a list of them.
    parameters
        The parameters that the forms and the boundary data use.

    Attributes
    ----------
    parameters : Parameters
        As given; empty if there are none.
    space : firedrake.FunctionSpace
        The continuous Lagrange space of the unknown.
    mesh : firedrake.MeshGeometry
        Its mesh.
    bcs : tuple of firedrake.DirichletBC
        The Dirichlet conditions.
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        u: fd.Function | None = None,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        parameters: Parameters | None = None,
    ) -> None:
        if not isinstance(equation, ufl.equation.Equation):
            raise TypeError(f"Problem needs an equation, a == L or F == 0, not a {type(equation).__name__}.")
        if not isinstance(parameters, Parameters | None):
            raise TypeError("parameters must be made with Parameters(name=(low, high), ...).")
        if not isinstance(u, fd.Function | None):
            raise TypeError(f"u must be the unknown Function, not a {type(u).__name__}. Pass conditions as bcs=.")
        self.parameters = Parameters() if parameters is None else parameters
        self._unknown, residual = self._as_residual(equation, u)
        self.space = self._unknown.function_space()
        self.mesh = self.space.mesh()
        self._residual = expand_derivatives(residual)
        self._jacobian = expand_derivatives(fd.derivative(self._residual, self._unknown))
        if _is_zero(self._jacobian):
            raise ValueError("The equation does not depend on the unknown u. Pass the Function that F is written in.")
        self._is_linear = self._unknown not in self._jacobian.coefficients()
        self.bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
        for bc in self.bcs:
            if not isinstance(bc, fd.DirichletBC):
                raise TypeError(f"bcs must be DirichletBC objects, not {type(bc).__name__}.")
            if bc.parent_function_space != self.space:
                raise ValueError("A DirichletBC is on another function space than the equation. Use the same one.")
        self._origin: tuple[Problem, Transfer] | None = None

    @staticmethod
    def _as_residual(equation: ufl.equation.Equation, u: fd.Function | None) -> tuple[fd.Function, ufl.Form]:
        left, right = equation.lhs, equation.rhs
        bilinear = isinstance(left, ufl.Form) and len(left.arguments()) == 2
        _check_form(left, 2 if bilinear or (u is None and not _is_zero(right)) else 1, "The left-hand side")
        test, *trial = left.arguments()
        space = test.function_space()
        _check_space(space)
        if any(other.function_space() != space for other in (trial if bilinear or u is None else [u])):
            raise ValueError("The unknown and the test function must be in the same function space.")
        if bilinear:
            u = fd.Function(space)
            left = ufl.replace(expand_derivatives(left), {trial[0]: u})
        elif u is None:
            raise ValueError("F == 0 needs the unknown Function too: Problem(F == 0, u, ...).")
        if _is_zero(right):
            return u, left
        _check_form(right, 1, "The right-hand side")
        if right.arguments() != (test,):
            raise ValueError("Both sides of the equation must use the same test function.")
        return u, left - right

    @property
    def _degree(self) -> int:
        return self.space.ufl_element().degree()

    def on(self, mesh: fd.MeshGeometry | None = None, degree: int | None = None) -> Problem:
        """State the same problem on another mesh of its domain, or with another degree. Collective.

        Parameters
        ----------
        mesh
            A mesh with the same markers. ``Function`` coefficients are interpolated onto it.
        degree
            The Lagrange degree.

        Returns
        -------
        Problem
            It shares this problem's parameters, and follows later changes to its coefficients.
        """
        mesh = self.mesh if mesh is None else mesh
        degree = self._degree if degree is None else degree
        if mesh is self.mesh and degree == self._degree:
            return self
        if mesh.geometric_dimension != self.mesh.geometric_dimension:
            raise ValueError(f"The new mesh must have the problem's dimension, {self.mesh.geometric_dimension}.")
        space = lagrange_space(mesh, degree, self.space.value_shape)
        transfer = Transfer(self.mesh, mesh)
        unknown = transfer.copy(self._unknown, space) if not self._is_linear else fd.Function(space)
        residual = transfer(
            self._residual, {self._unknown: unknown, fd.TestFunction(self.space): fd.TestFunction(space)}
        )
        problem = Problem(residual == 0, unknown, [transfer.condition(bc, space) for bc in self.bcs], self.parameters)
        problem._origin = self, transfer
        return problem

    def refined(self) -> Problem:
        """State the same problem on its mesh with every edge halved. A curved mesh keeps its shape. Collective.

        Returns
        -------
        Problem
            As for `on`.
        """
        return self.on(refine(self.mesh))

    def _follow_origin(self) -> None:
        """Take over changes to the problem that this one was derived from. Collective."""
        if self._origin is not None:
            self._origin[0]._follow_origin()
            self._origin[1].update()

    def _data(self) -> list[ufl.Form | Expr]:
        return [self._residual, *map(boundary_datum, self.bcs)]


def lagrange_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> WithGeometry:
    """Return the continuous Lagrange space of scalars or vectors. Collective."""
    if degree < 1 or int(degree) != degree:
        raise ValueError(f"A Lagrange degree must be a positive integer, not {degree!r}.")
    if shape:
        return fd.VectorFunctionSpace(mesh, "CG", int(degree), dim=shape[0])
    return fd.FunctionSpace(mesh, "CG", int(degree))
