import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import model_selection as selection
from sklearn.dummy import DummyRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import bmm, bmm_compare

MODELS = {"flat": DummyRegressor(), "ridge": Ridge(0.1)}


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_two_models_get_the_corrected_t_interval(X, y, level):
    cv = selection.RepeatedKFold(n_splits=4, n_repeats=3, random_state=0)
    result = bmm_compare(MODELS, X, y, cv=cv, confidence_level=level, alpha=0.2)
    flat, ridge = (selection.cross_val_score(own, X, y, cv=cv) for own in MODELS.values())
    plain = stats.ttest_rel(flat, ridge).confidence_interval(level)
    centre = np.mean(flat - ridge)
    expected = centre + (np.array(plain) - centre) * np.sqrt(1 + 12 * 30 / 90)
    assert result["name"].tolist() == ["ridge", "flat"]
    assert_allclose([result["low"][1], result["high"][1]], expected)
    assert_allclose(result["difference"], [0, centre])
    assert_allclose(result["bmm_score"], [bmm(own, alpha=0.2) for own in (ridge, flat)])
    assert result["is_worse"].tolist() == [False, True]


def test_folds_count_by_their_rows(X, y):
    cv = selection.PredefinedSplit(np.repeat([0, 1, 2], [10, 30, 80]))
    result = bmm_compare(MODELS, X, y, cv=cv, scoring="neg_mean_squared_error")
    errors = selection.cross_val_predict(MODELS["ridge"], X, y, cv=cv) - y
    assert result["mean_score"][0] == pytest.approx(-np.mean(errors**2))


@pytest.mark.parametrize("as_generator", [False, True])
def test_identical_models_are_paired_whatever_the_splitter(X, y, as_generator):
    cv = selection.ShuffleSplit(5)
    result = bmm_compare({"a": Ridge(), "b": Ridge()}, X, y, cv=cv.split(X) if as_generator else cv)
    for key in ("difference", "low", "high", "is_worse"):
        assert result[key].tolist() == [0, 0]


class OneColumn(DummyRegressor):
    def __init__(self, column=0):
        self.column = column

    def fit(self, X, y):
        self.slope_ = X[:, self.column] @ y / (X[:, self.column] @ X[:, self.column])
        return self

    def predict(self, X):
        return self.slope_ * X[:, self.column]


@pytest.mark.slow
@pytest.mark.parametrize("n_models", [2, 10])
def test_equally_good_models_are_seldom_called_worse(rng, n_models):
    models = {column: OneColumn(column) for column in range(n_models)}
    cv, alarms = selection.ShuffleSplit(8, test_size=0.4, random_state=0), []
    for _ in range(100):
        y = rng.normal(size=60)
        X = y[:, None] + rng.normal(size=(60, n_models))
        result = bmm_compare(models, X, y, cv=cv, scoring=lambda m, X, y: -np.var(m.predict(X) - y))
        alarms.append(result["is_worse"].any())
    assert sum(alarms) <= 10  # which a rate of 5% passes 99 times in 100


def test_more_models_widen_the_interval_by_their_pairs(X, y):
    two, four = (
        bmm_compare(models, X, y) for models in (MODELS, MODELS | {1: Ridge(0.1), 2: Ridge(0.1)})
    )
    widening = (four["high"] - four["low"])[-1] / (two["high"] - two["low"])[-1]
    assert widening == pytest.approx(stats.t.ppf(1 - 0.025 / 6, 4) / stats.t.ppf(0.975, 4))


