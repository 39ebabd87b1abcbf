"""Decide once, from a whole column of text, whether it holds numbers, dates or times, and how."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._storage import record
from .._utils import Floats, warn
from ._matching import is_blank, matched
from ._measures import as_spelled, converted, measures_of
from ._reading import DATES, DURATIONS, LARGEST_NUMBER, Column, in_zone, zone_of_offset
from ._shapes import LONGEST
from ._text_dates import (
    FIRST_YEAR,
    MINUTES,
    ORDERS,
    dates_in,
    first_year_of,
    likeliest_order,
    starts_with_minutes,
    times_in,
)
from ._text_numbers import Reading, each_reading, truth_values
from ._units import meanings_of

NUMBER, DATE, TIME, RANK = "number", "date", "time", "rank"


@record("format")
class Format(NamedTuple):
    """How the texts of a column become values. ``type`` is one of the four above.

    Attributes
    ----------
    decimal : str
    measures : list of Measure or None
        What a number is converted to. With None it must be plain, and in the ``unit`` or in none.
    unit : str
        Or "min" for a time in which 12:30 is minutes and seconds.
    is_converted : bool
        Whether a bare number, in place of these texts, could be meant in several ways.
    may_be_ids : bool
        Whether the texts could as well be names, as 12B, 3.10 and 2-1 could.
    order : str or None
        Of a date's parts, where its text does not tell.
    first_year : int
        Of the hundred that two digits stand for.
    kept_shift : float
        A time keeps its local hour if its offset is within so many seconds of the column's.
    levels : list or None
        Those that have ranks, in order.
    """

    type: str
    decimal: str = "."
    unit: str = ""
    order: str | None = None
    levels: Any = None
    measures: Any = None
    is_converted: bool = False
    may_be_ids: bool = False
    first_year: int = FIRST_YEAR
    kept_shift: float = 0.0


MEASURE = "unit"  # the feature that tells which of several measures a cell has
PLAIN_NUMBER = Format(NUMBER)
PLAIN_DATE = Format(DATE)

_SAMPLE = 300  # distinct texts, which rule most formats out at little cost
_NEARLY_ALL = 0.9  # of the distinct texts with digits must fit a format. The rest are typos
_FEW_WORDS = 5  # such as "unknown" or "Ask For Price". With many more, it is a column of names
_HAS_A_DIGIT = re.compile("[0-9]").search
_ENOUGH_THOUSANDS = 10  # numbers like 1.050, none of which has a shorter fraction by chance
_PHONE_DIGITS = 9


def format_of(column: Column) -> Format | None:
    """Return None for a column of names. Warn where the texts leave a doubt."""
    assert column.levels is not None
    texts = column.levels.texts
    sample = [text for text in texts[:: 1 + len(texts) // _SAMPLE] if _is_written_in_digits(text)]
    if not sample:
        return None
    dated = (dates_in(sample, order)[0] for order in ORDERS)
    if np.isfinite(np.fmax.reduce(list(dated))).mean() > 0.5:
        return _date_format(column.name, texts)
    if np.isfinite(times_in(sample)).mean() > 0.5:
        found = Format(TIME, unit=MINUTES if starts_with_minutes(texts) else "")
        return found if _fits(column.name, texts, times_in(texts), "times") else None
    n_numbers = (
        sum(len(own.places) for own in each_reading(sample, mark) if own.dimensions())
        for mark in ".,"
    )
    if max(n_numbers) > len(sample) / 2 and not _are_ids(sample):
        return _number_format(column.name, texts)
    return None


def parsed(column: Column, found: Format, zone: str | None = None) -> Column:
    """Give a column of text its values. Dates with a time zone are moved to ``zone``, if any."""
    assert column.levels is not None
    texts, codes = column.levels
    if found.type == TIME:
        return replace(column, kind=DURATIONS, values=times_in(texts, found.unit == MINUTES)[codes])
    if found.type == RANK:
        ranks = matched(column, found.levels)
        return replace(column, values=np.where(ranks < len(found.levels), ranks, np.nan)[codes])
    if found.type == NUMBER:
        written = PLAIN_NUMBER if column.was_numeric else found
        readings = each_reading(texts, written.decimal)
        if written.measures is None:
            numbers, derived = as_spelled(readings, written.unit, len(texts)), {}
        else:
            numbers, places = converted(readings, written.measures, len(texts))
            derived = {MEASURE: places[codes]}
        others = np.flatnonzero(np.isnan(numbers))
        numbers[others] = truth_values([texts[place] for place in others.tolist()])
        values = np.where(abs(numbers) <= LARGEST_NUMBER, numbers, np.nan)[codes]
        return replace(column, values=values, derived=column.derived | derived)
    seconds, offsets = dates_in(texts, found.order, found.first_year)
    is_zoned = np.isfinite(seconds + offsets)
    if not is_zoned.any() or found.kept_shift == np.inf:
        return replace(column, kind=DATES, values=seconds[codes])
    utc = seconds - offsets
    zone = zone or zone_of_offset(offsets[np.nanargmin(utc)])  # as for date objects
    moved = in_zone(column.name, utc[is_zoned], zone)
    is_kept = (np.abs(moved - seconds[is_zoned]) <= found.kept_shift) & (offsets[is_zoned] != 0)
    seconds[is_zoned] = np.where(is_kept, seconds[is_zoned], moved)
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
    """Of the orders that fit the most texts, take that with the smallest gaps between the dates."""
    seconds, offsets = dates_in(texts, None)
    doubtful = np.flatnonzero(np.isnan(seconds))
    others = [texts[place] for place in doubtful.tolist()]
    order = likeliest_order(name, others)
    first_year = first_year_of(texts, order)
    if order:
        seconds[doubtful], offsets[doubtful] = dates_in(others, order, first_year)
    # Offsets that differ, as summer time makes them, are those of local clocks.
    distinct = np.unique(offsets[np.isfinite(offsets)])
    kept_shift = np.inf if len(distinct) > 1 else 3600.0 * distinct.any()
    found = Format(DATE, order=order, first_year=first_year, kept_shift=kept_shift)
    return found if _fits(name, texts, seconds, "dates") else None


def _are_ids(sample: list[str]) -> bool:
    """Know postcodes by leading zeros, phone numbers by their length, and network addresses."""
    texts = [text.strip() for text in sample]
    if any(re.fullmatch(r"0[0-9]+(-[0-9]+)?|[0-9]{16,}", text) for text in texts):
        return True
    if all(re.fullmatch(r"\+?[0-9\s]+", text) for text in texts):
        lengths = {len(re.sub("[^0-9]", "", text)) for text in texts}
        are_timestamps = all(re.fullmatch(r"1[0-9]{9}([0-9]{3})?", text) for text in texts)
        are_alike = len(lengths) == 1 or all(text.startswith("+") for text in texts)
        return min(lengths) >= _PHONE_DIGITS and are_alike and not are_timestamps
    return all(re.fullmatch(r"([12]?[0-9]?[0-9]\.){3}[12]?[0-9]?[0-9]", text) for text in texts)


def _number_format(name: Any, texts: list[str]) -> Format | None:
    points = list(each_reading(texts, "."))
    readings = {".": points}
    matches = [term.match for own in points for term in own.terms]
    if sum(len(own.places) for own in points) < len(texts) or any(
        own["mark"] or own["fraction"] or len(matches) > len(points) for own in matches
    ):
        readings[","] = list(each_reading(texts, ","))
    counts = {
        mark: sum(np.isfinite(own.terms[0].values).sum() for own in found if own.dimensions())
        for mark, found in readings.items()
    }
    decimal = max(counts, key=counts.__getitem__)
    if counts["."] == counts.get(",") and _may_be_thousands(points):
        decimal = ","
        example = next(texts[own.places[0]] for own in points if own.terms[0].match["fraction"])
        warn(
            f"The point in the column {name!r} of X may mark decimals or thousands. It is read as "
            f"thousands, as in {example!r}. To settle it, convert the column to numbers."
        )

    chosen = readings[decimal]
    measures = measures_of(chosen)
    numbers = converted(chosen, measures, len(texts))[0]
    read = [own for own in chosen if np.isfinite(numbers[own.places]).any()]
    words = {term.word for own in read for term in own.terms} - {""}
    meanings = {meanings_of(word)[0] for word in words}
    found = Format(
        NUMBER,
        decimal,
        unit=next((own.spelling for own in read if own.spelling), ""),
        measures=measures,
        is_converted=len(meanings) > 1
        or len(measures) > 1
        or "%" in words
        or (bool(words) and not measures[0].word),
        may_be_ids=any(own.is_range for own in read)
        or any(len(word) == 1 and word.isalpha() for word in words)
        or len(measures) > 1
        or _has_versions(texts),
    )
    return found if _fits(name, texts, numbers, "numbers") else None


def _has_versions(texts: list[str]) -> bool:
    """Tell whether 3.10 stands beside 3.1 or 3.9."""
    minors = [
        found[1] for text in texts[:_SAMPLE] if (found := re.fullmatch(r"\d\d?\.(\d\d?)", text))
    ]
    return any(len(own) == 1 for own in minors) and any(
        re.fullmatch("[1-9]0", own) for own in minors
    )


def _may_be_thousands(points: list[Reading]) -> bool:
    """Tell whether 1.050 stands beside 950. Decimals would be on all numbers, or vary in length."""
    with_a_point = [own for own in points if own.terms[0].match["fraction"]]
    return sum(len(own.places) for own in with_a_point) >= _ENOUGH_THOUSANDS and len(
        with_a_point
    ) < len(points)
