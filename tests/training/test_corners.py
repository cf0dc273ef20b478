"""Corners are found, and their exponents have the closed forms."""

from pathlib import Path

import numpy as np
import problems
import pytest
import torch
from _geometry import holed_mesh, polygon_mesh
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.prior.graph import constant, substitute
from firedrake_enrich.problem.equations import Equations
from firedrake_enrich.training.pilot import corners_of, solve_pilots
from firedrake_enrich.training.scales import fit_scales


def found_in(problem):
    equations = Equations(problem, problem.domain(whole=True))
    snapshots = solve_pilots(problem, equations.domain)
    corners = corners_of(equations, fit_scales(snapshots, equations), snapshots)
    return {tuple(corner.x.round(9) + 0): corner for corner in corners}


def wedge(degrees, fixed, tensor=None, mu=None):
    """The sides 1 and 6 meet at the origin."""
    turns = np.radians(np.linspace(0, degrees, 5))
    V, u, v = arguments(polygon_mesh([(0, 0), *zip(np.cos(turns), np.sin(turns))], 0.3))
    a = inner((Constant(np.eye(2)) if tensor is None else tensor) * grad(u), grad(v)) * dx + u * v * ds
    return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, (3, *fixed)), parameters=mu)


@pytest.mark.parametrize(
    "degrees, fixed, expected",
    [
        on_two_ranks_too(270, (1, 6), [2 / 3, 4 / 3]),
        (270, (1,), [1 / 3, 5 / 3]),
        (225, (), [0.8, 1.6, 2.4]),
        (180, (6,), [0.5]),
        (100, (1, 6), [1.8]),
        (50, (1,), [1.8]),
    ],
)
def test_exponents_of_a_wedge(degrees, fixed, expected):
    record = found_in(wedge(degrees, fixed))[0, 0].record().as_dict()
    assert record["exponents"] == pytest.approx(expected) and record["degrees"] == pytest.approx(degrees)


def test_an_anisotropic_exponent_follows_the_parameters():
    mu = fe.Parameters(c=(-0.5, 0.5))
    exponent, _ = found_in(wedge(90, (1, 6), as_matrix([[4, 2 * mu.c], [2 * mu.c, 1]]), mu))[0, 0].exponents[0]
    for c in (-0.4, 0.3):
        assert substitute([exponent], lambda _, c=c: constant(c))[0].value == pytest.approx(pi / np.arccos(-c))


@pytest.mark.parametrize("fixed, sign", [((1,), -1), ((6,), 1)])
def test_a_skew_coefficient_tilts_the_natural_condition(fixed, sign):
    # sin(λθ) meets ∂u/∂θ = r ∂u/∂r / 2 where tan(λπ) = 2.
    corner = found_in(wedge(180, fixed, Constant([[1, 0.5], [-0.5, 1]])))[0, 0]
    assert corner.record().as_dict()["exponents"] == pytest.approx([0.5 + sign * np.arctan(0.5) / pi])


def square(datum=lambda x: 0, source=0, flux=lambda x: 0, film=lambda x: 0):
    """The top is natural, and the other sides are fixed."""
    V, u, v = arguments(box("triangle", 4))
    x, _ = SpatialCoordinate(V.mesh())
    a, L = (
        inner(grad(u), grad(v)) * dx + (Constant(0) + film(x)) * u * v * ds(4),
        Constant(source) * v * dx + (Constant(0) + flux(x)) * v * ds(4),
    )
    return fe.Problem(a == L, bcs=DirichletBC(V, datum(x), (1, 2, 3)))


def bulge(x):
    return x * (1 - x)


@pytest.mark.parametrize(
    "problem, expected",
    [
        (lambda: square(source=1), {(0, 0): 2, (1, 0): 2}),
        (lambda: square(datum=lambda x: conditional(x < 0.5, 1, 2)), {(0.5, 0): 0}),
        (lambda: square(datum=lambda x: abs(x - 0.25)), {(0.25, 0): 1}),
        (lambda: square(flux=lambda x: conditional(x > 0.75, 1, 0)), {(0.75, 1): 1, (1, 1): 1}),
        (lambda: square(datum=lambda x: 1, film=lambda x: conditional(x < 0.5, bulge(x), 0)), {(0.5, 1): 1}),
    ],
    ids=["source", "jump", "kink", "flux", "film"],
)
def test_logarithms_come_where_the_data_contradict_each_other(problem, expected):
    assert {x: corner.logarithm for x, corner in found_in(problem()).items()} == expected


