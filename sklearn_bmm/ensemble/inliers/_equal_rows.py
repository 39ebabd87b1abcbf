"""What rows with equal features say about each other's targets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._folds import FEWEST_ROWS, inputs_recur, row_numbers
from ..._utils import Floats

# In recurring inputs, at least this share of the rows have their item's usual target.
_MOSTLY_EXACT = 0.8
_COMMON = 0.5  # of the rows, from which two agree in a target more often than not
_MOST_TYPOS = 1 / 3  # of an item's rows. More may well be a second price
_ROUNDING = 1e-6  # of a target that was once stored as float32


def witnesses(X: Any, y: Floats, counted: NDArray) -> NDArray:
    """Return for each row the number of the one that stands for it in the scoring.

    Duplicates of a wrong row must not vouch for it, so the first stands for all. But where rows are
    equal by chance, or repeat as in recurring inputs, each is evidence and stands for itself.
    """
    if not counted.any():
        return np.arange(len(y))
    features = row_numbers(X)
    keys = 2 * (features * len(y) + row_numbers(y)) + counted
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    n_distinct = len(np.unique(features[counted]))
    are_by_chance = n_distinct < max(FEWEST_ROWS, counted[firsts].sum() / 2)
    if are_by_chance or inputs_recur(X[counted], features[counted]):
        return np.arange(len(y))
    return firsts[which]


def right_by_recurrence(X: Any, y: Floats, counted: NDArray) -> NDArray:
    """Mark the rows of recurring inputs that have their item's usual target, or too few to tell.

    No forest can predict a rare item from the others. In any other table, no row is marked.
    """
    _, is_usual, is_confirmed = _agreement(X, y, counted)
    return is_usual & counted & (is_confirmed[counted].mean() >= _MOSTLY_EXACT)


def outvoting_targets(X: Any, y: Floats, counted: NDArray) -> Floats:
    """Return the item's usual target for each recurring row that has another, and else NaN.

    Where most rows share one target, such as a claim of zero, their agreement proves nothing.
    """
    items, is_usual, is_confirmed = _agreement(X, y, counted)
    usual = np.full((items.max() + 1, y.shape[1]), np.nan)
    share_of_commonest = np.bincount(row_numbers(y), counted).max() / counted.sum()
    if is_confirmed[counted].mean() >= _MOSTLY_EXACT and share_of_commonest < _COMMON:
        usual[items[is_confirmed]] = y[is_confirmed]
    is_outvoted = ~is_usual & ~np.isclose(y, usual[items], rtol=_ROUNDING, atol=0).all(axis=1)
    return np.where(is_outvoted[:, None], usual[items], np.nan)


def is_one_items_typo(X: Any, y: Floats, counted: NDArray, has_value: NDArray) -> bool:
    """Tell whether a value belongs to a few rows of one item, whose other rows agree on another.

    The features predict such a value, as they do a timeout. But a timeout is the same for any item.
    """
    items = row_numbers(X)
    own = np.unique(items[has_value & counted])
    if len(own) > 1 or has_value[(items == own[0]) & counted].mean() > _MOST_TYPOS:
        return False
    return bool(np.isfinite(outvoting_targets(X, y, counted)[has_value]).all())


def _agreement(X: Any, y: Floats, counted: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Number the items, and mark the rows with their item's usual target, and those not alone."""
    items = row_numbers(X)
    pairs = np.unique(items * len(y) + row_numbers(y), return_inverse=True)[1]
    n_of_item = np.bincount(items, counted)[items]
    n_agreeing = np.bincount(pairs, counted)[pairs]
    is_usual = 2 * n_agreeing >= n_of_item
    return items, is_usual, is_usual & (n_agreeing > 1)
