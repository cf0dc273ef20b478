"""A digest of a problem that is the same in every run and on any number of ranks. Both kinds of checkpoint hold it.

Sweeps of the first release hold version 1, which sees less. It has to stay as it is, so that those still resume.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..core.internals import boundary_datum, exterior_facets, in_all_layers, marked_facets, set_unknowns, unknowns_of
from ..core.watch import subexpressions
from ..enrichment.binding import interpolate_exactly
from ..mesh.cells import cell_values, stored_cell_values
from ..mesh.domain import Domain
from ..mesh.fields import is_mixed, is_nodal
from ..mesh.spaces import broken_space, is_uniform, scalar_space
from ..prior.graph import Axes, Node, leaf, ordered
from ..problem.boundary import held_by, owned_nodes
from ..problem.outputs import AtPoint, Extreme, Output
from ..problem.parameters import assigned, bounds
from ..problem.problem import Problem
from ..problem.time_span import is_lag
from ..problem.translation import Index, Untranslatable, translate
from .dirichlet import Dirichlet

VERSION = 2
_SKEW = np.pi ** np.arange(3)  # a direction along which no two nodes of a cell are level


def digest(*items: Any) -> str:
    """Return a short digest of things that print alike in every run."""
    return hashlib.sha256(repr(items).encode()).hexdigest()[:16]


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Scatter 64-bit numbers, by the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def _by_node(function: fd.Function) -> np.ndarray:
    """Return a number for each ``[owned cell, node]``. Collective."""
    is_mapped = function.ufl_element().mapping() != "identity"
    values = (stored_cell_values(function) if is_mapped else cell_values(function)) + 0.0
    # The last digits of computed data depend on the order of sums, and so on the number of ranks.
    bits = (values.view(np.uint64) + np.uint64(2**19)) >> 20
    components = np.arange(values.shape[2], dtype=np.uint64) << 50
    return _mixed(_mixed(bits + components).sum(2))


def _by_cell(function: fd.Function) -> np.ndarray:
    """Return a number for each owned cell that does not depend on the order of its nodes. Collective."""
    return _by_node(function).sum(1)


def _ranks(places: np.ndarray) -> np.ndarray:
    """Return the ranks within each row. Unlike the places, those do not depend on rounding."""
    return places.argsort(1).argsort(1).astype(np.uint64)


def _ranks_of_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """Return the ``[owned cell, node]`` ranks of a nodal space's nodes along a skew line. Collective."""
    x = fd.SpatialCoordinate(space.mesh())
    along = sum(x[axis] * float(_SKEW[axis]) for axis in range(len(x)))
    places = stored_cell_values(fd.Function(scalar_space(space)).interpolate(along))
    return _ranks(places[..., 0])


