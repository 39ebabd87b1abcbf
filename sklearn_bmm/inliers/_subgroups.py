"""Find a few unusual rows that a feature of their own marks, such as holidays.

A forest cannot learn from two rows what the third will be, but the mark is evidence enough.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.stats import binom

from .._utils import Floats

_MOSTLY = 0.75  # of a subgroup's rows are unusual, all to the same side
_BY_CHANCE = 0.01  # the most subgroups that all features together may be expected to mark by chance


def marked_subgroups(X: Any, is_unusual: NDArray) -> Iterator[NDArray]:
    """Yield the row numbers of each subgroup of X whose rows are mostly ``is_unusual``."""
    if is_unusual.sum() < 2:
        return
    most_chance = _BY_CHANCE / X.shape[1]
    for column in _columns(X, is_unusual):
        _, levels, sizes = np.unique(column, return_inverse=True, return_counts=True)
        yield from _unusual_levels(levels, is_unusual, most_chance)
        if 2 * sizes.max() > len(column) and len(sizes) > 2:  # marks may differ: holiday 1, 2, 3
            yield from _unusual_levels(1 * (levels != sizes.argmax()), is_unusual, most_chance)


def _columns(X: Any, is_unusual: NDArray) -> Iterator[Floats]:
    """Yield the columns that could mark two unusual rows."""
    if not issparse(X):
        yield from X.T
        return
    n_entries = np.bincount(X[is_unusual].indices)
    for column in X[:, np.flatnonzero(n_entries >= 2)].T.tocsr():
        yield column.toarray().ravel()


def _unusual_levels(levels: NDArray, is_unusual: NDArray, most_chance: float) -> Iterator[NDArray]:
    sizes = np.bincount(levels)
    n_unusual = np.bincount(levels, is_unusual)
    for level in np.flatnonzero((n_unusual >= 2) & (n_unusual >= _MOSTLY * sizes)):
        chance = binom.sf(n_unusual[level] - 1, sizes[level], is_unusual.mean())
        if chance * np.sum(sizes > 1) < most_chance:  # every repeated value had that chance
            yield np.flatnonzero((levels == level) & is_unusual)
