"""The affine terms of a matrix on the mesh, and any design's matrix from them. All collective."""

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.linear import LinearSystem
from ..problem.parameters import Parameters, current, in_box
from ..support.internals import get_assembler
from .affine import Interpolation
from .splitting import Splitting

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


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
        assembler = get_assembler(system.form if is_whole and not parts.iterates else region.form, mat_type="aij")
        if is_whole:
            shares = np.eye(len(terms))
        else:
            shares = region.weights(np.array([list(design.values()) for design in designs]))
        for design, column in zip(region.weights.designs, shares.T):
            parts.decomposition.move_to(design)
            assembled = system.scratch(assembler)
            for position in np.flatnonzero(column):
                terms[position].axpy(column[position], assembled, _SAME_PATTERN)
    return terms


def recombine(terms: list[PETSc.Mat], interpolation: Interpolation, parameters: Parameters, matrix: PETSc.Mat) -> bool:
    """Fill in the present design's matrix, which is far cheaper than assembly. Say whether the terms could."""
    instance = current(parameters)
    (weights,) = interpolation(np.array([list(instance.values())]))
    if not in_box(parameters, instance) or not np.isfinite(weights).all():
        return False
    matrix.zeroEntries()
    for weight, term in zip(weights, terms):
        matrix.axpy(weight, term, _SAME_PATTERN)
    return True
