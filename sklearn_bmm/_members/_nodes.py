"""The nodes of several trees, laid end to end, so that one NumPy call serves them all."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_NODES_AND_ROWS_AT_ONCE = 2**17


class Nodes:
    """A batch of ``tree_`` objects. Tree t has the numbers from ``starts[t]`` on."""

    def __init__(self, trees: list) -> None:
        self.trees = trees
        self.starts = np.cumsum([0, *(tree.node_count for tree in trees)])
        self.sizes, left, right = (
            self.joined(name, np.int32)
            for name in ("n_node_samples", "children_left", "children_right")
        )
        self.splits = np.flatnonzero(left >= 0).astype(np.int32)
        offsets = self.offsets()[self.splits]
        self.left, self.right = left[self.splits] + offsets, right[self.splits] + offsets
        self.parents = np.arange(len(self), dtype=np.int32)  # a root is its own
        self.parents[self.left] = self.parents[self.right] = self.splits

    def __len__(self) -> int:
        return int(self.starts[-1])

    def joined(self, attribute: str, dtype: type = np.float64) -> NDArray:
        return np.concatenate([getattr(tree, attribute) for tree in self.trees], dtype=dtype)

    def by_tree(self, values: NDArray) -> list[NDArray]:
        return [values[start:stop] for start, stop in pairwise(self.starts.tolist())]

    def offsets(self) -> NDArray:
        """Give for each node the number of its root."""
        return np.repeat(self.starts[:-1].astype(np.int32), np.diff(self.starts))

    @cached_property
    def _doublings(self) -> range:
        """As many passes as reach the root, if each doubles the distance climbed."""
        return range(max(int(tree.max_depth) for tree in self.trees).bit_length())

    def deepest(self, marked: NDArray) -> NDArray:
        """Give for each node the deepest marked one on its path, or the root."""
        target = np.where(marked, np.arange(len(self)), self.parents)
        for _ in self._doublings:
            target = target.take(target)
        return target

    def rows_to_the_left(self) -> NDArray:
        """Count for each node the training rows in the leaves, and the trees, to its left."""
        counts, ancestors = np.zeros(len(self), dtype=np.intp), self.parents.astype(np.intp)
        counts[self.right] = self.sizes[self.left]
        for _ in self._doublings:
            counts, ancestors = counts + counts.take(ancestors), ancestors.take(ancestors)
        totals = self.sizes[self.starts[:-1]].astype(np.intp)
        return counts + np.repeat(np.cumsum(totals) - totals, np.diff(self.starts))


def node_batches(members: list) -> list[Nodes]:
    """Group the trees, so that temporary arrays do not grow with the ensemble."""
    trees = [member.tree_ for member in members]
    costs = np.cumsum([tree.node_count + tree.n_node_samples[0] for tree in trees])
    cuts = np.flatnonzero(np.diff(costs // _NODES_AND_ROWS_AT_ONCE)) + 1
    return [Nodes(trees[start:stop]) for start, stop in pairwise([0, *cuts, len(trees)])]
