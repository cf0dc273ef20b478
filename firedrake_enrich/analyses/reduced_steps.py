"""Runge-Kutta steps in the coordinates of a basis, with the residuals that they leave on the mesh. All collective.

The equations are Irksome's for the stages' rates, tested with the modes. A lift's equation is its Dirichlet datum.
"""

from __future__ import annotations

import abc
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.linalg
import ufl
from firedrake.petsc import PETSc

from ..core.choices import note
from ..core.internals import RepeatedAssembly, set_unknowns
from ..core.numerics import products, ratio
from ..core.parallel import anywhere
from ..fem.components import Units
from ..fem.dirichlet import Dirichlet
from ..fem.linear import LinearSystem
from ..fem.missed_data import MissedLoads
from ..fem.model import Model
from ..fem.options import Options
from ..mesh.fields import count_unknowns
from ..mesh.quadrature import with_quadrature
from ..problem.equation import linearisation
from ..problem.parameters import TIME, assigned
from ..reduced.affine import boundary_data
from ..reduced.basis import Basis, rounding_of_loads
from ..reduced.splitting import combine
from .grid import Grid
from .separation import MatrixInTime, TimeFactors, VaryingMatrix

_REACH_OF_A_SHIFT = 12  # it finds the errors of changes that are up to so many times as fast
_RTOL_OF_A_DIRECTION = 0.2  # Galerkin's method mends the rest


class Trajectory(NamedTuple):
    """The ``[time, mode]`` `states`, and what gives the ``[probe, unknown]`` sums of the stages' residuals."""

    states: np.ndarray
    residuals: Callable[[], np.ndarray]


class Semidiscrete:
    """A problem's forms on the mesh, in a `state` and a `rate` of their own, with the quadrature of its plain solve."""

    def __init__(self, model: Model, basis: Basis, dirichlet: Dirichlet, units: Units) -> None:
        self.problem = problem = model.problem.instant
        self._options = Options(nullspace=model.options.nullspace)
        self.basis = basis
        self.dirichlet = dirichlet
        self.state = fd.Function(problem.space)
        self.rate = fd.Function(problem.space)
        written = with_quadrature(units.weighted(problem.written), model.quadrature_degree, keep_stated=True)
        self._missed_loads = MissedLoads(problem, model.trial, written)
        residual = ufl.replace(written, {problem.unknown: self.state, problem.span.rate: self.rate})
        stiffness = linearisation(residual, self.state)
        storage = linearisation(residual, self.rate)
        self._matrices = stiffness, storage
        self._systems: list[tuple[fd.Constant, LinearSystem]] = []
        scratch = self.shifted(0, 1)
        domain = problem.domain()
        self.stiffness = MatrixInTime(problem, domain, stiffness, scratch, basis)
        self.storage = MatrixInTime(problem, domain, storage, scratch, basis)
        self.is_separable = problem.is_linear and self.stiffness.factors.are_few and self.storage.factors.are_few
        if self.is_separable:
            parts = (self.state, self.rate, ufl.grad(self.state), ufl.grad(self.rate))
            residual = ufl.replace(residual, {part: ufl.zero(*part.ufl_shape) for part in parts})
            self.load_factors = TimeFactors(problem, domain, residual.integrals())
            if not self.load_factors.are_few:
                note("The load does not separate in space and time, so each design assembles it at every stage.")
        else:
            note("The equation is not linear, or its matrix mixes space with time, so reduced steps assemble it.")
        self._residual = RepeatedAssembly(residual, problem.space)
        self.boundary_factors = TimeFactors(problem, domain, boundary_data(problem))

    def residual(self) -> np.ndarray:
        """Return it at the present time. That of a separable problem is its load."""
        return self._residual() + self._missed_loads()

    def shifted(self, number: int, shift: float) -> LinearSystem:
        """Return the stiffness plus a multiple of the storage, in the system that has some `number`."""
        stiffness, storage = self._matrices
        while len(self._systems) <= number:
            factor = fd.Constant(1)
            system = LinearSystem(stiffness + factor * storage, self.dirichlet.fixed, self._options, homogeneous=True)
            self._systems.append((factor, system))
        factor, system = self._systems[number]
        factor.assign(shift)
        return system


