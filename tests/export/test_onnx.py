"""The exported graph, in ONNX Runtime, against the model itself."""

import json
import subprocess
import sys

import numpy as np
import onnx
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from sklearn import ensemble
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sklearn_bmm as sb
from sklearn_bmm import to_onnx
from sklearn_bmm._trees.nodes import _layout
from sklearn_bmm.export import _graph

LEVELS = [0.5, 0.02, 0.25, 0.9, 0.98]


def served(model, inputs, **options):
    graph = to_onnx(model, **options)
    onnx.checker.check_model(graph, full_check=True)
    assert {node.domain for node in graph.graph.node} <= {"", "ai.onnx.ml"}
    inputs = inputs if isinstance(inputs, dict) else {"X": np.asarray(inputs, dtype=np.float32)}
    values = InferenceSession(graph.SerializeToString()).run(None, inputs)
    return dict(zip([output.name for output in graph.graph.output], values, strict=True))


def assert_close(actual, expected, tolerance=1e-9):
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def hard_rows(model, rng, with_nan):
    """Rows beyond the training range, on and beside thresholds, and with NaN."""
    X = (1.4 * rng.random((150, 5)) - 0.2).astype(np.float32)
    thresholds = np.concatenate([tree.tree_.threshold for tree in model])
    on = rng.choice(thresholds[np.isfinite(thresholds)], (100, 5)).astype(np.float32)
    X[:100] = np.nextafter(on, on + rng.integers(-1, 2, on.shape).astype(np.float32))
    return np.where(rng.random(X.shape) < 0.1 * with_nan, np.float32(np.nan), X)


def random_model(rng, kind, X, y):
    def pick(*options):
        return options[rng.integers(len(options))]

    params = {"alpha": pick(0, 0.03, 1, np.inf, "auto"), "method": pick("sample", "approx")}
    params |= {"pool_size": pick(None, 1, 5, 40, 999), "keep_distinct": pick(None, True)}
    params |= {"n_draws": pick(1, 31, 1000), "random_state": 0}
    trees = {"n_estimators": pick(15, 16), "random_state": 0}
    family = pick("forest", "bag", "extra", "frozen")
    if kind == "Regressor" and family != "frozen":
        params |= {"pool_statistic": pick(None, "median"), "trend": pick(False, True)}
    if family == "forest":
        cls = sb.BMMRandomForest if kind == "Regressor" else sb.BMMRandomForestClassifier
        return cls(max_leaf_nodes=pick(None, 12), **trees | params)
    if family == "bag":
        features = {"max_features": 4, "bootstrap_features": pick(False, True)}
        return getattr(sb, f"BMMBagging{kind}")(**trees | params | features)
    inner = getattr(ensemble, f"ExtraTrees{kind}")(**trees)
    if family == "frozen":
        inner = FrozenEstimator(inner.fit(X + 0.01, y[::-1]))
    return getattr(sb, f"BMMEnsemble{kind}")(inner, **params)


@pytest.mark.parametrize("seed", range(48))
def test_regressors_over_their_options(X, y, seed, monkeypatch):
    monkeypatch.setattr(_layout, "_NODES_AND_ROWS_AT_ONCE", 1000)
    rng = np.random.default_rng(seed)
    zeros, line = (
        (rng.random(120) < 0.25) * y,
        9 * X[:, 0] + 5 * X[:, 1] + rng.exponential(size=120),
    )
    y = [y, zeros, np.c_[line, zeros, y + 40 * (X[:, 4] > 0.92)]][seed % 3]
    X[rng.random(X.shape) < 0.1 * (seed % 2)] = np.nan
    model = random_model(rng, "Regressor", X, y).fit(X, y)
    new, levels = hard_rows(model, rng, seed % 2), None
    if model.alpha in ("auto", "oob") or model.trend or hasattr(model, "oob_score_"):
        levels = LEVELS if seed % 4 else 0.3
    outputs = served(model, new, quantiles=levels)
    assert_close(outputs.pop("prediction"), model.predict(new))
    if levels:
        assert_close(outputs.pop("quantiles"), model.predict(new, quantiles=levels))
    assert not outputs


@pytest.mark.parametrize("seed", range(30))
def test_classifiers_over_their_options(X, y, seed):
    rng, three = np.random.default_rng(seed), np.digitize(y, [12, 17])
    y = [np.array(["low", "mid", "hög"])[three], 7 - 3 * three, y > 14, 1.0 * (y > 14), 0 * three][
        seed % 5
    ]
    model = random_model(rng, "Classifier", X, y).fit(X, y)
    new = hard_rows(model, rng, seed % 2)
    outputs, expected = served(model, new), model.predict_proba(new)
    assert_close(outputs["probabilities"], expected)
    is_clear = (expected > expected.max(axis=1, keepdims=True) - 1e-9).sum(axis=1) == 1
    assert outputs["label"][is_clear].tolist() == model.predict(new)[is_clear].tolist()


