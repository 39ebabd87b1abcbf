"""Find the equal rows of a table by hashing them, without converting it all at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from .._utils import batches, count_rows, indexable, take_rows

_CELLS_AT_ONCE = 2**17  # 1 MiB for each temporary array, which stays in the processor's cache


def row_numbers(X: Any) -> NDArray:
    """Number the distinct rows of any container in the order in which they first appear."""
    X = indexable(X)
    try:
        return numbered(_sparse_hashes(X) if issparse(X) else _dense_hashes(X))
    except (TypeError, ValueError):  # text, categories or other objects
        rows = X if isinstance(X, list | tuple) else np.asarray(X, dtype=object)
        return numbered(np.array([hash(_as_text(row)) for row in rows]))


def numbered(values: NDArray) -> NDArray:
    """Number the distinct values of a vector in the order in which they first appear."""
    _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]


def _as_text(value: Any) -> Any:
    """Return nested tuples of text, which can be hashed and in which NaN equals NaN."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(_as_text, value)) if isinstance(value, list | tuple) else repr(value)


def _dense_hashes(X: Any) -> NDArray:
    width = np.size(np.asarray(take_rows(X, slice(0, 1)), dtype=np.float64))
    hashes = []
    for rows in batches(count_rows(X), _CELLS_AT_ONCE // max(1, width)):
        block = np.asarray(take_rows(X, rows), dtype=np.float64).reshape(-1, width)
        hashes.append(_cell_hashes(block, np.arange(width)).sum(axis=1))
    return np.concatenate(hashes)


def _sparse_hashes(X: Any) -> NDArray:
    cells = _cell_hashes(X.data.astype(np.float64), X.indices) * (X.data != 0)
    running_sums = np.r_[np.zeros(1, np.uint64), np.cumsum(cells)]
    return np.diff(running_sums[X.indptr])


def _cell_hashes(values: NDArray, columns: NDArray) -> NDArray:
    """Hash each cell with its column into 64 bits. All NaNs are equal, and so are the two zeros."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    # The constants are those of SplitMix64 (Steele, Lea and Flood, 2014).
    bits = bits + (columns.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
