"""Deformed problems, against the same ones on moved meshes."""

import numpy as np
import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe


def problem_on(mesh, mu, deformation=None, vector=False):
    V = (VectorFunctionSpace if vector else FunctionSpace)(mesh, "CG", 2)
    u, v, x, n = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh), FacetNormal(mesh)
    datum, load = (x * x[1], n) if vector else (sin(x[0]) * x[1], n[0] + x[1])
    a = (
        (1 + x[0]) * inner(grad(u), grad(v)) * dx
        + (div(u) * div(v) if vector else u * v) * dx
        + mu.a * inner(u, v) * ds(4)
    )
    L = inner(datum, v) * dx + inner(load, v) * ds((2, 4))
    outputs = {
        "j": lambda u: inner(u, u) * x[0] * dx + inner(dot(grad(u), n), load) * ds(2),
        "volume": lambda u: 1 * dx(mesh),
    }
    return fe.Problem(a == L, bcs=DirichletBC(V, datum, 1), parameters=mu, outputs=outputs, deformation=deformation)


SHAPES = {
    "sheared": lambda x, y, a: as_vector([a * x + 0.3 * y, y - 0.1 * a * x]),
    "curved": lambda x, y, a: as_vector([x + 0.1 * a * y**2, y * (1 + 0.2 * a * x)]),
    "piecewise": lambda x, y, a: as_vector([conditional(x < 0.5, x, 0.5 + a * (x - 0.5)), y]),
    "mirrored": lambda x, y, a: as_vector([a * (1 - x), y]),
}


@pytest.mark.long("curved-False", "mirrored-False")
@pytest.mark.parametrize(
    "shape, vector",
    [("sheared", True), on_two_ranks_too("curved", False), on_two_ranks_too("piecewise", False), ("mirrored", False)],
)
def test_it_is_the_problem_on_the_moved_mesh(shape, vector, folder):
    mesh, mu = UnitSquareMesh(4, 4), fe.Parameters(a=(1, 2))
    mapping = SHAPES[shape](*SpatialCoordinate(mesh), mu.a)
    ours = fe.StandardSolver(problem_on(mesh, mu, mapping, vector), quadrature_degree=10).solve(a=1.8)
    moved = Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(mapping))
    theirs = fe.StandardSolver(problem_on(moved, mu, vector=vector), quadrature_degree=10).solve(a=1.8)
    assert ours.correction.dat.data_ro == pytest.approx(theirs.correction.dat.data_ro, abs=1e-10)
    assert [ours.output(name) for name in ("j", "volume")] == pytest.approx(
        [theirs.output(name) for name in ("j", "volume")]
    )
    if shape == "curved":
        assert ours.estimate("H1") == pytest.approx(theirs.estimate("H1"), rel=1e-3)
        mu.assign(a=1)
        saved = ours.save(folder / "u.h5")
        assert assemble(saved * dx(degree=8)) == pytest.approx(assemble(theirs.correction * dx(degree=8)))
        assert fe.studies.pictures(ours).figure.axes[0].get_xlim()[1] == pytest.approx(1.18, abs=0.01)


def test_a_rectangle_of_any_width_matches_its_series():
    (V, u, v), mu = arguments(UnitSquareMesh(10, 10)), fe.Parameters(width=(1, 2))
    x, y = SpatialCoordinate(V.mesh())
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == v * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        parameters=mu,
        outputs={"flow": lambda u: u * dx},
        deformation=as_vector([mu.width * x, y]),
    )
    solution = fe.AdditiveSolver(problem, briefly_trained(problem, 30), quadrature_degree=6).solve(width=1.4)
    odd = pi * np.arange(1, 200, 2)
    assert solution.output("flow") == pytest.approx(1.4 / 12 - 16 * np.sum(np.tanh(0.7 * odd) / odd**5), rel=1e-4)
    slope = 1 / 12 - 8 * np.sum((1 - np.tanh(0.7 * odd) ** 2) / odd**4)
    assert solution.gradient("flow")["width"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.mpi
def test_pieces_may_be_given_by_marker_and_must_fit():
    mesh, mu = two_materials(4)[0].mesh, fe.Parameters(a=(1, 2))
    x, y = SpatialCoordinate(mesh)
    problem = problem_on(mesh, mu, {2: as_vector([0.5 + mu.a * (x - 0.5), y])})
    assert fe.StandardSolver(problem.refined(), quadrature_degree=4).solve(a=1.8).output("volume") == pytest.approx(1.4)
    with pytest.raises(ValueError, match=r"tears the mesh near x = \[0.5"):
        problem_on(mesh, mu, {2: as_vector([mu.a * x, y])})


@pytest.mark.mpi
def test_a_fold_is_refused_with_its_parameters():
    mesh, mu = UnitSquareMesh(4, 4), fe.Parameters(a=(1, 2))
    x, y = SpatialCoordinate(mesh)
    with pytest.raises(ValueError, match=r"folds .*'a': 2\.0"):
        problem_on(mesh, mu, as_vector([x - 0.3 * mu.a * x**2, y]))
    with pytest.raises(ValueError, match=r"folds .*'a': 1\.3"):  # only well inside the box
        problem_on(mesh, mu, as_vector([x * ((mu.a - 1.337) ** 2 - 1e-7), y]))
    solver = fe.StandardSolver(problem_on(mesh, mu, SHAPES["piecewise"](x, y, mu.a)), quadrature_degree=10)
    with pytest.raises(ValueError, match=r"folds .*'a': -1\.0"):
        solver.solve(a=-1)
