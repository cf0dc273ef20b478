"""Picks the same one of a singular problem's solutions, whatever the space and the prior. All collective."""

import functools
from dataclasses import replace

import firedrake as fd
import numpy as np

from ..problem.problem import Problem
from ..quadrature.degrees import FOR_ERRORS
from ..support.internals import basis_functions
from ..support.unknowns import unknowns_of
from .integrals import Integrals
from .nullspace import rows_of
from .trial import State, Trial
from .variation import Derivatives


class Gauge:
    """Makes states orthogonal in L2 to an orthonormal `basis` of the null space, at the present parameter values."""

    def __init__(self, problem: Problem, trial: Trial, basis: fd.VectorSpaceBasis, degree: int) -> None:
        self._problem = problem
        self._trial = trial
        self._rows = rows_of(basis)
        dx = fd.dx(problem.mesh, degree=FOR_ERRORS.highest(problem.mesh, problem.degree, degree))
        v = fd.TestFunction(problem.space)
        if problem.deformation:
            v = v * problem.deformation.volume
        self._modes = Integrals([fd.inner(mode, v) * dx for mode in basis_functions(basis)[0]])
        self._moments = Integrals([fd.inner(trial.expression, v) * dx])
        self._gram: np.ndarray | None = None

    def _products(self, moments: list[fd.Cofunction]) -> np.ndarray:
        entries = [unknowns_of(own) if own else np.zeros(self._rows.shape[1]) for own in moments]
        return self._problem.mesh.comm.allreduce(np.array(entries) @ self._rows.T)

    def _less(self, state: State, moments: list[fd.Cofunction]) -> State:
        """Subtract the member of the null space that has these moments."""
        if self._gram is None or self._problem.deformation:
            self._gram = self._products(self._modes())
        part = np.linalg.solve(self._gram, self._products(moments)[0]) @ self._rows
        if self._trial.method.weighted:
            return replace(state, offset=-self._problem.mesh.comm.allreduce(part.sum()) / self._problem.space.dim())
        return replace(state, values=state.values - part)

    def __call__(self, state: State) -> State:
        self._trial.load(state := replace(state, offset=0.0))
        return self._less(state, self._moments())

    def of_load(self, load: np.ndarray) -> np.ndarray:
        """Return the load that does to any state what a given one does to its orthogonal part."""
        moments = self._modes()
        shares = np.linalg.solve(self._products(moments), self._problem.mesh.comm.allreduce(self._rows @ load))
        return load - shares @ np.array([unknowns_of(own) for own in moments])

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self._moments, self._problem.parameters, [self._trial])

    def changes(self, state: State, changes: list[State]) -> list[State]:
        """Make the changes of an orthogonal state keep it so."""
        self._trial.load(state)
        self._moments()
        return [self._less(change, self._derivatives(change)) for change in changes]
