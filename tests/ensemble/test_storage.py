import copy
import gzip
import io
import pickle
from pathlib import Path

import joblib
import pytest
import sklearn
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesRegressor

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=["forest", "bag", "wrapper"])
def fitted(request, X, y):
    model = {
        "forest": BMMRandomForest(25, alpha="oob", oob_score=True, random_state=0),
        "bag": BMMBaggingRegressor(alpha=0.1),
        "wrapper": BMMEnsembleRegressor(ExtraTreesRegressor(5), method="exact"),
    }[request.param]
    model.fit(X, y).predict(X[:2])
    return model


def test_round_trips(X, fitted, tmp_path):
    joblib.dump(fitted, tmp_path / "model")
    archive = skops.io.dumps(fitted)
    untrusted = skops.io.get_untrusted_types(data=archive)
    assert [name for name in untrusted if "bmm" in name] == [f"sklearn_bmm.{type(fitted).__name__}"]
    for restored in (
        pickle.loads(pickle.dumps(fitted)),
        copy.deepcopy(fitted),
        joblib.load(tmp_path / "model", mmap_mode="r"),
        skops.io.loads(archive, trusted=untrusted),
    ):
        assert_array_equal(restored.predict(X), fitted.predict(X))


def test_a_pickle_names_only_the_public_class(fitted):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(fitted))).load()
    assert {name for name in named if "bmm" in name} == {f"sklearn_bmm.{type(fitted).__name__}"}


def test_a_newer_format_is_refused(fitted):
    fitted.format_version_ += 1
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade sklearn-bmm"):
        pickle.loads(pickle.dumps(fitted))


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pkl.gz")), ids=lambda path: path.name)
def test_stored_models_predict_the_same(path):
    if not path.name.endswith(f"sklearn-{sklearn.__version__}.pkl.gz"):
        pytest.skip("stored with another scikit-learn")
    X, models_and_predictions = pickle.loads(gzip.decompress(path.read_bytes()))
    for model, predictions in models_and_predictions:
        assert_allclose(
            model.predict(X),
            predictions,
            rtol=1e-7 if getattr(model, "method_", "") == "exact" else 1e-12,
        )
