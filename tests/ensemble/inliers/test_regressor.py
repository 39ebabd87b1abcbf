"""BMMInlierRegressor among scikit-learn's tools."""

import pickle
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_friedman1
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.isotonic import IsotonicRegression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    MultiTaskLasso,
    Ridge,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_bmm import BMMInlierRegressor, BMMRandomForest, to_onnx
from sklearn_bmm.ensemble.inliers import _scores

FOREST = BMMRandomForest(15, alpha="auto", trend="auto", random_state=0)


@pytest.fixture(autouse=True)
def _few_trees(monkeypatch):
    monkeypatch.setattr(_scores, "_N_TREES", 30)
    monkeypatch.setattr(_scores, "_N_TREES_FOR_NOISE", 5)


@pytest.fixture
def data():
    X, y = make_friedman1(200, n_features=5, noise=1, random_state=0)
    y[::25] *= 10
    return X, y


def inliers(estimator=FOREST, **params):
    return BMMInlierRegressor(estimator, **{"random_state": 0} | params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few", "ignore:BMMInlierRegressor dropped")
@parametrize_with_checks([BMMInlierRegressor(Ridge())])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_the_default_is_our_forest_on_the_kept_rows(data):
    (X, y), weights, groups = data, np.arange(200) % 3 + 1, np.arange(200) // 100
    model = inliers(None).fit(X, y, weights, groups=groups)
    kept, expected = model.inlier_mask_, clone(FOREST).set_params(n_estimators=100)
    assert not kept[::25].any()
    expected.fit(X[kept], y[kept], weights[kept], groups=groups[kept])
    assert_array_equal(model.predict(X, return_std=True), expected.predict(X, return_std=True))
    assert_array_equal(model.predict_interval(X, 0.8), expected.predict_interval(X, 0.8))
    assert_array_equal(model.predict_quantiles(X, [0.3]), expected.predict(X, quantiles=[0.3]))


def test_it_offers_only_what_its_regressor_has(data):
    for model in (inliers(Ridge()), inliers(Ridge()).fit(*data)):
        assert not hasattr(model, "predict_interval")
        assert not hasattr(model, "predict_quantiles")


@pytest.mark.slow
@pytest.mark.parametrize(
    "container", [pd.DataFrame, pl.DataFrame, sparse.coo_array, np.ndarray.tolist]
)
def test_containers(data, container):
    X, y = data
    model = inliers().fit(container(X), pd.Series(y, index=np.arange(200)[::-1]))
    kept = model.inlier_mask_
    assert not kept[::25].any()
    expected = clone(FOREST).fit(container(X[kept]), y[kept])
    assert_allclose(model.predict(container(X)), expected.predict(container(X)))


def test_nan_and_text_for_a_regressor_that_takes_them(data):
    X, y = data
    frame = pd.DataFrame(X, columns=list("abcde")).assign(kind=["x", "y", None, "z"] * 50)
    frame["holes"] = pd.array([1, None] * 100, dtype="Int64")
    steps = make_column_transformer((OneHotEncoder(), ["kind"]), ("passthrough", list("abcde")))
    pipeline, before = make_pipeline(steps, Ridge()), frame.copy()
    model = inliers(pipeline).fit(frame, y, ridge__sample_weight=1 + X[:, 0])
    kept = model.inlier_mask_
    assert not kept[::25].any()
    pipeline.fit(frame[kept], y[kept], ridge__sample_weight=1 + X[kept, 0])
    assert_allclose(model.predict(frame), pipeline.predict(frame))
    assert list(model.feature_names_in_) == list(frame)
    pd.testing.assert_frame_equal(frame, before)


def test_in_a_pipeline_and_a_search(data):
    pipeline = make_pipeline(StandardScaler(), inliers(Ridge()))
    grid = {
        "bmminlierregressor__threshold": [np.inf, 4],
        "bmminlierregressor__estimator__alpha": [1],
    }
    search = GridSearchCV(pipeline, grid, scoring="neg_median_absolute_error", cv=2).fit(*data)
    assert search.best_params_["bmminlierregressor__threshold"] == 4


def test_metadata_routing(data):
    (X, y), weights, groups = data, np.arange(200) % 3, np.arange(200) // 50
    expected = inliers().fit(X, y, weights, groups=groups).predict(X, quantiles=0.2)
    with config_context(enable_metadata_routing=True):
        with pytest.raises(TypeError, match="colour"):
            inliers().fit(X, y, colour=weights)
        forest = clone(FOREST).set_fit_request(sample_weight="w", groups=True)
        model = inliers(forest.set_predict_request(quantiles="level"))
        search = GridSearchCV(make_pipeline(model), {}, cv=GroupKFold(2))
        best = search.fit(X, y, w=weights, groups=groups).best_estimator_
        assert_array_equal(best.predict(X, level=0.2), expected)
        assert (
            make_pipeline(inliers(None))
            .fit(X, y, sample_weight=weights)
            .predict(X, return_std=True)
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        PredefinedSplit,
        lambda folds: list(PredefinedSplit(folds).split()),
        lambda folds: np.array(list(PredefinedSplit(folds).split())),
        lambda folds: [(folds != k, folds == k) for k in (0, 1)],
    ],
)
def test_splits_by_row_number_keep_their_rows(data, kind):
    (X, y), folds = data, np.arange(200) // 100
    model = inliers(clone(FOREST).set_params(cv=kind(folds))).fit(X, y)
    kept = model.inlier_mask_
    expected = clone(FOREST).set_params(cv=PredefinedSplit(folds[kept])).fit(X[kept], y[kept])
    assert_array_equal(model.predict_interval(X), expected.predict_interval(X))