def test_groups_params_pipelines_and_workers_act_as_in_cross_validate(X, y, rng):
    models = {name: make_pipeline(StandardScaler(), Ridge(name)) for name in (1, 100)}
    options = {"groups": np.arange(120) // 10, "cv": selection.GroupKFold(3), "n_jobs": 2}
    options["params"] = {"ridge__sample_weight": rng.random(120)}
    expected = [selection.cross_val_score(own, X, y, **options).mean() for own in models.values()]
    assert_allclose(bmm_compare(models, X, y, **options)["mean_score"], expected)


def test_metadata_is_routed_to_the_splitter_and_the_models(X, y, rng, routing):
    models = {
        name: Ridge(name).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        for name in (1, 100)
    }
    params = {"groups": np.arange(120) // 10, "sample_weight": rng.random(120)}
    options = {"cv": selection.GroupKFold(3), "params": params}
    expected = [selection.cross_val_score(own, X, y, **options).mean() for own in models.values()]
    assert_allclose(bmm_compare(models, X, y, **options)["mean_score"], expected)


def test_a_search_is_not_fitted_again_and_gives_what_its_candidates_do(X, y, monkeypatch):
    labels, grid = y > 18, {"alpha": [0.1, 10, 1000]}
    metrics = ["accuracy", "roc_auc"]
    search = selection.GridSearchCV(RidgeClassifier(), grid, scoring=metrics, refit=False)
    search.fit(X, labels)
    models = {f"alpha={alpha}": RidgeClassifier(alpha) for alpha in grid["alpha"]}
    expected = pd.DataFrame(bmm_compare(models, X, labels, scoring="roc_auc"))
    monkeypatch.delattr(RidgeClassifier, "fit")
    found = pd.DataFrame(bmm_compare(search, X, labels, scoring="roc_auc"))
    pd.testing.assert_frame_equal(*(own.drop(columns="fit_time") for own in (found, expected)))
    with pytest.raises(ValueError, match=r"one of the search's metrics, .*'roc_auc'\]; got None"):
        bmm_compare(search, X, labels)


class FailsOnce(Ridge):
    def fit(self, X, y):
        if len(X) == 60:
            raise RuntimeError("not these rows")
        return super().fit(X, y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.FitFailedWarning", "ignore:Every fit")
@pytest.mark.parametrize("broken", [Ridge(-1), FailsOnce()])
def test_a_failed_model_is_reported_and_the_others_are_compared(X, y, broken):
    cv = selection.PredefinedSplit(np.repeat([0, 1, 2], [30, 30, 60]))
    with pytest.warns(UserWarning, match="'broken'"):
        result = bmm_compare({"broken": broken} | MODELS, X, y, cv=cv)
    assert_allclose(result["low"][:2], bmm_compare(MODELS, X, y, cv=cv)["low"])
    assert np.isnan(result["mean_score"][2])
    assert str(result).splitlines()[-1].split() == ["broken", "failed"]
    ax = pickle.loads(pickle.dumps(result)).plot()
    assert [own.get_text() for own in ax.get_yticklabels()] == ["ridge", "flat", "broken (failed)"]
    plt.close(ax.figure)


def test_what_cannot_be_compared_is_refused(X, y):
    grid = {"alpha": [1, 2]}
    halving = selection.HalvingGridSearchCV(Ridge(), grid).fit(X, y)
    used = selection.GridSearchCV(Ridge(), grid, cv=list(selection.KFold(3).split(X))).fit(X, y)
    for estimators, options, message in (
        ({"a": Ridge()}, {}, "at least 2 estimators"),
        (selection.GridSearchCV(Ridge(), grid), {}, "or a fitted search"),
        ({"a": Ridge(), "b": Ridge}, {}, r"estimators\['b'\] must be an estimator"),
        (MODELS, {"cv": selection.ShuffleSplit(1)}, "at least 2 folds; got 1"),
        (halving, {}, "which halves"),
        (used, {"cv": 4}, "the search's 3 folds"),
        (MODELS, {"scoring": ["r2", "neg_max_error"]}, "scoring must be one metric"),
        (MODELS, {"scoring": lambda *_: {"a": 1, "b": 2}}, "scoring must give one number"),
        (MODELS, {"confidence_level": 95}, "confidence_level"),
    ):
        with pytest.raises(ValueError, match=message):
            bmm_compare(estimators, X, y, **options)
