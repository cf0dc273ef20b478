"""A problem's strong form as expression graphs, and the values of their inputs at points.

The inputs are ``x``, ``mu``, the unknown ``u``, the normal ``n``, a coefficient ``field``, and the indicators ``in``
(a cell marker) and ``on`` (a set of boundary facets). A prefix ``-`` or ``+`` takes one side of an interface.
"""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from ..bridge.translation import Index, Untranslatable, translate
from ..prior.calculus import spatial
from ..prior.graph import ONE, ZERO, Axes, Node, Program, Symbol, apply, constant, leaf, symbols, total
from ..problem.cells import CellPolynomials
from ..problem.internals import boundary_datum
from ..problem.problem import Problem
from ..problem.strong_form import split
from .domain import Domain, Points

_CELL_SIZES = (ufl.CellDiameter, ufl.CellVolume, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength)


class Equations:
    """The strong form of a problem. Construction and `load` are collective.

    Attributes
    ----------
    source, flux
        Object arrays ``[component]`` and ``[component, axis]``.
    residual, natural
        Per component: the equation in the cells, and the condition where the boundary is not Dirichlet.
    conditions
        ``(facets, component, datum)`` for each component of each Dirichlet condition.
    """

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.domain = problem, domain
        self.components = components = problem.space.value_size
        self._fields: list[tuple[Expr, Index]] = []
        self._loaded: dict[Symbol, Any] = {}
        self._facet_sets: list[np.ndarray] = []
        self.source, self.flux = np.full(components, ZERO), np.full((components, domain.dimension), ZERO)
        on_boundary = np.full(components, ZERO)
        integrals = problem._residual.integrals()
        for integral in integrals:
            _, source, flux = split(integral, fd.TestFunction(problem.space))
            region = self._region(integral)
            source, flux = self.translate(source).reshape(-1) * region, self.translate(flux).reshape(components, -1)
            if integral.integral_type() == "cell":
                self.source, self.flux = self.source + source, self.flux + flux * region
            elif all(node is ZERO for node in flux.flat):
                on_boundary = on_boundary + source
            else:
                raise ValueError(
                    "train cannot use a ds integral with grad(v), as in Nitsche's method. Use DirichletBC."
                )
        axes = range(domain.dimension)
        self.residual = [f - total(spatial(row[i], (i,)) for i in axes) for f, row in zip(self.source, self.flux)]
        self.natural = [g + total(row[i] * leaf("n", i) for i in axes) for g, row in zip(on_boundary, self.flux)]
        self.conditions: list[tuple[np.ndarray, int, Node]] = []
        for bc in problem.bcs:
            data, component = self.translate(boundary_datum(bc)).reshape(-1), bc.function_space().component
            for k, datum in zip(range(components) if component is None else [component], np.resize(data, components)):
                self.conditions.append((domain.facets_of(bc.sub_domain), k, datum))
        self.load([*self.source, *self.flux.flat, *self.natural, *(datum for _, _, datum in self.conditions)])

    def _region(self, integral: ufl.Integral) -> Node:
        markers = integral.subdomain_id()
        if integral.subdomain_data() is not None or markers == "otherwise":
            raise ValueError("train cannot use subdomain_data. Mark the mesh, or use a conditional coefficient.")
        if markers == "everywhere":
            return ONE
        markers = tuple(map(int, np.ravel(markers)))
        if integral.integral_type() == "cell":
            return total(leaf("in", marker) for marker in markers)
        return self.on(self.domain.facets_of(markers))

    def on(self, facets: np.ndarray) -> Node:
        """Return the indicator of some boundary facets."""
        self._facet_sets.append(facets)
        return leaf("on", len(self._facet_sets) - 1)

    def dirichlet_facets(self, component: int) -> np.ndarray:
        """Return the facets on which a component has Dirichlet data."""
        return functools.reduce(
            np.union1d, (f for f, k, _ in self.conditions if k == component), np.empty(0, dtype=int)
        )

    def boundary_rows(self, dirichlet: bool = True) -> list[Node]:
        """Return each component's boundary condition. Without `dirichlet`, those rows are zero."""
        rows = list(self.natural)
        for facets, k, datum in self.conditions:
            rows[k] = apply("where", self.on(facets), leaf("u", k) - datum if dirichlet else ZERO, rows[k])
        return rows

    def translate(self, expression: Expr | float) -> np.ndarray:
        """Translate UFL on the problem's mesh into an object array of nodes."""
        return translate(expression, self._terminal)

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

    def _terminal(self, terminal: Expr, component: Index, axes: Axes) -> Node:
        problem = self.problem
        if terminal is problem._unknown:
            return leaf("u", component[0] if component else 0, axes)
        if isinstance(terminal, ufl.SpatialCoordinate):
            return leaf("x", component[0])
        if isinstance(terminal, ufl.FacetNormal) and not axes:
            return leaf("n", component[0])
        for position, name in enumerate(problem.parameters):
            if terminal is problem.parameters[name]:
                return leaf("mu", position)
        if isinstance(terminal, fd.Constant) or (
            isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real"
        ):
            return constant(terminal.dat.data_ro.reshape(terminal.ufl_shape)[component])
        if not isinstance(terminal, (fd.Function, *_CELL_SIZES)):
            raise Untranslatable(terminal)
        if (terminal, component) not in self._fields:
            self._fields.append((terminal, component))
        return leaf("field", self._fields.index((terminal, component)), axes)

    def load(self, roots: Sequence[Node]) -> None:
        """Gather the fields and cell markers that `roots` use onto every rank."""
        for symbol in symbols(roots, "field", "in"):
            if symbol in self._loaded:
                continue
            if symbol.kind == "in":
                self._loaded[symbol] = self.domain.cells_marked(symbol.entry)
                continue
            terminal, component = self._fields[symbol.entry]
            degree = terminal.ufl_element().embedded_superdegree if isinstance(terminal, fd.Function) else 0
            expression = terminal[component] if component else terminal
            space = fd.FunctionSpace(self.problem.mesh, "DG", max(degree, 1))
            field = fd.Function(space).interpolate(expression.dx(*symbol.axes) if symbol.axes else expression)
            self._loaded[symbol] = CellPolynomials(field)

    def _column(self, symbol: Symbol, points: Points) -> np.ndarray:
        if symbol.kind[0] in "-+":
            return self._column(symbol._replace(kind=symbol.kind[1:]), points.sides[symbol.kind[0] == "+"])
        match symbol.kind:
            case "field":
                return self._loaded[symbol](points.cells, points.reference)[:, 0]
            case "in":
                return self._loaded[symbol][points.cells]
            case "on":
                return np.isin(points.facets, self._facet_sets[symbol.entry])
        return {"x": points.x, "mu": points.mu, "n": points.normals, "value": points.values}[symbol.kind][
            :, symbol.entry
        ]

    def reader(self, points: Points, device: torch.device) -> Callable[[Symbol], torch.Tensor]:
        """Return the lookup of graph inputs at `points`."""
        return lambda symbol: torch.tensor(self._column(symbol, points), dtype=torch.float64, device=device)

    def evaluate(self, roots: Sequence[Node], points: Points) -> np.ndarray:
        """Return ``[point, root]`` values of nodes that do not depend on the unknown."""
        values = Program(roots)(self.reader(points, torch.device("cpu")), torch.from_numpy(points.x))
        return torch.stack(values, 1).numpy()


def is_closed(nodes: Sequence[Node]) -> bool:
    """Say whether nodes depend on coordinates and parameters alone."""
    return all(symbol.kind in ("x", "mu") for symbol in symbols(nodes))
