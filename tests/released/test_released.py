"""A program written against a release keeps working, and gets the same numbers."""

import json
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

CALLS = runpy.run_path(str(Path(__file__).with_name("results.py")))
RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}


# Results that were wrong, each with the test that holds the right one.
CORRECTED = {"trend oob": "test_out_of_bag_errors_with_a_trend_are_those_of_new_rows"}


def each(section):
    names = [(release, name) for release in sorted(RELEASES) for name in RELEASES[release][section]]
    names = [(release, name) for release, name in names if name not in CORRECTED]
    return pytest.mark.parametrize(("release", "name"), names)


@pytest.fixture(scope="module")
def today():
    return {"signatures": CALLS["signatures"](), "results": CALLS["results"]()}


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


@each("signatures")
def test_a_released_call_still_binds(today, release, name):
    old, new = RELEASES[release]["signatures"][name], today["signatures"][name]
    assert [parameter for parameter in old if parameter not in new] == []
    assert positional(new)[: len(positional(old))] == positional(old)
    added = [parameter for parameter in new if parameter not in old]
    assert [name for name, kind, default in added if not default and "VAR" not in kind] == []


@each("results")
def test_a_seeded_result_is_the_released_one(today, release, name):
    # Processors and BLAS libraries round differently. So does a float32 scaler, by its version.
    rtol = 1e-6 if name == "pipeline's graph" else 1e-9
    # A second forest is fitted to rounded errors, whose last bits break the ties of its splits.
    atol = 0.005 if name.startswith("roughly") else 0
    assert_allclose(today["results"][name], RELEASES[release]["results"][name], rtol, atol)
