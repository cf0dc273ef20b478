"""What all solvers on a fixed space share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import firedrake as fd
from firedrake.petsc import PETSc

from ..bridge.prior import Prior
from ..problem.parallel import agreed, anywhere
from ..problem.parameters import assigned, checked, current
from ..problem.problem import Problem
from ..problem.watch import Watch
from .functionals import Integrals, accurate_degree
from .linear import SINGULAR, floats
from .options import Options
from .quadrature import discretise
from .rescale import Rescaling
from .solution import Solution
from .trial import Method, State, Trial

T = TypeVar("T")
_MOST_CACHED = 12
_VALUES_PER_BATCH = 2**21


def check_values(problem: Problem, prior: Prior | None, values: Mapping[str, Any]) -> dict[str, float]:
    """Return a value for every parameter, the same on all ranks. Warn if the prior extrapolates. Collective."""
    comm = problem.mesh.comm
    with agreed(comm):
        complete = checked(problem.parameters, current(problem.parameters) | dict(values))
    if comm.size > 1 and any(other != complete for other in comm.allgather(complete)):
        raise ValueError("The ranks were given different parameter values. Seed their samples alike.")
    for name, (low, high) in (prior and prior.box or {}).items():
        if not low <= complete[name] <= high:
            warnings.warn(
                f"Parameter '{name}' is outside the range [{low:g}, {high:g}] that the prior was trained on. "
                "The solution is valid, but the gain may be small.",
                stacklevel=3,
            )
    return complete


class Solver:
    """Solves one problem for many parameter values with one `Method`. All methods are collective."""

    def __init__(self, problem: Problem, method: Method, options: Options) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"A solver needs a Problem, not a {type(problem).__name__}. Use Problem(a == L, ...).")
        for name in ("quadrature_degree", "interpolation_degree"):
            degree = getattr(method, name)
            if degree is not None and (not hasattr(degree, "__index__") or degree < 1):
                raise ValueError(f"{name} must be a positive integer, not {degree!r}.")
        if method.weighted and problem.space.value_shape:
            raise ValueError("The multiplicative method needs a scalar problem. Use AdditiveSolver for a vector one.")
        if method.rescale and not problem._is_linear:
            raise ValueError("rescale=True needs a linear problem. Leave it out for a nonlinear one.")
        if options.nullspace is None and floats(problem):
            raise ValueError(SINGULAR)
        self.problem, self._method, self._options = problem, method, options
        self._trial = Trial.of(problem, method)
        self._geometry = Watch([problem.mesh.coordinates])
        self._data: tuple[list, Watch] = [], Watch([])
        self._cache: dict[Any, Any] = {}
        problem._follow_origin()
        self._follow_mesh()

    @property
    def quadrature_degree(self) -> int:
        """The quadrature degree in use."""
        return self._discretisation.degree

    def _follow_mesh(self) -> None:
        problem = self.problem
        if not anywhere(problem.mesh.comm, self._geometry.changed()):
            return
        seen, self._geometry.seen = self._geometry.seen, None  # so that a failed set-up is tried again
        self._cache.clear()
        self._discretisation = discretise(problem, self._trial, self._options)
        self._rescaling = None
        if self._method.rescale:
            self._rescaling = Rescaling(problem, self._trial, self._options, self.quadrature_degree)
        self._geometry.seen = seen

    def _cached(self, key: Any, make: Callable[[], T]) -> T:
        """Keep compiled things that this solver's solutions share, dropping the least recently used."""
        self._cache[key] = self._cache.pop(key) if key in self._cache else make()
        if len(self._cache) > _MOST_CACHED:
            del self._cache[next(iter(self._cache))]
        return self._cache[key]

    def _data_token(self) -> object:
        """Return an object that stays the same until anything but the parameters changes on this rank."""
        items, watch = self._data
        now = self.problem._data()
        if len(now) != len(items) or not all(a is b or a == b for a, b in zip(now[1:], items[1:])):
            parameters = self.problem.parameters
            self._data = now, (watch := Watch(now, ignore=[parameters[name] for name in parameters]))
        watch.changed()
        return watch.seen

    def _two_degrees_higher(self) -> Solver:
        """Return the solver that estimates compare with. It has finer quadrature, and default PETSc options."""
        problem = self.problem.on(degree=self.problem._degree + 2)
        degree = max(self.quadrature_degree + 4, 2 * problem._degree + 2)
        method = replace(self._method, quadrature_degree=degree, interpolated=False, interpolation_degree=None)
        return Solver(
            problem, method, replace(self._options.on(problem.space), solver_parameters={}, options_prefix=None)
        )

    def _with_zero_mean(self, state: State) -> State:
        mesh = self.problem.mesh
        dx = fd.dx(mesh, degree=accurate_degree(mesh, self.problem._degree, self.quadrature_degree))
        integrals = self._cached("mean", lambda: Integrals([self._trial.expression * dx, 1 * dx]))
        self._trial.load(state)
        total, volume = integrals()
        if self._method.weighted:
            return replace(state, offset=-total / volume)
        return replace(state, values=state.values - total / volume)

    @PETSc.Log.EventDecorator("EnrichSolve")
    def _solve(self) -> Solution:
        self.problem._follow_origin()
        self._follow_mesh()
        state = self._discretisation.solve()
        if self._rescaling is not None:
            state = self._rescaling(state)
        nullspace = self._options.nullspace
        if nullspace is not None and nullspace.nullspace().hasConstant() and not self.problem.space.value_shape:
            state = self._with_zero_mean(state)
        return Solution(self, state)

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
        self.problem.parameters.assign(**check_values(self.problem, self._method.prior, values))
        return self._solve()

    def solve_many(self, samples: Iterable[Mapping[str, float]], ensemble: fd.Ensemble | None = None) -> list[Solution]:
        """Solve a sweep, with batched network calls. Collective, also over `ensemble`.

        Parameters
        ----------
        samples
            One ``{name: value}`` per instance. The parameters are left as they were.
        ensemble
            Spreads the instances over its members. Each must have built the same problem on ``ensemble.comm``.

        Returns
        -------
        list of Solution
            One per sample, in order, on every member.
        """
        instances = [check_values(self.problem, self._method.prior, sample) for sample in samples]
        if ensemble is None:
            return self._sweep(instances)
        across, members = ensemble.ensemble_comm, ensemble.ensemble_size
        mine = instances, self.problem.mesh.coordinates.dat.data_ro.tobytes(), self.problem.space.dim()
        misplaced = self.problem.mesh.comm.size != ensemble.comm.size
        if anywhere(ensemble.global_comm, across.bcast(mine) != mine or misplaced):
            raise ValueError("Each member needs the same samples, and the same mesh built with comm=ensemble.comm.")
        with agreed(across):
            states = [solution._state for solution in self._sweep(instances[across.rank :: members])]
        shares = across.allgather(states)
        return [Solution(self, shares[i % members][i // members]) for i in range(len(instances))]

    def _sweep(self, instances: list[dict[str, float]]) -> list[Solution]:
        self._follow_mesh()
        mu, samplers, solutions = self.problem.parameters, self._discretisation.samplers, []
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
                        solutions.append(self._solve())
            finally:
                for sampler in samplers:
                    sampler.look_ahead([])
        return solutions
