"""The boundary of a plane mesh, vertex by vertex: its angles, its curves, and where a branch cut may run."""

import itertools
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .domain import Domain, Points

_STRAIGHT = 1e-3
_STRAIGHT_IF_CURVED = 0.03  # turns in radians; curved cells meet at small angles
_GENTLE, _SHALLOW, _STEEPEST_CHORD = np.radians([16, 25, 50])
_NUDGE = 1e-7


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the cross product of plane vectors."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class Cut(NamedTuple):
    """A branch cut that leaves a vertex in some `direction`. Its `length` may be infinite.

    At the edge of a solid, a finite one is a triangle of that height, whose base is the `span` along the edge.
    """

    direction: np.ndarray
    length: float
    ends_on_boundary: bool = False
    span: tuple[float, float] | None = None


def _sectors(ends: list[int], first: np.ndarray, headings: np.ndarray) -> list[tuple[int, int, int]]:
    """Pair the ends of facets at one vertex: each sector's first side, its second, and the next sector's first."""
    if len(ends) > 2:
        ends = sorted(ends, key=lambda end: (headings[end] - headings[ends[0]]) % (2 * np.pi))
    if len(ends) % 2 or not first[ends[::2]].all() or first[ends[1::2]].any():
        return []
    return list(zip(ends[::2], ends[1::2], np.roll(ends[::2], -1)))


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
        mesh = domain.mesh
        facets = domain.boundary if facets is None else facets
        # By number and not by position, which the two faces of a crack share.
        numbers = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        numbers.dat.data_wo[:] = np.arange(*numbers.function_space().dof_dset.layout_vec.owner_range)
        numbering = domain.polynomials(numbers)
        everywhere = domain.vertices()
        ends = domain.facet_vertices(facets)
        self._of_cells = numbering(everywhere.cells, everywhere.reference).round().reshape(domain.cell_count, -1)
        number = numbering(ends.cells, ends.reference)[:, 0].round()
        other = np.arange(len(ends.x)) ^ 1
        along = ends.normals[:, ::-1] * [-1, 1]
        first = (along * (ends.x[other] - ends.x)).sum(1) > 0
        sides: dict[float, list[int]] = {}
        for end in np.argsort(~first, kind="stable"):
            sides.setdefault(number[end], []).append(end)
        headings = np.angle(along @ [1, 1j] * np.where(first, 1, -1))
        pairs = np.array([pair for some in sides.values() for pair in _sectors(some, first, headings)]).reshape(-1, 3)
        keys = np.hstack([ends.x[pairs[:, 0]] / domain.size, along[pairs[:, 0]]]).round(9)
        pairs, after = np.hsplit(pairs[np.lexsort(keys.T[::-1])], [2])
        self._ends = pairs
        self.numbers = number[pairs[:, 0]]
        self.x = ends.x[pairs[:, 0]]
        self.facets = ends.facets[pairs]
        self.tangents = along[pairs] * [[1], [-1]]
        self.axes = np.tile(np.eye(2), (len(self.x), 1, 1))
        self.ends = self.x[:, None].repeat(2, 1)
        start, end = self.tangents.transpose(1, 0, 2)
        self.angles = np.arctan2(cross(start, end), (start * end).sum(1)) % (2 * np.pi)
        self.angles[(self.angles < 1e-7) | (self.angles > 2 * np.pi - 1e-7)] = 2 * np.pi
        gaps = (headings[after[:, 0]] - headings[pairs[:, 1]]) % (2 * np.pi)
        self._gaps = np.where(after[:, 0] == pairs[:, 0], 2 * np.pi - self.angles, gaps)
        position = {end: i for i, end in enumerate(pairs[:, 1])}
        following = [position.get(end, -1) for end in other[pairs[:, 0]]]
        self.is_corner = self._corners(following)
        links = np.array([(i, i if j < 0 else j) for i, j in enumerate(following)]).reshape(-1, 2)
        self.loops = connected_components(coo_array((np.ones(len(links)), tuple(links.T)), (len(links),) * 2))[1]
        steps = np.linspace(0, 1, 2 if mesh.coordinates.ufl_element().degree() == 1 else 5)
        chords = np.stack([domain.along_facets(facets, np.full(len(facets), t)).x for t in steps])
        self._segments = np.stack([chords[:-1], chords[1:]], 2).reshape(-1, 2, 2)

    def _corners(self, following: list[int]) -> np.ndarray:
        turns = np.pi - self.angles
        curved = self.domain.mesh.coordinates.ufl_element().degree() > 1
        turning = abs(turns) > (_STRAIGHT_IF_CURVED if curved else _STRAIGHT)
        links = {}  # to the next vertex that turns, with the number of facets between
        for vertex in np.flatnonzero(turning).tolist():
            later = following[vertex]
            count = 1
            while later >= 0 and not turning[later]:
                later = following[later]
                count = count + 1
            if later >= 0:
                links[vertex] = later, count

        def run(vertex: int, length: int) -> tuple[list[int], int]:
            vertices = [vertex]
            longest = 0
            while len(vertices) < length and vertices[-1] in links:
                later, count = links[vertices[-1]]
                vertices = [*vertices, later]
                longest = max(longest, count)
            return vertices, longest if len(vertices) == length else np.iinfo(int).max

        corners = turning.copy()
        for vertex in links:
            two, gap = run(vertex, 2)
            three, gaps = run(vertex, 3)
            many, _ = run(vertex, 10)
            steps = turns[three] * np.sign(turns[vertex])
            if gap == 1 and abs(turns[two]).max() <= _GENTLE:
                corners[two] = False
            if gaps == 1 and steps.max() <= min(_STEEPEST_CHORD, 2.5 * steps.min()):
                corners[three] = False
            if len(many) == 10 and abs(turns[many]).max() <= _SHALLOW:  # such a polygon after refinement
                corners[many] = False
        return corners

    def beside(self, side: int, vertices: np.ndarray) -> Points:
        """Return points on one side of some vertices, so near that their data are the limits from that side."""
        at_end = self._ends[vertices, side] % 2
        return self.domain.along_facets(self.facets[vertices, side], np.where(at_end, 1 - _NUDGE, _NUDGE))

    def around(self, vertex: int) -> Points:
        """Return a point next to a vertex in each of its cells."""
        cells, local = np.nonzero(self._of_cells == self.numbers[vertex])
        corner = self.domain.reference_vertices[local]
        return self.domain.at(cells, corner + _NUDGE * (self.domain.reference_vertices.mean(0) - corner))

    def _clearance(self, x: np.ndarray) -> np.ndarray:
        """Return the distance of points from the material, which is negative inside it."""
        start = self._segments[:, 0] - x[:, None]
        span = self._segments[:, 1] - self._segments[:, 0]
        nearest = start + span * np.clip(-(start * span).sum(2) / (span * span).sum(1), 0, 1)[..., None]
        end = start + span
        crosses = ((start[..., 1] > 0) != (end[..., 1] > 0)) & (cross(start, end) * span[:, 1] > 0)
        return np.linalg.norm(nearest, axis=2).min(1) * np.where(crosses.sum(1) % 2, -1, 1)

    def _reach(self, origin: np.ndarray, direction: np.ndarray) -> float:
        """Return how far a ray runs before it enters the material."""
        tiny = 1e-9 * self.domain.size
        offsets = self._segments - origin
        heights = cross(direction, offsets)
        lengths = offsets @ direction
        through = heights.prod(1) < 0
        share = heights[through, 0] / (heights[through, 0] - heights[through, 1])
        meetings = np.append(
            lengths[through, 0] * (1 - share) + lengths[through, 1] * share, lengths[abs(heights) < tiny]
        )
        meetings = np.unique(np.append(meetings[meetings > tiny], [0, 2 * self.domain.size]))
        inside = self._clearance(origin + np.outer(meetings[:-1] + meetings[1:], direction) / 2) < -tiny
        return float(meetings[inside.argmax()]) if inside.any() else np.inf

    def cut(self, vertex: int) -> Cut:
        """Return the branch cut that keeps farthest from the material. In a hole or a spiral it has to end."""
        origin = self.x[vertex]
        outside = self._gaps[vertex]
        second = self.tangents[vertex, 1]
        size = self.domain.size
        if not outside:  # along the crack
            reach = self._reach(origin, second)
            ahead = np.linspace(0, min(reach, size), 33)[1:]
            clear = self._clearance(origin + np.outer(ahead, second))
            if reach < np.inf and clear.max() > 1e-6 * size:  # it opens into a hole
                return Cut(second, float(ahead[clear.argmax()]))
            return Cut(second, reach, reach < np.inf)
        options = []
        for share in itertools.chain([0.5], np.linspace(0.1, 0.9, 8)):
            turned = complex(*second) * np.exp(1j * share * outside)
            reach = self._reach(origin, direction := np.array([turned.real, turned.imag]))
            ahead = np.linspace(0, min(reach, size), 25)[1:]
            clear = self._clearance(origin + np.outer(ahead, direction))
            if reach == np.inf:
                options.append((size * (1 + (clear / ahead).min()), Cut(direction, reach)))
            else:
                options.append((clear.max(), Cut(direction, float(ahead[clear.argmax()]))))
        return max(options, key=lambda option: round(option[0] / size, 6))[1]
