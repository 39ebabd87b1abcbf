"""Notice rows that are copies of others: a row whose copy is in the bag has been seen."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from .._tasks import FEWEST_ROWS, TrainingSet
from .._utils import batches, count_rows, indexable, take_rows

_LEAST_COPIED = 0.1
_LEAST_COPIED_IN_A_CLASS = 0.5
_MOST_THAT_DISAGREE = 0.1
_MOST_LEVELS_OF_A_GRID = 20
_CELLS_AT_ONCE = 2**17


def copied_rows(data: TrainingSet) -> NDArray | None:
    """Give a number to each row, the same for equal features, if many rows are copies.

    Equal rows also arise by chance, where features are few and discrete, and new rows then repeat
    them too. But chance also gives equal features with different targets.
    """
    counted, targets = np.flatnonzero(data.weights > 0), _target_numbers(data)
    if _repeats(targets[counted]).sum() < _LEAST_COPIED * len(counted):
        return None
    features = row_numbers(data.X)
    repeated = _repeats(features[counted])
    copied = _repeats((features * len(targets) + targets)[counted])
    many = copied.sum() >= _LEAST_COPIED * len(counted)
    if data.classes is not None:  # oversampling a rare class copies few rows in all
        own, sizes = np.bincount(targets[counted], copied), np.bincount(targets[counted])
        many |= (own >= np.maximum(_LEAST_COPIED_IN_A_CLASS * sizes, FEWEST_ROWS)).any()
    if not many or (repeated & ~copied).sum() >= _MOST_THAT_DISAGREE * repeated.sum():
        return None
    return None if _fills_a_grid(data.X, counted[~repeated]) else features


def count_distinct(data: TrainingSet) -> int:
    return len(np.unique(row_numbers(data.X) * len(data.y) + _target_numbers(data)))


def _target_numbers(data: TrainingSet) -> NDArray:
    return row_numbers(data.y) if data.classes is None else _numbered(data.y)


def _fills_a_grid(X: Any, distinct: NDArray) -> bool:
    """Tell whether these rows are most of the possible ones, as under a rule without noise."""
    rows, size = take_rows(indexable(X), distinct), 1
    if issparse(rows):
        rows = rows[:, np.unique(rows.indices)[:64]].toarray()  # more would not fill one either
    cells = np.asarray(rows, dtype=object if isinstance(rows, list) else None)
    for column in cells.reshape(len(distinct), -1).T:
        n_levels = int(row_numbers(column).max()) + 1
        size *= n_levels
        if n_levels > _MOST_LEVELS_OF_A_GRID or size > 2 * len(distinct):
            return False
    return True


def row_numbers(X: Any) -> NDArray:
    """Number the distinct rows of any container in the order in which they first appear."""
    X = indexable(X)
    try:
        return _numbered(_sparse_digests(X) if issparse(X) else _dense_digests(X))
    except (TypeError, ValueError):  # text, categories or other objects
        rows = X if isinstance(X, list | tuple) else np.asarray(X, dtype=object)
        return _numbered(np.array([hash(_spelled(row)) for row in rows]))


def _spelled(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(_spelled, value)) if isinstance(value, list | tuple) else repr(value)


def _dense_digests(X: Any) -> NDArray:
    digests, width = [], np.size(np.asarray(take_rows(X, slice(0, 1)), dtype=np.float64))
    for rows in batches(count_rows(X), _CELLS_AT_ONCE // max(1, width)):
        block = np.asarray(take_rows(X, rows), dtype=np.float64).reshape(-1, width)
        digests.append(_scrambled(block, np.arange(width)).sum(axis=1))
    return np.concatenate(digests)


def _sparse_digests(X: Any) -> NDArray:
    cells = _scrambled(X.data.astype(np.float64), X.indices) * (X.data != 0)
    return np.diff(np.r_[np.zeros(1, np.uint64), np.cumsum(cells)][X.indptr])


def _scrambled(values: NDArray, columns: NDArray) -> NDArray:
    """Hash each cell with its column into 64 bits. All NaNs are equal, and so are the two zeros."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    # The constants are those of SplitMix64 (Steele, Lea and Flood, 2014).
    bits = bits + (columns.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def _numbered(values: NDArray) -> NDArray:
    _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]


def _repeats(numbers: NDArray) -> NDArray:
    repeats = np.ones(len(numbers), dtype=bool)
    repeats[np.unique(numbers, return_index=True)[1]] = False
    return repeats
