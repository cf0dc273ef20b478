"""Keeps the ranks of a communicator in step, also when one of them fails, and reduces over them."""

from __future__ import annotations

import contextlib
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

T = TypeVar("T")

FAILURES = fd.ConvergenceError, PETSc.Error, ValueError, ArithmeticError
"""What the solve of one design may raise, on all ranks alike, while other designs can still be solved."""


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective; the block must not communicate over `comm`."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for rank, other in enumerate(comm.allgather(None)):
        if other is not None:
            other.add_note(f"Raised on rank {rank}.")
            raise other


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C in a callback through. PETSc wraps it in an error of its own, which would pass for a failed solve."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while isinstance(cause, Exception):
            cause = cause.__cause__
        if cause is not None:
            raise cause from None
        raise


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Say whether `condition` holds on any rank. Collective."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), MPI.LOR)


def is_shown(comm: MPI.Comm, progress: bool | None) -> bool:
    """Say whether this rank shows progress. By default the first one does, in a terminal alone."""
    return comm.rank == 0 and (sys.stderr.isatty() if progress is None else bool(progress))


def on_first_rank(comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """Compute something on rank 0 alone, and give all ranks its result or its failure. Collective."""
    with agreed(comm):
        result = compute() if comm.rank == 0 else None
    return comm.bcast(result)


def whole(comm: MPI.Comm, own: np.ndarray) -> np.ndarray:
    """Join the ranks' rows in their order. Collective."""
    return own if comm.size == 1 else np.concatenate(comm.allgather(own))


def largest_size(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the largest absolute value on any rank, or zero if there is none. Collective."""
    return float(max(comm.allgather(abs(values).max(initial=0))))


def value_range(comm: MPI.Comm, *arrays: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value on any rank. Collective."""
    low = min(array.min(initial=np.inf) for array in arrays)
    high = max(array.max(initial=-np.inf) for array in arrays)
    lows, highs = zip(*comm.allgather((low, high)))
    return float(min(lows)), float(max(highs))


def summed(comm: MPI.Comm, *own: Any) -> np.ndarray:
    """Add each of some numbers, or arrays of one shape, over the ranks. Collective."""
    return comm.allreduce(np.array(own))


def global_rms(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the root mean square over all ranks. Collective."""
    squares, count = summed(comm, np.square(values).sum(), values.size)
    return float(np.sqrt(squares / max(count, 1)))
