"""One method on one space with one quadrature degree."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..core.choices import warn
from ..core.internals import RepeatedAssembly, unknowns_of
from ..core.numerics import matvec
from ..core.parallel import anywhere, largest_size, value_range
from ..enrichment.forms import enriched_forms
from ..enrichment.sampling import MixedSampler, NodeSampler
from ..enrichment.trial import Method, State, Trial, choose_lift, divide_by_weight
from ..mesh.fields import is_mixed
from ..mesh.quadrature import least_degree
from ..problem.parameters import current
from ..problem.problem import Problem
from ..problem.stand_ins import outer_operators
from .dirichlet import Dirichlet
from .linear import LinearSystem, rounding_in
from .missed_data import MissedBoundaryData, MissedLoads
from .newton import NewtonSystem
from .nullspace import rows_of
from .options import Options

_SAME_BRANCH = 1e-2  # of a plain solution's range: a prior so near leads Newton to the same one
_CONSTANT = 1e-10  # the relative variation under which a null space is that of the constants


class _BeforeSolve(NamedTuple):
    """A `state` with no unknowns yet, the values of the fixed ones, and the `prior` at some nodes, with the `sizes`
    of its components."""

    state: State
    boundary_values: np.ndarray
    prior: np.ndarray | None
    sizes: list[float]


class Discretisation:
    """Everything compiled and kept between solves. All methods are collective.

    The matrix of `neighbour`, with its factors, is shared if it is the same one.

    Attributes
    ----------
    forms, fields
        The residual and its Jacobian, and the values of the prior in them.
    is_bare
        Whether a linear system is solved directly, so that the residual is taken at no correction.
    at_nodes, where_fixed
        What gives the prior at some nodes, and the positions of the Dirichlet unknowns among those values.
    takes_boundary_values
        Whether the Dirichlet data fix unknowns.
    has_settled
        False if trial solves still differ at its degree.
    """

    has_settled = True

    def __init__(
        self, problem: Problem, trial: Trial, options: Options, degree: int, neighbour: Discretisation | None = None
    ) -> None:
        self.problem = problem
        self.trial = trial
        self.degree = degree
        self._options = options
        method = trial.method
        self.dirichlet = Dirichlet(problem)
        self._fixed = self.dirichlet.fixed[:0] if method.free_boundary else self.dirichlet.fixed
        by_firedrake = options.need_firedrake or (method.prior is None and any(outer_operators(problem.written)))
        self.is_bare = problem.is_linear and not by_firedrake
        self.forms, self.fields = enriched_forms(
            problem, trial, degree, not self.dirichlet.everywhere, not self.is_bare
        )
        self._set_up_samplers()
        self.missed_loads = MissedLoads.of(problem, trial, degree)
        self.missed_boundary_data = MissedBoundaryData(problem, trial, self.dirichlet.fixed)
        self._pinned = method.weighted and options.nullspace is not None
        self.takes_boundary_values = not (self._pinned or method.free_boundary)
        if self._pinned:
            self._pin_one_unknown()
            options = replace(options, nullspace=None)
        self.system: LinearSystem | NewtonSystem
        self.system = self._linear_system(options, neighbour) if self.is_bare else self._newton_system(options)

    def _set_up_samplers(self) -> None:
        trial = self.trial
        self.samplers: list[NodeSampler | MixedSampler] = [field.sampler for field in self.fields]
        nodes = None
        self.where_fixed = self.dirichlet.fixed
        # The prior may then be needed at the fixed nodes alone.
        if self.is_bare and not trial.method.weighted and not is_mixed(trial.space):
            nodes, self.where_fixed = self.dirichlet.nodes_and_positions()
        self.at_nodes = None
        if trial.prior is not None:
            self.at_nodes = trial.prior.values_in(trial.space, nodes)
            self.samplers.append(self.at_nodes)

    def _pin_one_unknown(self) -> None:
        """Constants are only nearly in the weighted space, so one fixed unknown takes the place of a null space."""
        space = self.problem.space
        low, high = value_range(space.mesh().comm, rows_of(self._options.nullspace))
        if not self.is_bare or high - low > _CONSTANT * abs(high):
            raise ValueError(
                "MultiplicativeSolver takes nullspace= only for the constants, on a linear problem with plain "
                "PETSc options. Use AdditiveSolver."
            )
        owns_the_first = space.dof_dset.layout_vec.owner_range[0] == 0 and space.node_set.size > 0
        self._fixed = np.zeros(int(owns_the_first), dtype=int)

    def _linear_system(self, options: Options, neighbour: Discretisation | None) -> LinearSystem:
        residual, jacobian = self.forms
        self._residual = RepeatedAssembly(residual, self.problem.space)
        shared = neighbour and neighbour.system
        if isinstance(shared, LinearSystem) and shared.form.equals(jacobian):
            return shared
        return LinearSystem(jacobian, self._fixed, options)

    def _newton_system(self, options: Options) -> NewtonSystem:
        method = self.trial.method
        bcs = () if method.free_boundary else self.problem.bcs
        # Plain FEM takes full steps first, as Firedrake does, and so finds the same one of several solutions.
        searches: tuple[str, ...] = ("basic", "bt") if method.prior is None else ("bt", "basic")
        if self.problem.is_linear:
            searches = ()
        return NewtonSystem(self.forms, self.trial.correction, bcs, self._fixed, options, searches)

    @functools.cached_property
    def _plain(self) -> Discretisation:
        problem = self.problem
        return Discretisation(problem, Trial.of(problem, Method()), self._options, least_degree(problem.degree))

    @property
    def conserves(self) -> bool:
        """Whether the transpose of the last solve's matrix has its null space, so that the sources have to balance."""
        if self._pinned:  # one fixed unknown has taken the null space's place
            self._plain.solve()
            return self._plain.conserves
        return self.system.checks.conserves

    def _starts(self, prior: np.ndarray | None, lift: float) -> list[np.ndarray | float]:
        """Return the corrections for Newton to try. A guess in u selects the branch, whichever the prior has learnt."""
        guess = unknowns_of(self.problem.unknown)
        comm = self.problem.comm
        if self.problem.is_linear:
            return [0.0]
        if prior is None:
            return [guess]
        if not anywhere(comm, guess.any()):
            return [0.0]
        try:
            plain = self._plain.solve().values
        except fd.ConvergenceError:
            return [0.0]
        low, high = value_range(comm, plain)
        if largest_size(comm, plain - prior) <= _SAME_BRANCH * (high - low):
            return [0.0]
        factor = prior + lift if self.trial.method.weighted else np.ones_like(prior)
        return [np.divide(plain - prior, factor, out=np.zeros_like(prior), where=factor != 0), 0.0]

    @PETSc.Log.EventDecorator("EnrichLoad")
    def _load(self) -> np.ndarray:
        return -self._residual() - self.missed_loads()

    def restate(self, state: State) -> np.ndarray | None:
        """Make the forms those of a state at the present parameter values. Return the prior's `at_nodes`."""
        prior = self._prepare(state.lift).prior
        self.trial.load(state)
        return prior

    @functools.cached_property
    def _linearised(self) -> LinearSystem:
        if isinstance(self.system, LinearSystem):
            return self.system
        if len(self.forms) < 2:
            raise ValueError("the equation has an external operator of the unknown, and so no Jacobian form")
        # Newton converges on loose linear solves, which a derivative cannot bear.
        loose = "snes", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it"
        given = {key: value for key, value in self._options.given.items() if not key.startswith(loose)}
        options = replace(self._options, solver_parameters=given, options_prefix=None)
        if options.need_firedrake:
            options = replace(options, solver_parameters={})
        return LinearSystem(self.forms[1], self._fixed, options, homogeneous=True)

    def solve_linearised(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the Jacobian at the state that `restate` loaded, for no change of the fixed unknowns."""
        return self._linearised.solve(load, np.zeros(len(self._fixed)), transposed)[0]

    def energy(self, values: np.ndarray) -> float:
        """Return that of the free unknowns of a change, by the last solve's matrix."""
        free = values.copy()
        free[self._fixed] = 0
        return abs(self.problem.comm.allreduce(free @ matvec(self.system.matrix(), free)))

    def rounding(self, values: np.ndarray) -> float:
        """Return the relative error that rounding may have left in the last solve's result."""
        return rounding_in(self.problem.space, self.system.matrix(), values, self._fixed)

    def _prepare(self, given_lift: float | None) -> _BeforeSolve:
        """Evaluate the prior at the present parameter values."""
        method = self.trial.method
        comm = self.problem.comm
        for field in self.fields:
            field.refresh()
        boundary_values = self.dirichlet.values()
        lift = 0.0
        sizes = []
        prior = None
        if self.at_nodes is not None:
            prior = self.at_nodes().reshape(-1)
            boundary_values -= prior[self.where_fixed]
        if method.is_reference:
            boundary_values += self.missed_boundary_data(boundary_values)
        if prior is not None:
            if method.weighted:
                inside = np.concatenate([field.values() for field in self.fields])
                stated = method.lift if given_lift is None else given_lift
                lift = choose_lift(*value_range(comm, prior, inside)) if stated is None else stated
                self.trial.lift.assign(lift)
                boundary_values = divide_by_weight(
                    comm, boundary_values, prior + lift, inside + lift, self.dirichlet.fixed, method.free_boundary
                )
            if isinstance(self.system, NewtonSystem):
                weight = largest_size(comm, prior + lift) if method.weighted else 1
                labels = self.system.components.labels
                sizes = [largest_size(comm, prior[labels == k]) / weight for k in range(self.problem.space.value_size)]
        if not self.takes_boundary_values:
            boundary_values = np.zeros(len(self._fixed))
        state = State(current(self.problem.parameters), np.empty(0), 0, lift)
        return _BeforeSolve(state, boundary_values, prior, sizes)

    def solve(self, given_lift: float | None = None) -> State:
        """Solve at the present parameter values. `given_lift` overrides the method's."""
        state, boundary_values, prior, sizes = self._prepare(given_lift)
        if isinstance(self.system, LinearSystem):
            values, iterations = self.system.solve(self._load(), boundary_values)
        else:
            start, *others = self._starts(prior, state.lift)
            self.system.further_load = self.missed_loads()
            try:
                values, iterations = self.system.solve(start, boundary_values, sizes)
            except fd.ConvergenceError:
                if not others:
                    raise
                values, iterations = self.system.solve(others[0], boundary_values, sizes)
                warn(
                    "Newton failed from the solution that the guess in u leads to, and started from the prior. If "
                    "there are several solutions, this may be another. Refine the mesh, or train with that guess."
                )
        return State(state.parameters, values, iterations, state.lift)
