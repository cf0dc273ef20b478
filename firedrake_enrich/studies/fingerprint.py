"""A digest of a problem that is the same in every run and on any number of ranks."""

import hashlib
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete.dirichlet import Dirichlet
from ..geometry.cells import cell_values, stored_cell_values
from ..geometry.fields import is_mixed
from ..prior.graph import Axes, Node, leaf, ordered
from ..problem.outputs import AtPoint, Extreme, Output
from ..problem.parameters import assigned, bounds
from ..problem.problem import Problem
from ..support.internals import boundary_datum, exterior_facets
from ..support.unknowns import set_unknowns, unknowns_of
from ..support.watch import subexpressions
from ..symbolic.translation import Index, Untranslatable, translate


def digest(*items: Any) -> str:
    """Return a short digest of things that print alike in every run."""
    return hashlib.sha256(repr(items).encode()).hexdigest()[:16]


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Scatter 64-bit numbers, by the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def _by_cell(function: fd.Function) -> np.ndarray:
    """Return a number for each owned cell that does not depend on the order of its nodes. Collective."""
    is_mapped = function.ufl_element().mapping() != "identity"
    values = (stored_cell_values(function) if is_mapped else cell_values(function)) + 0.0
    # The last digits of computed data depend on the order of sums, and so on the number of ranks.
    bits = (values.view(np.uint64) + np.uint64(2**19)) >> 20
    components = np.arange(values.shape[2], dtype=np.uint64) << 50
    return _mixed(_mixed(bits + components).sum(2)).sum(1)


class _Digests:
    """Digests of the parts of one problem. All methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._mesh = problem.mesh
        self._cells = _by_cell(problem.mesh.coordinates)
        self._names: dict[Any, str] = {problem.parameters[name]: name for name in problem.parameters}
        self._names[problem.unknown] = "the unknown"

    def _total(self, numbers: np.ndarray) -> int:
        return sum(self._mesh.comm.allgather(int(_mixed(numbers).sum()))) % 2**64

    def function(self, function: fd.Function) -> Any:
        space = function.function_space()
        if space.ufl_element().family() == "Real":
            return function.dat.data_ro.tolist()
        if is_mixed(space):
            return [self.function(part) for part in function.subfunctions]
        cells = self._cells if space.mesh() is self._mesh else _by_cell(space.mesh().coordinates)
        return str(space.ufl_element()), self._total(cells + _mixed(_by_cell(function)))

    def _terminal(self, terminal: Expr) -> str:
        if terminal not in self._names:
            if isinstance(terminal, fd.Function):
                self._names[terminal] = digest(self.function(terminal))
            elif isinstance(terminal, fd.Constant):
                self._names[terminal] = digest(terminal.values().tolist())
            elif isinstance(terminal, ufl.classes.ScalarValue):
                self._names[terminal] = repr(float(terminal))
            else:
                self._names[terminal] = type(terminal).__name__
        return self._names[terminal]

    def expression(self, expression: Expr) -> Any:
        """UFL orders operands and names indices by when they were made, so the digest is that of a graph."""

        def terminal(e: Expr, component: Index, axes: Axes) -> Node:
            return leaf(f"{self._terminal(e)}{list(component)}", 0, axes)

        try:
            roots = list(translate(expression, terminal, lambda node, side: node * leaf(side)).flat)
        except Untranslatable:
            return sorted(map(self._terminal, subexpressions(expression)))
        known: dict[Node, str] = {}
        for node in ordered(roots):
            operands = [known[operand] for operand in node.args]
            known[node] = digest(node.op, node.value, sorted(operands) if node.op in ("add", "mul") else operands)
        return [known[root] for root in roots]

    def _region(self, integral: ufl.Integral) -> list[int]:
        markers = integral.subdomain_id()
        totals = []
        for marker in [] if markers == "everywhere" else np.ravel(markers).tolist():
            if integral.integral_type() == "cell":
                cells = self._mesh.cell_subset(marker).indices
                cells = cells[cells < len(self._cells)]
            else:
                cells = exterior_facets(self._mesh, marker)[:, 0]
            totals.append(self._total(self._cells[cells]))
        return totals

    def form(self, form: ufl.Form) -> list[str]:
        parts = []
        for integral in form.integrals():
            degree = integral.metadata().get("quadrature_degree")
            place = integral.integral_type(), integral.subdomain_id(), self._region(integral)
            parts.append(digest(place, degree, self.expression(integral.integrand())))
        return sorted(parts)

    def output(self, output: Output) -> Any:
        if isinstance(output, AtPoint):
            return self.expression(output.expression), output.point.tolist()
        if isinstance(output, Extreme):
            place = output.region.integral_type(), output.region.subdomain_id(), self._region(output.region)
            return self.expression(output.expression), output.sign, place
        return self.form(output) if isinstance(output, ufl.Form) else output.tolist()


def fingerprint(problem: Problem) -> str:
    """Digest the mesh, the space, the equation with its data, the conditions and the outputs. Collective."""
    problem = problem.instant
    # Some data follow the parameters, so all are read at one design.
    design = {name: low + (high - low) / np.e for name, (low, high) in bounds(problem.parameters).items()}
    with assigned(problem.parameters, design):
        problem.follow_changes()
        digests = _Digests(problem)
        dirichlet = Dirichlet(problem)
        held = fd.Function(problem.space)
        data = fd.Function(problem.space)
        set_unknowns(held, np.isin(np.arange(len(unknowns_of(held))), dirichlet.fixed))
        conditions = [(bc.sub_domain, digests.expression(ufl.as_ufl(boundary_datum(bc)))) for bc in problem.bcs]
        if not problem.is_linear:  # the guess selects one of several solutions
            data.assign(problem.unknown)
        outputs = [(name, digests.output(output)) for name, output in problem.outputs.items()]
        in_time = []
        if (span := problem.time) is not None:
            initial = ufl.replace(span.initial, {problem.unknown: problem.unknown.copy(deepcopy=True)})
            in_time = [span.start, span.end, digests.expression(initial)]
        equation = digests.form(problem.trained)
        return digest(digests.function(held), digests.function(data), conditions, equation, outputs, *in_time)
