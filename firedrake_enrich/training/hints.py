"""The network's inputs, and what the user said about the solution, as graphs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.numerics import rms
from ..mesh.domain import Domain, round_holes
from ..mesh.fields import is_mixed
from ..mesh.simplices import REACH, planes
from ..prior.calculus import partial, spatial
from ..prior.graph import ONE, ZERO, Node, Symbol, apply, constant, leaf, ordered, substitute, symbols, total
from ..problem.equations import Equations, is_closed, with_arbitrary
from ..problem.inputs import normalised_parameters
from .kink import flat_interfaces
from .level_set import check_level_set, distance_to, find_lifting, unit_level_set
from .outline import principal_tensor
from .pilot import Pilot
from .scales import Scales, fit_logarithm

_NARROW = 4  # the squared reach, in squared widths
_ANISOTROPIC = 2  # tr A tr A⁻¹ over that of the identity; in the plane, a ratio of 6
_THIN = 15  # widths of a layer across the domain
_LEAST_REST = 0.1  # of the solution's size is left to the network, even where the lifting happens to be exact


@dataclass
class Hints:
    """What the user said about the solution, as graphs. Per-component lists are empty if nothing was said."""

    level_set: list[Node] = field(default_factory=list)
    lifting: list[Node] = field(default_factory=list)
    robin_level_set: list[Node] = field(default_factory=list)
    scale: list[Node] = field(default_factory=list)
    features: list[Node] = field(default_factory=list)
    interface: list[Node] = field(default_factory=list)

    @classmethod
    def translate(cls, equations: Equations, **given: Any) -> Hints:
        """Translate and check `train`'s UFL arguments."""
        hints = cls()
        components = equations.components
        for name, value in given.items():
            items = value if isinstance(value, list | tuple) else () if value is None else [value]
            nodes = [node for item in items for node in equations.closed_form(item, name)]
            if name not in ("features", "interface") and nodes:
                if len(nodes) not in (1, components):
                    raise ValueError(f"{name} has {len(nodes)} components, but the solution has {components}.")
                nodes *= components // len(nodes)
            setattr(hints, name, nodes)
        if hints.lifting and not hints.level_set:
            raise ValueError("lifting has no effect without level_set. Give both.")
        if hints.robin_level_set and (components > 1 or (equations.conditions and not hints.level_set)):
            raise ValueError("robin_level_set needs a scalar problem, and level_set too if it has Dirichlet data.")
        for k, phi in enumerate(hints.level_set):
            if is_mixed(equations.problem.space) and equations.conditions and not len(equations.dirichlet_facets(k)):
                hints.level_set[k] = ONE  # such as a pressure
                continue
            hints.level_set[k] = unit_level_set(equations, phi, "level_set")
            check_level_set(equations, hints.level_set[k], k)
        hints.robin_level_set = [unit_level_set(equations, p, "robin_level_set") for p in hints.robin_level_set]
        if given["interface"] is None:
            hints.interface = flat_interfaces(equations)
        return hints


def with_exact_data(equations: Equations, hints: Hints, scales: Scales, pilots: list[Pilot]) -> Scales:
    """Complete the liftings in `hints`, and return the scales of what they leave to the network."""
    if not hints.level_set:
        return scales
    domain = equations.domain
    reference = scales.size(domain)
    given: list[Any] = hints.lifting or [None] * equations.components
    hints.lifting = [find_lifting(equations, k, scales.size(domain, k), lifting) for k, lifting in enumerate(given)]
    if not pilots or hints.robin_level_set or scales.log_ratios:
        return scales
    rests = [s.values - equations.evaluate(hints.lifting, s.points) for s in pilots]
    sizes = []
    for rest, pilot in zip(rests, pilots):
        whole = equations.evaluate([reference], pilot.points)[0, 0]
        sizes.append(max(rms(rest), _LEAST_REST * whole))
    return replace(scales, log_size=fit_logarithm(np.array(sizes), pilots, equations))


def hole_features(domain: Domain, inside_others: Sequence[np.ndarray] = ()) -> list[Node]:
    """Return ``log r``, ``x / r**2`` and ``y / r**2`` about each round hole and some more points, if those are few.

    Near a hole, solutions behave like a source and a dipole.
    """
    centres = round_holes(domain) if domain.dimension == 2 else []
    features = []
    for point in inside_others:
        walls = np.linalg.norm(domain.facet_vertices(domain.boundary).x - point, axis=1)
        if all(np.linalg.norm(point - centre) > walls.min() for centre in centres):
            centres.append((float(point[0]), float(point[1])))
    for x0, y0 in centres if len(centres) <= 6 else ():
        x = leaf("x", 0) - x0
        y = leaf("x", 1) - y0
        square = x * x + y * y
        features += [apply("log", square), x / square, y / square]
    return features


