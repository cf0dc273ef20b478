"""Null spaces, however the user gave them, as orthonormal Functions. All collective."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..problem.internals import basis_functions


def orthonormal(basis: fd.VectorSpaceBasis, space: WithGeometry) -> fd.VectorSpaceBasis:
    """Return a basis of the same functions in `space`. The user's own is left as it is."""
    if not isinstance(basis, fd.VectorSpaceBasis):
        raise TypeError(f"A null space must be a VectorSpaceBasis, not a {type(basis).__name__}.")
    given, has_constant = basis_functions(basis)
    candidates = [fd.Function(space).assign(1)] if has_constant else []
    candidates += [f.copy(True) if f.function_space() == space else fd.Function(space).interpolate(f) for f in given]
    kept: list[fd.Function] = []
    for function in candidates:
        size = function.dat.norm
        for other in 2 * kept:  # twice, for the digits that the first pass loses
            function.assign(function - function.dat.inner(other.dat) * other)
        if (rest := function.dat.norm) > 1e-10 * size:
            kept.append(function.assign(function / rest))
    if not kept:
        raise ValueError("The Functions of a null space are all zero. Give them their values before the solver.")
    return fd.VectorSpaceBasis(kept, comm=space.mesh().comm)


def rows_of(basis: fd.VectorSpaceBasis) -> np.ndarray:
    """Return this rank's ``[function, unknown]`` values of an `orthonormal` basis."""
    return np.array([function.dat.data_ro.reshape(-1) for function in basis_functions(basis)[0]])
