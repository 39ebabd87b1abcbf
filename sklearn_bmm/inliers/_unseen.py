"""What a forest says of each row, from the trees that were not grown on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats, batches

_VALUES_AT_ONCE = 2**22


class UnseenTrees:
    """A forest that was grown on some ``rows`` of X, with X as its trees read it."""

    def __init__(self, forest: Any, X: Any, rows: NDArray) -> None:
        self._trees, self._X = forest.estimators_, X
        self._in_bag = np.zeros((len(self._trees), X.shape[0]), dtype=bool)
        for own, drawn in zip(self._in_bag, forest.estimators_samples_, strict=True):
            own[rows[drawn]] = True

    def quantiles(self, levels: list[float]) -> Floats:
        """Give (levels, rows, outputs), of the trees' predictions."""
        return self._across([tree.tree_.value[..., 0] for tree in self._trees], levels)

    def among_neighbours(self, values: Floats, level: float) -> Floats:
        """Take that quantile of ``values`` in each leaf, and give the median over the trees."""
        return self._across(list(self._by_leaf(values, level)), [0.5])[0]

    def _by_leaf(self, values: Floats, level: float) -> Iterator[Floats]:
        for tree, in_bag in zip(self._trees, self._in_bag, strict=True):
            leaves = tree.apply(self._X)[in_bag]
            counts = np.bincount(leaves, minlength=tree.tree_.node_count)
            places = np.cumsum(counts) - counts + (level * counts).astype(int)
            each = (own[np.lexsort((own, leaves))] for own in values[in_bag].T)
            yield np.transpose([own.take(places, mode="clip") for own in each])

    def _across(self, tables: list[Floats], levels: list[float]) -> Floats:
        found = []
        for rows in batches(
            self._X.shape[0], _VALUES_AT_ONCE // (len(tables) * tables[0].shape[1])
        ):
            X, seen = self._X[rows], self._in_bag[:, rows]
            seen = seen & ~seen.all(axis=0)  # once in millions, no tree has missed a row
            each = zip(self._trees, tables, strict=True)
            values = np.array([table[tree.apply(X)] for tree, table in each])
            values[seen] = np.inf
            places = np.rint(np.outer(levels, (~seen).sum(axis=0) - 1)).astype(int)
            found.append(np.take_along_axis(np.sort(values, axis=0), places[..., None], axis=0))
        return np.concatenate(found, axis=1)
