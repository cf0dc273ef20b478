"""Reproduce the errors that Barucq et al. published, with their own networks.

usage: python benchmarks/published.py FOLDER

FOLDER holds published_errors.csv and networks/*.safetensors; docs/paper.md describes them.
"""

import csv
import functools
import math
import sys
from pathlib import Path

import torch
from _common import demo, report
from safetensors.torch import load_file

import firedrake_enrich as fe


@functools.cache
def authors_prior(folder, name):
    tensors = load_file(Path(folder, "networks", f"{name}.safetensors"))
    *hidden, last = [(tensors[f"{i}.weight"], tensors[f"{i}.bias"]) for i in range(len(tensors) // 2)]
    activation = torch.sin if name.startswith("poisson") else torch.tanh

    def model(x, mu):
        state = torch.cat([x, mu], 1)
        for layer in hidden:
            state = activation(torch.nn.functional.linear(state, *layer))
        w = torch.nn.functional.linear(state, *last)[:, 0]
        if name.endswith("boundary_loss"):
            return w
        return w * (math.pi**2 / 4 - x**2 if name.startswith("poisson_2d") else x * (x - 1)).prod(1)

    return fe.Prior(model, device="cpu")


def read_rows(folder):
    with open(Path(folder, "published_errors.csv"), newline="") as file:
        return list(csv.DictReader(file))


def allowance(row):
    # With a free boundary, the figure depends on how the authors integrated the boundary layer.
    return 0.15 if row["method"].endswith("free") else 0.02


def our_error(folder, row):
    case = demo(row["case"])
    problem = case.problem.on(case.mesh_with(int(row["nodes"])), int(row["degree"]))
    method, *words = row["method"].split()
    if method == "standard":
        solver = fe.StandardSolver(problem)
    elif method == "additive":
        solver = fe.AdditiveSolver(problem, authors_prior(folder, row["network"]))
    else:
        lift, boundary = float(words[0].removeprefix("lift=")), "free" if "free" in words else "strong"
        solver = fe.MultiplicativeSolver(problem, authors_prior(folder, row["network"]), lift, boundary)
    values = dict(zip(problem.parameters, map(float, row["parameters"].split())))
    (solution,) = solver.solve_many([values])
    if hasattr(case, "exact"):
        return solution.relative_error(case.exact)
    return solution.relative_error(
        fe.StandardSolver(problem.on(degree=5), quadrature_degree=14).solve_many([values])[0]
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    results = []
    for row in read_rows(sys.argv[1]):
        ours, theirs = our_error(sys.argv[1], row), float(row["relative_l2_error"])
        verdict = "ok" if abs(ours / theirs - 1) <= allowance(row) else "MISMATCH"
        labels = [row[key] for key in ("case", "network", "method", "degree", "nodes")]
        results.append([*labels, theirs, ours, f"{ours / theirs - 1:+.2%}", verdict])
    columns = ["case", "network", "method", "degree", "nodes", "published", "ours", "difference", "verdict"]
    table = report("published", columns, results)
    sys.exit("MISMATCH" in table["verdict"])
