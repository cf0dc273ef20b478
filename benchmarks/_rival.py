"""Plain finite elements at their best: told their mesh, with no estimate, and with the batched path's savings."""

import time

import numpy as np
import torch
from firedrake import *
from firedrake.petsc import PETSc

from firedrake_enrich.batch.algebra import Banded
from firedrake_enrich.batch.level import Level
from firedrake_enrich.batch.terms import Unsuited, regions_of
from firedrake_enrich.bridge.inputs import Inputs
from firedrake_enrich.discrete.trial import Method, Trial
from firedrake_enrich.geometry.rules import cell_rule
from firedrake_enrich.prior.separation import Factors

NO_CORNERS = np.empty(0)


class Plain:
    """A problem whose affine terms are assembled once. Outputs would cost it one dot product each, and are left out."""

    def __init__(self, problem, extra_degree=2):
        began, inputs = time.perf_counter(), Inputs(problem, problem.domain(whole=False))
        self.regions = regions_of(inputs, problem.residual, 2 * problem.degree + extra_degree, NO_CORNERS, NO_CORNERS)
        factors = list(dict.fromkeys(factor for region in self.regions for factor in region.operators))
        self.level = Level(problem, Trial.of(problem, Method()), inputs, self.regions, self.regions, factors)
        self.problem, self.factors = problem, Factors(factors)
        self.matrices = [matrix[self.level.free][:, self.level.free] for matrix in self.level.matrices]
        self.set_up = time.perf_counter() - began

    def loads(self, mu):
        assert not self.level.data(mu).any()
        return -self.level.sources(mu, [region.rest and region.rest(mu) for region in self.regions])[self.level.free]

    def by_petsc(self, solver_type):
        """Return a solve that keeps the ordering and the symbolic factorisation."""
        pattern = sum(map(abs, self.matrices)).tocsr()
        pattern.sort_indices()
        rows, columns = pattern.nonzero()
        entries = np.array([np.ravel(matrix.tocsr()[rows, columns]) for matrix in self.matrices])
        csr = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data
        matrix = PETSc.Mat().createAIJWithArrays(pattern.shape, csr, comm=COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        pc, (x, b) = PETSc.PC().create(COMM_SELF), matrix.createVecs()
        pc.setType("cholesky")
        pc.setFactorSolverType(solver_type)
        if solver_type == "petsc":
            pc.setFactorOrdering("nd")
        pc.setOperators(matrix)

        def solve(mu):
            for factors, load in zip(self.factors(mu), self.loads(mu).T):
                np.dot(factors, entries, out=csr[2])
                matrix.assemble()
                b.array_w[:] = load
                pc.setOperators(matrix)
                pc.apply(b, x)
                yield x.array_r.copy()

        return solve

    def by_bands(self):
        banded = Banded(self.matrices)
        return lambda mu: banded.factored(self.factors(mu).T)[0](torch.from_numpy(self.loads(mu))).numpy().T

    def functions(self, mu):
        for values in self.by_petsc("mumps")(mu):
            u = Function(self.problem.space)
            u.dat.data_wo.reshape(-1)[self.level.free] = values
            yield u

    def seconds_per_design(self, mu):
        """Return the time of the fastest of three direct solvers."""
        times = []
        for make in (lambda: self.by_petsc("mumps"), lambda: self.by_petsc("petsc"), self.by_bands):
            try:
                solve, count = make(), 1
            except Unsuited:
                continue
            for _ in range(4):
                began = time.perf_counter()
                list(solve(mu[:count]))
                times.append((time.perf_counter() - began) / count)
                if times[-1] > 8 * min(times):
                    break
                count = int(np.clip(0.05 / times[-1], 1, 32))
        return min(times)


class Judge:
    """Relative L2 errors against a fine plain solution, on a rule of that solution's mesh."""

    def __init__(self, fine, mu, extra_degree=2):
        domain = fine.domain(whole=False)
        points, self.weights = cell_rule(domain, np.arange(domain.cell_count), 3, NO_CORNERS)
        self.x = points.x
        solutions = Plain(fine, extra_degree).functions(mu)
        self.truths = [domain.polynomials(u)(points.cells, points.reference)[:, 0] for u in solutions]

    def errors(self, values):
        return np.sqrt([self.weights @ (u - t) ** 2 / (self.weights @ t**2) for u, t in zip(values, self.truths)])

    def worst(self, plain, mu):
        read = PointEvaluator(plain.problem.mesh, self.x)
        return self.errors(map(read.evaluate, plain.functions(mu))).max()
