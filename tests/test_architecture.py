import ast
from pathlib import Path

import pytest

import firedrake_enrich as fe

LAYERS = ["prior", "problem", "bridge", "solvers", "training", "studies"]
FOREIGN = {"prior": {"firedrake", "ufl", "petsc4py", "mpi4py"}, "problem": {"torch", "prior"}}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_to_earlier_layers(layer):
    imported = set()
    for path in (Path(fe.__file__).parent / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                imported.add(node.module.split(".")[0])
    assert imported and not imported & {*LAYERS[LAYERS.index(layer) + 1 :], *FOREIGN.get(layer, ())}


def test_the_public_names_are_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text()
    for module in (fe, fe.studies):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and name in reference
