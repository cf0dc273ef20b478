"""Measures what a new prior gains, on designs that training has not seen. All collective."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import warnings
from dataclasses import replace

import numpy as np
import torch

from ..analyses.transient import analysis_of
from ..batch.system import Batch, check_suited
from ..batch.terms import Unsuited
from ..core.choices import note, warn
from ..core.numerics import significant
from ..core.parallel import FAILURES
from ..enrichment.points import PriorAt
from ..enrichment.prior import Prior
from ..enrichment.trial import Method, State, Trial
from ..estimates.hierarchical import SHRINK
from ..fem.layers import Layers
from ..fem.model import Model
from ..fem.nullspace import null_space_of
from ..fem.options import Options
from ..mesh.cells import CellPolynomials
from ..mesh.fields import count_cells, fields_of, is_mixed
from ..mesh.quadrature import FOR_A_GAIN_BY_MOMENTS, FOR_A_STRONG_GAIN, FOR_A_WEAK_GAIN, STEP, usual_degree
from ..mesh.spaces import lowest_degree
from ..prior.autograd import value_requests
from ..prior.records import Gain, Traits
from ..problem.parameters import Design, as_rows, assigned, box_vertices
from ..problem.problem import Problem
from ..solvers.methods import additive_method
from .snapshots import MOST_VERTICES, FineSolutions, designs_to_measure

_MOST_CELLS = {1: math.inf, 2: 30_000, 3: 12_000}
_SIMPLICES_PER_BOX = 4  # in the cost of a solve
_SECONDS_PER_CELL_OF_A_NETWORK = 0.005  # on one core of a Zen 3
_RTOL_OF_THE_TRUTH = 1e-3  # of its difference from enriched P1
_SECONDS_FOR_TRAJECTORIES = 12.0  # most of which go to compiling
_ROUNDING = 1e-14  # keeps a gain finite
_EXACT = 1e-11  # where plain P1 is so good, there is nothing to gain


Solved = tuple[Trial, State]


def _in_batches(spaces: list[Problem], methods: list[Method], designs: list[Design], degree: int) -> list[list[Solved]]:
    """Solve two pairs of spaces with no kernel to compile, or raise `Unsuited`."""
    check_suited(spaces[2], spaces[3], methods[2])
    columns = []
    for some in (slice(0, 2), slice(2, 4)):
        pair = [(space, Trial.of(space, method)) for space, method in zip(spaces[some], methods[some])]
        method = pair[0][1].method
        batch = Batch(pair, (degree, degree), method.strong and not Layers(spaces[0]).possible, [])
        results = batch.solve(as_rows(designs), _RTOL_OF_THE_TRUTH)
        if not np.isfinite(results.estimates).all():
            raise Unsuited("a design failed")
        for (_, trial), values in zip(pair, results.values):
            columns.append([(trial, State(design, row, 1)) for design, row in zip(designs, values)])
    return list(map(list, zip(*columns)))


def _solved(problem: Problem, prior: Prior, designs: list[Design], has_truth: bool) -> list[list[Solved] | None]:
    """Solve each design by plain P1 and P2, by enriched P1 and, unless it `has_truth`, by enriched P3."""
    lowest = lowest_degree(problem.space)
    dimension = problem.mesh.geometric_dimension
    analysis = analysis_of(problem)
    spaces = [problem.on(degree=lowest), problem.on(degree=lowest + 1)]
    spaces.append(spaces[0])
    # A stated degree spares the trial solves.
    degree = (FOR_A_STRONG_GAIN if prior.is_smooth() else FOR_A_WEAK_GAIN)[dimension] + STEP * (lowest - 1)
    if has_truth:
        degree = usual_degree(lowest + 2) if dimension < 3 else FOR_A_GAIN_BY_MOMENTS
    else:
        spaces.append(problem.restated(problem.mesh, lowest + 2, SHRINK))
    methods = [replace(own, quadrature_degree=degree) for own in (Method(), additive_method(prior)) for _ in range(2)]
    if not has_truth and analysis.rough_steps is None:
        try:
            return list(_in_batches(spaces, methods, designs, degree))
        except (Unsuited, ValueError) as cause:
            note("The gain is measured by ordinary solves, and not in batches: %s", cause)
    options = Options(nullspace=null_space_of(spaces[0]), steps=analysis.rough_steps)
    models = [Model(space, method, options, analysis) for space, method in zip(spaces, methods)]
    solved: list[list[Solved] | None] = [None] * len(designs)
    for number, design in enumerate(designs):
        with contextlib.suppress(*FAILURES), assigned(problem.parameters, design):
            solved[number] = [(model.trial, model.solve().state()) for model in models]
    return solved


def _work(problem: Problem) -> int:
    """Return the size of a problem in scalar simplices, or zero if it is too large to measure."""
    mesh = problem.mesh
    work = mesh.comm.allreduce(count_cells(mesh)) * problem.space.value_size
    if not mesh.ufl_cell().is_simplex:
        work *= _SIMPLICES_PER_BOX
    return work if work <= _MOST_CELLS[mesh.topological_dimension] else 0


def needs_kernels(problem: Problem) -> bool:
    """Say whether no batch can measure a gain, so that each space's solver has to be compiled."""
    return bool(analysis_of(problem).rough_steps) or is_mixed(problem.space)


