"""What ordinary rules and interpolation miss of loads and of Dirichlet data that jump or peak. All collective.

A load does not depend on the solution, so its proper integral can simply be added to the assembled one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse.linalg
import ufl
from scipy import sparse
from ufl.core.expr import Expr

from ..core.choices import note
from ..core.internals import boundary_datum
from ..core.parallel import agreed, anywhere
from ..core.watch import Watch, subexpressions
from ..enrichment.points import Pointwise
from ..enrichment.predictor import traits_of
from ..enrichment.trial import State, Trial
from ..mesh.fields import Halo, count_unknowns, has_point_values
from ..mesh.quadrature import kind_of, stated_degree, with_quadrature
from ..mesh.rules import Entities, facet_rule
from ..mesh.tables import prepare_tables, tabulate
from ..prior.calculus import partial
from ..prior.graph import ZERO, Axes, Node, Symbol, constant, leaf, substitute, symbols
from ..prior.level_sets import summands_apart
from ..problem.boundary import facets_under, held_by
from ..problem.inputs import Inputs
from ..problem.parameters import Design, constants_of, current
from ..problem.problem import Problem
from ..problem.rewriting import unmixed
from ..problem.translation import Index, flat_index, translate
from .cuts import Cuts, entities_of, features_in_space, may_be_rough, rough_operators
from .sums import LinearTerms, RuleSum

_USES_THAT_REPAY_TERMS = 3


def tested_graph(inputs: Inputs, integrand: Expr) -> Node:
    """Translate an integrand, whose test function becomes the input ``"v"``."""

    def terminal(e: Expr, component: Index, axes: Axes) -> Node:
        if len(axes) > 1 and (isinstance(e, ufl.Argument) or e is inputs.problem.unknown):
            return ZERO  # stabilisation, which is small beside the other terms
        if isinstance(e, ufl.Argument):
            return leaf("v", flat_index(e, component), axes)
        return inputs.terminal(e, component, axes)

    return translate(integrand, terminal, lambda node, side: node).item()


def _rule_of(integral: ufl.Integral) -> tuple:
    return integral.integral_type(), integral.subdomain_id(), stated_degree(integral)


class LoadParts:
    """Parts an equation's integrands into the load that a `trial`'s method integrates properly, and a rest.

    A feature that the matrix has too stays in the rest, so that a film's h (T - T₀) keeps one rule. So does all under a
    rule that the user has stated. No method communicates.
    """

    def __init__(self, problem: Problem, trial: Trial) -> None:
        method = trial.method
        self._problem = problem
        # With a prior, the facets of other cells and those at its corners have rules of their own.
        has_usual_rules = problem.mesh.ufl_cell().is_simplex and not traits_of(method.prior).corners
        self._resolves = method.resolves_loads and (method.prior is None or has_usual_rules)
        stated = [own for own in problem.written.integrals() if method.keeps_stated_rules and stated_degree(own)]
        self._stated = set(map(_rule_of, stated))
        self._matrices = [own for form in problem.matrices for own in form.integrals()]

    @functools.cached_property
    def _in_the_matrices(self) -> set[Expr]:
        return {*self._problem.unknowns, *(e for own in self._matrices for e in subexpressions(own.integrand()))}

    def may_have_a_load(self, integral: ufl.Integral) -> bool:
        """Say from the UFL alone whether an integral may have such a load."""
        if not self._resolves or kind_of(integral) == "interior_facet" or _rule_of(integral) in self._stated:
            return False
        unknowns = set(self._problem.unknowns)
        own = (e for e in rough_operators(integral.integrand()) if e not in self._in_the_matrices)
        return any(unknowns.isdisjoint(subexpressions(e)) for e in own)

    def __call__(self, inputs: Inputs, integral: ufl.Integral) -> tuple[Node, Node]:
        """Return the load and the rest, as `tested_graph`s."""
        whole = tested_graph(inputs, integral.integrand())
        if not self.may_have_a_load(integral):
            return ZERO, whole
        rough = [tested_graph(inputs, own.integrand()) for own in self._matrices if may_be_rough(own.integrand())]
        shared = {own.node for own in features_in_space(inputs, rough)}
        return summands_apart(whole, lambda node: node in shared or (node.op == "leaf" and node.value.kind == "u"))


class _Rough:
    """Some `cuts`, with what `make` makes of their proper and ordinary rules, for as long as no level set moves."""

    def __init__(self, cuts: Cuts, make: Callable[..., Any]) -> None:
        self.cuts = cuts
        self._make = make
        self.moved_by = [own.entry for own in symbols([level.function for level in cuts.level_sets], "mu")]
        self._key: list | None = None

    def __call__(self, state: State) -> Any:
        if (key := state.mu[0, self.moved_by].tolist()) != self._key:
            self.parts = simplices = self.cuts.split(state, state.values)
            self._made = None if simplices is None else self._make(*self.cuts.rules(simplices))
            self._key = key
        return self._made


class _Load:
    """The `sums` of one load. Once they are used again, as at each step in time, they are summed term by term."""

    def __init__(self, sums: list[RuleSum]) -> None:
        self.sums = sums
        self._uses = 0
        self._linear: LinearTerms | None = None

    def __call__(self, state: State, fixed: Sequence[int] | None) -> np.ndarray:
        """Return its entries with the halo. The parameters at the `fixed` positions are the same at every call."""
        self._uses += 1
        if self._uses == _USES_THAT_REPAY_TERMS and fixed is not None:
            values = {Symbol("mu", position): constant(state.mu[0, position]) for position in fixed}
            sums = [own.with_rows(substitute(own.rows, values.get)) for own in self.sums]
            terms = [own.linear_terms() for own in sums]
            self._linear = LinearTerms(sums, cast(list, terms)) if all(terms) else None
        if self._linear is None:
            return np.sum([own.jacobian(state, state.values)[0] for own in self.sums], axis=0)
        return self._linear.factors(state.mu)[0] @ self._linear.of_correction


class _Missed:
    """Reads some `items` of a problem, and reads them again once their data have changed."""

    def __init__(self, problem: Problem, trial: Trial, items: Sequence[ufl.Form | Expr]) -> None:
        self._problem = problem = problem.instant
        self._trial = trial
        self._data = Watch(items, [*problem.unknowns, *constants_of(problem.parameters)]) if items else None
        self._terms: list[_Rough] = []

    def _read(self, inputs: Inputs) -> list[_Rough]:
        raise NotImplementedError

    def _found(self, design: Design | None = None) -> tuple[State, list[tuple[_Rough, Any]] | None]:
        """Return a state of zeros at a design or the present one, and this rank's terms if any rank has a feature."""
        problem = self._problem
        if self._data is not None and self._data.changed(problem.comm):
            prepare_tables(problem.space)
            self._halo = Halo(problem.space)
            self._zeros = self._halo.filled(np.zeros(count_unknowns(problem.space)))
            try:
                self._terms = [own for own in self._read(Inputs(problem, problem.domain())) if own.cuts.level_sets]
            except ValueError as cause:
                note("A load or a Dirichlet datum is not searched for jumps and peaks: %s", cause)
                self._data = None
        if not self._terms:
            return State({}, np.empty(0), 0), None
        state = State(current(problem.parameters) | (design or {}), self._zeros, 0, float(self._trial.lift))
        with agreed(problem.comm):
            found = [(term, made) for term in self._terms if (made := term(state))]
        return state, found if anywhere(problem.comm, found) else None

    def features(self, design: Design) -> list[tuple[Cuts, Any, Any]] | None:
        """Return this rank's cuts at a design, each with its parts and what was made of them, if any rank has some."""
        _, found = self._found(design)
        return None if found is None else [(term.cuts, term.parts, made) for term, made in found]

    def is_rough(self, design: Design | None = None) -> bool:
        """Say whether there is a feature at a design, or at the present one."""
        return self._found(design)[1] is not None

    def moves(self, *features: str) -> bool:
        """Say whether some such feature may differ between designs."""
        self._found()
        return any(term.cuts.moving(*features) for term in self._terms)

    def movers(self) -> set[int]:
        """Return the positions of the parameters that move a jump."""
        state, _ = self._found()
        with agreed(self._problem.comm):
            found = set().union(*(term.cuts.movers(state, state.values) for term in self._terms))
        return set().union(*self._problem.comm.allgather(found))


