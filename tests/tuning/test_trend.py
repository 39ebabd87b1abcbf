"""The trend, against np.interp and a walk down each row's decision path."""

import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, RepeatedKFold, ShuffleSplit, TimeSeriesSplit

from sklearn_bmm import (
    AlphaPathDisplay,
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
    bmm,
)
from sklearn_bmm._trees.nodes import Bootstraps, _layout, _values
from sklearn_bmm._tuning import _holding_out, _space
from sklearn_bmm._tuning.trend import _design, _ridge

HAS_CATEGORIES = "categorical_features" in RandomForestRegressor().get_params()
SLOPES = np.array([4, -3, 2, 1, 0])


def plane(rng, n, noise=0.1):
    X = rng.random((n, 5))
    return X, X @ SLOPES + noise * rng.normal(size=n)


def forest(n_estimators=20, **params):
    return BMMRandomForest(n_estimators, **{"alpha": 1, "trend": True, "random_state": 0} | params)


def mse(model, X, y):
    return np.mean((model.predict(X) - y) ** 2)


def trend_at(model, X):
    X, trend, total = (X.toarray() if sparse.issparse(X) else X).astype(np.float32), model.trend_, 0
    for column, knots, values, missing in zip(
        *(trend[name] for name in ("feature", "knots", "values", "missing")), strict=True
    ):
        lines = np.transpose([np.interp(X[:, column], knots, v) for v in values.reshape(5, -1).T])
        total = total + np.where(np.isnan(X[:, [column]]), missing, lines)
    return total


def oracle(model, X, y, new, weights):
    rest, found = y.reshape(len(y), -1) - trend_at(model, X), []
    columns = getattr(model, "estimators_features_", [slice(None)] * len(model))
    for tree, rows, own in zip(model, model.estimators_samples_, columns, strict=True):
        repeats = np.bincount(rows, minlength=len(y))
        if repeats.sum() != tree.tree_.weighted_n_node_samples[0]:
            repeats = repeats * weights
        old, paths = (tree.decision_path(A[:, own]).toarray() > 0 for A in (X, new))
        large = tree.tree_.n_node_samples >= model.pool_size_
        inside = [repeats * old[:, np.flatnonzero(path & large)[-1]] for path in paths]
        statistic = getattr(np, model.pool_statistic_)
        found.append([statistic(np.repeat(rest, times, axis=0), axis=0) for times in inside])
    return np.moveaxis(found + trend_at(model, new), 0, -1)


@pytest.mark.parametrize(
    "pooling", [{}, {"pool_size": 7}, {"pool_size": 5, "pool_statistic": "median"}]
)
@pytest.mark.parametrize("case", ["plain", "weights", "outputs", "sparse"])
@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(10, alpha=1),
        BMMBaggingRegressor(n_estimators=10, max_features=4, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(3, min_samples_leaf=2)),
    ],
)
def test_each_tree_carries_its_answer_along_the_trend(rng, without_numba, model, case, pooling):
    (X, y), new = plane(rng, 120), 1.4 * rng.random((12, 5)) - 0.2
    weights = rng.integers(0, 4, 120) if case == "weights" else None
    y = np.c_[y, 1e3 * X[:, 4] - 500 * y] if case == "outputs" else y
    if case == "sparse":
        X, new = (sparse.csr_matrix(A * (A > 0.2)) for A in (X, new))
    model = clone(model).set_params(trend=True, alpha=0.1, random_state=0, **pooling)
    members = model.fit(X, y, weights).predict_members(new)
    expected = oracle(model, X, y, new, weights).reshape(members.shape)
    assert_allclose(members, expected, rtol=1e-9, atol=1e-9)
    assert_allclose(members, without_numba(model.predict_members, new), rtol=1e-12, atol=1e-11)
    counted = y if weights is None else y[weights > 0]
    combined = bmm(expected, alpha=0.1, method="sample", axis=-1, random_state=0)
    assert_allclose(model.predict(new), combined.clip(counted.min(0), counted.max(0)), rtol=1e-9)
    assert_array_equal(model.predict(new[5:6]), model.predict(new)[5:6])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "groups"),
    [
        ({}, None),
        ({"alpha": "oob"}, None),
        ({"alpha": "auto"}, None),
        ({"alpha": "auto"}, np.arange(300) // 5),
        ({"cv": TimeSeriesSplit(3)}, None),
        ({"cv": ShuffleSplit(1, test_size=0.4, random_state=0)}, None),
        ({"cv": RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)}, None),
    ],
)
def test_it_finds_a_plane_on_every_source_of_rows(rng, params, groups):
    model, (X, y) = forest(**params).fit(*plane(rng, 300), groups=groups), plane(rng, 1000)
    rises = np.ptp(model.trend_["knots"], axis=1) * SLOPES[model.trend_["feature"]]
    assert_allclose(model.trend_["values"][:, -1] - model.trend_["values"][:, 0], rises, atol=0.85)
    assert mse(model, X, y) < 0.15 * mse(model.ensemble_, X, y)
    (low, high), (mean, std) = model.predict_interval(X).T, model.predict(X, return_std=True)
    # The bounds are over four standard deviations, as some of these hold out only 120 rows.
    assert np.mean((low <= y) & (y <= high)) > 0.73
    assert np.median(high - low) < 0.66
    assert 0.45 < np.mean(((mean - y) / std) ** 2) < 2.2


