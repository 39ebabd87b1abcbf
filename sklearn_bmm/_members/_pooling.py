"""Let each tree answer from a node above its leaf, with no tree grown again."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from .._utils import Floats
from ._nodes import pooled_nodes

STATISTICS = ("mean", "median")
# For each tree, by its ``tree_key``, the median of every node's training targets.
Medians: TypeAlias = dict[str, Floats]


class Pooling(NamedTuple):
    """The fewest training rows that a tree answers for, and what it gives of their targets."""

    size: int = 1
    statistic: str = "mean"


PLAIN = Pooling()


def pool(members: list, pooling: Pooling, medians: Medians) -> "PooledTrees | None":
    return None if pooling == PLAIN else PooledTrees(members, pooling, medians)


def needs_medians(poolings: Iterable[Pooling]) -> bool:
    return any(pooling.statistic == "median" for pooling in poolings)


def is_tree(member: Any) -> bool:
    """Tell whether the member predicts the value of a leaf."""
    if isinstance(member, DecisionTreeClassifier):
        return type(member).predict_proba is DecisionTreeClassifier.predict_proba
    cls = DecisionTreeRegressor
    return isinstance(member, cls) and type(member).predict is cls.predict


def tree_key(member: Any) -> str:
    """Name a fitted tree in a way that outlasts a pickle, a reordering and edits of its values."""
    arrays = member.tree_.n_node_samples, member.tree_.impurity
    return "-".join(map(str, [member.random_state, *(crc32(a.tobytes()) for a in arrays)]))


class PooledTrees:
    """Tables that lead from each tree's leaves to its pooled values.

    Means are read from the trees at each call, so that edits of their values show.
    """

    def __init__(self, members: list, pooling: Pooling, medians: Medians) -> None:
        if not all(map(is_tree, members)):
            raise ValueError("A pooled model needs trees, and estimators_ holds another member.")
        self.pooling = pooling
        self._trees = _identities(members)
        self.medians = None
        if pooling.statistic == "median":
            keys = [tree_key(member) for member in members]
            if not all(key in medians for key in keys):
                raise ValueError(
                    "pool_statistic_='median' needs each tree's training targets, and this model "
                    "has not kept those of every tree in estimators_. Call fit again."
                )
            self.medians = [np.ascontiguousarray(medians[key], np.float64) for key in keys]

    def matches(self, members: list, pooling: Pooling) -> bool:
        return pooling == self.pooling and self._trees == _identities(members)

    @cached_property
    def _nodes(self) -> list[NDArray]:
        return [pooled_nodes(tree, self.pooling.size) for tree in self._trees[0]]

    def values(self, each_leaves: Iterable[NDArray]) -> Iterator[Floats]:
        tables = self.medians or [tree.value for tree in self._trees[0]]
        for table, nodes, leaves in zip(tables, self._nodes, each_leaves, strict=True):
            yield table.take(nodes.take(leaves), axis=0)


def _identities(members: list) -> tuple[list, list]:
    try:
        trees = [member.tree_ for member in members]
    except AttributeError:
        return [], []
    return trees, [tree.node_count for tree in trees]