class MissedLoads(_Missed):
    """What the rules of a `form` miss of its `LoadParts`. It is written in the problem's own unknowns."""

    def __init__(self, problem: Problem, trial: Trial, form: ufl.Form) -> None:
        self._parts = LoadParts(problem, trial)
        self._integrals = list(filter(self._parts.may_have_a_load, form.integrals()))
        super().__init__(problem, trial, [own.integrand() for own in self._integrals])

    @classmethod
    def of(cls, problem: Problem, trial: Trial, degree: int) -> MissedLoads:
        """Return those of the whole equation, with rules of a degree."""
        form = problem.written if trial.prior is None else problem.residual
        rough = ufl.Form(list(filter(LoadParts(problem, trial).may_have_a_load, form.integrals())))
        return cls(problem, trial, rough if rough.empty() else with_quadrature(rough, degree))

    def _read(self, inputs: Inputs) -> list[_Rough]:
        def term(integral: ufl.Integral) -> _Rough:
            # As a functional of the test function, a load is its own derivative.
            load, _ = self._parts(inputs, integral)
            rows = substitute([load], lambda own: leaf("u", own.entry, own.axes) if own.kind == "v" else None)
            factors = [partial(load, test) for test in symbols([load], "v")]
            cuts = Cuts(
                inputs,
                self._trial,
                entities_of(inputs, integral)[0],
                factors,
                stated_degree(integral) or 0,
                narrow_only=True,
            )
            return _Rough(cuts, lambda *rules: _Load([RuleSum(inputs, self._trial, rule, rows) for rule in rules]))

        return list(map(term, self._integrals))

    def _summed(self, state: State, parts: Iterator[np.ndarray]) -> np.ndarray:
        with agreed(self._problem.comm):
            entries = sum(parts, state.values)
        return self._halo.summed(np.nan_to_num(entries, posinf=0, neginf=0))

    def __call__(self) -> np.ndarray | float:
        """Return this rank's entries at the present parameter values, or else the number zero."""
        state, found = self._found()
        if found is None:
            return 0.0
        is_weighted = self._trial.method.weighted
        return self._summed(state, (load(state, None if is_weighted else term.moved_by) for term, load in found))

    def derivative(self, position: int) -> np.ndarray | float:
        """Return their derivative by one parameter, with every jump held in its place."""
        state, found = self._found()
        if found is None:
            return 0.0
        if self._trial.method.weighted:
            raise ValueError("a load that jumps or peaks inside cells is tested with the prior")
        sums = (own.with_rows([partial(own.rows[0], Symbol("mu", position))]) for _, load in found for own in load.sums)
        return self._summed(state, (own.jacobian(state, state.values)[0] for own in sums))