@pytest.mark.parametrize("blocks", [None, np.arange(30) % 3])
def test_a_left_out_fit_ignores_the_rows_own_targets(rng, blocks, monkeypatch):
    monkeypatch.setattr(_ridge, "_PENALTIES", np.array([0.1]))
    smoother, terms, y = rng.random((30, 30)), rng.random((30, 8)), rng.random(30)
    labels, shares = np.arange(30) if blocks is None else blocks, rng.dirichlet(np.ones(30))
    smoother *= labels[:, None] != labels
    rest = np.eye(30) - smoother / smoother.sum(axis=1, keepdims=True)
    gaps = rest @ terms
    design = _ridge.Design(gaps, rest.T @ (gaps * shares[:, None]), shares, blocks)
    ridge, moved = _ridge.Ridge(design, np.ones(8)), y + 100 * (labels == 0)
    first, second = ridge.best(rest @ y), ridge.best(rest @ moved)
    assert_allclose(first.left_out[labels == 0], second.left_out[labels == 0])
    peer = Ridge(0.1 * np.mean(shares @ gaps**2), fit_intercept=False).fit(gaps, rest @ y, shares)
    assert_allclose(first.slopes, peer.coef_)


@pytest.mark.parametrize("target", ["noise", "constant", "step"])
def test_a_trend_that_does_not_win_leaves_the_model_as_it_was(rng, target):
    X = rng.random((300, 5))
    y = {"noise": rng.normal(size=300), "constant": np.full(300, 0.1), "step": X[:, 0] > 0.5}[
        target
    ]
    model, without = (forest(alpha="auto", trend=trend).fit(X, y) for trend in (True, False))
    assert model.trend_ is without.trend_ is None
    assert_array_equal(model.predict(X), without.predict(X))


def test_wrong_targets_stay_out_of_the_slopes(rng):
    X, y = plane(rng, 500)
    y[::25] += 1000
    assert (
        mse(forest(30, alpha="auto", oob_loss="absolute_error").fit(X, y), *plane(rng, 500)) < 0.05
    )


def test_any_units_and_constant_columns(rng):
    X, y = plane(rng, 200)
    units = 2.0 ** np.array([-8, 60, 0, 20, 0])
    expected = forest().fit(np.c_[X, np.ones(200)], y)
    assert 5 not in expected.trend_["feature"]
    for unit in (2.0**-12, 2.0**200):
        model = forest().fit(np.c_[X * units, np.ones(200)], y * unit)
        assert_allclose(
            model.predict(np.c_[X * units, y]) / unit, expected.predict(np.c_[X, y]), atol=1e-6
        )


