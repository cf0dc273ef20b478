"""What has no solution raises, and an imbalance of the discretisation alone does not."""

import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe


def insulated(mesh, source, flux=0):
    V, u, v = arguments(mesh)
    excess = Constant(0)
    load = (source(V, *SpatialCoordinate(mesh)) + excess) * v * dx + Constant(flux) * v * ds
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == load)
    return fe.StandardSolver(problem, nullspace=VectorSpaceBasis(constant=True, comm=mesh.comm)), excess


BALANCED = {
    "smooth": (lambda: insulated(box("interval", 7), lambda V, x: cos(pi * x)), 1e-3),
    "a jump in a cell": (lambda: insulated(box("interval", 7), lambda V, x: conditional(x < 0.3, 0.7, -0.3)), 0.3),
    "interpolated": (lambda: insulated(box("interval", 7), lambda V, x: Function(V).interpolate(3 * x**2 - 1)), 0.1),
    "chords": (lambda: insulated(UnitDiskMesh(2), lambda V, x, y: 2, flux=-1), 0.1),
}


@pytest.mark.mpi
@pytest.mark.parametrize("kind", BALANCED)
def test_only_a_true_imbalance_raises(kind):
    make, too_much = BALANCED[kind]
    solver, excess = make()
    assert 0 < norm(solver.solve().correction) < 1
    excess.assign(too_much)
    with pytest.raises(ValueError, match="do not balance"):
        solver.solve()


@pytest.mark.parametrize("make", [fe.StandardSolver, lambda *given, **more: fe.LearningSolver(*given, 1e-4, **more)])
def test_an_enclosed_flow_needs_its_inflow_to_leave(make):
    mesh, mu = box("triangle", 4), fe.Parameters(out=(0.5, 2))
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), (x, y) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)
    # Both profiles carry 1 / 6, but their interpolants do not.
    profile = (1 - x) * y * (1 - y) + x * mu.out * pi / 12 * sin(pi * y)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    problem = fe.Problem(a == 0, bcs=DirichletBC(W.sub(0), as_vector([profile, 0]), "on_boundary"), parameters=mu)
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    with pytest.warns(UserWarning, match="2 of 4 designs failed"):
        table = fe.studies.sweep(make(problem, nullspace=nullspace), {"out": [1, 1.005, 1, 2]})
    assert ["do not balance" in failure for failure in table["failure"]] == [False, True, False, True]
