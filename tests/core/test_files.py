"""No file is lost or exposed, and names stay text."""

import os
import resource
import signal
import stat
from xml.etree import ElementTree

import pytest
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.core.files import atomic_path

WRITERS = {
    "table.csv": lambda path: fe.studies.Table(["a"], [[1]]).save(path),
    "sweep.csv": lambda path: fe.studies.sweep(fe.LearningSolver(rod(), 1e-4), {"k": [1, 2]}, checkpoint=path),
    "prior.safetensors": lambda path: fe.Prior(torch.nn.Linear(1, 1)).save(path),
    "u.h5": lambda path: fe.StandardSolver(rod()).solve().save(path),
    "u.pvd": lambda path: fe.StandardSolver(rod()).solve().save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_keeps_its_mode_and_a_link_its_target(name, tmp_path):
    (target := tmp_path / f"real-{name}").touch(0o600)
    (tmp_path / name).symlink_to(target)
    WRITERS[name](tmp_path / name)
    assert (tmp_path / name).is_symlink() and target.stat().st_size
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*") if path.is_file()} == {0o600}


def test_nobody_can_read_a_file_while_it_is_written(tmp_path):
    with atomic_path(tmp_path / "file") as scratch:
        scratch.write_text("secret")
        assert stat.S_IMODE(scratch.parent.stat().st_mode) == 0o700
    assert os.listdir(tmp_path) == ["file"]


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    end = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    WRITERS["table.csv"](pipe)
    assert os.read(end, 99) == b"a\r\n1\r\n" and pipe.is_fifo()


def test_paraview_pieces_replace_only_their_own(tmp_path):
    (other := tmp_path / "u" / "u_0.vtu").parent.mkdir()
    other.write_text("another program's")
    for _ in range(2):
        WRITERS["u.pvd"](tmp_path / "u.pvd")
    assert other.read_text() == "another program's" and sorted(os.listdir(tmp_path)) == ["u", "u-2", "u.pvd"]
    assert ElementTree.parse(tmp_path / "u.pvd").find(".//DataSet").get("file") == "u-2/u_0.vtu"


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["u.pvd", "u.h5"])
def test_a_write_that_fails_on_one_rank_raises_on_all(name, folder):
    solution = fe.StandardSolver(rod(cells=1000)).solve()
    solution.save(path := folder / name)
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]) if COMM_WORLD.rank == COMM_WORLD.size - 1 else limits)
    try:
        with pytest.raises(OSError):
            solution.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    COMM_WORLD.barrier()
    assert path.read_bytes() == old and not list(folder.glob(".*"))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["θ", 'T & "c" <1>', "kg/m3", "/"])
def test_a_field_keeps_its_name_in_both_formats_and_on_a_finer_mesh(name, folder):
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    mesh = box("interval", 4)
    W = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1, name=name)
    w, z = TrialFunction(W), TestFunction(W)
    solution = fe.StandardSolver(fe.Problem(inner(w, z) * dx == inner(Constant((1, 2)), z) * dx).refined()).solve()
    solution.save(folder / "w.h5")
    with CheckpointFile(str(folder / "w.h5"), "r") as file:
        assert file.load_function(file.load_mesh(), name).dat.data_ro == pytest.approx(2)
    solution.save(folder / "w.pvd")
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(folder / ElementTree.parse(folder / "w.pvd").find(".//DataSet").get("file")))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    assert [data.GetArray(own).GetValue(0) for own in ("solution_0", name)] == pytest.approx([1, 2])


def test_names_stay_apart_and_are_found_in_tables():
    runs = {steps: fe.StandardSolver(warming("time"), steps=steps).solve(q=2) for steps in (1, 2)}
    table = fe.studies.histories(runs).table
    assert table["time"] == [0, 1, 0, 0.5, 1] and table["time (output)"] == pytest.approx([0, 2, 0, 1, 2])
    micro, mu = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"
    for declared, typed in ((micro, mu), (mu, micro)):
        parameters = fe.Parameters(**{declared: (1, 3)})
        parameters.assign(**{typed: 2.5})
        assert float(parameters[typed]) == float(getattr(parameters, typed)) == 2.5
        assert fe.studies.Table([declared], [[1]])[typed] == [1]
