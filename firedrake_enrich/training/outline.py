"""The boundary of a plane mesh, vertex by vertex: its angles, its curves, and where a branch cut may run."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..core.numerics import components_of
from ..mesh.cells import CellPolynomials
from ..mesh.domain import Domain, Points
from ..mesh.simplices import distances
from ..mesh.spaces import degree_of
from ..prior.calculus import partial
from ..prior.graph import Node, Symbol
from ..problem.equations import Equations, with_arbitrary

# Turns in radians. Curved cells meet at small angles.
_STRAIGHT = 1e-3
_STRAIGHT_IF_CURVED = 0.03
_CLOSED = 1e-7  # a vertex this near a full turn is the tip of a crack
# A polygon stands for a curve where two turns in a row are gentle, three are alike, or many are shallow.
_GENTLE = math.radians(16)
_STEEPEST_CHORD = math.radians(50)
_ALIKE = 2.5  # the largest of three turns over the least
_SHALLOW = math.radians(25)
_MANY_TURNS = 10
_CHORDS_OF_A_CURVED_FACET = 4
# Shares of the domain's size.
_TOUCHING = 1e-9
_OPEN = 1e-6  # a crack that widens by more leads into a hole
_DIRECTIONS = (0.5, *np.linspace(0.1, 0.9, 8))  # of a cut, as shares of the angle outside; the first wins a tie


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the cross product of plane vectors."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _angles_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the anticlockwise angles between plane vectors. Those of no width are a full turn."""
    angles = np.arctan2(cross(first, second), (first * second).sum(1)) % math.tau
    angles[(angles < _CLOSED) | (angles > math.tau - _CLOSED)] = math.tau
    return angles


HIGHEST_EXPONENT = 3
"""A term of a higher order is as smooth as a network needs."""
WHOLE = 1e-5
"""An exponent this near a whole number is one."""
NUDGE = 1e-7
"""The share of a facet or a cell by which a point lies beside a vertex, so that its data are the limits from there."""


class _FacetEnds(NamedTuple):
    """The ends of facets at one vertex: the `first` side of some material, its `second`, and the `following` first."""

    first: int
    second: int
    following: int


def _sectors(ends: list[int], is_first: np.ndarray, headings: np.ndarray) -> list[_FacetEnds]:
    """Pair the ends of facets at one vertex, of which the first is a first side."""
    if len(ends) > 2:
        turns = (headings[ends] - headings[ends[0]]) % math.tau
        ends = [ends[i] for i in np.argsort(turns, kind="stable")]
    firsts = ends[::2]
    seconds = ends[1::2]
    alternate = is_first[firsts].all() and not is_first[seconds].any()
    if len(ends) % 2 or not alternate:
        return []
    return list(map(_FacetEnds, firsts, seconds, np.roll(firsts, -1)))


def _vertex_numbers(domain: Domain) -> CellPolynomials:
    """Return a function whose value at a vertex is its number. The two faces of a crack share their positions."""
    numbers = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1))
    numbers.dat.data_wo[:] = np.arange(*numbers.function_space().dof_dset.layout_vec.owner_range)
    return domain.polynomials(numbers)


class _Turns:
    """The vertices at which an outline turns, by `turns` in radians, with each one's `following` vertex or -1."""

    def __init__(self, turns: np.ndarray, following: list[int], straight: float) -> None:
        self._turns = turns
        self._is_turning = abs(turns) > straight
        self._next: dict[int, int] = {}
        self._facets_to_next: dict[int, int] = {}
        for vertex in np.flatnonzero(self._is_turning).tolist():
            later = following[vertex]
            count = 1
            while later >= 0 and not self._is_turning[later]:
                later = following[later]
                count += 1
            if later >= 0:
                self._next[vertex] = later
                self._facets_to_next[vertex] = count

    def _run(self, vertex: int, length: int, are_adjacent: bool) -> list[int]:
        """Return so many turning vertices in a row, or none. They may have to be one facet apart."""
        run = [vertex]
        while len(run) < length:
            last = run[-1]
            if last not in self._next or (are_adjacent and self._facets_to_next[last] > 1):
                return []
            run.append(self._next[run[-1]])
        return run

    def are_corners(self) -> np.ndarray:
        """Say for each vertex whether it turns, and not as part of a polygon that stands for a curve."""
        turns = self._turns
        is_corner = self._is_turning.copy()
        for vertex in self._next:
            two = self._run(vertex, 2, are_adjacent=True)
            if two and abs(turns[two]).max() <= _GENTLE:
                is_corner[two] = False
            if three := self._run(vertex, 3, True):
                steps = turns[three] * np.sign(turns[vertex])
                if steps.max() <= min(_STEEPEST_CHORD, _ALIKE * steps.min()):
                    is_corner[three] = False
            # Such a polygon after refinement.
            many = self._run(vertex, _MANY_TURNS, are_adjacent=False)
            if many and abs(turns[many]).max() <= _SHALLOW:
                is_corner[many] = False
        return is_corner


