"""Quantiles that the trees take of their own training rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest
from sklearn_bmm._model._uncertainty import SortedMembers
from sklearn_bmm._trees.members import members_of
from sklearn_bmm._trees.nodes import (
    Bootstraps,
    NodeStatistics,
    Pooling,
    ReachedNodes,
    cache_for,
    packed,
    unpacked,
)

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
models = pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(50, alpha="auto", trend=False),
        BMMRandomForest(50, alpha="auto", trend=True),
        BMMRandomForest(20, alpha="auto", cv=3, trend=True),
        BMMBaggingRegressor(n_estimators=50, oob_score=True, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(20), alpha="auto"),
    ],
)


def fitted(model, *data):
    return clone(model).set_params(random_state=0).fit(*data)


def zeros(rng, n):
    X = rng.random((n, 3))
    return X, (rng.random(n) < 0.05 + 0.2 * X[:, 0]) * rng.lognormal(X[:, 1], 0.5)


def pinball(quantiles, y):
    errors = y[:, None] - quantiles
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


@pytest.mark.parametrize("path", ["compiled", "numpy"])
def test_each_tree_says_its_nodes_quantile_at_its_own_level(X, y, rng, path, monkeypatch):
    monkeypatch.setenv("SKLEARN_BMM_DISABLE_NUMBA", str(int(path == "numpy")))
    y, weights = np.c_[y, np.round(y / 5)], rng.integers(0, 4, 120).astype(float)
    forest = BMMRandomForest(7, bootstrap=False, max_features=2, random_state=0, alpha=1).fit(
        X, y, weights
    )
    samples = Bootstraps(members_of(forest.ensemble_, 2, ""), X, weights, cache_for([]))
    node_statistics, sizes = NodeStatistics(forest.estimators_, {}, samples, y), [12, 3]
    stored = packed(node_statistics, [(y[:, k], Pooling(size)) for k, size in enumerate(sizes)])
    restored = unpacked(NodeStatistics(forest.estimators_[::-1]), stored)[::-1]
    reached = ReachedNodes(node_statistics, [tree.apply(X[:9]) for tree in forest], 12)
    tables = reached.quantile_tables(y)
    for output, size in enumerate(sizes):
        by_entry = reached.node_values_from(tables, Pooling(size))
        for number, tree in enumerate(forest):
            paths, level = tree.decision_path(X).toarray(), (number + 0.5) / 7 - 1e-10
            expected = []
            for path in paths:
                node = np.flatnonzero(path * (tree.tree_.n_node_samples >= size))[-1]
                targets = np.repeat(y[:, output], (paths[:, node] * weights).astype(int))
                expected.append(np.quantile(targets, level, method="inverted_cdf"))
            assert_array_equal(restored[number].at(tree.tree_, tree.apply(X))[:, output], expected)
            assert_array_equal(
                by_entry[number].at(tree.tree_, np.arange(9))[:, output], expected[:9]
            )


def test_a_ranked_is_numpys_quantile_and_inverts_its_scores(rng):
    members = np.sort(np.round(rng.normal(size=(40, 9)), 1), axis=1)
    ranked, y, floors = (
        SortedMembers(members, np.full(40, 9)),
        np.round(2 * rng.normal(size=40), 1),
        np.ones(2),
    )
    assert_allclose(
        ranked.values(LEVELS, floors), np.quantile(members, LEVELS, axis=1).T, atol=1e-14
    )
    scores = ranked.scores(y, floors, rng.random(40))
    assert scores.min() < 0 < 1 < scores.max()
    assert_allclose(np.diag(ranked.values(scores, floors)), y, atol=1e-14)


@pytest.mark.slow
@models
def test_a_mass_at_zero_stays_there(rng, model):
    model, (X, y) = fitted(model, *zeros(rng, 1000)), zeros(rng, 2000)
    quantiles = model.predict_quantiles(X, LEVELS)
    assert np.mean(quantiles[:, :4] == 0) > 0.99
    assert pinball(quantiles, y) < 1.02 * pinball(np.quantile(y, LEVELS), y)


@pytest.mark.slow
@models
def test_wrong_targets_do_not_drag_the_quantiles(rng, model):
    X = rng.random((3000, 3))
    y = 10 * X[:, 0] + rng.normal(size=3000)
    model = fitted(model, X[:1000], y[:1000] + 1000 * (np.arange(1000) % 50 == 0))
    errors = (
        model.predict_quantiles(X[1000:], [0.25, 0.5]) - 10 * X[1000:, :1] - norm.ppf([0.25, 0.5])
    )
    assert np.abs(errors).mean(axis=0).max() < 0.8


@pytest.mark.slow
@models
def test_two_modes(rng, model):
    X = rng.random((3000, 3))
    y = X[:, 0] + 10 * (rng.random(3000) < 0.5) + 0.3 * rng.normal(size=3000)
    quartiles = fitted(model, X[:1000], y[:1000]).predict_quantiles(X[1000:], [0.25, 0.75])
    assert np.abs(quartiles - X[1000:, :1] - [0, 10]).mean() < 0.4


@pytest.mark.slow
@models
def test_each_output_gets_its_own_kind_and_every_level_is_covered(rng, model, without_numba):
    X, y = zeros(rng, 4000)
    y = np.c_[y, 10 * X[:, 2] + 0.2 * rng.normal(size=4000)]
    model, (X, y) = fitted(model, X[:1000], y[:1000]), (X[1000:], y[1000:])
    levels = np.r_[0.002, np.linspace(0.01, 0.99, 15), 0.998]
    quantiles = model.predict_quantiles(X, levels)
    assert np.diff(quantiles).min() >= 0
    assert np.mean(quantiles[:, 0, 6] == 0) > 0.95
    below = (y[:, 1, None] <= quantiles[:, 1]).mean(axis=0)
    assert (np.abs(below - levels) < 0.006 + 0.2 * np.sqrt(levels * (1 - levels))).all()
    assert_allclose(without_numba(model.predict_quantiles, X, levels), quantiles, atol=1e-12)
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_quantiles(X[7:8], levels), quantiles[7:8]
    )


def test_weights_shift_the_quantiles(rng):
    X, y = rng.random((1500, 2)), rng.random(1500)
    model = BMMRandomForest(40, alpha="auto", random_state=0, trend=False).fit(
        X, y, np.where(y > 0.5, 3, 1)
    )
    assert_allclose(model.predict_quantiles(X, [0.25, 0.625]).mean(axis=0), [0.5, 0.75], atol=0.06)


def test_edits_and_the_size_of_a_pickle(rng):
    X, y = zeros(rng, 1000)
    model = BMMRandomForest(40, alpha="auto", min_samples_leaf=3, random_state=0, trend=False).fit(
        X, y
    )
    expected, size = model.predict_interval(X), len(pickle.dumps(model))
    assert len(pickle.dumps(model._calibration.trees)) < 0.07 * size
    model.alpha_ = 0.123
    model.estimators_.reverse()
    assert_array_equal(model.predict_interval(X), expected)
    model.estimators_[0] = clone(model[0]).fit(X, y)
    with pytest.raises(ValueError, match="Call fit again"):
        model.predict_interval(X)


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_quantiles_pass_through_a_pipeline_and_a_logarithm(X, y, cls, request):
    pipeline = make_pipeline(StandardScaler(), cls(n_estimators=25, alpha="oob", random_state=0))
    expected = pipeline.fit(X, np.log(y))[-1].predict_quantiles(
        pipeline[0].transform(X), [0.1, 0.9]
    )
    assert_array_equal(pipeline.predict(X, quantiles=[0.1, 0.9]), expected)
    assert_array_equal(pipeline.predict(X, quantiles=[0.9]), expected[:, 1:])
    undone = TransformedTargetRegressor(pipeline, func=np.log, inverse_func=np.exp).fit(X, y)
    assert_allclose(undone.predict(X, quantiles=0.9), np.exp(expected[:, 1]))
    with pytest.raises(ValueError, match="quantiles must be None with return_std"):
        pipeline.predict(X, quantiles=0.5, return_std=True)
    request.getfixturevalue("routing")
    pipeline[-1].set_predict_request(quantiles=True)
    assert_array_equal(pipeline.predict(X, quantiles=0.1), expected[:, 0])


class Echo(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.is_fitted_ = True
        return self

    def predict(self, X, quantiles=0):
        return np.full(len(X), quantiles)


@pytest.mark.usefixtures("routing")
def test_members_that_ask_for_quantiles_still_get_them(X, y):
    bag = BMMBaggingRegressor(Echo().set_predict_request(quantiles=True), alpha=1).fit(X, y)
    if not bag.ensemble_.get_metadata_routing().consumes("predict", ["quantiles"]):
        pytest.skip("this bag routes nothing to predict")
    assert_array_equal(make_pipeline(bag).predict(X, quantiles=0.3), 0.3)
