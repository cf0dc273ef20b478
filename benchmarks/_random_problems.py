"""Seeded random problems, each with its solution by stock Firedrake on a mesh that follows all of its features."""

import dataclasses
import itertools

import numpy as np
import torch
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from irksome import Dt, RadauIIA, TimeStepper
from scipy.stats import qmc

import firedrake_enrich as fe

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
NEWTON = LU | {"snes_rtol": 0, "snes_atol": 1e-200, "snes_stol": 1e-7, "snes_linesearch_type": "basic"}
NEWTON |= {"snes_divergence_tolerance": -1}
FAMILY = 4
SPOT = 0.23  # its place along a side
SWITCH_ON = 0.3
DIMENSIONS = {"interval": 1, "triangle": 2, "notched": 2, "quadrilateral": 2, "tetrahedron": 3}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """One problem. Places are shares of the body's length, and `a` is the parameter that places the source.

    A `spot` is a narrow feature of the data on a side. A `second` field has a unit so many times that of the first. In
    time, the source follows a `signal`, which is on for the `pulse` from 0.3 of the span. A steep `law` is a step in
    the conductivity, or in time a latent heat.
    """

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
    spot: str = ""
    spot_width: float = 0.1
    second: float = 0.0
    signal: str = ""
    pulse: float = 0.1
    law: float = 0.0
    rough_outputs: bool = False

    @property
    def dimension(self):
        return DIMENSIONS[self.cell]


def pick(generator, **weights):
    return str(generator.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))


