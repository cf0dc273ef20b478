"""Exact derivatives of forms, as the parameters and all that follows them move together."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..bridge.binding import PriorField
from ..problem.parameters import Parameters
from ..problem.rewriting import varied
from .integrals import Integrals
from .trial import State, Trial


class Variation:
    """Differentiates forms in some `trials` and in the `fields` of their priors. All methods are collective."""

    def __init__(self, parameters: Parameters, trials: Sequence[Trial], fields: Sequence[PriorField] = ()) -> None:
        self._direction = {name: fd.Constant(0) for name in parameters}
        self._parameters = parameters
        self._twins = [Trial(trial.space, parameters, trial.method) for trial in trials]
        self._fields = {field: fd.Function(field.function.function_space()) for field in fields}
        self.steps: dict[Any, Any] = {parameters[name]: step for name, step in self._direction.items()}
        self.steps |= {field.function: step for field, step in self._fields.items()}
        for trial, twin in zip(trials, self._twins):
            self.steps |= dict(zip(trial.holders, twin.holders))

    def __call__(self, form: ufl.Form) -> ufl.Form:
        """Return the derivative of a form along the change that is loaded, with the same quadrature."""
        integrals = (integral.reconstruct(varied(integral.integrand(), self.steps)) for integral in form.integrals())
        return ufl.Form([integral for integral in integrals if not isinstance(integral.integrand(), ufl.classes.Zero)])

    def aim(self, direction: Mapping[str, float]) -> None:
        """Let the parameters move in a direction from their present values, and the priors with them."""
        for name, step in self._direction.items():
            step.assign(direction[name])
        constants = {self._parameters[name]: value for name, value in direction.items()}
        for field, step in self._fields.items():
            field.refresh_tangent(constants, step)

    def load(self, *changes: State) -> None:
        """Take the change of each trial function."""
        for twin, change in zip(self._twins, changes):
            twin.load(change)

    def prior_changes(self) -> np.ndarray:
        """Return the changes of all that the fields' `values` give."""
        return np.concatenate([np.empty(0), *(field.values(step) for field, step in self._fields.items())])


class Derivatives:
    """Those of some `integrals` in the `trials`, at the states for which the integrals were last assembled."""

    def __init__(self, integrals: Integrals, parameters: Parameters, trials: Sequence[Trial]) -> None:
        self._variation = Variation(parameters, trials, integrals.fields)
        self._integrals = Integrals([self._variation(form) for form in integrals.forms])

    def __call__(self, *changes: State) -> list:
        """Assemble them for a change of each trial function. Collective."""
        self._variation.aim(changes[0].parameters)
        self._variation.load(*changes)
        return self._integrals()
