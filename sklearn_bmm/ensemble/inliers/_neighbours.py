"""What similar rows say of a row: those in its leaves, and a few unusual ones that a feature marks.

A forest cannot learn from two rows what the third will be, but a mark such as a holiday is evidence
enough.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.stats import binom

from ..._model import UnseenRows
from ..._trees import ForestValues, NodeValues, members_of
from ..._utils import Floats

_MOSTLY = 0.75  # of a subgroup's rows are unusual, all to the same side
_BY_CHANCE = 0.01  # the most subgroups that all features together may be expected to mark by chance


def unseen_rows(forest: Any, X: Any, trained_on: NDArray) -> UnseenRows:
    """Give all rows of X to scikit-learn's ``forest``, which was grown on the marked ones."""
    members = members_of(forest, forest.n_outputs_, "BMMInlierRegressor")
    rows = UnseenRows.beside(members, X, trained_on)
    assert rows.bits is not None
    # Once in millions, no tree has missed a row. All of them then predict it.
    never_missed = ~np.bitwise_or.reduce(rows.bits, axis=0)
    return replace(rows, bits=rows.bits | never_missed)


def among_neighbours(rows: UnseenRows, values: Floats, level: float) -> Floats:
    """Return that quantile of ``values`` in each row's leaf, as the median over the trees.

    ``values`` and the result have shape (n_rows, n_outputs).
    """
    trees = rows.members.ensemble.estimators_
    each_leaves = rows.members.each_leaves(rows.table)
    node_values = []
    for tree, leaves, in_bag in zip(trees, each_leaves, ~rows.missed(slice(None)), strict=True):
        leaves = leaves[in_bag]
        sizes = np.bincount(leaves, minlength=tree.tree_.node_count)
        # Once sorted by leaf and then by value, each leaf's rows are one run.
        places = np.cumsum(sizes) - sizes + (level * sizes).astype(int)
        in_order = [column[np.lexsort((column, leaves))] for column in values[in_bag].T]
        table = np.column_stack([column.take(places, mode="clip") for column in in_order])
        node_values.append(NodeValues(np.arange(len(table), dtype=np.int32), table))
    return rows.quantiles([0.5], ForestValues(node_values))[0]


def marked_subgroups(X: Any, is_unusual: NDArray) -> Iterator[NDArray]:
    """Yield the row numbers of each subgroup of X whose rows are mostly ``is_unusual``."""
    if is_unusual.sum() < 2:
        return
    level_of_significance = _BY_CHANCE / X.shape[1]
    for column in _columns(X, is_unusual):
        _, levels, sizes = np.unique(column, return_inverse=True, return_counts=True)
        yield from _unusual_levels(levels, is_unusual, level_of_significance)
        if 2 * sizes.max() > len(column) and len(sizes) > 2:  # marks may differ: holiday 1, 2, 3
            yield from _unusual_levels(
                1 * (levels != sizes.argmax()), is_unusual, level_of_significance
            )


def _columns(X: Any, is_unusual: NDArray) -> Iterator[Floats]:
    """Yield the columns that could mark two unusual rows."""
    if not issparse(X):
        yield from X.T
        return
    n_entries = np.bincount(X[is_unusual].indices)
    for column in X[:, np.flatnonzero(n_entries >= 2)].T.tocsr():
        yield column.toarray().ravel()


def _unusual_levels(
    levels: NDArray, is_unusual: NDArray, level_of_significance: float
) -> Iterator[NDArray]:
    sizes = np.bincount(levels)
    n_unusual = np.bincount(levels, is_unusual)
    for level in np.flatnonzero((n_unusual >= 2) & (n_unusual >= _MOSTLY * sizes)):
        p_value = binom.sf(n_unusual[level] - 1, sizes[level], is_unusual.mean())
        if (
            p_value * np.sum(sizes > 1) < level_of_significance
        ):  # every repeated value had that probability
            yield np.flatnonzero((levels == level) & is_unusual)
