"""The result of a solve."""

from __future__ import annotations

import functools
import os
from typing import Any, Protocol, cast

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from pyadjoint import no_annotations
from ufl import as_ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..discrete.functionals import Distance
from ..discrete.options import Options
from ..discrete.outputs import Functional
from ..discrete.trial import State, Trial
from ..problem.outputs import check_name
from ..problem.parameters import Parameters, assigned, bounds
from ..problem.problem import Problem
from ..support.parallel import anywhere
from ..support.watch import Snapshot
from . import evaluation, export
from .batching import Batching
from .errors import Errors
from .estimate import SharedErrors
from .function import SolutionFunction, fine_space
from .gradient import gradient
from .outputs import Outputs


class Origin(evaluation.Owner, Protocol):
    """What a solution needs of the solver that made it."""

    problem: Problem
    options: Options
    seen: Snapshot | None
    outputs: Outputs | None
    batching: Batching

    @property
    def quadrature_degree(self) -> int: ...

    def reference(self) -> Origin: ...

    def errors_of(self, solution: Solution) -> Errors: ...

    def shared_errors(self) -> SharedErrors: ...

    def solve_present(self) -> Solution: ...

    def solve_properly(self) -> Solution: ...

    def movers(self, state: State) -> set[int]: ...

    def exact_slopes(self, functional: Functional, state: State) -> np.ndarray: ...


