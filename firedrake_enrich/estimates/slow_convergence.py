"""How much of an error is left beyond the degree k + 2, where a strong singularity makes that a large share.

There the squared energy of the error falls as C / pᵝ (Babuška and Suri, 1987). The steps from k to k + 1 and on to
k + 2 give β, and with it the sum of all later steps. All collective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..enrichment.nodes import moved_modes
from ..fem.model import Model
from ..fem.results import Result
from ..problem.sharp_edges import has_junctions

_RATES = np.geomspace(0.1, 30, 200)  # slower ones cannot be told from none


def may_converge_slowly(model: Model) -> bool:
    """Say whether materials meet at a corner, or a load or a Dirichlet datum of this design is finer than the cells."""
    problem = model.problem
    if any(load.point_loads for load in problem.stand_ins.loads.values()):
        return True
    if problem.mesh.topological_dimension > 1 and model.for_present_data("junctions", lambda: has_junctions(problem)):
        return True
    return model.missed_loads.is_rough() or model.missed_boundary_data.is_rough()


def tail_factor(results: list[Result], energy: Callable[[np.ndarray], float]) -> float:
    """Return the last of three degrees' error, over its step from the one before. The `energy` is in its space."""
    spaces = [own.model.problem.space for own in results]
    rows = [moved_modes(own.state().values[None], space, spaces[-1])[0] for own, space in zip(results, spaces)]
    first, second = map(energy, np.diff(rows, axis=0))
    degree = max(results[0].model.problem.degree, 1)
    errors = np.arange(degree, degree + 3)[:, None] ** -_RATES
    steps = -np.diff(errors, axis=0)
    return float(np.interp(second / (first or np.inf), (steps[1] / steps[0])[::-1], (errors[2] / steps[1])[::-1]))
