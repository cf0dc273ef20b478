"""Which device and how much of its cores and memory this rank may use."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import threadpoolctl
import torch
from mpi4py import MPI

_LOCAL_RANK_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")
_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    # From the launcher's variables, since asking MPI would be collective over the whole job.
    found = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
    return next((int(match[0]) for match in found if match), default)


def choose_device(device: str | torch.device | None) -> torch.device:
    """Resolve None to one GPU per local rank if there is CUDA, and otherwise to the CPU."""
    if device is None and not torch.cuda.is_available():
        return torch.device("cpu")
    chosen = torch.device("cuda" if device is None else device)
    if chosen.type != "cuda":
        return chosen
    if not torch.cuda.is_available():
        raise ValueError(f"The device '{chosen}' needs CUDA, which torch cannot find. Leave device out to use the CPU.")
    rank = _from_launcher(_LOCAL_RANK_VARIABLES, MPI.COMM_WORLD.rank)
    return torch.device("cuda", rank % torch.cuda.device_count() if chosen.index is None else chosen.index)


def _ranks_on_this_node(comm: MPI.Comm) -> int:
    """Count the job's ranks here, those of an ensemble's other members too. Collective."""
    ours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    if comm.size == MPI.COMM_WORLD.size:
        return ours
    return max(ours, _from_launcher(_LOCAL_SIZE_VARIABLES, ours * (MPI.COMM_WORLD.size // comm.size)))


def share_of_memory(comm: MPI.Comm, device: torch.device) -> float:
    """Return the bytes on `device` that this rank may fill. Collective."""
    ranks = _ranks_on_this_node(comm)
    place = (MPI.Get_processor_name(), str(device))
    places = comm.allgather(place)
    if device.type == "cuda":
        strangers = ranks - sum(host == place[0] for host, _ in places)
        free, _ = torch.cuda.mem_get_info(device)
        return free / (places.count(place) + strangers // torch.cuda.device_count())
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError, IndexError):
        _, after = Path("/proc/meminfo").read_text().split("MemAvailable:")
        free = 1024 * int(after.split()[0])
        limit, used = (int(Path("/sys/fs/cgroup", name).read_text()) for name in ("memory.max", "memory.current"))
        free = min(free, max(limit - used, limit // 4))  # much of what is used is cache
    return free / ranks


def _cores_of_the_job() -> int:
    """Return the cores of the launcher that started this rank."""
    with contextlib.suppress(AttributeError, OSError):
        return len(os.sched_getaffinity(os.getppid()) | os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _share_of_cores(comm: MPI.Comm) -> int:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    everyone = comm.allgather((MPI.Get_processor_name(), cores))
    ranks = _ranks_on_this_node(comm)
    if chosen := os.environ.get("FIREDRAKE_ENRICH_THREADS"):
        return max(1, int(chosen))
    here = [theirs for host, theirs in everyone if host == MPI.Get_processor_name()]
    neighbours = sum(bool(cores & theirs) for theirs in here)
    strangers = ranks - len(here)
    if strangers:  # their cores are unknown, so take the node's ranks to be spread evenly
        neighbours = max(neighbours, math.ceil(ranks * len(cores) / _cores_of_the_job()))
    usable = len(cores)
    with contextlib.suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        usable = min(usable, quota // period)
    return max(1, usable // neighbours)


@functools.cache
def blas_on_openmp() -> list[Any]:
    """Return the loaded builds of OpenBLAS that run on OpenMP's threads, as torch does. conda-forge's is one."""
    libraries = threadpoolctl.ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [library.dynlib for library in libraries if library.threading_layer == "openmp"]


@contextlib.contextmanager
def share_of_cores(comm: MPI.Comm) -> Iterator[None]:
    """Let torch use this rank's cores for the length of a block. Collective."""
    threads = _share_of_cores(comm)
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(threadpoolctl.threadpool_limits(1, "blas"))  # threads of their own would fight torch's
        # Firedrake holds OpenBLAS to one thread, which threadpoolctl does not undo for such a build.
        for blas in blas_on_openmp():
            stack.callback(blas.openblas_set_num_threads, blas.openblas_get_num_threads())
            blas.openblas_set_num_threads(threads)
        torch.set_num_threads(threads)
        yield
