"""An output as a reduced functional of pyadjoint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from ..core.parallel import anywhere
from ..problem.outputs import check_name
from ..problem.parameters import assigned, current
from .solution import Solution
from .solver import Solver


class _OutputBlock(pyadjoint.Block):
    """One solve and one output. The solver's own Firedrake calls stay off every tape."""

    def __init__(self, solver: Solver, name: str, controls: Sequence[fd.Function]) -> None:
        super().__init__()
        self._solver = solver
        self._name = name
        self._data_of_outputs = solver.problem.watch_outputs()
        self._solved_for: tuple | None = None
        for control in controls:
            self.add_dependency(control)

    def solution(self, inputs: Sequence[fd.Function]) -> Solution:
        problem = self._solver.problem
        values = dict(zip(problem.parameters, map(float, inputs)))
        key = values, problem.stamp(), self._data_of_outputs.values()
        if anywhere(problem.comm, self._solved_for != key):
            with assigned(problem.parameters, {}):
                self._solution = self._solver.solve(**values)
            self._solved_for = key
        return self._solution

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> pyadjoint.AdjFloat:
        return pyadjoint.AdjFloat(self.solution(inputs).output(self._name))

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> list:
        gradient = self.solution(inputs).gradient(self._name)
        if unknown := [name for name, slope in gradient.items() if np.isnan(slope)]:
            raise ValueError(
                f"The output '{self._name}' has no derivative by {unknown}, which move the edge of a conditional. "
                "Smooth that edge, or move it with deformation=."
            )
        return list(gradient.values())

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> fd.Cofunction:
        slope = fd.Cofunction(inputs[idx].function_space().dual())
        slope.dat.data[...] = float(adj_inputs[0]) * prepared[idx]
        return slope

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> float:
        steps = [0.0 if step is None else float(step) for step in tlm_inputs]
        return float(np.dot(self.prepare_evaluate_adj(inputs, None, None), steps))


def reduced_functional(solver: Solver, name: str) -> pyadjoint.ReducedFunctional:
    """Return an output as a function of the parameters, for pyadjoint's ``minimize`` and ``taylor_test``. Collective.

    It has a tape of its own, and leaves the parameters as they were. It has first derivatives alone.

    Parameters
    ----------
    solver
        Any of the library's solvers.
    name
        The name of an output that is one number.

    Returns
    -------
    pyadjoint.ReducedFunctional
        Its controls are ``Function``\\ s of the real space on the problem's mesh, one for each parameter in declared
        order. They start at the parameters' present values.
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"reduced_functional needs a solver, not a {type(solver).__name__}.")
    problem = solver.problem
    check_name(problem.outputs, name)
    if not len(problem.parameters):
        raise ValueError("The problem has no parameters to serve as controls. Pass parameters= to Problem.")
    if problem.output_shape(name):
        raise ValueError(f"The output '{name}' is a vector, but a functional is one number. Integrate a component.")
    # Until firedrake.adjoint is imported there is no working tape, which pyadjoint's blocks ask for.
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        real = fd.FunctionSpace(problem.mesh, "R", 0)
        controls = [fd.Function(real, val=value, name=key) for key, value in current(problem.parameters).items()]
        block = _OutputBlock(solver, name, controls)
        value = pyadjoint.AdjFloat(block.solution(controls).output(name))
        tape.add_block(block)
        block.add_output(value.create_block_variable())
        # In l2, so that the gradient does not depend on the mesh's volume.
        return pyadjoint.ReducedFunctional(value, [pyadjoint.Control(c, riesz_map="l2") for c in controls], tape=tape)
