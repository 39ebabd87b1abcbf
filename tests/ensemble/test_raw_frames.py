import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from sklearn_bmm import BMMBoostedForest, BMMRandomForest, TableEncoder, to_onnx
from sklearn_bmm.inspection import oob_permutation_importance, shap_values


def sales(n_rows, seed):
    rng = np.random.default_rng(seed)
    shop = rng.integers(0, 60, n_rows)
    sold = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 20_000, n_rows), unit="h")
    size = rng.integers(30, 50, n_rows)
    frame = pd.DataFrame(
        {
            "shop": [None if s == 0 else f"shop {s}" for s in shop],
            "sold": sold,
            "price": rng.normal(size=n_rows),
            "size": ["?" if s == 30 and i % 2 else f"{s}.5" for i, s in enumerate(size)],
            "wait": pd.to_timedelta(rng.integers(0, 99, n_rows), unit="min"),
            "clerk": rng.integers(0, 80, n_rows),
            "gift": rng.choice(["yes", "no"], n_rows),
            "note": [f"note {seed} {i}" for i in range(n_rows)],
        }
    )
    y = 3 * np.sin(shop) + 3 * (sold.day_of_week > 4) + frame["price"] + 9 * (sold.day == 1)
    return frame, y.to_numpy() + size / 9 + 0.3 * rng.normal(size=n_rows)


@pytest.fixture(scope="module")
def model():
    return BMMBoostedForest(20, categorical_features=["clerk"], random_state=0).fit(*sales(900, 0))


def test_a_frame_is_the_whole_program(model):
    X, y = sales(500, 1)
    untouched = X.copy()
    assert model.score(X, y) > 0.7
    assert_array_equal(model.predict(pl.from_pandas(X)), model.predict(X))
    with config_context(transform_output="pandas"):
        assert_array_equal(model.predict(X[:1]), model.predict(X)[:1])
    assert X.equals(untouched)
    assert list(model.feature_names_in_) == list(X)
    assert model.encoder_.left_out_ == ["note"]
    importances = pd.Series(model.feature_importances_, X.columns)
    assert importances.sum() == pytest.approx(1)
    assert (set(importances.nlargest(2).index), importances["note"]) == ({"shop", "sold"}, 0)


def test_any_cell_may_be_missing(model):
    X = sales(20, 1)[0]
    for name in X:
        in_its_type = X.assign(**{name: X[name].mask(X.index == 0)})
        expected = model.predict(in_its_type)[:1]
        assert np.isfinite(expected)
        for missing in (np.nan, None, pd.NA, pd.NaT):
            assert_array_equal(model.predict(X[:1].assign(**{name: missing})), expected)


def test_numbers_need_no_encoder(X, y):
    model = BMMBoostedForest(10, random_state=0)
    expected = model.fit(X, y).predict(X)
    for table in (X.tolist(), X.astype(object), pd.DataFrame(X).astype("Float64"), pl.DataFrame(X)):
        assert model.fit(table, y).encoder_ is None
        assert_array_equal(model.predict(table), expected)
    model.set_params(categorical_features=None).fit(X.astype(str), y)
    assert_array_equal(model.predict(X.astype(str)), expected)


def test_random_ids_do_not_leak(rng):
    X = pd.DataFrame(
        {str(n): [f"id {i}" for i in rng.integers(0, n, 4000)] for n in (40, 200, 900)}
    )
    y = rng.normal(size=4000)
    model = BMMBoostedForest(30, random_state=0).fit(X[:2000], y[:2000])
    assert model.score(X[2000:], y[2000:]) > -0.03
    low, high = model.predict_interval(X[2000:]).T
    assert np.mean((low <= y[2000:]) & (y[2000:] <= high)) >= 0.87


