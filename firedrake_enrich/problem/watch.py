"""Notices changes to the data in forms and expressions."""

from collections.abc import Iterable, Iterator

import firedrake as fd
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal


def subexpressions(item: ufl.Form | Expr) -> Iterator[Expr]:
    """Visit everything in a form or an expression, in the same order on every rank."""
    for expression in [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]:
        yield from unique_pre_traversal(expression)


class Watch:
    """Compares the values of every ``Function`` and ``Constant`` in `items` with those seen last.

    Values are compared, not version counters, since a write through a kept numpy view moves no counter.
    """

    def __init__(self, items: Iterable[ufl.Form | Expr], ignore: Iterable[object] = ()) -> None:
        skipped = set(map(id, ignore))
        found = {id(e): e for item in items for e in subexpressions(item) if isinstance(e, fd.Function | fd.Constant)}
        self._dats = [holder.dat for key, holder in found.items() if key not in skipped]
        self.seen: list[bytes] | None = None

    def changed(self) -> bool:
        """Say whether this rank's values differ from the last call's. The first call says yes."""
        now = [dat.data_ro.tobytes() for dat in self._dats]
        if now == self.seen:
            return False
        self.seen = now
        return True
