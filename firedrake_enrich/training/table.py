"""Reads numeric columns from a CSV file as people and spreadsheets save it."""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?!#+$|[A-ZÀ-Ý¡¿][\w/]*[!?]$|N/?[A-Z]$)")  # but not a spreadsheet's ####, #DIV/0! or #N/A

Row = tuple[int, list[str]]


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:400]:
        encoding = "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not {encoding} text ({error.reason}). Save it as CSV, or give encoding=") from None
        # Numbers read the same in every legacy code page, and a misread name simply matches no column.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip().strip("'\"").strip()


def _rows(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}. Check its quotes") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _match(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Find each name's columns: by exact spelling if possible, and otherwise whatever the case."""
    cells = [cell.lstrip("# ") for cell in cells]
    spellings = [_clean(name) for name in names]
    found = {}
    for name, spelling in zip(names, spellings):
        exact = [i for i, cell in enumerate(cells) if cell == spelling]
        loose = [i for i, cell in enumerate(cells) if cell.casefold() == spelling.casefold() and cell not in spellings]
        if exact or loose:
            found[name] = exact or loose
    return found


def _find_header(text: str, required: Sequence[str]) -> list[Row]:
    """Return the rows from the header on, split by the separator that reveals it."""
    nearest: tuple[int, int, list[str]] = (0, 0, list(required))
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        for position, (line, cells) in enumerate(rows[:200]):
            found = _match(cells, required)
            if len(found) == len(required):
                return rows[position:]
            if len(found) > nearest[0]:
                nearest = len(found), line, [name for name in required if name not in found]
    where = f"the header on line {nearest[1]} lacks" if nearest[0] else "no line is a header with"
    raise ValueError(f"{where} the column(s) {nearest[2]}. Rename them, or give columns= or encoding=")


def _check_decimal_mark(cells: list[tuple[int, str]], decimal: str | None) -> None:
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    if decimal is None and not (marked["."] and marked[","]):
        if marked[","] and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked[","]):
            line, cell = marked[","][0]
            raise ValueError(f"line {line}: the comma in '{cell}' may mark decimals or thousands. Give decimal=")
        return
    decimal = decimal or max(marked, key=lambda mark: len(marked[mark]))
    for line, cell in marked["," if decimal == "." else "."][:1]:
        raise ValueError(
            f"line {line}: '{cell}' does not use the decimal mark '{decimal}'. "
            "Use one decimal mark, and no thousands separators"
        )


def _columns(text: str, required: Sequence[str], optional: Sequence[str], decimal: str | None) -> dict[str, np.ndarray]:
    (header_line, header), *rows = _find_header(text, required)
    found = _match(header, [*required, *optional])
    taken = [position for positions in found.values() for position in positions]
    for name, positions in found.items():
        if len(positions) > 1 or taken.count(positions[0]) > 1:
            raise ValueError(f"line {header_line}: the column '{name}' is ambiguous. Give each column its own name")
    rows = [(line, cells) for line, cells in rows if cells != header and not _COMMENT.match(cells[0])]
    if not rows:
        raise ValueError(f"there are no data below the header on line {header_line}")
    width = max(i for i, cell in enumerate(header) if cell) + 1
    numbers = []
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} field(s), but the header has {width}. "
                "Complete or remove the line; with decimal commas, separate the fields by semicolons"
            )
        for name, (position,) in found.items():
            cell = cells[position].replace("\u2212", "-")
            if not _NUMBER.fullmatch(cell) or not math.isfinite(_value(cell)):
                raise ValueError(f"line {line}: '{cell}' in column '{name}' is not a plain, finite number. Correct it")
            numbers.append((line, cell))
    _check_decimal_mark(numbers, decimal)
    return dict(zip(found, np.array([_value(cell) for _, cell in numbers]).reshape(len(rows), -1).T))


def _value(cell: str) -> float:
    return float(cell.replace(",", ".").lower().replace("d", "e"))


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
    try:
        return _columns(_decode(Path(path).read_bytes(), encoding), required, optional, decimal)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
