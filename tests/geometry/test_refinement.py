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
