"""Estimates against true errors for P1 to P3, and how often AdaptiveSolver meets its tolerance.

usage: python benchmarks/error_control.py [DEMO or PROBLEM...]

The problems of problems.py use the priors that defaults.py saved. A fifth of the adaptive solver's 50 instances lie
outside the training box. Errors under 1e-12, which are rounding, are left out of the ratios.
"""

import sys
import warnings

import numpy as np
import problems
from _common import OUTPUT, demo, report, shipped

import firedrake_enrich as fe

TOLERANCES = {
    "poisson_1d": 1e-8,
    "convection_1d": 1e-8,
    "transmission_1d": 1e-8,
    "poisson_2d": 1e-7,
    "high_frequency_2d": 1e-5,
    "anisotropic_2d": 1e-4,
    "annulus_2d": 1e-7,
    "nonlinear_2d": 1e-8,
    "elasticity_2d": 1e-7,
    "cooled_plate": 1e-3,
    "poisson_3d": None,
}


def some_outside(mu, box):
    samples = mu.sample(50, seed=1)
    for number, sample in enumerate(samples[40:]):
        name = list(box)[number % len(box)]
        sample[name] = box[name][1] + 0.02 * (number + 1) * (box[name][1] - box[name][0])
    return samples


def check(name):
    if name in TOLERANCES:
        case = demo(name)
        problem, exact = case.problem, getattr(case, "exact", None)
        prior, reference = shipped(name, next(iter(case.recipes))), None if exact is not None else case.reference()
    else:
        (problem, exact), prior, reference = (
            getattr(problems, name)(),
            fe.Prior.load(OUTPUT / f"{name}.safetensors"),
            None,
        )

    def errors(solutions):
        truths = reference.solve_many(s.parameters for s in solutions) if reference else [exact] * len(solutions)
        return np.array([solution.relative_error(truth) for solution, truth in zip(solutions, truths)])

    row = [name]
    for degree in (1, 2, 3):
        solutions = fe.AdditiveSolver(problem.on(degree=degree), prior).solve_many(problem.parameters.sample(2))
        ratios = [s.estimate() / error for s, error in zip(solutions, errors(solutions)) if error > 1e-12]
        row.append(max(map(float, ratios), key=lambda ratio: abs(np.log(ratio)), default=None))
    if (tolerance := TOLERANCES.get(name)) is None:
        return [*row, None, None]
    solutions = fe.AdaptiveSolver(problem, prior, tolerance).solve_many(some_outside(problem.parameters, prior.box))
    return [*row, tolerance, int((errors(solutions) <= tolerance).sum())]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Parameter .* is outside")
    names = sys.argv[1:] or [*TOLERANCES, *(case.__name__ for case in problems.ALL)]
    columns = ["problem", "worst estimate / error, P1", "P2", "P3", "tolerance", "met, of 50"]
    report("error_control", columns, map(check, names))
