"""Checks of plain arguments, and the limits on their sizes. docs/limits.md lists those."""

from __future__ import annotations

import numbers
import operator
import unicodedata
from collections.abc import Collection

MOST_STEPS = 10**6
SHORTEST_STEP = 1e-13  # of the time at its end
MOST_DESIGNS = 10**7
MOST_POINTS_IN_TRAINING = 10**7
MOST_WEIGHTS = 10**7
MOST_LAYERS = 1000
MOST_FOURIER_FEATURES = 1000
HIGHEST_DEGREE = 30
HIGHEST_QUADRATURE_DEGREE = 200
MOST_GRAPH_NODES = 200_000
MOST_GRAPH_DEPTH = 2000
LEAST_TOLERANCE = 1e-14


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Check that an optional setting is a whole number within its limits."""
    if value is None:
        return
    is_whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_whole or operator.index(value) < least:  # type: ignore[arg-type]
        kind = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise ValueError(f"{name} must be {kind}, not {value!r}.")
    if most is not None:
        check_limit(name, operator.index(value), most)  # type: ignore[arg-type]


def check_limit(name: str, size: float, most: int) -> None:
    """Check that a size is within its limit."""
    if size > most:
        raise ValueError(f"{name} is {size:,}, which is over the limit of {most:,}. Choose a smaller one.")


def check_tolerance(tolerance: object, below: float) -> None:
    """Check a relative tolerance."""
    if not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < below:
        raise ValueError(f"tolerance must be a positive relative error below {below:g}, not {tolerance!r}.")
    if float(tolerance) < LEAST_TOLERANCE:
        raise ValueError(
            f"tolerance is {tolerance!r}, which is under the limit of {LEAST_TOLERANCE:g}: float64 rounds by more. "
            "Choose a larger one."
        )


def spelled_as_in(names: Collection[str], name: str) -> str:
    """Return the one of `names` that Python takes for the same identifier as `name`, or else `name` itself.

    Python turns a micro sign into a Greek mu in a keyword or an attribute, but not in a string (PEP 3131).
    """
    if name in names or not isinstance(name, str):
        return name
    identifier = unicodedata.normalize("NFKC", name)
    return next((own for own in names if unicodedata.normalize("NFKC", str(own)) == identifier), name)
