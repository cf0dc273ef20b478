"""Indefinite, penalised and singular matrices, null spaces, and PETSc options."""

import pytest
import torch
from cases import *
from firedrake import *
from firedrake.petsc import PETSc

import firedrake_enrich as fe
from firedrake_enrich.fem.multigrid import MOST_UNKNOWNS_TO_FACTOR
from firedrake_enrich.fem.options import Options

LU = {"ksp_type": "preonly", "pc_type": "lu"}
ROUTES = [{}, {"snes_type": "ksponly"}, {"mat_type": "baij"}, {"ksp_type": "cg", "pc_type": "jacobi"}]


def test_helmholtz_is_as_accurate_as_pivoted_lu():
    V, u, v = arguments(box("interval", 30), 4)
    mu = fe.Parameters(k=(2, 12))
    problem = fe.Problem((u.dx(0) * v.dx(0) - mu.k**2 * u * v) * dx + 2 * u * v * ds(2) == v * ds(1), parameters=mu)
    for k in (2 * pi, pi, 1.5 * pi):
        mu.assign(k=0.1)
        ours, pivoted = (fe.StandardSolver(problem, options, quadrature_degree=8) for options in ({}, LU))
        ours.solve()
        assert differ(ours.solve(k=k), pivoted.solve().correction) < 1e-11


@pytest.mark.mpi
def test_penalty_rows_do_not_hide_convection():
    V, u, v = arguments(box("interval", 32))
    (x,) = SpatialCoordinate(V.mesh())
    a = (u.dx(0) * v.dx(0) + 10 * u.dx(0) * v) * dx + 1e20 * u * v * ds
    equation = a == v * dx + 1e20 * (1 + x) * v * ds
    assert differ(fe.StandardSolver(fe.Problem(equation)).solve(), stock(equation, V)) < 1e-10


@pytest.mark.parametrize("options", [on_two_ranks_too(ROUTES[0]), on_two_ranks_too(ROUTES[1]), *ROUTES[2:]], ids=str)
def test_every_route_makes_the_same_checks(options):
    V, u, v = arguments(box("triangle", 4))
    mu = fe.Parameters(c=(0, 2), f=(0, 2))
    problem = fe.Problem((inner(grad(u), grad(v)) + sqrt(mu.c) * u * v) * dx == sqrt(mu.f) * v * dx, parameters=mu)
    solver = fe.StandardSolver(problem, options, quadrature_degree=4)
    for values, cause in [((0, 0), "singular"), ((0, 1), "singular"), ((-1, 1), "matrix"), ((1, -1), "source")]:
        with pytest.raises(ValueError, match=cause):
            solver.solve(c=values[0], f=values[1])
        assert solver.solve(c=1, f=4).at([0.5, 0.5]) == pytest.approx(2)


