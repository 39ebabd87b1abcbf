"""Questions about a tree's nodes, answered for all nodes at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats

_ENTRIES_AT_ONCE = 2**18
# Shares of a node's weight that differ by less than this are equal but for rounding.
_TIE = 1e-9


def _parents(tree: Any) -> NDArray:
    """Give each node's parent; the root is its own."""
    parents = np.zeros(tree.node_count, dtype=np.intp)
    splits = np.flatnonzero(tree.children_left >= 0)
    parents[tree.children_left[splits]] = parents[tree.children_right[splits]] = splits
    return parents


def pooled_nodes(tree: Any, size: int) -> NDArray:
    """Give for each node the deepest one on its path with ``size`` training rows, or the root."""
    target = np.where(tree.n_node_samples >= size, np.arange(tree.node_count), _parents(tree))
    for _ in range(int(tree.max_depth).bit_length()):  # each pass doubles the distance climbed
        target = target[target]
    return target


def _rows_to_the_left(tree: Any) -> NDArray:
    """Count for each node the training rows in the leaves to its left."""
    counts, ancestors = np.zeros(tree.node_count, dtype=np.intp), _parents(tree)
    splits = np.flatnonzero(tree.children_left >= 0)
    counts[tree.children_right[splits]] = tree.n_node_samples[tree.children_left[splits]]
    for _ in range(int(tree.max_depth).bit_length()):
        counts, ancestors = counts + counts[ancestors], ancestors[ancestors]
    return counts


def node_medians(tree: Any, leaves: NDArray, y: Floats, weights: Floats) -> Floats:
    """Give the weighted median of each node's targets, in the shape of ``tree.value``.

    ``leaves``, ``y`` (rows, outputs) and the positive ``weights`` describe the in-bag rows.
    """
    # With the rows in the order of their leaves, every node is a run of them.
    position = _rows_to_the_left(tree)
    order = np.argsort(position[leaves])
    y, weights, row_position = y[order], weights[order], position[leaves[order]]
    starts = np.searchsorted(row_position, position)
    lengths = np.searchsorted(row_position, position + tree.n_node_samples) - starts

    medians = tree.value.copy()
    for output, targets in enumerate(y.T):
        by_target = np.argsort(targets)
        ranks = np.argsort(by_target)
        for nodes in _batches_of_nodes(lengths):
            entries = by_target[_sorted_runs(ranks, starts[nodes], lengths[nodes])]
            lower, upper = _middles(weights[entries], lengths[nodes])
            medians[nodes, output, 0] = targets[entries[lower]] / 2 + targets[entries[upper]] / 2
    return medians


def _batches_of_nodes(lengths: NDArray) -> list[NDArray]:
    """Group the nodes that hold rows, so that memory does not grow with rows times depth."""
    nodes = np.flatnonzero(lengths)
    batch = np.cumsum(lengths[nodes]) // _ENTRIES_AT_ONCE
    return np.split(nodes, np.flatnonzero(np.diff(batch)) + 1)


def _sorted_runs(ranks: NDArray, starts: NDArray, lengths: NDArray) -> NDArray:
    """Lay the runs of ``ranks`` end to end, each sorted."""
    firsts = np.cumsum(lengths) - lengths
    entries = ranks[np.arange(lengths.sum()) + np.repeat(starts - firsts, lengths)]
    dtype = np.int32 if len(starts) * len(ranks) < 2**31 else np.int64  # half the time to sort
    keys = np.repeat(np.arange(len(starts), dtype=dtype) * len(ranks), lengths)
    return np.sort(entries.astype(dtype) + keys) - keys


def _middles(weights: Floats, lengths: NDArray) -> tuple[NDArray, NDArray]:
    """Find where each run's cumulative weight reaches one half, and where it passes it."""
    firsts = np.cumsum(lengths) - lengths
    # As shares, so that a light node is not lost in the rounding of the heavy ones before it.
    shares = weights / np.repeat(np.add.reduceat(weights, firsts), lengths)
    cumulative = np.cumsum(shares)
    half = cumulative[firsts] - shares[firsts] + 0.5
    return np.searchsorted(cumulative, half - _TIE), np.searchsorted(cumulative, half + _TIE)
