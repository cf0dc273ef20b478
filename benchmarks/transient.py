"""Problems in time: NAFEMS T3, two gains after training, and a sweep of a pulsed chip against stock Irksome.

usage: transient.py t3 | smooth | quench | chip [DESIGNS] | rivals
"""

import sys

import numpy as np
from _common import demo, report, timed
from _solids import TRUSTED, package_mesh
from firedrake import *
from irksome import Dt, RadauIIA, TimeStepper

import firedrake_enrich as fe

T3 = 36.603116  # by a Fourier series
STEPS = 100
TOLERANCE = 1e-3
DESIGNS_OF_THE_RIVAL = 3


def t3():
    V = FunctionSpace(IntervalMesh(10, 0.1), "CG", 1)
    T, v, t = Function(V), TestFunction(V), Constant(0)
    F = 7200 * 440.5 * Dt(T) * v * dx + 35 * inner(grad(T), grad(v)) * dx
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 100 * sin(pi * t / 40), 2)]
    problem = fe.Problem(F == 0, T, bcs, time=(t, 0, 32), outputs={"T": (0.08,)})
    prior, seconds = timed(lambda: fe.train(problem))
    rows = []
    for name, solver in {
        "plain P1": fe.StandardSolver(problem, steps=64),
        "enriched P1": fe.AdditiveSolver(problem, prior, steps=64),
    }.items():
        solution = solver.solve()
        value = solution.output("T")
        rows.append([name, f"{value:.6f}", abs(value / T3 - 1), solution.output_error("T") / T3, seconds])
    report("t3", ["method", "T", "relative error", "stated", "training [s]"], rows)


def gains(name, problem, truth, seconds):
    prior, seconds = timed(lambda: fe.train(problem, seconds=seconds))
    plain, enriched = fe.StandardSolver(problem, steps=64), fe.AdditiveSolver(problem, prior, steps=64)
    rows = []
    for design in problem.parameters.sample(5, seed=7):
        exact = truth(design)
        ours = enriched.solve(**design)
        error = ours.relative_error(exact)
        rows.append([seconds, error, ours.estimate(), plain.solve(**design).relative_error(exact) / error])
    report(name, ["training [s]", "error", "stated", "gain"], rows)


def smooth():
    mesh = UnitSquareMesh(10, 10)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    x, y = SpatialCoordinate(mesh)
    mu = fe.Parameters(k=(0.2, 1), drift=(0, 2))
    clock = variable(t)
    exact = exp(-mu.k * clock) * sin(pi * x - mu.drift * clock) * cos(2 * y) + x * y * clock
    source = diff(exact, clock) - mu.k * div(grad(exact))
    F = Dt(u) * v * dx + mu.k * inner(grad(u), grad(v)) * dx - source * v * dx
    problem = fe.Problem(F == 0, u, DirichletBC(V, exact, "on_boundary"), mu, time=(t, 0, 1), initial=exact)
    gains("smooth", problem, lambda design: exact, 90)


def quench():
    """A steel bar of 40 by 20 mm at 850 °C is dropped into water at 30 °C."""
    V = FunctionSpace(RectangleMesh(12, 6, 0.04, 0.02), "CG", 1)
    T, v, t = Function(V), TestFunction(V), Constant(0)
    mu = fe.Parameters(k=(20, 50), film=(2000, 20_000))
    F = 4e6 * Dt(T) * v * dx + mu.k * inner(grad(T), grad(v)) * dx + mu.film * (T - 30) * v * ds
    problem = fe.Problem(F == 0, T, parameters=mu, time=(t, 0, 5), initial=850)
    truth = fe.StandardSolver(problem.on(RectangleMesh(48, 24, 0.04, 0.02), 4), tableau=RadauIIA(3))
    gains("quench", problem, lambda design: truth.solve(**design), 90)


def pulsed_package():
    """The demo's chip, on the trusted mesh of `_solids.package`. Return its form too."""
    return demo("pulsed_chip").pulsed_chip(package_mesh(TRUSTED))


