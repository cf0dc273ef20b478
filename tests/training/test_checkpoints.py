import os
import signal
import time
from types import SimpleNamespace

import pytest
import torch
from cases import *
from firedrake import *

import firedrake_enrich as fe
from firedrake_enrich.training import loop
from firedrake_enrich.training.objective import Collocation, Objective
from firedrake_enrich.training.residual import NetworkTrainer

pytestmark = pytest.mark.mpi
SMALL = fe.MLP([6, 6])


@pytest.fixture(scope="module")
def problem():
    return poisson(box("interval", 8))[0]


@pytest.mark.parametrize("optimizer", [None, fe.Adam(), fe.Adam(lbfgs_from=2)], ids=["LM", "Adam", "L-BFGS"])
def test_a_resumed_run_equals_an_unbroken_one(problem, optimizer, folder):
    settings = {"network": SMALL, "optimizer": optimizer, "points": 100}
    whole = train(problem, iterations=7, **settings)
    train(problem, iterations=4, checkpoint=folder / "run", **settings)
    resumed = train(problem, iterations=7, checkpoint=folder / "run", **settings)
    assert torch.equal(resumed.model.weights, whole.model.weights)
    assert list(resumed.history["held_out"]) == list(whole.history["held_out"])
    assert torch.equal(fe.Prior.load(folder / "run").model.weights, whole.model.weights)


def test_another_runs_file_is_neither_resumed_nor_overwritten(problem, folder):
    train(problem, iterations=1, network=SMALL, checkpoint=folder / "run").save(folder / "prior")
    before = (folder / "run").read_bytes()
    with pytest.raises(ValueError, match="other settings"):
        train(problem, iterations=2, network=SMALL, seed=1, checkpoint=folder / "run")
    with pytest.raises(ValueError, match="not a checkpoint"):
        train(problem, iterations=2, network=SMALL, checkpoint=folder / "prior")
    assert (folder / "run").read_bytes() == before


def test_ctrl_c_on_one_rank_keeps_the_best_prior(problem, monkeypatch):
    expected, step, handler = (
        train(problem, iterations=3, network=SMALL),
        NetworkTrainer._step,
        signal.getsignal(signal.SIGINT),
    )

    def step_and_interrupt(run):
        if run._iteration == 2 and COMM_WORLD.rank == 0:
            signal.raise_signal(signal.SIGINT)
        step(run)

    monkeypatch.setattr(NetworkTrainer, "_step", step_and_interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        prior = train(problem, iterations=50, network=SMALL)
    assert torch.equal(prior.model.weights, expected.model.weights) and signal.getsignal(signal.SIGINT) is handler


def test_a_failed_save_leaves_the_old_file_whole(problem, folder, monkeypatch):
    old, new = (train(problem, iterations=n, network=SMALL) for n in (0, 2))
    old.save(folder / "prior")

    def disk_full(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        new.save(folder / "prior")
    assert torch.equal(fe.Prior.load(folder / "prior").model.weights, old.model.weights)
    assert os.listdir(folder) == ["prior"]


def test_a_loaded_prior_trains_further(problem, folder):
    (x,) = SpatialCoordinate(problem.mesh)
    lifting = (1 - x) * sin(0.5) + x * sin(problem.parameters.k + 0.5)
    train(problem, x * (1 - x), lifting=lifting, iterations=3, network=SMALL).save(folder / "prior")
    start = fe.Prior.load(folder / "prior")
    before = error_at_points(start, torch_wave, 1)
    assert error_at_points(train(problem, start=start, iterations=15), torch_wave, 1) < before / 10
    assert error_at_points(start, torch_wave, 1) == before
    with pytest.raises(ValueError, match="Dirichlet data that differ"):
        train(bump(problem.mesh)[0], start=start, iterations=1)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("optimizer", [fe.Adam(), fe.Adam(lbfgs_from=1)], ids=["Adam", "L-BFGS"])
def test_ranks_that_round_differently_stay_in_step(problem, optimizer, monkeypatch):
    gradient = Collocation.gradient

    def unlike(batch, model):
        loss, slope = gradient(batch, model)
        return loss * (1 + 0.3 * COMM_WORLD.rank), slope * (1 - 0.3 * COMM_WORLD.rank)

    monkeypatch.setattr(Collocation, "gradient", unlike)
    weights = train(problem, iterations=6, network=SMALL, optimizer=optimizer, points=100).model.weights
    assert torch.equal(*COMM_WORLD.allgather(weights))


def test_a_timed_run_ends_on_more_points(problem, monkeypatch):
    counts, draw, start = [], Objective.draw, time.perf_counter()
    monkeypatch.setattr(Objective, "draw", lambda self, *given: counts.append(given[1]) or draw(self, *given))
    # The clock counts points, so that the run does not depend on this machine's speed.
    monkeypatch.setattr(
        loop, "time", SimpleNamespace(perf_counter=lambda: start + 4 * sum(counts) / (counts or [1])[0])
    )
    train(problem, seconds=1000, network=fe.MLP([3]))
    assert counts[-2] == 8 * counts[0] and counts[len(counts) * 9 // 10] == counts[0]


def test_a_run_with_other_data_is_refused(folder):
    sources = []
    problem = rod(lambda V: sources.append(Function(V).assign(1)) or sources[0])
    train(problem, iterations=1, network=SMALL, checkpoint=folder / "run")
    sources[0].assign(10)
    with pytest.raises(ValueError, match="another problem"):
        train(problem, iterations=2, network=SMALL, checkpoint=folder / "run")
