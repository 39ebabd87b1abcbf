"""Check and slice X in any container, leave the caller's data as it is, and explain its errors."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, time, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, identity, issparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ._arrays import Floats
from ._parameters import is_integer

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


def tidy_sparse(X: Any) -> Any:
    """Copy a sparse X that trees would refuse (64-bit indices), misread or sort in place."""
    if not issparse(X) or X.ndim != 2:
        return X
    if X.format not in ("csr", "csc"):
        X = X.tocsr()
    has_wide_indices = X.indices.dtype != np.int32 and max(X.nnz, *X.shape) < 2**31
    if has_wide_indices or not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if has_wide_indices:
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def take_rows(X: Any, rows: Any) -> Any:
    """Select by position, with a slice or an array of indices."""
    if isinstance(rows, slice) and (rows.start, rows.stop) == (0, count_rows(X)):
        return X
    if is_pandas(X):
        return X.iloc[rows]
    if isinstance(rows, slice):
        return X[rows]
    if isinstance(X, list | tuple):
        return [X[row] for row in rows]
    if isinstance(X, np.ndarray) and X.flags.c_contiguous:
        return X.take(rows, axis=0)  # several times faster than X[rows]
    return X.take(rows) if hasattr(X, "num_rows") else X[rows]  # an Arrow table, or any other


def count_rows(X: Any) -> int:
    return int(X.shape[0] if hasattr(X, "shape") else len(X))


def has_rows(value: Any, n_rows: int) -> bool:
    """Tell whether a piece of metadata has an entry for each row."""
    is_array = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
    return is_array and count_rows(indexable(value)) == n_rows


def indexable(X: Any) -> Any:
    """Give X as it is if ``take_rows`` can pick from it, and as an array otherwise."""
    if issparse(X):
        return X.tocsr()
    return X if isinstance(X, list | tuple) or is_frame(X) else np.asarray(X)


def is_frame(X: Any) -> bool:
    """Tell whether X is a data frame in memory; a lazy one, such as Dask's, has no row count."""
    return hasattr(X, "columns") and all(map(is_integer, getattr(X, "shape", [None])))


def is_pandas(X: Any) -> bool:
    return hasattr(X, "iloc")


def is_polars(X: Any) -> bool:
    return hasattr(X, "get_columns")


def is_arrow(X: Any) -> bool:
    return hasattr(X, "to_pydict")


def column_names(frame: Any) -> list:
    return list(frame.column_names if is_arrow(frame) else frame.columns)


def columns_of_table(X: Any) -> Iterable[tuple[Any, Any]]:
    """Return the name and the cells of each column, without forcing them into one type."""
    if is_arrow(X):
        return X.to_pydict().items()
    if is_polars(X):
        return ((column.name, column) for column in X.get_columns())
    if is_pandas(X):
        return X.items()
    cells = np.asarray(X, dtype=object)
    return enumerate(cells.T) if cells.ndim == 2 else ()


def as_table(X: Any, owner: str, dtype: Any = None) -> Any:
    """Give a non-empty 2-D X whose rows can be sliced, without converting a large one at once.

    Only a container that cannot be sliced is converted, to ``dtype``.
    """
    if issparse(X) and X.ndim == 2:
        X = tidy_sparse(X.tocsr())
    sliceable = type(X) is np.ndarray or issparse(X) or is_frame(X)
    if sliceable and len(X.shape) == 2 and all(X.shape):
        return X
    return convert(X, owner, dtype)


def as_mixed_table(X: Any, owner: str) -> Any:
    """Do as ``as_table``, but keep the numbers of a list with text, which NumPy would make text."""
    return as_table(X, owner, object if isinstance(X, list | tuple) else None)


def numeric_columns(table: Any, columns: NDArray) -> Floats:
    """Return these columns, of shape (n_rows, n_columns), rounded to float32 as trees read them.

    The other columns may hold anything.
    """
    if issparse(table):
        cells = table[:, columns].toarray()
    else:
        cells = np.asarray(table).take(columns, axis=1)
        if cells.dtype.kind not in "biuf":
            cells = convert(
                table.iloc[:, columns] if is_pandas(table) else cells, "trend", np.float32
            )
    return cells.astype(np.float32, copy=False).astype(np.float64, order="C")


def convert(X: Any, owner: str, dtype: Any = None, finite: bool | str = False) -> Any:
    """Return an array or a CSR matrix, by the call that scikit-learn's ensembles make.

    ``owner`` names the estimator in errors, and ``finite`` is ``ensure_all_finite``.
    """
    return check_array(
        X,
        dtype=dtype,
        accept_sparse="csr",
        ensure_all_finite=finite,
        estimator=owner,
        input_name="X",
    )


def unchecked_float32(X: Any) -> NDArray | None:
    """Cast a plain array of floats, since check_array outlasts a one-row predict. Else give None.

    A value that is too large becomes infinite, for the caller to find.
    """
    if type(X) is not np.ndarray or X.dtype.kind != "f":
        return None
    with np.errstate(over="ignore"):
        return X.astype(np.float32, copy=False)


