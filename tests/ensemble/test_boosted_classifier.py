import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from scipy.sparse import csr_array
from scipy.special import softmax
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.inspection import permutation_importance
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedKFold,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_bmm import BMMBoostedForestClassifier, BMMRandomForestClassifier, to_onnx
from sklearn_bmm.inspection import oob_permutation_importance, shap_values

MODEL = BMMBoostedForestClassifier(30, random_state=0)


def drawn(n_rows, n_classes=2, seed=0, n_features=6, shift=0.0):
    """Return rows with a smooth effect and an interaction, their labels and the true chances."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_features))
    signals = np.c_[X[:, :2], X[:, 2] * X[:, 3]]
    slopes = (
        np.random.default_rng(9).normal(size=(3, n_classes)) if n_classes > 2 else [[0, 1.5]] * 3
    )
    chances = softmax(signals @ slopes + shift * np.arange(n_classes), axis=1)
    return X, (chances.cumsum(axis=1) < rng.random((n_rows, 1))).sum(axis=1), chances


def brier(chances, y):
    assert_allclose(chances.sum(axis=1), 1)
    return np.square(chances - np.eye(chances.shape[1])[y]).sum(axis=1).mean()


def over_the_plain_forest(model, X, y, X_test, y_test):
    plain = RandomForestClassifier(30, random_state=0).fit(X, y)
    return brier(model.predict_proba(X_test), y_test) / brier(plain.predict_proba(X_test), y_test)


@pytest.fixture(scope="module", params=[2, 4])
def model(request):
    return clone(MODEL).fit(*drawn(1200, request.param)[:2])


@pytest.mark.filterwarnings("ignore::UserWarning")  # tiny inputs, as in scikit-learn's own run
@parametrize_with_checks(
    [BMMBoostedForestClassifier(10)],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "scikit-learn's own forests fail it"
        for kind in ("dense", "sparse")
    },
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_beats_its_forest_and_knows_how_good_it_is(model):
    n_classes = len(model.classes_)
    X, y, truth = drawn(4000, n_classes, seed=1)
    errors = [np.square(m.predict_proba(X) - truth).mean() for m in (model, model.forest_)]
    assert errors[0] < 0.85 * errors[1]
    held_out = brier(model.oob_decision_function_, drawn(1200, n_classes)[1])
    assert held_out == pytest.approx(brier(model.predict_proba(X), y), rel=0.1)


def test_every_way_of_asking_agrees(model, without_numba):
    X = drawn(200, len(model.classes_), seed=1)[0]
    X[0, :2] = np.nan
    expected = model.predict_proba(X)
    assert_allclose(without_numba(model.predict_proba, X), expected, atol=1e-12)
    assert_allclose(model.predict_proba(csr_array(X[1:])), expected[1:], atol=1e-12)
    assert_array_equal(model.predict_proba(X[3:4]), expected[3:4])
    labels, served = InferenceSession(to_onnx(model, X).SerializeToString()).run(None, {"X": X})
    assert_allclose(served, expected, atol=1e-10)
    assert_array_equal(labels, model.predict(X))
    assert b"sklearn_bmm._" not in pickle.dumps(model)
    archive = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=archive)
    for restored in (pickle.loads(pickle.dumps(model)), skops.io.loads(archive, trusted=trusted)):
        assert_array_equal(restored.predict_proba(X), expected)
    result = shap_values(model, X[:2], X, n_permutations=4)
    assert_allclose(result.base_values + result.values.sum(axis=1), expected[:2])


@pytest.mark.slow
def test_out_of_bag_importance_is_that_of_a_test_set(model):
    n_classes = len(model.classes_)
    found = oob_permutation_importance(
        model, *drawn(1200, n_classes)[:2], scoring="accuracy", random_state=0
    )
    expected = permutation_importance(model, *drawn(2000, n_classes, 1)[:2], n_repeats=2)
    assert_allclose(found.importances_mean, expected.importances_mean, atol=0.04)


def test_a_raw_frame_with_text_labels(rng, capsys):
    shop = rng.integers(0, 50, 1500)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 999, 1500), unit="D")
    X = pd.DataFrame({"shop": [f"shop {s}" for s in shop], "on": days})
    y = np.where(days.day_of_week > 4, "rest", np.where(np.sin(shop) > 0, "buy", "look"))
    model = clone(MODEL).set_params(n_jobs=2, verbose=1).fit(X[:1000], y[:1000])
    assert "additive model" in capsys.readouterr().err
    assert model.score(X[1000:], y[1000:]) > 0.97
    assert model.feature_importances_.shape == (2,)
    assert_array_equal(
        clone(MODEL).fit(X[:1000], y[:1000]).predict_proba(X), model.predict_proba(X)
    )
    assert [given.name for given in to_onnx(model, X).graph.input] == ["shop", "on"]


def test_a_rare_class_keeps_its_total():
    X, y, _ = drawn(3000, shift=-8.0)
    assert 0.005 < y.mean() < 0.02
    total = clone(MODEL).fit(X, y).predict_proba(drawn(20_000, seed=1)[0])[:, 1].mean()
    assert 0.85 < total / y.mean() < 1.15


def test_a_class_of_two_rows_does_no_harm():
    (X, y, _), (X_test, y_test, _) = drawn(500), drawn(2000, seed=1)
    y[:2] = 2
    model = clone(MODEL).fit(X, y)
    assert over_the_plain_forest(model, X, y, X_test, y_test) < 1
    assert model.predict_proba(X_test)[:, 2].mean() < 0.01


def test_classes_that_one_feature_parts():
    X = drawn(1000)[0]
    y = (X[:, 0] > 0).astype(int)
    assert over_the_plain_forest(clone(MODEL).fit(X[:400], y[:400]), X[:400], y[:400], X, y) < 1


def test_copies_that_balance_the_classes_are_held_out_together(rng):
    (X, y, _), (X_test, y_test, _) = drawn(600, shift=-3.5), drawn(3000, seed=1, shift=-3.5)
    rows = np.r_[:600, rng.choice(np.flatnonzero(y), 400)]
    model = clone(MODEL).fit(X[rows], y[rows])
    recall = model.predict_proba(X_test[y_test == 1])[:, 1].mean()
    assert model.oob_decision_function_[y[rows] == 1, 1].mean() == pytest.approx(recall, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_rows", "n_classes", "n_features"), [(300, 2, 500), (40, 2, 6), (1500, 100, 6)]
)
def test_awkward_shapes(n_rows, n_classes, n_features):
    X, y, _ = drawn(n_rows + 1000, n_classes, n_features=n_features)
    is_test = np.isin(y, y[:n_rows]) & (np.arange(len(y)) >= n_rows)
    y = np.searchsorted(np.unique(y[:n_rows]), y)
    model = clone(MODEL).fit(X[:n_rows], y[:n_rows])
    assert over_the_plain_forest(model, X[:n_rows], y[:n_rows], X[is_test], y[is_test]) < 1.03
    assert_allclose(model.oob_decision_function_.sum(axis=1), 1)


def test_without_other_parts_it_is_the_forest():
    X, y, _ = drawn(50)
    for table, labels in ((X, y), (np.zeros((200, 2)), np.tile(y, 4)), (drawn(200)[0], [7] * 200)):
        forest = BMMRandomForestClassifier(30, random_state=0).fit(table, labels)
        found = clone(MODEL).fit(table, labels).predict_proba(table)
        assert_array_equal(found, forest.predict_proba(table))


@pytest.mark.slow
def test_weights_count(rng):
    X, y, _ = drawn(1500)
    X_test, y_test, _ = drawn(2000, seed=1)
    spoiled = clone(MODEL).fit(X, np.r_[y[:1000], 1 - y[1000:]], np.arange(1500) < 1000)
    assert over_the_plain_forest(spoiled, X[:1000], y[:1000], X_test, y_test) < 0.97
    weighted = clone(MODEL).fit(X, y, 1 + 2 * y)
    assert weighted.predict_proba(X_test)[:, 1].mean() > y.mean() + 0.1


@pytest.mark.slow
def test_groups_and_time_are_held_out(rng):
    groups = np.repeat(range(60), 10)
    X = rng.normal(size=(60, 3))[groups] + 0.01 * rng.normal(size=(600, 3))
    y = rng.integers(0, 2, 60)[groups]
    assert brier(clone(MODEL).fit(X, y, groups=groups).oob_decision_function_, y) > 0.4
    X, y, _ = drawn(600)
    in_time = clone(MODEL).set_params(cv=TimeSeriesSplit(3)).fit(X, y).oob_decision_function_
    assert_array_equal(np.isnan(in_time[:, 0]), np.arange(600) < 150)
    for cv in (3, StratifiedKFold(3), iter(list(StratifiedKFold(2).split(X, y)))):
        assert brier(MODEL.__class__(10, cv=cv).fit(X, y).oob_decision_function_, y) < 0.45


@pytest.mark.usefixtures("routing")
def test_metadata_is_routed():
    X, y, _ = drawn(200)
    model = BMMBoostedForestClassifier(10, random_state=0).set_fit_request(groups=True)
    groups = np.arange(200) // 4
    options = {"cv": GroupKFold(2), "params": {"groups": groups}, "return_indices": True}
    found = cross_validate(model, X, y, return_estimator=True, **options)
    rows = found["indices"]["train"][0]
    expected = model.fit(X[rows], y[rows], groups=groups[rows]).oob_decision_function_
    assert_array_equal(found["estimator"][0].oob_decision_function_, expected)


def test_the_loss_tunes_the_forest_and_judges_the_mixture():
    X, y, _ = drawn(400)
    model = clone(MODEL).set_params(oob_loss="log_loss").fit(X, y)
    forest = BMMRandomForestClassifier(30, oob_loss="log_loss", random_state=0).fit(X, y)
    assert_array_equal(model.forest_.alpha_path_["loss"], forest.alpha_path_["loss"])
    assert (model.predict_proba(X) != forest.predict_proba(X)).any()
    model.set_params(oob_loss=lambda truth, _: np.ones(len(truth))).fit(X, y)  # nothing wins
    assert_array_equal(model.predict_proba(X), model.forest_.predict_proba(X))
    with pytest.raises(ValueError, match=r"oob_loss must be one of 'brier'.*got 'hinge'"):
        model.set_params(oob_loss="hinge").fit(X, y)


def test_importances_cover_the_additive_model(rng):
    X = rng.normal(size=(1000, 10))
    model = clone(MODEL).fit(X, 2 * X[:, 0] + X[:, 1] + rng.logistic(size=1000) > 0)
    importances = model.feature_importances_
    assert importances.sum() == pytest.approx(1)
    assert importances[0] > 2 * importances[1]
    assert importances[2:].sum() < 0.7 * model.forest_.feature_importances_[2:].sum()


def ensembles_in(model):
    return {
        type(own.members.ensemble).__name__: own.members.ensemble for own in model.model_.forests()
    }


def test_the_second_forest_gets_no_more_rows_than_the_first():
    model = clone(MODEL).set_params(max_samples=400).fit(*drawn(1200)[:2])
    assert len(ensembles_in(model)["ExtraTreesRegressor"].estimators_samples_[0]) == 400


def test_errors_that_drift_are_not_corrected_and_sorted_classes_are_no_drift(rng):
    X = np.c_[drawn(1500)[0], np.arange(1500)]
    y = 2 * X[:, 2] * X[:, 3] + 4 * np.sin(X[:, -1] / 120) + rng.logistic(size=1500) > 0
    assert "ExtraTreesRegressor" not in ensembles_in(clone(MODEL).set_params(cv=KFold(3)).fit(X, y))
    order = np.argsort(y)
    assert "ExtraTreesRegressor" in ensembles_in(clone(MODEL).fit(X[order], y[order]))


def test_a_refused_refit_keeps_the_model():
    X, y, _ = drawn(100)
    model = BMMBoostedForestClassifier(10).fit(X, y)
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match=r"max_samples must.*got -1"):
        model.set_params(max_samples=-1).fit(X.astype(str)[:, :2], y)
    assert_array_equal(model.predict_proba(X), before)
