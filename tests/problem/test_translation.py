"""Random UFL against UFL's own evaluator, and the graph's derivatives against autograd."""

import json

import numpy as np
import pytest
import torch
import ufl
from cases import arguments, box, train
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.prior.calculus import affine_parts, partial, spatial
from firedrake_enrich.prior.graph import Program, apply, constant, from_json, leaf, substitute, to_json
from firedrake_enrich.problem.translation import translate

X = SpatialCoordinate(box("triangle", 1))
POINT = (0.31, 0.77)
UNARY = [
    sin,
    cos,
    tanh,
    atan,
    erf,
    lambda a: abs(a - 0.4),
    lambda a: exp(sin(a)),
    lambda a: ln(2 + a**2),
    lambda a: sqrt(1 + a**2),
]
UNARY += [lambda a, f=f: f(sin(a) / 2) for f in (asin, acos, tan, sinh, cosh)]
BINARY = [
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (1 + a**2) ** sin(b),
    lambda a, b: atan2(a, 2 + sin(b)),
    lambda a, b: max_value(a, b + 0.123) + min_value(a + 0.321, b),
    lambda a, b: conditional(Or(And(gt(a, 0.45), Not(le(b, 0.15))), ge(a, 2.5)), a, b**3),
    lambda a, b: det(as_matrix([[a, 1], [X[0], b]]) + outer(X, X)),
    lambda a, b: dot(as_vector([a, b]), sym(outer(X, as_vector([b, 1]))) * X) + tr(a * Identity(2)),
]
expressions = st.recursive(
    st.sampled_from([X[0], X[1], 0.7 * X[0] - X[1], 1.5 + X[1]]),
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


def graph_of(expression):
    return translate(expression, lambda terminal, component, axes: leaf("x", component[0])).item()


def evaluate(node, x):
    return Program([node])(lambda symbol: x[:, symbol.entry], x)[0]


@given(expressions)
def test_values_match_ufl_and_survive_json(expression):
    node = graph_of(expression)
    assert evaluate(node, torch.tensor([POINT], dtype=torch.float64)).item() == pytest.approx(
        expression(POINT), abs=1e-12
    )
    assert from_json(json.loads(json.dumps(to_json([node])))) == [node]


@given(expressions)
def test_derivatives_match_autograd(expression):
    node, x = graph_of(expression + X[0] ** 2 * X[1]), torch.tensor([POINT], dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(lambda x: evaluate(node, x).sum(), x)[0, :, 0]
    ours = [[evaluate(spatial(node, (i, j)), x).item() for j in range(2)] for i in range(2)]
    assert np.allclose(ours, hessian, rtol=1e-9, atol=1e-10)


def test_an_untranslatable_operator_is_refused_by_name():
    V, u, v = arguments(box("interval", 2))
    problem = fe.Problem(u * v * dx == ufl.bessel_J(1, SpatialCoordinate(V.mesh())[0]) * v * dx)
    with pytest.raises(ValueError, match="BesselJ"):
        train(problem)


def test_the_parts_of_an_affine_graph_are_its_derivatives():
    x, first, second = leaf("x"), leaf("w", 0), leaf("w", 1, (0,))
    root = apply("where", apply("lt", x, 0.5), x * (first + 3) / (x + 1), second * apply("sin", x) - first) + x
    parts = affine_parts(root, "w")
    for value in (0.2, 0.7):
        expected = [*(partial(root, w.value) for w in (first, second)), root]
        found = [parts[first.value], parts[second.value], parts[None]]
        values = substitute(expected + found, lambda symbol, value=value: constant(value * (symbol.kind == "x")))
        assert [node.value for node in values[3:]] == pytest.approx([node.value for node in values[:3]])
    assert all(affine_parts(node, "w") is None for node in (first * second, 1 / first, apply("sin", first)))
