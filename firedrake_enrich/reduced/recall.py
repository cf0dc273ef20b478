"""Takes stored modes into a model, and checks whether their lessons still hold. All collective."""

from typing import NamedTuple

import numpy as np

from ..problem.parameters import Parameters, in_box
from ..support.choices import note
from .answer import Answer
from .calibration import Calibration
from .memory import Memory, Record
from .model import ReducedModel

_SHARE_LEFT = 0.25  # of one answer's residual, by another that is clearly better
_LARGEST_RESIDUAL = 0.1  # a larger one is so easy to cut that this would prove nothing


class Recalled(NamedTuple):
    """Lessons that still solve a problem, in a model's own coordinates, and what they show of its bounds."""

    records: list[Record]
    calibration: Calibration


def settles(before: Answer, after: Answer, tolerance: float) -> bool:
    """Say whether one answer is so much better than another that their difference is the other's error."""
    corrected = max(min(before.residual, _LARGEST_RESIDUAL), _SHARE_LEFT * tolerance)
    return bool(after.bounds) and after.residual <= _SHARE_LEFT * corrected


def _added(model: ReducedModel, memory: Memory) -> list[Record]:
    """Add the modes, and return the lessons in the coordinates that they then have."""
    basis = model.basis
    sizes = [0]
    kept_free = 0 if memory.records else basis.room // 2
    for mode in memory.modes:
        if basis.room > kept_free:
            model.add(mode, lift=True)
            model.add(mode, stabilised=not memory.records)  # lessons have brought their supremizers
        sizes.append(len(basis))
    to_new = basis.coordinates(memory.modes)
    return [
        Record(record.parameters, sizes[record.size], record.coordinates @ to_new[: len(record.coordinates)])
        for record in memory.records
    ]


def recall(model: ReducedModel, memory: Memory, parameters: Parameters, tolerance: float) -> Recalled | None:
    """Extend an empty model by a memory. Return None if its modes are no more than a guess."""
    records = [record for record in _added(model, memory) if in_box(parameters, record.parameters)]
    calibration = Calibration()
    for record in records[-Calibration.LESSONS_KEPT :]:
        (before,) = model.answers([record.parameters], record.size, record.coordinates)
        (after,) = model.answers([record.parameters], start=record.coordinates)
        if not settles(before, after, tolerance):
            note("The prior's lessons do not solve this problem, so its modes are only a guess.")
            return None
        error = after.coordinates.copy()
        error[: len(before.coordinates)] -= before.coordinates
        pessimism = model.pessimism(before, after.coordinates)
        calibration.observe(before, float(np.linalg.norm(error)), after.rows, pessimism)
    return Recalled(records, calibration) if records else None
