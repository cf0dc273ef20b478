"""Every use of a private or undocumented name of Firedrake. tests/core/test_internals.py fails when one moves."""

from __future__ import annotations

import contextlib
import functools
import itertools
import urllib.parse
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.cython.dmcommon import CELL_SETS_LABEL as CELL_LABEL
from firedrake.cython.dmcommon import FACE_SETS_LABEL as FACET_LABEL
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level, has_level, set_level
from firedrake.petsc import DEFAULT_AMG_PC, DEFAULT_DIRECT_SOLVER
from pyop2 import op2
from pyop2.compilation import LinuxGnuCompiler
from pyop2.global_kernel import compile_global_kernel
from ufl.core.expr import Expr

__all__ = ["CELL_LABEL", "DEFAULT_AMG_PC", "DEFAULT_DIRECT_SOLVER", "FACET_LABEL", "get_assembler"]

_FIRST_GCC_THAT_MISCOMPILES = 15


def _without_wrong_vectorisation(stock: property) -> property:
    """GCC 15.3 with fast math gives garbage for exp(a) f·∇v with f at quadrature points, which is how a prior enters.

    PyOP2 lowers -O3 to -O2 for such versions, but that still vectorises.
    """

    def flags(compiler: Any) -> tuple[str, ...]:
        is_suspect = compiler._version.major >= _FIRST_GCC_THAT_MISCOMPILES
        return (*stock.__get__(compiler), *["-fno-tree-vectorize"] * is_suspect)

    return property(flags)


LinuxGnuCompiler.bugfix_cflags = _without_wrong_vectorisation(LinuxGnuCompiler.bugfix_cflags)