def stage_solvers(rtol):
    """The rivals' options. Each sets its preconditioner up once in a run."""
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    hypre = {"ksp_type": "preonly", "pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.7}
    smoother = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"}
    p_multigrid = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.P1PC"}
    p_multigrid |= {"pmg_mg_levels": smoother, "pmg_mg_coarse": direct}
    krylov = {"ksp_type": "gmres", "ksp_rtol": rtol}
    split = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
    rana = {"pc_type": "python", "pc_python_type": "irksome.RanaLD"}
    return {
        "MUMPS": direct,
        "stages by MUMPS": krylov | split | {"fieldsplit": direct | {"pc_type": "cholesky"}},
        "stages by BoomerAMG": krylov | split | {"fieldsplit": hypre},
        "stages by p-multigrid": krylov | split | {"fieldsplit": p_multigrid},
        "RanaLD, BoomerAMG": krylov | rana | {"aux": split | {"fieldsplit": hypre}},
    }


class IrksomeLoop:
    """Gives a design's peak junction temperature by stock Irksome."""

    def __init__(self, problem, F, options):
        self.problem = problem
        self.t, self.T = problem.time.constant, problem.unknown
        compiler = {"quadrature_degree": 4}
        self.weights = assemble(derivative(problem.outputs["junction"], self.T))
        self.stepper = TimeStepper(
            F,
            RadauIIA(2),
            self.t,
            Constant(1 / STEPS),
            self.T,
            solver_parameters={"snes_type": "ksponly", "mat_type": "aij"} | options,
            constant_jacobian=True,
            form_compiler_parameters=compiler,
        )

    def __call__(self, design, steps=STEPS):
        self.problem.parameters.assign(**design)
        self.stepper.invalidate_jacobian()
        self.stepper.stages.zero()
        peak = 0.0
        for step in range(steps):
            self.t.assign(step / STEPS)
            self.stepper.advance()
            peak = max(peak, COMM_WORLD.allreduce(self.weights.dat.data_ro @ self.T.dat.data_ro))
        self.T.zero()
        return peak


def rivals():
    problem, F = pulsed_package()
    (design,) = problem.parameters.sample(1)
    rows = []
    for name, options in stage_solvers(TOLERANCE).items():
        loop = IrksomeLoop(problem, F, options)
        loop(design, steps=1)  # compiles
        peak, seconds = timed(lambda: loop(design))  # noqa: B023
        rows.append([name, f"{peak:.6f}", seconds])
    report("transient_rivals", ["options", "peak", "seconds"], rows)


def chip(count="200", rival="MUMPS"):
    problem, F = pulsed_package()
    designs = problem.parameters.sample(int(count))

    def study():
        solver = fe.LearningSolver(problem, TOLERANCE, output="junction", steps=STEPS)
        return solver, fe.studies.sweep(solver, designs)

    (solver, table), seconds = timed(study)
    loop = IrksomeLoop(problem, F, stage_solvers(TOLERANCE)[rival])
    loop(designs[0], steps=1)  # compiles
    checked = np.linspace(0, len(designs) - 1, DESIGNS_OF_THE_RIVAL + 1).astype(int)[1:]
    peaks, of_the_rival = timed(lambda: [loop(designs[number]) for number in checked])
    per_design = of_the_rival / len(checked)
    error = max(abs(table["junction peak"][number] / peak - 1) for number, peak in zip(checked, peaks))
    stated = np.median(np.divide(table["junction peak error"], table["junction peak"]))
    columns = [
        "unknowns",
        "designs",
        "snapshots",
        "seconds",
        "Irksome [s/design]",
        "speed",
        "error",
        "stated with steps",
    ]
    speed = per_design * len(designs) / seconds
    row = [problem.space.dim(), len(designs), solver.mesh_solves, seconds, per_design, speed, error, stated]
    report("pulsed_chip", columns, [row])


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or [""]
    benchmarks = {own.__name__: own for own in (t3, smooth, quench, chip, rivals)}
    if name not in benchmarks:
        sys.exit(__doc__)
    benchmarks[name](*arguments)
