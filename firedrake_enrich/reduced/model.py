"""The Galerkin problem on a basis, with what its residual says of its errors.

The duals of the outputs are sought in the same basis. An output's error is then at most the product of the primal and
the dual residual over the coercivity constant (Prud'homme et al., 2002), and the error of the field is at most the
primal residual over it. On a mixed space the inf-sup constant takes its place.
Norms and constant are only known up to a factor, which `Calibration` measures.
"""

import contextlib
import functools
import math
from collections import deque
from collections.abc import Generator
from typing import NamedTuple, cast

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.checks import is_symmetric
from ..geometry.domain import Domain
from ..geometry.fields import is_mixed
from ..problem.parameters import Instance, assigned
from ..support.internals import RepeatedAssembly
from ..support.numerics import TINY, slices
from .answer import Answer, Bound
from .assembly import matrix_terms, recombine
from .basis import Basis
from .calibration import Calibration
from .energy import Energy
from .iteration import Neighbours, broyden, in_lockstep
from .jacobians import Jacobians
from .lifts import Lifts
from .outputs import Linearised, ReducedOutputs
from .remainder import Evaluation, Query, Remainder
from .sketch import Sketch
from .splitting import Splitting
from .supremizers import Supremizers
from .teacher import Teacher
from .terms import Loads, Matrices, Projected

_SHARE_FOR_SLACK = 0.05  # of the tolerance, for an unfinished iteration and for a sampled remainder
_FORCING = 0.05  # far from the solution, a residual may be off by this share, as in any inexact Newton method
_PROBING_DESIGNS = 64
_DESIGNS_IN_LOCKSTEP = 16  # a pass over the modes then costs each a fraction
_SHARE_FOR_A_LAST_STEP = 0.3  # the same where each iteration assembles, and its last step is taken on trust
_CONTRACTIONS_KEPT = 24
_LEAST_DUAL_RESIDUAL = 0.03  # the duals are solved with an earlier iterate's Jacobian
_MOST_JACOBIANS = 12  # each takes the memory of a matrix, and two products for each mode
_ROUNDING = 1e-13  # of an output's sum, relative to its terms
_ROUNDING_OF_AN_ENTRY = 5e-16  # of a matrix: about two units in the last place
_NEGLIGIBLE_BLUR = 1e-3  # of the tolerance; below it a crude bound will do


class _Designs(NamedTuple):
    """Some designs, with a row for each: its parameters, and the weights of the affine matrices and loads."""

    mu: np.ndarray
    matrix: np.ndarray
    load: np.ndarray


class _Posed(NamedTuple):
    """Some `instances`, as `designs`, with the coordinates that their Dirichlet data have `lifted`."""

    instances: list[Instance]
    designs: _Designs
    lifted: np.ndarray


class _Solutions(NamedTuple):
    """A row for each design: its solution, and the Jacobian, the sketched residual and the least stiffness there.

    `doubt` and `sketch_doubt` are those of an `Evaluation`.
    """

    coordinates: np.ndarray
    jacobians: np.ndarray
    sketches: np.ndarray
    coercivity: np.ndarray
    doubt: float
    sketch_doubt: float


class _Adjoint(NamedTuple):
    """An output's ``[design, row, mode]`` duals, with their energy norms and those of their residuals."""

    coordinates: np.ndarray
    sizes: np.ndarray
    residuals: np.ndarray


def _rounding_of_loads(solved: _Solutions, energy: Energy) -> np.ndarray:
    """Return the ``[design, free mode]`` size of the loads that rounding adds.

    Each mode touches the stiffest rows. A penalty there leaves the reduced matrix few digits of all the others.
    """
    roots = np.sqrt(abs(np.diagonal(solved.jacobians, axis1=1, axis2=2)))
    sizes = np.linalg.norm(roots * solved.coordinates[:, energy.free], axis=1, keepdims=True)
    return _ROUNDING_OF_AN_ENTRY * roots * sizes


