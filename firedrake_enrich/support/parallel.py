"""Keeps the ranks of a communicator in step when one of them fails."""

import contextlib
import pickle
import sys
from collections.abc import Callable, Iterator

from mpi4py import MPI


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


def on_first_rank(comm: MPI.Comm, action: Callable[[], object]) -> None:
    """Run `action` on rank 0 alone. The others wait for it, and share its failure. Collective."""
    with agreed(comm):
        if comm.rank == 0:
            action()


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Say whether `condition` holds on any rank. Collective."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), MPI.LOR)


def is_shown(comm: MPI.Comm, progress: bool | None) -> bool:
    """Say whether this rank shows progress. By default the first one does, in a terminal alone."""
    return comm.rank == 0 and (sys.stderr.isatty() if progress is None else bool(progress))
