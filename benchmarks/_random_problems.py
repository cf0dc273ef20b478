"""Seeded random problems, each with its solution by stock Firedrake on a mesh that follows all of its features."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from scipy.stats import qmc

import firedrake_enrich as fe

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
NEWTON = LU | {"snes_rtol": 0, "snes_atol": 1e-200, "snes_stol": 1e-7, "snes_linesearch_type": "basic"}
NEWTON |= {"snes_divergence_tolerance": -1}
FAMILY = 4
DIMENSIONS = {"interval": 1, "triangle": 2, "notched": 2, "quadrilateral": 2, "tetrahedron": 3}


@dataclass(frozen=True)
class Recipe:
    """One problem. Places are shares of the body's length, and `a` is the parameter that places the source."""

    cell: str
    columns: int
    degree: int
    physics: str
    aspect: float
    metre: float
    conductivity: float
    unit: float
    offset: float
    contrast: float
    material: str
    interface: float
    source: str
    width: float
    left: str
    deformed: bool
    poisson: float
    window: tuple
    tolerance: float
    goal: str | None

    @property
    def dimension(self):
        return DIMENSIONS[self.cell]

    @property
    def is_rough(self):
        """Whether the equation's data jump inside cells, or have a peak of under a fifth of their width."""
        is_narrow = self.source == "peak" and self.width < 0.2 / self.columns
        return is_narrow or self.material == "cut" or self.source in ("strip", "moving")


