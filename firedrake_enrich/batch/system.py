"""Solves a problem and the reference of its estimate, for many parameter values at once."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy import sparse

from ..bridge.inputs import Inputs
from ..bridge.projection import rough_segments
from ..bridge.quadrature import stated_degree
from ..discrete.pieces import Linear
from ..discrete.trial import State, Trial
from ..geometry.rules import Rule, cell_rule
from ..geometry.tables import tabulate
from ..prior.graph import ONE
from ..prior.separation import Factors, separate
from ..problem import mesh_terms
from ..problem.parameters import corners
from ..problem.problem import Problem
from ..problem.stand_ins import outer_operators
from ..problem.strong_form import has_second_derivative, integrate_by_parts
from .algebra import Combination, Envelope, TwoLevels, is_symmetric
from .level import Level
from .prior_parts import Parts, PriorParts
from .terms import Unsuited, regions_of

logger = logging.getLogger(__name__)

_MOST_UNKNOWNS = 60_000
_LEAST_GLIMPSED = 1000
_VALUES_AT_ONCE = 2**19
_STALLING = 0.01  # below this, a short run of Lanczos's method may be far above the least eigenvalue
_MARGIN = 0.7
_USUAL_ROW_RATIO = 300  # what the elements and a mild contrast give, with no penalty


class Results(NamedTuple):
    """What a batch found, with the instance first. Pairs hold the solution's and the reference's.

    `estimates` are relative L2 distances between the two, plus what compressing the prior may have lost. They are NaN
    where the ordinary path has to take over. `of_prior` has the prior's part of each linear output.
    """

    values: Sequence[np.ndarray]
    jumps: Sequence[np.ndarray]
    estimates: np.ndarray
    squared_sizes: np.ndarray
    of_prior: list[np.ndarray]


def check_suited(problem: Problem, finer: Problem) -> None:
    """Raise `Unsuited` if a problem needs something that only Firedrake's own assembly has."""
    form = problem.residual
    test = fd.TestFunction(problem.space)
    faults = {
        "it is large or distributed": problem.mesh.comm.size > 1 or finer.space.dim() > _MOST_UNKNOWNS,
        "it is nonlinear": not problem.is_linear,
        "it has terms of the mesh": mesh_terms.sizes(form)
        or any(has_second_derivative(form, f) for f in (test, problem.unknown)),
        "it states a quadrature": any(i.metadata() or stated_degree(i) or i.subdomain_data() for i in form.integrals()),
        "it has operators": problem.root.stand_ins.in_use
        or any(True for _ in outer_operators(form))
        or form.base_form_operators(),
        "it has a condition of its own": any(type(bc) is not fd.DirichletBC for bc in problem.root.bcs),
    }
    if reason := next((reason for reason, holds in faults.items() if holds), None):
        raise Unsuited(reason)


def _across_the_box(problem: Problem) -> np.ndarray:
    instances = [*corners(problem.parameters, 16), *problem.parameters.sample(8, sobol=True)]
    return np.array([list(instance.values()) for instance in instances])


