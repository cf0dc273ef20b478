"""Singular terms along the straight edges of solids."""

import numpy as np
import pytest
import torch
from _geometry import blocks_mesh
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.mesh.domain import Points
from firedrake_enrich.problem.equations import Equations
from firedrake_enrich.training.pilot import corners_of
from firedrake_enrich.training.scales import Scales
from firedrake_enrich.training.singular_functions import singular_functions


def edges_of(mesh, source=1, fixed="on_boundary"):
    V, u, v = arguments(mesh)
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == Constant(source) * v * dx, bcs=DirichletBC(V, 0, fixed))
    equations = Equations(problem, problem.domain(whole=True))
    return equations, corners_of(equations, Scales([0.0], [0.0], [[0.0]], [1.0] * 3), [])


@pytest.mark.parametrize("cell", [on_two_ranks_too("tetrahedron"), "hexahedron"])
def test_a_box_needs_logarithms_only_where_its_data_contradict_each_other(cell):
    assert [edge.logarithm for edge in edges_of(box(cell, 2))[1]] == [2] * 12
    assert not edges_of(box(cell, 2), source=0)[1]
    (edge,) = edges_of(box(cell, 2), fixed=(1, 3))[1]
    assert sorted(edge.ends.round(9).tolist()) == [[0, 0, 0], [0, 0, 1]]


def test_the_functions_of_ficheras_edges_are_smooth_in_the_material():
    equations, edges = edges_of(blocks_mesh([np.linspace(-1, 1, 5)] * 3, lambda x: min(x) < 0))
    inner_edges = [edge for edge in edges if edge.angle > pi]
    assert [edge.record().as_dict()["exponents"] for edge in inner_edges] == [pytest.approx([2 / 3, 4 / 3])] * 3
    x = equations.domain.interior(np.random.default_rng(0), 20_000).x
    x = x[(np.sort(abs(x), axis=1)[:, 1] > 0.1) | (x.max(1) < -0.1)]
    for edge in inner_edges:
        functions = singular_functions(edge, equations.domain.size)
        here, there = (equations.evaluate(functions, Points(x + step, x[:, :0])) for step in (0, -0.01))
        assert (abs(here - there) < 0.05 * np.ptp(here, axis=0)).all()
        # Across the edge, the first pair is z^(2/3).
        turns = np.linspace(0, 1.5 * pi, 7)
        ring = edge.x + 1e-6 * np.column_stack([np.cos(turns), np.sin(turns)]) @ edge.axes[:2]
        z = equations.evaluate(functions[:2], Points(ring, ring[:, :0])) @ [1, 1j]
        assert z == pytest.approx((2e-6 / sqrt(12)) ** (2 / 3) * np.exp(2j / 3 * (turns - 0.75 * pi)), rel=1e-4)


def test_a_heated_cube_matches_its_series():
    V, u, v = arguments(box("tetrahedron", 3))
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, "on_boundary"))
    prior = train(problem, iterations=25, network=fe.MLP([8, 8]))
    i, j = np.meshgrid(*[np.arange(1, 200, 2)] * 2)
    squares = pi**2 * (i**2 + j**2)
    middle = (16 * (-1.0) ** ((i + j) // 2 - 1) / (pi**2 * i * j * squares) * (1 - 1 / np.cosh(squares**0.5 / 2))).sum()
    assert fe.AdditiveSolver(problem, prior, quadrature_degree=6).solve().at([0.5] * 3) == pytest.approx(
        middle, rel=2e-3
    )
    assert prior(torch.zeros(1, 3), []).isfinite()
