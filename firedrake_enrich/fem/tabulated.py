"""An output that is summed in numpy, and so needs no kernel.

The rule is a generous one, which is graded at the prior's corners and follows the integrand's jumps and peaks.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import ufl

from ..core.choices import note
from ..core.parallel import agreed, anywhere
from ..enrichment.nesting import Nesting
from ..enrichment.predictor import traits_of
from ..enrichment.trial import Method, State, Trial
from ..mesh.fields import Halo
from ..mesh.quadrature import FOR_OUTPUTS
from ..mesh.rules import Entities, Rule, cell_rule, point_rule
from ..mesh.simplices import distances
from ..mesh.tables import prepare_tables
from ..prior.graph import ZERO, Node, leaf, symbols, total
from ..prior.level_sets import SHARP, SMOOTH
from ..problem.equations import Equations
from ..problem.inputs import Inputs
from ..problem.outputs import AtPoint, Output
from ..problem.parameters import current
from ..problem.problem import Problem
from ..problem.sharp_edges import SharpEdges
from .cuts import Cuts, entities_of, may_be_rough
from .reactions import reaction_terms
from .sums import Functional, LinearTerms, RuleSum

_FLATNESS = 1e-3  # which gives the area of a disc to about 1e-5
_AT_AN_EDGE = 1e-9  # of the domain's size
_NOT_AFFINE = "jump", "kink", "layer", "wave"  # if they move; a pole that does is mostly a deformation's, and far away


class Tabulated(Functional):
    """An integral or a value at a point, with a rule of a degree `at_least` so high.

    Attributes
    ----------
    linear
        Its terms, if it is linear in the solution and affine in the parameters.
    holds_residual
        Whether a flux in it is taken from the residual.
    """

    def __init__(self, problem: Problem, trial: Trial, output: Output | None, at_least: int) -> None:
        self.comm = problem.comm
        self._halo = Halo(problem.space)
        self._trial = trial
        prepare_tables(problem.space)
        domain = problem.domain()
        self._inputs = Inputs(problem, domain)
        self._pieces: list[RuleSum] = []
        self._moving: dict[RuleSum, Cuts] = {}
        self._last: tuple[State, list[RuleSum]] | None = None
        self.holds_residual = False
        self._pole: list[float] | None = None
        if isinstance(output, ufl.Form):
            segments = traits_of(trial.method.prior).rough_segments
            self._add_integrals(output, FOR_OUTPUTS.highest(problem.mesh, problem.degree, at_least), segments)
        elif isinstance(output, AtPoint):
            self._add_point(output.point, list(self._inputs.translate(output.expression).flat), in_all_cells=True)
        elif isinstance(output, np.ndarray):
            self._add_point(output, [leaf("u", k) for k in range(problem.space.value_size)], in_all_cells=False)
        self.linear = self._linear_terms()
        self._of_the_state = [own for cuts in self._moving.values() for own in cuts.level_sets if own.follows("u")]
        self.is_smooth = not self._of_the_state

    def _linear_terms(self) -> LinearTerms | None:
        features_move = any(cuts.moving(*_NOT_AFFINE) for cuts in self._moving.values())
        if not self._pieces or self._trial.method.weighted or features_move:
            return None
        terms = [piece.linear_terms() for piece in self._pieces]
        if anywhere(self.comm, None in terms):
            return None
        return LinearTerms(self._pieces, [own or [] for own in terms])

    def _add_point(self, x: np.ndarray, rows: list[Node], in_all_cells: bool) -> None:
        if (rule := point_rule(self._inputs.domain, x, in_all_cells)) is None:
            raise ValueError(f"The output at {x.tolist()} is outside this mesh.")
        self._pieces = [RuleSum(self._inputs, self._trial, rule, rows)]
        if any(own.axes for own in symbols(rows, "u")):
            gaps = distances(x, SharpEdges(self._inputs.problem).segments)
            self.may_have_a_pole = bool((gaps < _AT_AN_EDGE * self._inputs.domain.size).any())
            self._pole = x.tolist() if self.may_have_a_pole else None

    def pole(self, state: State) -> list[float] | None:
        return self._pole

    def _add_integrals(self, form: ufl.Form, degree: int, segments: np.ndarray) -> None:
        problem = self._inputs.problem
        domain = self._inputs.domain
        trial = self._trial
        on_boundary = []
        if problem.has_flux(form):
            try:
                self._inputs = Equations(problem, domain)
            except ValueError as cause:
                note("A flux is integrated as it is written, and not taken from the residual: %s", cause)
        inputs = self._inputs
        anywhere_in_the_box = State(current(problem.parameters), np.empty(0), 0)
        nesting = Nesting.of(trial.method.prior, problem.mesh)

        def rule_on(entities: Entities) -> Rule:
            if nesting is not None and nesting.is_split:
                return nesting.rule(entities, degree)
            return entities.graded_rule(degree, segments)

        for integral in form.integrals():
            entities, region = entities_of(inputs, integral)
            cuts = _cuts(inputs, trial, entities, integral, degree)
            piece = RuleSum(inputs, trial, rule_on(entities), cuts.rows)
            if cuts.moving(*SHARP, *SMOOTH):
                self._moving[piece] = cuts
                self._pieces.append(piece)
            else:
                self._pieces += self._cut(piece, cuts, anywhere_in_the_box, np.empty(0))
            if entities.on_facets:
                on_boundary.append(region * cuts.rows[0])
        if isinstance(inputs, Equations):
            reactions = reaction_terms(inputs, total(on_boundary), rule_on)
            self._pieces += [RuleSum(inputs, trial, rule, [row]) for rule, row in reactions]
            self.holds_residual = bool(reactions)
        if not self._pieces:
            self._pieces = [RuleSum(inputs, trial, cell_rule(domain, np.arange(0), degree, segments), [ZERO])]

    def _cut(self, piece: RuleSum, cuts: Cuts, state: State, correction: np.ndarray) -> list[RuleSum]:
        """Return pieces whose rules follow a piece's features. Not collective."""
        if (simplices := cuts.split(state, correction)) is None:
            return [piece]
        rule, numbers = cuts.cutter.rule(simplices)
        uncertainty = simplices.uncertainty[numbers]
        smooth = piece.without(cuts.entities.hold(simplices.owners, piece.rule.points))
        return [
            smooth,
            RuleSum(self._inputs, self._trial, rule, piece.rows, uncertainty if uncertainty.any() else None),
        ]

    def _pieces_at(self, state: State, correction: np.ndarray) -> list[RuleSum]:
        if not self._moving:
            return self._pieces
        if self._last is None or self._last[0] is not state:
            fixed = [piece for piece in self._pieces if piece not in self._moving]
            cut = [part for piece, cuts in self._moving.items() for part in self._cut(piece, cuts, state, correction)]
            self._last = state, fixed + cut
        return self._last[1]

    def _summed(self, own: Any) -> np.ndarray:
        return own if self.comm.size == 1 else np.sum(self.comm.allgather(own), axis=0)

    def _of_prior(self, linear: LinearTerms, state: State, change: State | None = None) -> np.ndarray:
        """Return the part of the linear terms that the prior gives, or its derivative."""
        if self._trial.prior is None:
            return np.zeros(1)
        return linear.of_prior(state.mu, None if change is None else change.mu)[0]

    def __call__(self, state: State) -> np.ndarray:
        correction = self._halo.filled(state.values)
        with agreed(self.comm):
            if self.linear is None:
                own = sum(piece.shares(state, correction).sum(0) for piece in self._pieces_at(state, correction))
            else:
                terms = state.coefficient * self._of_prior(self.linear, state) + self.linear.of_correction @ correction
                own = self.linear.values(state.mu, terms)[0]
        return self._summed(own)

    def remainder(self, state: State, change: np.ndarray) -> np.ndarray:
        """The derivatives leave out that a jump moves with the solution, so all of its change counts."""
        if not any(own.feature == "jump" for own in self._of_the_state):
            return super().remainder(state, change)
        rows = [self(replace(state, values=state.values + sense * change) if sense else state) for sense in (0, -1, 1)]
        return abs(np.subtract(rows[1:], rows[0])).max(0)

    def at_its_point(self, state: State) -> tuple[RuleSum, np.ndarray]:
        """Return the one sum of a value at a point or of an extreme, with its partials."""
        self.pole(state)  # which finds an extreme
        correction = self._halo.filled(state.values)
        with agreed(self.comm):
            return self._pieces[0], self._pieces[0].partials(state, correction)

    def roughly(self, state: State) -> np.ndarray:
        """Return the output, or a quicker value that serves to compare the times of a trajectory."""
        return self(state)

    @functools.cached_property
    def _terms_by_rank(self) -> list[np.ndarray]:
        """The linear terms of each rank, which need not have the same ones, at this rank's own unknowns."""
        own = cast(LinearTerms, self.linear).of_correction
        by_rank = []
        for rank, count in enumerate(self.comm.allgather(len(own))):
            terms = own if rank == self.comm.rank else np.zeros((count, own.shape[1]))
            by_rank.append(np.array([self._halo.summed(term) for term in terms]))
        return by_rank

    def of_modes(self, modes: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
        """Return what gives the rows from parameter values and coordinates in some modes, if the output is linear."""
        if (linear := self.linear) is None or self._trial.prior is not None:
            return None
        tables = [self.comm.allreduce(modes @ terms.reshape(-1, modes.shape[1]).T) for terms in self._terms_by_rank]
        table = tables[self.comm.rank]
        return lambda mu, coordinates: self._summed(linear.values(mu, coordinates @ table))

    @functools.cached_property
    def has_quadrature_error(self) -> bool:
        """Whether a curved jump may leave an error in the rule."""
        return anywhere(self.comm, self.moves_a_jump or any(piece.uncertainty is not None for piece in self._pieces))

    @property
    def moves_a_jump(self) -> bool:
        """Whether the place of a jump may differ between designs. Not collective."""
        return any(cuts.moving("jump") for cuts in self._moving.values())

    def quadrature_error(self, state: State) -> np.ndarray:
        """Return how far the straight pieces that stand for a curved jump may put the output off."""
        correction = self._halo.filled(state.values)
        own = np.zeros(len(self._pieces[0].rows))
        with agreed(self.comm):
            for piece in self._pieces_at(state, correction):
                if piece.uncertainty is not None:
                    own += piece.uncertainty @ abs(piece.shares(state, correction))
        return self._summed(own)

    def movers(self, state: State) -> set[int]:
        if not self.moves_a_jump:
            return set()
        correction = self._halo.filled(state.values)
        with agreed(self.comm):
            found = set().union(*(cuts.movers(state, correction) for cuts in self._moving.values()))
        return set().union(*self.comm.allgather(found))

    def jacobian(self, state: State) -> np.ndarray:
        if self.linear is not None:
            rows = self.linear.rows.T * self.linear.factors(state.mu) @ self.linear.of_correction
        else:
            correction = self._halo.filled(state.values)
            with agreed(self.comm):
                rows = sum(piece.jacobian(state, correction) for piece in self._pieces_at(state, correction))
        return np.array([self._halo.summed(row) for row in rows])

    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        correction = self._halo.filled(state.values)
        steps = [self._halo.filled(change.values) for change in changes]
        with agreed(self.comm):
            if (linear := self.linear) is None:
                pieces = self._pieces_at(state, correction)
                own = sum(piece.derivatives(state, correction, changes, steps) for piece in pieces)
            else:
                of_prior = self._of_prior(linear, state)
                moved = []
                for change, step in zip(changes, steps):
                    of_moved_prior = state.coefficient * self._of_prior(linear, state, change)
                    moved.append(of_moved_prior + change.coefficient * of_prior + linear.of_correction @ step)
                terms = state.coefficient * of_prior + linear.of_correction @ correction
                own = linear.derivatives(state.mu, terms, np.array(moved))
        return self._summed(own)


def _cuts(inputs: Inputs, trial: Trial, entities: Entities, integral: ufl.Integral, degree: int) -> Cuts:
    """Return the features of one of an output's integrals. Collective."""
    return Cuts(inputs, trial, entities, [inputs.translate(integral.integrand()).item()], degree, _FLATNESS)


def is_rough(problem: Problem, form: ufl.Form, at_least: int) -> bool:
    """Say whether an output may need more than an ordinary rule, at some design. Collective."""
    if not (integrals := [integral for integral in form.integrals() if may_be_rough(integral.integrand())]):
        return False
    inputs = Inputs(problem, problem.domain())
    trial = Trial.of(problem, Method())
    state = State(current(problem.parameters), np.empty(0), 0)
    found = False
    for integral in integrals:
        cuts = _cuts(
            inputs,
            trial,
            entities_of(inputs, integral)[0],
            integral,
            FOR_OUTPUTS.highest(problem.mesh, problem.degree, at_least),
        )
        moves = cuts.moving(*SHARP, "layer") or any(own.follows("u") for own in cuts.level_sets)
        found = found or bool(moves) or cuts.split(state, state.values) is not None
    return anywhere(problem.comm, found)
