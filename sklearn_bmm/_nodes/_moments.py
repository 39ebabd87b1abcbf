"""The mean and the variance in every node, from the trees alone: a frozen model has no more."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from .._utils import Floats
from ._layout import Nodes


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
