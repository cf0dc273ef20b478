"""A prior may cost accuracy, and never truth."""

import warnings

import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe


def membrane(mesh):
    V, u, v = arguments(mesh)
    return fe.Problem(
        inner(grad(u), grad(v)) * dx == v * dx, bcs=DirichletBC(V, 0, "on_boundary"), outputs={"j": lambda u: u * dx}
    )


@pytest.mark.mpi
def test_the_prior_of_an_ell_on_the_whole_square():
    prior, square = train(ell(4), iterations=3), membrane(tiles(lambda x, y: True, 8))
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert fe.AdditiveSolver(ell(6), prior, quadrature_degree=4).solve().lift is None
    for make in (fe.AdditiveSolver, fe.MultiplicativeSolver, lambda *a: fe.AdaptiveSolver(*a, 1e-2)):
        with pytest.warns(UserWarning, match="prior jumps near"):
            solution = make(square, prior).solve()
        assert abs(solution.output("j") - 16 * 0.0351443) < 1.5 * solution.output_error("j")


@pytest.mark.parametrize("place", [0.5, 0.43])
def test_a_small_jump_or_a_kink_is_found(place):
    problem = membrane(box("interval", 4))
    with pytest.warns(UserWarning, match=rf"near x = \[{place}\]"):
        fe.AdditiveSolver(problem, fe.Prior(lambda x, mu: (9 * x[:, 0]).sin() + 1e-4 * (x[:, 0] > place)))
    solution = fe.AdditiveSolver(problem, fe.Prior(lambda x, mu: (x[:, 0] - 0.5).abs()), source="strong").solve()
    assert solution.at(0.5) == pytest.approx(0.125)


@pytest.mark.mpi(min_size=2)
def test_ranks_and_members_cannot_mix_their_priors():
    own = fe.Prior(lambda x, mu: torch.sin((1 + COMM_WORLD.rank) * x[:, 0]))
    with pytest.raises(ValueError, match="different priors"):
        fe.AdditiveSolver(membrane(box("interval", 4)), own)
    ensemble = Ensemble(COMM_WORLD, 1)
    problem = membrane(box("interval", 4, ensemble.comm))
    for solver in (fe.AdditiveSolver(problem, own), fe.AdaptiveSolver(problem, own, 1e-3)):
        with pytest.raises(ValueError, match="different priors"):
            solver.solve_many([{}, {}], ensemble)
