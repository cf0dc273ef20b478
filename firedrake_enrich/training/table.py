"""Reads numeric columns from a text table as people, numpy and spreadsheets save it."""

from __future__ import annotations

import csv
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.choices import warn
from ..core.files import decode

_POWER_OF_TEN = re.compile(r"((?P<factor>.+?)\s*[×x·⋅*]\s*|(?P<sign>[+\u2212-]?))10(?P<exponent>[⁺⁻]?[⁰¹²³⁴-⁹]+)")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])(\d{2,3}(?P=group))*\d{3}((?!(?P=group))[.,]\d*)?")

_SEPARATORS = ",;\t| "
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*(""[^"]*)*"(?![^\s,;|])')
_COMMENT = re.compile(r"%|#(?!#+$|#{3,}[,;\t|]|[A-ZÀ-Ý¡¿][\w/]*[!?]|N/?[A-Z]\b)")  # but not ####, #DIV/0! or #N/A
_DATUM = re.compile(r"(?i)[+\u2212-]?[.,]?\d(?!/)|#|(n/?a|[+-]?(nan|inf)|null|none)$")  # a number, or a gap
_SUMMARY = re.compile(
    r"(?i)((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|σ|∑|mean|average|avg|mittelwert|moyenne"
    r"|median|min|max|minimum|maximum|sd|std|st(d|andard)?[. ]*dev(iation)?|count)( ?\(.*\))? ?[:=.]?"
)
_PRINTED_DIGITS = 5e-3  # a statistic that was printed to three digits is this near its value

Rows = dict[int, list[str]]
"""The cells on each line of a file."""


class Cell(NamedTuple):
    """The text of one number, where it stands, and whether it `may_be_text` instead."""

    line: int
    column: str
    text: str
    may_be_text: bool


def _readings(text: str) -> dict[str, float]:
    """Return the text's value for each decimal mark under which it is a number."""
    if power := _POWER_OF_TEN.fullmatch(text):
        text = f"{power['factor'] or power['sign'] + '1'}e{unicodedata.normalize('NFKC', power['exponent'])}"
    if "No" in map(unicodedata.category, text):  # a footnote or a fraction is no digit
        return {}
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    readings = {}
    grouped = _GROUPED.fullmatch(text)
    for mark, other in (".,", ",."):
        digits = text.replace(grouped["group"], "") if grouped and grouped["group"] != mark else text
        if other not in digits and _NUMBER.fullmatch(digits):
            readings[mark] = float(digits.replace(",", ".").lower().replace("d", "e"))
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}


def is_number(text: str) -> bool:
    """Say whether a text is a finite number in some spelling."""
    return bool(_readings(text))


def to_floats(cells: Sequence[Cell], decimal: str | None) -> list[float]:
    """Read all cells with one decimal mark. An error names the first that is no number, or is ambiguous."""
    readings = {cell: _readings(cell.text) for cell in cells}
    votes = [mark for values in readings.values() if len(values) == 1 for mark in values]
    mark = decimal or max(".,", key=votes.count)
    other = ".,".replace(mark, "")
    # '1.234' among decimal commas may be a slip, unless the table shows elsewhere that it groups thousands.
    groups = decimal or any(other in cell.text and set(values) == {mark} for cell, values in readings.items())
    for (line, column, text, may_be_text), values in readings.items():
        if not values and not may_be_text:
            raise ValueError(f"line {line}: '{text}' in column '{column}' is not a plain, finite number. Correct it")
        if values and (mark not in values or (other in text and not groups)):
            raise ValueError(
                f"line {line}: the '{other}' in '{text}' may mark decimals or thousands. "
                "Use one decimal mark, or give decimal="
            )
    return [values.get(mark, math.nan) for values in readings.values()]


def _rows(text: str, separator: str) -> Rows:
    """Split each line by itself, so that an open quote swallows none. A vertical tab is a line break within a cell."""
    rows = {}
    number = 0
    for line in text.split("\n"):
        number += 1 + line.count("\v")
        (cells,) = csv.reader(
            [" ".join(line.split()) if separator == " " else line], delimiter=separator, skipinitialspace=True
        )
        rows[number] = [cell.strip().strip("'\" ") for cell in cells]
    return {number: cells for number, cells in rows.items() if any(cells)}


def _spelling(title: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", title).lstrip("#%").split())


def _columns_named(name: str, header: list[str], names: Sequence[str]) -> list[int]:
    """Find a name's columns: by exact spelling if possible, and otherwise whatever the case."""
    name = _spelling(name)
    titles = list(enumerate(map(_spelling, header)))
    loose = [i for i, title in titles if title.casefold() == name.casefold() and title not in names]
    return [i for i, title in titles if title == name] or loose


def _find_header(text: str, names: Sequence[str]) -> tuple[int, list[str], str]:
    """Return the header's line and cells, and the separator that reveals it."""
    nearest = 1, list(names)
    for separator in _SEPARATORS:
        header = None
        for line, cells in list(_rows(text, separator).items())[:200]:
            lacking = [name for name in names if not _columns_named(name, cells, names)]
            if not lacking:  # the last one above the numbers counts, since a title may name the columns too
                header = line, cells[separator == " " and cells[0] in ("#", "##", "%", "//") :], separator
            elif header and any(map(is_number, cells)):
                break
            elif len(lacking) < len(nearest[1]):
                nearest = line, lacking
        if header:
            return header
    raise ValueError(
        "line {} lacks the column(s) {}. Save a workbook as CSV, rename the columns, or give columns= or "
        "encoding=".format(*nearest)
    )


def _body(text: str, after: int, header: list[str], separator: str) -> Rows:
    """Return the rows below the header. numpy's header is free text, so their separator may be another."""
    for own in separator + _SEPARATORS + separator:
        rows = _rows(text, own).items()
        body = {
            line: cells for line, cells in rows if line > after and cells != header and not _COMMENT.match(cells[0])
        }
        if body and all(sum(map(is_number, cells)) == len(cells) == len(header) for cells in body.values()):
            break
    return body


def _is_statistic(row: np.ndarray, table: np.ndarray) -> bool:
    """Say whether each number in a row is a statistic of its column in a table."""
    if not len(table):
        return False
    statistics = [table.sum(0), table.mean(0), table.std(0), table.std(0, ddof=len(table) > 1)]
    statistics += list(np.quantile(table, [0, 0.5, 1], axis=0))
    matches = np.isclose(statistics, row, _PRINTED_DIGITS, 0) | (np.round(statistics, 2) == row)
    return (matches.any(0) | np.isnan(row) | (row == len(table))).all()


def _check_summaries(lines: list[int], values: np.ndarray, is_summary: np.ndarray) -> None:
    """Raise unless the rows that are named as summaries are such, and no other may be one."""
    start = 0
    for i in np.flatnonzero(is_summary).tolist():
        if not _is_statistic(values[i], values[~is_summary]) and not _is_statistic(values[i], values[start:i]):
            raise ValueError(f"line {lines[i]} is named like a summary, but is none. Rename it, or start it with #")
        start = i + 1
    is_sum = len(lines) > 3 and np.allclose(values[-1], values[:-1].sum(0), _PRINTED_DIGITS, 0)
    if start < len(lines) and (start or is_sum):
        raise ValueError(f"line {lines[-1]} may be a summary. Start it with #, or move it up if it is a measurement")


def _columns(
    path: str | os.PathLike, text: str, required: Sequence[str], optional: Sequence[str], decimal: str | None
) -> dict[str, np.ndarray]:
    first, header, separator = _find_header(text, required)
    names = [*required, *optional]
    found = {name: own for name in names if (own := _columns_named(name, header, names))}
    taken = sum(found.values(), [])
    if not len(taken) == len(set(taken)) == len(found):
        raise ValueError(f"line {first}: a column of {list(found)} is ambiguous. Give each its own name")
    width = max(i for i, cell in enumerate(header) if cell) + 1
    rows: Rows = {}
    for line, cells in _body(text, first, header, separator).items():
        wanted = [cell for i, cell in enumerate(cells) if i in taken and cell and (rows or cell != "1")]  # 1 is a unit
        is_remark = len(cells) < width and 0 in taken and not _DATUM.match(cells[0])
        if is_remark or not any(map(_DATUM.match, wanted or cells)):
            if rows:  # above the numbers it is a row of units
                warn(f"{path}, line {line}: a row of text is left out. Remove it, or start it with #.")
        elif len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} field(s), but the header has {width}. "
                "Complete or remove the line, and check its quotes; with decimal commas, separate fields by semicolons"
            )
        else:
            rows[line] = cells
    if not rows:
        raise ValueError(f"there are no data below the header on line {first}")
    is_summary = np.array([any(map(_SUMMARY.fullmatch, cells)) for cells in rows.values()])
    is_summary &= not is_summary[0]  # a word that is in the first row names a kind of measurement
    *labels, last = (cells[0] for cells in rows.values())
    is_summary[-1] |= len(labels) > 2 and all(labels) and not last
    numbers = [
        Cell(line, name, rows[line][i], gap) for line, gap in zip(rows, is_summary) for name, i in zip(found, taken)
    ]
    values = np.reshape(to_floats(numbers, decimal), (len(rows), -1))
    _check_summaries(list(rows), values, is_summary)
    for line in np.compress(is_summary, list(rows)):
        warn(f"{path}, line {line}: a row of totals or statistics is left out. Remove it, or start it with #.")
    return dict(zip(found, values[~is_summary].T))


def read_columns(
    path: str | os.PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, np.ndarray]:
    """Return the named columns. An error names the file, the line and the cause."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")

    def as_one_line(quoted: re.Match) -> str:
        holds_a_row = sum(map(is_number, re.split(r'[\s,;|"]', quoted[0]))) >= len(required)
        return quoted[0] if holds_a_row else quoted[0].replace("\n", "\v")

    try:
        text = re.sub("[\0\x1a\u200b\ufeff]", "", decode(Path(path).read_bytes(), encoding))
        text = _QUOTED.sub(as_one_line, re.sub("\r\n?", "\n", text))
        return _columns(path, text, required, optional, decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
