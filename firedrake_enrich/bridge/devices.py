"""Which device and how many cores this rank may use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import threadpoolctl
import torch
from mpi4py import MPI

_LOCAL_RANK_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")


def choose_device(device: str | torch.device | None) -> torch.device:
    """Resolve None to one GPU per local rank if there is CUDA, and otherwise to the CPU."""
    if device is None and not torch.cuda.is_available():
        return torch.device("cpu")
    chosen = torch.device("cuda" if device is None else device)
    if chosen.type != "cuda":
        return chosen
    if not torch.cuda.is_available():
        raise ValueError(f"The device '{chosen}' needs CUDA, which torch cannot find. Leave device out to use the CPU.")
    # From the launcher's variables, since asking MPI would make creating a prior collective.
    rank = next((int(os.environ[name]) for name in _LOCAL_RANK_VARIABLES if name in os.environ), MPI.COMM_WORLD.rank)
    return torch.device("cuda", rank % torch.cuda.device_count() if chosen.index is None else chosen.index)


def _share_of_cores(comm: MPI.Comm) -> int:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    everyone = comm.allgather((MPI.Get_processor_name(), cores))
    if "FIREDRAKE_ENRICH_THREADS" in os.environ:
        return max(1, int(os.environ["FIREDRAKE_ENRICH_THREADS"]))
    neighbours = sum(host == MPI.Get_processor_name() and bool(cores & theirs) for host, theirs in everyone)
    usable = len(cores)
    with contextlib.suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        usable = min(usable, quota // period)
    return max(1, usable // (neighbours * (MPI.COMM_WORLD.size // comm.size)))


@contextlib.contextmanager
def share_of_cores(comm: MPI.Comm) -> Iterator[None]:
    """Let torch use this rank's cores for the length of a block. Collective."""
    before, threads = torch.get_num_threads(), _share_of_cores(comm)
    torch.set_num_threads(threads)
    try:
        with threadpoolctl.threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
