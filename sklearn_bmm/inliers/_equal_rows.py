"""What rows with equal features say about each other's targets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._held_out import is_lookup, row_numbers
from .._tasks import FEWEST_ROWS
from .._utils import Floats

# In a price list, at least this share of the rows have their item's usual target.
_MOSTLY_EXACT = 0.8


def witnesses(X: Any, y: Floats, counted: NDArray) -> NDArray:
    """Return for each row the number of the one that stands for it in the scoring.

    Copies of a wrong row must not vouch for it, so the first stands for all. But where rows are
    equal by chance, or repeat as in a price list, each is evidence and stands for itself.
    """
    if not counted.any():
        return np.arange(len(y))
    features = row_numbers(X)
    keys = 2 * (features * len(y) + row_numbers(y)) + counted
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    n_distinct = len(np.unique(features[counted]))
    are_by_chance = n_distinct < max(FEWEST_ROWS, counted[firsts].sum() / 2)
    if are_by_chance or is_lookup(X[counted], features[counted]):
        return np.arange(len(y))
    return firsts[which]


def right_by_lookup(X: Any, y: Floats, counted: NDArray) -> NDArray:
    """Mark the rows of a price list that have their item's usual target, or too few to tell.

    No forest can predict a rare item from the others. In any other table, no row is marked.
    """
    items = row_numbers(X)
    pairs = np.unique(items * len(y) + row_numbers(y), return_inverse=True)[1]
    n_of_item = np.bincount(items, counted)[items]
    n_agreeing = np.bincount(pairs, counted)[pairs]
    is_usual = 2 * n_agreeing >= n_of_item
    is_confirmed = is_usual & (n_agreeing > 1)
    return is_usual & counted & (is_confirmed[counted].mean() >= _MOSTLY_EXACT)
