"""How a problem's data vary in time: when they switch, and which steps would pass over a feature. All collective.

Each level set is enclosed over a cell and a step. The step is too long if the feature may lie in that box, and the
level function changes more in time than across the cell. So a pulse is followed to its own length, and a front cell
by cell.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl

from ..core.arguments import MOST_STEPS, SHORTEST_STEP, check_limit
from ..core.choices import note
from ..core.internals import boundary_datum
from ..core.numerics import slices
from ..core.parallel import agreed, anywhere, largest_size, whole
from ..core.watch import subexpressions
from ..enrichment.trial import State, Trial
from ..fem.cuts import Cuts, may_be_rough
from ..fem.missed_data import tested_graph
from ..mesh.fields import Halo
from ..mesh.rules import Entities
from ..prior.graph import Node, Symbol, apply, symbols
from ..prior.intervals import Interval, hull
from ..prior.level_sets import SHARP, Enclosure, LevelSet, level_sets, summands_apart
from ..problem.inputs import Inputs
from ..problem.parameters import TIME, Design
from ..problem.problem import Problem
from ..problem.rewriting import unmixed

Ranges = Mapping[Symbol, Interval]

_DEGREE_OF_A_STEP = 2  # of the polynomial that follows a smooth feature
_UNIFORM = 1e-13  # the relative spread over a cell that is rounding
_NOISE = 1e-6  # of a law's level function: a state that hovers at a threshold crosses nothing
_BOXES_AT_ONCE = 2**20


def _is_local_term(node: Node) -> bool:
    """Say whether a node varies in space, and is neither a sum nor a multiple of one."""
    is_a_sum = node.op == "add" or (node.op in ("mul", "div") and any(arg.op == "const" for arg in node.args))
    return not is_a_sum and any(own.kind != "mu" for own in symbols([node]))


def _middle(bounds: Interval) -> np.ndarray:
    return (bounds.low + bounds.high) / 2


@np.errstate(all="ignore")
def _passes_over(level: LevelSet, first: Ranges, last: Ranges, noise: float = 0.0) -> np.ndarray:
    """Say for each box whether a step may pass over a feature, given the inputs' ranges at its two ends."""
    bounds = level.bounds({own: hull(*first[own], *last[own]) for own in level.inputs})
    in_time = level.bounds({own: hull(_middle(first[own]), _middle(last[own])) for own in level.inputs}).width
    across = np.fmax(level.bounds(first).width, level.bounds(last).width)
    if level.feature in SHARP:
        return (bounds.low < 0) & (bounds.high > 0) & (in_time > across + noise)
    return level.is_steep(bounds, in_time, _DEGREE_OF_A_STEP) & ~(in_time <= across + noise)