class _Digests:
    """Digests of the parts of one problem. All methods are collective."""

    def __init__(self, problem: Problem, version: int) -> None:
        self._is_first = version == 1
        self._mesh = problem.mesh
        self._cells = _by_cell(problem.mesh.coordinates)
        self._names: dict[Any, str] = {problem.parameters[name]: name for name in problem.parameters}
        self._names[problem.unknown] = "the unknown"

    def _total(self, numbers: np.ndarray) -> int:
        return sum(self._mesh.comm.allgather(int(_mixed(numbers).sum()))) % 2**64

    def function(self, function: fd.Function) -> Any:
        space = function.function_space()
        if is_uniform(function):
            return function.dat.data_ro.tolist()
        if is_mixed(space):
            return [self.function(part) for part in function.subfunctions]
        cells = self._cells if space.mesh() is self._mesh else _by_cell(space.mesh().coordinates)
        nodes = _by_node(function)
        if not self._is_first and is_nodal(space):
            nodes = _mixed(nodes + _ranks_of_nodes(space))
        return str(space.ufl_element()), self._total(cells + _mixed(nodes.sum(1)))

    def _terminal(self, terminal: Expr) -> str:
        if terminal not in self._names:
            if isinstance(terminal, fd.Function):
                self._names[terminal] = digest(self.function(terminal))
            elif isinstance(terminal, fd.Constant):
                self._names[terminal] = digest(terminal.values().tolist())
            elif getattr(terminal, "is_prior", False) and not self._is_first:
                samples = broken_space(self._mesh, 1, terminal.ufl_shape)
                self._names[terminal] = digest(self.function(interpolate_exactly(terminal, samples)))
            elif isinstance(terminal, ufl.classes.MultiIndex) and not self._is_first:
                self._names[terminal] = repr([int(i) for i in terminal if isinstance(i, ufl.classes.FixedIndex)])
            elif isinstance(terminal, ufl.classes.ScalarValue):
                self._names[terminal] = repr(float(terminal))
            else:
                self._names[terminal] = type(terminal).__name__
        return self._names[terminal]

    def expression(self, expression: Expr) -> Any:
        """UFL orders operands and names indices by when they were made, so the digest is that of a graph."""

        def terminal(e: Expr, component: Index, axes: Axes) -> Node:
            return leaf(f"{self._terminal(e)}{list(component)}", 0, axes)

        if not self._is_first and any(map(is_lag, subexpressions(expression))):  # a graph knows no lag
            return self._tree(expression)
        try:
            roots = list(translate(expression, terminal, lambda node, side: node * leaf(side)).flat)
        except Untranslatable:
            return sorted(map(self._terminal, subexpressions(expression))) if self._is_first else self._tree(expression)
        known: dict[Node, str] = {}
        for node in ordered(roots):
            operands = [known[operand] for operand in node.args]
            known[node] = digest(node.op, node.value, sorted(operands) if node.op in ("add", "mul") else operands)
        return [known[root] for root in roots]

    def _tree(self, expression: Expr) -> str:
        """Return the digest of an expression that no graph can hold, such as one with a Bessel function."""
        known: dict[Expr, str] = {}
        for e in unique_post_traversal(expression):
            operands = [known[operand] for operand in e.ufl_operands]
            commutes = isinstance(e, ufl.classes.Sum | ufl.classes.Product)
            known[e] = digest(self._terminal(e), is_lag(e), sorted(operands) if commutes else operands)
        return known[expression]

    def _facets(self, marker: int) -> int:
        """Return the digest of the inner and outer facets with a marker, each by its cell and its rank there."""
        domain = Domain(self._mesh, whole=False)
        cells, facets = marked_facets(self._mesh, marker).T
        count = domain.facets_per_cell
        middles = domain.facet_centres((count * cells[:, None] + np.arange(count)).ravel()).x
        ranks = _ranks((middles @ _SKEW[: domain.dimension]).reshape(-1, count))
        return self._total(self._cells[cells] + ranks[np.arange(len(cells)), facets])

    def _region(self, integral: ufl.Integral) -> list[int]:
        markers = integral.subdomain_id()
        totals = []
        for marker in [] if markers == "everywhere" else np.ravel(markers).tolist():
            if integral.integral_type().endswith(("cell", "bottom", "top")):
                cells = in_all_layers(self._mesh, self._mesh.cell_subset(marker).indices)
                cells = cells[cells < len(self._cells)]
                totals.append(self._total(self._cells[cells]))
            elif self._is_first:
                totals.append(self._total(self._cells[exterior_facets(self._mesh, marker)[:, 0]]))
            else:
                totals.append(self._facets(marker))
        return totals

    def form(self, form: ufl.Form) -> list[str]:
        parts = []
        for integral in form.integrals():
            degree = integral.metadata().get("quadrature_degree")
            place = integral.integral_type(), integral.subdomain_id(), self._region(integral)
            rule = integral.metadata().get("quadrature_rule")
            rule = rule if isinstance(rule, str | None) else np.ravel(rule.point_set.points).tolist()
            parts.append(
                digest(place, degree if self._is_first else (degree, rule), self.expression(integral.integrand()))
            )
        return sorted(parts)

    def condition(self, bc: fd.DirichletBC) -> Any:
        """Return the components that a condition holds, and the digest of its nodes."""
        space = bc.function_space()
        is_held = fd.Function(space.collapse())
        is_held.dat.data[owned_nodes(bc)] = 1
        return list(held_by(bc).components), self.function(is_held)

    def output(self, output: Output) -> Any:
        if isinstance(output, AtPoint):
            return self.expression(output.expression), output.point.tolist()
        if isinstance(output, Extreme):
            place = output.region.integral_type(), output.region.subdomain_id(), self._region(output.region)
            return self.expression(output.expression), output.sign, place
        return self.form(output) if isinstance(output, ufl.Form) else output.tolist()


def fingerprint(problem: Problem, more: Iterable[Expr] = (), version: int = VERSION) -> str:
    """Digest the mesh, the space, the equation with its data, the conditions, the outputs and `more`. Collective."""
    problem = problem.instant
    # Some data follow the parameters, so all are read at one design.
    design = {name: low + (high - low) / np.e for name, (low, high) in bounds(problem.parameters).items()}
    with assigned(problem.parameters, design):
        problem.follow_changes()
        digests = _Digests(problem, version)
        dirichlet = Dirichlet(problem)
        held = fd.Function(problem.space)
        data = fd.Function(problem.space)
        set_unknowns(held, np.isin(np.arange(len(unknowns_of(held))), dirichlet.fixed))
        conditions = [(bc.sub_domain, digests.expression(ufl.as_ufl(boundary_datum(bc)))) for bc in problem.bcs]
        if not problem.is_linear:  # the guess selects one of several solutions
            data.assign(problem.unknown)
        outputs = [(name, digests.output(output)) for name, output in problem.outputs.items()]
        guess = problem.unknown.copy(deepcopy=True)
        in_time = problem.initial_data
        in_time[2:] = [digests.expression(ufl.replace(own, {problem.unknown: guess})) for own in in_time[2:]]
        equation = digests.form(problem.trained)
        parts = [digests.function(held), digests.function(data), conditions, equation, outputs, *in_time]
        if version > 1:
            parts.append([digests.condition(bc) for bc in problem.bcs])
            parts.append(problem.deformation and digests.expression(problem.deformation.points))
            parts.append([digests.expression(expression) for expression in more])
        return digest(*parts)
