"""Jumps and peaks inside cells: outputs integrate them, and estimates know what they cost the equation."""

import warnings

import numpy as np
import pytest
from cases import *
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.enrichment.trial import Method, State, Trial
from firedrake_enrich.fem.cuts import Cuts
from firedrake_enrich.mesh.rules import Entities
from firedrake_enrich.prior.graph import apply, leaf, total
from firedrake_enrich.problem.inputs import Inputs


@pytest.fixture(scope="module")
def bodies():
    cells = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"
    spaces = [arguments(box(cell, 2, COMM_SELF)) for cell in cells]
    problems = [fe.Problem(u * v * dx == v * dx) for _, u, v in spaces]
    return [Inputs(problem, problem.domain()) for problem in problems]


def integral(inputs, graph):
    """Return that of a graph, with its uncertainty, by the rule of degree 8 and by the parts that a search finds."""
    domain = inputs.domain
    entities = Entities(domain, np.arange(domain.cell_count))
    cuts = Cuts(inputs, Trial.of(inputs.problem, Method()), entities, [graph], 8, 1e-3)
    rules, uncertainty = [entities.graded_rule(8, [])], np.zeros(1)
    if (parts := cuts.split(State({}, np.empty(0), 0), np.empty(0))) is not None:
        rules += cuts.rules(parts)
        uncertainty = parts.uncertainty[cuts.cutter.rule(parts)[1]]
    return sum(weights @ inputs.evaluate([graph], points)[:, 0] for points, weights in rules), uncertainty.max()


@given(st.integers(0, 2), st.integers(0, 999))
def test_no_bell_is_too_narrow_to_be_found(bodies, number, seed):
    inputs, rng = bodies[number], np.random.default_rng(seed)
    dimension, width = inputs.domain.dimension, 10 ** rng.uniform(-7, -1.5)
    squared = total((leaf("x", i) - rng.uniform(0.2, 0.8)) ** 2 for i in range(dimension))
    found, _ = integral(inputs, 1 + apply("exp", -squared / width**2) / (np.sqrt(np.pi) * width) ** dimension)
    assert found == pytest.approx(2, rel=1e-4)


@given(st.integers(0, 4), st.integers(0, 999))
def test_a_plane_cuts_the_volume_that_the_formula_gives(bodies, number, seed):
    domain, rng = bodies[number].domain, np.random.default_rng(seed)
    normal = rng.uniform(0.2, 1, domain.dimension)
    height = rng.uniform(0, normal.sum())
    level = total(leaf("x", i) * own for i, own in enumerate(normal))
    found, uncertainty = integral(bodies[number], apply("lt", level, height))
    corners = np.array(list(np.ndindex(*[2] * domain.dimension)))
    terms = (-1.0) ** corners.sum(1) * np.maximum(height - corners @ normal, 0) ** domain.dimension
    assert found == pytest.approx(terms.sum() / normal.prod() / np.arange(1, domain.dimension + 1).prod(), abs=1e-8)
    assert uncertainty < 1e-10


def ramp(outputs, cell="triangle", **ranges):
    """u = x, which every space holds."""
    V, u, v = arguments(box(cell, 4))
    mu, x = fe.Parameters(**ranges), SpatialCoordinate(V.mesh())
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    return fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, parameters=mu, outputs=outputs(mu, *x))


@pytest.mark.parametrize("cell", [on_two_ranks_too("triangle"), "quadrilateral"])
def test_outputs_find_what_lies_between_their_points(cell):
    def outputs(mu, x, y):
        squared = (x - 0.3) ** 2 + (y - 0.6) ** 2
        return {
            "square": lambda u: conditional(And(abs(x - 0.3) < 4e-3, abs(y - 0.6) < 4e-3), u / 8e-3**2, 0) * dx,
            "disc": lambda u: conditional(sqrt(squared) < 1e-3, u / (pi * 1e-6), 0) * dx,
            "bell": lambda u: exp(-squared / 1e-7) * u / (pi * 1e-7) * dx,
            "hat": lambda u: max_value(1 - abs(x - 0.3) / 1e-4, 0) * u / 1e-4 * ds(3),
            "warm": lambda u: conditional(u > 0.7, 1, 0) * dx,
        }

    solution = fe.StandardSolver(ramp(outputs, cell)).solve()
    for name in ("square", "disc", "bell", "hat", "warm"):
        error, stated = abs(solution.output(name) - 0.3), solution.output_error(name)
        assert error < (1e-4 if name in ("disc", "bell") else 1e-8) and error < 3 * stated + 1e-9 and stated < 1e-4, (
            name
        )


@pytest.mark.mpi
def test_a_window_that_a_shape_moves_has_its_value_and_its_derivative():
    V, u, v = arguments(box("triangle", 4))
    mu, (x, y) = fe.Parameters(length=(1, 2)), SpatialCoordinate(V.mesh())
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == 0,
        bcs=[DirichletBC(V, 1, 1), DirichletBC(V, 2, 2)],
        parameters=mu,
        outputs={"window": lambda u: conditional(x < 0.5, u, 0) * dx},
        deformation=as_vector([mu.length * x, y]),
    )
    for solver in (fe.AdaptiveSolver(problem, None, 1e-4, output="window"), fe.LearningSolver(problem, 1e-6)):
        for length in (1.4, 2.0):  # the second puts the edge on facets
            solution = solver.solve(length=length)
            assert solution.output("window") == pytest.approx(0.5 + 0.125 / length)
            assert solution.gradient("window")["length"] == pytest.approx(-0.125 / length**2)


