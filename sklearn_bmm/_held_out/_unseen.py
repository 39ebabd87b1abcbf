"""Predict rows from the members of one ensemble that were not trained on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._members import ForestValues, Members, NodeValues
from .._nodes import NodeStatistics, ReachedNodes, Samples
from .._predictor import Trend
from .._utils import (
    BoundedCache,
    Floats,
    Progress,
    batches,
    count_rows,
    groups_by_count,
    naming_bad_columns,
    take_rows,
)
from ..aggregation import Aggregator

# Places of rows, and (rows, outputs, k) from the k members that missed each of them.
Groups: TypeAlias = Iterator[tuple[NDArray, Floats]]

# With one or two members every alpha gives the same prediction.
FEWEST_MEMBERS = 3
_ROWS_AT_ONCE = 4096  # so that the bits are never unpacked for all rows and members

_VALUES_AT_ONCE = 2**21  # 16 MiB of the trees' node values
# On few rows, several poolings go to the aggregator together, which shares its cost for each call.
_VALUES_STACKED = 2**17


@dataclass(frozen=True)
class UnseenRows:
    """The rows of ``table``; without ``bits``, no member has seen any of them.

    ``bits`` has a row for each member, with a bit that is set for each training row that it missed.
    ``positions`` says which of those rows the table holds.
    """

    members: Members
    table: Any
    positions: NDArray
    bits: NDArray | None = None
    # By row and output, what leaving the row's target out of a trend changes in its sum of lines.
    left_out_shifts: Floats | float = 0.0

    @classmethod
    def given(cls, members: Members, X: Any) -> "UnseenRows":
        """Take rows that no member was trained on."""
        with naming_bad_columns(X):
            table = members.checked_table(X, members.ensemble)
        return cls(members, table, np.arange(count_rows(table)))

    @classmethod
    def out_of_bag(cls, members: Members, X: Any, samples: Samples) -> "UnseenRows":
        """Take the ensemble's own training rows."""
        bits = [np.packbits(counts == 0, bitorder="little") for counts in samples.counts()]
        return replace(cls.given(members, X), bits=np.array(bits))

    @classmethod
    def beside(cls, members: Members, X: Any, trained_on: NDArray) -> "UnseenRows":
        """Take any rows, of which the ensemble was given those marked as ``trained_on``."""
        return replace(cls.given(members, X), bits=missed_bits(members, trained_on))

    def take(self, positions: NDArray) -> "UnseenRows":
        """Return some of the rows. It must hold all of them so far."""
        return replace(self, table=take_rows(self.table, positions), positions=positions)

    def missed(self, places: Any) -> NDArray:
        """Return whether each member missed each of these rows, of shape (n_members, n_places)."""
        rows = self.positions[places]
        if self.bits is None:
            return np.ones((len(self.members), len(rows)), dtype=bool)
        return (self.bits[:, rows >> 3] >> (rows & 7).astype(np.uint8) & 1).astype(bool)

    def informative(self) -> NDArray:
        """Tell which rows enough members have missed for the alphas to differ."""
        return (self.counts() >= FEWEST_MEMBERS) | (self.bits is None)

    def counts(self) -> NDArray:
        """Give the number of members that missed each row."""
        blocks = batches(len(self.positions), _ROWS_AT_ONCE)
        return np.concatenate([self.missed(block).sum(axis=0) for block in blocks])

    def progress(self) -> Progress:
        """Return a report of progress, which is silent unless the ensemble is verbose."""
        verbose = self.bits is not None and self.members.ensemble.verbose
        return Progress(
            f"[{self.members.owner}] out of bag" if verbose else None, len(self.positions)
        )

    def groups(self, node_values: list[NodeValues] | None = None) -> Groups:
        """Yield the places of rows that equally many members missed, with those members' values."""
        places = np.arange(len(self.positions))
        progress = self.progress()
        for block, predictions in self.members.using(node_values).blocks(self.table):
            if self.bits is None:
                yield places[block], predictions
            else:
                for group, values in _by_number_unseen(predictions, self.missed(block).T):
                    yield places[block][group], values
            progress.advance(len(predictions))

    def combined(self, node_values: ForestValues | None, aggregator: Aggregator) -> Floats:
        """Do as ``Rows`` does, with NaN for a row that every member has seen."""
        result = np.full((len(self.positions), self.members.n_outputs), np.nan)
        for places, values in self.groups(node_values):
            rescaled = for_some_members(aggregator, values.shape[2], len(self.members))
            result[places] = self.members.combine(rescaled, values)
        return result[..., None]

    def quantiles(self, levels: list[float], node_values: list[NodeValues] | None = None) -> Floats:
        """Return the members' values nearest to these levels, as (n_levels, n_rows, n_outputs)."""
        result = np.full((len(self.positions), self.members.n_outputs, len(levels)), np.nan)
        for places, values in self.groups(node_values):
            ranks = np.rint(np.multiply(levels, values.shape[2] - 1)).astype(int)
            result[places] = np.sort(values, axis=2)[..., ranks]
        return np.ascontiguousarray(result.transpose(2, 0, 1))

    def sum_of_lines(self, trend: Trend) -> Floats:
        return (trend.at(self.table) + self.left_out_shifts)[..., None]


def missed_bits(members: Members, trained_on: NDArray) -> NDArray:
    """Return the ``bits`` of ``UnseenRows``, for an ensemble that was given the marked rows."""
    samples = Samples(members, None, np.ones(trained_on.sum()), BoundedCache(0))
    bits = []
    for counts in samples.counts():
        is_missed = ~trained_on
        is_missed[trained_on] = counts == 0
        bits.append(np.packbits(is_missed, bitorder="little"))
    return np.array(bits)


def for_some_members(aggregator: Aggregator, k: int, n: int) -> Aggregator:
    """k of n members are aggregated with alpha * n / k, which keeps the total concentration."""
    return replace(aggregator, alpha=aggregator.alpha * (n / k), n_jobs=1)


def _by_number_unseen(predictions: Floats, unseen: NDArray) -> Groups:
    """Group (n_rows, n_outputs, n_members) by the count of ``unseen``, (n_rows, n_members)."""
    _, n_outputs, n_members = predictions.shape
    present = np.repeat(unseen, n_outputs, axis=0)
    for group, values in groups_by_count(predictions.reshape(-1, n_members), present):
        yield group[::n_outputs] // n_outputs, values.reshape(-1, n_outputs, values.shape[1])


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
