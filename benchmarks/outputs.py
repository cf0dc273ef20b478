"""How well outputs know their error, and what they and their gradients cost.

usage: python benchmarks/outputs.py [errors] [tolerance] [costs] [rectangle]
"""

import sys
import time

import numpy as np
from _common import demo, report, seconds, shipped
from firedrake import *

import firedrake_enrich as fe

PRIORS = {"heated_bracket": "default", "heat_sink": "default", "cooled_plate": "default", "poisson_2d": "pinn"}
POINTS = {
    "heated_bracket": (0.03, 0.033),
    "heat_sink": (0.003, 0.001),
    "cooled_plate": (0.04, 0.034),
    "poisson_2d": (0.7, 0.5),
}


def with_outputs(name):
    """Return a demo's problem with four kinds of output, its prior, and a fine plain solver."""
    case = demo(name)
    base, normal = case.problem, FacetNormal(case.mesh)
    outputs = {"probe": POINTS[name], "mean": lambda u: (1 + 9 * SpatialCoordinate(case.mesh)[0]) * u * dx}
    if name == "poisson_2d":
        outputs["mean"] = lambda u: exp(sum(SpatialCoordinate(case.mesh)) * 2) * u * dx
        outputs["flux"] = lambda u: exp(SpatialCoordinate(case.mesh)[1]) * dot(grad(u), normal) * ds(2)
    else:
        outputs["flux"] = lambda u: dot(grad(u), normal) * ds(1) if base.bcs else u * ds(2)
    outputs["energy"] = lambda u: inner(grad(u), grad(u)) * dx
    problem = fe.Problem(base.residual == 0, base.unknown, base.bcs, base.parameters, outputs=outputs)
    fine = problem.refined().mesh if name in ("poisson_2d", "cooled_plate") else case.reference().problem.mesh
    return problem, shipped(name, PRIORS[name]), fe.StandardSolver(problem.on(fine, 6), quadrature_degree=14)


def errors():
    rows = []
    for name in PRIORS:
        problem, prior, reference = with_outputs(name)
        samples = problem.parameters.sample(10, seed=1)
        truths = reference.solve_many(samples)
        for method, solver in {
            "plain": fe.StandardSolver(problem),
            "additive": fe.AdditiveSolver(problem, prior),
        }.items():
            solutions = solver.solve_many(samples)
            for output in problem.outputs:
                true = np.array([abs(s.output(output) - t.output(output)) for s, t in zip(solutions, truths)])
                ratios = np.array([s.output_error(output) for s in solutions]) / true
                relative = np.median(true / [abs(t.output(output)) for t in truths])
                rows.append([name, method, output, float(relative), *np.percentile(ratios, [0, 50, 100]).tolist()])
    report(
        "output_errors", ["part", "method", "output", "median error", "least estimate / error", "median", "most"], rows
    )


def tolerance():
    rows = []
    for name in PRIORS:
        problem, prior, reference = with_outputs(name)
        samples = problem.parameters.sample(50, seed=2)
        truths = fe.studies.sweep(reference, samples, errors=False)
        for output in problem.outputs:
            table = fe.studies.sweep(fe.AdaptiveSolver(problem, prior, 1e-5, output=output), samples, errors=False)
            misses = abs(np.divide(table[output], truths[output]) - 1) / 1e-5
            rows.append([name, output, int((misses <= 1).sum()), float(misses.max()), max(table["unknowns"])])
    report("output_tolerance", ["part", "output", "met, of 50", "largest error / tolerance", "unknowns"], rows)


def costs():
    rows = []
    for name in PRIORS:
        problem, prior, _ = with_outputs(name)
        solver, samples = fe.AdditiveSolver(problem, prior), problem.parameters.sample(40)

        def added(then, count=40, solver=solver, samples=samples):
            """Return the median time of `then` over that of its solve, once all is set up."""
            times = []
            for sample in samples[:count] * 2:
                began, solution, solved = time.perf_counter(), solver.solve(**sample), time.perf_counter()
                then(solution)
                times.append([solved - began, time.perf_counter() - solved])
            alone, more = np.median(times[count:], axis=0)
            return float(more / alone)

        extras = [added(lambda s, o=output: s.output(o), 3 if output == "energy" else 40) for output in problem.outputs]
        extras += [added(lambda s: s.gradient("mean")), added(lambda s: s.estimate())]
        alone = seconds(lambda solver=solver, samples=samples: [solver.solve(**s) for s in samples]) / len(samples)
        rows.append([name, len(problem.parameters), 1e3 * alone, *extras])
        print(*rows[-1], file=sys.stderr)
    report("output_costs", ["part", "parameters", "solve [ms]", *problem.outputs, "gradient", "estimate"], rows)


def rectangle():
    V, mu = FunctionSpace(UnitSquareMesh(10, 10), "CG", 1), fe.Parameters(width=(1, 2))
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    problem = fe.Problem(
        inner(grad(u), grad(v)) * dx == v * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        parameters=mu,
        outputs={"flow": lambda u: u * dx},
        deformation=as_vector([mu.width * x, y]),
    )
    solver, odd, rows = fe.AdditiveSolver(problem, fe.train(problem, seconds=60)), pi * np.arange(1, 2000, 2), []
    for width in (1, 1.23, 1.5, 1.77, 2):
        solution, steps = solver.solve(width=width), np.tanh(width * odd / 2)
        flow, slope = width / 12 - 16 * np.sum(steps / odd**5), 1 / 12 - 8 * np.sum((1 - steps**2) / odd**4)
        misses = solution.output("flow") / flow - 1, solution.gradient("flow")["width"] / slope - 1
        rows.append([width, *(float(abs(miss)) for miss in misses)])
    report("rectangle", ["width", "relative error", "of the derivative"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["errors", "tolerance", "costs", "rectangle"]:
        globals()[part]()
