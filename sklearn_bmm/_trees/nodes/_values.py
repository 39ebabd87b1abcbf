"""The node values under a pooling: measured on the training rows, or read from a model."""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property
from itertools import repeat
from typing import Any, TypeAlias
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from ..._utils import BoundedCache, Floats
from ..members import NodeValues, is_tree
from ._in_bag import Bootstraps, InBag, RankedValues
from ._layout import Nodes, node_means, tree_batches
from ._pooling import BALANCED, Pooling, balanced_means, maps_by_tree, marks_of, predicting_nodes

# What a model stores of its trees' nodes: by the table's name, and then by ``tree_key``.
Tables: TypeAlias = dict[str, dict[str, NDArray]]

# A quarter of what scikit-learn's trees take, which with one table of node values in use keeps a
# fit under 1.5 times their memory. The least holds what 100 trees on 50,000 rows use again.
_CACHED_BYTES_PER_NODE = 18
_FEWEST_CACHED_BYTES = 128 * 2**20


def cache_for(members: list) -> BoundedCache:
    """Return the cache for all that is derived from these members."""
    n_nodes = sum(member.tree_.node_count for member in members if is_tree(member))
    return BoundedCache(max(_FEWEST_CACHED_BYTES, _CACHED_BYTES_PER_NODE * n_nodes))


def tree_key(member: Any) -> str:
    """Name a fitted tree in a way that outlasts a pickle, a reordering and edits of its values."""
    arrays = member.tree_.n_node_samples, member.tree_.impurity
    return "-".join(map(str, [member.random_state, *(crc32(a.tobytes()) for a in arrays)]))


