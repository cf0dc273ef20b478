"""Training checkpoints: the best prior's file, with the state of the training and what identifies it."""

from __future__ import annotations

import functools
import hashlib
import math
import os
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from ufl import as_ufl

from ..core.parallel import agreed, anywhere
from ..enrichment.prior import Prior
from ..fem.fingerprint import digest, fingerprint
from ..mesh.domain import Points
from ..prior import storage
from ..prior.graph import Node, Symbol, constant, substitute
from ..problem.equations import Equations
from ..problem.parameters import bounds
from .ansatz import MLP
from .first_order import Adam
from .hints import Hints
from .settings import Settings

_SAME_NUMBERS = 1e-7  # processors round the values of a problem's expressions differently


def _agree(stored: Any, now: Any, name: str) -> bool:
    if name == "numbers":
        return len(stored) == len(now) and np.allclose(stored, now, rtol=_SAME_NUMBERS, atol=0)
    return stored == now or (isinstance(stored, dict) and stored.items() <= now.items())


@dataclass(frozen=True)
class Checkpoint:
    """The best prior so far, and nested dicts and lists of numbers and tensors that continue the run."""

    best: Prior
    state: dict[str, Any]

    @property
    def is_of_snapshots(self) -> bool:
        """Whether the run has gone on to snapshots."""
        return "budget" in self.state

    @property
    def has_solves(self) -> bool:
        """Whether it has not finished them."""
        return "solves" in self.state

    def has_used(self, seconds: float | None, iterations: int | None) -> bool:
        """Say whether a run on snapshots has finished, with a budget at least as large as this one."""
        pairs = zip((seconds, iterations), self.state["budget"])
        return not self.has_solves and all((now or math.inf) <= (then or math.inf) for now, then in pairs)

    def write(self, path: str | os.PathLike) -> None:
        header, tensors = self.best.contents()

        def pack(item: Any) -> Any:
            if isinstance(item, torch.Tensor):
                tensors[name := f"training.{len(tensors)}"] = item
                return {"tensor": name}
            if isinstance(item, float) and not math.isfinite(item):
                return {"float": repr(item)}
            if isinstance(item, dict):
                return {key: pack(value) for key, value in item.items()}
            return [pack(value) for value in item] if isinstance(item, list | tuple) else item

        storage.write(path, header | {"training": pack(self.state)}, tensors)

    @classmethod
    def read(cls, path: str | os.PathLike, device: torch.device, module: torch.nn.Module | None) -> Checkpoint:
        with storage.reading(path) as (header, tensors):

            def unpack(item: Any) -> Any:
                if isinstance(item, dict) and set(item) == {"tensor"}:
                    return tensors[item["tensor"]]
                if isinstance(item, dict) and set(item) == {"float"}:
                    return float(item["float"])
                if isinstance(item, dict):
                    return {key: unpack(value) for key, value in item.items()}
                return [unpack(value) for value in item] if isinstance(item, list) else item

            if "training" not in header:
                raise ValueError("it is a prior, not a checkpoint. Train it further with start=Prior.load(path)")
            return cls(Prior.from_contents(header, tensors, device, module), unpack(header["training"]))

    @classmethod
    def of_run(
        cls,
        path: str | os.PathLike | None,
        identity: dict[str, Any],
        comm: MPI.Comm,
        device: torch.device,
        module: torch.nn.Module | None,
    ) -> Checkpoint | None:
        """Read the file if there is one, and check that it belongs to this run. Collective."""
        if path is None or not anywhere(comm, os.path.exists(path)):
            return None
        with agreed(comm):
            checkpoint = cls.read(path, device, module)
            for name, stored in checkpoint.state["run"].items():
                if name not in identity or not _agree(stored, identity[name], name):
                    is_of_the_problem = name in ("problem", "numbers")
                    what = "another problem or form of the prior" if is_of_the_problem else f"other settings ({name})"
                    raise ValueError(
                        f"The checkpoint {path} is from a run with {what}. Choose another file, or go on from its "
                        "prior with start=Prior.load(path)."
                    )
        return checkpoint


def _sampled(equations: Equations, hints: Hints) -> list[float]:
    """Return the values of a run's expressions at arbitrary inputs, by which the first release knew its problem."""
    domain = equations.domain
    ranges = {"x": np.column_stack([domain.low, domain.high]), "mu": domain.box}

    def arbitrary(trial: int, symbol: Symbol) -> Node:
        t = zlib.crc32(repr((trial, *symbol)).encode()) / 2**32
        low, high = ranges[symbol.kind][symbol.entry] if symbol.kind in ranges else (0.5, 1.0)
        return constant(low + t * (high - low))

    graphs = [*equations.evolution, *equations.natural, *(datum for _, _, datum in equations.conditions)]
    graphs += equations.initial
    graphs += [node for nodes in vars(hints).values() for node in nodes]
    values = [node.value for trial in range(3) for node in substitute(graphs, functools.partial(arbitrary, trial))]
    extents = domain.high - domain.low
    return np.nan_to_num([*values, *extents, *domain.box.ravel()]).tolist()


def identify(equations: Equations, hints: Hints, data: Points | None, settings: Settings) -> dict[str, Any]:
    """Describe a run by its problem and settings, whatever its budget and number of ranks. Collective."""
    problem = equations.problem
    given = [own if isinstance(own, list | tuple) else [own] for own in settings.form.values() if own is not None]
    form = [as_ufl(expression) for expressions in given for expression in expressions]
    identity: dict[str, Any] = {
        "seed": settings.seed,
        "weights": settings.weights,
        "points": settings.points,
        "corners": bool(settings.corners),
        "problem": digest(fingerprint(problem, form), bounds(problem.parameters)),
        "numbers": _sampled(equations, hints),
        "conditions": [list(map(str, bc.sub_domain)) for bc in problem.bcs],
        "data": None,
    }
    if data is not None:
        table = np.hstack([data.x, data.mu, data.values]).astype("f4")
        identity["data"] = hashlib.sha256(table.tobytes()).hexdigest()
    if isinstance(network := settings.network, MLP):
        identity |= asdict(network)
        identity["layers"] = None if network.layers is None else list(map(int, network.layers))
    optimizer = settings.optimizer
    return identity | (asdict(optimizer) if isinstance(optimizer, Adam) else {"optimizer": optimizer})
