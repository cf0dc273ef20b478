"""The compiled sparse algebra, against numpy's dense one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from firedrake_enrich.batch.algebra import Combination, SkylineCholesky, TwoLevelCG, has_symmetric_entries


def terms(rng, size):
    """Two matrices of different patterns, whose positive combinations are positive definite."""
    roots = [sparse.csr_array(rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size)) for _ in range(2)]
    return [sparse.csr_array(roots[0].T @ roots[0] + sparse.eye_array(size)), sparse.csr_array(roots[1].T @ roots[1])]


def dense(matrices, factors):
    return np.tensordot(factors, [matrix.toarray() for matrix in matrices], 1)


@given(st.integers(0, 99), st.integers(1, 25), st.integers(1, 19), st.booleans())
def test_products_and_solves_for_any_pattern_and_count(seed, size, count, alike):
    rng = np.random.default_rng(seed)
    matrices, free, x = terms(rng, size), np.flatnonzero(rng.random(size) < 0.8), rng.normal(size=(count, size))
    factors = np.broadcast_to(rng.uniform(0.1, 3, (1 if alike else count, 2)), (count, 2))
    whole, expected, direct = dense(matrices, factors), np.zeros_like(x), SkylineCholesky(matrices, free)
    assert Combination(*matrices)(x, factors) == pytest.approx((whole @ x[..., None])[..., 0])
    expected[:, free] = np.linalg.solve(whole[:, free][:, :, free], x[:, free, None])[..., 0]
    assert direct.solve(direct.factored(factors), x) == pytest.approx(expected)


def test_two_levels_converge_and_an_indefinite_instance_spoils_no_other():
    rng, free = np.random.default_rng(0), np.arange(2, 20)
    matrices, raising = terms(rng, 20), sparse.csr_array(np.eye(10).repeat(2, 0))
    coarse = SkylineCholesky([sparse.csr_array(raising.T @ matrix @ raising) for matrix in matrices], np.arange(1, 10))
    factors, (start, loads) = rng.uniform(0.1, 3, (11, 2)), rng.normal(size=(2, 11, 20))
    factors[5, 1] = -50
    iterative = TwoLevelCG(matrices, free, coarse, raising)
    least = iterative.least_eigenvalues(factors)
    matrix, up = dense(matrices, factors)[0][2:, 2:], raising.toarray()[2:, 1:]
    preconditioner = np.diag(1 / matrix.diagonal()) + up @ np.linalg.solve(up.T @ matrix @ up, up.T)
    assert least[0] == pytest.approx(np.linalg.eigvals(preconditioner @ matrix).real.min())
    x = iterative.improved(start.copy(), factors, loads, coarse.factored(factors), 1e-9, 0.9 * np.nanmin(least))
    fit = np.isfinite(x).all(1)
    assert np.flatnonzero(~fit).tolist() == [5] and (x[fit, :2] == start[fit, :2]).all()
    assert abs((dense(matrices, factors) @ x[..., None])[..., 0] + loads)[fit, 2:].max() < 1e-6


def test_a_penalty_does_not_hide_convection():
    matrix = np.array([[1e15, -1, 0], [-1, 2, -1], [0, -1, 2]])
    assert has_symmetric_entries(sparse.csr_array(matrix)) and not has_symmetric_entries(
        sparse.csr_array(matrix + 0.1 * np.eye(3, k=1))
    )
