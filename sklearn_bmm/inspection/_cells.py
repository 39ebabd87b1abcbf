"""Recombine the cells of a table, and keep its container and the type of each column."""

from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._utils import (
    column_names,
    columns_of_table,
    is_arrow,
    is_frame,
    is_missing,
    is_pandas,
    is_polars,
    spelled,
    take_rows,
)


def refuse_documents(estimator: Any, call: str) -> None:
    """Raise if a Pipeline starts with a step that takes no table, and advise this ``call``."""
    first = estimator
    while isinstance(first, Pipeline | FrozenEstimator):
        first = first[0] if isinstance(first, Pipeline) else first.estimator
    if isinstance(first, BaseEstimator) and not get_tags(first).input_tags.two_d_array:
        raise ValueError(
            f"estimator must take a table, but {type(first).__name__} takes one text or record for "
            f"each row. Explain the features that it makes: {call}. They are named by "
            "pipeline[:-1].get_feature_names_out()."
        )


def checked_table(X: Any, name: str) -> Any:
    """Return a pandas, polars or Arrow frame or a sparse matrix as it is, and else an array."""
    table = X
    if not (sparse.issparse(X) or (is_frame(X) and (is_pandas(X) or is_polars(X) or is_arrow(X)))):
        table = np.asarray(X)
        if table.dtype.kind in "US":  # NumPy would make text of the numbers beside it
            table = np.asarray(X, dtype=object)
    if len(table.shape) != 2 or not all(table.shape):
        raise ValueError(
            f"{name} must be a table with at least one row and one column; got shape "
            f"{table.shape}. For a single row, use X[:1]."
        )
    return table


def with_columns_of(X: Any, background: Any) -> Any:
    """Return the background with the columns of X, in their order, or raise."""
    if any(is_kind(X) != is_kind(background) for is_kind in (is_pandas, is_polars, is_arrow)):
        raise ValueError(
            f"background must be in the same kind of container as X, a {type(X).__name__}; got a "
            f"{type(background).__name__}."
        )
    wanted, given = (column_names(t) if is_frame(t) else t.shape[1] for t in (X, background))
    if given == wanted:
        return background
    if is_frame(X) and set(given) == set(wanted):
        return background.select(wanted) if is_arrow(X) else background[wanted]
    raise ValueError(f"background must have the columns of X, {wanted}; got {given}.")


def stacked(top: Any, bottom: Any) -> Any:
    """Put two dense tables of the same kind one above the other."""
    if is_polars(top):
        return import_module("polars").concat([top, bottom], how="vertical_relaxed")
    if is_arrow(top):
        arrow = import_module("pyarrow")
        return arrow.concat_tables(map(arrow.table, (top, bottom)), promote_options="permissive")
    if not is_pandas(top):
        return np.concatenate([top, bottom])
    types = {
        name: _joint_categories(top[name], bottom[name]) for name in top.select_dtypes("category")
    }
    return import_module("pandas").concat([top.astype(types), bottom.astype(types)])


def _joint_categories(top: Any, bottom: Any) -> Any:
    """Return a pandas dtype that holds both columns, and keeps the order that a model may read."""
    own, others = top.cat.categories, bottom.astype("category").cat.categories
    if bottom.dtype.name == "category" and own.isin(others).all() and len(own) < len(others):
        return bottom.dtype
    return top.cat.add_categories(others[~others.isin(own)]).dtype


def copied(table: Any) -> Any:
    """Return a table that a step may overwrite. Those of polars and Arrow cannot be written to."""
    return table.copy() if hasattr(table, "copy") else table


def recombined(table: Any, own: NDArray, others: NDArray, is_own: NDArray) -> Any:
    """Return a dense table whose row i mixes the rows ``own[i]`` and ``others[i]``.

    ``is_own``, of the result's shape, says which gives each cell. In pandas, ``own`` gives the
    index.
    """
    if not is_frame(table):
        return np.where(is_own, table.take(own, axis=0), table.take(others, axis=0))
    steps = own - others
    picks = (others + steps * marks for marks in np.ascontiguousarray(is_own.T))
    if is_polars(table):
        return type(table)([c.gather(p) for c, p in zip(table.get_columns(), picks, strict=True)])
    if is_arrow(table):
        columns = [column.take(p) for column, p in zip(table.columns, picks, strict=True)]
        return type(table).from_arrays(columns, schema=table.schema)
    pandas = import_module("pandas")
    # As Series of a stated type, or pandas would infer one from objects.
    taken = {
        j: pandas.Series(column.array.take(p), dtype=column.dtype, copy=False)
        for j, ((_, column), p) in enumerate(zip(table.items(), picks, strict=True))
    }
    mixed = pandas.DataFrame(taken, copy=False)
    mixed.index, mixed.columns = table.index[own], table.columns
    return mixed


def comparable_numbers(table: Any) -> NDArray:
    """Return a dense table as floats that are equal only if the cells are. Others become NaN."""
    columns = (column for _, column in columns_of_table(table)) if is_frame(table) else table.T
    numbers = np.full(table.shape, np.nan)
    for target, column in zip(numbers.T, map(np.asarray, columns), strict=True):
        if np.can_cast(column.dtype, np.float64):
            target[:] = column
        elif column.dtype.kind in "OU":
            places: dict[str, int] = {}
            target[:] = [
                places.setdefault(cell, len(places)) if isinstance(cell, str) else np.nan
                for cell in column.tolist()
            ]
    numbers[np.abs(numbers) >= 2**53] = np.nan  # different integers may have rounded to these
    return numbers


def with_shuffled_columns(table: Any, columns: list[int], order: NDArray) -> Any:
    """Return a copy in which these columns have their rows in this order."""
    for column in columns:
        table = _with_shuffled_column(table, column, order)
    return table


def _with_shuffled_column(table: Any, column: int, order: NDArray) -> Any:
    if sparse.issparse(table):
        by_column = table.tocsc()
        parts = by_column[:, :column], by_column[:, [column]][order], by_column[:, column + 1 :]
        return sparse.hstack(parts, format="csr")
    if is_polars(table):
        return table.with_columns(table.to_series(column).gather(order))
    if is_arrow(table):
        return table.set_column(column, table.field(column), table.column(column).take(order))
    shuffled = table.copy()
    if is_pandas(table):
        shuffled.isetitem(column, take_rows(table.iloc[:, column], order).set_axis(table.index))
    else:
        shuffled[:, column] = table[order, column]
    return shuffled


def as_array(table: Any) -> NDArray:
    """Copy a dense table for plotting, which sorts each column: as numbers, or else as text."""
    if not is_frame(table) and table.dtype != object:
        return table.copy()
    cells = np.empty(table.shape, dtype=object)
    has_text = False
    for target, (_, column) in zip(cells.T, columns_of_table(table), strict=True):
        values = [np.nan if is_missing(cell) else cell for cell in column]
        is_numeric = all(isinstance(cell, int | float | np.number | np.bool_) for cell in values)
        target[:] = values if is_numeric else list(map(spelled, values))
        has_text |= not is_numeric
    return cells if has_text else cells.astype(np.float64)
