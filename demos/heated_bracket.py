"""A part with corners, in SI units: steady heat flow in a 60 x 40 mm bracket with a rectangular window.

Heat enters at the tip of the arm. The foot is bolted to a cold wall along a part of its base, air cools the window, and
the other sides are insulated. There is no exact solution, and nothing below says where the corners are.
"""

import numpy as np
from _demo import Demo, say
from _geometry import polygon_mesh
from firedrake import *
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import firedrake_enrich as fe

MM = 1e-3
OUTLINE = MM * np.array([(0, 0), (15, 0), (25, 0), (25, 25), (60, 30), (60, 40), (0, 40)])
WINDOW = MM * np.array([(8, 18), (16, 18), (16, 32), (8, 32)])
WALL, TIP, COOLED = 1, 5, (8, 9, 10, 11)

mesh = polygon_mesh(OUTLINE, 3 * MM, [WINDOW])
V = FunctionSpace(mesh, "CG", 1)
u, v = TrialFunction(V), TestFunction(V)

mu = fe.Parameters(film=(50, 1000))  # W/(m² K)
conductivity, heat_flux = Constant(45), Constant(2e4)  # W/(m K), W/m²
problem = fe.Problem(
    conductivity * inner(grad(u), grad(v)) * dx + mu.film * u * v * ds(COOLED) == heat_flux * v * ds(TIP),
    bcs=DirichletBC(V, 0, WALL),
    parameters=mu,
)
petsc = {"ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "hypre"}
instances = [dict(film=400)]


def default(**options):
    """The shipped prior is from a few seconds with snapshots=True, which keeps its file small. This gains more."""
    return fe.train(problem, **options)


def reference(degree=5):
    graded = polygon_mesh(OUTLINE, 2 * MM, [WINDOW], smallest=1e-5 * MM)
    return fe.StandardSolver(problem.on(graded, degree), quadrature_degree=2 * degree)


def where_the_errors_lie(truth, solutions):
    vertices = polygon_mesh(OUTLINE, 0.5 * MM, [WINDOW]).coordinates
    points, cells = (
        COMM_WORLD.allgather(a) for a in (vertices.dat.data_ro_with_halos, vertices.cell_node_map().values)
    )
    cells = np.vstack([part + sum(map(len, points[:rank])) for rank, part in enumerate(cells)])
    points = np.vstack(points)
    exact, triangles = truth.at(points), Triangulation(*(points / MM).T, cells)
    errors = {name: abs(solution.at(points) - exact) for name, solution in solutions.items()}
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    first, *others = figure.subplots(2, 2, sharex=True, sharey=True).flat
    figure.colorbar(first.tripcolor(triangles, exact, shading="gouraud", cmap="inferno"), label="K above the wall")
    first.set(title="temperature", aspect="equal", ylabel="mm")
    for axes, (name, error) in zip(others, errors.items()):
        picture = axes.tripcolor(triangles, error + 1e-12, shading="gouraud", norm=LogNorm(1e-8, 1))
        figure.colorbar(picture, label="K")
        axes.set(title=f"error of {name}", aspect="equal")
    rows = [[name, solutions[name].space.dim(), float(error.max())] for name, error in errors.items()]
    return fe.studies.Study(fe.studies.Table(["method", "unknowns", "largest error [K]"], rows), figure)


if __name__ == "__main__":
    demo = Demo(__file__, problem, reference(), lambda nodes: mesh, instances, quick_samples=4)
    prior = demo.prior(default)
    methods = {
        "plain": lambda problem: fe.StandardSolver(problem, petsc),
        "additive": lambda problem: fe.AdditiveSolver(problem, prior, solver_parameters=petsc),
        "plain P2": lambda problem: fe.StandardSolver(problem.on(degree=2), petsc),
    }
    demo.gains(methods, full_nodes=(20,))
    if not demo.small:
        solvers = {"plain P1": methods["plain"], "plain P2": methods["plain P2"], "enriched P1": methods["additive"]}
        solutions = {name: make(problem).solve(**instances[0]) for name, make in solvers.items()}
        demo.show("errors", "Where the errors lie", where_the_errors_lie(reference().solve(), solutions))
        say(f"\nThe errors are drawn in {demo.output / 'errors.png'}.")
