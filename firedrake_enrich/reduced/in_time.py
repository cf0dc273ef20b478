"""Separates a design's matrices, loads and Dirichlet data into a few fixed terms with weights in time. All collective.

As for the parameters, only the factors are derived from the UFL. The user's own form is assembled at a few times.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..discrete.checks import is_symmetric
from ..discrete.linear import LinearSystem
from ..geometry.domain import Domain
from ..prior.graph import ONE, Axes, Node, Symbol, apply, constant, inputs_by_node, leaf
from ..prior.low_rank import interpolation_points
from ..prior.separation import Factors
from ..problem.parameters import TIME, as_rows, assigned, current
from ..problem.problem import Problem
from ..support.internals import get_assembler
from ..support.watch import Watch, subexpressions
from ..symbolic.translation import Index
from .affine import MOST_TERMS, Decomposition, Interpolation
from .run_basis import ProjectedMatrix, RunBasis, products

_DEPENDENT = 1e-12  # the relative singular value under which a combination of factors counts as zero
_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class TimeDecomposition(Decomposition):
    """Finds the factors in time, which may depend on the parameters too. Other Constants have their present values."""

    def _terminal(self, terminal: Expr, component: Index, axes: Axes) -> Node:
        if isinstance(terminal, fd.Constant) and terminal not in self._positions:
            return constant(terminal.dat.data_ro.reshape(terminal.ufl_shape)[component])
        return super()._terminal(terminal, component, axes)

    def _graphs(self, expression: Expr) -> list[Node]:
        """What is fixed in time is one input, however it mixes space with the parameters."""
        if self._problem.span.constant not in set(subexpressions(expression)):
            return [leaf("local")]
        roots = super()._graphs(expression)
        time = Symbol("mu", len(self._positions) - 1)
        inputs = inputs_by_node(roots)
        new: dict[Node, Node] = {}
        for node in inputs:
            if all(symbol.kind == "mu" for symbol in inputs[node]):
                new[node] = node
            elif time not in inputs[node]:
                new[node] = leaf("fixed", len(new))
            else:
                new[node] = apply(node.op, *(new[operand] for operand in node.args))
        return [new[root] for root in roots]


class TimeFactors:
    """Writes some integrals or expressions at many times as combinations of themselves at a few."""

    def __init__(self, problem: Problem, domain: Domain, items: Iterable[ufl.Integral | Expr] | None) -> None:
        self._parameters = problem.parameters
        nodes = None if items is None else TimeDecomposition(problem, problem.unknown, domain).factors(items)
        self._factors = None if nodes is None else Factors(nodes or [ONE])
        self.are_few = nodes is not None and len(nodes) <= MOST_TERMS

    def separated(self, times: np.ndarray, evaluate: Callable[[], object]) -> tuple[list, np.ndarray]:
        """Return the terms at the present design, and their ``[time, term]`` weights. At worst each time is a term."""
        picks = np.arange(len(times))
        weights = np.eye(len(times))
        if self._factors is not None:
            rows = np.tile(as_rows([current(self._parameters)]), (len(times), 1))
            rows[:, -1] = times
            values = np.nan_to_num(self._factors(rows), posinf=0, neginf=0)
            sizes = abs(values).max(0)
            left, singular, _ = np.linalg.svd(values / np.where(sizes > 0, sizes, 1), full_matrices=False)
            left = left[:, : max(1, (singular > _DEPENDENT * singular[0]).sum())]
            picks = interpolation_points(left)
            weights = left @ np.linalg.inv(left[picks])
        terms = []
        with assigned(self._parameters, {}):
            for time in times[picks].tolist():
                self._parameters.assign(**{TIME: time})
                terms.append(evaluate())
        return terms, weights


class VaryingMatrix(NamedTuple):
    """A design's matrix: some `terms`, with ``[time, term]`` `weights`."""

    terms: list[ProjectedMatrix]
    weights: np.ndarray


def combine(weights: Iterable[float], terms: Iterable[ProjectedMatrix], matrix: PETSc.Mat) -> None:
    """Fill a matrix with a combination of some that have its pattern."""
    matrix.zeroEntries()
    for weight, term in zip(weights, terms):
        matrix.axpy(weight, term.matrix, _SAME_PATTERN)


class MatrixInTime:
    """A bilinear form at any design. If it is affine and steady, its terms stay projected from design to design.

    It is assembled in the storage of `system`.
    """

    def __init__(self, problem: Problem, domain: Domain, form: ufl.Form, system: LinearSystem, basis: RunBasis) -> None:
        self._problem = problem
        self._system = system
        self._basis = basis
        self._assembler = None if form.empty() else get_assembler(form, mat_type="aij")
        self.factors = TimeFactors(problem, domain, form.integrals())
        self._weights = None
        self._terms: list[ProjectedMatrix] = []
        self._own: list[ProjectedMatrix] = []
        self._data = Watch([form], [problem.span.constant])
        self._is_steady = problem.span.constant not in set(subexpressions(form))
        self._decomposition = Decomposition(problem, problem.unknown, domain)
        if self._is_steady and not form.empty() and (nodes := self._decomposition.factors(form.integrals())):
            weights = Interpolation(nodes, problem, domain)
            self._weights = weights if len(weights) <= MOST_TERMS else None
        self._designs = 0

    def assembled(self) -> ProjectedMatrix:
        """Return the matrix for the present values of all that the form holds."""
        matrix = self._system.scratch(self._assembler).copy()
        return ProjectedMatrix(matrix, is_symmetric(matrix))

    def projected(self) -> np.ndarray:
        """Return the same between all the modes."""
        count = len(self._basis)
        if self._assembler is None:
            return np.zeros((count, count))
        matrix = self._system.scratch(self._assembler)
        return self._basis.tested(products(matrix, self._basis.modes)).T

    def _affine(self) -> ProjectedMatrix | None:
        mu = self._problem.parameters
        basis = self._basis
        # A single design would not repay the terms.
        if self._weights is None or self._designs < 2:
            return None
        (weights,) = self._weights(as_rows([current(mu)]))
        if not np.isfinite(weights).all():
            return None
        with assigned(mu, {}):
            for design in self._weights.designs[len(self._terms) :]:
                self._decomposition.move_to(design)
                self._terms.append(self.assembled())
        matrix = self._own[0].matrix
        combine(weights, self._terms, matrix)
        table = np.tensordot(weights, [term.on(basis, basis.kept) for term in self._terms], 1)
        return ProjectedMatrix(matrix, all(term.symmetric for term in self._terms), table)

    def at(self, times: np.ndarray) -> VaryingMatrix:
        """Return the matrix of the present design. The basis must have no modes on trial."""
        if self._assembler is None:
            return VaryingMatrix([], np.empty((len(times), 0)))
        weights = np.ones((len(times), 1))
        if not self._is_steady:
            self._replace_own([])
            self._own, weights = self.factors.separated(times, self.assembled)
            return VaryingMatrix(self._own, weights)
        if self._data.changed(self._basis.comm) or not self._own:
            self._designs += 1
            self._replace_own([self._affine() or self.assembled()])
        (own,) = self._own
        # The run gets a table of its own, since it adds modes on trial.
        table = own.on(self._basis, self._basis.kept)
        return VaryingMatrix([ProjectedMatrix(own.matrix, own.symmetric, table)], weights)

    def _replace_own(self, terms: list[ProjectedMatrix]) -> None:
        for old in self._own:
            if all(old.matrix is not new.matrix for new in terms):
                old.matrix.destroy()
        self._own = terms
