"""The Galerkin problem on a basis, with what its residual says of its errors.

The duals of the outputs are sought in the same basis. An output's error is then at most the product of the primal and
the dual residual over the coercivity constant (Prud'homme et al., 2002), and the error of the field is at most the
primal residual over it. Norms and constant are only known up to a factor, which `Calibration` measures.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.checks import is_symmetric
from ..geometry.domain import Domain
from ..problem.parameters import Instance, assigned
from ..support.internals import RepeatedAssembly
from ..support.numerics import TINY
from .answer import Answer, Bound
from .assembly import matrix_terms, recombine
from .basis import Basis
from .energy import Energy
from .iteration import Neighbours, broyden
from .lifts import Lifts
from .outputs import Linearised, ReducedOutputs
from .remainder import Evaluation, Remainder
from .sketch import Sketch
from .splitting import Splitting
from .teacher import Teacher
from .terms import Loads, Matrices, Projected

_SHARE_FOR_SLACK = 0.05  # of the tolerance, for an unfinished iteration and for a sampled remainder
_FORCING = 0.05  # far from the solution, a residual may be off by this share, as in any inexact Newton method
_PROBING_DESIGNS = 64
_ROUNDING = 1e-13  # of an output's sum, relative to its terms
_ROUNDING_OF_AN_ENTRY = 5e-16  # of a matrix: about two units in the last place
_NEGLIGIBLE_BLUR = 1e-3  # of the tolerance; below it a crude bound will do


class _Designs(NamedTuple):
    """Some designs, with a row for each: its parameters, and the weights of the affine matrices and loads."""

    mu: np.ndarray
    matrix: np.ndarray
    load: np.ndarray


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
        self.basis = basis = Basis(problem.space, fixed, teacher.mass, capacity)
        self._reference: Matrices | None = None
        self._remainder: Remainder | None = None
        with assigned(problem.parameters, {}):
            terms = matrix_terms(parts, teacher.system)
            if not self.iterates:
                teacher.system.shortcut = functools.partial(recombine, terms, parts.matrix.weights, problem.parameters)
            decomposition.move_to(dict(zip(problem.parameters, domain.middle)))
            teacher.linearise(state)
            reference = teacher.system.matrix()
            self._sketch = sketch = Sketch(reference, teacher.system.checks.symmetric, problem.space, fixed)
            if self.iterates:
                self._reference = Matrices([reference.copy()], False, basis, sketch)
            self._matrices = Matrices(terms, all(is_symmetric(term) for term in terms), basis, sketch)
            self._weak_rows = self._weakest_rows(terms, domain)
            load = RepeatedAssembly(parts.load.form, problem.space)
            self._loads = Loads(decomposition.at_designs(parts.load.weights, load, len(state)), basis, sketch)
            self._lifts = Lifts(teacher, decomposition, parts.boundary, basis)
            self._outputs = ReducedOutputs(teacher, domain, basis, sketch)
            if not parts.remainder.empty():
                self._remainder = Remainder(parts.remainder, teacher.unknown, parts.remainder_is_smooth, basis, sketch)
        problem.follow_changes()
        self.answers_are_cheap = self._remainder is None and self._lifts.are_affine and self._outputs.are_affine
        self._middle_weights = parts.matrix.weights(domain.middle[None])
        self._history = Neighbours(domain)
        self._leeway = 0.0
        self._energies: dict[int, Energy | None] = {}

    def _weakest_rows(self, terms: list[PETSc.Mat], domain: Domain) -> np.ndarray:
        """Return the ``[term, row]`` diagonal, over the reference's, at the rows that some design weakens most."""
        diagonals = np.array([term.getDiagonal().array_r for term in terms])
        diagonals = diagonals.reshape(len(terms), len(self._teacher.mass))
        diagonals = np.delete(diagonals / self._sketch.diagonal, self._teacher.dirichlet.fixed, axis=1)
        probes = self._parts.matrix.weights(domain.with_faces(np.random.default_rng(1), _PROBING_DESIGNS))
        weakest = set()
        if diagonals.size:
            weakest = {int(abs(own @ diagonals).argmin()) for own in np.nan_to_num(probes)}
        return np.hstack(self._comm.allgather(diagonals[:, sorted(weakest)]))

    @PETSc.Log.EventDecorator("EnrichExtend")
    def add(self, values: np.ndarray, lift: bool = False) -> None:
        """Extend the basis by what is new in a vector's boundary values, or else in its others."""
        if self.basis.add(values, lift):
            for terms in (self._matrices, self._loads, self._reference, self._remainder, self._outputs):
                if terms is not None:
                    terms.extend()
            self._energies.clear()
            if lift:
                self._lifts.extend()

    def remember(self, instance: Instance, coordinates: np.ndarray) -> None:
        """Keep a solution as a start for the iterations of designs near it. Not collective."""
        if self.iterates:
            self._history.add(np.array(list(instance.values())), coordinates)

    def _energy(self, size: int) -> Energy | None:
        if size not in self._energies:
            if self._reference is None:
                (matrix,) = self._matrices.projected(self._middle_weights, size)
            else:
                (matrix,) = self._reference.projected(np.ones((1, 1)), size)
            try:
                self._energies[size] = Energy(matrix, self.basis.is_lift[:size])
            except np.linalg.LinAlgError:
                self._energies[size] = None
        return self._energies[size]

    def pessimism(self, answer: Answer, coordinates: np.ndarray) -> float:
        """Return how much stiffer an answer's error is than its bounds assumed, given the solution. Not collective."""
        energy = self._energy(len(self.basis))
        size = len(self.basis)
        if self.iterates or energy is None or not answer.bounds:
            return 1.0
        error = np.pad(coordinates, (0, size - len(coordinates)))
        error[: len(answer.coordinates)] -= answer.coordinates
        error = error[energy.free]
        (matrix,) = self._matrices.projected(self._designs([answer.parameters]).matrix, size)
        stiffness = energy.sign * error @ matrix[energy.block] @ error
        assumed = answer.coercivity * energy.norms(error) ** 2
        return max(1.0, float(stiffness / assumed)) if assumed else 1.0

    def _designs(self, instances: list[Instance]) -> _Designs:
        mu = np.array([list(instance.values()) for instance in instances])
        return _Designs(mu, self._parts.matrix.weights(mu), self._parts.load.weights(mu))

    def _solve_linear(self, designs: _Designs, lifted: np.ndarray, energy: Energy) -> _Solutions:
        size = lifted.shape[1]
        rest = Evaluation(Projected(np.zeros(1), np.zeros(1)))
        if self._remainder is not None:
            rest = self._remainder(lifted[0], lambda _: self._leeway, energy.dual_norm)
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
        self, design: _Designs, lifted: np.ndarray, energy: Energy, start: np.ndarray | None
    ) -> _Solutions | None:
        """Solve one design whose remainder depends on the solution."""
        assert self._remainder is not None
        remainder = self._remainder
        (mu,) = design.mu
        (coordinates,) = lifted.copy()
        size = len(coordinates)
        free = energy.free
        (matrix,) = self._matrices.projected(design.matrix, size)
        load = self._loads.combined(design.load, size)

        def residual_at(coordinates: np.ndarray) -> Evaluation:
            tested = matrix @ coordinates + load.tested[0]
            image = self._matrices.sketched(design.matrix, coordinates[None, None])
            sketch = image[0, 0] + load.sketch[0]

            def allowed(rest: Projected) -> float:
                return max(self._leeway, _FORCING * energy.dual_norm(tested + rest.tested))

            rest = remainder(coordinates, allowed, energy.dual_norm)
            return rest._replace(projected=Projected(tested + rest.projected.tested, sketch + rest.projected.sketch))

        coordinates[free] = (self._history.guess(mu, size) if start is None else start)[free]
        (in_middle,) = self._matrices.projected(self._middle_weights, size)
        first = energy.matrix + (matrix - in_middle)[energy.block]
        root = broyden(residual_at, coordinates, first + self._history.update(mu, len(free)), energy, self._leeway)
        if root is None:
            return None
        if size == len(self.basis):
            self._history.add(mu, root.coordinates, root.jacobian - first)
        (_, sketch), doubt, sketch_doubt = root.residual
        coercivity = np.array([root.coercivity])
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

    def _bounded(
        self, instances: list[Instance], designs: _Designs, solved: _Solutions, energy: Energy
    ) -> list[Answer]:
        """Add the outputs and the bounds to reduced solutions."""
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
        for name, output in self._outputs(designs.mu, coordinates).items():
            adjoint = self._adjoint(designs, solved, output, energy)
            gross = abs(output.slopes.tested) @ abs(coordinates)[..., None]
            rounding = _ROUNDING * gross[..., 0]
            rounding += np.linalg.norm(adjoint.coordinates[..., energy.free] * noise[:, None], axis=-1)
            bounds[name] = Bound(errors * adjoint.residuals, adjoint.sizes * solved.doubt + rounding)
            rows[name] = magnitudes[name] = output.rows
            duals[name] = adjoint.coordinates
            sensitivities[name] = adjoint.sizes
            dual_residuals[name] = adjoint.residuals / coercivity / np.maximum(adjoint.sizes, TINY)
        goal = self._teacher.goal
        magnitude = np.linalg.norm(magnitudes[goal.output][-1])
        reach = magnitude / np.linalg.norm(sensitivities[goal.output][-1])
        if 0 < reach < np.inf:
            self._leeway = float(_SHARE_FOR_SLACK * goal.tolerance * reach)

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
            )

        return [answer(i) for i in range(len(instances))]

    def _together(self, instances: list[Instance], size: int, start: np.ndarray | None) -> list[Answer] | None:
        """Answer designs at once, or return None if one of them has no answer. Only cheap ones may be several."""
        if not self.answers_are_cheap:
            self._decomposition.move_to(*instances)
        designs = self._designs(instances)
        energy = self._energy(size)
        lifted = self._lifts.coordinates(self._lifts.weights(designs.mu), size)
        everything = designs.matrix.sum() + designs.load.sum() + lifted.sum()
        if energy is None or not math.isfinite(everything):
            return None
        try:
            if self.iterates:
                solved = self._iterate(designs, lifted, energy, start)
            else:
                solved = self._solve_linear(designs, lifted, energy)
            return solved and self._bounded(instances, designs, solved, energy)
        except np.linalg.LinAlgError:
            return None

    @PETSc.Log.EventDecorator("EnrichReducedSolve")
    def answers(
        self, instances: list[Instance], size: int | None = None, start: np.ndarray | None = None
    ) -> list[Answer]:
        """Solve designs with the first `size` modes, or with all. An iteration begins at `start`, if that is given."""
        count = len(self.basis) if size is None else size
        together = self.answers_are_cheap and len(instances) > 1

        def alone(instance: Instance) -> Answer:
            return (self._together([instance], count, start) or [Answer(instance, np.zeros(0))])[0]

        with assigned(self._problem.parameters, {}), np.errstate(all="ignore"):
            answers = self._together(instances, count, start) if together else None
            return answers or [alone(instance) for instance in instances]
