"""A stack in service: compact, as a graph and explained. The oracle is the full model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.inspection import permutation_importance
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_bmm import (
    BMMBoostedForest,
    BMMStackingClassifier,
    BMMStackingRegressor,
    TableEncoder,
    compact,
    to_onnx,
)
from sklearn_bmm._learners import _histogram_adapter, _kernel
from sklearn_bmm._learners._histogram_boosting import HistogramTrees
from sklearn_bmm._model import NewTable
from sklearn_bmm.inspection import oob_permutation_importance

PARTS = ["boosting", "kernel", "net"]


def frame(rng, n=600):
    X, y = make_friedman1(n, n_features=6, noise=0.5, random_state=int(rng.integers(2**31)))
    X = pd.DataFrame(X, columns=list("abcdef")).assign(shop=rng.choice(list("pqrs"), n))
    X.loc[::9, "e"] = np.nan
    return X, y + 4 * (X["shop"] == "p").to_numpy()


@pytest.mark.parametrize(
    "parts", [*([part] for part in PARTS), pytest.param(None, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("target", ["number", "two numbers", "two classes", "three classes"])
def test_the_compact_stack_and_its_graph_answer_as_it_does(parts, target, rng, monkeypatch):
    monkeypatch.setattr(_kernel, "_ROWS_OF_A_BLOCK", 90)
    X, y = frame(rng, 300)
    y = {
        "number": y,
        "two numbers": np.c_[y, X["f"]],
        "two classes": y > 15,
        "three classes": np.digitize(y, [12, 18]),
    }[target]
    kind = BMMStackingClassifier if "classes" in target else BMMStackingRegressor
    model = kind(parts, cv=3, random_state=0).fit(X[:250], y[:250])
    new = X[250:].copy()
    new.loc[250, "a"], new.loc[251, "d"], new.loc[252, "shop"] = np.nan, 9999, "new"
    small = pickle.loads(pickle.dumps(compact(model)))
    method = "predict_proba" if "classes" in target else "predict_interval"
    assert_allclose(getattr(small, method)(new), getattr(model, method)(new), rtol=1e-12)
    assert_allclose(getattr(model, method)(new[3:4]), getattr(model, method)(new)[3:4], rtol=1e-9)
    assert b"sklearn.ensemble" not in pickle.dumps(small)
    to_onnx(small, new, quantiles=None if "classes" in target else [0.05, 0.95])  # which compares


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_the_adapter_gives_the_boosters_own_predictions(n_classes, rng):
    X = rng.normal(size=(900, 4)).astype(np.float32)
    X[rng.random(X.shape) < 0.1], X[:, 1] = np.nan, np.nan
    y = np.nan_to_num(X[:, 0]) + 2 * np.isnan(X[:, 2]) + rng.normal(size=900)
    is_used = np.array([True, False, True, True])
    booster = (HistGradientBoostingClassifier if n_classes else HistGradientBoostingRegressor)(
        max_iter=20
    )
    booster.fit(
        X[:600, is_used],
        1 + np.digitize(y[:600], [0, 1][: n_classes - 1]) if n_classes else y[:600],
    )
    plain = HistogramTrees(booster, is_used, n_classes + 1)  # of which the first is absent
    own = plain.for_new_rows()
    assert own.foreign_part is None
    assert_allclose(own.predict(NewTable(X))[..., 0], plain.outputs(X), atol=1e-12)


def test_a_ratio_is_learnt_from_few_rows_and_a_zero_divisor_is_served(rng):
    X = rng.lognormal(sigma=2, size=(900, 8))
    y = np.sign(X[:, 2] - X[:, 5])
    X[-3:, [2, 5]] = [0, 0], [1, 0], [1e30, 1e-30]
    model = BMMStackingRegressor(["boosting"], random_state=0).fit(X[:400], y[:400])
    plain = HistGradientBoostingRegressor().fit(X[:400], y[:400])
    assert 1 - model.score(X[400:], y[400:]) < (1 - plain.score(X[400:], y[400:])) / 2
    to_onnx(model, X[-20:])  # which compares


def test_trees_that_cannot_be_read_still_predict_and_are_refused_by_name(rng, monkeypatch):
    real = _histogram_adapter.packed_trees
    monkeypatch.setattr(
        _histogram_adapter,
        "packed_trees",
        lambda own: real(own)._replace(answers=real(own).answers + 1),
    )
    X, y = frame(rng)
    model = BMMStackingRegressor(["boosting"], random_state=0).fit(X[:400], y[:400])
    assert model.score(X[400:], y[400:]) > 0.6
    for tool in (compact, to_onnx):
        with pytest.raises(ValueError, match="'boosting'"):
            tool(model)


def test_a_users_part_is_kept_by_compact_and_refused_by_to_onnx(rng):
    X, y = frame(rng)
    model = BMMStackingRegressor([("line", Ridge(), "encoded")], random_state=0).fit(X, y)
    small = pickle.loads(pickle.dumps(compact(model)))
    assert_array_equal(small.predict_interval(X), model.predict_interval(X))
    with pytest.raises(ValueError, match="'line', a Ridge"):
        to_onnx(small)


def test_the_refusal_of_free_text_names_a_way_that_works(rng):
    words = ["".join(own) for own in rng.choice(list("abcdefgh"), (25, 6))] + ["good"]
    notes = [" ".join(rng.choice(words, 9)) for _ in range(600)]
    X, y = pd.DataFrame({"note": notes}), np.array([5.0 * ("good" in note) for note in notes])
    with pytest.raises(ValueError, match=r"make_pipeline\(TableEncoder"):
        to_onnx(BMMBoostedForest(10, random_state=0).fit(X, y))
    model = make_pipeline(TableEncoder(target_type="continuous"), BMMBoostedForest(10)).fit(X, y)
    session = InferenceSession(to_onnx(model[-1]).SerializeToString())
    (served,) = session.run(None, {"X": model[0].transform(X).astype(np.float32)})
    assert_allclose(served, model.predict(X), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        *(
            BMMStackingRegressor([part], random_state=0)
            for part in [*PARTS, ("line", Ridge(), "encoded")]
        ),
        BMMBoostedForest(20, monotonic_cst={"d": 1}, random_state=0),
        BMMBoostedForest(20, oob_loss="poisson", random_state=0),
    ],
)
def test_held_out_importances_are_those_of_new_rows(model, rng):
    X, y = frame(rng, 2400)
    y = np.maximum(y, 0)
    found = oob_permutation_importance(model.fit(X[:900], y[:900]), X[:900], y[:900], n_repeats=2)
    expected = permutation_importance(model, X[900:], y[900:], n_repeats=2, random_state=0)
    assert_allclose(found.importances_mean, expected.importances_mean, rtol=0.3, atol=0.03)
    assert abs(found.importances_mean[5]) < 0.015
