"""The one trial function behind all methods: ``u = coefficient * prior + weight * correction + offset``.

Plain FEM has no prior, and the additive method has the weight 1. The multiplicative solution ``(prior + M) p - M`` is
this with the weight ``prior + M`` and ``p = 1 + correction``, a form in which M cannot cancel digits.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..bridge.prior import Prior
from ..geometry.fields import is_mixed
from ..problem.parameters import Parameters, as_rows, assigned
from ..problem.problem import Problem
from ..support.unknowns import set_unknowns
from .jump import Jump, JumpValues


@dataclass(frozen=True)
class Method:
    """How to enrich and discretise, apart from the space."""

    prior: Prior | None = None
    strong: bool = False
    source_stated: bool = False
    interpolated: bool = False
    interpolation_degree: int | None = None
    rescale: bool = False
    weighted: bool = False
    lift: float | None = None
    free_boundary: bool = False
    quadrature_degree: int | None = None


@dataclass(frozen=True)
class State:
    """The numbers that make the trial function one solution. `values` are this rank's, flattened.

    `jump` is the prior's, between its regions. The *change* of a state along a direction in the parameters is a state
    too: it holds that direction, and the derivative of each number.
    """

    parameters: dict[str, float]
    values: np.ndarray
    iterations: int
    lift: float = 0.0
    coefficient: float = 1.0
    offset: float = 0.0
    jump: JumpValues | None = None

    @property
    def mu(self) -> np.ndarray:
        """The parameter values as one row."""
        return as_rows([self.parameters])

    def combine(self, prior: Any, correction: Any, weighted: bool) -> Any:
        """Evaluate the trial function from values of its two parts."""
        return _combine(prior, correction, weighted, self.lift, self.coefficient, self.offset)


def _combine(prior: Any, correction: Any, weighted: bool, lift: Any, coefficient: Any, offset: Any) -> Any:
    if prior is None:
        return correction
    if weighted:
        return prior + (prior + lift) * correction + offset
    return coefficient * prior + correction


class Trial:
    """The trial function in UFL, with holders that any `State` can be loaded into. Construction is collective."""

    def __init__(self, space: WithGeometry, parameters: Parameters, method: Method) -> None:
        self.space = space
        self.parameters = parameters
        self.method = method
        self.correction = fd.Function(space)
        self.lift = fd.Constant(0)
        self._coefficient = fd.Constant(1)
        self._offset = fd.Constant(0)
        self.prior = None if method.prior is None else method.prior.ufl(space.mesh().unique(), parameters)
        if self.prior is not None and not self.prior.ufl_shape and space.value_shape == (1,):
            self.prior = self.prior.as_one_component()
        if self.prior is not None and self.prior.ufl_shape != space.value_shape:
            raise ValueError(
                f"The prior returns the shape {['n', *self.prior.ufl_shape]}, but this problem needs the shape "
                f"{['n', *space.value_shape]}. Use a prior with the solution's number of components."
            )
        has_regions = method.prior is not None and method.prior.regions is not None
        if has_regions and is_mixed(space):
            raise ValueError("The prior has several regions, so it was not made for a mixed space. Train one for this.")
        self.jump = Jump(space, self.prior) if self.prior is not None and has_regions else None
        self.weight = self.joined(self.prior) + self.lift if method.weighted else 1

    def joined(self, prior: Any) -> Any:
        """Take the jump between regions out of the prior, or out of what stands for it."""
        return prior if self.jump is None else prior - self.jump.function

    @classmethod
    def of(cls, problem: Problem, method: Method) -> "Trial":
        """Return the trial function on a problem's space."""
        if method.prior is not None:
            problem.check_takes_a_prior()
        return cls(problem.space, problem.instant.parameters, method)

    @property
    def expression(self) -> Expr:
        prior = self.joined(self.prior)
        return _combine(prior, self.correction, self.method.weighted, self.lift, self._coefficient, self._offset)

    @property
    def holders(self) -> list[Any]:
        """The Functions and Constants that `load` fills."""
        jump = [] if self.jump is None else [self.jump.function]
        return [self.correction, self.lift, self._coefficient, self._offset, *jump]

    def load(self, state: State) -> None:
        """Put a state's numbers, except the parameters, into the holders."""
        set_unknowns(self.correction, state.values)
        self.lift.assign(state.lift)
        self._coefficient.assign(state.coefficient)
        self._offset.assign(state.offset)
        if self.jump is not None and state.jump is not None:
            self.jump.load(state.jump)

    @contextlib.contextmanager
    def holding(self, state: State) -> Iterator[None]:
        """Make `expression`, and the parameters, stand for `state` within a block."""
        self.load(state)
        with assigned(self.parameters, state.parameters):
            yield
