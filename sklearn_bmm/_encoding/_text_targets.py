"""A regressor's target that is written as text, such as a price with its currency."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ._formats import NUMBER, format_of, parsed
from ._reading import IS_NUMERAL, read_column


def target_from_text(y: Any) -> Any:
    """Return the numbers of formatted text, and any other y as it is. Raise for an unread cell."""
    cells = np.asarray(y) if y is not None and not issparse(y) else np.zeros(0)
    if cells.dtype.kind not in "UO" or cells.ndim != 1 or not len(cells):
        return y
    if not any(isinstance(cell, str) and not IS_NUMERAL(cell.strip()) for cell in cells.tolist()):
        return y
    column = read_column("y", cells.astype(object), as_text=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The column 'y' of X mixes")  # which is an error here
        found = format_of(column)
    if found is None or found.type != NUMBER:
        return y  # which its own check refuses
    if len(found.measures) > 1 or (found.is_converted and found.measures[0].word not in ("", "%")):
        raise ValueError(
            f"y must be in one unit, that of the predictions; got {found.unit!r} and others."
        )
    numbers = parsed(column, found).numbers()
    if len(unread := np.flatnonzero(np.isnan(numbers))):
        raise ValueError(
            f"y must hold a number in every row; got {cells.tolist()[unread[0]]!r} in row "
            f"{unread[0]}, counted from 0. {len(unread)} row(s) cannot be read: drop or mend them."
        )
    return numbers
