"""Tables and figures that show users' labels as plain text."""

from __future__ import annotations

import base64
import csv
import html
import io
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from mpi4py import MPI

from ..core.arguments import spelled_as_in
from ..core.files import atomic_path
from ..core.parallel import on_first_rank

_NEEDS_AN_EXPONENT = 0.01  # smaller numbers would show mostly zeros


def as_label(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics, or hiding it for a leading underscore."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        if 1_000 <= abs(value) < 1_000_000_000:
            return f"{value:,.0f}"
        if 0 < abs(value) < _NEEDS_AN_EXPONENT:
            return f"{value:.2e}"
        return f"{value:.3g}"
    return "".join(character if character.isprintable() else " " for character in str(value))


def csv_cell(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    looks_like_a_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + value if looks_like_a_formula else value


class Table:
    """Rows under named columns. It prints aligned in a terminal, and as HTML in a notebook.

    ``table["name"]`` gives a column, and iterating gives one dict per row.

    Parameters
    ----------
    columns
        The names.
    rows
        One value per column in each.
    """

    def __init__(self, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self.columns = list(columns)
        self.rows = [list(row) for row in rows]
        if any(len(row) != len(self.columns) for row in self.rows):
            raise ValueError(f"Each row needs one value for each of the columns {self.columns}.")

    def __getitem__(self, column: str) -> list[Any]:
        name = spelled_as_in(self.columns, column)
        if name not in self.columns:
            raise KeyError(f"There is no column {column!r}. The columns are {self.columns}.")
        position = self.columns.index(name)
        return [row[position] for row in self.rows]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.columns, row)) for row in self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        lines = [list(map(_text, row)) for row in [self.columns, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*lines)]
        lines.insert(1, ["-" * width for width in widths])
        has_text = (any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.columns)))
        pads = [str.ljust if is_text else str.rjust for is_text in has_text]
        padded = ([pad(cell, width) for pad, cell, width in zip(pads, line, widths)] for line in lines)
        return "\n".join("  ".join(cells).rstrip() for cells in padded)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[Any]) -> str:
            # MathJax would otherwise typeset what lies between two dollar signs.
            texts = (html.escape(_text(cell)).replace("$", "<span>$</span>") for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f'<table class="tex2jax_ignore mathjax_ignore">{line("th", self.columns)}{body}</table>'

    def save(self, path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write a CSV file with every digit, atomically. Collective.

        Parameters
        ----------
        path
            The file.
        comm
            The ranks that make this call. The first one writes.
        """
        on_first_rank(comm, lambda: self._write(path))

    def _write(self, path: str | os.PathLike) -> None:
        with atomic_path(path) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(map(csv_cell, row) for row in [self.columns, *self.rows])


class Study(NamedTuple):
    """The result of a study, the same on every rank.

    Attributes
    ----------
    table : Table
        The numbers.
    figure : matplotlib.figure.Figure
        The picture.
    """

    table: Table
    figure: Figure

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=80)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        return f'{self.table._repr_html_()}<img src="{source}" alt="The figure of this study">'

    def save(self, stem: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write ``stem.csv`` and ``stem.png``, atomically. Collective.

        Parameters
        ----------
        stem
            The path without an ending.
        comm
            The ranks that make this call. The first one writes.
        """
        self.table.save(f"{os.fspath(stem)}.csv", comm)
        on_first_rank(comm, lambda: self._draw(f"{os.fspath(stem)}.png"))

    def _draw(self, path: str) -> None:
        with atomic_path(path) as scratch:
            self.figure.savefig(scratch, dpi=110)
