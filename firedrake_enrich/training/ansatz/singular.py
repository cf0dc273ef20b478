"""The term for a corner: its singular functions, each times an output of the network."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ...prior.graph import Node, leaf, total
from ...singularities.corners import Corner
from ...singularities.functions import singular_functions
from ...support.numerics import significant
from ...symbolic.equations import Equations

_MOST_FEATURES = 8
_MOST_VERTICES = 4
_SAME_POINT = 1e-9  # relative to the domain
_SMOOTHING = 1e-12  # keeps the derivatives finite at the vertex itself


def vertex_features(corners: Sequence[Corner], size: float) -> list[Node]:
    """Return a root of the distance and the direction from the points inside a solid's bends at which edges meet."""
    ends = [end for corner in corners if corner.cut.span is not None for end in corner.ends]
    pairs = itertools.combinations(ends, 2)
    shared = {tuple(a.round(12)) for a, b in pairs if np.linalg.norm(a - b) < _SAME_POINT * size}
    features = []
    for vertex in sorted(shared) if len(shared) <= _MOST_VERTICES else ():
        offsets = [(leaf("x", i) - float(start)) * (1 / size) for i, start in enumerate(vertex)]
        square = total(offset * offset for offset in offsets)
        root = (square + _SMOOTHING) ** (1 / 4)
        features += [root, *(offset / root for offset in offsets)]
    return features


def nonlinear_features(corners: Sequence[Corner], size: float) -> list[Node]:
    """Return the most singular functions as inputs, since a nonlinear problem needs their powers and products too."""
    features = []
    for corner in corners:
        functions = singular_functions(corner, size)
        if corner.logarithm == 0:
            features += functions[-1:]
        elif corner.record().least_exponent < 1:
            features += functions[:2]
    return features[:_MOST_FEATURES]


class Singular:
    """Adds each function of a corner, scaled to a root mean square of 1, times an output."""

    def __init__(self, equations: Equations, corner: Corner) -> None:
        functions = singular_functions(corner, equations.domain.size)
        values = equations.evaluate(functions, equations.domain.probes(2000))
        sizes = np.sqrt(np.mean(values**2, axis=0))
        self._functions = [function * significant(1 / size, 2) for function, size in zip(functions, sizes)]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return sum((new_output() * function for function in self._functions), u)
