"""Everything that a user may change between solves, and how a change is noticed.

That is the values of a ``Function``, ``Cofunction`` or ``Constant``, the datum of a condition, and the coordinates of
any mesh involved. Values are compared, not version counters, since a write through a kept numpy view moves no counter.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .parallel import anywhere


def subexpressions(item: ufl.Form | Expr) -> Iterator[Expr]:
    """Visit everything in a form or an expression, in the same order on every rank."""
    for expression in [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]:
        yield from unique_pre_traversal(expression)


def _holders(item: Any) -> Iterable:
    if isinstance(item, fd.MeshGeometry):
        return [item.coordinates]
    if isinstance(item, ufl.Form | Expr):
        return (e for e in subexpressions(item) if isinstance(e, fd.Function | fd.Constant))
    return item.coefficients()


class Watch:
    """Compares the values in forms, expressions, cofunctions and meshes with those seen last."""

    def __init__(self, items: Iterable[Any], ignore: Iterable[object] = ()) -> None:
        skipped = set(map(id, ignore))
        found = {id(holder): holder for item in items for holder in _holders(item) if id(holder) not in skipped}
        self._holders = set(found)
        self._dats = [dat for holder in found.values() for dat in holder.dat]
        self._seen: list[bytes] | None = None

    def values(self) -> list[bytes]:
        """Return this rank's values, as the same object for as long as they stay the same."""
        now = [dat.data_ro.tobytes() for dat in self._dats]
        if now != self._seen:
            self._seen = now
        return self._seen

    def holds_any(self, holders: Iterable[object]) -> bool:
        """Say whether any of these Functions or Constants is watched."""
        return any(id(holder) in self._holders for holder in holders)

    def writes(self) -> list[int]:
        """Return how often Firedrake has written to each holder."""
        return [dat.dat_version for dat in self._dats]

    def changed(self, comm: Any) -> bool:
        """Say whether values differ from the last call's on any rank. The first call says yes. Collective."""
        before = self._seen
        return anywhere(comm, self.values() is not before)

    def forget(self) -> None:
        """Make the next call report a change, so that work that failed is tried again."""
        self._seen = None


class DataStamp(NamedTuple):
    """What a problem's solution depends on, besides its parameters, as this rank sees it. Compare with ``==``."""

    geometry: list[bytes]
    conditions: list[Expr]
    values: list[bytes]
    origin: DataStamp | None


def functions_in(*items: ufl.Form | Expr) -> list[fd.Function]:
    """List the Functions in some forms or expressions."""
    return [e for item in items for e in subexpressions(item) if isinstance(e, fd.Function)]


def contains(item: ufl.Form | Expr, kinds: Any) -> bool:
    """Say whether a form or an expression has a node of some types."""
    return any(isinstance(e, kinds) for e in subexpressions(item))
