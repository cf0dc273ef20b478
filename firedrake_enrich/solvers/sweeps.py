"""Checks the parameter values of a solve, and shares a sweep among the members of an ensemble. All collective."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import firedrake as fd

from ..bridge.prior import Prior
from ..problem.parameters import checked, current
from ..problem.problem import Problem
from ..support.parallel import agreed, anywhere

T = TypeVar("T")
Instance = dict[str, float]


def check_values(problem: Problem, prior: Prior | None, values: Mapping[str, Any]) -> Instance:
    """Return a value for every parameter, the same on all ranks. Warn if the prior extrapolates."""
    comm = problem.mesh.comm
    with agreed(comm):
        complete = checked(problem.parameters, current(problem.parameters) | dict(values))
    if comm.size > 1 and any(other != complete for other in comm.allgather(complete)):
        raise ValueError("The ranks were given different parameter values. Seed their samples alike.")
    for name, (low, high) in (prior and prior.box or {}).items():
        if not low <= complete[name] <= high:
            warnings.warn(
                f"Parameter '{name}' is outside the range [{low:g}, {high:g}] that the prior was trained on. "
                "The solution is valid, but the gain may be small.",
                stacklevel=3,
            )
    return complete


def check_samples(
    problem: Problem, prior: Prior | None, samples: Iterable[Mapping[str, float]], ensemble: fd.Ensemble | None
) -> list[Instance]:
    """Return the instances of a sweep, the same on all ranks and members."""
    comm = problem.mesh.comm
    with agreed(comm if ensemble is None else ensemble.global_comm):
        given = [dict(sample) for sample in samples]
    if ensemble is not None and anywhere(ensemble.global_comm, comm.size != ensemble.comm.size):
        raise ValueError("Each member needs the same samples, and the same mesh built with comm=ensemble.comm.")
    if ensemble is None:
        return _instances(problem, prior, given)
    with agreed(ensemble.global_comm):
        instances = _instances(problem, prior, given)
    check_same(ensemble, problem, instances)
    return instances


def _instances(problem: Problem, prior: Prior | None, samples: list[dict[str, float]]) -> list[Instance]:
    if len(set(problem.mesh.comm.allgather(len(samples)))) > 1:
        raise ValueError("The ranks were given different numbers of samples. Pass the same ones on each.")
    return [check_values(problem, prior, sample) for sample in samples]


def check_same(ensemble: fd.Ensemble, problem: Problem, more: object = None) -> None:
    """Check that the members' unknowns mean the same, so that they can exchange them."""
    mine = more, problem.mesh.coordinates.dat.data_ro.tobytes(), problem.space.dim()
    if anywhere(ensemble.global_comm, ensemble.ensemble_comm.bcast(mine) != mine):
        raise ValueError("Each member needs the same samples, and the same mesh built with comm=ensemble.comm.")


def shared_out(ensemble: fd.Ensemble, instances: list[Instance], solve: Callable[[list[Instance]], list[T]]) -> list[T]:
    """Let each member solve its share, and return all results in order."""
    across, members = ensemble.ensemble_comm, ensemble.ensemble_size
    with agreed(across):
        mine = solve(instances[across.rank :: members])
    shares = across.allgather(mine)
    return [shares[i % members][i // members] for i in range(len(instances))]