def seconds_to_measure(problem: Problem, is_compiled: bool) -> float:
    """Guess how long `measure_gain` takes on a solid, or where no batch solves. Otherwise it is next to nothing."""
    compiling = _SECONDS_FOR_TRAJECTORIES if needs_kernels(problem) else 0.0
    is_solid = problem.mesh.topological_dimension == 3
    compiling /= 3 if is_compiled else 1
    return compiling + is_solid * _SECONDS_PER_CELL_OF_A_NETWORK * _work(problem) / problem.comm.size


class _MonteCarlo:
    """The L2 norm by random points in each cell, which needs no kernel."""

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.comm
        domain = problem.domain()
        per_cell = 2 + 4000 // self._comm.allreduce(domain.cell_count)
        self.points = domain.in_cells(np.random.default_rng(0), np.arange(domain.cell_count).repeat(per_cell))
        self._weights = domain.volumes[self.points.cells]
        self._fields = [list(field.components) for field in fields_of(problem.space)]
        requests = value_requests(problem.space.value_size)
        self._at = functools.cache(
            lambda own: PriorAt.in_cells(own, domain, self.points, requests, problem.instant.parameters)
        )

    def values(self, solved: Solved) -> np.ndarray:
        trial, state = solved
        trial.load(state)
        values = CellPolynomials(trial.correction, whole=False)(self.points.cells, self.points.reference)
        return values if trial.prior is None else values + self._at(trial.method.prior)(state.mu)[0]

    def _norms(self, values: np.ndarray) -> np.ndarray:
        squares = self._comm.allreduce(self._weights @ values**2)
        return np.sqrt([squares[own].sum() for own in self._fields])

    def error(self, solved: Solved, truth: np.ndarray) -> float:
        """Return the relative error, with each field against its own size."""
        sizes = self._norms(truth)
        return math.hypot(*self._norms(self.values(solved) - truth) / np.where(sizes > 0, sizes, np.inf))


def measure_gain(problem: Problem, prior: Prior, seed: int, fine: FineSolutions | None = None) -> Gain | None:
    """Return the P1 gain, or None if that fails or is dear.

    Errors are measured against enriched P3. That cannot check finite element modes, which need `fine` solutions.
    """
    if not _work(problem) or (fine is None and prior.modes is not None):
        return None
    rule = _MonteCarlo(problem)
    designs = fine.designs if fine else designs_to_measure(problem, seed)
    if fine:
        truths = fine.modes(torch.from_numpy(rule.points.x), value_requests(problem.space.value_size)).numpy()
    gains = {}
    # The user's own solver will give the warnings and the errors.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(*FAILURES):
        for number, solved in enumerate(_solved(problem, prior, designs, bool(fine))):
            if solved:
                truth = truths[..., number] if fine else rule.values(solved[3])
                errors = [rule.error(own, truth) for own in solved[:3]]
                plain, plain_p2, enriched = np.hypot(errors, fine.error if fine else _ROUNDING)
                if errors[0] > _EXACT:
                    gains[number] = plain / enriched, plain / plain_p2
    if not gains:
        return None
    vertices = box_vertices(problem.parameters, MOST_VERTICES)
    inside = [own for number, own in gains.items() if designs[number] not in vertices] or list(gains.values())
    mean, of_p2 = np.exp(np.log(inside).mean(0)).tolist()
    return Gain(mean, float(min(own for own, _ in gains.values())), of_p2, len(inside))


def _spelled(gain: float) -> str:
    return f"{significant(gain, 3):,.12g}"


def report_gain(traits: Traits, is_shown: bool) -> None:
    """Print what a prior gains if that `is_shown`, and warn if the user would do better with none. Not collective."""
    if (gain := traits.gain) is None:
        return
    text = (
        f"On {gain.instances} new instance(s), enriched P1 gains {_spelled(gain.mean)} "
        f"and plain P2 {_spelled(gain.plain_p2)}. "
        f"The least gain, with the corners of the box, is {_spelled(gain.least)}."
    )
    if fit := traits.fit:
        text = f"Fitted to {fit.count} solves of {fit.unknowns:,} unknowns, which took {fit.seconds:.0f} s. {text}"
    if is_shown:
        print(text, file=sys.stderr)
    if gain.mean < gain.plain_p2 or gain.least < 1:
        warn(
            f"{text} Plain P2 would do better, in the mean or on some design. Train for longer, or narrow the "
            "parameter ranges."
        )
