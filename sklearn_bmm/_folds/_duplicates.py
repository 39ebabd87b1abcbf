"""Tell whether equal rows are duplicates, or repeats that new rows will share.

A row whose duplicate is in the bag has been seen, so duplicates must be held out together. But in a
price list new rows repeat the old ones too, and out-of-bag rows are then the right judge.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from .._utils import batches, count_rows, indexable, take_rows
from ._training_set import FEWEST_ROWS, TrainingSet

# Fewer duplicates than this share hardly flatter the out-of-bag loss or the intervals.
_LEAST_DUPLICATED = 0.1
_LEAST_DUPLICATED_IN_A_CLASS = 0.5
# Duplicates agree in their target. If more of the repeated features disagree, chance made them
# equal.
_MOST_THAT_DISAGREE = 0.1
# Without a clear sign of duplicates this many suffice, as beside one large class most agree by
# chance.
_A_FEW_DISAGREE = 0.02
# A column with more values is a measurement or an id, and not a factor of a design.
_MOST_LEVELS_OF_A_GRID = 20
# A price list has few keys of many values, such as the product, the store and the week.
_MOST_KEYS = 3
# If fewer of the new rows are unseen, a 90% interval can be as narrow as the seen ones allow.
_FEW_UNSEEN = 0.1
# Files are joined to themselves once or twice. This many of each row looks more like a survey
# that asks the same subjects again.
_TIMES_OF_A_SURVEY = 5
# Oversampling repeats a rare class at least this many times as often as chance repeats the largest.
_OVERSAMPLED = 10

_CELLS_AT_ONCE = 2**17  # 1 MiB for each temporary array, which stays in the processor's cache


class Duplicates(NamedTuple):
    """Rows to hold out together.

    ``groups``, of shape (n_rows,), is the same for rows with equal features. ``share_unseen`` is
    the share of new rows that will not repeat a training row: 1 on a clear sign of duplicates.
    """

    groups: NDArray
    share_unseen: float


def find_duplicates(data: TrainingSet) -> Duplicates | None:
    """Return None unless many rows are equal, and new rows may well be unlike them all."""
    counted = np.flatnonzero(data.weights > 0)
    targets = _target_numbers(data)[counted]
    # This spares most regressions a pass over X.
    if not len(counted) or _repeats(targets).mean() < _LEAST_DUPLICATED:
        return None
    return _duplicates_among(data, row_numbers(data.X), counted, targets)


def _duplicates_among(
    data: TrainingSet, groups: NDArray, counted: NDArray, targets: NDArray
) -> Duplicates | None:
    """``groups`` numbers all rows by their features, and ``targets`` the ``counted`` ones by y."""
    features = groups[counted]
    is_repeat = _repeats(features)
    is_duplicate = _repeats(features * len(data.y) + targets)
    many = is_duplicate.mean() >= _LEAST_DUPLICATED
    if data.classes is not None:  # oversampling a rare class duplicates few rows in all
        least = np.maximum(_LEAST_DUPLICATED_IN_A_CLASS * np.bincount(targets), FEWEST_ROWS)
        many |= (np.bincount(targets, is_duplicate) >= least).any()
    if not many:
        return None
    share_disagreeing = np.sum(is_repeat & ~is_duplicate) / is_repeat.sum()
    if share_disagreeing >= _MOST_THAT_DISAGREE:
        return None
    distinct = take_rows(indexable(data.X), counted[~is_repeat])
    if _fills_a_grid(distinct):
        return None
    if data.classes is not None and _is_oversampled(targets, is_duplicate):
        return Duplicates(groups, 1.0)
    share_unseen = _share_unseen(np.unique(features, return_counts=True)[1], distinct)
    if share_unseen is None or (share_unseen < 1 and share_disagreeing >= _A_FEW_DISAGREE):
        return None
    return Duplicates(groups, share_unseen)


def inputs_recur(X: Any, features: NDArray) -> bool:
    """Tell whether new rows will repeat those of X, which ``features`` numbers by equality."""
    _, firsts, times = np.unique(features, return_index=True, return_counts=True)
    return bool(times.max() > 1) and _share_unseen(times, take_rows(X, firsts)) is None


def count_distinct(data: TrainingSet) -> int:
    """Count the rows that differ in a feature or in the target."""
    return len(np.unique(row_numbers(data.X) * len(data.y) + _target_numbers(data)))


def _share_unseen(times: NDArray, distinct: Any) -> float | None:
    """Estimate the share of unseen new rows, from the ``times`` that each ``distinct`` row occurs.

    Return None where out-of-bag rows are the right judge.
    """
    # In a random sample, that is the share of rows that occur once (Good and Turing).
    share_once = np.sum(times == 1) / times.sum()
    if times[times > 1].min() < times.max():
        # A join repeats rows unevenly too, and only the features can tell it from a sample.
        return None if share_once < _FEW_UNSEEN and not _has_measurements(distinct) else share_once
    # Chance does not repeat every row equally often. Copying does, but so does such a survey.
    if share_once > 0:
        return 1.0
    values = _nonzero_values(distinct)
    are_labels = values is None or np.array_equal(values, np.round(values), equal_nan=True)
    if times.max() >= _TIMES_OF_A_SURVEY:
        return None if are_labels and not _has_measurements(distinct) else 0.0
    is_one_label = are_labels and (values is None or len(values) <= len(times))  # an id, or one-hot
    return 0.0 if is_one_label else 1.0


def _has_measurements(distinct: Any) -> bool:
    """Tell whether these rows hold more than the keys and the attributes of a catalogue."""
    n_keys = 0
    for column in _varied_columns(distinct):
        values = _nonzero_values(column)
        if values is not None and not np.array_equal(values, np.round(values), equal_nan=True):
            return True
        n_keys += 1
    return n_keys > _MOST_KEYS


def _varied_columns(X: Any) -> Iterator[Any]:
    """Yield the columns that have too many values for a factor of a design."""
    if issparse(X):
        columns = np.split((X := X.tocsc()).data, X.indptr[1:-1])
    else:
        cells = np.asarray(X, dtype=object if isinstance(X, list) else None)
        columns = list(cells.reshape(len(cells), -1).T)
    most = _MOST_LEVELS_OF_A_GRID
    return (
        column for column in columns if len(column) > most and row_numbers(column).max() >= most
    )


def _is_oversampled(labels: NDArray, is_duplicate: NDArray) -> bool:
    """Tell whether one class is repeated while that with the most distinct rows is not."""
    sizes = np.bincount(labels)
    n_duplicates = np.bincount(labels, is_duplicate)
    shares = n_duplicates / np.maximum(sizes, 1)
    return bool(shares.max() > _OVERSAMPLED * shares[np.argmax(sizes - n_duplicates)])


def _nonzero_values(X: Any) -> NDArray | None:
    """Return the cells that are not zero, or None if X holds text."""
    try:
        values = X.data if issparse(X) else np.asarray(X, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    return values[values != 0].astype(np.float64)


def _fills_a_grid(distinct: Any) -> bool:
    """Tell whether these rows are half of all the possible ones, as under a rule without noise."""
    if issparse(distinct):  # 64 columns already have more combinations than any table has rows
        distinct = distinct[:, np.unique(distinct.indices)[:64]].toarray()
    cells = np.asarray(distinct, dtype=object if isinstance(distinct, list) else None)
    n_combinations = 1
    for column in cells.reshape(len(cells), -1).T:
        n_levels = int(row_numbers(column).max()) + 1
        n_combinations *= n_levels
        if n_levels > _MOST_LEVELS_OF_A_GRID or n_combinations > 2 * len(cells):
            return False
    return True


def _target_numbers(data: TrainingSet) -> NDArray:
    return row_numbers(data.y) if data.classes is None else numbered(data.y)


def _repeats(numbers: NDArray) -> NDArray:
    """Mark each entry that equals an earlier one."""
    is_repeat = np.ones(len(numbers), dtype=bool)
    is_repeat[np.unique(numbers, return_index=True)[1]] = False
    return is_repeat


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
