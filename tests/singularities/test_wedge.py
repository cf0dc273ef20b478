"""The exponents of wedges and junctions, against closed forms and published values."""

import numpy as np
import pytest
from cases import *
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.singularities.junctions import Junctions
from firedrake_enrich.singularities.powers import covering
from firedrake_enrich.singularities.wedge import Sector, wedge_modes
from firedrake_enrich.symbolic.equations import Equations
from firedrake_enrich.symbolic.materials import find_regions


def conducting(k):
    return k * np.eye(2).reshape(1, 2, 1, 2)


def elastic(lame):
    eye = np.eye(2)
    return (
        lame * np.einsum("ki,lj->kilj", eye, eye)
        + np.einsum("kl,ij->kilj", eye, eye)
        + np.einsum("kj,il->kilj", eye, eye)
    )


@given(st.integers(61, 360), st.integers(-180, 180), st.booleans(), st.booleans())
def test_one_material_has_the_closed_forms(degrees, heading, first, last):
    angle, start = np.radians([degrees, heading])
    found = wedge_modes([Sector(start, angle, conducting(3))], [np.eye(1) * first, np.eye(1) * last]).exponents
    expected = (np.arange(1, len(found) + 1) - 0.5 * (first != last)) * pi / angle
    assert len(found) and found == pytest.approx(expected, rel=1e-8)


def test_a_checkerboard_has_kelloggs_exponent():
    sectors = [Sector(i * pi / 2, pi / 2, conducting(161.4476387975881 if i % 2 else 1)) for i in range(4)]
    assert wedge_modes(sectors, None).exponents[0] == pytest.approx(0.1, abs=1e-9)


def test_a_free_elastic_corner_has_williams_exponents():
    found = wedge_modes([Sector(0.3, 1.5 * pi, elastic(1.5))], [np.zeros((2, 2))] * 2).exponents
    assert found[:4] == pytest.approx([0.5445, 0.9085, 1, 1.629 + 0.231j], abs=4e-4)
    assert found[:2] == pytest.approx([0.5445, 0.9085], abs=5e-5)


@pytest.mark.parametrize("poisson", [0.2, 0.45])
def test_a_clamp_that_ends_on_a_straight_side_oscillates(poisson):
    found = wedge_modes([Sector(0, pi, elastic(2 * poisson / (1 - 2 * poisson)))], [np.eye(2), np.zeros((2, 2))])
    assert found.exponents[0] == pytest.approx(0.5 + 1j * np.log(3 - 4 * poisson) / (2 * pi), abs=1e-8)


def test_a_few_fixed_powers_span_a_range_of_exponents():
    wanted, r = np.linspace(0.4, 0.95, 23), np.linspace(0, 1, 400)[:, None] ** 3
    chosen = np.real(covering(wanted.astype(complex), pi / 2))
    basis = r ** np.append(chosen, [1, 2, 3])
    assert len(chosen) <= 10 and abs(basis @ np.linalg.lstsq(basis, r**wanted)[0] - r**wanted).max() < 1e-4


def records(problem):
    equations = Equations(problem, problem.domain())
    return {tuple(j.x.round(9)): j.record().as_dict() for j in Junctions(equations, find_regions(equations)).solved()}


@pytest.mark.parametrize("kind", [on_two_ranks_too("markers"), "function", "conditional"])
def test_junctions_are_found_however_the_materials_are_stated(kind):
    found = records(checkerboard(4, kind=kind))
    assert len(found) == 9 and found[0.5, 0.5]["conditions"] == "4 materials"
    assert found[0.5, 0.5]["exponents"][0] == pytest.approx(4 / pi * np.arctan(5.5**-0.5))
    assert found[0.5, 0.5]["least"] == pytest.approx(4 / pi * np.arctan(10**-0.5))


def test_clamped_sliding_and_free_sides():
    V = VectorFunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V.sub(1), 0, 3)]
    found = records(fe.Problem(plane_stress(V, 0.3) == TestFunction(V)[1] * dx, bcs=bcs))
    assert found[0, 1]["conditions"] == "Dirichlet-natural" and found[0, 0]["conditions"] == "sliding-Dirichlet"
    assert found[0, 1]["exponents"][0] == pytest.approx(0.758, abs=5e-4)
    # A sliding side is a mirror, so that corner is half of a straight clamped side.
    assert found[0, 0]["exponents"] == [] and found[0, 0]["least"] == pytest.approx(1)
