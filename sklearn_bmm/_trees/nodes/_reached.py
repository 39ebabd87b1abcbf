"""The trees' node values for a fixed set of rows, computed only at the nodes that those rows reach.

A fit tries dozens of poolings on at most 8,000 held-out rows, while its trees may have millions of
nodes.
"""

from collections.abc import Iterable, Iterator
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from ..._utils import Floats
from ..members import NodeValues
from ._pooling import BALANCED, Pooling
from ._values import NodeStatistics


class ReachedNodes:
    """``leaves[t]`` lists the leaves of tree t that some rows reach, an *entry* for each row.

    The node values that it gives are indexed by a tree's entries, in place of its nodes. No pooling
    may be larger than ``largest_size``. An ensemble has one of these, which shares its cache.
    """

    def __init__(
        self, node_statistics: NodeStatistics, leaves: list[NDArray], largest_size: int
    ) -> None:
        self._node_statistics = node_statistics
        self._cache = node_statistics.cache
        self._largest = Pooling(largest_size)
        self._leaves = []  # by batch, in the batch's numbers
        self._firsts = []  # by batch, where each tree's entries start
        by_tree = iter(leaves)
        for nodes in node_statistics.batches():
            batch = list(islice(by_tree, len(nodes.members)))
            counts = list(map(len, batch))
            self._leaves.append(
                (np.concatenate(batch) + np.repeat(nodes.roots, counts)).astype(np.int32)
            )
            self._firsts.append(np.cumsum([0, *counts]).tolist())

    def nodes(self, pooling: Pooling) -> Iterator[NDArray]:
        """Yield for each batch the node that predicts for each entry."""

        def find() -> Iterator[NDArray]:
            values = self._node_statistics
            batches = zip(values.batches(), values.marks(pooling), self._leaves, strict=True)
            return (nodes.deepest(marked)[leaves] for nodes, marked, leaves in batches)

        return self._cache.parts(("reached", pooling.rule), find)

    def node_values(self, node_statistics: NodeStatistics, pooling: Pooling) -> list[NodeValues]:
        """Return the node values under a pooling. ``node_statistics`` may be around a trend."""
        if not node_statistics.has_table(pooling):
            return self._from_the_trees(pooling)
        if pooling.statistic == BALANCED:  # its table differs by size, and is read at once
            return self._by_entry(node_statistics.measured(pooling, self.nodes(pooling)))
        tables = self._cache.parts(
            (node_statistics.targets_key, pooling.statistic),
            lambda: node_statistics.measured(pooling, self._wanted()),
        )
        return self.node_values_from(tables, pooling)

    def quantile_tables(self, values: Floats) -> list[Floats]:
        """Return the trees' quantiles of values by training row, for ``node_values_from``."""
        return list(self._node_statistics.quantiles(values, self._wanted()))

    def node_values_from(self, tables: Iterable[Floats], pooling: Pooling) -> list[NodeValues]:
        """Take a table for each batch, with a row for each of its wanted nodes."""
        places = self._cache.parts(("places", pooling.rule), lambda: self._places(pooling))
        return [
            NodeValues(rows[start:stop], table)
            for table, rows, firsts in zip(tables, places, self._firsts, strict=True)
            for start, stop in pairwise(firsts)
        ]

    def _wanted(self) -> Iterator[NDArray]:
        """Yield for each batch the nodes that any mean, median or quantile may be asked of."""
        return self._cache.parts("wanted", self._find_wanted)

    def _find_wanted(self) -> Iterator[NDArray]:
        """Take each entry's path, from its leaf up to the node of the largest pooling."""
        values = self._node_statistics
        batches = zip(values.batches(), values.marks(self._largest), self._leaves, strict=True)
        for nodes, is_top, climbing in batches:
            is_wanted = np.zeros(nodes.n_nodes, dtype=bool)
            while len(climbing):
                is_wanted[climbing] = True
                climbing = nodes.parents[climbing[~is_top[climbing]]]
                climbing = climbing[~is_wanted[climbing]]
            yield np.flatnonzero(is_wanted).astype(np.int32)

    def _places(self, pooling: Pooling) -> Iterator[NDArray]:
        """Yield for each batch where each entry's predicting node stands among the wanted ones."""
        for wanted, using in zip(self._wanted(), self.nodes(pooling), strict=True):
            places = np.empty(wanted.max(initial=0) + 1, dtype=np.int32)
            places[wanted] = np.arange(len(wanted))
            yield places[using]

    def _from_the_trees(self, pooling: Pooling) -> list[NodeValues]:
        batches = zip(
            self._node_statistics.batches(), self.nodes(pooling), self._firsts, strict=True
        )
        return [
            NodeValues(using[start:stop] - root, None)
            for nodes, using, firsts in batches
            for root, (start, stop) in zip(nodes.roots.tolist(), pairwise(firsts), strict=True)
        ]

    def _by_entry(self, tables: Iterable[Floats]) -> list[NodeValues]:
        """Take a table for each batch, with a row for each entry."""
        trees = iter(self._node_statistics.trees)
        return [
            NodeValues(np.arange(start, stop), table[:, : next(trees).tree_.value[0].size])
            for table, firsts in zip(tables, self._firsts, strict=True)
            for start, stop in pairwise(firsts)
        ]
