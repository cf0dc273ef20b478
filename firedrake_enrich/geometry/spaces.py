"""Function spaces of one kind on any mesh."""

import firedrake as fd
import ufl
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry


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
