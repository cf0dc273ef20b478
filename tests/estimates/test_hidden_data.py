"""Data far narrower than a cell or a step. Each balance of heat gives the right value."""

import numpy as np
import pytest
from cases import *
from firedrake import *
from irksome import Dt

import firedrake_enrich as fe

SOLVERS = {
    "plain": fe.StandardSolver,
    "learned": lambda problem: fe.LearningSolver(problem, 1e-5, "mean"),
    "adapted": lambda problem: fe.AdaptiveSolver(problem, None, 1e-3, output="mean", max_unknowns=3000),
    "enriched": lambda problem: fe.AdditiveSolver(problem, fe.Prior(lambda x, mu: 0.3 * x[:, 1])),
}
PROFILES = {
    "bell": lambda z: exp(-(z**2)) / sqrt(pi),
    "strip": lambda z: conditional(abs(z) < 1, 0.5, 0),
    "high power": lambda z: max_value(1 - z**2 / 100, 0) ** 100 / 1.765843,
}


def square(degree=1):
    V = FunctionSpace(box("triangle", 4), "CG", degree)
    return V, Function(V), TestFunction(V), SpatialCoordinate(V.mesh())


@pytest.mark.parametrize(
    "route, profile, is_linear",
    [
        on_two_ranks_too("plain", "bell", True),
        on_two_ranks_too("learned", "strip", True),
        ("adapted", "bell", True),
        ("enriched", "high power", True),
        on_two_ranks_too("plain", "strip", False),
        ("learned", "bell", False),
    ],
)
def test_a_laser_on_a_side_gives_all_its_power(route, profile, is_linear):
    """With a cold base, the top's mean of the conductivity's integral is the power."""
    V, T, v, (x, _) = square()
    mu = fe.Parameters(power=(0.5, 2), place=(0.2, 0.8))
    laser = mu.power * PROFILES[profile]((x - mu.place) / 1e-4) / 1e-4
    k, integral = (1, lambda T: T) if is_linear else (1 + 0.1 * T, lambda T: T + 0.05 * T**2)
    F = k * inner(grad(T), grad(v)) * dx - laser * v * ds(4)
    problem = fe.Problem(F == 0, T, DirichletBC(V, 0, 3), mu, outputs={"mean": lambda T: integral(T) * ds(4)})
    solver = SOLVERS[route](problem)
    solution = solver.solve_many([*mu.sample(10 * (route == "learned")), {"power": 1.5, "place": 0.317}])[-1]
    assert solution.output("mean") == pytest.approx(1.5, rel=2e-4)
    assert solution.gradient("mean")["power"] == pytest.approx(1, rel=1e-3)


def test_a_film_keeps_one_rule_for_both_of_its_terms():
    V, T, v, (x, _) = square()
    jet = 1 + 1e3 * exp(-(((x - 0.317) / 0.01) ** 2))
    problem = fe.Problem(inner(grad(T), grad(v)) * dx + jet * (T - 300) * v * ds(4) == 0, T)
    assert fe.StandardSolver(problem).solve().at([0.3, 0.9]) == pytest.approx(300, rel=1e-10)


@pytest.mark.parametrize("route", [on_two_ranks_too("plain"), "learned", "adapted"])
def test_a_hot_spot_in_dirichlet_data_is_stated_or_resolved(route):
    V, T, v, (x, _) = square()
    bc = DirichletBC(V, 20 + 5 * PROFILES["bell"]((x - 0.41) / 0.005) / 0.005, 3)
    problem = fe.Problem(inner(grad(T), grad(v)) * dx == 0, T, bc, outputs={"mean": lambda T: T * dx})
    solution = SOLVERS[route](problem).solve()
    error = abs(solution.output("mean") - 25)
    assert error < 25e-3 if route == "adapted" else 0.9 < solution.output_error("mean") / error < 2


@pytest.mark.mpi
def test_the_peak_of_dirichlet_data_is_in_the_error_of_a_maximum():
    V, T, v, (x, _) = square()
    bc = DirichletBC(V, 20 + 100 * exp(-(((x - 0.41) / 1e-4) ** 2)), 3)
    outputs = {"hottest": fe.Maximum(lambda T: T), "on top": fe.Maximum(lambda T: T, ds(4))}
    solution = fe.StandardSolver(fe.Problem(inner(grad(T), grad(v)) * dx == 0, T, bc, outputs=outputs)).solve()
    assert solution.output_error("hottest") == pytest.approx(100, rel=0.05) and solution.output_error("on top") < 0.1


