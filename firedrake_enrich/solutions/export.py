"""Writes solutions for ParaView and for Firedrake's CheckpointFile. All collective."""

from __future__ import annotations

import functools
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import firedrake as fd
import numpy as np

from ..discrete.trial_solves import rms_by_field, rough_errors
from ..geometry.fields import is_mixed
from ..geometry.spaces import degree_of, space_of_degree
from ..problem.deformation import Deformation
from ..problem.parameters import assigned
from ..support.choices import warn
from ..support.parallel import agreed
from ..support.unknowns import set_unknowns, unknowns_of
from .approximation import Approximation
from .paraview import write_pvd

Frames = Iterable[tuple[float | None, fd.Function]]
"""Functions of one space with their times. A steady one has None."""

_HIGHEST_DEGREE = {1: 16, 2: 10, 3: 8}
_LOST_SHARE = 0.3  # of the solution's own error: added in squares, that raises it by 4%
_ROUNDING = 1e-12  # no degree is asked to lose less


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


def field_names(space: fd.FunctionSpace) -> list[str]:
    """Return the name of each field's space, if the user gave them distinct ones. Not collective."""
    names = [field.name for field in space]
    return names if all(names) and len(set(names)) == len(names) else [f"solution_{k}" for k in range(len(space))]


def named_fields(function: fd.Function, like: fd.FunctionSpace) -> tuple[fd.Function, ...]:
    """Return copies of a mixed function's fields, each in a space of its own and named as in another space."""
    copies = []
    for part, name in zip(function.subfunctions, field_names(like)):
        copies.append(fd.Function(part.function_space().collapse(), name=name))
        set_unknowns(copies[-1], unknowns_of(part))
    return tuple(copies)


def on_body(function: fd.Function, body: fd.MeshGeometry) -> fd.Function:
    """Return a function's values on a mesh with the same cells in other places."""
    if function.function_space().mesh().unique() is body:
        return function
    moved = fd.Function(fd.FunctionSpace(body, function.ufl_element()), name=function.name())
    set_unknowns(moved, unknowns_of(function))
    return moved


def _fields(function: fd.Function, solution: Approximation) -> tuple[fd.Function, ...]:
    return named_fields(function, solution.space) if is_mixed(solution.space) else (function,)


def _write_checkpoint(solution: Approximation, frames: Frames, path: Path) -> None:
    with fd.CheckpointFile(str(path), "w", comm=solution.space.comm) as file:
        for number, (time, function) in enumerate(frames):
            if time is None:
                for own in dict.fromkeys([function, *_fields(function, solution)]):
                    file.save_function(own)
            else:
                file.save_function(function, idx=number, timestepping_info={"time": time})
        for name, value in solution.parameters.items():
            file.set_attr("/", f"parameter_{name}", value)


def save(
    solution: Approximation,
    path: str | os.PathLike,
    degree: int | None,
    shape: Deformation | None,
    series: Iterable[tuple[float, Approximation]] | None = None,
) -> fd.Function:
    """Write into a scratch folder, then move the finished files into place. A `series` takes the solution's space."""
    path = Path(path)
    space = solution.trial.space
    mesh = space.mesh().unique()
    comm = space.comm
    if path.suffix not in (".pvd", ".h5"):
        raise ValueError(f"Cannot tell the format of {path}. End the name in .pvd (ParaView) or .h5 (CheckpointFile).")
    scratch = None
    with agreed(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=".export-", dir=path.parent))
    scratch = Path(comm.bcast(scratch))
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
        if series is not None:
            frames = ((time, placed(own.interpolate(fine))) for time, own in series)
        if path.suffix == ".pvd":
            write_pvd(body, ((time, _fields(own, solution)) for time, own in frames), scratch / path.name)
        else:
            _write_checkpoint(solution, frames, scratch / path.name)
        comm.barrier()
        with agreed(comm):
            # The file that names the others goes last.
            files = [file for file in scratch.rglob("*") if file.is_file()] if comm.rank == 0 else []
            for file in sorted(files, key=lambda file: file.suffix == path.suffix):
                target = path.parent / file.relative_to(scratch)
                target.parent.mkdir(exist_ok=True)
                file.replace(target)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    comm.barrier()
    return function
