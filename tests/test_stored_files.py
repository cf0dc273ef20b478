"""Files that released versions have written open with the same values, still gain, and resume."""

import json
import shutil
from pathlib import Path

import pytest
from cases import train, two_materials
from stored import block, channel, quench

import firedrake_enrich as fe

FILES = Path(__file__).parent / "files"
PINNED = json.loads((FILES / "values.json").read_text())


def layers():
    return two_materials(4)[0]


@pytest.mark.parametrize("name", PINNED)
def test_a_prior_has_the_values_that_it_was_saved_with(name, tmp_path):
    prior, pinned = fe.Prior.load(FILES / f"{name}.safetensors"), PINNED[name]
    values = prior(pinned["x"], pinned["mu"])
    assert values.numpy() == pytest.approx(values.new_tensor(pinned["values"]).numpy(), rel=1e-9, abs=1e-12)
    prior.save(tmp_path / "again")
    again = fe.Prior.load(tmp_path / "again")
    assert again(pinned["x"], pinned["mu"]).equal(values) and again.settings == prior.settings


@pytest.mark.long("prior_v3_mixed", "prior_v3_in_time")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "name, case, gain",
    [
        pytest.param("prior_v2", layers, 2e5, id="prior_v2"),
        pytest.param("prior_v3_mixed", channel, 40, id="prior_v3_mixed"),
        pytest.param("prior_v3_in_time", quench, 8, id="prior_v3_in_time"),
    ],
)
def test_a_prior_gains_as_it_did(name, case, gain):
    problem = case()
    truth = fe.StandardSolver(problem.on(degree=problem.degree + 4)).solve()
    solution = fe.AdditiveSolver(problem, fe.Prior.load(FILES / f"{name}.safetensors")).solve()
    error = solution.relative_error(truth)
    assert fe.StandardSolver(problem).solve().relative_error(truth) > gain * error
    assert 0.5 < solution.estimate() / error < 10


def test_the_modes_of_a_solid_give_the_output_that_they_did():
    solver = fe.AdditiveSolver(block(), fe.Prior.load(FILES / "prior_v3_solid.safetensors"))
    assert solver.solve().output("mean") == pytest.approx(0.2179444780109884, rel=1e-8)


@pytest.mark.long("solid", "in_time")
@pytest.mark.parametrize(
    "name, case, iterations",
    [
        pytest.param("plane", layers, 6, id="plane"),
        pytest.param("solid", block, 5, id="solid"),
        pytest.param("in_time", quench, 8, id="in_time"),
    ],
)
def test_an_unfinished_training_on_snapshots_resumes(name, case, iterations, tmp_path):
    path = shutil.copy(FILES / f"checkpoint_{name}_v3.safetensors", tmp_path / "run")
    before = fe.Prior.load(path).settings["snapshots"]
    after = train(case(), iterations=iterations, snapshots=True, checkpoint=path).settings["snapshots"]
    assert after["count"] >= before["count"] + (name != "in_time")  # whose stored modes suffice
    assert after["error_in_parameters"] < max(before["error_in_parameters"], 1e-3)
