"""Integrals of trial functions and their exact derivatives, compiled once for many solutions. All collective."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..core.watch import contains, functions_in, subexpressions
from ..enrichment.binding import PriorField, bind
from ..enrichment.operator import exactly, operators
from ..enrichment.trial import State, Trial
from ..mesh.fields import count_cells, entries_of, fields_of, is_mixed
from ..mesh.quadrature import FOR_ERRORS, count_points, quadrature_element
from ..problem.deformation import Deformation
from ..problem.parameters import Parameters
from ..problem.rewriting import expanded, unmixed, varied
from ..problem.transfer import Transfer


class Integrals:
    """Forms that may contain priors. Calling assembles them all, with one network call."""

    def __init__(self, forms: Sequence[ufl.Form]) -> None:
        self.forms, self.fields = bind(forms)
        self._assemblers = [None if form.empty() else get_assembler(form) for form in self.forms]

    def __call__(self) -> list:
        for field in self.fields:
            field.refresh()
        return [0.0 if assembler is None else assembler.assemble() for assembler in self._assemblers]


def _on_mesh(expression: Expr, source: fd.MeshGeometry, target: fd.MeshGeometry, degree: int) -> tuple:
    """Rewrite an expression for integrals over `target`. Its Functions are evaluated at the quadrature points.

    Return it with the interpolations that must run before each use.
    """
    expression = expand_derivatives(expression)
    mapping = {}
    updates = []
    for e in subexpressions(expression) if source is not target else ():
        base = e
        while isinstance(base, ufl.classes.Grad):
            base = base.ufl_operands[0]
        if isinstance(base, fd.Function):
            element = quadrature_element(target, degree)
            space = fd.FunctionSpace(target, fd.TensorElement(element, shape=e.ufl_shape) if e.ufl_shape else element)
            mapping[e] = fd.Function(space)
        elif isinstance(e, ufl.classes.SpatialCoordinate):
            mapping[e] = fd.SpatialCoordinate(target)
    mapping |= {operator: operator.restated(mesh=target) for operator in operators(expression) if mapping}
    # Inner nodes are replaced first, so a Function under a gradient needs a stand-in that has one.
    gradients = {e: f for e, f in mapping.items() if isinstance(e, ufl.classes.Grad)}
    moved = ufl.replace(ufl.replace(expression, gradients), mapping)
    used = set(subexpressions(moved))
    for e, function in mapping.items():
        if isinstance(function, fd.Function) and function in used:
            updates.append((fd.get_interpolator(fd.interpolate(e, function.function_space())), function))
    return moved, updates


class Distance:
    """The norm of ``exact - trial`` and of `exact`, on the finer of their meshes, over the body's `shape`.

    Each field of a mixed space is measured against its own size. With a `field`, `exact` is that one alone.

    Attributes
    ----------
    of_fields, squared_sizes
        The squared relative error and the squared norm of each, as last measured.
    """

    def __init__(
        self,
        trial: Trial,
        exact: Expr,
        norm: str,
        degree: int | None,
        at_least: int = 0,
        shape: Deformation | None = None,
        field: int | None = None,
    ) -> None:
        if norm not in ("L2", "H10", "H1"):
            raise ValueError(f'norm must be "L2", "H10" (the gradient alone) or "H1", not {norm!r}.')
        ours = trial.space.mesh().unique()
        exact = expanded(unmixed(exactly(exact)))
        fields = fields_of(trial.space)
        wanted = trial.space.value_shape
        if field is not None:
            fields = [fields[field]]
            wanted = fields[0].space.value_shape
            exact = fields[0].of(entries_of(exact)) if exact.ufl_shape == trial.space.value_shape else exact
        if exact.ufl_shape != wanted:
            raise ValueError(f"exact has the shape {exact.ufl_shape}, but the solution {wanted}.")
        theirs, *more = extract_domains(exact) or [ours]
        if more or theirs.geometric_dimension != ours.geometric_dimension:
            raise ValueError("exact must be written on one mesh, of the solution's dimension.")
        functions = functions_in(exact)
        self.mesh = theirs if functions and count_points(theirs, 20) >= count_points(ours, 20) else ours
        if not functions and not operators(exact):
            exact = Transfer(theirs, ours)(exact)
            theirs = ours
        has_coordinates = contains(exact, ufl.SpatialCoordinate)
        if shape and has_coordinates and not operators(exact):
            exact = Deformation(Transfer(ours, theirs)(shape.points), theirs, shape.sign)(exact)
        if degree is None:
            highest = max(
                f.ufl_element().embedded_superdegree or 0 for f in [*trial.correction.subfunctions, *functions]
            )
            degree = FOR_ERRORS.highest(ours, highest, at_least) if self.mesh is ours else 2 * highest + 2
        self._updates: list = []

        def moved(part: Expr, source: fd.MeshGeometry) -> Expr:
            part, updates = _on_mesh(part, source, self.mesh, degree)
            self._updates += updates
            return part

        def parts(u: Expr, source: fd.MeshGeometry) -> list[Expr]:
            slope = ufl.grad(u) if extract_domains(u) else ufl.zero(*u.ufl_shape, ours.geometric_dimension)
            found = [moved(u, source)] * (norm != "H10")
            if norm != "L2":
                slope = moved(slope, source)
                found.append(ufl.dot(slope, moved(shape.inverse, ours)) if shape else slope)
            return found

        compared = [(exact, trial.expression)]
        if is_mixed(trial.space):
            computed = entries_of(unmixed(trial.expression))
            known = [own.of(entries_of(exact)) for own in fields] if field is None else [exact]
            compared = [(part, own.of(computed)) for part, own in zip(known, fields)]
        # One form for all squares: compiled once, and cell by cell.
        squares = []
        for known_part, computed_part in compared:
            pairs = list(zip(parts(known_part, theirs), parts(computed_part, ours)))
            squares.append(sum(ufl.inner(a - b, a - b) for a, b in pairs))
            squares.append(sum(ufl.inner(a, a) for a, _ in pairs))
        self._count = len(compared)
        squares = [square * (moved(shape.volume, ours) if shape else 1) for square in squares]
        cell = fd.TestFunction(fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=len(squares)))
        form = ufl.inner(ufl.as_vector(squares), cell) * fd.dx(self.mesh, degree=degree)
        self._integrals = Integrals([form])

    def by_cell(self) -> np.ndarray:
        """Return the squared relative error in each of this rank's cells."""
        for interpolator, function in self._updates:
            interpolator.assemble(tensor=function)
        (squares,) = self._integrals()
        data = squares.dat.data_ro if squares else np.zeros((count_cells(self.mesh), 2 * self._count))
        errors, sizes = self.mesh.comm.allreduce(data.sum(0)).reshape(-1, 2).T
        if not np.isfinite(errors + sizes).all():
            raise ValueError("The exact solution is not finite at these parameter values.")
        if not sizes.any() and errors.any():
            raise ValueError("The exact solution is zero in this norm, so a relative error has no meaning.")
        sizes = np.where(sizes == 0, sizes.sum() or 1.0, sizes)
        self.squared_sizes = sizes
        self.of_fields = abs(errors / sizes)
        return (data[:, ::2] / sizes).sum(1)

    def __call__(self) -> float:
        self.by_cell()
        return math.sqrt(self.of_fields.sum())


