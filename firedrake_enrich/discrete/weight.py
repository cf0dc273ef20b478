"""The weight ``prior + lift`` of the multiplicative method: its choice and its checks. All collective."""

import numpy as np
from mpi4py import MPI

from ..support.parallel import agreed

_VANISHING = 1e-11


def extremes(comm: MPI.Comm, *arrays: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value on any rank."""
    low, high = min(a.min(initial=np.inf) for a in arrays), max(a.max(initial=-np.inf) for a in arrays)
    lows, highs = zip(*comm.allgather((low, high)))
    return float(min(lows)), float(max(highs))


def choose_lift(low: float, high: float) -> float:
    """Return a lift that keeps the weight within 10% of a constant."""
    return (10 * max(high - low, 1e-6 * abs(high)) or 1.0) - low


def divide_by_weight(
    comm: MPI.Comm, mismatch: np.ndarray, at_nodes: np.ndarray, at_points: np.ndarray, fixed: np.ndarray, free: bool
) -> np.ndarray:
    """Check the weight at nodes and quadrature points, and return ``mismatch / weight`` at the fixed nodes."""
    low, high = extremes(comm, at_nodes, at_points)
    size, sign = max(-low, high), 1 if high >= -low else -1
    vanishes = abs(at_nodes[fixed]) <= _VANISHING * size
    others = np.delete(at_nodes, fixed[vanishes])
    with agreed(comm):
        if size == 0 or (sign * others <= _VANISHING * size).any() or (sign * at_points <= 0).any():
            raise ValueError(
                f"The weight prior + lift vanishes or changes sign away from the Dirichlet boundary: it runs from "
                f"{low:.3g} to {high:.3g}. Raise lift by more than {abs(low):.3g}, or leave lift out."
            )
        if (abs(mismatch[vanishes]) > 100 * _VANISHING * size).any():
            raise ValueError(
                "The weight prior + lift vanishes on the boundary, where the prior does not meet the Dirichlet data. "
                "Raise lift, or leave it out."
            )
        if free and not vanishes.all():
            raise ValueError(
                'boundary="free" needs a weight prior + lift that vanishes on the whole Dirichlet boundary, or the '
                'conditions would be lost. Use lift=0 and a prior with a level set, or boundary="strong".'
            )
    return np.divide(mismatch, at_nodes[fixed], out=np.zeros_like(mismatch), where=~vanishes)
