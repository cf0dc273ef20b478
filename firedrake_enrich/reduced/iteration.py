"""Solves a reduced problem whose Jacobian is not known: by Broyden's method, from what nearby designs have shown."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from firedrake.petsc import PETSc

from ..core.numerics import TINY, padded
from ..mesh.domain import Domain
from .basis import Basis
from .norms import Energy
from .remainder import Evaluation, Query
from .terms import Matrices

T = TypeVar("T")

_MOST_REMEMBERED = 512
_DIVERGED = 1e4  # times the first residual, as in PETSc. Such an iterate would spoil the starts of its neighbours
_HOPELESS = 3e-3  # once the modes see this share of the residual, a better fit cannot lower the rest
_ROUNDING = 1e-13  # of a residual, relative to the solution
_NEIGHBOURS_PER_UNKNOWN = 3  # of the linear fit
_DEGREES = range(2, 8)  # of a fit to all designs
_DESIGNS_PER_TERM = 2
_MEMORY_OF_A_MISS = 0.8  # the share of the earlier misses that is kept at each design
_CLEAR_STEP = 10  # times the residuals' error bound, so that a secant is right to a tenth


class Root(NamedTuple):
    """A reduced solution, the Jacobian that led there, the last residual, and the least stiffness on the way.

    `contractions` are the shares of the residual that the steps have left.
    """

    coordinates: np.ndarray
    jacobian: np.ndarray
    residual: Evaluation
    coercivity: float
    contractions: list[float]


def broyden(
    residual_at: Callable[[np.ndarray], Generator[Query, Evaluation, Evaluation]],
    start: np.ndarray,
    jacobian: np.ndarray,
    energy: Energy,
    allowed_residual: float,
    contraction: float = 1.0,
) -> Generator[Query, Evaluation, Root | None]:
    """Iterate until the projected residual is under `allowed_residual`, or return None (Broyden, 1965).

    The last step is not checked, and is taken to leave the share `contraction`. It yields what it needs of the
    remainder, so that several designs can share their passes over the modes.
    """
    free = energy.free
    coordinates = start.copy()
    step = previous = None
    stiffness = np.inf
    lefts = []
    for _ in range(30):
        residual = yield from residual_at(coordinates)
        tested, sketch = residual.projected
        if not np.isfinite(tested.sum() + sketch.sum()):
            return None
        left = energy.dual_norm(tested)
        lefts.append(left)
        if not left <= _DIVERGED * lefts[0]:
            return None
        floor = _ROUNDING * energy.norms(coordinates[free])
        # A step as small as the residuals' error bound says nothing of the Jacobian.
        length = 0.0 if step is None else energy.norms(step)
        if step is not None and length > _CLEAR_STEP * (residual.error_bound + floor):
            change = tested[free] - previous
            direction = energy.gram @ step / length**2
            jacobian = jacobian + np.outer(change - jacobian @ step, direction)
            stiffness = min(stiffness, energy.stiffness(step, change))
        step = -np.linalg.solve(jacobian, tested[free])
        previous = tested[free]
        coordinates[free] += step
        is_hopeless = energy.is_definite and left <= _HOPELESS * np.linalg.norm(sketch)
        if contraction * left <= allowed_residual or left <= floor or is_hopeless:
            if stiffness == np.inf:
                stiffness = left / energy.norms(step) if left else 1.0
            residual = residual._replace(error_bound=residual.error_bound + contraction * left)
            contractions = [after / before for before, after in itertools.pairwise(lefts)]
            return Root(coordinates, jacobian, residual, float(stiffness), contractions)
    return None


def _linear_fit(offsets: np.ndarray, least_spread: float) -> np.ndarray:
    """Return the weights of values at some `offsets` in their least-squares plane's value at zero.

    The plane is level in any direction in which the offsets spread by less than `least_spread`.
    """
    centre = offsets.mean(0)
    table = np.column_stack([np.ones(len(offsets)), offsets - centre])
    return np.append(1, -centre) @ np.linalg.pinv(table, rcond=least_spread)


def _monomials(places: np.ndarray, degree: int) -> np.ndarray:
    """Tabulate those of some ``[design, parameter]`` places, up to a total degree."""
    with_ones = np.column_stack([np.ones(len(places)), places])
    factors = list(itertools.combinations_with_replacement(range(with_ones.shape[1]), degree))
    return with_ones[:, factors].prod(2)


class _Polynomial(NamedTuple):
    """A fit of the coordinates to all the designs that are remembered."""

    degree: int
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, places: np.ndarray, coordinates: np.ndarray) -> _Polynomial | None:
        """Return that of the highest degree that the designs overdetermine well."""
        count, parameters = places.shape
        degrees = [own for own in _DEGREES if _DESIGNS_PER_TERM * math.comb(parameters + own, own) <= count]
        if not degrees:
            return None
        return cls(degrees[-1], np.linalg.lstsq(_monomials(places, degrees[-1]), coordinates)[0])

    def __call__(self, place: np.ndarray) -> np.ndarray:
        return (_monomials(place[None], self.degree) @ self.coefficients)[0]


class Neighbours:
    """Earlier solutions, with what Broyden's method added to their Jacobians."""

    def __init__(self, domain: Domain) -> None:
        self._widths = np.ptp(domain.box, axis=1)
        self._middle = domain.middle / self._widths
        self._polynomial: _Polynomial | None = None
        self._lead = 0.0  # of the polynomial over the linear fit, as the logarithm of their misses' ratio
        self._count = 0
        self._designs = np.empty((0, len(self._widths)))
        self._coordinates = np.empty((0, 0))
        self._updates: list[np.ndarray | None] = []

    def add(self, mu: np.ndarray, coordinates: np.ndarray, update: np.ndarray | None = None) -> None:
        """Remember a solution, and forget the oldest if there are many."""
        if (polynomial := self._by_polynomial(mu, len(coordinates))) is not None:
            guesses = self._by_neighbours(mu, len(coordinates)), polynomial
            of_neighbours, of_polynomial = (np.log(np.linalg.norm(own - coordinates) + TINY) for own in guesses)
            self._lead = _MEMORY_OF_A_MISS * self._lead + of_neighbours - of_polynomial
        width = max(len(coordinates), self._coordinates.shape[1])
        earlier = padded(self._coordinates, len(self._designs), width)
        self._coordinates = np.vstack([earlier, padded(coordinates, width)])[-_MOST_REMEMBERED:]
        self._designs = np.vstack([self._designs, mu / self._widths])[-_MOST_REMEMBERED:]
        self._updates = [*self._updates, update][-_MOST_REMEMBERED:]
        self._count += 1
        if not self._count % 16:
            self._polynomial = _Polynomial.fitted(2 * (self._designs - self._middle), self._coordinates)

    def _nearest(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = self._designs - mu / self._widths
        order = np.argsort(np.square(offsets).sum(1), kind="stable")
        return order, offsets[order]

    def _by_polynomial(self, mu: np.ndarray, size: int) -> np.ndarray | None:
        if self._polynomial is None:
            return None
        return padded(self._polynomial(2 * (mu / self._widths - self._middle)), size)

    def guess(self, mu: np.ndarray, size: int) -> np.ndarray:
        """Return the coordinates by the fit that has lately predicted best."""
        polynomial = self._by_polynomial(mu, size) if self._lead > 0 else None
        return self._by_neighbours(mu, size) if polynomial is None else polynomial

    def _by_neighbours(self, mu: np.ndarray, size: int) -> np.ndarray:
        """Return the coordinates that a linear fit to the nearest solutions predicts."""
        order, offsets = self._nearest(mu)
        count = _NEIGHBOURS_PER_UNKNOWN * (len(mu) + 1)
        if not len(order):
            return np.zeros(size)
        if len(order) < count:
            return padded(self._coordinates[order[0]], size)
        return padded(_linear_fit(offsets[:count], 1e-3) @ self._coordinates[order[:count]], size)

    def update(self, mu: np.ndarray, size: int) -> np.ndarray:
        """Return what was added to the Jacobian of the nearest design."""
        order, _ = self._nearest(mu)
        for position in order:
            if (update := self._updates[position]) is not None:
                return padded(update, size, size)
        return np.zeros((size, size))


def in_lockstep(
    searches: dict[int, Generator[Query, Evaluation, T]], evaluate: Callable[[list[Query]], list[Evaluation]]
) -> dict[int, T]:
    """Run some iterations side by side, and return the results of those that meet no singular matrix."""
    results = {}
    evaluations: dict[int, Any] = dict.fromkeys(searches)
    while evaluations:
        queries = {}
        for key, evaluation in evaluations.items():
            try:
                queries[key] = searches[key].send(evaluation)
            except StopIteration as end:
                results[key] = end.value
            except np.linalg.LinAlgError:
                continue
        evaluations = dict(zip(queries, evaluate(list(queries.values())))) if queries else {}
    return results


class Jacobians:
    """Up to `capacity` whole matrices, for a basis that is still empty. The first is that of the box's middle."""

    def __init__(self, first: PETSc.Mat, basis: Basis, domain: Domain, capacity: int) -> None:
        self.matrices = Matrices([first.copy()], False, basis)
        self.designs = domain.middle[None]
        self._widths = np.ptp(domain.box, axis=1)
        self._capacity = capacity

    @property
    def has_room(self) -> bool:
        """Whether it takes another. Not collective."""
        return len(self.designs) < self._capacity

    def add(self, mu: np.ndarray, matrix: PETSc.Mat) -> None:
        """Keep that at a design's own solution."""
        self.matrices.append(matrix.copy())
        self.designs = np.vstack([self.designs, mu])

    def weights(self, mu: np.ndarray) -> np.ndarray:
        """Return those of the matrices in a linear fit at a design. Not collective."""
        count = len(self.designs)
        if count == 1:
            return np.ones(1)
        # The first was taken at another design's solution.
        return np.append(0, _linear_fit((self.designs[1:] - mu) / self._widths, 0.1))
