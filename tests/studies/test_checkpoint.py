"""A sweep that is cut off, and resumes."""

import csv

import pytest
from cases import *
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.studies import checkpoint

SOLVERS = {
    "standard": fe.StandardSolver,
    "adaptive": lambda problem: fe.AdaptiveSolver(problem, None, 1e-2),
    "learning": lambda problem: fe.LearningSolver(problem, 1e-4, "flux"),
}


def interrupt_after(rows, monkeypatch):
    append = checkpoint.RowFile.append

    def interrupted(self, number, row):
        append(self, number, row)
        if len(self.rows) == rows:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.RowFile, "append", interrupted)


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("kind", ["standard", "adaptive", on_two_ranks_too("learning")])
def test_the_same_call_resumes(kind, folder, monkeypatch):
    path, designs = folder / "designs.csv", wall().parameters.sample(30)
    errors = kind != "standard"
    interrupt_after(20, monkeypatch)
    if COMM_WORLD.size > 1:  # ranks cannot agree on a last save after Ctrl-C, and rely on the regular ones
        monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_PRIORS", 0)
        monkeypatch.setattr(checkpoint, "_TIME_PER_SAVING", 0)
    with pytest.raises(KeyboardInterrupt):
        fe.studies.sweep(first := SOLVERS[kind](wall()), designs, errors=errors, checkpoint=path)
    kept = {float(row["k"]): float(row["flux"]) for row in read(path)}
    table = fe.studies.sweep(second := SOLVERS[kind](wall()), designs, errors=errors, checkpoint=path)
    assert len(kept) == 20 and kept.items() <= dict(zip(table["k"], table["flux"])).items()
    assert table["flux"] == [float(row["flux"]) for row in read(path)]
    exact = fe.studies.sweep(fe.StandardSolver(wall()), designs, errors=False)
    assert table["flux"] == pytest.approx(exact["flux"], rel=1e-2 if kind == "adaptive" else 1e-4)
    if kind == "learning":
        assert second.mesh_solves < 3 < first.mesh_solves


@pytest.mark.mpi
def test_an_ensemble_resumes_what_all_ranks_began_together(folder, monkeypatch):
    path, designs = folder / "designs.csv", wall().parameters.sample(12)
    interrupt_after(5, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        fe.studies.sweep(SOLVERS["learning"](wall()), designs, checkpoint=path)
    monkeypatch.undo()
    ensemble = Ensemble(COMM_WORLD, 1)
    table = fe.studies.sweep(SOLVERS["learning"](wall(comm=ensemble.comm)), designs, ensemble, checkpoint=path)
    assert table["flux"] == [float(row["flux"]) for row in read(path)] and table["k"] == [d["k"] for d in designs]


@pytest.mark.parametrize(
    "change",
    [
        dict(seed=1),
        on_two_ranks_too(dict(problem=dict(source=2))),
        dict(problem=dict(cells=10)),
        dict(problem=dict(degree=1)),
        dict(tolerance=1e-5),
    ],
    ids=str,
)
def test_the_file_of_another_study_is_refused_and_left_alone(change, folder):
    def study(seed=0, problem=(), tolerance=1e-4):
        solver = fe.LearningSolver(wall(**dict(problem)), tolerance)
        fe.studies.sweep(solver, solver.problem.parameters.sample(1, seed=seed), checkpoint=folder / "designs.csv")

    study()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match="designs.csv: it is from other designs, another problem"):
        study(**change)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


COLUMNS = ["k", "=flux", "unknowns", "failure"]
FAILURES = st.sampled_from(["", "", 'ValueError: "a, b"', "ValueError: 1 °C"])


def row_file(path, values):
    return checkpoint.RowFile(path, COLUMNS, [{"k": k} for k in values], "s0123", COMM_SELF)


# Firedrake's kernels make the processor flush subnormal numbers to zero.
NUMBERS = st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)


@given(st.lists(st.tuples(NUMBERS, NUMBERS, FAILURES), max_size=5), st.integers(0, 1000))
def test_a_file_that_is_cut_anywhere_gives_its_whole_rows(tmp_path_factory, rows, thousandths):
    path, values = tmp_path_factory.mktemp("cut") / "designs.csv", [k for k, _, _ in rows]
    written, ends = row_file(path, values), []
    header = path.stat().st_size
    for number, (k, flux, failure) in enumerate(rows):
        written.append(number, dict(zip(COLUMNS, (k, flux, 7, failure))))
        ends.append(path.stat().st_size - len("\r\n"))
    cut = header + thousandths * (path.stat().st_size - header) // 1000
    path.write_bytes(path.read_bytes()[:cut])
    assert row_file(path, values).rows == {
        number: written.rows[number] for number, end in enumerate(ends) if end <= cut
    }


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a,b\n1,2\n", "columns"),
        ("k,'=flux,unknowns,failure,study\n1.0,x,7,,s0123\n", "'x' for the number"),
        ("k,'=flux,unknowns,failure,study\n1.1,2,7,,s0123\n", "changed or rounded"),
        ("k,'=flux,unknowns,failure,study\n1.0,,7,,s0123\n", "lacks a number"),
    ],
)
def test_a_foreign_or_edited_file_is_refused(text, cause, tmp_path):
    (path := tmp_path / "designs.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        row_file(path, [1.0])
    assert path.read_text() == text
