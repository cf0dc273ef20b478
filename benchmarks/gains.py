"""Mean gains of the shipped priors at N = 20, over the paper's parameter samples.

usage: python benchmarks/gains.py [DEMO...]

The last column repeats the first instance with a quadrature degree higher by 8 (2 in 3D). Near 1, quadrature
does not limit the figure. All solves are direct.
"""

import sys
from functools import partial

import numpy as np
from _common import demo, report, shipped

import firedrake_enrich as fe

FREE = partial(fe.MultiplicativeSolver, lift=0, boundary="free")
# Demo, prior, method, degree, the paper's mean gain and the target.
ROWS = [
    ("poisson_1d", "pinn", fe.AdditiveSolver, 1, 141, 14_000),
    ("convection_1d", "pinn", fe.AdditiveSolver, 1, 3.35, 335),
    ("convection_1d", "pinn", FREE, 1, 187, 18_700),
    ("transmission_1d", "kink", fe.AdditiveSolver, 1, None, 1_000),
    ("poisson_2d", "pinn", fe.AdditiveSolver, 1, 269, 27_000),
    ("poisson_2d", "pinn", fe.AdditiveSolver, 2, 135, 13_000),
    ("poisson_2d", "pinn", fe.AdditiveSolver, 3, 62, 6_000),
    ("poisson_2d", "sobolev", fe.AdditiveSolver, 1, 768, 27_000),
    ("poisson_2d", "boundary_loss", fe.AdditiveSolver, 1, 168, 16_800),
    ("high_frequency_2d", "pinn", fe.AdditiveSolver, 1, 350, 3_500),
    ("anisotropic_2d", "pinn", fe.AdditiveSolver, 1, 35.7, 3_570),
    ("annulus_2d", "pinn", fe.AdditiveSolver, 1, 55.5, 5_500),
    ("poisson_3d", "pinn", fe.AdditiveSolver, 1, 137, 13_700),
    ("nonlinear_2d", "pinn", fe.AdditiveSolver, 1, None, 10_000),
    ("elasticity_2d", "pinn", fe.AdditiveSolver, 1, None, 1_000),
]


def measure(name, recipe, method, degree, paper, target):
    case, prior = demo(name), shipped(name, recipe)
    problem = case.problem.on(case.mesh_with(20) if name == "poisson_3d" else None, degree)
    samples = problem.parameters.sample(100 if name.endswith("1d") else 50)
    truths = [case.exact] * len(samples) if hasattr(case, "exact") else case.reference().solve_many(samples)
    # In 3D a leaner rule for the errors halves the time.
    rule = {"quadrature_degree": 5} if name == "poisson_3d" else {}

    def errors(solver, samples):
        return np.array([s.relative_error(truth, **rule) for s, truth in zip(solver.solve_many(samples), truths)])

    solver = method(problem, prior)
    enriched = errors(solver, samples)
    gains = errors(fe.StandardSolver(problem), samples) / enriched
    extra = 2 if name == "poisson_3d" else 8
    (check,) = errors(method(problem, prior, quadrature_degree=solver.quadrature_degree + extra), samples[:1])
    label = "multiplicative, free" if method is FREE else "additive"
    training = float(prior.history["seconds"][-1])
    return [
        name,
        recipe,
        label,
        degree,
        paper,
        target,
        float(gains.mean()),
        float(gains.min()),
        training,
        float(check / enriched[0]),
    ]


if __name__ == "__main__":
    columns = [
        "demo",
        "prior",
        "method",
        "degree",
        "paper",
        "target",
        "mean gain",
        "least",
        "training [s]",
        "quadrature",
    ]
    report("gains", columns, [measure(*row) for row in ROWS if row[0] in (sys.argv[1:] or row[:1])])
