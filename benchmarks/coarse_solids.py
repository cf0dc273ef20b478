"""Solids from the coarse mesh that a user would draw.

usage: python benchmarks/coarse_solids.py adaptive|trained|le11 [PART...]

adaptive    1,000 designs by AdaptiveSolver, against the stock loop on the trusted mesh
trained     300 s of training, and then enriched P1
le11        NAFEMS LE11, from a curved mesh
"""

import sys
import tempfile
import time
from pathlib import Path

import gmsh
import numpy as np
from _common import report
from _loop import Loop, first_output, seconds_per_design
from _solids import COARSE, PARTS
from firedrake import *

import firedrake_enrich as fe

DESIGNS, TRAINING_SECONDS = 1000, 300
TOLERANCES = dict(bridge=5e-3, package=5e-3, bracket=1e-2, sink=5e-3, blocks=5e-3)
# The first output at parameters.sample(3, seed=4711), extrapolated from P3 on three graded meshes. Good to 1e-3.
REFERENCE = dict(
    bridge=(0.94631, 0.36457, 0.40655),
    package=(37.951, 25.113, 32.805),
    bracket=(44.877, 87.885, 96.445),
    sink=(60.232, 166.09, 218.42),
    blocks=(0.048906, 0.048898, 0.055378),
)


def checked_designs(problem):
    return problem.parameters.sample(3, seed=4711)


def worst_error(name, values):
    return abs(np.divide(values, REFERENCE[name]) - 1).max()


def sweep(name, count):
    """Return the table of a new solver's sweep, which ends with the checked designs, and its seconds."""
    problem = PARTS[name](1, COARSE)
    designs, began = problem.parameters.sample(count, seed=1)[3:] + checked_designs(problem), time.perf_counter()
    table = fe.studies.sweep(fe.AdaptiveSolver(problem, None, TOLERANCES[name], output=first_output(problem)), designs)
    return table, time.perf_counter() - began


def adaptive(names):
    rows = []
    for name in names or PARTS:
        sweep(name, 3)  # compiles
        (table, seconds), trusted = sweep(name, DESIGNS), PARTS[name]()
        loop = DESIGNS * seconds_per_design(Loop(trusted), trusted.parameters.sample(8, seed=1))
        values, errors = (np.array(table[first_output(trusted) + suffix][-3:]) for suffix in ("", " error"))
        measured = [worst_error(name, values), (errors / values).max(), sum(map(bool, table["failure"]))]
        rows.append([name, int(np.median(table["unknowns"])), seconds, loop / seconds, *measured])
    report("solids_adaptive", ["part", "unknowns", "seconds", "speed-up", "error", "stated", "failures"], rows)


def trained(names):
    rows = []
    for name in names or PARTS:
        problem, began = PARTS[name](1, COARSE), time.perf_counter()
        prior, output = fe.train(problem, seconds=TRAINING_SECONDS, seed=7), first_output(problem)
        seconds, record = time.perf_counter() - began, prior.settings["snapshots"]
        errors, costs = [], []
        for solver in (fe.StandardSolver(problem), fe.AdditiveSolver(problem, prior)):

            def answer(design, solver=solver, output=output):
                return solver.solve(**design).output(output)

            errors.append(worst_error(name, [answer(design) for design in checked_designs(problem)]))
            costs.append(seconds_per_design(answer, problem.parameters.sample(60), unmeasured=10))
        rows.append([name, seconds, record["unknowns"], record["modes"], *errors, 1e3 * costs[1], costs[1] / costs[0]])
    columns = ["part", "training [s]", "unknowns", "modes", "plain P1", "enriched P1", "design [ms]", "over plain P1"]
    report("solids_trained", columns, rows)


def write_le11(path):
    """Revolve the outline by a right angle."""
    gmsh.initialize(interruptible=False)
    occ, s = gmsh.model.occ, np.sqrt(0.5)
    outline = [(1, 0), (1.4, 0), (np.sqrt(1.4**2 - 0.5), s), (1, s + 0.69), (1, s + 1.09), (s, s + 1.09), (s, s)]
    points, centre = [occ.addPoint(r, 0, z) for r, z in outline], occ.addPoint(0, 0, 0)
    curves = [
        occ.addCircleArc(start, centre, end) if number in (1, 6) else occ.addLine(start, end)
        for number, (start, end) in enumerate(zip(points, [*points[1:], points[0]]))
    ]
    occ.revolve([(2, occ.addPlaneSurface([occ.addCurveLoop(curves)]))], 0, 0, 0, 0, 0, 1, np.pi / 2)
    occ.synchronize()
    faces = {tag: occ.getCenterOfMass(2, tag) for _, tag in gmsh.model.getEntities(2)}
    for name, axis, places in (("x", 0, [0]), ("y", 1, [0]), ("z", 2, [0, s + 1.09])):
        tags = [tag for tag, middle in faces.items() if np.isclose(middle[axis], places, atol=1e-6).any()]
        gmsh.model.addPhysicalGroup(2, tags, name=name)
    gmsh.model.addPhysicalGroup(3, [1], name="steel")
    options = {"General.Terminal": 0, "Mesh.MeshSizeMin": 0.3, "Mesh.MeshSizeMax": 0.3, "Mesh.ElementOrder": 2}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def le11(_):
    """A cylinder, a taper and a sphere under temperature. NAFEMS gives -105 MPa at the inner edge of the base."""
    with tempfile.TemporaryDirectory() as folder:
        write_le11(path := Path(folder, "le11.msh"))
        mesh, groups = fe.read_gmsh(path)
    V, (x, y, z) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

    def stress(w):
        strain = sym(grad(w)) - 2.3e-4 * (sqrt(x**2 + y**2) + z) * Identity(3)
        return 210e3 / 1.3 * (strain + 0.3 / 0.4 * tr(strain) * Identity(3))

    problem = fe.Problem(
        inner(stress(TrialFunction(V)), grad(TestFunction(V))) * dx == 0,
        bcs=[DirichletBC(V.sub(axis), 0, groups[name]) for axis, name in enumerate("xyz")],
        outputs={"stress": fe.PointValue(lambda w: stress(w)[2, 2], (1, 0, 0))},
    )
    solvers = {
        "plain P1": lambda: fe.StandardSolver(problem),
        "adaptive, 1e-2": lambda: fe.AdaptiveSolver(problem, None, 1e-2, output="stress"),
        "adaptive, 1e-3": lambda: fe.AdaptiveSolver(problem, None, 1e-3, output="stress"),
        "enriched P1, 60 s": lambda: fe.AdditiveSolver(problem, fe.train(problem, seconds=60)),
    }
    rows = []
    for name, make in solvers.items():
        began, solution = time.perf_counter(), make().solve()
        value, seconds = solution.output("stress"), time.perf_counter() - began
        rows.append(
            [name, mesh.cell_set.size, solution.space.dim(), f"{value:.2f}", solution.output_error("stress"), seconds]
        )
    report("solids_le11", ["solver", "coarse cells", "unknowns", "stress [MPa]", "stated error", "seconds"], rows)


if __name__ == "__main__":
    commands = {command.__name__: command for command in (adaptive, trained, le11)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](sys.argv[2:])
