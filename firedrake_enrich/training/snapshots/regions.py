"""Fits the modes region by region, each with the singular functions that touch it. All collective."""

import itertools
import math
import time
from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np
import torch

from ...geometry.domain import Domain
from ...prior.graph import ONE, Node, from_json, leaf, to_json
from ...prior.modes import Features, Modes
from ...prior.records import Singularity, segments_of
from ...prior.regions import Regions
from ...singularities.functions import singular_functions
from ...singularities.junctions import Junctions
from ...singularities.powers import singular_powers
from ...support.parallel import agreed
from ...symbolic.equations import Equations
from ...symbolic.scales import Scales
from ..data.pilot import corners_of
from .fitting import Patience, fit_region
from .sampling import fitting_points
from .solves import Snapshots

_POLYNOMIAL_DEGREE = 3


class SingularFunctions(NamedTuple):
    """The `records` of a part's junctions or edges, and for each region the `functions` that it gets of them."""

    records: list[Singularity]
    functions: list[list[Node]]

    @classmethod
    def of(cls, equations: Equations, labels: np.ndarray, scales: Scales, wanted: bool) -> Self:
        """Find them, if they are `wanted`, for cells with the region `labels`."""
        domain = equations.domain
        found = cls([], [[] for _ in range(labels.max() + 1)])
        if wanted and domain.dimension == 3:
            for corner in corners_of(equations, scales, []):
                found.records.append(corner.record())
                for functions in found.functions if corner.is_fixed else ():
                    functions += singular_functions(corner, domain.size)
        elif wanted:
            for junction in Junctions(equations, labels).solved():
                found.records.append(junction.record())
                for number, tip in enumerate(junction.tips):
                    found.functions[tip.region] += singular_powers(junction, number, domain.size)
        return found

    def segments(self, dimension: int) -> np.ndarray:
        """Return the `segments_of` the records. Not collective."""
        return segments_of(self.records).reshape(-1, 2, dimension)


class _RegionFit(NamedTuple):
    """One region's share of `Modes`, in a form that can go to other ranks, with its squared error."""

    graphs: dict
    centres: torch.Tensor
    widths: torch.Tensor
    weights: torch.Tensor
    square: float


def _polynomials(x: np.ndarray) -> list[Node]:
    """Return the monomials around some points, the constant first."""
    scale = float(2 / np.ptp(x, axis=0).max())
    axes = [(leaf("x", i) - centre) * scale for i, centre in enumerate(x.mean(0).tolist())]
    products = (itertools.combinations_with_replacement(axes, degree) for degree in range(_POLYNOMIAL_DEGREE + 1))
    return [math.prod(factors, start=ONE) for factors in itertools.chain(*products)]


def _with_constants(weights: torch.Tensor, sizes: np.ndarray, width: int) -> torch.Tensor:
    """Return ``[feature, component, mode]`` weights of modes of unit size, and after them of constants."""
    constants = weights.new_zeros(len(weights), width, width)
    constants[0].fill_diagonal_(1)
    return torch.cat([weights.unflatten(1, (width, -1)) / weights.new_tensor(sizes), constants], 2)


def fit_modes(
    snapshots: Snapshots,
    modes: np.ndarray,
    sizes: np.ndarray,
    regions: Regions,
    singular: SingularFunctions,
    patience: Patience,
) -> tuple[Modes, float]:
    """Fit some combinations of a basis, which matter by their `sizes`. Return the misfit too. Collective."""
    problem = snapshots.problem
    comm = problem.mesh.comm
    fine = Domain(problem.mesh)
    labels = regions(fine.cell_centres(np.arange(fine.cell_count)).x)
    segments = singular.segments(fine.dimension)
    # Where regions meet or data are given. Elsewhere a snapshot's value at a corner is its least accurate.
    tied = np.array([own.to is None and own.conditions != "natural-natural" for own in singular.records], dtype=bool)
    places = {
        region: fitting_points(fine, np.flatnonzero(labels == region), problem.degree, segments, tied, snapshots.fade)
        for region in range(comm.rank, len(singular.functions), comm.size)
    }
    columns = defaultdict(list)
    for polynomials in map(fine.polynomials, snapshots.combined(modes * sizes[:, None])):
        for region, own in places.items():
            columns[region].append(polynomials(own.points.cells, own.points.reference))
    fits = {}
    shares = np.cumsum([len(own.weights) for own in places.values()])
    began = time.perf_counter()
    with agreed(comm):
        for (region, own), share in zip(places.items(), shares / shares.max(initial=1)):
            values = np.stack(columns.pop(region), 2).reshape(len(own.weights), -1)
            functions = [*_polynomials(own.points.x), *dict.fromkeys(singular.functions[region])]
            deadline = began + share * max(patience.deadline - began, 0)
            fit = fit_region(own, values, functions, patience._replace(deadline=deadline))
            weights = _with_constants(fit.weights, sizes, problem.space.value_size)
            square = fit.error**2 * fine.volumes[labels == region].sum()
            fits[region] = _RegionFit(to_json(functions), fit.features.centres, fit.features.widths, weights, square)
    for theirs in comm.allgather(fits):
        fits |= theirs
    ordered_fits = [fits[region] for region in sorted(fits)]
    features = tuple(Features(tuple(from_json(fit.graphs)), fit.centres, fit.widths) for fit in ordered_fits)
    misfit = math.sqrt(sum(fit.square for fit in ordered_fits) / fine.volumes.sum())
    return Modes(regions, features, tuple(fit.weights for fit in ordered_fits)), misfit
