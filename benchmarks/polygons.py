"""Plane parts with corners and no exact solution. Each is a function of the kind of space that it is stated in.

``fineness`` 0 gives P1 on a coarse mesh. 1 and 2 give references: P5 and P6 on meshes graded at every vertex.
"""

import _common  # noqa: F401
import numpy as np
from _geometry import polygon_mesh
from firedrake import *

import firedrake_enrich as fe


def grading(size, fineness, coarser=1):
    """Return the largest cell, and the smallest at a vertex."""
    return size * [1, 0.7, 0.6][fineness], [None, 1e-6 * coarser * size, 1e-7 * coarser * size][fineness]


def arguments(outline, size, fineness, holes=()):
    size, smallest = grading(size, fineness)
    mesh = polygon_mesh(outline, size, holes, smallest)
    V = FunctionSpace(mesh, "CG", [1, 5, 6][fineness])
    return V, TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)


def rectangle(left, bottom, right, top):
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def duct(fineness):
    """Flow along a rectangular duct, mapped to the unit square."""
    (V, u, v, _), mu = arguments(rectangle(0, 0, 1, 1), 0.1, fineness), fe.Parameters(aspect=(1, 3))
    a = inner(diag(as_vector([mu.aspect**-2, 1])) * grad(u), grad(v)) * dx
    return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)


def ell(fineness):
    """A constant source in three unit squares, with absorption."""
    V, u, v, _ = arguments([(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)], 0.17, fineness)
    mu = fe.Parameters(absorption=(0, 10))
    a = (inner(grad(u), grad(v)) + mu.absorption * u * v) * dx
    return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)


def motz(fineness):
    """Motz's problem: the base is fixed to the left of the origin, and insulated to its right."""
    V, u, v, _ = arguments([(-1, 0), (0, 0), *rectangle(-1, 0, 1, 1)[1:]], 0.14, fineness)
    return fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=[DirichletBC(V, 0, 1), DirichletBC(V, 500, 3)])


def hot_lid(fineness):
    """A cold square with a hot top, so that the data jump at two corners."""
    (V, u, v, _), mu = arguments(rectangle(0, 0, 1, 1), 0.1, fineness), fe.Parameters(absorption=(0, 20))
    a = (inner(grad(u), grad(v)) + mu.absorption * u * v) * dx
    return fe.Problem(a == 0, bcs=[DirichletBC(V, 0, (1, 2, 4)), DirichletBC(V, 1, 3)], parameters=mu)


def square_hole(fineness):
    """A hot square pipe, off centre in a cold square."""
    V, u, v, _ = arguments(rectangle(-1, -1, 1, 1), 0.17, fineness, [rectangle(-0.5, -0.4, 0.2, 0.3)])
    bcs = [DirichletBC(V, 0, (1, 2, 3, 4)), DirichletBC(V, 1, (5, 6, 7, 8))]
    return fe.Problem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs)


def moving_source(fineness):
    """A broad Gaussian source anywhere in a square."""
    V, u, v, x = arguments(rectangle(-1, -1, 1, 1), 0.2, fineness)
    mu = fe.Parameters(x0=(-1, 1), y0=(-1, 1))
    offset = x - as_vector([mu.x0, mu.y0])
    L = exp(-2 * dot(offset, offset)) * v * dx
    return fe.Problem(inner(grad(u), grad(v)) * dx == L, bcs=DirichletBC(V, 0, "on_boundary"), parameters=mu)


def random_part(seed):
    """Return a star-shaped polygon of 5 to 8 sides that are fixed, insulated, heated or cooled, in random units."""

    def part(fineness):
        rng = np.random.default_rng(seed)
        count, length, conductivity = rng.integers(5, 9), 10 ** rng.uniform(-3, 1), 10 ** rng.uniform(-1, 3)
        turns = 2 * pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
        outline = length * rng.uniform(0.4, 1, (count, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
        V, u, v, _ = arguments(outline, 0.13 * length, fineness)
        kinds = ["fixed", *rng.choice(["fixed", "insulated", "heated", "cooled"], count - 1)]
        mu, per_length = fe.Parameters(k=(conductivity, 3 * conductivity)), Constant(conductivity / length)
        a, L = mu.k * inner(grad(u), grad(v)) * dx, 4 * per_length / Constant(length) * v * dx
        for marker, kind in enumerate(kinds, start=1):
            a += 3 * per_length * Constant(kind == "cooled") * u * v * ds(marker)
            L += per_length * Constant(kind == "heated") * v * ds(marker)
        fixed = [marker for marker, kind in enumerate(kinds, start=1) if kind == "fixed"]
        return fe.Problem(a == L, bcs=DirichletBC(V, 0, fixed), parameters=mu)

    part.__name__ = f"random_{seed}"
    return part


NAMED = [duct, ell, motz, hot_lid, square_hole, moving_source]
