"""UFL on a problem's mesh as expression graphs, and the values of their inputs at points.

The inputs are ``x``, ``mu``, the unknown ``u``, the normal ``n``, a coefficient ``field``, and the indicators ``in``
(a cell marker) and ``on`` (a set of boundary facets). A prefix ``-`` or ``+`` takes one side of an interface.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from ..mesh.domain import Domain, Points
from ..mesh.fields import is_lagrange
from ..mesh.spaces import DEGREES_FOR_A_MAP, broken_space, is_uniform
from ..prior.calculus import PARAMETER_AXES
from ..prior.graph import ONE, Axes, Node, Program, Symbol, apply, constant, leaf, symbols, total
from .problem import Problem
from .rewriting import size_power
from .translation import Index, Untranslatable, flat_index, translate


class Inputs:
    """Translates UFL, with Constants at their present values, and evaluates the graphs. `load` is collective."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem = problem.instant
        self.domain = domain
        self._fields: list[tuple[Expr, Index]] = []
        self._loaded: dict[Symbol, Any] = {}
        self._facet_sets: list[np.ndarray] = []

    def region(self, integral: ufl.Integral) -> Node:
        """Return the indicator of an integral's cells or facets."""
        markers = integral.subdomain_id()
        if integral.subdomain_data() is not None or markers == "otherwise":
            raise ValueError("train cannot use subdomain_data. Mark the mesh, or use a conditional coefficient.")
        markers = () if markers == "everywhere" else tuple(map(int, np.ravel(markers)))
        side = integral.integral_type().rpartition("_")[2]
        if side in ("cell", "bottom", "top"):  # whose markers are those of cells
            inside = total(leaf("in", marker) for marker in markers) if markers else ONE
            return inside if side == "cell" else inside * self.on(self.domain.marked[side])
        return self.on(self.domain.facets_of(markers or ("on_boundary",))) if markers or side == "vert" else ONE

    def on(self, facets: np.ndarray) -> Node:
        """Return the indicator of some boundary facets."""
        self._facet_sets.append(facets)
        return leaf("on", len(self._facet_sets) - 1)

    def translate(self, expression: Expr | float) -> np.ndarray:
        """Translate UFL on the problem's mesh into an object array of nodes."""
        return translate(expression, self.terminal)

    def terminal(self, terminal: Expr, component: Index, axes: Axes) -> Node:
        """Return the input that stands for a terminal's component, or for its derivative."""
        problem = self.problem
        if terminal is problem.unknown:
            return leaf("u", flat_index(terminal, component), axes)
        if problem.time is not None and terminal is problem.time.rate:
            time_axis = PARAMETER_AXES + len(problem.parameters) - 1
            return leaf("u", flat_index(terminal, component), (*axes, time_axis))
        if isinstance(terminal, ufl.SpatialCoordinate):
            return leaf("x", component[0])
        if isinstance(terminal, ufl.FacetNormal) and not axes:
            return leaf("n", component[0])
        for position, name in enumerate(problem.parameters):
            if terminal is problem.parameters[name]:
                return leaf("mu", position)
        if is_uniform(terminal):
            return constant(terminal.dat.data_ro.reshape(terminal.ufl_shape)[component])
        if isinstance(terminal, ufl.classes.GeometricFacetQuantity) and terminal.ufl_shape == ():
            # Only its order of magnitude matters, and a facet has no place in a field.
            power = size_power(terminal) / self.domain.dimension
            return self.terminal(ufl.CellVolume(problem.mesh), (), axes) ** power
        if not isinstance(terminal, fd.Function) and not size_power(terminal):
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
            expression = terminal[component] if component else terminal
            # A first derivative is taken at the points, since on a skewed cell it is no polynomial.
            if len(symbol.axes) > 1:
                expression = expression.dx(*symbol.axes)
            space = broken_space(self.problem.mesh, self._degree_of(terminal, len(symbol.axes)))
            self._loaded[symbol] = self.domain.polynomials(fd.Function(space).interpolate(expression))

    def _degree_of(self, terminal: Expr, order: int) -> int:
        """Return the degree of the polynomials that hold a field, or its derivative of some order."""
        if not isinstance(terminal, fd.Function):
            return 1
        element = terminal.ufl_element()
        is_mapped = order > 1 or not is_lagrange(terminal.function_space())
        is_affine = self.problem.mesh.is_piecewise_linear_simplex_domain()
        return element.embedded_superdegree + (DEGREES_FOR_A_MAP if is_mapped and not is_affine else 0)

    def _column(self, symbol: Symbol, points: Points) -> np.ndarray:
        if symbol.kind[0] in "-+":
            side = points.sides[symbol.kind[0] == "+"]
            return self._column(symbol._replace(kind=symbol.kind[1:]), side)
        match symbol.kind:
            case "field" if len(symbol.axes) == 1:
                gradient = self.domain.gradient(self._loaded[symbol], points.cells, points.reference)
                return gradient[:, 0, symbol.axes[0]]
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


def normalised_parameters(domain: Domain) -> list[Node]:
    """Map each parameter's range to [-1, 1], logarithmically if it spans decades."""
    nodes = []
    for j, (ends, logarithmic) in enumerate(zip(domain.box, domain.logarithmic)):
        low, high = map(float, np.log(ends) if logarithmic else ends)
        value = leaf("mu", j)
        if logarithmic:
            # Below the range, continue along a curve that stays finite at zero and beyond.
            start = float(ends[0])
            below = low + apply("atan", value / start - 1)
            value = apply("where", apply("lt", value, start), below, apply("log", value))
        middle = (low + high) / 2
        nodes.append((value - middle) * (2 / (high - low)))
    return nodes
