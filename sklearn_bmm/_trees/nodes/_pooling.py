"""Which node on a row's path predicts for it, with no tree grown again.

*Pooling* is pruning to a minimum node size, done when predicting. A rule *marks* nodes, and a row
is predicted by the deepest marked node on its path.

A tree peels rare large targets off into small nodes. Under the plain rule those fall back to their
parent's mean, while the large sibling keeps its depleted one, so the peeled mass is lost. Under
``"balanced_mean"`` a split counts for both of its sides or for neither::

    value(child) = value(parent) + (mean(child) - mean(parent)) * [the split counts]

Either way the two sides together keep the parent's total.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin

from ..._storage import record
from ..._utils import Floats, compiled_kernels
from ._layout import Nodes, node_moments

BALANCED = "balanced_mean"

_FEWEST_THAT_STAND_OUT = 3  # rows. The variance of two says too little
# A forest tries thousands of small nodes, and many would pass two or three by chance.
_STANDARD_ERRORS_TO_STAND_OUT = 4


@record("pooling")
class Pooling(NamedTuple):
    """The values of the parameters ``pool_size``, ``pool_statistic`` and ``keep_distinct``."""

    size: int = 1
    statistic: str = "mean"
    keep_distinct: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether each tree predicts as scikit-learn's does."""
        return self.size == 1 and self.statistic != "median"

    @property
    def can_lose_what_stands_out(self) -> bool:
        """Whether ``keep_distinct`` can make a difference at this size."""
        return self.size > _FEWEST_THAT_STAND_OUT

    @property
    def rule(self) -> "Pooling":
        """The plainest pooling that marks the same nodes."""
        statistic = BALANCED if self.statistic == BALANCED else "mean"
        return Pooling(self.size, statistic, self.keep_distinct and self.can_lose_what_stands_out)

    def unpooled(self, has_trend: bool) -> "Pooling":
        """Return the leaves' means, or their medians if that is all that a model has stored."""
        return Pooling(1, "median" if has_trend and self.statistic == "median" else "mean")

    def keeping_distinct(self) -> "Pooling":
        return self._replace(keep_distinct=True)


PLAIN = Pooling()


def marks_of(nodes: Nodes, pooling: Pooling) -> NDArray:
    """Return the pooling's marks, of shape (n_nodes,)."""
    marked = nodes.sizes >= min(pooling.size, np.iinfo(np.int32).max)
    marked[nodes.roots] = True
    if pooling.rule.keep_distinct:
        _mark_distinct(nodes, marked)
    return sides_of_counted_splits(nodes, marked) if pooling.statistic == BALANCED else marked


def _mark_distinct(nodes: Nodes, marked: NDArray) -> None:
    """Also mark each small node whose mean is far from that of the node which predicts so far."""
    may_stand_out = ~marked & (nodes.sizes >= _FEWEST_THAT_STAND_OUT)
    means, variances = node_moments(nodes)
    threshold = float(_STANDARD_ERRORS_TO_STAND_OUT**2)
    if kernels := compiled_kernels(__package__):
        kernels.mark_distinct(
            nodes.parents, nodes.sizes, means, variances, may_stand_out, threshold, marked
        )
        return
    children = nodes.children()
    tried = np.flatnonzero(may_stand_out & marked[nodes.parents])
    predicting = nodes.parents[tried]
    while len(tried):  # a level at a time
        # With the node's own variance, one wild target cannot make it stand out.
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = np.square(means[tried] - means[predicting]) * nodes.sizes[tried, None]
            noise = threshold * (variances[tried] + variances[predicting])
        stands_out = (gaps > noise).any(axis=1)
        marked[tried] = stands_out
        predicting = np.repeat(np.where(stands_out, tried, predicting), 2)
        tried = children[tried].ravel()
        goes_on = (tried >= 0) & may_stand_out[tried]
        predicting = predicting[goes_on]
        tried = tried[goes_on]


def predicting_nodes(nodes: Nodes, marked: NDArray) -> NDArray:
    """Mark the roots, and the marked nodes that are the deepest for some leaf."""
    is_leaf = np.ones(nodes.n_nodes, dtype=bool)
    is_leaf[nodes.parents] = False
    predicts = np.zeros(nodes.n_nodes, dtype=bool)
    predicts[nodes.deepest(marked)[is_leaf]] = True
    predicts[nodes.roots] = True
    return predicts


def maps_by_tree(nodes: Nodes, marked: NDArray) -> list[tuple[NDArray, int]]:
    """Return for each tree the ``nodes`` and the ``fewest_rows`` of an ``NodeValues``."""
    predicting = nodes.deepest(marked) - nodes.root_of_each()
    marked_sizes = np.where(marked, nodes.sizes, np.iinfo(np.int32).max)
    fewest_rows = np.minimum.reduceat(marked_sizes, nodes.roots)
    return list(zip(nodes.by_tree(predicting), fewest_rows.tolist(), strict=True))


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
