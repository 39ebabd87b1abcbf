"""Rules that the source must keep, read off its syntax trees."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sklearn_bmm"
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_sklearn_imports(tree):
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [
        name
        for name in names
        if name.startswith("sklearn.") and any(map(is_private, name.split(".")))
    ]


def foreign_private_attributes(trees):
    """Private attributes that the source reads but never defines."""
    read, defined = set(), set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute):
            (read if isinstance(node.ctx, ast.Load) else defined).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
    return {name for name in read - defined if is_private(name)}


@pytest.mark.parametrize(
    "line",
    [
        "import sklearn.ensemble._forest",
        "from sklearn.utils import _safe_indexing",
        "from sklearn._config import x",
    ],
)
def test_a_private_import_would_be_noticed(line):
    assert private_sklearn_imports(ast.parse(line))


def test_no_private_sklearn_name_is_imported():
    assert TREES
    assert [name for tree in TREES.values() for name in private_sklearn_imports(tree)] == []


def test_no_private_attribute_of_another_library_is_read():
    assert foreign_private_attributes([ast.parse("forest._seeds")]) == {"_seeds"}
    assert foreign_private_attributes(TREES.values()) == set()


def test_subpackages_import_only_the_aggregator():
    crossings = {
        (path.parent.name, node.module.split(".")[0])
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level == 2
    }
    assert crossings == {(name, "aggregation") for name in ("ensemble", "model_selection", "stats")}


def test_matplotlib_is_needed_only_to_plot():
    code = """import sys; sys.modules["matplotlib"] = None
import sklearn_bmm, sklearn_bmm.stats
print("imported")
sklearn_bmm.AlphaPathDisplay(alphas=[0], losses=[1], standard_errors=[0], chosen_alpha=0).plot()"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "imported\n"
    assert "'plot' extra" in result.stderr