def draw(seed):
    """Return a seed's recipe. Those of one family have the same forms, and so share their kernels."""
    recipe = draw_body(seed)
    rng, forms = np.random.default_rng([2, seed]), np.random.default_rng([3, seed // FAMILY])
    is_scalar, is_solid = recipe.physics != "elasticity", recipe.dimension == 3
    kind = pick(forms, steady=5, in_time=3, two_fields=2) if is_scalar and not is_solid else "steady"
    spot = pick(forms, none=3, flux=1, patch=1, value=1) if recipe.dimension == 2 else "none"
    has_a_law = recipe.physics == "nonlinear" or (kind == "in_time" and forms.random() < 0.3)
    return dataclasses.replace(
        recipe,
        spot=spot * (spot != "none"),
        spot_width=float(10 ** rng.uniform(-2.5, -1)),
        second=(kind == "two_fields") * 10.0 ** rng.choice([-20, 0, 20]),
        signal=pick(forms, switch=2, bell=1) * (kind == "in_time"),
        pulse=float(10 ** rng.uniform(-6, -0.7)),
        law=has_a_law * float(10 ** rng.uniform(-1.5, -0.5)),
        rough_outputs=True,
        goal=[recipe.goal, "highest", "above"][rng.choice(3, p=[0.7, 0.15, 0.15])],
    )


def draw_body(seed):
    """Return the steady part of a seed's recipe, with one field and smooth outputs."""
    rng, forms = np.random.default_rng([0, seed]), np.random.default_rng([1, seed // FAMILY])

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
    taper = 1 + 0.5 * (design.get("length", 1) - 1) * (recipe.spot != "value")  # at the side that has the spot
    across = [(SPOT + recipe.spot_width * side * t) / taper for side in (-1, 1) for t in (0, 0.3, 1, 1.6, 2.4, 3.4, 5)]
    return mesh_on(recipe, [along, _graded(6, across * bool(recipe.spot), [0, 1, *notch], 3)])


def shape(recipe, x, length):
    """Stretch the body, and taper it."""
    taper = 1 + 0.5 * (length - 1) * x[0] / Constant(recipe.metre)
    return [length * x[0], *(y * taper for y in x[1:2]), *x[2:]]


def statement(recipe, V, unknown, mu, dx, ds, time, tanh=tanh):
    """Return the residual, the conditions, the outputs' integrals and the value, as they are written on the body."""
    x, c = SpatialCoordinate(V.mesh()), Constant
    u, v = (split(unknown)[0], TestFunctions(V)[0]) if recipe.second else (unknown, TestFunction(V))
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
    if recipe.signal:  # whose integral is about that of a source that stays on
        z = (time - SWITCH_ON) / c(recipe.pulse)
        heat *= (conditional(And(z > 0, z < 1), 1, 0) if recipe.signal == "switch" else exp(-(z**2))) / c(recipe.pulse)
    z = (t - SPOT) / c(recipe.spot_width)
    spot = (
        unit * (conditional(abs(z) < 1, 1, 0) if recipe.spot == "patch" else exp(-(z**2))) * c(0.1 / recipe.spot_width)
    )
    film_on_left = film * c(1e12 * max(recipe.contrast, 1) if recipe.left == "penalty" else 5)
    inside = conditional(And(s > c(recipe.window[0]), s < c(recipe.window[1])), 1, 0)
    if recipe.physics == "elasticity":

        def flux(w):
            return k * (sym(grad(w)) + mu["b"] / (1 - 2 * mu["b"]) * div(w) * Identity(2))

        def value(w):
            return w[1]

        F, datum = (inner(flux(u), grad(v)) - heat * v[1]) * dx - film * unit * v[0] * ds(2), zero(2)
        on_the_side = v[1]
    else:

        def value(w):
            return (w[0] if w.ufl_shape else w) - offset

        def step(w):
            return (1 + tanh((value(w) / unit - 0.6) / c(recipe.law))) / 2

        def flux(w):
            law = 1 + mu["b"] * atan(value(w) / unit) ** 2 if recipe.physics == "nonlinear" else 1
            return k * (law + step(w) / 2 if recipe.law and not recipe.signal else law) * grad(value(w))

        on_the_side = v

        F = (inner(flux(u), grad(v)) - heat * v) * dx + film * (0.5 + mu["b"]) * value(u) * v * ds(2)
        if recipe.physics == "convection":
            F += c(min(recipe.contrast, 1) if recipe.material != "uniform" else 1) * film * mu["b"] * u.dx(0) * v * dx
        datum = offset + unit * (1 + mu["a"] * cos(pi * t) / c(recipe.aspect**2))
    if recipe.spot == "value":
        datum += as_vector([0, spot]) if recipe.physics == "elasticity" else spot
    elif recipe.spot:
        F -= film * spot * on_the_side * ds(2)
    if recipe.signal:
        stored = value(u) + unit * step(u) / 2 if recipe.law else value(u)
        F += film / metre * Dt(stored) * v * dx
        datum = offset + (datum - offset) * sin(2 * time)
    if recipe.second:  # a substance that the first field makes
        w, q = split(unknown)[1], TestFunctions(V)[1]
        F += (inner(grad(w), grad(q)) * metre**2 / 10 + (w - c(recipe.second) * value(u)) * q) * dx
    bcs = [DirichletBC(V.sub(0) if recipe.second else V, datum, 1)] if recipe.left == "dirichlet" else []
    if not bcs:
        F += film_on_left * inner(u - datum, v) * ds(1)
    outputs = {
        "mean": lambda w: value(w) * dx,
        "window": lambda w: inside * value(w) * dx,
        "energy": lambda w: inner(flux(w), grad(w if recipe.physics == "elasticity" else value(w))) * dx,
    }
    if recipe.second:
        outputs["second"] = lambda w: s * w[1] * dx
    return F, bcs, outputs, value


def _saturating_tanh(y):
    """UFL's derivative of tanh overflows."""
    return tanh(max_value(min_value(y, 30), -30))


def area_above(value, threshold, dx):
    return conditional(value > Constant(threshold), 1, 0) * dx


def places(recipe, shares):
    """Turn ``[point, axis]`` shares of the sides into points of the undeformed mesh."""
    return (
        np.array(shares)[:, : recipe.dimension] * (recipe.metre / np.array([1, recipe.aspect, 1]))[: recipe.dimension]
    )


def _space(recipe, mesh, degree):
    V = (VectorFunctionSpace if recipe.physics == "elasticity" else FunctionSpace)(mesh, "CG", degree)
    return V * V if recipe.second else V


def problem_of(recipe, threshold):
    mesh, mu, time = coarse_mesh(recipe), parameters(recipe), Constant(0)
    V = _space(recipe, mesh, recipe.degree)
    u = Function(V)
    F, bcs, outputs, value = statement(recipe, V, u, mu, dx, ds, time)
    outputs["point"] = places(recipe, [[0.83, 0.31, 0.4]])[0]
    if recipe.rough_outputs:
        outputs |= {"highest": fe.Maximum(value), "above": lambda w: area_above(value(w), threshold, dx)}
    deformation = as_vector(shape(recipe, list(SpatialCoordinate(mesh)), mu.length)) if recipe.deformed else None
    in_time = {"time": (time, 0, 1), "initial": Constant(recipe.offset * recipe.unit)} if recipe.signal else {}
    return fe.Problem(F == 0, u, bcs, mu, outputs=outputs, deformation=deformation, **in_time)


def poor_prior(recipe):
    """Return a smooth guess of the solution's size, which follows the parameters."""

    def guess(x, mu):
        s = x[:, 0] / recipe.metre
        values = recipe.unit * (recipe.offset + 1 + torch.sin(2 * s + mu[:, 2]) * (1 + 0.2 * mu[:, 1]))
        if recipe.second:
            return torch.stack([values, recipe.second * recipe.unit * torch.cos(s)], 1)
        return torch.stack([0.3 * values * s, values * s], 1) if recipe.physics == "elasticity" else values

    return fe.Prior(guess)


def _times(recipe, count):
    """Return steps of a few sizes that end at the switches. After each, and after the start, they grow fourfold."""
    width = recipe.pulse
    walls = [0, SWITCH_ON, SWITCH_ON + width] if recipe.signal == "switch" else [0]
    if recipe.signal == "bell":
        walls += [own for own in SWITCH_ON + width * np.arange(-5, 6, 1.25) if 0 < own < 1]
    times = [1.0]
    for begin, end in itertools.pairwise([*walls, 1]):
        is_graded = recipe.signal == "switch" or begin in (0, walls[-1])
        first = np.clip(width, 1e-3, 0.03) / 4 if end - begin > 2 * width else (end - begin) / 16
        ends = [begin, *(begin + first * 4.0**n for n in range(6 * is_graded) if first * 4.0**n < 0.7 * (end - begin))]
        for low, high in itertools.pairwise([*ends, end]):
            times += np.linspace(low, high, count * int(np.ceil((high - low) / 0.15)), endpoint=False).tolist()
    return np.sort(times)


class Stock:
    """Firedrake's own solution of one design, on the deformed body of a mesh. In time, Irksome takes `steps` per phase.

    The area above a `threshold` is an output. By default that is the mean value.

    Attributes
    ----------
    outputs, values
        The outputs, and the ``[field, point, ...]`` solution at `points`, which fill the undeformed mesh evenly.
    """

    def __init__(self, recipe, design, mesh, degree, steps, threshold=None):
        body, length, quadrature = mesh, design.get("length", 1.0), 2 * degree + 2
        if recipe.deformed:
            x = as_vector(shape(recipe, list(SpatialCoordinate(mesh)), Constant(length)))
            body = Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(x))
        # A direct solver loses a field that is 1e20 times as small, so the second is scaled afterwards.
        second, recipe = recipe.second, dataclasses.replace(recipe, second=float(bool(recipe.second)))
        u = Function(V := _space(recipe, body, degree))
        mu, time = {name: Constant(value) for name, value in design.items()}, Constant(0)
        measures = dx(degree=quadrature), ds(degree=quadrature)
        F, bcs, outputs, value = statement(recipe, V, u, mu, *measures, time, _saturating_tanh)
        u.subfunctions[0].assign(recipe.offset * recipe.unit)
        is_linear = recipe.physics != "nonlinear" and not recipe.law
        options = {"mat_type": "aij"} | (LU | {"snes_type": "ksponly"} if is_linear else NEWTON)
        if recipe.signal:
            self._step(F, u, bcs, time, _times(recipe, steps), options, is_linear)
        else:
            solve(F == 0, u, bcs, solver_parameters=options)
        self.outputs = {name: assemble(output(u)) for name, output in outputs.items()}
        self.threshold = threshold or self.outputs["mean"] / assemble(Constant(1) * dx(body))
        if recipe.rough_outputs:
            lattice = {1: 4 * degree, 2: 3 * degree, 3: 2 * degree}[recipe.dimension]
            self.outputs["highest"] = (
                Function(FunctionSpace(body, "CG", lattice)).interpolate(value(u)).dat.data_ro.max()
            )
            # A step that is smoothed over the gap between quadrature points is integrated to second order.
            rule = {1: 40 * degree, 2: 12 * degree, 3: 5 * degree}[recipe.dimension]
            rule = rule * 2 // 3 if steps < 6 else rule  # across cells of unlike size the order is only one
            slope = dot(grad(value(u)), Jacobian(body))
            width = sqrt(dot(slope, slope)) * 2 / rule + Constant(1e-12 * abs(self.threshold))
            self.outputs["above"] = assemble(
                (1 + erf((value(u) - Constant(self.threshold)) / width)) / 2 * dx(degree=rule)
            )
        shares = qmc.Sobol(3, seed=0).random(1024)
        shares = shares[(shares[:, :2] < 0.5).any(1)] if recipe.cell == "notched" else shares
        self.points = places(recipe, [[0.83, 0.31, 0.4], *shares])
        self._volumes = 1 + 0.5 * (length - 1) * self.points[:, 0] / recipe.metre * (recipe.dimension > 1)
        evaluate = PointEvaluator(mesh, self.points).evaluate
        field = _space(dataclasses.replace(recipe, second=0.0), mesh, degree)
        self.values = [evaluate(Function(field, val=own.dat.data_ro)) for own in u.subfunctions]
        if second:
            self.values[1] *= second
            self.outputs["second"] *= second
        self.outputs["point"] = np.hstack([own[0] for own in self.values])

    @staticmethod
    def _step(F, u, bcs, time, times, options, is_linear):
        size = Constant(1)
        options = options if is_linear else options | {"snes_linesearch_type": "bt", "snes_max_it": 15}
        stepper = TimeStepper(
            F,
            RadauIIA(2),
            time,
            size,
            u,
            bcs=bcs,
            solver_parameters=options,
            stage_type="value",
            constant_jacobian=is_linear,
        )

        def advance(begin, end, halvings):
            time.assign(begin)
            if abs((end - begin) / float(size) - 1) > 1e-6:
                size.assign((end - begin) * (1 - 1e-8))  # so that the last stage sees the data before a switch
                stepper.invalidate_jacobian()
            try:
                stepper.advance()
            except ConvergenceError:
                if halvings == 10:
                    raise
                stepper.set_initial_guess()
                advance(begin, (begin + end) / 2, halvings + 1)
                advance((begin + end) / 2, end, halvings + 1)

        for ends in itertools.pairwise(times):
            advance(*ends, 0)

    def distance(self, values):
        """Return the relative L2 distance of other ``[field, point, ...]`` values."""

        def square(own):
            return np.square(own).reshape(len(own), -1).sum(1) @ self._volumes

        return float(np.sqrt(sum(square(own - right) / square(right) for own, right in zip(values, self.values))))