def test_too_few_rows_are_all_kept(data):
    X, y = data[0][:19], data[1][:19]
    with pytest.warns(UserWarning, match="keeps every row: too few"):
        model = inliers(LinearRegression()).fit(X, y)
    assert model.inlier_mask_.all()
    assert_allclose(model.predict(X), LinearRegression().fit(X, y).predict(X))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"threshold": 0}, "threshold must be a number above 0; got 0"),
        ({"threshold": np.nan}, "threshold must be a number above 0; got nan"),
        ({"threshold": 1e-12}, "threshold must be above the lowest score"),
        ({"estimator": LogisticRegression()}, "estimator must be None or a regressor"),
        ({"estimator": FrozenEstimator(Ridge())}, "estimator must be None or a regressor"),
        ({"estimator": "forest"}, "estimator must be None or a regressor"),
        ({"estimator": KNeighborsRegressor()}, "sample_weight must be None"),
        ({"estimator": Ridge(-1)}, "alpha"),
        ({"codes": -999}, "codes must be 'auto' or a list of finite numbers.*got -999"),
        ({"codes": [np.nan]}, "codes must be"),
        ({"codes": "none"}, "codes must be"),
        ({"estimator": KernelRidge(kernel="precomputed")}, "not a precomputed kernel"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_a_refused_refit_leaves_the_model(data, params, message):
    X, y = data
    model = inliers(Ridge()).fit(X, y)
    expected, kept = model.predict(X), model.inlier_mask_
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(X[:99, :3], y[:99], np.ones(99))
    assert_array_equal(model.predict(X), expected)
    assert (model.n_features_in_, len(model.inlier_mask_)) == (5, len(kept))


def test_stored_and_exported(data):
    X, model = data[0].astype(np.float32), inliers().fit(*data)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    session = InferenceSession(to_onnx(model, quantiles=[0.05, 0.95]).SerializeToString())
    predictions, quantiles = session.run(None, {"X": X})
    assert_allclose(predictions, model.predict(X))
    assert_allclose(quantiles, model.predict_interval(X))
    with pytest.raises(ValueError, match="Ridge"):
        to_onnx(inliers(Ridge()).fit(*data))
    model.format_version_ += 1
    with pytest.raises(ValueError, match="Upgrade sklearn-bmm"):
        pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("alias", [None, "w"])
def test_weights_for_a_step_count_when_rows_are_judged(data, alias):
    (X, y), weights = data, np.arange(200) % 2
    y = np.where(weights, y, 50 - y)
    expected = inliers(Ridge()).fit(X, y, weights).outlier_scores_
    with config_context(enable_metadata_routing=bool(alias)):
        ridge = Ridge().set_fit_request(sample_weight=alias) if alias else Ridge()
        model = inliers(make_pipeline(ridge)).fit(
            X, y, **{alias or "ridge__sample_weight": weights}
        )
    assert_array_equal(model.outlier_scores_, expected)


@pytest.mark.slow
@pytest.mark.parametrize("regressor", [Ridge(), FOREST])
def test_selectors_read_the_regressors_importances(data, regressor):
    X = data[0]
    y = 10 * X[:, 1] + 8 * X[:, 3] + X[::-1, 0] / 9
    y[::40] += 500 * X[::40, 0]
    for selector in (
        RFE(inliers(regressor), n_features_to_select=2, step=3),
        SelectFromModel(inliers(regressor)),
    ):
        assert selector.fit(X, y).get_support(indices=True).tolist() == [1, 3]
    fitted = selector.estimator_
    assert hasattr(fitted, "coef_") != hasattr(fitted, "feature_importances_")
    assert not hasattr(inliers(regressor), "coef_")


@pytest.mark.parametrize("regressor", [GammaRegressor(), MultiTaskLasso(), IsotonicRegression()])
def test_it_has_its_regressors_tags(regressor):
    ours, theirs = get_tags(inliers(regressor)), get_tags(regressor)
    assert (ours.input_tags, ours.target_tags) == (theirs.input_tags, theirs.target_tags)


def awkward_inputs(x):
    """Yield regressors with an X that they take, in which they find x."""
    n, words = len(x), [f"item{int(5 * value)} row{i}" for i, value in enumerate(x)]
    only_x = make_pipeline(make_column_transformer(("passthrough", ["x"])), Ridge())
    days = [date(2020, 1, 1) + timedelta(i) for i in range(n)]
    yield only_x, pl.DataFrame({"day": days, "text": words, "x": x})
    yield only_x, pl.DataFrame({"lists": [[i, i] for i in range(n)], "x": x})
    yield only_x, pd.DataFrame({"lists": [[0] * (i % 3) for i in range(n)], "x": x})
    yield only_x, pd.DataFrame({"ratio": np.where(x > 0.5, np.inf, 1e300), "x": x})
    for container in (list, np.array, pd.Series):
        yield make_pipeline(CountVectorizer(min_df=2), Ridge()), container(words)
    yield IsotonicRegression(), x
    holes = sparse.csr_array(np.c_[x, np.where(x > 0.5, np.nan, 1)])
    yield make_pipeline(SimpleImputer(strategy="constant"), Ridge()), holes


@pytest.mark.parametrize("case", range(9))
def test_it_takes_what_its_regressor_takes(rng, case, needs_columns_by_name):
    x = rng.random(200)
    y = 10 * np.floor(5 * x) + 10 * x + rng.normal(size=200)
    is_wrong = np.arange(200) % 50 == 0
    regressor, X = list(awkward_inputs(x))[case]
    needs_columns_by_name(type(X))
    model = inliers(regressor).fit(X, y + 100 * is_wrong)
    assert not model.inlier_mask_[is_wrong].any()
    assert model.inlier_mask_.mean() > 0.96
    assert model.score(X, y) > 0.9
