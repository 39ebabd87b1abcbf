"""The one way in which cells become text, and text becomes numbered levels."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._tables import is_pandas

MISSING_TEXT = "nan"


class Levels(NamedTuple):
    """A column's distinct ``texts``, and each row's place among them."""

    texts: list[str]
    codes: NDArray


def is_missing(cell: Any) -> bool:
    """Tell None, NaN, NaT and pandas' NA, which cannot be compared."""
    return (
        cell is None
        or type(cell).__name__ == "NAType"
        or (cell != cell) is True
        or (isinstance(cell, np.generic) and bool(cell != cell))
    )


def spelled(cell: Any) -> str:
    """Return the same text for a value in whichever type holds it: 7 and 7.0 are both "7"."""
    if isinstance(cell, str):
        return str.__str__(cell)
    if is_missing(cell):
        return MISSING_TEXT
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    is_whole = isinstance(cell, Real) and not isinstance(cell, bool) and cell % 1 == 0
    return str(int(cell) if is_whole else cell)


def distinct_cells(cells: Any) -> tuple[list, NDArray]:
    """Return a column's distinct cells, and each row's place among them.

    A cell that cannot be hashed, such as a list, raises a TypeError.
    """
    if is_pandas(cells) and len(cells) == 1:  # factorize outlasts a one-row predict
        cells = np.asarray(cells.array, dtype=object)
    elif is_pandas(cells):
        codes, values = cells.factorize()
        return [*np.asarray(values, dtype=object).tolist(), None], codes % (len(values) + 1)
    if (
        isinstance(cells, np.ndarray) and cells.dtype.kind not in "OT"
    ):  # np.unique misplaces NaN in text
        values, codes = np.unique(cells, return_inverse=True)
        return list(values), codes
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in cells], dtype=np.intp)
    return list(places), codes


def levels_of(values: Iterable, codes: NDArray) -> Levels:
    """Turn the result of ``distinct_cells`` into sorted levels, merging equal spellings."""
    texts = [spelled(value) for value in values]
    occurs = np.bincount(codes, minlength=len(texts)).astype(bool).tolist()
    levels = sorted({text for text, is_used in zip(texts, occurs, strict=True) if is_used})
    places = {text: place for place, text in enumerate(levels)}
    return Levels(levels, np.array([places.get(text, 0) for text in texts], dtype=np.intp)[codes])