def as_float32(X: Any, owner: str) -> Any:
    """Return an array or a CSR matrix as trees read it. Only an array may hold NaN."""
    converted = unchecked_float32(X)
    if converted is not None and X.ndim == 2 and X.size and not np.isinf(converted).any():
        return converted
    with naming_bad_columns(X):
        return convert(tidy_sparse(X), owner, np.float32, True if issparse(X) else "allow-nan")


def columns_in_fit(X: Any, n_columns: int) -> dict[str, Any]:
    """Return ``n_features_in_`` and any ``feature_names_in_``, to be set once a fit succeeds."""
    attributes = _found_by_scikit_learn(X) | {"n_features_in_": n_columns}
    names = _text_names(X)  # which some versions of scikit-learn miss in polars
    return attributes | ({"feature_names_in_": np.array(names, dtype=object)} if names else {})


def check_columns(estimator: Any, X: Any) -> None:
    """Raise unless the table X has the columns that the estimator was fitted on."""
    names = _text_names(X)
    expected = list(getattr(estimator, "feature_names_in_", ()))
    if names and names == expected:
        return
    if names and expected and "feature_names_in_" not in _found_by_scikit_learn(X):
        raise ValueError(f"X must have the columns that it had in fit, {expected}; got {names}.")
    validate_data(estimator, X, skip_check_array=True, reset=False)


def _found_by_scikit_learn(X: Any) -> dict[str, Any]:
    scratch = BaseEstimator()
    validate_data(scratch, X, skip_check_array=True)
    return vars(scratch)


def _text_names(X: Any) -> list[str]:
    names = column_names(X) if is_frame(X) else []
    return names if all(isinstance(name, str) for name in names) else []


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


def check_names_are_there(names: list[str], frame: Any) -> None:
    given = set(column_names(frame))
    if missing := [name for name in names if name not in given]:
        raise ValueError(
            f"X must have the columns that it had in fit, in any order; got none named {missing}."
        )


def empty_columns(X: Any) -> list[int]:
    """Return the positions of those that hold only NaN, in a table of numbers."""
    if issparse(X):
        return []
    table = as_table(X, "fit", np.float32)
    first_row = convert(take_rows(table, slice(0, 1)), "fit", np.float32)[0]
    candidates = np.flatnonzero(np.isnan(first_row))
    if not len(candidates):
        return []
    return candidates[np.isnan(numeric_columns(table, candidates)).all(axis=0)].tolist()


def as_in_fit(X: Any, names: list[str], were_empty: list[int]) -> Any:
    """Pick a frame's columns by these ``names``, if any, and blank those that ``were_empty``."""
    if names and _text_names(X) and column_names(X) != names:
        check_names_are_there(names, X)
        X = X[names] if is_pandas(X) else X.select(names)
    if not were_empty or issparse(X) or getattr(getattr(X, "dtype", None), "kind", "O") in "biuf":
        return X
    X = X if is_frame(X) else np.array(X, dtype=object)
    places = [place for place in were_empty if len(X.shape) == 2 and place < X.shape[1]]
    return with_columns(X, places, np.full((X.shape[0], len(places)), np.nan))


def with_columns(X: Any, places: Any, columns: Floats) -> Any:
    """Return a table of the same kind, with these numbers in the columns at ``places``."""
    if issparse(X):
        X = X.tocsr().astype(np.float64)
        X.data[np.isin(X.indices, places)] = 0.0
        return X + csr_matrix(columns) @ identity(X.shape[1], format="csr")[places]
    if not is_frame(X):
        X = np.asarray(X)
        X = X.astype(np.result_type(X.dtype, np.float32) if X.dtype.kind in "biuf" else object)
    elif is_pandas(X):
        X = X.copy()
    for place, cells in zip(map(int, places), columns.T, strict=True):
        if is_pandas(X):
            X.isetitem(place, cells)
        elif is_polars(X):
            X = X.with_columns(type(X.to_series(place))(X.columns[place], cells))
        elif is_arrow(X):
            is_chunked = hasattr(X, "to_batches")
            X = X.set_column(place, X.column_names[place], [cells] if is_chunked else cells)
        else:
            X[:, place] = cells
    return X


def from_records(X: Any, names: Any = None) -> Any:
    """Turn a list of dicts into a data frame, with any ``names`` as its columns. Leave all else.

    A key that a row lacks is a missing value.
    """
    if not (isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X)):
        return X
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("A list of dicts as X needs pandas: install it.") from error
    if names is not None and len(names) and not any(name in row for row in X for name in names):
        raise ValueError(
            f"X must have the keys that it had in fit, {list(names)}; got {list(X[0])}."
        )
    return pd.DataFrame(
        list(map(dict, X)), columns=list(names) if names is not None and len(names) else None
    )
