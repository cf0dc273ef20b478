"""From snapshots to a prior."""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ...bridge.equations import Equations
from ...bridge.inputs import normalised_parameters
from ...bridge.prior import Prior
from ...bridge.projection import least_exponent
from ...geometry.domain import Domain, Points
from ...geometry.grading import segments_of
from ...prior.coefficients import Fit, fit_coefficients
from ...prior.graph import ONE, ZERO, Node, apply, from_json, leaf, to_json, total
from ...prior.model import Model
from ...prior.modes import Features, Modes
from ...prior.networks import Perceptron
from ...problem.parameters import bounds
from ...support.parallel import agreed, anywhere
from ..ansatz.corners import find_corners
from ..ansatz.scales import Scales
from ..ansatz.singular import singular_functions
from ..optimizers.loop import COLUMNS, Budget, deferred_interrupt, progress_bar
from .fitting import Samples, fit_region
from .junctions import Junctions
from .powers import singular_powers
from .sampling import fitting_points, regions_of
from .snapshots import Snapshots, instances

_SHARE_OF_SOLVES = 0.5
_TOLERANCE = 1e-7
_MOST_SNAPSHOTS = 1600
_MOST_MODES = 160


def _polynomials(x: np.ndarray) -> list[Node]:
    """Return the monomials up to degree 3 around some points, the constant first."""
    axes = [(leaf("x", i) - float(c)) * float(2 / np.ptp(x, axis=0).max()) for i, c in enumerate(x.mean(0))]
    return [math.prod(some, start=ONE) for n in range(4) for some in itertools.combinations_with_replacement(axes, n)]


