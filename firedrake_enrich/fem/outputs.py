"""All the outputs of a problem, kept in step with its data. All collective."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import ufl
from firedrake.assemble import get_assembler

from ..core.internals import RepeatedAssembly
from ..core.parallel import anywhere
from ..core.watch import Watch
from ..enrichment.trial import Method, State, Trial
from ..mesh.quadrature import FOR_OUTPUTS, with_quadrature
from ..problem.equation import is_linear, linearisation
from ..problem.outputs import Extreme, Output, ufl_of
from ..problem.parameters import Design, constants_of, current
from ..problem.problem import Problem
from .extremes import ExtremeFunctional
from .integrals import Derivatives, Integrals
from .sums import Functional
from .tabulated import Tabulated, is_rough


class Assembled(Functional):
    """A 0-form with no jump inside cells. Its parameters have their present values, and not those of a state."""

    def __init__(self, problem: Problem, trial: Trial, form: ufl.Form, degree: int) -> None:
        self._trial = trial
        self._degree = degree
        self._form = with_quadrature(ufl.replace(form, {problem.unknown: trial.correction}), degree)
        self._value = None if self._form.empty() else get_assembler(self._form)
        self._by_unknowns = RepeatedAssembly(linearisation(self._form, trial.correction), problem.space)

    def __call__(self, state: State) -> np.ndarray:
        self._trial.load(state)
        return np.array([0.0 if self._value is None else self._value.assemble()])

    def jacobian(self, state: State) -> np.ndarray:
        self._trial.load(state)
        return self._by_unknowns()[None].copy()

    @functools.cached_property
    def hessian(self) -> ufl.Form | None:
        """The form of its second derivatives, if it is quadratic in the solution."""
        unknown = self._trial.correction
        slope = linearisation(self._form, unknown)
        hessian = linearisation(slope, unknown)
        if hessian.empty() or not is_linear(slope, hessian, unknown):
            return None
        return with_quadrature(hessian, self._degree)

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(Integrals([self._form]), self._trial.parameters, [self._trial])

    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        self._trial.load(state)
        return np.array([self._derivatives(change) for change in changes])


def _tabulated(problem: Problem, trial: Trial, output: Output, at_least: int) -> Tabulated:
    if isinstance(output, Extreme):
        return ExtremeFunctional(problem, trial, output)
    return Tabulated(problem, trial, output, at_least)


def check_finite(name: str, rows: np.ndarray, design: Design) -> None:
    """Raise if an output is not finite at a design. Not collective."""
    if not np.isfinite(rows).all():
        raise ValueError(f"The output '{name}' is not finite at {design}. Check its integrand there.")


class Outputs:
    """Those of a trial function. Their data are read once, so that solutions that keep them never change."""

    def __init__(self, problem: Problem, trial: Trial, degree: int) -> None:
        self._comm = problem.comm
        self.functionals = {name: _tabulated(problem, trial, own, degree) for name, own in problem.outputs.items()}
        functionals = self.functionals.values()
        self._watch = problem.watch_outputs(with_residual=any(own.holds_residual for own in functionals))
        self._seen = self._watch.values()
        self.volume = self._comm.allreduce(problem.domain().volumes.sum())

    def __getitem__(self, name: str) -> Tabulated:
        return self.functionals[name]

    def changed(self) -> bool:
        """Say whether the data of the outputs have changed."""
        return anywhere(self._comm, self._watch.values() is not self._seen)


class PlainOutputs:
    """Those of plain finite elements on a large mesh, by this rank's unknowns at the present parameter values."""

    def __init__(self, problem: Problem, degree: int) -> None:
        self._problem = problem
        self._degree = degree
        self._trial = Trial.of(problem, Method())
        self._functionals: dict[str, Functional] = {}
        self._data: dict[str, Watch] = {}
        self._last = State({}, np.empty(0), 0)
        ignored = [problem.unknown, *constants_of(problem.parameters)]
        for name, output in problem.outputs.items():
            if not isinstance(output, ufl.Form):
                self._data[name] = Watch(ufl_of(output), ignored)
            elif problem.has_flux(output) or is_rough(problem, output, degree):
                self._data[name] = Watch([problem.trained], ignored)
            else:
                own_degree = FOR_OUTPUTS.highest(problem.mesh, problem.degree, degree)
                self._functionals[name] = Assembled(problem, self._trial, output, own_degree)

    def __getitem__(self, name: str) -> Functional:
        # An interpolated coefficient changes with the parameters.
        if name in self._data and self._data[name].changed(self._problem.comm):
            self._functionals[name] = _tabulated(self._problem, self._trial, self._problem.outputs[name], self._degree)
        return self._functionals[name]

    @functools.cached_property
    def volume(self) -> float:
        return self._problem.comm.allreduce(self._problem.domain().volumes.sum())

    def state(self, values: np.ndarray) -> State:
        """Return the state with these unknowns: the last one if it is equal, whose cuts are known. Not collective."""
        design = current(self._problem.parameters)
        if design != self._last.parameters or not np.array_equal(values, self._last.values):
            self._last = State(design, values.copy(), 0)
        return self._last

    def rows(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return one output."""
        return self[name](self.state(values))

    def jacobian(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return its ``[row, unknown]`` derivatives."""
        return self[name].jacobian(self.state(values))

    def __call__(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.rows(name, values) for name in self._problem.outputs}
