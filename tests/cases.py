"""Problems and priors that several test files use. Sharing them also shares their compiled kernels."""

import functools

import numpy as np
import pytest
import torch
from firedrake import *
from firedrake.mesh import plex_from_cell_list

import firedrake_enrich as fe

# Measuring the gain compiles four solvers, and warns of the brief trainings that tests make.
train = functools.partial(fe.train, measure=False)


def on_two_ranks_too(*values):
    """Mark one case of a test whose other cases take the same parallel paths."""
    return pytest.param(*values, marks=pytest.mark.mpi)


def box(cell, n, comm=COMM_WORLD):
    return {
        "interval": lambda: UnitIntervalMesh(n, comm=comm),
        "triangle": lambda: UnitSquareMesh(n, n, comm=comm),
        "quadrilateral": lambda: UnitSquareMesh(n, n, quadrilateral=True, comm=comm),
        "tetrahedron": lambda: UnitCubeMesh(n, n, n, comm=comm),
        "hexahedron": lambda: UnitCubeMesh(n, n, n, hexahedral=True, comm=comm),
    }[cell]()


def arguments(mesh, degree=1):
    V = FunctionSpace(mesh, "CG", degree)
    return V, TrialFunction(V), TestFunction(V)


def wave(x, k):
    return sin(k * sum(x[i] / (i + 1) for i in range(len(x))) + 0.5)


def torch_wave(x, mu):
    return torch.sin(mu[:, 0] * (x / torch.arange(1, x.shape[1] + 1, device=x.device)).sum(1) + 0.5)


def crude(x, mu):
    """The wave with a smooth error that meets no boundary condition."""
    return torch_wave(x, mu) + 0.05 * torch.cos(2 * x + 0.3).prod(1)


def poisson(mesh, degree=1):
    V, u, v = arguments(mesh, degree)
    mu = fe.Parameters(k=(2, 4))
    exact = wave(SpatialCoordinate(mesh), mu.k)
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, exact, "on_boundary"), parameters=mu), exact


def every_term(mesh, degree=1):
    """Tensor diffusion, convection and reaction, with Dirichlet, Robin and (beyond 1D) Neumann boundaries."""
    V, u, v = arguments(mesh, degree)
    x, mu, d = SpatialCoordinate(mesh), fe.Parameters(k=(2, 4)), mesh.geometric_dimension
    exact = wave(x, mu.k)
    diffusion, wind = (1 + x[0]) * Identity(d) + Constant(np.full((d, d), 0.2)), Constant(np.arange(1.0, d + 1))
    outflow = dot(diffusion * grad(exact), FacetNormal(mesh))
    f = -div(diffusion * grad(exact)) + dot(wind, grad(exact)) + mu.k * exact
    a = (inner(diffusion * grad(u), grad(v)) + dot(wind, grad(u)) * v + mu.k * u * v) * dx + 2 * u * v * ds(2)
    L = f * v * dx + outflow * v * ds + 2 * exact * v * ds(2)
    return fe.Problem(a == L, bcs=[DirichletBC(V, exact, 1)], parameters=mu), exact


def bump(mesh, degree=1):
    """Zero Dirichlet data, and a solution that is positive inside."""
    V, u, v = arguments(mesh, degree)
    x, mu = SpatialCoordinate(mesh), fe.Parameters(k=(2, 4))
    exact = np.prod([sin(pi * xi) for xi in x]) * exp(mu.k * x[0] / 4)
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu), exact


def torch_bump(x, mu):
    return torch.sin(pi * x).prod(1) * torch.exp(mu[:, 0] * x[:, 0] / 4)


def two_materials(n, degree=1):
    """The conductivity jumps from k to 1 across x = 1/2, between the cell markers 1 and 2."""
    square = UnitSquareMesh(n, n)
    left = conditional(SpatialCoordinate(square)[0] < 0.5, 1, 0)
    markers = [Function(FunctionSpace(square, "DG", 0)).interpolate(side) for side in (left, 1 - left)]
    mesh = RelabeledMesh(square, markers, [1, 2])
    V, u, v = arguments(mesh, degree)
    (x, y), mu = SpatialCoordinate(mesh), fe.Parameters(k=(2, 4))
    shape = sin(2 * x - 1) * cos(y)
    exact = shape / conditional(x < 0.5, mu.k, 1)
    a = mu.k * inner(grad(u), grad(v)) * dx(1) + inner(grad(u), grad(v)) * dx(2)
    return fe.Problem(a == 5 * shape * v * dx, bcs=DirichletBC(V, exact, "on_boundary"), parameters=mu), exact


