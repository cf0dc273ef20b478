"""What even a reference lacks where a load or a Dirichlet datum is far narrower than a cell. All collective.

The missing part e is as narrow as the datum. So it is found point by point, by one Newton step on the equation's
residual ρ in which each derivative of e counts as 1 / δ for a width δ. That is the algebraic subgrid scale of the
variational multiscale method (Hughes, 1995): e = -ρ / (∂ρ/∂u + K / δ) on a side, with the conductivity K, and
e = -ρ / (∂ρ/∂u + K / 2δ²) in a cell. δ is the width of the parts that resolve the datum, and with it these are about
right for a Gaussian. Its mean is zero, but it is most of a peak or of an energy.
"""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace

import numpy as np

from ..core.parallel import agreed
from ..enrichment.trial import Method, State, Trial
from ..fem.cuts import Cuts
from ..fem.missed_data import MissedLoads
from ..fem.model import Model
from ..fem.sums import FineScale, RuleSum
from ..mesh.cut_cells import Fragments
from ..mesh.fields import Halo
from ..mesh.rules import Rule
from ..prior.calculus import is_rate, partial
from ..prior.graph import ZERO, Node, Symbol, leaf, substitute, total
from ..problem.equations import Equations
from ..problem.inputs import Inputs

_WIDTH = leaf("value", 0)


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
    """Those of a `model` with its present data."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._problem = model.problem.instant
        self._halo = Halo(self._problem.space)
        self._loads = model.missed_loads
        if model.method.prior is not None:  # with which a model may leave some loads to its rules
            plain = Trial.of(model.problem, Method(quadrature_degree=model.quadrature_degree, is_reference=True))
            self._loads = MissedLoads.of(model.problem, plain, model.quadrature_degree)

    @functools.cached_property
    def _equations(self) -> Equations | None:
        with contextlib.suppress(ValueError):  # a form that has no strong one
            return Equations(self._problem, self._problem.domain())
        return None

    def _newton_steps(self, equations: Equations, on_facets: bool) -> dict[int, Node]:
        """Return e for each component that has a stiffness."""
        steps = {}
        for k in range(equations.components):
            graphs = (_on_sides if on_facets else _in_cells)(equations, k)
            residual, stiffness = substitute(graphs, lambda own: ZERO if is_rate(own) or len(own.axes) > 1 else None)
            steps |= {} if stiffness is ZERO else {k: -residual / stiffness}
        return steps

    def _found(
        self, state: State, correction: np.ndarray, cuts: Cuts, parts: Fragments, inputs: Inputs, steps: dict[int, Node]
    ) -> FineScale:
        """Evaluate some steps on the parts that are narrower than the space resolves. Not collective."""
        shares, widths = cuts.cutter.widths(parts)
        is_narrow = (widths > 0) & (2 * self._problem.degree * shares < 1)
        rule, numbers = cuts.cutter.rule(parts.some(is_narrow))
        widths = widths[is_narrow][numbers]
        at_points = Rule(replace(rule.points, values=widths[:, None]), np.ones(len(widths)))
        values = RuleSum(inputs, self._model.trial, at_points, [*steps.values(), ZERO]).shares(state, correction)
        # It falls off inwards from a side, and in any direction in a cell.
        dimension = inputs.domain.dimension
        directions = 2**0.5 * rule.points.normals.T if cuts.entities.on_facets else np.eye(dimension, 1)
        changes = {}
        for component, own in zip(steps, np.nan_to_num(values, posinf=0, neginf=0).T):
            changes[component, ()] = own
            changes |= {(component, (axis,)): own / widths * directions[axis] for axis in range(dimension)}
        return FineScale(rule, widths, changes)

    def __call__(self, state: State) -> list[FineScale]:
        """Return this rank's, at a solution."""
        model = self._model
        wanted = []
        for cuts, parts, (_, at) in model.missed_boundary_data.features(state.parameters) or ():
            misses = {k: datum - leaf("u", k) for (k, _), datum in zip(at.requests, cuts.rows)}
            wanted.append((cuts, parts, cuts.inputs, misses))
        loads = self._loads.features(state.parameters)
        if loads is not None and (equations := self._equations) is not None:
            for cuts, parts, _ in loads:
                wanted.append((cuts, parts, equations, self._newton_steps(equations, cuts.entities.on_facets)))
        correction = self._halo.filled(state.values)
        with agreed(self._problem.comm):
            return [own for arguments in wanted if len((own := self._found(state, correction, *arguments)).widths)]
