"""Problems in time, against manufactured solutions, stock Irksome and NAFEMS T3."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from cases import on_two_ranks_too, order, train, warming
from firedrake import *
from irksome import PEPRK, BackwardEuler, Dt, GaussLegendre, RadauIIA, TimeStepper, lag

import firedrake_enrich as fe


def travelling_wave(cells, degree=1, nonlinear=False):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", degree)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    (x,), mu = SpatialCoordinate(V.mesh()), fe.Parameters(k=(2, 4))
    exact = 2 + sin(mu.k * x - 2 * t)
    conductivity = (lambda u: u) if nonlinear else (lambda u: 1)
    source = -2 * cos(mu.k * x - 2 * t) - div(conductivity(exact) * grad(exact))
    F = Dt(u) * v * dx + conductivity(u) * inner(grad(u), grad(v)) * dx - source * v * dx
    bc = DirichletBC(V, exact, "on_boundary")
    return fe.Problem(F == 0, u, bc, mu, time=(t, 0, 1), initial=exact, outputs={"middle": (0.5,)}), exact


def wave_prior(error):
    def model(x, mu):
        k, t = mu.T
        return 2 + torch.sin(k * x[:, 0] - 2 * t) + error * torch.cos(2 * x[:, 0] + 3 * t)

    return fe.Prior(model)


POOR = wave_prior(0.05)
METHODS = {
    "plain": fe.StandardSolver,
    "additive": lambda problem, **options: fe.AdditiveSolver(problem, POOR, **options),
    "multiplicative": lambda problem, **options: fe.MultiplicativeSolver(problem, POOR, **options),
}


def pulsed_rod(cells=20):
    """An insulated rod keeps all the heat of a pulse, so its mean is the pulse's length until that ends."""
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 2)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    mu = fe.Parameters(k=(0.05, 0.5), pulse=(0.1, 0.8))
    F = Dt(u) * v * dx + mu.k * inner(grad(u), grad(v)) * dx - conditional(t < mu.pulse, 1, 0) * v * ds(1)
    outputs = {"mean": lambda u: u * dx, "heated end": (0,)}
    return fe.Problem(F == 0, u, parameters=mu, time=(t, 0, 1), outputs=outputs), F


def heated_end(k, pulse, t):
    """By a Fourier series."""
    rates = k * (np.pi * np.arange(1, 200_000)) ** 2

    def since(t):
        return t + 1 / (3 * k) - 2 * np.sum(np.exp(-rates * t) / rates) if t > 0 else 0

    return since(t) - since(t - pulse)


@pytest.mark.long("multiplicative-False", "plain-True")
@pytest.mark.parametrize(
    ("method", "nonlinear"),
    [
        ("plain", False),
        on_two_ranks_too("additive", False),
        ("multiplicative", False),
        ("plain", True),
        ("additive", True),
    ],
)
def test_order_in_space(method, nonlinear):
    errors = []
    for cells in (8, 16):
        problem, exact = travelling_wave(cells, nonlinear=nonlinear)
        solution = METHODS[method](problem, steps=32).solve(k=3)
        errors.append(solution.relative_error(exact))
    assert order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.long("Gauss-Legendre")
@pytest.mark.parametrize(
    ("tableau", "expected"),
    [(BackwardEuler(), 1), (GaussLegendre(1), 2), (RadauIIA(2), 3)],
    ids=["backward Euler", "Gauss-Legendre", "Radau"],
)
def test_order_in_time_with_a_poor_prior(tableau, expected):
    problem, exact = travelling_wave(200, degree=3)
    solutions = [METHODS["additive"](problem, steps=steps, tableau=tableau).solve(k=3) for steps in (32, 64)]
    assert order([solution.relative_error(exact) for solution in solutions]) == pytest.approx(expected, abs=0.25)


