"""Moves UFL to another mesh, and refines meshes."""

from collections.abc import Mapping

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from .internals import boundary_datum, original_vertices
from .parallel import anywhere
from .watch import Watch, subexpressions


def space_like(space: WithGeometry, mesh: fd.MeshGeometry) -> WithGeometry:
    """Return the counterpart of `space` on `mesh`. Collective."""
    element = space.ufl_element()
    if element.cell == mesh.ufl_cell():
        return fd.FunctionSpace(mesh, element)
    family = "R" if element.family() == "Real" else "CG" if element in ufl.H1 else "DG"
    if space.value_shape:
        return fd.TensorFunctionSpace(mesh, family, element.degree(), shape=space.value_shape)
    return fd.FunctionSpace(mesh, family, element.degree())


class Transfer:
    """Rewrites UFL on the mesh `source` for the mesh `target`, and keeps its copies of Functions current."""

    def __init__(self, source: fd.MeshGeometry, target: fd.MeshGeometry) -> None:
        self._source, self._target = source, target
        self._copies: dict[fd.Function, tuple[fd.Function, Watch]] = {}
        self._conditions: list[list] = []

    def copy(self, function: fd.Function, space: WithGeometry | None = None) -> fd.Function:
        """Return the copy of a Function on the target. Collective."""
        if function not in self._copies:
            space = space_like(function.function_space(), self._target) if space is None else space
            self._copies[function] = fd.Function(space), Watch([function])
            self._update_copy(function)
        return self._copies[function][0]

    def _update_copy(self, function: fd.Function) -> None:
        copy, watch = self._copies[function]
        if not anywhere(self._target.comm, watch.changed()):
            return
        if function.ufl_element().family() == "Real":
            copy.dat.data[:] = function.dat.data_ro
        elif anywhere(self._target.comm, function.dat.data_ro.any()):
            copy.interpolate(function)
        else:
            copy.zero()

    def __call__(self, item: ufl.Form | Expr, also: Mapping | None = None) -> ufl.Form | Expr:
        """Rewrite a form or an expression, with the replacements `also` made too. Collective."""
        mapping = dict(also or {})
        for e in subexpressions(item) if self._source is not self._target else ():
            if e in mapping:
                continue
            if isinstance(e, ufl.classes.BaseFormOperator):
                raise ValueError("An external operator cannot move to another mesh. Interpolate it into a Function.")
            if isinstance(e, ufl.classes.GeometricQuantity):
                mapping[e] = type(e)(self._target)
            elif isinstance(e, fd.Function):
                mapping[e] = self.copy(e)
        if not isinstance(item, ufl.Form):
            return ufl.replace(item, mapping)
        if self._source is not self._target and any(i.subdomain_data() is not None for i in item.integrals()):
            raise ValueError("An integral with subdomain_data cannot move to another mesh. Use mesh markers.")
        return ufl.Form(
            [i.reconstruct(ufl.replace(i.integrand(), mapping), domain=self._target) for i in item.integrals()]
        )

    def _datum(self, datum: Expr) -> Expr:
        moved = self(datum)
        # DirichletBC takes a bare Function only from its own space.
        return ufl.variable(moved) if isinstance(moved, fd.Function) else moved

    def condition(self, bc: fd.DirichletBC, space: WithGeometry) -> fd.DirichletBC:
        """Restate a Dirichlet condition in `space`. Collective."""
        component, datum = bc.function_space().component, boundary_datum(bc)
        copy = fd.DirichletBC(space if component is None else space.sub(component), self._datum(datum), bc.sub_domain)
        self._conditions.append([bc, datum, copy])
        return copy

    def update(self) -> None:
        """Take over changes to the original Functions and conditions. Collective."""
        for entry in self._conditions:
            bc, before, copy = entry
            if not (now := boundary_datum(bc)) == before:
                copy.set_value(self._datum(now))
                entry[1] = now
        for function in self._copies:
            self._update_copy(function)


def refine(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """Halve every edge, keeping the markers and the shape of a moved or curved mesh. Collective."""
    straight = fd.Mesh(original_vertices(mesh))
    fine = fd.MeshHierarchy(straight, 1)[1]
    shape = fd.Function(space_like(mesh.coordinates.function_space(), straight))
    shape.dat.data_wo[:] = mesh.coordinates.dat.data_ro
    return fd.Mesh(fd.Function(space_like(shape.function_space(), fine)).interpolate(shape))
