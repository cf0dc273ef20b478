"""Install whatever setup.cfg requires and this Python lacks. Arguments name extras."""

import configparser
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

# pip must never replace the packages that were compiled against this machine's PETSc and MPI.
missing = [
    text for text in required if not (text.startswith(("firedrake", "petsc4py", "mpi4py")) or is_installed(text))
]
if "pytest-mpi" in missing and is_installed("mpi-pytest"):
    sys.exit("The tests need pytest-mpi, which clashes with the installed mpi-pytest. Run: pip uninstall mpi-pytest")
if missing:
    print(f"Installing into {sys.prefix}: {' '.join(missing)}", flush=True)
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]))
