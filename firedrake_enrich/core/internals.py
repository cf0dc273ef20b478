"""Every use of a private or undocumented name of Firedrake. tests/core/test_internals.py fails when one moves."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
import urllib.parse
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.assemble import get_assembler
from firedrake.cython.dmcommon import CELL_SETS_LABEL as CELL_LABEL
from firedrake.cython.dmcommon import FACE_SETS_LABEL as FACET_LABEL
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level, has_level, set_level
from firedrake.petsc import DEFAULT_AMG_PC, DEFAULT_DIRECT_SOLVER, PETSc
from pyop2 import op2
from pyop2.compilation import LinuxGnuCompiler, load
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop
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


def _flat(dat: Any, with_halo: bool) -> np.ndarray:
    """A real number is on all ranks. The first owns it, and the others have it as their halo."""
    if with_halo:
        return dat.data_ro_with_halos.reshape(-1)
    return dat.data_ro.reshape(-1)[: 0 if isinstance(dat, op2.Global) and dat.comm.rank else None]


def unknowns_of(function: Any, with_halo: bool = False) -> np.ndarray:
    """Return this rank's, to read before the function is written again. Collective `with_halo`."""
    parts = [_flat(dat, with_halo) for dat in function.dat]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def set_unknowns(function: Any, values: np.ndarray, with_halo: bool = False) -> None:
    """Write this rank's. Collective if one is a real number, and not `with_halo`."""
    first = 0
    for dat in function.dat:
        data = (dat.data_wo_with_halos if with_halo else dat.data_wo).reshape(-1)
        own = values[first : first + data.size]
        if isinstance(dat, op2.Global) and not with_halo:
            own = dat.comm.bcast(own)
            first -= data.size * bool(dat.comm.rank)
        data[:] = own
        first += data.size


def sum_halos(function: Any) -> None:
    """Add the halos' values to their owners'. Collective."""
    for dat in function.dat:
        if isinstance(dat, op2.Global):
            dat.data[:] = dat.comm.allreduce(dat.data_ro)
        else:
            dat.local_to_global_begin(fd.INC)
            dat.local_to_global_end(fd.INC)


def _sparse_block(block: PETSc.Mat) -> PETSc.Mat:
    """Return a block of a nested matrix as a sparse one. Firedrake keeps a real number's row or column as a vector."""
    if block.getType() != "python":
        return block
    payload = block.getPythonContext()
    values = _flat(payload.global_ if hasattr(payload, "global_") else payload.dat, False)
    is_a_row = block.getSize()[1] > 1
    sizes = block.getSizes()[is_a_row], block.getSizes()[not is_a_row]
    starts = np.arange(len(values) + 1, dtype=PETSc.IntType)
    column = PETSc.Mat().createAIJ(sizes, csr=(starts, 0 * starts[1:], values), comm=block.comm)
    return column.transpose(PETSc.Mat()) if is_a_row else column


def monolithic(nest: PETSc.Mat) -> PETSc.Mat:
    """Return a nested matrix as one that can be factored. Collective."""
    rows, columns = map(range, nest.getNestSize())
    blocks = [[_sparse_block(nest.getNestSubMatrix(i, j)) for j in columns] for i in rows]
    return PETSc.Mat().createNest(blocks, comm=nest.comm).convert("aij", PETSc.Mat())


class MatrixAssembly:
    """Assembles a bilinear form as one sparse matrix, also if a field is a real number. All methods are collective.

    Attributes
    ----------
    matrix
        That matrix. An assembly that was made `beside` another one writes into the other's.
    """

    def __init__(self, form: ufl.Form, beside: MatrixAssembly | None = None) -> None:
        self._is_nested = any(own.ufl_element().family() == "Real" for own in form.arguments()[0].function_space())
        kinds = {"mat_type": "nest", "sub_mat_type": "aij"} if self._is_nested else {"mat_type": "aij"}
        self._assembler = get_assembler(form, **kinds)
        self._tensor: Any = beside._tensor if beside else self._assembler.allocate()
        self.matrix: PETSc.Mat = beside.matrix if beside else self._tensor.petscmat
        if self._is_nested and not beside:
            self.matrix = monolithic(self._tensor.petscmat)
            self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def __call__(self) -> PETSc.Mat:
        assembled = self._assembler.assemble(tensor=self._tensor).petscmat
        if self._is_nested:
            monolithic(assembled).copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self.matrix


def compiled_with_petsc(source: str, comm: Any) -> ctypes.CDLL:
    """Compile and cache some C that calls PETSc, as Firedrake does its kernels. Collective."""
    folders = functools.partial(petsctools.get_petsc_dirs, subdir="lib")
    headers = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    return load(source, "c", headers, (*folders(prefix="-L"), *folders(prefix="-Wl,-rpath,"), "-lpetsc"), comm)


def _addresses(loop: Any) -> list[int]:
    """Return the arguments of a loop's compiled kernel. A real number is summed in place, and not in a copy."""
    originals = {copy._kernel_args_[0]: own.data._kernel_args_[0] for copy, own in loop.reduced_globals.items()}
    return [originals.get(address, address) for address in loop.arglist]


