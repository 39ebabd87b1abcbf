from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array

from sklearn_bmm import TableEncoder
from sklearn_bmm._encoding import Calendar

N = 240
RNG = np.random.default_rng(0)
CITIES = [None if i == 5 else f"city {i}" for i in RNG.integers(0, 12, N)]
COUNTS = [None if i == 3 else int(i) for i in RNG.integers(0, 9, N)]
FLAGS = [None if i == 2 else bool(i) for i in RNG.integers(0, 3, N)]
MOMENTS = [None] + [
    datetime(2021, 1, 1) + timedelta(hours=int(h) * 24 + 9 + int(h) % 5)
    for h in RNG.integers(0, 900, N - 1)
]
WAITS = [timedelta(seconds=int(s)) for s in RNG.integers(0, 9999, N - 1)] + [None]
Y = RNG.normal(size=N) + [len(city or "") for city in CITIES]
LEVELS = sorted(set(CITIES) - {None}, reverse=True)

SPELLINGS = {
    "text": [
        pd.Series(CITIES, dtype=object),
        pd.Series(CITIES, dtype="string"),
        pd.Series(CITIES, dtype="string[pyarrow]"),
        pd.Series(pd.Categorical(CITIES, [*LEVELS, "unused"])),
        pl.Series(CITIES),
        pl.Series(CITIES, dtype=pl.Categorical),
        pa.array(CITIES).dictionary_encode(),
        CITIES,
    ],
    "numbers": [
        pd.Series(COUNTS, dtype=float),
        pd.Series(COUNTS, dtype="Int8"),
        pd.Series(COUNTS, dtype="Float32"),
        pd.Series([pd.NA if c is None else Decimal(c) for c in COUNTS]),
        pl.Series(COUNTS),
        pa.array(COUNTS),
        COUNTS,
    ],
    "flags": [
        pd.Series(FLAGS, dtype=float),
        pd.Series(FLAGS, dtype="boolean"),
        pd.Series(FLAGS),
        pl.Series(FLAGS),
        FLAGS,
    ],
    "dates": [
        *(pd.Series(MOMENTS).dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        pd.Series(MOMENTS).dt.tz_localize("America/New_York"),
        pd.Series(MOMENTS, dtype=object),
        pl.Series(MOMENTS).dt.cast_time_unit("ms"),
        pl.Series(MOMENTS).dt.replace_time_zone("Asia/Kolkata"),
        pa.array(MOMENTS),
        [moment and moment.replace(tzinfo=timezone(timedelta(hours=2))) for moment in MOMENTS],
        MOMENTS,
    ],
    "durations": [
        *(pd.Series(WAITS).dt.as_unit(unit) for unit in ("s", "ns")),
        pl.Series(WAITS),
        WAITS,
    ],
}


def table_of(cells):
    if isinstance(cells, list):
        return [[cell] for cell in cells]
    return pa.table({"a": cells}) if isinstance(cells, pa.Array) else cells.rename("a").to_frame()


@pytest.mark.parametrize("kind", SPELLINGS)
def test_every_spelling_gives_the_same_features(kind):
    first, *others = map(table_of, SPELLINGS[kind])
    encoder = TableEncoder(random_state=0)
    in_fit, later = encoder.fit_transform(first, Y), encoder.transform(first)
    assert np.nanstd(in_fit, axis=0).all()
    for table in others:
        assert_array_equal(encoder.fit_transform(table, Y), in_fit)
        assert_array_equal(encoder.transform(table), later)


def test_the_calendar_is_that_of_pandas(rng):
    dates = pd.to_datetime(rng.integers(-9e9, 9e9, 5000), unit="s")
    calendar = Calendar(((dates - pd.Timestamp(0)) / pd.Timedelta(seconds=1)).to_numpy())
    assert_array_equal(calendar.weekday, dates.day_of_week)
    assert_array_equal(calendar.whole_hour, dates.hour)
    skips_leap_day = ~dates.is_leap_year & (dates.month > 2)
    assert_array_equal(calendar.day_of_year, dates.day_of_year + skips_leap_day)
    names = set(zip(dates.month, (dates.day - 1) // 7, dates.day_of_week, strict=True))
    pairs = zip(calendar.weekday_of_month, dates.month, (dates.day - 1) // 7, strict=True)
    assert len(set(pairs)) == len(names) == len(set(calendar.weekday_of_month))


def test_a_moment_in_another_zone_is_the_same_moment():
    frame = pd.DataFrame({"a": pd.Series(MOMENTS).dt.tz_localize("Europe/Paris")})
    encoder = TableEncoder().fit(frame, Y)
    elsewhere = frame.assign(a=frame["a"].dt.tz_convert("Asia/Tokyo"))
    for table in (elsewhere, elsewhere.astype(object), pl.from_pandas(elsewhere)):
        assert_array_equal(encoder.transform(table), encoder.transform(frame))


def test_plain_days_have_no_hour():
    days = [[date(2020, 1, 1) + timedelta(days=i)] for i in range(N)]
    names = TableEncoder().fit(days, Y).get_feature_names_out()
    assert names.tolist() == ["x0_days", "x0_weekday", "x0_day_of_year"]


@pytest.mark.parametrize("listed", [["id"], [0], [True, False], np.array([0])])
def test_ids_may_be_numbers_or_text(listed):
    ids = np.arange(N) % 30 + 2**60
    frame = pd.DataFrame({"id": ids, "x": Y[::-1]})
    as_text = TableEncoder(random_state=0).fit(frame.astype({"id": str}), Y)
    encoder = TableEncoder(categorical_features=listed, random_state=0).fit(frame, Y)
    assert len(np.unique(encoder.transform(frame)[:, 1])) == 30
    assert_array_equal(encoder.transform(frame), as_text.transform(frame))


def test_an_id_that_has_become_a_float_is_found():
    frame = pd.DataFrame({"zip": [f"0{i % 7}" for i in range(N)]})
    encoder = TableEncoder().fit(frame, np.arange(N) % 7 + 0.5)
    as_floats = encoder.transform(pd.DataFrame({"zip": [3.0, np.nan]}))
    assert_array_equal(as_floats, encoder.transform(pd.DataFrame({"zip": ["03", None]})))
    assert as_floats[0, 0] == 3


def test_numbers_in_text_are_kept():
    frame = pd.DataFrame({"a": ["unknown", *map(str, Y[1:])], "b": (np.arange(N) % 9).astype(str)})
    encoder = TableEncoder().set_output(transform="pandas")
    found = encoder.fit_transform(frame, Y)
    assert_array_equal(found[["a", "b"]], np.c_[np.r_[np.nan, Y[1:]], np.arange(N) % 9])
    assert list(found) == ["a", "b"]
    assert "b_mean" in encoder.fit_transform(frame, Y + 9 * (np.arange(N) % 9 % 2))
    assert list(encoder.set_params(categorical_features=None).fit_transform(frame, Y)) == ["a", "b"]


@pytest.mark.parametrize("cell", [[1], {"a": 1}, (1, 2), np.ones(2)])
def test_a_container_in_a_cell_names_its_column(cell):
    frame = pd.DataFrame({"a": CITIES, "tags": ["x"] * (N - 1) + [cell]})
    with pytest.raises(ValueError, match="in the column 'tags'"):
        TableEncoder().fit(frame, Y)


@pytest.mark.parametrize("library", [pd, pl])
def test_wrong_columns_are_named(library):
    cells = {"city": CITIES, "count": COUNTS, "sold": MOMENTS}
    encoder = TableEncoder().fit(library.DataFrame(cells), Y)
    for changed, message in (
        ({"city": MOMENTS}, "'city' of X must hold text, as it did in fit; got dates"),
        ({"count": MOMENTS}, "'count' of X must hold numbers.*got dates"),
        ({"sold": COUNTS}, "'sold' of X must hold dates.*got numbers"),
        ({"count": [np.inf] * N}, "'count' of X must hold no infinity"),
    ):
        with pytest.raises(ValueError, match=message):
            encoder.transform(library.DataFrame(cells | changed))
    with pytest.raises(ValueError, match="count"):
        encoder.transform(library.DataFrame(cells)[["city", "sold"]])


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({"categorical_features": ["b"]}, {}, r"categorical_features must.*\['a'\]; got \['b'\]"),
        ({"categorical_features": [1]}, {}, r"categorical_features must.*got \[1\]"),
        ({"categorical_features": [True, True]}, {}, "a mask of 1 booleans"),
        ({"categorical_features": "a"}, {}, "categorical_features must.*got 'a'"),
        ({"target_type": "ordinal"}, {}, "target_type must"),
        ({"target_type": "binary"}, {"y": np.arange(N) % 3}, "for 3 classes; got 'binary'"),
        ({"cv": 1}, {}, "cv must"),
        ({}, {"y": Y[1:]}, "y must have an entry for each of 240"),
        ({}, {"sample_weight": -np.ones(N)}, "sample_weight must be finite and not negative"),
        ({}, {"groups": [1, 2]}, "groups must have one label"),
    ],
)
def test_a_refused_refit_keeps_the_encoder(parameters, arguments, message):
    earlier = pd.DataFrame({"city": CITIES, "count": COUNTS})
    encoder = TableEncoder().fit(earlier, Y)
    before = encoder.transform(earlier)
    with pytest.raises(ValueError, match=message):
        encoder.set_params(**parameters).fit(pd.DataFrame({"a": CITIES}), **{"y": Y} | arguments)
    assert_array_equal(encoder.transform(earlier), before)


def test_sparse_tables_are_refused():
    with pytest.raises(TypeError, match="X must be dense"):
        TableEncoder().fit(csr_array(np.eye(N)), Y)
