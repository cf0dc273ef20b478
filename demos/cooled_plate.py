"""A real part, in SI units: steady heat flow in a 100 x 60 x 3 mm plate with a chip and three cooling channels.

The unknown is the temperature above the coolant's. The conductivity, the heat load and the film coefficient are
parameters, and there is no exact solution. 200 designs are solved to a requested tolerance.
"""

import time

import numpy as np
from _demo import Demo, say
from _geometry import holed_mesh
from firedrake import *
from matplotlib.figure import Figure

import firedrake_enrich as fe

THICKNESS, CHIP, CHIP_RADIUS, COOLANT = 0.003, (0.04, 0.034), 0.012, 300.0
HOLES = {"inlet": (0.018, 0.018, 0.007), "middle": (0.066, 0.016, 0.007), "outlet": (0.08, 0.042, 0.007)}
BOUNDARY = {name: marker for marker, name in enumerate(["insulated", *HOLES], start=1)}
TOLERANCE = 1e-3

mesh = holed_mesh(lambda s: s.addRectangle(0, 0, 0, 0.1, 0.06), list(HOLES.values()), 0.01, degree=2, edges_per_hole=12)
V = FunctionSpace(mesh, "CG", 1)
u, v = TrialFunction(V), TestFunction(V)
offset = SpatialCoordinate(mesh) - Constant(CHIP)

mu = fe.Parameters(conductivity=(150, 400), load=(10, 40), film=(2000, 6000))  # W/(m K), W, W/(m² K)
heating = mu.load / (pi * CHIP_RADIUS**2 * THICKNESS) * exp(-dot(offset, offset) / CHIP_RADIUS**2)
channels = ds(tuple(BOUNDARY[name] for name in HOLES))
problem = fe.Problem(
    mu.conductivity * inner(grad(u), grad(v)) * dx + mu.film * u * v * channels == heating * v * dx,
    parameters=mu,
)
petsc = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
instances = [dict(conductivity=237, load=30, film=4000)]


def default(**options):
    """The shipped prior is from a few seconds with snapshots=True, which keeps its file small. This gains more."""
    return fe.train(problem, **options)


def reference():
    return fe.StandardSolver(problem.refined().on(degree=5), petsc, quadrature_degree=12)


def sweep(solver, designs):
    began = time.perf_counter()
    return solver().solve_many(designs), time.perf_counter() - began


def peak_temperatures(designs, solutions):
    near_chip = CHIP + np.mgrid[-0.004:0.004:41j, -0.002:0.008:41j].reshape(2, -1).T
    rows = [[*design.values(), COOLANT + float(s.at(near_chip).max())] for design, s in zip(designs, solutions)]
    table, figure = fe.studies.Table([*mu, "peak"], rows), Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.scatter(table["load"], table["peak"], c=table["film"]), label="film coefficient [W/(m² K)]")
    axes.set(xlabel="heat load [W]", ylabel="peak temperature [K]")
    return fe.studies.Study(table, figure)


def compare_with_plain_fem(demo, prior, designs, solutions, seconds):
    """Plain FEM is given, for free, the fastest space that meets the tolerance on the checked designs."""
    checked = reference().solve_many(designs[: 10 if demo.full else 3])

    def worst(solutions):
        return max(solution.relative_error(truth) for solution, truth in zip(solutions, checked))

    training = float(prior.history["seconds"][-1])
    rows = [["adaptive, with estimates", solutions[-1].space.dim(), worst(solutions), 0.0, seconds]]
    enriched, seconds = sweep(lambda: fe.AdditiveSolver(problem, prior), designs)
    rows.append(["enriched P1", problem.space.dim(), worst(enriched), training, seconds])
    for degree in (1, 2, 3, 4) if demo.full else (1, 2, 3):
        level = problem.on(degree=degree)
        while worst(fe.StandardSolver(level).solve_many(designs[: len(checked)])) > TOLERANCE:
            level = level.refined()
        plain, seconds = sweep(lambda level=level: fe.StandardSolver(level), designs)
        rows.append([f"plain P{degree}", level.space.dim(), worst(plain), 0.0, seconds])
    demo.table("times", ["method", "unknowns", "largest checked error", "training [s]", "sweep [s]"], rows)


if __name__ == "__main__":
    demo = Demo(__file__, problem, None, None, instances)
    prior, designs = demo.prior(default), mu.sample(200)[: 2 if demo.small else None]
    # This needs no prior: it adapts the mesh, and learns a reduced basis on it.
    solutions, seconds = sweep(lambda: fe.AdaptiveSolver(problem, None, TOLERANCE), designs)
    peaks = peak_temperatures(designs, solutions)
    peaks.save(demo.output / "peaks")
    hottest = int(np.argmax(peaks.table["peak"]))
    say(f"The peak temperature runs from {min(peaks.table['peak']):.2f} to {peaks.table['peak'][hottest]:.2f} K.")
    if not demo.small:
        solutions[hottest].save(demo.output / "hottest.pvd")
        fe.studies.pictures(solutions[hottest]).save(demo.output / "solution")
        compare_with_plain_fem(demo, prior, designs, solutions, seconds)
