"""A file as it was saved gives what its cleaned copy gives."""

import io
import pickle
import pickletools
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from sklearn.compose import make_column_transformer
from sklearn.inspection import permutation_importance
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from sklearn_bmm import (
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMRandomForest,
    BMMRandomForestClassifier,
    TableEncoder,
    compact,
    to_onnx,
)
from sklearn_bmm.inspection import oob_permutation_importance, shap_values

N = 300
RNG = np.random.default_rng(0)
Y = RNG.normal(size=N)
CENTS = RNG.integers(-(10**8), 10**8, N) // 10 ** RNG.integers(0, 7, N)
MOMENTS = pd.Series(pd.to_datetime(RNG.integers(10**9, 16 * 10**8, N), unit="s"))
LIBRARIES = pytest.mark.parametrize("library", [pd, pl])


def fitted(cells, library=pd, y=None, **params):
    frame = library.DataFrame({"a": cells})
    return TableEncoder(random_state=0, **params).fit(frame, Y[: len(frame)] if y is None else y)


def read(cells, library=pd):
    """Return the kind and the features, which must be the same for a row alone."""
    encoder = fitted(cells, library)
    features = encoder.transform(library.DataFrame({"a": cells}))
    for row in (0, 1, len(cells) - 1):
        alone = encoder.transform(library.DataFrame({"a": cells[row : row + 1]}))
        assert_array_equal(alone[0], features[row])
    return encoder.column_kinds_["a"], features


@LIBRARIES
@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.250Z", "%Y-%m-%dT%H:%M+05:30"),
        *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%d-%b-%Y", "%b %d, %Y", "%Y-%m"),
        *("%d %B %Y", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M:%S -0700"),
    ],
)
def test_dates_in_text_are_dates(library, spelling):
    texts = MOMENTS.dt.strftime(spelling).tolist()
    day_first = spelling.startswith("%d")
    cleaned = pd.Series(pd.to_datetime(texts, format="mixed", dayfirst=day_first))
    kind, features = read([*texts[:-2], "N/A", None], library)
    assert kind == "date"
    assert_array_equal(features, read(cleaned.mask(cleaned.index >= N - 2))[1])


def test_periods_times_of_day_and_changing_offsets():
    months = MOMENTS.dt.to_period("M")
    assert_array_equal(read(months)[1], read(months.dt.start_time)[1])
    seconds = 3600 * MOMENTS.dt.hour + 60 * MOMENTS.dt.minute
    for spelling in ("%H:%M", "%I:%M %p", "%H:%M:00"):
        assert_array_equal(read(MOMENTS.dt.strftime(spelling).tolist())[1][:, 0], seconds)
    in_paris = MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris").astype(str).tolist()
    objects = pd.Series(map(datetime.fromisoformat, in_paris), dtype=object)
    assert_array_equal(read(in_paris)[1], read(objects)[1])


def test_the_order_of_day_and_month_comes_from_the_whole_column():
    texts = [f"{1 + i % 12:02}/{1 + i // 30:02}/2020" for i in range(N - 1)]
    encoder = fitted([*texts, "13/01/2020"])
    as_dates = pd.DataFrame({"a": pd.to_datetime(["2020-03-04"])})
    assert_array_equal(
        encoder.transform(pd.DataFrame({"a": ["04/03/2020"]})), encoder.transform(as_dates)
    )
    with pytest.raises(ValueError, match=r"column 'a'.*month first.*convert"):
        fitted(texts)
    with pytest.warns(UserWarning, match="mixes dates.*'31/02/2020'.*count as missing"):
        assert np.isnan(read([*texts[:-2], "31/02/2020", "13/01/2020"])[1][-2]).all()


def european(number, group="."):
    return f"{number:,.2f}".translate(str.maketrans(",.", f"{group},"))


