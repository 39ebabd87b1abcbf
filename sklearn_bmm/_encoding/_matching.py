"""Find a cell's level among those of ``fit``, though its spelling or its type has changed."""

from collections.abc import Callable, Hashable
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from .._utils import MISSING_TEXT
from ._reading import IS_NUMERAL, Column
from ._shapes import LONGEST

_BLANKS = {"", "?", "??", "-", "--", "\u2013", "\u2014", ".", "#n/a", "n/a", "n.a.", "<na>"}
_BLANKS |= {MISSING_TEXT, "na", "nat", "null", "none"}
_TRUTH = {"true": 1, "false": 0}


def is_blank(text: str) -> bool:
    """Tell whether, among numbers or dates, it only says that the value is missing."""
    return text.strip().lower() in _BLANKS


def tidied(text: str) -> str:
    """Return it without spaces, and in one Unicode form."""
    return "".join(normalize("NFKC", text).split())


class Matcher:
    """Match exactly first. Only then try another spelling, and only if it points to one level."""

    def __init__(self, levels: list[str], exact: dict[str, int] | None = None) -> None:
        self._levels = levels
        self._exact = exact or {text: place for place, text in enumerate(levels)}
        self._by_key: dict[Any, dict[Hashable, int]] = {}

    def places(self, column: Column) -> NDArray:
        """Return the place of each of the column's distinct texts; an unseen one comes last."""
        assert column.levels is not None
        texts = column.levels.texts
        unseen = len(self._levels)
        places = np.array([self._exact.get(text, unseen) for text in texts], dtype=np.intp)
        if column.float_type:  # which may have rounded one id to another, or to none
            places[np.abs(column.levels_as_numbers()) > 2 / np.finfo(column.float_type).eps] = (
                unseen
            )
        for i in np.flatnonzero(places == unseen).tolist():
            places[i] = self._find(texts[i], column.float_type)
        return places

    def _find(self, text: str, float_type: Any) -> int:
        unseen = len(self._levels)
        if float_type and IS_NUMERAL(text):
            place = self._place_by(float_type, partial(_rounded, float_type), text)
        elif (place := self._place_by(tidied, tidied, text)) == unseen:
            place = self._place_by(str, _meaning, text)
        if place == unseen and "." in text and IS_NUMERAL(text):  # the levels may be float32
            place = self._exact.get(repr(float(_rounded(np.float32, text) or 0.0)), unseen)
        return place

    def _place_by(self, name: Any, key: Callable[[str], Hashable], text: str) -> int:
        unseen = len(self._levels)
        if name not in self._by_key:
            known: dict[Hashable, int] = {}
            for place, found in enumerate(map(key, self._levels)):
                known[found] = unseen if found in known else place
            self._by_key[name] = known
        return self._by_key[name].get(key(text), unseen)


def matched(column: Column, levels: list[str]) -> NDArray:
    return _matcher_of(tuple(levels)).places(column)


@lru_cache(maxsize=256)
def _matcher_of(levels: tuple[str, ...]) -> Matcher:
    return Matcher(list(levels))


def _meaning(text: str) -> Hashable:
    """Return a number for a numeral or a truth value, and else the text without case and spaces."""
    folded = tidied(text).casefold()
    if len(text) <= LONGEST and IS_NUMERAL(text.strip()):
        return Decimal(folded)
    return _TRUTH.get(folded, folded)


def _rounded(float_type: Any, text: str) -> Any:
    meaning = _meaning(text)
    with np.errstate(over="ignore"):
        return None if isinstance(meaning, str) else float(float_type(str(meaning)))
