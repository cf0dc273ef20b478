"""Solids with a singular edge, from a coarse mesh: adapting, training on finite element modes, and correcting those."""

import functools
import logging
import signal
from unittest import mock

import numpy as np
import pytest
from cases import box, differ, order
from firedrake import *
from scipy.integrate import dblquad

import firedrake_enrich as fe
from firedrake_enrich.mesh.refinement import refine
from firedrake_enrich.training.snapshots import SnapshotTrainer

SINGULAR_MEAN = dblquad(lambda y, x: np.sqrt((np.hypot(x, y) - x) / 2), -0.5, 0.5, 0, 1)[0]


def half_held(n=2, comm=COMM_WORLD, mu=None):
    """The floor of a cube is held for x > 1/2 alone, so the solution goes as the root of the distance from there."""
    mesh = box("tetrahedron", n, comm)
    x, y, _ = SpatialCoordinate(mesh)
    half = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(conditional(And(y < 1e-9, x > 0.5), 1, 0))
    mesh = RelabeledMesh(mesh, [half], [9])
    V, (x, y, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, mu = TrialFunction(V), TestFunction(V), mu or fe.Parameters(a=(1, 2), k=(1, 3))
    exact = mu.a * sqrt((sqrt((x - 0.5) ** 2 + y**2) - x + 0.5) / 2) + y**2 / mu.k
    robin = (mu.k * dot(grad(exact), FacetNormal(mesh)) + exact) * v * ds((1, 2, 4))
    equation = mu.k * inner(grad(u), grad(v)) * dx + u * v * ds((1, 2, 4)) == -2 * v * dx + robin
    outputs = {"mean": lambda u: u * dx, "inside": (0.3, 0.4, 0.5)}
    return fe.Problem(equation, bcs=DirichletBC(V, 0, 9), parameters=mu, outputs=outputs), exact


def mean(a, k):
    return a * SINGULAR_MEAN + 1 / (3 * k)


@pytest.mark.mpi
def test_a_sweep_meets_its_tolerance_with_few_solves_and_honest_errors():
    problem, exact = half_held()
    solver, designs = fe.AdaptiveSolver(problem, None, 1e-2, output="mean"), problem.parameters.sample(40)
    table = fe.studies.sweep(solver, designs)
    errors = abs(table["mean"] - np.array([mean(**design) for design in designs]))
    assert (errors < 1e-2 * np.array(table["mean"])).all() and not any(table["failure"])
    assert 0.7 < (table["mean error"] / errors).min() and (table["mean error"] / errors).max() < 4
    assert solver._pair.high.mesh_solves < 12
    solution = solver.solve(a=1.5, k=2)
    assert 0.5 < solution.estimate() / solution.relative_error(exact) < 4
    assert solution.gradient("mean") == pytest.approx({"a": SINGULAR_MEAN, "k": -1 / 12}, rel=0.03)


def test_a_tolerance_out_of_reach_is_given_up_early_and_spoils_no_other(capsys):
    problem, _ = half_held()
    with pytest.raises(fe.ToleranceError, match="would take about") as miss:
        fe.AdaptiveSolver(problem, None, 1e-7, output="mean", progress=True).solve(a=1.5, k=2)
    assert miss.value.solution.space.dim() < 10_000 and "unknowns" in capsys.readouterr().err
    assert miss.value.estimate > abs(miss.value.solution.output("mean") / mean(1.5, 2) - 1) / 2


@pytest.mark.mpi
def test_the_members_of_an_ensemble_get_the_same_solutions():
    ensemble = Ensemble(COMM_WORLD, 1)
    problem, _ = half_held(comm=ensemble.comm)
    designs = problem.parameters.sample(5)
    solutions = fe.AdaptiveSolver(problem, None, 3e-2, output="mean").solve_many(designs, ensemble)
    found = [solution.output("mean") for solution in solutions]
    assert found == pytest.approx([mean(**design) for design in designs], rel=3e-2)
    assert COMM_WORLD.bcast(found) == found


def on_a_small_mesh(unknowns=8000):
    return mock.patch.object(SnapshotTrainer, "_affordable", lambda *given: unknowns)


@functools.cache
def trained():
    problem, exact = half_held()
    with on_a_small_mesh():
        return problem, exact, fe.train(problem, iterations=20, snapshots=True, measure=False)


@pytest.mark.mpi
def test_modes_from_a_graded_mesh_give_the_coarse_one_their_accuracy():
    problem, exact, prior = trained()
    assert prior.settings["snapshots"]["unknowns"] > 100 * problem.space.dim()
    plain, solution = (own.solve(a=1.5, k=2) for own in (fe.StandardSolver(problem), fe.AdditiveSolver(problem, prior)))
    error = abs(solution.output("mean") - mean(1.5, 2))
    assert error < abs(plain.output("mean") - mean(1.5, 2)) / 20
    assert 0.7 < solution.output_error("mean") / error < 5
    assert 0.7 < solution.estimate() / solution.relative_error(exact) < 5
    assert assemble(solution.indicators() ** 2 / CellVolume(problem.mesh) * dx) == pytest.approx(
        solution.estimate() ** 2
    )
    assert solution.gradient("mean") == pytest.approx({"a": SINGULAR_MEAN, "k": -1 / 12}, rel=0.02)


def test_the_source_is_the_restriction_of_the_fine_residual():
    problem, _, prior = trained()
    solution = fe.AdditiveSolver(problem, prior, quadrature_degree=10).solve(a=1.1, k=5 / 2)
    fine = problem.on(solution.errors.comparison.other.model.problem.mesh, 3)
    hat = Function(problem.space).interpolate(SpatialCoordinate(problem.mesh)[1] ** 2)

    def residual(u):
        form = replace(
            fine.residual, {fine.unknown: u, TestFunction(fine.space): Function(fine.space).interpolate(hat)}
        )
        return assemble(form, form_compiler_parameters={"quadrature_degree": 8})

    assert abs(residual(solution.interpolate(fine.space))) < 1e-6 * abs(residual(Function(fine.space)))


def test_another_mesh_of_the_part_is_corrected_too(caplog):
    first, _, prior = trained()
    problem, _ = half_held(6, mu=first.parameters)
    with caplog.at_level(logging.INFO, "firedrake_enrich"):
        solution = fe.AdditiveSolver(problem, prior).solve(a=1.5, k=2)
    assert "interpolated" in caplog.text and solution.output("mean") == pytest.approx(mean(1.5, 2), rel=5e-3)


@pytest.mark.filterwarnings("error:The prior jumps")
def test_modes_on_curved_cells_are_read_in_the_right_cell():
    straight = box("triangle", 3)
    x, y = SpatialCoordinate(straight)
    bent = as_vector([x + sin(6 * y) / 6, y + sin(5 * x) / 12])
    mesh = Mesh(Function(VectorFunctionSpace(straight, "CG", 2)).interpolate(bent))
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    coarse = fe.Problem(inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, "on_boundary"))
    learner = fe.LearningSolver(coarse.on(refine(mesh, np.ones(mesh.cell_set.size)), 2), 1e-8)
    fine = learner.solve()
    enriched = fe.AdditiveSolver(coarse, learner.prior, quadrature_degree=8).solve()
    # The modes solve the finer problem, so there is nothing to correct.
    assert abs(enriched.correction.dat.data_ro).max() < 1e-3 * fine.correction.dat.data_ro.max()
    assert differ(enriched, fine.correction) < 1e-3