def after_each_residual(
    solver: fd.NonlinearVariationalSolver, callback: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> None:
    """Give a solver its ``post_function_callback``, which Irksome does not pass on."""
    solver._ctx._post_function_callback = callback


def repeated_interpolation(interpolator: Any, result: fd.Function) -> Callable[[], object]:
    """Return what interpolates into `result` again. To look the kernel up would be most of each call. Collective."""
    if "assemble" in vars(interpolator):  # see extend_interpolation
        return functools.partial(interpolator.assemble, tensor=result)
    run = interpolator._get_callable(tensor=result)
    return lambda: (values := run()) is result or result.assign(values)


def keep_boundary_kernels(owner: fd.NonlinearVariationalSolver | Sequence[fd.DirichletBC]) -> None:
    """Let some conditions, or a solver's, update their data by `repeated_interpolation`."""
    for bc in owner if isinstance(owner, Sequence) else owner._problem.dirichlet_bcs():
        if type(update := getattr(bc, "_function_arg_update", None)) is functools.partial:
            bc._function_arg_update = _BoundaryUpdate(update.func, **update.keywords)


class _BoundaryUpdate(functools.partial):
    """Firedrake's own update of a condition, which goes with the datum when that is set anew."""

    @functools.cached_property
    def _again(self) -> Callable[[], object]:
        return repeated_interpolation(self.func.__self__, self.keywords["tensor"])  # type: ignore[attr-defined]

    def __call__(self) -> object:  # type: ignore[override]
        return self._again()


class _RepeatedLoop(Parloop):
    """A loop that looks its kernel and its arguments up once. On a coarse mesh that is most of a call."""

    zipped_arguments = functools.cached_property(Parloop.zipped_arguments.fget)

    @functools.cached_property
    def _kernel(self) -> Callable:
        return compile_global_kernel(self.global_kernel, self.comm)

    def _compute(self, part: Any) -> None:
        kernel = self._kernel  # on every rank
        if part.size:
            kernel(part.offset, part.offset + part.size, *self.arglist)

    def increment_dat_version(self) -> None:
        self.arguments[0].data.increment_dat_version()  # an assembly writes nothing else


def keep_kernels(solver: fd.NonlinearVariationalSolver) -> None:
    """Spare the next solves PyOP2's search for the kernels that a solver has used so far."""
    for assemble in (solver._ctx._assemble_residual, solver._ctx._assemble_jac):
        for loop in getattr(assemble.__self__, "_parloops", ()):
            if not loop.reduced_globals:
                loop.__class__ = _RepeatedLoop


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
                    (compile_global_kernel(p.global_kernel, p.comm), 0, p.iterset.size, *_addresses(p)) for p in loops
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
        field_of = {id(dat): number for own in dats for number, dat in enumerate(own) if isinstance(dat, op2.Dat)}
        nodes = [[np.zeros(int(isinstance(dat, op2.Global)), dtype=int)] for dat in result.dat]
        layers = np.arange(count_layers(space.mesh().unique()))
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
                    lowest = argument.map_.values_with_halo[entities, None]
                    column = lowest + np.outer(layers, argument.map_.offset if len(layers) > 1 else 0)
                    nodes[field].append(column[column < argument.data.dataset.total_size])
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            self._calls += [functools.partial(kernel, pick, pick + 1, *_addresses(loop)) for pick in picks.tolist()]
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


def _nodes_of(element: Any) -> list[tuple[float, ...]]:
    # Hexahedra have no FIAT element, so a product is put together from its factors.
    if hasattr(product := getattr(element, "product", element), "factors"):
        return [sum(parts, ()) for parts in itertools.product(*map(_nodes_of, product.factors))]
    return [next(iter(node.get_point_dict())) for node in element.fiat_equivalent.dual_basis()]


def reference_nodes(space: WithGeometry) -> np.ndarray:
    """Return the nodes of a Lagrange space in the reference cell, in the order of its cell-node map."""
    if (element := space.finat_element) is None:  # the real space
        return np.zeros((1, space.mesh().topological_dimension))
    return np.array(_nodes_of(getattr(element, "base_element", element)))


def count_layers(mesh: fd.MeshGeometry) -> int:
    """Return the cells in each column of an extruded mesh, and 1 for any other."""
    return mesh.layers - 1 if mesh.extruded else 1


def in_all_layers(mesh: fd.MeshGeometry, columns: np.ndarray) -> np.ndarray:
    """Return the cells of some columns. They are numbered column by column, from the bottom up, as in DG0."""
    layers = count_layers(mesh)
    return (layers * columns[:, None] + np.arange(layers)).ravel()


def _in_owned_cells(mesh: fd.MeshGeometry, facets: Any, marker: int | None) -> np.ndarray:
    chosen: Any = slice(None)
    if marker is not None:  # Firedrake's subsets would warn of the kind that has none
        plex = mesh.topology_dm
        marked = plex.getStratumIS(FACET_LABEL, marker).indices if plex.getStratumSize(FACET_LABEL, marker) else []
        chosen = np.isin(facets.facets, marked)
    cells = facets.facet_cell
    pairs = np.stack([cells, facets.local_facet_dat.data_ro_with_halos.reshape(cells.shape)], axis=-1).astype(int)
    pairs = pairs[chosen].reshape(-1, 2)
    columns, local = pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < mesh.cell_set.size)].T
    return np.column_stack([in_all_layers(mesh, columns), local.repeat(count_layers(mesh))])


def exterior_facets(mesh: fd.MeshGeometry, marker: int | None = None) -> np.ndarray:
    """Return ``(cell, facet of that cell)`` for owned cells' boundary facets, but no top or bottom. Collective."""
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
    """Return a mesh, or the base of an extruded one, with its `original_vertices`. Collective.

    In a periodic one those differ from cell to cell.
    """
    return make_mesh_from_mesh_topology(mesh.topology._base_mesh if mesh.extruded else mesh.topology, mesh.name)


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
