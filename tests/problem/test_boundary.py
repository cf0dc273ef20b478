"""Conditions that pick their own nodes."""

import numpy as np
import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe


class Where(DirichletBC):
    def __init__(self, V, datum, test):
        super().__init__(V, datum, 2)
        x = Function(VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(SpatialCoordinate(V.mesh()))
        self.nodes = np.flatnonzero(test(*x.dat.data_ro_with_halos.T))


def pinned(test, degree=1):
    V, u, v = arguments(box("triangle", 4), degree)
    x, _ = SpatialCoordinate(V.mesh())
    equation, bc = inner(grad(u), grad(v)) * dx == pi**2 * cos(pi * x) * v * dx(degree=10), Where(V, 0, test)
    return fe.Problem(equation, bcs=bc), stock(equation, V, bc)


@pytest.mark.mpi
def test_one_fixed_node_keeps_its_meaning():
    problem, expected = pinned(lambda x, y: x + y < 1e-9)
    for options in ({}, {"snes_type": "ksponly"}):
        assert differ(fe.StandardSolver(problem, options).solve(), expected) < 1e-10
    for other in (problem.on(degree=3), problem.refined().on(degree=2)):
        assert fe.StandardSolver(other).solve().at([1, 0.5]) == pytest.approx(-2, abs=1e-3)
    solver = fe.AdaptiveSolver(problem, briefly_trained(problem), 1e-5)
    assert solver.solve().at([1, 0.5]) == pytest.approx(-2, abs=1e-4)
    with pytest.raises(ValueError, match="rescale=True.*Where"):
        fe.AdditiveSolver(problem, fe.Prior(lambda x, mu: torch.sin(x[:, 0])), rescale=True)


@pytest.mark.parametrize(
    "test",
    [
        on_two_ranks_too(lambda x, y: (x < 1e-9) | ((y < 1e-9) & (x < 0.51))),
        lambda x, y: (abs(x - 0.375) < 0.13) & (abs(y - 0.5) < 0.26),
    ],
    ids=["part of the boundary", "a region inside"],
)
def test_fixed_facets_and_cells_stay_fixed_in_a_finer_space(test):
    assert differ(fe.StandardSolver(pinned(test)[0].on(degree=2)).solve(), pinned(test, 2)[1]) < 1e-10


def test_what_cannot_keep_its_meaning_is_refused_by_name():
    problem, _ = pinned(lambda x, y: np.hypot(x - 0.25, y) < 1e-9)
    with pytest.raises(ValueError, match="Where picks its own nodes"):
        problem.on(box("triangle", 3))

    class Doubled(DirichletBC):
        def apply(self, r, u=None):
            r.assign(2 * self.function_arg, subset=self.node_set)

    V, u, v = arguments(problem.mesh)
    with pytest.raises(ValueError, match="Doubled overrides apply"):
        fe.Problem(u * v * dx == v * dx, bcs=Doubled(V, 1, 1))


def test_a_corner_given_as_two_markers():
    V, u, v = arguments(box("triangle", 4))
    x, _ = SpatialCoordinate(V.mesh())
    problem = fe.Problem(inner(grad(u), grad(v)) * dx == pi**2 * cos(pi * x) * v * dx, bcs=DirichletBC(V, 1, [(1, 3)]))
    assert fe.AdditiveSolver(problem, briefly_trained(problem)).solve().relative_error(cos(pi * x)) < 1e-3


@pytest.mark.long("coefficient")
@pytest.mark.parametrize("role", [on_two_ranks_too("Dirichlet datum"), "coefficient"])
def test_data_of_low_degree_get_a_warning(role, recwarn):
    V, u, v = arguments(box("triangle", 8))
    x, y = SpatialCoordinate(V.mesh())
    exact, prior = exp(x) * sin(y), fe.Prior(lambda x, mu: x[:, 0].exp() * x[:, 1].sin())
    given = Function(V, name="g").interpolate(exact)
    datum, source = (exact, given) if role == "coefficient" else (given, exact)
    a = (inner(grad(u), grad(v)) + 100 * u * v) * dx
    solver = fe.AdaptiveSolver(
        fe.Problem(a == 100 * source * v * dx, bcs=DirichletBC(V, datum, "on_boundary")), prior, 1e-4
    )
    with pytest.warns(UserWarning, match=f"limit the accuracy.*{role} 'g'") as caught:
        error = solver.solve().relative_error(exact)
    assert 0.3 < float(str(caught[0].message).split("about ")[1][:5]) / error < 6
    given.interpolate(1 + x)
    fe.AdditiveSolver(solver.problem, prior).solve().estimate()
    assert not [w for w in recwarn if w.category is UserWarning]
