"""The rows that each member was trained on."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._members import Members, forest_of, is_bag, is_tree
from .._utils import Floats
from ._in_bag import InBag
from ._layout import Nodes

# Up to this many pairs of a member and a row are kept. More are derived again when they are needed.
_PAIRS_KEPT = 2**20


class Samples:
    """The rows of the latest fit, as the members saw them. A bag forgets those of earlier fits."""

    def __init__(self, members: Members, X: Any, weights: Floats) -> None:
        self._members, self._X, self._weights = members, X, weights
        self.are_few = len(members) * len(weights) <= _PAIRS_KEPT
        self._in_bag: list[InBag] | None = None

    @cached_property
    def _few_rows(self) -> list[NDArray]:
        return self._members.ensemble.estimators_samples_

    @cached_property
    def leaves(self) -> NDArray:
        """Give (trees, rows), if they ``are_few``."""
        return np.array(list(self._each_leaves()), dtype=np.int32)

    def _each_leaves(self) -> Iterator[NDArray]:
        members = self._members
        return members.each_leaves(members.checked_table(self._X, members.ensemble))

    def counts(self) -> Iterator[NDArray]:
        """Yield how often each member drew each row."""
        ensemble, n_rows = self._members.ensemble, len(self._weights)
        if self.are_few:
            drawn: Iterable = self._few_rows
        elif is_bag(ensemble):
            drawn = ensemble.estimators_samples_
        else:  # asking a forest of one tree at a time never holds trees x rows indices
            drawn = (forest_of(ensemble, [t]).estimators_samples_[0] for t in ensemble.estimators_)
        if isinstance(drawn, list):
            drawn = [np.zeros(0, dtype=int)] * (len(self._members) - len(drawn)) + drawn
        return (np.bincount(rows, minlength=n_rows) for rows in drawn)

    def are_the_trees_own(self) -> bool:
        """A subclass of a forest may draw rows in a way that ``estimators_samples_`` ignores."""
        ensemble = self._members.ensemble
        if is_bag(ensemble) or type(ensemble).fit.__module__.startswith("sklearn."):
            return True
        return all(
            tree.tree_.n_node_samples[0] == np.count_nonzero(counts * self._weights)
            for tree, counts in zip(ensemble.estimators_[:5], self.counts(), strict=False)
            if is_tree(tree)
        )

    def in_bag(self, batches: list[Nodes]) -> Iterable[InBag]:
        """Give each batch's rows, and keep them if they take little room beside the trees."""
        if self._in_bag is None:
            n_pairs = sum(int(tree.n_node_samples[0]) for nodes in batches for tree in nodes.trees)
            if n_pairs > max(_PAIRS_KEPT, sum(map(len, batches))):
                return self._walk(batches)
            self._in_bag = [
                _shrunk(own) if own.nodes.are_large else own for own in self._walk(batches)
            ]
        return (
            replace(own, weights=own.weights.astype(np.float64)) if own.nodes.are_large else own
            for own in self._in_bag
        )

    def _walk(self, batches: list[Nodes]) -> Iterator[InBag]:
        each_leaves = self.leaves if self.are_few else self._each_leaves()
        pairs = zip(self.counts(), each_leaves, strict=True)
        for nodes in batches:
            entries = []
            for number, (counts, leaves) in enumerate(islice(pairs, len(nodes.trees))):
                weights = _weights_in_tree(nodes.trees[number], leaves, counts, self._weights)
                rows = np.flatnonzero(weights > 0)
                entries.append((rows, leaves[rows] + nodes.starts[number], weights[rows]))
            rows, leaves, weights = map(np.concatenate, zip(*entries, strict=True))
            firsts = np.cumsum([0, *(len(own[0]) for own in entries)])
            yield InBag(nodes, firsts, rows.astype(np.int32), leaves.astype(np.int32), weights)


def _shrunk(in_bag: InBag) -> InBag:
    """The weights are mostly a bootstrap's counts, which fit a byte."""
    counts: Any = np.minimum(in_bag.weights, 255).astype(np.uint8)
    return replace(in_bag, weights=counts) if (counts == in_bag.weights).all() else in_bag


def _weights_in_tree(tree: Any, leaves: NDArray, counts: NDArray, weights: Floats) -> Floats:
    """Give the weights that the tree was grown with.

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
