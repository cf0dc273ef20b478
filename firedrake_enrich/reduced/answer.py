"""What the reduced problem says of one design."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem.parameters import Instance


class Bound(NamedTuple):
    """An error of at most ``factor * indicator + slack``, where the factor has to be calibrated."""

    indicator: np.ndarray
    slack: np.ndarray


@dataclass(frozen=True)
class Answer:
    """The reduced solution of one design. If it has no `bounds`, nothing is known of its error.

    Attributes
    ----------
    bounds
        On the absolute error of each output, and under None on that in L2.
    duals
        The ``[row, mode]`` coordinates of each output's adjoint.
    coercivity
        The least stiffness that the bounds assume, relative to the reference matrix.
    residual, dual_residuals
        The errors that the residuals suggest in the energy norm, relative to the solution and to each row's adjoint.
    sizes
        The norm of each field.
    is_blind
        Whether a saddle point has no modes yet to show its stability, so that its bounds are unlike any later ones.
    """

    parameters: Instance
    coordinates: np.ndarray
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    bounds: dict[str | None, Bound] = field(default_factory=dict)
    duals: dict[str, np.ndarray] = field(default_factory=dict)
    coercivity: float = math.nan
    residual: float = math.inf
    dual_residuals: dict[str, np.ndarray] = field(default_factory=dict)
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(1))
    is_blind: bool = False
