"""Studies of accuracy: convergence in h, and gains over sampled parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from tqdm import tqdm

from ..enrichment.prior import Prior
from ..mesh.cells import longest_edge
from ..problem.parameters import Samples, key_of, read_or_draw
from ..problem.problem import Problem
from ..solvers.methods import AdditiveSolver, StandardSolver
from ..solvers.solution import Solution
from ..solvers.solver import Solver
from .report import Study, Table, as_label

PLAIN = "plain"

Methods = Prior | Mapping[str, Prior | Callable[[Problem], Solver]]

# In inches.
_SIZE_OF_A_PLOT = 8, 4.2
_MARGINS = 1.2
_ROW_HEIGHT = 0.35


def solver_makers(methods: Methods) -> dict[str, Callable[[Problem], Solver]]:
    """Return a solver factory for each label, with plain FEM first."""
    given = {"additive": methods} if isinstance(methods, Prior) else methods
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise TypeError("methods must be a Prior, or a dict whose values are priors or functions problem -> solver.")

    def maker(method: Any) -> Callable[[Problem], Solver]:
        return (lambda problem: AdditiveSolver(problem, method)) if isinstance(method, Prior) else method

    return {PLAIN: StandardSolver} | {label: maker(method) for label, method in given.items()}


def spaces(
    problem: Problem, meshes: Sequence[fd.MeshGeometry] | None, degrees: Sequence[int] | None
) -> Iterator[Problem]:
    """Restate the problem for each degree and mesh. Collective."""
    if any(given is not None and not len(given) for given in (meshes, degrees)):
        raise ValueError("A study needs at least one mesh and one degree.")
    for degree, mesh in itertools.product(degrees or [problem.degree], meshes or [problem.mesh]):
        yield problem.on(mesh, degree)


def progress(problem: Problem, title: str, *lengths: Sequence | Mapping | None) -> tqdm:
    """Return a bar over the product of some lengths, which shows in a terminal on the first rank."""
    total = 1
    for items in lengths:
        total *= 1 if items is None else len(items)
    return tqdm(total=total, desc=title, disable=True if problem.comm.rank else None, leave=False, delay=1)


class Truth:
    """An exact solution, or a solver whose solutions stand in for it and are computed once."""

    def __init__(self, exact: Any) -> None:
        self._exact = exact
        self._known: dict[tuple, Solution] = {}

    def error(self, solution: Solution, norm: str) -> float:
        """Return a solution's relative error. Collective."""
        if self._exact is None:
            return solution.estimate(norm)
        if not isinstance(self._exact, Solver):
            return solution.relative_error(self._exact, norm)
        key = key_of(solution.parameters)
        if key not in self._known:
            (self._known[key],) = self._exact.solve_many([solution.parameters])
        return solution.relative_error(self._known[key], norm)


def _ratio(plain_error: Any, error: Any) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(plain_error, error)


