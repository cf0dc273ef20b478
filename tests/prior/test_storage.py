import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from cases import *
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from models import Tiny

import firedrake_enrich as fe
from firedrake_enrich.prior import storage

FILES = Path(__file__).parents[1] / "files"
X, MU = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None], [2.5]


def same(a, b):
    histories = all(np.array_equal(a.history[key], b.history[key]) for key in a.history)
    return torch.equal(a(X, MU), b(X, MU)) and (a.box, a.settings) == (b.box, b.settings) and histories


@pytest.mark.parametrize(
    "arguments",
    [
        lambda x, k: {"level_set": x, "robin_level_set": 1 - x, "network": fe.MLP([4], "tanh")},
        lambda x, k: {"interface": x - 0.5, "features": [exp(k * x)], "scale": k, "optimizer": "adam"},
        lambda x, k: {"network": fe.MLP([4, 3], fourier_features=2)},
    ],
)
def test_round_trip(arguments, tmp_path):
    problem, _ = every_term(box("interval", 8))
    prior = train(problem, iterations=2, **arguments(SpatialCoordinate(problem.mesh)[0], problem.parameters.k))
    prior.save(tmp_path / "prior")
    assert same(prior, fe.Prior.load(tmp_path / "prior")) and same(prior, pickle.loads(pickle.dumps(prior)))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_prior_in_use_is_pickled(version):
    prior, x = fe.Prior.load(FILES / f"prior_v{version}.safetensors"), X.repeat(1, min(version, 2))
    mu = np.full((1, len(prior.box)), 2.5)
    values = prior.evaluator(x.shape[1], [(0, ())])(x, mu)
    assert np.array_equal(pickle.loads(pickle.dumps(prior)).evaluator(x.shape[1], [(0, ())])(x, mu), values)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_a_module_with_derived_weights_opens(tmp_path):
    class Normed(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.utils.weight_norm(torch.nn.Linear(1, 1, dtype=torch.float64))

        def forward(self, x, mu):
            return self.layer(x)[:, 0]

    (prior := fe.Prior(Normed())).save(tmp_path / "prior")
    assert same(prior, fe.Prior.load(tmp_path / "prior", module=Normed()))


def test_a_users_module_needs_its_class(tmp_path):
    for prior in (fe.Prior(Tiny(2)), train(poisson(box("interval", 8))[0], iterations=1, network=Tiny(2))):
        prior.save(tmp_path / "prior")
        with pytest.raises(ValueError, match=r"module=Tiny\("):
            fe.Prior.load(tmp_path / "prior")
        blank = Tiny(2)
        blank.first.data.zero_()
        assert same(prior, fe.Prior.load(tmp_path / "prior", module=blank))
    with pytest.raises(TypeError, match="plain function"):
        fe.Prior(crude).save(tmp_path / "prior")


def test_a_version_1_prior_opens():
    prior = fe.Prior.load(FILES / "prior_v1.safetensors")
    assert prior.box == {"k": (2, 4)} and len(prior.history["loss"]) == 31
    assert error_at_points(prior, torch_wave, 1) < 1e-3


def test_a_version_3_prior_opens_with_its_lessons():
    prior, problem = fe.Prior.load(FILES / "prior_v3.safetensors"), wall(cells=4)
    design = {"k": 3.0, "film": 5.0, "hot": 1.5}
    exact = fe.StandardSolver(problem).solve(**design).output("middle")
    assert prior(torch.tensor([[0.5, 0.5]]), list(design.values())).item() == pytest.approx(exact, rel=1e-2)
    solver = fe.LearningSolver(problem, 1e-4, "middle", prior=prior)
    assert solver.solve(**design).output("middle") == pytest.approx(exact, rel=1e-4) and solver.mesh_solves == 0


def test_a_version_1_checkpoint_resumes(tmp_path):
    (path := tmp_path / "run").write_bytes((FILES / "checkpoint_v1.safetensors").read_bytes())
    stored = fe.Prior.load(path).history["held_out"]
    resumed = train(poisson(box("interval", 8))[0], network=fe.MLP([6, 6]), iterations=12, checkpoint=path)
    assert list(resumed.history["held_out"][:6]) == list(stored) and resumed.history["held_out"][-1] < stored[-1] / 10


def with_header(text):
    return safetensors.torch.save({"weights": torch.zeros(1)}, {"firedrake_enrich": text})


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "not a safetensors"),
        (b"\x80\x04\x95 a pickle", "not a safetensors"),
        (safetensors.torch.save({"w": torch.zeros(1)}), "did not write it"),
        ((FILES / "prior_v1.safetensors").read_bytes()[:-9], "truncated"),
        (with_header('{"version": 4}'), "newer format version 4"),
        (with_header("[" * 100_000), "nesting limit"),
        ((2**40).to_bytes(8, "little") + b"{", "size limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_by_name(content, cause, tmp_path):
    (tmp_path / "bad.file").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.file.*{cause}"):
        fe.Prior.load(tmp_path / "bad.file")


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_file_is_refused_or_unharmed(tmp_path_factory, where, removed, inserted):
    content, path = (FILES / "prior_v1.safetensors").read_bytes(), tmp_path_factory.getbasetemp() / "damaged"
    cut = where % len(content)
    path.write_bytes(content[:cut] + inserted + content[cut + removed :])
    try:
        assert same(fe.Prior.load(path), fe.Prior.load(FILES / "prior_v1.safetensors"))
    except ValueError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize("version", [1, 2, 3])
@settings(max_examples=200)
@given(st.randoms(use_true_random=False), st.sampled_from([None, -1, 0, 7, 10**9, 1.5, "x", "exit(1)", [], {}]))
def test_a_forged_header_is_refused_or_safe_to_evaluate(tmp_path_factory, version, random, value):
    with storage.reading(FILES / f"prior_v{version}.safetensors") as (header, tensors):
        place = (header := json.loads(json.dumps(header)))["model"]
    while isinstance(
        inner := place[key := random.choice(list(place if isinstance(place, dict) else range(len(place))))], list | dict
    ):
        place = inner
    place[key] = value
    storage.write(path := tmp_path_factory.getbasetemp() / "forged", header, tensors)
    try:
        prior = fe.Prior.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert len(prior(X.repeat(1, min(version, 2)), MU * len(prior.box))) == len(X)


def test_no_training_is_lost_to_its_settings(tmp_path):
    recipe = fe.Adam(np.float32(0.01), np.float64(0.9), np.int64(2), np.int32(20))
    network = fe.MLP(np.array([4, 4]), fourier_features=np.int64(1))
    settings = {"network": network, "optimizer": recipe, "points": np.int64(40), "checkpoint": tmp_path / "run"}
    for iterations in np.array([1, 2]):
        prior = train(poisson(box("interval", 8))[0], iterations=iterations, seed=np.uint8(1), **settings)
    prior.settings["notes"] = {np.int64(1): [np.nan, np.ones(2), tmp_path]}
    prior.save(tmp_path / "prior")
    loaded = fe.Prior.load(tmp_path / "prior")
    assert torch.equal(loaded(X, MU), prior(X, MU)) and loaded.settings["notes"] == {
        "1": ["nan", [1, 1], str(tmp_path)]
    }
