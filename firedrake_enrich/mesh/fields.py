"""The fields of a space, such as a velocity and a pressure, and their unknowns across ranks.

A space that is not mixed has one field. A mixed one's unknowns go field by field on each rank, as in PETSc's vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..core.internals import count_layers, set_unknowns, sum_halos, unbroken, unknowns_of

LAGRANGE_FAMILIES = "Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Real"


class Field(NamedTuple):
    """A field's `space`, and where it is among the `components` of the whole and among this rank's unknowns."""

    space: WithGeometry
    components: range
    owned: slice
    with_halo: slice

    def of(self, entries: Sequence[Expr]) -> Expr:
        """Return its part of the `entries_of` an expression, in its own shape."""
        own = np.empty(len(self.components), dtype=object)
        for position, component in enumerate(self.components):
            own[position] = entries[component]
        shape = self.space.value_shape
        return ufl.as_tensor(own.reshape(shape).tolist()) if shape else own[0]


def is_mixed(space: WithGeometry) -> bool:
    """Say whether a space is a product of others."""
    return type(space.ufl_element()) is fd.MixedElement


def _scalar_in_a_cell(space: WithGeometry) -> ufl.AbstractFiniteElement:
    element = space.ufl_element()
    return unbroken(element.sub_elements[0] if element.sub_elements else element)


def is_real(space: WithGeometry) -> bool:
    """Say whether a space is that of the constants."""
    return space.ufl_element().family() == "Real"


def is_lagrange(space: WithGeometry) -> bool:
    """Say whether a space is one of Lagrange, continuous or not. On an extruded mesh it is so in all directions."""
    element = _scalar_in_a_cell(space)
    factors = getattr(element, "factor_elements", [element])
    are_alike = len({(own.degree(), own in ufl.H1) for own in factors}) == 1
    return not is_mixed(space) and are_alike and all(own.family() in LAGRANGE_FAMILIES for own in factors)


def is_nodal(space: WithGeometry) -> bool:
    """Say whether it is one with a single polynomial in each cell, whose unknowns are values at points."""
    return is_lagrange(space) and _scalar_in_a_cell(space).variant() in (None, "spectral", "equispaced")


def takes_a_prior(space: WithGeometry) -> bool:
    """Say whether each field is a Lagrange space of scalars or vectors, continuous or not."""
    return all(is_nodal(own) and len(own.value_shape) <= 1 for own in space)


def is_conforming(space: WithGeometry) -> bool:
    """Say whether each field is such a space, and continuous."""
    return takes_a_prior(space) and all(own.ufl_element() in ufl.H1 for own in space)


def is_ordinary(space: WithGeometry) -> bool:
    """Say whether a space is one such field alone."""
    return not is_mixed(space) and is_conforming(space)


def count_cells(mesh: fd.MeshGeometry) -> int:
    """Return how many this rank owns."""
    return mesh.cell_set.size * count_layers(mesh)


def count_with_halo(space: WithGeometry) -> int:
    """Return how many nodes of a field this rank sees."""
    return 1 if is_real(space) else space.node_set.total_size


def cell_nodes(space: WithGeometry, with_halo: bool = False) -> np.ndarray:
    """Return the ``[cell, node]`` numbers of a field's nodes on this rank."""
    mesh = space.mesh()
    if is_real(space):
        return np.zeros((count_cells(mesh), 1), dtype=int)
    mapping = space.cell_node_map()
    nodes = mapping.values_with_halo if with_halo else mapping.values
    if not mesh.extruded:
        return nodes
    return (nodes[:, None] + np.outer(np.arange(count_layers(mesh)), mapping.offset)).reshape(-1, mapping.arity)


def nodes_on(space: WithGeometry, markers: Sequence[int | str] | None = None) -> np.ndarray:
    """Return this rank's own nodes of a field on the facets with some markers, or on the whole boundary. Collective."""
    if markers is None:
        markers = ["on_boundary", "bottom", "top"] if space.mesh().extruded else ["on_boundary"]
    found = [] if is_real(space) else map(space.boundary_nodes, markers)
    nodes = np.unique(np.concatenate([np.empty(0, dtype=int), *found]))
    return nodes[nodes < space.node_set.size]


def fields_of(space: WithGeometry) -> list[Field]:
    """List the fields of a space."""
    fields = []
    component = owned = with_halo = 0
    for own in space:
        components = range(component, component + own.value_size)
        unknowns = slice(owned, owned + own.block_size * own.node_set.size)
        all_unknowns = slice(with_halo, with_halo + own.block_size * count_with_halo(own))
        fields.append(Field(own, components, unknowns, all_unknowns))
        component = components.stop
        owned = unknowns.stop
        with_halo = all_unknowns.stop
    return fields


def count_unknowns(space: WithGeometry) -> int:
    """Return how many this rank owns."""
    return fields_of(space)[-1].owned.stop


def components_at_unknowns(space: WithGeometry) -> np.ndarray:
    """Return the component of which each of this rank's unknowns is a value, or -1 if it is none."""
    components = np.full(count_unknowns(space), -1)
    for field in fields_of(space):
        if has_point_values(field.space):
            components[field.owned] = np.tile(field.components, field.space.node_set.size)
    return components


def has_point_values(space: WithGeometry) -> bool:
    """Say whether a space is nodal, and stores each of its components."""
    return is_nodal(space) and space.block_size == space.value_size


def entries_of(expression: Expr) -> list[Expr]:
    """List the scalar components of an expression. Those of a mixed Function are its parts', which share its values."""
    is_split = isinstance(expression, fd.Function) and is_mixed(expression.function_space())
    parts = expression.subfunctions if is_split else [expression]
    return [part[index] if index else part for part in parts for index in np.ndindex(*part.ufl_shape)]


class Halo:
    """Converts between this rank's flattened unknowns, and those with its halo. All methods are collective."""

    def __init__(self, space: WithGeometry) -> None:
        self._function = fd.Function(space) if space.comm.size > 1 else None

    def filled(self, owned: np.ndarray) -> np.ndarray:
        """Add the neighbours' values."""
        if self._function is None:
            return owned
        set_unknowns(self._function, owned)
        return unknowns_of(self._function, with_halo=True).copy()

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """Add up the ranks' shares of each unknown."""
        if self._function is None:
            return shares
        set_unknowns(self._function, shares, with_halo=True)
        sum_halos(self._function)
        return unknowns_of(self._function).copy()


def global_numbers(space: WithGeometry) -> np.ndarray:
    """Return the ``[owned cell, node]`` positions among the nodes of all ranks. Collective."""
    unknowns = Halo(space).filled(np.arange(*space.dof_dset.layout_vec.owner_range, dtype=float))
    nodes = unknowns[:: space.block_size].astype(np.int64) // space.block_size
    return nodes[cell_nodes(space)]


def field_names(space: fd.FunctionSpace) -> list[str]:
    """Return the name of each field's space, or ``solution_k`` where that tells it from no other. Not collective."""
    if not is_mixed(space):
        return ["solution"]
    names = [field.name for field in space]
    return [name if name and names.count(name) == 1 else f"solution_{k}" for k, name in enumerate(names)]


def named_fields(function: fd.Function, like: fd.FunctionSpace) -> tuple[fd.Function, ...]:
    """Return a function's fields, each in a space of its own and named as in another space. Collective."""
    if not is_mixed(like):
        return (function,)
    copies = []
    for part, name in zip(function.subfunctions, field_names(like)):
        copies.append(fd.Function(part.function_space().collapse(), name=name))
        set_unknowns(copies[-1], unknowns_of(part))
    return tuple(copies)