def convergence(
    problem: Problem,
    methods: Methods,
    exact: Any,
    meshes: Sequence[fd.MeshGeometry],
    degrees: Sequence[int] | None = None,
    at: Mapping[str, float] | None = None,
    norm: str = "L2",
) -> Study:
    """Measure each method's error on a sequence of meshes, and fit its order. Collective.

    Parameters
    ----------
    problem
        The problem, on any mesh.
    methods
        A prior, for the additive method; or a dict from labels to priors or to functions ``problem -> solver``.
        Plain FEM is added as ``"plain"``, unless that label is given.
    exact
        Anything that `Solution.relative_error` takes; a solver of ``problem.on(...)`` whose solutions serve as the
        reference; or None, to use each solution's own estimate.
    meshes
        Meshes of the problem's domain.
    degrees
        Lagrange degrees. The default is the problem's.
    at
        Parameter values. Those left out keep their present value.
    norm
        As for `Solution.relative_error`.

    Returns
    -------
    Study
        The columns are method, degree, h, unknowns, error, gain and the order fitted over all meshes.
    """
    makers = solver_makers(methods)
    truth = Truth(exact)
    series: dict[tuple[int, str], list[tuple[float, int, float]]] = {}
    with progress(problem, "Convergence", makers, meshes, degrees) as bar:
        for level in spaces(problem, meshes, degrees):
            h = longest_edge(level.mesh)
            for label, make in makers.items():
                (solution,) = make(level).solve_many([at or {}])
                point = h, level.space.dim(), truth.error(solution, norm)
                series.setdefault((level.degree, label), []).append(point)
                bar.update()
    rows = []
    figure = Figure(figsize=_SIZE_OF_A_PLOT, layout="constrained")
    axes = figure.subplots()
    for (degree, label), points in series.items():
        sizes, _, errors = np.array(points).T
        fits = len(set(sizes)) > 1 and errors.all()
        order = float("nan")
        if fits:
            order, _ = np.polyfit(np.log(sizes), np.log(errors), 1).tolist()
        ratios = _ratio([error for *_, error in series[degree, PLAIN]], errors)
        rows += [[label, degree, *point, float(gain), order] for point, gain in zip(points, ratios)]
        style = {"color": f"C{list(makers).index(label)}", "marker": "os^vD<>"[(degree - 1) % 7]}
        axes.loglog(sizes, errors, label=as_label(f"{label}, P{degree}: order {order:.2f}"), **style)
    ticks = sorted({h for points in series.values() for h, _, _ in points})
    axes.set(xlabel="h", ylabel=f"relative {norm} error", xticks=ticks, xticklabels=[f"{h:.2g}" for h in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside right upper", fontsize="small")
    return Study(Table(["method", "degree", "h", "unknowns", "error", "gain", "order"], rows), figure)


def gains(
    problem: Problem,
    methods: Methods,
    exact: Any,
    samples: int | Samples = 50,
    meshes: Sequence[fd.MeshGeometry] | None = None,
    degrees: Sequence[int] | None = None,
    norm: str = "L2",
) -> Study:
    """Measure the plain error over the enriched one, on the same space, for many parameter values. Collective.

    Parameters
    ----------
    problem, methods, exact, degrees, norm
        As for `convergence`.
    samples
        Parameter values, or how many to draw with seed 0.
    meshes
        The default is the problem's own mesh.

    Returns
    -------
    Study
        The columns are method, degree, h, and the gains' min, max, mean and std.
    """
    makers = solver_makers(methods)
    truth = Truth(exact)
    designs = read_or_draw(problem.parameters, samples)
    if not designs or len(makers) == 1:
        raise ValueError("gains needs at least one sample, and one method besides plain FEM.")
    rows = []
    spreads = []
    with progress(problem, "Gains", makers, meshes, degrees, designs) as bar:
        for level in spaces(problem, meshes, degrees):
            h = longest_edge(level.mesh)
            errors = {}
            for label, make in makers.items():
                errors[label] = np.empty(len(designs))
                for i, solution in enumerate(make(level).solve_many(designs)):
                    errors[label][i] = truth.error(solution, norm)
                    bar.update()
                if label != PLAIN:
                    spreads.append(ratios := _ratio(errors[PLAIN], errors[label]))
                    rows.append(
                        [label, level.degree, h, *(float(f(ratios)) for f in (np.min, np.max, np.mean, np.std))]
                    )
    figure = Figure(figsize=(8, _MARGINS + _ROW_HEIGHT * len(rows)), layout="constrained")
    axes = figure.subplots()
    for position, ratios in enumerate(spreads):
        axes.semilogx(ratios, np.full(len(ratios), position), "|", color="C0", markersize=10)
        axes.semilogx(ratios.mean(), position, "o", color="C3")
    labels = [as_label(f"{label}, P{degree}, h = {h:.2g}") for label, degree, h, *_ in rows]
    axes.set_yticks(range(len(rows)), labels)
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel=f"gain in {norm}: each design, and the mean", ylim=(len(rows) - 0.5, -0.5))
    return Study(Table(["method", "degree", "h", "min", "max", "mean", "std"], rows), figure)
