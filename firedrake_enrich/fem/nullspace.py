"""Singular problems: their null spaces, the condition for a solution, and the choice of one. All collective.

Ku = f has a solution if f is orthogonal to the null space of Kᵀ (Fredholm). We take the one that is orthogonal to the
null space of K in L2, whatever the space and the prior.
"""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..core.internals import RepeatedAssembly, basis_functions, set_unknowns, unknowns_of
from ..core.numerics import patternless
from ..core.parallel import anywhere, largest_size
from ..enrichment.binding import bind
from ..enrichment.trial import State, Trial
from ..mesh.fields import components_at_unknowns, is_mixed
from ..mesh.quadrature import FOR_ERRORS, STEP, usual_degree, with_quadrature
from ..mesh.refinement import carry
from ..problem.equation import linearisation
from ..problem.problem import Problem
from ..problem.rough_data import faceting, rough_data
from .dirichlet import Dirichlet
from .integrals import Derivatives, Integrals
from .multigrid import rigid_body_modes

_DEPENDENT = 1e-10  # a vector of which the others leave this share adds nothing
_TYPED_DIGITS = 1e-5  # of the sources, as when 3.14159 stands for π
_ROUNDING = 1e-12  # of all the terms, for a problem with no source
_SAFETY = 3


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


def null_space_of(problem: Problem) -> fd.VectorSpaceBasis | None:
    """Return the constants and rotations that a problem leaves free, as an enclosed flow does its pressure's level."""
    space = problem.space
    if not is_mixed(space) and not problem.floats():
        return None
    comm = space.comm
    step = fd.Function(space)
    jacobian = linearisation(problem.at_any_rate(problem.residual), problem.unknown)
    action = ufl.replace(jacobian, {fd.TrialFunction(space): step})
    assembly = RepeatedAssembly(with_quadrature(action, usual_degree(problem.degree)), space)
    fixed = Dirichlet(problem).fixed
    components = components_at_unknowns(space)

    def effect(values: np.ndarray) -> float:
        set_unknowns(step, values)
        return largest_size(comm, np.nan_to_num(np.delete(assembly(), fixed), nan=np.inf))

    candidates = [1.0 * (components == component) for component in range(space.value_size)]
    if (motions := rigid_body_modes(space)) is not None:
        candidates.extend(rows_of(motions))
    rough = patternless(np.arange(len(components), dtype=float))
    free = []
    for values in candidates:
        if not anywhere(comm, values[fixed].any()) and effect(values) < 1e-9 * effect(values * rough) < np.inf:
            free.append(fd.Function(space))
            set_unknowns(free[-1], values)
    return fd.VectorSpaceBasis(free, comm=comm) if free else None


class _Sources:
    """The residual of the Dirichlet data alone, since an inflow is a source too, times some null `functions`."""

    def __init__(self, problem: Problem, functions: list[fd.Function], degree: int) -> None:
        self._problem = problem
        self._rows = np.array([unknowns_of(function) for function in functions])
        self._dirichlet = Dirichlet(problem)
        self._lifting = fd.Function(problem.space)
        at_lifting = ufl.replace(problem.residual, {problem.unknown: self._lifting})
        (form,), self._fields = bind([with_quadrature(at_lifting, degree)])
        self._assembly = RepeatedAssembly(form, problem.space)

    def __call__(self) -> tuple[np.ndarray, float]:
        """Return this rank's ``[function, unknown]`` terms, and their rounding."""
        self._problem.follow_changes()
        values = np.zeros(self._rows.shape[1])
        values[self._dirichlet.fixed] = self._dirichlet.values()
        set_unknowns(self._lifting, values)
        for field in self._fields:
            field.refresh()
        residual = self._assembly()
        return self._rows * residual, _ROUNDING * abs(self._rows).max(initial=0) * abs(residual).sum()


