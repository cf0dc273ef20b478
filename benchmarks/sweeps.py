"""The time per design of a verified sweep, against the best plain finite elements.

usage: FIREDRAKE_ENRICH_THREADS=1 python benchmarks/sweeps.py [PART...]

Ours is `AdaptiveSolver` with its defaults, on 1,000 designs, with two outputs and all estimates. The rival is in
_rival.py. It gets the fastest of the degrees and graded meshes whose error is within the tolerance on five designs.
Our time is the median of three sweeps after the first, whose excess is the set-up.
Priors that are not shipped are trained once, and kept with the results.
"""

import sys
import time

import assemblies
import numpy as np
import polygons
from _common import OUTPUT, demo, report, shipped
from _geometry import blocks_mesh, joined_mesh, polygon_mesh
from _rival import Judge, Plain
from firedrake import *
from firedrake_enrich.geometry.refinement import graded

import firedrake_enrich as fe
from firedrake_enrich.mesh.refinement import refine
from firedrake_enrich.prior.records import segments_of

ELL = [(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]


def trained(name, problem, seconds=60):
    if not (path := OUTPUT / f"{name}.safetensors").exists():
        fe.train(problem, seconds=seconds).save(path)
    return fe.Prior.load(path)


def graded_families(meshes, prior):
    """Yield for each mesh its refinements, ever deeper at each corner as its exponent asks."""

    def family(mesh, size):
        yield mesh
        corners = [corner for corner in prior.traits.corners if corner.least_exponent < 2.1]
        exponents = np.array([corner.least_exponent for corner in corners])
        for depth in np.arange(1, 8.0) if corners else ():
            finer = graded(mesh, segments_of(corners), size / 2 ** np.floor(depth / exponents), 10**5)
            if finer is not mesh:
                yield (mesh := finer)

    return (family(*pair) for pair in meshes)


def plate():
    problem = demo("cooled_plate").problem
    families = [[problem.mesh, refine(problem.mesh)]]  # a coarser mesh would have another shape
    return problem, shipped("cooled_plate", "default"), problem.refined().on(degree=6), families, (0.04, 0.034)


def ell():
    prior = trained("ell", problem := polygons.ell(0))
    families = graded_families([(polygon_mesh(ELL, size), size) for size in (1, 0.5, 0.33, 0.2)], prior)
    return problem, prior, polygons.ell(2), families, (-0.5, 0.5)


def inclusion():
    prior = trained("inclusion", problem := assemblies.inclusion(0))
    figures, side = [polygons.rectangle(-1, -1, 1, 1), (0, 0, 0.5)], assemblies.top_and_bottom(-1, 1)
    families = [(joined_mesh(figures, side, size) for size in (0.7, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15))]
    return problem, prior, assemblies.inclusion(2), families, (0, 0)


def fin_design():
    case, prior = demo("fin_design"), shipped("fin_design", "default")
    meshes = [(case.mesh_of(case.MESHED_LENGTH, size), size) for size in (3e-3, 1.5e-3, 0.8e-3)]
    fine = case.problem.on(case.mesh_of(case.MESHED_LENGTH, 0.5e-3, 1e-7), 6)
    return case.problem, prior, fine, graded_families(meshes, prior), (0.02, 0)


def solid():
    """The part `extruded_ell`, on the same mesh and with the same training time, with an absorption."""

    def on(across, along, degree=1):
        across = assemblies.mirrored(np.array(across))
        V = FunctionSpace(blocks_mesh([across, across, along], lambda x: min(x[:2]) < 0), "CG", degree)
        u, v = TrialFunction(V), TestFunction(V)
        a = (inner(grad(u), grad(v)) + mu.absorption * u * v) * dx
        return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)

    mu, ticks = fe.Parameters(absorption=(0, 10)), assemblies.ticks
    problem = on(ticks(0, 6), ticks(0, 6))
    lines = [
        [0, 0.1, 0.5, 1],
        [0, 0.03, 0.18, 0.6, 1],
        [0, 0.015, 0.1, 0.35, 0.75, 1],
        [0, 0.01, 0.06, 0.2, 0.5, 0.8, 1],
    ]
    families = [[on(across, ticks(0, count)).mesh for across in lines] for count in (2, 3, 4)]
    return problem, trained("solid", problem, 300), on(lines[-1], [0, 0.2, 0.5, 0.8, 1], 4), families, (-0.5, -0.5, 0.5)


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
    base, prior, fine, families, point = part()
    outputs = {"integral": lambda u: u * dx, "probe": point}
    problem = (
        demo("fin_design").problem
        if part is fin_design
        else fe.Problem(base.residual == 0, base.unknown, base.bcs, base.parameters, outputs=outputs)
    )
    designs = problem.parameters.sample(1000, seed=3)
    mu = np.array([list(design.values()) for design in designs[: 5 if part is solid else 50]])
    judge, rows = Judge(fine, mu), []
    rivals = best_plain(base, families, judge, mu[:5], tolerances)
    for tolerance in tolerances:
        times, solver = [time.perf_counter()], fe.AdaptiveSolver(problem, prior, tolerance)
        for seed in range(4, 8):
            table = fe.studies.sweep(solver, problem.parameters.sample(1000, seed=seed))
            times.append(time.perf_counter())
        ours = float(np.median(np.diff(times[1:]))) / 1000
        set_up, training = times[1] - times[0] - 1000 * ours, float(prior.history["seconds"][-1])
        errors = judge.errors(solution.at(judge.x) for solution in solver.solve_many(designs[: len(mu)]))
        theirs, space, their_set_up = rivals[tolerance]
        even = int((training + set_up - their_set_up) / (theirs - ours)) if theirs > ours else "never"
        rows.append([part.__name__, tolerance, max(table["unknowns"]), 1e3 * ours, space, 1e3 * theirs, theirs / ours])
        rows[-1] += [f"{(errors <= tolerance).sum()} of {len(errors)}", training, set_up, even]
        print(*rows[-1], file=sys.stderr)
    return rows


if __name__ == "__main__":
    parts = {plate: [1e-3, 1e-5], ell: [1e-5], inclusion: [1e-5], fin_design: [1e-5], solid: [1e-3]}
    columns = ["part", "tolerance", "unknowns", "ours [ms]", "best plain", "plain [ms]", "ratio"]
    columns += ["met", "training [s]", "set-up [s]", "break-even"]
    chosen = [part for part in parts if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    report("sweeps", columns, [row for part in chosen for row in measure(part, parts[part])])
