"""Parts of several materials, elastic ones and solids. Each is a function of its ``fineness``, as in polygons.py."""

import _common  # noqa: F401
import numpy as np
from _geometry import blocks_mesh, joined_mesh, polygon_mesh
from firedrake import *
from polygons import grading, rectangle

import firedrake_enrich as fe


def arguments(mesh, fineness, degrees=(1, 5, 6), space=FunctionSpace):
    V = space(mesh, "CG", degrees[fineness])
    return V, TrialFunction(V), TestFunction(V)


def conduction(u, v, conductivities):
    return sum(k * inner(grad(u), grad(v)) * dx(marker) for marker, k in conductivities.items())


def top_and_bottom(bottom, top):
    return lambda x, y: 1 if y < bottom + 1e-9 else 2 if y > top - 1e-9 else 3


def inclusion(fineness):
    """A disc of another conductivity, in a square that is heated from below."""
    mesh = joined_mesh([rectangle(-1, -1, 1, 1), (0, 0, 0.5)], top_and_bottom(-1, 1), *grading(0.2, fineness))
    (V, u, v), mu = arguments(mesh, fineness), fe.Parameters(k=(0.1, 10))
    return fe.Problem(conduction(u, v, {1: 1, 2: mu.k}) == v * ds(1), bcs=DirichletBC(V, 0, 2), parameters=mu)


def thermal_block(fineness):
    """Four squares with a conductivity each."""
    squares = [rectangle(x, y, x + 0.5, y + 0.5) for y in (0, 0.5) for x in (0, 0.5)]
    V, u, v = arguments(joined_mesh(squares, lambda x, y: 1, *grading(0.1, fineness)), fineness)
    mu = fe.Parameters(**dict.fromkeys(["k1", "k2", "k3", "k4"], (0.1, 1)))
    a = conduction(u, v, {marker: mu[name] for marker, name in enumerate(mu, start=1)})
    return fe.Problem(a == v * dx, bcs=DirichletBC(V, 0, 1), parameters=mu)


def fin(fineness):
    """A post with four thin fins on each side, heated at its foot and cooled elsewhere."""
    figures = [*(rectangle(-3, top - 0.25, 3, top) for top in (1, 2, 3, 4)), rectangle(-0.5, 0, 0.5, 4)]
    _, u, v = arguments(joined_mesh(figures, top_and_bottom(0, 5), *grading(0.25, fineness, 100)), fineness)
    mu = fe.Parameters(k=(0.1, 10), biot=(0.01, 1))
    a = conduction(u, v, {(1, 2, 3, 4): mu.k, 5: 1}) + mu.biot * u * v * ds(3)
    return fe.Problem(a == v * ds(1), parameters=mu)


def plane_stress(u, poisson):
    strain = sym(grad(u))
    return ((1 - poisson) * strain + poisson * tr(strain) * Identity(2)) / (1 - poisson**2)


def cook(fineness):
    """Cook's membrane: a tapered plate, clamped on the left and sheared on the right."""
    size, smallest = grading(4, fineness, 10)
    mesh = polygon_mesh([(0, 0), (48, 44), (48, 60), (0, 44)], size, smallest=smallest)
    (V, u, v), mu = arguments(mesh, fineness, space=VectorFunctionSpace), fe.Parameters(nu=(0.2, 0.4))
    a = inner(plane_stress(u, mu.nu), grad(v)) * dx
    return fe.Problem(a == v[1] / 16 * ds(2), bcs=DirichletBC(V, 0, 4), parameters=mu)


def heated_solid(lines, keep, fineness):
    V, u, v = arguments(blocks_mesh(lines, keep), fineness, (1, 3, 4))
    return fe.Problem(inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, "on_boundary"))


def ticks(fineness, count, towards_zero=False):
    """Return lines from 0 to 1. Those of a reference close in on both ends, and at a re-entrant edge more so."""
    if not fineness:
        return np.linspace(0, 1, count + 1)
    return np.array([0, 0.003, 0.02, 0.1, 0.3, 0.6, 0.88, 1] if towards_zero else [0, 0.06, 0.25, 0.5, 0.75, 0.94, 1])


def mirrored(lines):
    return np.union1d(-lines, lines)


def cube(fineness):
    """A constant source in a cube."""
    return heated_solid([ticks(fineness, 8)] * 3, lambda x: True, fineness)


def extruded_ell(fineness):
    """A constant source in three unit cubes."""
    across = mirrored(ticks(fineness, 6, True))
    return heated_solid([across, across, ticks(fineness, 6)], lambda x: min(x[:2]) < 0, fineness)


def fichera(fineness):
    """A constant source in seven unit cubes."""
    lines = np.array([0, 0.008, 0.06, 0.28, 0.7, 1]) if fineness else ticks(0, 5)
    return heated_solid([mirrored(lines)] * 3, lambda x: min(x) < 0, fineness)


NAMED = [inclusion, thermal_block, fin, cook, cube, extruded_ell, fichera]
