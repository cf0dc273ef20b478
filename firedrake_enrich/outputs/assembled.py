"""An integral of a plain solution that Firedrake assembles, which on a large mesh is far cheaper than tabulating it."""

import functools
from collections.abc import Sequence

import numpy as np
import ufl
from firedrake.assemble import get_assembler

from ..discrete.integrals import Integrals
from ..discrete.trial import State, Trial
from ..discrete.variation import Derivatives
from ..problem.equation import linearisation
from ..problem.problem import Problem
from ..quadrature.integrals import with_quadrature
from ..support.internals import RepeatedAssembly
from .functional import Functional


class Assembled(Functional):
    """A 0-form with no jump inside cells. Its parameters have their present values, and not those of a state."""

    def __init__(self, problem: Problem, trial: Trial, form: ufl.Form, degree: int) -> None:
        self._trial = trial
        self._form = with_quadrature(ufl.replace(form, {problem.unknown: trial.correction}), degree)
        self._value = None if self._form.empty() else get_assembler(self._form)
        self._slopes = RepeatedAssembly(linearisation(self._form, trial.correction), problem.space)

    def __call__(self, state: State) -> np.ndarray:
        self._trial.load(state)
        return np.array([0.0 if self._value is None else self._value.assemble()])

    def slopes(self, state: State) -> np.ndarray:
        self._trial.load(state)
        return self._slopes()[None].copy()

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(Integrals([self._form]), self._trial.parameters, [self._trial])

    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        self._trial.load(state)
        return np.array([self._derivatives(change) for change in changes])
