"""Add the cause and a way out to errors that NumPy and scikit-learn raise about X."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from ._tables import columns_of_table

# The libraries raise plain ValueErrors and TypeErrors here, so only the text tells the cause. If it
# changes, the user gets their error without our advice.
_CONVERSION_FAILED = (
    "could not convert",
    "float() argument",
    "could not be promoted",
    "do not have a common DType",
    "Cannot cast",
)
_NOT_NUMERIC = (
    ("text", (str,), "Encode them first, for instance with OneHotEncoder in a ColumnTransformer."),
    (
        "dates or durations",
        (date, time, timedelta, np.datetime64, np.timedelta64),
        "Turn them into numbers first, such as days since a fixed date.",
    ),
)
_NEEDED_A_FRAME = ("dataframe", "only integers, slices", "'numpy.ndarray' object has no attribute")


@contextmanager
def naming_bad_columns(X: Any) -> Iterator[None]:
    """Name the columns that are not numeric; NumPy's error only quotes one value."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not any(words in str(error) for words in _CONVERSION_FAILED):
            raise
        for kind, types, advice in _NOT_NUMERIC:
            names = [
                name
                for name, cells in columns_of_table(X)
                if any(isinstance(cell, types) for cell in cells)
            ]
            if names:
                raise ValueError(
                    f"X must be numeric, but has {kind} in the column(s) {names} ({error}). "
                    f"{advice}"
                ) from error
        raise


@contextmanager
def explaining_bagged_frames(X: Any) -> Iterator[None]:
    """Say why a bag's member cannot find the columns of a data frame by name."""
    try:
        yield
    except (ValueError, IndexError, AttributeError) as error:
        if not (
            hasattr(X, "columns") and any(text in str(error).lower() for text in _NEEDED_A_FRAME)
        ):
            raise
        raise ValueError(
            "The members of a bag receive arrays, not data frames, so estimator cannot select "
            f"columns by name ({error}). Select them by position, or put the ColumnTransformer "
            "before the bag in a Pipeline."
        ) from error
