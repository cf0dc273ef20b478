"""Time until the residual of the 2D Poisson case is 1e-4 of its source, against ScimBa's natural gradient.

usage: python benchmarks/training_speed.py [PYTHON_WITH_SCIMBA [ITS_SECONDS]]

ScimBa lives in its own environment: python -m venv DIR && DIR/bin/pip install scimba==1.4.*
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from _common import demo, report
from _residual import relative_residual

import firedrake_enrich as fe

TARGET = 1e-4


def ours(seed):
    """Return the time of the first run, in steps of 5 iterations, that reaches the target. Set-up is included."""
    case = demo("poisson_2d")
    for iterations in range(25, 300, 5):
        began = time.perf_counter()
        prior = fe.train(case.problem, case.level_set, iterations=iterations, seed=seed)
        spent = time.perf_counter() - began
        if (residual := relative_residual(prior)) <= TARGET:
            break
    return [f"firedrake_enrich, seed {seed}", spent, residual]


if __name__ == "__main__":
    rows = [ours(seed) for seed in range(2)]
    if sys.argv[1:]:
        command = [sys.argv[1], Path(__file__).with_name("_scimba.py"), str(TARGET), (sys.argv[2:] or ["600"])[0]]
        every_core = dict(os.environ, OMP_NUM_THREADS=str(len(os.sched_getaffinity(0))))
        output = subprocess.run(command, env=every_core, check=True, stdout=subprocess.PIPE, text=True).stdout
        rows.append(["ScimBa, natural gradient", *json.loads(output.splitlines()[-1])])
    report("training_speed", ["trainer", "seconds", "residual reached"], rows)
