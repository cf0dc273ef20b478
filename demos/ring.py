"""Magnetostatics in SI units: -div(∇A / μ) = J around an iron ring, with eight wires inside it and eight outside.

The part is that of the FEniCSx tutorial's chapter on electromagnetics (Dokken). The iron's relative permeability and
the share of the current that comes back vary. The field lines are the contours of the potential A.
"""

from pathlib import Path

import numpy as np
from _demo import parse_command_line, say
from firedrake import *
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import firedrake_enrich as fe

MU_0 = 4e-7 * pi  # H/m

mesh, groups = fe.read_gmsh(Path(__file__).resolve().parent / "meshes" / "ring.msh")
V = FunctionSpace(mesh, "CG", 1)
A, v = TrialFunction(V), TestFunction(V)
air, iron, inner_wires, outer_wires = (dx(groups[name]) for name in ("air", "iron", "inner wires", "outer wires"))

mu = fe.Parameters(iron=(8, 5000), back=(0.5, 1.5))
energy = inner(grad(A), grad(v)) / MU_0
problem = fe.Problem(
    energy * (air + inner_wires + outer_wires) + energy / mu.iron * iron == v * inner_wires - mu.back * v * outer_wires,
    bcs=DirichletBC(V, 0, "on_boundary"),
    parameters=mu,
    outputs={"linkage": lambda A: A * inner_wires - A * outer_wires},
)
petsc = {"ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "hypre"}


def field_lines(solutions):
    x, y = np.meshgrid(*[np.linspace(-2, 2, 241)] * 2)
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    for axes, solution in zip(figure.subplots(1, 2, sharey=True), solutions):
        potential = solution.at(np.stack([x, y], axis=2))
        axes.add_patch(Circle((0, 0), 1.2, color="0.85"))
        axes.add_patch(Circle((0, 0), 1, color="white"))
        lines = axes.contour(x, y, 1e6 * potential, levels=30, linewidths=0.7)
        figure.colorbar(lines, label="A [µWb/m]")
        axes.set(title=f"Relative permeability {solution.parameters['iron']:g}", xlabel="m", aspect="equal")
    return figure


if __name__ == "__main__":
    options = parse_command_line("ring", trains=False)
    prior = fe.train(problem, iterations=8) if options.small else fe.train(problem)
    solver = fe.AdditiveSolver(problem, prior, solver_parameters=petsc)
    solutions = solver.solve_many([{"iron": 8, "back": 1}, {"iron": 60, "back": 1}])

    plain = fe.StandardSolver(problem, petsc)
    rows = []
    for solution in solutions:
        errors = plain.solve(**solution.parameters).relative_error(solution), solution.estimate()
        rows.append([solution.parameters["iron"], solution.output("linkage"), *errors])
    table = fe.studies.Table(["iron", "linkage", "error of plain P1", "stated error of enriched P1"], rows)
    say(table)
    fe.studies.Study(table, field_lines(solutions)).save(options.output / "field")
    say(f"The field lines are drawn in {options.output / 'field.png'}.")
