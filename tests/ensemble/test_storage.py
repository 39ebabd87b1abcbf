import copy
import gzip
import io
import pickle
import warnings
from itertools import chain
from pathlib import Path

import joblib
import pandas as pd
import pytest
import sklearn
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.utils.metadata_routing import get_routing_for_object

import sklearn_bmm
from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMStackingRegressor,
)
from sklearn_bmm.inspection import oob_permutation_importance

STORED = Path(__file__).parent / "stored"
PUBLIC = {f"sklearn_bmm.{name}" for name in sklearn_bmm.__all__}


@pytest.fixture(params=["forest", "pooled", "bag", "wrapper", "boosted", "constrained", "stack"])
def fitted(request, X, y):
    model = {
        "forest": BMMRandomForest(25, alpha="oob", oob_score=True, random_state=0),
        "pooled": BMMRandomForest(
            25, alpha="auto", pool_size=4, pool_statistic="median", trend=False
        ),
        "bag": BMMBaggingRegressor(alpha=0.1),
        "wrapper": BMMEnsembleRegressor(ExtraTreesRegressor(5), method="exact"),
        "boosted": BMMBoostedForest(10),
        "constrained": BMMBoostedForest(10, monotonic_cst=[0, 0, 0, 1, 0]),
        "stack": BMMStackingRegressor(["boosting", "kernel", "net"], cv=2),
    }[request.param]
    model.fit(X, y).predict(X[:2])
    return model


def test_round_trips(X, fitted, tmp_path):
    joblib.dump(fitted, tmp_path / "model")
    archive = skops.io.dumps(fitted)
    untrusted = skops.io.get_untrusted_types(data=archive)
    assert {name for name in untrusted if "bmm" in name} <= PUBLIC
    for restored in (
        pickle.loads(pickle.dumps(fitted)),
        copy.deepcopy(fitted),
        joblib.load(tmp_path / "model", mmap_mode="r"),
        skops.io.loads(archive, trusted=untrusted),
    ):
        assert_array_equal(restored.predict(X), fitted.predict(X))


def test_a_pickle_names_only_public_classes(fitted):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(fitted))).load()
    assert f"sklearn_bmm.{type(fitted).__name__}" in named
    assert {name for name in named if "bmm" in name} <= PUBLIC


def test_a_newer_format_is_refused(fitted):
    fitted.format_version_ += 1
    with pytest.raises(ValueError, match=r"format version 9.*Upgrade sklearn-bmm"):
        pickle.loads(pickle.dumps(fitted))


def check_answers(answers):
    for model, method, arguments, rows, expected in answers:
        table = pd.DataFrame(rows) if isinstance(rows, dict) else rows
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*that fit never saw")  # they are asked on purpose
            assert_allclose(getattr(model, method)(table, **arguments), expected, 1e-9, 1e-12)


@pytest.mark.parametrize("version", ["1.6.0", "1.10.0"])
def test_compact_models_of_any_scikit_learn_predict_the_same(version):
    paths = sorted(STORED.glob(f"compact-*-{version}.pkl.gz"))
    assert paths
    for path in paths:
        check_answers(pickle.loads(gzip.decompress(path.read_bytes())))


@pytest.mark.parametrize("path", sorted(STORED.glob("format-*")), ids=lambda path: path.name)
def test_stored_models_predict_the_same(path):
    if not path.name.endswith(f"sklearn-{sklearn.__version__}.pkl.gz"):
        pytest.skip("stored with another scikit-learn")
    X, models_and_predictions, *later = pickle.loads(gzip.decompress(path.read_bytes()))
    check_answers(chain(*later[1:]))  # since format 6
    for model, method, expected in chain(*later[:1]):  # since format 2
        assert_allclose(getattr(model, method)(X), expected, rtol=1e-12, atol=1e-15)
    for model, predictions in models_and_predictions:
        assert_allclose(
            model.predict(X),
            predictions,
            rtol=1e-7 if getattr(model, "method_", "") == "exact" else 1e-12,
        )