@LIBRARIES
@pytest.mark.parametrize(
    "spell",
    [
        "{:,.2f}".format,
        "${:,.2f}".format,
        lambda x: f"-${-x:,.2f}" if x < 0 else f"${x:,.2f}",
        lambda x: f"({-x:,.2f})" if x < 0 else f"{x:,.2f}",
        lambda x: f"$({-x:.2f})" if x < 0 else f"${x:.2f}",
        "{:.2f}%".format,
        "{:.2f} kg".format,
        " {:.2f}\xa0km/h ".format,
        "EUR {:.2f}".format,
        "{:.9e}".format,
        lambda x: f"{x:.2f}".replace(".", ",").replace("-", "\u2212"),
        european,
        *(
            lambda x, space=space: european(x, space) + f"{space}\u20ac"
            for space in " \xa0\u202f\u2009"
        ),
    ],
)
def test_formatted_numbers_are_numbers(library, spell):
    kind, features = read([spell(cents / 100) for cents in CENTS], library)
    assert kind == "number"
    assert_array_equal(features, CENTS[:, None] / 100)


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["1,050", "950", "12,000"], [1050, 950, 12000]),
        (["1,050", "12,5", "3"], [1.05, 12.5, 3]),
        (["0,123", "1,250", "3"], [0.123, 1.25, 3]),
        (["4,25,000", "80,000", "1,00,00,000"], [425_000, 80_000, 10**7]),
        (["1.050", "2.125", "3"], [1.05, 2.125, 3]),
        (["1.050.000", "2.125", "3"], [1_050_000, 2125, 3]),
        (["$5", "$10", "7"], [5, 10, 7]),
        (["0.1234567890123456789", "1", "2"], [0.1234567890123456789, 1, 2]),
    ],
)
def test_the_separators_follow_from_the_column(texts, numbers):
    assert_array_equal(read(texts * 9)[1][:3, 0], numbers)


def test_a_point_that_may_mark_thousands_warns():
    with pytest.warns(UserWarning, match="point in the column 'a'.*read as thousands"):
        features = read(["950", *(f"{i}.050" for i in range(1, 30))])[1]
    assert_array_equal(features[:3, 0], [950, 1050, 2050])


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("others", [["", "?", "-", "N/A"], ["unknown"]])
def test_any_share_of_other_cells_leaves_the_numbers(rng, share, others):
    numbers = np.where(rng.random(N) < share, np.nan, rng.integers(0, 40, N))
    texts = [f"{x:.0f}" if x == x else others[i % len(others)] for i, x in enumerate(numbers)]
    kind, features = read(texts)
    assert kind == "number"
    assert_array_equal(features, numbers[:, None])


def test_words_among_numbers_stay_apart():
    features = read(["Ask For Price", "Sold", "?", *(f"${i}" for i in range(50))])[1]
    assert np.isnan(features[:3, 0]).all()
    assert len(set(features[:4, 1])) == 4
    assert len(set(features[3:, 1])) == 1


@pytest.mark.parametrize(
    "spell",
    [
        lambda i: f"{i * 797:05}",
        lambda i: f"555-01{i:02}-4567",
        lambda i: f"(555) 1{i:02}-4567",
        lambda i: f"+49 151 23{i:02} 567",
        lambda i: f"555 1{i:02} 456",
        lambda i: f"5551{i:02}4567",
        lambda i: f"1.{i}.2",
        lambda i: f"3.{i}",
        lambda i: f"10.100.200.{100 + i}",
        lambda i: f"{i}0-{i}9",
        lambda i: f"shop {i}",
    ],
)
def test_what_only_looks_like_a_number_is_a_category(spell):
    levels = np.arange(N) % 20
    encoder = fitted(list(map(spell, levels)), y=np.sin(levels * levels) + Y / 100)
    assert encoder.column_kinds_ == {"a": "category"}
    assert "a_mean" in encoder.get_feature_names_out()


