"""Reads Gmsh's files, of any order and with their named groups and periodic sides."""

from __future__ import annotations

import codecs
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..core.files import decode
from ..core.internals import reference_nodes
from ..core.numerics import components_of
from ..core.parallel import on_first_rank
from . import gmsh_process
from .cells import basis_at, cell_values, exponents, monomials, store_cell_values
from .simplices import WholeMesh, local_facets

_NAMES = re.compile(rb"(?<=\$PhysicalNames).*?(?=\$EndPhysicalNames)", re.DOTALL)
_PERIODIC = re.compile(rb"\$Periodic\s.*?\$EndPeriodic", re.DOTALL)


class Groups(dict):
    """The marker of each named group. A name that both cells and facets have needs their dimension too."""

    def __missing__(self, name: Any) -> int:
        if both := [key for key in self if isinstance(key, tuple) and key[0] == name]:
            raise KeyError(f"Both cells and facets are named {name!r}. Add their dimension, with a key of {both}.")
        raise KeyError(f"The mesh has no group {name!r}. Its groups are {list(self)}.")


class _Contents(NamedTuple):
    """A file's straight cells, their ``[cell, node, axis]`` nodes with those of the reference cell, and its names."""

    straight: WholeMesh
    nodes: np.ndarray
    reference: np.ndarray
    order: int
    names: Groups
    simplex_axes: int


def _parsed(path: Path) -> dict[str, Any]:
    """Return what `gmsh_process` reads in a file."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    # Gmsh would run anything else as a script, and any file of options that lies beside a mesh.
    if not data.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
        raise ValueError("it does not start with $MeshFormat. Export the mesh as a plain .msh file")
    if data.count(b"$EndElements") + data.count(b"$ENDELM") != 1 or data.count(b"$Periodic") > data.count(
        b"$EndPeriodic"
    ):
        raise ValueError("it is cut short, or does not hold exactly one mesh. Export it again")
    header = re.search(rb"\$MeshFormat\s+(\d+)[\d.]*\s+(\d)", data)
    version, is_binary = map(int, header.groups()) if header else (1, 0)
    if not is_binary:  # lines may end in any way
        data = b"\n".join(data.splitlines())
    data = _NAMES.sub(lambda names: decode(names[0]).encode(), data, count=1)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        result = Path(folder, "result")
        copy.write_bytes(data + b"\n")
        command = [sys.executable, "-P", gmsh_process.__file__, str(copy), str(version), str(result)]
        environment = dict(os.environ, PYTHONPATH=os.pathsep.join(filter(None, sys.path)))
        if subprocess.run(command, env=environment, capture_output=True).returncode:
            raise ValueError("Gmsh crashes on it. Export it again")
        found = pickle.loads(result.read_bytes())
    if isinstance(found, Exception):
        raise found
    if version < 3 and (section := _PERIODIC.search(data)):
        # Gmsh skips this section, which is always text. Only the pairs of nodes are lines of two numbers.
        pairs = re.findall(rb"^[ \t]*(\d+)[ \t]+(\d+)[ \t\r]*$", section[0], re.MULTILINE)
        found["periodic"] = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return found


def _is_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Say which rows of vertices, in any order, are also rows of another table."""
    both = np.sort(np.vstack([rows, others]), axis=1)
    _, numbers = np.unique(both, axis=0, return_inverse=True)
    numbers = numbers.ravel()
    return np.isin(numbers[: len(rows)], numbers[len(rows) :])


def _masks(found: dict[str, Any], vertices: np.ndarray) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """Return those of each group of cells, and of each group of facets."""
    of_cells = {}
    of_facets = {}
    local = local_facets(found["dimension"], vertices.shape[1])
    facets = vertices[:, local].reshape(-1, local.shape[1])
    for (dimension, marker), name in found["names"].items():
        blocks = (nodes for _, markers, nodes in found["blocks"][dimension] if marker in markers)
        are_cells = dimension == found["dimension"]
        members = np.vstack([nodes[:, : (vertices if are_cells else local).shape[1]] for nodes in blocks])
        if are_cells:
            of_cells[marker] = _is_among(vertices, members)
        elif _is_among(members, facets).all():
            of_facets[marker] = _is_among(facets, members).reshape(len(vertices), -1)
        else:
            raise ValueError(f"its group {name or marker!r} is not made of the cells' facets. Fragment the geometry")
    return of_cells, of_facets


def _groups(names: dict[tuple[int, int], str]) -> Groups:
    """Return the markers by name, given the names by dimension and marker."""
    uses = Counter(name for name, _ in {(name, marker) for (_, marker), name in names.items()})
    groups = Groups()
    for (dimension, marker), name in names.items():
        key = name if uses[name] == 1 else (name, dimension)
        if name and groups.setdefault(key, marker) != marker:
            raise ValueError(f"two of its groups of dimension {dimension} are named {name!r}. Rename one")
    return groups


def _joined(tags: np.ndarray, cells: np.ndarray, pairs: np.ndarray, dimension: int) -> np.ndarray | None:
    """Return the number that each vertex has once the periodic `pairs` of its sorted `tags` are one, if any are."""
    pairs = np.searchsorted(tags, pairs[np.isin(pairs, tags).all(1)])
    if not len(pairs):
        return None
    if cells.shape[1] != dimension + 1:
        raise ValueError("it is periodic, which needs triangles or tetrahedra. Do not recombine its cells")
    joined = components_of(pairs, len(tags))
    edges = np.unique(np.sort(cells[:, np.transpose(np.triu_indices(cells.shape[1], 1))].reshape(-1, 2)), axis=0)
    is_paired = np.isin(edges, pairs)
    # Only two edges that lie in paired sides may become one.
    across = np.sort(joined[edges[~is_paired.all(1)]])
    if len(np.unique(across, axis=0)) < len(across) or np.equal(*joined[edges].T).any():
        raise ValueError("its periodic sides are under three cells apart, so they cannot be joined. Mesh more finely")
    return joined