def elastic(cells=4):
    V = VectorFunctionSpace(box("triangle", cells), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    return V, v, inner(sym(grad(u)), sym(grad(v))) * dx


def rigid_motions(V):
    x, y = SpatialCoordinate(V.mesh())
    return VectorSpaceBasis([Function(V).interpolate(as_vector(mode)) for mode in ([1, 0], [0, 1], [-y, x])])


@pytest.mark.parametrize("options", ROUTES[:2], ids=str)
@pytest.mark.parametrize(
    "where, cause", [(lambda V: (V.sub(0), 0, 1), "component 1"), (lambda V: (V, 0, [(1, 3)]), "singular")]
)
def test_a_body_that_can_slide_or_turn(options, where, cause):
    (V, v, a), mu = elastic(), fe.Parameters(load=(-1, 1))
    solver = fe.StandardSolver(fe.Problem(a == mu.load * v[1] * dx, bcs=DirichletBC(*where(V)), parameters=mu), options)
    for load in (0, 1):
        with pytest.raises((ValueError, ConvergenceError), match=cause):
            solver.solve(load=load)


def insulated(source, nonlinear=False):
    V, _, v = arguments(box("triangle", 8))
    u, (x, _) = Function(V), SpatialCoordinate(V.mesh())
    k = 1 + inner(grad(u), grad(u)) / 10 if nonlinear else 1
    return fe.Problem((k * inner(grad(u), grad(v)) - source(x) * v) * dx == 0, u), x


COSINE = fe.Prior(lambda x, mu: torch.cos(pi * x[:, 0]) + 0.2)


@pytest.mark.long("MultiplicativeSolver")
@pytest.mark.mpi
@pytest.mark.parametrize("method", [fe.AdditiveSolver, fe.MultiplicativeSolver])
def test_a_null_space_as_a_function_and_a_source_that_does_not_balance(method):
    net = Constant(0)
    problem, x = insulated(lambda x: pi**2 * cos(pi * x) + net)
    solver = method(problem, COSINE, nullspace=VectorSpaceBasis([Function(problem.space).assign(3)]))
    solution = solver.solve()
    assert solution.relative_error(cos(pi * x)) < 1e-9 and solution.estimate() < 1e-9
    net.assign(0.1)
    with pytest.raises(ValueError, match="do not balance"):
        solver.solve()


@pytest.mark.mpi
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_nonlinear_problem_with_a_null_space():
    problem, x = insulated(lambda x: -((1 + cos(pi * x).dx(0) ** 2 / 10) * cos(pi * x).dx(0)).dx(0), nonlinear=True)
    constants = VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    assert fe.StandardSolver(problem, nullspace=constants).solve().relative_error(cos(pi * x)) < 0.03
    assert fe.AdditiveSolver(problem, COSINE, nullspace=constants).solve().relative_error(cos(pi * x)) < 1e-7


def test_rigid_motions_are_removed_alike_in_every_space():
    V, v, a = elastic()
    x, _ = SpatialCoordinate(V.mesh())
    problem, modes = fe.Problem(a == v[0] * ds(2) - v[0] * ds(1)), rigid_motions(V)
    prior = fe.Prior(lambda x, mu: torch.stack([x[:, 0] + 3 - x[:, 1], x[:, 0]], 1))
    for solver in (
        fe.AdditiveSolver(problem, prior, nullspace=modes),
        fe.StandardSolver(problem.on(degree=2), nullspace=modes),
    ):
        assert solver.solve().relative_error(as_vector([x - 0.5, 0])) < 1e-9


def test_a_false_null_space_is_refused():
    solver = fe.StandardSolver(
        poisson(box("triangle", 4))[0], nullspace=VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    )
    with pytest.raises(ValueError, match="not a null space"):
        solver.solve()


def test_a_near_null_space_gets_a_multigrid_that_uses_it(monkeypatch):
    monkeypatch.setitem(MOST_UNKNOWNS_TO_FACTOR, 2, 0)
    V, v, a = elastic(32)
    problem = fe.Problem(a == v[1] * dx, bcs=DirichletBC(V, 0, 1))
    first, second = (fe.StandardSolver(problem, near_nullspace=modes) for modes in (rigid_motions(V), None))
    assert differ(first.solve(), second.solve().correction) < 1e-8
    assert first.model.discretisation.system.ksp.pc.type == "gamg"


STAR = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}


@pytest.mark.parametrize(
    "options, prefixed",
    [
        (
            {
                "pc_type": "composite",
                "pc_composite_pcs": "python,jacobi",
                "sub_0_pc_python_type": "firedrake.ASMStarPC",
            },
            {},
        ),
        on_two_ranks_too({}, STAR),
        ({}, {"pc_type": "jacobi"}),
        ({"ksp_type": "cg", "pc_type": "mg"}, {}),
        ({"ksp_error_if_not_converged": None}, {}),
        ({"snes_error_if_not_converged": None, "ksp_error_if_not_converged": None}, {}),
    ],
    ids=str,
)
def test_options_that_stock_firedrake_takes(options, prefixed):
    V, u, v = arguments(MeshHierarchy(box("triangle", 3), 1)[-1])
    mu, bc = fe.Parameters(k=(0, 2)), DirichletBC(V, 0, "on_boundary")  # singular at one corner of the box
    equation = mu.k * inner(grad(u), grad(v)) * dx == v * dx
    problem, prior = (
        fe.Problem(equation, bcs=bc, parameters=mu),
        fe.Prior(lambda x, mu: 0.06 * torch.sin(pi * x).prod(1)),
    )
    database = PETSc.Options("mine_")
    for key, value in prefixed.items():
        database[key] = value
    try:
        assert differ(fe.StandardSolver(problem, options, options_prefix="mine").solve(), stock(equation, V, bc)) < 1e-8
        ours = fe.AdditiveSolver(problem, prior, solver_parameters=options, options_prefix="mine").solve()
        assert ours.at([0.5, 0.5]) == pytest.approx(0.0737, abs=1e-3)
    finally:
        for key in prefixed:
            del database[key]


def test_a_factor_package_alone_is_given_a_method_that_it_has():
    problem, _ = poisson(box("triangle", 4))
    right = fe.StandardSolver(problem).solve()
    for package in filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist", "superlu", "umfpack")):
        assert fe.StandardSolver(problem, {"pc_factor_mat_solver_type": package}).solve().relative_error(right) < 1e-10
    options = Options({"pc_factor_mat_solver_type": "umfpack"}).for_petsc(problem.space, symmetric=True)
    assert options["pc_type"] == "lu"
