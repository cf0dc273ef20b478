"""Dirichlet conditions as indices and values of this rank's unknowns."""

import firedrake as fd
import numpy as np
import ufl

from ..problem.boundary import owned_nodes
from ..problem.problem import Problem
from ..support.internals import boundary_datum
from ..support.parallel import anywhere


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
        owned, width = space.node_set.size, space.value_size
        layout = np.arange(owned * width).reshape(owned, width)
        picks = []
        for bc in problem.bcs:
            nodes, component = owned_nodes(bc), bc.function_space().component
            picks.append((bc, nodes, layout[nodes] if component is None else layout[nodes, component, None]))
        self.fixed = np.unique(np.concatenate([np.empty(0, dtype=int), *(where.ravel() for _, _, where in picks)]))
        self._conditions = [(bc, nodes, np.searchsorted(self.fixed, where)) for bc, nodes, where in picks]
        boundary = space.boundary_nodes("on_boundary")
        free = np.setdiff1d(layout[boundary[boundary < owned]], self.fixed)
        self.everywhere = not anywhere(problem.mesh.comm, len(free))

    def values(self) -> np.ndarray:
        """Return the data at the fixed unknowns. As in Firedrake, a later condition overrides an earlier one."""
        values = np.zeros(len(self.fixed))
        for bc, nodes, where in self._conditions:
            if type(bc) is not fd.DirichletBC:
                _ = bc.function_arg  # a subclass may update its datum here
            datum = boundary_datum(bc)
            if isinstance(datum, ufl.classes.Zero):
                values[where] = 0
            elif isinstance(datum, fd.Constant):
                values[where] = datum.values()
            elif isinstance(function := bc.function_arg, fd.Function):
                values[where] = function.dat.data_ro[nodes].reshape(where.shape)
            else:
                values[where] = float(datum)
        return values