def test_missing_values_get_their_own_level(rng):
    X, y = plane(rng, 1500)
    X[::6, 0], y[::6] = np.nan, y[::6] - 4 * X[::6, 0] + 3
    model = forest(pool_size=10**6, alpha=np.inf).fit(X[:500], y[:500])
    assert model.trend_["missing"][0] == pytest.approx(1, abs=0.2)
    assert_allclose(np.ptp(model.predict_members(X) - trend_at(model, X), axis=0), 0, atol=1e-12)
    assert mse(forest().fit(X[:500], y[:500]), X[500:], y[500:]) < 0.05


@pytest.mark.parametrize(
    "wrap",
    [
        np.ndarray.tolist,
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pl.DataFrame(X, orient="row"),
    ],
)
def test_any_container(rng, wrap):
    X, y = plane(rng, 100)
    assert_array_equal(forest().fit(wrap(X), y).predict(wrap(X)), forest().fit(X, y).predict(X))


@pytest.mark.skipif(not HAS_CATEGORIES, reason="needs scikit-learn 1.10")
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")  # from its own fit
def test_categories_are_left_to_the_trees(rng):
    X, y = plane(rng, 600)
    kind = rng.choice(list("abc"), 600)
    frame, y = (
        pd.DataFrame({"kind": pd.Categorical(kind), **dict(zip("vwxyz", X.T, strict=True))}),
        y + 3 * (kind == "b"),
    )
    model = forest(categorical_features="from_dtype").fit(frame[:300], y[:300])
    assert 0 not in model.trend_["feature"]
    assert mse(model, frame[300:], y[300:]) < mse(model.ensemble_, frame[300:], y[300:]) / 2


@pytest.mark.slow
def test_wide_input_in_bounded_memory(rng):
    X = rng.random((300, 2000), dtype=np.float32)
    forest().fit(*plane(rng, 50))  # which may load numba
    tracemalloc.start()
    model = forest(10, max_features=0.2).fit(X, 5 * X[:, 7] + 3 * X[:, 1500])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {7, 1500} <= set(model.trend_["feature"])
    assert peak < 300 * 2000 * 5 * 8


@pytest.mark.parametrize("cv", [None, 3])
def test_the_savings_of_memory_change_nothing(rng, cv, monkeypatch):
    X, y = plane(rng, 300)
    monkeypatch.setattr(_space, "_MOST_ROWS", 200)
    expected = forest(alpha="auto", cv=cv).fit(X, y)
    monkeypatch.setattr(_holding_out, "_BYTES_OF_KEPT_FOLDS", 0)
    monkeypatch.setattr(_layout, "_NODES_AND_ROWS_AT_ONCE", 1000)
    monkeypatch.setattr(_design, "_CELLS_AT_ONCE", 2000)
    model = clone(expected).fit(X, y)
    assert model.trend_ is not None
    assert_allclose(model.predict(X), expected.predict(X))
    assert_allclose(model.predict_interval(X), expected.predict_interval(X))


def test_the_out_of_bag_score_is_the_trends(rng):
    X, y = plane(rng, 150)
    model = forest(30, alpha=np.inf, oob_score=True).fit(X, y)
    unseen = np.array([~np.isin(np.arange(150), rows) for rows in model.estimators_samples_]).T
    expected = np.average(model.predict_members(X), axis=1, weights=unseen)
    # They differ by the row's own part in the slopes, as the held-out loss does.
    assert np.median(np.abs(model.oob_prediction_ - expected)) < 0.01
    model = forest(30, alpha="oob", method="approx", oob_score=True).fit(X, y)
    (held_out,) = model.alpha_path_["loss"][model.alpha_path_["alpha"] == model.alpha_]
    assert np.mean((model.oob_prediction_ - y) ** 2) == pytest.approx(held_out)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (BMMRandomForest(monotonic_cst=[1, 0, 0, 0, 0], alpha=1), "with monotonic_cst"),
        (BMMBaggingRegressor(Ridge(), alpha=1), "for Ridge members"),
        (BMMEnsembleRegressor(VotingRegressor([("a", Ridge())])), "for a vote"),
        ("frozen", "around a FrozenEstimator"),
    ],
)
def test_what_cannot_have_a_trend_is_refused_before_any_tree(X, y, model, cause, monkeypatch):
    if model == "frozen":
        model = BMMEnsembleRegressor(FrozenEstimator(RandomForestRegressor(2).fit(X, y)))
    monkeypatch.setattr("sklearn_bmm._tuning._fit.grow", lambda *_: pytest.fail("it grew"))
    with pytest.raises(ValueError, match=f"trend must be False {cause}"):
        clone(model).set_params(trend=True).fit(X, y)


