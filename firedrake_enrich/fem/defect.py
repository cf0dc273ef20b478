"""What a solve loses where its equation's data jump or peak inside cells.

The *defect* d is the residual on rules that follow such a feature, less that on Firedrake's ordinary rule. It causes
the error -K⁻¹d (Stetter, 1978).

Where two materials share a cell, the solution also has a kink that no polynomial follows. Seen from close by, the cell
is a laminate: the flux across its layers is constant, so it conducts with their harmonic mean (Backus, 1962). What the
polynomials lack of that compliance is an eigenstrain, which loads the rest of the part.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes

from ..core.choices import note
from ..core.numerics import TINY
from ..core.parallel import agreed, anywhere
from ..core.watch import subexpressions
from ..enrichment.points import Pointwise
from ..enrichment.trial import State, Trial
from ..mesh.fields import Halo, cell_nodes, fields_of
from ..mesh.quadrature import kind_of
from ..mesh.rules import Rule
from ..mesh.tables import prepare_tables
from ..prior.autograd import Request
from ..prior.calculus import partial, spatial
from ..prior.graph import Node, leaf, ordered, symbols, total
from ..problem.inputs import Inputs
from ..problem.problem import Problem
from .cuts import Cuts, entities_of, may_be_rough
from .missed_data import LoadParts, tested_graph

_SOFT = 2.0  # within this factor, two stiffnesses are those of one material

_SHARE_OF_A_DROP = 0.5  # the mean distance between a ramp and a step at its end
_LEAST_STIFFNESS = 1e-14  # of the greatest; a void has no compliance to speak of


class Materials(NamedTuple):
    """The ``[point]`` stiffness and the ``[point, component, axis]`` flux on a rule. `cells` count from zero."""

    cells: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    stiffness: np.ndarray
    flux: np.ndarray


def nearest_normals(cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return for each cell the normal of the edge that comes closest to one of its points.

    `edges` holds ``[point, edge]`` values of level functions, each followed by its gradient.
    """
    lengths = np.linalg.norm(edges[..., 1:], axis=2)
    distances = np.full(lengths.shape, np.inf)
    np.divide(abs(edges[..., 0]), lengths, out=distances, where=lengths > 0)
    order = np.lexsort([distances.min(1), cells])
    points = order[np.unique(cells[order], return_index=True)[1]]
    which = distances[points].argmin(1)
    return edges[points, which, 1:] / lengths[points, which, None].clip(min=TINY)


