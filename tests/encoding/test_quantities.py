"""Quantities, dates and levels as people write them. The oracle is the value that was written."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession

from sklearn_bmm import (
    BMMBoostedForest,
    BMMRandomForest,
    BMMStackingRegressor,
    TableEncoder,
    compact,
    to_onnx,
)


def encoder(cells, y=None):
    y = np.arange(len(cells)) % 7 * 1.5 if y is None else y
    return TableEncoder(target_type="continuous", random_state=0).fit(pd.DataFrame({"v": cells}), y)


def read(fitted, cells):
    return fitted.transform(pd.DataFrame({"v": cells}))


SPELLINGS = {
    "weights": lambda v: f"{v} g" if v < 1000 else f"{v / 1000:g} KG",
    "plurals": lambda v: f"{v} grams" if v % 2 else f"{v / 1000:g} Kilograms",
    "money": lambda v: f"${v}K" if v < 1000 else f"${v / 1000:g}M",
    "money behind": lambda v: f"{v} k€" if v < 1000 else f"{v / 1000:g} Mio. €",
    "bare": lambda v: f"{v}" if v < 1000 else f"{v / 1000:g}k",
    "india": lambda v: f"₹ {v / 10:g} Lakhs" if v < 1000 else f"₹ {v / 1000:g} Cr",
    "metres": lambda v: f"{v} m" if v < 1000 else f"{v / 1000:g} km",
    "minutes": lambda v: f"{v // 60}h {v % 60}m" if v >= 200 else f"{v}m",
    "words": lambda v: f"{v // 60} hr {v % 60} mins" if v % 60 else f"{v // 60} hrs",
    "heights": lambda v: f"{v // 12}' {v % 12}\"" if v % 2 else f"{v // 12}'{v % 12}",
    "bytes": lambda v: f"{v}MB" if v % 2 else f"{v / 1024:.6f} GB",
    "areas": lambda v: f"{v} sq. ft." if v % 2 else f"{v * 0.09290304:.4f} m²",
    "marks": lambda v: [f"{v:,}+", f"~{v}", f"> {v}", f"approx. {v}"][v % 4],
    "ranges": lambda v: [f"{v - 5} - {v + 5} kg", f"{v} kg", f"{v - 9}kg to {v + 9}kg"][v % 3],
    "priced ranges": lambda v: f"${v - 20}K-${v + 20}K",
    "a decimal comma": lambda v: (
        f"{v} ml"
        if v % 2
        else f"{v / 1000:.3f} l".replace(".", ",")
        if v < 1000
        else f"{v / 10:.1f} cl".replace(".", ",")
    ),
    "race times": lambda v: (
        f"{v // 60}:{v % 60:02}" if v < 3600 else f"1:{v // 60 - 60:02}:{v % 60:02}"
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_column_of_quantities_is_its_numbers_in_one_unit(name, rng):
    values = rng.permutation(np.arange(100, 7000))[:200]
    cells = [SPELLINGS[name](int(value)) for value in values]
    ratios = read(encoder(cells), cells)[:, 0] / values
    assert_allclose(ratios, ratios[0], rtol=1e-5)
    assert ratios[0] > 0


@pytest.mark.parametrize(
    ("unit", "cell", "value"),
    [
        ("g", "2 kg", 2000),
        ("m", "2 km", 2000),
        ("m", "2 h", 120),
        ("kg", "1 lb", 0.45359237),
        ("", "3k", 3000),
        ("", "12-", -12),
        ("", "12.-", 12),
        ("kg", "5 km", np.nan),
    ],
)
def test_a_unit_that_first_appears_later_is_converted(unit, cell, value):
    fitted = encoder([f"{v:,} {unit}" for v in range(950, 1050)])
    assert_allclose(read(fitted, [cell, *["1000"] * 20])[0, 0], value)


def test_two_currencies_give_the_number_and_the_unit():
    cells = [f"{'$€'[v % 3 == 0]}{v}" for v in range(100, 200)]
    assert_array_equal(read(encoder(cells), cells), [[v, v % 3 == 0] for v in range(100, 200)])


@pytest.mark.parametrize(
    "write",
    [
        lambda i: f"{i // 3 + 1}{'BKM'[i % 3]}",
        lambda i: f"{i // 15}.{i % 15}",
        lambda i: f"{i // 7}-{i % 7}",
    ],
)
def test_ids_that_look_like_quantities_lose_nothing(write, rng):
    ids, effects = rng.integers(45, size=1200), rng.normal(0, 3, 45)
    X, y = pd.DataFrame({"v": [write(i) for i in ids]}), effects[ids] + rng.normal(size=1200)
    model = BMMBoostedForest(20, random_state=0).fit(X[:900], y[:900])
    assert np.mean(np.square(model.predict(X[900:]) - effects[ids[900:]])) < 0.25
    to_onnx(model, X[900:])  # which compares the graph with predict


@pytest.mark.parametrize(
    ("start", "n_days"), [("2021-01-01", 1000), ("1945-01-01", 21_000), ("1935-01-01", 11_000)]
)
@pytest.mark.parametrize("spelling", ["%y-%m-%d", "%d/%m/%y", "%m/%d/%y"])
def test_a_year_of_two_digits_gets_its_place_and_its_century(spelling, start, n_days, rng):
    days = pd.Series(pd.Timestamp(start) + pd.to_timedelta(rng.integers(n_days, size=300), "D"))
    cells = days.dt.strftime(spelling)
    assert_array_equal(read(encoder(cells), cells)[:, 0], read(encoder(days), days)[:, 0])


def test_day_and_month_are_told_by_the_gaps_or_refused():
    months = pd.Series(pd.date_range("2019", periods=40, freq="MS"))
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        cells = months.dt.strftime(spelling)
        assert_array_equal(read(encoder(cells), cells)[:, 0], read(encoder(months), months)[:, 0])
    with pytest.raises(ValueError, match=r"column 'v'.*day first.*to_datetime"):
        encoder(["01/02/2023", "03/04/2023"] * 20)


@pytest.mark.parametrize("n_hours", [8700, 1000])  # a whole year, and only its winter
def test_times_keep_their_local_hour_in_summer(n_hours):
    times = pd.Series(pd.date_range("2022", periods=8700, freq="h", tz="Europe/Berlin"))
    cells = times.map(pd.Timestamp.isoformat)
    fitted = encoder(cells[:n_hours:7])
    place = list(fitted.get_feature_names_out()).index("v_hour")
    assert_array_equal(read(fitted, cells[::11])[:, place], times[::11].dt.hour)


def test_a_levels_spellings_are_one_level_unless_the_targets_differ(rng):
    towns = ["Café Ost", "CAFÉ OST", " café ost ", "Cafe\u0301 Ost", "West", "west", "Nord"]
    which = rng.integers(7, size=700)
    X, noise = pd.DataFrame({"v": np.array(towns)[which]}), rng.normal(size=700)
    model = BMMBoostedForest(10, random_state=0).fit(
        X, np.array([0, 0, 0, 0, 5, 5, 9])[which] + noise
    )
    found = compact(model).predict(pd.DataFrame({"v": towns}))
    assert len(set(found)) == 3
    session = InferenceSession(to_onnx(model).SerializeToString())
    (served,) = session.run(None, {session.get_inputs()[0].name: np.array(towns, object)[:, None]})
    assert_allclose(served, found)
    model.fit(X, np.array([0, 0, 0, 0, 5, -5, 9])[which] + noise)
    assert_allclose(model.predict(pd.DataFrame({"v": ["West", " west"]})), [5, -5], atol=1)


def test_a_change_of_type_that_leaves_the_meaning_open_is_refused():
    shares = np.arange(100) / 200
    with pytest.raises(ValueError, match=r"column 'v'.*'%'.*bare numbers"):
        read(encoder([f"{share:.1%}" for share in shares]), shares)
    with pytest.raises(ValueError, match=r"column 'v'.*percentages"):
        read(encoder(shares), ["12.5%"])
    assert read(encoder([f"{v} kg" for v in range(100)]), [7.0])[0, 0] == 7


@pytest.mark.parametrize(
    "model", [BMMBoostedForest(10, random_state=0), BMMRandomForest(10, random_state=0)]
)
def test_a_target_may_be_formatted_text(model, rng):
    X = rng.normal(size=(100, 2))
    y = np.round(45_000 + 9000 * X[:, 0])
    cells = [f"₹{value:,.0f}" for value in y]
    expected = model.fit(X, y).predict(X)
    assert_array_equal(model.fit(X, cells).predict(X), expected)
    assert model.score(X, cells) == model.score(X, y)
    with pytest.raises(ValueError, match="'Ask' in row 7"):
        model.fit(X, [*cells[:7], "Ask", *cells[8:]])


@pytest.mark.parametrize(
    "model",
    [BMMBoostedForest(10, random_state=0), BMMStackingRegressor(["kernel"], random_state=0)],
)
@pytest.mark.parametrize("has_text", [False, True])
def test_a_list_of_dicts_is_a_table(model, has_text, rng):
    X = pd.DataFrame(
        {"x": rng.normal(size=120), "z": rng.choice(list("abc") if has_text else [1.0, 2.0], 120)}
    )
    records = X.to_dict("records")
    expected = model.fit(X, X["x"]).predict(X)
    assert_array_equal(
        model.fit(records, X["x"]).predict([dict(reversed(row.items())) for row in records]),
        expected,
    )
    assert_array_equal(pickle.loads(pickle.dumps(compact(model))).predict(records), expected)
    assert_array_equal(
        model.predict([{"x": 0.5}]),
        model.predict(X[:1].assign(x=0.5, z=None if has_text else np.nan)),
    )
    assert model.column_kinds_ == {"x": "number", "z": "category" if has_text else "number"}
