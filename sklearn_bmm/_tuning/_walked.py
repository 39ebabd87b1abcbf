"""Held-out rows that have gone down the trees once, and can then take any pooling."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .._model import Groups, UnseenRows
from .._trees import NodeStatistics, NodeValues, ReachedNodes
from .._utils import Floats, batches

_VALUES_AT_ONCE = 2**21  # 16 MiB of the trees' node values
# On few rows, several poolings go to the aggregator together, which shares its cost for each call.
_VALUES_STACKED = 2**17


class WalkedRows:
    """The pairs of a held-out row and a tree that was not grown on it.

    Attributes
    ----------
    missed : ndarray of bool of shape (n_trees, n_rows)
        Marks those pairs.
    counts : ndarray of shape (n_rows,)
        The number of trees that missed each row.
    reached : ReachedNodes
        Makes the node values that the methods take. Its entries are those pairs, tree by tree.
    poolings_at_once : int
        How many lists of node values ``groups`` should get.
    """

    def __init__(
        self, unseen: UnseenRows, node_statistics: NodeStatistics, largest_size: int
    ) -> None:
        self._members = unseen.members
        self.missed = unseen.missed(slice(None))
        self.counts = self.missed.sum(axis=0)
        by_tree = zip(unseen.members.each_leaves(unseen.table), self.missed, strict=True)
        leaves = [reached[missed] for reached, missed in by_tree]
        self.reached = ReachedNodes(node_statistics, leaves, largest_size)

        n_rows = len(self.counts)
        values_per_row = max(1, self.counts.max()) * self._members.n_outputs
        self.poolings_at_once = max(1, _VALUES_STACKED // (n_rows * values_per_row))
        order = np.argsort(self.counts, kind="stable")[np.sum(self.counts == 0) :]
        entries = np.cumsum(self.missed, axis=1, dtype=np.int32) - 1
        self._blocks = [
            _Block(order[some], self.missed, entries)
            for some in batches(len(order), _VALUES_AT_ONCE // values_per_row)
        ]
        unseen.progress().advance(n_rows)

    def groups(self, *each_node_values: list[NodeValues]) -> Groups:
        """Yield the rows that equally many trees missed, with those trees' node values.

        Several lists of node values follow each other along the axis of the outputs.
        """
        members = self._members
        trees = members.ensemble.estimators_
        for block in self._blocks:
            values: NDArray = np.empty(
                (len(each_node_values), members.n_outputs, len(block.by_row))
            )
            for target, node_values in zip(values, each_node_values, strict=True):
                by_tree = [
                    members.in_all_outputs(tree, tree_values.at(tree.tree_, entries))
                    for tree, tree_values, entries in zip(
                        trees, node_values, block.entries, strict=True
                    )
                ]
                np.concatenate(by_tree).T.take(block.by_row, axis=1, out=target, mode="clip")
            values = values.reshape(-1, len(block.by_row))
            for places, pairs in block.groups:
                yield places, values[:, pairs].reshape(len(values), len(places), -1).swapaxes(0, 1)

    def sorted_members(self, node_values: list[NodeValues]) -> Floats:
        """Return (n_rows, n_outputs, k): the unseen trees' values in order, then infinities."""
        result = np.full((len(self.counts), self._members.n_outputs, self.counts.max()), np.inf)
        for places, values in self.groups(node_values):
            result[places, :, : values.shape[2]] = np.sort(values, axis=2)
        return result


class _Block:
    """Some rows, ordered by the number of trees that missed them.

    ``entries`` lists each tree's entries for them. Laid end to end, ``by_row`` puts those in the
    order of the rows. Each of ``groups`` is then some rows, with the slice that holds theirs.
    """

    def __init__(self, places: NDArray, all_missed: NDArray, all_entries: NDArray) -> None:
        missed = all_missed[:, places]
        counts = missed.sum(axis=0)
        tree_ends = np.cumsum(missed.sum(axis=1))
        self.entries = np.split(all_entries[:, places][missed].astype(np.intp), tree_ends[:-1])
        self.by_row = (np.cumsum(missed).reshape(missed.shape) - 1).T[missed.T]
        cuts = [0, *(np.flatnonzero(np.diff(counts)) + 1), len(places)]
        firsts = np.r_[0, np.cumsum(counts)]
        self.groups = [
            (places[start:stop], slice(firsts[start], firsts[stop]))
            for start, stop in pairwise(cuts)
        ]