def bell_exponents(equations: Equations) -> list[Node]:
    """Return q for each factor ``exp(-q)`` of a source, as a Gaussian has, unless there are many."""
    points = equations.domain.probes()
    found = []
    for node in ordered(equations.source):
        if node.op == "exp" and is_closed([node]) and symbols([node], "x"):
            exponent = equations.evaluate(node.args, points)
            if exponent.max() <= 0 and exponent.min() < -2:
                found.append(-node.args[0])
    return found if len(found) <= 4 else []


def _inverse_cholesky(matrix: np.ndarray) -> list[list[Node]]:
    """Return the rows of L⁻¹, where L Lᵀ is a symmetric matrix of graphs and L is lower triangular."""
    lower = np.full(matrix.shape, ZERO, dtype=object)
    inverse = np.full(matrix.shape, ZERO, dtype=object)
    for i in range(len(matrix)):
        for j in range(i):
            lower[i, j] = (matrix[i, j] - total(lower[i, :j] * lower[j, :j])) / lower[j, j]
        lower[i, i] = apply("sqrt", matrix[i, i] - total(lower[i, :i] * lower[i, :i]))
        for j in range(i):
            inverse[i, j] = -total(lower[i, :i] * inverse[:i, j]) / lower[i, i]
        inverse[i, i] = ONE / lower[i, i]
    return inverse.tolist()


def _stretching(equations: Equations, place: list[Node]) -> list[list[Node]] | None:
    """Return L⁻¹, where L Lᵀ is the diffusion tensor at a `place` over its trace, if that tensor is far from isotropic.

    In the coordinates L⁻¹ x the operator is the Laplacian.
    """
    entries = principal_tensor(equations)
    if equations.components > 1 or not is_closed(entries):
        return None
    moved = {Symbol("x", axis): x for axis, x in enumerate(place)}
    tensor = np.array(substitute(entries, moved.get)).reshape(len(place), -1)
    symmetric = tensor + tensor.T
    with np.errstate(all="ignore"):  # a problem of first order has no diffusion
        inverse = _inverse_cholesky(symmetric / total(symmetric.diagonal()))
    squares = equations.evaluate([total(a * a for row in inverse for a in row)], equations.domain.probes())
    return inverse if np.isfinite(squares).all() and squares.max() > _ANISOTROPIC * len(place) ** 2 else None


def _from_a_source(equations: Equations, q: Node, reach: Node) -> list[Node]:
    """Return ln(w + r²) and (x - x₀) / √(w + r²) for exp(-q), in the metric of the diffusion halfway to its centre."""
    axes = range(equations.domain.dimension)
    slopes = [spatial(q, (axis,)) for axis in axes]
    bend = total(spatial(q, (axis, axis)) for axis in axes) / len(axes)
    spread = apply("log", 1 + q)
    if stretching := _stretching(equations, [leaf("x", axis) - 0.5 * slopes[axis] / bend for axis in axes]):
        slopes = [total(a * slope for a, slope in zip(row, slopes)) for row in stretching]
        width = total(a * a for row in stretching for a in row) / len(axes)
        spread = apply("log", width + total(slope * slope for slope in slopes) / (2 * bend))
    shrink = apply("exp", -0.5 * (spread + apply("log", reach)))
    return [spread - apply("log", reach), *(slope * shrink for slope in slopes if slope is not ZERO)]


def source_features(equations: Equations, has_corners: bool) -> list[Node]:
    """Return coordinates in which the potential of each narrow source exp(-r² / w) is simple, wherever that moves.

    They are ln(1 + r² / w), ln(w + r²), the source itself and (x - x₀) / √(w + r²). Beside corners, where inputs are
    dear, any Gaussian gets the first alone.
    """
    features = []
    for q in bell_exponents(equations):
        if has_corners:
            features.append(apply("log", 1 + q))
        elif (reach := squared_reach(equations, q)) is not None:
            distance, *directions = _from_a_source(equations, q, reach)
            features += [apply("log", 1 + q), distance, apply("exp", -q), *directions]
    return features


