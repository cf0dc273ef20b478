import csv
import io
import math

import numpy as np
import pytest
from cases import *

import firedrake_enrich as fe
from firedrake_enrich import studies
from firedrake_enrich.studies.costs import break_even

pytestmark = pytest.mark.mpi
LABEL = r"=<b>$\oops$ & co"
# Its error is a hundredth of the solution, and so is that of the enriched solution: the gain is 100.
PRIOR = fe.Prior(lambda x, mu: 0.99 * torch_wave(x, mu))


def test_convergence_with_an_awkward_label(folder):
    problem, exact = poisson(box("interval", 2))
    study = studies.convergence(problem, {LABEL: PRIOR}, exact, [box("interval", n) for n in (8, 16)], degrees=[1, 2])
    assert study.table["order"] == pytest.approx([2] * 4 + [3] * 4, abs=0.05)
    assert study.table["gain"] == pytest.approx([1, 1, 100, 100] * 2, rel=0.01)
    assert study.table["h"][:2] == [1 / 8, 1 / 16] and LABEL in repr(study) and "<b>" not in study._repr_html_()
    study.save(folder / "study")
    rows = list(csv.DictReader(io.StringIO((folder / "study.csv").read_text())))
    assert [float(row["error"]) for row in rows] == study.table["error"] and rows[2]["method"] == "'" + LABEL
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("truth", ["exact", "reference solver", "estimate"])
def test_gains(truth):
    problem, exact = poisson(box("interval", 8))
    if truth != "exact":
        exact = None if truth == "estimate" else fe.StandardSolver(problem.on(box("interval", 64), 3))
    (row,) = studies.gains(problem, PRIOR, exact, samples=3).table
    assert [row["min"], row["max"], row["mean"]] == pytest.approx([100] * 3, rel=0.01) and row["std"] < 1


def test_costs_pick_a_space_that_reaches_the_error():
    problem, exact = poisson(box("interval", 2))
    table = studies.costs(problem, PRIOR, exact, [box("interval", n) for n in (8, 16)], errors=[5e-5], samples=2).table
    assert table["unknowns"] == [None, 17] and table["error"][1] <= 5e-5
    assert (break_even(100, 1, 10, 3), break_even(100, 3, 10, 1)) == (45, math.inf)


@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_pictures_show_the_right_numbers(cell):
    problem, exact = poisson(box(cell, 3))
    solution = fe.AdditiveSolver(problem, PRIOR, quadrature_degree=6).solve()
    study = studies.pictures(solution, exact)
    study.figure.savefig(io.BytesIO(), format="png", dpi=30)
    size = {row["field"]: max(-row["min"], row["max"]) for row in study.table}
    assert [size[name] for name in ("prior", "prior, d/dx", "prior, d²/dx²")] == pytest.approx(
        0.99 * 3.0 ** np.arange(3), rel=0.01
    )
    assert size["error of plain FEM"] / size["error of the solution"] == pytest.approx(100, rel=0.05)


def test_history():
    prior = train(poisson(box("interval", 8))[0], iterations=3)
    assert studies.history(prior).table["held out"] == list(prior.history["held_out"])
