import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_bmm import bmm
from sklearn_bmm.stats import confidence_interval

each_interval = pytest.mark.parametrize("interval", ["percentile", "BCa"])


@each_interval
def test_it_is_the_bootstrap_of_bmm_with_fixed_draws(rng, method, interval):
    values, options = rng.lognormal(size=15), {"method": method, "alpha": 0.7, "random_state": 1}
    resamples = values[np.random.default_rng(1).integers(0, 15, (300, 15))]
    estimates, levels = bmm(resamples, axis=1, **options), np.array([0.05, 0.95])
    if interval == "BCa":
        bias = stats.norm.ppf(np.mean(estimates < bmm(values, **options)))
        left_out = np.array([bmm(np.delete(values, i), **options) for i in range(15)])
        acceleration = -stats.skew(left_out) / (6 * np.sqrt(15))
        z = bias + stats.norm.ppf(levels)
        levels = stats.norm.cdf(bias + z / (1 - acceleration * z))
    result = confidence_interval(
        values, confidence_level=0.9, n_resamples=300, interval=interval, **options
    )
    assert_allclose([result.low, result.high], np.quantile(estimates, levels))


def test_it_covers_the_mean(rng):
    low, high = confidence_interval(
        rng.normal(size=(60, 300)), method="approx", n_resamples=400, random_state=0
    )
    assert 0.9 < np.mean((low < 0) & (high > 0)) < 0.98


@each_interval
def test_constant_data_gives_zero_width(method, interval):
    assert confidence_interval([0.1] * 7, method=method, interval=interval) == (0.1, 0.1)


def test_bca_falls_back_where_ties_leave_it_undefined():
    values, options = [1, 2, 2, 2, 2, 9], {"alpha": 0, "random_state": 0}
    with pytest.warns(RuntimeWarning, match="percentile"):
        assert confidence_interval(values, interval="bca", **options) == confidence_interval(
            values, **options
        )


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scaling(rng, scale):
    values, options = (
        rng.lognormal(size=20),
        {"interval": "bca", "method": "approx", "random_state": 0},
    )
    assert_allclose(
        confidence_interval(values * scale, **options),
        np.multiply(confidence_interval(values, **options), scale),
    )


def test_axes_and_missing_values(rng):
    values, options = rng.normal(size=(3, 10)), {"method": "approx", "random_state": 0}
    values[1, 0] = np.nan
    expected = np.transpose([confidence_interval(row[~np.isnan(row)], **options) for row in values])
    assert_array_equal(confidence_interval(values, axis=1, nan_policy="omit", **options), expected)
    expected[:, 1] = np.nan
    assert_array_equal(confidence_interval(values.T, **options), expected)


def test_resamples_are_not_all_held(rng):
    values = rng.normal(size=20_000)
    tracemalloc.start()
    confidence_interval(values, alpha=np.inf)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * values.nbytes / 4


@pytest.mark.parametrize(
    "bad",
    [
        {"confidence_level": 95},
        {"n_resamples": 1},
        {"interval": "basic"},
        {"alpha": -1},
        {"a": []},
        {"a": [1]},
    ],
)
def test_bad_input(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        confidence_interval(**{"a": [1, 2, 3]} | bad)
