"""Dates and times of day that are written as text."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._shapes import by_shape, digits_at

ORDERS = DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"
MINUTES = "min"
FIRST_YEAR = 1969  # of the hundred that two digits stand for, as in POSIX

# These match shapes, in which every digit is 0. Of "first" and "second", one is the month.
_DAYS = (
    r"(?P<year>0{4})(?P<mark>[-/.])(?P<month>00?)(?P=mark)(?P<day>00?)",
    r"(?P<year>0{4})[-/](?P<month>00)",
    r"(?P<month>00)/(?P<year>0{4})",
    r"(?P<first>00?)(?P<mark>[-/.])(?P<second>00?)(?P=mark)(?P<year>0{4})",
    r"(?P<first>00?)(?P<mark>[-/])(?P<second>00?)(?P=mark)(?P<year>00)",
    r"(?P<first>00)\.(?P<second>00)\.(?P<year>00)",  # with fewer digits, it is a version
    r"(?P<day>00?)\.?[-\s/](?P<name>[a-z]{3,9})\.?,?[-\s/](?P<year>0{4}|00)",
    r"(?P<name>[a-z]{3,9})\.?\s(?P<day>00?)(?:st|nd|rd|th)?,?\s(?P<year>0{4})",
    r"(?P<name>[a-z]{3,9})\.?[-\s](?P<year>0{4})",
    r"(?P<year>0{4})[-\s](?P<name>[a-z]{3,9})",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s)?"
_CLOCK = (
    r"(?P<hours>0{1,3}):(?P<minutes>00)(?::(?P<seconds>00)(?:[.,](?P<fraction>0{1,6})0*)?)?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    r"\s?(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hours>00):?(?P<zone_minutes>00)?)"
)
_DATES = [
    re.compile(rf"\s*{_WEEKDAY}{day}(?:(?:t|,?\s+){_CLOCK}(?:{_ZONE})?)?\s*", re.I) for day in _DAYS
]
_TIME = re.compile(rf"\s*{_CLOCK}\s*", re.I)
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_LATEST_YEAR = 2045  # at which a column's years of two digits may end
_FEWEST_FOR_GAPS = 8  # distinct dates
_CLEARLY = 3  # times as large, in the sum of squared gaps


def dates_in(
    texts: list[str], order: str | None, first_year: int = FIRST_YEAR
) -> tuple[Floats, Floats]:
    """Return seconds since 1970 on each text's own clock, and that clock's seconds ahead of UTC.

    Either is NaN where the text has none. Without an ``order``, so is a date such as 01/02/2020.
    """
    seconds, offsets = np.full((2, len(texts)), np.nan)
    for match, places, characters in _each_date(texts):
        found = _in_order(match, _fields(match, characters), order)
        year = found["year"]
        if len(match["year"]) == 2:
            year = first_year + (year - first_year) % 100
        month = found.get("month", _MONTHS.get((match.groupdict().get("name") or "").lower(), 0))
        time = _seconds_of_day(match, found)
        days = _days_since_1970(year, month, found.get("day", 1))
        seconds[places] = np.where(time <= 86400, days * 86400 + time, np.nan)
        if match["zone"]:
            minutes = 60 * found.get("zone_hours", 0) + found.get("zone_minutes", 0)
            offsets[places] = minutes * (-60 if match["sign"] == "-" else 60)
    return seconds, offsets


def _each_date(texts: list[str]) -> Iterator[tuple[re.Match, NDArray, NDArray]]:
    for shape, places, characters in by_shape(texts) if texts else ():
        if match := next(filter(None, (pattern.fullmatch(shape) for pattern in _DATES)), None):
            yield match, places, characters


def _in_order(match: re.Match, found: dict[str, Any], order: str | None) -> dict[str, Any]:
    """Name the fields "first" and "second". Only two digits at both ends can start with a year."""
    if "first" not in found or order is None:
        return found
    first, second = found["first"], found["second"]
    if order != YEAR_FIRST:
        return found | (
            {"day": first, "month": second}
            if order == DAY_FIRST
            else {"day": second, "month": first}
        )
    if len(match["first"]) == len(match["year"]) == 2:
        return found | {"year": first, "month": second, "day": found["year"]}
    return found


def first_year_of(texts: list[str], order: str | None) -> int:
    """Start the century of two-digit years in the middle of the widest gap between them."""
    each = [
        _in_order(match, _fields(match, characters), order)["year"]
        for match, _, characters in _each_date(texts)
        if len(match["year"]) == 2
    ]
    if not each:
        return FIRST_YEAR
    years = np.unique(np.concatenate(each)).astype(int)
    gaps = np.diff(years, append=years[0] + 100)
    last = _LATEST_YEAR - (_LATEST_YEAR - years[gaps.argmax()]) % 100
    return int(last + (gaps.max() + 1) // 2 - 100)


def likeliest_order(name: Any, texts: list[str]) -> str | None:
    """Return None if no order reads any of these texts. Raise if two are as likely, and differ."""
    readings = {order: dates_in(texts, order, first_year_of(texts, order))[0] for order in ORDERS}
    counts = {order: np.isfinite(own).sum() for order, own in readings.items()}
    if not (most := max(counts.values())):
        return None
    fitting = [order for order in ORDERS if counts[order] == most]
    example = texts[int(np.isfinite(readings[fitting[0]]).argmax())]
    if DAY_FIRST in fitting and "." in example[:6]:  # nobody writes the month first with dots
        fitting = [order for order in fitting if order != MONTH_FIRST]
    days = {
        order: np.unique(readings[order][np.isfinite(readings[order])] // 86400)
        for order in fitting
    }
    gaps = {order: np.square(np.diff(own)).sum() for order, own in days.items()}
    best = min(fitting, key=gaps.__getitem__)
    has_enough = len(days[best]) >= _FEWEST_FOR_GAPS
    for order in fitting:
        is_the_same = len(texts) == 1 or np.array_equal(
            readings[order], readings[best], equal_nan=True
        )
        if not (is_the_same or (has_enough and gaps[order] > _CLEARLY * gaps[best])):
            raise ValueError(
                f"The dates in the column {name!r} of X, such as {example!r}, may have the {best} "
                f"or the {order}. To settle it, convert the column to dates, as with "
                "pandas.to_datetime and a format, or write them as 2020-12-31."
            )
    return best


def times_in(texts: list[str], has_minutes_first: bool = False) -> Floats:
    """Return seconds since midnight, or NaN. The flag is for those with only two parts."""
    seconds = np.full(len(texts), np.nan)
    for shape, places, characters in by_shape(texts):
        if match := _TIME.fullmatch(shape):
            seconds[places] = _seconds_of_day(match, _fields(match, characters))
            if has_minutes_first and not (match["seconds"] or match["half"]):
                seconds[places] /= 60
    return seconds


def starts_with_minutes(texts: list[str]) -> bool:
    """Tell whether 45:10 stands beside 1:02:33, whose hours lie far below its first part."""
    hours = times_in(texts) // 3600
    has_seconds = np.array([text.count(":") > 1 for text in texts])
    short, long = (hours[np.isfinite(hours) & own] for own in (~has_seconds, has_seconds))
    return bool(len(short) and len(long) and 2 * long.max() < short.max() < 60)


def _fields(match: re.Match, characters: NDArray) -> dict[str, Any]:
    names = (name for name, text in match.groupdict().items() if text and text.isdigit())
    return {name: digits_at(match.string, characters, match.span(name)) for name in names}


def _seconds_of_day(match: re.Match, found: dict[str, Any]) -> Any:
    hours, minutes, seconds = (found.get(name, 0) for name in ("hours", "minutes", "seconds"))
    is_valid = (minutes < 60) & (seconds <= 60)
    if match["half"]:
        is_valid &= hours <= 12
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    fraction = found.get("fraction", 0) / 10 ** len(match["fraction"] or "")
    return np.where(is_valid, 3600 * hours + 60 * minutes + seconds + fraction, np.nan)


def _days_since_1970(year: Floats, month: Any, day: Any) -> Floats:
    """Return NaN for a day that no calendar has."""
    months = ((year - 1970) * 12 + month - 1).astype(np.int64)
    starts = (
        np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    )
    first, following = starts[months - months.min()], starts[months - months.min() + 1]
    is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(is_valid, first + day - 1.0, np.nan)
