"""The time to the first verified solve of the cooled plate, with nothing compiled yet.

usage: python benchmarks/first_solve.py [CHECKOUT...]

Each run is a new process with empty caches, and is timed from the solver's construction to its answer at 1e-3. Other
checkouts of this project, such as an older release, are timed too, each with the prior that it ships.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from _common import ROOT, report

PROGRAM = """
import sys, time
import cooled_plate as case
import firedrake_enrich as fe

prior = fe.Prior.load(sys.argv[1])
began = time.perf_counter()
fe.AdaptiveSolver(case.problem, prior, 1e-3).solve(**case.instances[0])
print(time.perf_counter() - began)
"""
CACHES = "FIREDRAKE_ENRICH_CACHE", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"


def cold_and_warm(checkout):
    with tempfile.TemporaryDirectory() as scratch:
        settings = {name: str(Path(scratch, name)) for name in CACHES}
        settings["PYTHONPATH"] = os.pathsep.join([str(checkout), str(checkout / "demos")])
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_COMM", "PMIX"))}
        command = [sys.executable, "-c", PROGRAM, *checkout.glob("demos/priors/cooled_plate_*.safetensors")]
        runs = [subprocess.check_output(command, env=inherited | settings, cwd=scratch) for _ in range(2)]
    return [float(output.split()[-1]) for output in runs]


if __name__ == "__main__":
    checkouts = [ROOT, *(Path(path).resolve() for path in sys.argv[1:])]
    report(
        "first_solve", ["checkout", "cold [s]", "warm [s]"], [[path.name, *cold_and_warm(path)] for path in checkouts]
    )
