"""The nodes of several trees, laid end to end, so that one NumPy call serves them all."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin

from ..._utils import Floats, compiled_kernels

# Enough to hide NumPy's overhead for each call, and few enough to stay in the processor's cache.
_NODES_AND_ROWS_AT_ONCE = 2**17


class Nodes(NamedTuple):
    """A batch of trees, whose nodes are numbered in one run. A parent precedes its children.

    Attributes
    ----------
    members : list of fitted decision trees
    starts : ndarray of shape (n_trees + 1,)
        The number of each tree's root, and then the number of nodes.
    sizes : ndarray of shape (n_nodes,)
        The distinct training rows in each node.
    parents : ndarray of shape (n_nodes,)
        A root is its own parent.
    """

    members: list
    starts: NDArray
    sizes: NDArray
    parents: NDArray

    @classmethod
    def of(cls, members: list) -> "Nodes":
        """Read the layout from the members' ``tree_``."""
        trees = [member.tree_ for member in members]
        starts = np.cumsum([0, *(tree.node_count for tree in trees)])
        children = _children(trees, starts)
        splits = np.flatnonzero(children[:, 0] >= 0)
        parents = np.arange(starts[-1], dtype=np.int32)
        for side in children.take(splits, axis=0).T:
            parents[side] = splits
        return cls(members, starts, _joined(trees, "n_node_samples", np.int32), parents)

    @property
    def n_nodes(self) -> int:
        return len(self.parents)

    @property
    def trees(self) -> list:
        return [member.tree_ for member in self.members]

    @property
    def roots(self) -> NDArray:
        return self.starts[:-1]

    def joined(self, attribute: str, dtype: type = np.float64) -> NDArray:
        """Return an array of every ``tree_``, such as "threshold", end to end."""
        return _joined(self.trees, attribute, dtype)

    def by_tree(self, values: NDArray) -> list[NDArray]:
        """Cut an array by node into a view for each tree."""
        return [values[start:stop] for start, stop in pairwise(self.starts.tolist())]

    def root_of_each(self) -> NDArray:
        """Return the number of each node's root, which turns a tree's own numbers into ours."""
        return np.repeat(self.roots.astype(np.int32), np.diff(self.starts))

    def children(self) -> NDArray:
        """Return the left and the right child, of shape (n_nodes, 2). A leaf has -1."""
        return _children(self.trees, self.starts)

    def splits_by_depth(self) -> list[tuple[NDArray, NDArray]]:
        """Return for each depth the nodes that split, and their children as (n_splits, 2)."""
        children = self.children()
        levels = []
        nodes = self.roots
        while len(splits := nodes[children[nodes, 0] >= 0]):
            below = children.take(splits, axis=0)
            levels.append((splits, below))
            nodes = below.ravel()
        return levels

    def deepest(self, marked: NDArray) -> NDArray:
        """Return for each node the deepest marked one from the root down to it, or the root."""
        if kernels := compiled_kernels(__package__):
            return kernels.deepest(self.parents, marked)
        target = np.where(marked, np.arange(self.n_nodes, dtype=np.int32), self.parents)
        for _ in self._doublings():
            further = target.take(target)
            if np.array_equal(further, target):
                break
            target = further
        return target

    def rows_to_the_left(self) -> NDArray:
        """Count for each node the training rows in the leaves, and the trees, to its left."""
        children = self.children()
        left, right = children.compress(children[:, 0] >= 0, axis=0).T
        counts = np.zeros(self.n_nodes, dtype=np.intp)
        counts[right] = self.sizes[left]
        ancestors = self.parents.astype(np.intp)
        for _ in self._doublings():
            counts = counts + counts.take(ancestors)
            ancestors = ancestors.take(ancestors)
        totals = self.sizes[self.roots].astype(np.intp)
        return counts + np.repeat(np.cumsum(totals) - totals, np.diff(self.starts))

    def _doublings(self) -> range:
        """Return as many passes as reach the root, if each doubles the distance climbed."""
        return range(max(int(tree.max_depth) for tree in self.trees).bit_length())


def tree_batches(members: list) -> list[slice]:
    """Group the trees, so that temporary arrays do not grow with the ensemble."""
    trees = [member.tree_ for member in members]
    width = 1 + trees[0].value[0].size // 4  # the layout costs about as much as four outputs
    costs = np.cumsum([tree.node_count * width + tree.n_node_samples[0] for tree in trees])
    cuts = np.flatnonzero(np.diff(costs // _NODES_AND_ROWS_AT_ONCE)) + 1
    return [slice(start, stop) for start, stop in pairwise([0, *cuts, len(trees)])]


def _joined(trees: list, attribute: str, dtype: Any) -> NDArray:
    return np.concatenate([getattr(tree, attribute) for tree in trees], dtype=dtype)


def _children(trees: list, starts: NDArray) -> NDArray:
    left = _joined(trees, "children_left", np.int32)
    right = _joined(trees, "children_right", np.int32)
    offsets = np.repeat(starts[:-1].astype(np.int32), np.diff(starts)) * (left >= 0)
    return np.column_stack([left + offsets, right + offsets])


def node_means(nodes: Nodes) -> Floats:
    """Return the trees' own values, of shape (n_nodes, n_outputs or n_classes)."""
    tables = [tree.value.reshape(tree.node_count, -1) for tree in nodes.trees]
    # A bagged tree may have missed classes, and its last columns then stay zero.
    means = np.zeros((nodes.n_nodes, max(table.shape[1] for table in tables)))
    for rows, table in zip(nodes.by_tree(means), tables, strict=True):
        rows[:, : table.shape[1]] = table
    return means


def node_moments(nodes: Nodes) -> tuple[Floats, Floats]:
    """Return the means and the variances, each of shape (n_nodes, n_outputs or n_classes)."""
    means = node_means(nodes)
    if isinstance(nodes.members[0], ClassifierMixin):
        return means, means * (1 - means)
    criteria = [member.criterion for member in nodes.members]
    with np.errstate(over="ignore", invalid="ignore"):
        impurities = np.concatenate(list(map(_as_variance, criteria, nodes.trees)))[:, None]
        if means.shape[1] == 1 and not {"absolute_error", "poisson"}.intersection(criteria):
            return means, impurities
        # A tree records one impurity for all outputs. They share a leaf's as they share the root's.
        between = _upwards(nodes, means, np.zeros_like(means))
        roots = between[nodes.root_of_each()]
        average = roots.mean(axis=1, keepdims=True)
        within = impurities * roots / np.where(average > 0, average, 1)
        return means, _upwards(nodes, means, within)


def _as_variance(criterion: Any, tree: Any) -> Floats:
    """Turn the tree's impurities into variances, of shape (n_nodes,)."""
    impurity = np.maximum(tree.impurity, 0)
    if criterion == "absolute_error":
        return np.pi / 2 * np.square(impurity)  # as for normal targets
    if criterion == "poisson":
        return 2 * impurity * tree.value.mean(axis=(1, 2))  # half the deviance, to second order
    return impurity


def _upwards(nodes: Nodes, means: Floats, variances: Floats) -> Floats:
    """Fill in the splits' variances from the leaves', by the law of total variance."""
    weights = nodes.joined("weighted_n_node_samples")[:, None]
    for splits, both_sides in reversed(nodes.splits_by_depth()):
        children = both_sides.T
        squares = variances[children] + np.square(means[children] - means[splits])
        variances[splits] = (weights[children] * squares).sum(axis=0) / weights[splits]
    return variances