def test_bad_values_and_too_few_rows(X, y):
    with pytest.raises(ValueError, match="trend must be None, True, False or 'auto'; got 'yes'"):
        forest(trend="yes").fit(X, y)
    with pytest.warns(UserWarning, match="trend=True finds no trend: too few"):
        assert forest().fit(X[:15], y[:15]).trend_ is None


def test_warm_starts_and_edits(rng):
    X, y = plane(rng, 150)
    model = forest(12, warm_start=True, pool_statistic="median").fit(X, y)
    for trend in (True, False, True):
        model.set_params(n_estimators=model.n_estimators + 2, trend=trend).fit(X, y)
        assert_array_equal(model.predict(X), clone(model).fit(X, y).predict(X))
    members = model.predict_members(X)
    with pytest.raises(ValueError, match="trend must be False in this warm start"):
        model.set_params(n_estimators=30).fit(X, -y)
    with pytest.raises(ValueError, match="own trees with a trend"):
        model.estimators_ += forest(2, trend=False).fit(X, y).estimators_
    model.estimators_ = model[::-2]
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_members(X), members[:, ::-2])
    model.pool_statistic_ = "mean"
    with pytest.raises(ValueError, match="Call fit again"):
        model.predict(X)


def test_a_search_over_alpha(rng):
    search = GridSearchCV(forest(), {"alpha": [0.1, np.inf]}, cv=2, error_score="raise")
    assert search.fit(*plane(rng, 200)).best_score_ > 0.98


def test_the_display_shows_what_the_trend_gained(rng):
    data = plane(rng, 200)
    display = AlphaPathDisplay.from_estimator(forest(alpha="auto").fit(*data))
    (line,) = (line for line in display.ax_.lines if line.get_label() == "best without the trend")
    assert_array_equal(
        line.get_ydata(), forest(alpha="auto", trend=False).fit(*data).alpha_path_["loss"]
    )
    assert display.choice_.get_ydata() < line.get_ydata().min()
    plt.close(display.figure_)


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"cv": 2}, {"oob_loss": "absolute_error"}])
def test_what_the_cache_lets_go_of_changes_nothing(rng, params, monkeypatch):
    X, y = plane(rng, 300)
    Y, weights = np.c_[y, np.exp(y), rng.poisson(X[:, 0])], rng.choice([0.5, 1, 300], 300)
    for own in (None, weights):
        expected = forest(12, alpha="auto", trend="auto", **params).fit(X, Y, own)
        with monkeypatch.context() as patch:
            patch.setattr(_values, "_FEWEST_CACHED_BYTES", 0)
            model = clone(expected).fit(X, Y, own)
            assert_array_equal(model.predict(X), expected.predict(X))
            assert_array_equal(model.predict_interval(X, 0.5), expected.predict_interval(X, 0.5))


def test_a_fit_walks_its_training_rows_once(rng, monkeypatch):
    walks, walk = [], Bootstraps._walk
    monkeypatch.setattr(Bootstraps, "_walk", lambda *a: walks.append(1) or walk(*a))
    monkeypatch.setattr(_space, "_MOST_ROWS", 200)
    X, y = plane(rng, 600)
    assert forest(alpha="auto", trend="auto").fit(X, np.exp(y)).trend_
    assert len(walks) == 1
