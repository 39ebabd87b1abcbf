"""shap_values against the definition of interventional Shapley values."""

import re
import tracemalloc
from itertools import product
from math import comb
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
)
from sklearn_bmm._utils import _messages
from sklearn_bmm.inspection import _walks, shap_values


def by_definition(predict, row, background):
    n = len(row)
    worth = {
        subset: predict(np.where(subset, row, background)).mean(axis=0)
        for subset in product([0, 1], repeat=n)
    }
    return [
        sum(
            (worth[(*subset[:j], 1, *subset[j + 1 :])] - value) / (n * comb(n - 1, sum(subset)))
            for subset, value in worth.items()
            if not subset[j]
        )
        for j in range(n)
    ]


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (BMMRandomForest(20, alpha="auto", trend="auto"), lambda y: y),
        (BMMRandomForest(10, alpha=0), lambda y: np.c_[y, -np.sqrt(y)]),
        (BMMBoostedForest(20), lambda y: y),
        (BMMInlierRegressor(BMMRandomForest(10, alpha=1)), lambda y: y),
        (BMMRandomForestClassifier(20), lambda y: np.digitize(y, [12, 17])),
    ],
)
def test_they_add_up_and_are_close_to_the_exact_values(X, y, model, target):
    model.set_params(random_state=0).fit(X, target(y))
    predict = getattr(model, "predict_proba", model.predict)
    result = shap_values(model, X[:3], X[50:80], n_permutations=400, random_state=0)
    assert_allclose(result.base_values + result.values.sum(axis=1), predict(X[:3]), atol=1e-12)
    assert_allclose(result.base_values[0], predict(X[50:80]).mean(axis=0))
    exact = np.array([by_definition(predict, row, X[50:80]) for row in X[:3]])
    assert result.values.shape == exact.shape
    assert np.linalg.norm(result.values - exact) < 0.05 * np.linalg.norm(exact)
    assert_array_equal(result.data, X[:3])


@pytest.mark.parametrize("n_features", [1, 5])
def test_additive_effects_are_exact(X, y, n_features):
    X = X[:, :n_features]
    bag = BMMBaggingRegressor(Ridge(), 3, alpha=np.inf, random_state=0).fit(X, y)
    slopes = bag.predict(np.eye(n_features)) - bag.predict(np.zeros((1, n_features)))
    result = shap_values(bag, X[:9].tolist(), X[:30], n_permutations=47)
    assert_allclose(result.values, slopes * (X[:9] - X[:30].mean(axis=0)), atol=1e-12)
    assert result.feature_names == [f"x{j}" for j in range(n_features)]


def test_a_seed_gives_the_same_bits_in_any_batch(X, y, monkeypatch):
    forest = BMMRandomForest(10, trend=True, random_state=0, alpha=1).fit(X, y)
    expected = shap_values(forest, X[:7], X, n_permutations=9, random_state=1).values
    assert_array_equal(
        shap_values(forest, X[4:5], X, n_permutations=9, random_state=1).values[0], expected[4]
    )
    monkeypatch.setattr(_walks, "_ROWS_AT_ONCE", 200)
    monkeypatch.setattr(_walks, "_CELLS_AT_ONCE", 70)
    found = shap_values(forest, X[:7], X, n_permutations=9, n_jobs=2, random_state=1).values
    assert_array_equal(found, expected)


def test_steps_between_equal_cells_cost_nothing_and_change_nothing(rng, monkeypatch):
    X = rng.integers(2, size=(100, 6))
    forest = BMMRandomForest(5, random_state=0, alpha=1).fit(
        X, X[:, :3].prod(axis=1) + rng.random(100)
    )
    sizes = []
    counted = SimpleNamespace(predict=lambda rows: sizes.append(len(rows)) or forest.predict(rows))
    found = shap_values(counted, X[:5], X[:20], n_permutations=40, random_state=0).values
    # Four walks from each background row, each with a new row between two differing cells.
    n_between = np.maximum((X[:5, None] != X[:20]).sum(axis=2) - 1, 0).sum()
    assert sum(sizes) == 20 + 5 + 4 * n_between
    monkeypatch.setattr(_walks, "comparable_numbers", lambda table: np.full(table.shape, np.nan))
    expected = shap_values(forest, X[:5], X[:20], n_permutations=40, random_state=0).values
    assert_array_equal(found, expected)