class Solution:
    """A snapshot of one solve, which later solves never change. Solvers create it; all methods are collective."""

    batching: Batching | None = None  # if it comes from a batch, which has a quadrature of its own
    doubt: np.ndarray | None = None  # in the unknowns, if they were corrected for jumps or peaks inside cells

    def __init__(self, solver: Origin, state: State) -> None:
        self.solver = solver
        self.state = state
        self.trial = solver.trial
        self.snapshot = cast(Snapshot, solver.seen)
        self.outputs = cast(Outputs, solver.outputs)
        self.known_rows = dict[str, np.ndarray]()
        self.errors = solver.errors_of(self)

    def __getattr__(self, name: str) -> Any:
        if name in ("function_space", "ufl_shape", "ufl_element", "dat", "dx", "sub", "subfunctions"):
            raise AttributeError(f"A Solution is not a Function, and has no '{name}'. Write solution.ufl in its place.")
        raise AttributeError(f"A Solution has no attribute '{name}'.")

    def __repr__(self) -> str:
        return f"<Solution at {self.parameters}, {self.space.dim()} unknowns>"

    @property
    def parameters(self) -> dict[str, float]:
        """The parameter values of this solution."""
        return dict(self.state.parameters)

    @property
    def space(self) -> WithGeometry:
        """The space of the correction."""
        return self.trial.space

    @property
    def iterations(self) -> int:
        """The Newton iterations of a nonlinear solve, or the Krylov iterations of a linear one."""
        return self.state.iterations

    @property
    def coefficient(self) -> float:
        """The prior's coefficient: 1, unless the solver has ``rescale=True``."""
        return self.state.coefficient

    @property
    def lift(self) -> float | None:
        """M, for the multiplicative method."""
        return self.state.lift if self.trial.method.weighted else None

    @functools.cached_property
    def correction(self) -> fd.Function:
        """The finite element part ``p``: the summand, the factor or, for plain FEM, the whole solution."""
        correction = fd.Function(self.space, name="correction")
        correction.dat.data_wo.reshape(-1)[:] = self.state.values + self.trial.method.weighted
        return correction

    @functools.cached_property
    def _expression(self) -> Expr:
        frozen = Parameters(**bounds(self.trial.parameters))
        frozen.assign(**self.parameters)
        trial = Trial(self.space, frozen, self.trial.method)
        trial.load(self.state)
        return trial.expression

    @functools.cached_property
    def ufl(self) -> Expr:
        """The solution for your own forms, norms and plots.

        To Firedrake it is a ``Function`` of a high degree. In a form that goes through `expand`, it is the prior and
        its correction themselves, which is exact and cheaper.
        """
        if self.trial.prior is None:
            return self._expression
        space = self.solver.cached("fine space", lambda: fine_space(self.space))
        return SolutionFunction.of(space, self._expression, lambda: export.checked_interpolant(self, space))

    def _check_mesh(self) -> None:
        if anywhere(self.space.mesh().comm, self.solver.problem.geometry.values() != self.snapshot.geometry):
            raise ValueError("The mesh has moved since this solution was computed. Solve again.")

    def distance(self, exact: Any, norm: str, degree: int | None = None) -> Distance:
        """Return the compiled distance to `exact`, whose holders are loaded if it is a solution too."""
        self._check_mesh()
        solver = self.solver
        key = exact
        if isinstance(exact, Solution):
            if exact.parameters != self.parameters:
                raise ValueError(f"The solutions are for different parameters: {exact.parameters}, {self.parameters}.")
            if exact.trial is self.trial or exact.trial.parameters is not self.trial.parameters:
                key = exact = exact._expression
            else:
                exact.trial.load(exact.state)
                key = exact.trial
                exact = exact.trial.expression
        at_least = solver.quadrature_degree + 2
        # The entry holds the key, so that its id stays unique.
        return solver.cached(
            (id(key), norm, degree),
            lambda: (Distance(self.trial, as_ufl(exact), norm, degree, at_least, solver.problem.deformation), key),
            extract_domains(as_ufl(exact)),
        )[0]

    def relative_error(self, exact: Any, norm: str = "L2", *, quadrature_degree: int | None = None) -> float:
        """Measure the error against a known solution.

        Parameters
        ----------
        exact
            A UFL expression, read at this solution's parameter values; a ``Function``, on this mesh or on a finer
            one; or a more accurate `Solution`.
        norm
            ``"L2"``, ``"H10"`` (the gradient alone) or ``"H1"``.
        quadrature_degree
            Overrides the generous default.

        Returns
        -------
        float
            The norm of the difference, over the norm of `exact`.
        """
        with self.trial.holding(self.state):
            return self.distance(exact, norm, quadrature_degree)()

    def estimate(self, norm: str = "L2") -> float:
        """Estimate the relative error with no exact solution, from one more solve of degree k + 2.

        Features of the prior and of the data that are too small for either solve are added, with a warning. Another
        warning says if data given as a ``Function`` limit the accuracy.

        Parameters
        ----------
        norm
            As for `relative_error`.

        Returns
        -------
        float
        """
        self._check_mesh()
        self.errors.warn_of_limits(norm)
        return self.errors.total(norm)

    def indicators(self, norm: str = "L2") -> fd.Function:
        """Show where the estimated error is.

        Parameters
        ----------
        norm
            As for `relative_error`.

        Returns
        -------
        firedrake.Function
            One value per cell. Their squares add up to the square of `estimate`.
        """
        self._check_mesh()
        field = fd.Function(fd.FunctionSpace(self.space.mesh(), "DG", 0), name="error_indicator")
        field.dat.data_wo[:] = np.sqrt(self.errors.by_cell(norm))
        return field

    def _shaped(self, name: str, rows: np.ndarray) -> Any:
        return rows.copy() if self.solver.problem.output_shape(name) else float(rows[0])

    def pole(self, name: str) -> list[float] | None:
        """Return a place where the expression of an extreme grows without bound, if there is one."""
        return self.outputs.functionals[name].pole(self.state)

    def rows(self, name: str) -> np.ndarray:
        """Return an output as an array."""
        if name not in self.known_rows:
            check_name(self.solver.problem.outputs, name)
            self.known_rows[name] = self.outputs(name, self.state)
        return self.known_rows[name]

    def output(self, name: str) -> Any:
        """Return one of the problem's outputs.

        Parameters
        ----------
        name
            Its name.

        Returns
        -------
        float or numpy.ndarray
            An array for a vector at a point.
        """
        return self._shaped(name, self.rows(name))

    def output_error(self, name: str) -> Any:
        """Estimate an output's absolute error, from the solve that `estimate` makes too.

        Parameters
        ----------
        name
            Its name.

        Returns
        -------
        float or numpy.ndarray
            As for `output`.
        """
        errors = self.errors.of_output(name)
        self.errors.warn_of_limits()
        return self._shaped(name, errors)

    @no_annotations
    def gradient(self, name: str) -> dict[str, Any]:
        """Differentiate an output as it is computed, so that the prior's dependence on the parameters counts.

        That takes one adjoint solve. With ``rescale=True`` or a null space it takes one for each parameter.

        Parameters
        ----------
        name
            Its name.

        Returns
        -------
        dict
            The derivative by each parameter, shaped as for `output`. It is NaN, with a warning, if the parameter moves
            a jump of the equation's data, or if the output has no derivative there.
        """
        problem = self.solver.problem
        self.rows(name)
        if anywhere(problem.mesh.comm, problem.snapshot() != self.snapshot):
            raise ValueError(
                "The mesh, a coefficient or a boundary value has changed since this solution was computed. "
                "Take the gradient before the change, or solve again."
            )
        return {parameter: self._shaped(name, own) for parameter, own in zip(problem.parameters, self.slopes(name))}

    def slopes(self, name: str) -> np.ndarray:
        """Return the ``[parameter, row]`` derivatives of an output."""
        solver = self.solver
        mu = self.solver.problem.parameters
        state = self.state
        functional = self.outputs.functionals[name]

        def exact() -> np.ndarray:
            if self.batching is not None and self.batching.outputs is self.outputs:
                return self.batching.slopes(name, state)
            solver.problem.follow_changes()
            return solver.exact_slopes(functional, state)

        def computed(instances: list[dict[str, float]]) -> np.ndarray:
            rows = []
            for instance in instances:
                with assigned(mu, instance):
                    rows.append(self.outputs(name, solver.solve_present().state))
            return np.array(rows)

        with assigned(mu, state.parameters):
            movers = solver.movers(state), functional.movers(state)
            return gradient(mu, state.parameters, name, self.rows(name), exact, computed, *movers)

    def interpolate(self, W: WithGeometry) -> fd.Function:
        """Interpolate the solution, with the prior exact at the nodes.

        Parameters
        ----------
        W
            A continuous or discontinuous Lagrange space, on this mesh or another. Its degree or its mesh has to be
            finer than the correction's to keep the gain.

        Returns
        -------
        firedrake.Function
        """
        self._check_mesh()
        return evaluation.interpolate(self.solver, self.state, W)

    def at(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the solution at points of the mesh.

        Parameters
        ----------
        points
            ``[n, d]`` coordinates, or those of one point; the same on every rank. In 1D ``[n]`` will do.

        Returns
        -------
        numpy.ndarray
            One value or vector per point, on every rank.
        """
        self._check_mesh()
        return evaluation.at(self.solver, self.state, points)

    def save(self, path: str | os.PathLike, degree: int | None = None) -> fd.Function:
        """Export the solution, in a space fine enough to keep its accuracy.

        Parameters
        ----------
        path
            A ``.pvd`` file for ParaView, or a ``.h5`` file for Firedrake's ``CheckpointFile``. The function in it
            is named ``"solution"``.
        degree
            The Lagrange degree to export. By default it is raised until interpolation adds no error that matters.

        Returns
        -------
        firedrake.Function
            What was written. It is on the deformed body, if the problem has a deformation.
        """
        return export.save(self, path, degree, self.solver.problem.deformation)
