"""What a forest says of each row, from the trees that were not grown on it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, batches

_VALUES_AT_ONCE = 2**22  # 32 MiB of the trees' predictions


class UnseenTrees:
    """A fitted forest, with all rows of the numeric table X. It was grown on those in ``rows``."""

    def __init__(self, forest: Any, X: Any, rows: NDArray) -> None:
        self._trees = forest.estimators_
        self._X = X
        self._in_bag = np.zeros((len(self._trees), X.shape[0]), dtype=bool)
        for in_bag, drawn in zip(self._in_bag, forest.estimators_samples_, strict=True):
            in_bag[rows[drawn]] = True

    def quantiles(self, levels: list[float]) -> Floats:
        """Return quantiles of the trees' predictions, of shape (n_levels, n_rows, n_outputs)."""
        return self._across_trees([tree.tree_.value[..., 0] for tree in self._trees], levels)

    def among_neighbours(self, values: Floats, level: float) -> Floats:
        """Return that quantile of ``values`` in each row's leaf, as the median over the trees.

        ``values`` and the result have shape (n_rows, n_outputs).
        """
        tables = []
        for tree, in_bag in zip(self._trees, self._in_bag, strict=True):
            leaves = tree.apply(self._X)[in_bag]
            sizes = np.bincount(leaves, minlength=tree.tree_.node_count)
            # Once sorted by leaf and then by value, each leaf's rows are one run.
            places = np.cumsum(sizes) - sizes + (level * sizes).astype(int)
            in_order = [column[np.lexsort((column, leaves))] for column in values[in_bag].T]
            tables.append(np.transpose([column.take(places, mode="clip") for column in in_order]))
        return self._across_trees(tables, [0.5])[0]

    def _across_trees(self, tables: list[Floats], levels: list[float]) -> Floats:
        """Look each row up in the trees' tables by node, and take quantiles over the unseen."""
        block_size = _VALUES_AT_ONCE // (len(tables) * tables[0].shape[1])
        blocks = []
        for rows in batches(self._X.shape[0], block_size):
            X = self._X[rows]
            is_seen = self._in_bag[:, rows]
            is_seen = is_seen & ~is_seen.all(axis=0)  # once in millions, no tree has missed a row
            pairs = zip(self._trees, tables, strict=True)
            values = np.array([table[tree.apply(X)] for tree, table in pairs])
            values[is_seen] = np.inf  # sorts last
            places = np.rint(np.outer(levels, (~is_seen).sum(axis=0) - 1)).astype(int)
            blocks.append(np.take_along_axis(np.sort(values, axis=0), places[..., None], axis=0))
        return np.concatenate(blocks, axis=1)
