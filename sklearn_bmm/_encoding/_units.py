"""What a word after a number can mean: a scale such as "lakh", or a unit of some dimension."""

from functools import lru_cache
from typing import NamedTuple

PURE = ""  # the dimension of a bare number, and of one with a scale


class Meaning(NamedTuple):
    dimension: str
    factor: float


# Each entry lists spellings, and ends in their factor. A letter with several meanings has them in
# this order.
_TABLE = {
    PURE: (
        "k thousand 1e3, lakh lac l 1e5, m mn mio mil million 1e6, cr crore 1e7, "
        "b bn billion 1e9, t tn trillion 1e12"
    ),
    "length": (
        "nm 1e-9, μm 1e-6, mm millimeter millimetre 1e-3, cm centimeter centimetre 1e-2, "
        "m meter metre 1, km kilometer kilometre 1e3, in inch inche \" '' 0.0254, "
        "ft foot feet ' 0.3048, yd yard 0.9144, mi mile 1609.344"
    ),
    "time": (
        "ms millisecond 1e-3, s sec second \" 1, m min minute ' 60, h hr hour 3600, "
        "d day 86400, w wk week 604800, mo month 2629800, y yr year 31557600"
    ),
    "weight": (
        "μg mcg 1e-6, mg milligram 1e-3, g gm gr gram 1, kg kilo kilogram 1e3, "
        "t ton tonne 1e6, oz ounce 28.349523125, lb pound 453.59237, st stone 6350.29318"
    ),
    "volume": (
        "ml cc milliliter millilitre 1e-3, cl 1e-2, dl 0.1, l ltr liter litre 1, "
        "gal gallon 3.785411784"
    ),
    "area": (
        "m0 sqm 1, ft0 sqft 0.09290304, sqyd sqyard 0.83612736, acre 4046.8564224, "
        "ha hectare 1e4, km0 sqkm 1e6"
    ),
    "bytes": (
        "b byte 1, k kb kib kilobyte 1024, m mb mib megabyte 1048576, "
        "g gb gib gigabyte 1073741824, t tb tib terabyte 1099511627776"
    ),
    "power": "w watt 1, kw 1e3, mw 1e6, gw 1e9, hp bhp 745.7",
    "energy": "wh 1, kwh 1e3, mwh 1e6, gwh 1e9",
    "frequency": "hz 1, khz 1e3, mhz 1e6, ghz 1e9",
    "rate": "bps 1, kbps 1e3, mbps 1e6, gbps 1e9",
    "charge": "mah 1e-3, ah 1",
    "speed": "km/h kmh kmph kph 1, mph 1.609344, m/s 3.6",
}


def _by_spelling() -> dict[str, list[Meaning]]:
    meanings: dict[str, list[Meaning]] = {}
    for dimension, entries in _TABLE.items():
        for *spellings, factor in map(str.split, entries.split(",")):
            for spelling in spellings:
                meanings.setdefault(spelling, []).append(Meaning(dimension, float(factor)))
    return meanings


_MEANINGS = _by_spelling()
_MILLI = {"mW": Meaning("power", 1e-3), "mWh": Meaning("energy", 1e-3)}  # only their case tells


@lru_cache(maxsize=4096)
def meanings_of(word: str) -> tuple[Meaning, ...]:
    """A word that is not in the table is a dimension of its own, perhaps after a scale."""
    if word.strip() in _MILLI:
        return (_MILLI[word.strip()],)
    first, *others = word.casefold().replace(".", " ").split() or [""]
    whole = "".join([first, *others])
    if not whole:
        return (Meaning(PURE, 1.0),)
    if known := _known(whole):
        return tuple(known)
    scale = next((own for own in _known(first) if own.dimension == PURE), None)
    if scale and others:
        return tuple(
            own._replace(factor=own.factor * scale.factor) for own in meanings_of(" ".join(others))
        )
    return (Meaning(whole.removesuffix("s") or whole, 1.0),)


def _known(word: str) -> list[Meaning]:
    return _MEANINGS.get(word) or _MEANINGS.get(word.removesuffix("s"), [])
