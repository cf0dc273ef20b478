"""Compiles generated C into shared libraries, cached on disk."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-ffp-contract=fast", "-fPIC"]


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


@functools.cache
def _target(*compiler: str) -> bytes:
    # The macros name the instruction set, so unlike machines can share one cache folder.
    command = [*compiler, *_FLAGS, "-dM", "-E", "-x", "c", os.devnull]
    return b"".join(sorted(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()))


def _build(source: str) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "firedrake-enrich"
    folder = Path(os.environ.get("FIREDRAKE_ENRICH_CACHE") or default) / "kernels"
    library = folder / f"{hashlib.sha256(_target(*_compiler()) + source.encode()).hexdigest()[:32]}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # On Linux this shares torch's OpenMP runtime; elsewhere a second runtime could abort the process.
        threads = ["-fopenmp"] if sys.platform == "linux" else []
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            output = Path(scratch) / library.name
            command = [*_compiler(), *_FLAGS, *threads, "-shared", "-x", "c", "-", "-o", str(output), "-lm"]
            subprocess.run(command, input=source.encode(), capture_output=True, check=True)
            output.replace(library)
    return library


def load_library(source: str) -> ctypes.CDLL | None:
    """Return the compiled `source`, or None if compiling is switched off or fails."""
    if os.environ.get("FIREDRAKE_ENRICH_COMPILE") == "0":
        return None
    try:
        return ctypes.CDLL(str(_build(source)))
    except (OSError, subprocess.CalledProcessError) as error:
        cause = (getattr(error, "stderr", None) or str(error).encode()).decode(errors="replace").strip()[-300:]
        warnings.warn(
            f"The network's C kernel could not be built, so the slower torch code runs instead: {cause}\n"
            "Set CC to a working compiler, or FIREDRAKE_ENRICH_COMPILE=0 to silence this.",
            stacklevel=2,
        )
        return None
