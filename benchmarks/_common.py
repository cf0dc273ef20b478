"""What the benchmarks share."""

import importlib
import sys
import time
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc

import firedrake_enrich as fe

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = Path("output", "benchmarks")
sys.path.insert(0, str(ROOT / "demos"))


def demo(name):
    return importlib.import_module(name)


def shipped(name, recipe="pinn"):
    return fe.Prior.load(ROOT / "demos" / "priors" / f"{name}_{recipe}.safetensors")


def seconds(function, repeats=5):
    """Return the median time of some calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def report(name, columns, rows):
    table = fe.studies.Table(columns, rows)
    PETSc.Sys.Print(f"\n{name}\n{table}")
    table.save(OUTPUT / f"{name}.csv")
    return table


def timed(work):
    """Return the result of a call, and its time."""
    began = time.perf_counter()
    result = work()
    return result, time.perf_counter() - began