def order(errors):
    """Return the order of convergence between the last two of some halved meshes."""
    return np.log2(errors[-2] / errors[-1])


def error_at_points(prior, exact, dimension, low=2, high=4):
    rng = np.random.default_rng(1)
    x, mu = torch.tensor(rng.random((500, dimension))), torch.tensor(rng.uniform(low, high, (500, 1)))
    return float((prior(x, mu).detach().cpu() - exact(x, mu)).norm() / exact(x, mu).norm())


def stock(equation, space, bcs=(), u=None, **options):
    """Solve with Firedrake alone. `u` is left as it was."""
    result = Function(space) if u is None else u
    before = result.copy(deepcopy=True)
    solve(equation, result, bcs=bcs, **options)
    found = result.copy(deepcopy=True)
    result.assign(before)
    return found


def differ(solution, function):
    """Return the largest difference at the nodes, over the largest value."""
    ours, theirs = solution.interpolate(function.function_space()).dat.data_ro, function.dat.data_ro
    gap, size = (max(function.comm.allgather(abs(a).max(initial=0))) for a in (ours - theirs, theirs))
    return gap / size


def briefly_trained(problem, iterations=20):
    return train(problem, iterations=iterations, network=fe.MLP([10, 10]))


def marked(mesh, *tests):
    """Give the markers 1, 2, ... to the boundary facets whose middles pass some tests."""
    trace = FunctionSpace(mesh, "HDiv Trace", 0)
    middles = (
        Function(VectorFunctionSpace(mesh, "HDiv Trace", 0)).interpolate(SpatialCoordinate(mesh)).dat.data_ro_with_halos
    )
    outside = np.isin(np.arange(len(middles)), trace.boundary_nodes("on_boundary"))
    markers = [Function(trace) for _ in tests]
    for marker, test in zip(markers, tests):
        marker.dat.data_wo_with_halos[:] = outside & test(*middles.T)
    return RelabeledMesh(mesh, markers, list(range(1, len(tests) + 1)))


def tiles(keep, n, slit=lambda x, y: False):
    """Mesh the squares of (-1, 1)², n a side, whose middles pass a test. Vertices on a `slit` of y = 0 are doubled."""
    numbers, cells = {}, []
    for i, j in np.ndindex(n, n):
        if keep((2 * i + 1) / n - 1, (2 * j + 1) / n - 1):
            points = [(2 * (i + a) / n - 1, 2 * (j + b) / n - 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
            a, b, c, d = (numbers.setdefault((*p, bool(slit(*p)) and 2 * j < n), len(numbers)) for p in points)
            cells += [(a, b, c), (a, c, d)]
    return Mesh(plex_from_cell_list(2, np.array(cells), np.array([key[:2] for key in numbers]), COMM_WORLD))


def ell(n, degree=1):
    """-Δu = 1 on three unit squares."""
    V, u, v = arguments(tiles(lambda x, y: x < 0 or y > 0, n), degree)
    return fe.Problem(inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, "on_boundary"))


def checkerboard(n, kind="markers"):
    """-div(k ∇u) = 1 in a square. k is a parameter in two opposite quarters, and 1 in the others."""
    mesh, mu = UnitSquareMesh(n, n), fe.Parameters(k=(1, 10))

    def dark(mesh):
        x, y = SpatialCoordinate(mesh)
        return conditional((x - 0.5) * (y - 0.5) > 0, 1, 0)

    def cellwise(expression):
        return Function(FunctionSpace(mesh, "DG", 0)).interpolate(expression)

    if kind == "markers":
        mesh = RelabeledMesh(mesh, [cellwise(dark(mesh)), cellwise(1 - dark(mesh))], [1, 2])
    V, u, v = arguments(mesh)
    energy, inside = inner(grad(u), grad(v)), cellwise(dark(mesh)) if kind == "function" else dark(mesh)
    a = mu.k * energy * dx(1) + energy * dx(2) if kind == "markers" else (1 + (mu.k - 1) * inside) * energy * dx
    return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)


