"""Ordinary tables on which a guess about copies or codes would be wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from onnxruntime import InferenceSession
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.tree import DecisionTreeRegressor

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMEnsembleRegressor,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
    to_onnx,
)
from sklearn_bmm.inspection import oob_permutation_importance

pytestmark = pytest.mark.slow

ADVICE = {"alpha": "auto", "trend": "auto", "random_state": 0}
regressors = pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(30, **ADVICE),
        BMMBaggingRegressor(n_estimators=30, **ADVICE),
        BMMEnsembleRegressor(ExtraTreesRegressor(12), **ADVICE),
    ],
    ids=["forest", "bag", "extra"],
)


def mse(model, X, y):
    return np.mean((model.predict(X) - y) ** 2)


@regressors
@pytest.mark.parametrize("n_items", [12, 50])
@pytest.mark.parametrize("is_panel", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_a_price_list_is_learnt_with_narrow_intervals(rng, model, n_items, is_panel, wrap):
    prices, items = rng.uniform(1, 100, n_items), np.eye(n_items)
    sold = np.arange(1500) % n_items if is_panel else rng.integers(n_items, size=1500)
    model = clone(model).fit(wrap(items[sold]), prices[sold])
    assert_allclose(model.predict(items), prices)
    assert_allclose(model.predict_interval(items), np.c_[prices, prices], atol=0.01)


@pytest.mark.parametrize("model", [BMMRandomForestClassifier(), BMMBaggingClassifier()])
@pytest.mark.parametrize("n_ids", [200, 1000])
def test_a_class_for_each_id(rng, model, n_ids):
    classes, ids = rng.integers(3, size=n_ids), rng.integers(n_ids, size=3000)
    model = clone(model).set_params(n_estimators=50, random_state=0)
    model.fit(ids[:1500, None], classes[ids[:1500]])
    new = ids[1500:, None], classes[ids[1500:]]
    assert model.score(*new) > model.ensemble_.score(*new) - 0.01


@pytest.mark.parametrize(("one_hot", "times"), [(True, 3), (False, 30)])
def test_in_doubt_equal_rows_are_predicted_as_by_the_plain_forest(rng, one_hot, times):
    items = np.eye(60) if one_hot else rng.normal(size=(60, 3))
    prices = rng.uniform(1, 100, 60)
    forest = BMMRandomForest(30, **ADVICE).fit(np.tile(items, (times, 1)), np.tile(prices, times))
    assert mse(forest, items, prices) <= mse(forest.ensemble_, items, prices) + 1e-9


def test_a_bootstrap_sample_keeps_its_coverage(rng):
    X = rng.random((3500, 3))
    y, rows = 10 * X[:, 0] + rng.normal(size=3500), rng.integers(500, size=500)
    low, high = BMMRandomForest(30, **ADVICE).fit(X[rows], y[rows]).predict_interval(X[500:]).T
    assert np.mean((low <= y[500:]) & (y[500:] <= high)) > 0.85


def balances(rng, low, high, n_rows):
    X = np.c_[rng.uniform(low, high, n_rows), rng.normal(size=(n_rows, 2))]
    return X.astype(np.float32), np.clip(X[:, 0], -900, 20_000) / 1000 + X[:, 1] + rng.normal(
        size=n_rows
    )


@regressors
@pytest.mark.parametrize(("low", "high"), [(-300, -300), (-50_000, -100), (60_000, 10**6)])
@pytest.mark.parametrize("n_overdrafts", [0, 4])
def test_a_real_value_outside_the_range_is_no_code(rng, model, low, high, n_overdrafts):
    X, y = balances(rng, 0, 20_000, 600)
    X[:n_overdrafts], y[:n_overdrafts] = balances(rng, -900, -200, n_overdrafts)
    model, (new, truth) = clone(model).fit(X, y), balances(rng, low, high, 400)
    assert model.trend_
    assert mse(model, new, truth) < 1.3 * mse(model.ensemble_, new, truth)
    (served,) = InferenceSession(to_onnx(model).SerializeToString()).run(None, {"X": new})
    assert_allclose(served, model.predict(new), atol=1e-9)


def test_a_late_day_is_no_code_though_the_rows_were_shuffled(rng):
    day = rng.permutation(365)[:, None]
    forest = BMMRandomForest(30, **ADVICE).fit(day, day[:, 0] + 20 * rng.normal(size=365))
    assert forest.trend_
    assert_allclose(forest.predict([[999], [5000]]), forest.predict([[364]])[0])


def test_a_code_from_training_is_one_in_new_rows_and_its_neighbour_is_not(rng):
    X, y = balances(rng, 0, 20_000, 600)
    X[:3, 0] = -200
    forest = BMMRandomForest(30, **ADVICE).fit(X, y)
    new = np.float32([[-200, 0, 0], [-999, 0, 0], [-300, 0, 0]])
    code, usual_code, overdraft = forest.predict(new)
    assert code == usual_code != overdraft
    (served,) = InferenceSession(to_onnx(forest).SerializeToString()).run(None, {"X": new})
    assert_allclose(served, forest.predict(new))


@pytest.mark.parametrize("cv", [None, 5])
def test_out_of_bag_errors_with_a_trend_are_those_of_new_rows(cv):
    errors = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1150, 30))
        y = X.sum(axis=1) + rng.normal(size=1150)
        forest = BMMRandomForest(50, oob_score=True, cv=cv, **ADVICE).fit(X[:150], y[:150])
        out_of_bag = np.mean((forest.oob_prediction_ - y[:150]) ** 2)
        assert forest.oob_score_ == pytest.approx(1 - out_of_bag / y[:150].var())
        errors.append((out_of_bag, mse(forest, X[150:], y[150:])))
    out_of_bag, test = np.mean(errors, axis=0)
    assert 0.9 < out_of_bag / test < 1.35


def test_the_expected_targets_have_the_errors_of_new_rows_too(rng):
    X = rng.normal(size=(150, 30))
    y = X.sum(axis=1) + rng.normal(size=150)
    model = BMMInlierRegressor(DummyRegressor(), random_state=0).fit(X, y)
    assert np.mean((model.expected_ - y) ** 2) > 1  # the noise


@pytest.mark.parametrize("cv", [None, 3])
def test_features_that_the_trees_resolve_completely(cv):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y = rng.integers([4, 2], size=(800, 2)), rng.lognormal(size=800)
        forest = BMMRandomForest(20, cv=cv, **ADVICE).fit(X, y)
        assert forest.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)


class WithoutNodes(DecisionTreeRegressor):
    def fit(self, X, y, sample_weight=None, check_input=True):
        self.n_rows_ = len(y)
        return self


def test_a_tree_that_grows_no_nodes_can_be_bagged_but_not_pooled(X, y):
    bag = BMMBaggingRegressor(WithoutNodes(), 3, alpha=1)
    assert [member.n_rows_ for member in bag.fit(X, y)] == [120] * 3
    with pytest.raises(ValueError, match="pool_size must be None or 1 for WithoutNodes"):
        bag.set_params(pool_size=5).fit(X, y)


@pytest.mark.parametrize(
    "model", [BMMRandomForest(20, **ADVICE), BMMBoostedForest(20, random_state=0)]
)
@pytest.mark.parametrize(
    ("fewest", "most", "rounded"), [(2, 3, False), (1, 6, False), (5, 5, True)]
)
def test_measurements_repeated_by_a_join_keep_their_intervals(rng, model, fewest, most, rounded):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = X.round() if rounded else X
    rows = np.repeat(np.arange(300), rng.integers(fewest, most + 1, size=300))
    model = clone(model).fit(X[rows], y[rows])
    low, high = model.predict_interval(X[300:]).T
    assert np.mean((low <= y[300:]) & (y[300:] <= high)) >= 0.85
    with pytest.raises(ValueError, match="many copies"):
        oob_permutation_importance(model, X[rows], y[rows])


def test_a_price_list_with_measured_attributes_gets_no_second_forest(rng):
    items = rng.normal(size=(150, 3))
    prices = 10 * items[:, 0] * items[:, 1]
    sold = rng.integers(150, size=1500)
    model = BMMBoostedForest(20, random_state=0).fit(items[sold], prices[sold])
    assert mse(model, items[sold], prices[sold]) < 0.01 * prices.var()
