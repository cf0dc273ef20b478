"""The enriched forms, by substitution into the user's own."""

import firedrake as fd
import ufl
from finat.ufl import BrokenElement, FiniteElement
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..bridge.binding import PriorField, bind
from ..bridge.quadrature import fixed_degree, stated_degree, with_degree
from ..problem.problem import Problem
from ..problem.stand_ins import outer_operators
from ..problem.strong_form import integrate_by_parts
from ..support.watch import subexpressions
from .trial import Trial

_DEGREE_AT_CORNERS = {2: 48, 3: 12}


def exact_degree(integral: ufl.Integral) -> float:
    """Return the degree that integrates an integrand exactly, if it plainly is a polynomial."""
    classes = ufl.classes
    opaque = classes.SpatialCoordinate, classes.MathFunction, classes.Conditional, classes.BaseFormOperator
    mesh = integral.ufl_domain()
    if not mesh.is_piecewise_linear_simplex_domain():
        return float("inf")
    for e in subexpressions(integral.integrand()):
        rational = isinstance(e, classes.Division | classes.Power | classes.Abs | classes.MinValue | classes.MaxValue)
        if isinstance(e, opaque) or (rational and any(isinstance(f, fd.Function) for f in subexpressions(e))):
            return float("inf")
    return estimate_total_polynomial_degree(integral.integrand())


def with_quadrature(form: ufl.Form, degree: int, keep_stated: bool = False, on_facets: int = 0) -> ufl.Form:
    """Integrate everything with one degree, or a lower one where that is exact. `on_facets` may raise that of ds."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        own = stated_degree(integral) if keep_stated else fixed_degree(integral)
        wanted = degree if integral.integral_type() == "cell" else max(degree, on_facets)
        if own is None and not keep_stated:  # a lumped or a custom rule may not have this degree
            integral = integral.reconstruct(metadata={})
        integrals.append(with_degree(integral, int(min(wanted, exact_degree(integral))) if own is None else own))
    return ufl.Form(integrals)


def enriched_forms(
    problem: Problem, trial: Trial, degree: int, with_boundary: bool, with_correction: bool
) -> tuple[list[ufl.Form], list[PriorField]]:
    """Return the residual and its Jacobian, and the fields to refresh before they are assembled. Collective.

    The residual is taken at ``trial.correction`` if `with_correction`, and otherwise at the prior itself.
    `with_boundary` says whether any test function is non-zero on the boundary.
    """
    method = trial.method
    unknown = problem.unknown
    v = fd.TestFunction(problem.space)
    step = fd.TrialFunction(problem.space)
    prior = trial.prior
    fields = []
    lagrange = None
    if method.interpolated:
        nodal_degree = method.interpolation_degree or max(problem.degree + 3, degree // 2 + 2)
        lagrange = FiniteElement("CG", problem.mesh.ufl_cell(), nodal_degree)
        lagrange = lagrange if trial.jump is None else BrokenElement(lagrange)
        if method.quadrature_degree is None:
            degree = max(degree, nodal_degree + problem.degree)
        if not method.strong and prior is not None:
            # Differentiating the interpolant needs values alone, and allows a kink at the nodes.
            fields = [PriorField(prior, lagrange, [(k, ()) for k in range(problem.space.value_size)], False)]
            prior = fields[0].stand_in(prior)
            lagrange = None
    start = ufl.zero(*unknown.ufl_shape) if prior is None else trial.joined(prior)
    state = start + trial.weight * trial.correction

    def at(form: ufl.Form, u: Expr) -> ufl.Form:
        slope = ufl.zero(*ufl.grad(unknown).ufl_shape) if u is start and prior is None else ufl.grad(u)
        return ufl.replace(form, {unknown: u, ufl.grad(unknown): slope, v: trial.weight * v, step: trial.weight * step})

    weak = problem.residual
    jacobian = problem.jacobian
    if method.prior is None and problem.written is not weak:
        weak = problem.written
        if any(outer_operators(weak)):  # of the unknown, so that Firedrake has to differentiate them
            return [ufl.replace(weak, {unknown: trial.correction})], []
        jacobian = expand_derivatives(fd.derivative(weak, unknown))
    jacobian = at(jacobian, state)
    if problem.is_linear:
        residual = at(integrate_by_parts(weak, unknown, with_boundary) if method.strong else weak, start)
        if with_correction:
            residual += ufl.replace(expand_derivatives(jacobian), {step: trial.correction})
    elif method.strong:
        # The difference has the size of the correction, and so has its quadrature error.
        residual = at(integrate_by_parts(weak, unknown, with_boundary), start) + at(weak, state) - at(weak, start)
    else:
        residual = at(weak, state)  # never at u = 0, where ln(u) or 1 / u would fail
    keep_stated = method.prior is None and method.quadrature_degree is None
    # Next to a corner, the prior's small error in the flux is unbounded. Points on the boundary alone cost little.
    singular = method.prior is not None and "corners" in method.prior.settings and problem.mesh.ufl_cell().is_simplex
    on_facets = _DEGREE_AT_CORNERS[problem.mesh.topological_dimension] if singular and not method.interpolated else 0
    forms, bound = bind(
        [with_quadrature(form, degree, keep_stated, on_facets) for form in (residual, jacobian)],
        lagrange,
        not method.strong,
    )
    return forms, fields + bound
