"""The estimators inside the tools that people use with forests."""

import numpy as np
import pytest
from mapie.regression import SplitConformalRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV, cross_val_score, validation_curve
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_html_repr

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest


@pytest.fixture(
    params=[
        BMMRandomForest(8, alpha=1),
        BMMBaggingRegressor(alpha=1),
        BMMEnsembleRegressor(RandomForestRegressor(8)),
    ],
    ids=lambda model: type(model).__name__,
)
def model(request):
    return clone(request.param).set_params(alpha=0.05, random_state=0)


def test_search_and_validation_curve_over_alpha(X, y, model):
    pipeline, alphas = Pipeline([("scale", StandardScaler()), ("bmm", model)]), [0, 0.1, np.inf]
    expected = [cross_val_score(pipeline.set_params(bmm__alpha=a), X, y, cv=2) for a in alphas]
    search = GridSearchCV(pipeline, {"bmm__alpha": alphas}, cv=2, n_jobs=2).fit(X, y)
    assert_allclose(search.cv_results_["mean_test_score"], np.mean(expected, axis=1))
    _, scores = validation_curve(pipeline, X, y, param_name="bmm__alpha", param_range=alphas, cv=2)
    assert_allclose(scores, expected)
    assert len(np.unique(scores)) == scores.size


def test_partial_dependence_describes_the_bmm(X, y, model):
    result = partial_dependence(model.fit(X, y), X, [3], grid_resolution=4)
    grids = [np.where(np.arange(5) == 3, value, X) for value in result["grid_values"][0]]
    assert_allclose(result["average"][0], [model.predict(grid).mean() for grid in grids])


def test_transformed_target(X, y, model):
    wrapped = TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp).fit(X, y)
    assert_allclose(wrapped.predict(X), np.exp(model.fit(X, np.log(y)).predict(X)))


def test_stacking(X, y, model):
    stack = StackingRegressor([("bmm", model)], cv=2).fit(X, y)
    assert_array_equal(stack.transform(X)[:, 0], model.fit(X, y).predict(X))


def test_importances_and_selectors_find_the_one_useful_feature(X):
    forest, y = BMMRandomForest(8, random_state=0, alpha=1), X[:, 2]
    importance = permutation_importance(forest.fit(X, y), X, y, n_repeats=2, random_state=0)
    assert importance.importances_mean.argmax() == 2
    for selector in (RFE(forest, n_features_to_select=1), SelectFromModel(forest)):
        assert selector.fit(X, y).get_support(indices=True).tolist() == [2]


@pytest.mark.usefixtures("routing")
def test_a_search_routes_sample_weight(X, y, rng, model):
    weights = rng.integers(1, 9, len(y))
    model.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
    if isinstance(model, BMMBaggingRegressor):
        model.set_params(estimator=DecisionTreeRegressor().set_fit_request(sample_weight=True))
    search = GridSearchCV(model, {"alpha": [0.05]}, cv=2).fit(X, y, sample_weight=weights)
    assert not np.allclose(search.predict(X), model.fit(X, y).predict(X))
    assert_array_equal(search.predict(X), model.fit(X, y, weights).predict(X))


@pytest.mark.usefixtures("routing")
def test_a_request_may_be_an_alias_or_sit_on_the_inner_forest(X, y):
    expected = BMMRandomForest(5, random_state=0, alpha=1).fit(X, y, y).predict(X)
    inner = RandomForestRegressor(5, random_state=0).set_fit_request(sample_weight="size")
    named = BMMRandomForest(5, random_state=0, alpha=1).set_fit_request(sample_weight="size")
    for model in (named, BMMEnsembleRegressor(inner)):
        search = GridSearchCV(model, {"alpha": [1]}, cv=2).fit(X, y, size=y)
        assert_array_equal(search.predict(X), expected)


@pytest.mark.usefixtures("routing")
def test_an_unset_request_names_our_class(X, y):
    settings = {key: False for key in get_config() if key == "enable_metadata_auto_requests"}
    with config_context(**settings), pytest.raises(UnsetMetadataPassedError, match="BMMRandomFor"):
        GridSearchCV(BMMRandomForest(2, alpha=1), {"alpha": [1]}).fit(X, y, sample_weight=y)


def test_mapie_intervals_surround_the_bmm_and_cover(model):
    X, y = make_friedman1(1200, n_features=5, noise=1.0, random_state=0)
    conformal = SplitConformalRegressor(model, confidence_level=0.9, prefit=False)
    conformal.fit(X[:200], y[:200]).conformalize(X[200:700], y[200:700])
    centre, bounds = conformal.predict_interval(X[700:])
    assert_array_equal(centre, model.fit(X[:200], y[:200]).predict(X[700:]))
    assert 0.85 < np.mean((bounds[:, 0, 0] <= y[700:]) & (y[700:] <= bounds[:, 1, 0])) < 0.95


def test_html_view(X, y, model):
    assert "Not fitted" in estimator_html_repr(model)
    html = estimator_html_repr(model.set_params(alpha="oob").fit(X, y))
    assert type(model).__name__ in html
    assert "Not fitted" not in html
