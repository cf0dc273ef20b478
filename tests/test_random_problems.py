"""A few of the random problems that benchmarks/random_problems.py takes by the hundred."""

import pytest
from _random_problems import draw_body
from _verdicts import Trial


@pytest.mark.long("a penalty in a batch", "materials that meet inside cells", "an energy in a batch")
@pytest.mark.parametrize(
    "seed, route, batched",
    [
        pytest.param(45, "learning", True, id="a penalty among the modes"),
        pytest.param(48, "standard", True, id="a penalty in a batch"),
        pytest.param(264, "standard", True, id="an energy in a batch"),
        pytest.param(185, "adaptive", False, id="an output that the mesh is not made for"),
        pytest.param(93, "standard", False, id="materials that meet inside cells"),
    ],
)
def test_errors_and_gradients_are_those_that_stock_firedrake_shows(seed, route, batched):
    verdict = Trial(seed, draw_body).judge(route, batched)
    assert not verdict.is_wrong and not verdict.warnings


@pytest.mark.long
@pytest.mark.parametrize(
    "seed, route",
    [
        pytest.param(257, "adaptive", id="a spot that the mesh is not made for"),
        pytest.param(398, "trained", id="a network with a peak that no rule resolves"),
    ],
)
def test_errors_hold_with_data_far_narrower_than_a_cell(seed, route):
    assert not Trial(seed).judge(route).is_wrong
