"""A sweep that is cut off, and resumes."""

import csv
import math
import shutil
from pathlib import Path

import pytest
from cases import *
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.fem.fingerprint import fingerprint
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
    return checkpoint.RowFile(path, COLUMNS, [{"k": k} for k in values], ["s0123", "s4567"], COMM_SELF)


# Firedrake's kernels make the processor flush subnormal numbers to zero.
NUMBERS = st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)


@pytest.mark.filterwarnings("ignore:.*cut short")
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
    whole = {number: written.rows[number] for number, end in enumerate(ends) if end <= cut}
    assert row_file(path, values).rows == whole


@pytest.mark.parametrize(
    "text, cause",
    [("a,b\n1,2\n", "columns"), ("k,'=flux,unknowns,failure,study\n1.0,2.0,7,,s89\n", "another problem")],
)
def test_a_foreign_file_is_refused(text, cause, tmp_path):
    (path := tmp_path / "designs.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        row_file(path, [1.0])
    assert path.read_text() == text


@pytest.mark.parametrize("old, new", [("0.123456", "0.123"), ("0.123456", "x"), ("0.123456", ""), ("1.5,", "1.51,")])
def test_an_edited_row_is_solved_again_and_a_nan_is_kept(old, new, tmp_path):
    written = row_file(path := tmp_path / "designs.csv", [1.5, 2.0])
    for number, cells in enumerate([(1.5, 0.123456, 7, ""), (2.0, math.nan, 7, "")]):
        written.append(number, dict(zip(COLUMNS, cells)))
    path.write_text(path.read_text().replace(old, new))
    with pytest.warns(UserWarning, match="1 rows.*solved again"):
        (number, row), *others = row_file(path, [1.5, 2.0]).rows.items()
    assert number == 1 and math.isnan(row["=flux"]) and not others


def block(pulled=0, source=lambda x: x, marker=1, law=lambda x: bessel_J(0, x)):
    V = VectorFunctionSpace(UnitIntervalMesh(1), "CG", 1, dim=2)
    u, v, (x,) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    load = Function(FunctionSpace(V.mesh(), "DG", 1)).interpolate(source(x)) * v[0] * dx + law(x) * v[1] * ds(marker)
    bcs = [DirichletBC(V.sub(pulled), 1, 2), DirichletBC(V.sub(1 - pulled), 0, 2)]
    return fe.Problem(inner(grad(u), grad(v)) * dx == load, bcs=bcs)


@pytest.mark.parametrize(
    "change",
    [{"pulled": 1}, {"source": lambda x: 1 - x}, {"marker": 2}, {"law": lambda x: bessel_I(0, x)}],
    ids=lambda change: next(iter(change)),
)
def test_the_digest_tells_near_problems_apart(change):
    assert fingerprint(block()) == fingerprint(block()) != fingerprint(block(**change))


def test_a_prior_that_the_study_did_not_write_is_left_alone(tmp_path):
    fe.Prior(torch.nn.Linear(1, 1)).save(other := tmp_path / "rod.prior.safetensors")
    before, designs = other.read_bytes(), rod().parameters.sample(9)
    for _ in range(2):
        fe.studies.sweep(solver := fe.LearningSolver(rod(), 1e-4), designs, checkpoint=(path := tmp_path / "rod.csv"))
        path.write_text("".join(path.read_text().splitlines(True)[:-1]))
    assert other.read_bytes() == before and not solver.mesh_solves
    assert sorted(own.name for own in tmp_path.iterdir()) == ["rod.2.prior.safetensors", "rod.csv", other.name]


RELEASED = {
    "v1_learned": lambda: fe.LearningSolver(wall(cells=4), 1e-4, "middle"),
    "v2_learned": lambda: fe.LearningSolver(wall(cells=4), 1e-4, "middle"),
    "v1_in_time": lambda: fe.StandardSolver(warming(), steps=4),
    "v1_deformed": lambda: fe.StandardSolver(cantilever()),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [on_two_ranks_too("v1_learned"), "v2_learned", "v1_in_time", "v1_deformed"])
def test_a_released_checkpoint_resumes(name, folder):
    for file in (Path(__file__).parents[1] / "files").glob(f"sweep_{name}.*") if COMM_WORLD.rank == 0 else ():
        shutil.copy(file, folder)
    COMM_WORLD.barrier()
    stored = read(path := folder / f"sweep_{name}.csv")
    solver = RELEASED[name]()
    designs = solver.problem.parameters.sample(len(stored) + 1)
    table = fe.studies.sweep(solver, designs, errors="learned" in name, checkpoint=path)
    for column in table.columns[:-1]:
        assert table[column][:-1] == [float(row[column]) for row in stored]
    assert not any(table["failure"]) and not getattr(solver, "mesh_solves", 0)
