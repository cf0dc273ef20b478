"""A study in time, with no training: how hot a chip gets during a pulse of power.

It sweeps 200 choices of materials, cooling, hot spot and pulse. Each design takes 100 steps, on learned modes.
"""

import time
from pathlib import Path

from _demo import parse_command_line, say
from firedrake import *
from irksome import Dt

import firedrake_enrich as fe

BOARD, SUBSTRATE, CHIP, PASTE, LID = 1, 2, 3, 4, 5
UNDER, OVER = 1, 2
CAPACITY = {BOARD: 2.0e-3, SUBSTRATE: 2.9e-3, CHIP: 1.65e-3, PASTE: 2.1e-3, LID: 3.45e-3}  # J/(mm³ K)
CHIP_VOLUME = 6 * 6 * 0.7  # mm³
SHOWN = 4

# These are for Irksome's stages, which it solves only for a design that the modes fail on.
petsc = {"ksp_type": "preonly", "pc_type": "lu"}


def pulsed_chip(mesh, degree=2):
    """Lengths are in millimetres, times in seconds, and T is the rise above the air."""
    V = FunctionSpace(mesh, "CG", degree)
    T, v, t = Function(V), TestFunction(V), Constant(0)
    x, y, _ = SpatialCoordinate(mesh)

    mu = fe.Parameters(
        board=(5, 40),  # conductivities, in W/(m K)
        substrate=(2, 25),
        paste=(1, 10),
        lid=(150, 400),
        under=(10, 200),  # film coefficients, in W/(m² K)
        over=(500, 8000),
        x0=(-2, 2),  # the place of the hot spot
        y0=(-2, 2),
        pulse=(0.1, 0.8),
    )
    laminate = diag(as_vector([mu.board, mu.board, 0.5]))
    k = {BOARD: laminate, SUBSTRATE: mu.substrate, CHIP: 130, PASTE: mu.paste, LID: mu.lid}
    storage = sum(CAPACITY[layer] * Dt(T) * v * dx(layer) for layer in CAPACITY)
    conduction = sum(1e-3 * inner(k[layer] * grad(T), grad(v)) * dx(layer) for layer in k)
    films = 1e-6 * mu.under * T * v * ds(UNDER) + 1e-6 * mu.over * T * v * ds(OVER)
    hot_spot = exp(-((x - mu.x0) ** 2 + (y - mu.y0) ** 2) / 2)
    power = conditional(t < mu.pulse, 1, 0) * (0.05 + hot_spot)  # W/mm³

    F = storage + conduction + films - power * v * dx(CHIP)
    outputs = {"junction": lambda T: T / CHIP_VOLUME * dx(CHIP)}
    return fe.Problem(F == 0, T, parameters=mu, time=(t, 0, 1), outputs=outputs), F


if __name__ == "__main__":
    options = parse_command_line("pulsed_chip", trains=False)
    mesh = Mesh(str(Path(__file__).resolve().parent / "meshes" / "chip.msh"))
    problem, _ = pulsed_chip(mesh, degree=1 if options.small else 2)
    solver = fe.LearningSolver(problem, 1e-3, output="junction", steps=100, solver_parameters=petsc)

    samples = problem.parameters.sample(SHOWN if options.small else 200)
    began = time.perf_counter()
    designs = fe.studies.sweep(solver, samples)
    say(f"{len(samples)} designs on {problem.space.dim():,} unknowns took {time.perf_counter() - began:.0f} s.")
    say(f"{solver.mesh_solves} of them needed the mesh.")
    designs.save(options.output / "designs.csv")

    ranked = sorted(zip(designs["junction peak"], range(len(samples))), reverse=True)
    shown = [ranked[k * (len(ranked) - 1) // (SHOWN - 1)] for k in range(SHOWN)]
    say(f"The junction's peak rise is from {shown[-1][0]:.1f} to {shown[0][0]:.1f} K.")
    runs = {}
    for _, number in shown:
        design = samples[number]
        runs[f"{design['pulse']:.2f} s, paste of {design['paste']:.1f} W/(m K)"] = solver.solve(**design)
    study = fe.studies.histories(runs)
    study.figure.axes[0].set(xlabel="Time [s]", ylabel="The junction's rise [K]")
    study.save(options.output / "histories")
    say(f"Four histories, from the hottest design to the coolest, are drawn in {options.output / 'histories.png'}.")

    if options.full:
        next(iter(runs.values())).save(options.output / "hottest.pvd")
        say(f"ParaView plays the hottest from {options.output / 'hottest.pvd'}.")
