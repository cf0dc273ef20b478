"""A problem's named outputs, for the states of one trial function.

They are integrated in numpy, by a generous rule that is graded at the prior's corners, and need no kernel.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import ufl

from ..bridge.equations import Equations
from ..bridge.inputs import Inputs
from ..bridge.projection import rough_segments
from ..geometry.rules import Rule, cell_rule, facet_rule, point_rule
from ..geometry.sizes import MOST_POINTS, count_points
from ..geometry.tables import Halo
from ..prior.calculus import partial
from ..prior.graph import ZERO, Node, Program, Symbol, leaf, ordered, substitute, symbols, total
from ..prior.separation import Factors, separate
from ..problem.outputs import Output
from ..problem.problem import Problem
from ..support.parallel import agreed
from ..support.watch import subexpressions
from .pointwise import Pointwise, flat_jump
from .reactions import reaction_terms
from .trial import State, Trial

_CPU = torch.device("cpu")


class Piece:
    """The sum of one graph for each row over one rule. Construction alone is collective."""

    def __init__(self, inputs: Inputs, trial: Trial, rule: Rule, rows: Sequence[Node]) -> None:
        inputs.load(rows)
        self._inputs, self.rule, self.rows = inputs, rule, rows
        self.at = Pointwise(trial, inputs.domain, rule.points, [(s.entry, s.axes) for s in symbols(rows, "u")])
        self._slopes = [partial(row, Symbol("u", *request)) for row in rows for request in self.at.requests]
        self._programs: dict[bool, tuple] = {}

    def _evaluate(self, slopes: bool, state: State, u: np.ndarray) -> np.ndarray:
        if slopes not in self._programs:
            program = Program(self._slopes if slopes else self.rows, ("u", "mu"))
            self._programs[slopes] = program, program.prepare(self._inputs.reader(self.rule.points, _CPU))
        (program, prepared), columns, mu = self._programs[slopes], torch.from_numpy(u), torch.from_numpy(state.mu[0])

        def read(s: Symbol) -> torch.Tensor:
            return mu[s.entry] if s.kind == "mu" else columns[:, self.at.requests.index((s.entry, s.axes))]

        return torch.stack(program.finish(prepared, read, columns), 1).numpy() * self.rule.weights[:, None]

    def shares(self, state: State, correction: np.ndarray) -> np.ndarray:
        """Return what each point adds to each row."""
        return self._evaluate(False, state, self.at(state, self.at.joined(state), correction))

    def slopes(self, state: State, correction: np.ndarray) -> np.ndarray:
        """Return each row's derivative by the correction."""
        joined = self.at.joined(state)
        table = self._evaluate(True, state, self.at(state, joined, correction))
        return np.array([self.at.transposed(state, joined, part) for part in np.hsplit(table, len(self.rows))])

    def linear_terms(self) -> list[tuple[int, Node, float, np.ndarray]] | None:
        """If the rows are linear and separate, return terms: a row, a factor, a constant and weights of the values."""
        if symbols(self._slopes, "u"):
            return None
        evaluate, (_, weights) = functools.partial(self._inputs.evaluate, points=self.rule.points), self.rule
        width, terms = len(self.at.requests), []
        for row, rest in enumerate(substitute(self.rows, lambda s: ZERO if s.kind == "u" else None)):
            parts = [separate(node, evaluate) for node in (rest, *self._slopes[row * width :][:width])]
            if None in parts or _switches_on_unknown(self.rows[row]):
                return None
            for factor in dict.fromkeys(factor for part in parts for factor in part or ()):
                table = np.column_stack([(part or {}).get(factor, 0) * weights for part in parts])
                terms.append((row, factor, table[:, 0].sum(), table[:, 1:].ravel()))
        return terms


def _switches_on_unknown(node: Node) -> bool:
    return any(part.op in ("lt", "le", "eq", "sign") and symbols([part], "u") for part in ordered([node]))


