"""What even a high degree lacks where a load or a Dirichlet datum is far narrower than a cell. All collective.

The missing part e is as narrow as the datum. So it is found point by point, by one Newton step on the equation's
residual ρ in which each derivative of e counts as 1 / δ for a width δ. That is the algebraic subgrid scale of the
variational multiscale method (Hughes, 1995): e = -ρ / (∂ρ/∂u + K / δ) on a side, with the conductivity K, and
e = -ρ / (∂ρ/∂u + K / 2δ²) in a cell. δ is the width of the parts that resolve the datum, and with it these are about
right for a Gaussian. Its mean is zero, but it is most of a peak or of an energy.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..core.parallel import agreed, anywhere
from ..enrichment.trial import Method, State, Trial
from ..fem.cuts import SEEN, Cuts, entities_of
from ..fem.dirichlet import Dirichlet
from ..fem.missed_data import MissedBoundaryData, MissedLoads
from ..fem.sums import RuleSum
from ..mesh.cut_cells import Fragments
from ..mesh.fields import Halo
from ..mesh.rules import Rule
from ..prior.autograd import Request
from ..prior.calculus import is_rate, partial
from ..prior.graph import ZERO, Node, Symbol, leaf, substitute, total
from ..problem.equations import Equations
from ..problem.inputs import Inputs
from ..problem.outputs import AtPoint, Extreme
from ..problem.problem import Problem

_WIDTH = leaf("value", 0)


class _Scale(NamedTuple):
    """The `changes` that a solution and its gradient lack at the points of a `rule`, where data have some `widths`."""

    rule: Rule
    widths: np.ndarray
    changes: dict[Request, np.ndarray]


def _on_sides(equations: Equations, k: int) -> tuple[Node, Node]:
    """Return the residual of a component's natural condition, and its stiffness."""
    residual = equations.natural[k] + equations.penalty[k]
    axes = range(equations.domain.dimension)
    conductivity = total(partial(residual, Symbol("u", k, (i,))) * leaf("n", i) for i in axes)
    return residual, partial(residual, Symbol("u", k)) + conductivity / _WIDTH


def _in_cells(equations: Equations, k: int) -> tuple[Node, Node]:
    """Return the same in the cells, where the divergence of a smooth flux is small beside a narrow load."""
    fluxes = equations.flux[k]
    conductivity = total(partial(flux, Symbol("u", k, (i,))) for i, flux in enumerate(fluxes)) * (1 / len(fluxes))
    return equations.source[k], partial(equations.source[k], Symbol("u", k)) + conductivity / (2 * _WIDTH * _WIDTH)


