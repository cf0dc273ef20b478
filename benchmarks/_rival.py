"""Plain finite elements at their best: told their mesh, with no estimate, and with the batched path's savings."""

import time

import numpy as np
from firedrake import *
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

import firedrake_enrich as fe
from firedrake_enrich.batch.algebra import SkylineCholesky
from firedrake_enrich.batch.plain import AffineSystem
from firedrake_enrich.batch.terms import Unsuited
from firedrake_enrich.core.internals import set_unknowns
from firedrake_enrich.mesh.rules import cell_rule

NO_CORNERS = np.empty(0)


class Plain(AffineSystem):
    """A problem whose affine terms are assembled once. Outputs would cost it one dot product each, and are left out."""

    def __init__(self, problem):
        began = time.perf_counter()
        super().__init__(problem, 2 * problem.degree + 2)
        self.set_up = time.perf_counter() - began

    def solve(self, values):
        set_unknowns(function := Function(self.problem.space), super().solve(values))
        return function

    def by_petsc(self, solver_type):
        self.use(solver_type)
        self._matrix.setOption(self._matrix.Option.SPD, True)

        def solve(mu):
            for factors, load in zip(self.factors(mu), self.loads(mu)):
                self.assemble(factors)
                yield self.apply_inverse(load)

        return solve

    def by_bands(self):
        order = reverse_cuthill_mckee(sparse.csr_array(sum(map(abs, self.matrices))), symmetric_mode=True)
        lower = [sparse.tril(matrix[order][:, order]).tocoo() for matrix in self.matrices]
        width = 1 + max((part.row - part.col).max(initial=0) for part in lower)
        if len(order) * width**2 > 3e9:
            raise Unsuited("the band is wide")
        bands = np.zeros((len(lower), len(order), width))
        for band, part in zip(bands, lower):
            band[part.col, part.row - part.col] = part.data
        return lambda mu: [
            lapack.dpbsv(np.tensordot(factors, bands, 1).T, load[order], lower=1, overwrite_ab=1)[1]
            for factors, load in zip(self.factors(mu), self.loads(mu))
        ]

    def in_batches(self):
        direct = SkylineCholesky(self.matrices, np.arange(len(self.level.free)))
        return lambda mu: direct.solve(direct.factored(self.factors(mu)), self.loads(mu))

    def seconds_per_design(self, mu):
        """Return the time of the fastest of four direct solvers, each with its best number of designs at once."""
        times, mu = [], np.resize(mu, (256, mu.shape[1]))
        for make in (self.in_batches, lambda: self.by_petsc("mumps"), lambda: self.by_petsc("petsc"), self.by_bands):
            try:
                solve, least = make(), 8 if make == self.in_batches else 1
            except Unsuited:
                continue
            for count in least * np.array([1, 1, 2, 4, 4, 8, 32]):
                began = time.perf_counter()
                list(solve(mu[:count]))
                times.append((time.perf_counter() - began) / count)
                if times[-1] > 8 * min(times) or times[-1] * count > (0.1 if count > least else 3):
                    break
        return min(times)


def plain_solutions(problem, mu):
    """Yield a Function for each row of parameter values. In the plane that takes no kernel."""
    if problem.mesh.geometric_dimension == 2:
        return map(Plain(problem).solve, mu)
    solver = fe.StandardSolver(problem, quadrature_degree=2 * problem.degree)
    return (solver.solve(**dict(zip(problem.parameters, row))).correction for row in mu)


class Judge:
    """Relative L2 errors against a fine plain solution, on a rule of that solution's mesh."""

    def __init__(self, fine, mu):
        domain = fine.domain()
        points, self.weights = cell_rule(domain, np.arange(domain.cell_count), 4, NO_CORNERS)
        self.x = points.x
        self.truths = [domain.polynomials(u)(points.cells, points.reference) for u in plain_solutions(fine, mu)]

    def _norm(self, values):
        return np.sqrt(self.weights @ np.sum(values**2, axis=1))

    def errors(self, values):
        return np.array([self._norm(u.reshape(t.shape) - t) / self._norm(t) for u, t in zip(values, self.truths)])

    def of_functions(self, mesh, functions):
        return self.errors(map(PointEvaluator(mesh, self.x).evaluate, functions))
