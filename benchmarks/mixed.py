"""Mixed problems: DFG 2D-1 after training, the gain on a smooth flow, and a sweep of the channel against stock Newton.

usage: mixed.py dfg [SECONDS] | smooth [SECONDS] | sweep [DESIGNS]
"""

import sys
import tempfile
from pathlib import Path

import gmsh
import numpy as np
from _common import demo, report, timed
from firedrake import *

import firedrake_enrich as fe

TOLERANCE = 1e-4
DESIGNS_OF_THE_RIVAL = 8
flow = demo("cylinder_flow")


def dfg(seconds="300"):
    problem = flow.channel(fe.read_gmsh(flow.MESH)[0], fe.Parameters(viscosity=(0.8e-3, 2e-3)))
    prior, seconds = timed(lambda: fe.train(problem, seconds=float(seconds)))
    solvers = {"plain": fe.StandardSolver(problem), "enriched": fe.AdditiveSolver(problem, prior)}
    solutions = {name: solver.solve(viscosity=1e-3) for name, solver in solvers.items()}
    table = flow.against_the_benchmark(solutions)
    report("dfg", table.columns, table.rows)
    stated = [own.output_error("drag") / own.output("drag") for own in solutions.values()]
    columns = ["unknowns", "training [s]", "on snapshots", "stated in the plain drag", "in the enriched"]
    report("dfg_training", columns, [[problem.space.dim(), seconds, "snapshots" in prior.settings, *stated]])


def smooth(seconds="120"):
    """Kovasznay's flow, behind a grid."""
    mesh = RectangleMesh(8, 8, 1, 1, originX=-0.5, originY=-0.5)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w = Function(W)
    (u, p), (v, q), (x, y) = split(w), TestFunctions(W), SpatialCoordinate(mesh)
    mu = fe.Parameters(reynolds=(20, 60))
    decay = mu.reynolds / 2 - sqrt(mu.reynolds**2 / 4 + 4 * pi**2)
    wake = exp(decay * x)
    exact = as_vector([1 - wake * cos(2 * pi * y), decay / (2 * pi) * wake * sin(2 * pi * y)])
    F = (inner(grad(u), grad(v)) / mu.reynolds + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)) * dx
    problem = fe.Problem(F == 0, w, DirichletBC(W.sub(0), exact, "on_boundary"), mu)
    prior, seconds = timed(lambda: fe.train(problem, seconds=float(seconds)))
    level = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    plain, enriched = fe.StandardSolver(problem, nullspace=level), fe.AdditiveSolver(problem, prior, nullspace=level)
    rows = []
    for design in mu.sample(5, seed=7):
        ours = enriched.solve(**design)
        error = ours.relative_error(exact, field=0)
        gain = plain.solve(**design).relative_error(exact, field=0) / error
        rows.append([seconds, "snapshots" in prior.settings, error, ours.estimate(field=0), gain])
    report("kovasznay", ["training [s]", "on snapshots", "velocity's error", "stated", "gain"], rows)


def fine_channel():
    with tempfile.TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(str(Path(folder, "channel.msh")))
        if COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(flow.MESH.with_suffix(".geo")))
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
            gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.2)
            gmsh.model.mesh.generate(2)
            gmsh.write(path)
            gmsh.finalize()
        COMM_WORLD.barrier()
        return flow.movable_channel(Mesh(path))


class NewtonLoop:
    """Stock Newton with MUMPS, from the last solution, and no further than the tolerance needs."""

    def __init__(self, problem):
        self.problem = problem
        compiler = {"quadrature_degree": 5}
        equation = NonlinearVariationalProblem(
            problem.residual, problem.unknown, problem.bcs, form_compiler_parameters=compiler
        )
        direct = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        newton = {"snes_linesearch_type": "basic", "snes_rtol": TOLERANCE}
        self.solver = NonlinearVariationalSolver(equation, solver_parameters=direct | newton)

    def __call__(self, design):
        self.problem.parameters.assign(**design)
        self.solver.solve()
        return self.solver.snes.getIterationNumber()


def sweep(count="1000"):
    problem = fine_channel()
    designs = problem.parameters.sample(int(count))

    def study():
        solver = fe.LearningSolver(problem, TOLERANCE, output="drag")
        return solver, fe.studies.sweep(solver, designs)

    (solver, table), seconds = timed(study)
    checked = np.linspace(0, len(designs) - 1, DESIGNS_OF_THE_RIVAL + 1).astype(int)[1:]
    loop = NewtonLoop(problem)
    loop(designs[0])  # compiles
    iterations, of_the_rival = timed(lambda: [loop(designs[number]) for number in checked])
    plain = fe.StandardSolver(problem, quadrature_degree=6)
    doubtful = np.argsort(np.divide(table["drag error"], table["drag"]))[-DESIGNS_OF_THE_RIVAL:]
    checked = np.union1d(checked, doubtful)
    error = max(abs(table["drag"][k] / plain.solve(**designs[k]).output("drag") - 1) for k in checked)
    per_design = of_the_rival / DESIGNS_OF_THE_RIVAL
    columns = ["unknowns", "designs", "snapshots", "seconds", "Newton [s/design]", "iterations", "speed", "error"]
    speed = per_design * len(designs) / seconds
    row = [
        problem.space.dim(),
        len(designs),
        solver.mesh_solves,
        seconds,
        per_design,
        np.mean(iterations),
        speed,
        error,
    ]
    report("channel_sweep", columns, [row])


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or [""]
    benchmarks = {own.__name__: own for own in (dfg, smooth, sweep)}
    if name not in benchmarks:
        sys.exit(__doc__)
    benchmarks[name](*arguments)
