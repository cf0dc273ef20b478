"""What outputs, their gradients and the estimate add to a solve.

usage: python benchmarks/outputs.py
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
    """Return a demo's problem with four kinds of output, and its prior."""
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
    return problem, shipped(name, PRIORS[name])


def costs():
    rows = []
    for name in PRIORS:
        problem, prior = with_outputs(name)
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


if __name__ == "__main__":
    costs()
