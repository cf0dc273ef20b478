"""Dirichlet conditions as indices and values of this rank's unknowns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..core.internals import boundary_datum, keep_boundary_kernels
from ..core.parallel import anywhere
from ..core.watch import subexpressions
from ..mesh.fields import Field, fields_of, has_point_values, nodes_on
from ..problem.boundary import held_by, owned_nodes
from ..problem.problem import Problem
from ..problem.rewriting import unmixed, varied


def _layout(field: Field) -> np.ndarray:
    """Return the ``[node, stored number]`` positions of a field's unknowns."""
    return np.arange(field.owned.start, field.owned.stop).reshape(-1, field.space.block_size)


class Dirichlet:
    """The unknowns that a problem's conditions fix. All methods are collective.

    Attributes
    ----------
    fixed
        Sorted positions in the flattened array of this rank's unknowns.
    everywhere
        Whether every unknown on the boundary is fixed.
    """

    def __init__(self, problem: Problem) -> None:
        space = problem.space
        self._width = space.value_size
        keep_boundary_kernels(problem.bcs)
        picks = []
        for bc in problem.bcs:
            nodes = owned_nodes(bc)
            held = held_by(bc)
            layout = _layout(held.field)[nodes]
            picks.append((bc, nodes, layout if held.component is None else layout[:, held.component, None]))
        picked = [where.ravel() for _, _, where in picks]
        self.fixed = np.unique(np.concatenate([np.empty(0, dtype=int), *picked]))
        self._conditions = [(bc, nodes, np.searchsorted(self.fixed, where)) for bc, nodes, where in picks]
        on_the_boundary = [_layout(field)[nodes_on(field.space)].ravel() for field in fields_of(space)]
        free = np.setdiff1d(np.concatenate(on_the_boundary), self.fixed)
        self.everywhere = not anywhere(problem.comm, len(free))
        self._varied: dict[tuple, fd.DirichletBC | None] = {}

    def nodes_and_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes of one field's fixed unknowns, and where those are among the nodes' flattened values."""
        nodes, positions = np.unique(self.fixed // self._width, return_inverse=True)
        return nodes, positions * self._width + self.fixed % self._width

    def values(self) -> np.ndarray:
        """Return the data at the fixed unknowns."""
        return self._gathered([bc for bc, _, _ in self._conditions])

    def derivatives(self, steps: Mapping[Any, Any]) -> np.ndarray:
        """Return the data's derivatives, as the Constants in `steps` move along their values there."""
        moving = {holder: step for holder, step in steps.items() if isinstance(holder, fd.Constant)}
        conditions: list[fd.DirichletBC | None] = []
        for bc, _, _ in self._conditions:
            datum = boundary_datum(bc)
            if (key := (bc.function_space(), datum, id(steps))) not in self._varied:
                follows = any(isinstance(e, fd.Constant) and e in moving for e in subexpressions(datum))
                slope = varied(unmixed(datum), moving) if follows else None
                self._varied[key] = None if slope is None else fd.DirichletBC(bc.function_space(), slope, "on_boundary")
            conditions.append(self._varied[key])
        return self._gathered(conditions)

    def _gathered(self, conditions: Sequence[fd.DirichletBC | None]) -> np.ndarray:
        """Take each condition's datum from its counterpart here. As in Firedrake, a later one overrides an earlier."""
        values = np.zeros(len(self.fixed))
        for bc, (_, nodes, where) in zip(conditions, self._conditions):
            if bc is None:
                values[where] = 0
                continue
            if type(bc) is not fd.DirichletBC:
                _ = bc.function_arg  # a subclass may update its datum here
            datum = boundary_datum(bc)
            if isinstance(datum, ufl.classes.Zero):
                values[where] = 0
            elif isinstance(datum, fd.Constant) and has_point_values(bc.function_space()):
                values[where] = datum.values()
            elif isinstance(function := bc.function_arg, fd.Function):
                values[where] = function.dat.data_ro[nodes].reshape(where.shape)
            else:
                values[where] = float(datum)
        return values