class Variation:
    """Differentiates forms in some `trials` and in the `fields` of their priors. All methods are collective."""

    def __init__(self, parameters: Parameters, trials: Sequence[Trial], fields: Sequence[PriorField] = ()) -> None:
        self._direction = {name: fd.Constant(0) for name in parameters}
        self._parameters = parameters
        self._twins = [Trial(trial.space, parameters, trial.method) for trial in trials]
        self._fields = {field: fd.Function(field.function.function_space()) for field in fields}
        self.steps: dict[Any, Any] = {parameters[name]: step for name, step in self._direction.items()}
        self.steps |= {field.function: step for field, step in self._fields.items()}
        for trial, twin in zip(trials, self._twins):
            self.steps |= dict(zip(trial.holders, twin.holders))

    def __call__(self, form: ufl.Form) -> ufl.Form:
        """Return the derivative of a form along the change that is loaded, with the same quadrature."""
        integrals = (integral.reconstruct(varied(integral.integrand(), self.steps)) for integral in form.integrals())
        return ufl.Form([integral for integral in integrals if not isinstance(integral.integrand(), ufl.classes.Zero)])

    def aim(self, direction: Mapping[str, float]) -> None:
        """Let the parameters move in a direction from their present values, and the priors with them."""
        for name, step in self._direction.items():
            step.assign(direction[name])
        constants = {self._parameters[name]: value for name, value in direction.items()}
        for field, step in self._fields.items():
            field.refresh_tangent(constants, step)

    def load(self, *changes: State) -> None:
        """Take the change of each trial function."""
        for twin, change in zip(self._twins, changes):
            twin.load(change)

    def prior_changes(self) -> np.ndarray:
        """Return the changes of all that the fields' `values` give."""
        return np.concatenate([np.empty(0), *(field.values(step) for field, step in self._fields.items())])


class Derivatives:
    """Those of some `integrals` in the `trials`, at the states for which the integrals were last assembled."""

    def __init__(self, integrals: Integrals, parameters: Parameters, trials: Sequence[Trial]) -> None:
        self._variation = Variation(parameters, trials, integrals.fields)
        self._integrals = Integrals([self._variation(form) for form in integrals.forms])

    def __call__(self, *changes: State) -> list:
        """Assemble them for a change of each trial function. Collective."""
        self._variation.aim(changes[0].parameters)
        self._variation.load(*changes)
        return self._integrals()
