"""Read a column of any container as numbers, durations, dates or text."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from .._utils import (
    MISSING_TEXT,
    Floats,
    Levels,
    distinct_cells,
    is_missing,
    is_pandas,
    levels_of,
)

NUMBERS, DURATIONS, DATES, TEXT = "numbers", "durations", "dates", "text"
# Plain enough for an exported graph to read it alike, and too short to overflow a double.
NUMERAL = r" *[+-]?([0-9]{1,99}\.?[0-9]{0,99}|\.[0-9]{1,99})([eE][+-]?[0-9]{1,2})? *"
LARGEST_NUMBER = float(np.finfo(np.float32).max)  # as trees read them
_IS_NUMERAL = re.compile(NUMERAL).fullmatch
_TYPES = {
    NUMBERS: (Real, Decimal, np.bool_),
    DURATIONS: (timedelta, np.timedelta64, time),  # a time of day is the duration since midnight
    DATES: (date, np.datetime64),
}
_CONTAINERS = list, tuple, dict, set, frozenset, np.ndarray, complex
_QUARTER_HOUR = 900  # seconds. Clocks change at no other times


@dataclass(frozen=True)
class Column:
    """One column of a table. Text has ``levels``, and every other kind has ``values``.

    Durations are seconds, and dates are seconds since 1970 on the clock of their own ``zone``.
    """

    name: Any
    kind: str
    values: Floats | None = None
    levels: Levels | None = None
    zone: str | None = None
    was_numeric: bool = False  # for text: whether its cells were numbers

    @classmethod
    def empty(cls, name: Any, kind: str, n_rows: int) -> "Column":
        """Return a column in which every value is missing."""
        if kind == TEXT:
            return cls(name, kind, levels=Levels([MISSING_TEXT], np.zeros(n_rows, dtype=np.intp)))
        return cls(name, kind, np.full(n_rows, np.nan))

    def __len__(self) -> int:
        return len(self.levels.codes if self.levels else self.values)  # type: ignore[arg-type]

    @property
    def is_empty(self) -> bool:
        if self.levels:
            return self.levels.texts == [MISSING_TEXT]
        return bool(np.isnan(self.numbers()).all())

    def numbers(self) -> Floats:
        """Return the values, or those that a text reads as, with NaN where there is none."""
        if self.levels:
            return numerals(self.levels.texts)[self.levels.codes]
        assert self.values is not None
        return self.values

    def words(self) -> list[str]:
        """Return the texts that are neither numbers nor missing."""
        texts = self.levels.texts if self.levels else []
        pairs = zip(texts, np.isnan(numerals(texts)).tolist(), strict=True)
        return [text for text, is_word in pairs if is_word and text != MISSING_TEXT]


def numerals(texts: list[str]) -> Floats:
    """Return the number that each text reads as, or NaN."""
    numbers = np.array([float(text) if _IS_NUMERAL(text) else np.nan for text in texts])
    return np.where(np.abs(numbers) <= LARGEST_NUMBER, numbers, np.nan)


def read_column(name: Any, cells: Any, as_text: bool, zone: str | None = None) -> Column:
    """Numbers may be read ``as_text``. Dates with a time zone are moved to ``zone``, if any."""
    if found := _zoned_dates(cells):
        return _in_zone(name, *found, zone)
    kind = getattr(getattr(cells, "dtype", None), "kind", "O")
    if not is_pandas(cells) and not isinstance(cells, np.ndarray):
        cells = _from_arrow_memory(cells, as_text)
        kind = cells.dtype.kind if isinstance(cells, np.ndarray) else "O"
    if kind == "c":
        raise ValueError(f"Complex data not supported: X has some in the column {name!r}.")
    if kind in "biuf" and not as_text:
        numbers = cells.to_numpy(float, na_value=np.nan) if is_pandas(cells) else cells
        return Column(name, NUMBERS, np.asarray(numbers, dtype=np.float64))
    if kind in "mM" and (array := np.asarray(cells)).dtype.kind in "mM":
        return Column(name, DATES if kind == "M" else DURATIONS, _seconds(array))
    return _from_objects(name, cells, as_text, zone)


def is_category(cells: Any) -> bool:
    """Tell whether the type says so. That of polars only ever holds text."""
    return (
        hasattr(cells, "cat")
        if is_pandas(cells)
        else hasattr(getattr(cells, "type", None), "index_type")
    )


def _from_arrow_memory(cells: Any, as_text: bool) -> NDArray | list:
    """Return a column of polars or Arrow as numbers or dates, or else as a list."""
    type_name = str(cells.dtype if hasattr(cells, "dtype") else cells.type).lower()
    is_number = type_name.startswith(("int", "uint", "float", "double"))
    # A missing value would turn long ids into floats, and round them.
    if (is_number and not as_text) or type_name.startswith(("date", "timestamp", "duration")):
        return np.asarray(cells.to_numpy())
    return cells.to_list() if hasattr(cells, "to_list") else cells.to_pylist()


def _from_objects(name: Any, cells: Any, as_text: bool, zone: str | None) -> Column:
    try:
        values, codes = distinct_cells(cells)
    except (TypeError, NotImplementedError):
        values, codes = list(cells), np.empty(0, dtype=np.intp)
    types = {type(value) for value in values if type(value) is str or not is_missing(value)}
    if not len(codes) or any(issubclass(found, _CONTAINERS) for found in types):
        cell = next((value for value in values if isinstance(value, _CONTAINERS)), values[0])
        raise BadCell(
            f"Each cell of the X argument must be a string, a number or a date; got {cell!r} in "
            f"the column {name!r}."
        )
    kinds = {_kind_of(found) for found in types} or {NUMBERS}
    kind = kinds.pop() if len(kinds) == 1 else TEXT
    if kind == TEXT or (kind == NUMBERS and as_text):
        return Column(name, TEXT, levels=levels_of(values, codes), was_numeric=kind == NUMBERS)
    if kind == DATES:
        return _from_date_objects(name, values, codes, zone)
    convert = float if kind == NUMBERS else _seconds_of_duration
    numbers = np.array([np.nan if is_missing(value) else convert(value) for value in values])
    return Column(name, kind, numbers[codes])


class BadCell(ValueError, TypeError):
    """Bad values are a ValueError here, and scikit-learn expects a TypeError of such a cell."""


def _kind_of(cell_type: type) -> str:
    # Durations first, since NumPy counts its own among the integers.
    found = (kind for kind in (DURATIONS, DATES, NUMBERS) if issubclass(cell_type, _TYPES[kind]))
    return next(found, TEXT)


def _seconds(array: NDArray) -> Floats:
    """Count in whole microseconds first, so that every unit gives the same floats."""
    return (array.astype(f"{array.dtype.kind}8[us]").view("m8[us]")) / np.timedelta64(1, "s")


def _seconds_of_duration(value: Any) -> float:
    if isinstance(value, time):
        value = datetime.combine(date.min, value, tzinfo=None) - datetime.min
    return float(_seconds(np.array([value], dtype="m8[us]"))[0])


def _from_date_objects(name: Any, values: list, codes: NDArray, zone: str | None) -> Column:
    """Cells of several time zones are all moved to one: that of the earliest."""
    values = [None if is_missing(value) else value for value in values]
    zoned = [value for value in values if getattr(value, "tzinfo", None)]
    if zoned:
        own = min(zoned).tzinfo
        clock = own if zone in (None, str(own)) else _clock_of(name, str(zone))
        zone = zone or str(own)
        values = [
            value.astimezone(clock).replace(tzinfo=None)
            if getattr(value, "tzinfo", None)
            else value
            for value in values
        ]
    return Column(name, DATES, _seconds(np.array(values, dtype="M8[us]"))[codes], zone=zone)


def _zoned_dates(cells: Any) -> tuple[NDArray, NDArray | None, str] | None:
    """Return dates with a time zone in UTC, perhaps on their own clock, and the zone's name."""
    dtype = getattr(cells, "dtype", getattr(cells, "type", None))
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if zone is None:
        return None
    if is_pandas(cells):
        in_utc = cells.dt.tz_convert("UTC").dt.tz_localize(None)
        return np.asarray(in_utc), np.asarray(cells.dt.tz_localize(None)), str(zone)
    return np.asarray(cells.to_numpy()), None, str(zone)


