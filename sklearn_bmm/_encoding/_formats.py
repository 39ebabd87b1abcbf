"""Decide once, from a whole column of text, whether it holds numbers, dates or times, and how."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import Floats, warn
from ._matching import is_blank, matched
from ._reading import DATES, DURATIONS, LARGEST_NUMBER, Column, in_zone, zone_of_offset
from ._shapes import LONGEST
from ._text_dates import DAY_FIRST, MONTH_FIRST, dates_in, likelier_order, times_in
from ._text_numbers import each_reading, numbers_in, truth_values, unit_of

NUMBER, DATE, TIME, RANK = "number", "date", "time", "rank"


@record("format")
class Format(NamedTuple):
    """How the texts of a column become values."""

    type: str  # one of the four above
    decimal: str = "."  # this and the unit are of a number
    unit: str = ""
    order: str | None = None  # of a date's day and month, where its text does not tell
    levels: Any = None  # that have ranks, in order


PLAIN_NUMBER = Format(NUMBER)
PLAIN_DATE = Format(DATE)

_SAMPLE = 300  # distinct texts, which rule most formats out at little cost
_NEARLY_ALL = 0.9  # of the distinct texts with digits must fit a format. The rest are typos
_FEW_WORDS = 5  # such as "unknown" or "Ask For Price". With many more, it is a column of names
_HAS_A_DIGIT = re.compile("[0-9]").search
_SCALES = "%", "k", "m", "b", "bn"  # beside which a bare number is in another unit
_ENOUGH_THOUSANDS = 10  # numbers like 1.050, none of which has a shorter fraction by chance
_PHONE_DIGITS = 9


def format_of(column: Column) -> Format | None:
    """Return None for a column of names. Warn where the texts leave a doubt."""
    assert column.levels is not None
    texts = column.levels.texts
    sample = [text for text in texts[:: 1 + len(texts) // _SAMPLE] if _is_written_in_digits(text)]
    if not sample:
        return None
    dated = (dates_in(sample, order)[0] for order in (DAY_FIRST, MONTH_FIRST))
    if np.isfinite(np.fmax(*dated)).mean() > 0.5:
        return _date_format(column.name, texts)
    if np.isfinite(times_in(sample)).mean() > 0.5:
        return Format(TIME) if _fits(column.name, texts, times_in(texts), "times") else None
    n_numbers = (sum(len(places) for _, places, _ in each_reading(sample, mark)) for mark in ".,")
    if max(n_numbers) > len(sample) / 2 and not _are_ids(sample):
        return _number_format(column.name, texts)
    return None


def parsed(column: Column, found: Format, zone: str | None = None) -> Column:
    """Give a column of text its values. Dates with a time zone are moved to ``zone``, if any."""
    assert column.levels is not None
    texts, codes = column.levels
    if found.type == TIME:
        return replace(column, kind=DURATIONS, values=times_in(texts)[codes])
    if found.type == RANK:
        ranks = matched(column, found.levels)
        return replace(column, values=np.where(ranks < len(found.levels), ranks, np.nan)[codes])
    if found.type == NUMBER:
        written = PLAIN_NUMBER if column.was_numeric else found
        numbers = numbers_in(texts, written.decimal, written.unit)
        others = np.flatnonzero(np.isnan(numbers))
        numbers[others] = truth_values([texts[place] for place in others.tolist()])
        return replace(
            column, values=np.where(abs(numbers) <= LARGEST_NUMBER, numbers, np.nan)[codes]
        )
    seconds, offsets = dates_in(texts, found.order)
    is_zoned = np.isfinite(seconds + offsets)
    if not is_zoned.any():
        return replace(column, kind=DATES, values=seconds[codes])
    utc = seconds - offsets
    zone = zone or zone_of_offset(offsets[np.nanargmin(utc)])  # as for date objects
    seconds[is_zoned] = in_zone(column.name, utc[is_zoned], zone)
    return replace(column, kind=DATES, values=seconds[codes], zone=zone)


def unread_texts(texts: list[str], values: Floats) -> list[str]:
    """Return those that gave no value, and are no way to write a missing one."""
    others = (texts[place] for place in np.flatnonzero(np.isnan(values)).tolist())
    return [text for text in others if not is_blank(text)]


def _is_written_in_digits(text: str) -> bool:
    return len(text) <= LONGEST and bool(_HAS_A_DIGIT(text))


def _fits(name: Any, texts: list[str], values: Floats, what: str) -> bool:
    """Tell whether these ``values`` are what the column holds, and warn of texts that they miss."""
    n_read = int(np.isfinite(values).sum())
    others = unread_texts(texts, values)
    misfits = list(filter(_is_written_in_digits, others))
    if not n_read or len(others) - len(misfits) > max(min(n_read, _FEW_WORDS), n_read / 10):
        return False
    fits = n_read >= _NEARLY_ALL * (n_read + len(misfits))
    if misfits and (fits or n_read + len(misfits) > _FEW_WORDS):
        outcome = (
            f"{len(misfits)} such texts count as missing" if fits else "it is read as categories"
        )
        example = texts[int(np.isfinite(values).argmax())]
        warn(
            f"The column {name!r} of X mixes {what} such as {example!r} with {misfits[0]!r}, so "
            f"{outcome}. Write them all in one way, or list the column in categorical_features."
        )
    return fits


def _date_format(name: Any, texts: list[str]) -> Format | None:
    seconds = dates_in(texts, None)[0]
    order = None
    if len(doubtful := np.flatnonzero(np.isnan(seconds))):
        others = [texts[place] for place in doubtful.tolist()]
        readings = {order: dates_in(others, order)[0] for order in (DAY_FIRST, MONTH_FIRST)}
        counts = {order: int(np.isfinite(found).sum()) for order, found in readings.items()}
        if any(counts.values()):
            order = max(counts, key=counts.__getitem__)
            if counts[DAY_FIRST] == counts[MONTH_FIRST]:
                order = likelier_order(others, *readings.values())
                example = others[int(np.isfinite(readings[order]).argmax())]
                warn(
                    f"The day and the month cannot be told apart in the column {name!r} of X, so "
                    f"dates such as {example!r} are read with the {order}. To settle it, convert "
                    "the column to dates, or write them as 2020-12-31."
                )
            seconds[doubtful] = readings[order]
    return Format(DATE, order=order) if _fits(name, texts, seconds, "dates") else None


def _are_ids(sample: list[str]) -> bool:
    """Know postcodes by leading zeros, phone numbers by their length, and versions by 3.9, 3.10."""
    texts = [text.strip() for text in sample]
    if any(re.fullmatch(r"0[0-9]+|[0-9]{16,}", text) for text in texts):
        return True
    if all(re.fullmatch(r"\+?[0-9\s]+", text) for text in texts):
        lengths = {len(re.sub("[^0-9]", "", text)) for text in texts}
        are_timestamps = all(re.fullmatch(r"1[0-9]{9}([0-9]{3})?", text) for text in texts)
        are_alike = len(lengths) == 1 or all(text.startswith("+") for text in texts)
        return min(lengths) >= _PHONE_DIGITS and are_alike and not are_timestamps
    if all(re.fullmatch(r"([12]?[0-9]?[0-9]\.){3}[12]?[0-9]?[0-9]", text) for text in texts):
        return True  # network addresses
    if all(re.fullmatch(r"[0-9]{1,2}\.[0-9]{1,2}", text) for text in texts):
        minors = [text.partition(".")[2] for text in texts]
        return min(map(len, minors)) == 1 and any(re.fullmatch("[1-9]0", minor) for minor in minors)
    return False


def _number_format(name: Any, texts: list[str]) -> Format | None:
    points = list(each_reading(texts, "."))
    readings = {".": points}
    n_read = sum(len(places) for _, places, _ in points)
    if n_read < len(texts) or any(match["mark"] or match["fraction"] for match, *_ in points):
        readings[","] = list(each_reading(texts, ","))
    counts = {
        mark: sum(np.isfinite(v).sum() for *_, v in found) for mark, found in readings.items()
    }
    decimal = max(counts, key=counts.__getitem__)
    if counts["."] == counts.get(",") and _may_be_thousands(points):
        decimal = ","
        example = next(texts[places[0]] for match, places, _ in points if match["fraction"])
        warn(
            f"The point in the column {name!r} of X may mark decimals or thousands. It is read as "
            f"thousands, as in {example!r}. To settle it, convert the column to numbers."
        )

    units: Counter[str] = Counter()
    for match, places, _ in readings[decimal]:
        units[unit_of(match)] += len(places)
    # Among bare numbers, a unit on a few cells may well be another.
    unit = next((unit for unit, _ in units.most_common(2) if unit), "")
    if units[unit] < units[""] and not re.search(r"[^\w\s%/]", unit):
        unit = ""
    numbers = np.full(len(texts), np.nan)
    for match, places, values in readings[decimal]:
        if unit_of(match) == unit:
            numbers[places] = values
        elif not unit_of(match):
            numbers[places] = np.where((unit in _SCALES) & (values != 0), np.nan, values)
    found = Format(NUMBER, decimal, unit)
    return found if _fits(name, texts, numbers, "numbers") else None


def _may_be_thousands(points: list[tuple[re.Match, NDArray, Floats]]) -> bool:
    """Tell whether 1.050 stands beside 950. Decimals would be on all numbers, or vary in length."""
    n_with_a_point = sum(len(places) for match, places, _ in points if match["fraction"])
    return n_with_a_point >= _ENOUGH_THOUSANDS and any(
        not match["fraction"] for match, *_ in points
    )
