"""A problem's outputs as functions of its unknowns, at the present parameter values. All collective."""

import functools

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..discrete.extremes import functional_of
from ..discrete.forms import with_quadrature
from ..discrete.functionals import Integrals
from ..discrete.outputs import Functional, has_flux, is_rough, output_degree
from ..discrete.trial import Method, State, Trial
from ..discrete.variation import Derivatives
from ..problem.outputs import Output, ufl_of
from ..problem.parameters import current
from ..problem.problem import Problem
from ..support.internals import RepeatedAssembly, get_assembler
from ..support.watch import Watch


class Integral:
    """An output that Firedrake assembles, which on a large mesh is far cheaper than tabulating it."""

    may_have_a_pole = False

    def __init__(self, problem: Problem, form: ufl.Form, degree: int) -> None:
        self._trial = Trial.of(problem, Method())
        self._state = self._trial.correction
        self._form = form = with_quadrature(ufl.replace(form, {problem.unknown: self._state}), degree)
        self._value = None if form.empty() else get_assembler(form)
        slopes = expand_derivatives(fd.derivative(form, self._state)) if self._state in form.coefficients() else None
        self._slopes = RepeatedAssembly(slopes or ufl.Form([]), problem.space)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the output's rows."""
        self._state.dat.data_wo.reshape(-1)[:] = values
        return np.array([0.0 if self._value is None else self._value.assemble()])

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the ``[row, unknown]`` derivatives."""
        self._state.dat.data_wo.reshape(-1)[:] = values
        return self._slopes()[None].copy()

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(Integrals([self._form]), self._trial.parameters, [self._trial])

    def derivatives(self, values: np.ndarray, changes: list[State]) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives, given the change with each parameter."""
        self._state.dat.data_wo.reshape(-1)[:] = values
        return np.array([self._derivatives(change) for change in changes])

    def movers(self, values: np.ndarray) -> set[int]:
        """Return the parameters that move a jump, of which it has none."""
        return set()

    def pole(self, values: np.ndarray) -> list[float] | None:
        """Return where it grows without bound, which it never does."""
        return None


class Tabulated:
    """A point value, an extreme, a flux from the residual or an integral that jumps, as other solvers take them."""

    def __init__(self, problem: Problem, output: Output, degree: int) -> None:
        self._parameters = problem.parameters
        self._comm = problem.mesh.comm
        self._tabulate = functools.partial(functional_of, problem, Trial.of(problem, Method()), output, degree)
        constants = [problem.parameters[name] for name in problem.parameters]
        self._data = Watch(
            [problem.trained] if isinstance(output, ufl.Form) else ufl_of(output), [problem.unknown, *constants]
        )

    @property
    def _functional(self) -> Functional:
        if self._data.changed(self._comm):  # as an interpolated coefficient does with the parameters
            self._tabulated = self._tabulate()
        return self._tabulated

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the output's rows."""
        return self._functional(State(current(self._parameters), values, 0))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the ``[row, unknown]`` derivatives."""
        return np.array(self._functional.slopes(State(current(self._parameters), values, 0)))

    def derivatives(self, values: np.ndarray, changes: list[State]) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives, given the change with each parameter."""
        return self._functional.derivatives(State(current(self._parameters), values, 0), changes)

    def movers(self, values: np.ndarray) -> set[int]:
        """Return the positions of the parameters that move a jump."""
        return self._functional.movers(State(current(self._parameters), values, 0))

    @property
    def may_have_a_pole(self) -> bool:
        """Whether it is the extreme of a gradient, on a part with sharp edges."""
        return self._functional.may_have_a_pole

    def pole(self, values: np.ndarray) -> list[float] | None:
        """Return a place where it grows without bound, if there is one."""
        return self._functional.pole(State(current(self._parameters), values, 0))


Quantity = Integral | Tabulated


def quantities(problem: Problem, degree: int) -> dict[str, Quantity]:
    """Return each output, for the data as they are now, with a quadrature of at least `degree`."""
    found: dict[str, Quantity] = {}
    for name, output in problem.outputs.items():
        if isinstance(output, ufl.Form) and not has_flux(problem, output) and not is_rough(problem, output, degree):
            found[name] = Integral(problem, output, output_degree(problem, degree))
        else:
            found[name] = Tabulated(problem, output, degree)
    return found
