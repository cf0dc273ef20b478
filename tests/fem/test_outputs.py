"""Named outputs, their errors and their gradients, against closed forms and differences."""

import firedrake.adjoint as pyadjoint
import numpy as np
import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe


def plate(n, degree=1, cell="triangle", nonlinear=False):
    """u = sin(a x + 1) exp(b y), fixed on the left and right, with convection, a flux and a film."""
    V, _, v = arguments(box(cell, n), degree)
    (x, y), normal, mu = SpatialCoordinate(V.mesh()), FacetNormal(V.mesh()), fe.Parameters(a=(1, 2), b=(-1, 1))
    u, exact = Function(V), sin(mu.a * x + 1) * exp(mu.b * y)

    def flux(u):
        return mu.a * (1 + u**2 if nonlinear else 1) * grad(u)

    F = (inner(flux(u), grad(v)) + (u.dx(0) - exact.dx(0) + div(flux(exact))) * v) * dx
    F += 3 * (u - exact) * v * ds(4) - dot(flux(exact), normal) * v * ds((3, 4))
    outputs = {
        "mean": lambda u: u * dx,
        "energy": lambda u: mu.a * inner(grad(u), grad(u)) * dx + u**4 * ds(4),
        "flux": lambda u: dot(flux(u), normal) * ds(2),
        "probe": (0.37, 0.61),
    }
    return fe.Problem(F == 0, u, DirichletBC(V, exact, (1, 2)), mu, outputs=outputs), exact, outputs


def true_values(exact, outputs, a, b):
    forms = {name: make(exact) for name, make in outputs.items() if callable(make)}
    values = {name: assemble(form, form_compiler_parameters={"quadrature_degree": 14}) for name, form in forms.items()}
    return values | {"probe": np.sin(0.37 * a + 1) * np.exp(0.61 * b)}


def near_miss(x, mu):
    return (mu[:, 0] * x[:, 0] + 1).sin() * (mu[:, 1] * x[:, 1]).exp() + 0.1 * (2 * x + mu).cos().prod(1)


SOLVERS = {
    "plain": lambda problem: fe.StandardSolver(problem, quadrature_degree=8),
    "additive": lambda problem: fe.AdditiveSolver(problem, fe.Prior(near_miss), source="strong", quadrature_degree=8),
    "multiplicative": lambda problem: fe.MultiplicativeSolver(problem, fe.Prior(near_miss), quadrature_degree=8),
    "rescaled": lambda problem: fe.AdditiveSolver(problem, fe.Prior(near_miss), rescale=True, quadrature_degree=8),
}


@pytest.mark.long("plain-1", "plain-2")
@pytest.mark.parametrize("method, degree", [("plain", 1), ("plain", 2), on_two_ranks_too("additive", 1)])
def test_integrals_and_fluxes_converge_at_twice_the_degree_and_know_their_error(method, degree):
    errors = []
    for n in (6, 12):
        problem, exact, outputs = plate(n, degree)
        solution = SOLVERS[method](problem).solve(a=1.7, b=0.6)
        truth = true_values(exact, outputs, 1.7, 0.6)
        errors.append({name: abs(solution.output(name) - value) for name, value in truth.items()})
        for name, error in errors[-1].items():
            assert 0.7 < solution.output_error(name) / error < 3, name
    for name in ("mean", "energy", "flux"):
        assert order([row[name] for row in errors]) > 1.8 * degree, name


@pytest.mark.long("hexahedron")
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_outputs_are_what_firedrake_assembles(cell):
    V, u, v = arguments(box(cell, 3), 2)
    x, weight = SpatialCoordinate(V.mesh()), Function(V).assign(2)
    weight.dat.data[:] += V.mesh().comm.rank + np.arange(len(weight.dat.data)) % 3

    def output(u):
        return (x[0] * weight * u**2 + u.dx(0)) * dx(degree=10) + dot(grad(u), FacetNormal(V.mesh())) * u * ds(
            2, degree=10
        )

    problem = fe.Problem(u * v * dx == x[0] * x[len(x) - 1] * v * dx, outputs={"j": output, "at": [0.4] * len(x)})
    solver = fe.StandardSolver(problem, quadrature_degree=4)
    before = solver.solve()
    expected = assemble(output(before.correction))
    weight.assign(1)
    after = solver.solve()
    assert before.output("j") == pytest.approx(expected, rel=1e-10) and before.output("at") == pytest.approx(0.16)
    with pytest.raises(ValueError, match="data of an output have changed"):
        before.output_error("j")
    assert after.output("j") == pytest.approx(assemble(output(after.correction)), rel=1e-10)


