"""The outputs of combinations of the modes: from projected terms if they are linear and affine, or else assembled."""

import functools
import logging
from typing import NamedTuple

import numpy as np
import ufl

from ..discrete.outputs import has_flux
from ..geometry.domain import Domain
from ..prior.graph import ONE
from ..problem.equation import is_linear
from ..problem.outputs import AtPoint, Extreme, Output
from ..problem.problem import Problem
from .affine import MOST_TERMS, Decomposition, Interpolation
from .basis import Basis
from .sketch import Sketch
from .splitting import linearisation
from .teacher import Teacher
from .terms import Loads, Projected

logger = logging.getLogger(__name__)


class Linearised(NamedTuple):
    """An output's ``[design, row]`` values, and their derivatives by the unknowns."""

    rows: np.ndarray
    slopes: Projected


class _Affine(NamedTuple):
    weights: Interpolation
    constants: np.ndarray
    slopes: Loads


def _weights(problem: Problem, output: Output, decomposition: Decomposition, domain: Domain) -> Interpolation | None:
    """Return those of an output that is linear in the solution and affine in the parameters."""
    integrals = []
    if isinstance(output, Extreme):
        return None
    if isinstance(output, AtPoint):  # it has the factors of its integral, if it has any
        components = output.expression if output.expression.ufl_shape else [output.expression]
        forms = [component * ufl.dx(problem.mesh) for component in components]
        if not all(is_linear(form, linearisation(form, problem.unknown), problem.unknown) for form in forms):
            return None
        integrals += [integral for form in forms for integral in form.integrals()]
    if isinstance(output, ufl.Form):
        if not is_linear(output, linearisation(output, problem.unknown), problem.unknown):
            return None
        integrals += output.integrals()
        if has_flux(problem, output):  # it is taken from the residual
            if not problem.is_linear:
                return None
            integrals += problem.trained.integrals()
    factors = decomposition.factors(integrals)
    if factors is None:
        return None
    weights = Interpolation(factors or [ONE], problem, domain)
    return weights if len(weights) <= MOST_TERMS else None


class ReducedOutputs:
    """Those of a teacher's problem, for a basis that is still empty. All methods are collective."""

    def __init__(self, teacher: Teacher, domain: Domain, basis: Basis, sketch: Sketch) -> None:
        self._quantities = teacher.quantities
        self._basis = basis
        self._sketch = sketch
        self._affine: dict[str, _Affine] = {}
        problem = teacher.problem
        zero = np.zeros(len(teacher.mass))
        decomposition = Decomposition(problem, problem.unknown, domain)
        for name, quantity in self._quantities.items():
            weights = _weights(problem, problem.outputs[name], decomposition, domain)
            if weights is None:
                logger.info("The output '%s' is not linear or not affine, so each design assembles it.", name)
                continue
            rows = len(quantity(zero))
            constants = decomposition.at_designs(weights, functools.partial(quantity, zero), rows)
            slopes = decomposition.at_designs(weights, functools.partial(quantity.slopes, zero), rows, len(zero))
            self._affine[name] = _Affine(weights, constants, Loads(slopes, basis, sketch))
        self.are_affine = len(self._affine) == len(self._quantities)

    def extend(self) -> None:
        """Take the basis's newest mode in."""
        for output in self._affine.values():
            output.slopes.extend()

    def __call__(self, mu: np.ndarray, coordinates: np.ndarray) -> dict[str, Linearised]:
        """Evaluate at ``[design, mode]`` coordinates. Outputs that are not affine are those of the present design."""
        found = {}
        size = coordinates.shape[1]
        values = np.empty(0) if self.are_affine else self._basis.combined(coordinates[0])
        for name, quantity in self._quantities.items():
            if name in self._affine:
                output = self._affine[name]
                weights = output.weights(mu)
                slopes = output.slopes.combined(weights, size)
                rows = weights @ output.constants + (slopes.tested @ coordinates[..., None])[..., 0]
            else:
                entries = quantity.slopes(values)
                slopes = Projected(self._basis.tested(entries)[None, :, :size], self._sketch(entries)[None])
                rows = quantity(values)[None]
            found[name] = Linearised(rows, slopes)
        return found
