import copy
import pickle
import pickletools

import joblib
import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from scipy.sparse import csr_array
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMEnsembleRegressor,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
    TableEncoder,
    compact,
    to_onnx,
)
from sklearn_bmm._utils import Archive
from sklearn_bmm.inspection import oob_permutation_importance, shap_values

X, Y = make_friedman1(500, n_features=6, noise=1.0, random_state=0)
NEW = make_friedman1(300, n_features=6, random_state=1)[0]
LABELS = np.array(["low", "mid", "high"])[np.digitize(Y, [12, 17])]
TWIST = 40 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5) + Y / 20
CASES = {
    "plain": (BMMRandomForest(25, oob_score=True, alpha=1), Y),
    "exact": (BMMRandomForest(6, method="exact", pool_size=9, pool_statistic="median", alpha=1), Y),
    "tuned": (BMMRandomForest(20, alpha="auto", trend="auto"), np.exp(Y / 4)),
    "outputs": (BMMRandomForest(20, alpha="auto", trend=True), np.c_[Y, Y * (X[:, 5] > 0.7)]),
    "constant": (BMMRandomForest(3, alpha=1), np.ones(500)),
    "two forests": (BMMBoostedForest(20), TWIST),
    "a mass at zero": (BMMBoostedForest(20), np.maximum(TWIST, 0)),
    "one output corrected": (BMMBoostedForest(20), np.c_[TWIST, Y[::-1]]),
    "extra": (BMMEnsembleRegressor(ExtraTreesRegressor(5), method="approx"), Y),
    "bag": (BMMBaggingRegressor(n_estimators=12, max_features=4, alpha="auto", trend=False), Y),
    "classes": (BMMRandomForestClassifier(15), LABELS),
    "a rare class": (BMMBaggingClassifier(max_samples=60), np.r_[["rare"], LABELS[1:]]),
    "blend": (BMMBoostedForestClassifier(20), TWIST > 1),
    "blend of three": (BMMBoostedForestClassifier(20), LABELS.astype(object)),
}


def answers(model, rows):
    if is_classifier(model):
        return [model.predict(rows), model.predict_proba(rows)]
    try:
        asked = [model.predict_interval(rows), model.predict_cdf(rows, [0, 1, 14])]
    except ValueError as error:
        return [model.predict(rows), str(error)]
    return [*model.predict(rows, return_std=True), *asked]


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(one, other, strict=True)


@pytest.fixture(scope="module", params=CASES)
def pair(request):
    model, y = CASES[request.param]
    model = clone(model).set_params(random_state=0).fit(X, y)
    before = pickle.dumps(model)
    small = pickle.loads(pickle.dumps(compact(model)))
    assert pickle.dumps(model) == before
    return model, small


@pytest.fixture(scope="module")
def small():
    return compact(BMMBoostedForest(20, random_state=0).fit(X, Y))


def test_it_answers_the_same(pair, without_numba):
    model, small = pair
    first = getattr(model, "forest_", model).estimators_[0].tree_
    at_thresholds = np.float32(first.threshold[first.feature >= 0][:40, None]) + np.zeros(6)
    with_gaps = np.where(NEW > 0.9, np.nan, NEW)[:20]
    for rows in (NEW[:1], np.r_[NEW, at_thresholds], csr_array(NEW[:9]), with_gaps):
        assert_same(answers(small, rows), answers(model, rows))
    assert_same(without_numba(answers, small, NEW[:9]), without_numba(answers, model, NEW[:9]))
    if hasattr(model, "feature_importances_"):
        assert_array_equal(small.feature_importances_, model.feature_importances_)


def test_its_pickle_is_small_and_names_only_its_class(pair):
    model, small = pair
    small.predict(NEW)
    stored = pickle.dumps(small)
    assert len(stored) < len(pickle.dumps(model)) / 3 or len(stored) < 70_000  # the BMM's draws
    assert [code.name for code, *_ in pickletools.genops(stored)].count("STACK_GLOBAL") == 1
    assert b"sklearn_bmm." not in stored


def test_it_is_exported_and_explained(pair):
    model, small = pair
    if getattr(model, "method", "") == "exact":
        pytest.skip("no graph solves the integral")
    levels = [0.2, 0.8] if len(answers(model, NEW[:1])) == 4 else None
    session = InferenceSession(to_onnx(small, NEW[:9], quantiles=levels).SerializeToString())
    served = session.run(None, {"X": NEW})[-1]
    expected = model.predict_quantiles(NEW, levels) if levels else answers(model, NEW)[0]
    assert_allclose(
        served, model.predict_proba(NEW) if is_classifier(model) else expected, atol=1e-9
    )
    found = [shap_values(m, NEW[:1], X[:5], n_permutations=2, random_state=0) for m in pair]
    assert_array_equal(found[0].values, found[1].values)


def test_a_raw_frame(rng):
    frame = pd.DataFrame({"shop": rng.integers(0, 40, 500).astype(str), "x": X[:, 0]})
    frame["on"] = pd.date_range("2020-01-01", periods=500, tz="Europe/Rome")
    y = frame["shop"].astype(int) % 7 + Y / 9
    for model in (BMMBoostedForest(15), make_pipeline(TableEncoder(), BMMRandomForest(5, alpha=1))):
        small = pickle.loads(pickle.dumps(compact(model.fit(frame, y))))
        assert_array_equal(small.predict(frame), model.predict(frame))
        assert_array_equal(small.feature_names_in_, list(frame))
        to_onnx(small, frame[:20])
        with pytest.raises(ValueError, match="shop"):
            small.predict(frame[["x", "on"]])
        with pytest.raises(ValueError, match="use the full model"):
            oob_permutation_importance(small, frame, y)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (make_pipeline(StandardScaler(), BMMRandomForest(8, n_draws=20, alpha=1)), Y),
        (GridSearchCV(BMMRandomForest(8, n_draws=20, alpha=1), {"alpha": [0.1, 1]}, cv=2), Y),
        (
            BMMInlierRegressor(
                make_pipeline(StandardScaler(), BMMRandomForest(12, n_draws=20, alpha=1))
            ),
            Y,
        ),
        (CalibratedClassifierCV(BMMRandomForestClassifier(8, alpha=np.inf), cv=2), LABELS),
    ],
)
def test_inside_other_estimators(model, y):
    small = compact(model.fit(X, y))
    assert type(small) is type(model)
    assert_array_equal(small.predict(NEW), model.predict(NEW))
    assert len(pickle.dumps(small)) < len(pickle.dumps(model)) / 5


