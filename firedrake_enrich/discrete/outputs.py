"""A problem's named outputs, for the states of one trial function.

They are integrated in numpy, and need no kernel. The rule is a generous one, which is graded at the prior's corners
and follows the integrand's jumps and peaks.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import ufl

from ..bridge.equations import Equations
from ..bridge.inputs import Inputs
from ..bridge.nesting import Nesting
from ..bridge.projection import rough_segments
from ..geometry.rules import Entities, Rule, cell_rule, point_rule
from ..geometry.sizes import MOST_POINTS, count_points
from ..geometry.tables import Halo
from ..prior.graph import ZERO, Node, leaf, total
from ..prior.level_sets import FEATURES
from ..problem.outputs import AtPoint, Output
from ..problem.parameters import current
from ..problem.problem import Problem
from ..support.parallel import agreed, anywhere
from ..support.watch import subexpressions
from .cuts import Cuts, entities_of, may_be_rough
from .pieces import Linear, Piece
from .pointwise import flat_jump
from .reactions import reaction_terms
from .trial import Method, State, Trial

_FLATNESS = 1e-3  # which gives the area of a disc to about 1e-5


class Functional:
    """One output, for the data as they are now. All methods are collective, and give one value for each row.

    Attributes
    ----------
    linear
        Its terms, if it is linear and separates.
    shortcut
        If set, the matrix from a state's glimpse to the prior's part of those terms.
    holds_residual
        Whether a flux in it is taken from the residual.
    """

    may_have_a_pole = False

    def __init__(self, problem: Problem, trial: Trial, output: Output | None, at_least: int) -> None:
        self._comm = problem.mesh.comm
        self._halo = Halo(problem.space)
        self._trial = trial
        prior = trial.method.prior
        domain = problem.domain(whole=False)
        self._inputs = Inputs(problem, domain)
        self._pieces: list[Piece] = []
        self._moving: dict[Piece, Cuts] = {}
        self._last: tuple[State, list[Piece]] | None = None
        self.holds_residual = False
        if isinstance(output, ufl.Form):
            segments = rough_segments(prior.settings if prior else {})
            self._add_integrals(output, output_degree(problem, at_least), segments)
        elif isinstance(output, AtPoint):
            self._add_point(output.point, list(self._inputs.translate(output.expression).flat), in_all_cells=True)
        elif isinstance(output, np.ndarray):
            self._add_point(output, [leaf("u", k) for k in range(problem.space.value_size)], in_all_cells=False)
        # A pole that moves is that of a deformation, which is nowhere near if the output separates.
        varies = trial.method.weighted or any(cuts.moving("jump", "kink", "layer") for cuts in self._moving.values())
        terms = [None if varies else piece.linear_terms() for piece in self._pieces]
        everywhere = bool(terms) and all(self._comm.allgather(all(own is not None for own in terms)))
        self.linear = Linear(self._pieces, terms) if everywhere else None  # type: ignore[arg-type]
        self.shortcut: np.ndarray | None = None

    def _add_point(self, x: np.ndarray, rows: list[Node], in_all_cells: bool) -> None:
        if (rule := point_rule(self._inputs.domain, x, in_all_cells)) is None:
            raise ValueError(f"The output at {x.tolist()} is outside this mesh.")
        self._pieces = [Piece(self._inputs, self._trial, rule, rows)]

    def _add_integrals(self, form: ufl.Form, degree: int, segments: np.ndarray) -> None:
        problem = self._inputs.problem
        domain = self._inputs.domain
        trial = self._trial
        on_boundary = []
        if has_flux(problem, form):
            with contextlib.suppress(ValueError):  # with no strong form, the output stays as it is written
                self._inputs = Equations(problem, domain)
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
            piece = Piece(inputs, trial, rule_on(entities), cuts.rows)
            if cuts.moving(*FEATURES):
                self._moving[piece] = cuts
                self._pieces.append(piece)
            else:
                self._pieces += self._cut(piece, cuts, anywhere_in_the_box, np.empty(0))
            on_boundary += [region * cuts.rows[0]] * entities.on_facets
        if isinstance(inputs, Equations):
            reactions = reaction_terms(inputs, total(on_boundary), rule_on)
            self._pieces += [Piece(inputs, trial, rule, [row]) for rule, row in reactions]
            self.holds_residual = bool(reactions)
        if not self._pieces:
            self._pieces = [Piece(inputs, trial, cell_rule(domain, np.arange(0), degree, segments), [ZERO])]

    def _cut(self, piece: Piece, cuts: Cuts, state: State, correction: np.ndarray) -> list[Piece]:
        """Return pieces whose rules follow a piece's features. Not collective."""
        if (simplices := cuts.split(state, correction)) is None:
            return [piece]
        rule, doubt = cuts.cutter.rule(simplices)
        smooth = piece.without(cuts.entities.hold(simplices.owners, piece.rule.points))
        return [smooth, Piece(self._inputs, self._trial, rule, piece.rows, doubt if doubt.any() else None)]

    def _pieces_at(self, state: State, correction: np.ndarray) -> list[Piece]:
        if not self._moving:
            return self._pieces
        if self._last is None or self._last[0] is not state:
            fixed = [piece for piece in self._pieces if piece not in self._moving]
            cut = [part for piece, cuts in self._moving.items() for part in self._cut(piece, cuts, state, correction)]
            self._last = state, fixed + cut
        return self._last[1]

    @property
    def point_count(self) -> int:
        """How many points this rank's rules have. Not collective."""
        return sum(len(piece.rule.weights) for piece in self._pieces)

    def _summed(self, own: Any) -> np.ndarray:
        return own if self._comm.size == 1 else np.sum(self._comm.allgather(own), axis=0)

    def _of_prior(self, state: State, change: State | None = None) -> np.ndarray:
        """Return the part of the linear terms that the prior less its jump gives, or its derivative."""
        linear = cast(Linear, self.linear)
        own = change or state
        if self.shortcut is not None and state.glimpse is not None and own.glimpse is not None:
            terms = own.glimpse @ self.shortcut
        else:
            direction = None if change is None else change.mu
            terms = np.zeros(1) if self._trial.prior is None else linear.of_prior(state.mu, direction)[0]
        return terms if linear.of_jump is None else terms - linear.of_jump @ flat_jump(own, linear.of_jump.shape[1])

    def __call__(self, state: State) -> np.ndarray:
        correction = self._halo.filled(state.values)
        with agreed(self._comm):
            if self.linear is None:
                own = sum(piece.shares(state, correction).sum(0) for piece in self._pieces_at(state, correction))
            else:
                terms = state.coefficient * self._of_prior(state) + self.linear.of_correction @ correction
                own = self.linear.values(state.mu, terms)[0]
        return self._summed(own)

    @functools.cached_property
    def is_in_doubt(self) -> bool:
        """Whether a curved jump may leave an error in the rule."""
        return anywhere(self._comm, self.moves_a_jump or any(piece.doubt is not None for piece in self._pieces))

    @property
    def moves_a_jump(self) -> bool:
        """Whether the place of a jump may differ between designs. Not collective."""
        return any(cuts.moving("jump") for cuts in self._moving.values())

    def doubt(self, state: State) -> np.ndarray:
        """Return how far the straight pieces that stand for a curved jump may put the output off."""
        correction = self._halo.filled(state.values)
        own = np.zeros(len(self._pieces[0].rows))
        with agreed(self._comm):
            for piece in self._pieces_at(state, correction):
                if piece.doubt is not None:
                    own += piece.doubt @ abs(piece.shares(state, correction))
        return self._summed(own)

    def pole(self, state: State) -> list[float] | None:
        """Return a place where the output grows without bound, which only an extreme may have."""
        return None

    def movers(self, state: State) -> set[int]:
        """Return the positions of the parameters that move a jump."""
        if not self.moves_a_jump:
            return set()
        correction = self._halo.filled(state.values)
        with agreed(self._comm):
            found = set().union(*(cuts.movers(state, correction) for cuts in self._moving.values()))
        return set().union(*self._comm.allgather(found))

    def by_cell(self, state: State) -> np.ndarray:
        """Return what each of this rank's cells adds."""
        correction = self._halo.filled(state.values)
        shares = np.zeros((self._inputs.domain.cell_count, len(self._pieces[0].rows)))
        with agreed(self._comm):
            for piece in self._pieces_at(state, correction):
                np.add.at(shares, piece.rule.points.cells, piece.shares(state, correction))
        return shares

    def slopes(self, state: State) -> list[np.ndarray]:
        """Return the derivatives by this rank's unknowns."""
        if self.linear is not None:
            rows = self.linear.rows.T * self.linear.factors(state.mu) @ self.linear.of_correction
        else:
            correction = self._halo.filled(state.values)
            with agreed(self._comm):
                rows = sum(piece.slopes(state, correction) for piece in self._pieces_at(state, correction))
        return [self._halo.summed(row) for row in rows]

    def derivatives(self, state: State, changes: Sequence[State]) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives, given the state's change with each parameter."""
        correction = self._halo.filled(state.values)
        steps = [self._halo.filled(change.values) for change in changes]
        with agreed(self._comm):
            if self.linear is None:
                pieces = self._pieces_at(state, correction)
                own = sum(piece.derivatives(state, correction, changes, steps) for piece in pieces)
            else:
                of_prior = self._of_prior(state)
                weights = self.linear.of_correction
                moved = [
                    state.coefficient * self._of_prior(state, change) + change.coefficient * of_prior + weights @ step
                    for change, step in zip(changes, steps)
                ]
                own = self.linear.derivatives(
                    state.mu, state.coefficient * of_prior + weights @ correction, np.array(moved)
                )
        return self._summed(own)


