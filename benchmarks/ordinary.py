"""P1 gains on ordinary parts, after training with the default settings.

usage: python benchmarks/ordinary.py [SECONDS [PART...]]

With 0 seconds, the priors that the last run saved are measured again.

A part is one of polygons.py or assemblies.py, or random_SEED. Errors are measured against P6 (P4 in 3D) on a graded
mesh, for four instances. The last column is the gain of a reference of one degree less: a gain is to be trusted only
if it is not far above that.
"""

import sys

import assemblies
import numpy as np
import polygons
from _common import OUTPUT, report
from _rival import Judge, plain_solutions

import firedrake_enrich as fe


def measure(part, seconds):
    problem = part(0)
    samples = problem.parameters.sample(4 if len(problem.parameters) else 1, seed=1)
    if seconds:
        fe.train(problem, seconds=seconds).save(OUTPUT / f"{part.__name__}.safetensors")
    prior = fe.Prior.load(OUTPUT / f"{part.__name__}.safetensors")
    mu = np.array([list(sample.values()) for sample in samples])
    judge, solutions = Judge(part(2), mu), fe.AdditiveSolver(problem, prior).solve_many(samples)
    enriched = judge.errors(solution.at(judge.x) for solution in solutions)
    plain, second, fifth = (
        judge.of_functions(own.mesh, plain_solutions(own, rows))
        for own, rows in ((problem, mu), (problem.on(degree=2), mu), (part(1), mu[:1]))
    )
    row = [part.__name__, len(prior.settings.get("corners", ())), problem.space.dim()]
    row += ["snapshots" if "snapshots" in prior.settings else "residual", float(prior.history["seconds"][-1])]
    row += [float(np.exp(np.log(plain / error).mean())) for error in (second, enriched)]
    row += [float(min(plain / enriched)), solutions[0].estimate() / float(enriched[0]), float(plain[0] / fifth[0])]
    print(*row, prior.settings.get("gain", {}).get("mean"), file=sys.stderr)
    return row


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in [*polygons.NAMED, *map(polygons.random_part, range(100)), *assemblies.NAMED]
    }
    names = sys.argv[2:] or list(parts)[: len(polygons.NAMED) + 10]
    columns = ["part", "corners", "unknowns", "fitted to", "training [s]"]
    columns += ["plain P2", "mean gain", "least", "estimate / error", "reference"]
    report("ordinary", columns, [measure(parts[name], float(sys.argv[1]) if sys.argv[1:] else 60.0) for name in names])
