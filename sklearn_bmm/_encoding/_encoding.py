"""A fitted encoding as a value: the features that each column of the user's table becomes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._storage import record
from .._utils import MISSING_TEXT, Floats, Levels, spelled
from ._calendar import Calendar
from ._formats import MEASURE, PLAIN_DATE, PLAIN_NUMBER, RANK, TIME, Format, parsed
from ._matching import Matcher, is_blank
from ._reading import (
    DATES,
    DURATIONS,
    LARGEST_NUMBER,
    NUMBERS,
    TEXT,
    Column,
    in_zone,
    numerals,
    read_column,
)
from ._words import Words

VALUE = "value"  # the part of a column that is its own number
LEVEL = "level"  # and that which is its text
PAIR = "pair"  # the levels of two columns together
OTHER_WORDS = "word"  # the feature that numbers the words in a column of numbers
CONSTANT = "constant"  # zeros, for a table of which nothing else is left
OTHER_MISSING_TEXTS = "None", "<NA>", ""  # these are missing too, unless they were levels in fit


@record("lookup")
@dataclass(frozen=True)
class Lookup:
    """Features that are read from a table, by a text, a pair of texts or a ``part`` of a date.

    Attributes
    ----------
    levels : list of str, or ndarray of doubles for any other key
        Sorted.
    names : list of str
        What each feature is.
    table : ndarray of shape (n_levels + 1, n_features)
        Its last row is for any other level.
    by_fold : ndarray of shape (n_folds, n_levels + 1, n_features) or None
        The tables for training rows. None if they use ``table`` too.
    share_unseen : float
        Of the training rows, those whose level their fold had not seen.
    is_telling : bool
        Whether an unseen level leaves the target much less certain.
    own_places, own_shifts : ndarray of shape (n_rows,) and (n_rows, n_features), or None
        Each training row's level, and what taking its target out changes in its features.
    """

    part: str
    levels: Any
    names: list[str]
    table: NDArray
    by_fold: NDArray | None = None
    share_unseen: float = 0.0
    is_telling: bool = False
    own_places: NDArray | None = None
    own_shifts: NDArray | None = None

    def at(self, places: NDArray, folds: NDArray | None, are_held_out: bool) -> NDArray:
        """Return the features. Training rows say which ``folds`` they are in."""
        if folds is None or self.by_fold is None:
            return self.table[places]
        features = self.by_fold[folds, places]
        if are_held_out and self.own_shifts is not None:
            # A row that is given another level, as in a permutation, has no part in that one.
            return features + self.own_shifts * (places == self.own_places)[:, None]
        return features

    def for_new_rows(self) -> "Lookup":
        return replace(self, by_fold=None, own_places=None, own_shifts=None)

    def places_of_keys(self, keys: Floats) -> NDArray:
        unseen = len(self.levels)
        places = np.minimum(np.searchsorted(self.levels, keys), unseen - 1)
        return np.where(self.levels[places] == keys, places, unseen)

    @cached_property
    def places_of_texts(self) -> dict[str, int]:
        places = {text: place for place, text in enumerate(self.levels)}
        if MISSING_TEXT in places:
            return dict.fromkeys(OTHER_MISSING_TEXTS, places[MISSING_TEXT]) | places
        return places

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.levels, self.places_of_texts)

    @cached_property
    def places_of_numbers(self) -> dict[str, int]:
        """For a column that arrives as numbers, in which "007" has become 7."""
        pairs = enumerate(numerals(self.levels).tolist())
        places = {spelled(number): place for place, number in pairs if number == number}
        return places | self.places_of_texts


@record("column")
@dataclass(frozen=True)
class ColumnEncoding:
    """How one column is read, and its features: ``parts``, then ``lookups``, then ``words``.

    Attributes
    ----------
    kind : str
        What it is read as. With lookups of its levels that is text, whatever else they spell.
    format : Format or None
        How a text becomes a value, if it was parsed in ``fit``.
    share_unread : float
        Of the training rows, those whose text gave no value.
    ticks_per_second : float or None
        For times that came from polars.
    is_literal : bool
        Whether only exact spellings count: it parses no text, and matches no level in another case.
    other_spellings : list of str
        Those of its levels that training had too.
    """

    name: Any
    kind: str
    parts: list[str]
    lookups: list[Lookup]
    zone: str | None = None
    format: Format | None = None
    words: Words | None = None
    share_unread: float = 0.0
    ticks_per_second: float | None = None
    is_literal: bool = False
    other_spellings: list[str] = field(default_factory=list)

    @cached_property
    def suffixes(self) -> list[str]:
        """What each feature's name adds to the column's."""
        later = [name for own in (*self.lookups, self.words) if own for name in own.names]
        return ["" if part == VALUE else f"_{part}" for part in self.parts] + [
            f"_{n}" for n in later
        ]

    @property
    def has_categories(self) -> bool:
        """Whether its levels are names, and not just the few words among its numbers."""
        return any(own.part == LEVEL and own.names != [OTHER_WORDS] for own in self.lookups)

    @property
    def ranked_levels(self) -> list[str]:
        """Those of an ordered column."""
        return self.format.levels if self.format else []

    @property
    def public_kind(self) -> str:
        """Its entry in ``column_kinds_``."""
        if not self.suffixes or self.parts == [CONSTANT]:
            return "unused"
        if self.format and self.format.type == RANK:
            return "ordered"
        if self.has_categories:
            return "category"
        return (
            "text"
            if self.words
            else {DATES: "date", DURATIONS: "duration"}.get(self.kind, "number")
        )

    def numbers(self, column: Column) -> list[Floats]:
        return [part_of(column, part) for part in self.parts]

    def places(self, lookup: Lookup, column: Column) -> NDArray:
        """Return each row's place in the lookup's table."""
        if lookup.part != LEVEL:
            return lookup.places_of_keys(part_of(column, lookup.part))
        assert column.levels is not None
        texts, codes = column.levels
        if self.is_literal:
            known = lookup.places_of_numbers if column.was_numeric else lookup.places_of_texts
            return np.array([known.get(text, len(lookup.levels)) for text in texts], np.intp)[codes]
        if lookup.names == [OTHER_WORDS]:  # so the many texts that are numbers need no search
            is_word = np.isnan(column.numbers())
            used, which = np.unique(codes[is_word], return_inverse=True)
            spellings = [MISSING_TEXT if is_blank(texts[code]) else texts[code] for code in used]
            words = replace(column, levels=Levels(spellings, which))
            places = np.full(len(codes), len(lookup.levels))
            places[is_word] = lookup.matcher.places(words)[which]
            return places
        return lookup.matcher.places(column)[codes]

    def read(self, cells: Any, is_from_an_array: bool = False) -> Column:
        """Return new cells in the kind that the column had in ``fit``, if that needs no guess."""
        column = read_column(self.name, cells, self.kind == TEXT, self.zone, self.is_literal)
        if column.kind != self.kind and column.is_empty:  # whose type says nothing
            column = Column.empty(self.name, self.kind, len(column))
        if is_from_an_array and self.ticks_per_second:
            column = self._from_polars_array(column)
        self._check_meaning(column)
        if column.kind == TEXT and not self.is_literal:
            plain = {NUMBERS: PLAIN_NUMBER, DATES: PLAIN_DATE, DURATIONS: Format(TIME)}
            if found := self.format or plain.get(self.kind):
                return parsed(column, found, self.zone)
        if self.kind == NUMBERS and column.levels:
            if words := column.words():
                raise self._other_kind(f"text such as {words[0]!r}")
            return Column(self.name, NUMBERS, column.numbers())
        if column.kind != self.kind:
            raise self._other_kind(column.kind)
        return column

    def _check_meaning(self, column: Column) -> None:
        """Raise where a change of type leaves it open whether 12.5 or 0.125 is meant."""
        found, is_numeric = self.format, column.kind == NUMBERS or column.was_numeric
        if found and found.is_converted and is_numeric and not column.is_empty:
            raise ValueError(
                f"The column {self.name!r} of X must hold text with a unit such as {found.unit!r}, "
                "as it did in fit; got bare numbers, whose unit is unknown."
            )
        if self.kind == NUMBERS and not found and column.levels:
            texts = (text for text in column.levels.texts if text.rstrip().endswith("%"))
            if example := next(texts, None):
                raise self._other_kind(
                    f"percentages such as {example!r}, which may be meant as shares"
                )

    def _from_polars_array(self, column: Column) -> Column:
        """scikit-learn's tools make an array of a polars frame, with times as ticks, and in UTC."""
        assert self.ticks_per_second is not None
        if column.kind == NUMBERS:
            column = Column(self.name, self.kind, column.numbers() / self.ticks_per_second)
        if column.kind == DATES and self.zone and not column.zone:
            return replace(
                column, values=in_zone(self.name, column.numbers(), self.zone), zone=self.zone
            )
        return column

    def _other_kind(self, found: str) -> ValueError:
        return ValueError(
            f"The column {self.name!r} of X must hold {self.kind}, as it did in fit; got {found}."
        )


@record("pair")
@dataclass(frozen=True)
class PairEncoding:
    """The features of two text columns together. ``second`` has ``n_places`` in its own lookup."""

    first: int
    second: int
    n_places: int
    lookup: Lookup


def pair_keys(first: Any, second: Any, n_places: int) -> Any:
    """Join the places of two columns, as arrays or as tensors of doubles."""
    return first * float(n_places) + second


def part_of(column: Column, part: str) -> Floats:
    """Return a column's own number, or a part of its date."""
    if part == CONSTANT:
        return np.zeros(len(column))
    if part == MEASURE:
        return column.derived.get(MEASURE, np.full(len(column), np.nan))
    numbers = column.numbers()
    if column.kind == DATES:
        return getattr(Calendar(numbers), part)
    if column.kind != TEXT and (is_huge := np.abs(numbers) > LARGEST_NUMBER).any():
        raise ValueError(
            f"The column {column.name!r} of X must hold no infinity, nor a value too large for "
            f"float32; got {numbers[is_huge][0]}. Use NaN for a missing value."
        )
    return numbers
