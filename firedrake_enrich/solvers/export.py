"""Writes solutions for ParaView and for Firedrake's CheckpointFile. All collective."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from ..core.choices import warn
from ..core.files import move_into_place
from ..core.internals import set_unknowns, unknowns_of, with_any_name
from ..core.parallel import agreed, on_first_rank
from ..fem.results import Approximation
from ..fem.trial_solves import rms_by_field, rough_errors
from ..mesh.fields import is_real, named_fields
from ..mesh.spaces import degree_of, lagrange_space, space_of_degree
from ..problem.parameters import assigned

_SIZE_OF_A_LENGTH = 4  # bytes, before each array of a .vtu file

Frames = Iterable[tuple[float | None, fd.Function]]
"""Functions of one space with their times. A steady one has None."""

_HIGHEST_DEGREE = {1: 16, 2: 10, 3: 8}
_LOST_SHARE = 0.3  # of the solution's own error: added in squares, that raises it by 4%
_ROUNDING = 1e-12  # no degree is asked to lose less
# Bounds on what a CheckpointFile takes beyond the values: for its tables, and for each cell, facet, edge and vertex.
_BYTES_OF_A_FILE = 2**18
_BYTES_PER_POINT = 64


def _put_ends_first(path: Path) -> None:
    """VTK wants a curve's two ends and then its inner nodes. Firedrake lists them from one end to the other."""
    content = bytearray(path.read_bytes())
    end = content.index(b"<AppendedData")
    header = ElementTree.fromstring(content[:end] + b"</VTKFile>")
    points, connectivity, offsets, *_ = header.iter("DataArray")
    count = int(next(header.iter("Piece")).attrib["NumberOfCells"])

    def array(entry: ElementTree.Element, following: ElementTree.Element) -> np.ndarray:
        start, stop = (content.index(b"_", end) + 1 + int(own.attrib["offset"]) for own in (entry, following))
        return np.frombuffer(memoryview(content)[start + _SIZE_OF_A_LENGTH : stop], entry.attrib["type"].lower())

    if count:
        cells = array(connectivity, offsets).reshape(count, -1)
        x = array(points, connectivity)[::3][cells]
        first, inner, last = np.hsplit(np.take_along_axis(cells, x.argsort(1), 1), [1, -1])
        cells[:] = np.hstack([first, last, inner])
        path.write_bytes(content)