@pytest.mark.parametrize("width", [1e-3, on_two_ranks_too(1e-5)])
@pytest.mark.parametrize(
    "kind",
    ["value", "film", pytest.param("flux", marks=pytest.mark.long), pytest.param("source", marks=pytest.mark.long)],
)
def test_a_spot_that_no_degree_resolves_is_in_the_errors_of_its_peak_and_its_energy(kind, width):
    """The right values are those of a Gaussian on a half plane, on a half space and in all space."""
    V = FunctionSpace(box("triangle" if kind in ("value", "film") else "tetrahedron", 3), "CG", 1)
    T, v, x = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    centre = (0.47 * (kind == "source"), 0.41, 0.56)[: len(x)]
    r = (x - as_vector(centre)) / Constant(width)
    spot = exp(-dot(r, r))
    F, bcs = inner(grad(T), grad(v)) * dx, [DirichletBC(V, 0, 2), *[DirichletBC(V, spot, 1)] * (kind == "value")]
    terms = {
        "film": 1e9 * (T - spot) * v * ds(1),
        "flux": -spot / Constant(width) * v * ds(1),
        "source": -spot / Constant(width**2) * v * dx,
    }
    outputs = {"peak": fe.Maximum(lambda T: T), "probe": centre, "energy": lambda T: inner(grad(T), grad(T)) * dx}
    solution = fe.StandardSolver(fe.Problem(F + terms.get(kind, 0) == 0, T, bcs, outputs=outputs)).solve()
    peak = {"flux": np.sqrt(np.pi) / 2, "source": 0.5}.get(kind, 1)
    energy = 1 if len(x) == 2 else (np.pi / 2) ** 1.5 * width
    for name, right in {"peak": peak, "probe": peak, "energy": energy}.items():
        assert 1 / 4 < solution.output_error(name) / abs(solution.output(name) - right) < 4, name


def test_dirichlet_data_that_vanish_at_every_node_are_not_taken_for_zero():
    V, T, v, (x, _) = square()
    bc = DirichletBC(V, 1 + sin(12 * pi * x) ** 2, 3)
    solution = fe.StandardSolver(
        fe.Problem(inner(grad(T), grad(v)) * dx == 0, T, bc, outputs={"mean": lambda T: T * dx})
    ).solve()
    assert solution.output("mean") == pytest.approx(1) and solution.output_error("mean") == pytest.approx(0.5, rel=0.3)


def rod(cells=4):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 2)
    return V, Function(V), TestFunction(V), SpatialCoordinate(V.mesh())[0], Constant(0)


def timed_by_a_function(degree):
    def source(x, t):
        arrival = Function(FunctionSpace(x.ufl_operands[0].ufl_domain(), "DG", degree)).interpolate(7 + 10 * x)
        return conditional(And(t > arrival, t < arrival + 0.02), 50, 0)

    return source


SOURCES = {
    "a shot at the start": lambda x, t: conditional(t < 5e-9, 2e8, 0),
    "a late shot": lambda x, t: conditional(abs(t - 41.3) < 1e-6, 5e5, 0),
    "a train of pulses": lambda x, t: conditional(cos(pi * (t - 3) / 5) > cos(pi * 1e-4), 1e3 / 6, 0),
    "a smooth pulse": lambda x, t: exp(-(((t - 41.3) / 1e-6) ** 2)) / (1e-6 * sqrt(pi)),
    "one exponent": lambda x, t: exp(-(((t - 41.3) / 1e-3) ** 2) - ((x - 0.3) / 1e-3) ** 2) / (1e-6 * pi),
    "a torch": lambda x, t: 37.5 * max_value(0, 1 - ((x - 10 * (t - 7)) / 0.2) ** 2),
    "cell by cell": timed_by_a_function(0),
    "a front": timed_by_a_function(1),
}


