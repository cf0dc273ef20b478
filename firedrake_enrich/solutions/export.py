"""Writes solutions for ParaView and for Firedrake's CheckpointFile. All collective."""

from __future__ import annotations

import functools
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import firedrake as fd

from ..discrete.trial_solves import rough_error
from ..geometry.spaces import lagrange_space
from ..problem.deformation import Deformation
from ..problem.parameters import assigned
from ..support.choices import warn
from ..support.parallel import agreed, global_rms
from .approximation import Approximation
from .paraview import Frames, write_pvd

_HIGHEST_DEGREE = {1: 16, 2: 10, 3: 8}
_LOST_SHARE = 0.3  # of the solution's own error: added in squares, that raises it by 4%
_ROUNDING = 1e-12  # no degree is asked to lose less


def resolved(solution: Approximation) -> fd.Function:
    """Interpolate with the lowest degree whose own error is small beside the solution's."""
    space = solution.trial.space
    mesh = space.mesh()
    own = space.ufl_element().degree()
    if solution.trial.prior is None:
        return solution.interpolate(space)
    allowed = _allowed_loss(solution)
    for degree in range(own + 2, max(own + 2, _HIGHEST_DEGREE[mesh.topological_dimension]) + 2, 2):
        function = solution.interpolate(lagrange_space(mesh, degree, space.value_shape))
        if (lost := solution.relative_error(function)) <= allowed:
            return function
    warn(f"Even degree {degree} adds a relative error of {lost:.1e} to the export. Interpolate onto a finer mesh.")
    return function


def checked_interpolant(solution: Approximation, space: fd.FunctionSpace) -> fd.Function:
    """Interpolate, and warn if that adds an error that matters."""
    function = solution.interpolate(space)
    if (lost := solution.relative_error(function)) > _allowed_loss(solution):
        warn(
            f"As a Function of degree {space.ufl_element().degree()}, solution.ufl has an extra relative error of "
            f"{lost:.1e}. Write assemble(fe.expand(form)) or solution.relative_error(exact), which are exact."
        )
    return function


def _allowed_loss(solution: Approximation) -> float:
    # An estimate would cost a larger solve. The correction's roughness gives the error's order of magnitude.
    comm = solution.trial.space.mesh().comm
    values = solution.interpolate(solution.trial.space).dat.data_ro
    weight = global_rms(comm, values + solution.state.lift) if solution.trial.method.weighted else 1.0
    error = weight * rough_error(solution.trial, solution.state)
    size = global_rms(comm, values) or 1.0
    return max(_ROUNDING, _LOST_SHARE * error / size)


def on_body(function: fd.Function, body: fd.MeshGeometry) -> fd.Function:
    """Return a function's values on a mesh with the same cells in other places."""
    if function.function_space().mesh() is body:
        return function
    return fd.Function(
        fd.FunctionSpace(body, function.ufl_element()), val=function.dat.data_ro_with_halos, name=function.name()
    )


def _write_checkpoint(solution: Approximation, frames: Frames, path: Path) -> None:
    with fd.CheckpointFile(str(path), "w", comm=solution.space.mesh().comm) as file:
        for number, (time, function) in enumerate(frames):
            if time is None:
                file.save_function(function)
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
    mesh = space.mesh()
    comm = space.mesh().comm
    if path.suffix not in (".pvd", ".h5"):
        raise ValueError(f"Cannot tell the format of {path}. End the name in .pvd (ParaView) or .h5 (CheckpointFile).")
    scratch = None
    with agreed(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=".export-", dir=path.parent))
    scratch = Path(comm.bcast(scratch))
    try:
        function = (
            resolved(solution)
            if degree is None
            else solution.interpolate(lagrange_space(mesh, degree, space.value_shape))
        )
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
            write_pvd(body, frames, scratch / path.name)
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
