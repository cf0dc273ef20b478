"""The Galerkin problem on a basis, with what its residual says of its errors.

The duals of the outputs are sought in the same basis. An output's error is then at most the product of the primal and
the dual residual over the coercivity constant (Prud'homme et al., 2002), and the error of the field is at most the
primal residual over it. Norms and constant are only known up to a factor, which `Calibration` measures.
"""

import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.checks import is_symmetric
from ..geometry.domain import Domain
from ..problem.parameters import assigned
from ..support.internals import RepeatedAssembly, get_assembler
from .affine import Decomposition
from .answer import Answer, Bound
from .basis import Basis
from .energy import Energy
from .iteration import History, broyden
from .lifts import Lifts
from .memory import Instance
from .outputs import ReducedOutputs
from .remainder import Evaluation, Remainder
from .sketch import Sketch
from .splitting import split
from .teacher import Teacher
from .terms import Loads, Matrices, Operator, Projected

_SHARE_FOR_SLACK = 0.05  # of the tolerance, for an unfinished iteration and for a sampled remainder
_FORCING = 0.05  # far from the solution, a residual may be off by this share, as in any inexact Newton method
_PROBING_DESIGNS = 64
_ROUNDING = 1e-13


class _Weights(NamedTuple):
    """Those of one design's affine terms."""

    matrix: np.ndarray
    load: np.ndarray
    boundary: np.ndarray
    outputs: dict[str, np.ndarray]