def test_a_few_cells_of_another_dimension_are_missing():
    with pytest.warns(UserWarning, match="'a' of X mixes numbers.*kg.*km"):
        features = read([f"{i}.5 {'kg' if i % 30 else 'km'}" for i in range(N)])[1]
    assert np.isnan(features[::30, 0]).all()


def test_ordered_categories_give_their_rank():
    order = ["low", "unused", "middle", "high"]
    cells = [order[i] for i in (2, 0, 3)] * 20
    dictionary = pa.DictionaryArray.from_arrays(pa.array([2, 0, 3] * 20), order, ordered=True)
    for frame in (
        pd.DataFrame({"a": pd.Categorical(cells, order, ordered=True)}),
        pl.DataFrame({"a": pl.Series(cells, dtype=pl.Enum(order))}),
        pa.table({"a": dictionary}),
    ):
        encoder = TableEncoder(random_state=0).fit(frame, np.tile([2.5, 0, 3.75], 20))
        assert encoder.column_kinds_ == {"a": "ordered"}
        found = encoder.transform(pd.DataFrame({"a": [*order, "HIGH", None]}))
        assert_array_equal(found[:, 0], [0, 1, 2, 3, 3, np.nan])


def test_a_categorical_dtype_stays_beside_named_columns():
    levels = np.arange(N) % 20
    arrow = pd.arrays.ArrowExtensionArray(pa.array(levels).dictionary_encode())
    frame = pd.DataFrame({"a": pd.Categorical(levels), "b": levels, "c": arrow, "d": levels})
    encoder = TableEncoder(categorical_features=["b"]).fit(frame, np.sin(levels * levels))
    assert list(encoder.column_kinds_.values()) == ["category"] * 3 + ["number"]


@pytest.mark.parametrize(
    ("in_fit", "later"),
    [
        (["north", "south", "west"], [" North", "SOUTH ", "west"]),
        (["TRUE", "FALSE"], [True, False]),
        (["TRUE", "FALSE"], [1, 0]),
        ([True, False], ["true", "FALSE"]),
        ([7, 8, 9], ["7", "8.0", " 9"]),
        (["7", "8", "9"], [7.0, 8.0, 9.0]),
        ([7, 8, 9], [Decimal(7), Decimal("8.0"), Decimal(9)]),
        ([0.1, 0.2, 0.7], np.float32([0.1, 0.2, 0.7])),
        (np.float32([0.1, 0.2, 0.7]), [0.1, 0.2, 0.7]),
        ([10**8 + 1, 10**8 + 101, 10**8 + 201], np.float32([10**8 + 1, 10**8 + 101, 10**8 + 201])),
    ],
)
def test_a_level_matches_in_another_spelling(in_fit, later):
    y = np.tile(np.arange(len(in_fit)), 50) + 0.5
    encoder = fitted(np.tile(in_fit, 50), y=y, categorical_features=["a"])
    expected = encoder.transform(pd.DataFrame({"a": in_fit}))
    assert len(np.unique(expected[:, -1])) == len(in_fit)
    assert_array_equal(encoder.transform(pd.DataFrame({"a": later}))[:, -1], expected[:, -1])


def test_levels_that_training_told_apart_stay_apart():
    encoder = fitted(["us", "US", "fr"] * 50, y=np.tile([1.5, 2.5, 5], 50))
    found = encoder.transform(pd.DataFrame({"a": ["us", "US", "Us", "FR"]}))
    assert_allclose(found[:, 0], [-1.5, -0.5, 0, 2], atol=1e-6)
    ids = 2**60 + np.arange(N) % 3
    encoder = fitted(ids, y=ids % 3 + 0.5, categorical_features=["a"])
    with pytest.warns(UserWarning, match="never saw"):  # a double cannot tell them apart
        assert not encoder.transform(pd.DataFrame({"a": ids.astype(float)}))[:, -1].any()


