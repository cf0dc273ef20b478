"""What a learner knows, to and from a `Prior`. All collective."""

import logging
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from firedrake.functionspaceimpl import WithGeometry

from ..bridge.inputs import normalised_parameters
from ..bridge.nesting import Nesting, element_modes
from ..bridge.prior import Prior
from ..bridge.sampling import node_points
from ..discrete.trial import Method, Trial
from ..geometry.cells import cell_values, exponents, whole
from ..geometry.spaces import lagrange_space, scalar_element
from ..geometry.tables import global_numbers
from ..prior.coefficients import fit_coefficients, fit_growth
from ..prior.element_modes import Element, ElementModes
from ..prior.graph import ZERO, apply, leaf, total
from ..prior.model import Model
from ..prior.networks import Perceptron
from ..prior.separation import Factors
from ..problem.parameters import bounds
from ..problem.problem import Problem
from ..support.internals import reference_nodes
from ..support.parallel import agreed
from .memory import Memory, Record

logger = logging.getLogger(__name__)

_CPU = torch.device("cpu")
_DESIGNS_OF_ANOTHER_PRIOR = 8
_MOST_MOVED_VALUES = 2**27
_LESSON_KEYS = "lesson_parameters", "lesson_modes", "lesson_coordinates"


def _element(space: WithGeometry) -> Element:
    mesh = space.mesh()
    powers = exponents(mesh.topological_dimension, space.ufl_element().degree(), mesh.ufl_cell().is_simplex)
    return Element(torch.from_numpy(reference_nodes(space).astype(float)), torch.from_numpy(powers))


def gathered_modes(space: WithGeometry, modes: np.ndarray) -> ElementModes:
    """Join the ranks' ``[mode, unknown]`` values and their cells."""
    mesh = space.mesh()
    width = space.value_size

    def gathered(own: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(whole(mesh.comm, own)))

    return ElementModes(
        _element(space),
        gathered(global_numbers(space)),
        gathered(modes.T.reshape(-1, width, len(modes)).copy()),
        _element(mesh.coordinates.function_space()),
        gathered(cell_values(mesh.coordinates)),
    )


def _table(rows: list[np.ndarray], width: int) -> np.ndarray:
    """Stack coordinates from times when the basis had different sizes."""
    return np.reshape([np.pad(row, (0, width - len(row))) for row in rows], (len(rows), width))


def as_prior(problem: Problem, memory: Memory, seed: int = 0) -> Prior:
    """Return the modes, with a network for their coefficients, as in POD-NN (Hesthaven and Ubbiali, 2018)."""
    modes = memory.modes if len(memory.modes) else np.zeros((1, memory.modes.shape[1]))
    count = len(modes)
    domain = problem.domain(whole=False)
    records = memory.records
    inputs = normalised_parameters(domain) or [ZERO]
    examples = [*((record.parameters, record.coordinates) for record in records), *memory.examples]
    examples = examples or [(dict(zip(problem.parameters, domain.middle)), np.zeros(0))]
    mu = np.reshape([list(instance.values()) for instance, _ in examples], (len(examples), len(problem.parameters)))
    coordinates = _table([own for _, own in examples], count)
    t = Factors(inputs)(mu)
    growth = problem.mesh.comm.bcast(fit_growth(t, np.linalg.norm(coordinates, axis=1)))
    scaled = coordinates / np.exp(growth[0] + t @ growth[1:])[:, None]
    fit = fit_coefficients(t, scaled - scaled.mean(0), seed)
    last = fit.last.copy()
    last[:, -1] += scaled.mean(0)
    weights = problem.mesh.comm.bcast(np.append(fit.first, last))
    network = Perceptron((len(inputs), len(fit.first), count))
    size = apply("exp", growth.item(0) + total(own * slope for own, slope in zip(inputs, growth[1:].tolist())))
    outputs = tuple(size * leaf("w", mode) for mode in range(count))
    gathered = gathered_modes(problem.space, modes)
    prior = Prior(Model(domain.dimension, tuple(inputs), network, outputs, torch.from_numpy(weights), gathered))
    prior.box = bounds(problem.parameters)
    sizes = np.array([record.size for record in records], dtype=np.int64)
    prior.history = dict(zip(_LESSON_KEYS, (mu[: len(records)], sizes, coordinates[: len(records)])))
    prior.settings = {"learned": {"lessons": len(records), "modes": count, "accepted": memory.accepted}}
    prior.settings["learned"]["error_in_parameters"] = problem.mesh.comm.bcast(fit.error)
    return prior