class FineScales:
    """Those of a `trial` function of a problem with its present data."""

    def __init__(self, problem: Problem, trial: Trial) -> None:
        self._problem = problem = problem.instant
        self._trial = trial
        self._comm = problem.comm
        self._halo = Halo(problem.space)
        plain = Trial.of(problem, Method(quadrature_degree=SEEN, is_reference=True))  # which leaves no load to a rule
        self._loads = MissedLoads.of(problem, plain, problem.degree)
        self._data = MissedBoundaryData(problem, plain, Dirichlet(problem).fixed)

    @functools.cached_property
    def _inputs(self) -> Inputs:
        return Inputs(self._problem, self._problem.domain())

    @functools.cached_property
    def _equations(self) -> Equations | None:
        with contextlib.suppress(ValueError):  # a form that has no strong one
            return Equations(self._problem, self._inputs.domain)
        return None

    def _newton_steps(self, equations: Equations, on_facets: bool) -> dict[int, Node]:
        """Return e for each component that has a stiffness."""
        steps: dict[int, Node] = {}
        for k in range(equations.components):
            graphs = (_on_sides if on_facets else _in_cells)(equations, k)
            residual, stiffness = substitute(graphs, lambda own: ZERO if is_rate(own) or len(own.axes) > 1 else None)
            steps |= {} if stiffness is ZERO else {k: -residual / stiffness}
        return steps

    def _found(
        self, state: State, correction: np.ndarray, cuts: Cuts, parts: Fragments, inputs: Inputs, steps: dict[int, Node]
    ) -> _Scale:
        """Evaluate some steps on the parts that are narrower than the space resolves. Not collective."""
        shares, widths = cuts.cutter.widths(parts)
        is_narrow = (widths > 0) & (2 * self._problem.degree * shares < 1)
        rule, numbers = cuts.cutter.rule(parts.some(is_narrow))
        widths = widths[is_narrow][numbers]
        at_points = Rule(replace(rule.points, values=widths[:, None]), np.ones(len(widths)))
        values = RuleSum(inputs, self._trial, at_points, [*steps.values(), ZERO]).shares(state, correction)
        # It falls off inwards from a side, and in any direction in a cell.
        dimension = inputs.domain.dimension
        directions = 2**0.5 * rule.points.normals.T if cuts.entities.on_facets else np.eye(dimension, 1)
        changes: dict[Request, np.ndarray] = {}
        for component, own in zip(steps, np.nan_to_num(values, posinf=0, neginf=0).T):
            changes[component, ()] = own
            changes |= {(component, (axis,)): own / widths * directions[axis] for axis in range(dimension)}
        return _Scale(rule, widths, changes)

    def _at(self, state: State) -> list[_Scale]:
        """Return this rank's scales at a solution."""
        wanted = []
        for cuts, parts, (_, at) in self._data.features(state.parameters) or ():
            misses = {k: datum - leaf("u", k) for (k, _), datum in zip(at.requests, cuts.rows)}
            wanted.append((cuts, parts, cuts.inputs, misses))
        loads = self._loads.features(state.parameters)
        if loads is not None and (equations := self._equations) is not None:
            for cuts, parts, _ in loads:
                wanted.append((cuts, parts, equations, self._newton_steps(equations, cuts.entities.on_facets)))
        correction = self._halo.filled(state.values)
        with agreed(self._comm):
            return [own for arguments in wanted if len((own := self._found(state, correction, *arguments)).widths)]

    def _shifted(self, state: State, scales: list[_Scale], rows: list[Node]) -> list[np.ndarray]:
        """Return for each scale the ``[sense, point, row]`` values of some rows: less it, without it, and with it."""
        self._inputs.load(rows)
        correction = self._halo.filled(state.values)
        found = []
        with agreed(self._comm):
            for rule, widths, changes in scales:
                piece = RuleSum(self._inputs, self._trial, Rule(rule.points, np.ones(len(widths))), rows)
                senses = ({key: sense * own for key, own in changes.items()} for sense in (-1, 0, 1))
                found.append(np.nan_to_num([piece.shares(state, correction, own) for own in senses]))
        return found

    def _in_an_integral(self, state: State, scales: list[_Scale], integral: ufl.Integral) -> float:
        """The part that is linear in a scale has no mean."""
        entities, _ = entities_of(self._inputs, integral)
        rows = [self._inputs.translate(integral.integrand()).item()]
        own = 0.0
        for ((points, weights), widths, _), (less, at, more) in zip(scales, self._shifted(state, scales, rows)):
            depths = widths / 2 if len(points.facets) and not entities.on_facets else 1
            is_inside = entities.hold(np.arange(len(entities)), points)
            own += (weights * depths * is_inside) @ abs(less + more - 2 * at)[:, 0] / 2
        return self._comm.allreduce(own)

    def _in_an_extreme(self, state: State, scales: list[_Scale], output: Extreme, value: float) -> float:
        entities, _ = entities_of(self._inputs, output.region)
        rows = [self._inputs.translate(output.expression).item()]
        own = 0.0
        for scale, (*_, more) in zip(scales, self._shifted(state, scales, rows)):
            is_inside = entities.hold(np.arange(len(entities)), scale.rule.points)
            own = (output.sign * (more[is_inside] - value)).max(initial=own)
        return max(self._comm.allgather(own))

    def _at_a_point(self, state: State, scales: list[_Scale], x: np.ndarray, rows: list[Node]) -> np.ndarray:
        own = np.zeros(len(rows))
        for scale, (_, at, more) in zip(scales, self._shifted(state, scales, rows)):
            is_near = np.linalg.norm(scale.rule.points.x - x, axis=1) < scale.widths
            own = np.maximum(own, abs(more - at)[is_near].max(0, initial=0))
        return np.max(self._comm.allgather(own), axis=0)

    def __call__(self, state: State) -> Callable[[str, np.ndarray], Any]:
        """Return what gives how much a solution's output lacks, from its name and its rows."""
        scales = self._at(state)
        are_any = anywhere(self._comm, scales)

        def excess(name: str, rows: np.ndarray) -> Any:
            output = self._problem.outputs[name]
            if not are_any:
                return 0.0
            if isinstance(output, Extreme):
                return self._in_an_extreme(state, scales, output, rows.item())
            if isinstance(output, ufl.Form):
                return sum(self._in_an_integral(state, scales, own) for own in output.integrals())
            if isinstance(output, AtPoint):
                return self._at_a_point(
                    state, scales, output.point, list(self._inputs.translate(output.expression).flat)
                )
            return self._at_a_point(state, scales, output, [leaf("u", k) for k in range(len(rows))])

        return excess