@pytest.mark.parametrize("estimator", [BMMBoostedForest, BMMBoostedForestClassifier])
def test_a_batch_of_strange_cells_warns(estimator):
    X = pd.DataFrame({"shop": list("abc") * 100, "price": [f"${i}" for i in range(N)]})
    X["sold"] = MOMENTS.dt.tz_localize("Asia/Tokyo")
    model = estimator(10, random_state=0).fit(X, np.arange(N) % 3)
    predict = getattr(model, "predict_proba", model.predict)
    predict(X.assign(shop=["new", *X["shop"][1:]], price="?"))
    for changed, message in (
        ({"shop": "x"}, "100% .* column 'shop' that fit never saw, such as 'x'"),
        ({"price": "5 EUR"}, "100% .* column 'price' .* cannot read, such as '5 EUR'"),
        ({"sold": MOMENTS}, "'sold' of X have no time zone"),
    ):
        with pytest.warns(UserWarning, match=message):
            predict(X.assign(**changed))


@LIBRARIES
@pytest.mark.parametrize("has_text", [False, True])
def test_columns_are_found_by_name_and_an_empty_one_may_hold_anything(library, has_text):
    cells = {"x": Y, "z": Y[::-1], "empty": np.full(N, np.nan)}
    cells |= {"shop": list("abc") * 100} if has_text else {}
    X = library.DataFrame(cells)
    model = BMMBoostedForest(10, random_state=0).fit(X, Y)
    later = library.DataFrame(
        {"extra": [[1]] * N} | dict(reversed(cells.items())) | {"empty": ["x"] * N}
    )
    for each in (model, pickle.loads(pickle.dumps(compact(model)))):
        assert_array_equal(each.predict(later), model.predict(X))
        with pytest.raises(ValueError, match=r"none named \['z'\]"):
            each.predict(
                library.DataFrame({name: own for name, own in cells.items() if name != "z"})
            )


def test_the_drop_in_forest_still_refuses_other_columns():
    X = pd.DataFrame({"x": Y, "z": Y[::-1]})
    forest = BMMRandomForest(5, alpha=1).fit(X, Y)
    for each in (forest, compact(forest)):
        with pytest.raises(ValueError, match="same order"):
            each.predict(X[["z", "x"]])


def test_zones_of_any_library_and_the_end_of_time():
    utc = MOMENTS.dt.tz_localize("UTC")
    expected = read(utc.dt.tz_convert("Europe/Paris"))[1]
    in_arrow = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(utc.dt.tz_convert("Europe/Paris"))))
    paris = tz.gettz("Europe/Paris")  # as objects: pandas 2 cannot use the newest dateutil's zones
    as_objects = pd.Series([own.to_pydatetime().astimezone(paris) for own in utc], dtype=object)
    for cells in (in_arrow, as_objects):
        assert_array_equal(fitted(cells).transform(pd.DataFrame({"a": utc})), expected)
    labelled = fitted(utc.dt.tz_convert(timezone(timedelta(hours=5), "CET")))
    five_ahead = read(MOMENTS + timedelta(hours=5))[1]
    assert_array_equal(labelled.transform(pd.DataFrame({"a": utc})), five_ahead)
    last = datetime(9999, 12, 31, 23, tzinfo=timezone.utc)
    for frame in (
        pl.DataFrame({"a": [last]}),
        pd.DataFrame({"a": pd.Series([last], dtype=object)}),
    ):
        assert fitted(in_arrow).transform(frame)[0, 0] == (last.timestamp() + 3600) / 86400


def test_rarer_containers():
    cells = {"a": [None, *range(1, N)], "b": [None, *MOMENTS[1:]], "c": ["x", "y", None] * 100}
    model = BMMBoostedForest(10, random_state=0)
    expected = model.fit(pa.table(cells), Y).predict(pa.table(cells))
    wide = pl.from_arrow(pa.table(cells)).with_columns(pl.col("a").cast(pl.Int128))
    for frame in (pa.RecordBatch.from_pydict(cells), wide):
        assert_array_equal(model.fit(frame, Y).predict(frame), expected)
    assert model.fit(wide[["a"]], Y).encoder_.column_kinds_ == {"a": "number"}


