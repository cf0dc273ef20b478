"""What outlasts a reduced model: it is saved as a prior, and is checked again after any change."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem.parameters import Instance


class Record(NamedTuple):
    """A lesson in the basis: how many modes there were before it, and the coordinates of its solution."""

    parameters: Instance
    size: int
    coordinates: np.ndarray


@dataclass(frozen=True)
class Memory:
    """This rank's ``[mode, unknown]`` values, and the lessons in them.

    Attributes
    ----------
    accepted
        How many designs the modes have answered.
    examples
        Further designs with their coordinates, for a network to learn from.
    """

    modes: np.ndarray
    records: list[Record] = field(default_factory=list)
    accepted: int = 0
    examples: list[tuple[Instance, np.ndarray]] = field(default_factory=list)
