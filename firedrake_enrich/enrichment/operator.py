"""The Firedrake external operator for a prior, and `expand`."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement, TensorElement
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import GradRuleset
from ufl.core.expr import Expr

from ..core.parallel import largest_size
from ..core.watch import subexpressions
from ..mesh.domain import Domain
from ..mesh.fields import fields_of, is_mixed
from ..mesh.quadrature import (
    QUADRATURE_FAMILIES,
    kind_of,
    quadrature_element,
    stated_degree,
    usual_degree,
    with_nodal_rule,
)
from ..mesh.spaces import fine_space, lagrange_space, scalar_element
from ..prior.autograd import Request, value_requests
from .predictor import Predictor
from .sampling import MixedSampler, NodeSampler
from .seams import seam_at

_SEAMS = (
    "The prior jumps {}, which its gradient does not show. Use a prior that is continuous on this mesh.",
    "The prior has a kink {}, which its second derivative does not show. Integrate by parts, as in "
    "-inner(grad(u_theta), grad(v)) * dx for div(grad(u_theta)) * v * dx, or use a smooth activation such as tanh.",
)
_MOST_LOSS = 1e-10  # of the largest value, for an interpolant that stands for a prior


@dataclass(frozen=True)
class Derivative:
    """The gradient of a prior with values of the given shape, taken `order` times.

    It `is_placed` once the points are known at which it is wanted.
    """

    prior: Predictor
    shape: tuple[int, ...]
    order: int
    is_placed: bool = False

    def request(self, index: tuple[int, ...]) -> Request:
        """Say what the entry at `index` of this tensor is."""
        return index[0] if self.shape else 0, tuple(sorted(index[len(self.shape) :]))


# Firedrake hashes operator data by identity, so equal data have to be one object.
_DERIVATIVES: weakref.WeakValueDictionary[tuple, Derivative] = weakref.WeakValueDictionary()


class PriorOperator(fd.AbstractExternalOperator):
    """A `Derivative` at the nodes of its function space.

    Its operand is the vector of the coordinates and the parameters. UFL finds no mesh in an operator that has several.
    """

    is_prior = True  # so that a problem leaves it in its forms

    @property
    def constants(self) -> tuple[fd.Constant, ...]:
        """Those that hold the parameters, in the prior's order."""
        return self.ufl_operands[0].ufl_operands[self.function_space().mesh().geometric_dimension :]

    def __hash__(self) -> int:
        # UFL's algorithms ask hundreds of times, and Firedrake hashes the whole space each time.
        if "_kept_hash" not in vars(self):
            self._kept_hash = super().__hash__()
        return self._kept_hash

    @fd.assemble_method(0, (0,))
    def _evaluate(self, *args: Any, **kwargs: Any) -> fd.Function:
        return self._at_nodes() if self.operator_data.is_placed else self._interpolant()

    @no_annotations
    def _interpolant(self) -> fd.Function:
        """Return one that serves at any points, for a form that has not been through `expand`."""
        _check_seams(self)
        mesh = self.function_space().mesh()
        interpolant = self.restated(scalar_element(fine_space(lagrange_space(mesh, 1))))._at_nodes()
        exact = self._at_nodes()
        loss = exact.dat.data_ro - fd.Function(self.function_space()).interpolate(interpolant).dat.data_ro
        if largest_size(mesh.comm, loss) > _MOST_LOSS * largest_size(mesh.comm, exact.dat.data_ro):
            raise ValueError(
                "No interpolant on this mesh can stand for the prior. Pass the form through fe.expand, as in "
                "assemble(fe.expand(form)), or use prior.interpolate(V, mu) for a Function."
            )
        return interpolant

    def _at_nodes(self) -> fd.Function:
        space = self.function_space()
        derivative = self.operator_data
        entries = [derivative.request(index) for index in np.ndindex(*self.ufl_shape)]
        requests = sorted(set(entries))
        values = NodeSampler(derivative.prior, self.constants, space.mesh(), scalar_element(space), requests)()
        result = fd.Function(space)
        columns = [requests.index(entry) for entry in entries]
        result.dat.data_wo.reshape(-1, len(entries))[:] = values[:, columns]
        return result

    def values_at_nodes(self, space: WithGeometry, nodes: np.ndarray | None = None) -> NodeSampler:
        """Return a sampler of the prior's own values at all or some of this rank's nodes of `space`. Collective."""
        requests = value_requests(space.value_size)
        prior = self.operator_data.prior
        constants = self.constants
        return NodeSampler(prior, constants, space.mesh(), scalar_element(space), requests, nodes)

    def values_in(self, space: WithGeometry, nodes: np.ndarray | None = None) -> NodeSampler | MixedSampler:
        """Return the same for a space that may be mixed, and then at all its nodes. Collective."""
        if not is_mixed(space):
            return self.values_at_nodes(space, nodes)
        prior = self.operator_data.prior
        samplers = []
        for field in fields_of(space):
            requests: list[Request] = [(component, ()) for component in field.components]
            samplers.append(
                NodeSampler(prior, self.constants, field.space.mesh(), scalar_element(field.space), requests)
            )
        return MixedSampler(samplers)

    def as_one_component(self) -> PriorOperator:
        """Return a scalar prior as a vector of length 1, as a displacement in 1D is."""
        derivative = replace(self.operator_data, shape=(1,))
        return default_operator(derivative, self.function_space().mesh(), self.constants)

    def restated(
        self, element: FiniteElement | None = None, extra_order: int = 0, mesh: fd.MeshGeometry | None = None
    ) -> PriorOperator:
        """Return this operator at the nodes of another element, differentiated further, or on another mesh."""
        space = self.function_space()
        derivative = replace(self.operator_data, order=self.operator_data.order + extra_order)
        if element is not None:
            derivative = replace(derivative, is_placed=True)
        if mesh is not None:
            return default_operator(derivative, mesh, self.constants)
        return _operator(derivative, space.mesh(), self.constants, element or scalar_element(space))


