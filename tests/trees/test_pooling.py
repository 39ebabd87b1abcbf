"""Pooled trees against an oracle that follows each row's decision path."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest, bmm
from sklearn_bmm._trees.nodes import _in_bag, _layout

HAS_CATEGORIES = "categorical_features" in RandomForestRegressor().get_params()
statistics = pytest.mark.parametrize("statistic", ["mean", "median"])


def paths(model, X):
    """For each tree, whether each row passes each node."""
    if hasattr(model, "decision_path"):
        passes, starts = model.decision_path(X)
        return np.split(passes.toarray() > 0, starts[1:-1], axis=1)
    pairs = zip(model.estimators_, model.estimators_features_, strict=True)
    return [tree.decision_path(X[:, columns]).toarray() > 0 for tree, columns in pairs]


def paths_from_leaves(model, X):
    """The same from apply, since scikit-learn 1.6's decision_path sends every NaN to the right."""
    columns = getattr(model, "estimators_features_", [slice(None)] * len(model))
    for tree, own in zip(model, columns, strict=True):
        below = np.eye(tree.tree_.node_count, dtype=bool)
        for node in np.flatnonzero(tree.tree_.children_left > 0):
            below[[tree.tree_.children_left[node], tree.tree_.children_right[node]]] |= below[node]
        yield below[tree.apply(X[:, own])]


def oracle(model, X, y, X_new, weights=1, paths=paths):
    """The pooled values, for whole-number weights: a row counts as often as the tree saw it."""
    samples, values = model.estimators_samples_, []
    for tree, rows, old, new in zip(
        model, samples, paths(model, X), paths(model, X_new), strict=True
    ):
        repeats = np.bincount(rows, minlength=len(y))
        if repeats.sum() != tree.tree_.weighted_n_node_samples[0]:  # drawn evenly, then weighted
            repeats = repeats * weights
        sizes = old[repeats > 0].sum(axis=0)
        # With NaN, scikit-learn 1.6 sends a few training rows elsewhere than it did in fit.
        faithful = np.array_equal(sizes, tree.tree_.n_node_samples)
        assert faithful or paths is paths_from_leaves
        large = tree.tree_.n_node_samples >= model.pool_size_
        nodes = [max(np.flatnonzero(path & large), default=0) for path in new]
        if not faithful and model.pool_statistic_ == "mean":
            values.append(tree.tree_.value[nodes, 0, 0])
            continue
        statistic = getattr(np, model.pool_statistic_)
        values.append([statistic(np.repeat(y, repeats * old[:, n], axis=0), axis=0) for n in nodes])
    return np.moveaxis(values, 0, -1)


@statistics
@pytest.mark.parametrize("size", [1, 2, 7, 30, 10**6])
@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(3, alpha=1),
        BMMRandomForest(3, max_leaf_nodes=25, max_samples=0.7, alpha=1),
        BMMRandomForest(3, ccp_alpha=0.1, alpha=1),
        BMMBaggingRegressor(n_estimators=3, max_features=3, bootstrap_features=True, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(3, min_samples_leaf=2)),
    ],
)
def test_each_tree_answers_from_the_deepest_large_node(X, y, rng, model, size, statistic):
    model = clone(model).set_params(pool_size=size, pool_statistic=statistic, random_state=0)
    new = rng.random((30, 5))
    expected = oracle(model.fit(X, y), X, y, new)
    assert_allclose(model.predict_members(new), expected, rtol=1e-12)
    assert_allclose(model.predict(new), bmm(expected, method="sample", axis=1, random_state=0))


@statistics
@pytest.mark.parametrize("case", ["weights", "outputs", "nan", "sparse", "ties", "many rows"])
@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(3, alpha=1),
        BMMRandomForest(3, bootstrap=False, max_features=2, alpha=1),
        BMMBaggingRegressor(n_estimators=3, max_features=4, alpha=1),
    ],
)
def test_every_kind_of_input(X, y, rng, model, case, statistic, monkeypatch):
    monkeypatch.setattr(_in_bag, "_ENTRIES_AT_ONCE", 100)
    monkeypatch.setattr(_layout, "_NODES_AND_ROWS_AT_ONCE", 500)
    weights = rng.integers(0, 5, len(y)) if case == "weights" else None
    new = rng.random((300 if case == "many rows" else 30, 5))
    y = {"outputs": np.c_[y, -(y**2)], "ties": np.round(y / 8)}.get(case, y)
    for table in (X, new) if case == "nan" else ():
        table[rng.random(table.shape) < 0.15] = np.nan
    if case == "sparse":
        X, new = (sparse.csr_matrix(table * (table > 0.5)) for table in (X, new))
    model = clone(model).set_params(pool_size=5, pool_statistic=statistic, random_state=0)
    expected = oracle(
        model.fit(X, y, weights),
        X,
        y,
        new,
        1 if weights is None else weights,
        paths_from_leaves if case == "nan" else paths,
    )
    assert_allclose(model.predict_members(new), expected, rtol=1e-12, atol=1e-12)


def test_the_median_is_the_same_for_weights_in_any_unit(X, y, rng):
    forest = BMMRandomForest(1, bootstrap=False, pool_size=10**6, pool_statistic="median", alpha=1)
    weights = rng.integers(1, 4, len(y))
    weights[0] += weights.sum() % 2
    for unit in (0.1, 1e-9, 1 / 3):
        predictions = forest.fit(X, y, unit * weights).predict(X[:1])
        assert_allclose(predictions, np.median(np.repeat(y, weights)))
        assert_allclose(forest.fit(X, y, np.full(len(y), unit)).predict(X[:1]), np.median(y))


