"""Compiles generated C into shared libraries, cached on disk.

A cached file is a library followed by its SHA-256, so damage is noticed before anything is loaded. Processes load a
private copy: on a network file system, a mapped file that another node replaces would end them.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from ..core.choices import note, warn
from ..core.files import atomic_path

# Fast math would fold the kernel's rounding trick away, and some compilers have it on by default.
_FLAGS = ["-O3", "-march=native", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast", "-fPIC"]
_DIGEST_BYTES = 32


@functools.cache
def _target(compiler: str) -> bytes:
    # The macros name the instruction set, so unlike machines can share one cache folder.
    command = [*shlex.split(compiler), *_FLAGS, "-dM", "-E", "-x", "c", os.devnull]
    macros = subprocess.run(command, capture_output=True, check=True).stdout
    return b"".join(sorted(macros.splitlines())) + compiler.encode()


def _cache_folder() -> Path | None:
    try:
        given = os.environ.get("FIREDRAKE_ENRICH_CACHE")
        root = given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "firedrake-enrich")
    except RuntimeError:  # this user has no home folder
        return None
    return Path(root, "kernels")


def _compile(source: str, compiler: str) -> bytes:
    # On Linux this shares torch's OpenMP runtime; elsewhere a second runtime could abort the process.
    threads = ["-fopenmp"] if sys.platform == "linux" else []
    with tempfile.TemporaryDirectory() as scratch:
        code = Path(scratch, "kernel.c")  # not a pipe, since PETSc aborts if a failing compiler closes that
        code.write_text(source)
        output = code.with_suffix(".so")
        command = [*shlex.split(compiler), *_FLAGS, *threads, "-shared", str(code), "-o", str(output), "-lm"]
        subprocess.run(command, capture_output=True, check=True)
        return output.read_bytes()


def _machine_code(source: str, compiler: str, folder: Path | None, afresh: bool = False) -> bytes:
    if folder is None:
        return _compile(source, compiler)
    key = hashlib.sha256(_target(compiler) + source.encode()).hexdigest()
    path = folder / f"{key[:32]}.so"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        code = content[:-_DIGEST_BYTES]
        is_whole = hashlib.sha256(code).digest() == content[-_DIGEST_BYTES:]
        if is_whole and not afresh:
            return code
    code = _compile(source, compiler)
    with contextlib.suppress(OSError), atomic_path(path) as scratch:  # a cache that cannot be written only costs time
        scratch.write_bytes(code + hashlib.sha256(code).digest())
    return code


def _load_copy(code: bytes, parent: Path | None) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as scratch:
        (path := Path(scratch, "kernel.so")).write_bytes(code)
        return ctypes.CDLL(str(path))


def _load(code: bytes, folder: Path | None) -> ctypes.CDLL:
    try:
        return _load_copy(code, None)
    except OSError:  # the system's scratch folder may forbid running code
        return _load_copy(code, folder)


@functools.cache
def _library(source: str, compiler: str, folder: Path | None) -> ctypes.CDLL:
    code = _machine_code(source, compiler, folder)
    try:
        return _load(code, folder)
    except OSError as error:  # a node with other system libraries may have filled the cache
        note("A cached kernel does not load here, so it is compiled again: %s", error)
        return _load(_machine_code(source, compiler, folder, afresh=True), folder)


def warn_of_fallback(cause: str) -> None:
    """Tell the user that slower code runs in place of a kernel."""
    warn(
        f"A C kernel could not be built, so the slower torch code runs instead, and nothing is batched: {cause}\n"
        "Set CC to a working compiler, or FIREDRAKE_ENRICH_COMPILE=0 to silence this."
    )


def load_library(source: str) -> ctypes.CDLL | None:
    """Return the compiled `source`, or None if compiling is switched off or fails."""
    if os.environ.get("FIREDRAKE_ENRICH_COMPILE") == "0":
        return None
    try:
        return _library(source, os.environ.get("CC") or "cc", _cache_folder())
    except (OSError, subprocess.CalledProcessError) as error:
        output = getattr(error, "stderr", None) or str(error).encode()
        reason = output.decode(errors="replace").strip()
        warn_of_fallback(reason[-300:])
        return None