class Model:
    """The reduced problem of a teacher's equation. `state` is any solution. All methods are collective.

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
    def __init__(self, teacher: Teacher, state: np.ndarray, capacity: int) -> None:
        self._teacher, self._problem = teacher, teacher.problem
        problem, fixed = teacher.problem, teacher.dirichlet.fixed
        self._comm = problem.mesh.comm
        domain = problem.domain(whole=False)
        self._decomposition = decomposition = Decomposition(problem, teacher.unknown, domain)
        self._parts = parts = split(problem, teacher.residual, teacher.unknown, decomposition, domain)
        self.iterates = parts.iterates
        self.basis = basis = Basis(problem.space, fixed, teacher.mass, capacity)
        self._reference: Matrices | None = None
        self._remainder: Remainder | None = None
        with assigned(problem.parameters, {}):
            decomposition.move_to(dict(zip(problem.parameters, domain.middle)))
            teacher.linearise(state)
            reference = teacher.system.matrix()
            self._sketch = sketch = Sketch(reference, teacher.system.checks.symmetric, problem.space, fixed)
            if self.iterates:
                self._reference = Matrices([reference.copy()], False, basis, sketch)
            self._matrices = self._affine_matrices(domain)
            load = RepeatedAssembly(parts.load.form, problem.space)
            self._loads = Loads(decomposition.at_designs(parts.load.weights, load, len(state)), basis, sketch)
            self._lifts = Lifts(teacher, decomposition, parts.boundary, basis)
            self._outputs = ReducedOutputs(teacher, domain, basis, sketch)
            if not parts.remainder.empty():
                self._remainder = Remainder(parts.remainder, teacher.unknown, parts.remainder_is_smooth, basis, sketch)
        problem.follow_changes()
        self.answers_are_cheap = self._remainder is None and self._lifts.are_affine and self._outputs.are_affine
        self._middle_weights = parts.matrix.weights(domain.middle[None])[0]
        self._history = History(domain)
        self._leeway = 0.0
        self._energies: dict[int, Energy | None] = {}

    def _affine_matrices(self, domain: Domain) -> Matrices:
        part, matrices = self._parts.matrix, []
        if len(part.weights):
            assembler = get_assembler(part.form, mat_type="aij")
            tensor = assembler.allocate()
            for design in part.weights.designs:
                self._decomposition.move_to(design)
                matrices.append(assembler.assemble(tensor=tensor).petscmat.copy())
        # The weakest row at any design is very likely one of those that are weakest at some of many.
        diagonals = np.reshape([m.getDiagonal().array_r for m in matrices], (len(matrices), len(self._teacher.mass)))
        diagonals = np.delete(diagonals / self._sketch.diagonal, self._teacher.dirichlet.fixed, axis=1)
        probes = np.nan_to_num(part.weights(domain.with_faces(np.random.default_rng(1), _PROBING_DESIGNS)))
        weakest = {int(abs(weights @ diagonals).argmin()) for weights in probes} if diagonals.size else set()
        self._weak_rows = np.hstack(self._comm.allgather(diagonals[:, sorted(weakest)]))
        return Matrices(matrices, all(is_symmetric(matrix) for matrix in matrices), self.basis, self._sketch)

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
            terms, weights = (
                (self._reference, np.ones(1)) if self._reference else (self._matrices, self._middle_weights)
            )
            try:
                self._energies[size] = Energy(terms.combined(weights, size).matrix, self.basis.is_lift[:size])
            except np.linalg.LinAlgError:
                self._energies[size] = None
        return self._energies[size]

    def pessimism(self, answer: Answer, coordinates: np.ndarray) -> float:
        """Return how much stiffer an answer's error is than its bounds assumed, given the solution. Not collective."""
        energy, size = self._energy(len(self.basis)), len(self.basis)
        if self.iterates or energy is None or not answer.bounds:
            return 1.0
        error = np.pad(coordinates, (0, size - len(coordinates)))
        error[: len(answer.coordinates)] -= answer.coordinates
        error, (weights,) = error[energy.free], self._weights([answer.parameters])
        stiffness = energy.sign * error @ self._matrices.combined(weights.matrix, size).matrix[energy.block] @ error
        assumed = answer.coercivity * energy.norms(error) ** 2
        return max(1.0, float(stiffness / assumed)) if assumed else 1.0

    def _weights(self, instances: list[Instance]) -> list[_Weights]:
        mu = np.array([list(instance.values()) for instance in instances]).reshape(len(instances), -1)
        terms = self._parts.matrix, self._parts.load, self._lifts, self._outputs
        return [_Weights(*own) for own in zip(*(kind.weights(mu) for kind in terms))]

    def _answer(self, instance: Instance, weights: _Weights, size: int, start: np.ndarray | None) -> Answer:
        if not self.answers_are_cheap:
            self._decomposition.move_to(instance)
        energy, coordinates = self._energy(size), self._lifts.coordinates(weights.boundary, size)
        unknown = Answer(instance, np.zeros(0))
        if energy is None or coordinates is None or not np.isfinite(weights.matrix.sum() + weights.load.sum()):
            return unknown
        free = energy.free
        operator, load = self._matrices.combined(weights.matrix, size), self._loads.combined(weights.load, size)
        matrix = operator.matrix[energy.block]

        def residual_at(coordinates: np.ndarray) -> Evaluation:
            tested = operator.matrix @ coordinates + load.tested
            sketch = coordinates @ operator.sketch + load.sketch
            if self._remainder is None:
                return Evaluation(Projected(tested, sketch))

            def allowed(rest: Projected) -> float:
                return max(self._leeway, _FORCING * energy.dual_norm(tested + rest.tested) * self.iterates)

            rest = self._remainder(coordinates, allowed, energy.dual_norm)
            return rest._replace(projected=Projected(tested + rest.projected.tested, sketch + rest.projected.sketch))

        if self.iterates:
            mu = np.array(list(instance.values()))
            guess = self._history.guess(mu, size) if start is None else start
            coordinates[free] = guess[free]
            affine_change = matrix - self._matrices.combined(self._middle_weights, size).matrix[energy.block]
            first = energy.matrix + affine_change
            root = broyden(residual_at, coordinates, first + self._history.update(mu, len(free)), energy, self._leeway)
            if root is None:
                return unknown
            coordinates, matrix, residual, coercivity = root
            if size == len(self.basis):
                self._history.add(mu, coordinates, matrix - first)
        else:
            residual = residual_at(coordinates)
            tested, sketch = residual.projected
            coordinates[free] = step = -np.linalg.solve(matrix, tested[free])
            residual = residual._replace(projected=Projected(tested, sketch + step @ operator.sketch[free]))
            coercivity = float(abs(weights.matrix @ self._weak_rows).min(initial=np.inf))
            if len(free):
                coercivity = min(coercivity, energy.coercivity(matrix))
        if not 0 < coercivity < np.inf:
            return Answer(instance, coordinates)
        return self._bounded(instance, weights, coordinates, matrix, operator, residual, coercivity, energy)

    def _bounded(
        self,
        instance: Instance,
        weights: _Weights,
        coordinates: np.ndarray,
        jacobian: np.ndarray,
        operator: Operator,
        residual: Evaluation,
        coercivity: float,
        energy: Energy,
    ) -> Answer:
        """Add the outputs and the bounds to a reduced solution."""
        free, goal, length = energy.free, self._teacher.goal, float(np.linalg.norm(coordinates))
        size = float(energy.norms(coordinates[free]))
        error = (np.linalg.norm(residual.projected.sketch) + residual.sketch_doubt) / coercivity + _ROUNDING * size
        sensitivity = energy.poincare / coercivity if self._remainder is not None else 0.0
        bounds: dict[str | None, Bound] = {None: Bound(np.array([error]), np.array([sensitivity * residual.doubt]))}
        rows, duals, dual_residuals = {}, {}, {}
        outputs = self._outputs(weights.outputs, coordinates)
        all_slopes = np.vstack([np.empty((0, len(coordinates))), *(slopes.tested for _, slopes in outputs.values())])
        all_duals = np.linalg.solve(jacobian.T, all_slopes[:, free].T).T if outputs else all_slopes
        for name, (rows[name], slopes) in outputs.items():
            dual, all_duals = np.split(all_duals, [len(slopes.tested)])
            # The remainder's Jacobian is not known, so an iteration's outputs get a bound of first order.
            dual_sketch = slopes.sketch if self.iterates else slopes.sketch - dual @ operator.transposed_sketch[free]
            dual_residual, dual_size = np.linalg.norm(dual_sketch, axis=1), energy.norms(dual)
            rounding = _ROUNDING * (abs(slopes.tested) @ abs(coordinates))
            bounds[name] = Bound(error * dual_residual, dual_size * residual.doubt + rounding)
            duals[name] = np.zeros((len(dual), len(coordinates)))
            duals[name][:, free] = dual
            dual_residuals[name] = dual_residual / coercivity / np.maximum(dual_size, 1e-300)
            if name == goal.output:
                length, sensitivity = float(np.linalg.norm(rows[name])), float(np.linalg.norm(dual_size))
        if sensitivity and math.isfinite(length / sensitivity):
            self._leeway = _SHARE_FOR_SLACK * goal.tolerance * length / sensitivity
        return Answer(instance, coordinates, rows, bounds, duals, coercivity, error / max(size, 1e-300), dual_residuals)

    @PETSc.Log.EventDecorator("EnrichReducedSolve")
    def answers(
        self, instances: list[Instance], size: int | None = None, start: np.ndarray | None = None
    ) -> list[Answer]:
        """Solve designs with the first `size` modes, or with all. An iteration begins at `start`, if that is given."""
        size = len(self.basis) if size is None else size
        shared = self._comm.size > 1 and self.answers_are_cheap and len(instances) > 1
        mine = instances[self._comm.rank :: self._comm.size] if shared else instances
        answers = []
        with assigned(self._problem.parameters, {}), np.errstate(all="ignore"):
            for instance, weights in zip(mine, self._weights(mine) if mine else []):
                try:
                    answers.append(self._answer(instance, weights, size, start))
                except np.linalg.LinAlgError:
                    answers.append(Answer(instance, np.zeros(0)))
        if not shared:
            return answers
        shares = self._comm.allgather(answers)
        return [shares[i % len(shares)][i // len(shares)] for i in range(len(instances))]
