"""Arrays of numbers: conversion to float64, exact rescaling, ragged rows and sentinel values."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse

Floats: TypeAlias = NDArray[np.float64]
Reducer: TypeAlias = Callable[[Floats], Floats]

# What people write for "unknown": 99, -999, 9998, 999.9 and their like.
# Surveys end in 7 and 8 for "refused" and "not asked".
_WHOLE = [10.0**digits - last for digits in range(2, 10) for last in (1, 2, 3)]
# With more than seven digits, float32 rounds them to a power of ten.
_WITH_DECIMALS = [10.0**whole - 0.1**part for whole in range(2, 7) for part in range(1, 8 - whole)]
# Rounded to float32, as the trees and the trend read them.
NINES = np.unique(np.outer([-1, 1], _WHOLE + _WITH_DECIMALS).astype(np.float32)).astype(np.float64)


def is_pandas_na(value: Any) -> bool:
    """Tell whether it is ``pandas.NA``, without importing pandas."""
    return type(value).__name__ == "NAType"


def _object_to_float(value: Any, name: str) -> float:
    if value is None or is_pandas_na(value):
        return np.nan
    if not isinstance(value, Real | Decimal | np.bool_):
        raise ValueError(f"{name} must hold only real numbers; got the value {value!r}.")
    return float(value)


def as_floats(a: Any, name: str) -> Floats:
    """Convert to float64, refusing text, dates and complex numbers; masked entries become NaN."""
    if issparse(a):
        raise ValueError(f"{name} must be dense; got a sparse {type(a).__name__}. Use .toarray().")
    try:
        values = np.asarray(a)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if values.dtype.kind == "O":
        values = np.reshape([_object_to_float(v, name) for v in values.flat], values.shape)
    elif values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold only real numbers; got dtype {values.dtype}.")
    values = values.astype(np.float64, copy=False)
    return np.where(a.mask, np.nan, values) if np.ma.is_masked(a) else values


def groups_by_count(rows: Floats, present: NDArray[np.bool_]) -> Iterator[tuple[NDArray, Floats]]:
    """Yield the numbers of the rows that have equally many ``present`` entries, and those entries.

    Both arguments have shape (n_rows, n_columns), and the entries (n_in_group, n_present).
    """
    counts = present.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        group = np.flatnonzero(counts == count)
        yield group, rows[group][present[group]].reshape(-1, count)


def binary_unit(magnitude: Any) -> Floats:
    """Give the power of two just below ``magnitude``: dividing by it rescales without rounding."""
    return np.ldexp(0.5, np.frexp(magnitude)[1])


def are_nines(values: ArrayLike) -> NDArray:
    """Mark the values that are written like a sentinel value."""
    with np.errstate(over="ignore"):
        return np.isin(np.asarray(values).astype(np.float32), NINES)
