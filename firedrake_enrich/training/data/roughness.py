"""Says whether a solution is rough in time, which a network cannot learn from the residual. Collective."""

import numpy as np

from ...prior.graph import Node, ordered, symbols
from ...problem.parameters import box_vertices
from ...support.numerics import rms
from ...symbolic.equations import Equations, with_unknown
from ...symbolic.scales import Scales
from ...symbolic.signals import Signals

_POINTS = 1000
_DESIGNS = 8
_MISMATCH = 1e-2  # of what a condition's terms are worth; a curved side's facets leave less
_CONSTANT = 1e-12


def _switches(equations: Equations) -> bool:
    problem = equations.problem
    domain = equations.domain
    signals = Signals(problem, (domain.low + domain.high) / 2)
    designs = box_vertices(problem.parameters, _DESIGNS) + problem.parameters.sample(_DESIGNS)
    return any(len(signals.switches(design)) for design in designs)


def _starts_with_a_kink(equations: Equations) -> bool:
    initial = equations.initial
    if any(node.op in ("where", "abs", "sign") and symbols([node], "x") for node in ordered(initial)):
        return True
    fields = [node for node in ordered(initial) if node.op == "leaf" and node.value.kind == "field"]
    values = equations.evaluate(fields, equations.domain.probes(_POINTS)) if fields else np.zeros((1, 1))
    return bool((np.ptp(values, axis=0) > _CONSTANT * abs(values).max(0)).any())


def _starts_off_its_conditions(equations: Equations, scales: Scales) -> bool:
    domain = equations.domain
    rows = [*equations.boundary_rows(), *equations.constraints]
    sizes = [scales.sensitivity(row, domain, equations.pace) for row in rows]
    misses: list[Node] = [row / size for row, size in zip(with_unknown(rows, equations.initial), sizes)]
    equations.load(misses)
    points = domain.facet_vertices(domain.boundary)
    points.mu[:, -1] = equations.problem.span.start
    return rms(np.nan_to_num(equations.evaluate(misses, points))) > _MISMATCH


def cause_of_roughness(equations: Equations, scales: Scales) -> str | None:
    """Return it in words, if there is one."""
    if _switches(equations):
        return "the data switch in time"
    if _starts_with_a_kink(equations):
        return "the initial state has a jump or a kink"
    if _starts_off_its_conditions(equations, scales):
        return "the initial state does not meet the boundary conditions"
    return None
