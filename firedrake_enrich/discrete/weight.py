"""The weight ``prior + lift`` of the multiplicative method: its choice and its checks. All collective."""

import numpy as np
from mpi4py import MPI

from ..support.parallel import agreed, largest_size, value_range

_VANISHING = 1e-11  # of the prior's size: rounding, on a side where it is built to be zero
_SPREADS = 10
_LEAST_SPREAD = 1e-6  # of its size, so that a constant prior still gets a positive weight


def choose_lift(low: float, high: float) -> float:
    """Return a lift that keeps the weight within 10% of a constant."""
    spread = max(high - low, _LEAST_SPREAD * abs(high))
    return (_SPREADS * spread or 1.0) - low


def lift_slope(comm: MPI.Comm, values: np.ndarray, slopes: np.ndarray) -> float:
    """Return the derivative of `choose_lift` for the extremes of some values, given theirs."""
    own = [(values[i], slopes[i]) for i in (values.argmin(), values.argmax())] if len(values) else []
    ends = [end for theirs in comm.allgather(own) for end in theirs]
    low, low_slope = min(ends)
    high, high_slope = max(ends)
    is_flat = high - low < _LEAST_SPREAD * abs(high)
    spread_slope = _LEAST_SPREAD * np.sign(high) * high_slope if is_flat else high_slope - low_slope
    return _SPREADS * spread_slope - low_slope


def over_weight(comm: MPI.Comm, values: np.ndarray, at_nodes: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Divide values at the fixed nodes by the weight, and give zero where that vanishes."""
    vanishes = abs(at_nodes[fixed]) <= _VANISHING * largest_size(comm, at_nodes)
    return np.divide(values, at_nodes[fixed], out=np.zeros_like(values), where=~vanishes)


def divide_by_weight(
    comm: MPI.Comm, mismatch: np.ndarray, at_nodes: np.ndarray, at_points: np.ndarray, fixed: np.ndarray, free: bool
) -> np.ndarray:
    """Check the weight at nodes and quadrature points, and return ``mismatch / weight`` at the fixed nodes."""
    low, high = value_range(comm, at_nodes, at_points)
    size = max(-low, high)
    sign = 1 if high >= -low else -1
    vanishes = abs(at_nodes[fixed]) <= _VANISHING * size
    others = np.delete(at_nodes, fixed[vanishes])
    with agreed(comm):
        vanishes_at_a_node = (sign * others <= _VANISHING * size).any()
        vanishes_between = (sign * at_points <= 0).any()
        if size == 0 or vanishes_at_a_node or vanishes_between:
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
    return over_weight(comm, mismatch, at_nodes, fixed)
