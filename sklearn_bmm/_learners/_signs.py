"""Read ``monotonic_cst``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import as_mixed_table, column_names, is_frame


def signs_of_columns(monotonic_cst: Any, X: Any) -> NDArray | None:
    """Check the parameter. Return -1, 0 or 1 for each column of X, or None if all are 0."""
    if monotonic_cst is None:
        return None
    table = as_mixed_table(X, "fit")
    names = column_names(table) if is_frame(table) else list(range(table.shape[1]))
    signs = monotonic_cst
    if isinstance(monotonic_cst, Mapping):
        if unknown := [name for name in monotonic_cst if name not in names]:
            raise ValueError(f"monotonic_cst must name columns among {names}; got {unknown}.")
        signs = [monotonic_cst.get(name, 0) for name in names]
    elif np.shape(np.asarray(monotonic_cst, dtype=object)) != (len(names),):
        raise ValueError(
            f"monotonic_cst must be None, a dict by column name, or a list with an entry for each "
            f"of {len(names)} columns; got {monotonic_cst!r}."
        )
    for name, sign in zip(names, signs, strict=True):
        if not (isinstance(sign, Real) and sign in (-1, 0, 1)):
            raise ValueError(f"monotonic_cst must be -1, 0 or 1 for {name!r}; got {sign!r}.")
    return np.array(signs, dtype=np.int8) if np.any(signs) else None