def test_a_smooth_error_of_the_modes_falls_at_the_usual_order():
    first, _, prior = trained()
    errors = []
    for n in (2, 4, 8):
        problem, _ = half_held(n, mu=first.parameters)
        V, x = problem.space, SpatialCoordinate(problem.mesh)
        # The same modes, with a far larger smooth solution added, which they know nothing of.
        wave, v = 1e3 * x[1] ** 2 * cos(pi * x[2]), TestFunction(V)
        load = -2 * div(grad(wave)) * v * dx + (2 * dot(grad(wave), FacetNormal(V.mesh())) + wave) * v * ds((1, 2, 4))
        wavy = fe.Problem(problem.residual - load == 0, problem.unknown, problem.bcs, problem.parameters)
        errors.append(fe.AdditiveSolver(wavy, prior, quadrature_degree=6).solve(a=1, k=2).relative_error(wave, "H10"))
    assert order(errors) == pytest.approx(1, abs=0.15)


def test_ctrl_c_keeps_the_lessons_and_the_same_call_resumes(tmp_path, monkeypatch):
    problem, _ = half_held()
    call = functools.partial(fe.train, problem, iterations=20, snapshots=True, checkpoint=tmp_path / "run")
    save = SnapshotTrainer._checkpoint
    with on_a_small_mesh(3000), monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(
            SnapshotTrainer, "_checkpoint", lambda run: (save(run), patch.undo(), signal.raise_signal(signal.SIGINT))[0]
        )
        early = call(measure=False).settings["snapshots"]
    monkeypatch.setattr(SnapshotTrainer, "_adapted", None)
    prior = call()
    assert early["count"] == 1 < prior.settings["snapshots"]["count"]
    assert early["unknowns"] == prior.settings["snapshots"]["unknowns"]
    assert prior.settings["gain"]["mean"] > 2 * prior.settings["gain"]["plain_p2"]
