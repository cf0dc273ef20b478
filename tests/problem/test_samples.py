"""Drawing designs, and reading them in the shapes that other libraries give."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import firedrake_enrich as fe
from firedrake_enrich.problem.parameters import read_samples

SHAPES = [
    lambda X: X,
    lambda X: X.tolist(),
    torch.tensor,
    pd.DataFrame,
    lambda X: pd.DataFrame({"q": X[:, 1], "k": X[:, 0]}, index=np.arange(len(X))[::-1]),
    lambda X: {"q": X[:, 1].tolist(), "k": X[:, 0]},
    lambda X: np.rec.fromarrays([X[:, 1], X[:, 0]], names="q,k"),
    lambda X: ({"k": k, "q": q} for k, q in X),
    lambda X: [[("k", k), ("q", q)] for k, q in X],
]


@given(st.sampled_from(SHAPES), st.integers(1, 4))
def test_every_shape_gives_the_same_designs(shape, count):
    X = qmc.LatinHypercube(2, seed=count).random(count)
    assert read_samples(fe.Parameters(k=(0, 1), q=(0, 1)), shape(X)) == [{"k": k, "q": q} for k, q in X]


@pytest.mark.parametrize(
    "samples, message",
    [
        (np.ones((2, 3)), "Transpose"),
        ({"k": [1, 2], "q": [1]}, "one length"),
        ({"k": 1, "q": 1}, "list"),
        (pd.DataFrame({"K": [1]}), "Unknown parameter 'K'"),
        (pd.DataFrame({"k": [np.nan]}), "finite"),
        (5, "Parameters.sample"),
    ],
)
def test_an_ambiguous_shape_is_refused(samples, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_samples(fe.Parameters(k=(0, 1), q=(0, 1)), samples)


def test_uniform_samples_are_numpys():
    generator, samples = np.random.RandomState(3), fe.Parameters(k=(1, 3), q=(-2, 0.1)).sample(50, 3)
    assert [s["k"] for s in samples] == generator.uniform(1, 3, 50).tolist()
    assert [s["q"] for s in samples] == generator.uniform(-2, 0.1, 50).tolist()


def test_a_sobol_sequence_fills_each_decade_alike():
    mu = fe.Parameters(k=(1e-2, 1e2), q=(0, 1))
    table = pd.DataFrame(mu.sample(64, log=True, sobol=True))
    assert (np.histogram2d(np.log10(table.k), table.q, 4, [(-2, 2), (0, 1)])[0] == 4).all()
    assert mu.sample(5, log="k", sobol=True) == table[:5].to_dict("records")
    with pytest.raises(ValueError, match="'q' has no logarithm"):
        mu.sample(5, log=["q"])
