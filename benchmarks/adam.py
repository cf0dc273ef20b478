"""The gain from the paper's recipe, Adam and then L-BFGS, on the 1D Poisson case. The paper has 141.

usage: python benchmarks/adam.py
"""

from _common import demo, report

import firedrake_enrich as fe

if __name__ == "__main__":
    case, recipe = demo("poisson_1d"), fe.Adam(0.01, decay=0.99, decay_every=20, lbfgs_from=1500)
    prior = fe.train(case.problem, case.x * (1 - case.x), optimizer=recipe, points=1000, iterations=1700)
    (gains,) = fe.studies.gains(case.problem, prior, case.exact, samples=100).table
    report("adam", ["seconds", "mean gain"], [[float(prior.history["seconds"][-1]), gains["mean"]]])
