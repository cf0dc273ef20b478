"""Null spaces, however the user gave them, as orthonormal Functions. All collective."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..support.internals import basis_functions

_DEPENDENT = 1e-10  # a vector of which the others leave this share adds nothing


def orthonormal(basis: fd.VectorSpaceBasis, space: WithGeometry) -> fd.VectorSpaceBasis:
    """Return a basis of the same functions in `space`. The user's own is left as it is."""
    if not isinstance(basis, fd.VectorSpaceBasis):
        raise TypeError(f"A null space must be a VectorSpaceBasis, not a {type(basis).__name__}.")
    given, has_constant = basis_functions(basis)
    candidates = [fd.Function(space).assign(1)] if has_constant else []
    for function in given:
        if function.function_space() == space:
            candidates.append(function.copy(deepcopy=True))
        else:
            candidates.append(fd.Function(space).interpolate(function))
    kept: list[fd.Function] = []

    def product(a: fd.Function, b: fd.Function) -> float:
        return space.mesh().comm.allreduce(float(np.vdot(a.dat.data_ro, b.dat.data_ro)))

    for function in candidates:
        square = product(function, function)
        for other in 2 * kept:  # twice, for the digits that the first pass loses
            function.dat.data[...] -= product(function, other) * other.dat.data_ro
        rest = product(function, function)
        if rest > _DEPENDENT**2 * square:
            function.dat.data[...] /= np.sqrt(rest)
            kept.append(function)
    if not kept:
        raise ValueError("The Functions of a null space are all zero. Give them their values before the solver.")
    return fd.VectorSpaceBasis(kept, comm=space.mesh().comm)


def rows_of(basis: fd.VectorSpaceBasis) -> np.ndarray:
    """Return this rank's ``[function, unknown]`` values of an `orthonormal` basis."""
    return np.array([function.dat.data_ro.reshape(-1) for function in basis_functions(basis)[0]])
