import ctypes
import signal

import gmsh
import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.mesh.refinement import refine


def write_tube(path, dimension=3, order=2, version=4.1, binary=False, with_cells=True, boxes=False, more=()):
    """A ring between the radii 1 and 2, or a tube of length 1."""
    gmsh.initialize(interruptible=False)
    options = {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    options |= {"Mesh.MeshSizeMin": 0.7, "Mesh.MeshSizeMax": 0.7, "Mesh.SubdivisionAlgorithm": boxes * (dimension - 1)}
    options |= dict(more)
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    occ = gmsh.model.occ
    outer, inner = (
        occ.addDisk(0, 0, 0, r, r) if dimension == 2 else occ.addCylinder(0, 0, 0, 0, 0, 1, r) for r in (2, 1)
    )
    occ.cut([(dimension, outer)], [(dimension, inner)])
    occ.synchronize()
    ((_, bore),) = gmsh.model.getEntitiesInBoundingBox(-1.1, -1.1, -1, 1.1, 1.1, 2, dimension - 1)
    gmsh.model.addPhysicalGroup(dimension - 1, [bore], 7, name="bore")
    for marker, name in ((3, "steel"), (4, "all of it")) if with_cells else ():
        gmsh.model.addPhysicalGroup(dimension, [outer], marker, name=name)
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def sizes(mesh):
    return [assemble(Constant(1) * own) for own in (ds(mesh)(7), dx(mesh)(3), dx(mesh)(4))]


@pytest.mark.mpi
@pytest.mark.parametrize(("dimension", "order", "version", "binary"), [(3, 2, 4.1, False), (2, 3, 2.2, True)])
def test_a_curved_file_keeps_its_shape_and_its_groups_under_refinement(folder, dimension, order, version, binary):
    if COMM_WORLD.rank == 0:
        write_tube(folder / "tube.msh", dimension, order, version, binary)
    mesh, groups = fe.read_gmsh(folder / "tube.msh")
    assert groups == {"bore": 7, "steel": 3, "all of it": 4}
    assert sizes(mesh) == pytest.approx([2 * pi, 3 * pi, 3 * pi], rel=1e-3)  # straight cells are 2% off
    fine = refine(mesh, np.arange(mesh.cell_set.size) % 9 == 0)
    assert fine.coordinates.function_space().dim() > 1.5 * mesh.coordinates.function_space().dim()
    assert sizes(fine) == pytest.approx(sizes(mesh), rel=2e-5)


@pytest.mark.mpi
@pytest.mark.long("3-2")
@pytest.mark.parametrize(("dimension", "order"), [(2, 3), (3, 2)])
def test_curved_quadrilaterals_and_hexahedra_keep_their_shape_and_their_groups(folder, dimension, order):
    if COMM_WORLD.rank == 0:
        write_tube(folder / "tube.msh", dimension, order, boxes=True)
    mesh, _ = fe.read_gmsh(folder / "tube.msh")
    assert not mesh.ufl_cell().is_simplex
    assert sizes(mesh) == pytest.approx([2 * pi, 3 * pi, 3 * pi], rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"with_cells": False}, "physical group"),
        ({"dimension": 2, "boxes": True, "more": {"Mesh.SecondOrderIncomplete": 1}}, "SecondOrderIncomplete"),
    ],
)
def test_a_file_of_another_kind_is_explained(tmp_path, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fe.read_gmsh(write_tube(tmp_path / "tube.msh", **arguments), COMM_SELF)


def test_a_script_is_not_run_and_the_users_model_is_left_alone(tmp_path):
    path, trace = write_tube(tmp_path / "ring.msh", 2), tmp_path / "trace"
    for name in ("script.msh", "ring.msh.opt"):
        (tmp_path / name).write_text(f'Printf("ran") > "{trace}";\n')
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        with pytest.raises(ValueError, match="MeshFormat"):
            fe.read_gmsh(tmp_path / "script.msh", COMM_SELF)
        fe.read_gmsh(path, COMM_SELF)
        assert gmsh.model.getCurrent() == "mine" and not gmsh.model.getEntities() and not trace.exists()
    finally:
        gmsh.finalize()


def test_a_folded_cell_is_refused(tmp_path):
    nodes = "1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0.5 0.6 0\n5 0.5 0.5 0\n6 0 0.5 0"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}\n$EndNodes\n"
    (path := tmp_path / "bent.msh").write_text(text + "$Elements\n1\n1 9 2 1 1 1 2 3 4 5 6\n$EndElements\n")
    with pytest.raises(ValueError, match="folded"):
        fe.read_gmsh(path, COMM_SELF)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return write_tube(tmp_path_factory.mktemp("gmsh") / "ring.msh", 2)


