"""What is kept between solves, and that no change is ever missed."""

import pyop2.compilation
import pytest
import torch
import tsfc.driver
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.fem.linear import LinearSystem


def test_new_values_compile_and_factor_nothing(monkeypatch):
    problem, exact = poisson(box("triangle", 4))
    solver = fe.AdditiveSolver(problem, fe.Prior(crude))
    solver.solve().relative_error(exact)
    for owner, name in ((tsfc.driver, "compile_integral"), (pyop2.compilation, "make_so"), (LinearSystem, "_assemble")):
        monkeypatch.setattr(owner, name, lambda *args, name=name, **kwargs: pytest.fail(f"{name} was called"))
    assert solver.solve(k=2.3456).relative_error(exact) < 1e-2


@pytest.mark.parametrize("solver_class", [on_two_ranks_too(fe.AdditiveSolver), fe.MultiplicativeSolver])
def test_no_change_is_missed(solver_class):
    mesh, mu = box("interval", 6), fe.Parameters(k=(2, 4))
    V, u, v = arguments(mesh)
    field, source, datum = (Function(V).assign(1) for _ in range(3))
    wind, level, view = Constant(0), Constant(0), field.dat.data_with_halos
    bcs = [DirichletBC(V, datum, 1), DirichletBC(V, level, 2)]
    a = (field * inner(grad(u), grad(v)) + wind * u.dx(0) * v + mu.k * u * v) * dx
    problem, prior = fe.Problem(a == source * v * dx, bcs=bcs, parameters=mu), fe.Prior(crude)
    solvers = [solver_class(p, prior, quadrature_degree=8) for p in (problem, problem.on(degree=2))]
    changes = [
        lambda: mu.assign(k=2.1),
        lambda: view.fill(3),
        lambda: field.assign(2),
        lambda: wind.assign(5),
        lambda: source.assign(-4),
        lambda: datum.assign(0.5),
        lambda: level.assign(2),
        lambda: bcs[1].set_value(-1),
        lambda: bcs[0].homogenize(),
        lambda: mesh.coordinates.assign(1.5 * mesh.coordinates),
    ]
    before = solvers[0].solve().at([0.1, 0.9])
    for change in changes:
        change()
        for solver, degree in zip(solvers, (1, 2)):
            fresh = solver_class(problem.on(degree=degree), prior, quadrature_degree=8).solve()
            assert solver.solve().correction.dat.data_ro == pytest.approx(fresh.correction.dat.data_ro, abs=1e-12)
        assert (now := solvers[0].solve().at([0.1, 0.9])) != pytest.approx(before)
        before = now


@pytest.mark.mpi
def test_a_sweep_equals_single_solves():
    problem, exact = poisson(box("triangle", 4))
    solver, samples = fe.AdditiveSolver(problem, fe.Prior(crude)), problem.parameters.sample(3)
    swept = [solution.relative_error(exact) for solution in solver.solve_many(samples)]
    assert float(problem.parameters.k) == 3
    assert swept == pytest.approx([solver.solve(**sample).relative_error(exact) for sample in samples], rel=1e-9)


@pytest.mark.mpi(min_size=2)
def test_an_ensemble_shares_out_a_sweep(monkeypatch):
    ensemble = Ensemble(COMM_WORLD, 1)
    problem, exact = poisson(box("triangle", 4, ensemble.comm))
    solver, samples = fe.AdditiveSolver(problem, fe.Prior(crude)), problem.parameters.sample(5)
    alone = [solution.relative_error(exact) for solution in solver.solve_many(samples)]
    solves, solve = [], solver.model.solve
    monkeypatch.setattr(solver.model, "solve", lambda: solves.append(1) or solve())
    assert [s.relative_error(exact) for s in solver.solve_many(samples, ensemble)] == pytest.approx(alone, rel=1e-9)
    assert COMM_WORLD.allgather(len(solves)) == [3, 2]


def test_options_reach_petsc_and_defaults_suit_the_matrix():
    def ksp(case, **options):
        solver = fe.StandardSolver(case(box("triangle", 4))[0], quadrature_degree=4, **options)
        solver.solve()
        return solver.model.discretisation.system.ksp

    given = {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "hypre"}
    used = ksp(poisson, solver_parameters=given)
    assert (used.type, used.rtol, used.pc.type) == ("cg", 1e-5, "hypre") and len(given) == 3
    assert (ksp(poisson).pc.type, ksp(every_term).pc.type) == ("cholesky", "lu")
    assert ksp(every_term, solver_parameters={"pc_type": "hypre"}).type == "gmres"


