"""Splits a residual as R(u; μ) = Σ θ_q(μ) K_q u + Σ φ_q(μ) f_q + remainder(u; μ). All collective."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..core.choices import note
from ..core.internals import MatrixAssembly
from ..fem.linear import LinearSystem
from ..mesh.domain import Domain
from ..prior.graph import ONE, Node
from ..problem.equation import is_linear, linearisation
from ..problem.parameters import Parameters, as_rows, current, in_box
from ..problem.problem import Problem
from .affine import MOST_TERMS, Decomposition, Interpolation, boundary_data

_LEAST_UNKNOWNS_FOR_REGIONS = 10_000  # on fewer, their kernels take longer to compile than they save

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@dataclass(frozen=True)
class AffineForm:
    """A form, and the weights that give it at any design from its values at a few."""

    form: ufl.Form
    weights: Interpolation


@dataclass(frozen=True)
class Splitting:
    """The residual ``matrix * u + load + remainder(u)``.

    Attributes
    ----------
    decomposition, domain
        What it was read with.
    regions
        The matrix's integrals, region by region, if each region has so few terms that this saves assembly.
    remainder_is_smooth
        Whether a sample of the cells can stand for the remainder.
    iterates
        Whether the remainder depends on the solution.
    boundary
        The weights of the Dirichlet data, or None if those are not affine.
    """

    decomposition: Decomposition
    domain: Domain
    matrix: AffineForm
    regions: list[AffineForm]
    load: AffineForm
    remainder: ufl.Form
    remainder_is_smooth: bool
    iterates: bool
    boundary: Interpolation | None

    @property
    def assemblies(self) -> float:
        """About how many assemblies of the whole matrix its terms cost."""
        return _assemblies(self.regions or [self.matrix])


def _assemblies(parts: list[AffineForm]) -> float:
    counts = [len(part.weights) for part in parts if part.form.integrals_by_type("cell")]
    return sum(counts) / max(len(counts), 1)


def _by_region(matrix: AffineForm, problem: Problem, decomposition: Decomposition, domain: Domain) -> list[AffineForm]:
    if problem.space.dim() < _LEAST_UNKNOWNS_FOR_REGIONS:
        return []
    integrals = defaultdict(list)
    for integral in matrix.form.integrals():
        integrals[integral.integral_type(), integral.subdomain_id()].append(integral)
    factors = [decomposition.factors(own) for own in integrals.values()]
    regions = []
    for own, its_factors in zip(integrals.values(), factors):
        weights = Interpolation(its_factors or [], problem, domain)
        regions.append(AffineForm(ufl.Form(own), weights))
    saves_half = 2 * _assemblies(regions) <= len(matrix.weights)
    return regions if None not in factors and saves_half else []


def split_residual(problem: Problem, residual: ufl.Form, unknown: fd.Function) -> Splitting:
    """Sort the integrals of a residual in `unknown`. Collective."""
    domain = problem.domain()
    decomposition = Decomposition(problem, unknown, domain)
    remainder: list[ufl.Integral] = []
    matrices: list[ufl.Integral] = []
    loads: list[ufl.Integral] = []
    zero = {part: ufl.zero(*part.ufl_shape) for part in (unknown, ufl.grad(unknown))}
    for integral in residual.integrals():
        form = ufl.Form([integral])
        matrix = linearisation(form, unknown)
        if is_linear(form, matrix, unknown):
            matrices += matrix.integrals()
            loads += ufl.replace(form, zero).integrals()
        else:
            remainder.append(integral)

    def affine_part(integrals: list[ufl.Integral]) -> AffineForm:
        kept: list[ufl.Integral] = []
        factors: list[Node] = []
        others: list[ufl.Integral] = []
        for integral in integrals:
            own = decomposition.factors([integral])
            (others if own is None else kept).append(integral)
            factors += own or []
        weights = Interpolation(factors, problem, domain)
        if len(weights) > MOST_TERMS:
            kept = []
            others = integrals
            weights = Interpolation([], problem, domain)
        for integral in others:
            in_the_unknown = ufl.replace(ufl.Form([integral]), {fd.TrialFunction(problem.space): unknown})
            remainder.extend(in_the_unknown.integrals())
        return AffineForm(ufl.Form(kept), weights)

    matrix_part = affine_part(matrices)
    load_part = affine_part(loads)
    rest = ufl.Form(remainder)
    data = decomposition.factors(boundary_data(problem))
    note(
        "The matrix has %d affine terms and the load %d. %d integrals are not affine.",
        len(matrix_part.weights),
        len(load_part.weights),
        len(remainder),
    )
    return Splitting(
        decomposition,
        domain,
        matrix_part,
        _by_region(matrix_part, problem, decomposition, domain),
        load_part,
        rest,
        remainder_is_smooth=all(decomposition.is_smooth(integral) for integral in remainder),
        iterates=unknown in rest.coefficients(),
        boundary=None if data is None else Interpolation([ONE, *data], problem, domain),
    )


def _blanks(like: PETSc.Mat, count: int) -> list[PETSc.Mat]:
    """Return matrices of zeros that share one copy of a pattern. PETSc's own duplicates would each take half again."""
    starts, columns, _ = like.getValuesCSR()
    first, last = like.getOwnershipRangeColumn()
    is_own = (first <= columns) & (columns < last)
    own_starts = np.append(0, np.cumsum(is_own, dtype=starts.dtype))[starts].astype(starts.dtype)
    own_columns = columns[is_own] - first
    other_columns = columns[~is_own]

    def blank() -> PETSc.Mat:
        own = own_starts, own_columns, np.zeros(len(own_columns))
        others = starts - own_starts, other_columns.copy(), np.zeros(len(other_columns))  # PETSc renumbers these
        arrays = own if like.comm.size == 1 else (own, others)
        return PETSc.Mat().createAIJWithArrays(like.getSizes(), arrays, comm=like.comm)

    return [blank() for _ in range(count)]


def matrix_terms(parts: Splitting, system: LinearSystem) -> list[PETSc.Mat]:
    """Return the affine matrix at each design of its weights. The parameters are left at one of those."""
    designs = parts.matrix.weights.designs
    if not designs:
        return []
    terms = _blanks(system.pattern, len(designs))
    for region in parts.regions or [parts.matrix]:
        is_whole = region is parts.matrix
        # The system's own form is compiled already.
        assembler = MatrixAssembly(system.form if is_whole and not parts.iterates else region.form, system.assembly)
        if is_whole:
            shares = np.eye(len(terms))
        else:
            shares = region.weights(as_rows(designs))
        for design, column in zip(region.weights.designs, shares.T):
            parts.decomposition.move_to(design)
            assembled = system.scratch(assembler)
            for position in np.flatnonzero(column):
                terms[position].axpy(column[position], assembled, _SAME_PATTERN)
    return terms


def recombine(terms: list[PETSc.Mat], interpolation: Interpolation, parameters: Parameters, matrix: PETSc.Mat) -> bool:
    """Fill in the present design's matrix, which is far cheaper than assembly. Say whether the terms could."""
    design = current(parameters)
    (weights,) = interpolation(as_rows([design]))
    if not in_box(parameters, design) or not np.isfinite(weights).all():
        return False
    combine(weights, terms, matrix)
    return True


def combine(weights: Iterable[float], terms: Iterable[PETSc.Mat], matrix: PETSc.Mat) -> None:
    """Fill a matrix with a combination of some that have its pattern."""
    matrix.zeroEntries()
    for weight, term in zip(weights, terms):
        matrix.axpy(weight, term, _SAME_PATTERN)
