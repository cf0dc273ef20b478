import numpy as np
import pytest
from _geometry import holed_mesh
from cases import *
from firedrake import *
from problems import l_shape

import firedrake_enrich as fe
from firedrake_enrich.prior.graph import constant, leaf, substitute
from firedrake_enrich.training.hints import hole_features
from firedrake_enrich.training.terms import Offset, Scale, compose


def test_features_and_scale_enter_the_prior():
    problem, _ = poisson(box("interval", 8))
    (x,), k = SpatialCoordinate(problem.mesh), problem.parameters.k
    # With no hidden layer, only the feature can bend the prior.
    prior = train(problem, iterations=15, network=fe.MLP([]), features=[wave([x], k)], scale=0.1)
    plain = train(problem, iterations=15, network=fe.MLP([]))
    assert error_at_points(prior, torch_wave, 1) < 1e-8 < 0.2 < error_at_points(plain, torch_wave, 1)
    untrained = [train(problem, iterations=0, scale=s)([[0.1], [0.9]], [3]).diff().item() for s in (1, k)]
    assert untrained[1] == pytest.approx(3 * untrained[0])


def test_holes_become_inputs():
    mesh = holed_mesh(lambda shapes: shapes.addRectangle(-1, -1, 0, 2, 2), [(0.2, 0, 0.3)], 0.2)
    V, u, v = arguments(mesh)
    features = hole_features(fe.Problem(u * v * dx == v * dx).domain(whole=True))
    values = substitute(features, lambda symbol: constant([0.7, 0][symbol.entry]))
    assert [node.value for node in values] == pytest.approx([np.log(0.25), 2, 0], abs=0.06)
    assert not hole_features(l_shape()[0].domain(whole=True))


def test_a_term_takes_outputs_of_its_own_for_each_component():
    def ramp(u, component, new_output):
        return u + new_output() * leaf("x", 0)

    outputs = compose([ramp, Scale([constant(2), constant(3)]), Offset([constant(10), constant(20)])], 2)
    values = substitute(outputs, lambda symbol: constant(0.5 if symbol.kind == "x" else 1 + symbol.entry))
    assert [node.value for node in values] == [10 + 2 * (1 + 2 / 2), 20 + 3 * (3 + 4 / 2)]