def _check_unfolded(contents: _Contents) -> None:
    dimension = contents.reference.shape[1]
    powers = exponents(dimension, contents.order, contents.simplex_axes)
    lattice = exponents(dimension, 2 * contents.order, contents.simplex_axes) / (2 * contents.order)
    coefficients = np.linalg.inv(monomials(contents.reference, powers)) @ contents.nodes
    partials = np.stack([monomials(lattice, powers, axis) for axis in range(dimension)], axis=1)
    stretches = np.array([np.linalg.det(at_point @ coefficients) for at_point in partials])
    keeps_its_sign = stretches.min(0) * stretches.max(0) > 0
    folded = np.flatnonzero(~keeps_its_sign)
    if len(folded):
        place = contents.nodes[folded[0]].mean(0).round(6).tolist()
        raise ValueError(
            f"{len(folded)} of its cells are folded or flat, as near {place}. "
            "Mesh more finely there, or set Mesh.HighOrderOptimize = 2"
        )


def _read(found: dict[str, Any]) -> _Contents:
    dimension = found["dimension"]
    if len(found["kinds"]) != 1:
        raise ValueError("it needs cells of one kind and order. Recombine all of them, or none")
    ((kind, _, order, count, reference, vertex_count),) = found["kinds"].values()
    simplex_axes = dimension if vertex_count == dimension + 1 else 1
    if count != len(exponents(dimension, order, simplex_axes)):
        raise ValueError(
            f"its cells are of the kind {kind!r}. Mesh with triangles, quadrilaterals, tetrahedra or hexahedra, "
            "and with Mesh.SecondOrderIncomplete = 0"
        )
    cells = np.vstack([nodes for _, _, nodes in found["blocks"][dimension]])
    # The format 2 repeats a cell for each of its groups.
    keys = np.sort(cells[:, :vertex_count], axis=1)
    _, distinct = np.unique(keys, axis=0, return_index=True)
    cells = cells[np.sort(distinct)]
    by_tag = np.argsort(found["tags"])
    nodes = found["places"][by_tag[np.searchsorted(found["tags"], cells, sorter=by_tag)]]
    extents = np.ptp(nodes, axis=(0, 1))
    if extents[dimension:].max(initial=0) > 1e-10 * extents.max():
        shapes = "surfaces, and not in a plane z = constant" if dimension == 2 else "curves, and not along x"
        raise ValueError(f"it has only {shapes}. Give what they bound a physical group too")
    nodes = nodes[..., :dimension]
    vertices = cells[:, :vertex_count]
    tags, first, numbers = np.unique(vertices, return_index=True, return_inverse=True)
    numbers = numbers.reshape(vertices.shape)
    points = nodes[:, :vertex_count].reshape(-1, dimension)[first]
    whole = WholeMesh(points, numbers, *_masks(found, vertices), _joined(tags, numbers, found["periodic"], dimension))
    reference = reference.reshape(count, dimension)
    if vertex_count == 2**dimension:  # Gmsh's interval and its boxes run from -1 to 1
        reference = (reference + 1) / 2
    return _Contents(whole, nodes, reference, order, _groups(found["names"]), simplex_axes)


def _curved(straight: fd.MeshGeometry, contents: _Contents) -> fd.MeshGeometry:
    space = fd.FunctionSpace(straight, straight.coordinates.ufl_element().reconstruct(degree=contents.order))
    shape = fd.Function(space)
    whole = contents.straight
    own = whole.positions_in(straight)
    dimension = straight.geometric_dimension
    offsets = cell_values(straight.coordinates)[:, :, None] - whole.points[whole.cells[own]][:, None]
    vertices = contents.reference[np.linalg.norm(offsets, axis=3).argmin(2)]
    places = basis_at(straight.coordinates.function_space(), reference_nodes(space)) @ vertices
    powers = exponents(dimension, contents.order, contents.simplex_axes)
    coefficients = np.linalg.inv(monomials(contents.reference, powers))
    basis = monomials(places.reshape(-1, dimension), powers) @ coefficients
    basis = basis.reshape(*places.shape[:2], len(powers))
    store_cell_values(shape, basis @ contents.nodes[own])
    return fd.Mesh(shape)


def read_gmsh(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[fd.MeshGeometry, dict[Any, int]]:
    """Read a Gmsh mesh of simplices, quadrilaterals or hexahedra, which may be curved. Collective.

    It needs the package ``gmsh``. Periodic sides are joined, as Firedrake's ``Mesh`` does. The library's refinements
    keep them, and the curved shape.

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
        The marker of each such group that has a name, as in ``ds(groups["clamp"])``. If cells and facets share a
        name, their dimensions tell them apart, as in ``dx(groups["brick", 3])``.
    """

    def contents() -> _Contents:
        try:
            _check_unfolded(found := _read(_parsed(Path(path))))
        except ValueError as cause:
            raise ValueError(f"{path} cannot be read as a mesh: {cause}.") from cause
        return found

    shared = on_first_rank(comm, contents)
    straight = shared.straight.as_mesh(comm, fd.DEFAULT_MESH_NAME)
    return straight if shared.order == 1 else _curved(straight, shared), shared.names