def largest_soft_flux(least: np.ndarray, stiffness: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return the largest flux in whole cells that are as soft as each of the `least` stiffnesses, or else infinity."""
    order = np.argsort(stiffness)
    largest = np.append(np.inf, np.maximum.accumulate(fluxes[order]))
    return largest[np.searchsorted(stiffness[order], _SOFT * least)]


def missing_flux(
    proper: Materials, ordinary: Materials, normals: np.ndarray, degree: int, limits: np.ndarray
) -> np.ndarray:
    """Return the flux of that eigenstrain at the points of the `ordinary` rule, which are in the order of the cells.

    `normals` are the layers' in each cell, and `degree` is the element's. No flux across them exceeds its `limits`.
    """
    count = len(normals)
    weights = ordinary.weights.reshape(count, -1)
    weights = weights / weights.sum(1, keepdims=True)
    stiffness = ordinary.stiffness.reshape(count, -1)

    # The best that a polynomial slope across the layers can do, on the rule that the matrix has.
    depths = np.einsum("cpa,ca->cp", ordinary.x.reshape(count, weights.shape[1], -1), normals)
    depths = depths - depths.mean(1, keepdims=True)
    deepest = abs(depths).max(1, keepdims=True).clip(min=TINY)
    partials = np.polynomial.legendre.legvander(depths / deepest, degree - 1)
    means = np.einsum("cp,cpi->ci", weights, partials)
    energies = np.einsum("cp,cpi,cpj->cij", weights * stiffness, partials, partials)
    compliance = np.einsum("ci,cij,cj->c", means, np.linalg.pinv(energies, hermitian=True), means)
    harmonic = np.bincount(proper.cells, proper.weights / proper.stiffness) / np.bincount(proper.cells, proper.weights)

    flux = ordinary.flux.reshape(count, weights.shape[1], *ordinary.flux.shape[1:])
    across = np.einsum("cp,cpka,ca->ck", weights, flux, normals)
    # A stiff layer carries a large flux along itself, whose error would pass for a flux into its soft neighbour.
    sizes = np.linalg.norm(across, axis=1).clip(min=TINY)
    across *= np.minimum(1, limits / sizes)[:, None]
    missing = (harmonic - compliance)[:, None, None]
    strains = missing * across[:, :, None] * normals[:, None, :]
    return (stiffness[:, :, None, None] * strains[:, None]).reshape(ordinary.flux.shape)


class Correction(NamedTuple):
    """What this rank's unknowns lack, and their `kink_errors` where no polynomial follows the solution's kink."""

    step: np.ndarray
    kink_errors: np.ndarray


class _RoughIntegral(NamedTuple):
    """An integral: the rows of its `cuts` multiply the `tests`.

    `stiffness` is the trace of its diffusion. `edges` holds each level function of that, followed by its gradient.
    """

    cuts: Cuts
    tests: list[Request]
    stiffness: Node
    edges: list[Node]

    def flux(self, rows: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Pick the ``[point, component, axis]`` factors of the test function's gradient from the rows' values."""
        flux = np.zeros((len(rows), *shape))
        for (component, axes), column in zip(self.tests, rows.T):
            if axes:
                flux[:, component, axes[0]] = column
        return flux


@dataclass
class _Sum:
    """A rule for the rough entities of a term, with the trial function at its points.

    Where materials meet, `normals` gives each point the direction across them, and `extra` a further flux.
    """

    term: _RoughIntegral
    rule: Rule
    at: Pointwise
    normals: np.ndarray | None = None
    extra: np.ndarray | float = 0.0


def _rough_integral(
    inputs: Inputs, trial: Trial, integral: ufl.Integral, integrand: Node, degree: int
) -> _RoughIntegral:
    tests = symbols([integrand], "v")
    rows = [partial(integrand, test) for test in tests]
    of_gradients = [(row, test) for row, test in zip(rows, tests) if test.axes]
    stiffness = total(partial(row, test._replace(kind="u")) for row, test in of_gradients)
    cuts = Cuts(inputs, trial, entities_of(inputs, integral)[0], rows, degree)
    edges = []
    used = set(ordered([stiffness]))
    for own in cuts.level_sets if integral.integral_type() == "cell" else ():
        follows_a_gradient = any(symbol.axes for symbol in symbols([own.function], "u"))
        if own.feature in ("jump", "layer") and own.node in used and not follows_a_gradient:
            edges += [own.function, *(spatial(own.function, (axis,)) for axis in range(inputs.domain.dimension))]
    inputs.load(edges)
    return _RoughIntegral(cuts, [(test.entry, test.axes) for test in tests], stiffness, edges)


class Defect:
    """The features of a `form` of a problem, for its data as they are now and rules of a `degree`. All collective.

    The loads that the `trial`'s method integrates properly are left out, unless it is to be `with_loads`.
    """

    def __init__(self, problem: Problem, trial: Trial, form: ufl.Form, degree: int, with_loads: bool = False) -> None:
        self._problem = problem
        self._trial = trial
        self._comm = problem.comm
        self._terms = list[_RoughIntegral]()
        self._blind_movers = set[int]()
        in_cells_or_outside = [own for own in form.integrals() if kind_of(own) != "interior_facet"]
        if not (integrals := [integral for integral in in_cells_or_outside if may_be_rough(integral.integrand())]):
            return
        prepare_tables(problem.space)
        self._domain = problem.domain()
        self._halo = Halo(problem.space)
        inputs = Inputs(problem, self._domain)
        parts = LoadParts(problem, trial)
        for integral in integrals:
            try:
                integrand = tested_graph(inputs, integral.integrand()) if with_loads else parts(inputs, integral)[1]
                term = _rough_integral(inputs, trial, integral, integrand, degree)
            except ValueError as cause:
                note("An integral is not searched for jumps and peaks inside cells: %s", cause)
                conditions = (e for e in subexpressions(integral.integrand()) if isinstance(e, classes.Condition))
                used = {part for e in conditions if may_be_rough(e) for part in subexpressions(e)}
                mu = problem.parameters
                self._blind_movers |= {j for j, name in enumerate(mu) if used & {mu[name], problem.unknown}}
                continue
            if term.cuts.level_sets:
                self._terms.append(term)

    def __bool__(self) -> bool:
        """Say whether there may be any feature. Not collective."""
        return bool(self._terms)

    def moves(self, *features: str) -> bool:
        """Say whether some such feature may differ between designs. Not collective."""
        return any(term.cuts.moving(*features) for term in self._terms)

    def follows_the_state(self, *features: str) -> bool:
        """Say whether the solution places some such feature. Not collective."""
        return any(own.follows("u") for term in self._terms for own in term.cuts.moving(*features))

    def has(self, design: dict[str, float], *features: str) -> bool:
        """Say whether a design has such a feature inside a cell. Those that follow the state do not count."""
        state = State(design, np.empty(0), 0)
        found = False
        with agreed(self._comm):
            for term in self._terms:
                some = [own for own in term.cuts.level_sets if own.feature in features and not own.follows("u")]
                found = found or term.cuts.split(state, state.values, some) is not None
        return anywhere(self._comm, found)

    def movers(self, state: State) -> set[int]:
        """Return the positions of the parameters that move a jump."""
        if not self.moves("jump"):
            return set(self._blind_movers)
        correction = self._halo.filled(state.values)
        with agreed(self._comm):
            found = set().union(*(term.cuts.movers(state, correction) for term in self._terms))
        return self._blind_movers.union(*self._comm.allgather(found))

    def correction(
        self, state: State, solve: Callable[[np.ndarray], np.ndarray], earlier: Any = 0.0
    ) -> Correction | None:
        """Return what a state's unknowns lack, or None if no cell has a feature. `solve` inverts the Jacobian.

        What they lack from `earlier` times is added.
        """
        sums = [own for term in self._terms for own in self._sums(term, state)]
        if not self._terms or not anywhere(self._comm, sums):
            return None
        defect = self._residual(sums, state)
        step = solve(-defect)
        # The Jacobian lacks the features too. One that is far stiffer than its cell would make the step overshoot.
        change = self._residual(sums, replace(state, values=state.values + step)) - defect
        known, lacking = self._comm.allreduce(np.array([-step @ defect, step @ change]))
        if known * lacking > 0:
            step = step * known / (known + lacking)
        return Correction(step + earlier, self._kink_errors(sums, step + earlier))

    def _kink_errors(self, sums: Sequence[_Sum], step: np.ndarray) -> np.ndarray:
        """The step spreads over a whole laminate's cell what belongs to its soft layer alone."""
        with_halo = self._halo.filled(step)
        errors = np.zeros_like(step)
        for field in fields_of(self._problem.space):
            values = with_halo[field.with_halo].reshape(-1, field.space.block_size)
            kink_errors = np.zeros_like(values)
            for own in (own for own in sums if own.normals is not None):
                nodes = cell_nodes(field.space)[np.unique(own.rule.points.cells)]
                np.maximum.at(kink_errors, nodes, _SHARE_OF_A_DROP * np.ptp(values[nodes], axis=1, keepdims=True))
            errors[field.owned] = kink_errors[: field.space.node_set.size].ravel()
        return errors

    def _sums(self, term: _RoughIntegral, state: State) -> list[_Sum]:
        """Return the proper rule of a term's rough entities, and the ordinary one with its weights negated."""
        cuts = term.cuts
        correction = self._halo.filled(state.values)
        sums = []
        with agreed(self._comm):
            if (simplices := cuts.split(state, correction)) is not None:
                needed = [*cuts.rows, *term.edges, *(leaf("u", *test) for test in term.tests)]
                sums = [_Sum(term, rule, cuts.pointwise(needed, rule.points)) for rule in cuts.rules(simplices)]
        if term.edges and anywhere(self._comm, sums):
            self._add_laminates(term, sums, state, correction)
        return sums

    def _materials(
        self, term: _RoughIntegral, rule: Rule, state: State, correction: np.ndarray, at: Pointwise | None = None
    ) -> Materials:
        points = rule.points
        shape = (self._problem.space.value_size, self._domain.dimension)
        values = np.nan_to_num(term.cuts.evaluate([term.stiffness, *term.cuts.rows], state, correction, points, at))
        stiffness = abs(values[:, 0])
        stiffness = stiffness.clip(min=_LEAST_STIFFNESS * stiffness.max(initial=0) or 1.0)
        cells = np.unique(points.cells, return_inverse=True)[1]
        return Materials(cells, points.x, abs(rule.weights), stiffness, term.flux(values[:, 1:], shape))

    def _add_laminates(self, term: _RoughIntegral, sums: list[_Sum], state: State, correction: np.ndarray) -> None:
        """Let the model of a laminate take over the flux across the materials."""
        whole = np.setdiff1d(term.cuts.entities.numbers, sums[0].rule.points.cells if sums else [])
        with agreed(self._comm):
            plain = self._materials(
                term, Rule(self._domain.cell_centres(whole), np.ones(len(whole))), state, correction
            )
        table = np.vstack(
            self._comm.allgather(np.column_stack([plain.stiffness, np.linalg.norm(plain.flux, axis=(1, 2))]))
        )
        with agreed(self._comm):
            if not sums:
                return
            proper, ordinary = (self._materials(term, own.rule, state, correction, own.at) for own in sums)
            edges = term.cuts.evaluate(term.edges, state, correction, sums[0].rule.points, sums[0].at)
            normals = nearest_normals(proper.cells, edges.reshape(len(edges), -1, 1 + self._domain.dimension))
            least = np.full(len(normals), np.inf)
            np.minimum.at(least, proper.cells, proper.stiffness)
            limits = largest_soft_flux(least, *table.T)
            sums[1].extra = missing_flux(proper, ordinary, normals, self._problem.degree, limits)
            for own, materials in zip(sums, (proper, ordinary)):
                own.normals = normals[materials.cells]

    def _residual(self, sums: Sequence[_Sum], state: State) -> np.ndarray:
        """Return this rank's entries of the defect."""
        correction = self._halo.filled(state.values)
        entries = np.zeros(len(correction))
        shape = (self._problem.space.value_size, self._domain.dimension)
        with agreed(self._comm):
            for own in sums:
                term = own.term
                at = own.at
                rows = term.cuts.evaluate(term.cuts.rows, state, correction, own.rule.points, at)
                rows = np.nan_to_num(rows, posinf=0, neginf=0)
                flux = term.flux(rows, shape)
                if own.normals is not None:
                    flux += own.extra - np.einsum("pka,pa,pb->pkb", flux, own.normals, own.normals)
                table = np.zeros((len(rows), len(at.requests)))
                for (component, axes), column in zip(term.tests, rows.T):
                    position = at.requests.index((component, axes))
                    table[:, position] = flux[:, component, axes[0]] if axes else column
                entries += at.transposed(state, at.of_prior(state), table * own.rule.weights[:, None])
        return self._halo.summed(entries)
