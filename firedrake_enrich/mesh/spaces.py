"""Function spaces of one kind on any mesh."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry

from ..core.arguments import HIGHEST_DEGREE, check_limit
from .fields import entries_of, is_conforming, is_lagrange, is_mixed, is_nodal, is_real

_FINE_DEGREE = {1: 14, 2: 10, 3: 7}
DEGREES_FOR_A_MAP = 4
"""Beyond an element's own, for a polynomial, where Piola's map or a derivative divides by a varying Jacobian."""


def lagrange_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> WithGeometry:
    """Return the continuous Lagrange space of scalars or vectors. Collective."""
    if degree < 1 or int(degree) != degree:
        raise ValueError(f"A Lagrange degree must be a positive integer, not {degree!r}.")
    if shape:
        return fd.VectorFunctionSpace(mesh, "CG", int(degree), dim=shape[0])
    return fd.FunctionSpace(mesh, "CG", int(degree))


def space_like(space: WithGeometry, mesh: fd.MeshGeometry) -> WithGeometry:
    """Return the counterpart of `space` on `mesh`. Collective."""
    element = space.ufl_element()
    if element.cell == mesh.ufl_cell():
        return fd.FunctionSpace(mesh, element)
    family = "R" if element.family() == "Real" else "CG" if element in ufl.H1 else "DG"
    if space.value_shape:
        return fd.TensorFunctionSpace(mesh, family, element.degree(), shape=space.value_shape)
    return fd.FunctionSpace(mesh, family, element.degree())


def scalar_element(space: WithGeometry) -> FiniteElement:
    """Return the element of one component of a space."""
    element = space.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = ()) -> WithGeometry:
    """Return the discontinuous Lagrange space. Collective."""
    element = FiniteElement("DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), degree)
    return fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape) if shape else element)


def degree_of(space: WithGeometry) -> int:
    """Return the highest degree of a space's fields."""
    return max(int(np.max(field.ufl_element().degree())) for field in space)


def lowest_degree(space: WithGeometry) -> int:
    """Return the least `degree_of` a space like this one, such as 2 for Taylor and Hood's."""
    return degree_of(space) - min(degree_of(field) for field in space if not is_real(field)) + 1


def _field_with(field: WithGeometry, mesh: fd.MeshGeometry, more: int) -> WithGeometry:
    degree = degree_of(field) + more
    if is_conforming(field) and not is_real(field):
        return lagrange_space(mesh, degree, field.value_shape)
    element = field.ufl_element()
    if not more or is_real(field):
        return space_like(field, mesh)
    if more > 0 and element in ufl.H1 and not isinstance(scalar_element(field), FiniteElement):
        # Bubbles make a pair stable, and so does one more degree.
        return lagrange_space(mesh, element.embedded_subdegree + more + 1, field.value_shape)
    try:
        return fd.FunctionSpace(mesh, element.reconstruct(degree=degree))
    except (ValueError, TypeError, NotImplementedError, AssertionError) as error:
        raise ValueError(
            f"The element {element} has no counterpart of degree {degree}, which an estimate needs too. Compare with "
            "the solution of problem.refined(), and sweep with errors=False."
        ) from error


def space_of_degree(space: WithGeometry, mesh: fd.MeshGeometry, degree: int) -> WithGeometry:
    """Return a space's counterpart with another `degree_of`. Collective.

    Its fields keep their names, and the differences of their degrees.
    """
    check_limit("The degree", degree, HIGHEST_DEGREE)
    elements = (_field_with(field, mesh, degree - degree_of(space)).ufl_element() for field in space)
    fields = [fd.FunctionSpace(mesh, element, name=field.name) for element, field in zip(elements, space)]
    return fd.MixedFunctionSpace(fields) if is_mixed(space) else fields[0]


def fine_space(space: WithGeometry) -> WithGeometry:
    """Return a space on the same mesh that holds a smooth prior to nearly all its digits. Collective."""
    mesh = space.mesh().unique()
    own = degree_of(space)
    affordable = int(own * (2_000_000 / space.dim()) ** (1 / mesh.topological_dimension))
    return space_of_degree(space, mesh, max(own + 2, min(_FINE_DEGREE[mesh.topological_dimension], affordable)))


def enclosing_space(space: WithGeometry) -> WithGeometry:
    """Return one Lagrange space of scalars or vectors that holds all the components of a space. Collective."""
    mesh = space.mesh().unique()
    shape = (space.value_size,) if space.value_shape else ()
    if is_conforming(space):
        return lagrange_space(mesh, degree_of(space), shape)
    degree = max(1, degree_of(space), *(field.ufl_element().embedded_superdegree or 0 for field in space))
    is_mapped = not mesh.is_piecewise_linear_simplex_domain() and not all(map(is_lagrange, space))
    return broken_space(mesh, degree + DEGREES_FOR_A_MAP // 2 * is_mapped, shape)


def flattened(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return an expression in the shape of its `enclosing_space`."""
    return ufl.as_vector(entries_of(expression)) if expression.ufl_shape else expression


def as_lagrange(function: fd.Function) -> fd.Function:
    """Return a function itself if it is nodal, and else its copy in the `enclosing_space`. Collective."""
    space = function.function_space()
    return function if is_nodal(space) else fd.Function(enclosing_space(space)).interpolate(flattened(function))


def interpolation(expression: ufl.core.expr.Expr, space: WithGeometry) -> Callable[[fd.Function], object]:
    """Return what puts an expression's present values into a Function of one field. Collective.

    An element with no nodes to interpolate at, such as one with bubbles or the real one, gets the projection.
    """
    if is_real(space):
        dx = fd.dx(space.mesh())
        return lambda result: result.assign(fd.assemble(expression * dx) / fd.assemble(1 * dx))
    if isinstance(scalar_element(space), fd.EnrichedElement) and space.ufl_element() in ufl.H1:
        exact = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
        return lambda result: result.project(expression, solver_parameters=exact)
    interpolator = fd.get_interpolator(fd.interpolate(expression, space))
    return lambda result: interpolator.assemble(tensor=result)


def is_uniform(terminal: object) -> bool:
    """Say whether a terminal is a Constant, or a Function of the real space."""
    return isinstance(terminal, fd.Constant) or (
        isinstance(terminal, fd.Function) and is_real(terminal.function_space())
    )


def scalar_space(space: WithGeometry) -> WithGeometry:
    """Return the space of one of a space's components. Collective."""
    return fd.FunctionSpace(space.mesh().unique(), scalar_element(space))
