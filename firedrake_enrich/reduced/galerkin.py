"""The Galerkin problem on a basis, with what its residual says of its errors.

The duals of the outputs are sought in the same basis. An output's error is then at most the product of the primal and
the dual residual over the coercivity constant (Prud'homme et al., 2002), and the error of the field is at most the
primal residual over it. For a saddle point the inf-sup constant takes its place.
Norms and constant are only known up to a factor, which `Effectivity` measures.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
from firedrake.petsc import PETSc

from ..core.internals import RepeatedAssembly
from ..core.numerics import TINY, slices
from ..estimates.residual import Effectivity, Indicator
from ..fem.blocks import Stability
from ..fem.full_order import FullOrderSolver
from ..fem.linear import is_symmetric
from ..mesh.domain import Domain
from ..problem.parameters import Design, as_rows, assigned
from .basis import Basis, rounding_of_loads
from .iteration import Jacobians, Neighbours, broyden, in_lockstep
from .model import Answer
from .norms import Energy, Sketch
from .remainder import Evaluation, Query, Remainder
from .splitting import Splitting, matrix_terms, recombine
from .terms import Lifts, Linearised, Loads, Matrices, Projected, ReducedOutputs

_SHARE_OF_AN_ITERATION = 0.05  # of the tolerance, for an unfinished iteration and for a sampled remainder
_FORCING = 0.05  # far from the solution, a residual may be off by this share, as in any inexact Newton method
_DESIGNS_IN_LOCKSTEP = 16  # a pass over the modes then costs each a fraction
_SHARE_FOR_A_LAST_STEP = 0.3  # the same where each iteration assembles, and its last step is taken on trust
_CONTRACTIONS_KEPT = 24
_LEAST_DUAL_RESIDUAL = 0.03  # the duals are solved with an earlier iterate's Jacobian
_MOST_JACOBIANS = 12  # each takes the memory of a matrix, and two products for each mode
_ROUNDING = 1e-13  # of an output's sum, relative to its terms
_NEGLIGIBLE_ROUNDING = 1e-3  # of the tolerance; below it a crude bound will do


@dataclass
class GalerkinAnswer(Answer):
    """An `Answer` with what its adjoints show.

    Attributes
    ----------
    duals, dual_residuals
        The ``[row, mode]`` coordinates of each output's adjoint, and their relative errors in the energy norm.
    coercivity
        The least stiffness that the indicators assume, relative to the reference matrix.
    is_blind
        Whether a saddle point has no modes yet to show its stability, so that its indicators are unlike later ones.
    """

    duals: dict[str, np.ndarray] = field(default_factory=dict)
    dual_residuals: dict[str, np.ndarray] = field(default_factory=dict)
    coercivity: float = math.nan
    is_blind: bool = False


class _Weights(NamedTuple):
    """For each of some designs, a row of its parameters and of the weights of the affine matrices and loads."""

    mu: np.ndarray
    matrix: np.ndarray
    load: np.ndarray


class _Posed(NamedTuple):
    """Some `designs`, with their `weights` and the coordinates that their Dirichlet data have `lifted`."""

    designs: list[Design]
    weights: _Weights
    lifted: np.ndarray


class _Solutions(NamedTuple):
    """A row for each design: its solution, and the Jacobian, the sketched residual and the least stiffness there.

    `error_bound` and `sketch_error_bound` are those of an `Evaluation`.
    """

    coordinates: np.ndarray
    jacobians: np.ndarray
    sketches: np.ndarray
    coercivity: np.ndarray
    error_bound: float
    sketch_error_bound: float


class _Adjoint(NamedTuple):
    """An output's ``[design, row, mode]`` duals, with their energy norms and those of their residuals."""

    coordinates: np.ndarray
    sizes: np.ndarray
    residuals: np.ndarray