def _in_zone(name: Any, utc: NDArray, local: NDArray | None, own: str, zone: str | None) -> Column:
    zone = zone or own
    if local is not None and zone == own:
        return Column(name, DATES, _seconds(local), zone=zone)
    clock = _clock_of(name, zone)
    quarters, which = np.unique(np.nan_to_num(_seconds(utc)) // _QUARTER_HOUR, return_inverse=True)
    start = datetime(1970, 1, 1, tzinfo=timezone.utc)
    moments = (start + timedelta(seconds=_QUARTER_HOUR * quarter) for quarter in quarters)
    offsets = np.array([moment.astimezone(clock).utcoffset() for moment in moments], dtype="m8[us]")
    return Column(name, DATES, _seconds(utc.astype("M8[us]") + offsets[which]), zone=zone)


def _clock_of(name: Any, zone: str) -> tzinfo:
    """Return the time zone of a name such as "Europe/Paris" or "UTC+02:00"."""
    if zone == "UTC":
        return timezone.utc
    if offset := re.fullmatch(r"(?:UTC)?([+-]\d\d:\d\d)", zone):
        return datetime.fromisoformat(f"2000-01-01T00:00{offset[1]}").tzinfo or timezone.utc
    try:
        return ZoneInfo(zone)
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(
            f"The column {name!r} of X must be in the time zone that it had in fit, {zone}, since "
            "Python does not know that by name; got another."
        ) from error
