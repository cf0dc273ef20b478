"""Separates a design's matrices, loads and Dirichlet data into a few fixed terms with weights in time. All collective.

As for the parameters, only the factors are derived from the UFL. The user's own form is assembled at a few times.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..core.internals import MatrixAssembly
from ..core.numerics import products
from ..core.watch import Watch, subexpressions
from ..fem.linear import LinearSystem, is_symmetric
from ..mesh.domain import Domain
from ..prior.graph import ONE, Axes, Node, Symbol, apply, constant, inputs_by_node, leaf
from ..prior.low_rank import interpolation_points
from ..prior.separation import Factors
from ..problem.parameters import TIME, as_rows, assigned, current
from ..problem.problem import Problem
from ..problem.translation import Index
from ..reduced.affine import MOST_TERMS, Decomposition, Interpolation
from ..reduced.basis import Basis
from ..reduced.splitting import combine
from ..reduced.terms import Matrices

_DEPENDENT = 1e-12  # the relative singular value under which a combination of factors counts as zero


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
        nodes = TimeDecomposition(problem, problem.unknown, domain).factors(items)
        self._factors = None if nodes is None else Factors(nodes or [ONE])
        self.are_few = nodes is not None and len(nodes) <= MOST_TERMS

    def separated(self, times: np.ndarray, evaluate: Callable[[], object]) -> tuple[list, np.ndarray]:
        """Return the terms at the present design, and their ``[time, term]`` weights. At worst each time is a term."""
        if self._factors is None:
            picks = np.arange(len(times))
            weights = np.eye(len(times))
        else:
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

    terms: Matrices
    weights: np.ndarray


class MatrixInTime:
    """A bilinear form at any design. If it is affine and steady, its terms stay projected from design to design.

    It is assembled in the storage of `system`.
    """

    def __init__(self, problem: Problem, domain: Domain, form: ufl.Form, system: LinearSystem, basis: Basis) -> None:
        self._parameters = problem.parameters
        self._system = system
        self._basis = basis
        self._assembler = None if form.empty() else MatrixAssembly(form, system.assembly)
        self.factors = TimeFactors(problem, domain, form.integrals())
        self._data = Watch([form], [problem.span.constant])
        self._is_steady = problem.span.constant not in set(subexpressions(form))
        self._decomposition = Decomposition(problem, problem.unknown, domain)
        self._weights = None
        if self._is_steady and not form.empty() and (nodes := self._decomposition.factors(form.integrals())):
            weights = Interpolation(nodes, problem, domain)
            self._weights = weights if len(weights) <= MOST_TERMS else None
        self._own = self._matrices([])

    def _assembled(self) -> PETSc.Mat:
        return self._system.scratch(cast(MatrixAssembly, self._assembler)).copy()

    def _matrices(self, matrices: list[PETSc.Mat]) -> Matrices:
        return Matrices(matrices, all(map(is_symmetric, matrices)), self._basis)

    def projected(self) -> np.ndarray:
        """Return the matrix between all the modes, for the present values of all that the form holds."""
        if self._assembler is None:
            return np.zeros((len(self._basis),) * 2)
        return self._basis.tested(products(self._system.scratch(self._assembler), self._basis.modes)).T

    @functools.cached_property
    def _terms(self) -> Matrices:
        matrices = []
        with assigned(self._parameters, {}):
            for design in cast(Interpolation, self._weights).designs:
                self._decomposition.move_to(design)
                matrices.append(self._assembled())
        return self._matrices(matrices)

    def _replace_own(self, matrices: list[PETSc.Mat]) -> None:
        for old in self._own.matrices:
            old.destroy()
        self._own = self._matrices(matrices)

    def _recombine(self) -> bool:
        """Put the present design's matrix together from the affine terms, which a first design would not repay."""
        if self._weights is None or not self._own.matrices:
            return False
        weights = self._weights(as_rows([current(self._parameters)]))
        if not np.isfinite(weights).all():
            return False
        terms = self._terms
        terms.extend()
        combine(weights[0], terms.matrices, self._own.matrices[0])
        self._own.symmetric = terms.symmetric
        self._own.tables = terms.projected(weights, len(self._basis))
        return True

    def at(self, times: np.ndarray) -> VaryingMatrix:
        """Return the matrix of the present design. The basis must have no modes on trial."""
        weights = np.ones((len(times), int(self._assembler is not None)))
        if not self._is_steady:
            self._replace_own([])
            matrices, weights = self.factors.separated(times, self._assembled)
            self._replace_own(matrices)
        elif weights.size and self._data.changed(self._basis.comm) and not self._recombine():
            self._replace_own([self._assembled()])
        self._own.extend()
        return VaryingMatrix(copy.copy(self._own), weights)  # a copy, since it takes the modes on trial in
