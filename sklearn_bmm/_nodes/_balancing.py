"""Pooled means that add up, for ``pool_statistic="balanced_mean"``.

A tree peels rare large targets off into small nodes. Under the plain rule those fall back to their
parent's mean, while the large sibling keeps its depleted one, so the peeled mass is lost. Here a
split counts for both of its sides or for neither::

    value(child) = value(parent) + (mean(child) - mean(parent)) * [the split counts]

Either way the two sides together keep the parent's total.
"""

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin

from .._utils import Floats
from ._layout import Nodes


def sides_of_counted_splits(nodes: Nodes, is_pooled: NDArray) -> NDArray:
    """Mark the roots, and the nodes that are ``is_pooled`` along with their sibling."""
    has_other_child = np.zeros(nodes.n_nodes, dtype=bool)
    has_other_child[nodes.parents[~is_pooled]] = True
    counted = ~has_other_child[nodes.parents]
    counted[nodes.roots] = True
    return counted


def balanced_means(nodes: Nodes, means: Floats, counted: NDArray) -> Floats:
    """Apply the rule above to ``means``, of shape (n_nodes, n_outputs), from the roots down."""
    # What the splits that do not count would have moved each node by. Kept apart from the means,
    # it stays exactly zero where every split counts.
    skipped = np.zeros_like(means)
    for splits, both_sides in nodes.splits_by_depth():
        for children in both_sides.T:
            steps = (means[children] - means[splits]) * ~counted[children, None]
            skipped[children] = skipped[splits] + steps
    values = means - skipped
    if isinstance(nodes.members[0], ClassifierMixin):
        values = np.maximum(values, 0)
        return values / values.sum(axis=1, keepdims=True)
    # Later steps can carry a value beyond the targets, such as below zero for a count.
    roots = nodes.roots
    n_nodes = np.diff(nodes.starts)
    lowest = np.repeat(np.minimum.reduceat(means, roots), n_nodes, axis=0)
    highest = np.repeat(np.maximum.reduceat(means, roots), n_nodes, axis=0)
    return np.clip(values, lowest, highest)
