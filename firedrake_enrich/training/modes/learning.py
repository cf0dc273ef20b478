"""From snapshots to a prior."""

import functools
import itertools
import logging
import math
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from ...bridge.equations import Equations
from ...bridge.inputs import normalised_parameters
from ...bridge.prior import Prior
from ...bridge.projection import least_exponent
from ...geometry.domain import Domain, Points
from ...geometry.grading import segments_of
from ...prior.coefficients import Fit, fit_coefficients, fit_growth
from ...prior.element_modes import ElementModes
from ...prior.graph import ONE, ZERO, Node, apply, from_json, leaf, to_json, total
from ...prior.model import Model
from ...prior.modes import Features, Modes
from ...prior.networks import Perceptron
from ...problem.parameters import bounds
from ...reduced.priors import as_memory, gathered_modes
from ...support.parallel import agreed, anywhere
from ..ansatz.corners import find_corners
from ..ansatz.scales import Scales
from ..ansatz.singular import singular_functions
from ..optimizers.checkpoint import Checkpoint
from ..optimizers.loop import COLUMNS, SECONDS_BETWEEN_CHECKPOINTS, Budget, deferred_interrupt, progress_bar
from .fitting import Samples, fit_region
from .junctions import Junctions
from .powers import singular_powers
from .sampling import fitting_points, regions_of
from .snapshots import Snapshots, instances

logger = logging.getLogger(__name__)

_SHARE_OF_SOLVES = 0.5
_LEAST_ATTEMPTS = 3
_FIRST_FIT = 12
_REFIT_GROWTH = 1.6
_TOLERANCE = 1e-7
_MOST_SNAPSHOTS = 1600
_MOST_MODES = 160


def _polynomials(x: np.ndarray) -> list[Node]:
    """Return the monomials up to degree 3 around some points, the constant first."""
    axes = [(leaf("x", i) - float(c)) * float(2 / np.ptp(x, axis=0).max()) for i, c in enumerate(x.mean(0))]
    return [math.prod(some, start=ONE) for n in range(4) for some in itertools.combinations_with_replacement(axes, n)]


class _Sample(NamedTuple):
    """A snapshot: its place in [-1, 1]**p, its coefficients in the basis, and how far it strays from its mean."""

    t: np.ndarray
    coefficients: np.ndarray
    spread: float


class _Compressed(NamedTuple):
    """A fit of the solution's logarithmic size, the modes in the basis with their sizes, and their coefficients."""

    growth: np.ndarray
    modes: np.ndarray
    sizes: np.ndarray
    fit: Fit


