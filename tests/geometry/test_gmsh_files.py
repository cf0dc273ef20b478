import gmsh
import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_enrich as fe
from firedrake_enrich.geometry.refinement import refine


def write_tube(path, dimension=3, order=2, version=4.1, binary=False, with_cells=True, quadrilaterals=False):
    """A ring between the radii 1 and 2, or a tube of length 1."""
    gmsh.initialize(interruptible=False)
    options = {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    options |= {"Mesh.MeshSizeMin": 0.7, "Mesh.MeshSizeMax": 0.7, "Mesh.RecombineAll": quadrilaterals}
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


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"with_cells": False}, "physical group"), ({"dimension": 2, "quadrilaterals": True}, "triangles or tetrahedra")],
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