class Learner:
    """One training on snapshots, for cells with the region `labels`. All methods are collective.

    `planned` seconds size the snapshots, and the `budget` ends them. An iteration is one snapshot.
    """

    def __init__(
        self, equations: Equations, labels: np.ndarray, scales: Scales, budget: Budget, planned: float, seed: int
    ) -> None:
        self._equations, self._labels, self._scales = equations, labels, scales
        self._domain, self._comm = equations.domain, equations.problem.mesh.comm
        self._budget, self._planned, self._seed, self._began = budget, planned, seed, time.perf_counter()
        self._functions: list[list[Node]] = [[] for _ in range(labels.max() + 1)]
        self._records: list[dict] = []
        self._samples: list[tuple[np.ndarray, np.ndarray, float]] = []
        self._history, self._ready = [(0.0, 0.0, 1.0, 1.0)], self._began

    def find_singularities(self) -> None:
        """Give each region the functions of its junctions, or in 3D of its edges."""
        if self._domain.dimension == 3:
            for corner in find_corners(self._equations, self._scales, []):
                self._records.append(corner.record())
                for functions in self._functions if corner.is_fixed else ():
                    functions += singular_functions(corner, self._domain.size)
            return
        for junction in Junctions(self._equations, self._labels).solved():
            self._records.append(junction.record())
            for number, piece in enumerate(junction.pieces):
                self._functions[piece.region] += singular_powers(junction, number, self._domain.size)

    def _allowance(self) -> float:
        """Return the seconds that were left after set-up, or 30% of the budget."""
        seconds = self._budget.seconds or math.inf
        return max(seconds - (self._ready - self._budget.began), 0.3 * seconds)

    def _spent(self) -> float:
        return (time.perf_counter() - self._ready) / self._allowance()

    def _compressed(self, earlier: Fit | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, Fit]:
        """Return a fit of the logarithm of the solution's size, the modes with their sizes, and their coefficients."""
        t, rows, spreads = np.array([s[0] for s in self._samples]), *zip(*(s[1:] for s in self._samples))
        design, sizes = np.column_stack([np.ones(len(t)), t]), np.maximum(spreads, 1e-2 * np.median(spreads))
        growth = np.linalg.lstsq(design, np.log(np.where(sizes > 0, sizes, sizes.max() or 1)))[0]
        table = np.array([np.pad(row, (0, max(len(rows[-1]), 1) - len(row))) for row in rows])
        left, singular, modes = np.linalg.svd(table / np.exp(design @ growth)[:, None], full_matrices=False)
        tails = np.sqrt(np.cumsum(singular[::-1] ** 2)[::-1] / len(t))
        count = int(np.clip((tails > _TOLERANCE / 2).sum(), 1, _MOST_MODES))
        fit = fit_coefficients(t if t.size else design * 0, (left * singular)[:, :count], self._seed, earlier)
        return growth, modes[:count, : len(rows[-1])], singular[:count].clip(min=1e-300) / math.sqrt(len(t)), fit

    def _solve(self, snapshots: Snapshots, bar: tqdm) -> tuple[np.ndarray, np.ndarray, np.ndarray, Fit] | None:
        """Take snapshots until they predict each other, or their share of the budget is spent."""
        most, due, result = min(max(self._budget.iterations or _MOST_SNAPSHOTS, 1), _MOST_SNAPSHOTS), 12, None
        with deferred_interrupt() as interrupted:
            for attempt, (t, values) in enumerate(itertools.islice(instances(self._domain, self._seed), most)):
                if (u := snapshots.solve(values)) is not None:
                    at = Points(np.zeros((1, self._domain.dimension)), values[None])
                    rest = (
                        u.dat.data_ro.reshape(len(u.dat.data_ro), self._equations.components)
                        - self._equations.evaluate(self._scales.offsets(), at)
                    ).ravel()
                    coefficients, new = snapshots.absorb(rest)
                    self._samples.append((t, coefficients, snapshots.spread(rest)))
                    seconds = time.perf_counter() - self._budget.began
                    self._history.append((len(self._samples), seconds, new**2, result[3].error ** 2 if result else 1.0))
                elif attempt >= 8 + 2 * len(self._samples):
                    break
                if len(self._samples) >= due:
                    before, due = result and result[3], math.ceil(1.6 * due)
                    result = self._on_first_rank(functools.partial(self._compressed, before))
                    if result[3].error <= _TOLERANCE:
                        return result
                bar.set_description_str(f"{len(self._samples)} snapshots", refresh=False)
                bar.update(min(max(self._spent(), attempt / most / 2), 1) - bar.n)
                if anywhere(self._comm, interrupted.is_set() or (self._spent() > _SHARE_OF_SOLVES and attempt >= 2)):
                    break
        if anywhere(self._comm, interrupted.is_set()):
            warnings.warn(
                f"Training was interrupted after {len(self._samples)} snapshots, which are kept.", stacklevel=4
            )
            self._budget = replace(self._budget, seconds=1e-9)
        return self._on_first_rank(lambda: self._compressed(result and result[3])) if self._samples else None

    def _on_first_rank(self, compute: Callable[[], Any]) -> Any:
        with agreed(self._comm):
            result = compute() if self._comm.rank == 0 else None
        return self._comm.bcast(result)

    def _fit_modes(
        self, snapshots: Snapshots, modes: np.ndarray, sizes: np.ndarray, tolerance: float
    ) -> tuple[Modes, float]:
        """Return the modes and after them a constant for each component, with their misfit. The ranks share regions."""
        fine, regions, comm = Domain(snapshots.problem.mesh), regions_of(self._domain, self._labels), self._comm
        labels, width = regions(fine.cell_centres(np.arange(fine.cell_count)).x), self._equations.components
        mine, segments = range(comm.rank, len(self._functions), comm.size), self._segments()
        # Where regions meet or data are given. Elsewhere a snapshot's value at a corner is its least accurate.
        tied = np.array(["to" not in r and r["conditions"] != "natural-natural" for r in self._records], dtype=bool)
        places = [
            fitting_points(fine, np.flatnonzero(labels == r), snapshots.problem.degree, segments, tied, snapshots.fade)
            for r in mine
        ]
        columns = [
            [polynomials(points.cells, points.reference) for points, *_ in places]
            for polynomials in map(fine.polynomials, snapshots.combined(modes * sizes[:, None]))
        ]
        fits, counts, start = {}, np.cumsum([len(points.x) for points, *_ in places]), min(self._spent(), 1)
        with agreed(comm):
            for number, (region, (points, *rest)) in enumerate(zip(mine, places)):
                values = np.stack([column[number] for column in columns], 2).reshape(len(points.x), -1)
                functions = [*_polynomials(points.x), *dict.fromkeys(self._functions[region])]
                deadline = self._ready + self._allowance() * (start + (1 - start) * counts[number] / counts[-1])
                features, weights, error = fit_region(Samples(points.x, values, *rest), functions, tolerance, deadline)
                constants = weights.new_zeros(len(features), width, width)
                constants[0].fill_diagonal_(1)
                weights = weights.unflatten(1, (width, -1)) / weights.new_tensor(sizes)
                stored = features.centres, features.widths, torch.cat([weights, constants], 2)
                fits[region] = to_json(functions), *stored, error**2 * fine.volumes[labels == region].sum()
        shared = [fit for _, fit in sorted(item for part in comm.allgather(fits) for item in part.items())]
        graphs, centres, widths, all_weights, squares = zip(*shared)
        all_features = tuple(map(Features, (tuple(from_json(graph)) for graph in graphs), centres, widths))
        return Modes(regions, all_features, all_weights), math.sqrt(sum(squares) / fine.volumes.sum())

    def _segments(self) -> np.ndarray:
        return segments_of(self._records).reshape(-1, 2, self._domain.dimension)

    def go(self, device: torch.device, progress: bool | None) -> Prior | None:
        """Return the prior, unless plain finite elements fail on this problem."""
        problem, domain = self._equations.problem, self._domain
        exponents = np.array([max(least_exponent(record), 0.1) for record in self._records])
        with progress_bar(self._comm, progress, self._records) as bar:
            snapshots = Snapshots(problem, domain, self._segments(), exponents, _SHARE_OF_SOLVES * self._planned)
            self._ready = time.perf_counter()
            if (solved := self._solve(snapshots, bar)) is None:
                return None
            (growth, directions, sizes, fit), solving = solved, time.perf_counter() - self._began
            bar.set_description_str(f"{len(self._samples)} snapshots, fitting {len(sizes)} modes")
            modes, misfit = self._fit_modes(snapshots, directions, sizes, max(_TOLERANCE, fit.error / 3))
            bar.update(1 - bar.n)
        inputs = normalised_parameters(domain)
        size = apply("exp", growth[0] + total(t * slope for t, slope in zip(inputs, growth[1:].tolist())))
        outputs = *(size * leaf("w", j) for j in range(len(sizes))), *self._scales.offsets()
        network = Perceptron((max(len(inputs), 1), len(fit.first), len(sizes)))
        weights = torch.tensor(np.append(fit.first, fit.last), device="cpu")
        prior = Prior(Model(domain.dimension, tuple(inputs or [ZERO]), network, outputs, weights, modes), device)
        loss, count = fit.error**2 + misfit**2, len(self._samples)
        self._history[-1] = count, time.perf_counter() - self._budget.began, self._history[-1][2], loss
        prior.box, prior.history = (
            bounds(problem.parameters),
            dict(zip(COLUMNS, np.array(self._history, float).T.copy())),
        )
        record = {"count": count, "unknowns": snapshots.problem.space.dim(), "degree": snapshots.problem.degree}
        record |= {"seconds": solving, "modes": len(sizes), "error_in_space": misfit, "error_in_parameters": fit.error}
        prior.settings = {"seed": self._seed, "optimizer": "least squares", "scales": asdict(self._scales)}
        prior.settings |= {"iterations": count, "held_out_loss": loss, "layers": [len(fit.first)], "snapshots": record}
        prior.settings |= {"corners": self._records} if self._records else {}
        return prior
