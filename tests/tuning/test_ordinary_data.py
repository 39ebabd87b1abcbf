"""The README's advice on data that is awkward in ordinary ways, against the plain forest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import TimeSeriesSplit

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest, to_onnx
from sklearn_bmm._tuning.trend._sentinels import learn_filling

pytestmark = pytest.mark.slow

FOREST = BMMRandomForest(30, alpha=1)
regressors = pytest.mark.parametrize(
    "model",
    [
        FOREST,
        BMMBaggingRegressor(n_estimators=30, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(12)),
    ],
    ids=["forest", "bag", "extra"],
)


def advised(model, **params):
    return clone(model).set_params(**{"alpha": "auto", "trend": "auto", "random_state": 0} | params)


def error(model, X, y, loss=np.square):
    return loss(model.predict(X) - y).mean(axis=0)


def over_plain(model, *test):
    return error(model, *test) / error(model.ensemble_, *test)


def coverage(model, X, y):
    low, high = model.predict_interval(X).T
    return np.mean((low <= y) & (y <= high))


@pytest.mark.parametrize(("n_rows", "n_features"), [(40, 60), (60, 400)])
def test_many_features_of_noise_make_no_trend(n_rows, n_features):
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(600, n_features)), rng.normal(size=600)
        model, test = advised(FOREST).fit(X[:n_rows], y[:n_rows]), (X[n_rows:], y[n_rows:])
        found.append((over_plain(model, *test), coverage(model, *test)))
    ratio, covered = np.mean(found, axis=0)
    assert ratio < 1.1
    assert covered > 0.85


def test_thirty_rows_of_noise_seldom_make_a_trend():
    kept = np.zeros(2)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(30, 8)), rng.normal(size=30)
        kept += [advised(FOREST, trend=t).fit(X, y).trend_ is not None for t in ("auto", True)]
    assert kept.max() <= 2


def test_a_true_trend_among_many_features_is_still_found(rng):
    X = rng.normal(size=(600, 40))
    y = X[:, :4].sum(axis=1) + 0.3 * rng.normal(size=600)
    model = advised(FOREST).fit(X[:60], y[:60])
    assert over_plain(model, X[60:], y[60:]) < 0.5
    assert coverage(model, X[60:], y[60:]) > 0.8


def opposing_slopes(rng, n):
    X = rng.normal(size=(n, 1)) + 0.1 * rng.normal(size=(n, 4))
    return 2000 + 600 * X, 10 * (X[:, 0] - X[:, 1]) + X[:, 2] + 0.1 * rng.normal(size=n)


@regressors
def test_a_column_that_breaks_at_predict(rng, model):
    X, y = opposing_slopes(rng, 700)
    X = X + 500 - X.min()  # so that -999 is less than a range away
    model, new = advised(model).fit(X[:400], y[:400]), X[400:].astype(np.float32)
    assert over_plain(model, new, y[400:]) < 0.3
    session = InferenceSession(to_onnx(model, quantiles=[0.1, 0.9]).SerializeToString())
    for columns in ([0], [1], [0, 1, 3], [0, 1, 2, 3]):
        for value in (np.nan, -999, 999_999):
            broken = new.copy()
            broken[::2, columns] = value
            assert over_plain(model, broken[::2], y[400::2], np.abs) < 1.5
            predictions, quantiles = session.run(None, {"X": broken})
            assert_allclose(predictions, model.predict(broken), atol=1e-9)
            assert_allclose(quantiles, model.predict_interval(broken, 0.8), atol=1e-9)
            assert_array_equal(model.predict(broken[2:3]), model.predict(broken)[2:3])


@pytest.mark.parametrize("n_missing", [1, 3, 8])
def test_a_missing_value_is_the_regression_on_the_others(rng, n_missing):
    X = rng.normal(size=(5000, 12)) @ (np.eye(12) + 0.2 * rng.normal(size=(12, 12))) + 5
    filling, new = learn_filling(X, np.ones(5000, dtype=bool), [False] * X.shape[1]), X[:50].copy()
    new[:, :n_missing] = np.nan
    peer = LinearRegression().fit(X[:, n_missing:], X[:, :n_missing])
    assert_allclose(filling.filled(new)[:, :n_missing], peer.predict(new[:, n_missing:]), atol=0.05)


def test_long_tails_rare_ones_two_clusters_and_later_dates_are_no_codes(rng):
    clusters = rng.choice([5, 1000], 500, p=[0.9, 0.1]) + rng.random(500)
    X = np.c_[rng.lognormal(size=500), rng.random(500) < 0.01, clusters, np.arange(500)]
    rows = np.r_[X, [[2.5 * X[:, 0].max(), 1, 1000, 10**6]]]
    assert_array_equal(
        learn_filling(X, np.ones(500, dtype=bool), [False] * X.shape[1]).filled(rows), rows
    )


def test_a_column_that_lies_among_the_usual_codes_holds_none(rng):
    X = np.c_[rng.uniform(-900, -100, 50), rng.random(50)]
    assert_array_equal(learn_filling(X, np.ones(50, dtype=bool), [False] * 9).filled(X), X)


@regressors
@pytest.mark.parametrize(("share", "code"), [(0.004, -999), (0.03, 9999)])
def test_a_code_in_training_costs_no_more_than_nan(rng, model, share, code):
    X = rng.normal(size=(1500, 5))
    y, is_lost = (
        X @ [3, -2, 1.5, 1, 0.5] + 0.5 * rng.normal(size=1500),
        rng.random((500, 5)) < share,
    )
    coded, with_nan = (
        error(advised(model).fit(np.where(is_lost, value, X[:500]), y[:500]), X[500:], y[500:])
        for value in (code, np.nan)
    )
    assert coded < 1.15 * with_nan


@regressors
@pytest.mark.parametrize("params", [{}, {"trend": True}, {"trend": False}])
def test_an_output_in_small_units_is_not_sacrificed(rng, model, params):
    x = rng.uniform(-2, 2, (1500, 1))
    Y = np.c_[
        1000 * (x + 2 * rng.normal(size=x.shape)), np.sin(6 * x) + rng.normal(0, 0.05, x.shape)
    ]
    assert over_plain(advised(model, **params).fit(x[:500], Y[:500]), x[500:], Y[500:]).max() < 1.1


@regressors
@pytest.mark.parametrize("share", [0.1, 0.3])
def test_weights_that_are_mostly_zero(rng, model, share):
    X = rng.random((1200, 3))
    y, counts = 10 * np.sin(3 * X[:, 0]) * X[:, 1] + rng.normal(size=1200), rng.random(700) < share
    weighted = advised(model).fit(X[:700], y[:700], 1.0 * counts)
    dropped = advised(model).fit(X[:700][counts], y[:700][counts])
    widths = [np.diff(own.predict_interval(X[700:])).mean() for own in (weighted, dropped)]
    assert widths[0] < 1.35 * widths[1]
    assert coverage(weighted, X[700:], y[700:]) > 0.8


@regressors
@pytest.mark.parametrize("slope", [0.5, -0.5])
def test_intervals_leave_the_training_range_where_the_folds_did(rng, model, slope):
    t = np.arange(660.0)[:, None]
    y = 100 + slope * t[:, 0] + 2 * rng.normal(size=660)
    model = advised(model, cv=TimeSeriesSplit(3)).fit(t[:600], y[:600])
    assert coverage(model, t[600:], y[600:]) >= 0.75
    session = InferenceSession(to_onnx(model, quantiles=[0.05, 0.95]).SerializeToString())
    assert_allclose(session.run(None, {"X": np.float32(t)})[1], model.predict_interval(t))