def test_the_gain_is_that_of_the_priors_error():
    problem, exact = travelling_wave(8)
    solvers = [fe.AdditiveSolver(problem, wave_prior(error), steps=32) for error in (0.05, 5e-5)]
    poor, good = (solver.solve(k=3).relative_error(exact) for solver in solvers)
    assert poor / good == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize(("cells", "steps"), [(8, 32), (200, 3)], ids=["space", "time"])
def test_stated_errors_hold_whichever_part_is_larger(cells, steps):
    problem, exact = travelling_wave(cells)
    solution = METHODS["additive"](problem, steps=steps).solve(k=3)
    assert 0.7 < solution.estimate() / solution.relative_error(exact) < 1.5
    assert 0.7 < solution.output_error("middle") / abs(solution.output("middle") - 2 - np.sin(1.5 - 2)) < 10


def test_nafems_t3():
    V = FunctionSpace(IntervalMesh(10, 0.1), "CG", 1)
    T, v, t = Function(V), TestFunction(V), Constant(0)
    F = 7200 * 440.5 * Dt(T) * v * dx + 35 * inner(grad(T), grad(v)) * dx
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 100 * sin(pi * t / 40), 2)]
    problem = fe.Problem(F == 0, T, bcs, time=(t, 0, 32), outputs={"T": (0.08,)})
    solution = fe.AdditiveSolver(problem, train(problem, iterations=100), steps=64).solve()
    assert solution.output("T") == pytest.approx(36.603116, rel=1e-5)  # by a Fourier series
    assert float(t) == 0 and not T.dat.data_ro.any()


@pytest.mark.mpi
def test_a_plain_run_is_irksomes_own():
    problem, F = pulsed_rod()
    solution = fe.StandardSolver(problem, steps=10).solve(k=0.2, pulse=0.33)
    # The switch lies inside a step, which the stated error has to show.
    assert 1 < solution.output_error("mean") / abs(solution.output("mean") - 0.33) < 2
    t, u = problem.time.constant, problem.unknown
    stepper = TimeStepper(F, RadauIIA(2), t, Constant(0.1), u)
    means = [0]
    for step in range(10):
        t.assign(step / 10)
        stepper.advance()
        means.append(assemble(u * dx))
    assert solution.times == pytest.approx(np.linspace(0, 1, 11))
    assert solution.history("mean") == pytest.approx(means, abs=1e-9)


@pytest.fixture(scope="module")
def pulse():
    return fe.StandardSolver(pulsed_rod()[0]).solve(k=0.2, pulse=0.33)


