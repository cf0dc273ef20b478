"""Accurate finite element solutions on a graded mesh, kept as coefficients in one orthonormal basis."""

import itertools
import math
import warnings
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from scipy.stats import qmc

from ...geometry.cells import cell_values, highest_part
from ...geometry.domain import Domain
from ...geometry.refinement import can_refine_locally, graded, refine
from ...geometry.segments import distances
from ...geometry.spaces import scalar_element
from ...prior.low_rank import orthogonalised
from ...problem.problem import Problem
from ..data.solves import PlainSolves

# For each dimension: the degree, and the halvings at a corner of exponent 1, from the best to the cheapest.
_QUALITIES = {2: [(6, 10.0), (5, 8.3), (4, 6.0), (3, 4.0), (2, 2.0)], 3: [(4, 1.5), (3, 1.5), (3, 0.7), (3, 0), (2, 0)]}
_UNKNOWNS_PER_SECOND = {2: 100_000, 3: 15_000}
_MOST_UNKNOWNS = {2: 150_000, 3: 50_000}
_MOST_HALVINGS = 22
_USUAL_COUNTS = (1, 16, 70, 200, 500)
_NEGLIGIBLE = 2e-8
_MOST_BASIS_VALUES = 2**25
_AT_A_CORNER = 1e-12  # of the reach, which keeps a weight from vanishing
_DIGITS = 1.6  # by which a cell's highest part must be below the solution, and half a digit more for each degree
_LEAST_SPREAD = 1e-6  # of its size, so that a constant solution's rounding adds no mode


