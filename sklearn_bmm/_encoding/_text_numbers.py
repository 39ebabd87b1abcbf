"""Numbers that are written as text, with separators, a currency or a unit."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._shapes import by_shape, digits_at

_SYMBOLS = "$\xa2-\xa5\u0e3f\u20a0-\u20c0"
# Any other prefix, as in "shop 3", makes a name.
_CURRENCY = (
    rf"[a-z]{{0,3}}[{_SYMBOLS}]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|sek|nok|dkk|pln|rs\.?|kr\.?"
)
_UNIT = rf"(?:[^\W\d_]|[%\xb0\u2030{_SYMBOLS}])(?:[^\W\d_]|[\s/.]){{0,15}}?(?:(?<=m)0)?"
_SIGN = "[-+\u2212\u2013]?"
_TRUTH = {"true": 1.0, "false": 0.0}
_EXACT_DIGITS = 15  # which a double holds, so that one division rounds correctly


def _pattern(decimal: str, other: str) -> re.Pattern:
    """Match a shape, in which every digit is 0. Groups of two are India's lakhs and crores."""
    whole = rf"0{{1,3}}(?P<mark>[{other}\s'\u2019])(?:000?(?P=mark))*000|0*"
    return re.compile(
        rf"\s*(?P<open>\(\s*)?(?P<sign>{_SIGN})\s*(?P<prefix>{_CURRENCY})?\s*(?P<sign2>{_SIGN})"
        rf"(?P<open2>\()?(?=\{decimal}?0)(?P<number>(?P<whole>{whole})(?:\{decimal}(?P<fraction>0*))?)"
        rf"(?P<exponent>e[-+]?0+)?(?(open2)\))\s*(?P<suffix>{_UNIT})?\s*(?(open)\)\s*)",
        re.IGNORECASE,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def each_reading(texts: list[str], decimal: str) -> Iterator[tuple[re.Match, NDArray, Floats]]:
    """Yield the match of each shape that is a number, with its texts' places and their values."""
    for shape, places, characters in by_shape(texts):
        match = _PATTERNS[decimal].fullmatch(shape)
        if match is None or (match["sign"] and match["sign2"]):
            continue
        if match["exponent"] or match["number"].count("0") > _EXACT_DIGITS:
            values = np.array([_as_float(texts[place], match) for place in places.tolist()])
        else:
            values = digits_at(shape, characters, match.span("number"))
            values /= 10 ** len(match["fraction"] or "")
        if match["mark"]:  # 0,123 has no thousands
            values[characters[:, match.start("number")] == ord("0")] = np.nan
        is_negative = match["open"] or match["open2"] or (match["sign"] + match["sign2"]).strip("+")
        yield match, places, -values if is_negative else values


def unit_of(match: re.Match) -> str:
    """Return the prefix and the suffix, in one spelling."""
    return "".join(f"{match['prefix'] or ''}{match['suffix'] or ''}".lower().split()).rstrip(".")


def numbers_in(texts: list[str], decimal: str, unit: str) -> Floats:
    """Return each text's number, or NaN. It may lack the ``unit``, but have no other."""
    numbers = np.full(len(texts), np.nan)
    for match, places, values in each_reading(texts, decimal):
        if unit_of(match) in (unit, ""):
            numbers[places] = values
    return numbers


def truth_values(texts: list[str]) -> Floats:
    return np.array([_TRUTH.get(text.strip().lower(), np.nan) for text in texts])


def _as_float(text: str, match: re.Match) -> float:
    whole, fraction, exponent = (
        text[slice(*match.span(n))] for n in ("whole", "fraction", "exponent")
    )
    return float(f"{re.sub('[^0-9]', '', whole)}.{fraction}{exponent}")