def test_unseen_levels_warn_unless_they_were_groups(rng):
    site = np.repeat(range(50), 24)
    X = pd.DataFrame({"site": [f"site {s}" for s in site], "x": rng.normal(size=1200)})
    y = 4 * rng.normal(size=50)[site] + X["x"] + rng.normal(size=1200)
    model = BMMBoostedForest(20, random_state=0).fit(X[:600], y[:600])
    model.predict_interval(X[:620])
    for ask in (model.predict_interval, lambda rows: model.predict(rows, return_std=True)):
        with pytest.warns(UserWarning, match="100% of these rows.*'site'.*groups="):
            ask(X[600:])
    low, high = model.fit(X[:600], y[:600], groups=site[:600]).predict_interval(X[600:]).T
    assert np.mean((low <= y[600:]) & (y[600:] <= high)) >= 0.8


def test_a_price_list_of_text_stays_a_price_list(rng):
    keys = rng.integers(0, 30, (1500, 2))[rng.integers(0, 120, 3000)]
    X = pd.DataFrame(keys).map("key {}".format)
    y = rng.normal(size=(30, 30))[tuple(keys.T)]
    model = BMMBoostedForest(20, random_state=0).fit(X[:2500], y[:2500])
    assert model.score(X[2500:], y[2500:]) > 0.98
    assert oob_permutation_importance(model, X[:2500], y[:2500]).importances_mean.min() > 0.3


def test_a_splitter_may_read_the_frame():
    class ByYear:
        def split(self, X, y, groups):
            yield np.flatnonzero(X["sold"].dt.year < 2021), np.flatnonzero(X["sold"].dt.year > 2020)

    X, y = sales(300, 0)
    expected = BMMBoostedForest(10, cv=list(ByYear().split(X, y, None)), random_state=0).fit(X, y)
    found = BMMBoostedForest(10, cv=ByYear(), random_state=0).fit(X, y)
    assert_array_equal(found.predict(X), expected.predict(X))
    assert found.set_params(cv=TimeSeriesSplit(2)).fit(X, np.c_[y, -y]).predict(X).shape == (300, 2)


def test_it_is_stored_under_public_names(model):
    X = sales(9, 1)[0]
    archive = skops.io.dumps(model)
    untrusted = skops.io.get_untrusted_types(data=archive)
    assert not [name for name in untrusted if "bmm._" in name]
    assert b"sklearn_bmm._" not in pickle.dumps(model)
    for restored in (pickle.loads(pickle.dumps(model)), skops.io.loads(archive, trusted=untrusted)):
        assert_array_equal(restored.predict(X), model.predict(X))


@pytest.mark.slow
@pytest.mark.parametrize("where", ["inside", "step", "part"])
def test_out_of_bag_importance_is_that_of_a_test_set(model, where):
    X, y = sales(900, 0)
    if where != "inside":
        step = TableEncoder(categorical_features=[5], random_state=0).set_output(transform="pandas")
        step = make_column_transformer((step, slice(0, 8))) if where == "part" else step
        model = make_pipeline(
            step, BMMRandomForest(20, alpha="auto", random_state=0, trend=False)
        ).fit(X, y)
    found = oob_permutation_importance(model, X, y, n_repeats=2, random_state=0)
    expected = permutation_importance(model, *sales(900, 1), n_repeats=2, random_state=0)
    assert_allclose(found.importances_mean, expected.importances_mean, rtol=0.25, atol=0.04)
    for rows in (slice(None, None, -1), slice(1, None)):
        with pytest.raises(ValueError, match="X must be the training data"):
            oob_permutation_importance(model, X[rows], y[rows])


@pytest.mark.filterwarnings("ignore:::shap", "ignore::FutureWarning")
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_shap_draws_the_users_columns(model, container):
    shap = pytest.importorskip("shap")
    X = sales(12, 1)[0]
    X.loc[0, ["shop", "sold", "wait"]] = None
    result = shap_values(model, container(X), container(sales(20, 2)[0]), n_permutations=4)
    assert result.feature_names == list(X)
    assert_allclose(result.base_values + result.values.sum(axis=1), model.predict(X))
    explanation = shap.Explanation(**result._asdict())
    for plot in (shap.plots.beeswarm, shap.plots.bar, shap.plots.heatmap):
        plot(explanation, show=False)
    shap.plots.waterfall(explanation[0], show=False)
    for name in ("shop", "sold", "wait"):
        shap.plots.scatter(explanation[:, name], show=False)
    pyplot.close("all")


