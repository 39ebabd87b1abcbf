"""Read a column of any container as numbers, durations, dates or text."""

import re
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from .._utils import MISSING_TEXT, Floats, Levels, distinct_cells, is_missing, is_pandas, spelled

NUMBERS, DURATIONS, DATES, TEXT = "numbers", "durations", "dates", "text"
# Plain enough for an exported graph to read it alike, and too short to overflow a double.
NUMERAL = r" *[+-]?([0-9]{1,99}\.?[0-9]{0,99}|\.[0-9]{1,99})([eE][+-]?[0-9]{1,2})? *"
LARGEST_NUMBER = float(np.finfo(np.float32).max)  # as trees read them
IS_NUMERAL = re.compile(NUMERAL).fullmatch
_TYPES = {
    NUMBERS: (Real, Decimal, np.bool_),
    DURATIONS: (timedelta, np.timedelta64, time),  # a time of day is the duration since midnight
    DATES: (date, np.datetime64),
}
_CONTAINERS = list, tuple, dict, set, frozenset, np.ndarray, complex
_QUARTER_HOUR = 900  # seconds. Clocks change at no other times
_KNOWN_TIMES = -62_135e6, 253_402e6  # seconds since 1970, within the years that Python has
_NOONS = [datetime(1971, 1, 1, 12) + timedelta(weeks=5 * n) for n in range(680)]  # until 2036
_TICKS_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}


@dataclass(frozen=True)
class Column:
    """One column of a table. Text has ``levels``, and any other kind has ``values``.

    Durations are seconds, and dates are seconds since 1970 on the clock of their own ``zone``. A
    text that has been parsed has both.
    """

    name: Any
    kind: str
    values: Floats | None = None
    levels: Levels | None = None
    zone: str | None = None
    was_numeric: bool = False  # for text: whether its cells were numbers
    float_type: Any = None  # and their type, if they were floats
    derived: dict = field(default_factory=dict)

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
            texts, codes = self.levels
            return all(texts[code] == MISSING_TEXT for code in np.flatnonzero(np.bincount(codes)))
        return bool(np.isnan(self.numbers()).all())

    def numbers(self) -> Floats:
        """Return the values, or those that a text reads as, with NaN where there is none."""
        if self.values is not None:
            return self.values
        assert self.levels is not None
        return self.levels_as_numbers()[self.levels.codes]

    def levels_as_numbers(self) -> Floats:
        return numerals(self.levels.texts if self.levels else [])

    def words(self) -> list[str]:
        """Return the texts that are neither numbers nor missing."""
        texts = self.levels.texts if self.levels else []
        pairs = zip(texts, np.isnan(numerals(texts)).tolist(), strict=True)
        return [text for text, is_word in pairs if is_word and text != MISSING_TEXT]


def numerals(texts: list[str]) -> Floats:
    """Return the number that each text reads as, or NaN."""
    numbers = np.array([float(text) if IS_NUMERAL(text) else np.nan for text in texts])
    return np.where(np.abs(numbers) <= LARGEST_NUMBER, numbers, np.nan)


