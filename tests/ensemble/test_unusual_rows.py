"""Rows with a cell whose like training never saw. The oracle is the law that made the data."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from scipy.sparse import csr_array
from scipy.special import expit
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import log_loss

from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMRandomForest,
    BMMRandomForestClassifier,
    BMMStackingRegressor,
    compact,
    to_onnx,
)

SLOPES = np.array([4.0, 2.0, 1.0, 0.0])
BROKEN = {"missing": np.nan, "nines": 9999.0}
REGRESSORS = {
    "forest": lambda: BMMRandomForest(40, random_state=0),
    "fixed": lambda: BMMRandomForest(40, alpha=np.inf, trend=False, oob_score=True, random_state=0),
    "boosted": lambda: BMMBoostedForest(40, random_state=0),
    "constrained": lambda: BMMBoostedForest(20, monotonic_cst=[0, 1, 0, 0], random_state=0),
}


def linear(rng, n=900):
    X = rng.normal(size=(n, 4))
    return X, X @ SLOPES + rng.normal(size=n)


def broken(X, value, columns=(0,)):
    X = X.copy()
    X[:, columns] = value
    return X


def covered(model, X, y):
    low, high = model.predict_interval(X).T
    return (low <= y) & (y <= high)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSORS)
def test_a_broken_column_gives_the_law_of_the_other_columns(name, rng):
    model = REGRESSORS[name]().fit(*linear(rng))
    X, y = linear(rng, 400)
    for value in BROKEN.values():
        rows = broken(X, value)
        low, high = model.predict_interval(rows).T
        assert covered(model, rows, y).mean() > 0.83
        assert np.mean(high - low) == pytest.approx(2 * 1.645 * np.hypot(4, 1), rel=0.2)
        mean, std = model.predict(rows, return_std=True)
        assert np.sqrt(np.mean(np.square((y - mean) / std))) == pytest.approx(1, abs=0.2)
        assert model.predict_cdf(rows, [0.0]).mean() == pytest.approx(0.5, abs=0.1)
        if name != "fixed":
            assert np.std(mean - X[:, 1:] @ SLOPES[1:]) < 1.0


def test_a_far_number_may_be_real_or_in_another_unit(rng):
    X = rng.uniform(1, 2, size=(1300, 2))
    y = 10 * X[:, 0] + rng.normal(size=1300)
    model = REGRESSORS["forest"]().fit(X[:900], y[:900])
    rows = X[900:] * [1000, 1]
    assert covered(model, rows, y[900:]).mean() > 0.8
    assert covered(model, rows, model.predict(rows)).all()
    assert_array_equal(model.predict(rows), model.predict(broken(rows, 3.0)))


def test_a_twin_column_stands_in_until_it_is_missing_too(rng):
    X, y = linear(rng, 1300)
    X[:, 3] = np.exp(X[:, 0] + 0.1 * rng.normal(size=len(X)))
    model = REGRESSORS["boosted"]().fit(X[:900], y[:900])
    one, both = (broken(X[900:], np.nan, columns) for columns in ([0], [0, 3]))
    widths = [np.diff(model.predict_interval(rows)).mean() for rows in (one, both)]
    assert widths[0] < 6 < 11 < widths[1]
    assert min(covered(model, rows, y[900:]).mean() for rows in (one, both)) > 0.83


def test_a_missing_flag_gives_both_of_its_modes(rng):
    X = np.c_[rng.integers(0, 2, 1300), rng.normal(size=1300)]
    y = 50 * X[:, 0] + rng.normal(size=1300)
    model = REGRESSORS["forest"]().fit(X[:900], y[:900])
    assert covered(model, broken(X[900:], np.nan), y[900:]).mean() > 0.83


def shops(rng):
    shop = np.r_[rng.integers(0, 60, 1200), rng.integers(60, 400, 600)]
    X = pd.DataFrame({"shop": [f"s{i}" for i in shop], "x": rng.normal(size=1800)})
    return X, rng.normal(0, 5, 400)[shop] + X["x"].to_numpy() + rng.normal(size=1800)


@pytest.mark.filterwarnings("ignore:.* have a level")
def test_a_new_shop_gets_the_spread_between_shops_also_in_a_graph(rng):
    X, y = shops(rng)
    model = REGRESSORS["boosted"]().fit(X[:1200], y[:1200])
    assert (
        covered(model, X[1200:], y[1200:]).mean() > 0.75
    )  # 60 shops tell that spread only so well
    to_onnx(model, X[1180:1220], quantiles=[0.05, 0.95])  # which compares the graph with predict


def test_intervals_widen_with_the_distance_beyond_the_range(rng):
    X = rng.uniform(size=(900, 2))
    model = REGRESSORS["boosted"]().fit(X, 10 * X[:, 0] + rng.normal(size=900))
    line = np.c_[np.linspace(1.05, 3, 20), np.full(20, 0.5)]
    assert (np.diff(np.diff(model.predict_interval(line))[:, 0]) > 0).all()
    assert covered(model, line, 10 * line[:, 0]).all()


def test_no_bound_is_clipped_to_a_range_that_the_prediction_has_left(rng):
    X, y = linear(rng)
    X[:, 1] = X[:, 0] + rng.normal(0, 0.1, len(X))
    y = 30 * (X[:, 0] - X[:, 1]) + rng.normal(size=len(X))
    model = BMMStackingRegressor([("line", LinearRegression())], random_state=0).fit(X, y)
    rows = np.array([[1.0, -1, 0, 0], [-1.0, 1, 0, 0]])  # each cell is within its range
    low, high = model.predict_interval(rows).T
    assert (low < model.predict(rows)).all()
    assert (model.predict(rows) < high).all()


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, np.asarray])
def test_a_users_own_part_gets_the_draws_in_its_own_kind_of_table(kind, rng):
    def table(X):
        return X if kind is np.asarray else kind(dict(zip("abcd", X.T, strict=True)))

    X, y = linear(rng, 1200)
    model = BMMStackingRegressor([("line", Ridge())], random_state=0).fit(table(X[:900]), y[:900])
    rows = table(broken(X[900:], 9999))
    assert np.abs(model.predict(rows)).max() < 15
    assert 0.83 < covered(model, rows, y[900:]).mean() < 0.97
    assert (np.asarray(rows)[:, 0] == 9999).all()


def test_members_that_refuse_missing_values_still_do(rng):
    X, y = linear(rng, 200)
    model = BMMBaggingRegressor(Ridge(), 30, random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="NaN"):
        model.predict(broken(X, np.nan))


@pytest.mark.parametrize("name", ["forest", "boosted", "constrained"])
def test_a_row_has_one_answer_in_any_batch_and_any_form(name, rng):
    model = REGRESSORS[name]().fit(*linear(rng, 400))
    X = linear(rng, 12)[0].astype(np.float32)
    X[0, 0], X[1, :2], X[2, 0], X[3, 2], X[4] = np.nan, np.nan, 9999, 7, np.nan
    levels = [0.02, 0.3, 0.5, 0.95]
    whole = model.predict_quantiles(X, levels)
    assert (np.diff(whole) >= 0).all()
    assert_allclose([model.predict_quantiles(row[None], levels)[0] for row in X], whole, rtol=1e-12)
    assert_allclose(model.predict_quantiles(csr_array(X[2:4]), levels), whole[2:4], rtol=1e-12)
    small = pickle.loads(pickle.dumps(compact(model)))
    assert_array_equal(small.predict_quantiles(X, levels), whole)
    session = InferenceSession(to_onnx(model, quantiles=levels).SerializeToString())
    for rows in (slice(None), slice(5, None), slice(0, 1), slice(0, 0)):
        predictions, quantiles = session.run(None, {"X": X[rows]})
        assert_allclose(predictions, model.predict(X)[rows], atol=1e-9)
        assert_allclose(quantiles, whole[rows], atol=1e-9)


def test_a_constraint_holds_beyond_the_range_and_beside_a_missing_cell(rng):
    X, y = linear(rng)
    X[:, 0] = -X[:, 1] + rng.normal(0, 0.5, len(X))
    model = REGRESSORS["constrained"]().fit(X, X @ SLOPES + 3 * X[:, 1] + rng.normal(size=len(y)))
    line = np.zeros((13, 4))
    line[:, 0], line[:, 1] = np.nan, [-1e6, -9999, *np.linspace(-6, 6, 9), 9999, 1e6]
    assert (np.diff(model.predict_quantiles(line, [0.05, 0.5, 0.95]), axis=0) >= -1e-9).all()


@pytest.mark.parametrize("kind", [BMMRandomForestClassifier, BMMBoostedForestClassifier])
def test_a_classifier_is_as_sure_as_the_other_columns_allow(kind, rng):
    X, _ = linear(rng, 1500)
    y = rng.uniform(size=1500) < expit(X @ SLOPES)
    model = kind(40, random_state=0).fit(X[:900], y[:900])
    exact = expit((X[900:, 1:] @ SLOPES[1:])[:, None] + 4 * rng.normal(size=2000)).mean(axis=1)
    for value in BROKEN.values():
        found = model.predict_proba(broken(X[900:], value))
        assert log_loss(y[900:], found) < 1.07 * log_loss(y[900:], exact)


@pytest.mark.parametrize("classes", [False, True])
def test_a_batch_with_a_broken_column_warns_and_an_ordinary_one_does_not(classes, rng):
    X, y = linear(rng)
    X = pd.DataFrame(X, columns=["weight", "b", "c", "noise"])
    model = BMMRandomForestClassifier(30, random_state=0) if classes else REGRESSORS["forest"]()
    model.fit(X[:600], y[:600] > 0 if classes else y[:600])
    new = X[600:]
    with pytest.warns(
        UserWarning, match="100% .* a missing value in the column 'weight' .* from -"
    ):
        model.predict(new.assign(weight=np.nan))
    with pytest.warns(UserWarning, match="a value such as 9999 in the column 'weight'"):
        model.predict(new.assign(weight=9999))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(new)
        model.predict(new.assign(noise=np.nan))
        model.predict(new.assign(weight=new["weight"].mask(np.arange(300) < 9)))


def segments(rng, n):
    segment = rng.choice(list("abcde"), n)
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("pqrs")).assign(segment=segment)
    return X, X[list("pqrs")].to_numpy() @ SLOPES + np.where(segment == "c", 5, 1) * rng.normal(
        size=n
    )


@pytest.mark.slow
def test_a_noisy_segment_is_covered_too(rng):
    model = BMMBoostedForest(random_state=0).fit(*segments(rng, 3000))
    X, y = segments(rng, 8000)
    by_segment = pd.Series(covered(model, X, y)).groupby(X["segment"]).mean()
    assert by_segment.between(0.83, 0.96).all()
    to_onnx(model, X[:30], quantiles=[0.05, 0.95])  # which compares the graph with predict
    assert_array_equal(compact(model).predict_interval(X[:30]), model.predict_interval(X[:30]))
