"""Inner facets, periodic and extruded meshes, real numbers, discontinuous elements and data by cell take a prior."""

import numpy as np
import pytest
import torch
import ufl
from firedrake import *

import firedrake_enrich as fe


def parts(mesh, family="CG"):
    V = FunctionSpace(mesh, family, 1)
    return V, Function(V), TestFunction(V), *SpatialCoordinate(mesh), fe.Parameters(k=(1, 3))


def split_square(n):
    """Its middle line x = 1/2 has the marker 7."""
    mesh = UnitSquareMesh(n, n)
    is_middle = conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    return RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(is_middle)], [7])


def tent(x, y, k, lib):
    """It is cos(πy) on the middle line, where its slope jumps by 2 k coth(k / 2) times that."""
    return lib.sinh(k * (0.5 - abs(x - 0.5))) / lib.sinh(k / 2) * lib.cos(pi * y)


def with_a_middle_line(n, kind):
    V, u, v, x, y, mu = parts(split_square(n))
    F = (inner(grad(u), grad(v)) + mu.k**2 * u * v - pi**2 * tent(x, y, mu.k, ufl) * v) * dx
    bcs = [DirichletBC(V, 0, (1, 2))]
    if kind == "electrode":
        bcs.append(DirichletBC(V, cos(pi * y), 7))
    else:
        F += (5 * avg(u) - (5 + 2 * mu.k / tanh(mu.k / 2)) * cos(pi * y)) * avg(v) * dS(7)
    return fe.Problem(F == 0, u, bcs, mu), tent


def wave(x, y, k, lib):
    return lib.sin(2 * pi * x + k) * lib.cos(pi * y)


def periodic(n):
    V, u, v, x, y, mu = parts(PeriodicUnitSquareMesh(n, n, direction="x"))
    F = (inner(grad(u), grad(v)) + u * v - (5 * pi**2 + 1) * wave(x, y, mu.k, ufl) * v) * dx
    return fe.Problem(F == 0, u, parameters=mu), wave


def extruded(n):
    V, u, v, x, y, mu = parts(ExtrudedMesh(UnitIntervalMesh(n), n))
    exact = wave(x, y, mu.k, ufl)
    F = (inner(grad(u), grad(v)) - 5 * pi**2 * exact * v) * dx + (u - exact) * v * ds_t
    return fe.Problem(F == 0, u, [DirichletBC(V, exact, side) for side in (1, 2, "bottom")], mu), wave


def growth(x, y, k, lib):
    return lib.exp(k * x) * lib.cos(x - 2 * y)


def upwind(n, quadrilateral=False):
    V, u, v, x, y, mu = parts(UnitSquareMesh(n, n, quadrilateral=quadrilateral), "DG")
    wind = as_vector([1, 0.5])
    across = dot(wind, FacetNormal(V.mesh()))
    outflow = max_value(across, 0)
    F = -u * (dot(wind, grad(v)) + mu.k * v) * dx + jump(v) * jump(outflow * u) * dS
    F += (outflow * u + (across - outflow) * growth(x, y, mu.k, ufl)) * v * ds
    return fe.Problem(F == 0, u, parameters=mu), growth


def layered(x, y, k, lib):
    """Its flux is continuous between the conductivities 1 and k."""
    return ((x - 0.5) * (1 + 1 / k) + abs(x - 0.5) * (1 / k - 1)) / 2 * lib.cos(pi * y)


def interior_penalty(n):
    V, u, v, x, y, mu = parts(UnitSquareMesh(n, n), "DG")
    normal, h = FacetNormal(V.mesh()), CellDiameter(V.mesh())
    k = 1 + (mu.k - 1) * Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(conditional(x > 0.5, 1, 0))
    exact = layered(x, y, mu.k, ufl)
    F = k * (inner(grad(u), grad(v)) - pi**2 * exact * v) * dx
    F -= (dot(avg(k * grad(u)), jump(v, normal)) + dot(avg(k * grad(v)), jump(u, normal))) * dS
    F += 60 / avg(h) * jump(u) * jump(v) * dS
    F += (60 / h * (u - exact) * v - k * dot(grad(u) * v + grad(v) * (u - exact), normal)) * ds((1, 2))
    return fe.Problem(F == 0, u, parameters=mu), layered


KINDS = {
    "film": lambda n: with_a_middle_line(n, "film"),
    "electrode": lambda n: with_a_middle_line(n, "electrode"),
    "periodic": periodic,
    "extruded": extruded,
    "upwind": upwind,
    "upwind on quadrilaterals": lambda n: upwind(n, quadrilateral=True),
    "interior penalty": interior_penalty,
}


def error_of(solver, solution):
    problem = solver.problem
    return solver.solve(k=2.5).relative_error(solution(*SpatialCoordinate(problem.mesh), 2.5, ufl))


