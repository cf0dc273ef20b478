"""Plane problems that are not in the paper. Each returns one on about 20 nodes a side, and its solution."""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list

import firedrake_enrich as fe


def manufactured(mesh, mu, exact, diffusion=1, wind=None, reaction=0, dirichlet="on_boundary", neumann=(), robin=None):
    """State -div(diffusion ∇u) + wind·∇u + reaction u = f, with the data that `exact` implies."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)

    def lower_order(u):
        return reaction * u + (0 if wind is None else dot(wind, grad(u)))

    outflow = dot(diffusion * grad(exact), FacetNormal(mesh))
    a = (inner(diffusion * grad(u), grad(v)) + lower_order(u) * v) * dx
    L = (lower_order(exact) - div(diffusion * grad(exact))) * v * dx
    for marker in neumann:
        L += outflow * v * ds(marker)
    for marker, film in (robin or {}).items():
        a += film * u * v * ds(marker)
        L += (outflow + film * exact) * v * ds(marker)
    bcs = DirichletBC(V, exact, dirichlet) if dirichlet else None
    return fe.Problem(a == L, bcs=bcs, parameters=mu), exact


def mixed_conditions():
    mesh, mu = UnitSquareMesh(19, 19), fe.Parameters(k=(1, 3), h=(0.5, 1.5))
    x, y = SpatialCoordinate(mesh)
    exact = sin(mu.k * x + y) * exp(mu.h * y)
    return manufactured(mesh, mu, exact, 1 + x * y, dirichlet=(1, 3), neumann=[2], robin={4: mu.h})


def l_shape():
    square = UnitSquareMesh(20, 20, comm=COMM_SELF).coordinates
    points, cells = 2 * square.dat.data_ro - 1, square.cell_node_map().values
    used, cells = np.unique(cells[points[cells].mean(1).min(1) < 0], return_inverse=True)
    mesh = Mesh(plex_from_cell_list(2, cells.reshape(-1, 3), points[used], COMM_WORLD))
    mu = fe.Parameters(a=(1, 2))
    x, y = SpatialCoordinate(mesh)
    return manufactured(mesh, mu, sin(mu.a * x) * cos(2 * y) + 1 / (3 + x + y), exp(x / 2))


def si_units():
    """A 2 mm part near 300 K."""
    mesh, mu = RectangleMesh(19, 19, 2e-3, 1e-3), fe.Parameters(conductivity=(100, 400), film=(1e4, 5e4))
    s, t = 1e3 * SpatialCoordinate(mesh)
    exact = 300 + 400 / mu.conductivity * cos(1.2 * s) * cosh(t) * exp(-mu.film * s * t / 1e5)
    return manufactured(mesh, mu, exact, mu.conductivity, dirichlet=[1], neumann=(2, 3), robin={4: mu.film})
