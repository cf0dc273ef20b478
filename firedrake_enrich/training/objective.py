"""Residuals, Jacobians and gradients of the loss on batches of points. Each rank holds a share of the points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from mpi4py import MPI

from ..core.numerics import slices
from ..core.parallel import agreed
from ..mesh.domain import Points
from ..prior.calculus import affine_parts, partial
from ..prior.graph import ZERO, Node, Program, Symbol, symbols
from ..prior.kernel import fast_forward
from ..prior.model import NetworkModel, Plan
from ..prior.networks import Perceptron
from ..problem.equations import Equations
from .losses import Loss

Prepared = dict[Node, torch.Tensor]
_CHUNK = 1024  # points whose jets stay in the cache


@dataclass
class Part:
    """One term at some points, with all that does not depend on the weights computed.

    Rows that are `affine` in the network's outputs are kept as their ``[row, point]`` values at zero and their
    ``[row, channel, point, output]`` derivatives.
    """

    term: CompiledTerm
    inputs: Prepared
    outputs: Prepared
    weights: torch.Tensor
    jet: torch.Tensor | None
    affine: tuple[torch.Tensor, torch.Tensor] | None = None

    def select(self, which: torch.Tensor | slice, factor: torch.Tensor | float = 1.0) -> Part:
        """Return the part at some of the points, with their weights multiplied by `factor`."""

        def cut(values: Prepared) -> Prepared:
            return {node: value[which] if value.ndim else value for node, value in values.items()}

        jet = None if self.jet is None else self.jet[:, which]
        affine = self.affine and (self.affine[0][:, which], self.affine[1][:, :, which])
        return Part(self.term, cut(self.inputs), cut(self.outputs), self.weights[which] * factor, jet, affine)

    def chunks(self) -> Iterator[Part]:
        return map(self.select, slices(len(self.weights), _CHUNK))


class CompiledTerm:
    """The programs that evaluate one term and its derivatives."""

    def __init__(self, term: Loss, model: NetworkModel) -> None:
        self.source = term
        self.plan = Plan(model, term.rows)
        self.row_count = len(term.rows)
        self._output_count = 1 + max(s.entry for s in symbols(model.outputs, "w"))
        self._symbols = symbols(self.plan.roots, "w")
        self._rows = Program(self.plan.roots, ("w",))
        parts = [part for row in self.plan.roots if (part := affine_parts(row, "w")) is not None]
        self._is_affine = len(parts) == self.row_count
        if self._is_affine:
            partials = [part.get(symbol, ZERO) for part in parts for symbol in self._symbols]
            self._rows_and_derivatives = Program([part.get(None, ZERO) for part in parts] + partials)
        else:
            partials = [partial(row, symbol) for row in self.plan.roots for symbol in self._symbols]
            self._rows_and_derivatives = Program(self.plan.roots + partials, ("w",))
        self._inputs = Program(self.plan.input_jets, ("theta",))
        self._thetas = len(model.weights) - model.network.weight_count

    def prepare(self, read: Callable[[Symbol], torch.Tensor], weights: torch.Tensor) -> Part:
        part = Part(self, self._inputs.prepare(read), self._rows_and_derivatives.prepare(read), weights, None)
        if self._is_affine:
            part.affine = self._arranged(self._rows_and_derivatives.finish(part.outputs, read, weights))
            part.outputs = {}
        if not self._thetas:
            part.jet = self._jet(part, weights[:0])
            part.inputs = {}
        return part

    def _jet(self, part: Part, thetas: torch.Tensor) -> torch.Tensor:
        if part.jet is not None:
            return part.jet
        return self.plan.as_jet(self._inputs.finish(part.inputs, lambda symbol: thetas[symbol.entry], part.weights))

    def residual(self, part: Part, model: NetworkModel) -> torch.Tensor:
        """Return the ``[row, point]`` weighted residuals."""
        network = model.network
        channels = self.plan.channels
        jet = self._jet(part, model.weights[network.weight_count :])
        if isinstance(network, Perceptron):
            w = fast_forward(network, model.weights, jet, channels)
        else:
            w = network.forward(model.weights, jet, channels)
        return self.rows(part, w)

    def rows(self, part: Part, w: torch.Tensor) -> torch.Tensor:
        """Return the weighted residuals for the network's output jet."""
        if part.affine:
            return self._affine_rows(part.affine, w) * part.weights
        return torch.stack(self._rows.finish(part.outputs, self.plan.reader(w), part.weights)) * part.weights

    @staticmethod
    def _affine_rows(affine: tuple[torch.Tensor, torch.Tensor], w: torch.Tensor) -> torch.Tensor:
        at_zero, partials = affine
        return at_zero + (partials * w).sum(1).sum(2)

    def _arranged(self, columns: list[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        """Split the results of the program into rows, and their ``[row, channel, point, output]`` derivatives."""
        rows = torch.stack(columns[: self.row_count])
        partials = columns[self.row_count :]
        arranged = rows.new_zeros(self.row_count, len(self.plan.channels), self._output_count, rows.shape[1])
        for (row, symbol), slope in zip(itertools.product(range(self.row_count), self._symbols), partials):
            arranged[row, self.plan.channels.index(symbol.axes), symbol.entry] = slope
        return rows, arranged.transpose(2, 3).contiguous()

    def _seeds(self, part: Part, w: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the residuals, and their ``[row, channel, point, output]`` derivatives by the network's outputs."""
        if part.affine:
            rows = self._affine_rows(part.affine, w)
            partials = part.affine[1]
        else:
            rows, partials = self._arranged(
                self._rows_and_derivatives.finish(part.outputs, self.plan.reader(w), part.weights)
            )
        return rows * part.weights, partials * part.weights[:, None]

    def jacobian(self, part: Part, model: NetworkModel, rows: torch.Tensor) -> torch.Tensor:
        """Write the ``[row, point, weight]`` Jacobian into `rows`, and return the residuals."""
        count = model.network.weight_count
        with torch.enable_grad():
            # One copy of each input parameter per point gives the gradients point by point.
            thetas = model.weights[count:, None].expand(-1, len(part.weights)).clone().requires_grad_()
            jet = self._jet(part, thetas)
        w, pull_back = model.network.linearise(model.weights, jet, self.plan.channels)
        residual, seeds = self._seeds(part, w)
        for seed, block in zip(seeds, rows):
            to_inputs = pull_back(seed, block[:, :count])
            if self._thetas:
                block[:, count:] = torch.autograd.grad(jet, thetas, to_inputs, retain_graph=True)[0].T
        return residual

    def gradient(self, part: Part, model: NetworkModel) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the sum of squares, and its gradient."""
        with torch.enable_grad():
            weights = model.weights.detach().requires_grad_()
            jet = self._jet(part, weights[model.network.weight_count :])
            w = model.network.forward(weights, jet, self.plan.channels)
        residual, seeds = self._seeds(part, w.detach())
        (gradient,) = torch.autograd.grad(w, weights, 2 * (residual[:, None, :, None] * seeds).sum(0))
        return residual.square().sum(), gradient


class Collocation:
    """This rank's share of the points of every term. `loss` and `gradient` are collective."""

    def __init__(self, parts: Sequence[Part], comm: MPI.Comm) -> None:
        self.parts = [part for part in parts if len(part.weights)]
        self.comm = comm
        self.row_count = sum(part.term.row_count * len(part.weights) for part in self.parts)

    def total(self, values: torch.Tensor) -> torch.Tensor:
        """Sum over the ranks."""
        if self.comm.size == 1:
            return values
        summed = values.cpu().contiguous().numpy().copy()
        self.comm.Allreduce(MPI.IN_PLACE, summed)
        return torch.from_numpy(summed).to(values.device)

    def residual(self, model: NetworkModel) -> torch.Tensor:
        """Return this rank's residuals."""
        with agreed(self.comm):
            rows = [part.term.residual(part, model).flatten() for part in self.parts]
        return torch.cat([model.weights[:0], *rows])

    def loss(self, residual: torch.Tensor) -> float:
        """Return the loss that goes with the ranks' residuals. NaN counts as infinite."""
        return float(self.total(residual.square().sum()[None]).nan_to_num(np.inf, np.inf))

    def jacobian(self, model: NetworkModel, matrix: torch.Tensor) -> torch.Tensor:
        """Write this rank's Jacobian into `matrix`, and return its residuals."""
        residual = model.weights.new_empty(self.row_count)
        start = 0
        with agreed(self.comm):
            for part in self.parts:
                shape = part.term.row_count, len(part.weights)
                span = slice(start, start + math.prod(shape))
                start = span.stop
                of_matrix = matrix[span].unflatten(0, shape).split(_CHUNK, 1)
                of_residual = residual[span].view(shape).split(_CHUNK, 1)
                blocks = zip(of_matrix, of_residual)
                for chunk, (rows, values) in zip(part.chunks(), blocks):
                    values[:] = part.term.jacobian(chunk, model, rows)
        return residual

    def gradient(self, model: NetworkModel) -> tuple[float, torch.Tensor]:
        """Return the loss and its gradient."""
        both = model.weights.new_zeros(1 + len(model.weights))
        with agreed(self.comm):
            for chunk in (chunk for part in self.parts for chunk in part.chunks()):
                loss, gradient = chunk.term.gradient(chunk, model)
                both[0] += loss
                both[1:] += gradient
        both = self.total(both)
        return float(both[0]), both[1:]


class Objective:
    """Draws batches. They depend only on the seed, the draw's number and the model, so a run can resume exactly."""

    def __init__(self, equations: Equations, terms: Sequence[Loss], model: NetworkModel, seed: int) -> None:
        self.comm: MPI.Comm = equations.problem.comm
        self._equations = equations
        self._seed = seed
        self._device = model.weights.device
        self._terms = [CompiledTerm(term, model) for term in terms]
        self.rows_per_point = sum(term.share * len(term.rows) for term in terms)

    def _part(self, term: CompiledTerm, points: Points) -> Part:
        # Every rank draws equally many points, so that the sum over the ranks is a mean.
        weight = (len(points.x) * self.comm.size) ** -0.5
        weights = torch.full((len(points.x),), weight, dtype=torch.float64, device=self._device)
        return term.prepare(self._equations.reader(points, self._device), weights)

    def _count(self, term: CompiledTerm, points: int) -> int:
        return max(4, round(term.source.share * points / self.comm.size))

    def held_out(self, points: int) -> Collocation:
        """Return points that training never sees. Collective."""
        rng = np.random.default_rng([self._seed, self.comm.rank])
        samplers = [(term, term.source.held_out or term.source.sample) for term in self._terms]
        with agreed(self.comm):
            parts = [self._part(term, sample(rng, self._count(term, points))) for term, sample in samplers]
        return Collocation(parts, self.comm)

    def draw(self, number: int, points: int, model: NetworkModel, candidates: float = 1) -> Collocation:
        """Draw fresh points. Of several `candidates` each, those with large residuals are favoured. Collective."""
        rng = np.random.default_rng([self._seed, self.comm.rank, 1, number])
        parts = []
        with agreed(self.comm):
            for term in self._terms:
                count = self._count(term, points)
                adaptive = candidates > 1 and term.source.name != "data"
                part = self._part(term, term.source.sample(rng, round(count * candidates) if adaptive else count))
                parts.append(_thinned(part, term.residual(part, model), count, rng) if adaptive else part)
        return Collocation(parts, self.comm)


def _thinned(part: Part, residual: torch.Tensor, count: int, rng: np.random.Generator) -> Part:
    """Keep at most `count` points, weighted so that the loss stays an unbiased estimate."""
    size = np.nan_to_num(residual.norm(dim=0).cpu().numpy(), posinf=0)
    chance = 1 + size / (size.mean() or 1)
    for _ in range(4):
        chance = np.minimum(1, chance * count / chance.sum())
    # Systematic sampling: a point is kept where the running sum of the chances passes a whole number.
    running = np.cumsum(np.append(rng.random(), chance))
    kept = np.flatnonzero(np.diff(np.floor(running)))[:count]
    device = part.weights.device
    return part.select(torch.tensor(kept, device=device), torch.tensor(chance[kept] ** -0.5, device=device))
