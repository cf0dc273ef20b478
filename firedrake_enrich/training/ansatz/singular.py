"""The term for a corner: its singular functions, each times an output of the network."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...bridge.equations import Equations
from ...bridge.projection import least_exponent
from ...geometry.outline import Cut
from ...prior.graph import Node, apply, leaf, total
from .corners import Corner

CORNER_RADIUS = 1e-11
"""Within this share of the domain's size a point is the corner itself, where a power would magnify rounding."""

_NEARLY_WHOLE = 0.2
_MOST_FEATURES = 8
_MOST_VERTICES = 4


class Complex(NamedTuple):
    """A complex number by its logarithm."""

    log_size: Node
    argument: Node

    def parts(self) -> tuple[Node, Node]:
        size = apply("exp", self.log_size)
        return size * apply("cos", self.argument), size * apply("sin", self.argument)


class Frame:
    """The coordinate `z` around a corner, whose argument jumps on the cut alone. `axes` are those of an edge.

    Attributes
    ----------
    end
        The coordinate around the end of a finite cut in the plane.
    undefined
        Whether a point is the corner itself.
    """

    def __init__(
        self, origin: np.ndarray, cut: Cut, size: float, tau: tuple[Node, Node], axes: np.ndarray | None = None
    ) -> None:
        offsets = [(leaf("x", i) - float(start)) * (2 / size) for i, start in enumerate(origin)]
        rows = np.eye(2) if axes is None else axes.round(14)
        x, y, *along = (total(offset * float(share) for offset, share in zip(offsets, row)) for row in rows)
        dx, dy = map(float, -cut.direction)
        X = x * dx + y * dy
        Y = y * dx - x * dy
        real = X + tau[0] * Y
        imaginary = tau[1] * Y
        tiny = (2 * CORNER_RADIUS) ** 2

        def logarithm(real: Node) -> Complex:
            return Complex(0.5 * apply("log", real * real + imaginary * imaginary), apply("atan2", imaginary, real))

        self.z = logarithm(real)
        self.undefined = apply("lt", x * x + y * y, tiny)
        length = 2 * cut.length / size
        self.end: Complex | None = None
        if cut.span is not None:
            square, angle = _beside_triangle(real, imaginary, along[0], length, *(2 * end / size for end in cut.span))
            self.z = Complex(0.5 * apply("log", square), angle)
            self.undefined = apply("lt", square, tiny)
        elif cut.length < math.inf:
            # Beyond its end, the cuts of z and of z - end cancel.
            shifted = real + length
            self.end = logarithm(shifted)
            dot = real * shifted + imaginary * imaginary
            self.z = Complex(self.z.log_size - self.end.log_size, apply("atan2", imaginary * length, dot))
            if cut.ends_on_boundary:
                self.undefined += apply("lt", shifted * shifted + imaginary * imaginary, tiny)

    def power(self, exponent: Node | float, whole: int) -> Complex:
        """Return z**exponent. A `whole` power of the distance to the cut's end keeps that bounded."""
        log_size = self.z.log_size * exponent
        argument = self.z.argument * exponent
        if self.end is not None:
            log_size = log_size + self.end.log_size * whole
            argument = argument + self.end.argument * whole
        return Complex(log_size, argument)


def _beside_triangle(x: Node, y: Node, z: Node, height: float, low: float, high: float) -> tuple[Node, Node]:
    """Return what tends to the squared distance and the polar angle at the triangle's base, and is smooth elsewhere.

    The base is on the z axis, and the tip at negative x. The angle is half the solid angle that the triangle fills.
    """
    rays = (x, y, z - low), (x, y, z - high), (x + height, y, z - (low + high) / 2)
    dots = [[total(p * q for p, q in zip(a, b)) for b in rays[: i + 1]] for i, a in enumerate(rays)]
    a, b, c = (apply("sqrt", row[-1]) for row in dots)
    between = dots[1][0]
    length = high - low
    angle = apply("atan2", y * (length * height), (a * b + between) * c + dots[2][0] * b + dots[2][1] * a)
    # Two forms of one number, each free of cancellation on its side.
    gap = apply("where", apply("lt", between, 0), (x * x + y * y) * length**2 / (a * b - between), a * b + between)
    return gap * a * b * (2 / length**2), angle


def singular_functions(corner: Corner, size: float) -> list[Node]:
    """Return a corner's functions, in a domain of the given size. At the corner they have a value and no slope."""
    frame = Frame(corner.x, corner.cut, size, corner.tau, corner.axes)
    functions = list[Node]()
    z = frame.z
    for exponent, values in corner.exponents:
        nearest = round(float(np.median(values)))
        whole = math.floor(values.max()) + 1 if corner.cut.ends_on_boundary else max(nearest, 1)
        pair = frame.power(exponent, whole).parts()
        if nearest and abs(values - nearest).min() < _NEARLY_WHOLE:
            # It is nearly a polynomial then. The difference tends to z**n log z, which a crossing exponent needs.
            gap = apply("where", apply("lt", apply("abs", exponent - nearest), 1e-7), 1e-7, exponent - nearest)
            both = frame.power(gap + nearest, whole).parts(), frame.power(nearest, whole).parts()
            pair = (both[0][0] - both[1][0]) / gap, (both[0][1] - both[1][1]) / gap
        functions += pair
    if corner.logarithm is not None:
        order = corner.logarithm or 1  # log z itself is unbounded, so a jump gets its argument alone
        a, b = frame.power(order, order).parts()
        functions += [a * z.log_size - b * z.argument, a * z.argument + b * z.log_size]
    functions = [apply("where", frame.undefined, 0, function) for function in functions]
    if frame.end is not None and corner.carries_source:
        functions.append(frame.end.log_size)
    return functions + [apply("where", frame.undefined, corner.own_angle, z.argument)] * (corner.logarithm == 0)


def vertex_features(corners: Sequence[Corner], size: float) -> list[Node]:
    """Return a root of the distance and the direction from the points inside a solid's bends at which edges meet."""
    ends = [end for corner in corners if corner.cut.span is not None for end in corner.ends]
    shared = {tuple(a.round(12)) for a, b in itertools.combinations(ends, 2) if np.linalg.norm(a - b) < 1e-9 * size}
    features = []
    for vertex in sorted(shared) if len(shared) <= _MOST_VERTICES else ():
        offsets = [(leaf("x", i) - float(start)) * (1 / size) for i, start in enumerate(vertex)]
        root = (total(offset * offset for offset in offsets) + 1e-12) ** 0.25
        features += [root, *(offset / root for offset in offsets)]
    return features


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
