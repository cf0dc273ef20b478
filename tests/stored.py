"""The problems of the files in tests/files, which released versions have written. They must not change."""

from cases import arguments, box, marked
from firedrake import *

import firedrake_enrich as fe


def block():
    """A cube that is held on half of its floor."""
    mesh = marked(box("tetrahedron", 2), lambda x, y, z: (y < 1e-9) & (x > 0.5))
    V, u, v = arguments(mesh)
    mu = fe.Parameters(loss=(0, 5))
    equation = (inner(grad(u), grad(v)) + mu.loss * u * v) * dx == v * dx
    return fe.Problem(equation, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs={"mean": lambda u: u * dx})


def quench():
    """A warm rod whose end is held cold."""
    from irksome import Dt

    V, _, v = arguments(box("interval", 8))
    u, t, mu = Function(V), Constant(0), fe.Parameters(k=(0.5, 1))
    F = Dt(u) * v * dx + mu.k * inner(grad(u), grad(v)) * dx
    return fe.Problem(F == 0, u, DirichletBC(V, 0, 1), mu, time=(t, 0, 0.1), initial=1, outputs={"end": (1,)})


def channel():
    """Stokes flow with a drag, which enters through the left side."""
    mesh = box("triangle", 3)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), (_, y) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)
    mu = fe.Parameters(drag=(10, 100))
    a = (inner(grad(u), grad(v)) + mu.drag * inner(u, v) - p * div(v) - q * div(u)) * dx
    bcs = [DirichletBC(W.sub(0), as_vector([4 * y * (1 - y), 0]), 1), DirichletBC(W.sub(0), 0, (3, 4))]
    return fe.Problem(a == 0, bcs=bcs, parameters=mu, outputs={"pressure": lambda w: split(w)[1] * ds(1)})
