"""Mean P1 gains after training with the default settings and no level set, on problems that are not in the paper.

usage: python benchmarks/defaults.py [SECONDS [PROBLEM...]]
"""

import sys
import time

import problems
from _common import OUTPUT, report

import firedrake_enrich as fe

if __name__ == "__main__":
    budget, rows = float(sys.argv[1]) if sys.argv[1:] else 60.0, []
    for case in [getattr(problems, name) for name in sys.argv[2:]] or problems.ALL:
        problem, exact = case()
        began = time.perf_counter()
        prior = fe.train(problem, seconds=budget)
        spent = time.perf_counter() - began
        prior.save(OUTPUT / f"{case.__name__}.safetensors")
        (gains,) = fe.studies.gains(problem, prior, exact, samples=20 if len(problem.parameters) else 1).table
        rows.append([case.__name__, spent, prior.settings["iterations"], gains["min"], gains["mean"]])
    report("defaults", ["problem", "seconds", "iterations", "least gain", "mean gain"], rows)
