"""The rows that each member was trained on."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import ensemble as ensembles

from .._members import Members, forest_of, is_bag, is_tree
from .._utils import BoundedCache, Floats
from ._in_bag import InBag
from ._layout import Nodes

_FORESTS = (
    ensembles.RandomForestRegressor,
    ensembles.RandomForestClassifier,
    ensembles.ExtraTreesRegressor,
    ensembles.ExtraTreesClassifier,
)
_TREES_TO_CHECK = 5  # another way to draw rows is most unlikely to match in all of them
_INDICES_AT_ONCE = 2**20


class Samples:
    """The rows of the latest fit, as the members saw them. A bag forgets those of earlier fits."""

    def __init__(self, members: Members, X: Any, weights: Floats, cache: BoundedCache) -> None:
        self._members = members
        self._X = X
        self._weights = weights
        self._cache = cache

    def counts(self) -> Iterator[NDArray]:
        """Yield for each member how often it drew each row."""
        return self._cache.parts("counts", self._count)

    def _count(self) -> Iterator[NDArray]:
        for rows in self._drawn_rows():
            counts = np.bincount(rows, minlength=len(self._weights))
            yield counts.astype(np.min_scalar_type(counts.max()))

    def _drawn_rows(self) -> Iterator[NDArray]:
        ensemble = self._members.ensemble
        if is_bag(ensemble):
            latest = ensemble.estimators_samples_
            yield from [np.zeros(0, dtype=int)] * (len(self._members) - len(latest))
            yield from latest
            return
        # Asking a few trees at a time never holds an index for each tree and row.
        n_trees = max(1, _INDICES_AT_ONCE // len(self._weights))
        for first in range(0, len(self._members), n_trees):
            trees = ensemble.estimators_[first : first + n_trees]
            yield from forest_of(ensemble, trees).estimators_samples_

    def match_the_trees(self) -> bool:
        """A subclass of a forest may draw rows in a way that ``estimators_samples_`` ignores."""
        ensemble = self._members.ensemble
        if is_bag(ensemble) or any(type(ensemble).fit is forest.fit for forest in _FORESTS):
            return True
        pairs = zip(ensemble.estimators_[:_TREES_TO_CHECK], self.counts(), strict=False)
        return all(
            tree.tree_.n_node_samples[0] == np.count_nonzero(counts * self._weights)
            for tree, counts in pairs
            if is_tree(tree)
        )

    def in_bag(self, batches: Callable[[], Iterable[Nodes]]) -> Iterator[InBag]:
        """Yield the entries of each of the ``batches`` of trees."""
        entries = self._cache.parts("in bag", lambda: self._walk(batches()), is_costly=True)
        for nodes, (firsts, rows, leaves, weights) in zip(batches(), entries, strict=True):
            yield InBag(nodes, firsts, rows, leaves, weights.astype(np.float64, copy=False))

    def _walk(self, batches: Iterable[Nodes]) -> Iterator[tuple[NDArray, ...]]:
        """Send the training rows down the trees, and yield an ``InBag``'s arrays in small types."""
        table = self._members.checked_table(self._X, self._members.ensemble)
        by_tree = zip(self.counts(), self._members.each_leaves(table), strict=True)
        for nodes in batches:
            rows, leaves, weights = [], [], []
            for number, (counts, reached) in enumerate(islice(by_tree, len(nodes.members))):
                tree = nodes.members[number].tree_
                row_weights = _weights_in_tree(tree, reached, counts, self._weights)
                drawn = np.flatnonzero(row_weights > 0)
                rows.append(drawn)
                leaves.append(reached[drawn] + nodes.starts[number])
                weights.append(row_weights[drawn])
            yield (
                np.cumsum([0, *map(len, rows)], dtype=np.int64),
                np.concatenate(rows, dtype=np.int32),
                np.concatenate(leaves, dtype=np.int32),
                _in_bytes_if_exact(np.concatenate(weights)),
            )


def _in_bytes_if_exact(weights: Floats) -> NDArray:
    """The weights are mostly a bootstrap's counts, which fit a byte."""
    counts = np.minimum(weights, 255).astype(np.uint8)
    return counts if (counts == weights).all() else weights


def _weights_in_tree(tree: Any, leaves: NDArray, counts: NDArray, weights: Floats) -> Floats:
    """Return the weight of each row as the tree was grown.

    Newer ensembles draw the rows by their weights, which the counts then hold. Older ones draw
    evenly and multiply, as do all without a bootstrap. The weights of the leaves tell which.
    """
    multiplied = counts * weights
    if np.array_equal(multiplied, counts):
        return multiplied
    is_leaf = tree.children_left < 0

    def mismatch(candidate: Floats) -> float:
        totals = np.bincount(leaves, candidate, minlength=tree.node_count)
        return np.abs(totals - tree.weighted_n_node_samples)[is_leaf].sum()

    return min(multiplied, counts.astype(np.float64), key=mismatch)
