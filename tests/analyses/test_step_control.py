"""Steps that are chosen by their own error, and quantities that they conserve."""

import numpy as np
import pytest
from cases import on_two_ranks_too
from firedrake import *
from irksome import Dt, GaussLegendre

import firedrake_enrich as fe


def slab(stored, cells=4, **ranges):
    """It is insulated, and gets 2 units of heat. `stored` gives the rate at which it takes that up."""
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 1)
    T, v, t = Function(V), TestFunction(V), Constant(0)
    F = (stored(T, t) * v + T.dx(0) * v.dx(0) - 2 * v) * dx
    return fe.Problem(F == 0, T, time=(t, 0, 1), outputs={"mean": lambda T: T * dx})


def enthalpy(T, t):
    return Dt(T + min_value(max_value((T - 0.4) / 0.002, 0), 1))


@pytest.mark.parametrize("steps", [on_two_ranks_too(None), 3])
def test_the_heat_of_melting_is_conserved_by_any_steps(steps):
    assert fe.StandardSolver(slab(enthalpy), steps=steps).solve().output("mean") == pytest.approx(1, rel=1e-7)


def test_it_is_conserved_beside_a_prior():
    prior = fe.Prior(lambda x, mu: 0.7 * mu[:, 0] + 0 * x[:, 0])
    assert fe.AdditiveSolver(slab(enthalpy), prior, steps=5).solve().output("mean") == pytest.approx(1, rel=1e-7)


@pytest.mark.mpi
def test_a_volume_that_jumps_keeps_its_content():
    solution = fe.StandardSolver(slab(lambda c, t: Dt(conditional(t < 0.5, 1, 4) * c))).solve()
    assert solution.output("mean") == pytest.approx(0.5, rel=1e-9) and solution.at_time(0.4).output(
        "mean"
    ) == pytest.approx(0.8)


CAPACITIES = {
    "bell": lambda z: exp(-(z**2)) / sqrt(pi),
    "band": lambda z: conditional(And(z > -1, z < 1), 0.5, 0),
}


@pytest.mark.parametrize("shape", [on_two_ranks_too("bell"), "band"])
def test_a_narrow_peak_of_the_capacity_is_not_passed_over(shape):
    problem = slab(lambda T, t: (1 + CAPACITIES[shape]((T - 0.403) / 1e-3) / 1e-3) * Dt(T))
    assert fe.StandardSolver(problem).solve().output("mean") == pytest.approx(1, rel=2e-3)
    by_the_users = fe.StandardSolver(problem, steps=4).solve()
    assert 0.9 < by_the_users.output_error("mean") / abs(by_the_users.output("mean") - 1) < 2


def string(periods):
    V = VectorFunctionSpace(UnitIntervalMesh(8), "CG", 2, dim=2)
    w, v, t, (x,) = Function(V), TestFunction(V), Constant(0), SpatialCoordinate(V.mesh())
    mu = fe.Parameters(c=(periods, 3 * periods))
    F = ((Dt(w[0]) - w[1]) * v[0] + Dt(w[1]) * v[1] + mu.c**2 * w[0].dx(0) * v[1].dx(0)) * dx
    outputs = {"middle": fe.PointValue(lambda w: w[0], (0.5,))}
    start = as_vector([sin(pi * x), 0])
    return fe.Problem(F == 0, w, DirichletBC(V, 0, (1, 2)), mu, time=(t, 0, 1), initial=start, outputs=outputs)


def test_a_wave_keeps_its_amplitude():
    solution = fe.StandardSolver(string(8)).solve(c=16)
    assert solution.output("middle") == pytest.approx(1, rel=1e-3)


@pytest.mark.long
def test_the_stated_error_holds_a_wave_that_the_users_steps_damp_away():
    solution = fe.StandardSolver(string(20), steps=8).solve(c=40)
    assert abs(solution.output("middle")) < 1e-3 and 1 <= solution.output_error("middle") < 2


@pytest.mark.long
def test_learned_waves_keep_their_amplitudes_and_share_their_steps():
    solver = fe.LearningSolver(string(5), 1e-4, "middle")
    speeds = [12, 10, 8, 6, 11]
    table = fe.studies.sweep(solver, {"c": speeds})
    assert table["middle"] == pytest.approx(np.cos(np.pi * np.array(speeds)), abs=2e-3)
    assert max(table["middle error"]) < 0.02 and solver.mesh_solves <= 3
    assert "since it needs shorter steps.\n" in solver.explain()  # once, with no count of such choices


def test_steps_that_ring_without_end_are_refused():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t, (x,) = Function(V), TestFunction(V), Constant(0), SpatialCoordinate(V.mesh())
    F = (conditional(x < 0.5, 1, 0) * Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    problem = fe.Problem(F == 0, u, DirichletBC(V, 1, 2), time=(t, 0, 1), initial=sin(9 * x))
    with pytest.raises(ConvergenceError, match="too fast"):
        fe.StandardSolver(problem, tableau=GaussLegendre(1)).solve()


def test_a_derivative_that_is_zero_is_known():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    T, v, t, mu = Function(V), TestFunction(V), Constant(0), fe.Parameters(k=(0.5, 2))
    F = (Dt(T) * v + mu.k * T.dx(0) * v.dx(0) - cos(pi * t) * v) * dx
    problem = fe.Problem(F == 0, T, parameters=mu, time=(t, 0, 1), outputs={"mean": lambda T: T * dx})
    assert fe.StandardSolver(problem).solve(k=1).gradient("mean")["k"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("step", [tanh, lambda y: 1 / (1 + exp(-y))], ids=["tanh", "logistic"])
def test_the_capacity_of_a_steep_enthalpy_is_finite_far_from_its_step(step):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    T, v = Function(V), TestFunction(V)
    F = (Dt(T + step(T / Constant(0.01))) * v + T.dx(0) * v.dx(0)) * dx(degree=2)
    problem = fe.Problem(F == 0, T, time=(Constant(0), 0, 1))
    for far in (-50, 50):
        problem.unknown.assign(far)
        assert assemble(problem.matrices[1]).M.values.sum() == pytest.approx(1)
