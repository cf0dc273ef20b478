"""Matrices, loads, Dirichlet data and outputs on the mesh, kept projected onto a basis as it grows. All collective."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..core.choices import note
from ..core.internals import MatrixAssembly
from ..core.numerics import TINY, products
from ..core.watch import subexpressions
from ..estimates.residual import Effectivity
from ..fem.components import Components
from ..fem.full_order import FullOrderSolver
from ..mesh.domain import Domain
from ..prior.graph import ONE
from ..problem.equation import is_linear, linearisation
from ..problem.outputs import AtPoint, Extreme, Output, ufl_of
from ..problem.problem import Problem
from .affine import MOST_TERMS, Decomposition, Interpolation
from .basis import Basis
from .norms import Sketch

_SHARE_OF_TOLERANCE = 1e-3  # for what the lifts miss of the data, and for the rounding of a square
_ROUNDING_OF_A_TERM = 2e-16
_NUDGE = 1e-3
_ROUNDING = 1e-10  # no lift is added for a smaller miss


class Projected(NamedTuple):
    """What the reduced problem needs of loads: their ``[..., mode]`` products with the modes, and their sketches."""

    tested: np.ndarray
    sketch: np.ndarray


class Loads:
    """This rank's ``[term, ..., unknown]`` entries of some loads."""

    def __init__(self, entries: np.ndarray, basis: Basis, sketch: Sketch) -> None:
        self._entries = entries
        self._basis = basis
        shape = entries.shape[:-1]
        vectors = entries.reshape(math.prod(shape), entries.shape[-1])
        self._sketches = sketch(vectors).reshape(*shape, sketch.size)
        self._tested = basis.tested(entries)

    def extend(self) -> None:
        """Take the basis's new modes in."""
        new = self._basis.tested(self._entries, first=self._tested.shape[-1])
        self._tested = np.concatenate([self._tested, new], axis=-1)

    def combined(self, weights: np.ndarray, size: int) -> Projected:
        """Return the combination of the terms for each row of weights, and the first `size` modes. Not collective."""

        def total(terms: np.ndarray) -> np.ndarray:
            rows = terms.reshape(len(terms), math.prod(terms.shape[1:]))
            return (weights @ rows).reshape(len(weights), *terms.shape[1:])

        return Projected(total(self._tested)[..., :size], total(self._sketches))


