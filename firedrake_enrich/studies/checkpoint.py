"""The file in which a sweep keeps its finished rows, and the prior beside it."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import math
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..core.choices import note, warn
from ..core.files import atomic_path, decode
from ..core.parallel import agreed, on_first_rank
from ..enrichment.prior import Prior
from ..fem.fingerprint import digest
from ..prior import storage
from ..problem.parameters import key_of
from ..solvers.learning import LearningSolver
from .report import csv_cell

Row = dict[str, Any]
STUDY = "study"
_SECONDS_BETWEEN_PRIORS = 2.0  # at least; so much learning may be lost to a kill
_TIME_PER_SAVING = 10  # so that saving takes a tenth of a sweep at most


class RowFile:
    """A CSV file of a table's `columns`, and a last one in which each row names its study.

    `studies` has that name, and then those that earlier releases gave the same study.

    Rows are appended as they are finished. All ranks of `comm` get the same ones, and the first one writes.
    Construction is collective, and reads what an earlier call has left.

    Attributes
    ----------
    rows
        The finished ones, by the number of their design.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        columns: list[str],
        designs: list[dict[str, float]],
        studies: list[str],
        comm: MPI.Comm,
    ) -> None:
        self.path = Path(path)
        self._columns = columns
        self._studies = studies
        self._comm = comm
        self.rows: dict[int, Row]
        self.rows, altered = on_first_rank(comm, lambda: self._read(designs) if self.path.is_file() else ({}, 0))
        if altered:
            warn(f"{altered} rows of {path} were changed, rounded or cut short, so their designs are solved again.")
        self.rewrite()

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"Cannot resume from {self.path}: {cause}. It is left as it was. "
            "Give checkpoint= another path, or delete it."
        )

    def _lines(self) -> list[list[str]]:
        """Return the cells of each line under the header, less a last line that a kill has torn."""
        text = decode(self.path.read_bytes())
        try:
            lines = [line for line in csv.reader(io.StringIO(text, newline="")) if any(map(str.strip, line))]
        except csv.Error as error:
            raise self._refusal(f"it is not a CSV file ({error})") from None
        if not lines:
            return []
        header, *lines = ([cell.strip() for cell in line] for line in lines)
        expected = [csv_cell(column).strip() for column in [*self._columns, STUDY]]
        if header != expected:
            raise self._refusal(f"its columns are not this sweep's, which are {expected}, with commas")
        if lines and not text.endswith(("\n", "\r")):
            last = lines[-1]
            is_cut_short = any(own != last[-1] and own.startswith(last[-1]) for own in self._studies)
            if len(last) < len(header) or is_cut_short:
                lines.pop()
        return lines

    def _mark(self, row: Row) -> str:
        """Return a row's last cell: the study's name, and a checksum of the row's numbers."""
        numbers = [float(row.get(column, math.nan)) for column in self._columns[:-1]]
        return f"{self._studies[0]}-{digest(numbers, bool(row['failure']))[:8]}"

    def _parsed(self, number: int, line: list[str]) -> Row | None:
        """Return a row of this study, or None if its numbers are no longer those that were written."""
        if len(line) != len(self._columns) + 1:
            raise self._refusal(f"its row {number} has {len(line)} cells, and not {len(self._columns) + 1}")
        *texts, failure, mark = line
        if mark.partition("-")[0] not in self._studies:
            raise self._refusal("it is from other designs, another problem, or another solver or tolerance")
        try:
            row: Row = dict(zip(self._columns, [*(float(text or "nan") for text in texts), failure]))
        except ValueError:
            return None
        if math.isfinite(row["unknowns"]):
            row["unknowns"] = int(row["unknowns"])
        # The first release wrote no checksum, but a spreadsheet does not spell numbers as Python does.
        is_as_written = mark in self._studies[1:] and all(
            str(value) == text for value, text in zip(row.values(), texts)
        )
        return row if is_as_written or mark == self._mark(row) else None

    def _read(self, designs: list[dict[str, float]]) -> tuple[dict[int, Row], int]:
        """Return the rows that are intact, and how many are not."""
        open_designs = defaultdict(list)
        rows = {}
        for number, design in reversed(list(enumerate(designs))):
            open_designs[key_of(design)].append(number)
        names = list(designs[0]) if designs else []
        parsed = [self._parsed(number, line) for number, line in enumerate(self._lines(), 1)]
        for row in filter(None, parsed):
            if numbers := open_designs[tuple(row[name] for name in names)]:
                rows[numbers.pop()] = row
        return rows, len(parsed) - len(rows)

    def _cells(self, row: Row) -> list[Any]:
        return [*(csv_cell(row.get(column, math.nan)) for column in self._columns), self._mark(row)]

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

    Its header names the `study`, and a file that names no such study is never replaced. Of the members of an ensemble,
    one `writes`.
    """

    def __init__(self, rows: Path, study: str, solver: LearningSolver, writes: bool) -> None:
        self._rows = rows
        self._study = study
        self._solver = solver
        self._writes = writes
        self._comm = solver.problem.comm
        self._saved = 0
        self._due = time.perf_counter() + _SECONDS_BETWEEN_PRIORS

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        # Ctrl-C finds the ranks of a mesh in different places, so they cannot save together.
        if kind is KeyboardInterrupt and self._comm.size == 1:
            self.save(at_once=True)

    def _is_free(self, path: Path) -> bool:
        with contextlib.suppress(OSError, ValueError), storage.reading(path) as (header, _):
            return header.get(STUDY) == self._study
        return not path.exists()

    def _paths(self) -> Iterator[Path]:
        """Yield the usual path, and then others for when that is taken. Not collective."""
        yield self._rows.with_suffix(".prior.safetensors")
        yield from (self._rows.with_suffix(f".{number}.prior.safetensors") for number in itertools.count(2))

    def restore(self) -> None:
        """Give the solver what an earlier call has learned, if that can be read."""
        try:
            with agreed(self._comm):
                path = next(filter(self._is_free, self._paths()))
                # The first release named no study. Any prior is checked before it is trusted.
                prior = Prior.load(path if path.exists() else next(self._paths()))
            self._solver.recall(prior)
        except (OSError, ValueError) as error:
            note("The sweep resumes without what was learned before: %s", error)

    def _write(self, prior: Prior) -> None:
        header, tensors = prior.contents()
        path = next(filter(self._is_free, self._paths()))
        storage.write(path, header | {STUDY: self._study}, tensors, like=self._rows)

    def save(self, at_once: bool = False) -> None:
        """Write the prior if there are new snapshots, and if it is time or `at_once`."""
        if not self._writes or self._solver.snapshots == self._saved:
            return
        began = time.perf_counter()
        if at_once or self._comm.bcast(began >= self._due):
            prior = self._solver.prior
            on_first_rank(self._comm, lambda: self._write(prior))
            self._saved = self._solver.snapshots
            now = time.perf_counter()
            self._due = now + max(_SECONDS_BETWEEN_PRIORS, _TIME_PER_SAVING * (now - began))
