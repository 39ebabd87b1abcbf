"""A stack's held-out figures and intervals, against new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor

from sklearn_bmm import BMMStackingClassifier, BMMStackingRegressor

NEAREST = "nearest", KNeighborsRegressor(1)


def covered(model, X, y):
    low, high = model.predict_interval(X).T
    return (low <= y) & (y <= high)


def test_intervals_follow_the_noise_without_a_forest(rng):
    X = rng.random((6000, 3))
    noise = np.where(X[:, 1] > 0.5, 2, 0.5)
    y = 5 * X[:, 0] + noise * rng.normal(size=6000)
    model = BMMStackingRegressor([("ridge", Ridge())], random_state=0).fit(X[:2000], y[:2000])
    X, y, noise = X[2000:], y[2000:], noise[2000:]
    for level in (0.5, 2):
        assert covered(model, X, y)[noise == level].mean() == pytest.approx(0.9, abs=0.06)
    mean, std = model.predict(X, return_std=True)
    assert np.std((y - mean) / std) == pytest.approx(1, abs=0.08)
    levels = [0.1, 0.5, 0.8]
    assert_allclose(
        (y[:, None] <= model.predict_quantiles(X, levels)).mean(axis=0), levels, atol=0.03
    )
    assert_allclose(
        model.predict_cdf(X, [1, 4]).mean(axis=0), (y[:, None] <= [1, 4]).mean(axis=0), atol=0.03
    )


def test_intervals_cover_new_rows_of_frequent_categories(rng):
    levels = rng.integers(5, size=(4000, 2))
    X = pd.DataFrame(levels).astype(str).radd("level ")
    y = levels.sum(axis=1) + rng.normal(size=4000)
    model = BMMStackingRegressor(["net"], cv=3, random_state=0).fit(X[:1500], y[:1500])
    assert covered(model, X[1500:], y[1500:]).mean() == pytest.approx(0.9, abs=0.035)


@pytest.mark.parametrize("is_named", [True, False])
def test_groups_and_duplicates_are_held_out_together(rng, is_named):
    groups = np.arange(600) // 3
    X, y = rng.normal(size=(200, 4))[groups], rng.normal(size=200)[groups]
    X += is_named * rng.normal(size=X.shape) / 100
    model = BMMStackingRegressor([NEAREST, "kernel"], random_state=0)
    model.fit(X, y, groups=groups if is_named else None)
    assert model.leaderboard_["loss"].min() > 0.9 * y.var()


@pytest.mark.slow
@pytest.mark.parametrize("part", ["boosting", "kernel", "net", NEAREST], ids=str)
def test_a_forecast_does_not_depend_on_later_targets(rng, part):
    X = pd.DataFrame({"x": rng.normal(size=200), "day": np.arange(200)})
    y = X["x"].to_numpy() + rng.normal(size=200)
    model = BMMStackingRegressor([part], cv=TimeSeriesSplit(3), random_state=0)
    before = model.fit(X, y).oob_prediction_
    after = model.fit(X, np.r_[y[:100], 5 - y[100:]]).oob_prediction_
    assert np.isnan(before[:50]).all()
    assert_allclose(after[50:100], before[50:100], equal_nan=False)
    assert after[150:].mean() > before[150:].mean() + 1


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.5])
def test_categories_of_noise_do_not_flatter(share):
    areas = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = (
            pd.DataFrame(rng.integers(30, size=(2000, 5)))
            .map("level {}".format)
            .rename(columns=str)
        )
        y = rng.random(2000) < share
        model = BMMStackingClassifier(random_state=seed).fit(X, y)
        areas.append(roc_auc_score(y, model.oob_decision_function_[:, 1]))
    assert np.mean(areas) < 0.55


def test_a_model_without_members_gets_the_quantiles_of_its_errors(rng):
    X = rng.normal(size=(8000, 1))
    model = BMMStackingRegressor([("line", LinearRegression())], random_state=0)
    model.fit(X, 2 * X[:, 0] + 3 * rng.normal(size=8000))
    new, levels = X[:1000], np.array([0.1, 0.5, 0.9])
    errors = model.predict_quantiles(new, levels) - 2 * new
    assert_allclose(errors.mean(axis=0), norm(0, 3).ppf(levels), atol=0.3)
    assert model.predict(new, return_std=True)[1].mean() == pytest.approx(3, rel=0.05)
    assert_allclose(model.predict_cdf(new, [1.0]).mean(), norm(2 * new, 3).cdf(1).mean(), atol=0.03)