def draw(seed):
    """Return a seed's recipe. Those of one family have the same forms, and so share their kernels."""
    rng, forms = np.random.default_rng([0, seed]), np.random.default_rng([1, seed // FAMILY])

    def pick(generator, **weights):
        return str(generator.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))

    def decades(low, high):
        return float(10 ** rng.uniform(low, high))

    cell = pick(forms, interval=2, triangle=5.5, quadrilateral=1.5, tetrahedron=0.8)
    cell = pick(rng, triangle=3, notched=1) if cell == "triangle" else cell
    physics = pick(forms, diffusion=5, nonlinear=2, convection=1, elasticity=2 * (DIMENSIONS[cell] == 2))
    is_elastic, is_solid = physics == "elasticity", cell == "tetrahedron"
    columns = 4 if is_solid else int(rng.choice([4, 8, 12]))
    material = pick(forms, uniform=1, two=1)
    material = pick(rng, aligned=3, cut=2) if material == "two" else material
    source = pick(forms, smooth=3, peak=2, fixed=3, moving=2)
    source = pick(rng, aligned=1, strip=2) if source == "fixed" else source
    left = pick(forms, dirichlet=5, film=4)
    left = pick(rng, penalty=1, robin=not is_elastic) if left == "film" else left
    start = rng.uniform(0.1, 0.7)
    return Recipe(
        cell=cell,
        columns=columns,
        degree=1 if is_solid else int(forms.integers(1, 3)),
        physics=physics,
        aspect=decades(0, 1 if is_elastic or cell == "notched" else 3) if rng.random() < 0.5 else 1.0,
        metre=decades(-4, 2),
        conductivity=decades(-3, 9),
        unit=decades(-6, 3),
        offset=float(rng.choice([0, 0, 5])) * (not is_elastic),
        contrast=decades(-4, 4) if is_elastic else decades(-6, 6) if rng.random() < 0.4 else decades(-1, 1),
        material=material,
        interface=0.25 if material == "aligned" else rng.uniform(0.15, 0.4),
        source=source,
        width=decades(-2.5, -1),
        left=left,
        deformed=bool(forms.random() < 0.3),
        poisson=float(rng.choice([0.4, 0.4, 0.4999])),
        window=(start, start + decades(-2.5, -0.6)),
        tolerance=decades(-3, -1.5) if is_solid else decades(-5, -2),
        goal=[None, "mean", "point", "window", "energy"][rng.integers(5)],
    )


def parameters(recipe):
    ranges = {"k": (recipe.contrast / 3, recipe.contrast * 3) if recipe.material != "uniform" else (0.3, 3)}
    ranges["b"] = (0.2, recipe.poisson) if recipe.physics == "elasticity" else (0, 3)
    ranges["a"] = (0.55, 0.85)
    return fe.Parameters(**ranges, **{"length": (0.7, 1.5)} if recipe.deformed else {})


def strip(recipe, a):
    """Return the ends of a source that a conditional places."""
    if recipe.source == "aligned":
        return 0.5, 0.75
    centre = a if recipe.source == "moving" else 0.66
    return centre - recipe.width, centre + recipe.width


def mesh_on(recipe, lines):
    """Return the mesh between some lines, given as shares of each side. The sides are marked as in a box."""
    sides = recipe.metre / np.array([1, recipe.aspect, 1])
    lines = [side * np.array(own) for side, own in zip(sides, lines)]
    if recipe.dimension == 3:
        return TensorBoxMesh(*lines)
    if recipe.dimension == 1:
        mesh = IntervalMesh(len(lines[0]) - 1, 0, len(lines[0]) - 1)
        x = mesh.coordinates.copy(deepcopy=True)
        x.dat.data[:] = lines[0][x.dat.data_ro.round().astype(int)]
        return Mesh(x)
    if recipe.cell != "notched":
        return TensorRectangleMesh(*lines[:2], quadrilateral=recipe.cell == "quadrilateral")
    x = np.array(list(itertools.product(*lines[:2])))
    rows = len(lines[1])
    boxes = [i * rows + j for i in range(len(lines[0]) - 1) for j in range(rows - 1)]
    boxes = [box for box in boxes if (x[box] < (0.5 - 1e-9) * sides[:2]).any()]
    used, cells = np.unique(
        [[box, box + step, box + rows + 1] for box in boxes for step in (1, rows)], return_inverse=True
    )
    plex = plex_from_cell_list(2, cells.reshape(-1, 3), x[used], COMM_WORLD)
    for face in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(face) == 1:
            middle = plex.computeCellGeometryFVM(face)[1] / sides[:2]
            on_side = np.isclose(middle[[0, 0, 1, 1]], [0, 1, 0, 1], rtol=0, atol=1e-9)
            plex.setLabelValue("Face Sets", face, 1 + int(np.argmax([*on_side, True])))
    return Mesh(plex)


def coarse_mesh(recipe):
    rows = 2 if recipe.dimension == 3 else max(2, recipe.columns // 4 * 2)
    return mesh_on(recipe, [np.linspace(0, 1, count + 1) for count in (recipe.columns, rows, 2)])


def _graded(count, features, singular, layers):
    near = [
        place + side * 0.3 / count * 0.15**layer for place in singular for side in (-1, 1) for layer in range(layers)
    ]
    lines = np.array([0, 1, *features, *singular])
    for line in [*near, *np.linspace(0, 1, count + 1)]:
        lines = np.append(lines, line) if abs(lines - line).min() > 1e-7 else lines
    return np.unique(lines[(lines >= 0) & (lines <= 1)].round(14))


def fitted_mesh(recipe, design):
    """Return a finer mesh with a line at each jump, and more at peaks and corners."""
    features, singular = [*recipe.window], [0, *[recipe.interface] * (recipe.material != "uniform")]
    if recipe.source == "peak":
        features += [design["a"] + recipe.width * side * t for side in (-1, 1) for t in (0.3, 0.9, 1.6, 2.4, 3.4, 5)]
    elif recipe.source != "smooth":
        features += strip(recipe, design["a"])
    notch = [0.5] * (recipe.cell == "notched")
    if recipe.dimension == 3:
        return mesh_on(recipe, [_graded(8, features, singular, 1), np.linspace(0, 1, 5), np.linspace(0, 1, 5)])
    along = _graded(16 if recipe.dimension == 2 else 64, features, [*singular, 1, *notch], 3)
    return mesh_on(recipe, [along, _graded(6, [], [0, 1, *notch], 3)])


def shape(recipe, x, length):
    """Stretch the body, and taper it."""
    taper = 1 + 0.5 * (length - 1) * x[0] / Constant(recipe.metre)
    return [length * x[0], *(y * taper for y in x[1:2]), *x[2:]]


def statement(recipe, V, u, mu, dx, ds):
    """Return the residual, the conditions and the outputs' integrals, as they are written on the body."""
    x, v, c = SpatialCoordinate(V.mesh()), TestFunction(V), Constant
    metre, unit, offset = c(recipe.metre), c(recipe.unit), c(recipe.offset * recipe.unit)
    s = x[0] / metre / (mu["length"] if recipe.deformed else 1)
    t = x[1] / c(recipe.metre / recipe.aspect) if len(x) > 1 else c(0)
    k = mu["k"] if recipe.material == "uniform" else conditional(s < c(recipe.interface), mu["k"], 1)
    k = c(recipe.conductivity) * k * (1 + 0.3 * s)
    if recipe.source == "smooth":
        heat = 1 + sin(6 * mu["a"] * s) * (1 + t)
    elif recipe.source == "peak":
        heat = exp(-(((s - mu["a"]) / c(recipe.width)) ** 2)) * (1 + t) / c(recipe.width)
    else:
        low, high = (end if recipe.source == "moving" else c(end) for end in strip(recipe, mu["a"]))
        heat = conditional(And(s > low, s < high), mu["a"] * (1 + t) / (high - low), 0)
    heat, film = c(recipe.conductivity) * unit / metre**2 * heat, c(recipe.conductivity) / metre
    film_on_left = film * c(1e12 * max(recipe.contrast, 1) if recipe.left == "penalty" else 5)
    inside = conditional(And(s > c(recipe.window[0]), s < c(recipe.window[1])), 1, 0)
    if recipe.physics == "elasticity":

        def flux(w):
            return k * (sym(grad(w)) + mu["b"] / (1 - 2 * mu["b"]) * div(w) * Identity(2))

        def value(w):
            return w[1]

        F, datum = (inner(flux(u), grad(v)) - heat * v[1]) * dx - film * unit * v[0] * ds(2), zero(2)
    else:

        def value(w):
            return w - offset

        def flux(w):
            return k * (1 + mu["b"] * atan(value(w) / unit) ** 2 if recipe.physics == "nonlinear" else 1) * grad(w)

        F = (inner(flux(u), grad(v)) - heat * v) * dx + film * (0.5 + mu["b"]) * value(u) * v * ds(2)
        if recipe.physics == "convection":
            F += c(min(recipe.contrast, 1) if recipe.material != "uniform" else 1) * film * mu["b"] * u.dx(0) * v * dx
        datum = offset + unit * (1 + mu["a"] * cos(pi * t) / c(recipe.aspect**2))
    bcs = [DirichletBC(V, datum, 1)] if recipe.left == "dirichlet" else []
    if not bcs:
        F += film_on_left * inner(u - datum, v) * ds(1)
    outputs = {
        "mean": lambda w: value(w) * dx,
        "window": lambda w: inside * value(w) * dx,
        "energy": lambda w: inner(flux(w), grad(w)) * dx,
    }
    return F, bcs, outputs


def places(recipe, shares):
    """Turn ``[point, axis]`` shares of the sides into points of the undeformed mesh."""
    return (
        np.array(shares)[:, : recipe.dimension] * (recipe.metre / np.array([1, recipe.aspect, 1]))[: recipe.dimension]
    )


def _space(recipe, mesh, degree):
    return (VectorFunctionSpace if recipe.physics == "elasticity" else FunctionSpace)(mesh, "CG", degree)


def problem_of(recipe):
    mesh, mu = coarse_mesh(recipe), parameters(recipe)
    V = _space(recipe, mesh, recipe.degree)
    u = Function(V)
    F, bcs, outputs = statement(recipe, V, u, mu, dx, ds)
    outputs["point"] = places(recipe, [[0.83, 0.31, 0.4]])[0]
    deformation = as_vector(shape(recipe, list(SpatialCoordinate(mesh)), mu.length)) if recipe.deformed else None
    return fe.Problem(F == 0, u, bcs, mu, outputs=outputs, deformation=deformation)


def poor_prior(recipe):
    """Return a smooth guess of the solution's size, which follows the parameters."""

    def guess(x, mu):
        s = x[:, 0] / recipe.metre
        values = recipe.unit * (recipe.offset + 1 + torch.sin(2 * s + mu[:, 2]) * (1 + 0.2 * mu[:, 1]))
        return torch.stack([0.3 * values * s, values * s], 1) if recipe.physics == "elasticity" else values

    return fe.Prior(guess)


class Stock:
    """Firedrake's own solution of one design, on the deformed body of a mesh.

    Attributes
    ----------
    outputs, values
        The outputs, and the solution at `points`, which fill the undeformed mesh evenly.
    """

    def __init__(self, recipe, design, mesh, degree, quadrature):
        body, length = mesh, design.get("length", 1.0)
        if recipe.deformed:
            x = as_vector(shape(recipe, list(SpatialCoordinate(mesh)), Constant(length)))
            body = Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(x))
        u = Function(V := _space(recipe, body, degree))
        mu = {name: Constant(value) for name, value in design.items()}
        F, bcs, outputs = statement(recipe, V, u, mu, dx(degree=quadrature), ds(degree=quadrature))
        u.assign(recipe.offset * recipe.unit)
        solve(
            F == 0, u, bcs, solver_parameters=NEWTON if recipe.physics == "nonlinear" else LU | {"snes_type": "ksponly"}
        )
        self.outputs = {name: assemble(output(u)) for name, output in outputs.items()}
        shares = qmc.Sobol(3, seed=0).random(1024)
        shares = shares[(shares[:, :2] < 0.5).any(1)] if recipe.cell == "notched" else shares
        self.points = places(recipe, [[0.83, 0.31, 0.4], *shares])
        self._volumes = 1 + 0.5 * (length - 1) * self.points[:, 0] / recipe.metre * (recipe.dimension > 1)
        self.values = PointEvaluator(mesh, self.points).evaluate(Function(_space(recipe, mesh, degree), val=u.dat))
        self.outputs["point"] = self.values[0]

    def distance(self, values):
        """Return the relative L2 distance of other values at the points."""
        squares = [
            np.square(own).reshape(len(own), -1).sum(1) @ self._volumes for own in (values - self.values, self.values)
        ]
        return float(np.sqrt(squares[0] / squares[1]))
