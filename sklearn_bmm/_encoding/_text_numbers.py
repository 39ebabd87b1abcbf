"""Quantities that are written as text.

A quantity is a sum of terms, each a number with an optional scale or unit. A mark such as "+" or
"~" changes nothing, and a range is its midpoint.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._shapes import by_shape, digits_at
from ._units import meanings_of

_SYMBOLS = "$\xa2-\xa5\u0e3f\u20a0-\u20c0"
# Any other prefix, as in "shop 3", makes a name.
_CODES = r"usd|eur|gbp|chf|jpy|cny|inr|cad|aud|sek|nok|dkk|pln|rs\.?|kr\.?"
_CURRENCY = rf"[a-z]{{0,3}}[{_SYMBOLS}]|{_CODES}"
_LAST_CURRENCY = re.compile(rf"[{_SYMBOLS}]|(?<![a-z])(?:{_CODES})(?![a-z])", re.I)
_UNIT = (
    rf"(?:[^\W\d_]|[%\xb0\u2030{_SYMBOLS}'\"])(?:[^\W\d_]|[\s/.'{_SYMBOLS}]){{0,18}}?"
    r"(?:(?<=[mt])0)?"
)
_SIGN = "[-+]?"
_MARK = r"[~\u2248<>\u2264\u2265]=?|about|approx\.?|ca\.?|over|under|up to|from|(?:more|less) than"
# These match the parts of a shape, in which every digit is 0, before, between and after its
# numbers.
_BEFORE = re.compile(
    rf"\s*(?:{_MARK})?\s*(?P<open>\()?\s*(?P<sign>{_SIGN})\s*(?P<currency>{_CURRENCY})?"
    rf"\s*(?P<sign2>{_SIGN})(?P<open2>\()?",
    re.I,
)
_BETWEEN = re.compile(
    rf"\s*(?P<unit>{_UNIT})??\s*(?:(?P<to>-|to|~)\s*(?P<currency>{_CURRENCY})?|,|and)?\s*", re.I
)
_AFTER = re.compile(
    rf"(?P<close2>\))?\+?\s*(?P<unit>{_UNIT})??\s*"
    r"(?:\+|or (?:more|less)|(?P<minus>/?-))?\s*(?P<close>\))?\s*",
    re.I,
)
_ALIKE = str.maketrans("\u2212\u2013\u2032\u2033\u201d\u2019", "--'\"\"'")
_NEXT_SMALLER = {"'": '"', "ft": "in", "h": "min"}  # as in 5'11, whose last unit goes unsaid
_TRUTH = {"true": 1.0, "false": 0.0}
_EXACT_DIGITS = 15  # which a double holds, so that one division rounds correctly


def _number(decimal: str, other: str) -> re.Pattern:
    """Groups of two are India's lakhs and crores. The last digit of m2 is no number."""
    whole = rf"0{{1,3}}(?P<mark>[{other}\s'])(?:000?(?P=mark))*000(?!0)|0*"
    return re.compile(
        rf"(?!(?<=[mt])0\s*$)(?!(?<=[a-z])\.)(?=\{decimal}?0)"
        rf"(?P<number>(?P<whole>{whole})(?:\{decimal}(?P<fraction>0*))?)(?P<exponent>e[-+]?0+)?",
        re.I,
    )


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


class Term(NamedTuple):
    """One number of each text, with its sign and any half for a range, and the word after it."""

    values: Floats
    word: str
    match: re.Match


class Reading(NamedTuple):
    """The texts at these ``places``, which have one shape.

    It ``is_plain`` with one term, and no mark beyond a sign or the brackets of a loss.
    """

    places: NDArray
    terms: list[Term]
    currency: str
    is_range: bool
    is_plain: bool

    @property
    def spelling(self) -> str:
        """The currency and the first word, in one way."""
        return "".join(f"{self.currency}{self.terms[0].word}".lower().split()).rstrip(".")

    def dimensions(self) -> list[str]:
        """Return those that every term can have."""
        each = [[own.dimension for own in meanings_of(term.word)] for term in self.terms]
        return [dimension for dimension in each[0] if all(dimension in own for own in each)]

    def values(self, dimension: str, factor: float) -> Floats:
        """Return them in the unit of that ``factor``."""
        return sum(
            (term.values * (factor_of(term.word, dimension) / factor) for term in self.terms),
            start=np.zeros(len(self.places)),
        )


