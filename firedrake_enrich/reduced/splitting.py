"""Splits a residual into an affine matrix, an affine load, and the remainder that has to be assembled."""

from collections import defaultdict
from dataclasses import dataclass

import firedrake as fd
import ufl

from ..geometry.domain import Domain
from ..prior.graph import ONE, Node
from ..problem.equation import is_linear, linearisation
from ..problem.problem import Problem
from ..support.choices import note
from ..support.internals import boundary_datum
from .affine import MOST_TERMS, Decomposition, Interpolation

_LEAST_UNKNOWNS_FOR_REGIONS = 10_000  # on fewer, their kernels take longer to compile than they save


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
    domain = problem.domain(whole=False)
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
    stock = all(type(bc) is fd.DirichletBC for bc in problem.bcs)  # a subclass may compute its datum in any way
    data = decomposition.factors(ufl.as_ufl(boundary_datum(bc)) for bc in problem.bcs) if stock else None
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
