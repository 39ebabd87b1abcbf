"""Dates and times of day that are written as text."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._shapes import by_shape, digits_at

DAY_FIRST, MONTH_FIRST = "day first", "month first"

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
_FIRST_OF_LAST_CENTURY = 69  # a year of two digits, as in POSIX


def dates_in(texts: list[str], order: str | None) -> tuple[Floats, Floats]:
    """Return seconds since 1970 on each text's own clock, and that clock's seconds ahead of UTC.

    Either is NaN where the text has none. Without an ``order``, so is a date such as 01/02/2020.
    """
    seconds, offsets = np.full((2, len(texts)), np.nan)
    for shape, places, characters in by_shape(texts):
        match = next(filter(None, (pattern.fullmatch(shape) for pattern in _DATES)), None)
        if match is None:
            continue
        found = _fields(match, characters)
        if "first" in found and order:
            names = ("day", "month") if order == DAY_FIRST else ("month", "day")
            found |= dict(zip(names, (found["first"], found["second"]), strict=True))
        year = found["year"]
        if len(match["year"]) == 2:
            year = year + np.where(year < _FIRST_OF_LAST_CENTURY, 2000, 1900)
        month = found.get("month", _MONTHS.get((match.groupdict().get("name") or "").lower(), 0))
        time = _seconds_of_day(match, found)
        days = _days_since_1970(year, month, found.get("day", 1))
        seconds[places] = np.where(time <= 86400, days * 86400 + time, np.nan)
        if match["zone"]:
            minutes = 60 * found.get("zone_hours", 0) + found.get("zone_minutes", 0)
            offsets[places] = minutes * (-60 if match["sign"] == "-" else 60)
    return seconds, offsets


def times_in(texts: list[str]) -> Floats:
    """Return seconds since midnight, or NaN."""
    seconds = np.full(len(texts), np.nan)
    for shape, places, characters in by_shape(texts):
        if match := _TIME.fullmatch(shape):
            seconds[places] = _seconds_of_day(match, _fields(match, characters))
    return seconds


def likelier_order(texts: list[str], day_first: Floats, month_first: Floats) -> str:
    """Settle a tie. Monthly data have one day of the month, and dots are European."""
    for order, seconds in ((DAY_FIRST, day_first), (MONTH_FIRST, month_first)):
        days = seconds[np.isfinite(seconds)].astype("M8[s]").astype("M8[D]")
        if len(np.unique(days)) > 1 == len(np.unique(days - days.astype("M8[M]"))):
            return order
    return DAY_FIRST if "." in texts[int(np.isfinite(day_first).argmax())][:6] else MONTH_FIRST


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
