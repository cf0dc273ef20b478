"""A sweep against a reduced basis and against interpolated snapshots, on blocks of 2, 4 and 8 conductivities.

usage: FIREDRAKE_ENRICH_THREADS=1 python benchmarks/reduced_models.py [PARAMETERS...]

It needs pyMOR: pip install pymor. Four parameters make the part `thermal_block`. Each method gets about a minute
offline, and the two rivals take P4 on a graded mesh as their full model. Errors are the largest of ten designs,
against P6. A rival's time is for its coefficients alone, from which an output is one dot product.
"""

import itertools
import math
import sys
import time

import numpy as np
from _common import report, seconds
from _geometry import joined_mesh
from _rival import Judge, Plain
from assemblies import conduction
from firedrake import *
from polygons import rectangle
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor, SimpleCoerciveRBReductor
from scipy import sparse

import firedrake_enrich as fe

OFFLINE_SECONDS, TOLERANCE = 60, 1e-5
LAYOUTS = {2: (2, 1), 4: (2, 2), 8: (4, 2)}


def blocks(count, degree=1, size=0.1, smallest=None):
    across, up = LAYOUTS[count]
    figures = [rectangle(i / across, j / up, (i + 1) / across, (j + 1) / up) for j in range(up) for i in range(across)]
    V = FunctionSpace(joined_mesh(figures, lambda x, y: 1, size, smallest), "CG", degree)
    u, v, mu = TrialFunction(V), TestFunction(V), fe.Parameters(**{f"k{i + 1}": (0.1, 1) for i in range(count)})
    a = conduction(u, v, {marker: mu[name] for marker, name in enumerate(mu, start=1)})
    return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"mean": lambda u: u * dx})


def reduced_basis(full, mu):
    """Return the size, the offline and the online time, and the free unknowns of each design."""
    began, count = time.perf_counter(), mu.shape[1]
    matrices = [sum(f * matrix for f, matrix in zip(row, full.matrices)) for row in full.factors(np.eye(count))]
    terms = [NumpyMatrixOperator(sparse.csc_matrix(matrix)) for matrix in matrices]
    operator = LincombOperator(terms, [ProjectionParameterFunctional("k", count, i) for i in range(count)])
    model = StationaryModel(operator, NumpyMatrixOperator(full.loads(mu[:1]).T))
    # The first orthonormalises the residual, which takes many minutes for eight parameters.
    reductor = (CoerciveRBReductor if count <= 4 else SimpleCoerciveRBReductor)(
        model,
        product=NumpyMatrixOperator(sparse.csc_matrix(sum(matrices))),
        coercivity_estimator=ExpressionParameterFunctional("min(k)", model.parameters),
    )
    training = [model.parameters.parse(k) for k in 10 ** np.random.default_rng(0).uniform(-1, 0, (50 * count, count))]
    reduced = rb_greedy(model, reductor, training, rtol=TOLERANCE, max_extensions={2: 20, 4: 40, 8: 70}[count])["rom"]
    offline = time.perf_counter() - began
    online = seconds(lambda: [reduced.compute(solution=True, solution_error_estimate=True, mu=k) for k in mu]) / len(mu)
    values = [reductor.reconstruct(reduced.solve(k)).to_numpy().ravel() for k in mu]
    return reduced.order, offline, online, values


def interpolated(full, mu):
    """Fit Chebyshev polynomials in log k, of the highest total degree that the time allows."""
    began, count, solve = time.perf_counter(), mu.shape[1], full.by_petsc("mumps")
    nodes, snapshots = np.cos(np.pi * np.random.default_rng(0).random((4000 if count > 2 else 600, count))), []
    while len(snapshots) < len(nodes) and time.perf_counter() - began < 0.7 * OFFLINE_SECONDS:
        snapshots += solve(10 ** ((nodes[len(snapshots) :][:20] - 1) / 2))
    degree = max(n for n in range(30) if 2 * math.comb(n + count, n) <= len(snapshots))
    picks = itertools.combinations_with_replacement(range(count + 1), degree)
    powers = np.array([np.bincount(pick, minlength=count + 1)[1:] for pick in picks])

    def polynomials(t):
        return np.polynomial.chebyshev.chebvander(t, degree)[:, np.arange(count), powers].prod(2)

    table = np.array(snapshots)
    basis = np.linalg.qr(table.T @ np.random.default_rng(0).standard_normal((len(table), min(len(table), 150))))[0]
    weights = np.linalg.lstsq(polynomials(nodes[: len(table)]), table @ basis)[0]
    offline, many = time.perf_counter() - began, np.tile(mu, (10, 1))
    online = seconds(lambda: polynomials(2 * np.log10(many) + 1) @ weights) / len(many)
    return len(table), offline, online, polynomials(2 * np.log10(mu) + 1) @ weights @ basis.T


def compare(count):
    problem = blocks(count)
    designs = problem.parameters.sample(10, seed=3)
    mu = np.array([list(design.values()) for design in designs])
    judge, full = Judge(blocks(count, 6, 0.12, 1e-7), mu), Plain(blocks(count, 4, 0.1, 1e-5))
    read, u, rows = PointEvaluator(full.problem.mesh, judge.x), Function(full.problem.space), []

    def at_points(values):
        u.dat.data_wo[full.level.free] = values
        return read.evaluate(u)

    for name, method in {"reduced basis": reduced_basis, "interpolation": interpolated}.items():
        size, offline, online, values = method(full, mu)
        rows.append([count, name, size, offline, 1e3 * online, float(judge.errors(map(at_points, values)).max())])
        print(*rows[-1], file=sys.stderr)

    began = time.perf_counter()
    solver = fe.AdaptiveSolver(problem, None, TOLERANCE)
    fe.studies.sweep(solver, problem.parameters.sample(100, seed=4))
    ready = time.perf_counter()
    table = fe.studies.sweep(solver, problem.parameters.sample(100, seed=5))
    online = (time.perf_counter() - ready) / 100
    error = judge.errors(solution.at(judge.x) for solution in solver.solve_many(designs)).max()
    rows.append([count, "AdaptiveSolver", max(table["unknowns"]), ready - began, 1e3 * online, float(error)])
    print(*rows[-1], file=sys.stderr)
    return rows


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    columns = ["parameters", "method", "size", "offline [s]", "design [ms]", "largest error"]
    report("reduced_models", columns, [row for count in sys.argv[1:] or LAYOUTS for row in compare(int(count))])