def _cuts(inputs: Inputs, trial: Trial, entities: Entities, integral: ufl.Integral, degree: int) -> Cuts:
    """Return the features of one of an output's integrals. Collective."""
    return Cuts(inputs, trial, entities, [inputs.translate(integral.integrand()).item()], degree, _FLATNESS)


def is_rough(problem: Problem, form: ufl.Form, at_least: int) -> bool:
    """Say whether an output may need more than an ordinary rule, at some design. Collective."""
    if not (integrals := [integral for integral in form.integrals() if may_be_rough(integral.integrand())]):
        return False
    inputs = Inputs(problem, problem.domain(whole=False))
    trial = Trial.of(problem, Method())
    state = State(current(problem.parameters), np.empty(0), 0)
    found = False
    for integral in integrals:
        cuts = _cuts(inputs, trial, entities_of(inputs, integral)[0], integral, output_degree(problem, at_least))
        found = found or bool(cuts.moving("jump", "kink", "layer")) or cuts.split(state, state.values) is not None
    return anywhere(problem.mesh.comm, found)


def output_degree(problem: Problem, at_least: int) -> int:
    """Return the quadrature degree of outputs: a generous one, unless the mesh is fine."""
    generous = 2 * problem.degree + {1: 20, 2: 10, 3: 4}[problem.mesh.topological_dimension]
    return max(
        at_least, generous if count_points(problem.mesh, generous) <= MOST_POINTS // 20 else 2 * problem.degree + 2
    )


def has_flux(problem: Problem, form: ufl.Form) -> bool:
    """Say whether an output may hold a flux through a Dirichlet side, which is taken from the residual."""
    slope = ufl.grad(problem.unknown)
    outer = form.integrals_by_type("exterior_facet")
    return bool(problem.bcs) and any(slope in set(subexpressions(integral.integrand())) for integral in outer)
