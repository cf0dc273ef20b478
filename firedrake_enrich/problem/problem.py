"""A parametric PDE in weak form."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives

from ..geometry.domain import Domain
from ..support.internals import boundary_datum
from ..support.watch import Snapshot, Watch, subexpressions
from . import mesh_terms
from .boundary import check_subclass
from .parameters import Parameters, bounds
from .rewriting import expanded
from .stand_ins import StandIns, outer_operators, with_formulas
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


def _take_apart(side: Any, sign: Any = 1) -> tuple[Any, list[tuple[Any, ufl.BaseForm]]]:
    """Split one side of an equation into its integrals, and its assembled loads with their factors."""
    if isinstance(side, ufl.FormSum):
        parts = [_take_apart(part, sign * weight) for part, weight in zip(side.components(), side.weights())]
        return sum(form for form, _ in parts), [load for _, loads in parts for load in loads]
    if isinstance(side, ufl.ZeroBaseForm):
        return 0, []
    if isinstance(side, ufl.BaseForm) and not isinstance(side, ufl.Form) and len(side.arguments()) == 1:
        return 0, [(sign, side)]
    return sign * side if isinstance(side, ufl.Form) and sign != 1 else side, []


def _check_operators(form: ufl.Form) -> None:
    for operator in outer_operators(form):
        if any(isinstance(e, ufl.Argument) for e in subexpressions(operator)):
            raise ValueError(
                f"{type(operator).__name__} of a trial or test function is unsupported. Write the expression itself "
                "in the form; for reduced integration, give its measure a low degree."
            )


def _is_linear(residual: ufl.Form, jacobian: ufl.Form, unknown: fd.Function) -> bool:
    # A switch has no derivative, so it does not show in the Jacobian.
    switches = (e for e in subexpressions(residual) if isinstance(e, ufl.classes.Condition))
    return unknown not in jacobian.coefficients() and not any(unknown in set(subexpressions(e)) for e in switches)


class Problem:
    """A second-order PDE with parameters, stated as for Firedrake's ``solve``.

    Parameters
    ----------
    equation
        ``a == L``, or ``F == 0``. Neumann and Robin conditions are ``ds`` integrals. A ``Cofunction`` may be a load.
    u
        The unknown ``Function`` of ``F == 0``. It is never written to. Its values are the guess that selects one
        of several solutions.
    bcs
        A ``DirichletBC``, or a list of them.
    parameters
        The parameters that the forms and the boundary data use. A warning names any that they do not.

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
        (left, loads), (right, more) = _take_apart(equation.lhs), _take_apart(equation.rhs)
        loads += [(-weight, load) for weight, load in more]
        unknown, given = self._as_residual(left, right, u, bool(loads))
        self._set_up(unknown, given, loads, bcs)
        used = set(subexpressions(given))
        for item in [*map(boundary_datum, self.bcs), *(ufl.as_ufl(weight) for weight, _ in loads)]:
            used.update(subexpressions(item))
        # The parameters inside a load that is not assembled yet are hard to find.
        if all(isinstance(load, fd.Cofunction) for _, load in loads):
            for name in (name for name in self.parameters if self.parameters[name] not in used):
                warnings.warn(
                    f"The problem does not use the parameter '{name}', so changing it changes nothing. interpolate, "
                    "project, assign, assemble and float freeze its value: write the expression itself in the form.",
                    stacklevel=2,
                )

    def _set_up(self, unknown: fd.Function, given: ufl.Form, loads: list[tuple[Any, ufl.BaseForm]], bcs: Any) -> None:
        self._unknown, self.space = unknown, unknown.function_space()
        self.mesh = self.space.mesh()
        self._stand_ins = stand_ins = StandIns(self.space)
        for weight, load in loads:
            if load.arguments()[0].function_space() != self.space:
                raise ValueError("A Cofunction is on another space than the equation. Make it in V.dual().")
            given += weight * stand_ins.for_load(load)
        self._inputs = [given, *(load for _, load in loads)]
        general = with_formulas(given, {unknown}, self.mesh)
        for operator in outer_operators(general):
            if unknown in set(subexpressions(operator)):
                raise ValueError(
                    f"The external operator {type(operator).__name__} depends on the unknown, which is unsupported. "
                    "Write its law in UFL, or with point_expr."
                )
        # Three readings: as Firedrake assembles it on this space; for any space and rule; and for training, which
        # has to see the parameters inside an interpolation.
        self._written = stand_ins.for_operators(given, apart_from=unknown)
        self._residual = stand_ins.for_point_values(expanded(stand_ins.for_operators(general)))
        self._trained = self._residual
        if (inlined := with_formulas(general, set(self._constants), self.mesh)) is not general:
            self._trained = stand_ins.for_point_values(expanded(stand_ins.for_operators(inlined)))
        self._written = self._residual if self._is_ordinary() else expanded(self._written)
        self._jacobian = expand_derivatives(fd.derivative(self._residual, unknown))
        if _is_zero(self._jacobian):
            raise ValueError("The equation does not depend on the unknown u. Pass the Function that F is written in.")
        self._is_linear = _is_linear(self._residual, self._jacobian, unknown)
        self.bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
        for bc in self.bcs:
            if not isinstance(bc, fd.DirichletBC):
                raise TypeError(f"bcs must be DirichletBC objects, not {type(bc).__name__}.")
            if bc.parent_function_space != self.space:
                raise ValueError("A DirichletBC is on another function space than the equation. Use the same one.")
            check_subclass(bc)
        self._origin: tuple[Problem, Transfer] | None = None
        self._geometry = Watch([self.mesh])
        self._watched: tuple[list, Watch] | None = None

    def _is_ordinary(self) -> bool:
        at_points = any(f.ufl_element().family() == "Quadrature" for f in self._written.coefficients())
        return not at_points and not any(True for _ in outer_operators(self._written))

    @property
    def _constants(self) -> list[fd.Constant]:
        return [self.parameters[name] for name in self.parameters]

    @staticmethod
    def _as_residual(left: Any, right: Any, u: fd.Function | None, loaded: bool) -> tuple[fd.Function, ufl.Form]:
        for side in (left, right):
            if isinstance(side, ufl.Form):
                _check_operators(side)
        bilinear = isinstance(left, ufl.Form) and len(left.arguments()) == 2
        has_source = loaded or not _is_zero(right)
        _check_form(left, 2 if bilinear or (u is None and has_source) else 1, "The left-hand side")
        test, *trial = left.arguments()
        space = test.function_space()
        _check_space(space)
        if any(other.function_space() != space for other in (trial if bilinear or u is None else [u])):
            raise ValueError("The unknown and the test function must be in the same function space.")
        if bilinear:
            u = fd.Function(space)
            left = ufl.replace(expanded(left), {trial[0]: u})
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
        if self._root._stand_ins.densities:
            warnings.warn(
                "A Cofunction is a load on its own space alone, so the new problem has it spread over the cells of "
                "that space. For a point load, assemble it on the new space and state the problem there.",
                stacklevel=2,
            )
        return self._restated(mesh, degree)

    def _restated(self, mesh: fd.MeshGeometry, degree: int, shrink: float | None = None) -> Problem:
        """Move the problem. `shrink` asks for more accuracy: terms with a cell size get one that much smaller."""
        if mesh.geometric_dimension != self.mesh.geometric_dimension:
            raise ValueError(f"The new mesh must have the problem's dimension, {self.mesh.geometric_dimension}.")
        self._follow_changes()
        space, transfer = lagrange_space(mesh, degree, self.space.value_shape), Transfer(self.mesh, mesh)
        unknown = transfer.copy(self._unknown, space) if not self._is_linear else fd.Function(space)
        mapping = {self._unknown: unknown, fd.TestFunction(self.space): fd.TestFunction(space)}
        stabilised = bool(mesh_terms.sizes(self._jacobian))
        if shrink is not None and not stabilised and mesh is not self.mesh:
            # In the load alone a cell size is part of the data, such as the width of a source.
            cells = fd.FunctionSpace(self.mesh, "DG", 0)
            for size in mesh_terms.sizes(self._residual):
                if isinstance(size, ufl.classes.GeometricCellQuantity) and not size.ufl_shape:
                    mapping[size] = transfer.copy(fd.Function(cells).interpolate(size))

        def moved(form: ufl.Form) -> ufl.Form:
            form = _for_degree(transfer(form, mapping), self._degree, degree)
            return mesh_terms.shrunk(form, shrink) if shrink is not None and stabilised else form

        problem = object.__new__(Problem)
        problem.parameters = self.parameters
        problem._set_up(unknown, moved(self._residual), [], [transfer.condition(bc, space) for bc in self.bcs])
        if self._trained is not self._residual:
            problem._trained = moved(self._trained)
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

    @property
    def _root(self) -> Problem:
        """The problem as the user wrote it."""
        return self if self._origin is None else self._origin[0]._root

    def _domain(self, whole: bool = True) -> Domain:
        """Return the mesh and the parameter box in numpy. Collective."""
        return Domain(self.mesh, bounds(self.parameters).values(), whole)

    def _follow_changes(self) -> None:
        """Bring all that is derived from the user's data up to date. Collective."""
        if self._origin is not None:
            self._origin[0]._follow_changes()
            self._origin[1].update()
        self._stand_ins.update()

    def _snapshot(self) -> Snapshot:
        """Record the user's data."""
        conditions = [boundary_datum(bc) for bc in self.bcs]
        if self._watched is None or self._watched[0] != conditions:
            # Derived Functions are left out, since they may follow the parameters.
            own = self._inputs if self._origin is None else []
            self._watched = conditions, Watch([*own, *conditions], [*self._constants, *self._stand_ins.densities])
        origin = self._origin and self._origin[0]._snapshot()
        return Snapshot(self._geometry.values(), self._watched[0], self._watched[1].values(), origin)


def _for_degree(form: ufl.Form, old: int, new: int) -> ufl.Form:
    """Raise quadrature degrees that were stated for lower elements, and would make the matrix singular."""
    integrals = []
    for integral in form.integrals():
        stated = integral.metadata().get("quadrature_degree")
        tied = any(e.ufl_element().family() == "Boundary Quadrature" for e in ufl.Form([integral]).coefficients())
        if new > old and isinstance(stated, int) and stated < 2 * new and not tied:
            integral = integral.reconstruct(metadata={"quadrature_degree": min(2 * new, stated + 2 * (new - old))})
        integrals.append(integral)
    return ufl.Form(integrals)


def lagrange_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> WithGeometry:
    """Return the continuous Lagrange space of scalars or vectors. Collective."""
    if degree < 1 or int(degree) != degree:
        raise ValueError(f"A Lagrange degree must be a positive integer, not {degree!r}.")
    if shape:
        return fd.VectorFunctionSpace(mesh, "CG", int(degree), dim=shape[0])
    return fd.FunctionSpace(mesh, "CG", int(degree))
