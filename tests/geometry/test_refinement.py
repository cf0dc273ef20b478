import numpy as np
import pytest
from cases import box
from firedrake import *

from firedrake_enrich.geometry.refinement import refine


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
