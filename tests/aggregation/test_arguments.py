from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_bmm import bmm


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize("axis", [0, 1, -1, None, (0, 2), (2, 1)])
def test_axis_and_keepdims_follow_numpy(rng, axis, keepdims):
    values = rng.normal(size=(3, 4, 5))
    expected = np.median(values, axis=axis, keepdims=keepdims)
    assert_array_equal(bmm(values, alpha=0, axis=axis, keepdims=keepdims), expected, strict=True)


def test_a_vector_gives_a_scalar():
    assert type(bmm([1, 2, 4])) is np.float64


def test_omitted_and_masked_values_are_left_out(rng, method):
    values = rng.lognormal(size=(6, 9))
    missing = rng.random(values.shape) < 0.3
    options = {"method": method, "random_state": 0}
    expected = [bmm(row[~gone], **options) for row, gone in zip(values, missing, strict=True)]
    with_nan = np.where(missing, np.nan, values)
    assert_array_equal(bmm(with_nan, axis=1, nan_policy="omit", **options), expected)
    for hidden in (values, with_nan):
        masked = np.ma.array(hidden, mask=missing)
        assert_array_equal(bmm(masked, axis=1, nan_policy="raise", **options), expected)


def test_nan_propagates_or_raises():
    assert_allclose(bmm([[1, np.nan], [1, 3]], axis=1), [np.nan, 2])
    assert np.isnan(bmm(np.ma.array([1, np.nan, 3], mask=[1, 0, 0])))
    with pytest.raises(ValueError, match="nan_policy='raise'"):
        bmm([1, np.nan], nan_policy="raise")


def test_a_slice_with_nothing_left_is_nan_with_a_warning():
    with pytest.warns(RuntimeWarning, match="empty"):
        assert_allclose(bmm([[np.nan, np.nan], [1, 3]], axis=1, nan_policy="omit"), [np.nan, 2])


@pytest.mark.parametrize(
    "values",
    [
        (1, 2, 90),
        np.array([1, 2, 90], dtype=np.uint8),
        np.array([1, 2, 90], dtype=np.float32),
        [Decimal(1), None, 2, 90.0],
        pd.Series([1, 2, None, 90], dtype="Int64", index=[9, 9, 0, 3]),
        pd.Series([1, 2, None, 90], dtype="float64[pyarrow]"),
        pd.DataFrame({"a": [1, None], "b": [2, 90]}, dtype="Int64"),
        pl.Series([1, 2, None, 90]),
    ],
)
def test_the_container_does_not_matter(values):
    assert bmm(values, axis=None, nan_policy="omit") == bmm(np.array([1.0, 2.0, 90.0]))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("alpha", value) for value in (-1, np.nan, "oob", None, True, [1])],
        *[("n_draws", value) for value in (0, 2.0, True, 10**12)],
        *[("axis", value) for value in (1, 0.0, (0, 0))],
        ("method", "mean"),
        ("nan_policy", "skip"),
        ("keepdims", "yes"),
        ("random_state", -1),
        ("n_jobs", 0),
    ],
)
def test_a_bad_parameter_is_named_with_its_value(name, value):
    with pytest.raises(ValueError, match=f"^{name} must") as error:
        bmm([1, 2, 3], **{name: value})
    assert f"got {value!r}" in str(error.value)


@pytest.mark.parametrize(
    "values",
    [
        [],
        np.empty((0, 3)),
        ["1", "2"],
        [1, None, "x"],
        [1j, 2],
        [[1], [2, 3]],
        {"a": 1},
        np.array(["2020"], dtype="datetime64[D]"),
        sparse.eye(3),
    ],
)
def test_bad_data_is_refused(values):
    with pytest.raises(ValueError, match=r"^a must"):
        bmm(values)
