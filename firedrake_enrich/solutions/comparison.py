"""The errors of a solution, from the solution of its scheme's reference. A batch solves for that if it can."""

import math
from typing import Any, cast

import numpy as np
import ufl

from ..geometry.fields import fields_of
from ..support.choices import warn
from ..support.parallel import anywhere
from .approximation import Approximation
from .batching import Batching, InBatch
from .blind_spots import Hidden
from .errors import NOTABLE, ROUNDING, Errors
from .reference import SharedErrors, reference_of, shared_errors_of
from .ripples import Ripples, ripples_of, size_of_output

# Shares of the relative L2 error that an output's estimate keeps even if the two solves agree on it by luck.
_LUCK_AT_A_POINT = 0.1
_LUCK_IN_AN_INTEGRAL = 0.03
_LUCK_FROM_DEGREE_TWO = 0.003  # where an integral converges faster than the solution
_ROUNDING_OF_AN_OUTPUT = 1e-14
_CUTS = (
    "A conditional or a narrow peak of the equation lies inside cells, where quadrature converges slowly. "
    "Let the mesh follow it."
)


class ComparedErrors(Errors):
    """The distance to the `finer` solution, and the errors that both would share: hidden features, and ripples."""

    def __init__(self, solution: Approximation, batching: Batching) -> None:
        super().__init__(solution)
        self._batching = batching
        self._squared_size: Any = 0.0
        self._finer: Approximation | None = None
        self._in_batch: InBatch | None = None
        self._ripples: Ripples | None = None
        self._rippled = 0.0
        self._visible: dict[str, float] = {}
        self._hidden: dict[str, Hidden] = {}

    @property
    def finer(self) -> Approximation:
        """The reference's solution, once an error has been asked for."""
        if self._finer is None:
            self._finer = cast(InBatch, self._in_batch).finer()
        return self._finer

    @property
    def _has_finer(self) -> bool:
        return self._finer is not None or self._in_batch is not None

    def _scan(self, norm: str, shared: SharedErrors, visible: float, squared_sizes: Any) -> None:
        solution = self._solution
        self._hidden[norm] = shared.hidden(
            solution.state, norm, squared_sizes, visible, lambda: solution.interpolate(solution.space)
        )
        self.data_limit = shared.data_limit

    def _compare(self, norm: str) -> None:
        solution = self._solution
        scheme = solution.scheme
        is_stale = solution.is_stale()
        if not self._hidden:
            self._check_present()
        with solution.trial.holding(solution.state):
            if not self._has_finer:
                self._note_outputs()
                self._finer = Approximation.with_cut_cells(reference_of(scheme))
                self._ripples = ripples_of(scheme)
            distance = solution.distance(self.finer, norm)
            squares = abs(distance.by_cell())
            self._of_fields[norm] = distance.of_fields
            visible = math.sqrt(self._comm.allreduce(squares.sum()))
            if norm not in self._hidden and not is_stale:
                self._scan(norm, shared_errors_of(scheme), visible, distance.squared_sizes)
        if norm == "L2":
            # A value at a point has a row for each component, which is judged by its own field.
            widths = [len(field.components) for field in fields_of(solution.space)]
            self._squared_size = distance.squared_sizes.repeat(widths)
            if self._ripples is not None and norm not in self._visible:
                self._rippled = self._ripples.in_field(visible, may_solve=not is_stale)
        self._visible.setdefault(norm, visible)
        self._squares[norm] = squares * (self._spread_out(norm) / (visible or 1)) ** 2

    def _spread_out(self, norm: str) -> float:
        """Return the error less that of hidden features, which has a place of its own."""
        return math.hypot(self._visible[norm], self._rippled) if norm == "L2" else self._visible[norm]

    def take(self, in_batch: InBatch, negligible: float = 0.0) -> None:
        """Keep what a batch has found. Hidden features are not sought if earlier scans found them `negligible`."""
        self._in_batch = in_batch
        found, number = in_batch
        estimate = found.estimates.item(number)
        self._squared_size = found.squared_sizes.item(number)
        self._visible["L2"] = estimate
        self._ripples = found.prepared.ripples
        if self._ripples is not None:
            self._rippled = self._ripples.in_field(estimate)
        self._scan("L2", found.prepared.shared, max(estimate, negligible), self._squared_size)

    def _compare_in_batch(self) -> None:
        batching = self._batching
        state = self._solution.state
        if self._has_finer or not batching.is_current or not batching.is_possible or self._solution.is_stale():
            return
        if batching.expect(1) and (in_batch := next(batching.solve([state.parameters], state))):
            self.take(in_batch)

    def _hidden_in(self, norm: str) -> Hidden:
        return self._hidden.get(norm) or next(iter(self._hidden.values()))

    def total(self, norm: str = "L2") -> float:
        if norm not in self._visible and norm == "L2":
            self._solution.scheme.journal.run(self._compare_in_batch)
        if norm not in self._visible:
            self._solution.scheme.journal.run(self._compare, norm)
        return math.hypot(self._spread_out(norm), self._hidden_in(norm).size)

    def by_cell(self, norm: str) -> np.ndarray:
        if norm not in self._squares:
            self._solution.scheme.journal.run(self._compare, norm)
        return self._squares[norm] + self._hidden_in(norm).by_cell

    def _output_error(
        self, name: str, values: np.ndarray, finer: np.ndarray, relative: Any, squared_size: Any
    ) -> np.ndarray:
        """Return the errors of one instance's rows, or of several instances'."""
        problem = self._solution.scheme.problem
        output = problem.outputs[name]
        luck = _LUCK_AT_A_POINT
        if isinstance(output, ufl.Form):
            luck = _LUCK_IN_AN_INTEGRAL if problem.degree == 1 else _LUCK_FROM_DEGREE_TWO
        shares = luck * relative + self._hidden["L2"].size + _ROUNDING_OF_AN_OUTPUT
        if self._ripples is not None:
            shares = shares + self._ripples.in_output(name, relative)
        size = size_of_output(output, values, squared_size / self._solution.outputs.volume)
        return abs(finer - values) + shares * size

    def pole(self, name: str) -> list[float] | None:
        if not self._solution.outputs.functionals[name].may_have_a_pole:
            return None
        return self._solution.pole(name) or self.finer.pole(name)

    def of_output(self, name: str) -> np.ndarray:
        errors = self._by_comparison(name)
        functional = self._solution.outputs.functionals[name]
        if self.pole(name):
            return errors + np.inf
        return errors + functional.doubt(self._solution.state) if functional.is_in_doubt else errors

    def _by_comparison(self, name: str) -> np.ndarray:
        if self._in_batch is not None and not self._hidden["L2"].size:
            found, number = self._in_batch
            own, finer = found.rows
            if name in own:  # so the errors of the whole batch are found at once
                if name not in found.errors:
                    sizes = found.estimates[:, None], found.squared_sizes[:, None]
                    found.errors[name] = self._output_error(name, own[name], finer[name], *sizes)
                return found.errors[name][number]
        values = self._solution.rows(name)
        self.total()
        self._check_outputs()
        errors = self._output_error(name, values, self.finer.rows(name), self._visible["L2"], self._squared_size)
        return errors + self._at_kinks(name)

    def _at_kinks(self, name: str) -> np.ndarray | float:
        """Return how far an output of the reference may be off, for the cells in which materials meet."""
        finer = self.finer
        if finer.doubt is None or not anywhere(self._comm, finer.doubt.any()):
            return 0.0
        slopes = np.nan_to_num(finer.outputs.functionals[name].slopes(finer.state))
        return self._comm.allreduce(abs(slopes) @ finer.doubt)

    def _hidden_cause(self, norm: str) -> str:
        """Return what to tell the user, if much of an estimate comes from features far smaller than a cell."""
        total = self.total(norm)
        hidden = self._hidden.get(norm)
        return hidden.cause if hidden and hidden.size > max(total / NOTABLE, ROUNDING) else ""

    def cause_of_slowness(self) -> str:
        if cause := self._hidden_cause("L2"):
            return cause
        return _CUTS if self._finer is not None and self._finer.doubt is not None else ""

    def warn_of_limits(self, norm: str = "L2") -> None:
        if cause := self._hidden_cause(norm):
            warn(cause)
        super().warn_of_limits(norm)