@pytest.mark.parametrize("case", [problems.mixed_conditions, problems.l_shape, problems.si_units])
def test_a_smooth_solution_gets_no_corners(case):
    assert not found_in(case()[0])


@pytest.mark.parametrize("refined, degree", [(False, 1), (True, 1), (False, 2)])
def test_a_polygon_that_stands_for_a_curve_has_none(refined, degree):
    V, u, v = arguments(holed_mesh(lambda shapes: shapes.addDisk(0, 0, 0, 1, 0.7), [(0.2, 0, 0.3)], 0.12, degree))
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == v * dx + v * ds(2), bcs=DirichletBC(V, 0, 1))
    assert not found_in(problem.refined() if refined else problem)


def spiral(x, y):
    rows = ["#######", "#.....#", "#.###.#", "#.#...#", "#.#####", "#......", "#######"]
    return rows[int(3.5 * (y + 1))][int(3.5 * (x + 1))] == "#"


@pytest.mark.parametrize(
    "mesh, count",
    [
        on_two_ranks_too(lambda: tiles(lambda x, y: max(abs(x + 0.2), abs(y)) > 0.4, 10), 4),
        (lambda: tiles(spiral, 14), 6),
        on_two_ranks_too(lambda: tiles(lambda x, y: True, 8, lambda x, y: y == 0 and x > 0), 1),
        (lambda: tiles(lambda x, y: True, 8, lambda x, y: y == 0 and abs(x) < 0.5), 2),
    ],
    ids=["hole", "spiral", "edge crack", "inner crack"],
)
def test_no_branch_cut_crosses_the_material(mesh, count):
    V, u, v = arguments(mesh())
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, "on_boundary"))
    prior, domain, rng = train(problem, iterations=0), problem.domain(whole=True), np.random.default_rng(0)
    assert sum(corner["degrees"] > 180 for corner in prior.settings["corners"]) == count
    # Along lines within cells, and across facets, a jump would stand out among the differences.
    cells = np.arange(domain.cell_count).repeat(8)
    across = domain.facet_centres(domain.interior_facets[:, 0])
    starts = np.vstack([domain.in_cells(rng, cells).x, across.x - 0.02 * across.normals])
    ends = np.vstack([domain.in_cells(rng, cells).x, across.x + 0.02 * across.normals])
    points = starts + np.linspace(0, 1, 40)[:, None, None] * (ends - starts)
    values = prior(torch.tensor(points.reshape(-1, 2)), []).reshape(40, -1)
    assert values.diff(n=2, dim=0).abs().max() < 0.005 * values.abs().max()


def test_train_reports_its_corners_and_can_do_without(capsys, tmp_path):
    prior = train(ell(4), iterations=1, progress=True)
    assert "Corner at (0, 0), 270°, Dirichlet-Dirichlet: r^0.6667, r^1.333, r^2 log r" in capsys.readouterr().err
    prior.save(tmp_path / "prior")
    loaded = fe.Prior.load(tmp_path / "prior")
    assert loaded.settings == prior.settings and torch.equal(loaded([[0.1, 0.2]], []), prior([[0.1, 0.2]], []))
    assert train(ell(4), start=loaded, iterations=1).settings["corners"] == prior.settings["corners"]
    assert "corners" not in train(ell(4), iterations=0, corners=False).settings


def test_a_run_with_corners_resumes_exactly(tmp_path):
    settings = {"network": fe.MLP([6, 6]), "points": 100}
    train(ell(4), iterations=2, checkpoint=tmp_path / "run", **settings)
    resumed, whole = (
        train(ell(4), iterations=4, checkpoint=tmp_path / "run", **settings),
        train(ell(4), iterations=4, **settings),
    )
    assert torch.equal(resumed.model.weights, whole.model.weights) and resumed.settings == whole.settings


def test_a_version_1_checkpoint_of_a_part_with_corners_resumes(tmp_path):
    (path := tmp_path / "run").write_bytes(
        (Path(__file__).parents[1] / "files" / "checkpoint_ell_v1.safetensors").read_bytes()
    )
    stored = fe.Prior.load(path).history["held_out"]
    resumed = train(ell(4), network=fe.MLP([6, 6]), iterations=10, checkpoint=path)
    assert list(resumed.history["held_out"][:4]) == list(stored) and resumed.settings["held_out_loss"] < stored.min()
    assert "corners" not in resumed.settings
