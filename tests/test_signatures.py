"""A call that the last release took still binds. To record a release, run this file on its code."""

import json
from inspect import Parameter, getmembers, isclass, isfunction, signature
from pathlib import Path

import pytest

import sklearn_bmm
from sklearn_bmm import inspection, stats

MODULES = sklearn_bmm, inspection, stats
SNAPSHOT = Path(__file__).with_name("signatures.json")
RELEASED = json.loads(SNAPSHOT.read_text())
# Each has its upgrade step in CHANGELOG.md.
CHANGED_DEFAULTS = {
    name: {"alpha": "'auto'", "trend": "None"}
    for name in ("BMMRandomForest", "BMMBaggingRegressor")
} | {"inspection.shap_values": {"n_permutations": "40"}}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is Parameter.empty else repr(p.default)]
        for p in signature(function).parameters.values()
    ]


def signatures():
    """Map each exported name, and each public method that the package defines, to its arguments."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            for attribute, method in getmembers(value, isfunction) if isclass(value) else ():
                if not attribute.startswith("_") and method.__module__.startswith("sklearn_bmm"):
                    found[f"{path}.{attribute}"] = parameters(method)
    return found


@pytest.fixture(scope="module")
def today():
    return signatures()


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_call_still_binds(today, name):
    changed = CHANGED_DEFAULTS.get(name.removeprefix("sklearn_bmm."), {})
    old = [[own, kind, changed.get(own, default)] for own, kind, default in RELEASED[name]]
    new = today[name]
    assert [parameter for parameter in old if parameter not in new] == []
    assert positional(new)[: len(positional(old))] == positional(old)
    added = [parameter for parameter in new if parameter not in old]
    assert [name for name, kind, default in added if not default and "VAR" not in kind] == []


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in signatures().items()]
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
