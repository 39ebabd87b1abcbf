"""The arguments of ``fit``, as the forests that score the rows and the regressor need them."""

from collections.abc import Iterator
from copy import copy
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from ..._folds import cv_for_rows, listed_cv
from ..._utils import (
    Floats,
    as_mixed_table,
    columns_of_table,
    convert,
    is_frame,
    levels_of,
    row_weights,
    tidy_sparse,
)


def is_one_column(X: Any) -> bool:
    """Tell whether X has one entry for each row, such as a text, in place of a row of features."""
    if isinstance(X, list | tuple):
        return bool(X) and np.ndim(X[0]) == 0
    return len(getattr(X, "shape", ())) == 1


def as_numbers(X: Any, y: Floats, regressor: Any, owner: str) -> Any:
    """Return X as a float32 array or CSR matrix, for the forests that score the rows.

    The regressor may encode or drop any column for itself, so nothing is refused for its values:
    text and other objects are numbered, and infinity counts as missing.
    """
    if is_one_column(X):
        # The numbers of whole documents would say nothing about their targets.
        steps = [clone(step) for step in _leading_transformers(regressor)]
        X = make_pipeline(*steps).fit_transform(X, y) if steps else np.reshape(X, (-1, 1))
    table = as_mixed_table(X, owner)
    if not issparse(table):
        is_plain = not is_frame(table) and table.dtype.kind in "biuf"
        if not is_plain:
            if not (is_frame(table) or isinstance(regressor, Pipeline)):
                _refuse_dicts(table, owner)
            table = np.column_stack([_numbered(cells) for _, cells in columns_of_table(table)])
    with np.errstate(over="ignore"):
        numbers = tidy_sparse(convert(table, owner, np.float32))
    if not issparse(numbers):
        return np.where(np.isinf(numbers), np.float32(np.nan), numbers)
    is_finite = np.isfinite(numbers.data)
    if not is_finite.all():  # trees take no NaN in a sparse matrix, so it goes below all values
        numbers = numbers.copy()
        numbers.data[~is_finite] = 2 * numbers.data[is_finite].min(initial=0) - 1
    return numbers


def _leading_transformers(regressor: Any) -> list[Any]:
    """List the steps before the last of any Pipeline, also inside a search or another wrapper."""
    if isinstance(regressor, Pipeline):
        steps = [step for _, step in regressor.steps[:-1] if hasattr(step, "transform")]
        return steps + _leading_transformers(regressor[-1])
    inner = getattr(regressor, "estimator", getattr(regressor, "regressor", None))
    return [] if inner is None else _leading_transformers(inner)


def _refuse_dicts(table: NDArray, owner: str) -> None:
    """Raise as the regressor would, which never sees such a cell if its row is dropped."""
    for cell in table.flat:
        if isinstance(cell, dict):
            raise TypeError(
                f"Each cell of {owner}'s X argument must be a string or a number; got {cell!r}."
            )


def _numbered(column: Any) -> NDArray:
    """Return the cells as numbers where they are, and otherwise their ranks as text."""
    cells = np.asarray(column)
    if cells.dtype.kind == "c":
        return cells  # for convert to refuse
    if cells.ndim == 1 and cells.dtype.kind in "biuf":
        return cells
    if cells.dtype.kind == "m" or any(isinstance(cell, timedelta) for cell in cells):
        durations = [
            cell if isinstance(cell, timedelta | np.timedelta64) else None for cell in cells
        ]
        return np.array(durations, dtype="m8[us]") / np.timedelta64(1, "s")
    texts = np.array([str(cell) for cell in cells])
    for attempt in (cells, np.where(texts == "<NA>", "nan", texts)):
        try:
            if attempt.ndim == 1 and attempt.dtype.kind not in "mM":
                return attempt.astype(np.float64)
        except (TypeError, ValueError):
            continue
    return levels_of(texts, np.arange(len(texts))).codes


def rows_with_weight(regressor: Any, params: dict[str, Any], n_rows: int) -> NDArray:
    """Mark the rows to which neither the regressor nor any of its steps gives a weight of zero."""
    names = {name for name in params if name.rpartition("__")[2] == "sample_weight"}
    if get_config()["enable_metadata_routing"]:
        names |= set(_aliases_of_weights(get_routing_for_object(regressor))) & set(params)
    counted = np.ones(n_rows, dtype=bool)
    for name in names:
        counted &= row_weights(params[name], n_rows) > 0
    return counted


def _aliases_of_weights(routing: Any) -> Iterator[Any]:
    if isinstance(routing, MetadataRequest):
        yield routing.fit.requests.get("sample_weight")
    else:
        for _, pair in routing:
            yield from _aliases_of_weights(pair.router)


def with_listed_splits(value: Any) -> Any:
    """Return a shallow copy of an estimator in which each ``cv`` that is an iterator is a list.

    ``clone`` cannot copy a generator.
    """
    if isinstance(value, list | tuple):  # the steps of a Pipeline
        return (
            type(value)(map(with_listed_splits, value)) if type(value) in (list, tuple) else value
        )
    if isinstance(value, type | FrozenEstimator) or not hasattr(value, "get_params"):
        return value
    copied = copy(value)
    for name, part in value.get_params(deep=False).items():
        listed = listed_cv(part) if name == "cv" else with_listed_splits(part)
        vars(copied).update({name: listed} if name in vars(copied) else {})
    return copied


def renumbered_splits(estimator: Any, kept: NDArray) -> dict[str, Any]:
    """Return each parameter ``cv`` of the estimator, for the rows that are kept."""
    params = estimator.get_params()
    names = [name for name in params if name.rpartition("__")[2] == "cv"]
    return {name: cv_for_rows(params[name], kept) for name in names}