class Signals:
    """The level sets of an equation and of its conditions that follow the time or a `trial` function.

    Constants and Functions have their present values.

    Attributes
    ----------
    levels
        The graphs in the time and the parameters alone whose zeros are switches, inner ones first.
    switches_move
        Whether the time of a switch may depend on a parameter.
    """

    def __init__(self, problem: Problem, trial: Trial) -> None:
        self._span = problem.span
        self._comm = problem.comm
        self._time = Symbol("mu", len(problem.instant.parameters) - 1)
        inputs = Inputs(problem, problem.domain())
        found = level_sets(self._graphs(problem, inputs))
        # A bell in space times one in time may be written with one exponent.
        for own in [own for own in found if own.node.op == "exp" and own.feature == "layer"]:
            uniform, _ = summands_apart(own.function, _is_local_term)
            found += level_sets([apply("exp", uniform)]) if uniform is not own.function else []
        self._in_time = [own for own in found if self._time in own.inputs and not own.follows("u")]
        self._laws = [own for own in found if own.follows("u") and not any(symbol.axes for symbol in own.inputs)]
        self._switching = [own for own in self._in_time if own.feature in SHARP]
        self.levels = [own.function for own in self._switching if {symbol.kind for symbol in own.inputs} == {"mu"}]
        self.switches_move = len(symbols([own.function for own in self._switching], "mu")) > 1
        cells = Entities(inputs.domain, np.arange(inputs.domain.cell_count))
        self._cuts = Cuts(inputs, trial, cells, [own.node for own in self._in_time + self._laws], 0)
        self._halo = Halo(problem.space)
        self._last: tuple[Design, np.ndarray] | None = None

    def _graphs(self, problem: Problem, inputs: Inputs) -> list[Node]:
        items = [integral.integrand() for integral in problem.trained.integrals()]
        for bc in problem.bcs:
            datum = unmixed(ufl.as_ufl(boundary_datum(bc)))
            items += [datum[index] if index else datum for index in np.ndindex(*datum.ufl_shape)]
        graphs = []
        for item in items:
            if self._span.constant in set(subexpressions(item)) or (not problem.is_linear and may_be_rough(item)):
                try:
                    graphs.append(tested_graph(inputs, item))
                except ValueError as cause:
                    note("A term is not searched for switches in time: %s", cause)
        return graphs

    def _ranges(self, level: LevelSet, state: State) -> dict[Symbol, Interval]:
        """Return those of a level set's inputs over the simplices of this rank's cells."""
        found = self._cuts.enclosures([own for own in level.inputs if own.kind != "n"], state, state.values)
        return {own: found[own].bounds if own in found else Interval(-1.0, 1.0) for own in level.inputs}

    def _data_ranges(self, level: LevelSet, design: Design) -> tuple[dict[Symbol, Interval], np.ndarray]:
        """Return the distinct ones of a level set that does not follow the state, and which of those are points."""
        ranges = self._ranges(level, State(design | {TIME: self._span.start}, np.empty(0), 0))
        ends = np.column_stack(np.broadcast_arrays(*(end for own in ranges.values() for end in own)))
        low, high = np.unique(ends, axis=0).reshape(-1, len(ranges), 2).transpose(2, 1, 0)
        is_uniform = (high - low <= _UNIFORM * abs(high)).all(0)
        return dict(zip(ranges, map(Interval, low, high))), is_uniform

    def _zeros(self, level: LevelSet, design: Design, known: np.ndarray) -> np.ndarray:
        """Find all those in time, in each cell where a level function is uniform, by bisection of its enclosure."""
        ranges, is_uniform = self._data_ranges(level, design)
        cells = np.flatnonzero(is_uniform).repeat(len(known) - 1)
        ends = np.tile(np.column_stack([known[:-1], known[1:]]), (is_uniform.sum(), 1))
        ends += 4 * np.spacing(abs(ends)) * [1, -1]  # an inner switch lies on neither side
        zeros = [np.empty(0)]
        while len(cells):
            check_limit("The number of the data's switches", len(cells), MOST_STEPS)
            values = {own: bounds.low[cells] for own, bounds in ranges.items()}
            inputs = {own: Enclosure(value[:, None], hull(value)) for own, value in values.items()}
            found = level.enclosure(inputs | {self._time: Enclosure(ends, Interval(*ends.T))})
            first, last = found.at_vertices.T
            low, high = found.bounds
            begins, stops = ends.T
            lengths = stops - begins
            rounding = 2 * np.spacing(abs(ends).max(1) + SHORTEST_STEP * self._span.length)
            is_open = (low <= 0) & (high >= 0) & (high > low)
            is_straight = (lengths <= rounding) | (found.deviation * lengths <= rounding * abs(last - first))
            is_found = is_open & is_straight & (first != last)
            shares = first[is_found] / (first - last)[is_found]
            zeros.append(begins[is_found] + shares.clip(0, 1) * lengths[is_found])
            is_halved = is_open & ~is_straight
            middles = (begins + stops) / 2
            cells = cells[is_halved].repeat(2)
            ends = np.column_stack([begins, middles, middles, stops])[is_halved].reshape(-1, 2)
        return np.concatenate(zeros)

    def switches(self, design: Design) -> np.ndarray:
        """Return the times inside the span at which a design's data jump or have a kink in a whole cell."""
        if self._last is not None and self._last[0] == design:
            return self._last[1]
        span = self._span
        times = np.array([span.start, span.end])
        for level in self._switching:
            has_inner_switches = len(level_sets([level.function])) > 0
            with agreed(self._comm):
                zeros = self._zeros(level, design, times if has_inner_switches else times[[0, -1]])
            zeros = np.unique(whole(self._comm, zeros))
            gaps = 10 * SHORTEST_STEP * (abs(zeros) + SHORTEST_STEP * span.length)
            after = np.searchsorted(times, zeros).clip(1, len(times) - 1)
            from_the_known = np.minimum(zeros - times[after - 1], times[after] - zeros)
            from_the_last = np.diff(zeros, prepend=-np.inf)
            times = np.union1d(times, zeros[(from_the_known > gaps) & (from_the_last > gaps)])
        self._last = design, times[1:-1]
        return times[1:-1]

    def unresolved(self, design: Design, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Say for each step whether it may pass over a feature of the data, other than their `switches`."""
        found = np.zeros(len(begins), bool)
        for level in self._in_time:
            ranges, is_uniform = self._data_ranges(level, design)
            cells = np.flatnonzero(~is_uniform | (level.feature not in SHARP))
            for some in slices(len(cells), _BOXES_AT_ONCE // len(begins)):
                own = {symbol: Interval(low[cells[some]], high[cells[some]]) for symbol, (low, high) in ranges.items()}
                first, last = (own | {self._time: hull(times[:, None])} for times in (begins, ends))
                found |= _passes_over(level, first, last).any(1)
        return self._comm.allreduce(1 * found) > 0

    @property
    def has_laws(self) -> bool:
        """Whether the state places a feature."""
        return bool(self._laws)

    def skips_a_law(self, before: State, after: State) -> bool:
        """Say whether a step between two states may have passed over a feature of a law, such as a latent heat."""
        states = [replace(own, values=self._halo.filled(own.values)) for own in (before, after)]
        skips = False
        for level in self._laws:
            with agreed(self._comm):
                first, last = (self._ranges(level, state) for state in states)
            size = largest_size(self._comm, np.nan_to_num(level.bounds(last).least, posinf=0))
            skips |= bool(_passes_over(level, first, last, _NOISE * size * (level.feature in SHARP)).any())
        return anywhere(self._comm, skips)