def plane_stress(V, poisson):
    strain = sym(grad(TrialFunction(V)))
    stress = ((1 - poisson) * strain + poisson * tr(strain) * Identity(2)) / (1 - poisson**2)
    return inner(stress, grad(TestFunction(V))) * dx


def wall(cells=12, degree=2, source=1, comm=COMM_WORLD):
    """Two materials between a hot side and a cooled one. The form and the Dirichlet data are affine."""
    V, u, v = arguments(box("triangle", cells, comm), degree)
    (x, y), n = SpatialCoordinate(V.mesh()), FacetNormal(V.mesh())
    mu = fe.Parameters(k=(1, 10), film=(1, 20), hot=(1, 2))
    source = source if isinstance(source, Constant) else Constant(source)
    k = conditional(And(x > 0.5, y > 0.5), mu.k, 1)
    return fe.Problem(
        k * inner(grad(u), grad(v)) * dx + mu.film * u * v * ds(2) == source * v * dx,
        bcs=DirichletBC(V, mu.hot + y * y, 1),
        parameters=mu,
        outputs={"flux": lambda u: k * dot(grad(u), n) * ds(1), "middle": (0.5, 0.5)},
    )


def plume():
    """A wind carries heat from a source that moves: not symmetric, and not affine."""
    V, u, v = arguments(box("triangle", 12), 2)
    (x, y), mu = SpatialCoordinate(V.mesh()), fe.Parameters(wind=(1, 10), height=(0.3, 0.7))
    source = exp(-10 * ((x - 0.3) ** 2 + (y - mu.height) ** 2))
    return fe.Problem(
        (inner(grad(u), grad(v)) + mu.wind * u.dx(0) * v) * dx == source * v * dx,
        bcs=DirichletBC(V, 0, (1, 3)),
        parameters=mu,
        outputs={"mean": lambda u: u * dx, "square": lambda u: u * u * dx},
    )


def cantilever():
    """A plate of any length, under a load at any angle."""
    V = VectorFunctionSpace(box("triangle", 8), "CG", 2)
    (x, y), mu = SpatialCoordinate(V.mesh()), fe.Parameters(length=(1, 3), nu=(0.2, 0.4), angle=(0, 1))
    load = as_vector([sin(mu.angle), -cos(mu.angle)])
    return fe.Problem(
        plane_stress(V, mu.nu) == dot(load, TestFunction(V)) * ds(2),
        bcs=DirichletBC(V, 0, 1),
        parameters=mu,
        deformation=as_vector([mu.length * x, y]),
        outputs={"work": lambda w: dot(load, w) * ds(2), "tip": (1, 0.5)},
    )


def radiator():
    """A plate that radiates, and conducts better when it is hot."""
    V, _, v = arguments(box("triangle", 12), 2)
    u, mu = Function(V).assign(1), fe.Parameters(power=(1, 5), emissivity=(0.2, 1))
    sides = mu.emissivity * (u**4 - 1) * v * ds(4) - mu.power * v * ds(1)
    outputs = {"mean": lambda u: (u - 1) * dx}
    return fe.Problem((1 + u) * inner(grad(u), grad(v)) * dx + sides == 0, u, parameters=mu, outputs=outputs)


def rod(source=lambda V: 8, cells=8, degree=1, **more):
    """-k u'' = source between cold ends. By default the middle has 1 / k."""
    V, u, v = arguments(box("interval", cells), degree)
    mu = fe.Parameters(k=(1, 3))
    equation = mu.k * u.dx(0) * v.dx(0) * dx == source(V) * v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, 0, (1, 2)), parameters=mu, outputs={"middle": (0.5,)}, **more)


def warming(output="middle", end=1):
    """An insulated rod that a Function heats evenly, so that it has q t everywhere."""
    from irksome import Dt

    V, u, v = arguments(box("interval", 4))
    t, mu = Constant(0), fe.Parameters(q=(1, 3))
    a = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    load = mu.q * Function(V).assign(1) * v * dx
    return fe.Problem(a == load, parameters=mu, time=(t, 0, end), outputs={output: (0.5,)})


def zero_prior(x, mu):
    """A prior that predicts nothing, with which `AdaptiveSolver` corrects each design and does not learn."""
    return 0 * x[:, 0]
