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

import firedrake_enrich as fe


def measure(part, seconds):
    problem, references = part(0), [fe.StandardSolver(p, quadrature_degree=2 * p.degree + 2) for p in map(part, (1, 2))]
    samples = problem.parameters.sample(4 if len(problem.parameters) else 1, seed=1)
    if seconds:
        fe.train(problem, seconds=seconds).save(OUTPUT / f"{part.__name__}.safetensors")
    prior = fe.Prior.load(OUTPUT / f"{part.__name__}.safetensors")
    truths = [solution.correction for solution in references[1].solve_many(samples)]
    holder = truths[0].copy(deepcopy=True)  # one Function, so that each solver compiles its distance once

    def errors(solutions):
        return np.array(
            [s.relative_error(holder.assign(truth), quadrature_degree=6) for s, truth in zip(solutions, truths)]
        )

    solutions = fe.AdditiveSolver(problem, prior).solve_many(samples)
    plain, enriched = errors(fe.StandardSolver(problem).solve_many(samples)), errors(solutions)
    second, fifth = (
        errors(fe.StandardSolver(problem.on(degree=2)).solve_many(samples)),
        errors(references[0].solve_many(samples[:1])),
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
