"""Plain solves with no kernel, against Firedrake's assembly."""

import numpy as np
import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.batch.plain import AffineSystem


@pytest.mark.parametrize("wind", [0, 3])
def test_it_agrees_with_the_standard_solver(wind):
    (V, u, v), mu = arguments(box("interval", 8), 2), fe.Parameters(k=(2, 4))
    (x,) = SpatialCoordinate(V.mesh())
    a = ((1 + mu.k * x) * u.dx(0) * v.dx(0) + Constant(wind) * u.dx(0) * v) * dx
    problem = fe.Problem(a == exp(mu.k * x) * v * dx, bcs=DirichletBC(V, mu.k**2, 1), parameters=mu)
    expected = fe.StandardSolver(problem, quadrature_degree=12).solve(k=2.3).correction
    assert AffineSystem(problem, 12).solve(np.array([2.3])) == pytest.approx(expected.dat.data_ro, rel=1e-10)


def test_a_singular_instance_gives_no_solution_even_if_its_load_balances():
    (_, u, v), mu = arguments(box("interval", 7), 2), fe.Parameters(film=(0, 1))
    a = inner(grad(u), grad(v)) * dx + mu.film * u * v * ds(1)
    affine = AffineSystem(fe.Problem(a == v * ds(1) - v * ds(2), parameters=mu), 4)
    assert affine.solve(np.array([1.0])).min() == pytest.approx(-1)
    assert affine.solve(np.array([0.0])) is None
