"""The suite compiles kernels with little optimisation. This runs one as users do."""

import os
import subprocess
import sys

import pytest
from packaging.version import Version
from pyop2.compilation import LinuxGnuCompiler

import firedrake_enrich  # noqa: F401

SCRIPT = """
from firedrake import *
import firedrake_enrich as fe

mesh = UnitSquareMesh(4, 4)
x, y = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "CG", 1)
a = Function(FunctionSpace(mesh, "CG", 4)).interpolate(x)
u_theta = fe.Prior(lambda x, mu: x[:, 0] * x[:, 1]).ufl(mesh)
load = assemble(fe.expand(exp(a) * inner(grad(u_theta), grad(TestFunction(V))) * dx(degree=12)))
print(load.dat.data @ Function(V).interpolate(x + y).dat.data)
"""


def test_a_weak_source_is_right_with_firedrakes_own_flags():
    environment = {name: value for name, value in os.environ.items() if name != "PYOP2_CFLAGS"}
    result = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True, stdout=subprocess.PIPE)
    assert float(result.stdout) == pytest.approx(1.859140914229523, rel=1e-12)  # ∫ exp(x) (x + y) = (e + 1) / 2


@pytest.mark.parametrize("version", ["14.4.0", "15.3.0"])
def test_gcc_15_does_not_vectorise(version):
    flags = LinuxGnuCompiler(version=Version(version)).cflags
    assert ("-fno-tree-vectorize" in flags) == version.startswith("15")
