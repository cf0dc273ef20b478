"""A design study: the cheapest cooling fin that keeps a chip within 40 K of the air.

A longer fin costs metal, and a higher film coefficient costs fan power. The mesh is that of a fin of 20 mm, which a
deformation stretches. scipy follows the gradients, and a fine plain solve on the true shape checks the optimum.
"""

import numpy as np
from _demo import Demo, say
from _geometry import joined_mesh
from firedrake import *
from matplotlib.figure import Figure
from scipy.optimize import minimize

import firedrake_enrich as fe

MM, LIMIT = 1e-3, 40.0
PITCH, MESHED_LENGTH = 4 * MM, 20 * MM
FIN, CHIP, AIR, MIRROR = 2, 1, 2, 3
RANGES = dict(length=(10 * MM, 40 * MM), film=(50, 400))  # m, W/(m² K)


def mesh_of(length, size=0.7 * MM, smallest=None):
    """Mesh half of one fin, from x = 0 on, and its share of the base."""
    base, fin = [(-3 * MM, 0), (0, 0), (0, PITCH), (-3 * MM, PITCH)], [(0, 0), (length, 0), (length, MM), (0, MM)]

    def side(x, y):
        return CHIP if x < -2.9 * MM else AIR if 0.1 * MM < y < 0.9 * PITCH else MIRROR

    return joined_mesh([base, fin], side, size, smallest)


def heat_flow(V, film):
    u, v = TrialFunction(V), TestFunction(V)
    return 60 * inner(grad(u), grad(v)) * dx + film * u * v * ds(AIR) == 2.5e4 * v * ds(CHIP)


mesh, mu = mesh_of(MESHED_LENGTH), fe.Parameters(**RANGES)
x, y = SpatialCoordinate(mesh)
problem = fe.Problem(
    heat_flow(FunctionSpace(mesh, "CG", 1), mu.film),
    parameters=mu,
    outputs={"chip": lambda u: u / PITCH * ds(CHIP), "tip": (MESHED_LENGTH, 0)},
    deformation={FIN: as_vector([x * mu.length / MESHED_LENGTH, y])},
)
petsc = {"ksp_type": "preonly", "pc_type": "cholesky"}
instances = [dict(length=35 * MM, film=350)]
UNITS = np.array([20 * MM, 150])


def default(**options):
    """The shipped prior is from a few seconds with snapshots=True, which keeps its file small. This gains more."""
    return fe.train(problem, **options)


def cost(design):
    """Metal and fan power, for a design in UNITS."""
    return design[0] + 0.5 * design[1] ** 2


def optimise(solver):
    def solved(design):
        return solver.solve(**dict(zip(mu, design * UNITS)))

    cool_enough = {
        "type": "ineq",
        "fun": lambda design: 1 - solved(design).output("chip") / LIMIT,
        "jac": lambda design: -UNITS * list(solved(design).gradient("chip").values()) / LIMIT,
    }
    path, bounds = [list(instances[0].values()) / UNITS], np.array(list(RANGES.values())) / UNITS[:, None]
    minimize(cost, path[0], method="SLSQP", bounds=bounds, constraints=cool_enough, callback=path.append, tol=1e-10)
    return np.array(path) * UNITS, solved(path[-1])


def checked(length, film):
    """Return the chip's temperature by Firedrake alone, with P4 on a graded mesh of the true shape."""
    u = Function(FunctionSpace(mesh_of(length, smallest=1e-4 * MM), "CG", 4))
    solve(heat_flow(u.function_space(), Constant(film)), u)
    return assemble(u / PITCH * ds(CHIP))


def picture(solver, path):
    lengths, films = np.meshgrid(*(np.linspace(*ends, 21) for ends in RANGES.values()))
    designs = [dict(length=length, film=film) for length, film in zip(lengths.flat, films.flat)]
    table, figure = fe.studies.sweep(solver, designs), Figure(figsize=(6.5, 4.5), layout="constrained")
    axes, chip = figure.subplots(), np.reshape(table["chip"], lengths.shape)
    figure.colorbar(axes.contourf(lengths / MM, films, cost([lengths / UNITS[0], films / UNITS[1]]), 14), label="cost")
    axes.contourf(lengths / MM, films, chip, [LIMIT, np.inf], colors="white", alpha=0.6)
    axes.clabel(
        axes.contour(lengths / MM, films, chip, [20, 30, LIMIT, 60], colors="black", linewidths=0.7), fmt="%d K"
    )
    axes.plot(path[:, 0] / MM, path[:, 1], "o-", color="tab:red", markersize=4, label="SLSQP", clip_on=False)
    axes.plot(path[-1, 0] / MM, path[-1, 1], "*", color="tab:red", markersize=14, label="optimum")
    axes.set(xlabel="length [mm]", ylabel="film coefficient [W/(m² K)]", title="Pale designs are too hot")
    axes.legend(loc="upper left")
    return fe.studies.Study(table, figure)


if __name__ == "__main__":
    demo = Demo(__file__, problem, None, None, instances)
    prior = demo.prior(default)
    path, best = optimise(fe.AdditiveSolver(problem, prior, solver_parameters=petsc))
    row = [*path[-1].tolist(), len(path) - 1, best.output("chip"), best.output_error("chip"), checked(*path[-1])]
    demo.table("optimum", [*mu, "iterations", "chip", "chip error", "fine plain chip"], [row])
    say(f"The two differ by {abs(row[3] - row[5]):.1e} K.")
    if not demo.small:
        picture(fe.AdaptiveSolver(problem, None, 1e-4, output="chip"), path).save(demo.output / "designs")
        fe.studies.pictures(best).save(demo.output / "solution")
        say(f"The designs and the optimiser's path are drawn in {demo.output / 'designs.png'}.")
