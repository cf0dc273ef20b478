"""Pictures of a solution, of its outputs in time, and of a training."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyadjoint import no_annotations
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..core.parallel import whole
from ..enrichment.prior import Prior
from ..mesh.spaces import flattened
from ..problem.parameters import assigned
from ..problem.problem import Problem
from ..solvers.export import on_body
from ..solvers.methods import StandardSolver
from ..solvers.solution import Solution
from .report import Study, Table, as_label

_SLICE_AT = 0.7  # of the way through a solid
_INSIDE = 1e-6  # in reference coordinates; Firedrake's default would paint beyond the boundary
_BOTH_SIGNS = 0.02  # a field gets two colours if its smaller side reaches this share of the other
_MOST_LABELS = 10  # as many as there are colours
# In inches.
_PANEL_WIDTH = 3.6
_PANEL_HEIGHT = 2.9
_SIZE_OF_A_HISTORY = 6, 3.6
_LEGEND_WIDTH = 2


def _grid(mesh: fd.MeshGeometry, axis: int, position: float | None) -> tuple[np.ndarray, list[np.ndarray], str]:
    """Return points on a line, a plane or a slice, the ticks along their axes, and those axes' names."""
    vertices = whole(mesh.comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
    low = vertices.min(0)
    high = vertices.max(0)
    count = 800 if len(low) == 1 else 160
    shares = (np.arange(count) + 0.5) / count
    ticks = [start + (stop - start) * shares for start, stop in zip(low, high)]
    if len(low) == 3:
        if axis not in (0, 1, 2) or not (position is None or low[axis] <= position <= high[axis]):
            raise ValueError(f"A slice needs axis 0, 1 or 2, and a position in the mesh, from {low} to {high}.")
        # Not the middle, where a symmetric solution often vanishes.
        if position is None:
            position = low[axis] + _SLICE_AT * (high[axis] - low[axis])
        ticks[axis] = np.array([position])
    grid = np.meshgrid(*ticks, indexing="ij")
    points = np.stack(grid, -1).reshape(-1, len(low))
    shown = {name: own for name, own in zip("xyz", ticks) if len(own) > 1}
    return points, list(shown.values()), "".join(shown)


class _Canvas:
    """Evaluates UFL at fixed points, with NaN outside the mesh. Collective."""

    def __init__(self, mesh: fd.MeshGeometry, points: np.ndarray) -> None:
        tolerance = mesh.tolerance
        self._cloud = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", tolerance=_INSIDE)
        mesh.tolerance = tolerance
        self._comm = mesh.comm

    def __call__(self, expression: Expr) -> np.ndarray:
        """Return ``[point, component]`` values."""
        expression = flattened(expression)

        def space(cloud: fd.MeshGeometry) -> WithGeometry:
            return (
                fd.VectorFunctionSpace(cloud, "DG", 0, dim=len(expression))
                if expression.ufl_shape
                else fd.FunctionSpace(cloud, "DG", 0)
            )

        here = fd.Function(space(self._cloud)).interpolate(expression)
        ordered = fd.Function(space(self._cloud.input_ordering)).assign(np.nan).interpolate(here)
        return self._comm.bcast(ordered.dat.data_ro.reshape(-1, here.function_space().value_size))


def _pulled(given: Any, problem: Problem) -> Expr:
    exact = problem.in_own_time(ufl.as_ufl(given))
    shape = problem.deformation
    return shape(exact) if shape and list(extract_domains(exact)) == [shape.mesh] else exact


def _plain_beside(solution: Solution) -> Solution:
    options = solution.model.options
    solver = StandardSolver(
        solution.model.problem, nullspace=options.nullspace, steps=options.steps, tableau=options.tableau
    )
    return Solution(solver.solve().result, solution.label)


def _draw(axes: Axes, title: str, values: np.ndarray, ticks: list[np.ndarray], names: str) -> None:
    axes.set(title=title, xlabel=names[0])
    if len(ticks) == 1:
        axes.plot(ticks[0], values, linewidth=1)
        axes.ticklabel_format(axis="y", scilimits=(-3, 4))
        return
    low = np.nanmin(values)
    high = np.nanmax(values)
    size = max(-low, high)
    colours: dict[str, Any] = {}
    if min(-low, high) > _BOTH_SIGNS * size:
        colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    image = axes.pcolormesh(*ticks, values.reshape(len(ticks[0]), -1).T, rasterized=True, **colours)
    axes.set(aspect="equal", ylabel=names[1])
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.8)
    bar.formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]


