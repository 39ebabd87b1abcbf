"""Make the trees' answers for a pooling. A new statistic or node rule is added here."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from .._members import Answer
from .._utils import Floats
from ._balancing import balanced_means, sides_of_counted_splits
from ._in_bag import InBag
from ._layout import Nodes, node_batches
from ._moments import node_means
from ._pooling import BALANCED, Pooling, large_enough, large_or_distinct
from ._samples import Samples

# What a model stores: by the table's name, then by ``tree_key``.
Tables: TypeAlias = dict[str, dict[str, NDArray]]

_NODES_WORTH_KEEPING = 2**21
_FEWEST_ROWS_AT_ONCE = 512


def tree_key(member: Any) -> str:
    """Name a fitted tree in a way that outlasts a pickle, a reordering and edits of its values."""
    arrays = member.tree_.n_node_samples, member.tree_.impurity
    return "-".join(map(str, [member.random_state, *(crc32(a.tobytes()) for a in arrays)]))


class NodeValues:
    """The answers that these trees can give: from ``stored`` tables, or else from ``samples``.

    With ``has_trend`` they speak of the targets less the trend, so the trees' means do not serve.
    """

    def __init__(
        self,
        trees: list,
        stored: Tables | None = None,
        samples: Samples | None = None,
        y: Floats | None = None,
        has_trend: bool = False,
    ) -> None:
        self.trees, self._stored, self._samples = trees, stored or {}, samples
        self.y, self.has_trend = y, has_trend
        self._tables: dict[str, list] = {}
        self._maps: dict[tuple, list[tuple[NDArray, int]]] = {}

    def around(self, detrended: Floats) -> "NodeValues":
        """Give the same for what a trend leaves of the training targets."""
        node_values = copy(self)
        node_values.y, node_values.has_trend, node_values._tables = detrended, True, {}
        node_values._stored = {}  # a warm start's are around an earlier trend
        return node_values

    def in_bag(self) -> Iterator[InBag]:
        assert self._samples is not None
        for in_bag in self._samples.in_bag(self._batches):
            yield in_bag
            in_bag.nodes.release()

    def batches(self) -> Iterator[Nodes]:
        for nodes in self._batches:
            yield nodes
            nodes.release()

    @cached_property
    def _batches(self) -> list[Nodes]:
        return node_batches(self.trees)

    @property
    def n_nodes(self) -> int:
        return sum(map(len, self._batches))

    @property
    def are_large(self) -> bool:
        return self._batches[0].are_large

    @property
    def rows_at_once(self) -> int:
        """Many rows repay a packed copy of the trees, but that of large trees takes much room."""
        n_nodes = self.trees[0].tree_.node_count
        return max(_FEWEST_ROWS_AT_ONCE, n_nodes // 16 if self.are_large else n_nodes)

    def release(self, keeping: str | None = None) -> None:
        """Of large trees, drop the tables but that of one statistic. They can be measured again."""
        if self.are_large:
            self._tables = {name: own for name, own in self._tables.items() if name == keeping}

    @cached_property
    def keys(self) -> list[str]:
        return [tree_key(tree) for tree in self.trees]

    def answers(self, pooling: Pooling) -> list[Answer]:
        if pooling.statistic == BALANCED:
            return self.answers_from(self._balanced_table(pooling), pooling)
        return self.answers_from(self._table(pooling.statistic), pooling)

    def _balanced_table(self, pooling: Pooling) -> list[Floats]:
        stored = self._stored.get(_name_of_balanced(pooling), {})
        if stored and all(key in stored for key in self.keys):
            return [np.ascontiguousarray(stored[key]) for key in self.keys]
        tables: list[Floats] = []
        for nodes, counted in zip(self.batches(), self._marks(pooling), strict=True):
            around_trend = self._table("mean")[len(tables) : len(tables) + len(nodes.trees)]
            means = np.concatenate(around_trend) if self.has_trend else node_means(nodes)
            values = nodes.by_tree(balanced_means(nodes, means, counted))
            for tree, table in zip(nodes.trees, values, strict=True):
                tables.append(np.ascontiguousarray(table[:, : tree.value[0].size]))
        return tables

    def quantile_tables(self, values: Floats) -> list[Floats]:
        """Let tree t of T say its nodes' quantile at (t + ½) / T of these values by training row.

        The members are then a stratified sample of the forest's conditional distribution.
        """
        levels = (np.arange(len(self.trees)) + 0.5) / len(self.trees)
        tables: list[Floats] = []
        for in_bag in self.in_bag():
            own = levels[len(tables) : len(tables) + len(in_bag.nodes.trees)]
            tables += in_bag.nodes.by_tree(in_bag.quantiles(values, own))
        return tables

    def answers_from(self, tables: list, pooling: Pooling) -> list[Answer]:
        pairs = zip(self._map(pooling), tables, strict=True)
        return [Answer(nodes, table, fewest) for (nodes, fewest), table in pairs]

    def to_store(self, pooling: Pooling) -> Tables:
        """Give what is needed for this pooling once the training rows are gone."""
        found = {}
        statistic = "mean" if pooling.statistic == BALANCED else pooling.statistic
        if name := self._name_of_table(statistic):
            found[name] = self._table(statistic)
        elif pooling.statistic == BALANCED and not pooling.is_plain:
            found[_name_of_balanced(pooling)] = self._balanced_table(pooling)
        if name := _name_of_marks(pooling):  # so that an edit of a tree's values cannot move them
            found[name] = [np.packbits(n == np.arange(len(n))) for n, _ in self._map(pooling)]
        return {name: dict(zip(self.keys, found[name], strict=True)) for name in found}

    def nodes(self, pooling: Pooling) -> list[NDArray]:
        return [nodes for nodes, _ in self._map(pooling)]

    def _map(self, pooling: Pooling) -> list[tuple[NDArray, int]]:
        rule = pooling.size, _name_of_marks(pooling), pooling.statistic == BALANCED
        if rule not in self._maps:
            if self.are_large or self.n_nodes > _NODES_WORTH_KEEPING:
                self._maps.clear()
            each = map(maps_by_tree, self.batches(), self._marks(pooling))
            self._maps[rule] = list(chain.from_iterable(each))
        return self._maps[rule]

    def _marks(self, pooling: Pooling) -> Iterator[NDArray]:
        """Yield for each batch the nodes that answer in place of those above them."""
        name = _name_of_marks(pooling)
        stored = self._stored.get(name, {})
        if not (stored and all(key in stored for key in self.keys)):
            for nodes in self._batches:
                marks = (large_or_distinct if name else large_enough)(nodes, pooling.size)
                yield (
                    sides_of_counted_splits(nodes, marks)
                    if pooling.statistic == BALANCED
                    else marks
                )
            return
        bits = (np.unpackbits(stored[key]).astype(bool) for key in self.keys)
        for nodes in self._batches:
            yield np.concatenate([next(bits)[: tree.node_count] for tree in nodes.trees])

    def _name_of_table(self, statistic: str) -> str:
        if self.has_trend:
            return f"{statistic} around the trend"
        return "" if statistic == "mean" else statistic

    def _table(self, statistic: str) -> list:
        if not self._name_of_table(statistic):
            return [None] * len(self.trees)
        if statistic not in self._tables:
            self.release()
            self._tables[statistic] = self._stored_or_measured(statistic)
        return self._tables[statistic]

    def _stored_or_measured(self, statistic: str) -> list[Floats]:
        stored = self._stored.get(self._name_of_table(statistic))
        known: list = [stored.get(key) for key in self.keys] if stored else [None] * len(self.trees)
        if any(table is None for table in known):
            pairs = zip(known, self._measure(statistic), strict=True)
            known = [measured if table is None else table for table, measured in pairs]
        return [np.ascontiguousarray(table, np.float64) for table in known]

    def _measure(self, statistic: str) -> list[Floats]:
        if self._samples is None or self.y is None:
            raise ValueError(
                f"The {self._name_of_table(statistic)} needs each tree's training targets, and "
                "this model has not kept those of every tree in estimators_. Call fit again."
            )
        tables = []
        for in_bag in self.in_bag():
            table = in_bag.medians(self.y) if statistic == "median" else in_bag.means(self.y)
            # With NaN, scikit-learn 1.6 can send all of a node's rows elsewhere than in fit.
            if (empty := np.isnan(table[:, 0])).any():
                above, own = table[in_bag.nodes.deepest(~empty)], in_bag.nodes.joined("value")
                table[empty] = above[empty] if self.has_trend else own[empty, :, 0]
            tables += in_bag.nodes.by_tree(table)
        return tables


def _name_of_marks(pooling: Pooling) -> str:
    matters = pooling.keep_distinct and pooling.can_lose_what_stands_out
    prefix = "balanced, " if pooling.statistic == BALANCED else ""
    return f"{prefix}distinct below {pooling.size}" if matters else ""


def _name_of_balanced(pooling: Pooling) -> str:
    return f"balanced mean of {pooling.size}{', distinct' * pooling.keep_distinct}"


def maps_by_tree(nodes: Nodes, marked: NDArray) -> list[tuple[NDArray, int]]:
    answering = (nodes.deepest(marked) - nodes.offsets()).astype(np.int32)
    fewest = np.minimum.reduceat(np.where(marked, nodes.sizes, 2**31 - 1), nodes.starts[:-1])
    return list(zip(nodes.by_tree(answering), fewest.tolist(), strict=True))
