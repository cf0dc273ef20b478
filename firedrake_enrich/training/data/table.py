"""Reads numeric columns from a text table as people, numpy and spreadsheets save it."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.choices import warn
from .numerals import Cell, is_number, to_floats

_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(r"#(?!#+$|[A-ZÀ-Ý¡¿][\w/]*[!?]$|N/?[A-Z]$)")  # but not a spreadsheet's ####, #DIV/0! or #N/A
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|σ|∑|mean|average|avg|mittelwert|moyenne"
    r"|median|min|max|minimum|maximum|std|stdev|count)( ?\(.*\))? ?[:=.]?"
)
_MISSING = re.compile(r"#.*|n/?a|[+-]?(nan|inf)|null|none", re.IGNORECASE)
_PRINTED_DIGITS = 2e-3  # a total that was printed to three digits is this near the sum
_ABOVE_ANY_ROW = 1.5  # a total exceeds each of its terms clearly


class Line(NamedTuple):
    """A row of a file, and the number of the line on which it ends."""

    number: int
    cells: list[str]


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        is_big_endian = start[::2].count(0) > start[1::2].count(0)
        encoding = "utf-16-be" if is_big_endian else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not {encoding} text ({error.reason}). Save it as CSV, or give encoding=") from None
        # Numbers read the same in every legacy code page, and a misread name simply matches no column.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\0", "").strip().strip("'\"").strip()


def _rows(text: str, separator: str) -> list[Line]:
    if separator == " ":
        text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}. Check its quotes") from None
    return [Line(line, cells) for line, cells in rows if any(cells)]


def _match(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Find each name's columns: by exact spelling if possible, and otherwise whatever the case."""
    cells = [cell.lstrip("#% ") for cell in cells]
    spellings = [_clean(name) for name in names]
    found = {}
    for name, spelling in zip(names, spellings):
        exact = [i for i, cell in enumerate(cells) if cell == spelling]
        loose = [i for i, cell in enumerate(cells) if cell.casefold() == spelling.casefold() and cell not in spellings]
        if exact or loose:
            found[name] = exact or loose
    return found


def _find_header(text: str, required: Sequence[str]) -> tuple[Line, str]:
    """Return the header, and the separator that reveals it."""
    nearest: tuple[int, int, list[str]] = (0, 0, list(required))
    for separator in _SEPARATORS:
        matches = []
        for line, cells in _rows(text, separator)[:200]:
            found = _match(cells, required)
            if len(found) == len(required):
                has_comment_sign = separator == " " and cells[0] in ("#", "##", "%", "//")
                matches.append(Line(line, cells[1:] if has_comment_sign else cells))
            elif matches and any(map(is_number, cells)):
                break
            elif len(found) > nearest[0]:
                nearest = len(found), line, [name for name in required if name not in found]
        if matches:  # the last one above the numbers, since a title may name the columns too
            return matches[-1], separator
    where = f"the header on line {nearest[1]} lacks" if nearest[0] else "no line is a header with"
    raise ValueError(f"{where} the column(s) {nearest[2]}. Rename them, or give columns= or encoding=")


def _body(text: str, header: Line, separator: str) -> list[Line]:
    """Return the rows below the header. numpy's header is free text, so their separator may be another."""

    def rows(separator: str) -> list[Line]:
        below = [row for row in _rows(text, separator) if row.number > header.number and row.cells != header.cells]
        return [row for row in below if not _COMMENT.match(row.cells[0]) and not row.cells[0].startswith("%")]

    own = rows(separator)
    width = len(header.cells)
    are_unsplit = all(len(cells) == 1 or cells[0].endswith((",", ";")) for _, cells in own)
    if width > 1 and are_unsplit:
        for other in map(rows, _SEPARATORS):
            if other and all(len(cells) == width and all(map(is_number, cells)) for _, cells in other):
                return other
    return own


def _is_text(cell: str) -> bool:
    return not re.match(r"[+\u2212-]?[.,]?\d", cell) and not _MISSING.fullmatch(cell)


def _are_units(cells: list[str]) -> bool:
    has_text = any(_is_text(cell) for cell in cells if cell)
    return has_text and all(_is_text(cell) or re.fullmatch(r"1(/.+)?", cell) for cell in cells)


def _leave_out(path: str | os.PathLike, line: int, what: str) -> None:
    warn(f"{path}, line {line}: {what} is left out. Remove it, or start it with #.")


def _without_trimmings(path: str | os.PathLike, rows: list[Line], positions: list[int]) -> list[Line]:
    """Drop a row of units above the numbers, labelled totals among them, and text below them."""

    def wanted(row: Line) -> list[str]:
        return [row.cells[i] for i in positions if i < len(row.cells)]

    if rows and _are_units(wanted(rows[0])):
        rows = rows[1:]
    while len(rows) > 1 and _is_text(rows[-1].cells[0]):
        line, cells = rows[-1]
        first = rows[0].cells
        if len(cells) >= len(first) and any(map(is_number, wanted(rows[-1]))):
            break
        if len(cells) > 1 and any(map(is_number, cells)) and _is_text(first[0]):
            break  # a labelled row that was cut short
        _leave_out(path, line, "the text below the table")
        rows = rows[:-1]
    labelled = [any(_SUMMARY.fullmatch(cell.casefold()) for cell in cells) for _, cells in rows]
    # A word that is also in the first row names a kind of measurement, not a summary.
    if not rows or labelled[0]:
        return rows
    for (line, _), summary in zip(rows, labelled):
        if summary:
            _leave_out(path, line, "a row of totals or statistics")
    return [row for row, summary in zip(rows, labelled) if not summary]


def _columns(
    path: str | os.PathLike, text: str, required: Sequence[str], optional: Sequence[str], decimal: str | None
) -> dict[str, np.ndarray]:
    (header_line, header), separator = _find_header(text, required)
    found = _match(header, [*required, *optional])
    taken = [position for positions in found.values() for position in positions]
    for name, positions in found.items():
        if len(positions) > 1 or taken.count(positions[0]) > 1:
            raise ValueError(f"line {header_line}: the column '{name}' is ambiguous. Give each column its own name")
    rows = _without_trimmings(path, _body(text, Line(header_line, header), separator), taken)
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
        numbers += [Cell(line, name, cells[position]) for name, (position,) in found.items()]
    values = np.reshape(to_floats(numbers, decimal), (len(rows), -1))
    # The sums of the columns. Positive and negative values that cancel prove nothing.
    sums = values[:-1].sum(0)
    sizes = abs(values[:-1]).max(0, initial=0)
    equals_the_sums = (abs(values[-1] - sums) <= _PRINTED_DIGITS * abs(sums)).all()
    stands_out = (abs(sums) > _ABOVE_ANY_ROW * sizes).any()
    if equals_the_sums and stands_out and len(values) > 3:
        _leave_out(path, rows[-1][0], "a row that is the sum of the others")
        values = values[:-1]
    return dict(zip(found, values.T))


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
        return _columns(path, _decode(Path(path).read_bytes(), encoding), required, optional, decimal)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
