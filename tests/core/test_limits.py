"""Absurd sizes get a refusal that names the argument and the limit, and the manual lists each."""

import itertools
from pathlib import Path

import pytest
from cases import *

import firedrake_enrich as fe
from firedrake_enrich.core import arguments as limits
from firedrake_enrich.prior import graph


def chain(length, width=1):
    nodes = [["leaf", "x", i] for i in range(width)] + [["sin", i] for i in range(length)]
    return graph.from_json({"nodes": nodes, "roots": [0]})


REFUSALS = [
    (lambda: fe.StandardSolver(warming(), steps=10**9), "steps", limits.MOST_STEPS),
    (lambda: fe.StandardSolver(warming(), steps=range(10**9)), "steps", limits.MOST_STEPS),
    (lambda: fe.StandardSolver(warming(), steps=[0, 0.5, 0.5 + 1e-15, 1]), "step", limits.SHORTEST_STEP),
    (lambda: fe.AdaptiveSolver(rod(), None, 1e-30), "tolerance", limits.LEAST_TOLERANCE),
    (lambda: fe.LearningSolver(rod(), 1e-30), "tolerance", limits.LEAST_TOLERANCE),
    (lambda: fe.StandardSolver(rod(), quadrature_degree=10**6), "quadrature_degree", limits.HIGHEST_QUADRATURE_DEGREE),
    (lambda: rod().on(degree=10**4), "degree", limits.HIGHEST_DEGREE),
    (lambda: rod().parameters.sample(10**12), "designs", limits.MOST_DESIGNS),
    (lambda: fe.StandardSolver(rod()).solve_many(itertools.repeat([2])), "samples", limits.MOST_DESIGNS),
    (lambda: fe.StandardSolver(rod()).solve_many({"k": range(10**12)}), "samples", limits.MOST_DESIGNS),
    (lambda: fe.train(rod(), points=10**12), "points", limits.MOST_POINTS_IN_TRAINING),
    (lambda: fe.MLP([10**5] * 3), "weights", limits.MOST_WEIGHTS),
    (lambda: fe.MLP([1] * 10**5), "layers", limits.MOST_LAYERS),
    (lambda: fe.MLP(fourier_features=10**9), "fourier_features", limits.MOST_FOURIER_FEATURES),
    (lambda: chain(50_000), "depth", limits.MOST_GRAPH_DEPTH),
    (lambda: chain(0, 300_000), "nodes", limits.MOST_GRAPH_NODES),
]


@pytest.mark.parametrize("call, word, limit", REFUSALS, ids=[word for _, word, _ in REFUSALS])
def test_an_absurd_size_is_refused(call, word, limit):
    with pytest.raises(ValueError, match=f"{word}.*limit.* {limit:,}"):
        call()
    assert f" {limit:,}" in (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
