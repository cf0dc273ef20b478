import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firedrake_enrich.analyses.grid import Grid

SWITCHES = st.lists(st.integers(1, 999), max_size=3, unique=True).map(lambda own: np.sort(own) / 1000)


def grid_with(switches):
    return Grid(np.linspace(0, 1, 11)).stopping_at(switches).graded(3)


@given(SWITCHES)
def test_no_stage_reads_the_data_from_across_a_switch(switches):
    grid = grid_with(switches)
    assert (np.diff(grid.times) > 0).all() and set(switches) <= set(grid.times)
    stages = grid.stage_times(np.array([0, 0.5, 1]))
    for switch in switches:
        assert ((stages < switch).all(1) | (stages > switch).all(1)).all()


@given(SWITCHES, st.integers(0, 10**6).map(lambda own: own / 10**6))
def test_interpolation_in_time_is_exact_for_cubics_with_kinks(switches, time):
    def history(t):
        return t**3 + abs(np.subtract.outer(t, switches)).sum(-1)

    grid = grid_with(switches).halved().halved()
    positions, weights = grid.stencil(time, 4)
    assert weights @ history(grid.times[positions]) == pytest.approx(history(time), abs=1e-8)
