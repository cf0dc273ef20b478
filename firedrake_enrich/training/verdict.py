"""Measures what a new prior gains, on instances that training has not seen. All collective."""

import contextlib
import functools
import math
import sys
import warnings
from dataclasses import replace
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np

from ..batch.system import Batch, check_suited
from ..batch.terms import Unsuited
from ..bridge.points import PriorAt
from ..bridge.prior import Prior
from ..discrete.layers import Layers
from ..discrete.trial import Method, State, Trial
from ..geometry.cells import CellPolynomials
from ..geometry.fields import fields_of, is_mixed
from ..geometry.spaces import lowest_degree
from ..prior.autograd import value_requests
from ..prior.graph import constant
from ..prior.model import Model
from ..prior.records import Gain, Traits
from ..problem.parameters import Instance, as_rows, assigned
from ..problem.problem import Problem
from ..quadrature.degrees import FOR_A_GAIN_BY_MOMENTS, FOR_A_STRONG_GAIN, FOR_A_WEAK_GAIN, STEP, usual_degree
from ..solutions.reference import SHRINK
from ..solutions.scheme import Scheme
from ..solvers.methods import additive_method, plain_solver
from ..support.choices import note, warn
from ..support.numerics import significant
from .snapshots.trainer import Known, unseen_designs

_POINTS = 4000
_MOST_CELLS = {1: math.inf, 2: 30_000, 3: 12_000}
_SIMPLICES_PER_BOX = 4  # in the cost of a solve
_SECONDS_PER_CELL_OF_A_FIT = 0.01  # which the budget keeps for measuring
_SECONDS_PER_CELL_OF_A_NETWORK = 0.003  # on one core of a Zen 3
_RTOL_OF_THE_TRUTH = 1e-3  # of its difference from enriched P1
_STEPS = 32
_SECONDS_FOR_RUNS = 12.0  # most of which go to compiling
_ROUNDING = 1e-14  # keeps a gain finite
_EXACT = 1e-11  # where plain P1 is so good, there is nothing to gain


class _Entrant(NamedTuple):
    trial: Trial
    state: State


class _Contest(NamedTuple):
    """One instance by enriched P1, by what stands for the truth, and by plain P1 and P2."""

    enriched: _Entrant
    truth: _Entrant
    plain: _Entrant
    plain_p2: _Entrant


class _Spaces(NamedTuple):
    p1: Problem
    p2: Problem
    p3: Problem


def _in_batches(spaces: _Spaces, prior: Prior, samples: list[Instance], degree: int) -> list[_Contest]:
    """Solve with no kernel to compile, or raise `Unsuited`."""
    if spaces.p1.time is not None:
        raise Unsuited("the problem is one in time")
    check_suited(spaces.p1, spaces.p3)
    columns = []
    for finer, method in ((spaces.p3, additive_method(prior)), (spaces.p2, Method())):
        pair = [(problem, Trial.of(problem, method)) for problem in (spaces.p1, finer)]
        batch = Batch(pair, (degree, degree), method.strong and not Layers(spaces.p1).possible, [])
        results = batch.solve(as_rows(samples), _RTOL_OF_THE_TRUTH)
        if not np.isfinite(results.estimates).all():
            raise Unsuited("an instance failed")
        for side, (_, trial) in enumerate(pair):
            columns.append([_Entrant(trial, batch.state(results, side, i, own)) for i, own in enumerate(samples)])
    return list(map(_Contest, *columns))


def _steps(spaces: _Spaces) -> int | None:
    return None if spaces.p1.time is None else _STEPS


def _solved(scheme: Scheme) -> _Entrant:
    state = scheme.solve_for_state()
    return _Entrant(scheme.trial, state)


def _one_by_one(spaces: _Spaces, prior: Prior, samples: list[Instance], degree: int) -> list[_Contest]:
    """Solve, and leave out the instances that fail. A stated degree spares the trial solves."""
    plain = plain_solver(spaces.p1, quadrature_degree=degree, steps=_steps(spaces))
    method = replace(additive_method(prior), quadrature_degree=degree)
    enriched = [Scheme(space, method, plain.options) for space in (spaces.p1, spaces.p3)]
    schemes = [*enriched, plain, Scheme(spaces.p2, plain.method, plain.options)]
    contests = []
    for sample in samples:
        with contextlib.suppress(fd.ConvergenceError, ValueError), assigned(spaces.p1.parameters, sample):
            contests.append(_Contest(*map(_solved, schemes)))
    return contests


def _beside_the_truth(spaces: _Spaces, prior: Prior, known: Known) -> list[_Contest]:
    """The truth is the prior with the true coefficients of its modes."""
    plain = plain_solver(spaces.p1, steps=_steps(spaces))
    plain_p2 = plain_solver(spaces.p2, steps=_steps(spaces))
    in_the_plane = is_mixed(spaces.p1.space) and spaces.p1.mesh.topological_dimension == 2
    degree = usual_degree(spaces.p3.degree) if in_the_plane else FOR_A_GAIN_BY_MOMENTS
    method = replace(additive_method(prior), quadrature_degree=degree)
    enriched = Scheme(spaces.p1, method, plain.options)
    contests = []
    for design, coefficients in zip(known.designs, known.coefficients):
        model = replace(cast(Model, prior.model), outputs=tuple(map(constant, coefficients.tolist())))
        trial = Trial.of(spaces.p1, Method(Prior(model, prior.device)))
        with assigned(spaces.p1.parameters, design):
            own = _solved(enriched)
            truth = _Entrant(trial, replace(own.state, values=0 * own.state.values))
            contests.append(_Contest(own, truth, _solved(plain), _solved(plain_p2)))
    return contests


