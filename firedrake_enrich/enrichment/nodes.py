"""The nodes of an element as the points that a prior takes, and modes between Functions and `ElementModes`."""

from __future__ import annotations

import weakref

import firedrake as fd
import numpy as np
import torch
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry

from ..core.internals import reference_nodes, set_unknowns, unknowns_of
from ..core.parallel import agreed, anywhere, largest_size, whole
from ..mesh.cells import cell_values, exponents_on
from ..mesh.fields import cell_nodes, entries_of, fields_of, global_numbers, is_ordinary
from ..mesh.spaces import degree_of, enclosing_space, interpolation, scalar_element
from ..prior.element_modes import Element, ElementModes

_POINTS: weakref.WeakKeyDictionary[fd.MeshGeometry, dict] = weakref.WeakKeyDictionary()
_NUDGE = 1e-12  # of the mesh's extent: above the rounding of a coordinate, and far below a cell
ONE_SIDED = 1e-8
"""The share of the way from a facet to the middle of its cell, at which a prior has its limit from that side."""

_CPU = torch.device("cpu")


def _nudge(x: fd.Function) -> None:
    mesh = x.function_space().mesh()
    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    centres = vertices[cell_nodes(mesh.coordinates.function_space(), with_halo=True)].mean(1, keepdims=True)
    step = _NUDGE * largest_size(mesh.comm, vertices - centres[:1, 0].sum(0))
    nodes = cell_nodes(x.function_space(), with_halo=True)
    data = x.dat.data_with_halos.reshape(-1, mesh.geometric_dimension)
    inward = centres - data[nodes]
    shares = step / (np.linalg.norm(inward, axis=2, keepdims=True) + step)
    is_two_sided = isinstance(scalar_element(x.function_space()), fd.BrokenElement)
    data[nodes] += np.maximum(shares, ONE_SIDED * is_two_sided) * inward


def node_points(
    mesh: fd.MeshGeometry, element: FiniteElement, device: torch.device, nudged: bool = False
) -> torch.Tensor:
    """Return this rank's nodes of `element` as ``[node, axis]`` on `device`, sent there only once. Collective.

    `nudged` nodes are moved a hair into one of their cells, which tells the two faces of a crack apart.
    """
    if element.family() == "Real":  # whose one value is on the first rank, and may be taken anywhere
        some = whole(mesh.comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)[:1])
        return torch.tensor(some[: int(mesh.comm.rank == 0)], device=device)
    known = _POINTS.setdefault(mesh, {})
    key = (element, device, nudged)
    coordinates = mesh.coordinates.dat.data_ro.tobytes()
    if anywhere(mesh.comm, key not in known or known[key][0] != coordinates):
        x = fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(fd.SpatialCoordinate(mesh))
        if nudged:
            _nudge(x)
        known[key] = coordinates, torch.tensor(x.dat.data_ro.reshape(-1, mesh.geometric_dimension), device=device)
        if len(known) > 8:
            del known[next(iter(known))]
    return known[key][1]


def _element(space: WithGeometry) -> Element:
    powers = exponents_on(space.mesh().ufl_cell(), degree_of(space))
    return Element(torch.from_numpy(reference_nodes(space).astype(float)), torch.from_numpy(powers))


def moved_modes(modes: np.ndarray, source: WithGeometry, target: WithGeometry) -> np.ndarray:
    """Interpolate ``[mode, unknown]`` values between a space and its `enclosing_space`."""
    given = fd.Function(source)
    wanted = fd.Function(target)
    entries = entries_of(given)
    transfers = [interpolation(own.of(entries), own.space) for own in fields_of(target)]
    moved = np.empty((len(modes), len(unknowns_of(wanted))))
    for mode, row in zip(modes, moved):
        set_unknowns(given, mode)
        for transfer, part in zip(transfers, wanted.subfunctions):
            transfer(part)
        row[:] = unknowns_of(wanted)
    return moved


def gathered_modes(space: WithGeometry, modes: np.ndarray) -> ElementModes:
    """Join the ranks' ``[mode, unknown]`` values and their cells, in one Lagrange element for all fields."""
    if not is_ordinary(space):
        modes = moved_modes(modes, space, lagrange := enclosing_space(space))
        space = lagrange
    mesh = space.mesh()
    width = space.value_size

    def gathered(own: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(whole(mesh.comm, own)))

    by_node = modes.T.reshape(-1, width, len(modes)).copy()
    return ElementModes(
        _element(space),
        gathered(global_numbers(space)),
        gathered(by_node),
        _element(mesh.coordinates.function_space()),
        gathered(cell_values(mesh.coordinates)),
    )


def modes_at_nodes(modes: ElementModes, space: WithGeometry) -> np.ndarray:
    """Return this rank's ``[mode, unknown]`` values."""
    x, inside = (node_points(space.mesh(), scalar_element(space), _CPU, nudged) for nudged in (False, True))
    with agreed(space.mesh().comm):
        matrices = modes.matrices(x, [()], inside.numpy())
        values = matrices[()] @ modes.values.cpu().flatten(1).numpy()
    return np.nan_to_num(values.reshape(-1, modes.values.shape[2]).T, posinf=0, neginf=0)
