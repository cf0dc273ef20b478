"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import firedrake_enrich as fe

ROOT, PACKAGE = Path(__file__).parents[1], Path(fe.__file__).parent
LAYERS = "core prior mesh problem enrichment fem estimates batch reduced analyses solvers training studies".split()
FOREIGN = {"prior": {"firedrake", "ufl", "petsc4py", "mpi4py"}, "core": {"torch"}, "mesh": {"torch", "prior"}}
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports(path):
    """Yield the name of each library and the path of each own file that a file imports when it runs."""
    statements = [node for node in TREES[path].body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in (node for statement in statements for node in ast.walk(statement)):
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


def files_that_use(*names):
    """Return the files in which a name, an attribute or an import is one of these."""

    def name_of(node):
        return node.name if isinstance(node, ast.alias) else getattr(node, "attr", None) or getattr(node, "id", None)

    found = [path for path, tree in TREES.items() if any(name_of(node) in names for node in ast.walk(tree))]
    return {path.relative_to(PACKAGE).as_posix() for path in found}


def test_only_problems_analyses_and_losses_ask_whether_there_is_a_time():
    reads_the_time = {
        path.relative_to(PACKAGE).as_posix()
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in ("time", "span") and "cut" not in ast.unparse(node)
    }
    askers = reads_the_time | files_that_use("Transient", "Steady", "TimeSpan")
    assert {path.split("/")[0] for path in askers - {"training/losses.py"}} == {"problem", "analyses"}


def test_no_analysis_model_estimate_or_solver_asks_whether_a_space_is_mixed():
    folders = {path.split("/")[0] for path in files_that_use("is_mixed", "MixedFunctionSpace", "MixedElement")}
    assert folders and not folders & {"analyses", "reduced", "estimates", "solvers"}


def test_there_is_one_solution():
    assert fe.Solution.__subclasses__() == []


def test_the_public_names_are_documented():
    reference = (ROOT / "docs" / "api.rst").read_text()
    for module in (fe, fe.studies):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and name in reference
