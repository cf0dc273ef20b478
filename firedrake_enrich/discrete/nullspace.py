"""Null spaces, however the user gave them, as orthonormal Functions. All collective."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..geometry.fields import components_at_unknowns, is_mixed
from ..geometry.refinement import carry
from ..problem.problem import Problem
from ..quadrature.degrees import usual_degree
from ..quadrature.integrals import with_quadrature
from ..support.internals import RepeatedAssembly, basis_functions
from ..support.numerics import patternless
from ..support.parallel import anywhere, largest_size
from ..support.unknowns import set_unknowns, unknowns_of
from .dirichlet import Dirichlet

_DEPENDENT = 1e-10  # a vector of which the others leave this share adds nothing
_UNSEEN = 1e-9  # of what a rough field does to the equations


def _spanning(basis: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis, space: WithGeometry) -> list[fd.Function]:
    """Return new Functions in a space that span what a basis does."""
    functions = []
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        if len(basis) != len(space):
            raise ValueError(f"The null space has {len(basis)} fields, but the problem {len(space)}.")
        for number, own in enumerate(basis):
            for part in _spanning(own, space.sub(number).collapse()) if isinstance(own, fd.VectorSpaceBasis) else ():
                functions.append(fd.Function(space))
                set_unknowns(functions[-1].sub(number), unknowns_of(part))
        return functions
    given, has_constant = basis_functions(basis)
    if has_constant:
        functions.append(fd.Function(space).assign(1))
    for function in given:
        functions.append(fd.Function(space))
        if function.function_space() == space:
            functions[-1].assign(function)
        else:
            carry(function, functions[-1])
    return functions


def orthonormal(basis: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis, space: WithGeometry) -> fd.VectorSpaceBasis:
    """Return a basis of the same functions in `space`. The user's own is left as it is."""
    if not isinstance(basis, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
        raise TypeError(f"A null space must be a VectorSpaceBasis, or a mixed one, not a {type(basis).__name__}.")
    candidates = _spanning(basis, space)
    kept: list[fd.Function] = []

    def product(a: fd.Function, b: fd.Function) -> float:
        return space.comm.allreduce(float(unknowns_of(a) @ unknowns_of(b)))

    for function in candidates:
        square = product(function, function)
        for other in 2 * kept:  # twice, for the digits that the first pass loses
            set_unknowns(function, unknowns_of(function) - product(function, other) * unknowns_of(other))
        rest = product(function, function)
        if rest > _DEPENDENT**2 * square:
            set_unknowns(function, unknowns_of(function) / np.sqrt(rest))
            kept.append(function)
    if not kept:
        raise ValueError("The Functions of a null space are all zero. Give them their values before the solver.")
    return fd.VectorSpaceBasis(kept, comm=space.comm)


def rows_of(basis: fd.VectorSpaceBasis) -> np.ndarray:
    """Return this rank's ``[function, unknown]`` values of an `orthonormal` basis."""
    return np.array([unknowns_of(function) for function in basis_functions(basis)[0]])


def by_fields(basis: fd.VectorSpaceBasis | None) -> fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None:
    """Return an `orthonormal` basis field by field, as a field split needs it, unless a function spans several."""
    functions = () if basis is None else basis_functions(basis)[0]
    if not functions or not is_mixed(space := functions[0].function_space()):
        return basis
    comm = space.comm
    parts = zip(*(function.subfunctions for function in functions))
    nonzero = [[part for part in own if anywhere(comm, unknowns_of(part).any())] for own in parts]
    if sum(map(len, nonzero)) > len(functions):
        return basis
    bases = [fd.VectorSpaceBasis(own, comm=comm) if own else field for own, field in zip(nonzero, space)]
    return fd.MixedVectorSpaceBasis(space, bases)


def free_levels(problem: Problem) -> fd.VectorSpaceBasis | None:
    """Return the constants that a mixed problem leaves free, as an enclosed flow does that of its pressure."""
    space = problem.space
    if not is_mixed(space):
        return None
    comm = space.comm
    step = fd.Function(space)
    action = ufl.replace(problem.jacobian, {fd.TrialFunction(space): step})
    assembly = RepeatedAssembly(with_quadrature(action, usual_degree(problem.degree)), space)
    fixed = Dirichlet(problem).fixed
    components = components_at_unknowns(space)

    def effect(values: np.ndarray) -> float:
        set_unknowns(step, values)
        return largest_size(comm, np.nan_to_num(np.delete(assembly(), fixed), nan=np.inf))

    rough = patternless(np.arange(len(components), dtype=float))
    levels = []
    for component in range(space.value_size):
        level = 1.0 * (components == component)
        if not anywhere(comm, level[fixed].any()) and effect(level) < _UNSEEN * effect(level * rough) < np.inf:
            levels.append(fd.Function(space))
            set_unknowns(levels[-1], level)
    return fd.VectorSpaceBasis(levels, comm=comm) if levels else None
