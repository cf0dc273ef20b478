import numpy as np
import pytest
from cases import arguments, box, poisson
from firedrake import *

import firedrake_enrich as fe


def test_parameters_start_in_the_middle_and_keep_their_order():
    mu = fe.Parameters(b=(0, 4), a=(-1, 0))
    assert list(mu) == ["b", "a"] and (float(mu.b), float(mu["a"])) == (2, -0.5)
    with pytest.raises(ValueError, match="'a'.*finite"):
        mu.assign(b=1, a=np.nan)
    assert float(mu.b) == 2
    with pytest.raises(AttributeError, match="assign"):
        mu.b = 3


def test_samples_are_the_papers():
    generator = np.random.RandomState(0)
    first, second = generator.uniform(1, 2, 3), generator.uniform(10, 100, 3)
    assert fe.Parameters(r=(1, 2), Pe=(10, 100)).sample(3) == [dict(r=r, Pe=Pe) for r, Pe in zip(first, second)]


@pytest.mark.parametrize("name", ["self", "values", "lambda", "n", "seed", "σ", "_x"])
def test_awkward_names_work(name):
    mu = fe.Parameters(**{name: (0, 1)})
    mu.assign(**{name: 0.25})
    assert float(getattr(mu, name)) == 0.25


@pytest.mark.parametrize("ranges", [{"sample": (0, 1)}, {"a b": (0, 1)}, {"k": (1, 1)}, {"k": 1}, {"k": (0, np.inf)}])
def test_bad_parameters_are_refused_by_name(ranges):
    with pytest.raises((ValueError, TypeError), match=next(iter(ranges))):
        fe.Parameters(**ranges)


def test_unsupported_problems_name_the_cause():
    mesh = box("triangle", 2)
    V, u, v = arguments(mesh)
    R = FunctionSpace(mesh, "R", 0)
    with pytest.raises(ValueError, match="real numbers alone"):
        fe.Problem(TrialFunction(R) * TestFunction(R) * dx == 0)
    with pytest.raises(ValueError, match="layers are periodic"):
        _, p, q = arguments(ExtrudedMesh(box("interval", 2), 3, periodic=True))
        fe.Problem(p * q * dx == q * dx)
    with pytest.raises(ValueError, match="unknown Function"):
        fe.Problem(Function(V) * v * dx == 0)
    with pytest.raises(ValueError, match="does not depend"):
        fe.Problem(Function(V) * v * dx == 0, Function(V))
    with pytest.raises(TypeError, match="equation"):
        fe.Problem(u * v * dx)
    with pytest.raises(ValueError, match="another function space"):
        fe.Problem(u * v * dx == v * dx, bcs=DirichletBC(FunctionSpace(mesh, "CG", 2), 0, 1))


def test_a_problem_moved_to_another_space_equals_one_written_there():
    (moved, exact), (written, other) = poisson(box("triangle", 2)), poisson(box("triangle", 4), 2)
    error = fe.StandardSolver(moved.on(box("triangle", 4), 2)).solve().relative_error(exact)
    assert error == pytest.approx(fe.StandardSolver(written).solve().relative_error(other), rel=1e-9)