@settings(max_examples=15)
@given(percent=st.integers(0, 99))
def test_a_file_that_is_cut_short_is_refused(ring, percent):
    data = ring.read_bytes()
    (cut := ring.with_name("cut.msh")).write_bytes(data[: percent * len(data) // 100])
    with pytest.raises(ValueError, match="cannot be read as a mesh"):
        fe.read_gmsh(cut, COMM_SELF)


def strip(path, names=(), entity=0, length=4, encoding="utf-8", version=2):
    """Unit squares in a row, as meshio writes them. The first has the marker 1, and the ends 11 and 12."""
    nodes = [f"{(length + 1) * j + i + 1} {i} {j} 0" for j in range(2) for i in range(length + 1)]
    rows = [(1, 11, [1, length + 2]), (1, 12, [length + 1, 2 * length + 2])]
    for i in range(1, length + 1):
        rows += [(2, min(i, 2), [i, i + 1, i + length + 2]), (2, min(i, 2), [i, i + length + 2, i + length + 1])]
    tags = (lambda group, own: [2, group, entity]) if version == 2 else (lambda group, own: [group, 1, len(own)])
    elements = [" ".join(map(str, [i, kind, *tags(group, own), *own])) for i, (kind, group, own) in enumerate(rows, 1)]
    sections = (
        {"PhysicalNames": names, "Nodes": nodes, "Elements": elements}
        if version == 2
        else {"NOD": nodes, "ELM": elements}
    )
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" * (version == 2)
    for title, lines in sections.items():
        text += "\n".join([f"${title}", str(len(lines)), *lines, f"${'End' if version == 2 else 'END'}{title}\n"])
    path.write_text(text, encoding)
    return path


@pytest.mark.parametrize("arguments", [{"entity": 0}, {"entity": 7}, {"version": 1}], ids=str)
def test_each_element_of_an_old_format_names_its_own_group(tmp_path, arguments):
    mesh, _ = fe.read_gmsh(strip(tmp_path / "strip.msh", **arguments), COMM_SELF)
    x, _ = SpatialCoordinate(mesh)
    assert [assemble(x * own) for own in (dx(1), dx(2), ds(11), ds(12))] == pytest.approx([0.5, 7.5, 0, 4])


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_names_are_text_and_may_serve_two_dimensions(tmp_path, encoding):
    path = strip(tmp_path / "strip.msh", ['1 11 "brick"', '1 12 "außen"', '2 1 "brick"'], encoding=encoding)
    _, groups = fe.read_gmsh(path, COMM_SELF)
    assert groups == {"außen": 12, ("brick", 1): 11, ("brick", 2): 1}
    with pytest.raises(KeyError, match="Add their dimension"):
        groups["brick"]


def test_signal_handlers_are_left_alone(ring):
    ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_void_p
    old = signal.signal(signal.SIGTERM, signal.default_int_handler)
    before = ctypes.pythonapi.PyOS_getsig(int(signal.SIGTERM))
    fe.read_gmsh(ring, COMM_SELF)
    after = ctypes.pythonapi.PyOS_getsig(int(signal.SIGTERM))
    signal.signal(signal.SIGTERM, old)
    assert after == before


def write_periodic(path, dimension, order, version, binary, size=0.4):
    """A box of length 2 whose ends are paired."""
    gmsh.initialize(interruptible=False)
    options = {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    for name, value in (options | {"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}).items():
        gmsh.option.setNumber(name, value)
    occ = gmsh.model.occ
    occ.addRectangle(0, 0, 0, 2, 1) if dimension == 2 else occ.addBox(0, 0, 0, 2, 1, 1)
    occ.synchronize()
    left, right = (4, 2) if dimension == 2 else (1, 2)
    gmsh.model.mesh.setPeriodic(dimension - 1, [right], [left], [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.addPhysicalGroup(dimension, [1], 1)
    gmsh.model.addPhysicalGroup(dimension - 1, [3], 5)
    gmsh.model.addPhysicalGroup(dimension - 1, [left, right], 6)  # or the format 2 leaves their pairs out
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [(2, 1, 2.2, True), (2, 2, 4.1, True), (3, 1, 4.1, False)], ids=str)
def test_periodic_sides_are_joined_and_stay_so_under_refinement(folder, kind):
    if COMM_WORLD.rank == 0:
        write_periodic(folder / "box.msh", *kind)
    coarse, _ = fe.read_gmsh(folder / "box.msh")
    for mesh in (coarse, refine(coarse)):
        x = SpatialCoordinate(mesh)[0]
        assert [assemble(x * own) for own in (dx(1), ds(5), ds)] == pytest.approx([2, 2, 4 * (kind[0] - 1)])
        assert assemble(jump(sin(pi * x)) ** 2 * dS(degree=2)) < 1e-20


def test_periodic_sides_need_three_cells_between_them(tmp_path):
    with pytest.raises(ValueError, match="periodic sides"):
        fe.read_gmsh(write_periodic(tmp_path / "box.msh", 2, 1, 4.1, False, size=1.1), COMM_SELF)
