"""Things that people do with scikit-learn's forests, and what they are told when it cannot work."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest


class SmallBMM(BMMRandomForest):
    def __init__(self, n_estimators=25):
        super().__init__(n_estimators, alpha=np.inf, oob_score=True, random_state=0)


class SmallForest(RandomForestRegressor):
    def __init__(self, n_estimators=25):
        super().__init__(n_estimators, oob_score=True)


@pytest.mark.parametrize(
    "model", [SmallBMM(), BMMEnsembleRegressor(SmallForest(), alpha=np.inf, random_state=0)]
)
def test_a_subclass_with_a_smaller_constructor(X, y, model):
    expected = RandomForestRegressor(25, oob_score=True, random_state=0).fit(X, y)
    assert "Small" in repr(model)
    fitted = clone(model).fit(X, y)
    assert_allclose(fitted.predict(X), expected.predict(X))
    assert fitted.oob_score_ == pytest.approx(expected.oob_score_)


def test_a_bag_of_wrapped_votes_with_a_member_that_takes_no_weights(X, y):
    vote = VotingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())])
    model = BMMEnsembleRegressor(vote, alpha=np.inf)
    bag = BaggingRegressor(model, 3, random_state=0).fit(X, y)
    expected = [clone(vote).fit(X[rows], y[rows]).predict(X) for rows in bag.estimators_samples_]
    assert_allclose(bag.predict(X), np.mean(expected, axis=0))
    with pytest.raises(TypeError, match=r"sample.weight"):
        model.fit(X, y, sample_weight=y)


@pytest.mark.parametrize("wrap", [np.array, list, pd.Series, lambda a: np.array(a, dtype=object)])
def test_numbers_written_as_text(X, y, wrap):
    forest, text = BMMRandomForest(25, alpha="oob", random_state=0), wrap(y.astype(str).tolist())
    assert_array_equal(forest.fit(X, text, text).predict(X), forest.fit(X, y, y).predict(X))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", ["forest", "bag", "wrapper"])
def test_a_warm_start_with_a_random_state_grows_sklearns_trees(X, y, kind, shared):
    def grow(cls, wrap=False):
        np.random.seed(0)  # noqa: NPY002
        state = None if shared else np.random.RandomState(0)
        inner = cls(n_estimators=3, warm_start=True, random_state=state)
        model = (BMMEnsembleRegressor(inner) if wrap else inner).fit(X, y)
        inner.set_params(n_estimators=6)
        return [member.predict(X) for member in model.fit(X, y)]

    ours, theirs = {
        "forest": (BMMRandomForest, RandomForestRegressor),
        "bag": (BMMBaggingRegressor, BaggingRegressor),
        "wrapper": (RandomForestRegressor, RandomForestRegressor),
    }[kind]
    assert_array_equal(grow(ours, kind == "wrapper"), grow(theirs))


@pytest.mark.usefixtures("routing")
def test_a_request_of_none_is_kept(X, y):
    inner = RandomForestRegressor(2).set_fit_request(sample_weight=True)
    for model in (BMMRandomForest(2, alpha=1), BMMEnsembleRegressor(inner)):
        model.set_fit_request(sample_weight=None).set_score_request(sample_weight=True)
        with pytest.raises(UnsetMetadataPassedError):
            GridSearchCV(model, {"alpha": [1]}).fit(X, y, sample_weight=y)


def test_a_deprecated_criterion_is_silent_after_fit(X, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        model = make_pipeline(BMMRandomForest(2, criterion="friedman_mse", alpha=np.inf))
        model.fit(pd.DataFrame(X).add_prefix("x"), y)
    frame = pd.DataFrame(X).add_prefix("x")
    assert_allclose(model.predict(frame), model[-1].ensemble_.predict(frame))


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
@pytest.mark.parametrize("routed", [False, True])
def test_an_unknown_keyword_is_called_that(X, y, cls, routed, request):
    if routed:
        request.getfixturevalue("routing")
    with pytest.raises(TypeError, match=r"unexpected keyword argument\(s\) \['sideways'\]"):
        cls(n_estimators=2).fit(X, y).predict(X, sideways=0.5)


@pytest.mark.parametrize(
    ("outer", "advice"),
    [
        (make_pipeline(StandardScaler(), RandomForestRegressor(2)), "last step"),
        (GridSearchCV(RandomForestRegressor(2), {"max_depth": [2]}), "best_estimator_"),
    ],
)
def test_a_trained_pipeline_or_search_is_told_what_to_wrap(X, y, outer, advice):
    with pytest.raises(ValueError, match=advice):
        BMMEnsembleRegressor(FrozenEstimator(outer.fit(X, y))).fit(X, y)


@pytest.mark.parametrize(
    "selector",
    [
        make_column_transformer((StandardScaler(), ["x0"])),
        make_column_transformer((StandardScaler(), make_column_selector("x0"))),
        FunctionTransformer(lambda table: table[["x0"]]),
        FunctionTransformer(lambda table: table.drop(columns="x0")),
    ],
)
def test_a_bagged_pipeline_is_told_that_it_gets_arrays(X, y, selector):
    with pytest.raises(ValueError, match="receive arrays"):
        BMMBaggingRegressor(make_pipeline(selector, Ridge()), alpha=1).fit(
            pd.DataFrame(X).add_prefix("x"), y
        )


AUTOLOGGING = """
import warnings, mlflow, mlflow.sklearn
from sklearn.pipeline import make_pipeline
from sklearn.linear_model import Ridge
from sklearn_bmm import BMMInlierRegressor, BMMRandomForest, BMMStackingRegressor

def report(model):
    X = [[row % 7, row] for row in range(120)]
    model.fit(X, [first * second for first, second in X])
    run = mlflow.last_active_run()
    print("result", run and run.data.tags["estimator_name"])

mlflow.sklearn.autolog(log_models=False, log_datasets=False)
for model in BMMRandomForest(5), BMMStackingRegressor(["forest", "boosting"]), BMMInlierRegressor():
    report(model)
report(make_pipeline(BMMRandomForest(2)))
report(Ridge())
"""


@pytest.mark.slow
def test_mlflow_logs_none_of_our_inner_models(tmp_path):
    local = {
        "MLFLOW_TRACKING_URI": (tmp_path / "runs").as_uri(),
        "MLFLOW_ALLOW_FILE_STORE": "true",
        "MLFLOW_DISABLE_TELEMETRY": "true",
    }
    command = [sys.executable, "-c", AUTOLOGGING]
    run = subprocess.run(
        command, env=os.environ | local, cwd=tmp_path, capture_output=True, text=True
    )
    assert [line[7:] for line in run.stdout.splitlines() if line.startswith("result")] == [
        *["None"] * 3,
        "Pipeline",
        "Ridge",
    ], run.stderr
