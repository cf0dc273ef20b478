"""The derivatives of a learned design's output: from the modes if they suffice, and else by adjoints on the mesh."""

import math
from collections.abc import Callable

import numpy as np

from ..problem.parameters import Instance, assigned, bounds, in_box
from .answer import Answer
from .learner import Learner, Result

_STEP = 0.01  # of a range
_RESIDUAL = 0.1  # times the tolerance's root, since a gradient's error is of first order in both residuals
_ADJOINT_RTOL = 0.1  # times the tolerance


def _suffices(learner: Learner, name: str, answer: Answer) -> bool:
    """Say whether an answer and the adjoints of an output are good enough for a gradient."""
    if learner.model is None or learner.model.iterates or not learner.judged(0, answer).excess <= 1:
        return False
    worst = max(answer.residual, answer.dual_residuals[name].max())
    return worst <= _RESIDUAL * math.sqrt(learner.goal.tolerance)


def cheap_outputs(learner: Learner, name: str, instance: Instance) -> Callable[[list[Instance]], np.ndarray] | None:
    """Return what gives ``[design, row]`` values near a design, if the modes do so cheaply and well. Collective.

    A Galerkin output is its own Lagrangian, so differences of those are as good as the solution and the adjoint.
    """
    learner.begin(0)
    model = learner.model
    mu = learner.problem.parameters
    if model is None or not model.answers_are_cheap or not in_box(mu, instance):
        return None
    # Over a tiny step, Dirichlet data that the lifts lack would pass for rounding.
    neighbours = []
    for key, (low, high) in bounds(mu).items():
        to_the_middle = (low + high) / 2 - instance[key]
        inward = math.copysign(_STEP * (high - low), to_the_middle)
        neighbours.append(instance | {key: instance[key] + inward})
    answer, *others = model.answers([instance, *neighbours])
    if not all(other.bounds for other in others) or not _suffices(learner, name, answer):
        return None

    def outputs(instances: list[Instance]) -> np.ndarray:
        answers = model.answers(instances)
        if not all(answer.bounds for answer in answers):
            raise ValueError("The modes have no answer.")
        return np.array([answer.rows[name] for answer in answers])

    return outputs


def _with_adjoints(learner: Learner, name: str, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return a design's unknowns, and the ``[row, unknown]`` adjoints of an output."""
    instance = result.parameters
    mu = learner.problem.parameters
    answer = learner.tried([(0, instance)])[0].answer
    if learner.model is not None and _suffices(learner, name, answer):
        basis = learner.model.basis
        return basis.combined(answer.coordinates), answer.duals[name] @ basis.modes
    if not result.is_solved:
        result, _ = learner.teach(instance, answer, in_full=True)
    values = result.values()
    teacher = learner.teacher
    rtol = _ADJOINT_RTOL * learner.goal.tolerance
    with assigned(mu, {}):
        learner.mesh.move_to(instance)
        teacher.linearise(values)
        adjoints = [
            teacher.correction(row, rtol, transposed=True).values for row in teacher.outputs.slopes(name, values)
        ]
    if learner.model is not None and not learner.model.iterates and in_box(mu, instance):
        learner.add_modes(adjoints)
    return values, np.array(adjoints)


def by_adjoints(learner: Learner, name: str, result: Result) -> np.ndarray:
    """Return the ``[parameter, row]`` derivatives of an output, at the present parameter values. Collective."""
    values, adjoints = _with_adjoints(learner, name, result)
    learner.problem.follow_changes()
    return learner.teacher.derivatives(name, values, adjoints)
