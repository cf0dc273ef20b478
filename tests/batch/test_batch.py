"""The batched path, against the ordinary one."""

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.prior.graph import OPERATIONS, Program, apply, leaf
from firedrake_enrich.prior.separation import Factors, affine_decomposition


def robin(cell, n):
    """A coefficient that is affine in k, a source that is not, and Dirichlet data that follow it."""
    V, u, v = arguments(box(cell, n))
    x, mu = SpatialCoordinate(V.mesh()), fe.Parameters(k=(2, 4))
    exact, conductivity = wave(x, mu.k), 1 + mu.k * x[0]
    a = conductivity * inner(grad(u), grad(v)) * dx + mu.k * u * v * ds(2)
    L = dot(conductivity * grad(exact), FacetNormal(V.mesh())) * v * ds + mu.k * exact * v * ds(2)
    L -= div(conductivity * grad(exact)) * v * dx
    outputs = {"mean": lambda u: mu.k * u * dx, "square": lambda u: u**2 * dx, "probe": [0.3] * len(x)}
    return fe.Problem(a == L, bcs=DirichletBC(V, exact, 1), parameters=mu, outputs=outputs), exact


def ordinary(problem, prior, tolerance):
    return fe.AdaptiveSolver(problem, prior, tolerance, solver_parameters={"ksp_rtol": 1e-12}, quadrature_degree=12)


def was_batched(solution):
    return solution.model._discretisation is None


@pytest.mark.long("tetrahedron-2-crude")
@pytest.mark.parametrize(
    "cell, n, prior",
    [("interval", 8, crude), ("triangle", 6, crude), ("quadrilateral", 5, None), ("tetrahedron", 2, crude)],
)
def test_it_gives_the_ordinary_solutions_estimates_and_outputs(cell, n, prior):
    (problem, exact), prior = robin(cell, n), prior and fe.Prior(prior)
    samples = problem.parameters.sample(40)
    ours = fe.AdaptiveSolver(problem, prior, 0.9).solve_many(samples)
    assert all(map(was_batched, ours))
    for one, other in zip(ours, ordinary(problem, prior, 0.9).solve_many(samples[:2])):
        error = other.relative_error(exact)
        assert not was_batched(other) and one.relative_error(other) < 0.02 * error
        assert one.estimate() == pytest.approx(error, rel=0.15)
        for name in problem.outputs:
            assert one.output(name) == pytest.approx(other.output(name), abs=0.05 * error)
            assert one.output_error(name) == pytest.approx(other.output_error(name), rel=0.3, abs=0.05 * error)


def test_a_long_sweep_calls_the_network_at_a_few_points():
    points = []

    def counted(x, mu):
        points.append(len(x))
        return crude(x, mu)

    problem, exact = robin("triangle", 6)
    solver = fe.AdaptiveSolver(problem, fe.Prior(counted), 1e-2)
    solver.solve_many(problem.parameters.sample(100))
    points.clear()
    solutions = solver.solve_many(problem.parameters.sample(100, seed=1))
    assert sum(points) < 100 * 40
    # Far outside the box the basis fails, which the points show.
    for solution in [solutions[0], *solver.solve_many([{"k": 9}, {"k": 3}])]:
        assert solution.estimate() == pytest.approx(solution.relative_error(exact), rel=0.15)


@pytest.mark.parametrize("prior, count", [(zero_prior, 1), (crude, 1), (crude, 100)])
def test_it_gives_the_ordinary_gradients(prior, count):
    (problem, _), prior = robin("triangle", 6), prior and fe.Prior(prior)
    samples = [{"k": 4.0}, *problem.parameters.sample(count)]  # the first is on the edge of the box
    ours = fe.AdaptiveSolver(problem, prior, 0.9).solve_many(samples)
    for one, other in zip(ours, ordinary(problem, prior, 0.9).solve_many(samples[:2])):
        for name in problem.outputs:
            assert one.gradient(name) == pytest.approx(other.gradient(name), rel=1e-3)
        assert was_batched(one)