def heater(cell="triangle", degree=1):
    """A heater covers x < a, between cold ends. The mean is q (a²/4 - a³/6)."""
    V, u, v = arguments(box(cell, 8), degree)
    mu = fe.Parameters(a=(0.25, 0.75), q=(1, 2))
    equation = inner(grad(u), grad(v)) * dx == conditional(SpatialCoordinate(V.mesh())[0] < mu.a, mu.q, 0) * v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, 0, (1, 2)), parameters=mu, outputs={"mean": lambda u: u * dx})


@pytest.mark.parametrize("cell", ["interval", on_two_ranks_too("triangle")])
def test_a_heaters_edge_costs_nothing_unless_a_rule_is_stated(cell):
    problem = heater(cell, 2)
    free, stated = fe.StandardSolver(problem), fe.StandardSolver(problem, quadrature_degree=6)
    for a in (0.37, 0.6, 0.502):
        right = a**2 / 4 - a**3 / 6
        assert free.solve(a=a, q=1).output("mean") == pytest.approx(right, rel=1e-9)  # whose adjoint P2 holds
        solution = stated.solve(a=a, q=1)
        assert 0.8 < solution.output_error("mean") / abs(solution.output("mean") - right) < 1.5


def test_a_sweep_meets_its_tolerance_at_an_edge_of_a_material_or_says_why_not():
    V, u, v = arguments(box("interval", 8))
    mu, (x,) = fe.Parameters(a=(0.25, 0.75)), SpatialCoordinate(V.mesh())
    equation = conditional(x < mu.a, 10, 1) * u.dx(0) * v.dx(0) * dx == v * ds(2)
    problem = fe.Problem(equation, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"end": (1,)})
    solver = fe.AdaptiveSolver(problem, None, 1e-7, output="end", max_unknowns=100)
    with pytest.warns(UserWarning, match="1 of 2 designs failed.*conditional"):
        aligned, cut = fe.studies.sweep(solver, {"a": [0.5, 0.37]})
    assert aligned["end"] == pytest.approx(0.55, rel=1e-7) and cut["failure"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "make", [fe.StandardSolver, lambda problem: fe.LearningSolver(problem, 1e-6)], ids=["plain", "learned"]
)
def test_a_heaters_edge_has_its_derivative(make):
    solver = make(heater("triangle", 2))
    solver.solve_many(solver.problem.parameters.sample(12))
    for a in (0.37, 0.5):
        right = {"a": a - a**2, "q": a**2 / 4 - a**3 / 6}
        assert solver.solve(a=a, q=2).gradient("mean") == pytest.approx(right, rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("place", ["material", "Dirichlet data"])
def test_another_moving_edge_has_no_derivative_and_the_other_parameters_keep_theirs(place):
    V, u, v = arguments(box("triangle", 8), 2)
    mu, (x, _) = fe.Parameters(a=(0.25, 0.75), q=(1, 2)), SpatialCoordinate(V.mesh())
    k, datum = (conditional(x < mu.a, 2, 1), 0) if place == "material" else (1, conditional(x < mu.a, mu.q, 0))
    equation = k * inner(grad(u), grad(v)) * dx == mu.q * v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, datum, 3), parameters=mu, outputs={"mean": lambda u: u * dx})
    solver = fe.StandardSolver(problem, quadrature_degree=6)
    for a in (0.37, 0.5):
        solution = solver.solve(a=a, q=2)
        with pytest.warns(UserWarning, match=r"\['a'\].*conditional"):
            gradient = solution.gradient("mean")
        assert np.isnan(gradient["a"]) and gradient["q"] == pytest.approx(solution.output("mean") / 2)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="conditional"):
        fe.reduced_functional(solver, "mean").derivative()


def test_a_continuous_conditional_is_differentiated():
    V, u, v = arguments(box("interval", 8), 2)
    mu, (x,) = fe.Parameters(a=(0.25, 0.75)), SpatialCoordinate(V.mesh())
    equation = u.dx(0) * v.dx(0) * dx == conditional(x < mu.a, (mu.a - x) ** 3, 0) * v * dx
    problem = fe.Problem(equation, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"end": (1,)})
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert fe.StandardSolver(problem).solve(a=0.6).gradient("end")["a"] == pytest.approx(0.6**4 / 4, rel=1e-3)


@pytest.mark.parametrize("cell", ["interval", on_two_ranks_too("triangle")])
def test_materials_that_meet_inside_cells_are_estimated_at_any_contrast(cell):
    V, u, v = arguments(box(cell, 8), 2)
    mu, x = fe.Parameters(k=(1e-6, 1e6), a=(0.2, 0.4)), SpatialCoordinate(V.mesh())[0]
    equation = conditional(x < mu.a, mu.k, 1) * inner(grad(u), grad(v)) * dx == v * ds(2)
    solver = fe.StandardSolver(
        fe.Problem(equation, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"end": lambda u: u * ds(2)})
    )
    for k in (1e-6, 0.3, 20, 1e6):
        for a in (0.27, 0.33):
            solution = solver.solve(k=k, a=a)
            assert 0.4 < solution.output_error("end") / abs(solution.output("end") - (a / k + 1 - a)) < 3, (k, a)


def test_a_functions_gradient_is_exact_on_skewed_quadrilaterals():
    mesh = box("quadrilateral", 4)
    X = mesh.coordinates.dat.data
    X += 0.06 * np.cos(31 * X[:, ::-1] + 17 * X) * (X * (1 - X) > 0)
    V, u, v = arguments(mesh)
    g = Function(V).interpolate(np.prod([sin(pi * xi) for xi in SpatialCoordinate(mesh)]))
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == inner(grad(g), grad(v)) * dx, bcs=DirichletBC(V, 0, "on_boundary")
    )
    with warnings.catch_warnings(action="ignore"):  # of data that are a Function
        assert fe.AdaptiveSolver(problem, None, 1e-4).solve().relative_error(g) < 1e-10
