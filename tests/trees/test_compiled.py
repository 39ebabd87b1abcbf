"""The compiled walk against scikit-learn's leaves and the NumPy path."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.tree import DecisionTreeRegressor

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
)
from sklearn_bmm._trees.members import _compiled, _kernels

pytestmark = pytest.mark.usefixtures("with_numba")


@pytest.fixture(params=["nodes", "packed"], autouse=True)
def walk(request, monkeypatch):
    """Force one of the two walks, and check at the end that it ran."""
    calls, name = [], f"walk_{request.param}"
    kernel = getattr(_kernels, name)
    monkeypatch.setattr(_kernels, name, lambda *a: calls.append(1) or kernel(*a))
    monkeypatch.setattr(_compiled.CompiledTrees, "worth_packing", lambda *_: name == "walk_packed")
    yield
    assert calls


def sklearns(forest, X):
    return np.column_stack([tree.predict(X) for tree in forest])


@pytest.mark.parametrize("n_rows", [1, 13, 700])
@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(13, alpha=1),
        BMMRandomForest(3, max_leaf_nodes=30, pool_size=9, alpha=1),
        BMMRandomForest(3, pool_size=9, pool_statistic="median", alpha=1),
        BMMRandomForest(3, min_samples_split=1000, alpha=1),
        BMMBaggingRegressor(max_features=3, bootstrap_features=True, pool_size=4, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(3)),
        BMMRandomForestClassifier(11, pool_size=3),
        BMMBaggingClassifier(max_features=2),
    ],
)
def test_both_paths_agree(X, y, rng, without_numba, model, n_rows):
    new = rng.random((n_rows, 5))
    for table in (X, new):
        table[rng.random(table.shape) < 0.1] = np.nan
    target = (y // 8).astype(int) if is_classifier(model) else np.c_[y, np.round(y / 8)]
    model = clone(model).set_params(alpha=0.1, random_state=0).fit(X, target)
    assert_array_equal(model.predict_members(new), without_numba(model.predict_members, new))
    predict = getattr(model, "predict_proba", model.predict)
    assert_allclose(predict(new), without_numba(predict, new), rtol=1e-13, atol=1e-14)
    assert_array_equal(predict(new[-1:]), predict(new)[-1:])


@pytest.mark.parametrize("scale", [1, -1, 1e30])
def test_values_on_and_beside_a_threshold(X, y, scale):
    forest = BMMEnsembleRegressor(ExtraTreesRegressor(4, random_state=0)).fit(scale * X[:, :1], y)
    on = np.concatenate([tree.tree_.threshold for tree in forest]).astype(np.float32)
    new = np.r_[on, np.nextafter(on, np.float32(np.inf)), np.nextafter(on, np.float32(-np.inf))]
    assert_array_equal(forest.predict_members(new[:, None]), sklearns(forest, new[:, None]))


@pytest.mark.parametrize("missing_left", [0, 1])
def test_extreme_thresholds_and_values(missing_left):
    forest = BMMRandomForest(1, bootstrap=False, alpha=1).fit([[0], [1]], [0, 1])
    largest, tiny = float(np.finfo(np.float32).max), 1e-45
    values = [0.0, -0.0, tiny, -tiny, largest, -largest, np.inf, -np.inf, np.nan]
    new, tree = np.array(values, dtype=np.float32)[:, None], forest[0].tree_
    tree.missing_go_to_left[0] = missing_left
    for threshold in (*values, 1e-300, -1e-300, 1e300, -1e300):
        tree.threshold[0] = threshold
        with config_context(assume_finite=True):
            assert_array_equal(forest.predict(new), tree.predict(new).ravel())


def test_nothing_goes_stale_or_enters_a_pickle(X, y):
    forest = BMMRandomForest(4, warm_start=True, random_state=0, alpha=1).fit(X, y)
    stored, other = pickle.dumps(forest), DecisionTreeRegressor(max_depth=2).fit(X, -y)
    forest.predict(X)
    assert pickle.dumps(forest) == stored
    for edit in (
        lambda: forest[0].tree_.value.__imul__(2),
        lambda: forest[1].tree_.threshold.fill(0.3),
        lambda: forest[2].tree_.children_left.put(1, -1),
        lambda: forest[3].tree_.__setstate__(other.tree_.__getstate__()),
        lambda: forest.estimators_.__setitem__(0, other),
        lambda: forest[1].tree_.children_right.put(0, 1),
        lambda: forest.set_params(n_estimators=6).fit(X, y),
    ):
        edit()
        assert_array_equal(forest.predict_members(X), sklearns(forest, X))


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("feature", 5),
        ("feature", -3),
        ("children_left", 10**9),
        ("children_right", -7),
        ("children_left", 0),
    ],
)
def test_a_damaged_tree_is_reported_not_followed(X, y, field, value):
    forest = BMMRandomForest(3, random_state=0, alpha=1).fit(X, y)
    getattr(forest[2].tree_, field)[0] = value
    with pytest.raises(ValueError, match="sound trees"):
        forest.predict(X)


def test_trees_of_another_shape_are_refused(X, y):
    bag = BMMBaggingRegressor(n_estimators=3, max_features=2, alpha=1).fit(X, y)
    bag.estimators_features_[2][:] = 5
    with pytest.raises(ValueError, match="sound trees"):
        bag.predict(X)
    forest = BMMRandomForest(3, alpha=1).fit(X, y)
    for data in ((np.c_[X, X], y), (X, np.c_[y, y])):
        forest.estimators_[2] = DecisionTreeRegressor().fit(*data)
        with pytest.raises(ValueError, match=r"features|sound trees"):
            forest.predict(X)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e305])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_draws_edited_into_nonsense_take_the_numpy_path(X, y, without_numba, value):
    forest = BMMRandomForest(5, random_state=0, alpha=1).fit(X, y)
    forest.draws_[::2, 0] = value
    assert_allclose(forest.predict(X), without_numba(forest.predict, X))
