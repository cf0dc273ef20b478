from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cases import *
from models import REQUESTS, model_and_formula
from mpi4py import MPI
from remote_device import DEVICE, RemoteDevice

import firedrake_enrich as fe
from firedrake_enrich.enrichment import devices
from firedrake_enrich.enrichment.devices import choose_device
from firedrake_enrich.enrichment.nodes import node_points
from firedrake_enrich.prior.evaluator import Evaluator

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("model", [torch_wave, model_and_formula("tanh")[0]], ids=["autograd", "forward"])
def test_evaluation_stays_on_the_priors_device(model):
    prior = fe.Prior(model, device="meta")
    x, mu = (torch.zeros(shape, dtype=torch.float64, device="meta") for shape in ((9, 2), (2, 1)))
    values = Evaluator(prior.model, 2, REQUESTS["laplacian"]).on_device(x, mu)
    assert values.is_meta and values.shape == (18, 4) and values.dtype == torch.float64


@pytest.mark.parametrize("optimizer", ["levenberg-marquardt", "adam"])
def test_no_tensor_is_made_on_the_default_device(optimizer):
    problem, exact = poisson(box("interval", 8))
    with torch.device("meta"):  # a stray tensor would have no values
        prior = train(problem, iterations=3, network=fe.MLP([6], fourier_features=1), optimizer=optimizer, device="cpu")
        assert fe.AdditiveSolver(problem, prior).solve().relative_error(exact) < 0.1


def test_points_go_to_the_device_once_per_mesh():
    mesh, element, device = box("interval", 4), FiniteElement("CG", "interval", 2), torch.device("meta")
    first = node_points(mesh, element, device)
    assert first.is_meta and node_points(mesh, element, device) is first
    mesh.coordinates.dat.data[:] += 1
    assert node_points(mesh, element, device) is not first


def test_each_local_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_RANK", "3")
    assert [str(choose_device(given)) for given in (None, "cuda:0", "cpu")] == ["cuda:1", "cuda:0", "cpu"]


@needs_cuda
@pytest.mark.mpi
def test_training_and_solving_on_cuda():
    problem, exact = poisson(box("triangle", 4))
    prior = train(problem, iterations=20)
    assert prior.model.weights.is_cuda
    on_gpu, on_cpu = (
        fe.AdditiveSolver(problem, p).solve().relative_error(exact) for p in (prior, fe.Prior(prior, "cpu"))
    )
    assert on_gpu == pytest.approx(on_cpu, rel=1e-5) and on_gpu < 1e-3


def test_the_stand_in_device_fails_on_a_mix():
    with RemoteDevice():
        remote = torch.ones(2, device=DEVICE) * torch.tensor(2.0)
        with pytest.raises(RuntimeError, match="mixes"):
            remote + torch.ones(2)
        with pytest.raises(TypeError, match="cpu"):
            remote.numpy()
        assert remote.device == DEVICE and (remote.cpu() + torch.ones(2)).numpy().tolist() == [3, 3]


@pytest.mark.parametrize("optimizer", [on_two_ranks_too(None), on_two_ranks_too(fe.Adam(lbfgs_from=2))])
def test_no_step_mixes_devices(optimizer, folder):
    problem, exact = poisson(box("interval", 8))
    settings = {"network": fe.MLP([6], fourier_features=1), "optimizer": optimizer, "points": 100}
    settings["data"] = fe.Data([0.5], [np.sin(2)], {"k": 3})
    with RemoteDevice():
        for iterations in (3, 4):
            prior = train(problem, iterations=iterations, checkpoint=folder / "run", device=DEVICE, **settings)
        assert prior.model.weights.device == DEVICE
        solution = fe.AdditiveSolver(problem, fe.Prior.load(folder / "run", DEVICE)).solve()
        found = [solution.relative_error(exact), solution.estimate(), solution.at(0.3)]
    solution = fe.AdditiveSolver(problem, fe.Prior.load(folder / "run", "cpu")).solve()
    assert found == pytest.approx([solution.relative_error(exact), solution.estimate(), solution.at(0.3)], rel=1e-6)


def test_members_on_other_nodes_take_no_cores_and_other_gpus_no_memory(monkeypatch):
    monkeypatch.delenv("FIREDRAKE_ENRICH_THREADS")
    alone, gpu = devices._share_of_cores(MPI.COMM_SELF), torch.device("cuda", 0)
    job = SimpleNamespace(COMM_WORLD=SimpleNamespace(size=64), Get_processor_name=MPI.Get_processor_name)
    monkeypatch.setattr(devices, "MPI", job)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (8e9, 8e9))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    for on_this_node, cores, memory in [(1, alone, 8e9), (4, max(alone // 4, 1), 8e9), (8, max(alone // 8, 1), 4e9)]:
        monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", str(on_this_node))
        assert (devices._share_of_cores(MPI.COMM_SELF), devices.share_of_memory(MPI.COMM_SELF, gpu)) == (cores, memory)
