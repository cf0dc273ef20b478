"""A problem's strong form as expression graphs.

Terms that depend on the cells' size are taken in the limit of a fine mesh. Stabilisation then vanishes, and a penalty
on the boundary becomes a constraint.
"""

import functools
import numbers
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..geometry.domain import Domain
from ..prior.calculus import PARAMETER_AXES, is_rate, partial, spatial
from ..prior.graph import ZERO, Axes, Node, Symbol, apply, constant, leaf, substitute, symbols, total, without
from ..problem.boundary import facets_under, held_by
from ..problem.mesh_terms import size_power, sizes
from ..problem.problem import Problem
from ..problem.rewriting import unmixed
from ..problem.strong_form import factor_of, has_second_derivative
from ..support.internals import boundary_datum
from .inputs import Inputs
from .limits import SHRINKAGE, FineMeshLimit
from .translation import Index, translate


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
    constraints
        Rows that vanish where Dirichlet data are imposed weakly, by a penalty or by Nitsche's method.
    conditions
        One for each component of each Dirichlet condition.
    """

    def __init__(self, problem: Problem, domain: Domain) -> None:
        problem.check_takes_a_prior()
        super().__init__(problem, domain)
        self.components = components = problem.space.value_size
        self._stabilised = bool(sizes(problem.jacobian))
        self._limit = FineMeshLimit(self._typical_values)
        self.source = np.full(components, ZERO)
        self.flux = np.full((components, domain.dimension), ZERO)
        on_boundary, penalty, nitsche = (np.full(components, ZERO) for _ in range(3))
        normal = np.array([leaf("n", i) for i in range(domain.dimension)])
        for integral in problem.trained.integrals():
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
        """The components of the initial state, for a problem in time. Collective."""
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
