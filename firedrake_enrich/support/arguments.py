"""Checks of plain arguments."""

import operator


def check_count(name: str, value: object, least: int = 1) -> None:
    """Check that an optional setting is a whole number."""
    if value is None:
        return
    is_whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_whole or operator.index(value) < least:  # type: ignore[arg-type]
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
