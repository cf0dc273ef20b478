"""A problem's strong form as expression graphs, and where its coefficients jump.

Terms that depend on the cells' size are taken in the limit of a fine mesh. Stabilisation then vanishes, and a penalty
on the boundary becomes a constraint. Terms on inner facets are left out: in a consistent discontinuous Galerkin
method they vanish for a smooth solution.
"""

from __future__ import annotations

import functools
import numbers
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..core.internals import boundary_datum
from ..mesh.domain import Domain
from ..mesh.quadrature import kind_of
from ..prior.calculus import PARAMETER_AXES, is_rate, partial, spatial
from ..prior.graph import ZERO, Axes, Node, Symbol, apply, constant, leaf, ordered, substitute, symbols, total, without
from .boundary import facets_under, held_by
from .equation import factor_of, has_second_derivative
from .inputs import Inputs
from .problem import Problem
from .rewriting import cell_sizes, size_power, unmixed
from .translation import Index, translate

SHRINKAGE = leaf("shrinkage")
"""The factor on every length of a cell."""

_STEPS = (1.0, 1e-3, 1e-6, 1e-9, 1e-12)  # the factors by which the cells shrink
_CLEAR_TREND = 1e5  # a term that changes by less over all those steps has a finite limit


_STEP = 1e-4  # of the way into a cell: clear of the facet, and near enough to extrapolate
_SAME = 1e-6  # coefficients that agree to this share are one material's
_LEAST_SIZE = 1e-3  # of the largest value, so that two zeros do not differ by their rounding
_EXTRAPOLATION_ERROR = 0.1  # of the change between the two points that a limit is taken from


def _at(node: Node, shrinkage: float) -> Node:
    return substitute([node], lambda symbol: constant(shrinkage) if symbol == SHRINKAGE.value else None)[0]


class FineMeshLimit:
    """Splits a node into its limit, and the part that grows without bound, as it is on the present mesh.

    Sums and products are taken apart. What is left, such as ``h * (coth(h) - 1 / h)``, is judged by its values, which
    `typical_values` gives for a list of nodes.
    """

    def __init__(self, typical_values: Callable[[Sequence[Node]], np.ndarray]) -> None:
        self._typical_values = typical_values
        self._parts: dict[Node, tuple[Node, Node]] = {SHRINKAGE: (ZERO, ZERO)}

    def __call__(self, root: Node) -> tuple[Node, Node]:
        for node in ordered([root]):
            if node not in self._parts and any(arg in self._parts for arg in node.args):
                self._parts[node] = self._split(node)
        return self._parts.get(root, (root, ZERO))

    def _split(self, node: Node) -> tuple[Node, Node]:
        limits, growing = zip(*(self._parts.get(arg, (arg, ZERO)) for arg in node.args))
        fixed = [arg not in self._parts for arg in node.args]
        if node.op == "add":
            return limits[0] + limits[1], growing[0] + growing[1]
        if _is_linear_in_the_rest(node.op, fixed):
            # A fixed factor stays as it is, while a fixed branch has no part that grows.
            stays = [True, False, False] if node.op == "where" else fixed
            scaled = [limit if own else part for limit, part, own in zip(limits, growing, stays)]
            return apply(node.op, *limits), apply(node.op, *scaled)
        negative_power = node.op == "pow" and not (limits[1].op == "const" and limits[1].value > 0)
        has_pole = limits[node.op == "div"] is ZERO and (node.op in ("div", "log") or negative_power)
        if not has_pole and all(part is ZERO for part in growing):
            return apply(node.op, *limits), ZERO
        first, *later = self._typical_values([_at(node, step) for step in _STEPS])
        if min(later) * _CLEAR_TREND <= first:
            return ZERO, ZERO
        if later[-1] >= _CLEAR_TREND * first:
            return ZERO, _at(node, 1)
        return _at(node, _STEPS[2]), ZERO


def _is_linear_in_the_rest(op: str, fixed: list[bool]) -> bool:
    """Say whether an operation is linear in its other operands, once some are `fixed`."""
    if op == "mul":
        return any(fixed)
    if op == "div":
        return fixed[1]
    return op == "where" and fixed[0]


class Condition(NamedTuple):
    """One `component` of the solution has a `datum` on some `facets`."""

    facets: np.ndarray
    component: int
    datum: Node


