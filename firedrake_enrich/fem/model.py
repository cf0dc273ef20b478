"""The full-order model: one problem on one space, kept in step with the user's data."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..core.choices import Journal, note, warn
from ..core.parallel import anywhere
from ..core.watch import DataStamp, Watch
from ..enrichment.sampling import MixedSampler, NodeSampler
from ..enrichment.trial import Method, State, Trial
from ..mesh.quadrature import STEP, usual_degree
from ..problem.parameters import current, in_box
from ..problem.problem import Problem
from ..problem.rough_data import DataLimit, rough_data
from .defect import Defect
from .dirichlet import Dirichlet
from .discretisation import Discretisation
from .layers import Layers
from .missed_data import MissedBoundaryData, MissedLoads
from .nullspace import Balance, Gauge
from .options import Options
from .outputs import Outputs
from .rescale import Rescaling
from .sensitivity import Sensitivity
from .states import States
from .trial_solves import discretise

if TYPE_CHECKING:
    from ..analyses.analysis import Analysis
    from .results import Result


T = TypeVar("T")


class Model:
    """Solves a `problem` at the present parameter values by one `method`. All methods are collective.

    Plain finite elements are the method with no prior. The `analysis` does all that differs between kinds of problem.
    Forms are compiled when they are first needed. Estimates need no accuracy below `tolerance`.

    Attributes
    ----------
    seen, output_data
        The data of the equation and of the outputs, as `follow_changes` last found them.
    generation
        How often those have changed.
    noise
        The relative error by which the solutions of two designs may differ, however near those are.
    """

    noise = 0.0

    def __init__(
        self, problem: Problem, method: Method, options: Options, analysis: Analysis, tolerance: float = 0.0
    ) -> None:
        self.problem = problem
        self.method = method
        self.options = options.on(problem.space)
        self.analysis = analysis
        self.tolerance = tolerance
        self.trial = Trial.of(problem, method)
        self.journal = Journal()
        self.seen: DataStamp | None = None
        self.output_data: list[bytes] = []
        self.output_watch = problem.watch_outputs()
        self.generation = 0
        self._layers = Layers(problem.instant) if method.strong else None
        self._fixed_degree = method.quadrature_degree or analysis.quadrature_degree(problem)
        self._discretisation: Discretisation | None = None
        self._outputs: Outputs | None = None
        self._cache: dict[Any, tuple[Any, Watch]] = {}
        self._of_the_data: dict[Any, Any] = {}
        self.follow_changes()

    @property
    def quadrature_degree(self) -> int:
        """The quadrature degree in use."""
        if self._discretisation is None:
            return self._fixed_degree or usual_degree(self.problem.degree)
        return self._discretisation.degree

    @property
    def has_settled(self) -> bool:
        """False if trial solves have found no quadrature that suffices."""
        return self._discretisation is None or self._discretisation.has_settled

    @property
    def discretisation(self) -> Discretisation:
        """The compiled forms."""
        if self._discretisation is None:
            self._discretisation = discretise(self.problem, self.trial, self.options)
        return self._discretisation

    @property
    def samplers(self) -> list[NodeSampler | MixedSampler]:
        """Those of the prior in the compiled forms."""
        return self._discretisation.samplers if self._discretisation else []

    @property
    def outputs(self) -> Outputs:
        """The outputs, for the data as they were last seen."""
        if self._outputs is None:
            self._outputs = Outputs(self.problem.instant, self.trial, self.quadrature_degree + STEP)
        return self._outputs

    def follow_changes(self) -> None:
        """Drop whatever a change of the user's has outdated."""
        problem = self.problem
        comm = problem.comm
        before = self.seen
        problem.follow_changes()
        now = problem.stamp()
        changed = anywhere(comm, now != before)
        moved = changed and anywhere(comm, before is None or now.geometry != before.geometry)
        outdated = self._falls_back_to_weak(before is None, changed) or moved
        if outdated:
            self._cache.clear()
            self._discretisation = None
        output_data = self.output_watch.values()
        are_outputs_new = outdated or anywhere(comm, output_data is not self.output_data)
        if are_outputs_new or (self._outputs is not None and self._outputs.changed()):
            self._outputs = None
        if changed or are_outputs_new:
            self._of_the_data = {}
            self.generation += 1
        self.seen = now
        self.output_data = output_data

    def _falls_back_to_weak(self, first: bool, changed: bool) -> bool:
        """Give the strong source up for good, if it would lose a layer of the present data."""
        mu = self.problem.instant.parameters
        layers = self._layers
        # The box is searched once. Beyond it, and for other data, each design is tested.
        self._box_is_clear: bool = first or (not changed and self._box_is_clear)
        if layers is None or not layers.possible:
            return False
        if not first and self._box_is_clear and in_box(mu, current(mu)):
            return False
        if not layers.found(in_box=first):
            return False
        self._layers = None
        if self.method.source_stated:
            warn('source="strong" may lose a layer: a coefficient of the flux is steep or singular. Leave source out.')
            return False
        note("The weak source is taken, since the strong one would lose a steep layer of a coefficient.")
        self.trial.method = self.method = replace(self.method, strong=False)
        return True

    def cached(self, key: Any, make: Callable[[], T], meshes: Iterable[fd.MeshGeometry] = ()) -> T:
        """Keep compiled things that solutions share until one of `meshes` moves, dropping the least recently used."""
        entry = self._cache.pop(key, None)
        if entry is None or entry[1].changed(self.problem.comm):
            entry = make(), Watch(mesh for mesh in meshes if mesh is not self.problem.mesh)
            entry[1].values()
        self._cache[key] = entry
        if len(self._cache) > 16:
            del self._cache[next(iter(self._cache))]
        return entry[0]

    def for_present_data(self, key: Any, make: Callable[[], T]) -> T:
        """Keep something that has read the user's data, until `follow_changes` finds those changed."""
        if key not in self._of_the_data:
            self._of_the_data[key] = make()
        return self._of_the_data[key]

    @property
    def data_limit(self) -> DataLimit:
        """How far Functions among the data may be from what they stand for."""
        return self.for_present_data("data limit", lambda: rough_data(self.problem))

    def check_design(self) -> None:
        """Check the values that the parameters have now, and follow any change to the data."""
        self.problem.check_shape(current(self.problem.parameters))
        self.follow_changes()

    @property
    def _gauge(self) -> Gauge:
        nullspace = self.options.nullspace
        return self.cached("gauge", lambda: Gauge(self.problem.instant, self.trial, nullspace, self.quadrature_degree))

    def gauged(self, state: State) -> State:
        """Return a state less its part in the null space, if there is one."""
        return state if self.options.nullspace is None else self._gauge(state)

    def check_balance(self) -> None:
        """Raise if the sources at the present parameter values are not orthogonal to the null space."""
        self.cached("balance", lambda: Balance(self.problem, self.options.nullspace, self.quadrature_degree)).check()

    def defect(self, inlined: bool = False) -> Defect:
        """Return the jumps and peaks of the equation's present data. `inlined` looks inside its interpolations too."""
        problem = self.problem.instant
        form = problem.trained if inlined else problem.residual
        return self.for_present_data(
            ("defect", form is problem.residual),
            lambda: Defect(
                problem, self.trial, problem.at_any_rate(form, self.method.is_reference), self.quadrature_degree
            ),
        )

    @property
    def missed_loads(self) -> MissedLoads:
        """What its rules miss of the loads, and has to be added to them."""
        degree = self.quadrature_degree
        return self.cached(("loads", degree, self.method), lambda: MissedLoads.of(self.problem, self.trial, degree))

    @property
    def missed_boundary_data(self) -> MissedBoundaryData:
        """What interpolation misses of the present Dirichlet data."""
        problem = self.problem
        return self.for_present_data("data", lambda: MissedBoundaryData(problem, self.trial, Dirichlet(problem).fixed))

    @property
    def rescaling(self) -> Rescaling:
        """What makes the prior's coefficient an unknown."""
        key = "rescaling", *cast(DataStamp, self.seen).conditions
        return self.cached(key, lambda: Rescaling(self.problem, self.trial, self.options, self.quadrature_degree))

    @PETSc.Log.EventDecorator("EnrichSolve")
    def solve(self, labels: Any = None) -> States:
        """Solve at the values that the parameters have now, for some `labels` or the usual ones."""
        self.check_design()
        return self.analysis.on_mesh(self, labels)

    def derivatives(self, result: Result, name: str) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output J, at the present parameter values.

        That is dJ/dμ = ∂J/∂μ - λᵀ ∂R/∂μ, with the adjoint Kᵀλ = ∂J/∂u. A rescaled or gauged state takes one solve
        for each parameter instead.
        """
        functional = result.outputs[name]
        state = result.state()
        discretisation = self.discretisation
        sensitivity = self.cached("sensitivity", lambda: Sensitivity(discretisation))
        if not self.method.rescale and self.options.nullspace is None:
            changes, residuals = sensitivity.partials(state)
            adjoints = [discretisation.solve_linearised(row, transposed=True) for row in functional.jacobian(state)]
            products = self.problem.comm.allreduce(residuals @ np.transpose(adjoints))
            return functional.derivatives(state, changes) - products
        if self.method.rescale:
            additive = discretisation.solve()
            changes = self.rescaling.changes(state.coefficient, additive, sensitivity.totals(additive))
        else:
            changes = sensitivity.totals(state)
        if self.options.nullspace is not None:
            changes = self._gauge.changes(state, changes)
        return functional.derivatives(state, changes)