def _lessons(problem: Problem, prior: Prior, count: int) -> tuple[list[Record], int]:
    """Return a prior's lessons in its `count` modes, and how many designs those have answered."""
    try:
        mu, sizes, coordinates = (prior.history[key] for key in _LESSON_KEYS)
        accepted = int(prior.settings["learned"]["accepted"])
        names = prior.order(problem.parameters)
        if mu.shape != (len(sizes), len(names)) or coordinates.shape != (len(sizes), count):
            raise ValueError("their sizes do not fit")
        if sizes.dtype != np.int64 or not ((sizes >= 0) & (sizes <= count)).all():
            raise ValueError("their numbers of modes do not fit")
    except (KeyError, TypeError, ValueError) as cause:
        logger.info("The prior has no lessons for this problem, so its modes are only a guess: %s", cause)
        return [], 0
    instances = [{name: row[names.index(name)] for name in problem.parameters} for row in mu.tolist()]
    return [Record(*lesson) for lesson in zip(instances, sizes.tolist(), coordinates)], accepted


def check_fits(problem: Problem, prior: Prior) -> None:
    """Raise if a prior has another dimension or other components than a problem's solution."""
    prior.check_dimension(problem.mesh.geometric_dimension)
    if (modes := element_modes(prior)) is None or modes.components != problem.space.value_size:
        Trial.of(problem, Method(prior))


def _at_nodes(modes: ElementModes, space: WithGeometry) -> np.ndarray:
    """Return this rank's ``[mode, unknown]`` values."""
    x, inside = (node_points(space.mesh(), scalar_element(space), _CPU, nudged) for nudged in (False, True))
    with agreed(space.mesh().comm):
        values = modes.matrices(x, [()], inside.numpy())[()] @ modes.values.cpu().flatten(1).numpy()
    return np.nan_to_num(values.reshape(-1, modes.values.shape[2]).T, posinf=0, neginf=0)


def as_memory(problem: Problem, prior: Prior) -> Memory:
    """Return a prior's modes at this rank's nodes, or if it has none its predictions at a few designs."""
    space = problem.space
    mesh = problem.mesh
    if (modes := element_modes(prior)) is not None:
        values = _at_nodes(modes, space)
        return Memory(values, *_lessons(problem, prior, len(values)))
    x = node_points(mesh, scalar_element(space), _CPU)
    requests = [(k, ()) for k in range(space.value_size)]
    with agreed(mesh.comm):
        names = prior.order(problem.parameters)
        designs = problem.parameters.sample(_DESIGNS_OF_ANOTHER_PRIOR)
        mu = np.reshape([[design[name] for name in names] for design in designs], (len(designs), len(names)))
        values = prior.evaluator(mesh.geometric_dimension, requests)(x.to(prior.device), mu)
    return Memory(values.reshape(len(mu), -1))


def nested_prior(problem: Problem, prior: Prior) -> Prior:
    """Return a prior itself, unless its modes' cells cross a problem's. They then move to a bisection of that mesh."""
    nesting = Nesting.of(prior, problem.mesh)
    modes = element_modes(prior)
    if nesting is None or modes is None or nesting.is_exact:
        return prior
    if nesting.count / len(modes.cells) * modes.values.numel() > _MOST_MOVED_VALUES:
        logger.info("The prior's modes stay on their own mesh, since they would be too large on the problem's.")
        return prior
    logger.info("The prior's modes are interpolated, since their mesh is no refinement of the problem's.")
    space = lagrange_space(nesting.refined(problem.mesh), modes.degree, problem.space.value_shape)
    moved = Prior(replace(cast(Model, prior.model), modes=gathered_modes(space, _at_nodes(modes, space))), prior.device)
    moved.box = prior.box
    moved.history = prior.history
    moved.settings = prior.settings
    return moved
