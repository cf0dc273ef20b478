"""One method on one space with one quadrature degree."""

from dataclasses import replace

import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..problem.internals import RepeatedAssembly
from ..problem.parameters import current
from ..problem.problem import Problem
from . import weight
from .dirichlet import Dirichlet
from .forms import enriched_forms
from .linear import LinearSystem
from .newton import NewtonSystem
from .options import Options
from .trial import State, Trial


class Discretisation:
    """Everything compiled and kept between solves. All methods are collective.

    The matrix of `neighbour`, with its factors, is shared if it is the same one.
    """

    def __init__(
        self, problem: Problem, trial: Trial, options: Options, degree: int, neighbour: "Discretisation | None" = None
    ) -> None:
        self.problem, self.trial, self.degree = problem, trial, degree
        method, space = trial.method, problem.space
        self._dirichlet = dirichlet = Dirichlet(problem)
        self._fixed = dirichlet.fixed[:0] if method.free_boundary else dirichlet.fixed
        bare = problem._is_linear and not options.need_firedrake
        (residual, jacobian), self._fields = enriched_forms(problem, trial, degree, not dirichlet.everywhere, not bare)

        nodes, self._where_fixed = None, dirichlet.fixed
        if bare and not method.weighted:
            nodes, position = np.unique(dirichlet.fixed // space.value_size, return_inverse=True)
            self._where_fixed = position * space.value_size + dirichlet.fixed % space.value_size
        self._at_nodes = None if trial.prior is None else trial.prior.values_at_nodes(space, nodes)
        self.samplers = [field.sampler for field in self._fields] + ([self._at_nodes] if self._at_nodes else [])

        self._pinned = method.weighted and options.nullspace is not None
        if self._pinned:
            if not bare:
                raise ValueError(
                    "MultiplicativeSolver takes nullspace= only for a linear problem with plain PETSc options. "
                    "Use AdditiveSolver."
                )
            # Constants are only nearly in the weighted space, so fix one unknown in place of a null space.
            first = space.dof_dset.layout_vec.owner_range[0] == 0 and space.node_set.size > 0
            self._fixed, options = np.zeros(int(first), dtype=int), replace(options, nullspace=None)

        self.system: LinearSystem | NewtonSystem
        if bare:
            self._residual = RepeatedAssembly(residual, space)
            shared = neighbour and neighbour.system
            reuse = isinstance(shared, LinearSystem) and shared.form.equals(jacobian)
            self.system = shared if shared and reuse else LinearSystem(jacobian, self._fixed, options)
        else:
            bcs = () if method.free_boundary else problem.bcs
            forms: list[ufl.Form] = [residual, jacobian]
            self.system = NewtonSystem(forms, trial.correction, bcs, self._fixed, options, problem._is_linear)

    @PETSc.Log.EventDecorator("EnrichLoad")
    def _load(self) -> np.ndarray:
        return -self._residual()

    def solve(self, given_lift: float | None = None) -> State:
        """Solve at the present parameter values. `given_lift` overrides the method's."""
        method, comm = self.trial.method, self.problem.mesh.comm
        for field in self._fields:
            field.refresh()
        boundary_values, lift, size = self._dirichlet.values(), 0.0, 0.0
        if self._at_nodes is not None:
            prior = self._at_nodes().reshape(-1)
            boundary_values -= prior[self._where_fixed]
            if method.weighted:
                inside = np.concatenate([field.values() for field in self._fields])
                stated = method.lift if given_lift is None else given_lift
                lift = weight.choose_lift(*weight.extremes(comm, prior, inside)) if stated is None else stated
                self.trial.lift.assign(lift)
                boundary_values = weight.divide_by_weight(
                    comm, boundary_values, prior + lift, inside + lift, self._dirichlet.fixed, method.free_boundary
                )
            if isinstance(self.system, NewtonSystem):
                size = weight.extremes(comm, abs(prior))[1]
                size /= weight.extremes(comm, abs(prior + lift))[1] if method.weighted else 1
        if self._pinned or method.free_boundary:
            boundary_values = np.zeros(len(self._fixed))
        if isinstance(self.system, LinearSystem):
            values, iterations = self.system.solve(self._load(), boundary_values)
        else:
            start = self.problem._unknown.dat.data_ro.reshape(-1) if method.prior is None else 0.0
            values, iterations = self.system.solve(start, boundary_values, size)
        return State(current(self.problem.parameters), values, iterations, lift)