@pytest.mark.long("a front", "a train of pulses")
@pytest.mark.parametrize("source", [on_two_ranks_too(own) if own == "cell by cell" else own for own in SOURCES])
def test_a_pulse_of_any_length_gives_all_its_heat(source):
    _, T, v, x, t = rod()
    F = (Dt(T) * v + T.dx(0) * v.dx(0) - SOURCES[source](x, t) * v) * dx
    problem = fe.Problem(F == 0, T, time=(t, 0, 60), outputs={"mean": lambda T: T * dx})
    solution = fe.StandardSolver(problem).solve()
    error = abs(solution.output("mean") - 1)
    assert error < 2 * solution.output_error("mean") < 0.01 if source == "a front" else error < 1e-3


def test_the_stated_error_holds_a_pulse_that_the_users_steps_pass_over():
    _, T, v, x, t = rod()
    F = (Dt(T) * v + T.dx(0) * v.dx(0) - (0.1 + SOURCES["a smooth pulse"](x, t)) * v) * dx
    problem = fe.Problem(F == 0, T, time=(t, 0, 60), outputs={"mean": lambda T: T * dx})
    solution = fe.StandardSolver(problem, steps=10).solve()
    assert solution.output("mean") == pytest.approx(6) and 1 <= solution.output_error("mean") < 2


@pytest.mark.mpi
def test_a_hot_spot_at_the_start_keeps_its_heat():
    _, T, v, x, t = rod()
    start = 20 + PROFILES["bell"]((x - 0.43) / 1e-5) / 1e-5
    problem = fe.Problem(
        (Dt(T) * v + T.dx(0) * v.dx(0)) * dx == 0, T, time=(t, 0, 1), initial=start, outputs={"mean": lambda T: T * dx}
    )
    assert fe.StandardSolver(problem).solve().output("mean") == pytest.approx(21, rel=1e-6)
    interpolated = fe.StandardSolver(problem, steps=8).solve()
    assert 1 <= interpolated.output_error("mean") / (21 - interpolated.output("mean")) < 2


def test_materials_that_meet_inside_a_cell_are_stated_in_time():
    V, T, v, x, t = rod(8)
    F = (Dt(T) * v + conditional(x < 0.33, 100, 1) * T.dx(0) * v.dx(0)) * dx - v * ds(2)
    problem = fe.Problem(F == 0, T, DirichletBC(V, 0, 1), time=(t, 0, 20), outputs={"end": (1,)})
    solution = fe.StandardSolver(problem).solve()
    assert 0.5 < solution.output_error("end") / np.abs(solution.output("end") - 0.6733) < 3


@pytest.mark.long
@pytest.mark.long
def test_what_a_cut_cell_has_lost_during_a_pulse_is_still_stated_later():
    def solved(cells):
        V = FunctionSpace(UnitIntervalMesh(cells), "CG", 2)
        T, v, t, (x,) = Function(V), TestFunction(V), Constant(0), SpatialCoordinate(V.mesh())
        k, heat = conditional(x < 0.34, 0.004, 1), conditional(And(t > 0.3, t < 0.301), 1000, 0) * x
        F = (Dt(T) * v + k * T.dx(0) * v.dx(0) - heat * v) * dx + 2 * T * v * ds(2)
        outputs = {"mean": lambda T: T * dx, "warm": lambda T: conditional(T > 0.12, 1, 0) * dx, "probe": (0.83,)}
        return fe.StandardSolver(fe.Problem(F == 0, T, time=(t, 0, 1), outputs=outputs)).solve()

    cut, fitted = solved(8), solved(200)
    for name in ("mean", "warm", "probe"):
        assert abs(cut.output(name) - fitted.output(name)) < 2 * cut.output_error(name), name


def test_the_load_of_a_steep_front_is_integrated_as_its_weak_form():
    """Mitchell's (2013) wave front. Its source cancels to a hundredth within each cell."""
    V, T, v, (x, y) = square()
    front = atan(1000 * (sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2) - 0.7))
    stiffness, bc = inner(grad(T), grad(v)) * dx, DirichletBC(V, front, "on_boundary")
    strong, weak = (
        fe.StandardSolver(fe.Problem(stiffness - load * dx == 0, T, bc)).solve().at((0.3, 0.4))
        for load in (-div(grad(front)) * v, inner(grad(front), grad(v)))
    )
    assert strong == pytest.approx(weak, abs=0.01)
