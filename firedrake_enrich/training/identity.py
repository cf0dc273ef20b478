"""Tells whether a checkpoint belongs to a run."""

import functools
import hashlib
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from ..geometry.domain import Points
from ..prior.graph import Node, Symbol, constant, substitute
from ..symbolic.equations import Equations
from .ansatz.hints import Hints
from .ansatz.network import MLP
from .residual.first_order import Adam
from .settings import Settings


def identify(equations: Equations, hints: Hints, data: Points | None, settings: Settings) -> dict[str, Any]:
    """Describe a run by its problem and settings, whatever its budget and number of ranks.

    Expressions are described by their values at arbitrary inputs, which do not depend on how UFL orders the terms.
    """
    domain = equations.domain
    ranges = {"x": np.column_stack([domain.low, domain.high]), "mu": domain.box}

    def arbitrary(trial: int, symbol: Symbol) -> Node:
        t = zlib.crc32(repr((trial, *symbol)).encode()) / 2**32
        low, high = ranges[symbol.kind][symbol.entry] if symbol.kind in ranges else (0.5, 1.0)
        return constant(low + t * (high - low))

    graphs = [*equations.evolution, *equations.natural, *(datum for _, _, datum in equations.conditions)]
    graphs += equations.initial if equations.problem.time else []
    graphs += [node for nodes in vars(hints).values() for node in nodes]
    values = [node.value for trial in range(3) for node in substitute(graphs, functools.partial(arbitrary, trial))]
    extents = domain.high - domain.low
    numbers = np.nan_to_num([*values, *extents, *domain.box.ravel()])
    identity: dict[str, Any] = {
        "seed": settings.seed,
        "weights": settings.weights,
        "points": settings.points,
        "corners": bool(settings.corners),
        "numbers": numbers.tolist(),
        "conditions": [list(map(str, bc.sub_domain)) for bc in equations.problem.bcs],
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