def squared_reach(equations: Equations, q: Node) -> Node | None:
    """Return the squared `REACH` in squared widths of exp(-q), if q is quadratic and steep somewhere in the box."""
    domain = equations.domain
    bends = [spatial(q, (axis, axis)) for axis in range(domain.dimension)]
    if symbols(bends, "x"):
        return None
    reach = total(bends) * ((REACH * domain.size) ** 2 / (2 * len(bends)))
    values = equations.evaluate([reach], domain.probes(500))
    return reach if values.min() > 0 and values.max() > _NARROW else None


def layer_depths(equations: Equations) -> list[Node]:
    """Return λ d for each flat Dirichlet side of a scalar problem with a thin layer exp(-λ d), at the distance d.

    With the coefficients frozen there, the equation across the side is -a u″ + b u′ + c u = 0, so that
    λ = (b + √(b² + 4 a c)) / 2a (Roos, Stynes and Tobiska, 2008). A flow along the side adds its speed over the
    domain's size to c.
    """
    domain = equations.domain
    axes = range(domain.dimension)
    residual = equations.residual[0]
    depths = []
    facets = equations.dirichlet_facets(0)

    def coefficient(*derivative: int) -> Node:
        return with_arbitrary([partial(residual, Symbol("u", 0, derivative))], "u")[0]

    for normal, distance in planes(domain, facets, 8) if equations.components == 1 else ():
        n = normal.tolist()
        pairs = itertools.combinations_with_replacement(axes, 2)
        a = -total(coefficient(i, j) * (n[i] * n[j]) for i, j in pairs)
        b = total(coefficient(i) * n[i] for i in axes) / a
        along = apply("sqrt", total((coefficient(i) / a - b * n[i]) ** 2 for i in axes))
        c = coefficient() / a
        c = 0.5 * (c + apply("abs", c)) + along / domain.size
        rate = 0.5 * (b + apply("sqrt", b * b + 4 * c + domain.size**-2))
        depth = -distance_to(normal, distance)
        if symbols([rate], "field", "in") or equations.evaluate([depth], domain.vertices()).min() < -1e-9 * domain.size:
            continue
        centres = domain.facet_centres(facets).x
        middle = np.median(centres[abs(centres @ normal - distance) < 1e-9 * domain.size], axis=0).tolist()
        (rate,) = substitute([rate], {Symbol("x", i): constant(x) for i, x in enumerate(middle)}.get)
        thinness = equations.evaluate([rate * depth], domain.probes())
        if np.isfinite(thinness).all() and thinness.max() > _THIN:
            depths.append(rate * depth)
    return depths


def source_wave_numbers(equations: Equations) -> np.ndarray:
    """Return how fast the sources that are given by a formula vary along each axis."""
    domain = equations.domain
    at_rest = substitute(list(equations.source), lambda symbol: ZERO if symbol.kind == "u" else None)
    sources = [source for source in at_rest if not symbols([source], "field")]
    derivatives = [(), *((i,) for i in range(domain.dimension))]
    jets = [spatial(source, axes) for source in sources or [ONE] for axes in derivatives]
    values = np.nan_to_num(equations.evaluate(jets, domain.probes(2000)))
    squares = values.reshape(-1, len(derivatives)) ** 2
    size, *slopes = np.sqrt(squares.mean(0))
    return np.array(slopes) / (size or 1)


def network_inputs(equations: Equations, features: Sequence[Node], fourier_features: int) -> list[Node]:
    """Return coordinates, parameters, the user's features and Fourier features, all of about unit size."""
    domain = equations.domain
    centre = (domain.high + domain.low) / 2
    half = (domain.high - domain.low) / 2
    x = []
    for axis, (middle, reach) in enumerate(zip(centre.tolist(), half.tolist())):
        x.append((leaf("x", axis) - middle) * (1 / reach))
    # Along a periodic axis, the network sees a point on a circle.
    periodic = domain.periodic_axes
    circles = [apply("cos", math.pi * x[axis]) for axis in periodic]
    inputs = [apply("sin", math.pi * own) if axis in periodic else own for axis, own in enumerate(x)]
    inputs += normalised_parameters(domain)
    points = domain.probes()
    for number, feature in enumerate(features):
        values = equations.evaluate([feature], points)
        if not np.isfinite(values).all() or np.ptp(values) == 0:
            raise ValueError(
                f"features[{number}] must be finite, and not constant, over the mesh and the parameter box."
            )
        middle = float(values.max() + values.min()) / 2
        inputs.append((feature - middle) * float(2 / np.ptp(values)))
    waves = [(op, coordinate) for _ in range(fourier_features) for op in ("sin", "cos") for coordinate in x]
    return inputs + circles + [apply(op, leaf("theta", k) * coordinate) for k, (op, coordinate) in enumerate(waves)]
