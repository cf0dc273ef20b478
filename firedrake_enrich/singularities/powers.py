"""The singular functions of a junction, for modes that are the same for all parameter values.

In one material a mode of the wedge is a sum of ``z**λ (conj(z) / z)**j`` and their mirror images. Exponents move with
the parameters, so a few fixed ones are chosen whose powers span all the others.
"""

import math

import numpy as np

from ..prior.graph import ZERO, Node, apply, constant
from .frozen import HIGHEST_EXPONENT, WHOLE
from .functions import Complex, Frame
from .junctions import Junction
from .wedge import Sector

_MOST_EXPONENTS = 12
_MOST_TWISTS = 4
_MISFIT_OF_A_SHAPE = 1e-3  # relative, beyond which a mode gets a further twist
_ROUNDING = 1e-9  # for a component of a mode that vanishes
_LEAST_IMAGINARY = 1e-6  # of tau: under it, the coefficient has degenerated and is taken as isotropic


def covering(exponents: np.ndarray, angle: float) -> list[complex]:
    """Choose exponents until Müntz's formula leaves little of any power, or of it times r or r**2."""
    wanted = np.concatenate([exponents + shift for shift in range(3)])
    wanted = wanted[wanted.real < HIGHEST_EXPONENT]

    def left_by(chosen: complex) -> np.ndarray:
        # In a wide sector the angle tells two powers apart sooner than the radius does.
        by_radius = 1 / abs(wanted + np.conj(chosen))
        by_angle = angle / 8
        return np.minimum(abs(wanted - chosen) * np.maximum(by_radius, by_angle), 1)

    # Polynomials, and the logarithms at 1 and 2, are always there. A weaker singularity may be matched less well.
    misses = math.prod(map(left_by, (1, 1, 2, 2, 3))) / 10 ** (wanted.real - 6)
    found = list[complex]()
    while len(found) < _MOST_EXPONENTS and misses.max(initial=0) > 1:
        found.append(complex(wanted[misses.argmax()]))
        misses = misses * left_by(found[-1])
    return found


def _spans(z: np.ndarray, exponent: complex, twists: int, shape: np.ndarray) -> bool:
    """Say whether the powers with up to so many twists give a mode's shape at the points z."""
    z = z[:, None]
    turns = (z.conj() / z) ** np.arange(twists + 1)
    basis = np.hstack([z**exponent * turns, z.conj() ** exponent / turns])
    misfit = basis @ np.linalg.lstsq(basis, shape)[0] - shape
    return bool(np.linalg.norm(misfit) <= _MISFIT_OF_A_SHAPE * np.linalg.norm(shape) + _ROUNDING)


def _twists(junction: Junction, tip: int, axes: np.ndarray, tau: complex) -> int:
    """Return the highest j that the two most singular modes of the wedge need in one tip."""
    twists = 0
    for modes in junction.modes:
        angles = modes.angles[tip]
        on_the_circle = np.column_stack([np.cos(angles), np.sin(angles)])
        z = on_the_circle @ axes.T @ [1, tau]
        for number, exponent in enumerate(modes.exponents[:2]):
            if abs(exponent - round(exponent.real)) <= WHOLE:
                continue
            while twists < _MOST_TWISTS and not _spans(z, exponent, twists, modes.shapes[tip][..., number]):
                twists += 1
    return twists


def _tau(sector: Sector, axes: np.ndarray) -> complex:
    """Return that of the coordinate in which the mean of a sector's operator over its components is Laplace's."""
    (xx, xy), (yx, yy) = axes @ np.einsum("kikj->ij", sector.tensor) @ axes.T
    mixed = (xy + yx) / 2
    root = math.sqrt(max(xx * yy - mixed**2, 0))
    tau = np.round(complex(-mixed, root) / (yy or 1), 12)
    return tau if tau.imag > _LEAST_IMAGINARY else 1j


def singular_powers(junction: Junction, tip: int, size: float) -> list[Node]:
    """Return the functions of one tip of a junction, in a domain of the given size."""
    _, outline, vertex = junction.tips[tip]
    sector = junction.sectors[tip]
    cut = outline.cut(vertex)
    tau = _tau(sector, cut.axes)
    frame = Frame(junction.x, cut, size, (constant(tau.real), constant(tau.imag)))
    z = frame.z
    twists = _twists(junction, tip, cut.axes, tau)

    def twisted(power: Complex, count: int) -> list[Complex]:
        turns = range(0, 2 * count + 1, 2)
        return [Complex(power.log_size, power.argument - z.argument * turn) for turn in turns]

    functions: list[Node] = []
    for exponent in covering(junction.exponents, sector.angle):
        real = exponent.real
        whole = math.floor(real) + 1 if cut.ends_on_boundary else max(round(real), 1)
        power = frame.power(real, whole)
        for imaginary in sorted({exponent.imag, -exponent.imag}):
            spiral = Complex(power.log_size - z.argument * imaginary, power.argument + z.log_size * imaginary)
            # Lower-order terms and curved sides add one twist to the exponents that they raise.
            for term in twisted(spiral, twists + (real > 1)):
                functions += term.parts()
    for order in (1, 2):
        for term in twisted(frame.power(order, order), max(twists, order - 1)):
            functions += frame.times_logarithm(term)
    if junction.data_jump:
        functions.append(z.argument)
        for term in twisted(Complex(ZERO, ZERO), twists)[1:]:
            functions += term.parts()
    functions = [apply("where", frame.undefined, 0, function) for function in functions]
    if junction.data_jump:  # so the corner has a value of its own
        functions.append(frame.undefined)
    if frame.end is not None:
        functions.append(frame.end.log_size)
    return functions
