"""Every choice of a quadrature degree.

UFL's own estimate is of no use here: it runs to 18 and more for ``exp * sin``, and knows nothing of a prior. A job
takes its degrees from a `Ladder`. Where an answer depends on the rule, it takes the lowest one that the next confirms.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd

T = TypeVar("T")

MOST_POINTS = 3_000_000
"""Beyond so many points, the prior's values at them take more memory than the rest of a solve."""
STEP = 2
"""Between two degrees whose rules differ: Gauss's gains two degrees with each point along an axis."""

# By dimension. Next to a corner the prior's small error in the flux is unbounded, and points on facets cost little.
ON_FACETS_AT_CORNERS = {2: 48, 3: 12}
# By dimension, for the solves that measure a new prior's gain. They are too few to repay trial solves.
FOR_A_WEAK_GAIN = {1: 40, 2: 18, 3: 10}
FOR_A_STRONG_GAIN = {1: 40, 2: 10, 3: 6}
FOR_A_GAIN_BY_MOMENTS = 6


def count_points(mesh: fd.MeshGeometry, degree: int) -> int:
    """Return about how many quadrature points the mesh has. Collective."""
    dimension = mesh.topological_dimension
    per_cell = (degree // 2 + 1) ** dimension
    if mesh.ufl_cell().is_simplex and dimension > 1:
        per_cell /= 2
    return int(mesh.comm.allreduce(mesh.cell_set.size) * per_cell)


def least_degree(element_degree: int) -> int:
    """Return the lowest degree that keeps the order of convergence in L2 with variable data (Ciarlet, 1978)."""
    return 2 * element_degree + 2


def usual_degree(element_degree: int) -> int:
    """Return a degree that suits most smooth priors, for when nothing has been tried."""
    return 2 * element_degree + 6


def reference_degree(mesh: fd.MeshGeometry, element_degree: int, of_the_solve: int, turns_weak: bool) -> int:
    """Return the degree of an estimate's reference, which has to see the error of the solve's own rule."""
    degree = of_the_solve + 2 * STEP
    if turns_weak:  # the weak source needs more points than the strong one
        degree += 4 if mesh.topological_dimension == 3 else 6
    return max(degree, least_degree(element_degree))


@dataclass(frozen=True)
class Ladder:
    """For each dimension some `extras` above twice the element's degree, in rules of at most `most_points`."""

    extras: Mapping[int, Sequence[int]]
    most_points: int = MOST_POINTS

    def affords(self, mesh: fd.MeshGeometry, degree: int) -> bool:
        """Say whether a rule is small enough. Collective."""
        return count_points(mesh, degree) <= self.most_points

    def rungs(self, mesh: fd.MeshGeometry, element_degree: int, at_least: int = 0) -> list[int]:
        """Return the lowest degree, and the others that are affordable. Collective."""
        extras = self.extras[mesh.topological_dimension]
        lowest, *others = sorted({max(at_least, 2 * element_degree + extra) for extra in extras})
        return [lowest, *(degree for degree in others if self.affords(mesh, degree))]

    def highest(self, mesh: fd.MeshGeometry, element_degree: int, at_least: int = 0) -> int:
        """Return the last of the `rungs`. Collective."""
        return self.rungs(mesh, element_degree, at_least)[-1]


# Each rung of a search costs a kernel or a table, so the extras about double.
FOR_SOLVES = Ladder({1: (2, 6, 14, 30, 62, 126), 2: (2, 6, 10, 18, 34), 3: (2, 4, 8, 14, 22)})
FOR_WEAK_BATCHES = Ladder({1: (20, 40, 80, 160), 2: (8, 14, 22, 34), 3: (6, 10, 14)}, 400_000)
FOR_STRONG_BATCHES = Ladder({1: (20, 40, 80, 160), 2: (4, 8, 14, 22, 34), 3: (4, 6, 10)}, 400_000)
# Measurements take a generous rule at once, unless the mesh is so fine that a low one will do.
FOR_ERRORS = Ladder({1: (4, 30), 2: (4, 10), 3: (4, 6)}, MOST_POINTS // 10)
FOR_OUTPUTS = Ladder({1: (2, 20), 2: (2, 10), 3: (2, 4)}, MOST_POINTS // 20)
FOR_STEPS = Ladder({1: (2, 30), 2: (2, 6, 10), 3: (2, 4)}, MOST_POINTS // 30)
FOR_LAYERS = Ladder({1: (10, 40), 2: (6, 10, 18), 3: (6, 8, 12)})


def lowest_confirmed(attempts: Iterable[T], confirms: Callable[[T, T], bool]) -> tuple[T | None, bool]:
    """Return the first of some attempts, by rising degree, that the next one `confirms`, or else the last.

    Say too whether it was confirmed.
    """
    low = None
    for high in attempts:
        if low is not None and confirms(high, low):
            return low, True
        low = high
    return low, False