class NodeStatistics:
    """The statistics by node of a list of fitted trees.

    Parameters
    ----------
    trees : list of fitted decision trees
    stored : Tables, optional
        Those of a fitted model, or of the earlier trees in a warm start. They come first.
    samples, y : optional
        The trees' training rows, and their targets of shape (n_rows, n_outputs).
    has_trend : bool
        Whether the targets are what a trend leaves, so that the trees' own means do not serve.
    cache : BoundedCache, optional
        Shared with ``samples``.
    """

    def __init__(
        self,
        trees: list,
        stored: Tables | None = None,
        samples: Bootstraps | None = None,
        y: Floats | None = None,
        has_trend: bool = False,
        cache: BoundedCache | None = None,
    ) -> None:
        self.trees = trees
        self.y = y
        self.has_trend = has_trend
        self.cache = cache or cache_for(trees)
        self.targets_key = object()  # names in the cache what depends on y
        self._stored = stored or {}
        self._samples = samples
        self._batches = tree_batches(trees)

    def around(self, detrended: Floats) -> "NodeStatistics":
        """Return the same for what a trend leaves of the training targets."""
        node_statistics = copy(self)
        # A warm start's stored tables are around an earlier trend.
        vars(node_statistics).update(y=detrended, has_trend=True, targets_key=object(), _stored={})
        return node_statistics

    @cached_property
    def keys(self) -> list[str]:
        return [tree_key(tree) for tree in self.trees]

    @property
    def n_nodes(self) -> int:
        return sum(tree.tree_.node_count for tree in self.trees)

    def batches(self) -> Iterator[Nodes]:
        """Yield the trees a batch at a time. So do the next four methods, for their results."""
        return self.cache.parts(
            "layout", lambda: (Nodes.of(self.trees[b]) for b in self._batches), is_costly=True
        )

    def in_bag(self) -> Iterator[InBag]:
        assert self._samples is not None
        return self._samples.in_bag(self.batches)

    def marks(self, pooling: Pooling) -> Iterator[NDArray]:
        """Yield the masks of the nodes that predict in place of those above them."""
        if stored := self._stored_for_all(_name_of_marks(pooling)):
            for batch in self._batches:
                pairs = zip(stored[batch], self.trees[batch], strict=True)
                yield np.concatenate([_unpacked(bits, t.tree_.node_count) for bits, t in pairs])
            return
        packed = self.cache.parts(
            ("marks", pooling.rule),
            lambda: (np.packbits(marks_of(nodes, pooling)) for nodes in self.batches()),
            is_costly=pooling.rule.keep_distinct,
        )
        for nodes, bits in zip(self.batches(), packed, strict=True):
            yield _unpacked(bits, nodes.n_nodes)

    def measured(
        self, pooling: Pooling, wanted: Iterable[NDArray] | None = None
    ) -> Iterator[Floats]:
        """Yield the pooling's statistic, of shape (n_wanted, n_outputs). None wants every node."""
        by_batch: Iterable[NDArray | None] = repeat(None) if wanted is None else wanted
        if pooling.statistic == BALANCED:
            for table, chosen in zip(self._balanced(pooling), by_batch, strict=False):
                yield table if chosen is None else table[chosen]
            return
        if self._samples is None or self.y is None:
            raise ValueError(
                f"The {self._name_of_table(pooling)} needs each tree's training targets, and "
                "this model has not kept those of every tree in estimators_. Call fit again."
            )
        y = self.y
        ranked = RankedValues.of(y) if pooling.statistic == "median" else None

        def statistic(in_bag: InBag, nodes: NDArray) -> Floats:
            return in_bag.medians(ranked, nodes) if ranked else in_bag.means(y, nodes)

        for in_bag, chosen in zip(self.in_bag(), by_batch, strict=False):
            nodes = np.arange(in_bag.nodes.n_nodes) if chosen is None else chosen
            table = statistic(in_bag, nodes)
            is_empty = np.isnan(table[:, 0])
            if is_empty.any() and self.has_trend:
                stand_ins, which = np.unique(in_bag.stand_ins(nodes), return_inverse=True)
                table = statistic(in_bag, stand_ins)[which]
            elif is_empty.any():
                table[is_empty] = node_means(in_bag.nodes)[nodes[is_empty]]
            yield table

    def quantiles(self, values: Floats, wanted: Iterable[NDArray]) -> Iterator[Floats]:
        """Let tree t of T give its nodes' quantile at (t + ½) / T of these values by training row.

        The members are then a stratified sample of the forest's conditional distribution.
        """
        ranked = RankedValues.of(values)
        levels = (np.arange(len(self.trees)) + 0.5) / len(self.trees)
        for batch, in_bag, nodes in zip(self._batches, self.in_bag(), wanted, strict=True):
            table = in_bag.quantiles(ranked, nodes, levels[batch])
            if np.isnan(table[:, 0]).any():
                stand_ins, which = np.unique(in_bag.stand_ins(nodes), return_inverse=True)
                table = in_bag.quantiles(ranked, stand_ins, levels[batch])[which]
            yield table

    def has_table(self, pooling: Pooling) -> bool:
        """Tell whether the pooling needs other values than the means that the trees hold."""
        return bool(self._name_of_table(pooling))

    def node_values(self, pooling: Pooling) -> list[NodeValues]:
        """Return each tree's node values for any new row."""
        tables: list = [None] * len(self.trees)
        if self.has_table(pooling):
            tables = self._stored_for_all(self._name_of_table(pooling))
            tables = tables or self._tables(pooling, only_answering=True)
        maps = (
            pair
            for nodes, marked in zip(self.batches(), self.marks(pooling), strict=True)
            for pair in maps_by_tree(nodes, marked)
        )
        return [
            NodeValues(nodes, table if table is None else np.ascontiguousarray(table), fewest_rows)
            for (nodes, fewest_rows), table in zip(maps, tables, strict=True)
        ]

    def store(self, pooling: Pooling) -> Tables:
        """Return what this pooling needs without the training rows, and use it from now on."""
        # Around a trend the means are needed anyway, and the balanced ones follow from them.
        source = Pooling() if self.has_trend and pooling.statistic == BALANCED else pooling
        by_name: dict[str, list[NDArray]] = {}
        if name := self._name_of_table(source):
            by_name[name] = self._tables(source, only_answering=False)
        if name := _name_of_marks(pooling):  # so that an edit of a tree's values cannot move them
            pairs = zip(self.batches(), self.marks(pooling), strict=True)
            by_name[name] = [np.packbits(m) for nodes, marks in pairs for m in nodes.by_tree(marks)]
        tables = {name: dict(zip(self.keys, by_name[name], strict=True)) for name in by_name}
        self._stored = self._stored | tables
        return tables

    def _tables(self, pooling: Pooling, only_answering: bool) -> list[Floats]:
        """Return a table by node for each tree. A warm start's earlier trees keep their own."""
        if stored := self._stored_for_all(self._name_of_table(pooling)):
            return stored
        wanted = None
        if only_answering and pooling.statistic == "median":  # the large nodes cost most
            pairs = zip(self.batches(), self.marks(pooling), strict=True)
            wanted = [np.flatnonzero(predicting_nodes(*pair)).astype(np.int32) for pair in pairs]
        tables = []
        for number, (nodes, values) in enumerate(
            zip(self.batches(), self.measured(pooling, wanted), strict=True)
        ):
            table = values
            if wanted:
                table = np.zeros((nodes.n_nodes, values.shape[1]))
                table[wanted[number]] = values
            for tree, rows in zip(nodes.trees, nodes.by_tree(table), strict=True):
                tables.append(np.ascontiguousarray(rows[:, : tree.value[0].size]))
        earlier = self._stored.get(self._name_of_table(pooling))
        return list(map(earlier.get, self.keys, tables)) if earlier else tables

    def _balanced(self, pooling: Pooling) -> Iterator[Floats]:
        means: Iterable[Floats] = map(node_means, self.batches())
        if stored := self._stored_for_all(self._name_of_table(Pooling())):
            means = (np.concatenate(stored[batch]) for batch in self._batches)
        elif self.has_trend:
            means = self.measured(Pooling())
        for batch in zip(self.batches(), means, self.marks(pooling), strict=True):
            yield balanced_means(*batch)

    def _stored_for_all(self, name: str) -> list[NDArray]:
        """Return the stored array of each tree, or an empty list unless every tree has one."""
        stored = self._stored.get(name)
        is_complete = stored and all(key in stored for key in self.keys)
        return [stored[key] for key in self.keys] if stored and is_complete else []

    def _name_of_table(self, pooling: Pooling) -> str:
        """Return its name in stored models, or "" for the trees' own means."""
        name = pooling.statistic
        if name == BALANCED:
            name = f"balanced mean of {pooling.size}{', distinct' * pooling.keep_distinct}"
        if self.has_trend:
            return f"{name} around the trend"
        return "" if name == "mean" or pooling.is_plain else name


def _name_of_marks(pooling: Pooling) -> str:
    """Return their name in stored models, or "" if they follow from the nodes' sizes."""
    prefix = "balanced, " if pooling.statistic == BALANCED else ""
    return f"{prefix}distinct below {pooling.size}" if pooling.rule.keep_distinct else ""


def _unpacked(bits: NDArray, count: int) -> NDArray:
    return np.unpackbits(bits, count=count).view(bool)