@pytest.mark.parametrize("has_sample", [True, False])
def test_the_graph_takes_text_and_seconds(model, has_sample):
    assert any(name.endswith("effect") for name in model.encoder_.get_feature_names_out())
    graph = to_onnx(model, sales(50, 2)[0] if has_sample else None, quantiles=[0.1, 0.9])
    X = sales(300, 1)[0]
    X.loc[0, ["shop", "size", "gift"]] = "new"
    X.loc[1, ["shop", "sold", "price", "size", "wait", "gift"]] = None
    X.loc[2, ["size", "clerk", "sold"]] = " 1e2 ", 999, pd.Timestamp("1904-02-29 23:59")
    second = pd.Timedelta(seconds=1)
    sent = X.assign(sold=(X["sold"] - pd.Timestamp(0)) / second, wait=X["wait"] / second)
    for name in ["shop", "size", "gift"] + ([] if has_sample else ["clerk"]):
        sent[name] = ["nan" if pd.isna(cell) else str(cell) for cell in sent[name].astype(object)]
    sent["size"] = pd.to_numeric(sent["size"].str.strip(), errors="coerce")
    feed = {name: sent[[name]].to_numpy() for name in X if name != "note"}
    prediction, quantiles = InferenceSession(graph.SerializeToString()).run(None, feed)
    assert_allclose(prediction, model.predict(X), atol=1e-9)
    assert_allclose(quantiles, model.predict_quantiles(X, [0.1, 0.9]), atol=1e-9)


def test_an_encoder_in_a_pipeline_is_exported():
    X, y = sales(300, 0)
    X["clerk"] = X["clerk"].mask(X["clerk"] < 9)
    encoder = TableEncoder(categorical_features=["clerk"])
    for step in (encoder, make_column_transformer((encoder, ["shop", "size", "clerk"]))):
        pipeline = make_pipeline(step, BMMRandomForest(5, alpha=1)).fit(X, y)
        inputs = {given.name for given in to_onnx(pipeline, X).graph.input}  # which checks it on X
        assert {"shop", "size", "clerk"} <= inputs <= set(X) - {"note"}


def test_a_pair_of_columns_is_stored_exported_and_credited(rng):
    keys = rng.integers(0, 12, (900, 2))
    X = pd.DataFrame(keys, columns=["a", "b"]).map("key {}".format).assign(x=rng.normal(size=900))
    y = rng.normal(size=(12, 12))[tuple(keys.T)] + 0.2 * rng.normal(size=900)
    model = pickle.loads(pickle.dumps(BMMBoostedForest(10, random_state=0).fit(X[:700], y[:700])))
    assert "a_b_pair_effect" in model.encoder_.get_feature_names_out()
    assert model.score(X[700:], y[700:]) > 0.8
    assert model.feature_importances_[:2].min() > 0.4
    to_onnx(model, X.assign(a=X["a"].mask(X.index < 9)))  # which compares it with predict


def test_rows_that_may_be_a_menu_or_copies_suit_both(rng):
    dish, size = np.divmod(rng.integers(0, 90, 2000), 3)
    price = rng.integers(0, 12, 30)[dish] * 1.25 + 4.1 * size
    X = pd.DataFrame({"dish": [f"dish {d}" for d in dish], "price": price})
    assert BMMBoostedForest(20, random_state=0).fit(X[:900], size[:900]).score(X, size) > 0.98

    X = pd.DataFrame({"id": [f"id {i}" for i in rng.integers(0, 150, 1300)], "x": rng.random(1300)})
    y = rng.normal(size=1300)
    joined = np.repeat(range(300), rng.integers(2, 4, 300))
    model = BMMBoostedForest(20, random_state=0).fit(X.iloc[joined], y[joined])
    low, high = model.predict_interval(X[300:]).T
    assert np.mean((low <= y[300:]) & (y[300:] <= high)) > 0.85
