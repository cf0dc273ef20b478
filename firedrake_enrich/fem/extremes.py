"""The largest or the least value of an expression of the solution.

A lattice finds the cells that may hold it, and a pattern search (Hooke and Jeeves, 1961) its place. The output is then
the value at that point, whose derivatives are those of the extreme (Danskin, 1966).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..core.choices import warn
from ..core.numerics import TINY
from ..core.parallel import agreed, anywhere, value_range, whole
from ..enrichment.nesting import Nesting
from ..enrichment.trial import State, Trial
from ..mesh.cells import exponents, simplex_axes
from ..mesh.rules import Rule
from ..prior.graph import ZERO, substitute, symbols
from ..problem.outputs import Extreme
from ..problem.problem import Problem
from ..problem.sharp_edges import SharpEdges
from .cuts import entities_of
from .sums import RuleSum
from .tabulated import Tabulated

_FINEST_LATTICE = 12
_CANDIDATES = 12
_OF_A_PEAK = 0.1  # of the range: the drop at which a peak's width is taken
_STENCIL = 2
_SHRINKAGE = 4
_LEAST_STEP = 1e-7  # in reference coordinates; a smooth extreme's value is then exact to its square
_STEP_THAT_SETTLES_A_CORNER = 1e-2  # an extreme that stays at a vertex needs no finer search
_INWARD = 1e-11  # a point on an interface has to be in its cell
_SHORT_OF_THE_RIM = 0.9  # a best point inside the stencil brackets the extreme, so the stencil may shrink


def unbounded(name: str, place: list[float]) -> str:
    """Return what to tell a user whose output grows without bound."""
    return (
        f"{name} is infinite: the gradient is singular at the sharp edge or corner near x = {place}, so the number "
        "grows as the mesh is refined. Round that edge off, leave it out of the measure, or take a mean around it."
    )


class ExtremeFunctional(Tabulated):
    """A `Tabulated` whose one point is found anew for each state."""

    def __init__(self, problem: Problem, trial: Trial, output: Extreme) -> None:
        super().__init__(problem, trial, None, 0)
        self._sign = output.sign
        self._entities, _ = entities_of(self._inputs, output.region)
        self._rows = [self._inputs.translate(output.expression).item()]
        self._sharp_edges = SharpEdges(problem) if any(own.axes for own in symbols(self._rows, "u")) else None
        self.may_have_a_pole = self._sharp_edges is not None and len(self._sharp_edges.touching) > 0
        self.is_smooth = False
        entities = self._entities
        self._dimension = 0 if entities.are_points else entities.cell.topological_dimension
        self._simplex_axes = 0 if entities.are_points else simplex_axes(entities.cell)
        self._middle = self._lattice(1).mean(0)
        per_entity = 60_000 / max(self.comm.allreduce(len(entities)), 1)
        sizes = [len(self._lattice(order)) for order in range(1, _FINEST_LATTICE + 1)]
        self._order = max(1, sum(size < per_entity for size in sizes))
        lattice = np.vstack([self._lattice(self._order), self._middle])
        self._positions = np.arange(len(entities)).repeat(len(lattice))
        self._places = np.tile(lattice, (len(entities), 1))
        if (nesting := Nesting.of(trial.method.prior, problem.mesh)) is not None and nesting.is_split:
            positions, places = nesting.vertices(entities)
            self._positions = np.append(self._positions, positions)
            self._places = np.vstack([self._places, places])
        self._lattice_sum = self._piece(self._positions, self._places)
        self._found_for: tuple[tuple, np.ndarray] | None = None

    def _lattice(self, order: int) -> np.ndarray:
        return exponents(self._dimension, order, self._simplex_axes) / order

    def _piece(self, positions: np.ndarray, places: np.ndarray) -> RuleSum:
        points = self._entities.points(positions, places + _INWARD * (self._middle - places))
        return RuleSum(self._inputs, self._trial, Rule(points, np.ones(len(positions))), self._rows)

    def _inside(self, places: np.ndarray) -> np.ndarray:
        places = places.clip(0, 1)
        in_the_simplex = places[..., : self._simplex_axes]
        in_the_simplex /= np.maximum(in_the_simplex.sum(-1, keepdims=True), 1)
        return places

    def _values(self, piece: RuleSum, state: State, correction: np.ndarray) -> np.ndarray:
        return self._sign * piece.shares(state, correction)[:, 0]

    def _candidates(self, values: np.ndarray) -> np.ndarray:
        """Return the best point of each entity whose values vary enough to hide the extreme."""
        order = np.lexsort((values, self._positions))
        ends = np.searchsorted(self._positions[order], np.arange(len(self._entities) + 1))
        best = order[ends[1:] - 1]
        worst = order[ends[:-1]]
        spreads = values[best] - values[worst]
        hopes = values[best] + spreads / (2 * self._order)
        hopes[values[best].argmax()] = np.inf
        chosen = np.argsort(-hopes)[:_CANDIDATES]
        return best[chosen[hopes[chosen] >= values.max()]]

    def _search(self, values: np.ndarray, state: State, correction: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return this rank's largest value, with the position and the place of its one point."""
        if not len(values) or not np.isfinite(values).all():
            point = np.flatnonzero(~np.isfinite(values))[:1]  # so that the output is not finite either
            return math.inf if len(point) else -math.inf, self._positions[point], self._places[point]
        chosen = self._candidates(values)
        positions = self._positions[chosen]
        places = self._places[chosen]
        best = values[chosen]
        stencil = exponents(self._dimension, 2 * _STENCIL, 1) / _STENCIL - 1
        step = 1 / self._order
        for _ in range(40 if self._dimension else 0):
            tried = self._inside(places[:, None] + step * stencil)
            piece = self._piece(positions.repeat(tried.shape[1]), tried.reshape(-1, self._dimension))
            table = self._values(piece, state, correction).reshape(tried.shape[:2])
            table = np.nan_to_num(table, nan=-np.inf)
            gains = table.max(1) > best
            winners = tried[np.arange(len(tried)), table.argmax(1)]
            moves = abs(winners - places).max(1) * gains
            places[gains] = winners[gains]
            best = np.maximum(best, table.max(1))
            kept = best + np.ptp(table, axis=1) >= best.max()
            ranks = np.argsort(np.argsort(-best))
            kept &= ranks < max(1, _CANDIDATES * step**0.5)
            positions = positions[kept]
            places = places[kept]
            best = best[kept]
            if moves[kept].max() < _SHORT_OF_THE_RIM * step:
                step /= _SHRINKAGE
            if step < (_STEP_THAT_SETTLES_A_CORNER if np.isin(places, (0, 1)).all() else _LEAST_STEP):
                break
        return best.max(), positions[[best.argmax()]], places[[best.argmax()]]

    def _find_pole(self, values: np.ndarray, state: State, correction: np.ndarray) -> list[float] | None:
        if self._sharp_edges is None or not self.may_have_a_pole:
            return None
        # What the expression would be with no gradient is an offset, such as the 1 of 1 - stress / strength.
        flat = substitute(self._rows, lambda own: ZERO if own.kind == "u" and own.axes else None)
        with agreed(self.comm):
            offsets = self._values(self._lattice_sum.with_rows(flat), state, correction)
        least, _ = value_range(self.comm, np.nan_to_num(values))
        values = values - np.where(np.isfinite(offsets), offsets, least)
        largest = np.full(self._inputs.domain.cell_count, -np.inf)
        np.maximum.at(largest, self._lattice_sum.rule.points.cells, np.nan_to_num(values))
        largest = whole(self.comm, largest)
        return self._sharp_edges.growing_at(largest, 1e-3 * abs(largest[np.isfinite(largest)]).max(initial=0))

    def _move_to(self, state: State) -> None:
        """Put the one piece where a state has its extreme."""
        key = (state.parameters, state.lift, state.coefficient, state.offset)
        last = self._found_for
        is_same = last is not None and last[0] == key and np.array_equal(last[1], state.values)
        if not anywhere(self.comm, not is_same):
            return
        correction = self._halo.filled(state.values)
        with agreed(self.comm):
            values = self._values(self._lattice_sum, state, correction)
            best, position, place = self._search(values, state, correction)
        wins = int(np.argmax(self.comm.allgather(best)) == self.comm.rank)
        self._pieces = [self._piece(position[:wins], place[:wins])]
        self._pole = self._find_pole(values, state, correction)
        self._found_for = key, state.values.copy()

    def pole(self, state: State) -> list[float] | None:
        self._move_to(state)
        return self._pole

    def __call__(self, state: State) -> np.ndarray:
        if place := self.pole(state):
            warn(unbounded("A Maximum" if self._sign > 0 else "A Minimum", place))
        return super().__call__(state)

    def roughly(self, state: State) -> np.ndarray:
        correction = self._halo.filled(state.values)
        with agreed(self.comm):
            best = self._values(self._lattice_sum, state, correction).max(initial=-np.inf)
        return self._sign * np.max(self.comm.allgather([best]), axis=0)

    def remainder(self, state: State, change: np.ndarray) -> np.ndarray:
        """Another peak may overtake the highest. Near that one, errors differ only in proportion to the distance."""
        corrections = [self._halo.filled(own) for own in (state.values, state.values + change)]
        with agreed(self.comm):
            values, moved = (np.nan_to_num(self._values(self._lattice_sum, state, own)) for own in corrections)
        x = self._lattice_sum.rule.points.x
        low, high = value_range(self.comm, values)
        place = whole(self.comm, x[values == high][:1])[0]
        distances = np.linalg.norm(x - place, axis=1)
        width, _ = value_range(self.comm, distances[values < high - _OF_A_PEAK * (high - low)])
        nearness = np.minimum(distances / (width + TINY), 1)
        return np.array([value_range(self.comm, values + 2 * nearness * abs(moved - values))[1] - high])

    def jacobian(self, state: State) -> np.ndarray:
        self._move_to(state)
        return super().jacobian(state)

    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        self._move_to(state)
        return super().derivatives(state, changes)
