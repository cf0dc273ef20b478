"""Known values of the solution, for the data loss."""

from __future__ import annotations

import os
from collections.abc import Mapping

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..core.arguments import MOST_POINTS_IN_TRAINING, check_limit, spelled_as_in
from ..core.choices import warn
from ..core.parallel import agreed
from ..fem.nullspace import null_space_of
from ..mesh.cells import CellPolynomials
from ..mesh.domain import Domain, Points
from ..problem.parameters import Samples, bounds, read_or_draw
from ..problem.problem import Problem
from ..solvers.methods import StandardSolver
from ..solvers.solution import Solution
from .table import read_columns

_NEXT_TO_THE_ORIGIN = 0.02  # of the domain's size, as when metres are read as centimetres


def _array(values: ArrayLike, name: str, rows: int | None = None) -> np.ndarray:
    array = np.array(values, dtype=float)
    if rows is not None and array.ndim == 0:
        array = np.full(rows, array)
    count = len(array) if array.ndim else 0
    if not count or count != (rows or count):
        raise ValueError(f"The data's {name} needs one row per point, but has the shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"The data's {name} is not finite in row {np.argwhere(~np.isfinite(array))[0, 0]}. Remove it.")
    return array.reshape(len(array), -1)


def _are_next_to_the_origin(x: np.ndarray, domain: Domain) -> bool:
    extent = np.linalg.norm(np.ptp(x, axis=0))
    reach = _NEXT_TO_THE_ORIGIN * domain.size
    return bool(0 < extent < reach and abs(x).max() < reach)


def within_mesh(known: Points, problem: Problem, domain: Domain) -> Points:
    """Leave out a few points that lie outside the mesh, and refuse data in other units. Collective."""
    x = known.x
    count = len(known.x)
    cloud = fd.VertexOnlyMesh(problem.mesh, x, missing_points_behaviour="ignore")
    found = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).assign(1)
    found = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0)).interpolate(found)
    inside = problem.comm.bcast(found.dat.data_ro > 0)
    extents = (
        f"The data run from {x.min(0).tolist()} to {x.max(0).tolist()}, and the mesh from {domain.low.tolist()} to "
        f"{domain.high.tolist()}. Check the units, and the order of the columns."
    )
    outside = f"{count - inside.sum()} of the {count} data points lie outside the mesh"
    if 2 * inside.sum() < count:
        raise ValueError(f"{outside}. {extents}")
    if not inside.all():
        warn(f"{outside}, first in row {inside.argmin()}, and are left out. {extents}")
    elif _are_next_to_the_origin(x, domain):
        warn(f"The data points all lie next to the origin. {extents}")
    for values, (name, (low, high)) in zip(known.mu[inside].T, bounds(problem.parameters).items()):
        is_far_off = abs(np.median(values) - (low + high) / 2) > high - low
        is_far_below = 0 < 10 * values.max() < low
        if is_far_off or is_far_below:
            warn(
                f"The data's '{name}' runs from {values.min():g} to {values.max():g}, far outside its range "
                f"[{low:g}, {high:g}]. Check its unit."
            )
    return Points(x[inside], known.mu[inside], values=known.values[inside])