class Balance:
    """Fredholm's condition for a `problem` whose transpose has the same `nullspace`, with quadrature of a `degree`."""

    def __init__(self, problem: Problem, nullspace: fd.VectorSpaceBasis, degree: int) -> None:
        self._problem = problem
        self._functions = list(basis_functions(nullspace)[0])
        self._degree = degree
        self._sources = _Sources(problem, self._functions, degree + 2 * STEP)

    def _total(self, terms: np.ndarray) -> np.ndarray:
        return self._problem.comm.allreduce(terms.sum(1))

    @functools.cached_property
    def _by_lower_rules(self) -> list[_Sources]:
        return [_Sources(self._problem, self._functions, self._degree + more) for more in (0, STEP)]

    @functools.cached_property
    def _in_a_higher_degree(self) -> _Sources | None:
        problem = self._problem
        with contextlib.suppress(ValueError):  # the element has none
            finer = problem.restated(problem.mesh, problem.degree + 2)
            functions = [fd.Function(finer.space) for _ in self._functions]
            for given, function in zip(self._functions, functions):
                carry(given, function)
            return _Sources(finer, functions, self._degree + 2 * STEP)
        return None

    def _discretisation_error(self, terms: np.ndarray) -> np.ndarray:
        """Return what quadrature, interpolated data and chords in place of a curve may have added to the net source."""
        error = np.max([self._total(abs(terms - sources()[0])) for sources in self._by_lower_rules], axis=0)
        if self._problem.bcs and (finer := self._in_a_higher_degree) is not None:
            error += abs(self._total(terms) - self._total(finer()[0]))
        # A polygon with the angle θ between its sides misses θ² / 6 of a disc.
        share = rough_data(self._problem).size + faceting(self._problem.mesh) ** 2 / 6
        return error + share / 2 * self._total(abs(terms)).max()

    def check(self) -> None:
        """Raise if the sources at the present parameter values cannot balance."""
        terms, rounding = self._sources()
        net = abs(self._total(terms))
        gross = self._total(abs(terms)).max()
        allowed = _TYPED_DIGITS * gross + self._problem.comm.allreduce(rounding)
        if (net > allowed).any() and (net > allowed + _SAFETY * self._discretisation_error(terms)).any():
            raise ValueError(
                f"The sources do not balance: a share of {net.max() / gross:.1e} has nowhere to go, so no solution "
                "exists. Correct the sources or subtract their mean, or add a boundary condition."
            )


class Gauge:
    """Makes states orthogonal in L2 to an orthonormal `basis` of the null space, at the present parameter values."""

    def __init__(self, problem: Problem, trial: Trial, basis: fd.VectorSpaceBasis, degree: int) -> None:
        self._problem = problem
        self._trial = trial
        self._rows = rows_of(basis)
        dx = fd.dx(problem.mesh, degree=FOR_ERRORS.highest(problem.mesh, problem.degree, degree))
        v = fd.TestFunction(problem.space)
        if problem.deformation:
            v = v * problem.deformation.volume
        self._modes = Integrals([fd.inner(mode, v) * dx for mode in basis_functions(basis)[0]])
        self._moments = Integrals([fd.inner(trial.expression, v) * dx])
        self._gram: np.ndarray | None = None

    def _products(self, moments: list[fd.Cofunction]) -> np.ndarray:
        entries = [unknowns_of(own) if own else np.zeros(self._rows.shape[1]) for own in moments]
        return self._problem.comm.allreduce(np.array(entries) @ self._rows.T)

    def _less(self, state: State, moments: list[fd.Cofunction]) -> State:
        """Subtract the member of the null space that has these moments."""
        if self._gram is None or self._problem.deformation:
            self._gram = self._products(self._modes())
        part = np.linalg.solve(self._gram, self._products(moments)[0]) @ self._rows
        if self._trial.method.weighted:
            return replace(state, offset=-self._problem.comm.allreduce(part.sum()) / self._problem.space.dim())
        return replace(state, values=state.values - part)

    def __call__(self, state: State) -> State:
        self._trial.load(state := replace(state, offset=0.0))
        return self._less(state, self._moments())

    def of_load(self, load: np.ndarray) -> np.ndarray:
        """Return the load that does to any state what a given one does to its orthogonal part."""
        moments = self._modes()
        shares = np.linalg.solve(self._products(moments), self._problem.comm.allreduce(self._rows @ load))
        return load - shares @ np.array([unknowns_of(own) for own in moments])

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self._moments, self._problem.parameters, [self._trial])

    def changes(self, state: State, changes: list[State]) -> list[State]:
        """Make the changes of an orthogonal state keep it so."""
        self._trial.load(state)
        self._moments()
        return [self._less(change, self._derivatives(change)) for change in changes]
