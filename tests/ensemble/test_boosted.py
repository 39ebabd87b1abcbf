"""BMMBoostedForest: its formula, its held-out errors, and its place among scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.model_selection import (
    GridSearchCV,
    GroupShuffleSplit,
    KFold,
    ShuffleSplit,
    StratifiedKFold,
    TimeSeriesSplit,
    check_cv,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_bmm import BMMBoostedForest, BMMInlierRegressor, BMMRandomForest, to_onnx

MODEL = BMMBoostedForest(30, random_state=0)
X, Y = make_friedman1(2000, n_features=6, noise=0.5, random_state=0)
X = X.astype(np.float32)
TRAIN, TEST = slice(800), slice(800, None)


@pytest.fixture(scope="module")
def model():
    return clone(MODEL).fit(X[TRAIN], Y[TRAIN])


def mse(model, y=Y):
    return np.mean((model.predict(X[TEST]) - y[TEST]) ** 2, axis=0)


def coverage(model, rows, y):
    bounds = model.predict_interval(rows)
    return np.mean((bounds[..., 0] <= y) & (y <= bounds[..., 1]), axis=0)


@pytest.mark.filterwarnings("ignore::UserWarning")  # tiny inputs, as in scikit-learn's own run
@parametrize_with_checks(
    [BMMBoostedForest(5)],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "scikit-learn's own forests fail it"
        for kind in ("dense", "sparse")
    },
)
def test_estimator_checks(estimator, check):
    check(estimator)


IN_RANGE = ((X[TRAIN].min(axis=0) <= X) & (X[TRAIN].max(axis=0) >= X)).all(axis=1)


def test_it_is_our_forest_plus_a_forest_of_its_out_of_bag_errors(model):
    forest = BMMRandomForest(30, alpha="auto", trend="auto", oob_score=True, random_state=0)
    first = forest.fit(X[TRAIN], Y[TRAIN]).predict(X)
    assert_array_equal(model.forest_.predict(X), first)
    tree, drawn = model.correction_[0], model.correction_.estimators_samples_[0]
    errors = Y[TRAIN] - forest.oob_prediction_
    assert tree.tree_.value[0, 0, 0] == pytest.approx(errors[drawn].mean(), abs=0.01)
    assert tree.tree_.impurity[0] == pytest.approx(errors[drawn].var(), rel=0.03)
    limits, levels = (Y[TRAIN].min(), Y[TRAIN].max()), [0.1, 0.5]
    added, second = model.predict(X) - first, model.correction_.predict(X)
    room = np.minimum(first - limits[0], limits[1] - first)
    step = np.median(added / second)
    assert 1 <= step.round(9) <= 2
    assert_allclose(added, np.clip(step * second, -room, room), atol=1e-12)
    quantiles = np.clip(first[:, None] + model.correction_.predict_quantiles(X, levels), *limits)
    assert_allclose(model.predict(X, quantiles=levels)[IN_RANGE], quantiles[IN_RANGE])
    assert (len(model.forest_), len(model.correction_)) == (30, 15)


def test_it_gains_on_interactions_and_knows_its_errors(model):
    assert mse(model) < 0.85 * mse(model.forest_)
    assert 0.87 < coverage(model, X[TEST], Y[TEST]) < 0.985
    mean, std = model.predict(X[TEST], return_std=True)
    assert 0.6 < np.mean(((mean - Y[TEST]) / std) ** 2) < 1.2
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert model.feature_importances_[:2].sum() > model.forest_.feature_importances_[:2].sum()


def test_where_there_is_nothing_to_find_it_is_the_forest(rng):
    items = rng.integers(20, size=800)
    for rows, y in [
        (X[:800], rng.normal(size=800)),
        (X[:800], rng.poisson(0.1, 800)),
        (np.eye(20)[items], 1.5 * items),
        (X[:40], Y[:40]),
    ]:
        model = clone(MODEL).fit(rows, y)
        assert model.correction_ is None
        assert_array_equal(model.predict_interval(rows), model.forest_.predict_interval(rows))
    assert clone(MODEL).fit(X[:9], Y[:9]).predict(X[:2]).shape == (2,)


def test_a_correction_that_the_trees_flatten_is_stretched(rng):
    rows = rng.uniform(-1, 1, (3000, 8))
    y = np.sin(3 * rows[:, :4] * rows[:, 4:]).sum(axis=1)
    model = BMMBoostedForest(40, random_state=0).fit(rows[:2000], y[:2000])
    new, new_y = rows[2000:], y[2000:]
    plain_sum = model.forest_.predict(new) + model.correction_.predict(new)
    assert np.mean((model.predict(new) - new_y) ** 2) < 0.98 * np.mean((plain_sum - new_y) ** 2)


def test_rows_that_the_first_forest_puts_at_zero_stay_there():
    y = np.maximum(Y - np.quantile(Y, 0.5), 0)
    model = clone(MODEL).fit(X[TRAIN], y[TRAIN])
    first, both = model.forest_.predict(X[TEST]), model.predict(X[TEST])
    assert np.sum(first == 0) > 100
    assert not both[first == 0].any()
    assert mse(model, y) < 0.95 * mse(model.forest_, y)
    assert both.sum() == pytest.approx(y[TEST].sum(), rel=0.1)


def test_it_does_not_add_wrong_targets_back():
    model = clone(MODEL).fit(X[TRAIN], np.where(np.arange(800) % 20, 1, 10) * Y[TRAIN])
    assert mse(model) < 1.05 * mse(model.forest_)


@pytest.mark.slow
def test_each_output_is_corrected_or_not_and_exported(rng):
    y = np.c_[Y, np.maximum(rng.normal(size=2000), 0)]
    model = clone(MODEL).fit(X[TRAIN], y[TRAIN])
    assert mse(model, y)[0] < 0.85 * mse(model.forest_, y)[0]
    for method in ("predict", "predict_interval"):
        whole, first = (getattr(own, method)(X[IN_RANGE]) for own in (model, model.forest_))
        assert_array_equal(whole[:, 1], first[:, 1])
    graph = to_onnx(model, X[:50], quantiles=[0.05, 0.95])
    served = InferenceSession(graph.SerializeToString()).run(None, {"X": X})
    assert_allclose(served[0], model.predict(X), atol=1e-9)
    assert_allclose(served[1], model.predict_interval(X), atol=1e-9)


def test_with_groups_the_errors_are_those_of_new_groups(rng):
    groups = np.arange(2000) // 10
    rows, y = np.c_[X, rng.random((200, 3))[groups]], Y + rng.normal(0, 3, 200)[groups]
    model = BMMBoostedForest(20, random_state=0).fit(rows[TRAIN], y[TRAIN], groups=groups[TRAIN])
    ours, first = (np.mean((m.predict(rows) - y)[TEST] ** 2) for m in (model, model.forest_))
    assert ours < 1.03 * first
    assert coverage(model, rows[TEST], y[TEST]) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("cv", [3, TimeSeriesSplit(3), list(TimeSeriesSplit(3).split(X[:1600]))])
def test_both_forests_use_the_folds(cv):
    model = BMMBoostedForest(20, cv=cv, random_state=0).fit(X[:1600], Y[:1600])
    assert (model.correction_.cv is not None) == (cv == 3)  # ordered folds only score the model
    assert len(model.correction_.estimators_samples_[0]) == 1600
    assert model.score(X[1600:], Y[1600:]) > model.forest_.score(X[1600:], Y[1600:])


@pytest.mark.slow
@pytest.mark.parametrize("course", ["rising", "seasonal", "random walk"])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_it_does_not_learn_how_far_the_folds_lag_behind_a_drift(course, is_sorted, rng):
    time = np.arange(1600) if is_sorted else rng.permutation(1600)
    level = {
        "rising": np.linspace(0, 30, 1600),
        "seasonal": 8 * np.sin(np.linspace(0, 10, 1600)),
        "random walk": np.cumsum(rng.normal(0, 0.4, 1600)),
    }[course]
    in_order = np.argsort(time)
    cv = [(in_order[a], in_order[b]) for a, b in KFold(4).split(time)]
    rows, y = np.c_[X[:1600], time], Y[:1600] + level[time]
    assert BMMBoostedForest(12, cv=cv, random_state=0).fit(rows, y).correction_ is None


def test_weights_containers_and_a_cap_on_the_rows():
    weights = np.arange(800) % 4 > 0
    y = np.where(weights, Y[TRAIN], -50)
    holes = np.where(np.arange(6) == 5, np.nan, X[TRAIN])
    for rows in (pd.DataFrame(holes, columns=list("abcdef")), sparse.csc_array(X[TRAIN])):
        model = clone(MODEL).set_params(max_samples=500).fit(rows, y, weights)
        assert model.score(rows, Y[TRAIN]) > 0.9
        assert len(model.forest_.estimators_samples_[0]) == 500
        assert hasattr(model, "feature_names_in_") == hasattr(rows, "columns")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("max_samples", "drawn"), [(100, [100, 500]), (0.125, [100, 500]), (400, [400, 800])]
)
def test_the_second_forest_gets_five_times_the_rows(max_samples, drawn):
    model = clone(MODEL).set_params(max_samples=max_samples).fit(X[TRAIN], Y[TRAIN])
    assert [len(m.estimators_samples_[0]) for m in (model.forest_, model.correction_)] == drawn


@pytest.mark.slow
def test_in_a_pipeline_a_search_and_the_inlier_regressor():
    pipeline = make_pipeline(StandardScaler(), BMMBoostedForest(12, random_state=0))
    grid = {"bmmboostedforest__max_samples": [4, None]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2)).fit(X[:400], Y[:400])
    assert search.best_params_ == {"bmmboostedforest__max_samples": None}
    inliers = BMMInlierRegressor(MODEL, codes=[-9]).fit(
        X[:400], np.where(np.arange(400) % 20, Y[:400], -9)
    )
    (served,) = InferenceSession(to_onnx(inliers).SerializeToString()).run(None, {"X": X})
    assert_allclose(served, inliers.predict(X))
    assert inliers.score(X, Y) > 0.9


def test_it_is_stored_and_survives_a_refused_refit(model, capsys):
    restored = pickle.loads(pickle.dumps(model))
    for params in ({"max_samples": 0}, {"max_samples": 1.5}, {"n_estimators": 0}, {"cv": 1}):
        with pytest.raises(ValueError, match=next(iter(params))):
            restored.set_params(**model.get_params() | params).fit(X[:99, :3], Y[:99])
    assert_array_equal(restored.set_params(verbose=1, n_jobs=2).predict(X), model.predict(X))
    assert "2 of 2: 1000 of 1000 rows" in capsys.readouterr().err
    restored.format_version_ += 1
    with pytest.raises(ValueError, match="Upgrade sklearn-bmm"):
        pickle.loads(pickle.dumps(restored))


def test_a_share_is_of_the_rows_whatever_they_weigh():
    model = clone(MODEL).set_params(max_samples=0.5).fit(X[:200], Y[:200], np.full(200, 7.0))
    assert len(model.forest_.estimators_samples_[0]) == 100


@pytest.mark.parametrize(
    "make",
    [
        lambda: TimeSeriesSplit(3, test_size=30),
        lambda: ShuffleSplit(1, test_size=100, random_state=0),
        lambda: StratifiedKFold(2),
        lambda: GroupShuffleSplit(1, random_state=0),
        lambda: KFold(2).split(X[:300]),
        lambda: check_cv(list(TimeSeriesSplit(2).split(X[:300]))),
    ],
)
def test_it_takes_every_splitter_that_the_forest_takes(make):
    y = np.digitize(Y, [11, 14, 17])
    groups = np.arange(300) % 4 if isinstance(make(), GroupShuffleSplit) else None
    model = BMMBoostedForest(10, cv=make(), random_state=0).fit(X[:300], y[:300], groups=groups)
    assert model.score(X[TEST], y[TEST]) > 0.5


def test_too_many_trees_are_named():
    with pytest.raises(ValueError, match=f"n_estimators must be at most .* got {10**12}"):
        BMMBoostedForest(10**12).fit(X, Y)
