"""Training checkpoints: the best prior's file, with the state of the run added."""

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

from ...bridge.equations import Equations
from ...bridge.prior import Prior
from ...geometry.domain import Points
from ...prior import container
from ...prior.graph import Node, Symbol, constant, substitute
from ...support.parallel import agreed, anywhere
from ..ansatz.hints import Hints
from ..ansatz.network import MLP
from .first_order import Adam


def identify(
    equations: Equations,
    hints: Hints,
    data: Points | None,
    network: MLP | torch.nn.Module,
    optimizer: str | Adam | None,
    **choices: Any,
) -> dict[str, Any]:
    """Describe a run by its problem and settings, whatever its budget and number of ranks.

    Expressions are described by their values at arbitrary inputs, which do not depend on how UFL orders the terms.
    """
    domain = equations.domain
    ranges = {"x": np.column_stack([domain.low, domain.high]), "mu": domain.box}

    def arbitrary(trial: int, symbol: Symbol) -> Node:
        t = zlib.crc32(repr((trial, *symbol)).encode()) / 2**32
        low, high = ranges[symbol.kind][symbol.entry] if symbol.kind in ranges else (0.5, 1.0)
        return constant(low + t * (high - low))

    graphs = [*equations.residual, *equations.natural, *(datum for _, _, datum in equations.conditions)]
    graphs += [node for nodes in vars(hints).values() for node in nodes]
    values = [node.value for trial in range(3) for node in substitute(graphs, functools.partial(arbitrary, trial))]
    choices["numbers"] = np.nan_to_num([*values, *(domain.high - domain.low), *domain.box.ravel()]).tolist()
    choices["conditions"] = [list(map(str, bc.sub_domain)) for bc in equations.problem.bcs]
    choices["data"] = (
        data and hashlib.sha256(np.hstack([data.x, data.mu, data.values]).astype("f4").tobytes()).hexdigest()
    )
    if isinstance(network, MLP):
        choices |= asdict(network) | {"layers": None if network.layers is None else list(map(int, network.layers))}
    return choices | (asdict(optimizer) if isinstance(optimizer, Adam) else {"optimizer": optimizer})


def _agree(stored: Any, now: Any, name: str) -> bool:
    if name == "numbers":
        return len(stored) == len(now) and np.allclose(stored, now, rtol=1e-7, atol=0)
    return stored == now or (isinstance(stored, dict) and stored.items() <= now.items())


@dataclass(frozen=True)
class Checkpoint:
    """The best prior so far, and nested dicts and lists of numbers and tensors that continue the run."""

    best: Prior
    state: dict[str, Any]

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

        container.write(path, header | {"training": pack(self.state)}, tensors)

    @classmethod
    def read(cls, path: str | os.PathLike, device: torch.device, module: torch.nn.Module | None) -> "Checkpoint":
        with container.reading(path) as (header, tensors):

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
    ) -> "Checkpoint | None":
        """Read the file if there is one, and check that it belongs to this run. Collective."""
        if path is None or not anywhere(comm, os.path.exists(path)):
            return None
        with agreed(comm):
            checkpoint = cls.read(path, device, module)
            for name, stored in checkpoint.state["run"].items():
                if name not in identity or not _agree(stored, identity[name], name):
                    what = "another problem or form of the prior" if name == "numbers" else f"other settings ({name})"
                    raise ValueError(
                        f"The checkpoint {path} is from a run with {what}. Choose another file, or go on from its "
                        "prior with start=Prior.load(path)."
                    )
        return checkpoint
