"""Check and slice X, in any container, and leave the caller's data as it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.utils import check_array


def tidy_sparse(X: Any) -> Any:
    """Copy a sparse X that trees would refuse (64-bit indices), misread or sort in place."""
    if not issparse(X) or X.ndim != 2:
        return X
    if X.format not in ("csr", "csc"):
        X = X.tocsr()
    narrow = X.indices.dtype != np.int32 and max(X.nnz, *X.shape) < 2**31
    if narrow or not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if narrow:
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def take_rows(X: Any, rows: Any) -> Any:
    """Select by position, with a slice or an array of indices."""
    if isinstance(rows, slice) and (rows.start, rows.stop) == (0, count_rows(X)):
        return X
    if hasattr(X, "iloc"):
        return X.iloc[rows]
    if isinstance(rows, slice):
        return X[rows]
    if isinstance(X, np.ndarray) and X.flags.c_contiguous:
        return X.take(rows, axis=0)  # several times faster than X[rows]
    return X.take(rows) if hasattr(X, "num_rows") else X[rows]  # an Arrow table, or any other


def count_rows(X: Any) -> int:
    return int(X.shape[0] if hasattr(X, "shape") else len(X))


def as_table(X: Any, owner: str) -> Any:
    """Give a non-empty 2-D X whose rows can be sliced, without converting a large one at once."""
    if issparse(X) and X.ndim == 2:
        X = tidy_sparse(X.tocsr())
    sliceable = type(X) is np.ndarray or issparse(X) or hasattr(X, "columns")
    if sliceable and len(X.shape) == 2 and all(X.shape):
        return X
    return check_array(
        X, dtype=None, accept_sparse="csr", ensure_all_finite=False, estimator=owner, input_name="X"
    )


@contextmanager
def naming_text_columns(X: Any) -> Iterator[None]:
    """Add the columns at fault to NumPy's error, which only quotes one value."""
    try:
        yield
    except ValueError as error:
        if "could not convert string to float" not in str(error):
            raise
        cells = np.asarray(X, dtype=object)
        if cells.ndim != 2:
            raise
        names = getattr(X, "column_names", getattr(X, "columns", range(cells.shape[1])))
        text = [
            name
            for name, column in zip(names, cells.T, strict=True)
            if any(isinstance(cell, str) for cell in column)
        ]
        raise ValueError(
            f"X must be numeric, but has text in the column(s) {text} ({error}). Encode them "
            "first, for instance with OneHotEncoder in a ColumnTransformer."
        ) from error
