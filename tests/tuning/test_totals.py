"""Predictions add up: the balanced mean, and when alpha="auto" turns to it."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from sklearn.base import clone, is_classifier
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMEnsembleClassifier,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
    compact,
    to_onnx,
)

pytestmark = pytest.mark.slow

BALANCED = {"pool_statistic": "balanced_mean", "random_state": 0}


def counts(rng, X):
    return rng.poisson(np.exp(-2.5 + 0.5 * X[:, 0]))


def claims(rng, X):
    return (rng.random(len(X)) < 0.15) * rng.lognormal(0, 1.5, len(X))


def rare_class(rng, X):
    return rng.random(len(X)) < np.exp(-3.6 + 0.5 * X[:, 0])


def by_the_rule(tree, row, size):
    """Walk down, and add up the steps of the splits that have enough rows on both sides."""
    node, means = 0, tree.value.reshape(tree.node_count, -1)
    value = means[0].copy()
    while tree.children_left[node] >= 0:
        sides = tree.children_left[node], tree.children_right[node]
        child = sides[int(np.float32(row[tree.feature[node]]) > tree.threshold[node])]
        if min(tree.n_node_samples[side] for side in sides) >= size:
            value += means[child] - means[node]
        node = child
    return np.clip(value, means.min(axis=0), means.max(axis=0))


@pytest.mark.parametrize("size", [1, 7, 30])
@pytest.mark.parametrize("n_rows", [3, 300])
def test_each_tree_follows_the_rule(X, y, rng, size, n_rows):
    new = rng.random((n_rows, 5))
    forest = BMMRandomForest(4, alpha=1, pool_size=size, **BALANCED).fit(X, np.c_[y, X[:, 0] ** 9])
    expected = [[by_the_rule(tree.tree_, row, size) for tree in forest] for row in new]
    assert_allclose(forest.predict_members(new), np.swapaxes(expected, 1, 2), atol=1e-12)


def test_a_tree_keeps_its_total(X, y):
    forest = BMMRandomForest(3, alpha=1, bootstrap=False, max_features=2, pool_size=20, **BALANCED)
    assert_allclose(forest.fit(X, y).predict_members(X).sum(axis=0), y.sum())


@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(12, trend=True, alpha=1),
        BMMRandomForest(12, keep_distinct=True, oob_score=True, alpha=1),
        BMMBaggingRegressor(n_estimators=12, max_features=3, alpha=1),
        BMMRandomForestClassifier(12, alpha=1),
        BMMBaggingClassifier(n_estimators=12, max_samples=40, alpha=1, keep_distinct=True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no finite out-of-bag")
def test_it_is_stored_copied_and_exported(X, y, model):
    X = X.astype(np.float32)
    target = np.digitize(y, [8, 15, 23]) if is_classifier(model) else y
    model = clone(model).set_params(pool_size=9, **BALANCED).fit(X, target)
    method = "predict_proba" if is_classifier(model) else "predict"
    expected = getattr(model, method)(X)
    assert_array_equal(getattr(pickle.loads(pickle.dumps(model)), method)(X), expected)
    served = InferenceSession(to_onnx(model).SerializeToString()).run(None, {"X": X})[-1]
    assert_allclose(served, expected, atol=1e-9)
    if is_classifier(model):
        assert_allclose(model.predict_members(X).sum(axis=1), 1)
    model[0].tree_.value[:] *= 0.5
    assert_array_equal(getattr(model, method)(X), getattr(deepcopy(model), method)(X))


def test_frozen_and_merged_trees_have_it_too(X, y):
    forest = BMMRandomForest(5, alpha=1, pool_size=9, **BALANCED).fit(X, y)
    frozen = BMMEnsembleRegressor(FrozenEstimator(forest.ensemble_), pool_size=9, **BALANCED)
    assert_array_equal(frozen.fit(X, y).predict_members(X), forest.predict_members(X))
    other = RandomForestRegressor(1, random_state=1).fit(X, -y)
    forest.estimators_ += other.estimators_
    expected = by_the_rule(other[0].tree_, X[0], 9)
    assert_allclose(forest.predict_members(X[:1])[0, -1], expected)


def test_a_subgroup_that_stands_out_counts_with_keep_distinct(rng):
    X = rng.normal(size=(600, 3))
    X[:12, 0] += 10
    y = rng.normal(size=600) + 9 * (X[:, 0] > 5)
    forest = BMMRandomForest(10, alpha=1, pool_size=48, **BALANCED)
    assert forest.fit(X, y).predict(X[:12]).mean() < 2
    assert forest.set_params(keep_distinct=True).fit(X, y).predict(X[:12]).mean() > 7


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (BMMRandomForest(50, trend="auto", alpha=1), counts),
        (BMMRandomForest(50, trend="auto", alpha=1), claims),
        (BMMRandomForest(20, cv=KFold(3), alpha=1), counts),
        (BMMRandomForest(30, pool_size=48, alpha=1), claims),
        (BMMBaggingRegressor(n_estimators=30, alpha=1), claims),
        (BMMEnsembleRegressor(ExtraTreesRegressor(12)), counts),
        (BMMRandomForestClassifier(50), rare_class),
        (BMMBaggingClassifier(n_estimators=30), rare_class),
        (BMMEnsembleClassifier(ExtraTreesClassifier(12)), rare_class),
    ],
)
def test_auto_adds_up_and_still_beats_the_plain_forest(rng, model, target):
    X, new = rng.normal(size=(2000, 5)), rng.normal(size=(4000, 5))
    y, truth = target(rng, X), target(rng, new)
    model = clone(model).set_params(alpha="auto", random_state=0).fit(X, y)
    ours, plain = (
        own.predict_proba(new)[:, 1] if is_classifier(own) else own.predict(new)
        for own in (model, model.ensemble_)
    )
    assert ours.mean() / y.mean() == pytest.approx(1, abs=0.1)
    assert np.mean((ours - truth) ** 2) < np.mean((plain - truth) ** 2)


def test_a_median_or_a_mean_that_is_asked_for_may_fall_short(rng):
    X = rng.normal(size=(2000, 5))
    y = counts(rng, X)
    for asked in ({"pool_statistic": "mean"}, {"oob_loss": "absolute_error"}):
        forest = BMMRandomForest(30, alpha="auto", trend=False, random_state=0, **asked).fit(X, y)
        assert forest.predict(X + 0.1 * X[::-1]).mean() < 0.8 * y.mean()


def test_wrong_targets_stay_out_of_the_total_under_absolute_error():
    X, y = make_friedman1(1300, n_features=5, noise=1, random_state=0)
    given = np.where(np.arange(300) % 20, 1, 10) * y[:300]
    forest = BMMRandomForest(30, oob_loss="absolute_error", random_state=0).fit(X[:300], given)
    assert given.mean() > 1.35 * y.mean()
    assert forest.predict(X[300:]).mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize(("origin", "sign"), [(0, 1), (0, -1), (20, -1), (1000, 1)])
def test_refunds_and_shortfalls_add_up_as_claims_do(rng, origin, sign):
    X = rng.normal(size=(4500, 5))
    amounts = (rng.random(1500) < 0.06 * np.exp(0.3 * X[:1500, 0])) * rng.lognormal(5, 1, 1500)
    model = BMMBoostedForest(20, random_state=0).fit(X[:1500], origin + sign * amounts)
    predicted = sign * (model.predict(X[1500:]) - origin)
    assert predicted.mean() == pytest.approx(amounts.mean(), rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_keeps_the_total_of_a_small_segment(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1500, 5))
    y = (X[:, 0] > 1.476) * rng.lognormal(5, 1, 1500)
    new = rng.normal(size=(5000, 5))
    forest = BMMRandomForest(40, alpha=np.inf, pool_size=48, **BALANCED | {"random_state": seed})
    without = forest.fit(X, y).predict(new).mean()
    assert forest.set_params(trend="auto").fit(X, y).predict(new).mean() > 0.92 * without


def test_a_noisy_second_output_does_not_swamp_the_small_rows_of_an_amount(rng):
    X = rng.normal(size=(2400, 4))
    y = np.exp(2 * X[:, 0] + 0.5 * rng.normal(size=2400))
    both = np.c_[1000 * y.std() * rng.normal(size=2400), y]
    forest = BMMRandomForest(30, alpha="auto", random_state=0, trend=False).fit(X[:400], both[:400])
    small = 400 + np.argsort(y[400:])[:400]
    ours, plain = (model.predict(X[small])[:, 1] - y[small] for model in (forest, forest.ensemble_))
    assert np.square(ours).mean() < 3 * np.square(plain).mean()


@pytest.mark.parametrize("n_trees", [20, 60])
@pytest.mark.parametrize("shortest", [0.5, 0.003])
def test_the_weighted_total_of_rates_is_kept(n_trees, shortest):
    rng = np.random.default_rng(n_trees)
    X, exposure = rng.random((14_000, 4)), rng.uniform(shortest**0.5, 1, 14_000) ** 2
    rates = rng.poisson(exposure * 0.1 * np.exp(X[:, 0])) / exposure
    model = BMMBoostedForest(n_trees, random_state=0).fit(X[:4000], rates[:4000], exposure[:4000])
    wanted = np.average(rates[:4000], weights=exposure[:4000])
    for each in (model, model.forest_, compact(model)):
        assert each.predict(X[4000:]).mean() == pytest.approx(wanted, rel=0.04)
    members = model.forest_.predict_members(X[:5])
    assert (members.min(axis=1) <= model.forest_.predict(X[:5])).all()


def test_members_that_balance_the_classes_are_not_undone(rng):
    X = rng.normal(size=(1500, 2))
    y = X[:, 0] + 2 * rng.normal(size=1500) > 2
    members = LogisticRegression(class_weight="balanced")
    model = BMMBaggingClassifier(members, 20, random_state=0).fit(X, y)
    assert_allclose(model.predict_proba(X), model.ensemble_.predict_proba(X), atol=0.05)
