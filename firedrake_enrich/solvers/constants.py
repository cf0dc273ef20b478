"""The gain constants in the error bounds of Barucq et al."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..core.parallel import value_range
from ..enrichment.binding import interpolate_exactly
from ..enrichment.prior import Prior
from ..enrichment.trial import choose_lift
from ..fem.integrals import Integrals
from ..mesh.quadrature import FOR_ERRORS
from ..problem.parameters import assigned
from ..problem.problem import Problem
from .solver import checked_prior


class GainConstants(NamedTuple):
    """Factors by which enrichment multiplies the error bounds of plain FEM. Smaller is better."""

    additive: float
    multiplicative_h1: float
    multiplicative_l2: float


def _derivatives(u: Expr, order: int, dimension: int) -> Expr:
    """Return every distinct derivative of one order, as a vector."""
    axes = itertools.combinations_with_replacement(range(dimension), order)
    return ufl.as_vector([u.dx(*along) if along else u for along in axes])


def gain_constants(
    problem: Problem, prior: Prior, exact: Expr, lift: float | None = None, at: Mapping[str, float] | None = None
) -> GainConstants:
    """Compute the constants of the additive and the multiplicative error theorems. Collective.

    Parameters
    ----------
    problem
        A scalar problem. Its degree k selects the seminorm of order k + 1, and its mesh the sample points.
    prior
        The prior.
    exact
        The exact solution, as a UFL expression.
    lift
        M. The default is `MultiplicativeSolver`'s.
    at
        Parameter values. Those left out keep their present value.

    Returns
    -------
    GainConstants
    """
    if problem.space.value_shape:
        raise ValueError("The gain constants are defined for scalar problems alone.")
    mesh = problem.mesh
    order = problem.degree + 1
    dimension = mesh.geometric_dimension
    u_theta = checked_prior(prior).ufl(mesh, problem.parameters)
    M = fd.Constant(0)

    def sampled(u: Expr, order: int) -> tuple[float, float]:
        vector = _derivatives(u, order, dimension)
        space = fd.VectorFunctionSpace(mesh, "CG", 6, dim=len(vector))
        return value_range(mesh.comm, interpolate_exactly(vector, space).dat.data_ro)

    def largest(u: Expr, order: int) -> float:
        return max(map(abs, sampled(u, order)))

    with assigned(problem.parameters, at or {}):
        low, high = sampled(u_theta, 0)
        M.assign(choose_lift(low, high) if lift is None else lift)
        if low <= -float(M) <= high:
            raise ValueError(f"The weight prior + lift vanishes. Raise lift above {-low:.3g}.")
        w = u_theta + M
        dx = fd.dx(mesh, degree=FOR_ERRORS.highest(mesh, problem.degree))
        # (u + M) / w is 1 + (u - u_theta) / w. Dropping the 1 keeps the digits when M is large.
        vectors = [_derivatives(u, order, dimension) for u in (exact, exact - u_theta, (exact - u_theta) / w)]
        plain, additive, ratio = map(math.sqrt, Integrals([ufl.inner(v, v) * dx for v in vectors])())
        if plain == 0:
            raise ValueError("The exact solution is a polynomial that plain FEM reproduces, so there is no gain.")
        size = largest(w, 0) + largest(w, 1)
        inverse = largest(1 / w, 0) + 2 * largest(1 / w, 1) + largest(1 / w, 2)
    return GainConstants(
        additive / plain,
        ratio * size / plain,
        inverse * ratio * size**2 / plain,
    )
