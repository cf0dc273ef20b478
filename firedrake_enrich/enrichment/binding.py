"""Replaces the prior operators in forms by Functions that one network call per set of points refills.

Left to itself, Firedrake calls the network once for every operator in every assembly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..core.internals import extend_interpolation
from ..mesh.fields import has_point_values, is_mixed, nodes_on
from ..mesh.spaces import scalar_element
from ..prior.autograd import Request
from ..prior.calculus import LAPLACIAN, collapse_laplacians
from ..prior.graph import Axes, Node, leaf, symbols
from ..problem.translation import Index, Untranslatable, translate
from .operator import PriorOperator, at_nodes, at_quadrature_points, operators
from .sampling import NodeSampler


def _needed(group: list[PriorOperator], integrands: list[Expr], dimension: int) -> list[Request]:
    """Find the derivatives that the integrands really use."""
    others: dict[tuple, int] = {}

    def terminals(terminal: Expr, component: Index, axes: Axes) -> Node:
        if isinstance(terminal, PriorOperator) and terminal in group:
            return leaf("u", *terminal.operator_data.request(component))
        return leaf("other", others.setdefault((terminal, component, axes), len(others)))

    try:
        roots = [node for integrand in integrands for node in translate(integrand, terminals).flat]
    except Untranslatable:
        return sorted({op.operator_data.request(index) for op in group for index in np.ndindex(*op.ufl_shape)})
    used = symbols(collapse_laplacians(roots, "u", dimension), "u")
    return [(symbol.entry, symbol.axes) for symbol in used] or [(0, ())]


class PriorField:
    """A Function whose components are the derivatives that a group of operators needs. Collective.

    `tested` says that it is integrated against test functions alone, so that only its moments matter.
    """

    def __init__(
        self,
        operator: PriorOperator,
        element: FiniteElement,
        requests: list[Request],
        boundary: bool,
        tested: bool = False,
    ) -> None:
        mesh = operator.function_space().mesh()
        space = fd.VectorFunctionSpace(mesh, element, dim=len(requests))
        self.function = fd.Function(space)
        nodes = nodes_on(space) if boundary else None
        prior = operator.operator_data.prior
        constants = operator.constants
        self.sampler = NodeSampler(prior, constants, mesh, element, requests, nodes, to_integrate=tested)

    def refresh(self) -> None:
        """Evaluate the prior at the present parameter values. Collective."""
        data = self.function.dat.data_wo.reshape(-1, len(self.sampler.requests))
        if self.sampler.nodes is None:
            self.sampler(data)
        else:
            data[self.sampler.nodes] = self.sampler()

    def refresh_tangent(self, direction: dict[fd.Constant, float], tangent: fd.Function) -> None:
        """Fill a Function of the same space with the derivative along a direction in the parameters. Collective."""
        data = tangent.dat.data_wo.reshape(-1, len(self.sampler.requests))
        data[slice(None) if self.sampler.nodes is None else self.sampler.nodes] = self.sampler.tangent(direction)

    def values(self, tangent: fd.Function | None = None) -> np.ndarray:
        """Return the prior's own values at this rank's points, or a `tangent`'s, if they are among the components."""
        requests = self.sampler.requests
        data = (self.function if tangent is None else tangent).dat.data_ro.reshape(-1, len(requests))
        if (0, ()) not in requests or self.sampler.nodes is not None:
            return np.empty(0)
        return data[:, requests.index((0, ()))]

    def stand_in(self, operator: PriorOperator) -> Expr:
        """Return the operator's tensor, with zeros for what no integrand uses."""
        position = {request: i for i, request in enumerate(self.sampler.requests)}
        entries = np.empty(operator.ufl_shape, dtype=object)
        for index in np.ndindex(*operator.ufl_shape):
            component, axes = request = operator.operator_data.request(index)
            if axes == (0, 0) and (component, LAPLACIAN) in position:
                request = component, LAPLACIAN  # only the trace matters, so one entry may carry all of it
            entries[index] = self.function[position[request]] if request in position else ufl.zero()
        tensor = ufl.as_tensor(entries.tolist()) if operator.ufl_shape else entries.item()
        # ufl.replace leaves an external operator in place if its replacement is a symbolic zero.
        return fd.Constant(np.zeros(tensor.ufl_shape)) if isinstance(tensor, ufl.classes.Zero) else tensor


