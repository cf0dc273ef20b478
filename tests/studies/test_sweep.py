"""Tables of designs."""

import csv
import math

import numpy as np
import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.fem.results import Result


def bar(comm=COMM_WORLD):
    (V, u, v), mu = arguments(box("interval", 8, comm), 2), fe.Parameters(k=(1, 4))
    outputs = {"=mean": lambda u: u * dx, "end": 1.0}
    return fe.Problem(
        sqrt(mu.k) * inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, 1), parameters=mu, outputs=outputs
    )


@pytest.mark.mpi
@pytest.mark.parametrize("spread", [False, True])
def test_a_design_that_fails_costs_no_other(spread, folder):
    ensemble = Ensemble(COMM_WORLD, 1) if spread else None
    problem = bar(ensemble.comm if spread else COMM_WORLD)
    with pytest.warns(UserWarning, match="1 of 3 designs failed"):
        table = fe.studies.sweep(
            fe.AdaptiveSolver(problem, None, 1e-6), [{"k": k} for k in (1, -1, 4)], ensemble, gradients=True
        )
    first, failed, last = table
    assert [first["=mean"], last["end"], last["d end / d k"], last["unknowns"]] == pytest.approx(
        [1 / 3, 0.25, -1 / 32, 17]
    )
    assert first["end error"] < 1e-10 and first["failure"] == "" and float(problem.parameters.k) == 2.5
    assert math.isnan(failed["end"]) and "not finite" in failed["failure"]
    table.save(folder / "designs.csv")
    with open(folder / "designs.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["'=mean"]) == first["=mean"] and rows[1]["failure"] == failed["failure"]


def test_pandas_gives_the_designs_and_reads_the_table(capsys):
    import pandas

    frame = pandas.DataFrame(fe.studies.sweep(fe.StandardSolver(bar()), pandas.DataFrame({"k": [1, 4]}), progress=True))
    assert list(frame) == ["k", "=mean", "end", "=mean error", "end error", "unknowns", "failure"]
    assert frame["end"].tolist() == pytest.approx([0.5, 0.25]) and "2/2" in capsys.readouterr().err


def test_ctrl_c_hands_over_the_finished_rows(monkeypatch):
    solver, rows = fe.StandardSolver(bar()), Result.rows

    def pressed(result, *arguments):
        if result.states.mu["k"] == 2:
            raise KeyboardInterrupt
        return rows(result, *arguments)

    monkeypatch.setattr(Result, "rows", pressed)
    with pytest.raises(KeyboardInterrupt) as stop:
        fe.studies.sweep(solver, np.array([[1.0], [4.0], [2.0], [3.0]]))
    assert stop.value.table["end"] == pytest.approx([0.5, 0.25])