class MissedBoundaryData(_Missed):
    """What interpolation misses of a problem's Dirichlet data, at this rank's `fixed` unknowns.

    On the facets with a feature, that is the L2 projection of the data less their interpolant, and less any prior.
    """

    def __init__(self, problem: Problem, trial: Trial, fixed: np.ndarray) -> None:
        self._fixed = fixed
        self._conditions = [bc for bc in problem.bcs if has_point_values(bc.function_space())]
        data = {bc: unmixed(ufl.as_ufl(boundary_datum(bc))) for bc in self._conditions}
        self._rough = {bc: datum for bc, datum in data.items() if may_be_rough(datum)}
        super().__init__(problem, trial, list(self._rough.values()))

    def _requests(self, bc: Any) -> list:
        return [(component, ()) for component in held_by(bc).components]

    def _read(self, inputs: Inputs) -> list[_Rough]:
        domain = self._domain = inputs.domain

        def term(bc: Any, datum: Expr) -> _Rough:
            entities = Entities(domain, facets_under(bc, domain), on_facets=True)
            cuts = Cuts(inputs, self._trial, entities, list(inputs.translate(datum).flat), self._problem.degree)
            return _Rough(cuts, lambda rule, _: (rule, Pointwise(self._trial, domain, rule.points, self._requests(bc))))

        return [term(*entry) for entry in self._rough.items()]

    @functools.cached_property
    def _projection(self) -> Callable[[np.ndarray], np.ndarray]:
        """Every rank solves with the whole mass matrix of the Dirichlet facets, which is small."""
        problem = self._problem
        comm = problem.comm
        counts = comm.allgather(len(self._fixed))
        own = sum(counts[: comm.rank]) + np.arange(len(self._fixed))
        numbers = np.zeros(count_unknowns(problem.space))
        numbers[self._fixed] = 1 + own
        numbers = self._halo.filled(numbers).astype(int)
        ones = np.ones(len(numbers))
        to_fixed = sparse.csr_array((ones, (np.arange(len(numbers)), numbers)), (len(numbers), 1 + sum(counts)))[:, 1:]
        mass = sparse.csr_array((sum(counts),) * 2)
        for bc in self._conditions:
            rule = facet_rule(self._domain, facets_under(bc, self._domain), 2 * problem.degree)
            requests = self._requests(bc)
            table = tabulate(problem.space, self._domain, rule.points, requests) @ to_fixed
            mass += table.T @ (table * rule.weights.repeat(len(requests))[:, None])
        mass = comm.allreduce(mass)
        on_no_facet = sparse.diags_array(1.0 * (mass.diagonal() < 1e-20 * mass.max()))
        solve = scipy.sparse.linalg.factorized((mass + on_no_facet).tocsc())
        return lambda moments: solve(comm.allreduce(moments @ to_fixed))[own]

    def __call__(self, interpolated: np.ndarray) -> np.ndarray | float:
        """Return what to add to the `interpolated` data, less any prior, at the present parameter values."""
        state, found = self._found()
        if found is None:
            return 0.0
        values = np.zeros(count_unknowns(self._problem.space))
        values[self._fixed] = interpolated
        values = self._halo.filled(values)
        moments = np.zeros_like(values)
        with agreed(self._problem.comm):
            for term, (rule, at) in found:
                data = term.cuts.evaluate(term.cuts.rows, state, values, rule.points) - at.of_prior(state)
                missed = np.nan_to_num(data.ravel(), posinf=0, neginf=0) - at.basis @ values
                moments += (missed * rule.weights.repeat(data.shape[1])) @ at.basis
        return self._projection(moments)