def _joined(data: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    return np.concatenate([own.reshape(-1) for own in data]) if isinstance(data, tuple) else data.reshape(-1)


def unknowns_of(function: Any, with_halo: bool = False) -> np.ndarray:
    """Return this rank's, to read before the function is written again. Collective `with_halo`."""
    return _joined(function.dat.data_ro_with_halos if with_halo else function.dat.data_ro)


def set_unknowns(function: Any, values: np.ndarray, with_halo: bool = False) -> None:
    """Write this rank's."""
    data = function.dat.data_wo_with_halos if with_halo else function.dat.data_wo
    first = 0
    for own in data if isinstance(data, tuple) else (data,):
        own.reshape(-1)[:] = values[first : first + own.size]
        first += own.size


class RepeatedAssembly:
    """Assembles one linear form again and again. Collective.

    On a coarse mesh PyOP2's bookkeeping costs more than its kernels. On one rank there are no halos to exchange, so
    the compiled kernels are called directly. They read the Functions and Constants in place.
    """

    def __init__(self, form: ufl.Form, space: WithGeometry) -> None:
        self._result = fd.Cofunction(space.dual())
        self._assembler = None if form.empty() else get_assembler(form)
        self._calls: list[tuple] | None = None

    def __call__(self) -> np.ndarray:
        """Return this rank's entries, which the next call overwrites."""
        result = self._result
        if self._calls is not None:
            result.dat.zero()
            for kernel, *arguments in self._calls:
                kernel(*arguments)
        elif self._assembler is not None:
            self._assembler.assemble(tensor=result)
            if result.comm.size == 1:
                loops = self._assembler.parloops(result)
                self._calls = [
                    (compile_global_kernel(p.global_kernel, p.comm), 0, p.iterset.size, *p.arglist) for p in loops
                ]
        return unknowns_of(result)


class PartialAssembly:
    """Assembles a linear form over an even spread of `count` of the cells or facets of each of its integrals.

    The compiled kernels are called on single cells, with no exchange between ranks. Construction alone is collective.

    Attributes
    ----------
    unknowns
        The positions that those cells touch in this rank's flattened unknowns, halo included.
    share
        The least share of an integral's cells that is assembled.
    """

    def __init__(self, form: ufl.Form, space: WithGeometry, count: int, state: fd.Function | None) -> None:
        comm = space.comm
        result = fd.Cofunction(space.dual())
        assembler = get_assembler(form)
        assembler.assemble(tensor=result)  # which also fills the halos of the coefficients
        generator = np.random.default_rng(0)
        dats = [list(function.dat) for function in (result, state) if function is not None]
        field_of = {id(dat): number for own in dats for number, dat in enumerate(own)}
        nodes = [[np.empty(0, dtype=int)] for _ in space]
        self._calls = []
        self._kept = (result, assembler)
        self.share = 1.0
        for loop in assembler.parloops(result):
            size = loop.iterset.size
            share = min(1.0, count / max(comm.allreduce(size), 1))
            own = int(np.ceil(share * size))
            strata = np.arange(own) + generator.random(own)
            shares = strata / max(own, 1)
            picks = np.unique((shares * size).astype(int))
            picks = np.arange(size) if share == 1 else picks
            entities = loop.iterset.indices[picks] if isinstance(loop.iterset, op2.Subset) else picks
            for argument in loop.arguments:
                if (field := field_of.get(id(argument.data))) is not None:
                    nodes[field].append(argument.map_.values_with_halo[entities].ravel())
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            self._calls += [functools.partial(kernel, pick, pick + 1, *loop.arglist) for pick in picks.tolist()]
            self.share = min(self.share, share)
        self._touched = []
        for field, of_the_loops in zip(space, nodes):
            touched = np.unique(np.concatenate(of_the_loops))
            self._touched.append((field.block_size * touched[:, None] + np.arange(field.block_size)).ravel())
        self._results, *states = ([dat.data_wo_with_halos.reshape(-1) for dat in own] for own in dats)
        self._states = states[0] if states else []
        offsets = np.cumsum([0, *map(len, self._results)])
        self.unknowns = np.concatenate([offset + own for offset, own in zip(offsets, self._touched)])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the partial sums at the `unknowns`, given the state's values there."""
        first = 0
        for state, touched in zip(self._states, self._touched):
            state[touched] = values[first : first + len(touched)]
            first += len(touched)
        for result, touched in zip(self._results, self._touched):
            result[touched] = 0
        for call in self._calls:
            call()
        return np.concatenate([result[touched] for result, touched in zip(self._results, self._touched)])


def boundary_datum(bc: fd.DirichletBC) -> Expr:
    """Return the UFL that a condition prescribes now, rather than its interpolant."""
    # Not _original_arg, which the public setter of function_arg leaves as it was.
    update: Any = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def with_operands(e: Expr, operands: Sequence[Expr]) -> Expr:
    """Return an expression of the same kind with other operands."""
    if all(old is new for old, new in zip(e.ufl_operands, operands)):
        return e
    return e._ufl_expr_reconstruct_(*operands)


def basis_functions(basis: fd.VectorSpaceBasis) -> tuple[tuple[fd.Function, ...], bool]:
    """Return the functions of a basis, and whether it has the constant too."""
    return basis._vecs, basis._constant


def unbroken(element: ufl.AbstractFiniteElement) -> ufl.AbstractFiniteElement:
    """Return the element that a ``BrokenElement`` was made from, or any other itself."""
    return element._element if isinstance(element, fd.BrokenElement) else element


def reference_nodes(space: WithGeometry) -> np.ndarray:
    """Return the nodes of a Lagrange space in the reference cell, in the order of its cell-node map."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    # Hexahedra have no FIAT element, so boxes are put together from their intervals.
    factors = element.product.factors if hasattr(element, "product") else [element]
    nodes = [[next(iter(node.get_point_dict())) for node in f.fiat_equivalent.dual_basis()] for f in factors]
    return np.array([sum(parts, ()) for parts in itertools.product(*nodes)])


def _in_owned_cells(mesh: fd.MeshGeometry, facets: Any, marker: int | None) -> np.ndarray:
    chosen: Any = slice(None)
    if marker is not None:  # Firedrake's subsets would warn of the kind that has none
        plex = mesh.topology_dm
        marked = plex.getStratumIS(FACET_LABEL, marker).indices if plex.getStratumSize(FACET_LABEL, marker) else []
        chosen = np.isin(facets.facets, marked)
    cells = facets.facet_cell
    pairs = np.stack([cells, facets.local_facet_dat.data_ro_with_halos.reshape(cells.shape)], axis=-1).astype(int)
    pairs = pairs[chosen].reshape(-1, 2)
    return pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < mesh.cell_set.size)]


def exterior_facets(mesh: fd.MeshGeometry, marker: int | None = None) -> np.ndarray:
    """Return ``(cell, facet of that cell)`` for the boundary facets of owned cells. Collective."""
    return _in_owned_cells(mesh, mesh.exterior_facets, marker)


def marked_facets(mesh: fd.MeshGeometry, marker: int) -> np.ndarray:
    """Return the same for all facets with a marker, inner ones too. Collective."""
    kinds = mesh.exterior_facets, mesh.interior_facets
    return np.vstack([_in_owned_cells(mesh, own, marker) for own in kinds])


def label_values(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """Return the markers of cells or of facets that any rank has. Collective."""
    plex = mesh.topology_dm
    own = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(own)))


def original_vertices(mesh: fd.MeshGeometry) -> fd.Function:
    """Return the vertices that PETSc refines, which ignore any later move or curving of the mesh. Collective."""
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    plex = mesh.topology_dm
    ours = vertices.function_space().dm.getLocalSection()
    theirs = plex.getCoordinateSection()
    values = plex.getCoordinatesLocal().array_r
    data = vertices.dat.data_wo_with_halos.reshape(-1, mesh.geometric_dimension)
    for vertex in range(*plex.getDepthStratum(0)):
        data[ours.getOffset(vertex)] = values[theirs.getOffset(vertex) :][: data.shape[1]]
    return vertices


def as_made(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """Return a mesh with its `original_vertices`, which in a periodic one differ from cell to cell. Collective."""
    return make_mesh_from_mesh_topology(mesh.topology, mesh.name)


@contextlib.contextmanager
def keeping_level(mesh: fd.MeshGeometry) -> Iterator[None]:
    """Give a mesh its place in its own hierarchy back, after a block has built another on its topology."""
    place = get_level(mesh)
    level = mesh.topology_dm.getRefineLevel()
    try:
        yield
    finally:
        mesh.topology_dm.setRefineLevel(level)
        if place[0] is not None:
            set_level(mesh, *place)
        elif has_level(mesh):
            delattr(mesh.topological, "__level_info__")


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Say whether opposite sides of a mesh are identified."""
    return mesh.coordinates.ufl_element() not in ufl.H1 and bool(mesh.topology_dm.getCoordinatesLocalized())


def with_any_name(function: fd.Function) -> fd.Function:
    """Return a view of a Function for ``CheckpointFile``, where PETSc would take a slash in its name for a path."""
    view = fd.Function(function.function_space(), val=function.dat, name=urllib.parse.quote(function.name(), safe=""))
    view.name = function.name  # what it is loaded by; PETSc gets the name of view.topological
    return view


def extend_interpolation(prepare: Callable[[Expr, WithGeometry], tuple[Expr, list[Callable[[], None]]]]) -> None:
    """Let `prepare` rewrite what Firedrake interpolates into a space, and give steps to take before each assembly."""
    cached = fd.Interpolate._interpolator
    stock = cached.func

    def interpolator(symbolic: fd.Interpolate) -> Any:
        operand, steps = prepare(symbolic.ufl_operands[0], symbolic.target_space)
        if not steps:
            return stock(symbolic)
        inner = stock(symbolic._ufl_expr_reconstruct_(operand))
        assemble = inner.assemble

        def assemble_afresh(*arguments: Any, **keywords: Any) -> Any:
            for step in steps:
                step()
            return assemble(*arguments, **keywords)

        inner.assemble = assemble_afresh
        return inner

    cached.func = interpolator
