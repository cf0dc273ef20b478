"""How a problem's data vary in time: when they switch, and where a step would be too long to see them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize
import ufl
from ufl.core.expr import Expr

from ..core.choices import note
from ..core.internals import boundary_datum
from ..core.watch import subexpressions
from ..mesh.spaces import is_uniform
from ..prior.graph import Axes, Node, Symbol, constant, inputs_by_node, leaf, substitute, symbols
from ..prior.separation import Factors
from ..problem.parameters import Design, constants_of
from ..problem.problem import Problem
from ..problem.rewriting import unmixed
from ..problem.translation import Index, Untranslatable, translate

_SAMPLES = 2**14  # a smooth pulse that fits between two of them goes unseen
_ROUNDING = 1e-15  # of the span, to which a switch is found
_UNRESOLVED = 0.02  # of a signal's range, by which a parabola may miss it within a step


class Signals:
    """The parts of an equation and of its conditions that depend on time and parameters alone. Nothing communicates.

    Other Constants have their present values.

    Attributes
    ----------
    levels
        Graphs whose zeros are the switches, inner ones first.
    """

    def __init__(self, problem: Problem, middle: np.ndarray) -> None:
        self._span = problem.span
        self._middle = middle
        self._positions = {own: j for j, own in enumerate(constants_of(problem.instant.parameters))}
        self._time = Symbol("mu", len(self._positions) - 1)
        self._others: dict[tuple, int] = {}
        items = [integral.integrand() for integral in problem.trained.integrals()]
        items += [unmixed(ufl.as_ufl(boundary_datum(bc))) for bc in problem.bcs]
        roots = [node for item in items for node in self._graphs(item)]
        inputs = inputs_by_node(roots)
        varying = [node for node in inputs if self._time in inputs[node]]
        pure = {node: None for node in varying if all(symbol.kind == "mu" for symbol in inputs[node])}
        mixed = [node for node in varying if node not in pure]
        self.levels = [node.args[0] - node.args[1] for node in pure if node.op in ("lt", "le")]
        self.levels[:0] = [node.args[0] for node in pure if node.op in ("abs", "sign")]
        outermost = [*roots, *(operand for node in mixed for operand in node.args)]
        self._factors = Factors(list(dict.fromkeys(node for node in outermost if node in pure)))
        # A bell in space and time together is a signal at any one place.
        exponents = [node.args[0] for node in mixed if node.op == "exp"]
        self._exponents = Factors(substitute(exponents, self._at_one_place))

    def _terminal(self, terminal: Expr, component: Index, axes: Axes) -> Node:
        if terminal in self._positions:
            return leaf("mu", self._positions[terminal])
        if isinstance(terminal, ufl.SpatialCoordinate):
            return leaf("x", component[0])
        if is_uniform(terminal):
            return constant(terminal.dat.data_ro.reshape(terminal.ufl_shape)[component])
        return leaf("other", self._others.setdefault((terminal, component, axes), len(self._others)))

    def _graphs(self, item: Expr) -> list[Node]:
        if self._span.constant not in set(subexpressions(item)):
            return []
        try:
            return list(translate(item, self._terminal).flat)
        except Untranslatable as cause:
            note("A term is not searched for switches in time: %s", cause)
            return []

    def _at_one_place(self, symbol: Symbol) -> Node | None:
        if symbol.kind == "mu":
            return None
        return constant(self._middle[symbol.entry] if symbol.kind == "x" else 1)

    @property
    def switches_move(self) -> bool:
        """Whether the time of a switch may depend on a parameter."""
        return any(symbol != self._time for symbol in symbols(self.levels))

    def _rows(self, design: Design, times: np.ndarray) -> np.ndarray:
        values = list(design.values())[: self._time.entry]
        return np.column_stack([np.tile(values, (len(times), 1)), times])

    def _samples(self) -> np.ndarray:
        return np.linspace(self._span.start, self._span.end, _SAMPLES + 1)

    def _zeros(self, level: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> list[float]:
        signs = np.sign(level(times))
        zeros = [times[i] for i in np.flatnonzero(np.diff(signs == 0, prepend=False) & (signs == 0))]
        for i in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            zero = scipy.optimize.brentq(
                lambda t: level(np.array([t]))[0], times[i], times[i + 1], xtol=_ROUNDING * self._span.length
            )
            zeros.append(zero)
        return zeros

    def switches(self, design: Design) -> np.ndarray:
        """Return the times between the start and the end at which a design's data jump or have a kink."""
        span = self._span
        found: list[float] = []
        for level in self.levels:
            factors = Factors([level])
            # A narrow pulse, as in abs(t - middle) < width, lies around an earlier zero.
            times = np.union1d(self._samples(), found)
            found += self._zeros(lambda t, own=factors: own(self._rows(design, t))[:, 0], times)  # type: ignore[misc]
        times = np.unique([span.start, *found])
        gap = 1e-9 * span.length
        distinct = times[1:][np.diff(times) > gap]
        return distinct[distinct < span.end - gap]

    def unresolved(self, design: Design, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Say for each step whether a parabola through its ends and its middle misses a signal."""
        samples = self._samples()
        steps = np.searchsorted(begins, samples, side="right").clip(1) - 1
        samples = samples.clip(begins[steps], ends[steps])
        rows = self._rows(design, np.concatenate([begins, (begins + ends) / 2, ends, samples]))
        exponents = np.nan_to_num(self._exponents(rows))
        values = np.hstack([np.nan_to_num(self._factors(rows)), np.exp(exponents - exponents.max(0))])
        first, middle, last, sampled = np.split(values, len(begins) * np.arange(1, 4))
        s = ((samples - begins[steps]) / (ends - begins)[steps])[:, None]
        parabola = (2 * s - 1) * ((s - 1) * first[steps] + s * last[steps]) + 4 * s * (1 - s) * middle[steps]
        allowed = _UNRESOLVED * np.ptp(values, axis=0) + 1e-9 * abs(values).max(0)
        is_missed = (abs(sampled - parabola) > allowed).any(1)
        return np.isin(np.arange(len(begins)), steps[is_missed])