def test_a_tied_vote_gets_the_models_label(X, rng):
    model = sb.BMMRandomForestClassifier(4, alpha=0.3, random_state=0).fit(
        X, rng.integers(2, size=120)
    )
    new = rng.random((100, 5))
    assert (model.predict_proba(new) == 0.5).any()
    assert_array_equal(served(model, new)["label"], model.predict(new))


@pytest.mark.usefixtures("routing")
def test_bagged_trees_that_missed_a_class(X, y):
    tree = DecisionTreeClassifier().set_fit_request(sample_weight=False)
    bag = sb.BMMBaggingClassifier(tree, max_samples=3, alpha=1, random_state=0)
    bag.fit(X, np.digitize(y, [12, 17]))
    assert_close(served(bag, X)["probabilities"], bag.predict_proba(X))


def test_single_leaves_one_tree_a_vote_and_great_depth(X, y):
    vote = ensemble.VotingRegressor(
        [(str(d), DecisionTreeRegressor(max_depth=d)) for d in (1, 2, 3)]
    )
    for model in (
        sb.BMMRandomForest(3, min_samples_split=999, alpha=1),
        sb.BMMRandomForest(1, alpha=1),
        sb.BMMEnsembleRegressor(vote),
    ):
        assert_close(served(model.fit(X, y), X)["prediction"], model.predict(X))
    X = np.arange(1500.0)[:, None]
    deep = sb.BMMRandomForest(1, bootstrap=False, alpha=1).fit(X, X[:, 0] % 2)
    assert deep[0].get_depth() > sys.getrecursionlimit()
    assert_array_equal(served(deep, X)["prediction"], X[:, 0] % 2)


def test_nodes_below_the_answer_are_left_out_and_names_are_recorded(X, y):
    frame, forest = pd.DataFrame(X, columns=list("abcdé")), sb.BMMRandomForest(9, alpha=np.inf)
    plain, pooled = (to_onnx(forest.set_params(pool_size=size).fit(frame, y)) for size in (1, 24))
    assert pooled.ByteSize() < plain.ByteSize() / 5
    metadata = {entry.key: entry.value for entry in pooled.metadata_props}
    assert json.loads(metadata["feature_names"]) == list("abcdé")
    assert metadata["sklearn_bmm_version"] == pooled.producer_version == sb.__version__


@pytest.mark.slow
def test_what_cannot_be_exported_names_a_way_out(X, y, monkeypatch):
    forest = sb.BMMRandomForest(3, alpha=1)
    with pytest.raises(NotFittedError):
        to_onnx(forest)
    for model, options, message in [
        (clone(forest).set_params(method="exact"), {}, "Refit with method='sample'"),
        (sb.BMMBaggingRegressor(Ridge(), alpha=1), {}, "got Ridge. Serve it"),
        (GridSearchCV(forest, {"alpha": [1]}, cv=2), {}, "best_estimator_"),
        (sb.BMMRandomForestClassifier(3), {"quantiles": 0.5}, "None for a classifier"),
        (forest, {"quantiles": 0.5}, "needs held-out rows"),
        (forest, {"quantiles": 5}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            to_onnx(model.fit(X, y > 14), **options)
    if "categorical_features" in forest.get_params():
        with pytest.raises(ValueError, match="categorical_features=None"):
            to_onnx(clone(forest).set_params(categorical_features=[0]).fit(np.floor(3 * X), y))
    monkeypatch.setattr(_graph, "_MOST_BYTES", to_onnx(forest.fit(X, y)).ByteSize() - 3000)
    with pytest.raises(ValueError, match=r"2 GiB.*pool_size"):
        to_onnx(forest)


def test_onnx_is_needed_only_to_export():
    code = """import sys; sys.modules["onnx"] = None
from sklearn_bmm import BMMRandomForest, to_onnx
to_onnx(BMMRandomForest(1).fit([[0]], [0]))"""
    assert (
        "'onnx' extra"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def test_dates_as_classes_are_refused(X, y):
    days = np.datetime64("2020-01-01", "ns") + np.timedelta64(1, "D") * (y > 14)
    with pytest.raises(ValueError, match="numbers or text as classes"):
        to_onnx(sb.BMMRandomForestClassifier(3, alpha=1).fit(X, days))
