from xml.etree import ElementTree

import numpy as np
import pytest
from cases import *
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import firedrake_enrich as fe

pytestmark = pytest.mark.mpi


def good(x, mu):
    return torch_wave(x, mu) + 1e-3 * (crude(x, mu) - torch_wave(x, mu))


@pytest.fixture(scope="module", params=[fe.AdditiveSolver, fe.MultiplicativeSolver])
def solved(request):
    """A solution at k = 2.2, after its solver has moved on."""
    problem, exact = poisson(box("triangle", 4))
    solver = request.param(problem, fe.Prior(good))
    solution = solver.solve(k=2.2)
    error = solution.relative_error(exact)
    assert solver.solve(k=3.8).relative_error(exact) < 1e-5  # so the boundary data followed k
    return solution, exact, error


def test_later_solves_change_nothing(solved):
    solution, exact, error = solved
    assert solution.relative_error(exact) == error < 1e-5
    assert solution.parameters == {"k": 2.2} and float(solution.model.problem.parameters.k) == 3.8


def test_values_at_points(solved):
    points = np.array([[0.13, 0.4], [1, 1], [0.7, 0.05]])
    assert solved[0].at(points) == pytest.approx(np.sin(2.2 * (points @ [1, 0.5]) + 0.5), abs=1e-5)
    assert np.shape(solved[0].at([0.5, 0.5])) == ()
    with pytest.raises(ValueError, match="outside"):
        solved[0].at([2, 2])
    with pytest.raises(ValueError, match="dimension"):
        solved[0].at([0.5, 0.5, 0.5])


def test_a_flux_from_the_ufl(solved):
    flux = assemble(fe.expand(solved[0].ufl.dx(0) * ds(1)))
    assert flux == pytest.approx(2 * (np.sin(1.6) - np.sin(0.5)), rel=1e-4)


def test_functions_on_a_finer_mesh(solved):
    solution, _, error = solved
    W = FunctionSpace(box("triangle", 16), "CG", 5)
    reference = Function(W).interpolate(wave(SpatialCoordinate(W.mesh()), 2.2))
    assert solution.relative_error(reference) == pytest.approx(error, rel=1e-3)
    assert errornorm(reference, solution.interpolate(W)) / norm(reference) == pytest.approx(error, rel=1e-3)
    assert solution.relative_error(reference, "H10") == pytest.approx(
        solution.relative_error(solved[1], "H10"), rel=1e-3
    )


def test_exports_keep_the_accuracy(solved, folder):
    solution, _, error = solved
    solution.save(folder / "u.h5")
    with CheckpointFile(str(folder / "u.h5"), "r") as file:
        loaded = file.load_function(mesh := file.load_mesh(), "solution")
    exact = wave(SpatialCoordinate(mesh), Constant(2.2))
    assert errornorm(exact, loaded) / norm(exact) == pytest.approx(error, rel=0.1)
    written = solution.save(folder / "u.pvd")
    assert written.ufl_element().degree() == loaded.ufl_element().degree() > 2
    assert (folder / "u.pvd").exists() and list(folder.rglob("*.vtu")) and not list(folder.glob(".export*"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_people_do_after_a_solve(solved):
    solution, _, error = solved
    W = FunctionSpace(solution.space.mesh(), "CG", 5)
    exact = wave(SpatialCoordinate(W.mesh()), Constant(2.2))
    assert errornorm(exact, solution.ufl) / norm(exact) == pytest.approx(error, rel=1e-3)
    assert assemble(solution.ufl * ds) == pytest.approx(assemble(fe.expand(solution.ufl * ds)), rel=1e-10)
    for slope in (Function(W).interpolate(solution.ufl.dx(0)), project(solution.ufl.dx(0), W)):
        assert errornorm(exact.dx(0), slope) < 2e-4
    with pytest.raises(AttributeError, match="Write solution.ufl"):
        errornorm(exact, solution)
    if COMM_WORLD.size == 1:
        picture = tripcolor(solution.ufl, axes=Figure().subplots())
        assert picture.get_array().max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", ["u", "heat & mass <1>", "température"])
def test_vtk_reads_the_right_values_in_one_dimension(name, folder):
    from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOXML

    problem, _ = poisson(box("interval", 3))
    fe.AdditiveSolver(problem, fe.Prior(good)).solve(k=3).save(folder / f"{name}.pvd")
    piece = folder / ElementTree.parse(folder / f"{name}.pvd").find(".//DataSet").get("file")
    reader = vtkIOXML.vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(piece))
    reader.Update()
    grid, x = reader.GetOutput(), [0.0] * 3
    assert grid.GetNumberOfCells() == 3
    for number in range(3):
        grid.GetCell(number, cell := vtkCommonDataModel.vtkGenericCell())
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(vtkCommonCore.reference(0), [0.1, 0, 0], x, weights)
        values = [grid.GetPointData().GetArray("solution").GetValue(cell.GetPointId(i)) for i in range(len(weights))]
        assert abs(x[0] - cell.GetPoints().GetPoint(0)[0]) == pytest.approx(0.1 / 3)
        assert np.dot(weights, values) == pytest.approx(np.sin(3 * x[0] + 0.5), abs=1e-5)


def test_a_point_may_be_outside_only_where_the_mesh_cuts_a_curve_short():
    solution = fe.StandardSolver(rod(cells=4)).solve()
    with pytest.raises(ValueError, match=r"outside the mesh, as \[1.01\]"):
        solution.at([0.5, 1.01])
    V, u, v = arguments(UnitDiskMesh(2))
    solution = fe.StandardSolver(fe.Problem(u * v * dx == SpatialCoordinate(V.mesh())[0] * v * dx)).solve()
    circle = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(0, 6, 0.1)])
    assert solution.at(circle) == pytest.approx(circle[:, 0], abs=1e-9)
    with pytest.raises(ValueError, match="outside"):
        solution.at(1.05 * circle)
