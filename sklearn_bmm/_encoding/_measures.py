"""Choose the unit of a column of quantities, and convert its cells to that."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._storage import record
from .._utils import Floats
from ._text_numbers import Reading, factor_of
from ._units import PURE

_MOST_MEASURES = 6
_LEAST_SHARE = 0.05  # of the distinct texts, in a measure beside the first
_FEWEST_TEXTS = 5  # with fewer, as in "1. White" and "2. Black", the words are names
_PERCENT = "%"


@record("measure")
class Measure(NamedTuple):
    """Cells of this ``currency`` and dimension are converted to the unit that ``word`` names.

    Where that has several meanings and the column showed none, a new cell's unit decides among the
    ``dimensions``. A number with a scale is converted to a bare one.
    """

    currency: str
    dimensions: list[str]
    word: str

    def values(self, reading: Reading, takes_bare: bool) -> Floats | None:
        """Return None if the reading is of another measure."""
        if reading.currency not in (self.currency, "" if takes_bare else self.currency):
            return None
        possible = reading.dimensions()
        for dimension in (own for own in self.dimensions if own in possible):
            return reading.values(dimension, factor_of(self.word, dimension))
        if not takes_bare or any(term.word for term in reading.terms):
            return None
        values = reading.values(PURE, 1.0)
        # Beside percentages, a bare number may as well be a share.
        return np.where(values == 0, 0.0, np.nan) if self.word == _PERCENT else values


def measures_of(readings: list[Reading]) -> list[Measure]:
    """Return the measure of the most texts, and any others that many have."""
    n_texts = sum(len(reading.places) for reading in readings)
    left = [own for own in readings if own.dimensions()]
    bare = [own for own in left if not own.spelling]
    n_bare = sum(len(own.places) for own in bare)
    left = [own for own in left if own.spelling]
    measures: list[Measure] = []
    while left and len(measures) < _MOST_MEASURES:
        counts: Counter[tuple[str, str]] = Counter()
        for reading in left:
            counts.update(
                dict.fromkeys(
                    ((reading.currency, own) for own in reading.dimensions()), len(reading.places)
                )
            )
        (currency, dimension), count = counts.most_common(1)[0]
        if measures and count < max(_LEAST_SHARE * n_texts, _FEWEST_TEXTS):
            break
        # Among bare numbers, a unit on a few cells may well be another.
        if not measures and count < n_bare and dimension not in (PURE, "\xb0"):
            break
        members = [
            own for own in left if own.currency == currency and dimension in own.dimensions()
        ]
        left = [
            own for own in left if own.currency != currency or dimension not in own.dimensions()
        ]
        words: Counter[str] = Counter()
        for reading in members:
            words[reading.terms[-1].word] += len(reading.places)
        tied = [
            own
            for (of, own), n in counts.items()
            if of == currency
            and n == count
            and all(own in member.dimensions() for member in members)
        ]
        if dimension == PURE and (currency or n_bare or len(tied) == 1):
            measures.append(Measure(currency, [PURE], ""))
        else:
            measures.append(Measure(currency, tied, words.most_common(1)[0][0]))
    return measures or [Measure("", [PURE], "")]


def converted(
    readings: Iterable[Reading], measures: list[Measure], n_texts: int
) -> tuple[Floats, Floats]:
    """Return each text's number and the place of its measure, or NaN.

    A cell that lacks a unit or a currency has the first measure.
    """
    numbers, places = np.full((2, n_texts), np.nan)
    for reading in readings:
        for place, takes_bare in [*((own, False) for own in range(len(measures))), (0, True)]:
            if (values := measures[place].values(reading, takes_bare)) is not None:
                numbers[reading.places], places[reading.places] = values, place
                break
    return numbers, places


def as_spelled(readings: Iterable[Reading], spelling: str, n_texts: int) -> Floats:
    """Return the plain numbers that have just this unit or none, with no conversion."""
    numbers = np.full(n_texts, np.nan)
    for reading in readings:
        term = reading.terms[0]
        currency_last = "".join(f"{term.word}{reading.currency}".lower().split())
        if reading.is_plain and (reading.spelling in (spelling, "") or currency_last == spelling):
            numbers[reading.places] = term.values
    return numbers
