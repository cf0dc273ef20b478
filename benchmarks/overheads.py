"""The cost of the network and of enrichment, and how time and memory grow with the mesh and with the ranks.

usage: python benchmarks/overheads.py
"""

import json
import os
import resource
import subprocess
import sys

import numpy as np
import torch
from _common import demo, report, seconds, shipped
from firedrake import COMM_WORLD

import firedrake_enrich as fe
from firedrake_enrich.prior.autograd import nested_autograd
from firedrake_enrich.prior.calculus import LAPLACIAN

ENVIRONMENT = dict(os.environ)
JET = [(0, ()), (0, (0,)), (0, (1,)), (0, (2,)), (0, LAPLACIAN)]


def derivative_pass(prior):
    x, mu = torch.rand(20480, 3, dtype=torch.float64), np.zeros((1, 3))
    layers, evaluate = prior.model.network.layers(prior.model.weights), prior.evaluator(3, JET)

    def same_network(x):
        state = torch.cat([x, x.new_zeros(len(x), 3)], 1)
        for depth, layer in enumerate(layers):
            state = torch.nn.functional.linear(torch.sin(state) if depth else state, layer[:, :-1], layer[:, -1])
        return (np.pi**2 / 4 - x**2).prod(1) * state[:, 0]

    ours = seconds(lambda: evaluate(x, mu))
    eager = seconds(lambda: evaluate.on_device(x, torch.from_numpy(mu)))
    rival = min(
        seconds(lambda n=n: [nested_autograd(same_network, part, JET) for part in x.split(n)], 3)
        for n in (512, 2048, 20480)
    )
    square = np.random.default_rng(0).random((600, 600))
    products = 2 * len(x) * len(JET) * sum(layer[:, :-1].numel() for layer in layers)
    return [
        ["value, gradient and Laplacian: microseconds per point", 1e6 * ours / len(x)],
        ["nested autograd over the compiled pass", rival / ours],
        ["nested autograd over the torch pass", rival / eager],
        ["share of the matrix-multiply rate", products / ours / (2 * 600**3 / seconds(lambda: square @ square))],
    ]


def solve_without_network(name, nodes, degree):
    case = demo(name)
    problem = case.problem.on(case.mesh_with(nodes), degree)
    plain, enriched = (
        fe.StandardSolver(problem, quadrature_degree=2 * degree + 2),
        fe.AdditiveSolver(problem, shipped(name), quadrature_degree=2 * degree + 2),
    )
    samplers = enriched.model.discretisation.samplers
    actions = plain.solve, enriched.solve, lambda: [sampler() for sampler in samplers]
    rival, ours, network = np.median([[seconds(action, 1) for action in actions] for _ in range(31)], axis=0)
    return [
        f"enriched re-solve less the network, over plain: {name}, P{degree}, N = {nodes}",
        float((ours - network) / rival),
    ]


def large_solve(nodes):
    """Run in a process of its own, so that the peak of its memory means something."""
    case, prior = demo("poisson_3d"), shipped("poisson_3d")

    def solver_on(nodes):
        return fe.AdditiveSolver(
            case.problem.on(case.mesh_with(nodes)), prior, solver_parameters=case.petsc, quadrature_degree=4
        )

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    solver_on(3).solve()
    before, solver = peak(), solver_on(nodes)
    solver.solve()
    time = seconds(solver.solve, 1)
    points = COMM_WORLD.allreduce(len(solver.model.discretisation.samplers[0].at))
    if COMM_WORLD.rank == 0:
        print(json.dumps([points, time, peak() - before]))


def network_memory(compiled):
    os.environ["FIREDRAKE_ENRICH_COMPILE"] = compiled
    evaluate = shipped("poisson_3d").evaluator(3, JET[:1] if compiled == "0" else JET[-1:])
    x, result = torch.rand(5_000_000, 3, dtype=torch.float64), np.ones((1, 5_000_000, 1))
    evaluate(x[:5000], np.zeros((1, 3)))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    evaluate(x, np.zeros((1, 3)), result)
    print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def in_own_process(*arguments, ranks=1):
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, *arguments]
    return json.loads(subprocess.run(command, env=ENVIRONMENT, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__" and sys.argv[1:]:
    large_solve(int(sys.argv[2])) if sys.argv[1] == "solve" else network_memory(sys.argv[2])
elif __name__ == "__main__":
    rows = derivative_pass(shipped("poisson_3d"))
    rows += [
        solve_without_network(*space) for space in (("poisson_2d", 20, 1), ("poisson_3d", 12, 1), ("poisson_3d", 5, 3))
    ]
    usual, large, shared = (in_own_process("solve", n, ranks=ranks) for n, ranks in (("21", 1), ("44", 1), ("44", 2)))
    rows += [["quadrature points at N = 44", large[0]], ["seconds per instance at N = 44", large[1]]]
    for name, small, big in zip(("points", "time", "memory"), usual, large):
        rows.append([f"{name} at N = 44 over N = 21", big / small])
    rows.append(["one rank over two, N = 44", large[1] / shared[1]])
    for compiled, name in (("1", "compiled"), ("0", "torch")):
        rows.append([f"MB that the {name} pass adds on 5 million points", in_own_process("memory", compiled)])
    report("overheads", ["measure", "value"], rows)
