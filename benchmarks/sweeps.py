"""A verified sweep of a plane part, against the best plain finite elements.

usage: FIREDRAKE_ENRICH_THREADS=1 python benchmarks/sweeps.py [PART...]

Ours is a new `AdaptiveSolver` with no prior, on 1,000 designs, with two outputs and all estimates. All adapting and
learning count, but not the compiling of kernels. "Later" is a design of a second sweep. The rival is in _rival.py. It
gets the fastest of the degrees and graded meshes whose error is within the tolerance on five designs.
"""

import functools
import sys

import assemblies
import numpy as np
import polygons
from _common import demo, report, timed
from _geometry import joined_mesh, polygon_mesh
from _rival import Judge, Plain
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.mesh.cells import cell_values
from firedrake_enrich.mesh.refinement import refine
from firedrake_enrich.mesh.simplices import distances
from firedrake_enrich.prior.records import segments_of

ELL = [(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]


def graded(mesh, corners, smallest):
    """Refine towards some corners, until the cells at each are about as small as asked."""
    while True:
        nodes = cell_values(mesh.coordinates)
        sizes = np.ptp(nodes, axis=1).max(1)[:, None]
        touching = distances(nodes, segments_of(corners)).min(1) < 1e-3 * sizes
        if not (marks := (touching & (sizes > 1.4 * smallest)).any(1)).any():
            return mesh
        mesh = refine(mesh, marks)


def graded_families(meshes, problem):
    """Yield for each mesh its refinements, ever deeper at each corner as its exponent asks."""
    network = fe.train(problem, iterations=0, snapshots=False, measure=False)
    corners = [corner for corner in network.traits.corners if corner.least_exponent < 2.1]
    exponents = np.array([corner.least_exponent for corner in corners])

    def family(mesh, size):
        yield mesh
        for depth in np.arange(1, 8.0) if corners else ():
            finer = graded(mesh, corners, size / 2 ** np.floor(depth / exponents))
            if finer is not mesh:
                yield (mesh := finer)

    return (family(*pair) for pair in meshes)


def plate():
    problem = demo("cooled_plate").problem
    families = [[problem.mesh, refine(problem.mesh)]]  # a coarser mesh would have another shape
    return problem, problem.refined().on(degree=6), families, (0.04, 0.034)


def ell():
    problem = polygons.ell(0)
    families = graded_families([(polygon_mesh(ELL, size), size) for size in (1, 0.5, 0.33, 0.2)], problem)
    return problem, polygons.ell(2), families, (-0.5, 0.5)


def inclusion():
    problem = assemblies.inclusion(0)
    figures, side = [polygons.rectangle(-1, -1, 1, 1), (0, 0, 0.5)], assemblies.top_and_bottom(-1, 1)
    families = [(joined_mesh(figures, side, size) for size in (0.7, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15))]
    return problem, assemblies.inclusion(2), families, (0, 0)


def fin_design():
    case = demo("fin_design")

    def family(size):
        return (case.mesh_of(case.MESHED_LENGTH, size, size / 3**depth) for depth in range(8))

    fine = case.problem.on(case.mesh_of(case.MESHED_LENGTH, 0.5e-3, 1e-7), 6)
    return case.problem, fine, map(family, (3e-3, 1.5e-3, 0.8e-3)), (0.02, 0)


def best_plain(problem, families, judge, mu, tolerances):
    """Return the fastest space for each tolerance. Spaces far larger than one that meets the tightest are skipped."""
    best, enough = {}, np.inf
    for family in families:
        degrees = list(range(6 if problem.mesh.geometric_dimension == 2 else 5, 1, -1))
        for mesh in family:
            for degree in list(degrees):
                if (candidate := problem.on(mesh, degree)).space.dim() > min(1.5 * enough, 30_000):
                    degrees.remove(degree)
                    continue
                error = judge.of_functions(mesh, map((plain := Plain(candidate)).solve, mu)).max()
                if error > 2 * max(tolerances):
                    break  # nor will a lower degree do
                if not (met := [tolerance for tolerance in tolerances if error <= tolerance]):
                    continue
                entry = (
                    plain.seconds_per_design(mu),
                    f"P{degree} ({candidate.space.dim():,})",
                    plain.set_up,
                )
                best |= {t: min(entry, best.get(t, entry)) for t in met}
                enough = min(enough, candidate.space.dim()) if min(tolerances) in met else enough
            if not degrees:
                break
    return best


def measure(part, tolerances):
    base, fine, families, point = part()
    outputs = {"integral": lambda u: u * dx, "probe": point}
    problem = (
        demo("fin_design").problem
        if part is fin_design
        else fe.Problem(base.residual == 0, base.unknown, base.bcs, base.parameters, outputs=outputs)
    )
    designs = problem.parameters.sample(1000, seed=3)
    mu = np.array([list(design.values()) for design in designs[:50]])
    judge, rows = Judge(fine, mu), []
    rivals = best_plain(base, families, judge, mu[:5], tolerances)
    for tolerance in tolerances:
        fe.studies.sweep(fe.AdaptiveSolver(problem, None, tolerance), designs[:20])  # compiles the kernels
        solver, set_up = timed(functools.partial(fe.AdaptiveSolver, problem, None, tolerance))
        table, first = timed(functools.partial(fe.studies.sweep, solver, problem.parameters.sample(1000, seed=4)))
        _, later = timed(functools.partial(fe.studies.sweep, solver, problem.parameters.sample(1000, seed=5)))
        errors = judge.errors(solution.at(judge.x) for solution in solver.solve_many(designs[: len(mu)]))
        theirs, space, their_set_up = rivals[tolerance]
        ours = set_up + first
        rows.append([part.__name__, tolerance, max(table["unknowns"]), ours, later, space, 1e3 * theirs])
        rows[-1] += [(their_set_up + 1000 * theirs) / ours, f"{(errors <= tolerance).sum()} of {len(errors)}"]
        print(*rows[-1], file=sys.stderr)
    return rows


if __name__ == "__main__":
    parts = {plate: [1e-3, 1e-5], ell: [1e-5], inclusion: [1e-5], fin_design: [1e-5]}
    columns = ["part", "tolerance", "unknowns", "sweep [s]", "later [ms]", "best plain", "plain [ms]", "ratio", "met"]
    chosen = [part for part in parts if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    report("sweeps", columns, [row for part in chosen for row in measure(part, parts[part])])
