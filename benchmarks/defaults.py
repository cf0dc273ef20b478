"""Mean P1 gains after training with the default settings.

usage: python benchmarks/defaults.py [SECONDS [PROBLEM...]]

The problems of problems.py are not in the paper, and get no level set. poisson_2d gets the paper's.
"""

import sys
import time

import problems
from _common import OUTPUT, demo, report

import firedrake_enrich as fe


def measure(name, budget):
    if name == "poisson_2d":
        problem, exact, level_set, samples = demo(name).problem, demo(name).exact, demo(name).level_set, 50
    else:
        (problem, exact), level_set, samples = getattr(problems, name)(), None, 20
    began = time.perf_counter()
    prior = fe.train(problem, level_set, seconds=budget)
    spent = time.perf_counter() - began
    prior.save(OUTPUT / f"{name}.safetensors")
    (gains,) = fe.studies.gains(problem, prior, exact, samples).table
    return [name, spent, prior.settings["iterations"], gains["min"], gains["mean"]]


if __name__ == "__main__":
    budget = float(sys.argv[1]) if sys.argv[1:] else 60.0
    names = sys.argv[2:] or [*(case.__name__ for case in problems.ALL), "poisson_2d"]
    report(
        "defaults", ["problem", "seconds", "iterations", "least gain", "mean gain"], [measure(n, budget) for n in names]
    )
