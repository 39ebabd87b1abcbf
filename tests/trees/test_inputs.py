"""The same numbers give the same result however they arrive, and bad input loses nothing."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge

from sklearn_bmm import BMMBaggingRegressor, BMMRandomForest
from sklearn_bmm._trees.members import _base as _members
from sklearn_bmm._tuning import _space

NAMES = list("abcde")


@pytest.fixture(params=["forest", "bag of trees", "bag of ridges"])
def model(request):
    if request.param == "forest":
        return BMMRandomForest(25, random_state=0, alpha=1)
    member = Ridge() if request.param == "bag of ridges" else None
    return BMMBaggingRegressor(member, 25, max_features=4, random_state=0, alpha=1)


def in_pandas(dtype):
    def convert(a, _):
        index = np.arange(len(a))[::-1] // 2
        table = pd.DataFrame(a, index, NAMES) if a.ndim == 2 else pd.Series(a, index)
        return table.astype(dtype)

    return convert


def memory_mapped(a, folder):
    np.save(folder / f"{a.ndim}.npy", a)
    return np.load(folder / f"{a.ndim}.npy", mmap_mode="r")


CONTAINERS = {
    "list": lambda a, _: a.tolist(),
    "integers": lambda a, _: a.astype(np.int16),
    "float32": lambda a, _: a.astype(np.float32),
    "objects": lambda a, _: a.astype(object),
    "fortran": lambda a, _: np.asfortranarray(a),
    "read-only": lambda a, _: np.broadcast_to(a, a.shape),
    "memory-mapped": memory_mapped,
    "pandas": in_pandas(float),
    "nullable": in_pandas("Int64"),
    "arrow": in_pandas("float64[pyarrow]"),
    "polars": lambda a, _: pl.DataFrame(a, NAMES, orient="row") if a.ndim == 2 else pl.Series(a),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_the_container_does_not_matter(X, y, model, container, tmp_path, monkeypatch):
    monkeypatch.setattr(_members, "_ROWS_PER_ORDERING", 70)
    monkeypatch.setattr(_space, "_MOST_ROWS", 60)
    X, y = np.round(50 * X), np.round(y)
    expected = clone(model.set_params(alpha="oob", oob_score=True)).fit(X, y)
    X_other, y_other = (CONTAINERS[container](a, tmp_path) for a in (X, y))
    model.fit(X_other, y_other)
    rtol = 1e-4 if container == "float32" else 1e-10  # Ridge itself then works in float32
    assert_allclose(model.predict(X_other), expected.predict(X), rtol=rtol)
    assert_allclose(model.oob_prediction_, expected.oob_prediction_, rtol=rtol)
    assert_allclose(model.alpha_path_["loss"], expected.alpha_path_["loss"], rtol=rtol)


def test_nullable_missing_values_are_nan(X, y):
    X[::7, 0] = np.nan
    frame = pd.DataFrame(X).astype("Float64")
    forest = BMMRandomForest(5, random_state=0, alpha=1)
    assert_array_equal(forest.fit(frame, y).predict(frame), forest.fit(X, y).predict(X))


@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_each_sparse_format(X, y, layout, kind):
    X = X * (X > 0.5)
    other = getattr(sparse, f"{layout}_{kind}")(X)
    for model in (BMMRandomForest(8, alpha=1), BMMBaggingRegressor(max_features=3, alpha=1)):
        expected = clone(model.set_params(alpha="oob", random_state=0)).fit(sparse.csr_matrix(X), y)
        assert_array_equal(model.fit(other, y).predict(other), expected.predict(X))


def test_untidy_sparse_input_is_read_but_not_changed(X, y):
    tidy = sparse.csc_matrix(X.astype(np.float32))
    for dtype in (np.int32, np.int64):
        untidy = tidy[::-1]
        untidy.indices, untidy.indptr = untidy.indices.astype(dtype), untidy.indptr.astype(dtype)
        before = untidy.indices.copy()
        assert not untidy.has_sorted_indices
        forest = BMMRandomForest(3, random_state=0, alpha=1).fit(untidy, y)
        assert_array_equal(forest.predict(untidy), forest.predict(X[::-1]))
        assert_array_equal(untidy.indices, before, strict=True)


def test_predict_holds_neither_all_members_nor_dense_input(rng):
    n = 150_000
    X = sparse.csr_matrix((rng.random(n), rng.integers(2000, size=n), np.arange(n + 1)), (n, 2000))
    forest = BMMRandomForest(max_depth=2, method="approx", alpha=1).fit(X[:50], rng.random(50))
    tracemalloc.start()
    forest.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * 100 * 8 / 2


# scikit-learn 1.6 cannot read the column names of a recent polars.
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_wrong_columns_are_named(X, y, model):
    frame = pd.DataFrame(X, columns=NAMES)
    assert list(model.fit(frame, y).feature_names_in_) == NAMES
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[NAMES[::-1]])
    with pytest.raises(ValueError, match="missing:\n- e"):
        model.predict(frame[NAMES[:-1]])
    for text in (frame.assign(c="word"), pl.from_pandas(frame.assign(c="word"))):
        for call in (model.predict, lambda table: model.fit(table, y)):
            with pytest.raises(ValueError, match=r"text in the column\(s\) \['c'\]"):
                call(text)


@pytest.mark.parametrize("value", [np.inf, 1e300])
@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_features_that_trees_cannot_hold_are_refused(X, y, value):
    forest = BMMRandomForest(2, alpha=1).fit(X, y)
    X[-1, 0] = value
    with pytest.raises(ValueError, match="infinity or a value too large"):
        forest.predict(X)


def test_nan_is_refused_where_the_trees_refuse_it(X, y):
    forest = BMMRandomForest(2, alpha=1).fit(X, y)
    X[-1, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        forest.predict(sparse.csr_matrix(X))


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", -1),
        ("alpha", np.nan),
        ("alpha", "best"),
        ("pool_size", 0),
        ("pool_size", 2.5),
        ("pool_size", True),
        ("pool_statistic", "mode"),
        ("method", "fast"),
        ("n_draws", 0),
        ("n_draws", 1.5),
        ("n_draws", 10**12),
        ("n_draws", 10**7),
        ("oob_loss", "huber"),
        ("oob_score", "yes"),
        ("random_state", "x"),
    ],
)
def test_bad_parameters_are_refused_before_any_tree(X, y, monkeypatch, cls, name, value):
    for inner in (RandomForestRegressor, BaggingRegressor):
        monkeypatch.setattr(inner, "fit", lambda *_: pytest.fail("a tree was grown"))
    with pytest.raises(ValueError, match=f"^{name} must.*got {value!r}"):
        cls(n_estimators=100, **{name: value}).fit(X, y)


def test_a_refused_refit_leaves_the_model_working(X, y, model):
    frame = pd.DataFrame(X, columns=NAMES)
    expected, params = model.fit(frame, y).predict(frame), model.get_params(deep=False)
    refusals = [
        ({"alpha": -1}, X, y, "alpha"),
        ({}, X[:, :2], np.r_[np.nan, y[1:]], "y contains NaN"),
        ({}, X, pd.Series([None, *y[1:]], dtype="Float64"), "y contains NaN"),
        ({}, X, ["text"] * len(y), "y must hold only real numbers"),
        ({}, X[:0], y[:0], "0 sample"),
        ({"alpha": "oob", "oob_loss": lambda a, b: 0}, X[:, :4], y, "oob_loss"),
        ({"warm_start": True, "n_estimators": 2}, frame, y, "n_estimators"),
        ({"warm_start": True, "n_estimators": 30}, frame[NAMES[:4]], y, "feature names"),
        ({"warm_start": True, "n_estimators": 30}, frame, np.c_[y, y], "1 output"),
    ]
    for changes, X_bad, y_bad, message in refusals:
        with pytest.raises(ValueError, match=message):
            model.set_params(**params | changes).fit(X_bad, y_bad)
        assert_array_equal(model.predict(frame), expected)


def test_a_warm_start_that_fails_late_adds_no_trees(X, y):
    forest = BMMRandomForest(20, warm_start=True, alpha=1).fit(X, y)
    with pytest.raises(ValueError, match="oob_loss"):
        forest.set_params(n_estimators=30, alpha="oob", oob_loss=lambda a, b: 0).fit(X, y)
    assert len(forest.estimators_) == 20


def test_a_second_fit_leaves_nothing_stale(X, y, model):
    fresh = clone(model).set_params(method="approx", alpha=0.3)
    model.set_params(alpha="oob", oob_score=True).fit(pd.DataFrame(X, columns=NAMES), np.c_[y, y])
    model.predict(pd.DataFrame(X, columns=NAMES))
    model.set_params(**fresh.get_params(deep=False)).fit(X[:, :4], y)
    assert vars(model).keys() == vars(fresh.fit(X[:, :4], y)).keys()
    assert_array_equal(model.predict(X[:, :4]), fresh.predict(X[:, :4]))


def test_degenerate_training_sets(X, y, method):
    one_tree = BMMRandomForest(1, method=method, alpha=1).fit(X, y)
    assert_array_equal(one_tree.predict(X), one_tree.estimators_[0].predict(X))
    assert_allclose(BMMRandomForest(5, method=method, alpha=1).fit(X[:1], y[:1]).predict(X), y[0])
    constant = BMMRandomForest(20, alpha="oob", method=method).fit(X, np.full(len(y), 0.1))
    assert_allclose(constant.predict(X), 0.1)


def test_rows_of_zero_weight_have_no_say(X, y):
    weights = np.arange(len(y)) % 3 > 0
    forest = BMMRandomForest(20, alpha="oob", random_state=0)
    clean, spoiled = (clone(forest).fit(X, np.where(weights, y, v), weights) for v in (0, 1e6))
    assert_allclose(spoiled.alpha_path_["loss"], clean.alpha_path_["loss"])


@pytest.mark.parametrize(("alpha", "end"), [(1e-6, np.median), (1e9, np.mean)])
def test_extreme_alphas(X, y, alpha, end):
    forest = BMMRandomForest(5, alpha=alpha, random_state=0).fit(X, y)
    assert_allclose(forest.predict(X), end(forest.predict_members(X), axis=1), rtol=1e-4)