class Equations(Inputs):
    """The strong form of a problem. Construction is collective.

    Attributes
    ----------
    source, flux
        Object arrays ``[component]`` and ``[component, axis]``.
    residual, natural
        Per component: the equation in the cells, and the condition where the boundary is not Dirichlet.
    evolution
        The residual with its time derivatives, which `source`, `flux` and `residual` leave out.
    penalty
        Per component, the terms on the boundary that grow as the cells shrink.
    constraints
        Rows that vanish where Dirichlet data are imposed weakly, by a penalty or by Nitsche's method.
    conditions
        One for each component of each Dirichlet condition.
    """

    def __init__(self, problem: Problem, domain: Domain) -> None:
        problem.check_takes_a_prior()
        super().__init__(problem, domain)
        self.components = components = problem.space.value_size
        self._stabilised = bool(cell_sizes(problem.jacobian))
        self._limit = FineMeshLimit(self._typical_values)
        self.source = np.full(components, ZERO)
        self.flux = np.full((components, domain.dimension), ZERO)
        on_boundary, penalty, nitsche = (np.full(components, ZERO) for _ in range(3))
        normal = np.array([leaf("n", i) for i in range(domain.dimension)])
        for integral in problem.trained.integrals():
            if kind_of(integral) == "interior_facet":
                continue
            region = self.region(integral)
            (source, growing_source), (flux, growing_flux) = self._factors(integral)
            if integral.integral_type() == "cell":
                self.source = self.source + (source + growing_source)[:, 0] * region
                self.flux = self.flux + (flux + growing_flux) * region
                continue
            if any(symbol.axes for symbol in symbols([*flux.flat, *growing_flux.flat], "u")):
                raise ValueError(
                    "train cannot use a ds integral with both grad(u) and grad(v), as for diffusion along a surface. "
                    "Train on the problem without that term; the solvers can then correct for it."
                )
            on_boundary = on_boundary + source[:, 0] * region
            penalty = penalty + growing_source[:, 0] * region
            nitsche = nitsche + (flux * normal).sum(1) * region
        axes = range(domain.dimension)
        self.residual = []
        natural = []
        for source, load, row in zip(self.source, on_boundary, self.flux):
            divergence = total(spatial(row[i], (i,)) for i in axes)
            normal_flux = total(row[i] * leaf("n", i) for i in axes)
            self.residual.append(source - divergence)
            natural.append(load + normal_flux)
        self.penalty = penalty
        self.natural = _where_free(natural, penalty)
        self.constraints = [row for row in (*penalty, *nitsche) if symbols([row], "u")]
        self.conditions: list[Condition] = []
        for bc in problem.bcs:
            data = self.translate(unmixed(boundary_datum(bc))).reshape(-1)
            facets = facets_under(bc, domain)
            for k, datum in zip(held_by(bc).components, np.resize(data, components)):
                self.conditions.append(Condition(facets, k, datum))
        rows = [*self.natural, *self.constraints, *(datum for _, _, datum in self.conditions)]
        self.load([*self.source, *self.flux.flat, *rows])
        self.evolution = self.residual
        if problem.time is not None:
            self.residual = _at_rest(self.residual)
            self.source = np.array(_at_rest(list(self.source)))
            self.flux = np.array(_at_rest(list(self.flux.flat))).reshape(self.flux.shape)

    def _factors(self, integral: ufl.Integral) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return what multiplies v and grad(v): each the part with a limit, and the part that grows as cells shrink."""
        integrand = integral.integrand()
        test = fd.TestFunction(self.problem.space)
        parts = []
        for order in range(2 + has_second_derivative(integrand, test)):
            nodes = translate(factor_of(integrand, test, order), self._shrinkable).reshape(self.components, -1)
            parts.append(np.frompyfunc(self._limit, 1, 2)(nodes))
        if any(node is not ZERO for part in parts[2:] for node in np.ravel(part)):
            raise ValueError("Second derivatives of the test function are unsupported. State a second-order PDE.")
        return parts[:2]

    def _shrinkable(self, terminal: Expr, component: Index, axes: Axes) -> Node:
        node = self.terminal(terminal, component, axes)
        power = size_power(terminal)
        return node * SHRINKAGE**power if self._stabilised else node

    def _typical_values(self, roots: Sequence[Node]) -> np.ndarray:
        """Return the largest size of each root in the domain. Collective."""
        roots = with_arbitrary(roots, "u", "n", "on")
        domain = self.domain
        self.load(roots)
        points = domain.in_cells(
            np.random.default_rng(0), np.arange(0, domain.cell_count, 1 + domain.cell_count // 999)
        )
        largest = np.nan_to_num(abs(self.evaluate(roots, points))).max(0, initial=0)
        return np.max(domain.mesh.comm.allgather(largest), axis=0)

    @functools.cached_property
    def initial(self) -> list[Node]:
        """The components of the initial state, or none if the problem is steady. Collective."""
        if self.problem.time is None:
            return []
        unknown = self.problem.unknown
        state = ufl.replace(self.problem.span.initial, {unknown: unknown.copy(deepcopy=True)})
        time = Symbol("mu", len(self.domain.box) - 1)
        nodes = substitute(list(self.translate(state).flat), {time: constant(self.problem.span.start)}.get)
        self.load(nodes)
        return nodes

    @functools.cached_property
    def pace(self) -> float:
        """About the inverse of the time over which the data change, or zero for a steady problem."""
        if (span := self.problem.time) is None:
            return 0.0
        data = without([*self.source, *(datum for _, _, datum in self.conditions)], "u")
        time_axis = PARAMETER_AXES + len(self.domain.box) - 1
        rates = [spatial(datum, (time_axis,)) for datum in data]
        values = np.nan_to_num(self.evaluate([*data, *rates], self.domain.probes()))
        sizes, slopes = np.sqrt(np.mean(values**2, axis=0)).reshape(2, -1)
        return float(max(2 / span.length, *(slopes / np.where(sizes > 0, sizes, np.inf))))

    def dirichlet_facets(self, component: int) -> np.ndarray:
        """Return the facets on which a component has Dirichlet data."""
        return functools.reduce(
            np.union1d, (f for f, k, _ in self.conditions if k == component), np.empty(0, dtype=int)
        )

    def boundary_rows(self, dirichlet: bool = True) -> list[Node]:
        """Return each component's boundary condition. Without `dirichlet`, those rows are zero."""
        rows = list(self.natural)
        for facets, k, datum in self.conditions:
            miss = leaf("u", k) - datum if dirichlet else ZERO
            rows[k] = apply("where", self.on(facets), miss, rows[k])
        return rows

    def closed_form(self, expression: Any, name: str) -> list[Node]:
        """Translate UFL that becomes part of the prior, and so may use only coordinates and parameters."""
        if not isinstance(expression, Expr | numbers.Real):
            raise TypeError(f"{name} must be a UFL expression or a number, not a {type(expression).__name__}.")
        nodes = list(self.translate(expression).flat)
        if not is_closed(nodes):
            raise ValueError(
                f"{name} is stored in the prior, so it cannot contain a Function or the facet normal. "
                "Write it in the coordinates and the parameters."
            )
        return nodes


