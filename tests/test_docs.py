import json
import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]

# What each notebook's text claims, in terms of its own variables.
CLAIMS = {
    "first_solve": "solution.relative_error(exact) < plain.relative_error(exact) / 300",
    "additive_or_multiplicative": "methods['M = 0, p free'](problem).solve().relative_error(exact) < 1e-3",
    "training_a_prior": "(g := fe.studies.gains(problem, priors, reference, 8).table['mean'])[2] > g[1] > 3 * g[0]",
    "your_own_problem": "abs(heat_out / heat_in - 1) < 1e-4",
    "a_design_study": "abs(checked - 40) < 1e-4 and 10 * MM < length < 40 * MM",
    "a_problem_in_time": "abs(enriched.output('probe') - 36.603116) < 2e-3 < abs(plain.output('probe') - 36.6) / 100",
    "training_through_the_correction": "min(order, *orders) > 1.9 and corrected < min(plain, alone) / 10",
    "forms_by_hand": "float(error(w * p - M)) < 4e-4",
}


@pytest.mark.parametrize("path", sorted((ROOT / "docs").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    variables = {}
    for cell in json.loads(path.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), f"{path.name}, {cell['id']}", "exec"), variables)
    assert eval(CLAIMS[path.stem], variables)


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def first_example(page):
    exec(examples(page)[0], variables := {})
    return variables


# The page's own test, with its marks.
globals().update({name: test for name, test in first_example("docs/testing.md").items() if name.startswith("test_")})


def test_own_model_example():
    for sample, solution in enumerate(first_example("docs/own_model.md")["solutions"], 1):
        assert solution.at([0.3, 0.4]) == pytest.approx(np.sin(0.3 * np.pi) * np.sin(0.4 * np.pi) / sample, rel=2e-3)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_learning_example():
    variables = first_example("docs/learning.md")
    assert variables["solver"].mesh_solves < 15 and variables["again"].mesh_solves <= 1
    # With one material, the resistances add up.
    assert variables["again"].solve(k=1, film=4).output("lost") == pytest.approx(1 / (1 + 1 / 4), rel=1e-4)


def test_time_example():
    variables = first_example("docs/time.md")
    table = variables["table"]
    assert table["mean"] == pytest.approx(table["pulse"], rel=1e-3)  # the rod keeps all its heat
    assert all(np.greater(table["end peak"], table["end"])) and Path("histories.png").exists()


def test_mixed_example():
    # Poiseuille's flow loses 12 ν for each unit of length.
    assert first_example("docs/mixed.md")["solution"].output("inlet pressure") == pytest.approx(3.6, rel=1e-4)


def centre_of_the_plate(loss):
    n = np.arange(1, 60, 2)
    return (2 / (n * np.pi) * (-1) ** (n // 2) / np.cosh(np.sqrt((n * np.pi) ** 2 + loss) / 2)).sum()


@pytest.mark.mpi
def test_readme_programs():
    exec("".join(examples("README.md")), variables := {})
    plain, enriched = variables["errors"]
    assert enriched < plain / 1000
    k, solution = 3.3, variables["solution"]
    mean = (np.e - 1) * (1 - np.cos(k)) / k
    assert solution.output("mean") == pytest.approx(mean, rel=1e-5)
    assert solution.gradient("mean")["k"] == pytest.approx(((np.e - 1) * np.sin(k) - mean) / k, rel=1e-4)
    assert len(Path("designs.csv").read_text().splitlines()) == 1001 and not any(variables["table"]["failure"])


def test_corners_example():
    variables = first_example("docs/corners.md")
    jumps = [corner["x"] for corner in variables["prior"].settings["corners"] if corner["logarithm"] == 0]
    assert sorted(jumps) == [[0, 1], [1, 1]]
    assert variables["solution"].at([0.5, 0.5]) == pytest.approx(centre_of_the_plate(5), rel=2e-5)
    assert variables["solution"].estimate() < 2e-5


def test_training_example():
    variables = first_example("docs/training.md")
    gains = [variables[name].settings["gain"]["mean"] for name in ("prior", "better")]
    assert 100 < gains[0] < gains[1]


def test_solving_example():
    variables = first_example("docs/solving.md")
    # The prior leaves a hundredth of the solution to the elements.
    assert variables["plain"].estimate() / variables["enriched"].estimate() == pytest.approx(100, rel=0.02)
    assert max(solution.estimate() for solution in variables["solutions"]) < 1e-5
    assert "Adapting the mesh" in variables["solver"].explain()
