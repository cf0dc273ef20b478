"""Two materials, from a Gmsh file in SI units: half of a finned aluminium heat sink on a copper spreader.

A chip heats the spreader from below, and air cools the fins. The alloy's conductivity and the film coefficient are
parameters. There is no exact solution, and nothing below says where the materials meet.
"""

from pathlib import Path

from _demo import Demo
from _geometry import graded_mesh
from firedrake import *

import firedrake_enrich as fe

COPPER, ALUMINIUM = 1, 2
CHIP, AIR = 1, 2
MESHES = Path(__file__).resolve().parent / "meshes"

mesh = Mesh(str(MESHES / "heat_sink.msh"))
V = FunctionSpace(mesh, "CG", 1)
u, v = TrialFunction(V), TestFunction(V)

mu = fe.Parameters(alloy=(90, 230), film=(50, 500))  # W/(m K), W/(m² K)
heat_flux = Constant(5e4)  # W/m²
conduction = inner(grad(u), grad(v))
problem = fe.Problem(  # for the temperature above the air's
    390 * conduction * dx(COPPER) + mu.alloy * conduction * dx(ALUMINIUM) + mu.film * u * v * ds(AIR)
    == heat_flux * v * ds(CHIP),
    parameters=mu,
)
petsc = {"ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "hypre"}
instances = [dict(alloy=160, film=200)]


def default(**options):
    """The shipped prior is from a few seconds with snapshots=True, which keeps its file small. This gains more."""
    return fe.train(problem, **options)


def reference(smallest=1e-8):
    """Return a plain solver of degree 5, on a mesh that is graded at every vertex of the drawing."""
    graded = graded_mesh(MESHES / "heat_sink.geo", 1.5e-3, smallest)
    return fe.StandardSolver(problem.on(graded, 5), quadrature_degree=10)


if __name__ == "__main__":
    demo = Demo(__file__, problem, None, lambda nodes: mesh, instances, quick_samples=2)
    prior = demo.prior(default)
    demo.exact = reference() if demo.full else reference(3e-5 if demo.small else 1e-6)
    methods = {
        "plain": lambda problem: fe.StandardSolver(problem, petsc),
        "additive": lambda problem: fe.AdditiveSolver(problem, prior, solver_parameters=petsc),
        "plain P2": lambda problem: fe.StandardSolver(problem.on(degree=2), petsc),
    }
    demo.gains(methods, full_nodes=(20,))
    demo.pictures(methods["additive"])
