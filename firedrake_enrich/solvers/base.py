"""What all solvers on a fixed space share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..discrete.checks import SINGULAR
from ..discrete.defect import Defect
from ..discrete.discretisation import Discretisation
from ..discrete.gauge import Gauge
from ..discrete.layers import Layers
from ..discrete.linear import floats
from ..discrete.options import Options
from ..discrete.outputs import Functional
from ..discrete.quadrature import discretise
from ..discrete.rescale import Rescaling
from ..discrete.sensitivity import Sensitivity
from ..discrete.trial import Method, State, Trial
from ..problem.parameters import assigned, current, in_box
from ..problem.problem import Problem
from ..problem.samples import Samples
from ..support.parallel import anywhere
from ..support.watch import Snapshot, Watch
from .batching import Batching
from .errors import Errors
from .estimate import SHRINK, SharedErrors, reference_setting
from .outputs import Outputs
from .ripples import Ripples, misfit_of
from .solution import Solution
from .sweeps import check_same_prior, check_samples, check_values, shared_out
from .trust import check_still_suited, suited_method

T = TypeVar("T")
_MOST_CACHED = 16
_VALUES_PER_BATCH = 2**21
_UNBALANCED = 1e-4


class Solver:
    """Solves one problem for many parameter values with one `Method`. All methods are collective.

    A `lazy` one compiles its forms only once it needs them. `tolerance` is as for `Batching`. One that is `derived`
    from another solver takes that one's word for the prior.
    """

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        method: Method,
        options: Options,
        lazy: bool = False,
        tolerance: float = 0.0,
        derived: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"A solver needs a Problem, not a {type(problem).__name__}. Use Problem(a == L, ...).")
        for name in ("quadrature_degree", "interpolation_degree"):
            degree = getattr(method, name)
            if degree is not None and (not hasattr(degree, "__index__") or degree < 1):
                raise ValueError(f"{name} must be a positive integer, not {degree!r}.")
        if method.weighted and problem.space.value_shape:
            raise ValueError("The multiplicative method needs a scalar problem. Use AdditiveSolver for a vector one.")
        if method.rescale and not problem.is_linear:
            raise ValueError("rescale=True needs a linear problem. Leave it out for a nonlinear one.")
        if options.nullspace is None and floats(problem):
            raise ValueError(SINGULAR)
        self.problem = problem
        self.method = method
        self.options = options.on(problem.space)
        self.trial = Trial.of(problem, method)
        self._derived = derived
        if not derived and (suited := suited_method(problem, method)) is not method:
            self.method = method = suited
            self.trial = Trial.of(problem, method)
        self._layers = Layers(problem) if method.strong else None
        self._lazy = lazy
        self._tolerance = tolerance
        self._box_is_clear = False
        self._discretisation: Discretisation | None = None
        self.outputs: Outputs | None = None
        self.seen: Snapshot | None = None
        self._cache: dict[Any, tuple[Any, Watch]] = {}
        self.follow_changes()

    @property
    def quadrature_degree(self) -> int:
        """The quadrature degree in use."""
        if self._discretisation is None:
            return self.method.quadrature_degree or 2 * self.problem.degree + 6
        return self._discretisation.degree

    @property
    def discretisation(self) -> Discretisation:
        """The compiled forms."""
        if self._discretisation is None:
            self._discretisation = discretise(self.problem, self.trial, self.options)
        return self._discretisation

    def follow_changes(self) -> None:
        """Make again whatever a change of the user's has outdated."""
        problem = self.problem
        comm = self.problem.mesh.comm
        before = self.seen
        problem.follow_changes()
        now = problem.snapshot()
        changed = anywhere(comm, now != before)
        moved = changed and anywhere(comm, before is None or now.geometry != before.geometry)
        if moved and before is not None and not self._derived:
            check_still_suited(problem, self.method)
        self.seen = None  # so that a failed set-up is tried again
        outdated = self._falls_back_to_weak(before is None, changed) or moved
        if outdated:
            self._cache.clear()
            self._discretisation = None if self._lazy else discretise(problem, self.trial, self.options)
        if (
            self.method.rescale
            and changed
            and (moved or anywhere(comm, before and now.conditions != before.conditions))
        ):
            self._rescaling = Rescaling(problem, self.trial, self.options, self.quadrature_degree)
        if problem.outputs and (outdated or self.outputs is None or self.outputs.changed()):
            changed = True
            self.outputs = Outputs(problem, self.trial, self.quadrature_degree + 2)
        if changed or outdated:
            self.batching = Batching(self, before is None, self._tolerance)
        self.seen = now

    def _falls_back_to_weak(self, first: bool, changed: bool) -> bool:
        """Give the strong source up for good, if it would lose a layer of the present data."""
        mu = self.problem.parameters
        layers = self._layers
        # The box is searched once. Beyond it, and for other data, each instance is tested.
        self._box_is_clear = first or (not changed and self._box_is_clear)
        if layers is None or not layers.possible or (not first and self._box_is_clear and in_box(mu, current(mu))):
            return False
        if not layers.found(in_box=first):
            return False
        self._layers = None
        if self.method.source_stated:
            warnings.warn(
                'source="strong" may lose a layer: a coefficient of the flux is steep or singular. Leave source out.',
                stacklevel=5,
            )
            return False
        self.trial.method = self.method = replace(self.method, strong=False)
        return True

    def cached(self, key: Any, make: Callable[[], T], meshes: Iterable[fd.MeshGeometry] = ()) -> T:
        """Keep compiled things that solutions share until one of `meshes` moves, dropping the least recently used."""
        entry = self._cache.pop(key, None)
        if entry is None or entry[1].changed(self.problem.mesh.comm):
            entry = make(), Watch(mesh for mesh in meshes if mesh is not self.problem.mesh)
            entry[1].values()
        self._cache[key] = entry
        if len(self._cache) > _MOST_CACHED:
            del self._cache[next(iter(self._cache))]
        return entry[0]

    def reference(self) -> Solver:
        """Return the solver that estimates compare with. It has default PETSc options."""

        def make() -> Solver:
            options = replace(self.options, solver_parameters={}, options_prefix=None)
            setting = reference_setting(self.problem, self.method, self.quadrature_degree)
            return Solver(*setting, options, lazy=True, derived=True)

        return self.cached(("reference", self.quadrature_degree), make)

    def errors_of(self, solution: Solution) -> Errors:
        """Return what will estimate a solution's errors."""
        return Errors(solution)

    def shared_errors(self) -> SharedErrors:
        """Return the errors that the reference would share, for the present data."""
        degree = self.reference().quadrature_degree
        return self.for_present_data("shared", lambda: SharedErrors(self.problem, self.method, degree))

    def ripples(self) -> Ripples | None:
        """Return what the reference misses of a prior that was fitted to snapshots, for the present data."""
        if not misfit_of(self.method.prior):
            return None
        reference = self.reference()

        def moved_to(mesh: fd.MeshGeometry) -> Solver:
            problem = self.problem.restated(mesh, reference.problem.degree, SHRINK)
            method = replace(reference.method, quadrature_degree=2 * problem.degree + 6)
            return Solver(problem, method, reference.options, derived=True)

        return self.for_present_data(("ripples", self.outputs), lambda: Ripples(reference, moved_to, self._tolerance))

    def for_present_data(self, key: Any, make: Callable[[], T]) -> T:
        """Keep something that has read the user's data, until those change."""
        snapshot = self.problem.snapshot()
        if anywhere(self.problem.mesh.comm, self.cached(key, lambda: (snapshot, make()))[0] != snapshot):
            del self._cache[key]
        return self.cached(key, lambda: (snapshot, make()))[1]

    @property
    def _gauge(self) -> Gauge:
        return self.cached(
            "gauge", lambda: Gauge(self.problem, self.trial, self.options.nullspace, self.quadrature_degree)
        )

    def defect(self) -> Defect:
        """Return the jumps and peaks of the equation's present data."""
        problem = self.problem
        return self.for_present_data(
            "defect", lambda: Defect(problem, self.trial, problem.residual, self.quadrature_degree)
        )

    def movers(self, state: State) -> set[int]:
        """Return the positions of the parameters that move a jump of the equation."""
        problem = self.problem
        if problem.trained is problem.residual:
            return self.defect().movers(state)
        inlined = self.for_present_data(
            "edges", lambda: Defect(problem, self.trial, problem.trained, self.quadrature_degree)
        )
        return inlined.movers(state)

    @no_annotations
    def solve_properly(self) -> Solution:
        """Solve at the present parameter values, and add what the quadrature has missed of jumps and peaks."""
        solution = self.solve_present()
        state = solution.state
        discretisation = self.discretisation

        def solve(load: np.ndarray) -> np.ndarray:
            discretisation.restate(state)
            return discretisation.solve_linearised(load)

        if (correction := self.defect().correction(state, solve)) is None:
            return solution
        state = replace(state, values=state.values + correction.step)
        solution = Solution(self, state if self.options.nullspace is None else self._gauge(state))
        solution.doubt = correction.doubt
        return solution

    def exact_slopes(self, functional: Functional, state: State) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output, at the state of the present parameter values."""
        discretisation = self.discretisation
        sensitivity = self.cached("sensitivity", lambda: Sensitivity(discretisation))
        if not self.method.rescale and self.options.nullspace is None:
            changes, residuals = sensitivity.partials(state)
            adjoints = [discretisation.solve_linearised(row, transposed=True) for row in functional.slopes(state)]
            products = self.problem.mesh.comm.allreduce(residuals @ np.transpose(adjoints))
            return functional.derivatives(state, changes) - products
        if self.method.rescale:
            additive = discretisation.solve()
            changes = self._rescaling.changes(state.coefficient, additive, sensitivity.totals(additive))
        else:
            changes = sensitivity.totals(state)
        return functional.derivatives(
            state, changes if self.options.nullspace is None else self._gauge.changes(state, changes)
        )

    @PETSc.Log.EventDecorator("EnrichSolve")
    @no_annotations
    def solve_present(self) -> Solution:
        """Solve at the values that the parameters have now."""
        self.problem.check_shape(current(self.problem.parameters))
        self.follow_changes()
        state = self.discretisation.solve()
        if self.outputs is not None:
            self.outputs.glimpses = self.discretisation.glimpses
        if self.method.rescale:
            state = self._rescaling(state)
        if self.options.nullspace is not None:
            if (share := self.discretisation.imbalance()) > _UNBALANCED:
                warnings.warn(
                    f"The sources do not balance: a share of {share:.0e} has nowhere to go, so no solution exists. "
                    "It was spread over the nodes and taken away. Correct the sources, or add a boundary condition.",
                    stacklevel=4,
                )
            state = self._gauge(state)
        return Solution(self, state)

    @no_annotations
    def solve_batched(self, instances: list[dict[str, float]]) -> list[Solution | None]:
        """Solve and estimate instances that `batching` expects. None is left to `solve_present`."""
        solutions: list[Solution | None] = []
        for found, number in self.batching.solve(instances):
            if found is None or not self.problem.keeps_shape(found.instances[number]):
                solutions.append(None)
                continue
            solutions.append(solution := Solution(self, found.state(0, number)))
            solution.known_rows = found.rows_of(0, number)
            solution.batching = self.batching
            solution.errors.take(found, number, 0.02 * self._tolerance)
        return solutions

    def solve(self, /, **values: float) -> Solution:
        """Solve for one set of parameter values. Collective.

        Parameters
        ----------
        **values
            New values, which the parameters keep afterwards. Those left out keep their present value.

        Returns
        -------
        Solution

        Raises
        ------
        firedrake.ConvergenceError
            If PETSc does not converge.
        """
        self.problem.parameters.assign(**check_values(self.problem, self.method.prior, values))
        return self.solve_present()

    def solve_many(self, samples: Samples, ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep, with batched network calls. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            The designs, as for `studies.sweep`. The parameters are left as they were.
        ensemble
            Spreads the instances over its members. Each must have built the same problem on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        instances = check_samples(self.problem, self.method.prior, samples, ensemble)
        if ensemble is None:
            return self._sweep(instances)
        check_same_prior(ensemble, self.problem, self.method.prior)
        states = shared_out(ensemble, instances, lambda mine: [solution.state for solution in self._sweep(mine)])
        return [Solution(self, state) for state in states]

    @no_annotations
    def _sweep(self, instances: list[dict[str, float]]) -> list[Solution]:
        self.follow_changes()
        mu = self.problem.parameters
        samplers = self.discretisation.samplers
        solutions = []
        size = max(self.problem.mesh.comm.allgather(sum(sampler.size for sampler in samplers)))
        batch = max(1, _VALUES_PER_BATCH // max(size, 1))
        with assigned(mu, {}):
            try:
                for start in range(0, len(instances), batch):
                    coming = instances[start : start + batch]
                    for sampler in samplers if len(coming) > 1 else ():
                        sampler.look_ahead([{mu[name]: value for name, value in i.items()} for i in coming])
                    for instance in coming:
                        mu.assign(**instance)
                        solutions.append(self.solve_present())
            finally:
                for sampler in samplers:
                    sampler.look_ahead([])
        return solutions
