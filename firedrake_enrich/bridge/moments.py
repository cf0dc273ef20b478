"""Lets an ordinary rule integrate modes from a finer mesh, at a cost per design that does not depend on that mesh.

In each cell or boundary facet, the modes and their derivatives are replaced by their L2 projections onto polynomials.
A test function then sees the right integral, as with the graded `Projection`.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import firedrake as fd
import numpy as np
import torch
from finat.ufl import FiniteElement
from scipy import sparse

from ..geometry.cells import exponents, monomials
from ..geometry.domain import Domain
from ..prior.autograd import Request
from ..prior.element_modes import ElementModes
from ..quadrature.integrals import is_default_rule
from ..quadrature.rules import Entities, reference_rule
from .nesting import Nesting
from .predictor import Predictor

_POINTS_AT_ONCE = 2**17
_HIGHEST_DEGREE = 3
_LEAST_DEGREE_TO_KEEP = 2  # the trial solves that choose a rule will ask for it


def _orthonormal(cell: Any, degree: int, places: np.ndarray) -> np.ndarray:
    """Tabulate an orthonormal basis of the polynomials on a reference cell, the lowest degrees first."""
    points, weights = reference_rule(cell, 2 * degree)
    powers = exponents(points.shape[1], degree, simplex=True)
    powers = powers[np.argsort(powers.sum(1), kind="stable")]
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * monomials(points, powers), "r")
    signs = np.sign(np.diag(triangle))
    return monomials(places, powers) @ np.linalg.inv(triangle * signs[:, None])


def _integrated(
    modes: ElementModes, nesting: Nesting, entities: Entities, degree: int, requests: Sequence[Request]
) -> np.ndarray:
    """Return the ``[mode, entity, polynomial, request]`` moments."""
    rule = nesting.reference_rule(entities, degree - all(axes for _, axes in requests))
    values = modes.values.cpu().numpy()
    count = math.comb(degree + rule[1].shape[1], degree)
    by_component = [np.ascontiguousarray(values[:, k]) for k in range(modes.components)]
    table = np.zeros((values.shape[2], len(entities), count, len(requests)))
    for start in range(0, len(rule[0]), _POINTS_AT_ONCE):
        positions, places, weights = (column[start : start + _POINTS_AT_ONCE] for column in rule)
        first = positions[0]
        stop = positions[-1] + 1
        rows = (positions - first)[:, None] * count + np.arange(count)
        entries = weights[:, None] * _orthonormal(entities.cell, degree, places)
        starts = np.arange(0, rows.size + 1, count)
        tests = sparse.csc_array((entries.ravel(), rows.ravel(), starts)).tocsr()
        x = torch.from_numpy(entities.points(positions, places).x)
        matrices = modes.matrices(x, {axes for _, axes in requests})
        tested = {axes: tests @ matrix for axes, matrix in matrices.items()}
        for number, (component, axes) in enumerate(requests):
            moments = tested[axes] @ by_component[component]
            table[:, first:stop, :, number] += moments.T.reshape(len(table), stop - first, count)
    return table


class Moments:
    """Some `requests` of the modes, at this rank's nodes `x` of a quadrature element. Construction is collective."""

    def __init__(
        self,
        modes: ElementModes,
        nesting: Nesting,
        mesh: fd.MeshGeometry,
        element: FiniteElement,
        x: np.ndarray,
        requests: Sequence[Request],
    ) -> None:
        domain = Domain(mesh, whole=False)
        on_facets = element.family() != "Quadrature"
        entities = Entities(domain, domain.boundary if on_facets else np.arange(domain.cell_count), on_facets)
        # The lowest rule for test functions of degree k has the degree 2k + 2, and so gets moments up to k.
        # Gradients meet those of the test functions, which are a degree lower.
        order = int(all(axes for _, axes in requests))
        tested = min(element.degree() // 2 - 1, max(modes.degree, _HIGHEST_DEGREE))
        degree = max(tested - order, 0)
        places, _ = reference_rule(entities.cell, element.degree())
        self._count = len(x)
        self._nodes = fd.FunctionSpace(mesh, element).cell_node_map().values
        self._at_nodes = _orthonormal(entities.cell, degree, places)
        if on_facets:  # whose nodes are ordered by their orientation
            self._nodes = self._nodes.reshape(-1, len(places))[entities.numbers]
            cells, facets = np.divmod(entities.numbers.repeat(len(places)), domain.facets_per_cell)
            reference = domain.locate(x[self._nodes.ravel()], np.empty(0), cells).reference
            shares = np.column_stack([1 - reference.sum(1), reference])
            is_on_the_facet = np.arange(shares.shape[1]) != facets[:, None]
            shares = shares[is_on_the_facet].reshape(len(cells), domain.dimension)
            shape = *self._nodes.shape, self._at_nodes.shape[1]
            self._at_nodes = _orthonormal(entities.cell, degree, shares[:, 1:]).reshape(shape)
        count = self._at_nodes.shape[-1]
        key = (modes, on_facets, tuple(requests))
        if key not in nesting.moments or nesting.moments[key].shape[2] < count:
            kept = max(degree, _LEAST_DEGREE_TO_KEEP - order)
            nesting.moments[key] = _integrated(modes, nesting, entities, kept, requests)
        self._table = np.ascontiguousarray(nesting.moments[key][:, :, :count])

    @classmethod
    def of(
        cls,
        prior: Predictor,
        mesh: fd.MeshGeometry,
        element: FiniteElement,
        x: torch.Tensor,
        requests: Sequence[Request],
    ) -> Self | None:
        """Return those that a prior needs at the nodes of an element, if it has modes from a finer mesh."""
        if (modes := prior.element_modes) is None or not is_default_rule(element):
            return None
        nesting = Nesting.of(prior, mesh)
        if nesting is None or not nesting.is_split:
            return None
        return cls(modes, nesting, mesh, element, x.cpu().numpy(), requests)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the ``[instance, node, request]`` values for ``[instance, mode]`` coefficients. Not collective."""
        values = np.zeros((len(coefficients), self._count, self._table.shape[3]))
        values[:, self._nodes] = self._at_nodes @ np.tensordot(coefficients, self._table, 1)
        return values
