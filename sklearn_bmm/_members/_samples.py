"""The rows that each member was trained on, and the medians of their targets."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._any import forest_of
from ._base import Members
from ._kinds import is_bag
from ._nodes import node_medians
from ._pooling import Medians, tree_key


def training_rows(ensemble: Any) -> Iterator[NDArray]:
    """Yield each member's rows, with repeats. A bag only knows those of its latest fit."""
    if is_bag(ensemble):
        yield from ensemble.estimators_samples_
        return
    # Asking a forest of one tree at a time never holds trees x rows indices.
    for tree in ensemble.estimators_:
        yield forest_of(ensemble, [tree]).estimators_samples_[0]


def training_medians(
    members: Members, X: Any, y: Floats, weights: Floats, known: Medians
) -> Medians:
    """Give every tree's medians: from ``known``, or else from the rows of the latest fit."""
    ensemble, y = members.ensemble, y.reshape(len(y), -1)
    samples: Iterable = training_rows(ensemble)
    if is_bag(ensemble):
        latest = list(samples)
        samples = [None] * (len(members) - len(latest)) + latest
    each_leaves = members.each_leaves(members.checked_table(X, ensemble))
    medians = {}
    for member, rows, leaves in zip(ensemble.estimators_, samples, each_leaves, strict=True):
        key, tree = tree_key(member), member.tree_
        if key in known:
            medians[key] = known[key]
            continue
        own = _weights_in_tree(tree, leaves, np.bincount(rows, minlength=len(y)), weights)
        in_bag = own > 0
        medians[key] = node_medians(tree, leaves[in_bag], y[in_bag], own[in_bag])
    return medians


def _weights_in_tree(tree: Any, leaves: NDArray, counts: NDArray, weights: Floats) -> Floats:
    """Give the weights that the tree was grown with.

    Newer ensembles draw the rows by their weights, which the counts then hold. Older ones draw
    evenly and multiply, as do all without a bootstrap. The weights of the leaves tell which.
    """
    is_leaf = tree.children_left < 0

    def mismatch(candidate: Floats) -> float:
        totals = np.bincount(leaves, candidate, minlength=tree.node_count)
        return np.abs(totals - tree.weighted_n_node_samples)[is_leaf].sum()

    return min(counts * weights, counts.astype(np.float64), key=mismatch)
