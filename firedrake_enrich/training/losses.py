"""The terms of the loss, each as rows of residuals at random points.

Every row is divided by how much it would change if u changed by its own size, at its own length scale. That makes
all rows dimensionless and comparable, whatever the units and however the coefficients vary.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.internals import is_periodic
from ..mesh.domain import Points, pick
from ..mesh.fields import is_conforming, is_real
from ..mesh.simplices import REACH
from ..prior.calculus import spatial
from ..prior.graph import ONE, Node, apply, leaf, substitute, total
from ..prior.records import Singularity, segments_of
from ..problem.boundary import lies_on_boundary, owned_nodes
from ..problem.equations import Equations, with_arbitrary, with_unknown
from ..problem.problem import Problem
from .collocation import Bells, EdgeGrading, Grading
from .hints import Hints
from .kink import interface_sampler, on_side
from .scales import Scales
from .terms import robin_facets

# A mismatch on a surface bends the solution more than its size suggests.
_DIRICHLET_EMPHASIS = 4.0
_FLUX_EMPHASIS = 1.5
_INITIAL_EMPHASIS = 2.0
_INITIAL_SHARE = 0.2
_SHARE_BESIDE_CORNERS = 0.8  # singular functions leave no residual, so only the boundary holds them
_NUDGE = 1e-12
_SURFACE_SHARE = {1: 0.1, 2: 0.3, 3: 0.6}

DEFAULT_WEIGHTS = {"residual": 1.0, "boundary": 1.0, "interface": 1.0, "data": 1.0, "sobolev": 0.0}
Draw = Callable[[np.random.Generator, int], Points]
_LEAST_OF_THE_SURFACE = 0.4  # a short side gets as many points as if it were this share of the boundary


@dataclass(frozen=True)
class Loss:
    """`rows`, in the network's outputs, whose mean square over ``sample`` points is one term of the loss.

    `share` is its number of points relative to the interior's. `held_out` draws other points, if `sample` cannot.
    """

    name: str
    rows: list[Node]
    sample: Draw
    share: float
    held_out: Draw | None = None


class Losses:
    """Builds the terms for a prior whose components are `outputs`."""

    def __init__(
        self, equations: Equations, outputs: Sequence[Node], scales: Scales, corners: list[Singularity]
    ) -> None:
        self._equations = equations
        self._domain = equations.domain
        self._outputs = outputs
        self._sizes = [scales.size(self._domain, k) for k in range(equations.components)]
        self._frequency = scales.frequency(self._domain)
        self._scales = scales
        self._corners = corners
        self._grading: Grading | EdgeGrading | None = None
        # A solid has too much of its volume near edges to fade the mild ones out.
        self._faded = [corner for corner in corners if corner.to is None or corner.is_rough]
        if self._faded and self._domain.dimension == 3:
            self._grading = EdgeGrading(self._domain, segments_of(self._faded))
        elif self._faded:
            emphasis = np.array([1 / (0.5 + corner.least_exponent) for corner in corners])
            self._grading = Grading(self._domain, np.array([corner.x for corner in corners]), emphasis)

    def _fade(self, order: int) -> Node:
        """Return the weight that keeps a row with derivatives of some order bounded at the corners."""
        weight = ONE
        for corner in self._faded:
            offsets = [leaf("x", i) - x for i, x in enumerate(corner.x)]
            if corner.to is not None:
                span = np.subtract(corner.to, corner.x)
                share = total(offset * float(s) for offset, s in zip(offsets, span / (span @ span)))
                share = 0.5 * (apply("abs", share) - apply("abs", share - 1) + 1)
                offsets = [offset - share * float(s) for offset, s in zip(offsets, span)]
            square = total(offset**2 for offset in offsets)
            reach = REACH * self._domain.size
            weight = weight * (square / (square + reach**2)) ** (order / 2)
        return weight

    def _sensitivity(self, row: Node) -> Node:
        return self._scales.sensitivity(row, self._domain, self._equations.pace)

    def _scaled(self, rows: Sequence[Node], factors: Sequence[Node], weight: float) -> list[Node]:
        return [row * (weight**0.5 / factor) for row, factor in zip(with_unknown(rows, self._outputs), factors)]

    def interior(self, residual_weight: float, sobolev_weight: float) -> list[Loss]:
        """Return the residual and its gradient, which share their points."""
        equations = self._equations
        rows = []
        bells = Bells(self._equations)
        factors = [self._sensitivity(row) / (self._fade(2) * bells.fade) for row in equations.evolution]
        if residual_weight:
            rows += self._scaled(equations.evolution, factors, residual_weight)
        for axis in range(self._domain.dimension) if sobolev_weight else ():
            partials = [spatial(row, (axis,)) for row in equations.evolution]
            rows += self._scaled(
                partials, [factor * self._frequency / self._fade(1) for factor in factors], sobolev_weight
            )
        draw = (self._grading or self._domain).interior
        return [Loss("residual", rows, lambda rng, n: bells.gathered(rng, draw(rng, n)), 1.0)] if rows else []

    def boundary(self, weight: float, exact_dirichlet: bool, robin_level_set: Sequence[Node]) -> list[Loss]:
        """Return the conditions that the prior does not meet by construction."""
        equations = self._equations
        domain = self._domain
        fixed = [equations.dirichlet_facets(k) for k in range(equations.components)]
        facets = np.setdiff1d(domain.boundary, [robin_facets(equations, psi) for psi in robin_level_set])
        if exact_dirichlet:
            facets = facets[~np.all([np.isin(facets, f) for f in fixed], axis=0)]
        if not weight or not len(facets):
            return []
        rows = equations.boundary_rows(dirichlet=not exact_dirichlet)
        factors = []
        for held, natural, size in zip(fixed, equations.natural, self._sizes):
            of_values = size / _DIRICHLET_EMPHASIS
            of_fluxes = self._sensitivity(natural) / _FLUX_EMPHASIS / self._fade(1)
            factors.append(apply("where", equations.on(held), of_values, of_fluxes))
        rows += equations.constraints
        factors += [self._sensitivity(row) / _DIRICHLET_EMPHASIS for row in equations.constraints]
        cumulative = domain.facet_weights(facets)
        # A term such as u / r has no value on the axis itself, but has a limit there.
        probes = with_arbitrary([*equations.natural, *equations.constraints], "u")
        singular = facets[~np.isfinite(equations.evaluate(probes, domain.facet_centres(facets))).all(1)]
        # The two faces of a crack differ in nothing but the side that they are seen from.
        if any(corner.is_crack for corner in self._corners):
            singular = facets
        graded = self._grading and self._grading.on(facets)

        def sample(rng: np.random.Generator, n: int) -> Points:
            points = graded(rng, n) if graded else domain.on_facets(rng, facets[pick(rng, cumulative, n)])
            is_singular = np.isin(points.facets, singular)
            points.x -= _NUDGE * domain.size * points.normals * is_singular[:, None]
            return points

        dimension = min(equations.problem.axes, 3)
        share = _SURFACE_SHARE[dimension] * max(_LEAST_OF_THE_SURFACE, len(facets) / len(domain.boundary))
        share = _SHARE_BESIDE_CORNERS if self._corners else share
        return [Loss("boundary", self._scaled(rows, factors, weight), sample, share)]

    def initial(self, weight: float) -> list[Loss]:
        """Return the miss of the initial state, if the problem is one in time."""
        span = self._equations.problem.time
        if span is None or not weight:
            return []

        def sample(rng: np.random.Generator, n: int) -> Points:
            points = self._domain.interior(rng, n)
            points.mu[:, -1] = span.start
            return points

        factor = _INITIAL_EMPHASIS * weight**0.5 / self._sizes[0]
        rows = [(output - initial) * factor for output, initial in zip(self._outputs, self._equations.initial)]
        return [Loss("initial", rows, sample, _INITIAL_SHARE)]

    def interface(self, weight: float, phi: Node) -> list[Loss]:
        """Return the jump of the flux across the zero set of `phi`."""
        if not weight:
            return []
        fluxes = [total(f * leaf("n", i) for i, f in enumerate(row)) for row in self._equations.flux]
        values = with_unknown(fluxes, self._outputs)
        factors = [self._sensitivity(flux) for flux in fluxes]
        jumps = [plus - minus for minus, plus in zip(on_side(values, "-"), on_side(values, "+"))]
        sides = zip(on_side(factors, "-"), on_side(factors, "+"))
        means = [0.5 * (minus + plus) for minus, plus in sides]
        rows = [jump * (_FLUX_EMPHASIS * weight**0.5 / mean) for jump, mean in zip(jumps, means)]
        sample = interface_sampler(self._equations, phi)
        return [Loss("interface", rows, sample, _SURFACE_SHARE[self._domain.dimension] / 2)]

    def data(self, weight: float, known: Points) -> list[Loss]:
        """Return the misfit to known values and derivatives. Of many data, a tenth is held out."""
        if not weight:
            return []
        components = range(self._equations.components)
        axes = range(self._domain.dimension)
        unknowns = [leaf("u", k) for k in components]
        unknowns += [leaf("u", k, (i,)) for k in components for i in axes]
        rows = [u - leaf("value", j) for j, u in enumerate(unknowns[: known.values.shape[1]])]
        order = np.random.default_rng(0).permutation(len(known.x))
        spare = len(order) // 10 if len(order) >= 500 else 0

        def sampler(pool: np.ndarray) -> Draw:
            def sample(rng: np.random.Generator, n: int) -> Points:
                chosen = pool if n >= len(pool) else rng.choice(pool, n, replace=False)
                return Points(known.x[chosen], known.mu[chosen], values=known.values[chosen])

            return sample

        scaled = self._scaled(rows, [self._sensitivity(row) for row in rows], weight)
        return [Loss("data", scaled, sampler(order[spare:]), 1.0, sampler(order[: spare or None]))]

    def all(
        self,
        weights: Mapping[str, float],
        exact_dirichlet: bool,
        hints: Hints,
        known: Points | None,
    ) -> list[Loss]:
        """Return every term with a weight. Collective."""
        terms = self.interior(weights["residual"], weights["sobolev"])
        terms += self.data(weights["data"], known) if known else []
        if not terms:
            raise ValueError("There is nothing to train on. Give weights a residual, or give data=.")
        terms += self.boundary(weights["boundary"], exact_dirichlet, hints.robin_level_set)
        terms += self.initial(weights["boundary"])
        terms += [term for phi in hints.interface for term in self.interface(weights["interface"], phi)]
        rows = [row for term in terms for row in term.rows]
        self._equations.load(substitute(rows, lambda s: leaf(s.kind.lstrip("-+"), s.entry, s.axes)))
        return terms


def loss_weights(given: Mapping[str, float] | None) -> dict[str, float]:
    """Complete and check the weights of the loss terms."""
    for name, weight in (given or {}).items():
        if name not in DEFAULT_WEIGHTS:
            raise ValueError(f"There is no loss '{name}'. weights takes {list(DEFAULT_WEIGHTS)}.")
        if not 0 <= weight < math.inf:
            raise ValueError(f"The weight of the loss '{name}' must be finite and not negative, not {weight}.")
    return DEFAULT_WEIGHTS | {name: float(weight) for name, weight in (given or {}).items()}


def hidden_from_the_residual(problem: Problem) -> str | None:
    """Return in words a part of a problem that no loss has, if there is one. Collective."""
    if problem.has_inner_facet_terms and is_conforming(problem.space):
        return "the equation has terms on inner facets"
    if any(map(is_real, problem.space)):
        return "a field is a real number, whose equation holds in the mean alone"
    for bc in problem.bcs:
        if not lies_on_boundary(bc) and problem.comm.allreduce(len(owned_nodes(bc))) > 1:
            return f"a {type(bc).__name__} fixes nodes inside the domain"
    if is_periodic(problem.mesh) and not problem.domain(whole=True).periodic_axes:
        return "the periodic sides do not face each other along an axis"
    return None


def check_takes_a_module(problem: Problem) -> None:
    """Raise if the residual needs a derivative that a user's own module cannot give."""
    if problem.time is not None:
        raise ValueError("train cannot differentiate your own module in time. Give network=MLP(...), or none.")
