"""All the outputs of a problem, kept in step with its data. All collective."""

import numpy as np
import ufl

from ..discrete.trial import Method, State, Trial
from ..problem.outputs import Extreme, Output, ufl_of
from ..problem.parameters import Instance, bounds, constants_of, current
from ..problem.problem import Problem
from ..quadrature.degrees import FOR_OUTPUTS
from ..support.parallel import anywhere
from ..support.watch import Watch
from .assembled import Assembled
from .extremes import ExtremeFunctional
from .functional import Functional
from .shortcut import Shortcut
from .tabulated import Tabulated, has_flux, is_rough


def _tabulated(problem: Problem, trial: Trial, output: Output, at_least: int) -> Tabulated:
    if isinstance(output, Extreme):
        return ExtremeFunctional(problem, trial, output)
    return Tabulated(problem, trial, output, at_least)


def check_finite(name: str, rows: np.ndarray, instance: Instance) -> None:
    """Raise if an output is not finite at a design. Not collective."""
    if not np.isfinite(rows).all():
        raise ValueError(f"The output '{name}' is not finite at {instance}. Check its integrand there.")


class Outputs:
    """Those of a trial function. Their data are read once, so that solutions that keep them never change."""

    def __init__(self, problem: Problem, trial: Trial, degree: int) -> None:
        self._comm = problem.mesh.comm
        self.functionals = {name: _tabulated(problem, trial, own, degree) for name, own in problem.outputs.items()}
        functionals = self.functionals.values()
        self._watch = problem.watch_outputs(with_residual=any(own.holds_residual for own in functionals))
        self._seen = self._watch.values()
        domain = problem.domain(whole=False)
        self.volume = self._comm.allreduce(domain.volumes.sum())
        prior = trial.method.prior
        # A user's own callable may change between designs, and the sums of modes are kept anyway.
        if prior is not None and prior.modes is None and prior.box == bounds(problem.parameters):
            linear = [own.linear for own in functionals if own.linear is not None]
            shortcut = Shortcut(prior, problem, domain, linear)
            for functional in functionals:
                functional.shortcut = shortcut

    def changed(self) -> bool:
        """Say whether the data of the outputs have changed."""
        return anywhere(self._comm, self._watch.values() is not self._seen)

    def __call__(self, name: str, state: State) -> np.ndarray:
        rows = self.functionals[name](state)
        check_finite(name, rows, state.parameters)
        return rows


class PlainOutputs:
    """Those of plain finite elements on a large mesh, by this rank's unknowns at the present parameter values."""

    def __init__(self, problem: Problem, degree: int) -> None:
        self._problem = problem
        self._degree = degree
        self._trial = Trial.of(problem, Method())
        self._functionals: dict[str, Functional] = {}
        self._data: dict[str, Watch] = {}
        ignored = [problem.unknown, *constants_of(problem.parameters)]
        for name, output in problem.outputs.items():
            if not isinstance(output, ufl.Form):
                self._data[name] = Watch(ufl_of(output), ignored)
            elif has_flux(problem, output) or is_rough(problem, output, degree):
                self._data[name] = Watch([problem.trained], ignored)
            else:
                own_degree = FOR_OUTPUTS.highest(problem.mesh, problem.degree, degree)
                self._functionals[name] = Assembled(problem, self._trial, output, own_degree)

    def __getitem__(self, name: str) -> Functional:
        # An interpolated coefficient changes with the parameters.
        if name in self._data and self._data[name].changed(self._problem.mesh.comm):
            self._functionals[name] = _tabulated(self._problem, self._trial, self._problem.outputs[name], self._degree)
        return self._functionals[name]

    def state(self, values: np.ndarray) -> State:
        """Return the state with these unknowns. Not collective."""
        return State(current(self._problem.parameters), values, 0)

    def rows(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return one output."""
        return self[name](self.state(values))

    def slopes(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return its ``[row, unknown]`` derivatives."""
        return self[name].slopes(self.state(values))

    def __call__(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.rows(name, values) for name in self._problem.outputs}
