"""The nodes of several trees, laid end to end, so that one NumPy call serves them all."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_NODES_AND_ROWS_AT_ONCE = 2**17
_NODES_OF_A_LARGE_TREE = 2**15


class Nodes:
    """A batch of trees. Tree t has the numbers from ``starts[t]`` on; a leaf's children are -1."""

    def __init__(self, members: list) -> None:
        self.members, self.trees = members, [member.tree_ for member in members]
        self.starts = np.cumsum([0, *(tree.node_count for tree in self.trees)])
        self.are_large = len(self) > _NODES_OF_A_LARGE_TREE * len(members)

    @cached_property
    def sizes(self) -> NDArray:
        return self.joined("n_node_samples", np.int32)

    @cached_property
    def children(self) -> NDArray:
        sides = [self.joined(name, np.int32) for name in ("children_left", "children_right")]
        if len(self.trees) > 1:
            offsets = self.offsets() * (sides[0] >= 0)
            sides = [side + offsets for side in sides]
        return np.column_stack(sides)

    @cached_property
    def parents(self) -> NDArray:
        """A root is its own."""
        parents, splits = (
            np.arange(len(self), dtype=np.int32),
            np.flatnonzero(self.children[:, 0] >= 0),
        )
        for side in self.children.take(splits, axis=0).T:
            parents[side] = splits
        return parents

    def release(self) -> None:
        """Beside large trees these arrays take much room, and little time to derive again."""
        for name in ("sizes", "children", "parents", "splits_by_depth") if self.are_large else ():
            vars(self).pop(name, None)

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

    @cached_property
    def splits_by_depth(self) -> list[NDArray]:
        levels, level = [], self.starts[:-1]
        while len(level := level[self.children[level, 0] >= 0]):
            levels.append(level)
            level = self.children.take(level, axis=0).ravel()
        return levels

    def deepest(self, marked: NDArray) -> NDArray:
        """Give for each node the deepest marked one on its path, or the root."""
        target = np.where(marked, np.arange(len(self)), self.parents)
        for _ in self._doublings:
            target = target.take(target)
        return target

    def rows_to_the_left(self) -> NDArray:
        """Count for each node the training rows in the leaves, and the trees, to its left."""
        counts, ancestors = np.zeros(len(self), dtype=np.intp), self.parents.astype(np.intp)
        left, right = self.children.compress(self.children[:, 0] >= 0, axis=0).T
        counts[right] = self.sizes[left]
        for _ in self._doublings:
            counts, ancestors = counts + counts.take(ancestors), ancestors.take(ancestors)
        totals = self.sizes[self.starts[:-1]].astype(np.intp)
        return counts + np.repeat(np.cumsum(totals) - totals, np.diff(self.starts))


def node_batches(members: list) -> list[Nodes]:
    """Group the trees, so that temporary arrays do not grow with the ensemble."""
    trees = [member.tree_ for member in members]
    width = 1 + trees[0].value[0].size // 4
    costs = np.cumsum([tree.node_count * width + tree.n_node_samples[0] for tree in trees])
    cuts = np.flatnonzero(np.diff(costs // _NODES_AND_ROWS_AT_ONCE)) + 1
    return [Nodes(members[start:stop]) for start, stop in pairwise([0, *cuts, len(trees)])]
