"""If one of these fails after an upgrade of Firedrake, mend firedrake_enrich/core/internals.py."""

import numpy as np
import pytest
from cases import arguments, box
from firedrake import *
from firedrake.mg.utils import get_level

from firedrake_enrich.core import internals


def test_a_condition_gives_back_its_ufl():
    V, _, _ = arguments(box("interval", 2))
    (x,) = SpatialCoordinate(V.mesh())
    bc = DirichletBC(V, sin(x), 1)
    assert internals.boundary_datum(bc) == sin(x)
    bc.homogenize()
    assert internals.boundary_datum(bc) == zero()
    bc.set_value(2.0)
    assert float(internals.boundary_datum(bc)) == 2


def test_reference_nodes_and_facets_follow_the_cell_node_map():
    mesh = box("triangle", 2)
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    x = Function(VectorFunctionSpace(mesh, "CG", 3)).interpolate(SpatialCoordinate(mesh))
    expected = corners[:, :1] + internals.reference_nodes(x.function_space()) @ (corners[:, 1:] - corners[:, :1])
    assert np.allclose(x.dat.data_ro[x.cell_node_map().values], expected)
    facets = internals.exterior_facets(mesh, 2)
    assert len(facets) == 2
    assert all((np.delete(corners[cell], opposite, axis=0)[:, 0] == 1).all() for cell, opposite in facets)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_reference_nodes_of_boxes(cell):
    mesh = box(cell, 2)
    x = Function(VectorFunctionSpace(mesh, "CG", 3)).interpolate(SpatialCoordinate(mesh))
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    edges = corners[:, 2 ** np.arange(mesh.geometric_dimension)[::-1]] - corners[:, :1]
    expected = corners[:, :1] + internals.reference_nodes(x.function_space()) @ edges
    assert np.allclose(x.dat.data_ro[x.cell_node_map().values], expected)


def test_original_vertices_ignore_a_move():
    mesh = box("triangle", 2)
    before = mesh.coordinates.dat.data_ro.copy()
    mesh.coordinates.dat.data[:] += 1
    assert np.array_equal(internals.original_vertices(mesh).dat.data_ro, before)


def test_repeated_assembly_follows_its_data():
    V, _, v = arguments(box("interval", 2))
    f, c = Function(V).assign(1), Constant(1)
    again = internals.RepeatedAssembly(f * v * dx + c * v * ds(2), V)
    assert np.isclose(again().sum(), 2)
    f.assign(2), c.assign(3)
    assert np.allclose([again().sum(), again().sum()], 5)


def test_partial_assembly_takes_whole_cells_and_follows_its_state():
    V, _, v = arguments(box("interval", 8))
    f, c = Function(V), Constant(1)
    some, every = (internals.PartialAssembly(f * v * dx + c * v * ds(2), V, count, f) for count in (2, 8))
    c.assign(3)
    assert np.isclose(some(np.full(len(some.unknowns), 4.0)).sum(), 4 * 2 / 8 + 3) and some.share == 0.25
    assert np.isclose(every(np.full(9, 4.0)).sum(), 4 + 3)


def test_a_mesh_keeps_its_level():
    hierarchy = MeshHierarchy(box("interval", 2), 1)
    with internals.keeping_level(hierarchy[1]):
        MeshHierarchy(hierarchy[1], 1)
        assert get_level(hierarchy[1])[1] == 0
    assert get_level(hierarchy[1]) == (hierarchy, 1)


def test_periodic_meshes_are_recognised():
    assert internals.is_periodic(PeriodicUnitIntervalMesh(4)) and not internals.is_periodic(box("interval", 4))


def test_a_broken_element_gives_back_its_own():
    element = FiniteElement("CG", triangle, 2)
    assert internals.unbroken(BrokenElement(element)) == element


def test_a_condition_that_is_projected_gives_back_its_ufl():
    mesh = box("triangle", 2)
    x, _ = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3))
    assert internals.boundary_datum(DirichletBC(V, x * x, 1)) == x * x


def test_the_cells_of_an_extruded_mesh_are_numbered_by_column():
    mesh = ExtrudedMesh(box("triangle", 2), 3)
    centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    column = centres[internals.in_all_layers(mesh, np.array([5]))]
    assert internals.count_layers(mesh) == 3
    assert np.allclose(column[:, :2], column[0, :2]) and np.allclose(column[:, 2], [1 / 6, 1 / 2, 5 / 6])


@pytest.mark.mpi
def test_a_real_number_is_one_unknown_of_one_sparse_matrix():
    mesh = box("interval", 4)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    (u, a), (v, b) = TrialFunctions(W), TestFunctions(W)
    matrix = internals.MatrixAssembly((u * v + 2 * a * v + 3 * u * b + 5 * a * b) * dx)()
    ones, product = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, product)
    assert matrix.getType().endswith("aij") and matrix.getSize() == (6, 6) and np.isclose(product.sum(), 11)
    w = Function(W)
    internals.set_unknowns(w, product.array_r)
    assert np.array_equal(internals.unknowns_of(w), product.array_r) and np.isclose(float(w.sub(1)), 8)


@pytest.mark.mpi
def test_a_solver_takes_a_further_load_and_follows_its_conditions_with_kept_kernels():
    V, _, v = arguments(box("interval", 4))
    u, datum = Function(V), Constant(1)
    bc = DirichletBC(V, 2 * datum, 1)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(u.dx(0) * v.dx(0) * dx, u, bc))
    before, residuals = bc._function_arg_update, []
    internals.keep_boundary_kernels(solver)
    internals.after_each_residual(solver, lambda _, residual: residuals.append(residual.norm()))
    datum.assign(3)
    solver.solve()
    assert bc._function_arg_update is not before and residuals and assemble(u * dx) == pytest.approx(6)
    internals.keep_kernels(solver)
    datum.assign(4)
    solver.solve()
    assert assemble(u * dx) == pytest.approx(8)
    assert all("_kernel" in vars(loop) for loop in solver._ctx._assemble_residual.__self__._parloops)