def test_regions_and_shapes():
    base, _ = two_materials(4)
    x, y = SpatialCoordinate(base.mesh)
    stretch = {2: as_vector([0.5 + base.parameters.k * (x - 0.5) / 3, y])}
    problem = fe.Problem(base.residual == 0, base.unknown, base.bcs, base.parameters, deformation=stretch)
    prior = fe.Prior(crude)
    one, other = (s.solve(k=2.4) for s in (fe.AdaptiveSolver(problem, prior, 0.5), ordinary(problem, prior, 0.5)))
    assert was_batched(one) and one.relative_error(other) < 0.02 * other.estimate()
    assert one.estimate() == pytest.approx(other.indicators().dat.norm, rel=0.1)


def test_changed_data_and_failing_designs_take_the_ordinary_path():
    (_, u, v), mu, load = arguments(box("interval", 8), 2), fe.Parameters(film=(1, 2)), Constant(1)
    problem = fe.Problem(inner(grad(u), grad(v)) * dx + mu.film * u * v * ds(1) == load * v * dx, parameters=mu)
    solver = fe.AdaptiveSolver(problem, None, 1e-6)
    assert solver.solve(film=2).at(0.0) == pytest.approx(0.5)
    load.assign(3)
    for count in (1, 20):
        assert solver.solve_many([{"film": 2}] * count)[-1].at(0.0) == pytest.approx(1.5)
    assert solver.solve(film=-3).at(0.0) == pytest.approx(-1)  # indefinite
    with pytest.raises(ValueError, match="singular"):
        solver.solve(film=0)


@pytest.mark.parametrize("name", OPERATIONS)
def test_numpy_and_torch_agree_on_each_operation(name):
    mu = np.random.default_rng(0).choice([-0.7, 0, 0.4, 2], (50, 3))
    graph = apply(name, *(leaf("mu", j) for j in range(OPERATIONS[name].arity)))
    (expected,) = Program([graph])(lambda s: torch.tensor(mu[:, s.entry]), torch.tensor(mu))
    assert Factors([graph])(mu)[:, 0] == pytest.approx(expected.numpy(), nan_ok=True)


GRAPHS = st.recursive(
    st.sampled_from([leaf("x", 0), leaf("x", 1), leaf("mu", 0), leaf("mu", 1), leaf("x", 0) + 1]),
    lambda parts: (
        st.builds(apply, st.sampled_from(["add", "mul"]), parts, parts)
        | st.builds(lambda a, b: a / (1 + b * b), parts, parts)
        | st.builds(lambda a, b: apply("where", apply("lt", leaf("x", 0), 0.5), a, apply("sin", b)), parts, parts)
    ),
    max_leaves=8,
)


@given(GRAPHS)
def test_separated_terms_add_up_to_their_graph(graph):
    rng = np.random.default_rng(0)
    x, mu = torch.tensor(np.column_stack([rng.random(99), rng.integers(3, size=99)])), rng.random((1, 2))

    def evaluate(nodes):
        columns = Program(nodes)(lambda s: x[:, s.entry] if s.kind == "x" else x.new_tensor(mu[0, s.entry]), x)
        return torch.stack(columns, 1).numpy()

    if (terms := affine_decomposition(graph, evaluate)) is not None:
        assert Factors(list(terms))(mu)[0] @ np.reshape(list(terms.values()), (-1, 99)) == pytest.approx(
            evaluate([graph])[:, 0]
        )


@pytest.mark.parametrize("thickness", [0.1, 1e-3])
def test_thin_cells_do_not_stall_the_estimate(thickness):
    V, u, v = arguments(RectangleMesh(8, 4, 1, thickness))
    x, _ = SpatialCoordinate(V.mesh())
    equation = inner(grad(u), grad(v)) * dx == (1 / thickness + 10 * sin(9 * x)) * v * dx - v * ds(4)
    problem = fe.Problem(equation, bcs=DirichletBC(V, 0, 1))
    one, other = (
        solver.solve_many([{}] * 2)[0]
        for solver in (fe.AdaptiveSolver(problem, fe.Prior(zero_prior), 0.9), ordinary(problem, None, 0.9))
    )
    assert was_batched(one) and one.estimate() == pytest.approx(other.indicators().dat.norm, rel=0.15)
