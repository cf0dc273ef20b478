"""Maximum, Minimum and PointValue."""

import warnings

import numpy as np
import pytest
from cases import box, ell, on_two_ranks_too
from firedrake import *

import firedrake_enrich as fe


def hump(cell="triangle", degree=3):
    """The solution x (1 - x) (1 + a x) is cubic, on a body of width w that the deformation gives."""
    mesh = box(cell, 3 if cell != "tetrahedron" else 2)
    V = FunctionSpace(mesh, "CG", degree)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    mu = fe.Parameters(a=(0.5, 2), w=(1, 3))
    exact = x[0] / mu.w * (1 - x[0] / mu.w) * (1 + mu.a * x[0] / mu.w)
    outputs = {
        "peak": fe.Maximum(lambda u: u),
        "steepest": fe.Minimum(lambda u: grad(u)[0], ds(2)),
        "slope": fe.PointValue(lambda u: grad(u), [1 / 3] * len(x)),
    }
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    shape = as_vector([mu.w * x[0], *list(x)[1:]])
    return fe.Problem(equation, bcs=DirichletBC(V, 0, (1, 2)), parameters=mu, outputs=outputs, deformation=shape)


def check_hump(solution, rel=1e-6):
    a, w = solution.parameters.values()
    top = (a - 1 + np.sqrt((a - 1) ** 2 + 3 * a)) / (3 * a)
    assert solution.output("peak") == pytest.approx(top * (1 - top) * (1 + a * top), rel=rel)
    assert solution.output("steepest") == pytest.approx(-(1 + a) / w, rel=rel)
    assert solution.output("slope")[:2] == pytest.approx([(1 + a) / 3 / w, 0], abs=rel)
    return top


@pytest.mark.long("quadrilateral")
@pytest.mark.parametrize("cell", [on_two_ranks_too("triangle"), "quadrilateral"])
def test_values_and_gradients_are_those_of_calculus(cell):
    solution = fe.StandardSolver(hump(cell)).solve(a=1.3, w=2)
    top = check_hump(solution)
    assert solution.gradient("peak") == pytest.approx({"a": top**2 * (1 - top), "w": 0}, abs=1e-6)
    assert solution.gradient("steepest") == pytest.approx({"a": -1 / 2, "w": 2.3 / 4}, rel=1e-6)
    assert solution.gradient("slope")["w"] == pytest.approx([-2.3 / 12, 0], abs=1e-6)


def test_a_learning_solver_has_them_too():
    problem = hump()
    solver = fe.LearningSolver(problem, 1e-7, output="peak")
    solutions = solver.solve_many(problem.parameters.sample(20))
    tops = [check_hump(solution) for solution in solutions]
    assert solver.mesh_solves < 12
    assert solutions[-1].gradient("peak")["a"] == pytest.approx(tops[-1] ** 2 * (1 - tops[-1]), rel=1e-5)


def test_their_errors_are_estimated_and_controlled(tmp_path):
    problem = hump(degree=1)
    rough = fe.StandardSolver(problem).solve(a=1.3, w=2)
    assert rough.output_error("steepest") == pytest.approx(abs(rough.output("steepest") + 2.3 / 2), rel=0.2)
    solver = fe.AdaptiveSolver(problem, None, 1e-6, output="peak")
    check_hump(solver.solve(a=1.3, w=2))
    table = fe.studies.sweep(solver, [{"a": 1.3, "w": 2}], checkpoint=tmp_path / "rows.csv")
    assert table["slope[0]"] == pytest.approx([2.3 / 6])


def test_a_peak_between_the_nodes_is_found_in_the_prior():
    problem = hump(degree=1)
    prior = fe.Prior(lambda x, mu: x[:, 0] * (1 - x[:, 0]) * (1 + mu[:, 0] * x[:, 0]))
    check_hump(fe.AdditiveSolver(problem, prior).solve(a=0.7, w=1.5))


def with_flux(mesh, equation, bcs, **outputs):
    outputs = {"flux": fe.Maximum(lambda u: sqrt(inner(grad(u), grad(u))))} | outputs
    return fe.Problem(equation, bcs=bcs, outputs=outputs)


def singular(kind):
    mesh = ell(4).mesh if kind == "corner" else box("triangle", 6)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    k = conditional(And(x < 0.5, y < 0.5), 20, 1) if kind == "materials" else 1
    held = (1, 3) if kind == "materials" else "on_boundary"
    if kind == "condition":
        half = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(conditional(And(y < 1e-9, x < 0.5), 1, 0))
        mesh, held = RelabeledMesh(mesh, [half], [9]), 9
        V = FunctionSpace(mesh, "CG", 1)
        u, v = TrialFunction(V), TestFunction(V)
    more = {"least": fe.Minimum(lambda u: inner(grad(u), grad(u))), "hottest": fe.Maximum(lambda u: u)}
    return with_flux(mesh, k * inner(grad(u), grad(v)) * dx == v * dx, DirichletBC(V, 0, held), **more)


@pytest.mark.parametrize("kind", [on_two_ranks_too("corner"), "condition", "materials"])
def test_a_peak_at_a_singular_corner_is_called_infinite(kind):
    problem = singular(kind)
    solution = fe.StandardSolver(problem).solve()
    with warnings.catch_warnings(action="error"):
        assert solution.output_error("least") + solution.output_error("hottest") < 1
    with pytest.warns(UserWarning, match="infinite"):
        assert solution.output_error("flux") == np.inf
        with pytest.raises(fe.ToleranceError, match="infinite") as miss:
            fe.AdaptiveSolver(problem, None, 0.3, output="flux").solve()
    assert miss.value.solution.space.mesh() is problem.mesh


def test_a_peak_on_a_convex_part_is_finite():
    V = FunctionSpace(box("triangle", 4), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    problem = with_flux(V.mesh(), inner(grad(u), grad(v)) * dx == v * dx, DirichletBC(V, 0, (1, 3)))
    # A quarter of a twisted square bar, whose largest shear is 0.6753 (Timoshenko and Goodier).
    with warnings.catch_warnings(action="error"):
        assert fe.AdaptiveSolver(problem, None, 1e-3, output="flux").solve().output("flux") == pytest.approx(
            0.6753, 1e-3
        )


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (fe.Maximum(grad), "scalar"),
        (fe.Maximum(lambda u: u * dx), "no dx"),
        (fe.Minimum(lambda u: u, ds(77)), "marker 77"),
        (fe.Minimum(lambda u: u, 2), "measure"),
        (fe.Maximum(lambda u: div(grad(u))), "second derivative"),
        (fe.PointValue(lambda u: u, (2, 2)), "outside"),
    ],
)
def test_a_bad_output_is_explained(output, cause):
    V = FunctionSpace(box("triangle", 2), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    with pytest.raises((TypeError, ValueError), match=cause):
        fe.Problem(u * v * dx == v * dx, outputs={"bad": output})
