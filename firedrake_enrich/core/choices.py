"""Keeps the reasons for the paths that a solver takes, so that a user can ask for them. Each is logged too."""

from __future__ import annotations

import contextvars
import functools
import inspect
import logging
import os
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

logger = logging.getLogger("firedrake_enrich")

T = TypeVar("T")
Work = TypeVar("Work", bound=Callable[..., Any])

_OPEN: contextvars.ContextVar[Journal | None] = contextvars.ContextVar("journal", default=None)
_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_LETTERS_OF_A_KIND = 24  # warnings that begin alike differ in their numbers alone


class Journal:
    """The choices of one solver. One that is made during the work of another solver reports to that one's too."""

    def __init__(self) -> None:
        self._outer = _OPEN.get()
        self._texts: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, kind: str, text: str) -> None:
        """Keep the last text of each kind, so that a long sweep does not repeat itself."""
        self._texts[kind] = text
        self._counts[kind] += 1
        if self._outer is not None:
            self._outer.add(kind, text)

    def lines(self) -> list[str]:
        """Return the choices in the order in which each was first made."""
        lines = []
        for kind, text in self._texts.items():
            count = self._counts[kind]
            lines.append(text if count == 1 else f"{text} (the last of {count} such choices)")
        return lines

    def run(self, work: Callable[..., T], /, *arguments: Any, **keywords: Any) -> T:
        """Do a solver's own work: its choices are kept here, and it stays off pyadjoint's tape."""
        import pyadjoint  # here, so that the networks load on a machine with no Firedrake

        token = _OPEN.set(self)
        try:
            with pyadjoint.stop_annotating():
                return work(*arguments, **keywords)
        finally:
            _OPEN.reset(token)

    def steps(self, work: Iterator[T]) -> Iterator[T]:
        """Do the same for a generator, but not for what the caller does between its items."""
        while (item := self.run(next, work, None)) is not None:
            yield item


def recorded(method: Work) -> Work:
    """Run a method in the `journal` of its object."""

    @functools.wraps(method)
    def in_journal(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return self.journal.run(method, self, *arguments, **keywords)

    return cast(Work, in_journal)


def note(message: str, *values: object) -> None:
    """Log a choice, and keep it for the solver at work. `values` fill the `message` in, as for ``logging``."""
    logger.info(message, *values, stacklevel=2)
    if (journal := _OPEN.get()) is not None:
        journal.add(message, message % values if values else message)


def warn(message: str) -> None:
    """Warn at the user's line that called the library, and keep the message for the solver at work."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(depth for depth, name in enumerate(files) if name.startswith(_PACKAGE))
    warnings.warn(message, stacklevel=outermost + 2)
    if (journal := _OPEN.get()) is not None:
        journal.add(message[:_LETTERS_OF_A_KIND], message)