@pytest.mark.skipif(not hasattr(getattr(np, "dtypes", None), "StringDType"), reason="NumPy 1")
def test_numpys_own_strings():
    dtype = np.dtypes.StringDType(na_object=np.nan)
    X = np.array([["a"], ["b"], [np.nan]] * 50, dtype=dtype)
    assert len(np.unique(TableEncoder().fit(X, np.tile([0.5, 1, 2], 50)).transform(X))) == 3
    labels = np.array(["x", "y", "y"] * 50, dtype=np.dtypes.StringDType())
    small = compact(BMMBoostedForestClassifier(10).fit(X, labels))
    assert pickle.loads(pickle.dumps(small)).predict(X).tolist() == labels.tolist()


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("names", [["at"], ["at", "x"], ["flag", "id", "x"]])
def test_scikit_learns_importances_of_a_polars_frame(rng, names):
    flags, ids = rng.random(N) < 0.5, rng.integers(0, 5, N)
    X = pd.DataFrame({"at": MOMENTS.dt.tz_localize("Asia/Tokyo"), "flag": flags, "x": Y})
    X["id"] = 2**60 + 1 + 4096 * ids
    X, ids_named = X[names], [name for name in names if name in ("flag", "id")]
    y = 3.0 * (MOMENTS.dt.hour < 9) if "at" in names else 2 * flags + ids % 2
    found = []
    for frame in (X, pl.from_pandas(X)):
        model = BMMBoostedForest(20, categorical_features=ids_named, random_state=0).fit(frame, y)
        found.append(permutation_importance(model, frame, y, random_state=0).importances_mean)
    assert found[0][X.columns != "x"].min() > 0.05
    assert_allclose(found[1], found[0], atol=1e-9)


def test_compact_models_name_nothing_of_numpy():
    labels = np.array([np.str_("x"), np.str_("y")] * 150, dtype=object)
    forest = BMMRandomForestClassifier(5, n_jobs=np.int64(1)).fit(Y[:, None], labels)
    frame = pd.DataFrame({"a": list("abc") * 100, "b": MOMENTS})
    encoder = TableEncoder(
        categorical_features=np.array([0]), random_state=np.random.RandomState(0)
    )
    encoder.set_output(transform="pandas").fit(frame, np.arange(N) % 3 + Y)
    for small in (compact(forest), compact(encoder)):
        texts = [argument for _, argument, _ in pickletools.genops(pickle.dumps(small))]
        assert not [text for text in texts if isinstance(text, str) and text.startswith("numpy")]
    assert pickle.loads(pickle.dumps(small)).transform(frame).equals(encoder.transform(frame))
    by_date = frame.set_axis(pd.to_datetime(["2020-01-01", "2020-01-02"]), axis=1)
    model = BMMBoostedForest(10).fit(by_date, Y)
    assert_array_equal(compact(model).predict(by_date), model.predict(by_date))


def reviews(rng, n_rows, signal):
    vocabulary = np.array([f"{a}{b}{c}" for a in "bdfgklmn" for b in "aeiou" for c in "prstvz"])
    words = rng.integers(len(vocabulary), size=(n_rows, 12))
    score = signal * ((words < 24).sum(axis=1) - (words >= 216).sum(axis=1))
    X = pd.DataFrame({"review": [" ".join(row) for row in vocabulary[words]]})
    return X.assign(x=rng.normal(size=n_rows)), score + rng.normal(size=n_rows) > 0