def with_arbitrary(roots: Sequence[Node], *kinds: str) -> list[Node]:
    """Give the inputs of some kinds arbitrary values, the same ones each time."""

    def value(symbol: Symbol) -> Node | None:
        if symbol.kind not in kinds:
            return None
        hashed = zlib.crc32(repr(tuple(symbol)).encode())
        return constant(0.5 + hashed / 2**33)

    return substitute(roots, value)


def _at_rest(roots: list[Node]) -> list[Node]:
    return substitute(roots, lambda symbol: ZERO if is_rate(symbol) else None)


def _where_free(natural: list[Node], penalty: np.ndarray) -> list[Node]:
    """Drop the natural condition in the directions that a penalty holds, where a reaction takes its place."""
    count = range(len(natural))
    stiffness = np.array([[partial(row, Symbol("u", k)) for k in count] for row in penalty])
    trace = stiffness.trace()
    square = (stiffness * stiffness.T).sum()
    if trace is ZERO:
        return natural
    # A penalty's stiffness is a multiple of the projection onto those directions.
    held = (stiffness * np.array(natural)).sum(1) * apply("where", square, trace / square, 0)
    if len(natural) == 1:
        return [apply("where", trace, 0, natural[0])]
    return [row - part for row, part in zip(natural, held)]


def is_closed(nodes: Sequence[Node]) -> bool:
    """Say whether nodes depend on coordinates and parameters alone."""
    return all(symbol.kind in ("x", "mu") for symbol in symbols(nodes))


def with_unknown(roots: Sequence[Node], u: Sequence[Node]) -> list[Node]:
    """Put expressions, with their derivatives, in place of the unknown."""
    return substitute(roots, lambda symbol: spatial(u[symbol.entry], symbol.axes) if symbol.kind == "u" else None)


def coefficients_of(equations: Equations, with_source: bool = True) -> list[Node]:
    """Return the source and the flux for an arbitrary solution, or nothing if they cannot jump."""
    nodes = [*(equations.source if with_source else ()), *equations.flux.flat]
    has_switches = any(node.op in ("where", "sign") for node in ordered(nodes))
    may_jump = has_switches or symbols(nodes, "field", "in")
    return with_arbitrary(nodes, "u") if may_jump else []


def differ(first: np.ndarray, second: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
    """Say for each row whether two tables of coefficients differ by more than rounding and a `margin`."""
    size = abs(first) + abs(second) + _LEAST_SIZE * abs(first).max(0, initial=0)
    is_different = abs(first - second) > _SAME * size + margin
    return is_different.any(1)


def jumping_facets(equations: Equations, coefficients: list[Node] | None = None) -> np.ndarray:
    """Say for each interior facet whether one of some `coefficients` jumps across it, or else one of the equation's."""
    domain = equations.domain
    coefficients = coefficients_of(equations) if coefficients is None else coefficients
    if not coefficients or not len(pairs := domain.interior_facets):
        return np.zeros(len(domain.interior_facets), dtype=bool)
    mu = domain.parameters(np.random.default_rng(0), len(pairs))
    limits = []
    margin = 0.0
    for facets in pairs.T:
        # From a little way inside each cell, since a curved facet follows a conditional only nearly.
        middle = domain.facet_centres(facets)
        inward = _STEP * (domain.reference_vertices.mean(0) - middle.reference)
        near, far = (
            equations.evaluate(coefficients, replace(domain.at(middle.cells, middle.reference + k * inward), mu=mu))
            for k in (1, 2)
        )
        limits.append(2 * near - far)
        margin = margin + _EXTRAPOLATION_ERROR * abs(far - near)
    return differ(limits[0], limits[1], margin)