@pytest.mark.parametrize("path", sorted(STORED.glob("frames-*")), ids=lambda path: path.name)
def test_stored_models_of_frames_read_their_columns_as_they_did(path):
    if not path.name.endswith(f"sklearn-{sklearn.__version__}.pkl.gz"):
        pytest.skip("stored with another scikit-learn")
    answers, columns, y, importances = pickle.loads(gzip.decompress(path.read_bytes()))
    check_answers(answers)
    for model, expected in importances:
        found = oob_permutation_importance(model, pd.DataFrame(columns), y, random_state=0)
        assert_allclose(found.importances_mean, expected, atol=1e-9)


@pytest.mark.parametrize("path", sorted(STORED.glob("parts-*")), ids=lambda path: path.name)
def test_stored_stacks_and_rescaled_models_predict_the_same(path):
    if not path.name.endswith(f"sklearn-{sklearn.__version__}.pkl.gz"):
        pytest.skip("stored with another scikit-learn")
    check_answers(pickle.loads(gzip.decompress(path.read_bytes())))


@pytest.mark.usefixtures("routing")
def test_format_1_is_migrated_and_refits():
    path = STORED / f"format-1-sklearn-{sklearn.__version__}.pkl.gz"
    if not path.exists():
        pytest.skip("none was stored with this scikit-learn")
    X, y = make_friedman1(60, n_features=5, noise=1.0, random_state=0)
    *models, _search = (model for model, _ in pickle.loads(gzip.decompress(path.read_bytes()))[1])
    for model in models:
        assert (model.format_version_, model.pool_size_, model.pool_statistic_) == (8, 1, "mean")
        with pytest.raises(ValueError, match="none on record"):
            model.predict_interval(X)
        assert vars(model).keys() <= vars(clone(model).fit(X, y)).keys()
    with pytest.raises(ValueError, match="Refit with warm_start=False"):  # its rows are unknown
        models[0].set_params(n_estimators=30, warm_start=True).fit(X, y)
    for model in models[1:]:
        before = model.predict(X)
        assert_allclose(model.fit(X, y).predict(X), before, rtol=1e-7)
        assert model.set_params(alpha="auto", cv=2).fit(X, y).pool_path_


@pytest.mark.usefixtures("routing")
def test_an_unfitted_model_of_format_1_keeps_its_requests(X, y):
    state = BMMRandomForest(3, alpha=1).set_fit_request(sample_weight="size").__getstate__()
    for name in ("pool_size", "pool_statistic", "keep_distinct", "trend", "cv"):
        del state[name]
    (request,) = (value for value in state.values() if hasattr(value, "fit"))
    del request.fit.requests["groups"]
    request.score.requests["sample_weight"] = None
    model = BMMRandomForest.__new__(BMMRandomForest)
    model.__setstate__(state)
    expected = BMMRandomForest(3, alpha=1, trend=False).set_fit_request(sample_weight="size")
    assert model.get_params() == expected.get_params()
    assert str(get_routing_for_object(model)) == str(get_routing_for_object(expected))


def test_format_2_is_migrated_and_goes_on():
    path = STORED / f"format-2-sklearn-{sklearn.__version__}.pkl.gz"
    if not path.exists():
        pytest.skip("none was stored with this scikit-learn")
    X, y = make_friedman1(60, n_features=5, noise=1.0, random_state=0)
    _, regressors, calls = pickle.loads(gzip.decompress(path.read_bytes()))
    tuned, median = (model for model, _ in regressors[4:6])
    for model, *_ in regressors[:-1] + calls:
        assert (model.format_version_, model.keep_distinct_, model.trend_) == (8, False, None)
        assert clone(model).get_params()["keep_distinct"] is None
    fresh = clone(tuned).fit(X, y)
    assert vars(tuned).keys() == vars(fresh).keys()
    assert_allclose(tuned.predict(X, return_std=True)[1], fresh.predict(X, return_std=True)[1], 0.1)
    assert_array_equal(tuned.predict(X, quantiles=[0.25, 0.75]), tuned.predict_interval(X, 0.5))
    before = median.predict_members(X)
    median.set_params(n_estimators=6, warm_start=True).fit(X, -y)
    assert_array_equal(median.predict_members(X)[:, :5], before)