def test_an_inlier_regressor_forgets_its_training_rows():
    model = BMMInlierRegressor(BMMRandomForest(25, oob_score=True, n_draws=20, alpha=1)).fit(X, Y)
    small = compact(model)
    assert_array_equal(small.predict_interval(NEW), model.predict_interval(NEW))
    assert b"numpy" not in pickle.dumps(small)
    with pytest.raises(AttributeError, match="full model"):
        _ = small.inlier_mask_


@pytest.mark.usefixtures("routing")
def test_a_pipeline_still_routes_quantiles_to_it():
    forest = BMMRandomForest(25, oob_score=True, n_draws=20, alpha=1).set_predict_request(
        quantiles=True
    )
    model = make_pipeline(StandardScaler(), forest).fit(X, Y)
    small = pickle.loads(pickle.dumps(compact(model)))
    assert_array_equal(small.predict(NEW, quantiles=0.3), model.predict(NEW, quantiles=0.3))


def test_what_cannot_be_made_smaller_is_kept_whole(small):
    class Doubled(BMMRandomForest):
        def predict(self, X):
            return 2 * super().predict(X)

    for model in (BMMBaggingRegressor(Ridge(), alpha=1).fit(X, Y), Doubled(3).fit(X, Y), small):
        kept = compact(model)
        assert (type(kept), kept is model) == (type(model), False)
        assert_array_equal(kept.predict(NEW), model.predict(NEW))


def test_what_is_refused():
    with pytest.raises(NotFittedError):
        compact(BMMRandomForest(alpha=1))
    with pytest.raises(ValueError, match=r"of this package.*got RandomForestRegressor"):
        compact(RandomForestRegressor(2).fit(X, Y))
    with pytest.raises(ValueError, match="estimator must be a fitted estimator; got 'model'"):
        compact("model")


def test_it_refuses_the_rows_that_the_full_model_refuses(small):
    for rows, message in ((NEW[:, :5], "has 5 features"), (NEW + np.inf, "infinity")):
        with pytest.raises(ValueError, match=message):
            small.predict(rows)


def test_what_needs_the_full_model_says_so(small):
    assert not hasattr(small, "estimators_")
    for ask in (
        lambda: small.estimators_,
        lambda: small.fit(X, Y),
        lambda: small.set_params(warm_start=True),
        lambda: oob_permutation_importance(small, X, Y),
    ):
        with pytest.raises((ValueError, AttributeError), match="se the full model"):
            ask()


def test_other_ways_to_store_it(small, tmp_path):
    joblib.dump(small, tmp_path / "model")
    archive = skops.io.dumps(small)
    assert skops.io.get_untrusted_types(data=archive) == ["sklearn_bmm.CompactRegressor"]
    for restored in (
        joblib.load(tmp_path / "model", mmap_mode="r"),
        skops.io.loads(archive, trusted=["sklearn_bmm.CompactRegressor"]),
        copy.deepcopy(small).set_params(n_jobs=2),
    ):
        assert_same(answers(restored, NEW), answers(small, NEW))


def test_a_changed_byte_is_noticed_on_loading(small, rng):
    stored = pickle.dumps(small)
    for place in rng.integers(len(stored) // 4, len(stored) - 50, 20):
        damaged = bytearray(stored)
        damaged[place] ^= 1
        with pytest.raises(ValueError, match="compact model is damaged"):
            pickle.loads(damaged)
    with pytest.raises(ValueError, match="Upgrade sklearn-bmm"):
        type(small)().__setstate__(small.__getstate__() | {"format_version_": 99})


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("n_nodes", lambda sizes: sizes + 2),
        ("n_nodes", lambda sizes: np.r_[sizes[0] + 2, sizes[1] - 2, sizes[2:]]),
        ("is_split", lambda bits: np.r_[np.uint8(bits[0] & 127), bits[1:]]),
        ("is_split", lambda bits: bits[::-1]),
        ("tests", lambda tests: tests + np.uint64(2**39)),
        ("tests", lambda tests: tests[:-1]),
        ("test_codes", lambda planes: planes[:, 1:]),
        ("answers", lambda table: table[:-1]),
        ("answers", lambda table: np.c_[table, table]),
    ],
)
def test_a_wrong_index_behind_a_right_checksum_is_never_followed(name, change):
    small = compact(BMMRandomForest(3, random_state=0, alpha=1).fit(X, Y))
    state = small.__getstate__()
    value = Archive(*state["archive"]).value()
    trees = value["model"]["trees"][0]
    trees[name] = change(trees[name])
    small.__setstate__(state | {"archive": list(Archive.of(value))})
    with pytest.raises(ValueError, match="compact model is damaged"):
        small.predict(NEW)


@pytest.mark.parametrize("value", [object(), {1}, np.datetime64("2020"), np.array([1j], object)])
def test_what_cannot_be_stored_is_refused(value):
    with pytest.raises(ValueError, match="compact cannot store"):
        Archive.of({"model": [value]})