class Galerkin:
    """The reduced problem of a full-order solver's equation, which has these `parts`. All methods are collective.

    `state` is any solution, at which a nonlinear problem gets its reference matrix.

    Attributes
    ----------
    basis
        The modes, which only grow.
    iterates
        Whether an answer takes an iteration, since a nonlinear or non-affine integral depends on the solution.
    takes_duals
        Whether adjoints among the modes make an output's error one of second order.
    designs_at_once
        How many are best answered together, if answers are not cheap.
    answers_are_cheap
        Whether an answer needs nothing of the mesh.
    """

    @PETSc.Log.EventDecorator("EnrichReducedSetUp")
    def __init__(self, full_order: FullOrderSolver, parts: Splitting, state: np.ndarray, capacity: int) -> None:
        self._full_order = full_order
        self._problem = full_order.problem
        problem = full_order.problem
        fixed = full_order.dirichlet.fixed
        self._comm = problem.comm
        domain = parts.domain
        decomposition = parts.decomposition
        self._parts = parts
        self._decomposition = decomposition
        self.iterates = parts.iterates
        self.takes_duals = not self.iterates or not full_order.is_coercive
        self.designs_at_once = _DESIGNS_IN_LOCKSTEP if self.iterates and not full_order.is_coercive else 1
        self._present: Design | None = None
        self._jacobians: Jacobians | None = None
        self._norm: Matrices | None = None
        self._remainder: Remainder | None = None
        with assigned(problem.parameters, {}):
            terms = matrix_terms(parts, full_order.system)
            if not self.iterates:
                full_order.system.shortcut = functools.partial(
                    recombine, terms, parts.matrix.weights, problem.parameters
                )
            decomposition.move_to(dict(zip(problem.parameters, domain.middle)))
            full_order.linearise(state)
            full_order.fix_units(state)
            self.basis = basis = Basis(problem.space, fixed, full_order.sizes.mass, capacity)
            reference = full_order.system.matrix()
            self._stability = stability = Stability(reference, problem.space, fixed)
            if not stability.is_coercive:
                self._norm = Matrices([stability.norm], True, basis)
            is_symmetric_norm = not stability.is_coercive or full_order.system.checks.symmetric
            self._sketch = sketch = Sketch(stability.norm, is_symmetric_norm, problem.space, fixed)
            if self.iterates:
                # Broyden's method soon corrects the Jacobian of a definite problem, but not that of a saddle point.
                count = 1 if full_order.is_coercive else min(3 + 2 * len(domain.box), _MOST_JACOBIANS)
                self._jacobians = Jacobians(reference, basis, domain, count)
            self._matrices = Matrices(terms, all(is_symmetric(term) for term in terms), basis, sketch)
            self._weak_rows = self._weakest_rows(terms, domain)
            load = RepeatedAssembly(parts.load.form, problem.space)
            missed = full_order.missed_loads(parts.load.form)
            loads = decomposition.at_designs(parts.load.weights, lambda: load() + missed(), len(state))
            self._loads = Loads(loads, basis, sketch)
            self._lifts = Lifts(full_order, decomposition, parts.boundary, basis)
            self._outputs = ReducedOutputs(full_order, domain, basis, sketch, state)
            if not parts.remainder.empty():
                # A saddle point magnifies the error of a sample too much.
                is_sampled = parts.remainder_is_smooth and (full_order.is_coercive or not self.iterates)
                missed_of_the_rest = full_order.missed_loads(parts.remainder)
                self._remainder = Remainder(
                    parts.remainder, full_order.unknown, is_sampled, basis, sketch, missed_of_the_rest
                )
        problem.follow_changes()
        self.answers_are_cheap = self._remainder is None and self._lifts.are_affine and self._outputs.are_affine
        self._middle_weights = parts.matrix.weights(domain.middle[None])
        self._history = Neighbours(domain)
        self._allowed_residual = 0.0
        self._overestimates: deque[float] = deque(maxlen=Effectivity.KEPT)
        self._contractions: deque[float] = deque(maxlen=_CONTRACTIONS_KEPT)
        self._energies: dict[int, Energy | None] = {}

    def _weakest_rows(self, terms: list[PETSc.Mat], domain: Domain) -> np.ndarray:
        """Return the ``[term, row]`` diagonal, over the reference's, at the rows that some design weakens most."""
        if self._norm is not None:  # a constraint's rows have no diagonal
            return np.empty((len(terms), 0))
        diagonals = np.array([term.getDiagonal().array_r for term in terms])
        diagonals = diagonals.reshape(len(terms), len(self._full_order.sizes.mass))
        diagonals = np.delete(diagonals / self._sketch.diagonal, self._full_order.dirichlet.fixed, axis=1)
        probes = self._parts.matrix.weights(domain.with_faces(np.random.default_rng(1), 64))
        weakest = set()
        if diagonals.size:
            weakest = {int(abs(own @ diagonals).argmin()) for own in np.nan_to_num(probes)}
        return np.hstack(self._comm.allgather(diagonals[:, sorted(weakest)]))

    @PETSc.Log.EventDecorator("EnrichExtend")
    def extend(self, values: np.ndarray, lifts: Sequence[bool] = (False,), stabilised: bool = True) -> None:
        """Extend the basis as `Basis.extend` does, with supremizers if it is to be `stabilised`."""
        size = len(self.basis)
        self.basis.extend(values[None], self._stability if stabilised else None, lifts)
        if len(self.basis) == size:
            return
        jacobians = self._jacobians.matrices if self._jacobians else None
        for terms in (self._matrices, self._loads, jacobians, self._norm, self._remainder, self._outputs, self._lifts):
            if terms is not None:
                terms.extend()
        self._energies.clear()

    def remember(self, design: Design, coordinates: np.ndarray) -> None:
        """Keep a solution as a start for the iterations of designs near it."""
        if self._jacobians is None:
            return
        (mu,) = as_rows([design])
        self._history.add(mu, coordinates)
        if self._jacobians.has_room:
            with assigned(self._problem.parameters, {}):
                self._decomposition.move_to(design)
                self._full_order.linearise(self.basis.combined(coordinates))
                self._jacobians.add(mu, self._full_order.system.matrix())

    def _energy(self, size: int) -> Energy | None:
        if size not in self._energies:
            if self._jacobians is None:
                (matrix,) = self._matrices.projected(self._middle_weights, size)
            else:
                (matrix,) = self._jacobians.matrices.projected(np.eye(1, len(self._jacobians.designs)), size)
            norm = None if self._norm is None else self._norm.projected(np.ones((1, 1)), size)[0]
            try:
                self._energies[size] = Energy(matrix, self.basis.is_lift[:size], norm)
            except np.linalg.LinAlgError:
                self._energies[size] = None
        return self._energies[size]

    def _jacobian(self, weights: _Weights, size: int) -> np.ndarray:
        """Return a design's, between the first modes. That of the remainder is a guess. Not collective."""
        if self._jacobians is None:
            return self._matrices.projected(weights.matrix, size)[0]
        shares = self._jacobians.weights(weights.mu[0])
        affine = weights.matrix - shares @ self._parts.matrix.weights(self._jacobians.designs)
        return (self._jacobians.matrices.projected(shares[None], size) + self._matrices.projected(affine, size))[0]

    def overestimate(self, answer: GalerkinAnswer, coordinates: np.ndarray) -> float:
        """Return how much stiffer an answer's error is than its bounds assumed, given the solution. Not collective."""
        energy = self._energy(len(self.basis))
        size = len(self.basis)
        if energy is None or not answer.indicators or answer.is_blind or (self.iterates and energy.is_definite):
            return 1.0
        error = np.pad(coordinates, (0, size - len(coordinates)))
        error[: len(answer.coordinates)] -= answer.coordinates
        error = error[energy.free]
        matrix = self._jacobian(self._weights([answer.parameters]), size)
        overestimate = max(1.0, energy.stiffness(error, matrix[energy.block] @ error) / answer.coercivity)
        if not self.iterates:
            return overestimate
        # No error is ever like a flow's least stable mode, so only what differs between the designs counts.
        self._overestimates.append(overestimate)
        return overestimate / min(self._overestimates)

    def observe(self, answer: GalerkinAnswer, coordinates: np.ndarray) -> None:
        """Take in what an answer's error shows of the outputs that are not linear, given the solution."""
        if not self._outputs.nonlinear:
            return
        error = np.pad(coordinates, (0, len(self.basis) - len(coordinates)))
        values = self.basis.combined(error)
        error[: len(answer.coordinates)] -= answer.coordinates
        with assigned(self._problem.parameters, {}):
            self._decomposition.move_to(answer.parameters)
            self._outputs.observe(values, self.basis.combined(error), answer.residual)

    def _weights(self, designs: list[Design]) -> _Weights:
        mu = as_rows(designs)
        return _Weights(mu, self._parts.matrix.weights(mu), self._parts.load.weights(mu))

    def _enter(self, design: Design) -> None:
        if design is not self._present:
            self._decomposition.move_to(design)
            self._present = design

    def _solve_linear(self, posed: _Posed, energy: Energy) -> _Solutions:
        designs, weights, lifted = posed
        size = lifted.shape[1]
        rest = Evaluation(Projected(np.zeros(1), np.zeros(1)))
        if self._remainder is not None:
            query = Query(functools.partial(self._enter, designs[0]), lifted[0], lambda _: self._allowed_residual)
            (rest,) = self._remainder([query], energy.dual_norm)
        matrices = self._matrices.projected(weights.matrix, size)
        load = self._loads.combined(weights.load, size)
        tested = matrices @ lifted[..., None] + (load.tested + rest.projected.tested)[..., None]
        jacobians = matrices[energy.block]
        coordinates = lifted.copy()
        coordinates[:, energy.free] = -np.linalg.solve(jacobians, tested[:, energy.free])[..., 0]
        images = self._matrices.sketched(weights.matrix, coordinates[:, None])[:, 0]
        weakest_row = abs(weights.matrix @ self._weak_rows).min(1, initial=np.inf)
        coercivity = np.minimum(weakest_row, energy.coercivity(jacobians))
        sketches = images + load.sketch + rest.projected.sketch
        return _Solutions(coordinates, jacobians, sketches, coercivity, rest.error_bound, rest.sketch_error_bound)

    def _iterate(
        self, posed: _Posed, energy: Energy, start: np.ndarray | None
    ) -> Generator[Query, Evaluation, _Solutions | None]:
        """Solve one design whose remainder depends on the solution."""
        (design,), weights, lifted = posed
        (mu,) = weights.mu
        (coordinates,) = lifted.copy()
        size = len(coordinates)
        free = energy.free
        (matrix,) = self._matrices.projected(weights.matrix, size)
        load = self._loads.combined(weights.load, size)

        def residual_at(coordinates: np.ndarray) -> Generator[Query, Evaluation, Evaluation]:
            tested = matrix @ coordinates + load.tested[0]
            image = self._matrices.sketched(weights.matrix, coordinates[None, None])
            sketch = image[0, 0] + load.sketch[0]

            def allowed(rest: Projected) -> float:
                return max(self._allowed_residual, _FORCING * energy.dual_norm(tested + rest.tested))

            rest = yield Query(functools.partial(self._enter, design), coordinates, allowed)
            return rest._replace(projected=Projected(tested + rest.projected.tested, sketch + rest.projected.sketch))

        coordinates[free] = (self._history.guess(mu, size) if start is None else start)[free]
        first = self._jacobian(weights, size)[energy.block]
        learned = self._history.update(mu, len(free)) if energy.is_definite else 0
        is_known = not energy.is_definite and len(self._contractions) == _CONTRACTIONS_KEPT
        contraction = min(1.0, max(self._contractions)) if is_known else 1.0
        root = yield from broyden(
            residual_at, coordinates, first + learned, energy, self._allowed_residual, contraction
        )
        if root is None:
            return None
        self._contractions.extend(root.contractions[:1])
        if size == len(self.basis):
            self._history.add(mu, root.coordinates, root.jacobian - first if energy.is_definite else None)
        (_, sketch), error_bound, sketch_error_bound = root.residual
        coercivity = np.array([root.coercivity]) if energy.is_definite else energy.coercivity(first[None])
        return _Solutions(
            root.coordinates[None], root.jacobian[None], sketch[None], coercivity, error_bound, sketch_error_bound
        )

    def _adjoint(self, weights: _Weights, solved: _Solutions, output: Linearised, energy: Energy) -> _Adjoint:
        partials = output.jacobian
        duals = np.zeros_like(partials.tested)
        loads = partials.tested[..., energy.free].swapaxes(1, 2)
        transposed = solved.jacobians.swapaxes(1, 2)
        duals[..., energy.free] = np.linalg.solve(transposed, loads).swapaxes(1, 2)
        # The remainder's Jacobian is not known, so an iteration's outputs get a bound of first order.
        images = 0 if self.iterates else self._matrices.sketched(weights.matrix, duals, transposed=True)
        sizes = energy.norms(duals[..., energy.free])
        residuals = np.linalg.norm(partials.sketch - images, axis=-1)
        return _Adjoint(duals, sizes, residuals)

    def _rounding_error(self, solved: _Solutions, energy: Energy, noise: np.ndarray) -> np.ndarray:
        """Return how far the `noise` in its loads moves each design's solution in L2."""
        bound = energy.poincare**2 * np.linalg.norm(noise, axis=1) / solved.coercivity
        negligible = _NEGLIGIBLE_ROUNDING * self._full_order.goal.tolerance * np.linalg.norm(solved.coordinates, axis=1)
        if not (bound > negligible).any():
            return bound[:, None]
        amplified = np.linalg.inv(solved.jacobians) * noise[:, None]
        return np.linalg.norm(amplified, axis=(1, 2))[:, None]

    def _bounded(self, posed: _Posed, solved: _Solutions, values: np.ndarray, energy: Energy) -> list[GalerkinAnswer]:
        """Add the outputs and the bounds to reduced solutions. `values` are as for `ReducedOutputs`."""
        designs, weights, _ = posed
        coordinates = solved.coordinates
        coercivity = solved.coercivity[:, None]
        sizes = energy.norms(coordinates[:, energy.free])[:, None]
        residuals = np.linalg.norm(solved.sketches, axis=1, keepdims=True) + solved.sketch_error_bound
        errors = residuals / coercivity + _ROUNDING * sizes
        relative_errors = errors / np.maximum(sizes, TINY)
        # How far a residual of unit norm moves the field and each output, and how large those are.
        sensitivities: dict[str | None, np.ndarray] = {
            None: (self._remainder is not None) * energy.poincare / coercivity
        }
        magnitudes: dict[str | None, np.ndarray] = {None: coordinates}
        noise = rounding_of_loads(solved.jacobians, coordinates[:, energy.free])
        rounding_error = self._rounding_error(solved, energy, noise)
        bounds: dict[str | None, Indicator] = {
            None: Indicator(errors, sensitivities[None] * solved.error_bound + rounding_error)
        }
        rows = {}
        duals = {}
        dual_residuals = {}
        for name, output in self._outputs(weights.mu, coordinates, values).items():
            adjoint = self._adjoint(weights, solved, output, energy)
            gross = abs(output.jacobian.tested) @ abs(coordinates)[..., None]
            rounding = _ROUNDING * gross[..., 0] + output.rounding
            rounding += np.linalg.norm(adjoint.coordinates[..., energy.free] * noise[:, None], axis=-1)
            if self.iterates and self.takes_duals and name == self._full_order.goal.output:
                # The dual's own residual is not known, but it has had the same snapshots as the solution.
                share = relative_errors.clip(_LEAST_DUAL_RESIDUAL, 1)
                adjoint = adjoint._replace(residuals=share * coercivity * adjoint.sizes)
            of_second_order, of_switches = self._outputs.remainders(name, values, relative_errors)
            floor = adjoint.sizes * solved.error_bound + rounding + of_switches
            bounds[name] = Indicator(errors * adjoint.residuals + of_second_order, floor)
            rows[name] = magnitudes[name] = output.rows
            duals[name] = adjoint.coordinates
            sensitivities[name] = adjoint.sizes
            dual_residuals[name] = adjoint.residuals / coercivity / np.maximum(adjoint.sizes, TINY)
        goal = self._full_order.goal
        magnitude = np.linalg.norm(magnitudes[goal.output][-1])
        reach = magnitude / np.linalg.norm(sensitivities[goal.output][-1])
        if 0 < reach < np.inf:
            share_of_the_tolerance = _SHARE_OF_AN_ITERATION if energy.is_definite else _SHARE_FOR_A_LAST_STEP
            self._allowed_residual = float(share_of_the_tolerance * goal.tolerance * reach)

        of_fields = self.basis.sizes(coordinates)

        def answer(i: int) -> GalerkinAnswer:
            if not 0 < solved.coercivity[i] < np.inf:
                return GalerkinAnswer(designs[i], coordinates[i])

            def row_of(tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
                return {name: table[i] for name, table in tables.items()}

            own_bounds = {key: Indicator(own.residual[i], own.floor[i]) for key, own in bounds.items()}
            return GalerkinAnswer(
                designs[i],
                coordinates[i],
                rows=row_of(rows),
                indicators=own_bounds,
                duals=row_of(duals),
                coercivity=float(solved.coercivity[i]),
                residual=float(relative_errors[i, 0]),
                dual_residuals=row_of(dual_residuals),
                sizes=of_fields[i],
                is_blind=not energy.is_definite and not len(energy.free),
            )

        return [answer(i) for i in range(len(designs))]

    def _posed(self, designs: list[Design], size: int) -> _Posed | None:
        """Return None if the modes cannot state one of some designs. Only cheap ones may be several."""
        if not self.answers_are_cheap:
            self._enter(*designs)
        weights = self._weights(designs)
        lifted = self._lifts.coordinates(self._lifts.weights(weights.mu), size)
        everything = weights.matrix.sum() + weights.load.sum() + lifted.sum()
        return _Posed(designs, weights, lifted) if math.isfinite(everything) else None

    def _values(self, coordinates: np.ndarray) -> np.ndarray:
        """Return each design's unknowns, if the outputs need them."""
        return coordinates[:, :0] if self._outputs.are_affine else self.basis.combined(coordinates)

    def _linear(self, designs: list[Design], size: int, energy: Energy) -> list[GalerkinAnswer] | None:
        """Answer designs at once, or return None if one of them has no answer."""
        if (posed := self._posed(designs, size)) is None:
            return None
        try:
            solved = self._solve_linear(posed, energy)
            return self._bounded(posed, solved, self._values(solved.coordinates)[0], energy)
        except np.linalg.LinAlgError:
            return None

    def _iterated(
        self, designs: list[Design], size: int, energy: Energy, start: np.ndarray | None
    ) -> list[GalerkinAnswer]:
        answers = [GalerkinAnswer(design, np.zeros(0)) for design in designs]
        posed = {key: own for key, design in enumerate(designs) if (own := self._posed([design], size))}
        searches = {key: self._iterate(own, energy, start) for key, own in posed.items()}
        remainder = functools.partial(cast(Remainder, self._remainder), dual_norm=energy.dual_norm)
        solved = {key: own for key, own in in_lockstep(searches, remainder).items() if own is not None}
        coordinates = np.reshape([own.coordinates for own in solved.values()], (len(solved), size))
        for key, values in zip(solved, self._values(coordinates)):
            self._enter(designs[key])
            with contextlib.suppress(np.linalg.LinAlgError):
                (answers[key],) = self._bounded(posed[key], solved[key], values, energy)
        return answers

    @PETSc.Log.EventDecorator("EnrichReducedSolve")
    def answers(
        self, designs: list[Design], size: int | None = None, start: np.ndarray | None = None
    ) -> list[GalerkinAnswer]:
        """Solve designs with the first `size` modes, or with all. An iteration begins at `start`, if that is given."""
        count = len(self.basis) if size is None else size
        unanswered = [GalerkinAnswer(design, np.zeros(0)) for design in designs]
        if (energy := self._energy(count)) is None:
            return unanswered
        self._present = None
        with assigned(self._problem.parameters, {}), np.errstate(all="ignore"):
            if self.iterates:
                groups = (designs[some] for some in slices(len(designs), self.designs_at_once))
                return [answer for group in groups for answer in self._iterated(group, count, energy, start)]
            together = self.answers_are_cheap and len(designs) > 1
            if together and (answers := self._linear(designs, count, energy)):
                return answers
            return [(self._linear([own.parameters], count, energy) or [own])[0] for own in unanswered]
