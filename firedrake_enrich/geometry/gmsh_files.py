"""Reads Gmsh's files of triangles or tetrahedra, of any order and with their named groups."""

import codecs
import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.parallel import agreed
from .cells import cell_values, exponents, monomials, store_cell_values
from .simplices import Simplices, barycentric

_FLAT = 1e-10  # of the part's size


class _Contents(NamedTuple):
    """A file's straight cells, their ``[cell, node, axis]`` nodes with those of the reference cell, and its names."""

    simplices: Simplices
    nodes: np.ndarray
    reference: np.ndarray
    order: int
    names: dict[str, int]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield Gmsh's model of a file, and leave any model of the user's as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(f"read_gmsh needs the package gmsh: pip install gmsh. {error}") from error
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    # Gmsh would run anything else as a script, and any file of options that lies beside a mesh.
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError("it does not start with $MeshFormat. Export the mesh as a plain .msh file")
    if data.count(b"$EndElements") != 1:
        raise ValueError("it is cut short, or does not hold exactly one mesh. Export it again")
    if re.search(rb"\$MeshFormat\s+[\d.]+\s+0", data):  # text, whose lines may end in any way
        data = b"\n".join(data.splitlines())
    with contextlib.ExitStack() as stack:
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "mesh.msh"
        copy.write_bytes(data + b"\n")
        if gmsh.isInitialized():
            stack.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
            stack.callback(gmsh.option.setNumber, "General.Terminal", gmsh.option.getNumber("General.Terminal"))
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            stack.callback(gmsh.finalize)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add(str(copy))
        stack.callback(gmsh.model.remove)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # Gmsh raises nothing more exact
            raise ValueError(f"Gmsh says: {str(error).replace(str(copy), path.name)}. Export it again") from error
        yield gmsh.model


def _vertices_of_group(model: Any, dimension: int, marker: int) -> np.ndarray:
    """Return the ``[element, vertex]`` tags of a physical group."""
    found = [np.empty((0, dimension + 1), dtype=np.uint64)]
    for entity in model.getEntitiesForPhysicalGroup(dimension, marker):
        _, elements, tags = model.mesh.getElements(dimension, entity)
        for of_one_type, nodes in zip(elements, tags):
            by_element = nodes.reshape(len(of_one_type), -1)
            found.append(by_element[:, : dimension + 1])
    return np.vstack(found)


