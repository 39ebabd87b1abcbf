import gc
import os

import matplotlib
import numpy as np
import pytest
import sklearn
from sklearn import config_context
from sklearn.datasets import make_friedman1

from sklearn_bmm import warm_up

warm_up()  # so that small tests take the compiled path too
gc.freeze()  # or each collection would walk the imported libraries
matplotlib.use("agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers, which share the cores


@pytest.fixture
def rng():
    return np.random.default_rng(int(os.environ.get("SKLEARN_BMM_TEST_SEED", "0")))


@pytest.fixture
def X():
    return make_friedman1(120, n_features=5, random_state=0)[0]


@pytest.fixture
def y():
    return make_friedman1(120, n_features=5, noise=1.0, random_state=0)[1]


@pytest.fixture(params=["sample", "exact", "approx"])
def method(request):
    return request.param


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.fixture
def needs_columns_by_name():
    """Skip a test whose kind of frame scikit-learn's own ColumnTransformer cannot take."""

    def check(container):
        if container.__module__.startswith("polars") and sklearn.__version__.startswith("1.6."):
            pytest.skip("scikit-learn 1.6 does not see the names of recent polars' columns")

    return check


@pytest.fixture
def without_numba(monkeypatch):
    """Call a function on the NumPy path."""

    def call(function, *arguments, **keywords):
        with monkeypatch.context() as patch:
            patch.setenv("SKLEARN_BMM_DISABLE_NUMBA", "1")
            return function(*arguments, **keywords)

    return call


@pytest.fixture
def with_numba(monkeypatch):
    monkeypatch.delenv("SKLEARN_BMM_DISABLE_NUMBA", raising=False)
