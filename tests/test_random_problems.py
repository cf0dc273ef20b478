"""A few of the random problems that benchmarks/random_problems.py takes by the hundred."""

import pytest
from _verdicts import Trial


@pytest.mark.parametrize("seed, route, batched", [(0, "standard", True)])
def test_errors_and_gradients_are_those_that_stock_firedrake_shows(seed, route, batched):
    verdict = Trial(seed).judge(route, batched)
    assert not verdict.faults and not verdict.warnings and verdict.ratios and verdict.gradient_error < 1e-5
