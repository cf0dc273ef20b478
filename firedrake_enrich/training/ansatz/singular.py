"""The term for a corner: its singular functions, each times an output of the network."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...bridge.equations import Equations
from ...prior.graph import Node, apply, leaf
from .corners import Corner, least_exponent

CORNER_RADIUS = 1e-11
"""Within this share of the domain's size a point is the corner itself, where a power would magnify rounding."""

_NEARLY_WHOLE = 0.2
_MOST_FEATURES = 8


class _Complex(NamedTuple):
    """A complex number by its logarithm."""

    log_size: Node
    argument: Node

    def parts(self) -> tuple[Node, Node]:
        size = apply("exp", self.log_size)
        return size * apply("cos", self.argument), size * apply("sin", self.argument)


def singular_functions(corner: Corner, size: float) -> list[Node]:
    """Return a corner's functions, in a domain of the given size. At the corner they have a value and no slope."""
    x, y = ((leaf("x", i) - float(corner.x[i])) * (2 / size) for i in range(2))
    dx, dy = map(float, -corner.cut.direction)
    X, Y = x * dx + y * dy, y * dx - x * dy
    real, imaginary = X + corner.tau[0] * Y, corner.tau[1] * Y

    def logarithm(real: Node) -> _Complex:
        return _Complex(0.5 * apply("log", real * real + imaginary * imaginary), apply("atan2", imaginary, real))

    z, end, undefined = logarithm(real), None, apply("lt", x * x + y * y, (2 * CORNER_RADIUS) ** 2)
    if corner.cut.length < math.inf:
        # Beyond its end, the cuts of z and of z - end cancel.
        shifted = real + 2 * corner.cut.length / size
        end, dot = logarithm(shifted), real * shifted + imaginary * imaginary
        z = _Complex(z.log_size - end.log_size, apply("atan2", imaginary * (2 * corner.cut.length / size), dot))
        if corner.cut.ends_on_boundary:
            undefined = undefined + apply("lt", shifted * shifted + imaginary * imaginary, (2 * CORNER_RADIUS) ** 2)

    def power(exponent: Node | float, whole: int) -> tuple[Node, Node]:
        """Return z**exponent. A `whole` power of the distance to the cut's end keeps that bounded."""
        log_size, argument = z.log_size * exponent, z.argument * exponent
        if end is not None:
            log_size, argument = log_size + end.log_size * whole, argument + end.argument * whole
        return _Complex(log_size, argument).parts()

    functions: list[Node] = []
    for exponent, values in corner.exponents:
        nearest = round(float(np.median(values)))
        whole = math.floor(values.max()) + 1 if corner.cut.ends_on_boundary else max(nearest, 1)
        pair = power(exponent, whole)
        if nearest and abs(values - nearest).min() < _NEARLY_WHOLE:
            # It is nearly a polynomial then. The difference tends to z**n log z, which a crossing exponent needs.
            gap = apply("where", apply("lt", apply("abs", exponent - nearest), 1e-7), 1e-7, exponent - nearest)
            pair = tuple((a - b) / gap for a, b in zip(power(gap + nearest, whole), power(nearest, whole)))  # type: ignore[assignment]
        functions += pair
    if corner.logarithm is not None:
        order = corner.logarithm or 1  # log z itself is unbounded, so a jump gets its argument alone
        a, b = power(order, order)
        functions += [a * z.log_size - b * z.argument, a * z.argument + b * z.log_size]
    functions = [apply("where", undefined, 0, function) for function in functions]
    if end is not None and corner.carries_source:
        functions.append(end.log_size)
    return functions + [apply("where", undefined, corner.own_angle, z.argument)] * (corner.logarithm == 0)


def nonlinear_features(corners: Sequence[Corner], size: float) -> list[Node]:
    """Return the most singular functions as inputs, since a nonlinear problem needs their powers and products too."""
    features = []
    for corner in corners:
        functions = singular_functions(corner, size)
        features += functions[-1:] if corner.logarithm == 0 else functions[:2] * (least_exponent(corner.record()) < 1)
    return features[:_MOST_FEATURES]


class Singular:
    """Adds each function of a corner, scaled to a root mean square of 1, times an output."""

    def __init__(self, equations: Equations, corner: Corner) -> None:
        functions = singular_functions(corner, equations.domain.size)
        values = equations.evaluate(functions, equations.domain.interior(np.random.default_rng(0), 2000))
        sizes = np.sqrt(np.mean(values**2, axis=0))
        self._functions = [function * float(f"{1 / size:.2g}") for function, size in zip(functions, sizes)]

    def __call__(self, u: Node, component: int, new_output: Callable[[], Node]) -> Node:
        return sum((new_output() * function for function in self._functions), u)
