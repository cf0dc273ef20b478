"""An answer depends on the present data alone, and the user's objects are left as they were."""

import pyadjoint
import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe


def test_a_fit_follows_a_new_reading():
    V, u, v = arguments(box("interval", 4))
    mu, reading = fe.Parameters(k=(1, 4)), Constant(1 / 2.5)
    outputs = {"misfit": lambda u: (u - reading) ** 2 * ds(2)}
    problem = fe.Problem(
        mu.k * u.dx(0) * v.dx(0) * dx == v * ds(2), bcs=DirichletBC(V, 0, 1), parameters=mu, outputs=outputs
    )
    misfit = fe.reduced_functional(fe.StandardSolver(problem), "misfit")
    for k in (1.5, 3):
        reading.assign(1 / k)
        assert float(np.ravel(pyadjoint.minimize(misfit, tol=1e-10))[0]) == pytest.approx(k, rel=1e-3)


@pytest.mark.mpi
def test_a_later_fold_is_refused():
    V, u, v = arguments(box("interval", 8))
    (x,), move, mu = SpatialCoordinate(V.mesh()), Function(V), fe.Parameters(q=(1, 2))
    problem = fe.Problem(
        u.dx(0) * v.dx(0) * dx == mu.q * v * dx, bcs=DirichletBC(V, 0, 1), parameters=mu, deformation=x + move
    )
    solvers = fe.StandardSolver(problem), fe.AdaptiveSolver(problem, None, 0.1), fe.LearningSolver(problem, 1e-3)
    for amplitude in (0, 0.3, 0.1):
        move.interpolate(amplitude * sin(2 * pi * x))
        for solver in solvers:
            if amplitude == 0.3:
                with pytest.raises(ValueError, match="folds"):
                    solver.solve_many(mu.sample(20))
            else:
                assert solver.solve_many([{"q": 2}] * 20)[-1].at(1.0) == pytest.approx(1)


def test_earlier_designs_do_not_use_up_the_unknowns():
    V, u, v = arguments(box("triangle", 4), 4)
    (x, y), mu = SpatialCoordinate(V.mesh()), fe.Parameters(a=(0.15, 0.85), b=(0.15, 0.85))
    source = exp(-((x - mu.a) ** 2 + (y - mu.b) ** 2) / 0.05**2)
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == source * v * dx, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu
    )
    designs = [{"a": 0.2, "b": 0.2}, {"a": 0.8, "b": 0.8}]
    most = max(fe.AdaptiveSolver(problem, None, 2e-3).solve(**design).space.dim() for design in designs)
    solver = fe.AdaptiveSolver(problem, None, 2e-3, max_unknowns=most)
    assert all(solver.solve(**design).estimate() < 2e-3 for design in designs)


@pytest.mark.mpi
def test_refining_leaves_a_hierarchy_alone():
    coarse, fine = MeshHierarchy(box("triangle", 4), 1)
    problem, exact = bump(fine)
    problem.refined()
    solution = fe.StandardSolver(problem, {"ksp_type": "cg", "pc_type": "mg"}).solve()
    assert solution.relative_error(fe.StandardSolver(problem).solve()) < 1e-9
    ones = Function(problem.space)
    prolong(Function(FunctionSpace(coarse, "CG", 1)).assign(1), ones)
    assert ones.dat.data_ro == pytest.approx(1)
