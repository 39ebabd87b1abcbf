from inspect import signature

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn import model_selection as ms
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_bmm import bmm, bmm_cross_val_predict, bmm_cross_val_score, bmm_cross_validate


class NeverFitted(Ridge):
    def fit(self, X, y):
        pytest.fail("a model was fitted")


def test_score_takes_all_that_cross_val_score_takes(X, y, rng):
    assert set(signature(ms.cross_val_score).parameters) < set(
        signature(bmm_cross_val_score).parameters
    )
    options = {
        "groups": np.arange(len(y)) % 6,
        "cv": ms.GroupKFold(6),
        "scoring": "neg_mean_absolute_error",
        "params": {"sample_weight": rng.random(len(y))},
    }
    score = bmm_cross_val_score(Ridge(), X, y, alpha=0.3, **options)
    assert isinstance(score, np.float64)
    assert score == bmm(ms.cross_val_score(Ridge(), X, y, **options), alpha=0.3)


def test_score_of_a_classifier(X, y):
    arguments = LogisticRegression(), X, np.where(y > 14, "high", "low")
    assert bmm_cross_val_score(*arguments, alpha=np.inf) == ms.cross_val_score(*arguments).mean()


def test_a_failed_fold_follows_nan_policy(X, y):
    X[0, 0] = np.nan
    rows = np.arange(len(y))
    cv = [(rows[start:60], rows[60:]) for start in (0, 10, 20, 30)]
    with pytest.warns(FitFailedWarning):
        assert np.isnan(bmm_cross_val_score(Ridge(), X, y, cv=cv))
    with pytest.warns(FitFailedWarning):
        omitted = bmm_cross_val_score(Ridge(), X, y, cv=cv, nan_policy="omit")
    assert omitted == bmm_cross_val_score(Ridge(), X, y, cv=cv[1:])
    with pytest.warns(FitFailedWarning), pytest.raises(ValueError, match="nan_policy"):
        bmm_cross_val_score(Ridge(), X, y, cv=cv, nan_policy="raise")


@pytest.mark.parametrize(
    "function", [bmm_cross_val_score, bmm_cross_validate, bmm_cross_val_predict]
)
@pytest.mark.parametrize(
    "bad", [{"alpha": -1}, {"method": "x"}, {"n_draws": 0}, {"nan_policy": "x"}]
)
def test_bad_parameters_are_refused_before_any_fit(X, y, function, bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        function(NeverFitted(), X, y, **bad)


def test_cross_validate_adds_a_key_for_each_metric(X, y):
    options = {"scoring": ["r2", "neg_mean_squared_error"], "return_train_score": True}
    results, plain = (f(Ridge(), X, y, **options) for f in (bmm_cross_validate, ms.cross_validate))
    scores = [f"{part}_{metric}" for part in ("test", "train") for metric in options["scoring"]]
    assert set(results) == {*plain, *(f"bmm_{key}" for key in scores)}
    assert [results[f"bmm_{key}"] for key in scores] == [bmm(plain[key]) for key in scores]


@pytest.mark.parametrize("case", ["lists", "pandas", "outputs", "kernel", "metadata"])
def test_predict_on_a_partition_is_sklearns(X, y, case):
    metadata = {
        "params": {"sample_weight": y},
        "groups": np.arange(len(y)) % 3,
        "cv": ms.GroupKFold(3),
    }
    arguments, options = {
        "lists": ((Ridge(), X.tolist(), y.tolist()), {}),
        "pandas": ((Ridge(), pd.DataFrame(X, index=y), pd.Series(y, index=y)), {"n_jobs": 2}),
        "outputs": ((Ridge(), X, np.c_[y, -y]), {}),
        "kernel": ((KernelRidge(kernel="precomputed"), X @ X.T, y), {}),
        "metadata": ((Ridge(), X, y), metadata),
    }[case]
    assert_allclose(
        bmm_cross_val_predict(*arguments, **options), ms.cross_val_predict(*arguments, **options)
    )


@pytest.mark.usefixtures("routing")
def test_predict_routes_metadata(X, y):
    arguments = Ridge().set_fit_request(sample_weight=True), X, y
    options = {
        "cv": ms.GroupKFold(3),
        "params": {"sample_weight": y, "groups": np.arange(len(y)) % 3},
    }
    assert_allclose(
        bmm_cross_val_predict(*arguments, **options), ms.cross_val_predict(*arguments, **options)
    )
    with pytest.raises(ValueError, match="groups must be None"):
        bmm_cross_val_predict(*arguments, groups=y)


def test_predict_aggregates_each_rows_own_predictions(X, y):
    cv = ms.ShuffleSplit(8, test_size=0.3, random_state=0)
    collected = [[] for _ in y]
    for train, test in cv.split(X):
        for row, value in zip(test, Ridge().fit(X[train], y[train]).predict(X[test]), strict=True):
            collected[row].append(value)
    with pytest.warns(UserWarning, match=f"{collected.count([])} of 120 rows are never tested"):
        result = bmm_cross_val_predict(Ridge(), X, y, cv=cv, alpha=0.5)
    assert_allclose(result, [bmm(values, alpha=0.5) if values else np.nan for values in collected])


def test_predict_refuses_class_labels(X, y):
    with pytest.raises(ValueError, match="classifier LogisticRegression"):
        bmm_cross_val_predict(LogisticRegression(), X, y > 14)


def test_a_frozen_estimator_on_threads(X, y):
    frozen = FrozenEstimator(Ridge().fit(X, y))
    with parallel_config(backend="threading"):
        assert_allclose(bmm_cross_val_predict(frozen, X, y, cv=2, n_jobs=2), frozen.predict(X))


def test_probabilities_on_a_partition_are_sklearns(X, y):
    arguments = LogisticRegression(), X, np.where(y > 14, "high", "low")
    assert_allclose(
        bmm_cross_val_predict(*arguments, response_method="predict_proba"),
        ms.cross_val_predict(*arguments, method="predict_proba"),
    )


def test_probabilities_over_repeated_splits_with_a_class_that_folds_miss(X, y):
    labels, cv = (
        np.r_[1, 2 * (y[1:] > 14)],
        ms.RepeatedKFold(n_splits=2, n_repeats=4, random_state=0),
    )
    folds = np.zeros((120, 3, 4))
    for number, (train, test) in enumerate(cv.split(X)):
        model = LogisticRegression().fit(X[train], labels[train])
        folds[test[:, None], model.classes_, number // 2] = model.predict_proba(X[test])
    medians = bmm(folds, alpha=0.2, axis=2)
    expected = 0.75 * medians / medians.sum(axis=1, keepdims=True) + 0.25 * folds.mean(axis=2)
    options = {"cv": cv, "alpha": 0.2, "response_method": "predict_proba"}
    assert_allclose(bmm_cross_val_predict(LogisticRegression(), X, labels, **options), expected)
    with pytest.raises(ValueError, match="classifier with predict_proba"):
        bmm_cross_val_predict(Ridge(), X, y, **options)
    with pytest.raises(ValueError, match="one column of labels"):
        bmm_cross_val_predict(LogisticRegression(), X, np.c_[labels, labels], **options)
