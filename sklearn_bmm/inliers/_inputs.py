"""The arguments of ``fit``, as the forests that score the rows and the regressor need them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.model_selection import PredefinedSplit

from .._utils import as_mixed_table, convert, naming_bad_columns, tidy_sparse


def as_numbers(X: Any, owner: str) -> Any:
    """Give X as trees read it. Text is numbered, as the regressor may encode it for itself."""
    table = as_mixed_table(X, owner)
    if not issparse(table) and (cells := np.asarray(table)).dtype.kind not in "biuf":
        table = np.column_stack([_numbered(column) for column in cells.T])
    with naming_bad_columns(X):
        return tidy_sparse(convert(table, owner, np.float32, finite="allow-nan"))


def _numbered(column: NDArray) -> NDArray:
    if column.dtype.kind == "c":
        return column  # for convert to refuse
    try:
        return column.astype(np.float64)
    except (TypeError, ValueError):
        if not all(isinstance(cell, Hashable) for cell in column):  # nor is it a category
            raise
        texts = column.astype(str)
    try:
        return np.where(texts == "<NA>", "nan", texts).astype(np.float64)
    except ValueError:
        return np.unique(texts, return_inverse=True)[1]


def renumbered_splits(estimator: Any, kept: NDArray) -> dict[str, Any]:
    """Give each ``cv`` that lists rows by their numbers, for the rows that are kept."""
    numbers, found = np.cumsum(kept) - 1, {}
    for name, cv in estimator.get_params().items():
        if name.rpartition("__")[2] != "cv":
            continue
        if isinstance(cv, PredefinedSplit):
            found[name] = PredefinedSplit(cv.test_fold[kept])
        elif isinstance(cv, list | tuple):
            found[name] = [
                tuple(numbers[rows][kept[rows]] for rows in map(np.asarray, s)) for s in cv
            ]
    return found