@statistics
@pytest.mark.skipif(not HAS_CATEGORIES, reason="needs scikit-learn 1.10")
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")  # from its own fit
def test_categorical_features(X, y, rng, statistic):
    frame = pd.DataFrame({"x": X[:, 3], "kind": pd.Categorical(rng.choice(list("abcd"), len(y)))})
    options = {"n_estimators": 3, "pool_size": 6, "pool_statistic": statistic, "random_state": 0}
    forest = BMMRandomForest(categorical_features="from_dtype", **options).fit(frame, y)
    assert_allclose(forest.predict_members(frame), oracle(forest, frame, y, frame))
    codes = np.floor(4 * X)
    bag = BMMBaggingRegressor(DecisionTreeRegressor(categorical_features=[0]), **options)
    assert_allclose(bag.fit(codes, y).predict_members(codes), oracle(bag, codes, y, codes))


@statistics
def test_the_ensemble_stays_sklearns_and_the_score_is_the_pooled_one(X, y, statistic):
    options = {"n_estimators": 25, "random_state": 0}
    forest = BMMRandomForest(alpha=np.inf, oob_score=True, pool_size=6, **options)
    forest.set_params(pool_statistic=statistic).fit(X, y)
    plain = RandomForestRegressor(**options).fit(X, y)
    assert_array_equal(forest.ensemble_.predict(X), plain.predict(X))
    unseen = np.array([~np.isin(np.arange(len(y)), rows) for rows in plain.estimators_samples_]).T
    expected = np.average(oracle(forest, X, y, X), axis=1, weights=unseen)
    assert_allclose(forest.oob_prediction_, expected)


@statistics
@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_a_warm_start_keeps_each_trees_own_targets(X, y, cls, statistic):
    options = {"alpha": 1, "pool_size": 6, "pool_statistic": statistic, "random_state": 0}
    model = cls(n_estimators=3, warm_start=True, **options).fit(X, y)
    model.set_params(n_estimators=5, pool_size=9).fit(X, -y)
    old, new = (cls(n_estimators=5, **options | {"pool_size": 9}).fit(X, t) for t in (y, -y))
    expected = np.c_[old.predict_members(X)[:, :3], new.predict_members(X)[:, 3:]]
    assert_array_equal(model.predict_members(X), expected)


def test_a_warm_start_finds_earlier_medians_only_on_the_same_rows(X, y):
    forest = BMMRandomForest(3, warm_start=True, pool_size=6, alpha=1).fit(X, y)
    forest.set_params(n_estimators=4, pool_statistic="median")
    with pytest.raises(ValueError, match="rows of the earlier trees"):
        forest.fit(X, -y)
    assert_allclose(forest.fit(X, y).predict_members(X), oracle(forest, X, y, X))


@statistics
def test_editing_and_storing_a_pooled_model(X, y, statistic):
    forest = BMMRandomForest(6, pool_size=6, pool_statistic=statistic, alpha=1).fit(X, y)
    other, expected = BMMRandomForest(2, alpha=1).fit(X, -y), forest.predict_members(X)
    forest.estimators_ = forest[::-2]
    assert_array_equal(forest.predict_members(X), expected[:, ::-2])
    forest[0].tree_.value[:] += 1
    forest.pool_size_ = 12
    for twin in (deepcopy(forest), pickle.loads(pickle.dumps(forest))):
        assert_array_equal(forest.predict(X), twin.predict(X))
    if statistic == "mean":
        forest.estimators_ += other.estimators_
        other.pool_size_ = 12
        assert_array_equal(forest.predict_members(X)[:, 3:], other.predict_members(X))
    else:
        with pytest.raises(ValueError, match="training targets are unknown"):
            forest.estimators_ += other.estimators_
        assert len(forest) == 3
        forest.estimators_[0] = other[0]
        with pytest.raises(ValueError, match="Call fit again"):
            forest.predict(X)


def test_a_frozen_forest_pools_its_means(X, y):
    own = BMMRandomForest(4, pool_size=6, random_state=0, alpha=1).fit(X, y)
    frozen = BMMEnsembleRegressor(FrozenEstimator(own.ensemble_), pool_size=6)
    assert_array_equal(frozen.fit(X[:2], None).predict(X), own.predict(X))
    with pytest.raises(ValueError, match="training rows are unknown"):
        frozen.set_params(pool_statistic="median").fit(X, y)


@pytest.mark.parametrize("asked", [{"pool_size": 3}, {"pool_statistic": "median"}])
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (BMMRandomForest(25, monotonic_cst=[1, 0, 0, 0, 0], alpha=1), "monotonic_cst"),
        (
            BMMBaggingRegressor(DecisionTreeRegressor(monotonic_cst=[1] * 5), 25, alpha=1),
            "monotonic_cst",
        ),
        (BMMBaggingRegressor(Ridge(), 25, alpha=1), "Ridge members"),
        (BMMEnsembleRegressor(VotingRegressor([("a", DecisionTreeRegressor())])), "a vote"),
    ],
)
def test_a_pooling_that_cannot_apply_is_refused_or_left_out(X, y, model, cause, asked, monkeypatch):
    model = clone(model).set_params(alpha="auto", random_state=0).fit(X, y)
    assert model.pool_path_["pool_size"].tolist() == [1]
    monkeypatch.setattr(type(model.ensemble_), "fit", lambda *_: pytest.fail("it was fitted"))
    with pytest.raises(ValueError, match=f"^{next(iter(asked))} must.*{cause}"):
        model.set_params(**asked).fit(X, y)
