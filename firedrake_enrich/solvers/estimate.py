"""The error estimate: the distance to a solution of degree k + 2, and what both solves could have missed."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import firedrake as fd
import numpy as np

from ..bridge.prior import Prior
from ..discrete.layers import Layers
from ..discrete.trial import Method, State
from ..problem import mesh_terms
from ..problem.parameters import corners, in_box
from ..problem.problem import Problem
from ..problem.rough_data import rough_data
from .blind_spots import BlindSpots, Hidden

SHRINK = 1 / 9
"""Each step towards more accuracy scales stabilisation and penalties as for cells this much smaller.

That suits degree 3 in place of 1, and exposes most of the error of a term that is not consistent.
"""


def reference_setting(problem: Problem, method: Method, quadrature_degree: int) -> tuple[Problem, Method]:
    """Return the problem and method that a solution is compared with. They share none of its doubtful choices."""
    mesh_terms.check_second_derivatives(problem.jacobian, problem.unknown)
    finer = problem.restated(problem.mesh, problem.degree + 2, SHRINK)
    strong = method.strong and method.prior is not None and method.prior.is_smooth()
    # No ordinary rule integrates the weak source at a corner, so there the finer solver's own test has to decide.
    strong = strong and ("corners" in cast(Prior, method.prior).settings or not Layers(problem).possible)
    # The weak source needs more points than the strong one.
    extra = 4 + (method.strong and not strong) * (4 if problem.mesh.topological_dimension == 3 else 6)
    degree = max(quadrature_degree + extra, 2 * finer.degree + 2)
    return finer, replace(
        method,
        strong=strong,
        source_stated=False,
        quadrature_degree=degree,
        interpolated=False,
        interpolation_degree=None,
    )


class SharedErrors:
    """The errors that no higher degree reveals, for one solver and the data as they are now. All collective.

    Attributes
    ----------
    data_error, data_warning
        How far Functions among the data may be from what they stand for, and what to tell the user.
    """

    def __init__(self, problem: Problem, method: Method, quadrature_degree: int) -> None:
        self._parameters = problem.parameters
        self._scan = BlindSpots(problem, method.prior, quadrature_degree)
        self._largest: dict[str, float] = {}
        self._nothing = Hidden(np.zeros(problem.mesh.cell_set.size), 0.0, "")
        self.data_error, self.data_warning = rough_data(problem)

    def hidden(
        self, state: State, norm: str, squared_size: float, visible: float, rough: Callable[[], fd.Function]
    ) -> Hidden:
        """Scan an instance, unless earlier scans across the box found nothing that matters beside `visible`."""
        if self._largest.get(norm, np.inf) <= 0.2 * visible and in_box(self._parameters, state.parameters):
            return self._nothing
        rough = functools.cache(rough)
        factor = state.coefficient**2 / (squared_size or 1.0)
        found = self._scan(state.parameters, norm, factor, rough)
        if norm not in self._largest:
            self._largest[norm] = 0.0
            for corner in corners(self._parameters, 2):
                try:
                    self._largest[norm] = max(self._largest[norm], self._scan(corner, norm, factor, rough).size)
                except ValueError:  # the user may never ask for this instance
                    continue
        self._largest[norm] = max(self._largest[norm], found.size)
        return found