@pytest.mark.long("rescaled-False", "multiplicative-False")
@pytest.mark.parametrize(
    "method, nonlinear",
    [
        ("plain", False),
        on_two_ranks_too("additive", False),
        ("additive", True),
        ("multiplicative", False),
        ("rescaled", False),
    ],
)
def test_gradients_are_those_of_the_computed_outputs(method, nonlinear):
    problem, _, outputs = plate(4, nonlinear=nonlinear)
    solver, at, step = SOLVERS[method](problem), np.array([1.6, 0.3]), np.array([0.6e-4, -0.8e-4])
    solution, ahead, behind = (solver.solve(**dict(zip("ab", at + k * step))) for k in (0, 1, -1))
    for name in outputs:
        expected = (ahead.output(name) - behind.output(name)) / 2
        assert step @ list(solution.gradient(name).values()) == pytest.approx(expected, rel=3e-6), name
    assert float(problem.parameters.a) == (at - step)[0]


@pytest.mark.mpi
def test_a_point_of_a_vector_problem_gives_arrays():
    V, mu = VectorFunctionSpace(UnitSquareMesh(3, 3), "CG", 1), fe.Parameters(pull=(1, 2))
    bcs, normal = [DirichletBC(V.sub(0), 0, 1), DirichletBC(V.sub(1), 0, 3)], FacetNormal(V.mesh())
    problem = fe.Problem(
        plane_stress(V, 0.25) == mu.pull * dot(TestFunction(V), normal) * ds(2),
        bcs=bcs,
        parameters=mu,
        outputs={"tip": (1, 1)},
    )
    solution = fe.StandardSolver(problem, quadrature_degree=2).solve(pull=2)
    assert solution.output("tip") == pytest.approx([2, -0.5]) and solution.output_error("tip").max() < 1e-9
    assert solution.gradient("tip")["pull"] == pytest.approx([1, -0.25])


def test_a_linear_output_holds_a_trained_priors_part():
    base, exact = poisson(UnitSquareMesh(6, 6))
    problem = fe.Problem(base.residual == 0, base.unknown, base.bcs, base.parameters, outputs={"j": lambda u: u * dx})
    solver = fe.AdditiveSolver(problem, briefly_trained(problem, 3), quadrature_degree=4)
    solutions = solver.solve_many([{"k": k} for k in (2.1, 3.3, 3.9)])
    for solution in solutions:
        assert solution.output("j") == pytest.approx(assemble(fe.expand(solution.ufl * dx(degree=14))), rel=1e-9)


@pytest.mark.mpi
def test_the_tolerance_can_be_in_an_output():
    problem, exact, outputs = plate(4)
    solution = fe.AdaptiveSolver(problem, None, 1e-4, output="flux", quadrature_degree=8).solve(a=1.7, b=0.6)
    assert solution.output("flux") == pytest.approx(true_values(exact, outputs, 1.7, 0.6)["flux"], rel=1e-4)
    assert solution.space.dim() > problem.space.dim()


@pytest.mark.mpi
def test_pyadjoint_takes_an_output_while_it_tapes_something_else():
    problem, _, _ = plate(4)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            field = Function(problem.space).assign(2)
            theirs = pyadjoint.ReducedFunctional(assemble(field**2 * dx), pyadjoint.Control(field))
            blocks = len(tape.get_blocks())
            J = fe.reduced_functional(SOLVERS["additive"](problem), "mean")
            at = [control.control for control in J.controls]
            J(at), J.derivative()
            assert len(tape.get_blocks()) == blocks and pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
    assert theirs(Function(problem.space).assign(3)) == pytest.approx(9)
    assert pyadjoint.taylor_test(J, at, [Function(c.function_space(), val=0.7) for c in at]) > 1.95
    # The mean falls with a, and rises with b.
    assert list(map(float, pyadjoint.minimize(J, bounds=[[1, -1], [2, 1]]))) == pytest.approx([2, -1])


@pytest.mark.mpi
@pytest.mark.parametrize(
    "output, message",
    [
        ((1.2, 0.5), "outside the mesh"),
        ((0.5,), "2 coordinate"),
        (lambda u: u, "0-form"),
        (lambda u: grad(u) * dx, "0-form"),
        (lambda u: u * TestFunction(u.function_space()) * dx, "0-form"),
        (lambda u: u * ds(7), "marker 7"),
        (lambda u: avg(u) * dS, "dx and ds"),
    ],
)
def test_a_bad_output_is_named(output, message):
    V, u, v = arguments(UnitSquareMesh(2, 2))
    with pytest.raises((TypeError, ValueError), match=f"'mine'.*{message}"):
        fe.Problem(u * v * dx == v * dx, outputs={"mine": output})


def test_an_unknown_name_is_named():
    solver = SOLVERS["plain"](plate(2)[0])
    solution = solver.solve()
    asks = [solution.output, solution.output_error, solution.gradient, lambda name: fe.reduced_functional(solver, name)]
    for ask in [*asks, lambda name: fe.AdaptiveSolver(solver.problem, None, 1e-3, output=name)]:
        with pytest.raises(ValueError, match="no output 'maen'.*mean"):
            ask("maen")
