"""Install whatever setup.cfg requires and this Python lacks. Arguments name extras."""

import configparser
import contextlib
import fcntl
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement


def is_installed(text: str) -> bool:
    requirement = Requirement(text)
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        return False


config = configparser.ConfigParser()
config.read(Path(__file__).resolve().parents[1] / "setup.cfg")
required = config["options"]["install_requires"].split()
for extra in sys.argv[1:]:
    required += config["options.extras_require"][extra].split()


def missing() -> list[str]:
    # pip must never replace the packages that were compiled against this machine's PETSc and MPI.
    compiled = "firedrake", "petsc4py", "mpi4py"
    return [text for text in required if not (text.startswith(compiled) or is_installed(text))]


# One run at a time looks and installs, since a package that another run has begun to install looks present.
lock = os.open(sys.prefix, os.O_RDONLY)
with contextlib.suppress(OSError):  # some network file systems have no such locks
    fcntl.flock(lock, fcntl.LOCK_EX)
if wanted := missing():
    if "pytest-mpi" in wanted and is_installed("mpi-pytest"):
        sys.exit(
            "The tests need pytest-mpi, which clashes with the installed mpi-pytest. Run: pip uninstall mpi-pytest"
        )
    print(f"Installing into {sys.prefix}: {' '.join(wanted)}", flush=True)
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *wanted]))