def _with_xml_name(function: fd.Function) -> fd.Function:
    """Firedrake puts names into its XML as they are, and in ASCII."""
    printable = "".join(character if character.isprintable() else " " for character in function.name())
    name = escape(printable, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
    if is_real(space := function.function_space()):  # which VTK does not know
        return fd.Function(lagrange_space(space.mesh(), 1), name=name).assign(function)
    return fd.Function(space, val=function.dat, name=name)


def _folders_named_in(path: Path) -> set[str]:
    try:
        return {Path(entry.attrib["file"]).parent.name for entry in ElementTree.parse(path).iter("DataSet")}
    except (OSError, KeyError, ElementTree.ParseError):
        return set()


def _folder_for(pieces: list[Path], path: Path) -> Path:
    """Return the first of ``stem``, ``stem-2``, ... where the pieces replace only those of the old `path`."""
    ours = _folders_named_in(path)

    def is_free(folder: Path) -> bool:
        has_namesakes = any((folder / piece.name).exists() for piece in pieces)
        return not folder.is_file() and (folder.name in ours or not has_namesakes)

    names = (path.stem if number == 1 else f"{path.stem}-{number}" for number in itertools.count(1))
    return next(filter(is_free, map(path.with_name, names)))


def _publish(draft: Path, path: Path) -> None:
    pieces = sorted(draft.with_suffix("").iterdir())
    folder = _folder_for(pieces, path)
    index = ElementTree.parse(draft)
    for entry in index.iter("DataSet"):
        entry.set("file", f"{folder.name}/{Path(entry.attrib['file']).name}")
    index.write(draft, "utf-8", xml_declaration=True)
    folder.mkdir(exist_ok=True)
    for piece in pieces:
        move_into_place(piece, folder / piece.name, like=path)
    move_into_place(draft, path)  # last, since it names the others


def write_pvd(
    mesh: fd.MeshGeometry, frames: Iterable[tuple[float | None, Sequence[fd.Function]]], scratch: Path, path: Path
) -> None:
    """Write `path` and the folder of its pieces, by way of an empty `scratch` folder. Collective."""
    comm = mesh.comm
    draft = scratch / (path.name if re.fullmatch(r"[\w .+=,()-]+", path.stem, re.ASCII) else "solution.pvd")
    on_first_rank(comm, draft.with_suffix("").mkdir)
    # Firedrake touches the disk only once it has communicated, so a failure finds no rank waiting.
    with agreed(comm):
        file = fd.VTKFile(str(draft), comm=comm)
    for time, functions in frames:
        with agreed(comm):
            file.write(*map(_with_xml_name, functions), time=time)

    def finish() -> None:
        for piece in draft.with_suffix("").glob("*.vtu") if mesh.topological_dimension == 1 else ():
            _put_ends_first(piece)
        _publish(draft, path)

    on_first_rank(comm, finish)


def resolved(solution: Approximation) -> fd.Function:
    """Interpolate with the lowest degree whose own error is small beside the solution's."""
    space = solution.trial.space
    mesh = space.mesh().unique()
    own = degree_of(space)
    if solution.trial.prior is None:
        return solution.interpolate(space)
    allowed = _allowed_loss(solution)
    for degree in range(own + 2, max(own + 2, _HIGHEST_DEGREE[mesh.topological_dimension]) + 2, 2):
        function = solution.interpolate(space_of_degree(space, mesh, degree))
        if (lost := solution.relative_error(function)) <= allowed:
            return function
    warn(f"Even degree {degree} adds a relative error of {lost:.1e} to the export. Interpolate onto a finer mesh.")
    return function


@no_annotations
def checked_interpolant(solution: Approximation, space: fd.FunctionSpace) -> fd.Function:
    """Interpolate, and warn if that adds an error that matters."""
    function = solution.interpolate(space)
    if (lost := solution.relative_error(function)) > _allowed_loss(solution):
        warn(
            f"As a Function of degree {degree_of(space)}, solution.ufl has an extra relative error of "
            f"{lost:.1e}. Write assemble(fe.expand(form)) or solution.relative_error(exact), which are exact."
        )
    return function


def _allowed_loss(solution: Approximation) -> float:
    # An estimate would cost a larger solve. The correction's roughness gives the error's order of magnitude.
    space = solution.trial.space
    values = unknowns_of(solution.interpolate(space))
    weights = rms_by_field(space, values + solution.state.lift) if solution.trial.method.weighted else 1.0
    errors = weights * rough_errors(solution.trial, solution.state)
    sizes = rms_by_field(space, values)
    return max(_ROUNDING, _LOST_SHARE * float(np.linalg.norm(errors / np.where(sizes > 0, sizes, 1.0))))


def on_body(function: fd.Function, body: fd.MeshGeometry) -> fd.Function:
    """Return a function's values on a mesh with the same cells in other places."""
    if function.function_space().mesh().unique() is body:
        return function
    moved = fd.Function(fd.FunctionSpace(body, function.ufl_element()), name=function.name())
    set_unknowns(moved, unknowns_of(function))
    return moved


def _check_room(path: Path, size: int, comm: MPI.Comm) -> None:
    """Raise unless a file can grow by `size` bytes. Parallel HDF5 would hang on a write that fails."""
    trial = path.with_name("room")

    def fill() -> None:
        with open(trial, "wb") as file:
            file.writelines(bytes(_BYTES_OF_A_FILE) for _ in range(0, size, _BYTES_OF_A_FILE))

    on_first_rank(comm, fill)
    with agreed(comm), open(trial, "r+b") as file:  # each rank may have a limit of its own on a file's size
        file.seek(size + (path.stat().st_size if path.exists() else 0))
        file.write(b"0")
    on_first_rank(comm, trial.unlink)


def _write_checkpoint(solution: Approximation, body: fd.MeshGeometry, frames: Frames, path: Path) -> None:
    comm = body.comm
    points = comm.allreduce(body.topology_dm.getChart()[1])
    for_the_mesh = _BYTES_OF_A_FILE + _BYTES_PER_POINT * points + 8 * body.coordinates.function_space().dim()
    with contextlib.ExitStack() as stack:
        file: Any = None
        for number, (time, function) in enumerate(frames):
            functions = (
                [function]
                if time is not None
                else list(dict.fromkeys([function, *named_fields(function, solution.space)]))
            )
            size = 8 * sum(own.function_space().dim() for own in functions)
            _check_room(path, size + (_BYTES_OF_A_FILE if file else for_the_mesh * (1 + len(functions))), comm)
            file = file or stack.enter_context(fd.CheckpointFile(str(path), "w", comm=comm))
            in_time = {} if time is None else {"idx": number, "timestepping_info": {"time": time}}
            for own in functions:
                file.save_function(with_any_name(own), **in_time)
        for name, value in solution.parameters.items():
            file.set_attr("/", f"parameter_{name}", value)


@no_annotations
def save(solution: Approximation, path: str | os.PathLike, degree: int | None) -> fd.Function:
    """Write into a scratch folder, then move the finished files into place. All states take the space of this one."""
    path = Path(path)
    shape = solution.model.problem.deformation
    space = solution.trial.space
    mesh = space.mesh().unique()
    comm = space.comm
    if path.suffix not in (".pvd", ".h5"):
        raise ValueError(f"Cannot tell the format of {path}. End the name in .pvd (ParaView) or .h5 (CheckpointFile).")

    def new_folder() -> Path:
        (folder := path.resolve().parent).mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".export-", dir=folder))

    scratch = on_first_rank(comm, new_folder)
    try:
        function = resolved(solution) if degree is None else solution.interpolate(space_of_degree(space, mesh, degree))
        fine = function.function_space()
        body = mesh
        if shape is not None:
            with assigned(solution.trial.parameters, solution.state.parameters):
                body = shape.body()
        placed = functools.partial(on_body, body=body)
        function = placed(function)
        frames: Frames = [(None, function)]
        if len(labels := solution.result.states.labels.shown) > 1:
            frames = ((float(own), placed(Approximation(solution.result, own).interpolate(fine))) for own in labels)
        if path.suffix == ".pvd":
            write_pvd(body, ((time, named_fields(own, space)) for time, own in frames), scratch, path)
        else:
            draft = scratch / "solution.h5"
            _write_checkpoint(solution, body, frames, draft)
            comm.barrier()
            on_first_rank(comm, lambda: move_into_place(draft, path))
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    comm.barrier()
    return function
