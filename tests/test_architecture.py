"""The rules of docs/architecture.md."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import pytest

import firedrake_enrich as fe

ROOT, PACKAGE = Path(__file__).parents[1], Path(fe.__file__).parent
LAYERS = [
    *"support prior geometry quadrature problem symbolic singularities bridge discrete stepping".split(),
    *"outputs batch reduced solutions solvers".split(),
    *(f"training/{name}" for name in ("data", "loop", "ansatz", "residual", "snapshots")),
    "training",
    "studies",
]
FOREIGN = {"prior": {"firedrake", "ufl", "petsc4py", "mpi4py"}}
FOREIGN |= {layer: {"torch", "prior"} for layer in ("support", "geometry", "quadrature", "problem")}
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports(path):
    """Yield the name of each library and the path of each own file that a file imports, also for type checking."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in (alias.name for alias in node.names):
                options = base / f"{name}.py", base / name / "__init__.py", base / "__init__.py", Path(f"{base}.py")
                yield next(option for option in options if option in TREES)


def folder_of(path):
    return path.parent.relative_to(PACKAGE).as_posix()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_to_earlier_layers(layer):
    found = [item for path in TREES if folder_of(path) == layer for item in imports(path)]
    imported = {folder_of(item) if isinstance(item, Path) else item for item in found}
    assert imported and not imported & {*LAYERS[LAYERS.index(layer) + 1 :], *FOREIGN.get(layer, ()), ".", fe.__name__}


def test_no_files_import_each_other_in_a_circle():
    graph = {path: {item for item in imports(path) if isinstance(item, Path)} for path in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_each_folder_states_its_job_and_has_tests():
    assert {folder_of(path) for path in TREES} == {".", *LAYERS}
    for layer in LAYERS:
        assert ast.get_docstring(TREES[PACKAGE / layer / "__init__.py"])
        assert list((ROOT / "tests" / layer).glob("test_*.py")), layer
        assert f"`{layer}/`" in (ROOT / "docs" / "architecture.md").read_text()


def test_no_file_uses_the_underscored_names_of_another():
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {
            node.attr
            for node in attributes
            if ast.unparse(node.value) in ("self", "cls") or isinstance(node.ctx, ast.Store)
        }
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        used = {node.attr for node in attributes} - own | {node.name for node in nodes if isinstance(node, ast.alias)}
        private = {name for name in used if re.fullmatch(r"_[a-zA-Z]\w*", name)} - {
            "_replace",
            "_fields",
            "_repr_html_",
        }
        assert not private or path.name == "internals.py", path


def test_the_priors_import_nothing_of_firedrake_through_other_files():
    used = {item for path in TREES if folder_of(path) == "prior" for item in imports(path) if isinstance(item, Path)}
    assert not {item for path in used for item in imports(path)} & FOREIGN["prior"]


def test_no_name_means_two_things():
    definitions = (node for tree in TREES.values() for node in tree.body if hasattr(node, "name"))
    names = [node.name.lstrip("_") for node in definitions if isinstance(node, ast.ClassDef) or node.name[0] != "_"]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_each_threshold_has_a_name():
    """A float inside a function is plain arithmetic, such as a half."""
    bare = set()
    for path, tree in TREES.items():
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)):
            floats = [node for node in ast.walk(function) if type(getattr(node, "value", None)) is float]
            bare |= {f"{path.name}:{node.lineno}" for node in floats if node.value not in (0, 0.5, 1, 2)}
    assert not bare


def test_the_public_names_are_documented():
    reference = (ROOT / "docs" / "api.rst").read_text()
    for module in (fe, fe.studies):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and name in reference
