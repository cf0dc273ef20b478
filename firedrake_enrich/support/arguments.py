"""Checks of plain arguments."""


def check_count(name: str, value: object, least: int = 1) -> None:
    """Check that an optional setting is a whole number."""
    if value is not None and (isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