@pytest.mark.mpi
def test_options_that_need_firedrakes_context():
    problem, exact = poisson(box("triangle", 4))
    matrix_free = {
        "mat_type": "matfree",
        "ksp_type": "cg",
        "pc_type": "python",
        "pc_python_type": "firedrake.AssembledPC",
    }
    solvers = (
        fe.AdditiveSolver(problem, fe.Prior(crude), solver_parameters=p, quadrature_degree=4) for p in ({}, matrix_free)
    )
    direct, other = (solver.solve().relative_error(exact) for solver in solvers)
    assert other == pytest.approx(direct, rel=1e-7)


@pytest.mark.long("<lambda>")
@pytest.mark.mpi
@pytest.mark.parametrize("change", [lambda bc, g: setattr(bc, "function_arg", g), DirichletBC.set_value])
def test_a_new_datum_reaches_rescaling_and_estimates(change):
    V, u, v = arguments(box("triangle", 4))
    x, y = SpatialCoordinate(V.mesh())
    bc, prior = DirichletBC(V, 2 * x * y**0, "on_boundary"), fe.Prior(lambda x, mu: x[:, 0].exp() * x[:, 1].sin())
    solver = fe.AdditiveSolver(
        fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bc), prior, rescale=True, quadrature_degree=8
    )
    solver.solve().estimate()
    before = solver.solve()
    change(bc, 3 * exp(x) * sin(y))
    with pytest.raises(ValueError, match="has changed"):
        before.estimate()
    after = solver.solve()
    assert after.coefficient == pytest.approx(3) and after.estimate() < 1e-8
    change(bc, Constant(5))
    assert solver.solve().at([0.5, 0.5]) == pytest.approx(5)


@pytest.mark.mpi
def test_another_mesh_that_moves():
    V, u, v = arguments(box("interval", 8))
    (x,) = SpatialCoordinate(V.mesh())
    problem = fe.Problem(u * v * dx == Function(V).interpolate(x) * v * dx)
    solution, W = fe.StandardSolver(problem).solve(), FunctionSpace(IntervalMesh(2, 0.25), "CG", 1)
    elsewhere, refined = fe.StandardSolver(problem.on(W.mesh())), fe.StandardSolver(problem.refined())
    for shift in (0, 0.5):
        W.mesh().coordinates.dat.data[:] += shift
        assert assemble(solution.interpolate(W) * dx) == pytest.approx((shift + 0.125) / 4)
        assert elsewhere.solve().at(shift + 0.1) == pytest.approx(shift + 0.1)
    V.mesh().coordinates.dat.data[:] *= 2
    assert refined.solve().at(1.5) == pytest.approx(0.75)


@pytest.mark.mpi(min_size=2)
def test_a_mesh_that_moves_on_one_rank_alone():
    problem, exact = poisson(box("interval", 4))
    solver, x = fe.AdaptiveSolver(problem, fe.Prior(crude), 1e-9), problem.mesh.coordinates.dat
    solver.solve()
    x.data[x.data_ro > 0.99] = 1.1
    assert solver.solve().relative_error(exact) < 1e-9


@pytest.mark.mpi(min_size=2)
def test_a_problem_on_one_ranks_own_mesh():
    V, u, v = arguments(box("interval", 8))
    source = Function(V).interpolate(max_value(SpatialCoordinate(V.mesh())[0] - 0.75, 0))  # zero on one rank
    solver = fe.StandardSolver(fe.Problem(u * v * dx == source * v * dx).on(box("interval", 8, COMM_SELF)))
    for _ in range(1 + COMM_WORLD.rank):
        assert solver.solve().at(1.0) == pytest.approx(0.25)
    source.assign(2 * source)
    assert solver.solve().at(1.0) == pytest.approx(0.5)


@pytest.mark.mpi(min_size=2)
def test_an_ensemble_shares_out_an_adaptive_sweep_and_its_errors():
    ensemble = Ensemble(COMM_WORLD, 1)
    problem, exact = poisson(box("interval", 4, ensemble.comm))
    prior, samples = fe.Prior(lambda x, mu: torch.sin(2 * x[:, 0] + 0.5)), [{"k": 2}, {"k": 4}, {"k": 2}]
    solver = fe.AdaptiveSolver(problem, prior, 1e-8)
    solutions = solver.solve_many(samples, ensemble=ensemble)
    assert (
        all(s.relative_error(exact) < 1e-8 for s in solutions) and solutions[0].space.dim() < solutions[1].space.dim()
    )
    with pytest.raises(fe.ToleranceError) as caught:
        fe.AdaptiveSolver(problem, prior, 1e-8, max_unknowns=9).solve_many(samples, ensemble)
    assert caught.value.solution.parameters == {"k": 4}
    for each in (solver, fe.StandardSolver(problem)):
        with pytest.raises(ValueError, match="finite"):
            each.solve_many([{"k": float("nan") if COMM_WORLD.rank else 3}], ensemble)
