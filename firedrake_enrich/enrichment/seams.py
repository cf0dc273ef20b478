"""Checks that a prior is one function, and a continuous one, on the mesh that it is used on. All collective.

Galerkin's method corrects any prior that is continuous. It cannot see a jump, and neither can the estimate. The prior
of another part may well have one: the singular function of a corner jumps along a cut, which lay outside that part.
"""

from __future__ import annotations

import contextlib

import firedrake as fd
import numpy as np

from ..core.internals import is_periodic, reference_nodes
from ..core.numerics import significant
from ..core.parallel import agreed, largest_size, whole
from ..mesh.cells import store_cell_values, stored_cell_values
from ..mesh.domain import Domain
from ..mesh.spaces import lagrange_space
from ..prior.autograd import Request, value_requests
from ..problem.parameters import as_rows, box_vertices, current
from ..problem.problem import Problem
from .points import PriorAt
from .predictor import Predictor

_ORDER = 8  # of the differences, which leave next to nothing of a smooth function
_SAMPLES = 2 * _ORDER + 1  # so that each zoom halves a path
_BEYOND = 1e-3  # the share of a path that lies behind a facet, where the prior may jump too
_LEAST_JUMP = {0: 1e-6, 1: 1e-3}  # of the largest value, and of the largest slope
_LEAST_SIZE = 1e-290  # so that a share of a prior that vanishes is still a normal number


