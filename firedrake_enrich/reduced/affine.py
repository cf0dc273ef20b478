"""Affine decomposition: finds in UFL the functions of the parameters whose combinations an expression is made of.

If a matrix is a sum of such factors times fixed matrices, then its values at a few well-chosen designs determine it
at all others. So only the factors are derived from the UFL, and the user's own form is assembled at those designs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..core.internals import boundary_datum
from ..core.parallel import whole
from ..core.watch import contains, subexpressions
from ..mesh.domain import Domain
from ..prior.graph import (
    ONE,
    OPERATIONS,
    ZERO,
    Axes,
    Node,
    Symbol,
    apply,
    constant,
    inputs_by_node,
    leaf,
    replaced,
    substitute,
    symbols,
)
from ..prior.low_rank import interpolation_points
from ..prior.separation import Factors
from ..problem.parameters import bounds
from ..problem.problem import Problem
from ..problem.translation import Index, Untranslatable, translate

MOST_TERMS = 64  # each term of a matrix costs an assembly, and its memory
_MOST_FACTORS = 512  # before those that depend on each other are dropped
_MOST_NORMALS = 48
_DEPENDENT = 1e-12  # the relative singular value under which a combination of factors counts as zero
_OUTSIDE_THE_SPAN = 1e-9  # above the interpolation's rounding, and below any useful tolerance
_SWITCHES = ("lt", "le", "eq", "abs", "sign")
_NEVER_SEEN = 1e-100  # the size of a factor that no candidate switches on, so that it stands out once a design does


class _NotAffineError(Exception):
    """An expression mixes the parameters with space in a way that no short sum can."""


def _kinds(root: Node) -> dict[Node, set[str]]:
    """Return the kinds of input that each node depends on."""
    return {node: {symbol.kind for symbol in inputs} for node, inputs in inputs_by_node([root]).items()}


class _Fingerprints:
    """Tells factors apart up to a constant multiple, by their values at random inputs (Schwartz and Zippel).

    Only arithmetic is followed. Any other function counts as a new input, so two factors are merged only if they agree
    everywhere, and not merely at the designs that were tried.
    """

    def __init__(self) -> None:
        self._generator = np.random.default_rng(0)
        self._values: dict[Node, np.ndarray] = {}

    def _at_random(self, node: Node) -> np.ndarray:
        if node not in self._values:
            if node.op == "const":
                self._values[node] = np.full(3, node.value)
            elif node.op in ("add", "mul", "div"):
                self._values[node] = OPERATIONS[node.op].numpy(*map(self._at_random, node.args))
            else:
                self._values[node] = self._generator.uniform(1, 2, 3)
        return self._values[node]

    def distinct(self, factors: Iterable[Node]) -> list[Node]:
        """Keep one of each set of multiples."""
        kept: dict[str, Node] = {}
        with np.errstate(all="ignore"):
            for factor in factors:
                values = self._at_random(factor)
                if values.any():
                    ratios = values[1:3] / values[0]
                    kept.setdefault(" ".join(f"{own:.11e}" for own in ratios), factor)
        if len(kept) > _MOST_FACTORS:
            raise _NotAffineError
        return list(kept.values())


def _span(root: Node, fingerprints: _Fingerprints) -> list[Node]:
    """Return factors in the parameters alone, of which `root` is a combination at each point."""
    kinds = _kinds(root)
    known = dict[Node, list[Node]]()

    def of(node: Node) -> list[Node]:
        if node not in known:
            known[node] = fingerprints.distinct(expand(node))
        return known[node]

    def expand(node: Node) -> list[Node]:
        if "mu" not in kinds[node]:
            return [] if node is ZERO else [ONE]
        if kinds[node] == {"mu"}:
            return [node]
        first = node.args[0]
        last = node.args[-1]
        if node.op == "add":
            return of(first) + of(last)
        if node.op == "mul":
            return [left * right for left in of(first) for right in of(last)]
        if node.op == "div" and len(of(last)) == 1:
            return [top / of(last)[0] for top in of(first)]
        if node.op == "where" and kinds[first] == {"mu"}:
            if_true = [apply("where", first, factor, 0) for factor in of(node.args[1])]
            if_false = [apply("where", first, 0, factor) for factor in of(last)]
            return if_true + if_false
        if node.op in ("abs", "sqrt") and len(of(first)) == 1:
            return [apply(node.op, apply("abs", of(first)[0]))]
        raise _NotAffineError

    return of(root)


def _summands(node: Node) -> list[Node]:
    return [term for operand in node.args for term in _summands(operand)] if node.op == "add" else [node]


def _scale_of(condition: Node, fingerprints: _Fingerprints) -> Node | None:
    """Return the factor in the parameters by which both sides of a comparison scale, as a deformation makes them."""
    sides = [_summands(side) for side in condition.args]
    left, right = (sum(term.value for term in side if term.op == "const") for side in sides)
    terms = [term for side in sides for term in side if term.op != "const" or left != right]
    try:
        factors = fingerprints.distinct(factor for term in terms for factor in _span(term, fingerprints))
    except _NotAffineError:
        return None
    return factors[0] if len(factors) == 1 else None


def _cases(root: Node, fingerprints: _Fingerprints) -> list[Node]:
    """Split an expression at each condition that is fixed in space, and chooses between functions of the parameters."""
    cases = []
    waiting = [root]
    while waiting:
        case = waiting.pop()
        kinds = _kinds(case)
        conditions = [node.args[0] for node in kinds if node.op == "where" and "mu" in kinds[node]]
        condition = next((node for node in conditions if "mu" not in kinds[node]), None)
        guard = ONE
        comparisons = [node for node in kinds if node.op in ("lt", "le") and kinds[node] > {"mu"}]
        for mixed in comparisons if condition is None else ():
            if (scale := _scale_of(mixed, fingerprints)) is not None:
                # The condition marks one region for each sign of the scale.
                above, below, at_zero = (leaf("region", number) for number in range(3))
                guard = apply(
                    "where", apply("lt", 0, scale), above, apply("where", apply("lt", scale, 0), below, at_zero)
                )
                condition = mixed
                break
        if condition is None:
            cases.append(case)
            continue
        for outcome in (ZERO, ONE):
            waiting.append(guard * replaced([case], {condition: outcome})[0])
        if len(cases) + len(waiting) > 256:
            raise _NotAffineError
    return cases


def _on_one_side(root: Node, side: str) -> Node:
    """Give all inputs that may jump across a facet symbols of their own."""

    def restricted(symbol: Symbol) -> Node | None:
        if symbol.kind == "mu":
            return None
        kind = "local" if symbol.kind == "n" else symbol.kind
        return leaf(kind, symbol.entry, (int(side == "+"), int(symbol.kind == "n")))

    return substitute([root], restricted)[0]


class Interpolation:
    """Writes the factors at any design as a combination of those at a few `designs`.

    Those are its `interpolation_points`, so that the weights stay of order one in the box.

    Attributes
    ----------
    designs
        One ``{name: value}`` for each independent term.
    """

    def __init__(self, factors: Sequence[Node], problem: Problem, domain: Domain) -> None:
        candidates = domain.with_faces(np.random.default_rng(0), 512)
        finite = np.isfinite(Factors(factors)(candidates))
        # A factor that is nowhere finite belongs to a case that no point has, such as x < 1 with x > 2.
        self._factors = Factors([factor for factor, anywhere in zip(factors, finite.any(0)) if anywhere])
        candidates = candidates[finite[:, finite.any(0)].all(1)]
        values = self._factors(candidates)
        sizes = abs(values).max(0, initial=0)
        self._sizes = np.where(sizes > 0, sizes, _NEVER_SEEN)
        values /= self._sizes
        picks = np.arange(0)
        if values.any():
            left, singular, _ = np.linalg.svd(values, full_matrices=False)
            rank = int((singular > _DEPENDENT * singular[0]).sum())
            picks = interpolation_points(left[:, :rank])
        self.designs = [dict(zip(bounds(problem.parameters), row)) for row in candidates[picks].tolist()]
        self._at_designs = values[picks]
        self._left, self._singular, self._right = np.linalg.svd(self._at_designs, full_matrices=False)

    def __len__(self) -> int:
        return len(self.designs)

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """Return ``[design, design]`` weights. They are NaN where the designs cannot make up the factors."""
        with np.errstate(all="ignore"):
            values = self._factors(mu) / self._sizes
            weights = (values @ self._right.T / self._singular) @ self._left.T
            missed = abs(weights @ self._at_designs - values).max(1, initial=0)
        return np.where(missed[:, None] <= _OUTSIDE_THE_SPAN, weights, np.nan)


class Decomposition:
    """Reads the integrals and the boundary data of one problem. All methods are collective."""

    def __init__(self, problem: Problem, unknown: fd.Function, domain: Domain) -> None:
        self._problem = problem
        self._unknown = unknown
        self._domain = domain
        self._positions = {problem.parameters[name]: i for i, name in enumerate(problem.parameters)}
        self._inputs: dict[tuple, int] = {}
        self._fingerprints = _Fingerprints()
        self._data_follow_parameters = problem.root.stand_ins.follow(set(self._positions))

    def _terminal(self, terminal: Expr, component: Index, axes: Axes) -> Node:
        if terminal in self._positions:
            return leaf("mu", self._positions[terminal])
        if isinstance(terminal, ufl.FacetNormal) and not axes:
            return leaf("n", component[0])
        number = self._inputs.setdefault((terminal, component, axes), len(self._inputs))
        return leaf("u" if terminal is self._unknown else "local", number)

    def _graphs(self, expression: Expr) -> list[Node]:
        functions = (e for e in subexpressions(expression) if isinstance(e, fd.Function) and e is not self._unknown)
        if self._data_follow_parameters and any(True for _ in functions):
            raise _NotAffineError
        try:
            return list(translate(expression, self._terminal, _on_one_side).flat)
        except Untranslatable:
            if any(terminal in self._positions for terminal in subexpressions(expression)):
                raise _NotAffineError from None
            return [leaf("local", len(self._inputs))]

    def _normals(self, integral: ufl.Integral) -> list[list[float]]:
        """Return the directions that the flat sides of an integral face, if they are few."""
        domain = self._domain
        markers = integral.subdomain_id()
        if integral.integral_type() != "exterior_facet" or not domain.mesh.is_piecewise_linear_simplex_domain():
            raise _NotAffineError
        facets = domain.boundary if markers == "everywhere" else domain.facets_of(tuple(np.ravel(markers).tolist()))
        rounded = domain.facet_centres(facets).normals.round(12) + 0.0  # no negative zeros
        own = np.unique(rounded, axis=0)[: _MOST_NORMALS + 1]
        normals = np.unique(whole(domain.mesh.comm, own), axis=0)
        if len(normals) > _MOST_NORMALS:
            raise _NotAffineError
        return normals.tolist()

    def _of_graphs(self, graphs: Sequence[Node]) -> list[Node]:
        spans = (_span(case, self._fingerprints) for graph in graphs for case in _cases(graph, self._fingerprints))
        return self._fingerprints.distinct(factor for span in spans for factor in span)

    def _of_integral(self, integral: ufl.Integral) -> list[Node]:
        graphs = self._graphs(integral.integrand())
        try:
            return self._of_graphs(graphs)
        except _NotAffineError:
            if not symbols(graphs, "n"):
                raise
        # The area of a deformed side is a root of the normal's components, which separates on each flat side.
        sides = []
        for normal in self._normals(integral):

            def facing(symbol: Symbol, normal: list[float] = normal) -> Node | None:
                return constant(normal[symbol.entry]) if symbol.kind == "n" else None

            sides += substitute(graphs, facing)
        return self._of_graphs(sides)

    def factors(self, items: Iterable[ufl.Integral | Expr] | None) -> list[Node] | None:
        """Return the factors of some integrals or expressions, or None if one of them is not affine."""
        if items is None:
            return None
        found = []
        try:
            for item in items:
                is_integral = isinstance(item, ufl.Integral)
                found += self._of_integral(item) if is_integral else self._of_graphs(self._graphs(item))
            return self._fingerprints.distinct(found)
        except (_NotAffineError, RecursionError):
            return None

    def is_smooth(self, integral: ufl.Integral) -> bool:
        """Say whether an integrand has no jump or kink that moves with the parameters or the solution."""
        try:
            (graph,) = self._graphs(integral.integrand())
        except _NotAffineError:
            return False
        kinds = _kinds(graph)
        opaque = contains(integral.integrand(), ufl.classes.BesselFunction)
        switches = [node for node in kinds if node.op in _SWITCHES]
        return not opaque and not any(kinds[node] & {"mu", "u"} for node in switches)

    def move_to(self, design: dict[str, float]) -> None:
        """Assign the parameters, and with them any data that follow them."""
        self._problem.parameters.assign(**design)
        if self._data_follow_parameters:
            self._problem.follow_changes()

    def at_designs(self, weights: Interpolation, evaluate: Callable[[], np.ndarray], *shape: int) -> np.ndarray:
        """Return the terms that some weights combine. The parameters are left at the last design."""
        terms = np.empty((len(weights), *shape))
        for term, design in zip(terms, weights.designs):
            self.move_to(design)
            term[...] = evaluate()
        return terms


def boundary_data(problem: Problem) -> list[Expr] | None:
    """Return the Dirichlet data, or None if a subclass may compute its datum in any way."""
    are_stock = all(type(bc) is fd.DirichletBC for bc in problem.bcs)
    return [ufl.as_ufl(boundary_datum(bc)) for bc in problem.bcs] if are_stock else None