def test_the_default_steps_follow_a_switch(pulse):
    assert pulse.history("mean") == pytest.approx(np.minimum(pulse.times, 0.33), abs=1e-11)
    assert pulse.at_time(0.6).output("heated end") == pytest.approx(heated_end(0.2, 0.33, 0.6), rel=1e-5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        pulse.at_time(1.5)


def test_gradients_are_those_of_the_whole_run(pulse):
    assert pulse.gradient("mean") == pytest.approx({"k": 0, "pulse": 1}, abs=1e-6)
    by_k = (heated_end(0.2001, 0.33, 1) - heated_end(0.1999, 0.33, 1)) / 2e-4
    assert pulse.gradient("heated end")["k"] == pytest.approx(by_k, rel=1e-4)


@pytest.mark.mpi
def test_save_writes_the_series(folder):
    solution = fe.StandardSolver(pulsed_rod()[0], steps=4).solve(k=0.2, pulse=0.9 * 0.8)
    solution.save(folder / "rod.pvd")
    frames = list(ElementTree.parse(folder / "rod.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == pytest.approx(solution.times)
    assert all((folder / frame.get("file")).exists() for frame in frames)
    solution.save(folder / "rod.h5")
    with CheckpointFile(str(folder / "rod.h5"), "r") as file:
        halfway = file.load_function(file.load_mesh(), "solution", idx=2)
    assert assemble(halfway * dx) == pytest.approx(0.5)


def test_histories_are_plotted(pulse):
    study = fe.studies.histories({"rod": pulse})
    assert [axes.get_ylabel() for axes in study.figure.axes] == ["mean", "heated end"]
    assert study.figure.axes[1].lines[0].get_ydata() == pytest.approx(pulse.history("heated end"))


def test_the_adaptive_solver_chooses_the_steps():
    problem, exact = travelling_wave(8)
    loose, tight = (fe.AdaptiveSolver(problem, POOR, tolerance).solve(k=3) for tolerance in (1e-3, 1e-5))
    assert loose.relative_error(exact) < 1e-3 and tight.relative_error(exact) < 1e-5
    assert len(loose.times) < len(tight.times)


@pytest.mark.mpi
def test_learned_runs_meet_the_tolerance(folder):
    problem, _ = pulsed_rod()
    designs = problem.parameters.sample(30)
    solver = fe.LearningSolver(problem, 1e-4, output="heated end", steps=20)
    table = fe.studies.sweep(solver, designs)
    plain = fe.studies.sweep(fe.StandardSolver(problem, steps=20), designs[::5], errors=False)
    assert solver.mesh_solves < 10
    for column in ("heated end", "heated end peak"):
        assert table[column][::5] == pytest.approx(plain[column], rel=1e-4)
    true_errors = np.subtract(table["heated end peak"], [heated_end(**own, t=own["pulse"]) for own in designs])
    assert (abs(true_errors) < 1.5 * np.array(table["heated end peak error"])).all()
    solver.prior.save(folder / "rod.safetensors")
    again = fe.LearningSolver(problem, 1e-4, "heated end", fe.Prior.load(folder / "rod.safetensors"), steps=20)
    assert again.solve(**designs[3]).output("heated end") == pytest.approx(table["heated end"][3], rel=2e-4)
    assert again.mesh_solves == 0


def test_a_nonlinear_run_is_learned():
    problem, _ = travelling_wave(16, nonlinear=True)
    learned = fe.LearningSolver(problem, 1e-4, steps=8).solve_many([{"k": k} for k in (2, 4, 3, 2.5)])
    plain = fe.StandardSolver(problem, steps=8).solve(k=2.5)
    assert learned[-1].relative_error(plain) < 1e-4


@pytest.mark.long
def test_a_quench_is_trained_on_runs():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    mu = fe.Parameters(k=(0.5, 1))
    F = Dt(u) * v * dx + mu.k * inner(grad(u), grad(v)) * dx
    problem = fe.Problem(F == 0, u, DirichletBC(V, 0, 1), mu, time=(t, 0, 0.1), initial=1)
    prior = train(problem, iterations=20)
    (x,) = SpatialCoordinate(V.mesh())
    waves = [(n + 0.5) * pi for n in range(8)]
    exact = sum(2 / w * exp(-mu.k * w**2 * t) * sin(w * x) for w in waves)
    plain, enriched = fe.StandardSolver(problem), fe.AdditiveSolver(problem, prior)
    assert "snapshots" in prior.settings
    assert plain.solve(k=0.7).relative_error(exact) > 50 * enriched.solve(k=0.7).relative_error(exact)


def test_mistakes_name_their_remedy(monkeypatch):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    diffusion = inner(grad(u), grad(v)) * dx
    heat = Dt(u) * v * dx + diffusion == 0
    with pytest.raises(ValueError, match=r"time=\(t, start, end\)"):
        fe.Problem(heat, u)
    with pytest.raises(ValueError, match="second time derivative.*first order"):
        fe.Problem(Dt(Dt(u)) * v * dx + diffusion == 0, u, time=(t, 0, 1))
    with pytest.raises(ValueError, match="needs an equation with Dt"):
        fe.Problem(diffusion == 0, u, time=(t, 0, 1))
    with pytest.raises(ValueError, match="steps must be"):
        fe.StandardSolver(fe.Problem(heat, u, time=(t, 0, 1)), steps=[0, 0.5])
    with pytest.raises(ValueError, match="for a problem in time"):
        fe.StandardSolver(fe.Problem(diffusion == 0, u, DirichletBC(V, 0, 1)), steps=4)
    monkeypatch.delitem(sys.modules, "irksome")
    with pytest.raises(ImportError, match="pip install irksome"):
        fe.Problem(heat, u, time=(t, 0, 1))


LAGGED = {
    "time": lambda u, v, t: lag(t) * u * v,
    "state": lambda u, v, t: lag(u) * u * v,
    "linear": lambda u, v, t: 0.1 * lag(u) * v,
    "gradient": lambda u, v, t: 0.01 * inner(grad(lag(u)), grad(v)),
}


@pytest.mark.parametrize("term", LAGGED)
def test_every_solver_lags_as_irksome_does(term):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 2)
    u, v, t, (x,), mu = Function(V), TestFunction(V), Constant(0), SpatialCoordinate(V.mesh()), fe.Parameters(k=(2, 4))
    u.interpolate(1 + x**2)

    def form(term):
        return (Dt(u) * v + 0.1 * inner(grad(u), grad(v)) + mu.k * term) * dx

    problem = fe.Problem(form(LAGGED[term](u, v, t)) == 0, u, parameters=mu, time=(t, 0, 1), outputs={"end": (1,)})
    steps = {"steps": 2, "tableau": BackwardEuler()}
    prior = fe.Prior(lambda x, mu: (1 + x[:, 0] ** 2) * (1 - mu[:, 1] / 2))  # which the space holds
    solvers = (
        fe.StandardSolver,
        lambda *a, **k: fe.LearningSolver(*a, 1e-6, **k),
        lambda *a, **k: fe.AdditiveSolver(*a, prior, **k),
    )
    ours = [make(problem, **steps).solve().output("end") for make in solvers]
    # UFL drops a lag that it differentiates through.
    as_meant = 0.01 * inner(lag(grad(u)), grad(v)) if term == "gradient" else LAGGED[term](u, v, t)
    stepper = TimeStepper(form(as_meant), BackwardEuler(), t, Constant(0.5), u, solver_parameters={"snes_rtol": 1e-12})
    for time in (0, 0.5):
        t.assign(time)
        stepper.advance()
    assert ours == pytest.approx([assemble(u * ds(2))] * 3, rel=1e-7)


def test_steps_may_span_fifteen_decades():
    steps = [0, *np.geomspace(1e-9, 1e6, 31)]
    solution = fe.StandardSolver(warming(end=1e6), steps=steps).solve(q=2)
    assert solution.history("middle") == pytest.approx(2 * np.array(steps), rel=1e-6, abs=0)
    assert solution.at_time(2e-9).output("middle") == pytest.approx(4e-9, rel=1e-6, abs=0)


def test_a_tableau_with_abscissae_before_the_step_and_nearly_twice_holds_its_data():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, v, t = Function(V).assign(1), TestFunction(V), Constant(0)
    F = (Dt(u) + sin(t)) * v * dx + 1e-3 * u.dx(0) * v.dx(0) * dx
    problem = fe.Problem(F == 0, u, DirichletBC(V, cos(t), 1), time=(t, 0, 1))
    assert fe.StandardSolver(problem, steps=10, tableau=PEPRK(7, 5, 6)).solve().at(0.0) == pytest.approx(np.cos(1))


def test_one_stage_takes_a_near_null_space():
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v = Function(V), TestFunction(V)
    problem = fe.Problem((inner(Dt(u), v) + inner(grad(u), grad(v)) - v[0]) * dx == 0, u, time=(Constant(0), 0, 1))
    shifts = VectorSpaceBasis([Function(V).assign(Constant(own)) for own in ((1, 0), (0, 1))])
    solver = fe.StandardSolver(problem, steps=2, tableau=BackwardEuler(), near_nullspace=shifts)
    assert solver.solve().at(0.5) == pytest.approx([1, 0])


def unsteady_stokes(enclosed):
    """A lid, or an inflow, that starts from rest."""
    mesh = UnitSquareMesh(6, 6)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, t, mu = Function(W), Constant(0), fe.Parameters(nu=(0.01, 0.2), rate=(2, 6))
    (u, p), (v, q), (x, y) = split(w), TestFunctions(W), SpatialCoordinate(mesh)
    F = (inner(Dt(u), v) + mu.nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    along, driven, walls = (x, 4, (1, 2, 3)) if enclosed else (y, 1, (3, 4))
    speed = as_vector([4 * along * (1 - along) * sin(mu.rate * t / 4), 0])
    bcs = [DirichletBC(W.sub(0), speed, driven), DirichletBC(W.sub(0), 0, walls)]
    outputs = {"energy": lambda w: inner(split(w)[0], split(w)[0]) * dx, "pressure": lambda w: x * split(w)[1] * dx}
    level = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]) if enclosed else None
    return fe.Problem(F == 0, w, bcs, mu, time=(t, 0, 1), outputs=outputs), F, bcs, level


@pytest.mark.parametrize("enclosed", [on_two_ranks_too(False), True], ids=["channel", "cavity"])
def test_unsteady_stokes_flow_is_learned_and_agrees_with_irksome(enclosed):
    problem, F, bcs, level = unsteady_stokes(enclosed)
    designs = problem.parameters.sample(30)
    solver = fe.LearningSolver(problem, 1e-4, steps=10, nullspace=level)
    learned = solver.solve_many(designs)
    assert solver.mesh_solves < 15 and "Irksome" not in solver.explain()
    plain = fe.StandardSolver(problem, steps=10, nullspace=level).solve(**designs[-1])
    w, t = problem.unknown, problem.time.constant
    direct = {"mat_type": "aij", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1, "snes_type": "ksponly"}
    stepper = TimeStepper(F, RadauIIA(2), t, Constant(0.1), w, bcs=bcs, solver_parameters=direct)
    for solution in (*learned[-3:], plain):
        problem.parameters.assign(**solution.parameters)
        w.zero()
        for step in range(10):
            t.assign(step / 10)
            stepper.advance()
        w.sub(1).assign(w.sub(1) - enclosed * assemble(w.sub(1) * dx))
        assert solution.relative_error(w) < (1e-9 if solution is plain else 1e-4)
        for name, form in problem.outputs.items():
            assert solution.output(name) == pytest.approx(assemble(form), rel=3e-4)
    w.zero()
    if enclosed:
        with pytest.raises(ValueError, match="singular"):
            fe.LearningSolver(problem, 1e-4)


def test_a_nonlinear_flow_from_rest_is_learned_and_meets_its_series():
    W = VectorFunctionSpace(mesh := UnitSquareMesh(6, 6), "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, mu = Function(W), fe.Parameters(nu=(0.3, 1), drop=(2, 8))
    (u, p), (v, q) = split(w), TestFunctions(W)
    F = (inner(Dt(u) + dot(grad(u), u), v) + mu.nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    equation, walls = F - mu.drop * v[0] * ds(1) == 0, DirichletBC(W.sub(0), 0, (3, 4))
    problem = fe.Problem(equation, w, walls, mu, time=(Constant(0), 0, 0.5), outputs={"flow": lambda w: w[0] * ds(2)})
    solver = fe.LearningSolver(problem, 1e-4, "flow", steps=10)
    last = solver.solve_many([*mu.sample(5), {"nu": 0.5, "drop": 4}])[-1]
    waves = np.pi * np.arange(1, 100, 2)
    assert last.output("flow") == pytest.approx(8 * (1 / 12 - (8 / waves**4 * np.exp(-(waves**2) / 4)).sum()), rel=3e-4)
    assert solver.mesh_solves < 4
