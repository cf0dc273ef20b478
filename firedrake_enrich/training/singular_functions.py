"""The singular functions of a corner or an edge, as graphs whose branch cuts miss the material.

Each exponent gives the real and the imaginary part of ``z**λ``. Near a whole number n the pair is
``(z**λ - z**n) / (λ - n)``, so that an exponent may cross it. Dirichlet data that jump add the polar angle.

In a hole, a spiral or a crack the cut has to end, at a point b as far from the material as can be. Then z becomes
``z / (z - b)``, and a hole also gets ``log |z - b|``. An edge has the same functions, in the plane across it. Where
their cut would run into the material, as at Fichera's corner, it is a triangle on the edge, and half its solid angle
takes the place of the polar angle.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..prior.graph import Node, apply, leaf, total
from .corners import Corner, Exponent
from .outline import Cut

CORNER_RADIUS = 1e-11
"""Within this share of the domain's size a point is the corner itself, where a power would magnify rounding."""

_NEARLY_WHOLE = 0.2  # an exponent so near a whole number gives nearly a polynomial
_LEAST_GAP = 1e-7  # to that number, for a difference quotient that keeps half its digits


class Complex(NamedTuple):
    """A complex number by its logarithm."""

    log_size: Node
    argument: Node

    def parts(self) -> tuple[Node, Node]:
        """Return the real and the imaginary one."""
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
        scale = 2 / size
        offsets = [(leaf("x", i) - float(start)) * scale for i, start in enumerate(origin)]
        rows = np.eye(2) if axes is None else axes.round(14)
        x, y, *along = (total(offset * share for offset, share in zip(offsets, row)) for row in rows.tolist())
        dx, dy = map(float, -cut.direction)
        X = x * dx + y * dy
        Y = y * dx - x * dy
        real = X + tau[0] * Y
        imaginary = tau[1] * Y
        tiny = (2 * CORNER_RADIUS) ** 2

        def logarithm(real: Node) -> Complex:
            square = real * real + imaginary * imaginary
            return Complex(0.5 * apply("log", square), apply("atan2", imaginary, real))

        self.z = logarithm(real)
        self.undefined = apply("lt", x * x + y * y, tiny)
        length = 2 * cut.length / size
        self.end: Complex | None = None
        if cut.span is not None:
            low, high = (2 * end / size for end in cut.span)
            square, angle = _beside_triangle(real, imaginary, along[0], length, low, high)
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

    def times_logarithm(self, factor: Complex) -> tuple[Node, Node]:
        """Return the parts of ``factor * log z``."""
        real, imaginary = factor.parts()
        log_size, argument = self.z
        return real * log_size - imaginary * argument, real * argument + imaginary * log_size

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

    The base is on the z axis, and the tip at negative x. The angle is half the solid angle that the triangle fills
    (Van Oosterom and Strackee, 1983).
    """

    def dot(first: tuple[Node, ...], second: tuple[Node, ...]) -> Node:
        return total(p * q for p, q in zip(first, second))

    from_low = x, y, z - low
    from_high = x, y, z - high
    from_tip = x + height, y, z - (low + high) / 2
    a, b, c = (apply("sqrt", dot(ray, ray)) for ray in (from_low, from_high, from_tip))
    between = dot(from_high, from_low)
    length = high - low
    triple_product = y * (length * height)
    denominator = (a * b + between) * c
    denominator = denominator + dot(from_tip, from_low) * b
    denominator = denominator + dot(from_tip, from_high) * a
    angle = apply("atan2", triple_product, denominator)
    # Two forms of one number, each free of cancellation on its side.
    off_the_base = x * x + y * y
    beside_the_base = off_the_base * length**2 / (a * b - between)
    gap = apply("where", apply("lt", between, 0), beside_the_base, a * b + between)
    return gap * a * b * (2 / length**2), angle


def _of_exponent(frame: Frame, exponent: Exponent, ends_on_boundary: bool) -> list[Node]:
    graph, values = exponent
    nearest = round(float(np.median(values)))
    whole = math.floor(values.max()) + 1 if ends_on_boundary else max(nearest, 1)
    if not nearest or abs(values - nearest).min() >= _NEARLY_WHOLE:
        return list(frame.power(graph, whole).parts())
    # The difference from the polynomial tends to z**n log z, which a crossing exponent needs.
    is_whole = apply("lt", apply("abs", graph - nearest), _LEAST_GAP)
    gap = apply("where", is_whole, _LEAST_GAP, graph - nearest)
    pairs = zip(frame.power(gap + nearest, whole).parts(), frame.power(nearest, whole).parts())
    return [(power - polynomial) / gap for power, polynomial in pairs]


def singular_functions(corner: Corner, size: float) -> list[Node]:
    """Return a corner's functions, in a domain of the given size. At the corner they have a value and no slope."""
    frame = Frame(corner.x, corner.cut, size, corner.tau, corner.axes)
    functions = []
    for exponent in corner.exponents:
        functions += _of_exponent(frame, exponent, corner.cut.ends_on_boundary)
    if corner.logarithm is not None:
        order = corner.logarithm or 1  # log z itself is unbounded, so a jump gets its argument alone
        functions += frame.times_logarithm(frame.power(order, order))
    functions = [apply("where", frame.undefined, 0, function) for function in functions]
    if frame.end is not None and corner.carries_source:
        functions.append(frame.end.log_size)
    if corner.logarithm == 0:
        functions.append(apply("where", frame.undefined, corner.own_angle, frame.z.argument))
    return functions
