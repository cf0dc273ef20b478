"""Plain solves of a linear problem whose terms are assembled once, with no kernel to compile."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from ..core.numerics import matvec, patternless
from ..enrichment.trial import Method, Trial
from ..prior.separation import Factors
from ..problem.inputs import Inputs
from ..problem.problem import Problem
from .algebra import has_symmetric_entries
from .level import SpaceTerms
from .terms import Unsuited, regions_of

_ACCURATE = 1e-5  # how well the factors must return a known vector of order 1, or the matrix is nearly singular


class AffineSystem:
    """A problem on one rank, for the data as they are now, on a rule of the given `degree`. May raise `Unsuited`.

    Attributes
    ----------
    level, factors
        The space's terms, and their factors in the parameters.
    matrices
        The terms between the free unknowns.
    """

    def __init__(self, problem: Problem, degree: int) -> None:
        inputs = Inputs(problem, problem.domain())
        regions = regions_of(inputs, problem.residual, degree)
        factors = list(dict.fromkeys(factor for region in regions for factor in region.operators))
        self.level = level = SpaceTerms(problem, Trial.of(problem, Method()), inputs, regions, regions, factors)
        if not factors or not len(level.free):
            raise Unsuited("there is nothing to solve for")
        self.problem = problem
        self.factors = Factors(factors)
        rows = [matrix[level.free] for matrix in level.matrices]
        self.matrices = [row[:, level.free] for row in rows]
        self._couplings = [row[:, level.fixed] for row in rows]
        pattern = sum(map(abs, self.matrices[1:]), abs(self.matrices[0]))
        pattern = (pattern + pattern.T).tocsr()  # PETSc's nested dissection never ends on one that is not symmetric
        pattern.eliminate_zeros()
        pattern.sort_indices()
        places = pattern.nonzero()
        self._entries = np.array([np.ravel(matrix.tocsr()[places]) for matrix in self.matrices])
        self._csr = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data
        self._matrix = PETSc.Mat().createAIJWithArrays(pattern.shape, self._csr, comm=fd.COMM_SELF)
        self._symmetric = all(map(has_symmetric_entries, self.matrices))
        self._x, self._b = self._matrix.createVecs()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self.use(DEFAULT_DIRECT_SOLVER)

    def use(self, solver_type: str) -> None:
        """Choose PETSc's direct solver. It keeps its ordering and its symbolic factors."""
        self._pc = PETSc.PC().create(fd.COMM_SELF)
        self._pc.setType("cholesky" if self._symmetric else "lu")
        self._pc.setFactorSolverType(solver_type)
        if solver_type == "petsc":
            self._pc.setFactorOrdering("nd")

    def loads(self, mu: np.ndarray) -> np.ndarray:
        """Return the ``[design, free unknown]`` right-hand sides."""
        level = self.level
        loads = -level.sources(mu)[:, level.free]
        if (data := level.data(mu)).any():
            couplings = zip(self._couplings, self.factors(mu).T)
            loads -= sum((part @ data.T * factor).T for part, factor in couplings)
        return loads

    def assemble(self, factors: np.ndarray) -> None:
        """Make the matrix that of one design's factors."""
        np.dot(factors, self._entries, out=self._csr[2])
        self._matrix.assemble()
        self._pc.setOperators(self._matrix)

    def apply_inverse(self, load: np.ndarray) -> np.ndarray:
        """Solve with the present matrix, and check nothing."""
        self._b.array_w[:] = load
        self._pc.apply(self._b, self._x)
        return self._x.array_r.copy()

    def solve(self, values: np.ndarray) -> np.ndarray | None:
        """Return the unknowns for some parameter values, unless the factors miss a known one."""
        mu = values[None]
        level = self.level
        self.assemble(self.factors(mu)[0])
        probe = patternless(np.arange(len(level.free)))
        if not np.isfinite(image := matvec(self._matrix, probe)).all():
            return None
        missed = self.apply_inverse(image) - probe
        free = self.apply_inverse(self.loads(mu)[0])
        is_accurate = abs(missed).max() < _ACCURATE
        if not is_accurate or not np.isfinite(free).all():
            return None
        entries = np.empty(level.size)
        entries[level.free] = free
        entries[level.fixed] = level.data(mu).ravel()
        return entries