def _shifts(grid: Grid) -> list[float]:
    """Return rates from that of a trajectory's usual changes to that of its shortest step."""
    usual = 1 / np.sqrt(grid.length * np.median(grid.sizes))
    fastest = 1 / grid.sizes.min()
    count = 1 + int(np.log(fastest / usual) / np.log(_REACH_OF_A_SHIFT))
    return np.geomspace(usual, fastest, min(count, 3)).tolist()


class ReducedTimeStepper(abc.ABC):
    """The present design on a grid, for a basis that may grow between its trajectories.

    Attributes
    ----------
    boundary_terms
        Vectors that the basis has to hold.
    """

    def __init__(self, forms: Semidiscrete, grid: Grid, tableau: Any) -> None:
        self._forms = forms
        self._basis = forms.basis
        self._grid = grid
        self._butcher = np.array(tableau.A, dtype=float)
        self._weights = np.array(tableau.b, dtype=float)
        self._times = grid.stage_times(np.array(tableau.c, dtype=float))
        terms, self._boundary_weights = forms.boundary_factors.separated(self._times.ravel(), forms.dirichlet.values)
        self._data = np.array(terms)
        self._check_finite(self._data)
        self.boundary_terms = np.zeros((len(terms), count_unknowns(forms.problem.space)))
        self.boundary_terms[:, forms.dirichlet.fixed] = self._data

    def _check_finite(self, values: np.ndarray) -> None:
        if anywhere(self._basis.comm, not np.isfinite(values).all()):
            raise ValueError("The source or the boundary data are not finite. Check them at these parameter values.")

    def _lifts(self) -> np.ndarray:
        """Return the ``[step, stage, mode]`` coordinates of the Dirichlet data."""
        coordinates = np.zeros((self._times.size, len(self._basis)))
        coordinates[:, self._basis.is_lift] = self._boundary_weights @ self._basis.fit_boundary(self._data)[0]
        return coordinates.reshape(*self._times.shape, len(self._basis))

    def _factored(self, storages: np.ndarray, stiffnesses: np.ndarray, size: float) -> Callable:
        """Return what solves for the ``[stage, mode]`` rates, given each stage's projected matrices."""
        self._slowest = stiffnesses[-1] + storages[-1] / self._grid.length
        is_lift = self._basis.is_lift[:, None]
        count = len(is_lift)
        stiffnesses = np.where(is_lift, np.eye(count), stiffnesses)
        blocks = size * self._butcher[:, None, :, None] * stiffnesses[:, :, None, :]
        for stage, storage in enumerate(storages):
            blocks[stage, :, stage] += np.where(is_lift, 0, storage)
        factors = scipy.linalg.lu_factor(blocks.reshape(len(storages) * count, -1), check_finite=False)
        return lambda loads: scipy.linalg.lu_solve(factors, loads.ravel(), check_finite=False).reshape(loads.shape)

    def rounding(self, states: np.ndarray) -> float:
        """Return the relative error that rounding has left in the last trajectory's states."""
        free = ~self._basis.is_lift
        matrix = self._slowest[np.ix_(free, free)]
        noise = rounding_of_loads(matrix, states[:, free]).max(0)
        try:
            return ratio(np.linalg.norm(np.linalg.solve(matrix, np.diag(noise))), np.linalg.norm(states, axis=1).max())
        except np.linalg.LinAlgError:
            return np.inf

    @abc.abstractmethod
    def step(self, start: np.ndarray, probes: np.ndarray) -> Trajectory:
        """Step from some coordinates. `probes` are the ``[probe, step, stage]`` weights of the residuals."""

    def _fill(self, shift: float, matrix: PETSc.Mat) -> bool:
        """Put a shifted matrix together without assembly, and say whether that was possible."""
        return False

    def _systems(self) -> list[LinearSystem]:
        self._forms.problem.parameters.assign(**{TIME: self._times[len(self._times) // 2, -1]})
        systems = []
        for number, shift in enumerate(_shifts(self._grid)):
            systems.append(self._forms.shifted(number, shift))
            systems[-1].shortcut = functools.partial(self._fill, shift)
        return systems

    def matrix(self) -> PETSc.Mat:
        """Return K + sM for the slowest shift s."""
        return self._systems()[0].matrix()

    def diagonal(self) -> np.ndarray:
        """Return the size of its diagonal."""
        return abs(self.matrix().getDiagonal().array_r)

    def directions(self, residuals: np.ndarray) -> np.ndarray:
        """Return about the errors that some residuals cause at each pace: a step of a rational Krylov method."""
        zeros = np.zeros(len(self._forms.dirichlet.fixed))
        pairs = itertools.product(self._systems(), residuals)
        return np.array([system.solve(row, zeros, rtol=_RTOL_OF_A_DIRECTION)[0] for system, row in pairs])


class LinearTimeStepper(ReducedTimeStepper):
    """Its steps touch nothing of the size of the mesh."""

    def __init__(self, forms: Semidiscrete, grid: Grid, tableau: Any) -> None:
        super().__init__(forms, grid, tableau)
        times = self._times.ravel()
        self._storage = forms.storage.at(times)
        self._stiffness = forms.stiffness.at(times)
        loads, self._load_weights = forms.load_factors.separated(times, forms.residual)
        self._loads = np.array(loads)
        self._check_finite(self._loads)
        self._tested_loads = np.empty((len(loads), 0))

    def _shifted(self, shift: float) -> tuple[np.ndarray, list[PETSc.Mat]]:
        weights = np.append(self._stiffness.weights.mean(0), shift * self._storage.weights.mean(0))
        return weights, self._stiffness.terms.matrices + self._storage.terms.matrices

    def _fill(self, shift: float, matrix: PETSc.Mat) -> bool:
        combine(*self._shifted(shift), matrix)
        return True

    def diagonal(self) -> np.ndarray:
        weights, terms = self._shifted(_shifts(self._grid)[0])
        return abs(weights @ [term.getDiagonal().array_r for term in terms])

    def _tables(self, matrix: VaryingMatrix) -> np.ndarray:
        matrix.terms.extend()
        return matrix.terms.tables

    def step(self, start: np.ndarray, probes: np.ndarray) -> Trajectory:
        basis = self._basis
        steps, stages = self._times.shape
        newly_tested = basis.tested(self._loads, first=self._tested_loads.shape[1])
        self._tested_loads = np.hstack([self._tested_loads, newly_tested])
        loads = (self._load_weights @ self._tested_loads).reshape(steps, stages, len(basis))
        lifts = self._lifts()
        tables = self._tables(self._storage), self._tables(self._stiffness)
        by_step = [np.split(own.weights, steps) for own in (self._storage, self._stiffness)]
        states = np.empty((steps + 1, len(basis)))
        rates = np.empty_like(loads)
        states[0] = start
        solvers: dict[float, Callable] = {}
        seen = None
        for step, (size, *weights) in enumerate(zip(self._grid.sizes.tolist(), *by_step)):
            if (key := [own.tobytes() for own in weights]) != seen:
                storages, stiffnesses = (np.tensordot(own, table, 1) for own, table in zip(weights, tables))
                solvers.clear()
                seen = key
            if size not in solvers:
                solvers[size] = self._factored(storages, stiffnesses, size)
            state = states[step]
            misses = np.where(basis.is_lift, state - lifts[step], stiffnesses @ state + loads[step])
            rates[step] = solvers[size](-misses)
            states[step + 1] = state + size * self._weights @ rates[step]

        def residuals() -> np.ndarray:
            weights = probes.reshape(len(probes), steps * stages)
            values = states[:-1, None] + self._grid.sizes[:, None, None] * self._butcher @ rates
            sums = weights @ self._load_weights @ self._loads
            combined = []
            for matrix, coordinates in ((self._storage, rates), (self._stiffness, values)):
                combined += [(weights * own) @ coordinates.reshape(steps * stages, -1) for own in matrix.weights.T]
            on_the_mesh = np.split(np.vstack(combined) @ basis.modes[: len(start)], len(combined))
            for term, rows in zip(self._storage.terms.matrices + self._stiffness.terms.matrices, on_the_mesh):
                sums += products(term, rows)
            sums[:, self._forms.dirichlet.fixed] = 0
            return sums

        return Trajectory(states, residuals)


class NonlinearTimeStepper(ReducedTimeStepper):
    """Solves each step to the relative `accuracy`, by Newton's method with a Jacobian that is kept while it serves."""

    def __init__(self, forms: Semidiscrete, grid: Grid, tableau: Any, accuracy: float) -> None:
        super().__init__(forms, grid, tableau)
        self._accuracy = accuracy
        self._solvers: dict[float, Callable] = {}
        self._jacobian: list[np.ndarray] = []

    def _stage_residuals(self, times: np.ndarray, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        forms = self._forms
        on_the_mesh = np.array([values, rates]) @ self._basis.modes
        residuals = []
        for time, state, rate in zip(times.tolist(), *on_the_mesh):
            set_unknowns(forms.state, state)
            set_unknowns(forms.rate, rate)
            forms.problem.parameters.assign(**{TIME: time})
            residuals.append(forms.residual())
        return np.array(residuals)

    def _solver(self, size: float) -> Callable:
        """Return that of a step, with the Jacobian at the last residual's state if there is none yet."""
        if not self._jacobian:
            self._solvers.clear()
            for form in (self._forms.storage, self._forms.stiffness):
                self._jacobian.append(np.array([form.projected()] * len(self._butcher)))
        if size not in self._solvers:
            self._solvers[size] = self._factored(self._jacobian[0], self._jacobian[1], size)
        return self._solvers[size]

    def _step(self, step: int, size: float, state: np.ndarray, rates: np.ndarray, lifts: np.ndarray) -> np.ndarray:
        """Improve the stages' `rates` in place, and return the residuals that are left."""
        previous = np.inf
        for _ in range(25):
            values = state + size * self._butcher @ rates
            residuals = self._stage_residuals(self._times[step], values, rates)
            misses = np.where(self._basis.is_lift, values - lifts, self._basis.tested(residuals))
            if not np.isfinite(misses).all():
                break
            correction = self._solver(size)(-misses)
            change = size * np.linalg.norm(correction)
            rates += correction
            if change <= self._accuracy * np.linalg.norm(values):
                return residuals
            if change > 0.1 * previous:
                self._jacobian = []
                change = np.inf
            previous = change
        raise fd.ConvergenceError("Newton did not converge on the modes.")

    def step(self, start: np.ndarray, probes: np.ndarray) -> Trajectory:
        lifts = self._lifts()
        states = [start]
        rates = np.zeros_like(lifts[0])
        earlier = rates.copy()
        sums = np.zeros((len(probes), self._basis.modes.shape[1]))
        sizes = self._grid.sizes
        self._jacobian = []
        with assigned(self._forms.problem.parameters, {}):
            for step, size in enumerate(sizes.tolist()):
                last = rates.copy()
                if step > 1 and (sizes[step - 2 : step] == size).all():
                    rates += rates - earlier
                earlier = last
                sums += probes[:, step] @ self._step(step, size, states[-1], rates, lifts[step])
                states.append(states[-1] + size * self._weights @ rates)
        sums[:, self._forms.dirichlet.fixed] = 0
        return Trajectory(np.array(states), lambda: sums)
