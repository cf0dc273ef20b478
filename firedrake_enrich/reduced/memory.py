"""What outlasts a reduced model, to and from a `Prior`. It is checked again before it is trusted. All collective."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..core.choices import note
from ..core.numerics import as_table
from ..core.parallel import agreed
from ..enrichment.nesting import Nesting
from ..enrichment.nodes import gathered_modes, modes_at_nodes, moved_modes, node_points
from ..enrichment.points import PriorAt
from ..enrichment.prior import Prior
from ..enrichment.trial import Method, Trial
from ..fem.model import Model
from ..mesh.spaces import enclosing_space, lagrange_space, scalar_element
from ..prior.autograd import value_requests
from ..prior.graph import ZERO
from ..prior.model import NetworkModel
from ..prior.pod_nn import Growth, fit_coefficients, pod_network
from ..prior.records import Learned
from ..prior.separation import Factors
from ..problem.parameters import Design, as_rows, bounds
from ..problem.problem import Problem

_SNAPSHOT_KEYS = "lesson_parameters", "lesson_modes", "lesson_coordinates"


class Record(NamedTuple):
    """A snapshot in the basis: how many modes there were before it, and the coordinates of its solution."""

    parameters: Design
    size: int
    coordinates: np.ndarray


@dataclass(frozen=True)
class Memory:
    """This rank's ``[mode, unknown]`` values, and the snapshots in them.

    Attributes
    ----------
    accepted
        How many designs the modes have answered.
    examples
        Further designs with their coordinates, for a network to learn from.
    """

    modes: np.ndarray
    records: list[Record] = field(default_factory=list)
    accepted: int = 0
    examples: list[tuple[Design, np.ndarray]] = field(default_factory=list)


def as_prior(model: Model, memory: Memory, seed: int = 0, space: WithGeometry | None = None) -> Prior:
    """Return the modes of a model's own `space` or of another, with a network for their coefficients."""
    problem = model.problem.instant
    comm = problem.comm
    modes = memory.modes if len(memory.modes) else np.zeros((1, memory.modes.shape[1]))
    domain = problem.domain()
    records = memory.records
    examples = [(record.parameters, record.coordinates) for record in records] + memory.examples
    examples = examples or [(dict(zip(problem.parameters, domain.middle)), np.zeros(0))]
    points, rows = zip(*examples)
    mu = as_rows(points)
    coordinates = as_table(rows, len(modes))
    inputs = model.analysis.network_inputs(model) or [ZERO]
    t = Factors(inputs)(mu)
    growth = comm.bcast(Growth.fitted(t, np.linalg.norm(coordinates, axis=1)))
    scaled = coordinates / growth.at(t)
    # The states of one design say nothing of another, so they are left out of the fit together.
    designs, numbers = np.unique(mu[:, : len(model.problem.parameters)], axis=0, return_inverse=True)
    groups = [np.flatnonzero(numbers == number) for number in range(len(designs))] if 1 < len(designs) < len(mu) else []
    fit = fit_coefficients(t, scaled - scaled.mean(0), seed, groups)
    fit.last[:, -1] += scaled.mean(0)
    fit = comm.bcast(fit)
    prior = Prior(pod_network(domain.dimension, inputs, growth, fit, gathered_modes(space or problem.space, modes)))
    prior.box = bounds(problem.parameters)
    sizes = np.array([record.size for record in records], dtype=np.int64)
    prior.history = dict(zip(_SNAPSHOT_KEYS, (mu[: len(records)], sizes, coordinates[: len(records)])))
    prior.settings = {"learned": Learned(memory.accepted, len(records), len(modes), fit.error).as_dict()}
    return prior


def _snapshots(problem: Problem, prior: Prior, count: int) -> tuple[list[Record], int]:
    """Return a prior's snapshots in its `count` modes, and how many designs those have answered."""
    try:
        mu, sizes, coordinates = (prior.history[key] for key in _SNAPSHOT_KEYS)
        if (learned := prior.traits.learned) is None:
            raise ValueError("it was not learned")
        accepted = int(learned.accepted)
        names = prior.order(problem.parameters)
        if mu.shape != (len(sizes), len(names)) or coordinates.shape != (len(sizes), count):
            raise ValueError("their sizes do not fit")
        are_in_range = (sizes >= 0) & (sizes <= count)
        if sizes.dtype != np.int64 or not are_in_range.all():
            raise ValueError("their numbers of modes do not fit")
    except (KeyError, TypeError, ValueError) as cause:
        note("The prior has no snapshots for this problem, so its modes are only a guess: %s", cause)
        return [], 0
    designs = [{name: row[names.index(name)] for name in problem.parameters} for row in mu.tolist()]
    return [Record(*snapshot) for snapshot in zip(designs, sizes.tolist(), coordinates)], accepted


def check_fits(problem: Problem, prior: Prior) -> None:
    """Raise if a prior has another dimension or other components than a problem's solution."""
    prior.check_dimension(problem.mesh.geometric_dimension)
    if (modes := prior.modes) is None or modes.components != problem.space.value_size:
        Trial.of(problem, Method(prior))


def as_memory(problem: Problem, prior: Prior) -> Memory:
    """Return a prior's modes at this rank's nodes, or if it has none its predictions at a few designs."""
    mesh = problem.mesh
    space = enclosing_space(problem.space)
    if (modes := prior.modes) is not None:
        values = modes_at_nodes(modes, space)
    else:
        x = node_points(mesh, scalar_element(space), prior.device)
        mu = as_rows(problem.parameters.sample(8))
        with agreed(mesh.comm):
            values = PriorAt(prior, x, value_requests(space.value_size), problem.parameters).flattened(mu)
    if space != problem.space:
        values = moved_modes(values, space, problem.space)
    return Memory(values) if modes is None else Memory(values, *_snapshots(problem, prior, len(values)))


def nested_prior(problem: Problem, prior: Prior) -> Prior:
    """Return a prior itself, unless its modes' cells cross a problem's. They then move to a bisection of that mesh."""
    nesting = Nesting.of(prior, problem.mesh)
    modes = prior.modes
    if nesting is None or modes is None or nesting.is_exact:
        return prior
    if nesting.count / len(modes.cells) * modes.values.numel() > 2**27:
        note("The prior's modes stay on their own mesh, since they would be too large on the problem's.")
        return prior
    note("The prior's modes are interpolated, since their mesh is no refinement of the problem's.")
    space = lagrange_space(nesting.refined(problem.mesh), modes.degree, problem.space.value_shape)
    interpolated = gathered_modes(space, modes_at_nodes(modes, space))
    moved = Prior(replace(cast(NetworkModel, prior.model), modes=interpolated), prior.device)
    moved.box = prior.box
    moved.history = prior.history
    moved.settings = prior.settings
    return moved
