"""alpha="auto" on rare classes and on copied rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor, RandomForestClassifier
from sklearn.frozen import FrozenEstimator

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMEnsembleClassifier,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
)
from sklearn_bmm._folds import TrainingSet, _duplicates, find_duplicates
from sklearn_bmm._tuning import _holding_out

pytestmark = pytest.mark.slow


def rare_class(rng, n):
    X = rng.normal(size=(n, 5))
    y = (X[:, 0] + 2 * rng.normal(size=n) > 0).astype(int)
    y[::100], X[::100, -1] = 2, X[::100, -1] + 10
    return X, y


@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForestClassifier(30),
        BMMRandomForestClassifier(15, cv=3),
        BMMBaggingClassifier(n_estimators=20),
        BMMEnsembleClassifier(ExtraTreesClassifier(15)),
        "frozen",
    ],
)
def test_a_rare_class_is_still_found(rng, model):
    if model == "frozen":
        trained = RandomForestClassifier(20, random_state=0).fit(*rare_class(rng, 1500))
        model = BMMEnsembleClassifier(FrozenEstimator(trained))
    old, (X, y) = rare_class(rng, 1500), rare_class(rng, 4000)
    model = clone(model).set_params(random_state=0).fit(*old)
    assert np.mean(model.predict(X[::100]) == 2) >= 0.8
    ours, plain = (
        np.square(m.predict_proba(X) - np.eye(3)[y]).sum() for m in (model, model.ensemble_)
    )
    assert ours < plain


def test_a_class_that_no_held_out_row_shows_is_kept(rng):
    X, y = rare_class(rng, 1500)
    tested = np.flatnonzero(y < 2)[:600]
    cv = [(np.setdiff1d(np.arange(1500), tested), tested)]
    forest = BMMRandomForestClassifier(30, cv=cv, random_state=0).fit(X, y)
    assert forest.pool_size_ > 15
    assert np.mean(forest.predict(rare_class(rng, 4000)[0][::100]) == 2) >= 0.8


def test_a_class_within_one_group_is_kept(rng):
    X, y = rare_class(rng, 1500)
    groups = np.where(y == 2, 0, np.arange(1500) // 50)
    forest = BMMRandomForestClassifier(20, random_state=0).fit(X, y, groups=groups)
    assert forest.pool_size_ > 15
    assert np.mean(forest.predict(rare_class(rng, 4000)[0][::100]) == 2) >= 0.8


def test_without_keep_distinct_a_pooling_that_loses_the_class_is_passed_over(rng):
    forest = BMMRandomForestClassifier(30, keep_distinct=False, random_state=0)
    forest.fit(*rare_class(rng, 1500))
    assert not forest.keep_distinct_
    assert np.mean(forest.predict(rare_class(rng, 4000)[0][::100]) == 2) >= 0.8


@pytest.mark.parametrize("cv", [None, 3])
def test_a_rare_subgroup_is_kept_and_the_path_is_that_models(rng, cv, monkeypatch):
    X, labels = rare_class(rng, 1500)
    y = rng.normal(size=1500) + 5 * (labels == 2)
    model = BMMRandomForest(20, alpha="auto", pool_size=48, cv=cv, random_state=0, trend=False).fit(
        X, y
    )
    assert model.keep_distinct_
    assert model.predict(X[::100]).mean() > 3
    monkeypatch.setattr(_holding_out, "_BYTES_OF_KEPT_FOLDS", 0)
    assert_array_equal(clone(model).fit(X, y).alpha_path_["loss"], model.alpha_path_["loss"])
    asked = clone(model).set_params(keep_distinct=True, pool_statistic=model.pool_statistic_)
    assert_allclose(asked.fit(X, y).alpha_path_["loss"], model.alpha_path_["loss"])


def line(rng, n):
    X = rng.random((n, 3))
    return X, 10 * X[:, 0] + rng.normal(size=n)


@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(30, alpha=1),
        BMMBaggingRegressor(n_estimators=30, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(20)),
    ],
)
def test_copies_are_held_out_together(rng, model):
    (X, y), (new, truth) = line(rng, 400), line(rng, 3000)
    model = clone(model).set_params(alpha="auto", random_state=0).fit(np.r_[X, X], np.r_[y, y])
    (low, high), (mean, std) = model.predict_interval(new).T, model.predict(new, return_std=True)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.87
    assert np.mean(((mean - truth) / std) ** 2) == pytest.approx(1, abs=0.3)
    assert np.mean((mean - truth) ** 2) < 1.03 * np.mean(
        (model.ensemble_.predict(new) - truth) ** 2
    )


@pytest.mark.parametrize("seed", range(3))
def test_oversampled_positives_keep_a_chance(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(4000, 4))
    y = X[:, 0] + rng.normal(size=4000) > 2.2
    rows = np.r_[:800, rng.choice(np.flatnonzero(y[:800]), 700)]
    forest = BMMRandomForestClassifier(30, random_state=0).fit(X[rows], y[rows])
    assert np.mean(forest.predict_proba(X[800:][y[800:]])[:, 1] < 0.01) < 0.1


@pytest.mark.parametrize("option", [{"alpha": "oob"}, {"alpha": 1, "oob_score": True}])
def test_out_of_bag_intervals_are_not_narrowed_by_copies(X, y, option):
    forest = BMMRandomForest(30, random_state=0, trend=False, **option)
    once = np.diff(forest.fit(X, y).predict_interval(X + 0.05))
    twice = np.diff(forest.fit(np.r_[X, X], np.r_[y, y]).predict_interval(X + 0.05))
    assert np.median(twice) > 0.7 * np.median(once)


@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda X: pl.DataFrame(X, orient="row"),
        sparse.csc_matrix,
        lambda X: pd.DataFrame(X).astype("Float64").assign(text="a"),
        lambda X: [str(row + 0.0) for row in X],
    ],
)
def test_copies_are_found_in_any_container(X, y, rng, wrap, monkeypatch):
    monkeypatch.setattr(_duplicates, "_CELLS_AT_ONCE", 50)
    X[:, :2] = rng.choice([0, np.nan, 1], (120, 2))
    rows = np.r_[:120, rng.integers(120, size=30)]
    assert_array_equal(find_duplicates(TrainingSet(wrap(X[rows]), y[rows], None, {})).groups, rows)
    assert find_duplicates(TrainingSet(wrap(X), np.round(y), None, {})) is None


def test_rows_that_are_equal_by_chance_are_no_copies(rng):
    counts = rng.poisson(1, (600, 3))
    assert find_duplicates(TrainingSet(counts, rng.poisson(1 + counts[:, 0]), None, {})) is None
    bits = rng.integers(2, size=(500, 6))
    parity = bits.sum(axis=1) % 2
    forest = BMMRandomForestClassifier(30, random_state=0).fit(bits, parity)
    assert forest.score(bits, parity) > 0.98


def test_a_rule_given_twice_on_a_full_grid_is_learnt(rng):
    grid = np.indices([3] * 5).reshape(5, -1).T
    labels = rng.random(len(grid)) < 0.5
    forest = BMMRandomForestClassifier(30, random_state=0)
    assert forest.fit(np.r_[grid, grid], np.r_[labels, labels]).score(grid, labels) > 0.98


def test_a_repeated_trial_with_its_own_outcome_is_no_copy(rng):
    X = np.tile(rng.normal(size=(400, 4)), (2, 1))
    y = X[:, 0] + rng.normal(size=800) > 0
    assert find_duplicates(TrainingSet(X, y, None, {}, classes=np.arange(2))) is None


def test_copies_of_a_rare_class_count_and_rows_without_weight_do_not(rng):
    X, y = rare_class(rng, 1500)
    rows = np.r_[:1500, np.tile(np.flatnonzero(y == 2), 3)]
    for weights, found in ((None, True), (np.arange(len(rows)) < 1500, False)):
        data = TrainingSet(X[rows], y[rows], weights, {}, classes=np.arange(3))
        assert (find_duplicates(data) is not None) == found
