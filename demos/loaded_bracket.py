"""The lightest angle bracket whose fillet stays under a stress limit, from a coarse curved mesh and with no training.

The solver grades the mesh until the peak stress is known to 2%, and learns from the optimiser's designs as they come.
Lengths are in millimetres, forces in newtons and masses in grams.
"""

import gmsh
import numpy as np
from _demo import parse_command_line, say
from _surface import draw_field
from firedrake import *
from matplotlib.figure import Figure
from scipy.optimize import minimize

import firedrake_enrich as fe

LENGTH, HEIGHT, HALF_WIDTH = 70, 60, 12
MESHED = 10  # both thicknesses and the fillet's radius, in the mesh
YOUNG, POISSON, DENSITY = 70e3, 0.33, 2.7e-3
LOAD, LIMIT = 900, 120
RANGES = dict(leg=(8, 18), arm=(8, 18))
START = dict(leg=17, arm=17)

petsc = {"ksp_type": "cg"}


def write_mesh(path, size):
    """Mesh half of the bracket, with facets wherever the deformation has a kink."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, corner = gmsh.model.occ, 2 * MESHED
    elbow = occ.addBox(0, 0, 0, corner, HALF_WIDTH, corner)
    fillet = occ.addCylinder(corner, 0, corner, 0, HALF_WIDTH, 0, MESHED)
    leg = occ.addBox(0, 0, corner, MESHED, HALF_WIDTH, HEIGHT - corner)
    arm = occ.addBox(corner, 0, 0, LENGTH - corner, HALF_WIDTH, MESHED)
    occ.fragment(occ.cut([(3, elbow)], [(3, fillet)])[0], [(3, leg), (3, arm)])
    occ.synchronize()
    faces = {tag: occ.getCenterOfMass(2, tag) for _, tag in gmsh.model.getEntities(2)}
    for name, axis, place in (("clamp", 2, HEIGHT), ("tip", 0, LENGTH), ("symmetry", 1, 0)):
        gmsh.model.addPhysicalGroup(2, [tag for tag in faces if abs(faces[tag][axis] - place) < 1e-6], name=name)
    gmsh.model.addPhysicalGroup(2, [tag for tag in faces if gmsh.model.getType(2, tag) == "Cylinder"], name="fillet")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], name="aluminium")
    options = {"Mesh.MeshSizeMin": size / 4, "Mesh.MeshSizeMax": size, "Mesh.ElementOrder": 2}
    for name, value in (options | {"Mesh.MinimumCircleNodes": 16, "Mesh.HighOrderOptimize": 2}).items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def stress(w):
    strain = sym(grad(w))
    return YOUNG / (1 + POISSON) * (strain + POISSON / (1 - 2 * POISSON) * tr(strain) * Identity(3))


def von_mises(w):
    return sqrt(1.5 * inner(dev(stress(w)), dev(stress(w))))


def loaded_bracket(path):
    mesh, groups = fe.read_gmsh(path)
    V = VectorFunctionSpace(mesh, "CG", 1)
    w, v = TrialFunction(V), TestFunction(V)
    x, y, z = SpatialCoordinate(mesh)
    mu = fe.Parameters(**RANGES)

    def stretched(s, thickness, end):
        """Scale the elbow with its fillet, and leave the far end where it is."""
        beyond = end - (end - s) * (end - 2 * thickness) / (end - 2 * MESHED)
        return conditional(s < 2 * MESHED, s / MESHED * thickness, beyond)

    traction = LOAD / (2 * HALF_WIDTH * mu.arm)
    return fe.Problem(
        inner(stress(w), grad(v)) * dx == -traction * v[2] * ds(groups["tip"]),
        bcs=[DirichletBC(V, 0, groups["clamp"]), DirichletBC(V.sub(1), 0, groups["symmetry"])],
        parameters=mu,
        deformation=as_vector([stretched(x, mu.leg, LENGTH), y, stretched(z, mu.arm, HEIGHT)]),
        # Over the whole part the peak would be infinite, at the sharp edges of the clamp.
        outputs={"stress": fe.Maximum(von_mises, ds(groups["fillet"]))},
    )


def mass(design):
    leg, arm = design
    return DENSITY * 2 * HALF_WIDTH * (leg * HEIGHT + arm * (LENGTH - leg) + (1 - pi / 4) * leg * arm)


def optimise(solver):
    """Return the first solution and the last, and the optimiser's path."""
    solutions = {}

    def solved(design):
        if tuple(design) not in solutions:
            solutions[tuple(design)] = solver.solve(**dict(zip(RANGES, design)))
        return solutions[tuple(design)]

    strong_enough = {
        "type": "ineq",
        "fun": lambda design: 1 - solved(design).output("stress") / LIMIT,
        "jac": lambda design: -np.array(list(solved(design).gradient("stress").values())) / LIMIT,
    }
    path = [np.array(list(START.values()), dtype=float)]
    settings = dict(bounds=list(RANGES.values()), constraints=strong_enough, callback=path.append, tol=1e-3)
    minimize(mass, path[0], method="SLSQP", **settings)
    return solved(path[0]), solved(path[-1]), path


def draw(solutions, folder):
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for number, (title, solution) in enumerate(solutions.items(), 1):
        w = solution.save(folder / f"{title.lower()}.pvd")
        title = f"{title}: {mass(solution.parameters.values()):.0f} g, {solution.output('stress'):.0f} MPa"
        axes = figure.add_subplot(1, 2, number, projection="3d", title=title)
        surface = draw_field(axes, von_mises(w), w.function_space().mesh(), elevation=20, azimuth=-55)
        surface.set_clim(0, LIMIT)
    figure.colorbar(surface, ax=figure.axes, label="Von Mises stress [MPa]", shrink=0.8, extend="max")
    return figure


if __name__ == "__main__":
    options = parse_command_line("loaded_bracket", trains=False)
    if COMM_WORLD.rank == 0:
        options.output.mkdir(parents=True, exist_ok=True)
        write_mesh(options.output / "bracket.msh", size=20 if options.small else 8)
    problem = loaded_bracket(options.output / "bracket.msh")
    tolerance = 0.3 if options.small else 0.02
    solver = fe.AdaptiveSolver(problem, None, tolerance, output="stress", solver_parameters=petsc)
    first, best, path = optimise(solver)

    row = [*path[-1].tolist(), mass(path[-1]), best.output("stress"), best.output_error("stress"), best.space.dim()]
    table = fe.studies.Table([*RANGES, "mass", "stress", "stress error", "unknowns"], [row])
    say(f"After {len(path) - 1} iterations, from a mesh of {problem.space.dim():,} unknowns:")
    say(table)
    if options.small:
        table.save(options.output / "optimum.csv")
    else:
        fe.studies.Study(table, draw({"Start": first, "Optimum": best}, options.output)).save(
            options.output / "optimum"
        )
        say(f"Both halves are drawn in {options.output / 'optimum.png'}.")
