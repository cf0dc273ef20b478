"""The principal part of an operator, frozen at a point. It alone decides a corner's exponents (Kondratiev, 1967)."""

from typing import NamedTuple

import numpy as np

from ..prior.calculus import partial
from ..prior.graph import Node, Symbol
from ..symbolic.equations import Equations, with_arbitrary

HIGHEST_EXPONENT = 3
"""A term of a higher order is as smooth as a network or a Gaussian needs."""
WHOLE = 1e-5
"""An exponent this near a whole number is one."""
NUDGE = 1e-7
"""The share of a facet or a cell by which a point lies beside a vertex, so that its data are the limits from there."""


class Cut(NamedTuple):
    """A branch cut that leaves a vertex in some `direction`. Its `length` may be infinite.

    At the edge of a solid, a finite one is a triangle of that height, whose base is the `span` along the edge.
    """

    direction: np.ndarray
    length: float
    ends_on_boundary: bool = False
    span: tuple[float, float] | None = None

    @property
    def axes(self) -> np.ndarray:
        """The rows X, which points away from the cut, and Y."""
        return -np.array([self.direction, turned(self.direction)])


def turned(vectors: np.ndarray) -> np.ndarray:
    """Turn plane vectors anticlockwise by a right angle."""
    return vectors[..., ::-1] * [-1, 1]


def principal_tensor(equations: Equations) -> list[Node]:
    """Return the flattened slopes of the flux ``[k, i]`` by the gradient ``[l, j]``, at an arbitrary solution."""
    components, dimension = equations.flux.shape
    gradient = [Symbol("u", k, (j,)) for k in range(components) for j in range(dimension)]
    return with_arbitrary([partial(flux, entry) for flux in equations.flux.flat for entry in gradient], "u")