class Learner:
    """One training on snapshots, for cells with the region `labels`. All methods are collective.

    `planned` seconds size the snapshots, and the `budget` ends them. An iteration is one snapshot. `store` is given
    a checkpoint of the unfinished run from time to time, and `resumed` is one to go on from.

    Attributes
    ----------
    interrupted
        Whether Ctrl-C has cut the run short.
    """

    def __init__(
        self,
        equations: Equations,
        labels: np.ndarray,
        scales: Scales,
        budget: Budget,
        planned: float,
        seed: int,
        store: Callable[[Checkpoint], None] | None = None,
        resumed: Checkpoint | None = None,
    ) -> None:
        self._store = store
        self._resumed = resumed
        self.interrupted = False
        self._attempts = 0
        self._stored_at = -math.inf
        self._equations = equations
        self._labels = labels
        self._scales = scales
        self._domain = equations.domain
        self._comm = equations.problem.mesh.comm
        self._budget = budget
        self._planned = planned
        self._seed = seed
        self._began = time.perf_counter()
        self._functions: list[list[Node]] = [[] for _ in range(labels.max() + 1)]
        self._records: list[dict] = []
        self._samples: list[_Sample] = []
        self._history = [(0.0, 0.0, 1.0, 1.0)]
        self._ready = self._began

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

    def _compressed(self, earlier: Fit | None) -> _Compressed:
        places, rows, spreads = zip(*self._samples)
        t = np.array(places)
        design = np.column_stack([np.ones(len(t)), t])
        growth = fit_growth(t, np.array(spreads))
        table = np.array([np.pad(row, (0, max(len(rows[-1]), 1) - len(row))) for row in rows])
        left, singular, modes = np.linalg.svd(table / np.exp(design @ growth)[:, None], full_matrices=False)
        tails = np.sqrt(np.cumsum(singular[::-1] ** 2)[::-1] / len(t))
        count = int(np.clip((tails > _TOLERANCE / 2).sum(), 1, _MOST_MODES))
        fit = fit_coefficients(t if t.size else design * 0, (left * singular)[:, :count], self._seed, earlier)
        strengths = singular[:count].clip(min=1e-300) / math.sqrt(len(t))
        return _Compressed(growth, modes[:count, : len(rows[-1])], strengths, fit)

    def _take(self, snapshots: Snapshots, t: np.ndarray, values: np.ndarray, held_out: float) -> None:
        """Solve one instance, and keep it unless that fails."""
        self._attempts += 1
        if (u := snapshots.solve(values)) is None:
            return
        at = Points(np.zeros((1, self._domain.dimension)), values[None])
        offsets = self._equations.evaluate(self._scales.offsets(), at)
        rest = (u.dat.data_ro.reshape(len(u.dat.data_ro), self._equations.components) - offsets).ravel()
        coefficients, new = snapshots.absorb(rest)
        self._samples.append(_Sample(t, coefficients, snapshots.spread(rest)))
        self._history.append((len(self._samples), time.perf_counter() - self._budget.began, new**2, held_out**2))

    def _solve(self, snapshots: Snapshots, bar: tqdm, stop: threading.Event) -> _Compressed | None:
        """Take snapshots until they predict each other, or their share of the budget is spent."""
        most = min(max(self._budget.iterations or _MOST_SNAPSHOTS, 1), _MOST_SNAPSHOTS)
        due = _FIRST_FIT
        fitted = 0
        result = None
        for t, values in itertools.islice(instances(self._domain, self._seed), self._attempts, most):
            is_late = self._spent() > _SHARE_OF_SOLVES and self._attempts >= _LEAST_ATTEMPTS
            if anywhere(self._comm, is_late or (stop.is_set() and self._samples)):
                break
            self._take(snapshots, t, values, result.fit.error if result else 1.0)
            if self._attempts > 8 + 3 * len(self._samples):  # most of them fail
                break
            if len(self._samples) >= due:
                result = self._on_first_rank(functools.partial(self._compressed, result and result.fit))
                fitted = len(self._samples)
                due = math.ceil(_REFIT_GROWTH * fitted)  # geometric, so that all fits cost a few times the last
                if result.fit.error <= _TOLERANCE:
                    break
            if anywhere(self._comm, time.perf_counter() - self._stored_at > SECONDS_BETWEEN_CHECKPOINTS):
                self._save(snapshots, result)
            bar.set_description_str(f"{len(self._samples)} snapshots", refresh=False)
            bar.update(min(max(self._spent(), self._attempts / most / 2), 1) - bar.n)
        if len(self._samples) > fitted:
            result = self._on_first_rank(functools.partial(self._compressed, result and result.fit))
        self._save(snapshots, result)
        return result

    def _save(self, snapshots: Snapshots, result: _Compressed | None) -> None:
        """Store the basis as a prior of finite element modes, with all that a later run needs to go on."""
        if self._store is None or not self._samples:
            return
        result = result or self._on_first_rank(functools.partial(self._compressed, None))
        width = self._equations.components
        count = max(len(snapshots.basis), 1)
        constants = np.tile(np.eye(width), snapshots.basis.shape[1] // width)
        basis = np.pad(snapshots.basis, ((0, count - len(snapshots.basis)), (0, 0)))
        modes = gathered_modes(snapshots.problem.space, np.vstack([basis, constants]))
        last = np.pad(result.modes, ((0, 0), (0, count - result.modes.shape[1]))).T @ result.fit.last
        prior = self._prior(snapshots, result, last, modes, 0.0, torch.device("cpu"))
        places, rows, spreads = zip(*self._samples)
        table = np.array([np.pad(row, (0, count - len(row))) for row in rows])
        solves = {"t": torch.tensor(np.array(places)), "coefficients": torch.tensor(table), "spreads": list(spreads)}
        solves |= {"attempts": self._attempts, "seconds": time.perf_counter() - self._ready}
        self._store(Checkpoint(prior, {"solves": solves}))
        self._stored_at = time.perf_counter()

    def _resume(self, snapshots: Snapshots, checkpoint: Checkpoint) -> None:
        """Take over the snapshots of an unfinished run, if they are on the same graded mesh."""
        solves = checkpoint.state["solves"]
        earlier = checkpoint.best
        if earlier.settings["snapshots"]["unknowns"] != snapshots.problem.space.dim():
            logger.info("The checkpoint's snapshots are on another mesh, as for another budget. New ones are taken.")
            return
        stored = as_memory(snapshots.problem, earlier).modes[: -self._equations.components]
        rows = [snapshots.absorb(mode)[0] for mode in stored]
        change = np.array([np.pad(row, (0, len(snapshots.basis) - len(row))) for row in rows])
        table = solves["coefficients"].numpy() @ change
        self._samples = list(map(_Sample, solves["t"].numpy(), table, solves["spreads"]))
        self._history = list(zip(*(earlier.history[name].tolist() for name in COLUMNS)))
        self._attempts = solves["attempts"]
        self._budget = replace(self._budget, began=self._budget.began - solves["seconds"])
        self._began -= solves["seconds"]
        self._ready -= solves["seconds"]

    def _on_first_rank(self, compute: Callable[[], Any]) -> Any:
        with agreed(self._comm):
            result = compute() if self._comm.rank == 0 else None
        return self._comm.bcast(result)

    def _fit_modes(
        self, snapshots: Snapshots, modes: np.ndarray, sizes: np.ndarray, tolerance: float, stop: threading.Event
    ) -> tuple[Modes, float]:
        """Return the modes and after them a constant for each component, with their misfit. The ranks share regions."""
        fine = Domain(snapshots.problem.mesh)
        regions = regions_of(self._domain, self._labels)
        comm = self._comm
        labels = regions(fine.cell_centres(np.arange(fine.cell_count)).x)
        width = self._equations.components
        mine = range(comm.rank, len(self._functions), comm.size)
        segments = self._segments()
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
        fits = {}
        counts = np.cumsum([len(points.x) for points, *_ in places])
        start = min(self._spent(), 1)
        with agreed(comm):
            for number, (region, (points, *rest)) in enumerate(zip(mine, places)):
                values = np.stack([column[number] for column in columns], 2).reshape(len(points.x), -1)
                functions = [*_polynomials(points.x), *dict.fromkeys(self._functions[region])]
                deadline = self._ready + self._allowance() * (start + (1 - start) * counts[number] / counts[-1])
                samples = Samples(points.x, values, *rest)
                features, weights, error = fit_region(samples, functions, tolerance, deadline, stop)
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
        problem = self._equations.problem
        domain = self._domain
        exponents = np.array([max(least_exponent(record), 0.1) for record in self._records])
        with progress_bar(self._comm, progress, self._records) as bar:
            snapshots = Snapshots(problem, domain, self._segments(), exponents, _SHARE_OF_SOLVES * self._planned)
            self._ready = time.perf_counter()
            if self._resumed is not None:
                self._resume(snapshots, self._resumed)
            with deferred_interrupt() as stop:
                if (result := self._solve(snapshots, bar, stop)) is None:
                    return None
                bar.set_description_str(f"{len(self._samples)} snapshots, fitting {len(result.sizes)} modes")
                tolerance = max(_TOLERANCE, result.fit.error / 3)
                modes, misfit = self._fit_modes(snapshots, result.modes, result.sizes, tolerance, stop)
            bar.update(1 - bar.n)
        self.interrupted = anywhere(self._comm, stop.is_set())
        if self.interrupted:
            warnings.warn(
                f"Training was interrupted after {len(self._samples)} snapshots, which are kept.", stacklevel=4
            )
        return self._prior(snapshots, result, result.fit.last, modes, misfit, device)

    def _prior(
        self,
        snapshots: Snapshots,
        result: _Compressed,
        last: np.ndarray,
        modes: Modes | ElementModes,
        misfit: float,
        device: torch.device,
    ) -> Prior:
        """Return `modes`, which end with a constant for each component, under a network with this `last` layer."""
        problem = self._equations.problem
        domain = self._domain
        growth, _, sizes, fit = result
        inputs = normalised_parameters(domain)
        size = apply("exp", growth[0] + total(t * slope for t, slope in zip(inputs, growth[1:].tolist())))
        outputs = *(size * leaf("w", j) for j in range(len(last))), *self._scales.offsets()
        network = Perceptron((max(len(inputs), 1), len(fit.first), len(last)))
        weights = torch.tensor(np.append(fit.first, last), device="cpu")
        prior = Prior(Model(domain.dimension, tuple(inputs or [ZERO]), network, outputs, weights, modes), device)
        loss = fit.error**2 + misfit**2
        count = len(self._samples)
        solving = self._history[-1][1] - (self._began - self._budget.began)
        history = [*self._history[:-1], (count, time.perf_counter() - self._budget.began, self._history[-1][2], loss)]
        prior.box = bounds(problem.parameters)
        prior.history = dict(zip(COLUMNS, np.array(history, float).T.copy()))
        record = {"count": count, "unknowns": snapshots.problem.space.dim(), "degree": snapshots.problem.degree}
        record |= {"seconds": solving, "modes": len(sizes), "error_in_space": misfit, "error_in_parameters": fit.error}
        prior.settings = {"seed": self._seed, "optimizer": "least squares", "scales": asdict(self._scales)}
        prior.settings |= {"iterations": count, "held_out_loss": loss, "layers": [len(fit.first)], "snapshots": record}
        prior.settings |= {"corners": self._records} if self._records else {}
        return prior
