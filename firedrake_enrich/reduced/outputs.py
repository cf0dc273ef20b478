"""The outputs of combinations of the modes: from projected terms if they are linear and affine, or else assembled."""

import functools
from typing import NamedTuple

import numpy as np
import ufl

from ..geometry.domain import Domain
from ..outputs.tabulated import has_flux
from ..prior.graph import ONE
from ..problem.equation import is_linear, linearisation
from ..problem.outputs import AtPoint, Extreme, Output
from ..problem.problem import Problem
from ..support.choices import note
from .affine import MOST_TERMS, Decomposition, Interpolation
from .basis import Basis
from .sketch import Sketch
from .teacher import Teacher
from .terms import Loads, Projected


class Linearised(NamedTuple):
    """An output's ``[design, row]`` values, and their derivatives by the unknowns."""

    rows: np.ndarray
    slopes: Projected


class _AffineOutput(NamedTuple):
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
        self._outputs = teacher.outputs
        self._names = list(teacher.problem.outputs)
        self._basis = basis
        self._sketch = sketch
        self._affine: dict[str, _AffineOutput] = {}
        problem = teacher.problem
        zero = np.zeros(len(teacher.mass))
        decomposition = Decomposition(problem, problem.unknown, domain)
        for name in self._names:
            weights = _weights(problem, problem.outputs[name], decomposition, domain)
            if weights is None:
                note("The output '%s' is not linear or not affine, so each design assembles it.", name)
                continue
            at_zero = functools.partial(self._outputs.rows, name, zero)
            rows = len(at_zero())
            constants = decomposition.at_designs(weights, at_zero, rows)
            slopes = decomposition.at_designs(
                weights, functools.partial(self._outputs.slopes, name, zero), rows, len(zero)
            )
            self._affine[name] = _AffineOutput(weights, constants, Loads(slopes, basis, sketch))
        self.are_affine = len(self._affine) == len(self._names)

    def extend(self) -> None:
        """Take the basis's newest mode in."""
        for output in self._affine.values():
            output.slopes.extend()

    def __call__(self, mu: np.ndarray, coordinates: np.ndarray, values: np.ndarray) -> dict[str, Linearised]:
        """Evaluate at ``[design, mode]`` coordinates.

        Outputs that are not affine are those of the present design, whose unknowns have some `values`.
        """
        found = {}
        size = coordinates.shape[1]
        for name in self._names:
            if name in self._affine:
                output = self._affine[name]
                weights = output.weights(mu)
                slopes = output.slopes.combined(weights, size)
                rows = weights @ output.constants + (slopes.tested @ coordinates[..., None])[..., 0]
            else:
                entries = self._outputs.slopes(name, values)
                slopes = Projected(self._basis.tested_sparsely(entries)[None, :, :size], self._sketch(entries)[None])
                rows = self._outputs.rows(name, values)[None]
            found[name] = Linearised(rows, slopes)
        return found
