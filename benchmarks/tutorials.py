"""Problems from other people's tutorials, each with two parameters, after 60 s of training with the defaults.

usage: python benchmarks/tutorials.py [--network] [CASE...]

--network trains on the residual alone. Errors are against plain elements of a high degree, on a mesh that suits the
case. The set-up is what a first sweep of 50 designs with errors takes beyond a second one.
"""

import sys
import tempfile

import gmsh
import numpy as np
from _common import demo, report, seconds, timed
from firedrake import *

import firedrake_enrich as fe


def arguments(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return V, TrialFunction(V), TestFunction(V), *SpatialCoordinate(mesh)


def disc(size):
    with tempfile.TemporaryDirectory() as folder:
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(f"{folder}/disc.msh")
        gmsh.finalize()
        return fe.read_gmsh(f"{folder}/disc.msh")[0]


def ring():
    """The FEniCSx tutorial's iron ring between wires."""
    problem = demo("ring").problem
    return problem, problem.on(degree=7), [(10, 1), (300, 0.7), (4000, 1.3)]


def membrane():
    """The FEniCSx tutorial's round membrane under a narrow load."""
    V, w, v, x, y = arguments(disc(0.1))
    mu = fe.Parameters(sharpness=(8, 16), place=(0, 0.6))
    load = 4 * exp(-(mu.sharpness**2) * (x**2 + (y - mu.place) ** 2))
    equation = inner(grad(w), grad(v)) * dx == load * v * dx
    rim = DirichletBC(V, 0, "on_boundary")
    problem = fe.Problem(equation, bcs=rim, parameters=mu, outputs={"volume": lambda w: w * dx})
    return problem, problem.on(degree=7), [(12, 0.3), (15, 0.55), (9, 0.1)]


def gyre():
    """The linear part of Firedrake's demo of a wind-driven gyre, with its thin western current."""
    V, psi, v, _, y = arguments(UnitSquareMesh(16, 16))
    mu = fe.Parameters(drag=(0.01, 0.2), froude=(0, 2))
    a = (mu.drag * inner(grad(psi), grad(v)) + mu.froude * psi * v - psi.dx(0) * v) * dx
    coast = DirichletBC(V, 0, "on_boundary")
    outputs = {"energy": lambda psi: inner(grad(psi), grad(psi)) * dx}
    problem = fe.Problem(a == 1e-3 * sin(pi * y) * v * dx, bcs=coast, parameters=mu, outputs=outputs)
    lines = np.linspace(0, 1, 37)
    graded = TensorRectangleMesh(lines**2.5, np.sin(np.pi / 2 * lines) ** 2)
    return problem, problem.on(graded, 6), [(0.2, 1), (0.04, 0.3), (0.011, 1.5)]


def graetz():
    """Example 25 of scikit-fem: cold fluid enters a channel with a hot wall."""
    V, T, v, _, y = arguments(RectangleMesh(40, 8, 10, 0.5))
    mu = fe.Parameters(peclet=(30, 1000), slip=(0, 0.5))
    speed = mu.slip + 6 * (1 - mu.slip) * y * (1 - y)
    a = (inner(grad(T), grad(v)) + mu.peclet * speed * T.dx(0) * v) * dx
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 3)]
    problem = fe.Problem(a == 0, bcs=bcs, parameters=mu, outputs={"outflow": lambda T: 2 * speed * T * ds(2)})
    # The outlet has a weak layer too.
    along = np.append(5 * np.linspace(0, 1, 61) ** 6, 10 - 5 * np.linspace(1, 0, 17)[1:] ** 4)
    graded = TensorRectangleMesh(along, 0.5 * np.linspace(0, 1, 33) ** 4.5)
    return problem, problem.on(graded, 6), [(100, 0), (300, 0.4), (900, 0.1)]


def rock():
    """Darcy's flow through 24 x 24 blocks of a random permeability, as in a layer of SPE10."""
    V, p, v, x, y = arguments(UnitSquareMesh(24, 24, quadrilateral=True))
    cells = FunctionSpace(V.mesh(), "DG", 0)
    pixels = tuple((24 * Function(cells).interpolate(along).dat.data_ro).astype(int) for along in (x, y))
    k = Function(cells, val=np.random.default_rng(0).lognormal(0, 1, (24, 24))[pixels])
    mu = fe.Parameters(vertical=(0.1, 1), leak=(0, 1))
    a = k * (p.dx(0) * v.dx(0) + mu.vertical * p.dx(1) * v.dx(1)) * dx + mu.leak * p * v * ds(4)
    bcs = [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    problem = fe.Problem(a == 0, bcs=bcs, parameters=mu, outputs={"flow": lambda p: k * p.dx(0) * dx})
    return problem, problem.on(problem.refined().refined().mesh, 6), [(0.15, 0.1), (0.5, 0.5), (0.9, 0.9)]


def stock(problem, designs):
    """Return Firedrake's own solutions, and the seconds of one."""
    u = problem.unknown
    stated = NonlinearVariationalProblem(problem.written, u, problem.bcs)
    degree = {"quadrature_degree": 2 * problem.degree + 8} if "sharpness" in problem.parameters else {}
    stated.form_compiler_parameters = degree
    solver = NonlinearVariationalSolver(stated, solver_parameters={"snes_type": "ksponly"})
    found = []
    for design in designs:
        problem.parameters.assign(**design)
        solver.solve()
        found.append(u.copy(deepcopy=True))
    return found, seconds(solver.solve, 3) if problem.degree <= 4 else None


def measure(case, snapshots):
    problem, reference, rows = case()
    mu = problem.parameters
    designs = [dict(zip(mu, row)) for row in rows]
    prior, training = timed(lambda: fe.train(problem, snapshots=snapshots))
    solver, making = timed(lambda: fe.AdditiveSolver(problem, prior))
    first, second = (timed(lambda seed=seed: fe.studies.sweep(solver, mu.sample(50, seed)))[1] for seed in (1, 2))
    truths, _ = stock(reference, designs)
    W = reference.space

    def errors(fields):
        return np.array([errornorm(truth, field) / norm(truth) for truth, field in zip(truths, fields)])

    plain, times = {}, {}
    for degree in (1, 2, 4):
        found, times[degree] = stock(problem.on(degree=degree), designs)
        plain[degree] = errors(Function(W).interpolate(own) for own in found)
    solutions = solver.solve_many(designs)
    ours = errors(solution.interpolate(W) for solution in solutions)
    stated = [solution.estimate() for solution in solutions] / ours
    row = [case.__name__, "modes" if "snapshots" in prior.settings else "network", training]
    row += [float(np.exp(np.log(plain[1] / own).mean())) for own in (plain[2], plain[4], ours)]
    row += [min(plain[1] / ours), min(stated), max(stated), making + first - second, 20 * second, 1e3 * times[4]]
    print(*row, file=sys.stderr)
    return row


if __name__ == "__main__":
    cases = [case for case in (ring, membrane, gyre, graetz, rock) if case.__name__ in sys.argv]
    columns = ["case", "prior", "training [s]", "plain P2", "plain P4", "gain", "least"]
    columns += ["least stated / true", "most", "set-up [s]", "design [ms]", "plain P4 [ms]"]
    snapshots = False if "--network" in sys.argv else None
    report("tutorials", columns, [measure(case, snapshots) for case in cases or (ring, membrane, gyre, graetz, rock)])
