"""A Function as a prior."""

import pickle

import numpy as np
import pytest
from firedrake import *

import firedrake_enrich as fe


def wave(mesh):
    x, y = SpatialCoordinate(mesh)
    return sin(pi * x) * exp(y) * sin(2 * y)


def plate(cells=6):
    """Return a problem whose solution is the wave over k, and k."""
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    u, v, k = TrialFunction(V), TestFunction(V), Constant(1)
    exact = wave(V.mesh())
    equation = k * inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, exact / k, "on_boundary")), k


def predicted(mesh, family="CG", degree=4, height=0.99):
    return Function(FunctionSpace(mesh, family, degree)).interpolate(height * wave(mesh))


@pytest.mark.mpi
@pytest.mark.parametrize("elsewhere", [False, True])
def test_each_solve_reads_the_present_values_and_each_solution_keeps_its_own(elsewhere):
    problem, k = plate()
    exact = wave(problem.mesh)
    plain = fe.StandardSolver(problem).solve().relative_error(exact)
    prediction = predicted(UnitSquareMesh(7, 5, quadrilateral=True) if elsewhere else problem.mesh)
    solver = fe.AdditiveSolver(problem, fe.Prior(prediction))
    first = solver.solve()
    assert first.estimate() == pytest.approx(plain / 100, rel=0.05)
    k.assign(2)
    prediction.dat.data[:] *= 0.9 / 0.99 / 2
    assert solver.solve().relative_error(exact / 2) == pytest.approx(plain / 10, rel=0.01)
    assert first.relative_error(exact) == pytest.approx(plain / 100, rel=0.05)


def test_noise_finer_than_the_mesh_is_in_the_stated_error():
    problem, _ = plate()
    prediction = predicted(UnitSquareMesh(25, 25), degree=1, height=1)
    prediction.dat.data[:] += 0.02 * np.random.default_rng(0).standard_normal(len(prediction.dat.data))
    solution = fe.AdditiveSolver(problem, fe.Prior(prediction)).solve()
    assert solution.estimate() == pytest.approx(solution.relative_error(wave(problem.mesh)), rel=0.01)


def test_a_galerkin_solution_of_higher_degree_does_not_vouch_for_itself():
    problem, _ = plate()
    cubic = fe.StandardSolver(problem.on(degree=3)).solve()
    solution = fe.AdditiveSolver(problem, fe.Prior(cubic.ufl)).solve()
    assert solution.estimate() == pytest.approx(cubic.relative_error(wave(problem.mesh)), rel=0.02)


def test_a_tolerance_is_met_from_pixels():
    problem, _ = plate()
    pixels = predicted(UnitSquareMesh(12, 12, quadrilateral=True), "DQ", 0)
    solution = fe.AdaptiveSolver(problem, fe.Prior(pixels), 1e-3).solve()
    assert solution.relative_error(wave(problem.mesh)) < 1e-3


def test_forms_by_hand_and_calls_follow_the_values_and_a_pickle_keeps_them():
    mesh = UnitSquareMesh(4, 4)
    prediction = Function(VectorFunctionSpace(mesh, "CG", 2))
    prior = fe.Prior(prediction)
    form = fe.expand(div(prior.ufl(mesh)) * dx)
    x, y = SpatialCoordinate(mesh)
    prediction.interpolate(as_vector([x**2, 3 * y]))
    assert assemble(form) == pytest.approx(4)
    prediction *= 2
    assert prior([[0.3, 0.5]], []).tolist() == pickle.loads(pickle.dumps(prior))([[0.3, 0.5]], []).tolist()
    assert prior([[0.3, 0.5]], [])[0].tolist() == pytest.approx([0.18, 3])


@pytest.mark.mpi
def test_what_cannot_be_a_prior_is_refused():
    problem, _ = plate()
    for mesh in SquareMesh(3, 3, 0.001), UnitIntervalMesh(4):
        with pytest.raises(ValueError, match="same domain"):
            fe.AdditiveSolver(problem, fe.Prior(Function(FunctionSpace(mesh, "CG", 1))))
    prediction = predicted(problem.mesh)
    with pytest.raises(TypeError, match="Interpolate it into a Function"):
        fe.Prior(2 * prediction)
    with pytest.raises(TypeError, match=r"'permeability'.*not a Function"):
        fe.Parameters(permeability=prediction)
    solver = fe.AdditiveSolver(problem, fe.Prior(prediction))
    prediction.dat.data[: int(COMM_WORLD.rank == 0)] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        solver.solve()
    prediction.assign(predicted(problem.mesh))
    assert solver.solve().relative_error(wave(problem.mesh)) < 1e-3