def factor_of(word: str, dimension: str) -> float:
    return next(own.factor for own in meanings_of(word) if own.dimension == dimension)


def each_reading(texts: list[str], decimal: str) -> Iterator[Reading]:
    """Yield one for each shape that is a quantity."""
    for shape, places, characters in by_shape(texts):
        shape = shape.translate(_ALIKE)
        numbers = list(_NUMBERS[decimal].finditer(shape))
        if not numbers:
            continue
        before = _BEFORE.fullmatch(shape[: numbers[0].start()])
        gaps = [_BETWEEN.fullmatch(shape[a.end() : b.start()]) for a, b in pairwise(numbers)]
        after = _AFTER.fullmatch(shape[numbers[-1].end() :])
        if before and after and all(gaps):
            values = [_values(texts, places, shape, characters, own) for own in numbers]
            if reading := _joined(
                places, numbers, values, before, [own for own in gaps if own], after
            ):
                yield reading


def _joined(
    places: NDArray,
    numbers: list[re.Match],
    values: list[Floats],
    before: re.Match,
    gaps: list[re.Match],
    after: re.Match,
) -> Reading | None:
    n_brackets = [
        sum(bool(own[name]) for name in names)
        for own, names in ((before, ("open", "open2")), (after, ("close", "close2")))
    ]
    # A dash after a decimal mark, or after a slash, only says that there are no cents.
    has_a_last_minus = after["minus"] == "-" and numbers[-1]["fraction"] != ""
    n_signs = bool(before["sign"]) + bool(before["sign2"]) + has_a_last_minus
    ends = [place for place, gap in enumerate(gaps) if gap["to"]]
    if n_brackets[0] != n_brackets[1] or n_signs > 1 or len(ends) > 1:
        return None

    words = [own["unit"] or "" for own in (*gaps, after)]
    last_currencies = [found[0] for word in words if (found := _LAST_CURRENCY.search(word))]
    words = [_LAST_CURRENCY.sub("", word).strip().replace("\xb2", "0") for word in words]
    if ends and not words[ends[0]]:  # as in 5-10 kg
        words[ends[0]] = words[-1]
    if gaps and not ends and not words[-1]:
        words[-1] = _NEXT_SMALLER.get(words[-2].lower(), "")
    if len(words) > 1 + len(ends) and not all(words):
        return None

    is_negative = bool(n_brackets[0]) or has_a_last_minus or "-" in before["sign"] + before["sign2"]
    n_signed = ends[0] + 1 if ends else len(words)
    terms = [
        Term(own * (-1 if is_negative and place < n_signed else 1) / (1 + len(ends)), word, match)
        for place, (own, word, match) in enumerate(zip(values, words, numbers, strict=True))
    ]
    currency = (before["currency"] or "".join(last_currencies[:1])).lower().rstrip(".")
    is_marked = (
        bool(re.match(rf"\s*(?:{_MARK})", before.string, re.I))
        or "+" in after.string
        or bool(after["minus"])
    )
    return Reading(places, terms, currency, bool(ends), not gaps and not is_marked)


def _values(
    texts: list[str], places: NDArray, shape: str, characters: NDArray, match: re.Match
) -> Floats:
    if match["exponent"] or match["number"].count("0") > _EXACT_DIGITS:
        values = np.array([_as_float(texts[place], match) for place in places.tolist()])
    else:
        values = digits_at(shape, characters, match.span("number"))
        values /= 10 ** len(match["fraction"] or "")
    if match["mark"]:  # 0,123 has no thousands
        values[characters[:, match.start("number")] == ord("0")] = np.nan
    return values


def truth_values(texts: list[str]) -> Floats:
    return np.array([_TRUTH.get(text.strip().lower(), np.nan) for text in texts])


def _as_float(text: str, match: re.Match) -> float:
    whole, fraction, exponent = (
        text[slice(*match.span(n))] for n in ("whole", "fraction", "exponent")
    )
    return float(f"{re.sub('[^0-9]', '', whole)}.{fraction}{exponent}")
