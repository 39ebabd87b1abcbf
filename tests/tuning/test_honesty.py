"""Held-out figures of the boosted estimators, against those of new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import TimeSeriesSplit

from sklearn_bmm import BMMBoostedForest, BMMBoostedForestClassifier, compact, to_onnx
from sklearn_bmm._tuning import _space
from sklearn_bmm.inspection import oob_permutation_importance

pytestmark = pytest.mark.slow

REGRESSOR = BMMBoostedForest(20, random_state=0)
CLASSIFIER = BMMBoostedForestClassifier(20, random_state=0)


def categories(rng, n_rows, n_columns, n_levels, effect):
    levels = rng.integers(n_levels, size=(n_rows, n_columns))
    signal = effect * rng.normal(size=(n_levels, n_columns))[levels, np.arange(n_columns)].sum(1)
    return pd.DataFrame(levels).map("level {}".format).rename(columns=str), signal


@pytest.mark.parametrize(
    ("n_columns", "effect", "share"), [(5, 0, 0.03), (5, 0.5, 0.05), (20, 0, 0.5), (20, 0.15, 0.5)]
)
def test_the_held_out_auc_is_that_of_new_rows(n_columns, effect, share):
    gaps = []
    for rng in map(np.random.default_rng, range(4)):
        X, signal = categories(rng, 9000, n_columns, 60, effect)
        score = signal + rng.normal(size=9000)
        y = score > np.quantile(score, 1 - share)
        model = clone(CLASSIFIER).fit(X[:3000], y[:3000])
        held_out = np.nan_to_num(model.oob_decision_function_[:, 1], nan=share)
        new = model.predict_proba(X[3000:])[:, 1]
        gaps.append(roc_auc_score(y[:3000], held_out) - roc_auc_score(y[3000:], new))
    assert -0.06 < np.mean(gaps) < 0.03


@pytest.mark.parametrize("kind", ["few levels", "one large level", "redundant"])
def test_no_slope_reads_the_target_from_a_held_out_mean(rng, kind):
    X, signal = categories(rng, 6000, 20, 4, 0.15)
    if kind == "one large level":
        X.iloc[:, 5:] = X.iloc[:, 5:].mask(rng.random((6000, 15)) > 0.01, "usual")
    if kind == "redundant":
        X.iloc[:, 10:] = X.iloc[:, :10].replace("level 0", "level 1").to_numpy()
    X["x"] = rng.normal(size=6000)
    y = signal + X["x"].to_numpy() + rng.normal(size=6000)
    model = clone(REGRESSOR).fit(X[:1000], y[:1000])
    held_out = np.nanmean((model.oob_prediction_ - y[:1000]) ** 2)
    assert held_out / np.mean((model.predict(X[1000:]) - y[1000:]) ** 2) > 0.85
    low, high = model.predict_interval(X[1000:]).T
    assert np.mean((low <= y[1000:]) & (y[1000:] <= high)) > 0.86


def test_columns_of_noise_have_no_importance(rng):
    X, _ = categories(rng, 3000, 5, 60, 0)
    X["x"] = rng.normal(size=3000)
    y = X["x"] + rng.normal(size=3000) > 2.6
    model = clone(CLASSIFIER).fit(X, y)
    found = oob_permutation_importance(model, X, y, scoring="roc_auc", n_repeats=2, random_state=0)
    assert np.abs(found.importances_mean[:5]).max() < 0.03
    assert found.importances_mean[5] > 0.25


def test_importances_rest_on_the_same_held_out_rows(rng):
    X, signal = categories(rng, 1500, 10, 30, 0.3)
    y = signal + rng.normal(size=1500)
    model = pickle.loads(pickle.dumps(clone(REGRESSOR).fit(X, y)))
    losses = []

    def record(estimator, rows, truth):
        losses.append(np.mean((estimator.predict(rows) - truth) ** 2))
        return 0

    oob_permutation_importance(model, X, y, scoring=record, n_repeats=1)
    assert losses[0] == pytest.approx(np.nanmean((model.oob_prediction_ - y) ** 2), rel=0.04)


@pytest.mark.filterwarnings("ignore:A column-vector")
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_held_out_predictions_have_the_shape_of_y(X, y, shape):
    assert clone(REGRESSOR).fit(X, y.reshape(shape)).oob_prediction_.shape == y.reshape(shape).shape


@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("is_classifier", [False, True])
def test_rows_beyond_the_scored_sample_are_held_out_too(
    rng, monkeypatch, has_groups, is_classifier
):
    monkeypatch.setattr(_space, "_MOST_ROWS", 600)
    groups = np.arange(6000) // 5
    X = np.c_[rng.uniform(-1, 1, (6000, 3)), rng.normal(size=(1200, 8))[groups]]
    y = 6 * X[:, 0] * X[:, 1] + 2 * X[:, 2] + has_groups * rng.normal(size=1200)[groups]
    y = y + 0.5 * rng.normal(size=6000)
    y = 1.0 * (y > 0) if is_classifier else y
    weights = 1.0 * (np.arange(3000) % 10 > 0)
    model = clone(CLASSIFIER if is_classifier else REGRESSOR).set_params(n_estimators=40)
    model.fit(X[:3000], y[:3000], weights, groups=groups[:3000] if has_groups else None)
    if is_classifier:
        held_out, new = model.oob_decision_function_[:, 1], model.predict_proba(X[3000:])[:, 1]
    else:
        held_out, new = model.oob_prediction_, model.predict(X[3000:])
    assert np.isfinite(held_out).all()
    ratio = np.mean((held_out - y[:3000]) ** 2) / np.mean((new - y[3000:]) ** 2)
    assert 0.85 < ratio < 1.5


def test_a_trend_does_not_see_the_group_of_a_row_beyond_the_sample(rng, monkeypatch):
    groups = np.arange(3000) // 100
    X = np.c_[rng.normal(size=3000), rng.normal(size=(30, 12))[groups]]
    y = 3 * X[:, 0] + X[:, 1] + rng.normal(size=30)[groups]
    losses = []
    for most_rows in (3000, 300):
        monkeypatch.setattr(_space, "_MOST_ROWS", most_rows)
        model = clone(REGRESSOR).fit(X, y, groups=groups)
        losses.append(np.mean((model.oob_prediction_ - y) ** 2))
    assert losses[1] > 0.7 * losses[0] > 0.35  # the groups' own variance is 1


def series(rng, n_days=900):
    days = pd.date_range("2020-01-01", periods=n_days)
    X = pd.DataFrame({"day": days, "shop": rng.choice(list("abcd"), n_days)})
    y = 5 * (days.day_of_week > 4) + 3 * (X["shop"] == "a").to_numpy() + np.arange(n_days) / 100
    return X, y + rng.normal(size=n_days)


@pytest.mark.parametrize("is_raw", [True, False])
@pytest.mark.parametrize("is_classifier", [False, True])
def test_forecasts_do_not_use_the_future_and_the_model_uses_all_rows(rng, is_raw, is_classifier):
    X, y = series(rng, 600)
    X = X if is_raw else np.c_[np.arange(600), X["day"].dt.day_of_week]
    y = y > 6 if is_classifier else y
    method, name = "predict", "oob_prediction_"
    if is_classifier:
        method, name = "predict_proba", "oob_decision_function_"
    plain = clone(CLASSIFIER if is_classifier else REGRESSOR)
    model = clone(plain).set_params(cv=TimeSeriesSplit(3)).fit(X, y)
    assert_array_equal(getattr(model, method)(X), getattr(clone(plain).fit(X, y), method)(X))

    forecasts = getattr(model, name)
    assert np.isnan(forecasts[:150]).all()
    assert_array_equal(forecasts[300:450], getattr(plain.fit(X[:300], y[:300]), method)(X[300:450]))
    other_future = clone(model).fit(X, np.r_[y[:300], rng.permutation(y[300:])])
    assert_array_equal(getattr(other_future, name)[:450], forecasts[:450])
    with pytest.raises(ValueError, match="unshuffled cv"):
        oob_permutation_importance(model, X, y)


def test_the_errors_of_forecasts_set_the_intervals_everywhere(rng):
    X, y = series(rng)
    model = clone(REGRESSOR).set_params(cv=TimeSeriesSplit(3)).fit(X[:720], y[:720])
    new, truth = X[720:], y[720:]
    bounds = model.predict_interval(new)
    assert np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])) > 0.82
    mean, std = model.predict(new, return_std=True)
    assert 0.5 < np.mean(((mean - truth) / std) ** 2) < 1.6
    assert model.predict_cdf(new[:1], bounds[0, 0])[0, 0] == pytest.approx(0.05, abs=0.01)
    for other in (pickle.loads(pickle.dumps(model)), compact(model)):
        assert_allclose(other.predict_interval(new), bounds)
    to_onnx(model, new, quantiles=[0.05, 0.95])  # which compares it with predict_quantiles
