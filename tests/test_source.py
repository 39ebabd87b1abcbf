"""Rules that the source must keep, read off its syntax trees."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import sklearn_bmm

PACKAGE = Path(__file__).parents[1] / "sklearn_bmm"
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
PUBLIC_API_OF_NAMED_TUPLES = {"_replace", "_asdict"}


ADAPTER = "_histogram_adapter.py"  # which checks what it reads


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
    return {name for name in read - defined - PUBLIC_API_OF_NAMED_TUPLES if is_private(name)}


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
    assert (
        foreign_private_attributes(tree for p, tree in TREES.items() if p.name != ADAPTER) == set()
    )


ROWS = [
    "_utils",
    "_migrate",
    "_storage",
    "aggregation",
    "_trees _folds",
    "_encoding",
    "_model",
    "_tuning",
    "_learners",
    "ensemble model_selection stats",
    "export inspection",
]
LAYERS = {name: layer for layer, row in enumerate(ROWS) for name in row.split()}


def wrong_imports(path, tree):
    """Imports that leave a package upwards or sideways, or that pass another's __init__."""
    here = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("sklearn_bmm"))
        elif isinstance(node, ast.ImportFrom):
            module = node.module or ""
            if not node.level:
                wrong = module.startswith("sklearn_bmm")
            elif here and node.level > len(here):
                wrong = LAYERS.get(module, len(ROWS)) >= LAYERS[here[0]]
            else:
                wrong = "." in module
            if wrong:
                yield module


@pytest.mark.parametrize(
    "module", ["..ensemble", "..aggregation._draws", "..", "sklearn_bmm.stats", ".exact._roots"]
)
def test_a_wrong_import_would_be_noticed(module):
    assert list(wrong_imports(PACKAGE / "_trees/x.py", ast.parse(f"from {module} import x")))


def test_imports_run_downwards_and_through_a_packages_init():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= LAYERS.keys()
    assert [(path, name) for path in TREES for name in wrong_imports(path, TREES[path])] == []


def test_matplotlib_is_needed_only_to_plot():
    code = """import sys; sys.modules["matplotlib"] = None
import sklearn_bmm, sklearn_bmm.stats
print("imported")
sklearn_bmm.AlphaPathDisplay(alphas=[0], losses=[1], standard_errors=[0], chosen_alpha=0).plot()"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "imported\n"
    assert "'plot' extra" in result.stderr


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {"examples"} <= {name.lstrip("_") for name in LAYERS}


def private_reads_of_others(tree):
    """Private attributes of other objects than self, unless the same module defines them."""
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    private = [n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and is_private(n.attr)]
    is_self = {node: ast.unparse(node.value) in ("self", "cls", "super()") for node in private}
    own |= {node.attr for node in private if is_self[node] and isinstance(node.ctx, ast.Store)}
    declared = (node.target for node in ast.walk(tree) if isinstance(node, ast.AnnAssign))
    own |= {target.id for target in declared if isinstance(target, ast.Name)}
    allowed = own | PUBLIC_API_OF_NAMED_TUPLES
    return [ast.unparse(node) for node in private if not (is_self[node] or node.attr in allowed)]


def test_no_module_reaches_into_another():
    assert private_reads_of_others(ast.parse("self._a; self.forest_._fit(X)")) == [
        "self.forest_._fit"
    ]
    assert {p.name for p in TREES if private_reads_of_others(TREES[p])} == {ADAPTER}


def test_no_method_is_named_to_pass_for_a_special_one():
    assert [path for path in TREES if "__bmm" in path.read_text(encoding="utf-8")] == []


@pytest.mark.parametrize("package", ["export", "inspection", "_tuning", "_learners"])
def test_what_takes_a_model_names_none_of_the_estimators_that_hold_one(package):
    holders = {name for name in sklearn_bmm.__all__ if name.startswith("BMM")}
    for path in (PACKAGE / package).rglob("*.py"):
        assert not holders & {n.id for n in ast.walk(TREES[path]) if isinstance(n, ast.Name)}


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_migrations_know_of_older_formats():
    mention = re.compile(r"[fF]ormat[ _]\d|version 0\.\d")
    assert [path.name for path in TREES if mention.search(path.read_text("utf-8"))] == [
        "_migrate.py"
    ]