def _operator(
    derivative: Derivative, mesh: fd.MeshGeometry, constants: Sequence[fd.Constant], element: FiniteElement
) -> PriorOperator:
    key = id(derivative.prior), derivative.shape, derivative.order, derivative.is_placed
    derivative = _DERIVATIVES.setdefault(key, derivative)
    shape = derivative.shape + (mesh.geometric_dimension,) * derivative.order
    space = fd.FunctionSpace(mesh, TensorElement(element, shape=shape) if shape else element)
    # Without the coordinates in the operand, UFL would fold the gradient to zero.
    inputs = ufl.as_vector([*fd.SpatialCoordinate(mesh), *constants])
    return PriorOperator(inputs, function_space=space, operator_data=derivative)


def default_operator(derivative: Derivative, mesh: fd.MeshGeometry, constants: Sequence[fd.Constant]) -> PriorOperator:
    """Return the operator that stands in forms until `expand` knows their quadrature."""
    return _operator(replace(derivative, is_placed=False), mesh, constants, quadrature_element(mesh, 8))


@GradRuleset.process.register(PriorOperator)
def _gradient(ruleset: GradRuleset, operator: PriorOperator) -> PriorOperator:
    return operator.restated(extra_order=1)


def operators(item: ufl.Form | Expr) -> list[PriorOperator]:
    """List the prior operators in a form or an expression."""
    return list(dict.fromkeys(e for e in subexpressions(item) if isinstance(e, PriorOperator)))


def exactly(item: Any) -> Any:
    """Put the exact expression in place of each Function that `Solution.ufl` gave."""
    mapping = {e: e.exact_expression for e in subexpressions(item) if hasattr(type(e), "exact_expression")}
    return ufl.replace(item, mapping) if mapping else item