class Matrices:
    """Some matrices, each with its ``[mode, mode]`` table. Weights are ``[design, term]``.

    With a `sketch`, their products with the modes are sketched too. `tables` may be known for the first modes.
    """

    def __init__(
        self,
        matrices: Sequence[PETSc.Mat],
        symmetric: bool,
        basis: Basis,
        sketch: Sketch | None = None,
        tables: np.ndarray | None = None,
    ) -> None:
        self.matrices = list(matrices)
        self.symmetric = symmetric
        self.tables = np.empty((len(matrices), 0, 0)) if tables is None else tables
        self._basis = basis
        self._sketch = sketch
        self._sketches = [np.empty((0, len(matrices), sketch.size if sketch else 0))] * 2

    def append(self, matrix: PETSc.Mat) -> None:
        """Take one more matrix in, if there is no sketch."""
        self.matrices.append(matrix)
        table = self._basis.tested(products(matrix, self._basis.modes)).T
        self.tables = np.concatenate([self.tables, table[None]])

    def extend(self) -> None:
        """Take the basis's new modes in. Those that it has seen must not have changed."""
        seen = self.tables.shape[1]
        new = self._basis.modes[seen:]
        self.tables = np.pad(self.tables, ((0, 0), (0, len(new)), (0, len(new))))
        for transposed in (False, True)[: 2 - self.symmetric] if len(new) else ():
            images = np.vstack([new[:0], *(products(matrix, new, transposed) for matrix in self.matrices)])
            shape = len(self.matrices), len(new)
            tested = self._basis.tested(images).reshape(*shape, len(self._basis))
            self.tables[:, seen:] = tested
            if not transposed:
                self.tables[:, :, seen:] = tested.swapaxes(1, 2)
            if self._sketch is not None:
                sketches = self._sketch(images).reshape(*shape, self._sketch.size).swapaxes(0, 1)
                self._sketches[transposed] = np.concatenate([self._sketches[transposed], sketches])

    def projected(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Return each design's matrix between the first `size` modes. Not collective."""
        count, modes, _ = self.tables.shape
        totals = weights @ self.tables.reshape(count, modes * modes)
        return totals.reshape(len(weights), modes, modes)[:, :size, :size]

    def sketched(self, weights: np.ndarray, coordinates: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the sketches of each design's matrix times its ``[design, row, mode]`` vectors. Not collective."""
        designs, rows, size = coordinates.shape
        terms = self._sketches[transposed and not self.symmetric]
        pairs = size * len(self.matrices)
        factors = (coordinates[..., None] * weights[:, None, None]).reshape(designs * rows, pairs)
        length = terms.shape[2]
        return (factors @ terms[:size].reshape(pairs, length)).reshape(designs, rows, length)


class Lifts:
    """The data have affine `weights`, or else are read from the mesh for each design. All methods are collective."""

    def __init__(
        self, full_order: FullOrderSolver, decomposition: Decomposition, weights: Interpolation | None, basis: Basis
    ) -> None:
        self._dirichlet = full_order.dirichlet
        self._weights = weights
        self._basis = basis
        self._allowed = max(_SHARE_OF_TOLERANCE * full_order.goal.tolerance, _ROUNDING)
        self.are_affine = weights is not None
        if weights is not None:
            self._data = decomposition.at_designs(weights, self._dirichlet.values, len(self._dirichlet.fixed))
        self.extend()

    def extend(self) -> None:
        """Take the basis's new lifts in."""
        if self.are_affine:
            self._fit = self._basis.fit_boundary(self._data)

    def weights(self, mu: np.ndarray) -> np.ndarray:
        """Return the ``[design, term]`` weights. Not collective."""
        return np.empty((len(mu), 0)) if self._weights is None else self._weights(mu)

    def coordinates(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Return ``[design, mode]`` coordinates that meet the data and are zero otherwise.

        They are NaN where the first `size` modes cannot. Data that are not affine are those of the present design.
        """
        if self.are_affine:
            lifts, missed = (weights @ part for part in self._fit)
        else:
            lifts, missed = self._basis.fit_boundary(self._dirichlet.values()[None])
        positions = np.flatnonzero(self._basis.is_lift[:size])
        lost = np.linalg.norm(np.hstack([missed, lifts[:, len(positions) :]]), axis=1)
        coordinates = np.zeros((len(weights), size))
        coordinates[:, positions] = lifts[:, : len(positions)]
        coordinates[~(lost <= self._allowed * np.linalg.norm(lifts, axis=1))] = np.nan
        return coordinates


class Linearised(NamedTuple):
    """An output's ``[design, row]`` values, their derivatives by the unknowns, and what `rounding` a square adds."""

    rows: np.ndarray
    jacobian: Projected
    rounding: Any = 0.0


class _Square(NamedTuple):
    """The terms of an output's `hessian`, and the `rounding` of each for a solution of unit norm."""

    hessian: Matrices
    rounding: np.ndarray


class _AffineOutput(NamedTuple):
    """The terms of J(u) = constant + jacobian · u + u · hessian u / 2."""

    weights: Interpolation
    constants: np.ndarray
    jacobian: Loads
    square: _Square | None


def _as_forms(problem: Problem, output: Output) -> list[ufl.Form]:
    """A value at a point has the factors and the degree of its integral."""
    if isinstance(output, AtPoint | Extreme):
        components = output.expression if output.expression.ufl_shape else [output.expression]
        return [component * ufl.dx(problem.mesh) for component in components]
    return [output] if isinstance(output, ufl.Form) else []


def _is_linear_output(problem: Problem, output: Output) -> bool:
    """Say whether an output is written as a linear function of the solution."""
    forms = _as_forms(problem, output)
    are_linear = (is_linear(form, linearisation(form, problem.unknown), problem.unknown) for form in forms)
    return not isinstance(output, Extreme) and all(are_linear)


def _output_weights(
    problem: Problem, output: Output, decomposition: Decomposition, domain: Domain
) -> Interpolation | None:
    """Return those of an output, if it is affine in the parameters."""
    integrals = [integral for form in _as_forms(problem, output) for integral in form.integrals()]
    if isinstance(output, ufl.Form) and problem.has_flux(output):  # it is taken from the residual
        if not problem.is_linear:
            return None
        integrals += problem.trained.integrals()
    factors = decomposition.factors(integrals)
    if factors is None:
        return None
    weights = Interpolation(factors or [ONE], problem, domain)
    return weights if len(weights) <= MOST_TERMS else None


class ReducedOutputs:
    """Those of a full-order solver's problem, for a basis that is still empty. All methods are collective.

    `state` is any solution.
    """

    def __init__(
        self, full_order: FullOrderSolver, domain: Domain, basis: Basis, sketch: Sketch, state: np.ndarray
    ) -> None:
        self._full_order = full_order
        self._outputs = full_order.outputs
        self._names = list(full_order.problem.outputs)
        self._basis = basis
        self._sketch = sketch
        self._affine: dict[str, _AffineOutput] = {}
        problem = full_order.problem
        zero = np.zeros(len(full_order.sizes.mass))
        decomposition = Decomposition(problem, problem.unknown, domain)
        self.nonlinear = [name for name, own in problem.outputs.items() if not _is_linear_output(problem, own)]
        self._components = Components(problem.space)
        self._largest_errors: deque[np.ndarray] = deque(maxlen=Effectivity.KEPT)
        self._curvatures: dict[str, deque[np.ndarray]] = {
            name: deque(maxlen=Effectivity.KEPT) for name in self.nonlinear
        }
        slope = ufl.grad(problem.unknown)
        self._of_gradients = [
            name
            for name in self.nonlinear
            if any(slope in set(subexpressions(own)) for own in ufl_of(problem.outputs[name]))
        ]
        for name in self._names:
            is_linear_output = name not in self.nonlinear
            weights = square = None
            if is_linear_output or self._outputs[name].hessian is not None:
                weights = _output_weights(problem, problem.outputs[name], decomposition, domain)
            if weights and not is_linear_output:
                square = self._square(name, weights, decomposition, state)
            if weights is None or not (is_linear_output or square):
                note(
                    "The output '%s' is not affine, or neither linear nor quadratic, so each design assembles it.", name
                )
                continue
            at_zero = functools.partial(self._outputs.rows, name, zero)
            rows = len(at_zero())
            constants = decomposition.at_designs(weights, at_zero, rows)
            partials = decomposition.at_designs(
                weights, functools.partial(self._outputs.jacobian, name, zero), rows, len(zero)
            )
            self._affine[name] = _AffineOutput(weights, constants, Loads(partials, basis, sketch), square)
        self.are_affine = len(self._affine) == len(self._names)

    def _square(
        self, name: str, weights: Interpolation, decomposition: Decomposition, state: np.ndarray
    ) -> _Square | None:
        """Return that of a quadratic output, unless a large offset in the solution would cancel its digits."""
        assemble = MatrixAssembly(self._outputs[name].hessian)
        terms = []
        for design in weights.designs:
            decomposition.move_to(design)
            terms.append(assemble().copy())
        diagonals = abs(np.array([term.getDiagonal().array_r for term in terms]))
        rounding = _ROUNDING_OF_A_TERM * self._basis.comm.allreduce(diagonals @ state**2)
        if rounding[-1] > _SHARE_OF_TOLERANCE * self._full_order.goal.tolerance * abs(self._outputs.rows(name, state)):
            return None
        squared_norm = self._full_order.sizes.norm(state) ** 2 + TINY
        return _Square(Matrices(terms, True, self._basis, self._sketch), rounding / squared_norm)

    def extend(self) -> None:
        """Take the basis's new modes in."""
        for output in self._affine.values():
            output.jacobian.extend()
            if output.square is not None:
                output.square.hessian.extend()

    def _largest(self, values: np.ndarray) -> np.ndarray:
        """Return the largest size of each component's unknowns."""
        largest = np.zeros(self._components.count)
        np.maximum.at(largest, self._components.labels, abs(values))
        return np.max(self._basis.comm.allgather(largest), axis=0)

    def _remainder(self, name: str, values: np.ndarray, residual: float) -> np.ndarray:
        """Evaluate one for a shift by the largest error that a residual may stand for. A stretch moves gradients."""
        margin = Effectivity.margin(len(self._largest_errors))
        shifts = margin * residual * np.max(self._largest_errors, axis=0) * self._largest(values).max()
        change = shifts[self._components.labels] + (name in self._of_gradients) * 3 * residual * values
        return np.nan_to_num(self._outputs[name].remainder(self._outputs.state(values), change), nan=np.inf)

    def observe(self, values: np.ndarray, error: np.ndarray, residual: float) -> None:
        """Take in the present design's solution, and the error of an answer that had some relative `residual`."""
        self._largest_errors.append(self._largest(error) / (min(residual, 1) * self._largest(values).max() + TINY))
        for name in self.nonlinear:
            if self._outputs[name].is_smooth:
                change = _NUDGE * (values + self._largest(values)[self._components.labels])
                remainder = self._outputs[name].remainder(self._outputs.state(values), change)
                self._curvatures[name].append(np.nan_to_num(remainder, posinf=0) / (8 * _NUDGE**2))

    def remainders(self, name: str, values: np.ndarray, residuals: np.ndarray) -> tuple[Any, Any]:
        """Return what an output's error has beyond its linear part, at answers with some relative `residuals`.

        A smooth one has a term of second order, whose factor is only a guess. Any other is evaluated.
        """
        if name not in self.nonlinear:
            return 0.0, 0.0
        residuals = residuals.clip(max=1)
        if self._outputs[name].is_smooth:
            return np.max(self._curvatures[name] or [0.0], axis=0) * residuals**2, 0.0
        return 0.0, self._remainder(name, values, residuals.item()) if self._largest_errors else 0.0

    def __call__(self, mu: np.ndarray, coordinates: np.ndarray, values: np.ndarray) -> dict[str, Linearised]:
        """Evaluate at ``[design, mode]`` coordinates.

        Outputs that are not affine are those of the present design, whose unknowns have some `values`.
        """
        found = {}
        size = coordinates.shape[1]
        for name in self._names:
            rounding = 0.0
            if name in self._affine:
                output = self._affine[name]
                weights = output.weights(mu)
                partials = output.jacobian.combined(weights, size)
                rows = weights @ output.constants + (partials.tested @ coordinates[..., None])[..., 0]
                if output.square is not None:
                    hessian, of_terms = output.square
                    rounding = (abs(weights) @ of_terms * np.square(coordinates).sum(1))[:, None]
                    images = coordinates[:, None] @ hessian.projected(weights, size)
                    rows += (images @ coordinates[..., None])[..., 0] / 2
                    sketches = hessian.sketched(weights, coordinates[:, None])
                    partials = Projected(partials.tested + images, partials.sketch + sketches)
            else:
                entries = self._outputs.jacobian(name, values)
                partials = Projected(self._basis.tested_sparsely(entries)[None, :, :size], self._sketch(entries)[None])
                rows = self._outputs.rows(name, values)[None]
            found[name] = Linearised(rows, partials, rounding)
        return found