class Linear:
    """An output that is a sum of factors in the parameters times fixed linear functionals.

    Attributes
    ----------
    factors, rows
        Each term's factor, and the matrix that adds the terms up to rows.
    constants, of_correction, of_jump
        The terms, less the prior's part.
    """

    def __init__(self, pieces: list[Piece], terms: list[list[tuple[int, Node, float, np.ndarray]]]) -> None:
        flat = [(piece.at, *term) for piece, own in zip(pieces, terms) for term in own]
        self._weights = [(piece.at, np.array([term[3] for term in own])) for piece, own in zip(pieces, terms) if own]
        self.factors = Factors([factor for _, _, factor, _, _ in flat])
        self.rows = np.eye(len(pieces[0].rows))[[row for _, row, *_ in flat]]
        self.constants, first = np.array([constant for *_, constant, _ in flat]), pieces[0].at
        self.of_correction = np.reshape([w @ at.basis for at, *_, w in flat], (len(flat), first.basis.shape[1]))
        self.of_jump = None
        if first.jumps is not None:
            self.of_jump = np.reshape([w @ at.jumps for at, *_, w in flat], (len(flat), first.jumps.shape[1]))

    def of_prior(self, mu: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Return the prior's ``[instance, term]`` parts, or if `absolute` what they would be with no cancellation."""
        size = abs if absolute else np.asarray
        parts = [size(at.prior(mu).reshape(len(mu), -1)) @ size(weights.T) for at, weights in self._weights]
        return np.hstack([np.empty((len(mu), 0)), *parts])

    def many(
        self, mu: np.ndarray, corrections: np.ndarray, of_prior: Any, jumps: tuple[np.ndarray, np.ndarray] | None
    ) -> np.ndarray:
        """Return ``[instance, row]`` values of additive solutions. `jumps` are a state's, instance first."""
        terms = self.constants + of_prior + corrections @ self.of_correction.T
        if self.of_jump is not None and jumps is not None:
            terms -= np.tensordot(
                jumps[1], self.of_jump.reshape(len(self.of_jump), -1, jumps[1].shape[2])[:, jumps[0]], ((1, 2), (1, 2))
            )
        return (terms * self.factors(mu)) @ self.rows

    def __call__(self, state: State, correction: np.ndarray, of_prior: np.ndarray) -> np.ndarray:
        if self.of_jump is not None:
            of_prior = of_prior - self.of_jump @ flat_jump(state, self.of_jump.shape[1])
        terms = self.constants + state.coefficient * of_prior + self.of_correction @ correction
        return (terms * self.factors(state.mu)[0]) @ self.rows


class Functional:
    """One output, for the data as they are now. All methods are collective, and give one value for each row."""

    def __init__(self, problem: Problem, trial: Trial, output: Output, at_least: int) -> None:
        self._comm, self._halo, self._prior = problem.mesh.comm, Halo(problem.space), trial.method.prior
        self._domain = domain = problem.domain(whole=False)
        inputs = Inputs(problem, domain)
        if isinstance(output, ufl.Form):
            degree = output_degree(problem, at_least)
            segments = rough_segments(self._prior.settings if self._prior else {})
            inputs, parts = _integrals(problem, inputs, output, degree, segments)
            self.pieces = [Piece(inputs, trial, rule, [row]) for rule, row in parts]
        elif (rule := point_rule(domain, output)) is not None:
            self.pieces = [Piece(inputs, trial, rule, [leaf("u", k) for k in range(problem.space.value_size)])]
        else:
            raise ValueError(f"The output at {output.tolist()} is outside this mesh.")
        terms = [None if trial.method.weighted else piece.linear_terms() for piece in self.pieces]
        everywhere = all(self._comm.allgather(all(own is not None for own in terms)))
        self.linear = Linear(self.pieces, terms) if everywhere else None  # type: ignore[arg-type]
        self.shortcut: np.ndarray | None = None

    def __call__(self, state: State) -> np.ndarray:
        correction = self._halo.filled(state.values)
        with agreed(self._comm):
            if self.linear is None:
                own = sum(piece.shares(state, correction).sum(0) for piece in self.pieces)
            elif self.shortcut is not None and state.glimpse is not None:
                own = self.linear(state, correction, state.glimpse @ self.shortcut)
            else:
                own = self.linear(state, correction, self.linear.of_prior(state.mu)[0] if self._prior else np.zeros(1))
        return own if self._comm.size == 1 else np.sum(self._comm.allgather(own), axis=0)  # type: ignore[return-value]

    def by_cell(self, state: State) -> np.ndarray:
        """Return what each of this rank's cells adds."""
        correction, shares = (
            self._halo.filled(state.values),
            np.zeros((self._domain.cell_count, len(self.pieces[0].rows))),
        )
        with agreed(self._comm):
            for piece in self.pieces:
                np.add.at(shares, piece.rule.points.cells, piece.shares(state, correction))
        return shares

    def slopes(self, state: State) -> list[np.ndarray]:
        """Return the derivatives by this rank's unknowns."""
        if self.linear is not None:
            rows = self.linear.rows.T * self.linear.factors(state.mu) @ self.linear.of_correction
        else:
            correction = self._halo.filled(state.values)
            with agreed(self._comm):
                rows = sum(piece.slopes(state, correction) for piece in self.pieces)
        return [self._halo.summed(row) for row in rows]


def output_degree(problem: Problem, at_least: int) -> int:
    """Return the quadrature degree of outputs: a generous one, unless the mesh is fine."""
    generous = 2 * problem.degree + {1: 20, 2: 10, 3: 4}[problem.mesh.topological_dimension]
    return max(
        at_least, generous if count_points(problem.mesh, generous) <= MOST_POINTS // 20 else 2 * problem.degree + 2
    )


def has_flux(problem: Problem, form: ufl.Form) -> bool:
    """Say whether an output may hold a flux through a Dirichlet side, which is taken from the residual."""
    slope, outer = ufl.grad(problem.unknown), form.integrals_by_type("exterior_facet")
    return bool(problem.bcs) and any(slope in set(subexpressions(integral.integrand())) for integral in outer)


def _integrals(
    problem: Problem, inputs: Inputs, form: ufl.Form, degree: int, segments: np.ndarray
) -> tuple[Inputs, list[tuple[Rule, Node]]]:
    """Return rules with their integrands, and the inputs that those are written in."""
    domain, parts, on_boundary = inputs.domain, [], []
    if has_flux(problem, form):
        with contextlib.suppress(ValueError):  # with no strong form, the output stays as it is written
            inputs = Equations(problem, domain)
    for integral in form.integrals():
        region, (integrand,) = inputs.region(integral), inputs.translate(integral.integrand()).flat
        inputs.load([region, integrand])
        if integral.integral_type() == "cell":
            cells = np.flatnonzero(inputs.evaluate([region], domain.cell_centres(np.arange(domain.cell_count))))
            parts.append((cell_rule(domain, cells, degree, segments), integrand))
        else:
            facets = domain.boundary[inputs.evaluate([region], domain.facet_centres(domain.boundary))[:, 0] != 0]
            parts.append((facet_rule(domain, facets, degree, segments), integrand))
            on_boundary.append(region * integrand)
    if isinstance(inputs, Equations):
        parts += reaction_terms(inputs, total(on_boundary), degree, segments)
    return inputs, parts or [(cell_rule(domain, np.arange(0), degree, segments), ZERO)]
