"""Reads the numbers of a table, whatever its decimal mark and thousands separator."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])(\d{2,3}(?P=group))*\d{3}((?!(?P=group))[.,]\d*)?")


class Cell(NamedTuple):
    """The text of one number, and where it stands."""

    line: int
    column: str
    text: str


def _readings(text: str) -> dict[str, float]:
    """Return the text's value for each decimal mark under which it is a number."""
    text = text.replace("\u2212", "-")
    readings = {}
    grouped = _GROUPED.fullmatch(text)
    for mark, other in (".,", ",."):
        digits = text.replace(grouped["group"], "") if grouped and grouped["group"] != mark else text
        if other not in digits and _PLAIN.fullmatch(digits):
            readings[mark] = float(digits.replace(",", ".").lower().replace("d", "e"))
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}


def is_number(text: str) -> bool:
    """Say whether a text is a finite number in some spelling."""
    return bool(_readings(text))


def to_floats(cells: Sequence[Cell], decimal: str | None) -> list[float]:
    """Read all cells with one decimal mark. An error names the first that is no number, or is ambiguous."""
    readings = [_readings(cell.text) for cell in cells]
    for (line, column, text), values in zip(cells, readings):
        if not values:
            raise ValueError(f"line {line}: '{text}' in column '{column}' is not a plain, finite number. Correct it")
    votes = [mark for values in readings if len(values) == 1 for mark in values]
    mark = decimal or max(".,", key=votes.count)
    other = "," if mark == "." else "."
    # '1.234' among decimal commas may be a slip, unless the table shows elsewhere that it groups thousands.
    groups = decimal or any(other in cell.text and set(values) == {mark} for cell, values in zip(cells, readings))
    for (line, _, text), values in zip(cells, readings):
        doubtful = other in text and len(values) == 2 and not groups
        if doubtful and not votes:
            raise ValueError(f"line {line}: the comma in '{text}' may mark decimals or thousands. Give decimal=")
        if doubtful or mark not in values:
            raise ValueError(
                f"line {line}: '{text}' does not use the decimal mark '{mark}'. Use one decimal mark, "
                f"or give decimal='{mark}' if '{other}' separates thousands"
            )
    return [values[mark] for values in readings]