@pytest.mark.parametrize("container", [np.array, pd.DataFrame])
def test_ids_that_round_to_one_float_still_differ(container):
    parity = SimpleNamespace(predict=lambda rows: np.asarray(rows)[:, 0] % 2)
    result = shap_values(parity, container([[2**60 + 1, 5]]), container([[2**60, 6]]))
    assert_allclose(result.values, [[1, 0]])


def test_memory_does_not_grow_with_the_rows(X, y, rng):
    forest, peaks = BMMRandomForest(3, alpha=np.inf).fit(X, y), []
    for n_rows in (650, 2600):
        tracemalloc.start()
        shap_values(forest, rng.random((n_rows, 5)), X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def shop(rng, container):
    colour = rng.choice(np.array(["red", "blue", None], object), 200)
    size = np.where(rng.random(200) < 0.1, np.nan, rng.random(200))
    frame = container({"colour": colour.tolist(), "size": size, "unused": np.arange(200)})
    y = 10 * (colour == "red") + np.nan_to_num(size)
    columns = make_column_transformer((OneHotEncoder(), ["colour"]), ("passthrough", ["size"]))
    return (
        make_pipeline(columns, BMMRandomForest(10, random_state=0, alpha=1)).fit(frame, y),
        frame,
        colour,
    )


@pytest.mark.parametrize(
    "container",
    [
        pd.DataFrame,
        pl.DataFrame,
        lambda columns: pd.DataFrame(columns).astype({"colour": "category", "unused": "Int64"}),
    ],
)
def test_frames_with_text_and_missing_values(rng, container, needs_columns_by_name):
    needs_columns_by_name(container)
    pipeline, frame, colour = shop(rng, container)
    result = shap_values(pipeline, frame[:20], frame[100:][["unused", "size", "colour"]])
    assert result.feature_names == ["colour", "size", "unused"]
    assert_allclose(
        result.base_values + result.values.sum(axis=1), pipeline.predict(frame[:20]), atol=1e-12
    )
    is_red = colour == "red"
    assert_allclose(result.values[:, 0], 10 * (is_red[:20] - is_red[100:].mean()), atol=0.3)
    assert not result.values[:, 2].any()
    assert (result.data[:, 0] == "red").tolist() == is_red[:20].tolist()


@pytest.mark.filterwarnings("ignore")  # shap's own, about matplotlib
def test_shaps_plots_take_the_result(rng, X, y):
    shap = pytest.importorskip("shap")
    pipeline, frame, _ = shop(rng, pd.DataFrame)
    classes = shap_values(BMMRandomForestClassifier(20).fit(X, y > 14), X[:9], X)
    for explanation, label in (
        (shap.Explanation(**shap_values(pipeline, frame[:20], frame)._asdict()), "colour"),
        (shap.Explanation(**classes._asdict())[:, :, 1], "x3"),
    ):
        for plot, shown in (
            (shap.plots.beeswarm, explanation),
            (shap.plots.waterfall, explanation[0]),
        ):
            plot(shown, show=False)
            assert any(label in tick.get_text() for tick in plt.gcf().axes[0].get_yticklabels())
            plt.close("all")


def test_bad_input_is_named(X, y):
    forest = BMMRandomForest(3, alpha=1).fit(X, y)
    for arguments, options, message in [
        ((X[0], X), {}, r"X must be a table.*X\[:1\]"),
        ((X, X[:0]), {}, "background must be a table"),
        ((X, X[:, :4]), {}, "background must have the columns of X, 5; got 4"),
        ((X, pd.DataFrame(X)), {}, "background must be in the same kind of container"),
        ((sparse.csr_array(X), X), {}, "X must be dense"),
        ((X, X), {"n_permutations": 0}, "n_permutations must be an integer"),
    ]:
        with pytest.raises(ValueError, match=message):
            shap_values(forest, *arguments, **options)


@pytest.mark.parametrize("wrap", [np.array, pd.DataFrame])
def test_a_step_that_works_in_place_changes_nothing(X, y, wrap):
    results = []
    for copy in (True, False):
        model = make_pipeline(StandardScaler(copy=copy), Ridge()).fit(wrap(X.copy()), y)
        rows, background = wrap(X[:2].copy()), wrap(X[2:9].copy())
        results.append(shap_values(model, rows, background, n_permutations=7, random_state=0))
        assert_array_equal(np.r_[rows, background], X[:9])
    for first, second in zip(*results, strict=True):
        assert_array_equal(first, second)


@pytest.mark.parametrize("other", [object, pd.CategoricalDtype(["low", "mid", "high", "top"])])
def test_categories_keep_their_order_and_rows_their_index(other):
    sizes = pd.Categorical(["high", "low"], categories=["low", "mid", "high"])
    X = pd.DataFrame({"size": sizes, "a": [1.0, 2], "b": [3.0, 4]}, index=[70, 80])
    background = pd.DataFrame({"size": pd.Series(["mid"], dtype=other), "a": 0.0, "b": 0.0})

    def predict(rows):
        assert set(rows.index) <= {0, 70, 80}
        codes = rows["size"].cat.codes if rows["size"].dtype == "category" else 1
        return np.asarray(10 * codes + rows["a"] + rows["b"])

    result = shap_values(SimpleNamespace(predict=predict), X, background, n_permutations=6)
    assert_allclose(result.values, [[10, 1, 3], [-10, 2, 4]])


def test_an_arrow_table_keeps_its_names(X, y):
    table = pa.table(dict(zip("abcde", X.T, strict=True)))
    options = {"n_permutations": 4, "random_state": 0}
    result = shap_values(
        BMMRandomForest(3, random_state=0, alpha=1).fit(table, y), table[:2], table, **options
    )
    expected = shap_values(
        BMMRandomForest(3, random_state=0, alpha=1).fit(X, y), X[:2], X, **options
    )
    assert result.feature_names == list("abcde")
    assert_allclose(result.values, expected.values)


def test_a_large_background_gives_steady_values(rng):
    background, row = rng.normal(size=(700, 4)), np.array([[1.0, 0.5, 1.0, -1.0]])

    def effects(X):
        return np.c_[np.exp(1.5 * X[:, 0]), np.exp(-1.5 * X[:, 1])]

    model = SimpleNamespace(predict=lambda X: effects(X).sum(axis=1) + X[:, 2] * X[:, 3])
    expected = effects(row)[0] - effects(background).mean(axis=0)
    for seed in range(4):
        result = shap_values(model, row, background, random_state=seed)
        assert_allclose(result.base_values, model.predict(background).mean())
        assert_allclose(result.base_values + result.values.sum(), model.predict(row))
        assert_allclose(result.values[0, :2], expected, rtol=1e-9)
    many = rng.normal(size=(20_000, 4))
    expected = effects(row)[0] - effects(many).mean(axis=0)
    first, second = (shap_values(model, row, many).values[0, :2] for _ in range(2))
    assert_array_equal(first, second)
    # Beyond 1,000 rows it is an estimate, and closer than a random 1,000 would usually be.
    assert (abs(first - expected) < effects(many).std(axis=0) / 1000**0.5).all()


def test_the_chosen_rows_stand_for_the_rest_better_than_random_ones(rng):
    background, rows = rng.normal(size=(1000, 4)), rng.normal(size=(20, 4))

    def predict(X):
        return X.sum(axis=1) + X[:, 0] * X[:, 1] + X[:, 2] * X[:, 3]

    def error(some):
        values = shap_values(SimpleNamespace(predict=predict), rows, some).values
        return np.square(values - exact).mean()

    exact = np.array([by_definition(predict, row, background) for row in rows])
    assert error(background) < np.mean([error(own) for own in np.split(background, 25)]) / 4


def test_only_long_work_reports_its_progress(X, monkeypatch, capsys):
    model = SimpleNamespace(predict=lambda rows: rows[:, 0])
    shap_values(model, X[:3], X)
    assert not capsys.readouterr().err
    monkeypatch.setattr(_messages, "_PATIENCE", 0)
    shap_values(model, X[:3], X)
    assert "[shap_values]: 3 of 3 rows" in capsys.readouterr().err


@pytest.mark.parametrize("container", [list, pd.Series, pd.DataFrame])
def test_the_advice_for_documents_works(rng, container):
    X = [" ".join(words) for words in rng.choice(["good", "bad", "the", "film"], (80, 3))]
    y = ["good" in text for text in X]
    forest = BMMRandomForestClassifier(20, random_state=0)
    pipeline = make_pipeline(TfidfVectorizer(), forest).fit(X, y)
    with pytest.raises(ValueError, match="TfidfVectorizer takes one text") as refusal:
        shap_values(pipeline, container(X), container(X))
    advice = re.search(r"shap_values\(.*toarray\(\)\)", str(refusal.value))[0]
    result = eval(advice, globals(), {"pipeline": pipeline, "X": X[:5], "background": X[:20]})
    assert_allclose(
        result.base_values + result.values.sum(axis=1), pipeline.predict_proba(X[:5]), atol=1e-12
    )
    assert pipeline[:-1].get_feature_names_out()[abs(result.values).sum((0, 2)).argmax()] == "good"