def _is_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Say which rows of vertices, in any order, are also rows of another table."""
    both = np.sort(np.vstack([rows, others]), axis=1)
    _, numbers = np.unique(both, axis=0, return_inverse=True)
    numbers = numbers.ravel()
    return np.isin(numbers[: len(rows)], numbers[len(rows) :])


def _groups(model: Any, vertices: np.ndarray) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], dict[str, int]]:
    """Return the masks of cells and of facets, and the marker of each name."""
    count = vertices.shape[1]
    of_cells = {}
    of_facets = {}
    names = dict[str, int]()
    opposite = [np.delete(vertices, vertex, axis=1) for vertex in range(count)]
    facets = np.stack(opposite, axis=1).reshape(-1, count - 1)
    for dimension, marker in model.getPhysicalGroups(count - 1) + model.getPhysicalGroups(count - 2):
        members = _vertices_of_group(model, dimension, marker)
        name = model.getPhysicalName(dimension, marker)
        if dimension == count - 1:
            of_cells[marker] = _is_among(vertices, members)
        elif _is_among(members, facets).all():
            of_facets[marker] = _is_among(facets, members).reshape(vertices.shape)
        else:
            raise ValueError(f"its group {name or marker!r} is not made of the cells' facets. Fragment the geometry")
        if name and names.setdefault(name, marker) != marker:
            raise ValueError(f"two of its groups are named {name!r}. Rename one")
    return of_cells, of_facets, names


def _check_unfolded(contents: _Contents) -> None:
    dimension = contents.reference.shape[1]
    powers = exponents(dimension, contents.order, simplex=True)
    lattice = exponents(dimension, 2 * contents.order, simplex=True) / (2 * contents.order)
    coefficients = np.linalg.inv(monomials(contents.reference, powers)) @ contents.nodes
    slopes = np.stack([monomials(lattice, powers, axis) for axis in range(dimension)], axis=1)
    stretches = np.array([np.linalg.det(at_point @ coefficients) for at_point in slopes])
    keeps_its_sign = stretches.min(0) * stretches.max(0) > 0
    folded = np.flatnonzero(~keeps_its_sign)
    if len(folded):
        place = contents.nodes[folded[0]].mean(0).round(6).tolist()
        raise ValueError(
            f"{len(folded)} of its cells are folded or flat, as near {place}. "
            "Mesh more finely there, or set Mesh.HighOrderOptimize = 2"
        )


def _read(model: Any) -> _Contents:
    dimension = 3 if len(model.mesh.getElementTypes(3)) else 2
    kinds = model.mesh.getElementTypes(dimension)
    if len(kinds) != 1:
        raise ValueError("it needs cells of one kind and order. Mesh with triangles or tetrahedra alone")
    kind, _, order, count, reference, vertex_count = model.mesh.getElementProperties(kinds[0])
    if vertex_count != dimension + 1 or count != len(exponents(dimension, order, simplex=True)):
        raise ValueError(f"its cells are of the kind {kind!r}. Mesh with complete triangles or tetrahedra")
    tags, places, _ = model.mesh.getNodes()
    cells = model.mesh.getElementsByType(kinds[0])[1].reshape(-1, count)
    # The format 2 repeats a cell for each of its groups.
    keys = np.sort(cells[:, :vertex_count], axis=1)
    _, distinct = np.unique(keys, axis=0, return_index=True)
    cells = cells[np.sort(distinct)]
    by_tag = np.argsort(tags)
    nodes = places.reshape(-1, 3)[by_tag[np.searchsorted(tags, cells, sorter=by_tag)]]
    extents = np.ptp(nodes, axis=(0, 1))
    if dimension == 2 and extents[2] > _FLAT * extents.max():
        raise ValueError("it has only surfaces, and not in a plane z = constant. Give the volume a physical group too")
    nodes = nodes[..., :dimension]
    vertices = cells[:, :vertex_count]
    _, first, numbers = np.unique(vertices, return_index=True, return_inverse=True)
    of_cells, of_facets, names = _groups(model, vertices)
    points = nodes[:, :vertex_count].reshape(-1, dimension)[first]
    simplices = Simplices(points, numbers.reshape(vertices.shape), of_cells, of_facets)
    return _Contents(simplices, nodes, reference.reshape(count, dimension), order, names)


def _curved(straight: fd.MeshGeometry, contents: _Contents) -> fd.MeshGeometry:
    space = fd.VectorFunctionSpace(straight, "CG", contents.order)
    shape = fd.Function(space).interpolate(fd.SpatialCoordinate(straight))
    simplices = contents.simplices
    own = simplices.positions_in(straight)
    dimension = straight.geometric_dimension
    places = barycentric(simplices.points[simplices.cells[own]], cell_values(shape))[..., 1:]
    powers = exponents(dimension, contents.order, simplex=True)
    coefficients = np.linalg.inv(monomials(contents.reference, powers))
    basis = monomials(places.reshape(-1, dimension), powers) @ coefficients
    basis = basis.reshape(*places.shape[:2], len(powers))
    store_cell_values(shape, basis @ contents.nodes[own])
    return fd.Mesh(shape)


def read_gmsh(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[fd.MeshGeometry, dict[str, int]]:
    """Read a Gmsh mesh of triangles or tetrahedra, which may be curved. Collective.

    It needs the package ``gmsh``. The library's refinements keep the curved shape.

    Parameters
    ----------
    path
        A ``.msh`` file, of any version and order.
    comm
        The ranks to distribute the mesh over. The first one reads.

    Returns
    -------
    mesh : firedrake.MeshGeometry
        Its markers are the numbers of the physical groups of cells and of facets.
    groups : dict
        The marker of each such group that has a name, as in ``ds(groups["clamp"])``.
    """
    contents = None
    with agreed(comm):
        try:
            if comm.rank == 0:
                with _opened(Path(path)) as model:
                    _check_unfolded(contents := _read(model))
        except ValueError as cause:
            raise ValueError(f"{path} cannot be read as a mesh: {cause}.") from cause
    shared: _Contents = comm.bcast(contents)
    straight = shared.simplices.as_mesh(comm, fd.DEFAULT_MESH_NAME)
    return straight if shared.order == 1 else _curved(straight, shared), shared.names
