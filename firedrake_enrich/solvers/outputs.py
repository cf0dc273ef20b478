"""The outputs of one solver, kept current. All collective."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..bridge.nesting import element_modes
from ..discrete.extremes import functional_of
from ..discrete.shortcut import MOST_PASSES, fit_shortcut
from ..discrete.trial import State, Trial
from ..problem.outputs import ufl_of
from ..problem.parameters import bounds, in_box
from ..problem.problem import Problem
from ..support.parallel import anywhere
from ..support.watch import Watch

_POINTS_FOR_A_FIT = 5_000_000
_FIT_GROWTH = 4


class Outputs:
    """Reads the data of a problem's outputs once, so that solutions that keep it never change."""

    def __init__(self, problem: Problem, trial: Trial, degree: int) -> None:
        self._problem = problem
        self._prior = trial.method.prior
        self.functionals = {
            name: functional_of(problem, trial, output, degree) for name, output in problem.outputs.items()
        }
        self.glimpses: Callable[[np.ndarray], np.ndarray] | None = None
        forms = [item for output in problem.outputs.values() for item in ufl_of(output)]
        if any(functional.holds_residual for functional in self.functionals.values()):
            forms.append(problem.trained)
        self._watch = Watch(forms, [problem.unknown, *(problem.parameters[name] for name in problem.parameters)])
        self._seen = self._watch.values()
        self.volume = problem.mesh.comm.allreduce(problem.domain(whole=False).volumes.sum())
        self._uses = dict.fromkeys(self.functionals, 0)
        self._next_fit = dict.fromkeys(self.functionals, 2.0)  # a single use would not repay it

    def changed(self) -> bool:
        """Say whether the data of the outputs have changed."""
        return anywhere(self._problem.mesh.comm, self._watch.values() is not self._seen)

    def _try_shortcut(self, name: str) -> None:
        """Fit one, with no more passes of the network than a few seconds or the uses so far repay."""
        functional = self.functionals[name]
        prior = self._prior
        mu = self._problem.parameters
        self._next_fit[name] = math.inf
        if not (functional.linear and self.glimpses and prior and prior.box == bounds(mu) and len(mu)):
            return
        if element_modes(prior) is not None:  # whose sums are kept anyway
            return
        points = max(self._problem.mesh.comm.allgather(functional.point_count))
        is_separated = "snapshots" in prior.settings  # so that a pass is one matrix product
        passes = math.inf if is_separated else max(_POINTS_FOR_A_FIT / max(points, 1), _FIT_GROWTH * self._uses[name])
        functional.shortcut = fit_shortcut(functional.linear, self.glimpses, self._problem.domain(whole=False), passes)
        if functional.shortcut is None and passes < MOST_PASSES:
            self._next_fit[name] = passes

    def __call__(self, name: str, state: State) -> np.ndarray:
        functional = self.functionals[name]
        mu = self._problem.parameters
        self._uses[name] += state.glimpse is not None
        if self._uses[name] >= self._next_fit[name]:
            self._try_shortcut(name)
        if functional.shortcut is not None and not in_box(mu, state.parameters):
            state = replace(state, glimpse=None)
        values = functional(state)
        if not np.isfinite(values).all():
            raise ValueError(f"The output '{name}' is not finite at {state.parameters}. Check its integrand there.")
        return values
