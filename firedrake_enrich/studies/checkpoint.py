"""The file in which a sweep keeps its finished rows, and the prior beside it."""

import csv
import io
import math
import os
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..bridge.prior import Prior
from ..prior.container import atomic_path
from ..solvers.learning import LearningSolver
from ..support.choices import note
from ..support.parallel import agreed, on_first_rank
from .report import csv_cell

Row = dict[str, Any]
STUDY = "study"
_SECONDS_BETWEEN_PRIORS = 2.0  # at least; so much learning may be lost to a kill
_TIME_PER_SAVING = 10  # so that saving takes a tenth of a sweep at most


class RowFile:
    """A CSV file of a table's `columns`, and a last one in which each row names its `study`.

    Rows are appended as they are finished. All ranks of `comm` get the same ones, and the first one writes.
    Construction is collective, and reads what an earlier call has left.

    Attributes
    ----------
    rows
        The finished ones, by the number of their design.
    """

    def __init__(
        self, path: str | os.PathLike, columns: list[str], designs: list[dict[str, float]], study: str, comm: MPI.Comm
    ) -> None:
        self.path = Path(path)
        self._columns = columns
        self._study = study
        self._comm = comm
        self.rows: dict[int, Row] = {}
        with agreed(comm):
            if comm.rank == 0 and self.path.exists():
                self.rows = self._read(designs)
        self.rows = comm.bcast(self.rows)
        self.rewrite()

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"Cannot resume from {self.path}: {cause}. It is left as it was. "
            "Give checkpoint= another path, or delete it."
        )

    def _lines(self) -> list[list[str]]:
        """Return the cells of each line under the header, less a last line that a kill has torn."""
        text = self.path.read_bytes().decode("utf-8-sig", errors="replace")
        try:
            lines = [line for line in csv.reader(io.StringIO(text, newline="")) if any(map(str.strip, line))]
        except csv.Error as error:
            raise self._refusal(f"it is not a CSV file ({error})") from None
        if not lines:
            return []
        header, *lines = ([cell.strip() for cell in line] for line in lines)
        expected = [csv_cell(column).strip() for column in [*self._columns, STUDY]]
        if header != expected:
            raise self._refusal(f"its columns are not this sweep's, which are {expected}, in UTF-8 and with commas")
        if lines and not text.endswith(("\n", "\r")):
            last = lines[-1]
            mark = last[-1]
            is_cut_short = len(last) < len(header) or (mark != self._study and self._study.startswith(mark))
            if is_cut_short:
                lines.pop()
        return lines

    def _parsed(self, number: int, line: list[str]) -> Row:
        if len(line) != len(self._columns) + 1:
            raise self._refusal(f"its row {number} has {len(line)} cells, and not {len(self._columns) + 1}")
        if line[-1] != self._study:
            raise self._refusal("it is from other designs, another problem, or another solver or tolerance")
        row: Row = dict(zip(self._columns, line))
        for column in self._columns[:-1]:
            try:
                row[column] = float(row[column] or "nan")
            except ValueError:
                raise self._refusal(f"its row {number} has {row[column]!r} for the number '{column}'") from None
        lacks_a_number = any(math.isnan(row[column]) for column in self._columns[:-1])
        if lacks_a_number and not row["failure"]:
            raise self._refusal(f"its row {number} lacks a number")
        if math.isfinite(row["unknowns"]):
            row["unknowns"] = int(row["unknowns"])
        return row

    def _read(self, designs: list[dict[str, float]]) -> dict[int, Row]:
        open_designs = defaultdict(list)
        rows = {}
        for number, design in reversed(list(enumerate(designs))):
            open_designs[tuple(design.values())].append(number)
        names = list(designs[0]) if designs else []
        for number, line in enumerate(self._lines(), 1):
            row = self._parsed(number, line)
            numbers = open_designs[tuple(row[name] for name in names)]
            if not numbers:
                raise self._refusal(f"its row {number} is repeated, or its parameters were changed or rounded")
            rows[numbers.pop()] = row
        return rows

    def _cells(self, row: Row) -> list[Any]:
        return [*(csv_cell(row.get(column, math.nan)) for column in self._columns), self._study]

    def append(self, number: int, row: Row) -> None:
        """Put a row on the disk. Collective."""
        self.rows[number] = row

        def write() -> None:
            with open(self.path, "a", newline="", encoding="utf-8") as file:
                csv.writer(file).writerow(self._cells(row))

        on_first_rank(self._comm, write)

    def rewrite(self) -> None:
        """Write the rows in the order of their designs, atomically. Collective."""

        def write() -> None:
            with atomic_path(self.path) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(map(csv_cell, [*self._columns, STUDY]))
                writer.writerows(self._cells(self.rows[number]) for number in sorted(self.rows))

        on_first_rank(self._comm, write)


class PriorFile:
    """Keeps what a solver has learned beside a `RowFile`. All methods are collective over the solver's mesh.

    Of the members of an ensemble, one `writes`.
    """

    def __init__(self, rows: Path, solver: LearningSolver, writes: bool) -> None:
        self._path = rows.with_suffix(".prior.safetensors")
        self._solver = solver
        self._writes = writes
        self._comm = solver.problem.mesh.comm
        self._saved = 0
        self._due = time.perf_counter() + _SECONDS_BETWEEN_PRIORS

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        # Ctrl-C finds the ranks of a mesh in different places, so they cannot save together.
        if kind is None or (kind is KeyboardInterrupt and self._comm.size == 1):
            self.save(at_once=True)

    def restore(self) -> None:
        """Give the solver what an earlier call has learned, if that can be read."""
        try:
            with agreed(self._comm):
                prior = Prior.load(self._path)
            self._solver.recall(prior)
        except (OSError, ValueError) as error:
            note("The sweep resumes without what was learned before: %s", error)

    def save(self, at_once: bool = False) -> None:
        """Write the prior if there are new lessons, and if it is time or `at_once`."""
        if not self._writes or self._solver.lessons == self._saved:
            return
        began = time.perf_counter()
        if at_once or self._comm.bcast(began >= self._due):
            self._solver.prior.save(self._path, self._comm)
            self._saved = self._solver.lessons
            now = time.perf_counter()
            self._due = now + max(_SECONDS_BETWEEN_PRIORS, _TIME_PER_SAVING * (now - began))
