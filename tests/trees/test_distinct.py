"""keep_distinct against a walk down each row's decision path."""

from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
)


def oracle(model, X, targets, new):
    statistic, found = getattr(np, model.pool_statistic_), []
    columns = getattr(model, "estimators_features_", [slice(None)] * len(model))
    for tree, rows, own in zip(model, model.estimators_samples_, columns, strict=True):
        inside = tree.decision_path(X[rows][:, own]).toarray().T > 0
        found.append([])
        for path in tree.decision_path(new[:, own]).toarray():
            above = targets[rows]
            for node in np.flatnonzero(path):
                here, n = targets[rows][inside[node]], len(set(rows[inside[node]]))
                gap, noise = here.mean(0) - above.mean(0), here.var(0) + above.var(0)
                if n >= model.pool_size_ or (n >= 3 and (gap**2 * n > 16 * noise + 1e-9).any()):
                    above = here
            found[-1].append(statistic(above, axis=0))
    return np.moveaxis(found, 0, -1)


@pytest.mark.parametrize("n_rows", [20, 400])
@pytest.mark.parametrize(
    ("model", "n_outputs"),
    [
        (BMMRandomForest(alpha=1), 1),
        (BMMRandomForest(min_samples_leaf=3, pool_statistic="median", alpha=1), 1),
        (BMMRandomForest(alpha=1), 2),
        (BMMBaggingRegressor(max_features=4, alpha=1), 1),
        (BMMEnsembleRegressor(ExtraTreesRegressor(3, max_leaf_nodes=40)), 1),
        (BMMRandomForestClassifier(), 1),
        (BMMBaggingClassifier(), 1),
    ],
)
def test_a_small_node_answers_if_it_stands_out(X, y, rng, model, n_outputs, n_rows):
    model = clone(model).set_params(alpha=1, pool_size=60, keep_distinct=True, random_state=0)
    if "n_estimators" in model.get_params():
        model.set_params(n_estimators=3)
    rare, new = X[:, 4] > 0.92, rng.random((n_rows, 5))
    new[:5, 4] = 0.99
    if is_classifier(model):
        y = np.where(rare, 2, y > 14)
        targets = np.eye(3)[y]
    else:
        targets = np.c_[y + 40 * rare, 1e-4 * (X[:, 0] > 0.9)][:, :n_outputs]
        y = np.squeeze(targets)
    members = model.fit(X, y).predict_members(new)
    assert_allclose(members, oracle(model, X, targets, new).reshape(members.shape), atol=1e-12)
    assert not np.allclose(
        members, model.set_params(keep_distinct=None).fit(X, y).predict_members(new)
    )


@pytest.mark.parametrize("criterion", ["squared_error", "absolute_error", "poisson"])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_subgroup_stands_out_and_one_wild_target_does_not(rng, criterion, unit):
    X, y = np.arange(200.0)[:, None], 10 + rng.normal(size=200)
    y[:8], y[-1] = y[:8] + 30, 60
    forest = BMMRandomForest(1, criterion=criterion, bootstrap=False, pool_size=150, alpha=1)
    first, last = forest.set_params(keep_distinct=True).fit(X, unit * y).predict(X[[3, -1]]) / unit
    assert first == pytest.approx(40, abs=2)
    assert last < 12


def test_frozen_merged_and_edited_models(X, y):
    y, options = y + 40 * (X[:, 4] > 0.92), {"alpha": 1, "pool_size": 60, "keep_distinct": True}
    forest, other = (BMMRandomForest(4, random_state=seed, **options).fit(X, y) for seed in (0, 1))
    frozen = BMMEnsembleRegressor(FrozenEstimator(forest.ensemble_), **options).fit(X, y)
    assert_array_equal(frozen.predict(X), forest.predict(X))
    frozen.estimators_ += other.estimators_
    assert_array_equal(frozen.predict_members(X)[:, 4:], other.predict_members(X))
    forest[0].tree_.value[1::2] = 0
    assert_array_equal(forest.predict(X), deepcopy(forest).predict(X))


def test_what_cannot_keep_distinct_is_refused(X, y):
    with pytest.raises(ValueError, match="keep_distinct must be True, False or None; got 'yes'"):
        BMMRandomForest(keep_distinct="yes", alpha=1).fit(X, y)
    with pytest.raises(ValueError, match="keep_distinct must be None or False for Ridge"):
        BMMBaggingRegressor(Ridge(), keep_distinct=True, alpha=1).fit(X, y)