def _contests(problem: Problem, prior: Prior, seed: int, known: Known | None) -> list[_Contest]:
    lowest = lowest_degree(problem.space)
    finest = problem.restated(problem.mesh, lowest + 2, SHRINK)
    spaces = _Spaces(problem.on(degree=lowest), problem.on(degree=lowest + 1), finest)
    if known is not None:
        return _beside_the_truth(spaces, prior, known)
    samples = unseen_designs(problem.parameters, seed)
    degrees = FOR_A_STRONG_GAIN if prior.is_smooth() else FOR_A_WEAK_GAIN
    degree = degrees[problem.mesh.geometric_dimension] + STEP * (lowest - 1)
    try:
        return _in_batches(spaces, prior, samples, degree)
    except (Unsuited, ValueError) as cause:
        note("The gain is measured by ordinary solves, and not in batches: %s", cause)
        return _one_by_one(spaces, prior, samples, degree)


def _work(problem: Problem) -> int:
    """Return the size of a problem in scalar simplices, or zero if it is too large to measure."""
    mesh = problem.mesh
    work = mesh.comm.allreduce(mesh.cell_set.size) * problem.space.value_size
    if not mesh.ufl_cell().is_simplex:
        work *= _SIMPLICES_PER_BOX
    return work if work <= _MOST_CELLS[mesh.topological_dimension] else 0


def seconds_to_measure(problem: Problem, on_snapshots: bool) -> float:
    """Guess how long `measure_gain` takes on a solid, in time or in a mixed space. Otherwise it is next to nothing."""
    for_runs = 0.0 if problem.time is None and not is_mixed(problem.space) else _SECONDS_FOR_RUNS
    if problem.mesh.topological_dimension < 3:
        return for_runs
    per_cell = _SECONDS_PER_CELL_OF_A_FIT if on_snapshots else _SECONDS_PER_CELL_OF_A_NETWORK
    return for_runs + per_cell * _work(problem) / problem.mesh.comm.size


class _MonteCarlo:
    """The L2 norm by random points in each cell, which needs no kernel."""

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.mesh.comm
        domain = problem.domain(whole=False)
        per_cell = 2 + _POINTS // self._comm.allreduce(domain.cell_count)
        self._points = domain.in_cells(np.random.default_rng(0), np.arange(domain.cell_count).repeat(per_cell))
        self._weights = domain.volumes[self._points.cells]
        self._fields = [list(field.components) for field in fields_of(problem.space)]
        requests = value_requests(problem.space.value_size)
        self._at = functools.cache(
            lambda own: PriorAt.in_cells(own, domain, self._points, requests, problem.parameters)
        )

    def _of_function(self, function: fd.Function) -> np.ndarray:
        return CellPolynomials(function, whole=False)(self._points.cells, self._points.reference)

    def values(self, solved: _Entrant) -> np.ndarray:
        trial, state = solved
        trial.load(state)
        values = self._of_function(trial.correction)
        if trial.jump is not None:
            values = values - self._of_function(trial.jump.function)
        return values if trial.prior is None else values + self._at(trial.method.prior)(state.mu)[0]

    def _norms(self, values: np.ndarray) -> np.ndarray:
        squares = self._comm.allreduce(self._weights @ values**2)
        return np.sqrt([squares[own].sum() for own in self._fields])

    def error(self, solved: _Entrant, truth: np.ndarray) -> float:
        """Return the relative error, with each field against its own size."""
        sizes = self._norms(truth)
        return math.hypot(*self._norms(self.values(solved) - truth) / np.where(sizes > 0, sizes, np.inf))


def measure_gain(problem: Problem, prior: Prior, seed: int, known: Known | None = None) -> Gain | None:
    """Return the P1 gain, or None if that fails or is dear.

    Errors are measured against enriched P3. That cannot check finite element modes, whose truth has to be `known`.
    """
    if not _work(problem) or (known is None and prior.element_modes is not None):
        return None
    rule = _MonteCarlo(problem)
    gains = []
    # The user's own solver will give the warnings and the errors.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(fd.ConvergenceError, ValueError):
        for contest in _contests(problem, prior, seed, known):
            truth = rule.values(contest.truth)
            errors = [rule.error(own, truth) for own in (contest.plain, contest.enriched, contest.plain_p2)]
            plain, enriched, plain_p2 = np.hypot(errors, known.error if known else _ROUNDING)
            if errors[0] > _EXACT:
                gains.append((plain / enriched, plain / plain_p2))
    if not gains:
        return None
    mean, of_p2 = np.exp(np.log(gains).mean(0)).tolist()
    return Gain(mean, float(min(own for own, _ in gains)), of_p2, len(gains))


def _spelled(gain: float) -> str:
    return f"{significant(gain, 3):,.12g}"


def report_gain(traits: Traits, is_shown: bool) -> None:
    """Print what a prior gains if that `is_shown`, and warn if the user would do better with none. Not collective."""
    if (gain := traits.gain) is None:
        return
    text = (
        f"On {gain.instances} new instance(s), enriched P1 gains {_spelled(gain.mean)} (least {_spelled(gain.least)}), "
        f"and plain P2 {_spelled(gain.plain_p2)}."
    )
    if fit := traits.fit:
        text = f"Fitted to {fit.count} solves of {fit.unknowns:,} unknowns, which took {fit.seconds:.0f} s. {text}"
    if is_shown:
        print(text, file=sys.stderr)
    if gain.mean < gain.plain_p2 or gain.least < 1:
        warn(
            f"{text} Plain P2 would do better, in the mean or on some instance. Train for longer, or narrow the "
            "parameter ranges."
        )