@pytest.mark.mpi
@pytest.mark.long("electrode", "upwind on quadrilaterals")
@pytest.mark.parametrize("kind", KINDS)
def test_a_prior_that_is_one_per_cent_off_leaves_one_per_cent_of_the_error(kind):
    errors = []
    for n in (8, 16):
        problem, solution = KINDS[kind](n)
        prior = fe.Prior(lambda x, mu, solution=solution: 0.99 * solution(*x.T, mu[:, 0], torch))
        errors.append(error_of(fe.AdditiveSolver(problem, prior), solution))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)
    assert errors[1] == pytest.approx(0.01 * error_of(fe.StandardSolver(problem), solution), rel=0.05)


@pytest.mark.mpi
@pytest.mark.long("film", "electrode", "extruded", "upwind", "interior penalty")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if "quadrilaterals" not in kind])
def test_a_trained_prior_gains_and_states_its_error(kind):
    problem, solution = KINDS[kind](6)
    solver = fe.AdditiveSolver(problem, fe.train(problem, iterations=25))
    error = error_of(solver, solution)
    assert error < error_of(fe.StandardSolver(problem), solution) / 50
    assert 0.5 < (solver.solve(k=2.5).estimate() + 1e-7) / (error + 1e-7) < 10


def insulated(n):
    """A multiplier in the real space fixes the mean, and takes up the source's own mean, which is k."""
    mesh = UnitSquareMesh(n, n)
    w = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0))
    (u, multiplier), (v, r) = split(w), TestFunctions(w.function_space())
    (x, y), mu = SpatialCoordinate(mesh), fe.Parameters(k=(1, 3))
    exact = cos(pi * x) * cos(pi * y) / (1 + mu.k)
    source = pi**2 * (1 + mu.k) * exact + mu.k
    F = (mu.k * u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1) + (multiplier - source) * v + u * r) * dx
    outputs = {"error": lambda w: (w[0] - exact) ** 2 * dx, "multiplier": lambda w: w[1] * dx}
    return fe.Problem(F == 0, w, parameters=mu, outputs=outputs)


@pytest.mark.mpi
def test_a_multiplier_in_the_real_space_takes_a_prior():
    def off(x, mu):
        return 0.99 * torch.stack([torch.cos(pi * x).prod(1) / (1 + mu[:, 0]), mu[:, 0] + 0 * x[:, 0]], 1)

    coarse, fine = (fe.AdditiveSolver(insulated(n), fe.Prior(off)).solve(k=2.5) for n in (8, 16))
    plain = fe.StandardSolver(insulated(16)).solve(k=2.5)
    assert np.log2(coarse.output("error") / fine.output("error")) / 2 == pytest.approx(2, abs=0.2)
    assert (fine.output("error") / plain.output("error")) ** 0.5 == pytest.approx(0.01, rel=0.05)
    assert fine.at([[0, 0], [1, 0]]) == pytest.approx(np.array([[1 / 3.5, 2.5], [-1 / 3.5, 2.5]]), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.long
def test_a_multiplier_in_the_real_space_is_trained_for():
    problem = insulated(6)
    with pytest.raises(ValueError, match="real space.*snapshots=True"):
        fe.train(problem, snapshots=False)
    solution = fe.AdditiveSolver(problem, fe.train(problem, iterations=8)).solve(k=2.5)
    assert solution.output("error") < fe.StandardSolver(problem).solve(k=2.5).output("error") / 50**2
    assert solution.output("multiplier") == pytest.approx(2.5)


@pytest.mark.mpi
def test_a_prior_that_is_not_periodic_is_left_out():
    problem, solution = periodic(8)
    with pytest.warns(UserWarning, match="jumps near"):
        solver = fe.AdditiveSolver(problem, fe.Prior(lambda x, mu: x[:, 0]))
    assert error_of(solver, solution) == pytest.approx(error_of(fe.StandardSolver(problem), solution))


@pytest.mark.mpi
@pytest.mark.long("hexahedra")
@pytest.mark.parametrize("cells", ["quadrilaterals", "hexahedra"])
def test_data_by_cell_gain_on_boxes(cells):
    mesh = (
        UnitSquareMesh(4, 4, quadrilateral=True)
        if cells == "quadrilaterals"
        else UnitCubeMesh(3, 3, 3, hexahedral=True)
    )
    V, u, v, *x, mu = parts(mesh)
    k = Function(FunctionSpace(mesh, "DG", 0)).interpolate(2 + sin(17 * x[0] + 29 * x[1] * x[-1]))
    problem = fe.Problem((k * inner(grad(u), grad(v)) + mu.k * u * v - v) * dx == 0, u, DirichletBC(V, 0, 1), mu)
    prior = fe.train(problem, iterations=4, seconds=None if cells == "quadrilaterals" else 20, measure=False)
    finer = problem.refined().refined()
    truth = fe.StandardSolver(finer.refined().on(degree=4) if len(x) == 2 else finer.on(degree=4)).solve(k=2.5)
    plain, enriched = (own.solve(k=2.5) for own in (fe.StandardSolver(problem), fe.AdditiveSolver(problem, prior)))
    assert enriched.relative_error(truth) < plain.relative_error(truth) / 30
