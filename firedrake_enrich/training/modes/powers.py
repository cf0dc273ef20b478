"""The singular functions of a junction, for modes that are the same for all parameter values.

In one material a mode of the wedge is a sum of ``z**λ (conj(z) / z)**j`` and their mirror images. Exponents move with
the parameters, so a few fixed ones are chosen whose powers span all the others.
"""

import math

import numpy as np

from ...prior.graph import Node, apply, constant
from ..ansatz.singular import Complex, Frame
from .junctions import WHOLE, Junction
from .wedge import HIGHEST_EXPONENT

_MOST_EXPONENTS = 12
_MOST_TWISTS = 4


def covering(exponents: np.ndarray, angle: float) -> list[complex]:
    """Choose exponents until Müntz's formula leaves little of any power, or of it times r or r**2."""
    wanted = np.concatenate([exponents + shift for shift in range(3)])
    wanted = wanted[wanted.real < HIGHEST_EXPONENT]

    def left_by(chosen: complex) -> np.ndarray:
        # In a wide sector the angle tells two powers apart sooner than the radius does.
        return np.minimum(abs(wanted - chosen) * np.maximum(1 / abs(wanted + np.conj(chosen)), angle / 8), 1)

    # Polynomials, and the logarithms at 1 and 2, are always there. A weaker singularity may be matched less well.
    misses = math.prod(map(left_by, (1, 1, 2, 2, 3))) / 10 ** (wanted.real - 6)
    found = list[complex]()
    while len(found) < _MOST_EXPONENTS and misses.max(initial=0) > 1:
        found.append(complex(wanted[misses.argmax()]))
        misses = misses * left_by(found[-1])
    return found


def _twists(junction: Junction, piece: int, frame: np.ndarray, tau: complex) -> int:
    """Return the highest j that the most singular modes of the wedge need in one piece."""
    twists = 0
    for exponents, angles, shapes in junction.modes:
        z = np.column_stack([np.cos(angles[piece]), np.sin(angles[piece])]) @ frame.T @ [1, tau]
        for exponent, shape in zip(exponents[:2], shapes[piece].transpose(2, 0, 1)):
            while twists < _MOST_TWISTS and abs(exponent - round(exponent.real)) > WHOLE:
                turns = (z.conj() / z)[:, None] ** np.arange(twists + 1)
                basis = np.hstack([z[:, None] ** exponent * turns, z.conj()[:, None] ** exponent / turns])
                if (
                    np.linalg.norm(basis @ np.linalg.lstsq(basis, shape)[0] - shape)
                    <= 1e-3 * np.linalg.norm(shape) + 1e-9
                ):
                    break
                twists += 1
    return twists


def singular_powers(junction: Junction, piece: int, size: float) -> list[Node]:
    """Return the functions of one piece of a junction, in a domain of the given size."""
    _, outline, vertex = junction.pieces[piece]
    sector = junction.sectors[piece]
    cut = outline.cut(vertex)
    axes = -np.array([cut.direction, cut.direction[::-1] * [-1, 1]])
    (xx, xy), (yx, yy) = axes @ np.einsum("kikj->ij", sector.tensor) @ axes.T
    tau = np.round(complex(-(xy + yx) / 2, math.sqrt(max(xx * yy - (xy + yx) ** 2 / 4, 0))) / (yy or 1), 12)
    tau = tau if tau.imag > 1e-6 else 1j
    frame = Frame(junction.x, cut, size, (constant(tau.real), constant(tau.imag)))
    z = frame.z
    twists = _twists(junction, piece, axes, tau)
    functions = []

    def twisted(power: Complex, count: int) -> list[tuple[Node, Node]]:
        return [Complex(power.log_size, power.argument - z.argument * (2 * j)).parts() for j in range(count + 1)]

    for exponent in covering(junction.exponents, sector.angle):
        real = exponent.real
        power = frame.power(real, math.floor(real) + 1 if cut.ends_on_boundary else max(round(real), 1))
        for imaginary in sorted({exponent.imag, -exponent.imag}):
            turned = Complex(power.log_size - z.argument * imaginary, power.argument + z.log_size * imaginary)
            # Lower-order terms and curved sides add one twist to the exponents that they raise.
            functions += [part for pair in twisted(turned, twists + (real > 1)) for part in pair]
    for order in (1, 2):
        for a, b in twisted(frame.power(order, order), max(twists, order - 1)):
            functions += [a * z.log_size - b * z.argument, a * z.argument + b * z.log_size]
    if junction.data_jump:
        functions += [
            z.argument,
            *(part for pair in twisted(Complex(constant(0), constant(0)), twists)[1:] for part in pair),
        ]
    functions = [apply("where", frame.undefined, 0, function) for function in functions]
    # Where the data jump, the corner has a value of its own.
    return functions + [frame.undefined] * junction.data_jump + ([] if frame.end is None else [frame.end.log_size])