def test_free_text_is_used_and_explained_as_one_column(rng):
    X, y = reviews(rng, 3000, 1.0)
    X.loc[::50, "review"] = None
    model = BMMBoostedForestClassifier(30, random_state=0).fit(X[:1500], y[:1500])
    assert model.encoder_.column_kinds_ == {"review": "text", "x": "number"}
    new = model.predict_proba(X[1500:])
    area = roc_auc_score(y[1500:], new[:, 1])
    assert area > 0.8
    assert roc_auc_score(y[:1500], model.oob_decision_function_[:, 1]) < area + 0.03
    found = oob_permutation_importance(model, X[:1500], y[:1500], scoring="roc_auc", n_repeats=1)
    assert_allclose(found.importances_mean, [area - 0.5, 0], atol=0.07)
    assert shap_values(model, X[1:3], X[:9], n_permutations=2).values.shape == (2, 2, 2)
    assert_array_equal(pickle.loads(pickle.dumps(compact(model))).predict_proba(X[1500:]), new)
    assert_array_equal(model.predict_proba(X[1501:1502]), new[1:2])
    with pytest.raises(ValueError, match="words of the column 'review'"):
        to_onnx(model)


def test_words_of_noise_are_left_out_also_if_rows_come_twice(rng):
    X, y = reviews(rng, 800, 0.0)
    for rows in (np.arange(800), np.tile(np.arange(400), 2)):
        assert TableEncoder(random_state=0).fit(X.iloc[rows], y[rows]).left_out_ == ["review"]


def test_a_huge_cell_is_read():
    for huge in ("1" * 10**6, " " * 10**6 + "x", "word " * 200_000):
        assert read([huge, *(f"${i}" for i in range(50))])[0] == "number"


def saved_file():
    table = {"day": MOMENTS.dt.strftime("%d/%m/%Y"), "price": [european(c / 100) for c in CENTS]}
    table["driven"] = [
        ("Petrol", "?", "12,000 kms")[i % 9] if i % 9 < 3 else f"{i} kms" for i in range(N)
    ]
    X = pd.read_csv(io.StringIO(pd.DataFrame(table).to_csv(index=False)))
    X["size"] = pd.Categorical(list("SML") * 100, list("SML"), ordered=True)
    X["id"] = pd.array(2**60 + np.arange(N) % 4, dtype="Int64")
    X["till"] = 2.0**40 + np.arange(N) % 5
    X["at"] = MOMENTS
    return X, MOMENTS.dt.day_of_week + np.sign(CENTS) + np.arange(N) % 3 + np.arange(N) % 4


@pytest.mark.parametrize("is_nested", [False, True])
def test_the_graph_takes_the_cells_parsed(is_nested):
    X, y = saved_file()
    step = TableEncoder(categorical_features=["id", "till"], random_state=0)
    step = make_column_transformer((step, list(X))) if is_nested else step
    model = make_pipeline(step, BMMRandomForest(10, random_state=0, alpha=1)).fit(X, y)
    second = pd.Timedelta(seconds=1)
    sent = {
        "day": (MOMENTS.dt.normalize() - pd.Timestamp(0)) / second,
        "price": CENTS / 100,
        "driven": X["driven"]
        .str.replace(",| kms", "", regex=True)
        .replace("?", "nan")
        .astype(object),
        "size": X["size"].astype(object),
        "id": X["id"].astype(np.int64),
        "till": X["till"],
        "at": (MOMENTS - pd.Timestamp(0)) / second,
    }
    feed = {name: np.asarray(cells)[:, None] for name, cells in sent.items()}
    session = InferenceSession(to_onnx(model, X).SerializeToString())
    assert_allclose(session.run(None, feed)[0], model.predict(X), atol=1e-9)
    assert session.run(None, {name: cells[:0] for name, cells in feed.items()})[0].shape == (0,)

    session = InferenceSession(to_onnx(model).SerializeToString())
    feed |= {name: feed[name].astype(str).astype(object) for name in ("id", "till")}
    assert_allclose(session.run(None, feed)[0], model.predict(X), atol=1e-9)
