"""oob_permutation_importance against scikit-learn's permutation_importance on a test set."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_friedman1
from sklearn.decomposition import NMF, PCA
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMEnsembleRegressor,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
)
from sklearn_bmm.inspection import oob_permutation_importance

FOREST = BMMRandomForest(40, alpha="auto", trend="auto", random_state=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (FOREST, lambda y: y),
        (
            clone(FOREST).set_params(cv=KFold(2, shuffle=True, random_state=0)),
            lambda y: np.c_[y, y**2],
        ),
        (BMMBoostedForest(40, random_state=0), lambda y: y),
        (
            make_pipeline(
                StandardScaler(copy=False),
                PCA(),
                BMMBaggingRegressor(Ridge(), 20, random_state=0, alpha=1),
            ),
            lambda y: y,
        ),
        (BMMInlierRegressor(FOREST, random_state=0), lambda y: y),
        (BMMRandomForestClassifier(60, random_state=0), lambda y: np.where(y > 14, "a", "b")),
    ],
)
def test_it_gives_what_a_test_set_would(model, target):
    X, y = make_friedman1(2800, n_features=7, noise=1, random_state=0)
    X[:, 6], y = X[:, 6] > 0.5, target(y)
    model, train = clone(model).fit(X[:800].copy(), y[:800]), X[:800].copy()
    scoring = "accuracy" if is_classifier(model) else None
    result = oob_permutation_importance(model, train, y[:800], scoring=scoring, random_state=0)
    assert_array_equal(train, X[:800])
    if hasattr(model, "steps"):
        model[0].copy = True
    expected = permutation_importance(model, X[800:], y[800:], n_repeats=2, random_state=0)
    assert result.importances.shape == (7, 5)
    assert_allclose(result.importances_mean, expected.importances_mean, rtol=0.2, atol=0.025)
    assert_allclose(result.importances_mean[5:], 0, atol=0.01)  # noise of 800 values, and of two
    assert_array_equal(result.importances_std, result.importances.std(axis=1))


def test_the_second_forest_counts(rng):
    X = rng.normal(size=(1500, 6))
    y, weights = X[:, 0] * X[:, 1] + 3 * X[:, 2:].sum(axis=1), np.arange(1500) % 10 > 0
    model = BMMBoostedForest(30, random_state=0).fit(X, y, weights)
    both, first = (oob_permutation_importance(m, X, y, n_repeats=1) for m in (model, model.forest_))
    assert (both.importances_mean[:2] > 2 * first.importances_mean[:2]).all()


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_pipeline_ranks_the_users_own_columns(rng, container, needs_columns_by_name):
    needs_columns_by_name(container)
    colour, size = rng.choice(["red", "green", "blue"], 300), rng.random(300)
    frame, y = (
        container({"size": size, "colour": colour}),
        5 * (colour == "red") + rng.normal(size=300),
    )
    columns = make_column_transformer((OneHotEncoder(), ["colour"]), remainder="passthrough")
    pipeline = make_pipeline(columns, clone(FOREST)).fit(frame, y)
    result = oob_permutation_importance(pipeline, frame, y, random_state=0)
    assert_allclose(result.importances_mean, [0, 1.7], atol=0.2)


def test_sparse_input_and_workers_change_nothing(X, y):
    forest = clone(FOREST).fit(X, y)
    expected = oob_permutation_importance(forest, X, y, random_state=0).importances
    found = oob_permutation_importance(forest, sparse.csr_array(X), y, n_jobs=2, random_state=0)
    assert_allclose(found.importances, expected)


def test_what_has_no_fair_out_of_bag_rows_is_refused(X, y):
    trained = RandomForestRegressor(5).fit(X, y)
    merged = BMMRandomForest(5, alpha=1).fit(X, y)
    merged.estimators_ += trained.estimators_
    for model, message in [
        (
            BMMEnsembleRegressor(ExtraTreesRegressor(5)).fit(X, y),
            "only available if bootstrap=True",
        ),
        (BMMEnsembleRegressor(FrozenEstimator(trained)).fit(X, y), "unknown for a frozen"),
        (merged, "after a merge"),
        (trained, "estimator must be a forest or a bag of this package"),
        (clone(FOREST).fit(X, y, groups=np.arange(120) // 60), "with groups.*poor judge"),
        (BMMBoostedForest(20, cv=TimeSeriesSplit(2)).fit(X, y), "unshuffled cv.*poor judge"),
    ]:
        with pytest.raises(ValueError, match=message):
            oob_permutation_importance(model, X, y)
    twice = np.r_[X, X], np.r_[y, y]
    with pytest.raises(ValueError, match="copies"):
        oob_permutation_importance(BMMRandomForest(5, alpha=1).fit(*twice), *twice)


@pytest.mark.parametrize("model", [BMMRandomForest(5, alpha=1), BMMBaggingRegressor(alpha=1)])
def test_other_data_are_refused(X, y, model):
    model.fit(X, y)
    edited = X.copy()
    edited[7, 2] += 0.1
    for rows, targets, name in [
        (X[::-1], y[::-1], "X"),
        (X[:99], y[:99], "X"),
        (edited, y, "X"),
        (X, y[::-1], "y"),
    ]:
        with pytest.raises(ValueError, match=f"{name} must be the training data"):
            oob_permutation_importance(model, rows, targets)


def test_rows_of_zero_weight_are_not_scored(rng):
    X = rng.normal(size=(600, 3))
    weights = np.arange(600) % 2
    y = np.where(weights, X[:, 0], 1000 * rng.normal(size=600))
    forest = BMMRandomForest(40, random_state=0, alpha=1).fit(X, y, weights)
    # Shuffling the only cause of y doubles its variance.
    found = oob_permutation_importance(forest, X, y, random_state=0).importances_mean
    assert_allclose(found, [2, 0, 0], atol=0.25)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "step", [PCA(), PCA(3, svd_solver="randomized", iterated_power=1, n_oversamples=2), NMF(3)]
)
def test_a_factorisation_may_give_other_values_than_in_fit(X, y, step):
    X = np.c_[X, X[:, 0] + X[:, 1]]
    model = make_pipeline(
        clone(step).set_params(random_state=0), BMMRandomForest(20, random_state=0, alpha=1)
    )
    model.fit(X, y)
    assert oob_permutation_importance(model, X, y, n_repeats=1).importances.shape == (6, 1)
    with pytest.raises(ValueError, match="X must be the training data"):
        oob_permutation_importance(model, X[::-1], y)