class ReducedModel:
    """The reduced problem of a teacher's equation, which has these `parts`. All methods are collective.

    `state` is any solution, at which a nonlinear problem gets its reference matrix.

    Attributes
    ----------
    basis
        The modes, which `add` extends.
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
    def __init__(self, teacher: Teacher, parts: Splitting, state: np.ndarray, capacity: int) -> None:
        self._teacher = teacher
        self._problem = teacher.problem
        problem = teacher.problem
        fixed = teacher.dirichlet.fixed
        self._comm = problem.mesh.comm
        domain = parts.domain
        decomposition = parts.decomposition
        self._parts = parts
        self._decomposition = decomposition
        self.iterates = parts.iterates
        self.takes_duals = not self.iterates or is_mixed(problem.space)
        self.designs_at_once = _DESIGNS_IN_LOCKSTEP if self.iterates and is_mixed(problem.space) else 1
        self._present: Instance | None = None
        self._jacobians: Jacobians | None = None
        self._supremizers: Supremizers | None = None
        self._norm: Matrices | None = None
        self._remainder: Remainder | None = None
        with assigned(problem.parameters, {}):
            terms = matrix_terms(parts, teacher.system)
            if not self.iterates:
                teacher.system.shortcut = functools.partial(recombine, terms, parts.matrix.weights, problem.parameters)
            decomposition.move_to(dict(zip(problem.parameters, domain.middle)))
            teacher.linearise(state)
            teacher.fix_units(state)
            self.basis = basis = Basis(problem.space, fixed, teacher.mass, capacity)
            reference = teacher.system.matrix()
            if is_mixed(problem.space):
                self._supremizers = Supremizers(reference, problem.space, fixed)
                self._norm = Matrices([self._supremizers.norm], True, basis)
                self._sketch = sketch = Sketch(self._supremizers.norm, True, problem.space, fixed)
            else:
                self._sketch = sketch = Sketch(reference, teacher.system.checks.symmetric, problem.space, fixed)
            if self.iterates:
                # Broyden's method soon corrects the Jacobian of a definite problem, but not that of a saddle point.
                count = min(3 + 2 * len(domain.box), _MOST_JACOBIANS) if is_mixed(problem.space) else 1
                self._jacobians = Jacobians(reference, basis, domain, count)
            self._matrices = Matrices(terms, all(is_symmetric(term) for term in terms), basis, sketch)
            self._weak_rows = self._weakest_rows(terms, domain)
            load = RepeatedAssembly(parts.load.form, problem.space)
            self._loads = Loads(decomposition.at_designs(parts.load.weights, load, len(state)), basis, sketch)
            self._lifts = Lifts(teacher, decomposition, parts.boundary, basis)
            self._outputs = ReducedOutputs(teacher, domain, basis, sketch)
            if not parts.remainder.empty():
                # A saddle point magnifies the error of a sample too much.
                is_sampled = parts.remainder_is_smooth and not (self.iterates and is_mixed(problem.space))
                self._remainder = Remainder(parts.remainder, teacher.unknown, is_sampled, basis, sketch)
        problem.follow_changes()
        self.answers_are_cheap = self._remainder is None and self._lifts.are_affine and self._outputs.are_affine
        self._middle_weights = parts.matrix.weights(domain.middle[None])
        self._history = Neighbours(domain)
        self._leeway = 0.0
        self._pessimisms: deque[float] = deque(maxlen=Calibration.LESSONS_KEPT)
        self._contractions: deque[float] = deque(maxlen=_CONTRACTIONS_KEPT)
        self._energies: dict[int, Energy | None] = {}

    def _weakest_rows(self, terms: list[PETSc.Mat], domain: Domain) -> np.ndarray:
        """Return the ``[term, row]`` diagonal, over the reference's, at the rows that some design weakens most."""
        if self._norm is not None:  # a constraint's rows have no diagonal
            return np.empty((len(terms), 0))
        diagonals = np.array([term.getDiagonal().array_r for term in terms])
        diagonals = diagonals.reshape(len(terms), len(self._teacher.mass))
        diagonals = np.delete(diagonals / self._sketch.diagonal, self._teacher.dirichlet.fixed, axis=1)
        probes = self._parts.matrix.weights(domain.with_faces(np.random.default_rng(1), _PROBING_DESIGNS))
        weakest = set()
        if diagonals.size:
            weakest = {int(abs(own @ diagonals).argmin()) for own in np.nan_to_num(probes)}
        return np.hstack(self._comm.allgather(diagonals[:, sorted(weakest)]))

    def _extend(self, values: np.ndarray, lift: bool, field: int) -> bool:
        if not self.basis.add(values, lift, field):
            return False
        jacobians = None if self._jacobians is None else self._jacobians.matrices
        for terms in (self._matrices, self._loads, jacobians, self._norm, self._remainder, self._outputs):
            if terms is not None:
                terms.extend()
        self._energies.clear()
        if lift:
            self._lifts.extend()
        return True

    @PETSc.Log.EventDecorator("EnrichExtend")
    def add(self, values: np.ndarray, lift: bool = False, stabilised: bool = True) -> None:
        """Extend the basis by what is new in each field's boundary values, or else in its others.

        Supremizers come too if it is to be `stabilised`.
        """
        for field in range(len(self._problem.space)):
            if self._extend(values, lift, field) and stabilised and not lift and self._supremizers is not None:
                for supremizer, own in self._supremizers(self.basis.modes[-1], field):
                    self._extend(supremizer, False, own)

    def remember(self, instance: Instance, coordinates: np.ndarray) -> None:
        """Keep a solution as a start for the iterations of designs near it."""
        if self._jacobians is None:
            return
        mu = np.array(list(instance.values()))
        self._history.add(mu, coordinates)
        if self._jacobians.has_room:
            with assigned(self._problem.parameters, {}):
                self._decomposition.move_to(instance)
                self._teacher.linearise(self.basis.combined(coordinates))
                self._jacobians.add(mu, self._teacher.system.matrix())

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

    def _jacobian(self, design: _Designs, size: int) -> np.ndarray:
        """Return a design's, between the first modes. That of the remainder is a guess. Not collective."""
        if self._jacobians is None:
            return self._matrices.projected(design.matrix, size)[0]
        weights = self._jacobians.weights(design.mu[0])
        affine = design.matrix - weights @ self._parts.matrix.weights(self._jacobians.designs)
        return (self._jacobians.matrices.projected(weights[None], size) + self._matrices.projected(affine, size))[0]

    def pessimism(self, answer: Answer, coordinates: np.ndarray) -> float:
        """Return how much stiffer an answer's error is than its bounds assumed, given the solution. Not collective."""
        energy = self._energy(len(self.basis))
        size = len(self.basis)
        if energy is None or not answer.bounds or answer.is_blind or (self.iterates and energy.is_definite):
            return 1.0
        error = np.pad(coordinates, (0, size - len(coordinates)))
        error[: len(answer.coordinates)] -= answer.coordinates
        error = error[energy.free]
        matrix = self._jacobian(self._designs([answer.parameters]), size)
        pessimism = max(1.0, energy.stiffness(error, matrix[energy.block] @ error) / answer.coercivity)
        if not self.iterates:
            return pessimism
        # No error is ever like a flow's least stable mode, so only what differs between the designs counts.
        self._pessimisms.append(pessimism)
        return pessimism / min(self._pessimisms)

    def _designs(self, instances: list[Instance]) -> _Designs:
        mu = np.array([list(instance.values()) for instance in instances])
        return _Designs(mu, self._parts.matrix.weights(mu), self._parts.load.weights(mu))

    def _enter(self, instance: Instance) -> None:
        if instance is not self._present:
            self._decomposition.move_to(instance)
            self._present = instance

    def _solve_linear(self, posed: _Posed, energy: Energy) -> _Solutions:
        instances, designs, lifted = posed
        size = lifted.shape[1]
        rest = Evaluation(Projected(np.zeros(1), np.zeros(1)))
        if self._remainder is not None:
            query = Query(functools.partial(self._enter, instances[0]), lifted[0], lambda _: self._leeway)
            (rest,) = self._remainder([query], energy.dual_norm)
        matrices = self._matrices.projected(designs.matrix, size)
        load = self._loads.combined(designs.load, size)
        tested = matrices @ lifted[..., None] + (load.tested + rest.projected.tested)[..., None]
        jacobians = matrices[energy.block]
        coordinates = lifted.copy()
        coordinates[:, energy.free] = -np.linalg.solve(jacobians, tested[:, energy.free])[..., 0]
        images = self._matrices.sketched(designs.matrix, coordinates[:, None])[:, 0]
        weakest_row = abs(designs.matrix @ self._weak_rows).min(1, initial=np.inf)
        coercivity = np.minimum(weakest_row, energy.coercivity(jacobians))
        sketches = images + load.sketch + rest.projected.sketch
        return _Solutions(coordinates, jacobians, sketches, coercivity, rest.doubt, rest.sketch_doubt)

    def _iterate(
        self, posed: _Posed, energy: Energy, start: np.ndarray | None
    ) -> Generator[Query, Evaluation, _Solutions | None]:
        """Solve one design whose remainder depends on the solution."""
        (instance,), design, lifted = posed
        (mu,) = design.mu
        (coordinates,) = lifted.copy()
        size = len(coordinates)
        free = energy.free
        (matrix,) = self._matrices.projected(design.matrix, size)
        load = self._loads.combined(design.load, size)

        def residual_at(coordinates: np.ndarray) -> Generator[Query, Evaluation, Evaluation]:
            tested = matrix @ coordinates + load.tested[0]
            image = self._matrices.sketched(design.matrix, coordinates[None, None])
            sketch = image[0, 0] + load.sketch[0]

            def allowed(rest: Projected) -> float:
                return max(self._leeway, _FORCING * energy.dual_norm(tested + rest.tested))

            rest = yield Query(functools.partial(self._enter, instance), coordinates, allowed)
            return rest._replace(projected=Projected(tested + rest.projected.tested, sketch + rest.projected.sketch))

        coordinates[free] = (self._history.guess(mu, size) if start is None else start)[free]
        first = self._jacobian(design, size)[energy.block]
        learned = self._history.update(mu, len(free)) if energy.is_definite else 0
        is_known = not energy.is_definite and len(self._contractions) == _CONTRACTIONS_KEPT
        contraction = min(1.0, max(self._contractions)) if is_known else 1.0
        root = yield from broyden(residual_at, coordinates, first + learned, energy, self._leeway, contraction)
        if root is None:
            return None
        self._contractions.extend(root.contractions[:1])
        if size == len(self.basis):
            self._history.add(mu, root.coordinates, root.jacobian - first if energy.is_definite else None)
        (_, sketch), doubt, sketch_doubt = root.residual
        coercivity = np.array([root.coercivity]) if energy.is_definite else energy.coercivity(first[None])
        return _Solutions(root.coordinates[None], root.jacobian[None], sketch[None], coercivity, doubt, sketch_doubt)

    def _adjoint(self, designs: _Designs, solved: _Solutions, output: Linearised, energy: Energy) -> _Adjoint:
        slopes = output.slopes
        duals = np.zeros_like(slopes.tested)
        loads = slopes.tested[..., energy.free].swapaxes(1, 2)
        transposed = solved.jacobians.swapaxes(1, 2)
        duals[..., energy.free] = np.linalg.solve(transposed, loads).swapaxes(1, 2)
        # The remainder's Jacobian is not known, so an iteration's outputs get a bound of first order.
        images = 0 if self.iterates else self._matrices.sketched(designs.matrix, duals, transposed=True)
        sizes = energy.norms(duals[..., energy.free])
        residuals = np.linalg.norm(slopes.sketch - images, axis=-1)
        return _Adjoint(duals, sizes, residuals)

    def _blur(self, solved: _Solutions, energy: Energy, noise: np.ndarray) -> np.ndarray:
        """Return how far the `noise` in its loads moves each design's solution in L2."""
        bound = energy.poincare**2 * np.linalg.norm(noise, axis=1) / solved.coercivity
        negligible = _NEGLIGIBLE_BLUR * self._teacher.goal.tolerance * np.linalg.norm(solved.coordinates, axis=1)
        if not (bound > negligible).any():
            return bound[:, None]
        amplified = np.linalg.inv(solved.jacobians) * noise[:, None]
        return np.linalg.norm(amplified, axis=(1, 2))[:, None]

    def _bounded(self, posed: _Posed, solved: _Solutions, values: np.ndarray, energy: Energy) -> list[Answer]:
        """Add the outputs and the bounds to reduced solutions. `values` are as for `ReducedOutputs`."""
        instances, designs, _ = posed
        coordinates = solved.coordinates
        coercivity = solved.coercivity[:, None]
        sizes = energy.norms(coordinates[:, energy.free])[:, None]
        residuals = np.linalg.norm(solved.sketches, axis=1, keepdims=True) + solved.sketch_doubt
        errors = residuals / coercivity + _ROUNDING * sizes
        relative_errors = errors / np.maximum(sizes, TINY)
        # How far a residual of unit norm moves the field and each output, and how large those are.
        sensitivities: dict[str | None, np.ndarray] = {
            None: (self._remainder is not None) * energy.poincare / coercivity
        }
        magnitudes: dict[str | None, np.ndarray] = {None: coordinates}
        noise = _rounding_of_loads(solved, energy)
        blur = self._blur(solved, energy, noise)
        bounds: dict[str | None, Bound] = {None: Bound(errors, sensitivities[None] * solved.doubt + blur)}
        rows = {}
        duals = {}
        dual_residuals = {}
        for name, output in self._outputs(designs.mu, coordinates, values).items():
            adjoint = self._adjoint(designs, solved, output, energy)
            gross = abs(output.slopes.tested) @ abs(coordinates)[..., None]
            rounding = _ROUNDING * gross[..., 0]
            rounding += np.linalg.norm(adjoint.coordinates[..., energy.free] * noise[:, None], axis=-1)
            if self.iterates and self.takes_duals and name == self._teacher.goal.output:
                # The dual's own residual is not known, but it has had the same lessons as the solution.
                share = relative_errors.clip(_LEAST_DUAL_RESIDUAL, 1)
                adjoint = adjoint._replace(residuals=share * coercivity * adjoint.sizes)
            bounds[name] = Bound(errors * adjoint.residuals, adjoint.sizes * solved.doubt + rounding)
            rows[name] = magnitudes[name] = output.rows
            duals[name] = adjoint.coordinates
            sensitivities[name] = adjoint.sizes
            dual_residuals[name] = adjoint.residuals / coercivity / np.maximum(adjoint.sizes, TINY)
        goal = self._teacher.goal
        magnitude = np.linalg.norm(magnitudes[goal.output][-1])
        reach = magnitude / np.linalg.norm(sensitivities[goal.output][-1])
        if 0 < reach < np.inf:
            share_for_slack = _SHARE_FOR_SLACK if energy.is_definite else _SHARE_FOR_A_LAST_STEP
            self._leeway = float(share_for_slack * goal.tolerance * reach)

        of_fields = self.basis.sizes(coordinates)

        def answer(i: int) -> Answer:
            if not 0 < solved.coercivity[i] < np.inf:
                return Answer(instances[i], coordinates[i])

            def row_of(tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
                return {name: table[i] for name, table in tables.items()}

            own_bounds = {key: Bound(own.indicator[i], own.slack[i]) for key, own in bounds.items()}
            return Answer(
                instances[i],
                coordinates[i],
                rows=row_of(rows),
                bounds=own_bounds,
                duals=row_of(duals),
                coercivity=float(solved.coercivity[i]),
                residual=float(relative_errors[i, 0]),
                dual_residuals=row_of(dual_residuals),
                sizes=of_fields[i],
                is_blind=not energy.is_definite and not len(energy.free),
            )

        return [answer(i) for i in range(len(instances))]

    def _posed(self, instances: list[Instance], size: int) -> _Posed | None:
        """Return None if the modes cannot state one of some designs. Only cheap ones may be several."""
        if not self.answers_are_cheap:
            self._enter(*instances)
        designs = self._designs(instances)
        lifted = self._lifts.coordinates(self._lifts.weights(designs.mu), size)
        everything = designs.matrix.sum() + designs.load.sum() + lifted.sum()
        return _Posed(instances, designs, lifted) if math.isfinite(everything) else None

    def _values(self, coordinates: np.ndarray) -> np.ndarray:
        """Return each design's unknowns, if the outputs need them."""
        return coordinates[:, :0] if self._outputs.are_affine else self.basis.combined(coordinates)

    def _linear(self, instances: list[Instance], size: int, energy: Energy) -> list[Answer] | None:
        """Answer designs at once, or return None if one of them has no answer."""
        if (posed := self._posed(instances, size)) is None:
            return None
        try:
            solved = self._solve_linear(posed, energy)
            return self._bounded(posed, solved, self._values(solved.coordinates)[0], energy)
        except np.linalg.LinAlgError:
            return None

    def _iterated(self, instances: list[Instance], size: int, energy: Energy, start: np.ndarray | None) -> list[Answer]:
        answers = [Answer(instance, np.zeros(0)) for instance in instances]
        posed = {key: own for key, instance in enumerate(instances) if (own := self._posed([instance], size))}
        searches = {key: self._iterate(own, energy, start) for key, own in posed.items()}
        remainder = functools.partial(cast(Remainder, self._remainder), dual_norm=energy.dual_norm)
        solved = {key: own for key, own in in_lockstep(searches, remainder).items() if own is not None}
        coordinates = np.reshape([own.coordinates for own in solved.values()], (len(solved), size))
        for key, values in zip(solved, self._values(coordinates)):
            self._enter(instances[key])
            with contextlib.suppress(np.linalg.LinAlgError):
                (answers[key],) = self._bounded(posed[key], solved[key], values, energy)
        return answers

    @PETSc.Log.EventDecorator("EnrichReducedSolve")
    def answers(
        self, instances: list[Instance], size: int | None = None, start: np.ndarray | None = None
    ) -> list[Answer]:
        """Solve designs with the first `size` modes, or with all. An iteration begins at `start`, if that is given."""
        count = len(self.basis) if size is None else size
        unanswered = [Answer(instance, np.zeros(0)) for instance in instances]
        if (energy := self._energy(count)) is None:
            return unanswered
        self._present = None
        with assigned(self._problem.parameters, {}), np.errstate(all="ignore"):
            if self.iterates:
                groups = (instances[some] for some in slices(len(instances), self.designs_at_once))
                return [answer for group in groups for answer in self._iterated(group, count, energy, start)]
            together = self.answers_are_cheap and len(instances) > 1
            if together and (answers := self._linear(instances, count, energy)):
                return answers
            return [(self._linear([own.parameters], count, energy) or [own])[0] for own in unanswered]
