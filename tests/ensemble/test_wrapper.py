import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_bmm import BMMEnsembleRegressor, BMMRandomForest

VOTERS = [("ridge", Ridge()), ("gone", "drop"), ("near", KNeighborsRegressor(algorithm="brute"))]
averaging = pytest.mark.parametrize(
    "inner",
    [
        ensemble.RandomForestRegressor(5, random_state=0),
        ensemble.ExtraTreesRegressor(5, random_state=0),
        ensemble.BaggingRegressor(max_features=3, random_state=0),
        ensemble.BaggingRegressor(Ridge(), max_features=3, random_state=0),
        ensemble.VotingRegressor(VOTERS),
    ],
)


@averaging
def test_it_wraps_a_clone(X, y, inner):
    model = BMMEnsembleRegressor(inner, alpha=np.inf).fit(X, y)
    assert_allclose(model.predict(X), clone(inner).fit(X, y).predict(X))
    assert not hasattr(inner, "estimators_")


@averaging
def test_a_frozen_ensemble_is_neither_refitted_nor_changed(X, y, inner):
    target = y if isinstance(inner, ensemble.VotingRegressor) else np.column_stack([y, -y])
    trained = clone(inner).fit(X[:60], target[:60])
    stored = pickle.dumps(trained)
    model = BMMEnsembleRegressor(FrozenEstimator(trained), alpha=np.inf).fit(X[60:], target[60:])
    assert_allclose(model.predict(X), trained.predict(X))
    assert pickle.dumps(trained) == stored
    with pytest.raises(ValueError, match="features"):
        model.fit(X[:, :3], target)


def test_it_equals_the_named_forest_wherever_the_seed_is(X, y):
    expected = BMMRandomForest(20, alpha="oob", random_state=3).fit(X, y).predict(X)
    for inner, outer in [(3, None), (None, 3)]:
        forest = ensemble.RandomForestRegressor(20, random_state=inner)
        model = BMMEnsembleRegressor(forest, alpha="oob", random_state=outer)
        assert_array_equal(model.fit(X, y).predict(X), expected)


def test_a_search_tunes_a_frozen_forest_on_held_out_rows(X, y):
    wild = np.where(np.arange(80) % 8, y[:80], 500)
    trained = ensemble.RandomForestRegressor(20, random_state=0).fit(X[:80], wild)
    model = BMMEnsembleRegressor(FrozenEstimator(trained))
    search = GridSearchCV(model, {"alpha": [np.inf, 0.01]}, scoring="neg_mean_absolute_error")
    search.fit(X[80:], y[80:])
    assert search.best_params_ == {"alpha": 0.01}
    assert search.best_estimator_.ensemble_ is trained
    with pytest.raises(ValueError, match="GridSearchCV on held-out rows"):
        model.set_params(alpha="oob").fit(X, y)


def test_a_frozen_forest_must_be_trained_and_stay_so(X, y):
    forest = ensemble.RandomForestRegressor(4)
    with pytest.raises(NotFittedError):
        BMMEnsembleRegressor(FrozenEstimator(forest)).fit(X, y)
    model = BMMEnsembleRegressor(FrozenEstimator(forest.fit(X, y))).fit(X, y)
    forest.set_params(n_estimators=3).fit(X, y)
    with pytest.raises(ValueError, match="Call fit again"):
        model.predict(X)


def test_voters_get_the_data_frame(X, y, rng):
    frame = pd.DataFrame({"x": X[:, 0], "kind": rng.choice(["a", "b"], len(y))})
    member = make_pipeline(make_column_transformer((OneHotEncoder(), ["kind"])), Ridge())
    model = BMMEnsembleRegressor(ensemble.VotingRegressor([("only", member)])).fit(frame, y)
    assert_allclose(model.predict(frame), member.fit(frame, y).predict(frame))


class MedianForest(ensemble.RandomForestRegressor):
    def predict(self, X):
        return np.median([tree.predict(X) for tree in self.estimators_], axis=0)


@pytest.mark.parametrize("wrap", [lambda inner: inner, FrozenEstimator])
@pytest.mark.parametrize(
    "inner",
    [
        ensemble.GradientBoostingRegressor(),
        ensemble.AdaBoostRegressor(),
        ensemble.StackingRegressor(VOTERS),
        ensemble.VotingRegressor(VOTERS, weights=[1, 1, 2]),
        ensemble.RandomForestClassifier(),
        MedianForest(),
        Ridge(),
    ],
)
def test_what_does_not_average_is_refused_by_name(X, y, inner, wrap):
    with pytest.raises(ValueError, match=f"got (a weighted )?{type(inner).__name__}"):
        BMMEnsembleRegressor(wrap(inner)).fit(X, y)