def read_column(
    name: Any, cells: Any, as_text: bool, zone: str | None = None, is_literal: bool = False
) -> Column:
    """Numbers may be read ``as_text``. Dates with a time zone are moved to ``zone``, if any."""
    dtype = getattr(cells, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not as_text:  # most columns
        return Column(name, NUMBERS, np.asarray(getattr(cells, "values", cells), dtype=np.float64))
    if hasattr(dtype, "pyarrow_dtype") and not is_literal:
        cells = cells.array.__arrow_array__()  # pandas 2 misreads Arrow's zones and dictionaries
    if column := _zoned_dates(name, cells, zone, is_literal):
        return column
    if is_pandas(cells) and str(cells.dtype).startswith("period") and not as_text:
        cells = cells.dt.start_time
    float_type = _float_type(cells)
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
    column = _from_objects(name, cells, as_text, zone, is_literal)
    return replace(column, float_type=float_type) if column.was_numeric else column


def _type_of(cells: Any) -> Any:
    dtype = cells.dtype if hasattr(cells, "dtype") else cells.type
    return getattr(dtype, "pyarrow_dtype", dtype)


def _float_type(cells: Any) -> Any:
    name = str(_type_of(cells)).lower()
    return {
        "float32": np.float32,
        "float": np.float32,
        "float64": np.float64,
        "double": np.float64,
    }.get(name)


def is_category(cells: Any) -> bool:
    """Tell whether the type says so. That of polars only ever holds text."""
    dtype = _type_of(cells)
    return hasattr(dtype, "index_type") or str(dtype).lower().startswith(("categor", "enum"))


def ordered_levels(cells: Any) -> list[str] | None:
    """Return the levels from the least to the greatest, if the type has an order."""
    dtype = _type_of(cells)
    if str(dtype).startswith("Enum"):
        return dtype.categories.to_list()
    if getattr(dtype, "ordered", False) is not True:
        return None
    if hasattr(dtype, "categories"):
        return list(map(spelled, dtype.categories))
    array = cells.array.__arrow_array__() if is_pandas(cells) else cells
    array = array.combine_chunks() if hasattr(array, "chunks") else array
    return list(map(spelled, array.dictionary.to_pylist()))


def ticks_per_second(cells: Any) -> float | None:
    """Return the unit in which polars counts a column of times, once it is part of an array."""
    dtype = _type_of(cells)
    if not type(dtype).__module__.startswith("polars"):
        return None
    return {"Date": 1 / 86400, "Time": 1e9}.get(
        str(dtype), _TICKS_PER_SECOND.get(getattr(dtype, "time_unit", ""))
    )


def _from_arrow_memory(cells: Any, as_text: bool) -> NDArray | list:
    """Return a column of polars or Arrow as numbers or dates, or else as a list."""
    type_name = str(_type_of(cells)).lower()
    is_number = type_name.startswith(("int", "uint", "float", "double")) and "128" not in type_name
    # A missing value would turn long ids into floats, and round them.
    if (is_number and not as_text) or type_name.startswith(("date", "timestamp", "duration")):
        return np.asarray(cells)
    return cells.to_list() if hasattr(cells, "to_list") else cells.to_pylist()


def _from_objects(
    name: Any, cells: Any, as_text: bool, zone: str | None, is_literal: bool
) -> Column:
    try:
        values, codes = distinct_cells(cells)
    except (TypeError, NotImplementedError):
        values, codes = list(cells), np.empty(0, dtype=np.intp)
    others = [place for place, value in enumerate(values) if type(value) is not str]
    types = {type(values[place]) for place in others if not is_missing(values[place])}
    types |= {str} if len(others) < len(values) else set()
    if not len(codes) or any(issubclass(found, _CONTAINERS) for found in types):
        cell = next((value for value in values if isinstance(value, _CONTAINERS)), values[0])
        raise BadCell(
            f"Each cell of the X argument must be a string, a number or a date; got {cell!r} in "
            f"the column {name!r}."
        )
    kinds = {_kind_of(found) for found in types} or {NUMBERS}
    kind = kinds.pop() if len(kinds) == 1 else TEXT
    if kind == TEXT or (kind == NUMBERS and as_text):
        for place in others:
            values[place] = spelled(values[place])
        return Column(name, TEXT, levels=Levels(values, codes), was_numeric=kind == NUMBERS)
    if kind == DATES:
        return _from_date_objects(name, values, codes, zone, is_literal)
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


def _from_date_objects(
    name: Any, values: list, codes: NDArray, zone: str | None, is_literal: bool
) -> Column:
    """Cells of several time zones are moved to that of the earliest. Mere offsets are local."""
    values = [None if is_missing(value) else value for value in values]
    places = [place for place, value in enumerate(values) if getattr(value, "tzinfo", None)]
    zoned = [values[place] for place in places]
    for place, value in zip(places, zoned, strict=True):
        values[place] = value.replace(tzinfo=None)
    seconds = _seconds(np.array(values, dtype="M8[us]"))
    are_offsets = zone is None and all(type(value.tzinfo) is timezone for value in zoned)
    are_local = are_offsets and len({value.utcoffset() for value in zoned}) > 1
    if not zoned or are_local:
        return Column(name, DATES, seconds[codes])
    utc = seconds[places] - [value.utcoffset().total_seconds() for value in zoned]
    own = zoned[int(utc.argmin())].tzinfo
    zone = zone or _name_of_zone(own)
    seconds[places] = in_zone(name, utc, zone, own if _is_zone(own, zone, is_literal) else None)
    return Column(name, DATES, seconds[codes], zone=zone)


def _zoned_dates(name: Any, cells: Any, zone: str | None, is_literal: bool) -> Column | None:
    """Return None unless the column's type has a time zone."""
    dtype = _type_of(cells)
    own = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if own is None:
        return None
    zone = zone or _name_of_zone(own)
    if not is_pandas(cells):
        return Column(name, DATES, in_zone(name, _seconds(np.asarray(cells)), zone), zone=zone)
    if _is_zone(own, zone, is_literal):
        return Column(name, DATES, _seconds(np.asarray(cells.dt.tz_localize(None))), zone=zone)
    utc = _seconds(np.asarray(cells.dt.tz_convert("UTC").dt.tz_localize(None)))
    return Column(name, DATES, in_zone(name, utc, zone), zone=zone)


def _is_zone(clock: Any, zone: str, is_literal: bool) -> bool:
    return zone == (str(clock) if is_literal else _name_of_zone(clock))


def _name_of_zone(clock: Any) -> str:
    """Return one name for a zone of any library. ``str`` would call any offset by its label."""
    if isinstance(clock, str):
        return clock
    if key := getattr(clock, "key", None) or getattr(clock, "zone", None):
        return key
    if (offset := clock.utcoffset(None)) is not None:
        return zone_of_offset(offset.total_seconds())
    return _zone_with(tuple(moment.replace(tzinfo=clock).utcoffset() for moment in _NOONS)) or str(
        clock
    )


@cache
def _zone_with(offsets: tuple) -> str | None:
    """Name a zone that keeps the same time, for one of dateutil's, which tell no name."""
    for name in sorted(available_timezones()):
        zone = ZoneInfo(name)
        if all(zone.utcoffset(noon) == own for noon, own in zip(_NOONS, offsets, strict=True)):
            return name
    return None


def zone_of_offset(seconds: float) -> str:
    return str(timezone(timedelta(seconds=seconds)))


def in_zone(name: Any, utc: Floats, zone: str, clock: tzinfo | None = None) -> Floats:
    """Move seconds since 1970 from UTC to the clock of a zone."""
    clock = clock or _clock_of(name, zone)
    if (fixed := clock.utcoffset(None)) is not None:
        return utc + fixed.total_seconds()
    known = np.clip(np.nan_to_num(utc), *_KNOWN_TIMES)
    quarters, which = np.unique(known // _QUARTER_HOUR, return_inverse=True)
    start = datetime(1970, 1, 1, tzinfo=timezone.utc)
    moments = (start + timedelta(seconds=_QUARTER_HOUR * quarter) for quarter in quarters)
    offsets = np.array([moment.astimezone(clock).utcoffset() for moment in moments], dtype="m8[us]")
    return utc + _seconds(offsets)[which]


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
