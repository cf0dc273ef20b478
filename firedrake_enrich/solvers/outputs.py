"""The outputs of one solver, kept current. All collective."""

from dataclasses import replace

import numpy as np
import ufl

from ..discrete.discretisation import Discretisation
from ..discrete.outputs import Functional
from ..discrete.shortcut import fit_shortcut
from ..discrete.trial import State
from ..problem.parameters import bounds, in_box
from ..support.watch import Watch


class Outputs:
    """Reads the data of a problem's outputs once, so that solutions that keep it never change."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._problem = discretisation, (problem := discretisation.problem)
        self.functionals = {
            name: Functional(problem, discretisation.trial, output, discretisation.degree + 2)
            for name, output in problem.outputs.items()
        }
        forms = [output for output in problem.outputs.values() if isinstance(output, ufl.Form)]
        if any(len(functional.pieces) > 2 for functional in self.functionals.values()):
            forms.append(problem.trained)  # a flux holds the residual
        self._watch = Watch(forms, [problem.unknown, *(problem.parameters[name] for name in problem.parameters)])
        self._watch.values()
        self.volume = problem.mesh.comm.allreduce(problem.domain(whole=False).volumes.sum())
        self._uses = dict.fromkeys(self.functionals, 0)

    def fit(self, discretisation: Discretisation) -> bool:
        """Say whether these are still the outputs of a discretisation."""
        return not self._watch.changed(self._problem.mesh.comm) and discretisation is self._discretisation

    def __call__(self, name: str, state: State) -> np.ndarray:
        functional, prior, mu = (
            self.functionals[name],
            self._discretisation.trial.method.prior,
            self._problem.parameters,
        )
        self._uses[name] += 1
        # A single use would not repay the fit.
        if self._uses[name] == 2 and functional.linear and prior and prior.box == bounds(mu) and len(mu):
            functional.shortcut = fit_shortcut(
                functional.linear, self._discretisation.glimpses, self._problem.domain(whole=False)
            )
        if functional.shortcut is not None and not in_box(mu, state.parameters):
            state = replace(state, glimpse=None)
        values = functional(state)
        if not np.isfinite(values).all():
            raise ValueError(f"The output '{name}' is not finite at {state.parameters}. Check its integrand there.")
        return values
