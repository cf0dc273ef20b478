"""The default solvers of large solids, with their thresholds lowered."""

import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.core.numerics import matvec, patternless
from firedrake_enrich.fem import multigrid, options, trial_solves
from firedrake_enrich.fem.gauss_seidel import GaussSeidel
from firedrake_enrich.reduced import splitting


def beam(degree):
    V = VectorFunctionSpace(BoxMesh(16 // degree, 4 // degree, 4 // degree, 4, 1, 1), "CG", degree)
    u, v = TrialFunction(V), TestFunction(V)
    return fe.Problem(inner(sym(grad(u)), sym(grad(v))) * dx == v[2] * dx, bcs=DirichletBC(V, 0, 1))


@pytest.mark.parametrize(
    "degree, factored, kind, most_iterations",
    [on_two_ranks_too(2, 10**6, "python", 30), (2, 0, "python", 45), (1, 0, "gamg", 45)],
)
def test_an_elastic_solid_takes_few_iterations(degree, factored, kind, most_iterations, monkeypatch):
    problem = beam(degree)
    exact = fe.StandardSolver(problem, quadrature_degree=2).solve()
    monkeypatch.setitem(options.MOST_UNKNOWNS_TO_FACTOR, 3, 0)
    monkeypatch.setattr(options, "_LEAST_UNKNOWNS_FOR_P_MULTIGRID", 0)
    monkeypatch.setattr(multigrid, "_MOST_COARSE_UNKNOWNS_TO_FACTOR", factored)
    solver = fe.StandardSolver(problem, quadrature_degree=2)
    solution = solver.solve()
    assert solver.model.discretisation.system.ksp.pc.type == kind and 1 < solution.iterations < most_iterations
    assert np.allclose(solution.correction.dat.data_ro, exact.correction.dat.data_ro, rtol=0, atol=1e-6)


@pytest.mark.parametrize("part", [wall, radiator])
def test_ctrl_c_in_the_preconditioner_is_no_failed_solve(part, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    problem = part()
    exact = fe.StandardSolver(problem).solve()
    monkeypatch.setattr(options.Options, "_suits_p_multigrid", lambda *arguments: True)
    solver = fe.StandardSolver(problem)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(multigrid.LinearCoarsePC, "apply", interrupted)
        fe.studies.sweep(solver, [{}], errors=False)
    assert differ(solver.solve(), exact.correction) < 1e-8


def test_p_multigrid_gives_the_adjoint_of_a_nonsymmetric_problem(monkeypatch, caplog):
    problem = radiator()
    name = next(iter(problem.outputs))
    exact = fe.StandardSolver(problem).solve().gradient(name)
    monkeypatch.setattr(options.Options, "_suits_p_multigrid", lambda *arguments: True)
    with caplog.at_level("INFO", "firedrake_enrich"):
        assert fe.StandardSolver(problem).solve().gradient(name) == pytest.approx(exact, rel=1e-6)
    assert "failed" not in caplog.text


def test_only_an_exact_quadrature_spares_the_trial_solves():
    for problem, is_exact in ((wall(), True), (wall(cells=11), False), (plume(), False)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(trial_solves, "_LEAST_UNKNOWNS_TO_SPARE_SOLVES", 0)
            assert trial_solves._is_exact(problem, (6, 10), problem.parameters.sample(2)) == is_exact


@pytest.mark.mpi
def test_terms_that_are_assembled_by_region_give_the_same_answers(monkeypatch):
    monkeypatch.setattr(splitting, "_LEAST_UNKNOWNS_FOR_REGIONS", 0)
    problem = checkerboard(8)
    solver, plain = fe.LearningSolver(problem, 1e-7), fe.StandardSolver(problem)
    for solution in solver.solve_many(problem.parameters.sample(30)):
        assert differ(solution, plain.solve(**solution.parameters).correction) < 1e-6
    assert solver.mesh_solves < 15 and len(solver._reduced._parts.regions) == 2


def test_the_default_for_a_solid_has_a_transpose():
    V, u, v = arguments(box("tetrahedron", 11), 2)
    (x, _, _) = SpatialCoordinate(V.mesh())
    a = (inner(grad(u), grad(v)) + 3 * u.dx(0) * v) * dx
    problem = fe.Problem(a == (6 * x - 2) * v * dx, bcs=DirichletBC(V, x**2, (1, 2)))
    solution = fe.StandardSolver(problem, {"ksp_type": "bicg"}, quadrature_degree=4).solve()
    assert solution.at([0.3, 0.5, 0.5]) == pytest.approx(0.09, rel=1e-8) and solution.iterations < 20


@pytest.mark.mpi
@pytest.mark.parametrize("wind, unit", [(0, 1e60), (5, -1)])
def test_the_sweeps_give_their_residual_and_converge(wind, unit):
    V = FunctionSpace(box("triangle", 4), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    form = Constant(unit) * (inner(grad(u), grad(v)) + Constant(wind) * u.dx(0) * v + 200 * u * v) * dx
    matrix = assemble(form, mat_type="aij").petscmat
    smoother = GaussSeidel(matrix)
    smoother.take(matrix, is_symmetric=not wind)
    exact = patternless(np.arange(*matrix.owner_range))
    load = matvec(matrix, exact)
    values, residual = smoother.forward(load)
    assert (load - matvec(matrix, values) - residual) / unit == pytest.approx(0, abs=1e-5)
    for _ in range(40):
        values = smoother.backward(load, values)
    assert values == pytest.approx(exact, abs=1e-5)
