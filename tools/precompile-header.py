"""Precompile PETSc's header into a folder, and print the compiler flags that use it.

Parsing that header is half the time of compiling a small kernel, and the tests compile thousands. If this fails, it
prints nothing. If the compiler finds the result unfit for its flags, it reads the plain header.
"""

import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import petsctools

PYOP2_FLAGS = "-fPIC", "-std=gnu11", "-march=native", "-O3", "-ffast-math"
OPTIMISATION = "-O1"  # on the tests' small meshes, more costs more time than it saves

header = Path(sys.argv[1], "kernel.h")
header.parent.mkdir(parents=True, exist_ok=True)
includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
# Another run may be compiling, so neither file is ever seen half written.
with tempfile.TemporaryDirectory(dir=header.parent) as folder:
    text, compiled = Path(folder, "text"), Path(folder, "compiled")
    text.write_text("#include <math.h>\n#include <petsc.h>\n")
    text.replace(header)
    flags = [*PYOP2_FLAGS, OPTIMISATION, *includes]
    subprocess.run(["mpicc", *flags, "-c", "-x", "c-header", header, "-o", compiled], check=True)
    compiled.replace(f"{header}.gch")
print(shlex.join([OPTIMISATION, "-include", str(header.resolve())]))
