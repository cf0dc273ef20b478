"""A study of a solid, with no training: the corner of a building with a balcony, case 3 of EN ISO 10211.

It checks the standard's own design against the published values. Then it sweeps 1,000 choices of insulation and
materials, and learns from the few of them that it has to solve on the mesh.
"""

import time
from pathlib import Path

import numpy as np
from _demo import parse_command_line, say
from _surface import draw_surface
from firedrake import *
from matplotlib.figure import Figure

import firedrake_enrich as fe

INNER_LEAF, INSULATION, OUTER_LEAF, SLAB, FINISH = 1, 2, 3, 4, 5
LOWER_ROOM, UPPER_ROOM, OUTSIDE = 1, 2, 3
AIR = {LOWER_ROOM: 20, UPPER_ROOM: 15, OUTSIDE: 0}  # °C
FILM = {LOWER_ROOM: 5, UPPER_ROOM: 5, OUTSIDE: 20}  # W/(m² K)

STANDARD = dict(thickness=0.05, insulation=0.04, inner_leaf=0.7, outer_leaf=1.0, slab=2.5)
# As Feel++, OneSimulation and QuickField quote them. A program passes within 1% and 0.1 K.
FLOWS = {"from lower room": 46.09, "from upper room": 13.89, "to outside": 59.98}  # W
TEMPERATURES = {"coldest below": 11.32, "coldest above": 11.11}  # °C

# The solver stops each solve as soon as the tolerance allows, and picks p-multigrid unless told otherwise.
petsc = {"ksp_type": "cg"}


def thermal_bridge(degree):
    mesh = Mesh(str(Path(__file__).resolve().parent / "meshes" / "thermal_bridge.msh"))
    V = FunctionSpace(mesh, "CG", degree)
    T, v = TrialFunction(V), TestFunction(V)
    x, y, z = SpatialCoordinate(mesh)

    mu = fe.Parameters(
        thickness=(0.04, 0.2),  # of the insulation, in m; the others are conductivities, in W/(m K)
        insulation=(0.02, 0.06),
        inner_leaf=(0.2, 1.2),
        outer_leaf=(0.5, 1.5),
        slab=(0.6, 2.6),
    )
    k = {INNER_LEAF: mu.inner_leaf, INSULATION: mu.insulation, OUTER_LEAF: mu.outer_leaf, SLAB: mu.slab, FINISH: 1.0}
    conduction = sum(k[material] * inner(grad(T), grad(v)) * dx(material) for material in k)
    films = sum(FILM[side] * (T - AIR[side]) * v * ds(side) for side in AIR)

    def thickened(depth):
        """The mesh's insulation lies between 0.1 and 0.15. It grows outwards, and pushes the outer leaf along."""
        inside_insulation = 0.15 - (0.15 - depth) * mu.thickness / 0.05
        return conditional(
            depth > 0.15, depth, conditional(depth > 0.1, inside_insulation, depth + 0.05 - mu.thickness)
        )

    def inflow(T, side):
        return FILM[side] * (AIR[side] - T) * ds(side)

    outputs = {
        "from lower room": lambda T: inflow(T, LOWER_ROOM),
        "from upper room": lambda T: inflow(T, UPPER_ROOM),
        "to outside": lambda T: -inflow(T, OUTSIDE),
        "coldest below": (0.3, 0.3, 1.0),
        "coldest above": (0.3, 0.3, 1.2),
    }
    shape = as_vector([thickened(x), thickened(y), z])
    return fe.Problem(conduction + films == 0, parameters=mu, outputs=outputs, deformation=shape)


def compare_with_the_standard(solution):
    rows = []
    for name, published in (FLOWS | TEMPERATURES).items():
        limit = 0.01 * published if name in FLOWS else 0.1
        value = solution.output(name)
        rows.append(
            [name, f"{value:.2f}", f"{published:.2f}", limit, "yes" if abs(value - published) <= limit else "NO"]
        )
    return fe.studies.Table(["output", "here", "published", "limit", "passes"], rows)


def draw(solution, designs):
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    part = figure.add_subplot(1, 2, 1, projection="3d", title="The standard's design")
    figure.colorbar(draw_surface(part, solution), ax=part, label="Temperature [°C]", shrink=0.8)
    study = figure.add_subplot(1, 2, 2, title=f"{len(designs['slab']):,} designs")
    thickness = 100 * np.array(designs["thickness"])
    dots = study.scatter(designs["to outside"], designs["coldest above"], s=12, c=thickness)
    study.plot(solution.output("to outside"), solution.output("coldest above"), "r*", ms=14, label="The standard's")
    study.set(xlabel="Heat lost [W]", ylabel="Coldest point of the upper room [°C]")
    study.legend()
    figure.colorbar(dots, ax=study, label="Insulation [cm]", shrink=0.8)
    return figure


if __name__ == "__main__":
    options = parse_command_line("thermal_bridge", trains=False)
    problem = thermal_bridge(degree=2 if options.small else 3)
    solver = fe.LearningSolver(problem, 1e-4, output="to outside", solver_parameters=petsc)

    solution = solver.solve(**STANDARD)
    comparison = compare_with_the_standard(solution)
    say(f"EN ISO 10211, case 3, on {problem.space.dim():,} unknowns. Flows are in W, and temperatures in °C.")
    say(comparison)
    comparison.save(options.output / "standard.csv")

    samples = problem.parameters.sample(10 if options.small else 10_000 if options.full else 1000)
    began = time.perf_counter()
    designs = fe.studies.sweep(solver, samples)
    say(f"\n{len(samples):,} designs took {time.perf_counter() - began:.0f} s.")
    say(f"{solver.mesh_solves - 1} of them needed the mesh.")
    designs.save(options.output / "designs.csv")

    fe.studies.Study(designs, draw(solution, designs)).save(options.output / "study")
    say(f"The part and the study are drawn in {options.output / 'study.png'}.")