class Batch:
    """A linear, symmetric problem in a space and in a finer one, on one rank, for the data as they are now.

    Each has a rule of its own, of the given `degrees`, so that the estimate sees the error of the first. That one is
    solved exactly. The second is solved by conjugate gradients that the first preconditions, or exactly too if those
    would stall, as on thin cells. A batch of the same spaces, its `neighbour`, spares finding that out again.

    Attributes
    ----------
    prior
        What the solves need of the prior, if there is one.
    count
        How many instances to solve at once.
    """

    def __init__(
        self,
        spaces: Sequence[tuple[Problem, Trial]],
        degrees: tuple[int, int],
        strong: bool,
        outputs: Sequence[Linear],
        neighbour: "Batch | None" = None,
    ) -> None:
        (problem, trial), (finer, _) = spaces
        self.degree = degrees[1]
        prior = trial.method.prior
        domain = problem.domain(whole=False)
        inputs = Inputs(problem, domain)
        rough = rough_segments(prior.settings if prior else {})
        none = np.empty(0)
        by_parts = integrate_by_parts(problem.residual, problem.unknown, True) if strong else None
        regions = {}
        for degree in set(degrees):
            weak = regions_of(inputs, problem.residual, degree, none if strong else rough, rough)
            regions[degree] = weak, weak if by_parts is None else regions_of(inputs, by_parts, degree, none, rough)
        everywhere = (region for degree in degrees for some in regions[degree] for region in some)
        factors = list(dict.fromkeys(factor for region in everywhere for factor in region.operators))
        self._factors = Factors(factors)
        self._box = domain.box
        self.levels = first, second = [
            Level(*pair, inputs, *regions[degree], factors) for pair, degree in zip(spaces, degrees)
        ]
        if not all(map(is_symmetric, first.matrices)):
            raise Unsuited("it is not symmetric")
        self._width = problem.space.value_size
        values = [(k, ()) for k in range(self._width)]
        raising = tabulate(problem.space, domain, second.nodes, values)
        raising.data[abs(raising.data) < 1e-12] = 0
        self._raise = Combination(raising)
        self._matrix = Combination(*first.matrices)
        self._direct = Envelope(first.matrices, first.free)
        self._iterative = TwoLevels(second.matrices, second.free, self._direct, raising)
        self.least_eigenvalue: float = (
            neighbour.least_eigenvalue if neighbour else self._bound(_across_the_box(problem))
        )
        self.caution: float = neighbour.caution if neighbour else self._caution_at(_across_the_box(problem))
        self._exact: tuple[Envelope, Combination] | None = None
        if not self.least_eigenvalue >= _STALLING:
            logger.info("Conjugate gradients would stall on the estimate's matrix, so it is factored.")
            self._exact = Envelope(second.matrices, second.free), Combination(*second.matrices)

        cells = np.arange(domain.cell_count)
        rules = (cell_rule(domain, cells, q, none) for q in range(2, 40, 2))
        few = next((r for r in rules if len(r.weights) >= _LEAST_GLIMPSED), None) or cell_rule(domain, cells, 40, none)
        self.prior = PriorParts(self.levels, domain, few.points, outputs) if prior else None
        self._set_up_norms(inputs, cell_rule(domain, cells, 2 * finer.degree, none), few, values)
        rests = sum(len(region.rule.weights) * len(region.tests) for region in second.load if region.rest)
        widest = max(second.size, (self._exact[0] if self._exact else self._direct).entries // 8, rests // 2)
        self.count = int(np.clip(_VALUES_AT_ONCE // widest & ~7, 8, 256))

    def _set_up_norms(self, inputs: Inputs, rule: Rule, few: Rule, values: list) -> None:
        """Prepare the distance between the two solutions, and on `few` points the size of the second."""
        shape = inputs.problem.deformation
        domain = inputs.domain
        first, second = self.levels
        volume = inputs.translate(shape.volume).item() if shape else ONE
        inputs.load([volume])

        def measure(rule: Rule) -> tuple[Factors, np.ndarray]:
            if (terms := separate(volume, functools.partial(inputs.evaluate, points=rule.points))) is None:
                raise Unsuited("the change of volume is no short sum of products")
            return Factors(list(terms)), np.array([(own * rule.weights).repeat(len(values)) for own in terms.values()])

        parts = [tabulate(second.problem.space, domain, rule.points, values)]
        if first.jump_nodes is not None:
            parts += [first.of_jump(inputs, rule.points, values), -second.of_jump(inputs, rule.points, values)]
        gap = sparse.csr_array(sparse.hstack(parts))
        self._volumes, weights = measure(rule)
        masses = (gap.T @ (gap * own[:, None]) for own in weights)
        # A quadratic form needs half of its matrix.
        self._mass = Combination(*(sparse.triu(mass) + sparse.triu(mass, 1) for mass in masses))
        self._own = Combination(tabulate(second.problem.space, domain, few.points, values))
        self._few = measure(few)

    def _squared_gaps(self, mu: np.ndarray, change: np.ndarray) -> np.ndarray:
        return abs(np.einsum("ij,ij->i", change, self._mass(change, self._volumes(mu))))

    def _squared_sizes(self, mu: np.ndarray, fine: np.ndarray, glimpses: np.ndarray | float) -> np.ndarray:
        values = self._own(fine)
        factors, weights = self._few
        values += glimpses
        return (np.square(values, out=values) @ weights.T * factors(mu)).sum(1)

    def distances(self, mu: np.ndarray, first: Results, second: Results) -> list[np.ndarray]:
        """Return the relative L2 distances between the solutions of two results, and between their references."""
        coarse = np.subtract(first.values[0], second.values[0])
        fine = np.subtract(first.values[1], second.values[1])
        padding = ((0, 0), (0, self._mass.columns - self.levels[1].size))
        gaps = (self._squared_gaps(mu, np.pad(change, padding)) for change in (self._raise(coarse), fine))
        return [np.sqrt(own / first.squared_sizes) for own in gaps]

    def _bound(self, mu: np.ndarray) -> float:
        """Return a number below the preconditioned eigenvalues of some instances, as far as they can be solved."""
        found = self._iterative.least_eigenvalues(np.unique(self._factors(mu), axis=0))
        return _MARGIN * float(np.min(found, where=np.isfinite(found), initial=1.0))

    def _caution_at(self, mu: np.ndarray) -> float:
        """Return a factor for the iteration's tolerance, whose energy norm sees little but the stiffest rows."""
        return min(1.0, (_USUAL_ROW_RATIO / self._iterative.row_ratio(self._factors(mu))) ** 0.5)

    def _solve_finer(
        self, mu: np.ndarray, start: np.ndarray, factors: np.ndarray, loads: np.ndarray, factored: Any, tolerance: float
    ) -> np.ndarray:
        if self._exact is not None:
            direct, matrix = self._exact
            return start - direct.solve(direct.factored(factors), matrix(start, factors) + loads)
        least = self.least_eigenvalue
        outside = ((mu < self._box[:, 0]) | (mu > self._box[:, 1])).any(1)
        caution = self.caution
        if outside.any():
            caution = min(caution, self._caution_at(mu[outside]))
            own = self._bound(mu[outside])
            least = min(least, own) if own >= _STALLING else least
            start[outside & (own < _STALLING)] = np.nan
        return self._iterative.improved(start, factors, loads, factored, caution * tolerance, least)

    def solve(self, mu: np.ndarray, tolerance: float, given: np.ndarray | None = None) -> Results:
        """Solve for up to `count` rows of parameter values, or take the solutions as `given`.

        `tolerance` is the relative accuracy that the reference's difference from the solution needs.
        """
        first, second = self.levels
        factors = self._factors(mu)
        loads = [level.sources(mu) for level in self.levels]
        data = [level.data(mu) for level in self.levels]
        parts = Parts((), (), (np.empty((len(mu), 0)),) * 2, 0.0, [], 0.0)
        if self.prior is not None:
            parts = self.prior(mu, factors)
            for side in (0, 1):
                loads[side] += parts.loads[side]
                data[side] -= parts.at_fixed[side]
        factored = self._direct.factored(factors)
        coarse = given
        if coarse is None:
            coarse = np.zeros((len(mu), first.size))
            coarse[:, first.fixed] = data[0]
            coarse -= self._direct.solve(factored, self._matrix(coarse, factors) + loads[0])
        fine = (raised := self._raise(coarse)).copy()
        fine[:, second.fixed] = data[1]
        fine = self._solve_finer(mu, fine, factors, loads[1], factored, tolerance)
        change = np.subtract(fine, raised, out=raised)
        errors = self._squared_gaps(mu, change if first.jump_nodes is None else np.hstack([change, *parts.jumps]))
        sizes = self._squared_sizes(mu, fine, parts.glimpses)
        estimates = np.sqrt(errors / sizes.clip(min=1e-300)) + parts.losses
        return Results((coarse, fine), parts.jumps, estimates, sizes, parts.of_outputs)

    def changes(self, mu: np.ndarray, values: np.ndarray) -> Results:
        """Return one instance's solution `values`, followed by its derivative by each parameter, with no estimates."""
        level = self.levels[0]
        count = mu.shape[1]
        factors = self._factors(mu)
        slopes = self._factors.slopes(mu)
        loads = level.sources(mu, slopes=True) + self._matrix(values[None].repeat(count, 0), slopes)
        steps = np.zeros((count, level.size))
        steps[:, level.fixed] = level.data(mu, slopes=True)
        parts = Parts((), (), (np.empty((1 + count, 0)),), 0.0, [], 0.0)
        if self.prior is not None:
            parts = self.prior.with_slopes(mu)
            loads += slopes @ parts.loads[0][0] + factors[0] @ parts.loads[0][1:]
            steps[:, level.fixed] -= parts.at_fixed[0][1:]
        steps -= self._direct.solve(
            self._direct.factored(factors), loads + self._matrix(steps, factors.repeat(count, 0))
        )
        unknown = np.zeros(1 + count)
        return Results((np.vstack([values, steps]),), parts.jumps, unknown, unknown, parts.of_outputs)

    def state(self, results: Results, side: int, number: int, instance: dict[str, float]) -> State:
        """Return one instance's state in one of the two spaces."""
        nodes = self.levels[side].jump_nodes
        jump = None if nodes is None else (nodes, results.jumps[side][number].reshape(len(nodes), self._width))
        return State(instance, results.values[side][number], 1, jump=jump)
