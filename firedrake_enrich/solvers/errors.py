"""The estimated errors of one solution, each computed once. All collective."""

from __future__ import annotations

import math
import warnings
import weakref
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ..discrete.functionals import Distance
from ..discrete.trial import State, Trial
from ..support.parallel import anywhere
from ..support.watch import Snapshot
from .batching import Found
from .blind_spots import Hidden
from .ripples import Ripples, size_of_output

_ROUNDING = 1e-11
# Shares of the relative L2 error that an output's estimate keeps even if the two solves agree on it by luck.
_LUCK_AT_A_POINT = 0.1
_LUCK_IN_AN_INTEGRAL = 0.03
_CUTS = (
    "A conditional or a narrow peak of the equation lies inside cells, where quadrature converges slowly. "
    "Let the mesh follow it."
)


class Estimable(Protocol):
    """What the estimates need of a solution."""

    solver: Any
    trial: Trial
    snapshot: Snapshot
    outputs: Any

    @property
    def state(self) -> State: ...

    def distance(self, exact: Any, norm: str) -> Distance: ...

    def interpolate(self, W: Any) -> fd.Function: ...

    def rows(self, name: str) -> np.ndarray: ...

    def pole(self, name: str) -> list[float] | None: ...


class Errors:
    """Compares a solution with the `finer` one of its solver's reference.

    Attributes
    ----------
    data_limit
        How far Functions among the data may be from what they stand for, and what to tell the user.
    """

    def __init__(self, solution: Estimable) -> None:
        self._solution = weakref.proxy(solution)
        self._squared_size = 0.0  # a cycle would delay freeing
        self._finer: Any = None
        self._found: tuple[Found, int] | None = None
        self._outputs_differ = False
        self._ripples: Ripples | None = None
        self._rippled = 0.0
        self._visible: dict[str, float] = {}
        self._squares: dict[str, np.ndarray] = {}
        self._hidden: dict[str, Hidden] = {}

    @property
    def finer(self) -> Any:
        """The reference's solution, if it has been solved for."""
        if self._finer is None and self._found is not None:
            found, number = self._found
            self._finer = self._solution.__class__(found.reference, found.state(1, number))  # type: ignore[call-arg]
            self._finer.snapshot, self._finer.outputs = found.held
            self._finer.known_rows = found.rows_of(1, number)
        return self._finer

    def _is_stale(self) -> bool:
        problem = self._solution.solver.problem
        return anywhere(problem.mesh.comm, problem.snapshot() != self._solution.snapshot)

    def _check_present(self) -> None:
        if self._is_stale():
            raise ValueError(
                "A coefficient or boundary value, or the mesh, has changed since this solution was computed. "
                "Estimate the error before the change, or solve again."
            )

    def _scan(self, norm: str, shared: Any, visible: float, squared_size: float) -> None:
        solution = self._solution
        self._hidden[norm] = shared.hidden(
            solution.state, norm, squared_size, visible, lambda: solution.interpolate(solution.trial.space)
        )
        self.data_limit = shared.data_error, shared.data_warning

    @no_annotations
    def _compare(self, norm: str) -> None:
        solution = self._solution
        stale = self._is_stale()
        if not self._hidden:
            self._check_present()
        with solution.trial.holding(solution.state):
            if self.finer is None:
                self._outputs_differ = solution.outputs is not None and solution.outputs.changed()
                self._finer = solution.solver.reference().solve_properly()
                self._ripples = solution.solver.ripples()
            distance = solution.distance(self.finer, norm)
            squares = abs(distance.by_cell())
            visible = float(np.sqrt(solution.trial.space.mesh().comm.allreduce(squares.sum())))
            if norm not in self._hidden and not stale:
                self._scan(norm, solution.solver.shared_errors(), visible, distance.squared_size)
        if norm == "L2":
            self._squared_size = distance.squared_size
            if self._ripples is not None and norm not in self._visible:
                self._rippled = self._ripples.in_field(visible, may_solve=not stale)
        self._visible.setdefault(norm, visible)
        self._squares[norm] = squares * (self._spread_out(norm) / (visible or 1)) ** 2

    def _spread_out(self, norm: str) -> float:
        """Return the error less that of hidden features, which has a place of its own."""
        return math.hypot(self._visible[norm], self._rippled) if norm == "L2" else self._visible[norm]

    def take(self, found: Found, number: int, negligible: float = 0.0) -> None:
        """Keep what a batch has found. Hidden features are not sought if earlier scans found them `negligible`."""
        self._found = (found, number)
        self._squared_size = found.squared_sizes.item(number)
        self._visible["L2"] = estimate = found.estimates.item(number)
        self._ripples = found.ripples
        if self._ripples is not None:
            self._rippled = self._ripples.in_field(estimate)
        self._scan("L2", found.shared, max(estimate, negligible), self._squared_size)

    @no_annotations
    def _compare_in_batch(self) -> None:
        solver = self._solution.solver
        state = self._solution.state
        if (
            self.finer is None
            and solver.seen == self._solution.snapshot
            and solver.batching.possible
            and not self._is_stale()
        ):
            for found, number in solver.batching.solve([state.parameters], state) if solver.batching.expect(1) else ():
                if found is not None:
                    self.take(found, number)

    def _hidden_in(self, norm: str) -> Hidden:
        return self._hidden.get(norm) or next(iter(self._hidden.values()))

    def total(self, norm: str = "L2") -> float:
        """Return the relative error."""
        if norm not in self._visible and norm == "L2" and self._solution.outputs is self._solution.solver.outputs:
            self._compare_in_batch()
        if norm not in self._visible:
            self._compare(norm)
        return (self._spread_out(norm) ** 2 + self._hidden_in(norm).size ** 2) ** 0.5

    def by_cell(self, norm: str) -> np.ndarray:
        """Return its square in each of this rank's cells."""
        if norm not in self._squares:
            self._compare(norm)
        return self._squares[norm] + self._hidden_in(norm).by_cell

    def _output_error(
        self, name: str, values: np.ndarray, finer: np.ndarray, relative: Any, squared_size: Any
    ) -> np.ndarray:
        """Return the errors of one instance's rows, or of several instances'."""
        problem = self._solution.solver.problem
        if not isinstance(problem.outputs[name], ufl.Form):
            luck = _LUCK_AT_A_POINT
        else:
            # From degree 2 on, an integral converges faster than the solution.
            luck = _LUCK_IN_AN_INTEGRAL / (1 if problem.degree == 1 else 10)
        shares = luck * relative + self._hidden["L2"].size + 1e-14
        if self._ripples is not None:
            shares = shares + self._ripples.in_output(name, relative)
        size = size_of_output(problem.outputs[name], values, squared_size / self._solution.outputs.volume)
        return abs(finer - values) + shares * size

    def of_output(self, name: str) -> np.ndarray:
        """Return the absolute error in each of an output's rows."""
        errors = self._by_comparison(name)
        functional = self._solution.outputs.functionals[name]
        if self._solution.pole(name) or (functional.may_have_a_pole and self.finer.pole(name)):
            return errors + np.inf
        return errors + functional.doubt(self._solution.state) if functional.is_in_doubt else errors

    def _by_comparison(self, name: str) -> np.ndarray:
        if self._found is not None and name in self._found[0].rows[0] and not self._hidden["L2"].size:
            found, number = self._found
            if name not in found.errors:
                rows = (side[name] for side in found.rows)
                numbers = (found.estimates, found.squared_sizes)
                found.errors[name] = self._output_error(name, *rows, *(column[:, None] for column in numbers))
            return found.errors[name][number]
        values = self._solution.rows(name)
        self.total()
        self._check_outputs()
        errors = self._output_error(name, values, self.finer.rows(name), self._visible["L2"], self._squared_size)
        return errors + self._at_kinks(name)

    def _check_outputs(self) -> None:
        if self._outputs_differ:
            raise ValueError(
                "The data of an output have changed since this solution was computed. Estimate the error before the "
                "change, or solve again."
            )

    def _at_kinks(self, name: str) -> np.ndarray | float:
        """Return how far an output of the reference may be off, for the cells in which materials meet."""
        finer = self.finer
        comm = self._solution.solver.problem.mesh.comm
        if finer.doubt is None or not anywhere(comm, finer.doubt.any()):
            return 0.0
        slopes = np.nan_to_num(finer.outputs.functionals[name].slopes(finer.state))
        return comm.allreduce(abs(slopes) @ finer.doubt)

    def hidden_cause(self, norm: str = "L2") -> str:
        """Return what to tell the user, if much of an estimate comes from features far smaller than a cell."""
        total = self.total(norm)
        hidden = self._hidden.get(norm)
        return hidden.cause if hidden and hidden.size > max(total / 3, _ROUNDING) else ""

    def cause_of_slowness(self) -> str:
        """Return what to tell a user whose tolerance is out of reach, if anything is known."""
        if cause := self.hidden_cause():
            return cause
        return _CUTS if self._finer is not None and self._finer.doubt is not None else ""

    def warn_of_limits(self, norm: str = "L2") -> None:
        """Warn of what a finer space would not mend."""
        if cause := self.hidden_cause(norm):
            warnings.warn(cause, stacklevel=3)
        if self.data_limit[0] > max(3 * self.total(norm), _ROUNDING):
            warnings.warn(f"The estimate is for the data as given. {self.data_limit[1]}", stacklevel=3)
