"""Training points gather at narrow sources, and the network gets coordinates that suit them."""

import numpy as np
import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.problem.equations import Equations
from firedrake_enrich.training.collocation import Bells
from firedrake_enrich.training.hints import source_features


def drawn(exponent):
    (V, u, v), mu = arguments(UnitSquareMesh(4, 4)), fe.Parameters(a=(0.3, 1))
    source = exp(-exponent(*SpatialCoordinate(V.mesh()), mu.a))
    problem = fe.Problem((inner(grad(u), grad(v)) + u * v) * dx == source * v * dx, parameters=mu)
    equations, rng = Equations(problem, problem.domain(whole=True)), np.random.default_rng(0)
    bells = Bells(equations)
    points = bells.gathered(rng, equations.domain.interior(rng, 4000))
    assert equations.domain.coordinates(points.cells, points.reference) == pytest.approx(points.x)
    return exponent(*points.x.T, points.mu[:, 0]), equations.evaluate([bells.fade], points)[:, 0]


@pytest.mark.parametrize(
    "exponent",
    [lambda x, y, a: 1e4 * ((x - a) ** 2 + 3 * (y - x / 2) ** 2), lambda x, y, a: 1e5 * (x + y - a) ** 2],
    ids=["oblique, and reaching the boundary", "a ridge"],
)
def test_many_points_meet_a_narrow_source(exponent):
    q, fade = drawn(exponent)
    assert (q < 1).mean() > 0.03 and fade[q < 1].max() < 0.02 and np.median(fade[q > 1e4]) > 0.8


def test_a_broad_source_changes_nothing():
    q, fade = drawn(lambda x, y, a: 20 * ((x - 0.5) ** 2 + (y - a / 2 - 0.15) ** 2))
    assert (q < 1).mean() == pytest.approx(np.pi / 20, rel=0.1) and (fade == 1).all()


@pytest.mark.parametrize("tensor", [[[1, 0.2], [0.2, 0.05]], [[1, 0.3, 0], [0.3, 0.1, 0.01], [0, 0.01, 2]], np.eye(2)])
def test_the_distance_from_a_source_is_that_of_the_greens_function(tensor):
    mesh = UnitSquareMesh(2, 2) if len(tensor) == 2 else UnitCubeMesh(1, 1, 1)
    (V, u, v), mu = arguments(mesh), fe.Parameters(a=(0.3, 0.7))
    source = exp(-1e8 * sum((x - mu.a) ** 2 for x in SpatialCoordinate(mesh)))
    equation = inner(as_matrix(np.array(tensor).tolist()) * grad(u), grad(v)) * dx == source * v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)
    equations = Equations(problem, problem.domain(whole=True))
    points = equations.domain.probes(200)
    _, logarithm, _, *directions = equations.evaluate(source_features(equations, False), points).T
    offsets = points.x - points.mu
    squares = np.einsum("pi,ij,pj->p", offsets, np.linalg.inv(tensor), offsets)
    lengths = np.linalg.norm(directions, axis=0)
    assert np.ptp(logarithm - np.log(squares)) < 1e-2 and np.ptp(lengths) < 1e-2 * lengths.max()
