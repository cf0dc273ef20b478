"""The derived strong form against one worked out by hand."""

import numpy as np
import pytest
from cases import arguments, box
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.prior.graph import apply, leaf
from firedrake_enrich.problem.equation import integrate_by_parts
from firedrake_enrich.problem.equations import Equations, with_unknown


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_residual_and_boundary_rows(cell):
    mesh, mu = box(cell, 3), fe.Parameters(c=(1, 2))
    V, _, v = arguments(mesh, 2)
    (x, y), u = SpatialCoordinate(mesh), Function(V)
    k = Function(V).interpolate(1 + x * y)
    F = (k * inner(grad(u), grad(v)) + mu.c * u.dx(1) * v + u**3 * v - x * v) * dx + (2 * u - y) * v * ds(2)
    problem = fe.Problem(F == 0, u, DirichletBC(V, mu.c * y, 1), mu)
    domain, rng = problem.domain(whole=True), np.random.default_rng(0)
    equations = Equations(problem, domain)
    equations.load(equations.residual)
    trial = [leaf("x", 0) ** 2 * apply("sin", leaf("x", 1))]

    points = domain.interior(rng, 50)
    (x, y), (c,) = points.x.T, points.mu.T
    u, ux, uy = x**2 * np.sin(y), 2 * x * np.sin(y), x**2 * np.cos(y)
    expected = -(1 + x * y) * (2 * np.sin(y) - u) - y * ux - x * uy + c * uy + u**3 - x
    assert equations.evaluate(with_unknown(equations.residual, trial), points)[:, 0] == pytest.approx(expected)

    by_marker = {
        1: lambda x, y, c: -c * y,
        2: lambda x, y, c: (1 + y) * 2 * np.sin(y) + 2 * np.sin(y) - y,
        3: lambda x, y, c: -(x**2),
        4: lambda x, y, c: (1 + x) * x**2 * np.cos(1),
    }
    for marker, formula in by_marker.items():
        points = domain.on_facets(rng, domain.marked[marker])
        rows = equations.evaluate(with_unknown(equations.boundary_rows(), trial), points)
        assert rows[:, 0] == pytest.approx(formula(*points.x.T, *points.mu.T))


@pytest.mark.parametrize("jump", [False, True])
def test_integration_by_parts_keeps_the_value(jump):
    mesh = box("triangle", 2)
    V, _, v = arguments(mesh)
    (x, y), u = SpatialCoordinate(mesh), Function(V)
    k = conditional(x < 0.5, 1, 3) if jump else 1 + x
    weak = fe.Problem((k * inner(grad(u), grad(v)) + u * v) * dx == 0, u).residual
    strong = integrate_by_parts(weak, u, with_boundary=True)
    assert bool(strong.integrals_by_type("exterior_facet")) != jump
    values = [assemble(replace(form, {u: x**2 * y + y**3})).dat.data_ro for form in (weak, strong)]
    assert values[0] == pytest.approx(values[1])