@no_annotations
def pictures(
    solution: Solution, exact: Any = None, component: int = 0, axis: int = 2, position: float | None = None
) -> Study:
    """Draw a solution, its prior and the prior's derivatives, the correction, and the errors. Collective.

    Parameters
    ----------
    solution
        The solution.
    exact
        A UFL expression, a ``Function`` or a more accurate `Solution`. With it, the errors of plain FEM, of the prior
        and of the solution are drawn too.
    component
        Which component of a vector to draw, or of all the fields of a mixed space in turn.
    axis, position
        In 3D, the slice is normal to this axis, at this coordinate.

    Returns
    -------
    Study
        The table has the least and the greatest value in each picture.
    """
    mesh = solution.space.mesh().unique()
    model = solution.model
    if (shape := model.problem.deformation) is None:
        drawn, ticks, names = _grid(mesh, axis, position)
        points = drawn
    else:
        with assigned(model.problem.parameters, solution.parameters):
            body = shape.body()
        drawn, ticks, names = _grid(body, axis, position)
        origins = fd.Function(body.coordinates.function_space().reconstruct(mesh=mesh)).interpolate(
            fd.SpatialCoordinate(mesh)
        )
        points = _Canvas(body, drawn)(on_body(origins, body))
        points = np.nan_to_num(points, nan=3 * np.nanmax(abs(points)))  # outside the mesh too
    canvases: dict[fd.MeshGeometry, _Canvas] = {}

    def sample(expression: Expr) -> np.ndarray:
        (domain,) = extract_domains(expression) or [mesh]
        if domain not in canvases:
            canvases[domain] = _Canvas(domain, points)
        return canvases[domain](expression)[:, component]

    def of_solution(other: Solution) -> np.ndarray:
        inside = ~np.isnan(sample(other.correction))
        values = np.full(len(points), np.nan)
        components = other.at(points[inside]).reshape(inside.sum(), -1)
        values[inside] = components[:, component]
        return values

    fields = {"solution": of_solution(solution)}
    prior = solution.trial.method.prior
    inside = ~np.isnan(fields["solution"])
    if prior is not None:
        first = "xyz".index(names[0])
        derivatives = {"prior": (), f"prior, d/d{names[0]}": (first,), f"prior, d²/d{names[0]}²": (first, first)}
        columns = np.full((len(points), len(derivatives)), np.nan)
        columns[inside] = solution.prior_at(points[inside], [(component, axes) for axes in derivatives.values()])
        fields |= dict(zip(derivatives, columns.T)) | {"correction": sample(solution.correction)}
    if exact is not None:
        with assigned(solution.trial.parameters, solution.state.parameters):
            truth = of_solution(exact) if isinstance(exact, Solution) else sample(_pulled(exact, model.problem))
            if prior is not None:
                rival = _plain_beside(solution)
                fields["error of plain FEM"] = of_solution(rival) - truth
                fields["error of the prior"] = fields["prior"] - truth
        fields["error of the solution"] = fields["solution"] - truth
    width = min(len(fields), 4 if len(fields) > 6 else 3)
    height = -(-len(fields) // width)
    figure = Figure(figsize=(_PANEL_WIDTH * width, _PANEL_HEIGHT * height), layout="constrained")
    for number, (title, values) in enumerate(fields.items(), start=1):
        _draw(figure.add_subplot(height, width, number), title, values, ticks, names)
    if mesh.geometric_dimension == 3:
        figure.suptitle(f"{'xyz'[axis]} = {drawn[0, axis]:.3g}")
    rows = [[title, float(np.nanmin(values)), float(np.nanmax(values))] for title, values in fields.items()]
    return Study(Table(["field", "min", "max"], rows), figure)


def history(prior: Prior) -> Study:
    """Plot the loss during a prior's training.

    Parameters
    ----------
    prior
        A prior from `train`.

    Returns
    -------
    Study
        The table has the loss at up to 11 iterations. ``prior.history`` has them all.
    """
    if not prior.history:
        raise ValueError("This prior has no history, since train did not make it.")
    iteration, seconds, loss, held_out = (prior.history[key] for key in ("iteration", "seconds", "loss", "held_out"))
    figure = Figure(figsize=_SIZE_OF_A_HISTORY, layout="constrained")
    axes = figure.subplots()
    axes.semilogy(iteration, loss, label="training points")
    axes.semilogy(iteration, held_out, label="held-out points")
    axes.set(xlabel="iteration", ylabel="loss")
    axes.legend()
    shown = np.unique(np.linspace(0, len(iteration) - 1, 11).astype(int))
    rows = [[int(iteration[i]), float(seconds[i]), float(loss[i]), float(held_out[i])] for i in shown]
    return Study(Table(["iteration", "seconds", "loss", "held out"], rows), figure)


def histories(solutions: Solution | Sequence[Solution] | Mapping[str, Solution], *names: str) -> Study:
    """Plot outputs against time, with a panel for each output and a curve for each solution. Collective.

    Parameters
    ----------
    solutions
        One or several solutions of a problem in time. The keys of a dict label them, and otherwise their parameters.
    *names
        The outputs. The default is all.

    Returns
    -------
    Study
        The table has a row for each solution and time. An output named "time" is in the column ``"time (output)"``.
    """
    if isinstance(solutions, Mapping):
        labelled = list(solutions.items())
    else:
        given = [solutions] if isinstance(solutions, Solution) else list(solutions)
        labelled = [(", ".join(f"{k} = {value:.3g}" for k, value in own.parameters.items()), own) for own in given]
    if not labelled or not (names := names or tuple(labelled[0][1].model.problem.outputs)):
        raise ValueError("histories needs at least one solution, of a problem with outputs.")
    width, height = _SIZE_OF_A_HISTORY
    figure = Figure(figsize=(width + _LEGEND_WIDTH, height * (1 + len(names)) / 2), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    rows = []
    for number, (label, solution) in enumerate(labelled):
        titles = ["solution", "time"]
        columns = [solution.times]
        for axes, name in zip(panels, names):
            values = solution.history(name)
            for title in [name] if values.ndim == 1 else [f"{name}[{k}]" for k in range(values.shape[1])]:
                titles.append(f"{title} (output)" if title in titles else title)
            columns.append(values)
            first, *_ = axes.plot(solution.times, values, color=f"C{number}")
            first.set_label(as_label(textwrap.fill(str(label), 32)) if axes is panels[0] else None)
            axes.set_ylabel(as_label(name))
        rows += [[label, *row] for row in np.column_stack(columns).tolist()]
    panels[-1].set_xlabel("time")
    if 1 < len(labelled) <= _MOST_LABELS:
        figure.legend(loc="outside right upper", fontsize="small")
    return Study(Table(titles, rows), figure)