def at_nodes(expression: Expr, element: FiniteElement) -> Expr:
    """Make the priors in an expression, and their derivatives, exact at the nodes of `element`."""
    expression = expand_derivatives(expression)
    return ufl.replace(expression, {operator: operator.restated(element) for operator in operators(expression)})


def _expand_integral(integral: ufl.Integral, default_degree: int) -> ufl.Integral:
    kind = kind_of(integral)
    degree = stated_degree(integral)
    if not operators(integral.integrand()):
        # Terms of one degree share their rule, so that their quadrature errors still cancel.
        return integral if degree is None else with_nodal_rule(integral, degree)
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise ValueError(f"Unsupported integral type '{kind}' for a prior. Use dx, ds or dS.")
    integral = with_nodal_rule(integral, default_degree if degree is None else degree)
    degree = integral.metadata()["quadrature_degree"]
    scheme = integral.metadata().get("quadrature_rule")
    element = quadrature_element(integral.ufl_domain(), degree, kind, scheme)
    return integral.reconstruct(at_nodes(integral.integrand(), element))


def expand(form: Any) -> Any:
    """Prepare UFL that contains a prior for Firedrake's ``assemble`` and ``solve``. Collective.

    ``grad`` and ``div`` of a prior become operators that give its exact derivatives at each integral's
    quadrature points. Set the degree on the measure, as in ``dx(degree=8)``. It is otherwise 2k + 6, where k is
    the highest degree of the form's functions.

    Parameters
    ----------
    form
        A form or an equation.

    Returns
    -------
    object
        The same kind of object.

    Raises
    ------
    ValueError
        If it takes the second derivative of a prior with a kink, as a ReLU network has, or the first of one that jumps.
    """
    if isinstance(form, ufl.equation.Equation):
        sides = (expand(side) if isinstance(side, ufl.Form) else side for side in (form.lhs, form.rhs))
        return ufl.equation.Equation(*sides)
    if not isinstance(form, ufl.Form):
        raise TypeError(f"expand needs a form or an equation, not a {type(form).__name__}. Multiply it by dx or ds.")
    check_derivatives(form)
    return at_quadrature_points(form)


def check_derivatives(form: ufl.Form) -> None:
    """Raise if a form differentiates a prior across a jump, which no quadrature point would see. Collective."""
    highest: dict[tuple, PriorOperator] = {}
    for operator in operators(expand_derivatives(form)) if operators(form) else ():
        key = operator.operator_data.prior, operator.ufl_operands
        highest[key] = max(highest.get(key, operator), operator, key=lambda own: own.operator_data.order)
    for operator in highest.values():
        _check_seams(operator)


def _check_seams(operator: PriorOperator) -> None:
    derivative = operator.operator_data
    prior = derivative.prior
    prior.follow_changes()
    mu = np.array([list(map(float, operator.constants))])
    for order in range(min(derivative.order, 2)):
        domain = Domain(operator.function_space().mesh(), whole=False)
        if place := seam_at(domain, prior, math.prod(derivative.shape), mu, order):
            raise ValueError(_SEAMS[order].format(f"near x = {place}"))


def at_quadrature_points(form: ufl.Form) -> ufl.Form:
    """Return a form whose priors give their derivatives at each integral's quadrature points. Collective."""
    form = exactly(form)
    if not operators(form):
        return form
    degrees = [function.ufl_element().embedded_superdegree or 1 for function in _finite_element_functions(form)]
    default = usual_degree(max(degrees, default=1))
    return ufl.Form([_expand_integral(integral, default) for integral in expand_derivatives(form).integrals()])


def _finite_element_functions(form: ufl.Form) -> list[fd.Function | fd.Argument]:
    functions = (e for e in subexpressions(form) if isinstance(e, ufl.classes.FormArgument))
    return [f for f in functions if f.ufl_element().family() not in QUADRATURE_FAMILIES]
