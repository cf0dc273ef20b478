"""The affine decomposition, against UFL's own evaluation of expressions."""

import functools

import numpy as np
import pytest
from cases import arguments, box
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.problem.parameters import assigned
from firedrake_enrich.reduced.affine import Decomposition, Interpolation


@functools.cache
def setting():
    V, u, v = arguments(box("triangle", 2))
    mu = fe.Parameters(a=(1, 2), b=(0.5, 3))
    problem = fe.Problem(mu.a * inner(grad(u), grad(v)) * dx == mu.b * v * dx, bcs=DirichletBC(V, 0, 1), parameters=mu)
    return problem, problem.domain(), (mu.a, mu.b, *SpatialCoordinate(V.mesh()))


def interpolation_of(expression):
    problem, domain, _ = setting()
    factors = Decomposition(problem, problem.unknown, domain).factors([as_ufl(expression)])
    return None if factors is None else Interpolation(factors, problem, domain)


def value(expression, design, point):
    with assigned(setting()[0].parameters, design):
        return float(as_ufl(expression)(point))


OPERATIONS = [
    lambda p, q: p + q,
    lambda p, q: p - 2 * q,
    lambda p, q: p * q,
    lambda p, q: p / (1 + q * q),
    lambda p, q: sin(p) * q,
    lambda p, q: sqrt(p * p) + q,
    lambda p, q: conditional(lt(setting()[2][2], 0.5), p, q),
    lambda p, q: conditional(lt(setting()[2][0], 1.5), p, q),
    lambda p, q: conditional(lt(p, 1.2), p, q),
    lambda p, q: conditional(lt((p - 1.4321) * setting()[2][2], (p - 1.4321) * 0.4321), p, q),
]
TREES = st.recursive(
    st.integers(0, 3), lambda parts: st.tuples(st.sampled_from(OPERATIONS), parts, parts), max_leaves=6
)


def built(tree):
    return setting()[2][tree] if isinstance(tree, int) else tree[0](built(tree[1]), built(tree[2]))


def between(low, high):
    return st.integers(0, 1000).map(lambda step: low + (high - low) * step / 1000)


@given(TREES, between(1, 2), between(0.5, 3), between(0, 1), between(0, 1))
def test_what_is_called_affine_follows_from_its_designs(tree, a, b, x, y):
    expression = built(tree)
    interpolation = interpolation_of(expression)
    if interpolation is not None and np.isfinite(weights := interpolation(np.array([[a, b]]))[0]).all():
        known = [value(expression, design, (x, y)) for design in interpolation.designs]
        assert weights @ known == pytest.approx(value(expression, dict(a=a, b=b), (x, y)), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    "written, terms",
    [
        (lambda a, b, x, y: a * x + a * y + b * sin(x), 2),
        (lambda a, b, x, y: (a + x) * (b + y), 4),
        (lambda a, b, x, y: y / conditional(x < 0.5, a, b), 2),
        (lambda a, b, x, y: sin(a) ** 2 * x + cos(a) ** 2 * y + x * y, 2),
        (lambda a, b, x, y: conditional(And(a * x < 0.5 * a, y > 0.5), b, 1), 2),
        (lambda a, b, x, y: conditional(conditional(x < 0.5, x, 0.5 + a * (x - 0.5)) < 0.5, b, 1), 2),
        (lambda a, b, x, y: conditional((a - 1.5) * x < 0.5 * (a - 1.5), b, 1), 4),
        (lambda a, b, x, y: exp(a * x), None),
        (lambda a, b, x, y: 1 / (a + x), None),
        (lambda a, b, x, y: conditional(2 * x < a, 1, b), None),
    ],
)
def test_the_number_of_terms_is_the_least(written, terms):
    interpolation = interpolation_of(written(*setting()[2]))
    assert (None if interpolation is None else len(interpolation)) == terms


def test_a_case_that_no_design_met_gets_no_weights():
    a, _, x, y = setting()[2]
    interpolation = interpolation_of(conditional(abs(a - 1.37) < 1e-9, x, y))
    ordinary, rare = interpolation(np.array([[1.5, 1], [1.37, 1]]))
    assert np.isfinite(ordinary).all() and np.isnan(rare).all()
