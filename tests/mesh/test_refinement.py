import numpy as np
import pytest
from cases import box
from firedrake import *

from firedrake_enrich.mesh.refinement import Bisection, carry, refine
from firedrake_enrich.mesh.simplices import WholeMesh, volumes_of


@pytest.mark.mpi
def test_refining_keeps_a_curved_shape_and_the_markers():
    square = box("triangle", 2)
    x, y = SpatialCoordinate(square)
    mesh = Mesh(Function(VectorFunctionSpace(square, "CG", 2)).interpolate(as_vector([x + 3, y + x**2 * y**0])))
    fine = refine(mesh)
    assert COMM_WORLD.allreduce(fine.cell_set.size) == 32
    assert assemble(SpatialCoordinate(fine)[1] * dx) == pytest.approx(1 / 2 + 1 / 3)
    assert assemble(SpatialCoordinate(fine)[0] * ds(2)) == pytest.approx(4)


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_local_refinement_keeps_the_shape_and_the_markers(cell):
    straight = box(cell, 3)
    x = SpatialCoordinate(straight)
    bent = Function(VectorFunctionSpace(straight, "CG", 2)).interpolate(
        as_vector([x[0], x[1] + x[0] ** 2, *list(x)[2:]])
    )
    mesh = Mesh(bent)

    def by_cell(mesh, expression):
        return Function(FunctionSpace(mesh, "DG", 0)).interpolate(expression(mesh)).dat.data_ro

    fine = refine(mesh, 2 * (by_cell(mesh, lambda m: sum(SpatialCoordinate(m))) < 0.6))
    volumes = np.concatenate(COMM_WORLD.allgather(by_cell(fine, lambda m: abs(JacobianDeterminant(m)))))
    assert volumes.max() / volumes.min() > 15
    assert assemble(SpatialCoordinate(fine)[1] * dx) == pytest.approx(1 / 2 + 1 / 3)
    assert assemble(SpatialCoordinate(fine)[1] * ds(2)) == pytest.approx(1.5)


def slab():
    """Two materials, with a marker on the facets between them."""
    mesh = box("tetrahedron", 2)
    x, y, z = SpatialCoordinate(mesh)
    cells = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))
    facets = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(conditional(abs(x - 0.5) < 1e-9, 1, 0))
    return RelabeledMesh(mesh, [cells, facets], [7, 8])


@pytest.mark.mpi
def test_bisected_tetrahedra_conform_keep_all_markers_and_nest():
    mesh = coarse = slab()
    x, y, z = SpatialCoordinate(coarse)
    kinked = Function(FunctionSpace(coarse, "CG", 2)).interpolate(abs(x - 0.5) * y + sin(5 * z))
    for _ in range(3):
        near = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
            sum(abs(own - 0.5) for own in SpatialCoordinate(mesh))
        )
        mesh = refine(mesh, near.dat.data_ro < 1.5 * COMM_WORLD.allreduce(near.dat.data_ro.min(), min))
    one = Constant(1)
    assert COMM_WORLD.allreduce(mesh.cell_set.size) > 300
    assert assemble(one * ds(mesh)) == pytest.approx(6)  # a hanging vertex would open an inner face
    assert [assemble(one * own) for own in (ds(mesh)(3), dS(mesh)(8), dx(mesh)(7))] == pytest.approx([1, 1, 0.5])
    carry(kinked, carried := Function(FunctionSpace(mesh, "CG", 2)))
    assert norm(carried, "H1") == pytest.approx(norm(kinked, "H1"), rel=1e-12)


def test_bisection_keeps_tetrahedra_in_shape():
    simplices = WholeMesh.of(box("tetrahedron", 2, COMM_SELF))
    points = simplices.points + 0.1 * np.random.default_rng(0).uniform(-1, 1, simplices.points.shape)
    bisection = Bisection(points, simplices.cells)

    def least_roundness():
        corners = bisection.points[bisection.cells]
        return (
            volumes_of(corners) / np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max((1, 2)) ** 3
        ).min()

    before = least_roundness()
    for _ in range(30):
        bisection.split((bisection.cells == 0).any(1))
    assert bisection.depths.max() >= 30 and least_roundness() > before / 4


@pytest.mark.mpi
@pytest.mark.parametrize("is_bisected", [False, True])
def test_a_real_number_is_carried_with_its_field(is_bisected):
    coarse = UnitSquareMesh(2, 2)
    fine = refine(coarse, np.ones(coarse.cell_set.size, bool) if is_bisected else None)
    source, target = (Function(FunctionSpace(m, "CG", 1) * FunctionSpace(m, "R", 0)) for m in (coarse, fine))
    source.sub(0).interpolate(SpatialCoordinate(coarse)[0])
    source.sub(1).assign(3)
    carry(source, target)
    assert assemble(target[0] * target[1] * dx) == pytest.approx(1.5)


def test_errors_that_crowd_around_a_vertex_grade_the_cells_towards_it():
    simplices = WholeMesh.of(box("triangle", 6))
    at_the_middle = np.isclose(simplices.points[simplices.cells], 0.5).all(2).any(1)
    bisection = Bisection(simplices.points, simplices.cells).equidistribute(1e-6 + at_the_middle, 3 * 72)
    assert bisection.depths.max() >= 8 and len(bisection.cells) < 4 * 72  # evenly, 5 would use them up