def signature(problem: Problem, prior: Predictor | None) -> np.ndarray:
    """Return a prior's values at some points of each rank, which tell it from other priors."""
    if prior is None:
        return np.empty(0)
    domain = problem.domain()
    comm = problem.comm
    cells = np.arange(0, domain.cell_count, 1 + domain.cell_count // 8)
    x = whole(comm, domain.cell_centres(cells).x)
    at = PriorAt(prior, x, value_requests(problem.space.value_size), problem.parameters)
    with agreed(comm), contextlib.suppress(ValueError):  # a solve explains what is wrong with it
        return at(as_rows(problem.parameters.sample(2)))
    return np.empty(0)


def _requests(domain: Domain, components: int, order: int) -> list[Request]:
    derivatives = [(i,) for i in range(domain.dimension)] if order else [()]
    return [(k, axes) for k in range(components) for axes in derivatives]


class _Paths:
    """The ways from the middle of each cell through the middle of each of its facets, in reference coordinates."""

    def __init__(self, domain: Domain, prior: Predictor, components: int, order: int) -> None:
        self._domain = domain
        self._prior = prior
        self._requests = _requests(domain, components, order)
        facets = np.arange(domain.cell_count * domain.facets_per_cell)
        ends = domain.facet_centres(facets)
        middles = domain.cell_centres(ends.cells)
        self.cells = ends.cells
        self._starts = middles.reference
        self._spans = ends.reference - middles.reference
        self.lengths = np.where(np.isin(facets, domain.boundary), 1 - _BEYOND, 1 + _BEYOND)

    def places(self, paths: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the points at ``[path, sample]`` shares of some paths."""
        reference = self._starts[paths, None] + shares[..., None] * self._spans[paths, None]
        cells = self.cells[paths].repeat(shares.shape[1])
        return self._domain.coordinates(cells, reference.reshape(shares.size, -1))

    def steps(self, paths: np.ndarray, shares: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``[design, path, window]`` differences, which peak at a jump, and each design's largest value."""
        at = PriorAt(self._prior, self.places(paths, shares), self._requests)
        values = at(mu).reshape(len(mu), *shares.shape, -1)
        differences = np.diff(values, _ORDER, axis=2)
        return abs(differences).max(3), abs(values).max((1, 2, 3))


def _close_in(paths: _Paths, mu: np.ndarray, steps: np.ndarray, least: np.ndarray) -> list[float] | None:
    """Follow the roughest paths for as long as their `steps` exceed each design's `least` jump."""
    grid = np.linspace(0, 1, _SAMPLES)
    chosen = np.arange(len(paths.cells))
    shares = paths.lengths[:, None] * grid
    for _ in range(32):
        ratios = (steps / least[:, None, None]).max(0)
        worst = ratios.max(1)
        count = min(64, (worst > 1).sum())
        kept = np.argsort(-worst)[:count]
        if not len(kept):
            return None
        steepest = ratios[kept].argmax(1)
        start = shares[kept, steepest, None]
        stop = shares[kept, steepest + _ORDER, None]
        chosen = chosen[kept]
        shares = start + (stop - start) * grid
        steps, _ = paths.steps(chosen, shares, mu)
    (place,) = paths.places(chosen[:1], shares[:1, :1])
    return [significant(x, 3) for x in place]


def _periodic_seam(domain: Domain, prior: Predictor, components: int, mu: np.ndarray, order: int) -> list[float] | None:
    """Return a node of a periodic mesh at which two of its cells see different values."""
    comm = domain.mesh.comm
    requests = _requests(domain, components, order)
    shared = fd.Function(lagrange_space(domain.mesh, 3, (len(mu) * len(requests),)))
    nodes = reference_nodes(shared.function_space())
    x = domain.coordinates(np.arange(domain.cell_count).repeat(len(nodes)), np.tile(nodes, (domain.cell_count, 1)))
    with agreed(comm):
        values = PriorAt(prior, x, requests)(mu).swapaxes(0, 1)
    by_cell = values.reshape(domain.cell_count, len(nodes), *shared.ufl_shape)
    store_cell_values(shared, by_cell)
    jumps = abs(stored_cell_values(shared) - by_cell).max(2).ravel()
    places = whole(comm, x[jumps > _LEAST_JUMP[order] * largest_size(comm, values)][:1])
    return [significant(own, 3) for own in places[0]] if len(places) else None


def find_seam(problem: Problem, prior: Predictor, order: int) -> list[float] | None:
    """Return a place where a prior jumps or, for `order` 1, its gradient does, at a few designs of a problem."""
    designs = [current(problem.parameters), *box_vertices(problem.parameters, 2)]
    mu = np.array([[design[name] for name in prior.order(problem.parameters)] for design in designs])
    return seam_at(problem.domain(), prior, problem.space.value_size, mu, order)


def seam_at(domain: Domain, prior: Predictor, components: int, mu: np.ndarray, order: int) -> list[float] | None:
    """Return the same for some rows of parameter values, in the prior's order."""
    if is_periodic(domain.mesh) and (place := _periodic_seam(domain, prior, components, mu, order)):
        return place
    if prior.degree and not order:  # a Function is made continuous
        return None
    if prior.is_smooth() and not prior.traits.corners and prior.traits.smooth_elsewhere is None:
        return None
    comm = domain.mesh.comm
    paths = _Paths(domain, prior, components, order)
    grid = np.linspace(0, 1, _SAMPLES)
    count = len(paths.cells)
    groups = np.array_split(np.arange(count), 1 + count // 10_000) if count else []
    scans = []
    found = None
    with agreed(comm), contextlib.suppress(ValueError):  # a solve explains what is wrong with the prior
        scans = [paths.steps(some, paths.lengths[some, None] * grid, mu) for some in groups]
    own = np.max([np.full(len(mu), _LEAST_SIZE), *(sizes for _, sizes in scans)], axis=0)
    # The regions of a prior of Gaussians meet only as well as they were fitted, and estimates add that misfit.
    least = (_LEAST_JUMP[order] + 100 * prior.traits.misfit) * np.max(comm.allgather(own), axis=0)
    with agreed(comm), contextlib.suppress(ValueError):
        if scans:
            found = _close_in(paths, mu, np.concatenate([steps for steps, _ in scans], axis=1), least)
    return next(filter(None, comm.allgather(found)), None)
