"""The forward derivative pass, in torch and in C, against nested autograd."""

import numpy as np
import pytest
import torch
from models import REQUESTS, model_and_formula

from firedrake_enrich.prior.autograd import nested_autograd
from firedrake_enrich.prior.evaluator import Evaluator
from firedrake_enrich.prior.graph import apply, leaf
from firedrake_enrich.prior.model import NetworkModel, is_smooth
from firedrake_enrich.prior.networks import Perceptron


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("requests", REQUESTS)
@pytest.mark.parametrize("activation, spread", [("sin", 1), ("tanh", 1), ("sin", 40), ("tanh", 40)])
def test_derivatives_match_autograd(activation, spread, requests, compiled, monkeypatch):
    monkeypatch.setenv("FIREDRAKE_ENRICH_COMPILE", str(int(compiled)))
    model, formula = model_and_formula(activation, spread)
    evaluate = Evaluator(model, 2, REQUESTS[requests])
    assert (evaluate._kernel is not None) == compiled
    x, mu = torch.tensor(np.random.default_rng(1).random((1031, 2))), np.array([[0.3], [-1.2]])
    for values, row in zip(evaluate(x, mu), torch.tensor(mu)):
        expected = nested_autograd(lambda x, row=row: formula(x, row.expand(len(x), 1)), x, REQUESTS[requests]).numpy()
        assert (abs(values - expected).max(0) <= 1e-13 * spread**3 * abs(expected).max(0)).all()


def test_a_missing_compiler_falls_back_to_torch(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    model, formula = model_and_formula("sin")
    with pytest.warns(UserWarning, match="slower torch code"):
        evaluate = Evaluator(model, 2, [(0, ())])
    x = torch.full((3, 2), 0.4, dtype=torch.float64)
    assert np.allclose(evaluate(x, np.array([[0.4]]))[0, :, 0], formula(x, x[:, :1]))


def test_kinks_are_not_taken_for_smooth():
    x, mu = leaf("x"), leaf("mu")

    def smooth(factor, least_mu=1):
        return is_smooth(NetworkModel(1, (x,), Perceptron((1, 1)), (factor * leaf("w"),), torch.zeros(2)), [least_mu])

    assert smooth(apply("sqrt", x * x + mu)) and smooth(apply("abs", mu))
    assert not (smooth(apply("abs", x)) or smooth(apply("sqrt", x * x)) or smooth(apply("sqrt", x * x + mu), 0))