def _fields_for(
    inside: list[Expr], on_boundary: list[Expr], lagrange: FiniteElement | None = None, tested: bool = False
) -> tuple[dict[PriorOperator, Expr], list[PriorField]]:
    integrands = inside + on_boundary
    groups: dict[tuple, list[PriorOperator]] = {}
    for operator in dict.fromkeys(op for integrand in integrands for op in operators(integrand)):
        element = lagrange or scalar_element(operator.function_space())
        groups.setdefault((operator.operator_data.prior, operator.ufl_operands, element), []).append(operator)
    mapping: dict[PriorOperator, Expr] = {}
    fields = []
    for (_, _, element), group in groups.items():
        users = [integrand for integrand in integrands if set(group) & set(operators(integrand))]
        needed = _needed(group, users, group[0].function_space().mesh().geometric_dimension)
        only_on_boundary = not set(users) & set(inside)
        field = PriorField(group[0], element, needed, only_on_boundary, tested)
        mapping |= {operator: field.stand_in(operator) for operator in group}
        fields.append(field)
    return mapping, fields


def bind(
    forms: Sequence[ufl.Form], lagrange: FiniteElement | None = None, tested: bool = False
) -> tuple[list[ufl.Form], list[PriorField]]:
    """Bind forms. Collective.

    The derivatives are exact at the quadrature points, or at the nodes of `lagrange` and interpolated between them.
    `tested` is as for `PriorField`.
    """
    forms = [at_quadrature_points(form) for form in forms]
    # Integrals over one region are summed first, since derivatives may combine across them.
    regions: dict[tuple, Expr] = {}
    for number, form in enumerate(forms):
        for i in form.integrals():
            if operators(i.integrand()):
                key = number, i.integral_type(), i.subdomain_id(), id(i.subdomain_data()), str(i.metadata())
                regions[key] = regions.get(key, 0) + i.integrand()
    inside = [integrand for (_, kind, *_), integrand in regions.items() if "exterior" not in kind]
    on_boundary = [integrand for (_, kind, *_), integrand in regions.items() if "exterior" in kind]
    mapping, fields = _fields_for(inside, on_boundary, lagrange, tested)
    return [expand_derivatives(ufl.replace(form, mapping)) if mapping else form for form in forms], fields


def _bound_at_nodes(expression: Expr, space: WithGeometry) -> tuple[Expr, list[Callable[[], None]]]:
    """Return an expression with Functions in place of its priors, and what refills those at a space's nodes."""
    expression = at_nodes(expression, scalar_element(space))
    mapping, fields = _fields_for([expression], [])
    return ufl.replace(expression, mapping), [field.refresh for field in fields]


def interpolate_exactly(expression: Expr, space: WithGeometry) -> fd.Function:
    """Interpolate an expression that may contain priors, on its own mesh. Collective."""
    bound, refills = _bound_at_nodes(expression, space)
    for refill in refills:
        refill()
    return fd.Function(space).interpolate(bound)


def _for_interpolation(expression: Expr, space: WithGeometry) -> tuple[Expr, list[Callable[[], None]]]:
    if not (found := operators(expression)):
        return expression, []
    is_on_its_mesh = all(operator.function_space().mesh() is space.mesh() for operator in found)
    if is_mixed(space) or not is_on_its_mesh or not has_point_values(space):
        raise ValueError(
            "A prior interpolates into one Lagrange space on its own mesh. For any other space, first make a "
            "Function by prior.interpolate(W, mu), with W of a high degree."
        )
    return _bound_at_nodes(expression, space)


# Firedrake's interpolation, and so its DirichletBC, fails on an external operator inside an expression.
extend_interpolation(_for_interpolation)