class Data:
    """Values of the solution at points and parameter values.

    Parameters
    ----------
    x
        Points, ``[n, d]``.
    u
        Values, ``[n]`` or ``[n, components]``.
    mu
        Parameter values: ``[n, p]`` in the declared order, or a dict of numbers or ``[n]`` arrays.
    gradient
        Optional derivatives, ``[n, d]`` or ``[n, components, d]``.
    """

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        mu: ArrayLike | Mapping[str, ArrayLike] | None = None,
        gradient: ArrayLike | None = None,
    ) -> None:
        self.x = _array(x, "x")
        rows = len(self.x)
        self.u = _array(u, "u", rows)
        self.gradient = None if gradient is None else _array(gradient, "gradient", rows)
        self.mu: dict[str, np.ndarray] | np.ndarray = {}
        if isinstance(mu, Mapping):
            self.mu = {name: _array(values, name, rows) for name, values in mu.items()}
        elif mu is not None and np.size(mu):
            self.mu = _array(mu, "mu", rows)

    def points(self, problem: Problem) -> Points:
        """Check the data against a problem. The points' values are u, then its gradient."""
        names = list(problem.parameters)
        dimension = problem.mesh.geometric_dimension
        components = problem.space.value_size
        mu = self.mu
        if isinstance(mu, dict):
            mu = {spelled_as_in(names, name): values for name, values in mu.items()}
            if set(mu) != set(names):
                raise ValueError(f"The data have the parameters {list(mu)}, but the problem has {names}.")
            mu = np.hstack([np.empty((len(self.x), 0)), *(mu[name] for name in names)])
        expected = {"x": (self.x, dimension), "u": (self.u, components), "mu": (mu, len(names))}
        for name, (array, width) in (expected | {"gradient": (self.gradient, components * dimension)}).items():
            if array is not None and array.shape[1] != width:
                raise ValueError(f"The data's {name} has dimension {array.shape[1]}, but this problem needs {width}.")
        values = self.u if self.gradient is None else np.hstack([self.u, self.gradient])
        return Points(self.x, mu, values=values)

    @classmethod
    @no_annotations
    def from_solutions(
        cls,
        problem: Problem,
        samples: int | Samples = 50,
        points: int = 100,
        gradient: bool = False,
        seed: int = 0,
    ) -> Data:
        """Sample plain finite element solutions. Collective.

        Parameters
        ----------
        problem
            Solved in its own space, whose error limits the prior's. ``problem.on(degree=4)`` gives a better one.
        samples
            Parameter values, or how many to draw.
        points
            How many random points to take from each solution; in time, at one of its times.
        gradient
            Whether to take derivatives too.
        seed
            Seed of the samples and the points.

        Returns
        -------
        Data
        """
        domain = problem.domain(whole=True)
        rng = np.random.default_rng(seed)
        designs = read_or_draw(problem.parameters, samples, seed)
        if not designs or points < 1:
            raise ValueError("Data need at least one sample and one point.")
        check_limit("samples times points", len(designs) * points, MOST_POINTS_IN_TRAINING)
        parts = []
        for solution in StandardSolver(problem, nullspace=null_space_of(problem)).solve_many(designs):
            solution = Solution(solution.result, rng.choice(solution.result.states.labels.shown))
            u = CellPolynomials(solution.correction)
            at = domain.interior(rng, points)
            mu = np.tile(solution.state.mu, (points, 1))
            parts.append((at.x, u(at.cells, at.reference), mu, domain.gradient(u, at.cells, at.reference)))
        x, values, mu, partials = map(np.concatenate, zip(*parts))
        return cls(x, values, dict(zip(problem.instant.parameters, mu.T)), partials if gradient else None)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike,
        problem: Problem,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Data:
        """Read a CSV file with named columns. Collective.

        The columns are ``x``, ``y``, ``z``, each parameter's name and ``u``; optionally ``du_dx``, ``du_dy``,
        ``du_dz``. A vector's components are ``u0``, ``u1``, with ``du0_dx`` and so on. Other columns are ignored.

        Parameters
        ----------
        path
            The file.
        problem
            Says which coordinates and parameters to expect.
        columns
            The file's own names where they differ, as in ``{"u": "Temperature [K]"}``. A parameter that is called
            like a coordinate or the solution is ``"mu.NAME"`` here and in the file.
        encoding, decimal
            The text encoding, and the decimal mark ``"."`` or ``","``. Both are detected by default.

        Returns
        -------
        Data
        """
        problem = problem.instant
        axes = list("xyz"[: problem.mesh.geometric_dimension])
        unknowns = [f"u{k}" for k in range(problem.space.value_size)] if problem.space.value_shape else ["u"]
        partials = [f"d{u}_d{axis}" for u in unknowns for axis in axes]
        parameters = [f"mu.{name}" if name in axes + unknowns + partials else name for name in problem.parameters]
        titles = {name: name for name in axes + parameters + unknowns + partials}
        if strangers := set(columns or ()) - set(titles):
            raise ValueError(f"columns has the unknown key(s) {sorted(strangers)}. Choose from {list(titles)}.")
        titles |= columns or {}
        if len(set(titles.values())) < len(titles):
            raise ValueError(f"columns gives one title to two quantities: {titles}.")
        with agreed(problem.comm):
            required, optional = (
                [titles[name] for name in group] for group in (axes + parameters + unknowns, partials)
            )
            table = read_columns(path, required, optional, encoding, decimal)
            absent = [title for title in optional if title not in table]
            if absent and (len(absent) < len(optional) or set(partials) & set(columns or ())):
                raise ValueError(f"Cannot read {path}: derivative data need the column(s) {absent} too.")

        def stack(names: list[str]) -> np.ndarray:
            return np.column_stack([table[titles[name]] for name in names])

        mu = {name: table[titles[column]] for name, column in zip(problem.parameters, parameters)}
        return cls(stack(axes), stack(unknowns), mu, None if absent else stack(partials))