def instances(domain: Domain, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield points of [-1, 1]**p that crowd at its faces as Chebyshev's do, each with its parameter values."""
    count = len(domain.box)
    low, high = domain.box.T
    rest = np.empty((0, 0))
    if count:
        uniform = qmc.Sobol(count, seed=seed).random(4096)
        rest = np.sin(np.pi * (uniform - 0.5))
    vertices = rest[:0]
    if 0 < count <= 4:
        vertices = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    ratio = np.divide(high, low, out=np.ones_like(low), where=domain.logarithmic)
    for t in [np.zeros(count), *vertices, *rest]:
        share = (t + 1) / 2
        values = np.where(domain.logarithmic, low * ratio**share, low + (high - low) * share)
        yield t, values.clip(low, high)


class Snapshots:
    """Solves a problem as well as `seconds` allow for all the instances that it needs. All methods are collective.

    `segments` are the corners or edges, and `exponents` say how singular each is.

    Attributes
    ----------
    problem
        The problem on the graded mesh.
    basis
        This rank's ``[function, unknown]`` values.
    reach
        For each segment, the size of the user's cells there.
    """

    def __init__(
        self, problem: Problem, domain: Domain, segments: np.ndarray, exponents: np.ndarray, seconds: float
    ) -> None:
        self._original = problem
        self._segments = segments
        self._comm = problem.mesh.comm
        dimension = domain.dimension
        width = problem.space.value_size
        vertices = domain.vertices().x.reshape(domain.cell_count, -1, dimension)
        self.reach = np.ptp(vertices, axis=1).max(1)[distances(vertices.mean(1), segments).argmin(0)]
        affordable = seconds * _UNKNOWNS_PER_SECOND[dimension] / _USUAL_COUNTS[min(len(domain.box), 4)]
        cap = min(affordable, _MOST_UNKNOWNS[dimension])
        lengths = 1 + np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) / self.reach
        for degree, depth in _QUALITIES[dimension]:
            halvings = np.minimum(np.round(depth / exponents), _MOST_HALVINGS if dimension == 2 else 3)
            added = 12 * halvings if dimension == 2 else 40 * lengths * (2**halvings - 1)
            per_cell = (
                width * degree**dimension / (math.factorial(dimension) if domain.mesh.ufl_cell().is_simplex else 1)
            )
            if (domain.cell_count + added.sum()) * per_cell <= cap:
                break
        self._degree = max(degree, problem.degree)
        self._move_to(graded(problem.mesh, segments, self.reach / 2**halvings, int(cap / per_cell)))
        probes = [values for _, values in itertools.islice(instances(domain, 0), 9)]
        for _ in range(4):
            marks = self._unresolved(probes)
            added = self._comm.allreduce(marks.sum()) * 2**dimension * per_cell
            if not 0 < added <= cap - self.problem.space.dim():
                break
            self._move_to(refine(self.problem.mesh, marks if can_refine_locally(self.problem.mesh) else None))

    def _move_to(self, mesh: fd.MeshGeometry) -> None:
        with warnings.catch_warnings(action="ignore"):  # the user's own problem has given them
            self._solve = PlainSolves(self._original, mesh, self._degree)
        self.problem = self._solve.problem
        nodes = fd.VectorFunctionSpace(mesh, scalar_element(self.problem.space))
        self._fade = self.fade(fd.Function(nodes).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro)[:, None]
        self.basis = np.empty((0, self._fade.size * self.problem.space.value_size))
        self._weights = np.broadcast_to(self._fade, (len(self._fade), self.problem.space.value_size)).ravel() ** 2
        self._weights = self._weights / self._comm.allreduce(self._weights.sum())

    def fade(self, x: np.ndarray) -> np.ndarray:
        """Return weights that fall towards the corners, where graded cells crowd and are least accurate."""
        nearest = (distances(x, self._segments) / self.reach).min(1, initial=1.0)
        return np.sqrt(nearest.clip(min=_AT_A_CORNER))

    def solve(self, values: np.ndarray) -> fd.Function | None:
        """Return the solution for some parameter values, unless it fails."""
        with warnings.catch_warnings(action="ignore"):
            return self._solve(values)

    def _unresolved(self, probes: list[np.ndarray]) -> np.ndarray:
        """Mark the cells away from the corners in which the highest degree still matters, as at a narrow source."""
        centres = cell_values(self.problem.mesh.coordinates).mean(1)
        shares = np.zeros(len(centres))
        for u in (solved for solved in map(self.solve, probes) if solved is not None):
            spread = self.spread(u.dat.data_ro.reshape(-1))
            shares = np.maximum(shares, abs(highest_part(u)).max((1, 2), initial=0) / (spread or 1))
        allowed = 10 ** -(_DIGITS + self._degree / 2)
        marks = shares * self.fade(centres) ** 2 > allowed
        if can_refine_locally(self.problem.mesh):
            return marks
        return np.full(len(marks), self._comm.allreduce(marks.sum()) > 0)

    def _norm(self, values: np.ndarray) -> float:
        return math.sqrt(self._comm.allreduce(self._weights @ values**2))

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(self.basis @ (self._weights * values))

    def spread(self, values: np.ndarray) -> float:
        """Return how far this rank's flattened values, and the others', stray from their mean."""
        width = self.problem.space.value_size
        means = width * self._comm.allreduce((self._weights * values).reshape(-1, width).sum(0))
        return self._norm((values.reshape(-1, width) - means).ravel())

    def absorb(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the coefficients of flattened values, and the share that the basis lacked and has now gained."""
        spread = self.spread(values) + _LEAST_SPREAD * self._norm(values)
        values, coefficients = orthogonalised(values, self.basis, self._coordinates)
        rest = self._norm(values)
        if rest > _NEGLIGIBLE * spread and len(self.basis) * self.problem.space.dim() < _MOST_BASIS_VALUES:
            self.basis = np.vstack([self.basis, values / rest])
            coefficients = np.append(coefficients, rest)
        return coefficients, rest / (spread or 1)

    def combined(self, coefficients: np.ndarray) -> Iterator[fd.Function]:
        """Yield the function that each row of coefficients gives."""
        function = fd.Function(self.problem.space)
        for row in coefficients:
            function.dat.data_wo.reshape(-1)[:] = row @ self.basis[: len(row)]
            yield function