class Outline:
    """The vertices at which two boundary facets meet, of the mesh or of the region within `facets`. Collective.

    Turning anticlockwise from a vertex's first side to its second sweeps the material.

    Attributes
    ----------
    x, angles
        The position of each vertex, and its interior angle. That of a crack tip is 2π.
    facets, tangents
        ``[vertex, side]``: the facet, and its direction away from the vertex.
    numbers
        The number of each vertex in the mesh. A region that touches itself there has the vertex more than once.
    axes, ends
        As for `Edges`: the plane's own axes, and each position twice.
    loops
        Which closed curve of the boundary each vertex is on.
    is_corner
        Whether the boundary turns there, and not merely as a polygon that stands for a curve.
    """

    def __init__(self, domain: Domain, facets: np.ndarray | None = None) -> None:
        self.domain = domain
        facets = domain.boundary if facets is None else facets
        numbering = _vertex_numbers(domain)
        everywhere = domain.vertices()
        self._of_cells = numbering(everywhere.cells, everywhere.reference).round().reshape(domain.cell_count, -1)

        ends = domain.facet_vertices(facets)
        numbers = numbering(ends.cells, ends.reference)[:, 0].round()
        other_end = np.arange(len(ends.x)) ^ 1
        along = turned(ends.normals)
        is_first = (along * (ends.x[other_end] - ends.x)).sum(1) > 0
        headings = np.angle(along @ [1, 1j] * np.where(is_first, 1, -1))
        at_vertices = defaultdict(list)
        for end in np.argsort(~is_first, kind="stable"):
            at_vertices[numbers[end]].append(end)
        sectors = [sector for some in at_vertices.values() for sector in _sectors(some, is_first, headings)]
        table = np.array(sectors).reshape(-1, 3)
        # In an order that no numbering of the mesh changes.
        firsts = table[:, 0]
        keys = np.hstack([ends.x[firsts] / domain.size, along[firsts]]).round(9)
        first, second, following = table[np.lexsort(keys.T[::-1])].T

        self._ends = np.column_stack([first, second])
        self.numbers = numbers[first]
        self.x = ends.x[first]
        self.facets = ends.facets[self._ends]
        self.tangents = np.stack([along[first], -along[second]], 1)
        self.axes = np.tile(np.eye(2), (len(self.x), 1, 1))
        self.ends = self.x[:, None].repeat(2, 1)
        self.angles = _angles_between(along[first], -along[second])
        to_the_following = (headings[following] - headings[second]) % math.tau
        self._outside = np.where(following == first, math.tau - self.angles, to_the_following)

        vertex_of = {end: vertex for vertex, end in enumerate(second)}
        next_vertices = [vertex_of.get(end, -1) for end in other_end[first]]
        is_curved = degree_of(domain.mesh.coordinates.function_space()) > 1
        turns = _Turns(math.pi - self.angles, next_vertices, _STRAIGHT_IF_CURVED if is_curved else _STRAIGHT)
        self.is_corner = turns.are_corners()
        links = [(vertex, later) for vertex, later in enumerate(next_vertices) if later >= 0]
        self.loops = components_of(np.array(links, dtype=int).reshape(-1, 2), len(self.x))

        shares = np.linspace(0, 1, 1 + (_CHORDS_OF_A_CURVED_FACET if is_curved else 1))
        points = np.stack([domain.along_facets(facets, np.full(len(facets), share)).x for share in shares])
        self._chords = np.stack([points[:-1], points[1:]], 2).reshape(-1, 2, 2)

    def beside(self, side: int, vertices: np.ndarray) -> Points:
        """Return points on one side of some vertices, so near that their data are the limits from that side."""
        at_end = self._ends[vertices, side] % 2
        return self.domain.along_facets(self.facets[vertices, side], np.where(at_end, 1 - NUDGE, NUDGE))

    def around(self, vertex: int) -> Points:
        """Return a point next to a vertex in each of its cells."""
        cells, local = np.nonzero(self._of_cells == self.numbers[vertex])
        return self.domain.moved_inward(self.domain.at(cells, self.domain.reference_vertices[local]), NUDGE)

    def _clearance(self, x: np.ndarray) -> np.ndarray:
        """Return the distance of points from the material, which is negative inside it."""
        starts = self._chords[:, 0] - x[:, None]
        ends = self._chords[:, 1] - x[:, None]
        # A point is inside if a ray along the x axis crosses the outline an odd number of times.
        straddles = (starts[..., 1] > 0) != (ends[..., 1] > 0)
        is_ahead = cross(starts, ends) * (ends - starts)[..., 1] > 0
        is_inside = (straddles & is_ahead).sum(1) % 2
        return distances(x, self._chords).min(1) * np.where(is_inside, -1, 1)

    def _reach(self, origin: np.ndarray, direction: np.ndarray) -> float:
        """Return how far a ray runs before it enters the material."""
        tiny = _TOUCHING * self.domain.size
        offsets = self._chords - origin
        heights = cross(direction, offsets)
        lengths = offsets @ direction
        is_crossed = heights.prod(1) < 0
        before, after = heights[is_crossed].T
        share = before / (before - after)
        crossings = lengths[is_crossed, 0] * (1 - share) + lengths[is_crossed, 1] * share
        meetings = np.append(crossings, lengths[abs(heights) < tiny])
        meetings = np.unique(np.append(meetings[meetings > tiny], [0, 2 * self.domain.size]))
        middles = (meetings[:-1] + meetings[1:]) / 2
        between = origin + np.outer(middles, direction)
        is_inside = self._clearance(between) < -tiny
        return float(meetings[is_inside.argmax()]) if is_inside.any() else np.inf

    def _along_ray(self, vertex: int, direction: np.ndarray, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        """Return a ray's `_reach`, so many distances along it, and their clearances."""
        origin = self.x[vertex]
        reach = self._reach(origin, direction)
        ahead = np.linspace(0, min(reach, self.domain.size), count + 1)[1:]
        return reach, ahead, self._clearance(origin + np.outer(ahead, direction))

    def _cut_along_crack(self, vertex: int) -> Cut:
        direction = self.tangents[vertex, 1]
        reach, ahead, clearances = self._along_ray(vertex, direction, 32)
        if reach < np.inf and clearances.max() > _OPEN * self.domain.size:
            return Cut(direction, float(ahead[clearances.argmax()]))
        return Cut(direction, reach, ends_on_boundary=reach < np.inf)

    def cut(self, vertex: int) -> Cut:
        """Return the branch cut that keeps farthest from the material. In a hole or a spiral it has to end."""
        if not (outside := self._outside[vertex]):
            return self._cut_along_crack(vertex)
        second_side = complex(*self.tangents[vertex, 1])
        cuts = []
        merits = []
        for share in _DIRECTIONS:
            heading = second_side * np.exp(1j * share * outside)
            direction = np.array([heading.real, heading.imag])
            reach, ahead, clearances = self._along_ray(vertex, direction, 24)
            if reach == np.inf:  # which beats any cut that ends
                cuts.append(Cut(direction, reach))
                merits.append(1 + (clearances / ahead).min())
            else:
                cuts.append(Cut(direction, float(ahead[clearances.argmax()])))
                merits.append(clearances.max() / self.domain.size)
        return cuts[np.round(merits, 6).argmax()]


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
    """Return the flattened derivatives of the flux ``[k, i]`` by the gradient ``[l, j]``, at an arbitrary solution."""
    components, dimension = equations.flux.shape
    gradient = [Symbol("u", k, (j,)) for k in range(components) for j in range(dimension)]
    return with_arbitrary([partial(flux, entry) for flux in equations.flux.flat for entry in gradient], "u")
